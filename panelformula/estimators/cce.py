"""Common correlated effects: cross-section averages stand in for the factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError, InferenceWarning, PanelError
from panelformula.estimators.averages import plan_averages
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.least_squares import fit_mean_group, fit_pooled
from panelformula.estimators.screening import rounding_floor
from panelformula.numerics.arrays import Booleans, Floats
from panelformula.numerics.projection import Grids

#: A bias of half a standard error lowers the coverage of a 95% interval to 92%.
_LARGEST_MOVE = 0.5
_ROUNDING = 1e-9


def cce_effects(names: str | Sequence[str]) -> Effects:
    """Return the effects of a CCE model, which always has unit intercepts."""
    effects = Effects.named(names)
    if effects.time:
        raise PanelError(
            "cce() cannot have time effects, which are a special case of its averages. Use "
            "| cce() alone, or | fe(entity, time) | factors(2)."
        )
    return replace(effects, entity=True)


def fit_cce(
    panel: PanelData, effects: Effects, lags: int | None, mean_group: bool, balance: bool = False
) -> Estimate:
    """Return Pesaran's (2006) pooled or mean-group estimate; ``effects`` includes entity."""
    panel, notes = attach_averages(panel, effects, lags, balance)
    estimate = (fit_mean_group if mean_group else fit_pooled)(panel, effects)
    return replace(estimate, shocks="cce", notes=notes + estimate.notes)


def default_lags(panel: PanelData) -> int:
    """Return 0, or ⌊T^(1/3)⌋ in a dynamic model (Chudik and Pesaran 2015)."""
    return int(panel.n_periods ** (1 / 3) + 1e-9) if panel.is_dynamic else 0


def attach_averages(
    panel: PanelData, effects: Effects, lags: int | None, balance: bool = False
) -> tuple[PanelData, tuple[Note, ...]]:
    """Put the averages and their lags in ``panel.common``, unless it is set already.

    A regressor that is the same for all units is an observed common regressor: it moves to
    ``common`` too. Periods that lack a lagged average leave the sample. With ``balance``, the
    averages are those of `balanced_means`.
    """
    if panel.common is not None:
        return panel, ()
    panel = panel.without_intercept()
    lags = default_lags(panel) if lags is None else lags
    if panel.n_entities < 2 or lags >= panel.n_periods:
        raise EstimationError(
            f"cce(lags={lags}) needs at least two entities and more than {lags} periods; the "
            f"sample has N = {panel.n_entities} and T = {panel.n_periods}."
        )
    means = panel.period_means(panel.x)
    observed, static = _common_and_static(panel, means)
    common = {panel.names[k]: means[k] for k in np.flatnonzero(observed)}
    # The average of a trait that is fixed over time moves only as units come and go.
    averaged = np.flatnonzero(~observed & ~static)
    is_adjusted = balance and not panel.is_balanced
    if is_adjusted:
        series = balanced_means([panel.y, *(panel.x[k] for k in averaged)], panel, effects)
    else:
        series = np.vstack([panel.period_means(panel.y), means[averaged]])
    for average in plan_averages((panel.response, *(panel.terms[k] for k in averaged)), lags):
        source = panel.time.shifted(average.shift)
        mean = np.sum([weight * series[place] for place, weight in average.weights], axis=0)
        common[average.name] = np.where(source >= 0, mean[source], np.nan)

    table = pd.DataFrame(common, index=panel.time.labels)
    notes = [f"Cross-section averages enter with {lags} lag(s)."] if lags else []
    if is_adjusted:
        notes.append("The averages are adjusted for the units that are absent in each period.")
    if observed.any():
        names = ", ".join(np.array(panel.names)[observed])
        notes.append(f"Common to all units, and given unit coefficients (see loadings): {names}.")
    panel = replace(panel.keep_terms(~observed), common=table)
    panel = panel.keep(table.notna().all(axis=1).to_numpy(), "without lagged averages")
    n_own = effects.count_per_unit(panel)
    if panel.unit_counts.max() <= n_own:
        raise EstimationError(
            f"cce() gives each unit {n_own} coefficients of its own, but no unit has more than "
            f"{panel.unit_counts.max()} periods. Use fewer regressors or lags=."
        )
    return panel, tuple(map(Note, notes))


def balanced_means(values: Grids, panel: PanelData, effects: Effects) -> Floats:
    """Return each variable's average over all N units, (K, T), whether they are observed or not.

    A missing cell counts with its fit from unit and period effects, z_it ≈ a_i + ξ_t, and unit
    trends if the model has them. So the average is ā + ξ_t: it does not jump when a unit with a
    high or low level enters, and on a balanced panel it is the plain average.
    """
    two_way, weights = replace(effects, time=True, groups=()), panel.unit_weights
    fixed = None if weights is None else weights[:, None] * panel.mask
    fit = two_way.remove(values, panel, weights=fixed)
    return (
        panel.unit_mean(fit.unit_coefs.swapaxes(0, 1)) @ two_way.time_basis(panel).T
        + fit.period_coefs[..., 0]
    )


def composition_notes(
    plain: Estimate, panel: PanelData, effects: Effects, lags: int | None
) -> tuple[Note, ...]:
    """Warn if the coming and going of units, through the averages, moves the slopes of a fit.

    ``plain`` is the least-squares fit of ``panel`` with plain averages. It is compared with the
    fit with balanced ones, in the standard errors of that fit.
    """
    if panel.is_balanced:
        return ()
    try:
        balanced = fit_cce(panel, effects, lags, plain.mean_group, balance=True)
    except EstimationError:
        return ()
    if balanced.scores is not None:
        influence = balanced.scores.influence().sum(axis=2).T
    else:
        influence = balanced.panel.unit_shares[:, None] * (balanced.slopes - balanced.params)
    errors = np.sqrt((influence**2).sum(axis=0))
    before = dict(zip(plain.names, plain.params, strict=True))
    moves = [
        (abs(after - before[name]) / error, name, after)
        for name, after, error in zip(balanced.names, balanced.params, errors, strict=True)
        if name in before and error > _ROUNDING * abs(after)
    ]
    size, name, after = max(moves, default=(0.0, "", 0.0))
    if size <= _LARGEST_MOVE:
        return ()
    text = (
        "The cross-section averages jump as units enter and leave, and that moves the estimates. "
        f"With cce(balance=True), whose averages do not, the least-squares slope of {name} goes "
        f"from {before[name]:.4g} to {after:.4g}, or by {size:.1f} standard errors."
    )
    return (Note(text, InferenceWarning),)


def _common_and_static(panel: PanelData, means: Floats) -> tuple[Booleans, Booleans]:
    """Flag the regressors that vary over time only, and those that do not vary over time."""
    floor = rounding_floor(panel.x, panel.nobs)
    across = [
        np.sum(((grid - mean) * panel.mask) ** 2) for grid, mean in zip(panel.x, means, strict=True)
    ]
    static = (Effects(entity=True).remove(panel.x, panel).resid ** 2).sum(axis=(1, 2)) <= floor
    return (np.array(across) <= floor) & ~static, static
