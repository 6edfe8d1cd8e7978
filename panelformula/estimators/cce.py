"""Common correlated effects: cross-section averages stand in for the factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError, InferenceWarning, PanelError
from panelformula.estimators.averages import Average, Lags, plan_averages, plan_listed
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.least_squares import fit_mean_group, fit_pooled
from panelformula.estimators.period_means import chosen_averages, sample_averages
from panelformula.estimators.screening import rounding_floor
from panelformula.numerics.arguments import check_flag, check_integer
from panelformula.numerics.arrays import Booleans, Floats
from panelformula.numerics.projection import orthonormalise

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


def check_lags(lags: Any) -> Lags | None:
    """Return the option ``lags``: None, a whole number, or a list of them as a tuple."""
    if isinstance(lags, list | tuple) and lags:
        return tuple(check_integer("lags", count) for count in lags)
    return None if lags is None else check_integer("lags", lags)


def check_cce_options(
    cce: Any, is_chosen: bool, lags: Any, balance: Any
) -> tuple[Lags | None, bool] | None:
    """Return ``lags`` and ``balance`` for a model in which averages are a switch; None if off."""
    options = check_lags(lags), check_flag("balance", balance)
    if check_flag("cce", cce):
        return options
    given = {"lags=": lags is not None, "balance=": balance, "averages= or sample=": is_chosen}
    for option in filter(given.get, given):
        raise PanelError(f"{option} is an option of the averages, so it goes with cce=True.")
    return None


def fit_cce(
    panel: PanelData, effects: Effects, lags: Lags | None, mean_group: bool, balance: bool = False
) -> Estimate:
    """Return Pesaran's (2006) pooled or mean-group estimate; ``effects`` includes entity."""
    panel, notes = attach_averages(panel, effects, lags, balance)
    estimate = (fit_mean_group if mean_group else fit_pooled)(panel, effects)
    return replace(estimate, shocks="cce", notes=notes + estimate.notes)


def default_lags(panel: PanelData) -> int:
    """Return 0, or ⌊T^(1/3)⌋ in a dynamic model (Chudik and Pesaran 2015)."""
    return int(panel.n_periods ** (1 / 3) + 1e-9) if panel.is_dynamic else 0


def attach_averages(
    panel: PanelData, effects: Effects, lags: Lags | None, balance: bool = False
) -> tuple[PanelData, tuple[Note, ...]]:
    """Put the averages and their lags in ``panel.common``, unless it is set already.

    They are those of the response and the regressors, unless ``panel.averaged`` lists others.
    A regressor that is the same for all units is an observed common regressor: it moves to
    ``common`` too. Periods that lack a lagged average leave the sample. With ``balance``, the
    averages are those of `balanced_means`.
    """
    if panel.common is not None:
        return panel, ()
    panel = panel.without_intercept()
    lags = default_lags(panel) if lags is None else lags
    if panel.n_entities < 2 or np.max(lags) >= panel.n_periods:
        raise EstimationError(
            f"cce(lags={np.max(lags)}) needs at least two entities and more than {np.max(lags)} "
            f"periods; the sample has N = {panel.n_entities} and T = {panel.n_periods}."
        )
    means = panel.period_means(panel.x)
    observed, static = _common_and_static(panel, means)
    common = {panel.names[k]: means[k] for k in np.flatnonzero(observed)}
    # The average of a trait that is fixed over time moves only as units come and go.
    plan, series = _averages(panel, ~observed & ~static, effects, lags, balance)
    common |= {average.name: own for average, own in zip(plan, series, strict=True)}
    table = pd.DataFrame(common, index=panel.time.labels)

    notes = _describe(panel, plan, lags, balance)
    if observed.any():
        names = ", ".join(np.array(panel.names)[observed])
        notes.append(f"Common to all units, and given unit coefficients (see loadings): {names}.")
    panel = replace(panel.keep_terms(~observed), common=table)
    reason = "without lagged averages" if np.max(lags) else "without averages"
    panel = panel.keep(table.notna().all(axis=1).to_numpy(), reason)
    if panel.averaged is not None and (spanned := _spanned(panel, effects, observed.sum(), plan)):
        panel = replace(panel, common=panel.common.drop(columns=spanned))  # type: ignore[union-attr]
        notes.append(f"Left out, since other series account for them: {', '.join(spanned)}.")
    n_own = effects.count_per_unit(panel)
    if panel.unit_counts.max() <= n_own:
        raise EstimationError(
            f"cce() gives each unit {n_own} coefficients of its own, but no unit has more than "
            f"{panel.unit_counts.max()} periods. Use fewer regressors, averages= or lags=."
        )
    return panel, tuple(map(Note, notes))


def has_ragged_averages(panel: PanelData) -> bool:
    """Whether the units behind an average can differ from one period to another."""
    return not panel.is_balanced or (panel.averaged is not None and panel.averaged.is_ragged)


def _averages(
    panel: PanelData, varies: Booleans, effects: Effects, lags: Lags, balance: bool
) -> tuple[tuple[Average, ...], list[Floats]]:
    """Return the averages and their values; ``varies`` flags the regressors that have one."""
    chosen, kept = panel.averaged, np.flatnonzero(varies)
    terms = (panel.response, *(panel.terms[k] for k in kept))
    if chosen is None:
        plan, grids = plan_averages(terms, lags), [panel.y, *(panel.x[k] for k in kept)]
        return plan, sample_averages(plan, grids, panel, effects, balance)
    terms = chosen.terms if chosen.is_listed else terms
    plan = (plan_listed if chosen.is_listed else plan_averages)(terms, lags)
    return plan, chosen_averages(plan, terms, panel, effects, balance)


def _describe(panel: PanelData, plan: Sequence[Average], lags: Lags, balance: bool) -> list[str]:
    """Say which averages a fit has, where that is not the plain choice."""
    chosen, notes = panel.averaged, []
    if isinstance(lags, tuple) or (chosen is not None and chosen.is_listed):
        notes.append(f"The cross-section averages are {', '.join(own.name for own in plan)}.")
    elif lags:
        notes.append(f"Cross-section averages enter with {lags} lag(s).")
    if chosen is not None and chosen.outsiders is not None:
        notes.append("Each variable is averaged over all rows that have it, in the sample or not.")
    if balance and has_ragged_averages(panel):
        notes.append("The averages are adjusted for the units that are absent in each period.")
    return notes


def _spanned(
    panel: PanelData, effects: Effects, n_observed: int, plan: Sequence[Average]
) -> list[str]:
    """Name the averages that the effects and the series before them span; one must be left."""
    basis = effects.time_basis(panel)
    first = basis.shape[1] - len(plan)
    ranks = [orthonormalise(basis[:, : first + k])[0].shape[1] for k in range(len(plan) + 1)]
    spanned = [own.name for own, gain in zip(plan, np.diff(ranks), strict=True) if not gain]
    if len(spanned) == len(plan) and not n_observed:
        raise EstimationError(
            "None of the averages changes over time, beyond what the effects absorb, so they "
            "cannot stand in for a factor. List other variables in averages=."
        )
    return spanned if ranks[-1] < panel.n_periods else []


def averages_notes(
    panel: PanelData, effects: Effects, lags: Lags | None, balance: bool, mean_group: bool
) -> tuple[Note, ...]:
    """Judge another estimator's averages by least squares, which shares them and is quick."""
    if balance or not has_ragged_averages(panel):
        return ()
    try:
        plain = fit_cce(panel, effects, lags, mean_group)
    except EstimationError:  # the estimator itself will say what is wrong
        return ()
    return composition_notes(plain, panel, effects, lags)


def composition_notes(
    plain: Estimate,
    panel: PanelData,
    effects: Effects,
    lags: Lags | None,
    fit: Callable[..., Estimate] = fit_cce,
) -> tuple[Note, ...]:
    """Warn if the coming and going of units, through the averages, moves the slopes of a fit.

    ``plain`` is what ``fit`` makes of ``panel`` with plain averages. It is compared with the fit
    with balanced ones, in the standard errors of that fit.
    """
    if not has_ragged_averages(panel):
        return ()
    try:
        balanced = fit(panel, effects, lags, plain.mean_group, balance=True)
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
    slope = "least-squares slope" if fit is fit_cce else "slope"
    text = (
        "The cross-section averages jump as units enter and leave, and that moves the estimates. "
        f"With cce(balance=True), whose averages do not, the {slope} of {name} goes "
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
