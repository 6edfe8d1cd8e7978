"""The options of ``mean_group()``, and what they do to its covariance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.errors import EstimationError, InferenceWarning, PanelError
from panelformula.estimators.averages import Lags
from panelformula.estimators.cce import fit_cce
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.formula.averaged import check_names
from panelformula.formula.term_names import TermNames
from panelformula.inference.covariance import mean_group_covariance
from panelformula.inference.options import CovarianceOptions
from panelformula.mean.augmented import process_influence
from panelformula.mean.partly_pooled import PartlyPooledEstimate, fit_partly_pooled
from panelformula.mean.robust_mean import robust_mean

#: The level at which the augmented mean group is compared with CCE, for all slopes together.
_LEVEL = 0.05


def require_mean_group(option: str, mean_group: bool) -> None:
    """Refuse an option of the mean group in a pooled model."""
    if not mean_group:
        raise PanelError(f"{option}= is an option of the mean group; add mean_group=True.")


def refuse_instruments(option: str, panel: PanelData) -> None:
    """Refuse an option whose estimator is least squares, in a model with instruments."""
    if any(term.role == "instrument" for term in panel.terms):
        raise PanelError(f"mean_group({option}=) has no form with instruments; remove {option}=.")


def refuse_pooled_forecast(pool: tuple[str, ...]) -> None:
    """Refuse to forecast with partly pooled slopes."""
    if pool:
        raise PanelError("Direct forecasts pool all slopes or none; remove pool= or mean_group().")


def pooled_terms(pool: Any, panel: PanelData, mean_group: bool) -> tuple[str, ...]:
    """Return the columns that ``pool`` names; a category or a list of lags has several."""
    if pool is None:
        return ()
    require_mean_group("pool", mean_group)
    refuse_instruments("pool", panel)
    slopes = panel.without_intercept()
    spellings, found = TermNames(slopes.names, slopes.terms), []
    for name in check_names("pool", pool):
        if name == INTERCEPT:
            raise PanelError("pool= takes slopes; each unit of a mean group has its own intercept.")
        found += pooled_columns(name, spellings)
    if set(found) == set(slopes.names):
        raise PanelError(
            "pool= lists every regressor, which leaves no slopes to average. Remove mean_group(), "
            "and use fe(entity) or cce()."
        )
    return tuple(dict.fromkeys(found))


def pooled_columns(name: str, spellings: TermNames) -> list[str]:
    """Return the column that a name in ``pool`` spells, or all those of a category."""
    stems = {own: TermNames([own.rpartition("[")[0] or own]) for own in spellings.names}
    columns = [own for own, stem in stems.items() if own.endswith("]") and stem.get(name)]
    return columns or [spellings.find(name, "Each name in pool")]


def check_augmented(augmented: Any, mean_group: bool) -> bool | str:
    """Return the option ``augmented``."""
    if not isinstance(augmented, bool | np.bool_) and augmented != "imposed":
        raise PanelError(f'augmented must be True, False or "imposed", not {augmented!r}.')
    if augmented:
        require_mean_group("augmented", mean_group)
    return augmented if isinstance(augmented, str) else bool(augmented)


def augmented_effects(effects: Effects, panel: PanelData) -> Effects:
    """Return the effects of an augmented mean group, or refuse a model that it cannot fit."""
    refuse_instruments("augmented", panel)
    if effects.time or effects.groups:
        raise PanelError(
            "The common process of mean_group(augmented=True) takes the place of time and group "
            "effects. Use it alone, or with | fe(entity, trend)."
        )
    if panel.is_dynamic:
        raise PanelError(
            "mean_group(augmented=True) starts from least squares in differences, which a lagged "
            "dependent variable makes inconsistent. Use | cce() | mean_group()."
        )
    return replace(effects, entity=True)


def with_averages(
    panel: PanelData,
    effects: Effects,
    lags: Lags | None,
    mean_group: bool,
    balance: bool = False,
    *,
    pool: tuple[str, ...],
) -> Estimate:
    """Fit like `fit_cce`, but with any pooled slopes, and with pseudo-values as unit slopes."""
    if not pool:
        return fit_cce(panel, effects, lags, mean_group, balance)
    return with_pseudo_values(fit_partly_pooled(panel, effects, pool, (lags, balance)), False)


def augmented_notes(estimate: Estimate, pool: tuple[str, ...]) -> tuple[Note, ...]:
    """Warn if the CCE mean group, which allows for several factors, has other slopes.

    The variance of the difference is that of the units' own differences.
    """
    panel, effects = replace(estimate.panel, common=None), Effects.of(estimate.components)
    try:
        rival = with_averages(panel, replace(effects, time=False), 0, True, True, pool=pool)
    except EstimationError:  # the units are too short for the averages
        return ()
    if rival.names != estimate.names or not rival.names:
        return ()
    own = with_pseudo_values(estimate, robust=False, augmented=True).slopes
    gaps = rival.slopes - own[panel.entities.get_indexer(rival.panel.entities)]
    spread = mean_group_covariance(gaps, CovarianceOptions("nonparametric"), rival.panel)
    sizes = np.abs(rival.panel.unit_mean(gaps)) / np.maximum(spread.errors, 1e-300)
    place = int(sizes.argmax())
    if 2 * len(sizes) * special.stdtr(len(gaps) - 1, -sizes[place]) > _LEVEL:
        return ()
    text = (
        "One common process may be too few, which would bias these slopes. With cce(balance=True) "
        f"in place of augmented=, the mean slope of {rival.names[place]} is "
        f"{rival.params[place]:.4g}; the difference is {sizes[place]:.1f} times its standard error."
    )
    return (Note(text, InferenceWarning),)


def with_pseudo_values(estimate: Estimate, robust: bool, augmented: bool = False) -> Estimate:
    """Replace a mean group's unit slopes by values whose spread gives its covariance.

    With ``augmented``, they allow for the error in the common process.
    """
    values, is_partly_pooled = estimate.unit_params, isinstance(estimate, PartlyPooledEstimate)
    if values is None or not (robust or augmented or is_partly_pooled):
        return estimate
    shares = estimate.panel.unit_shares
    if robust:
        values = robust_mean(values, shares)[1]
    if augmented:
        values = values + process_influence(estimate) / shares[:, None]
    if isinstance(estimate, PartlyPooledEstimate):
        values = values + estimate.pooled_influence / shares[:, None]
    return replace(estimate, unit_params=values)
