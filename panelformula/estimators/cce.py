"""Common correlated effects: cross-section averages stand in for the factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError, PanelError
from panelformula.estimators.averages import plan_averages
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.least_squares import fit_mean_group, fit_pooled
from panelformula.estimators.screening import rounding_floor


def cce_effects(names: str | Sequence[str]) -> Effects:
    """Return the effects of a CCE model, which always has unit intercepts."""
    effects = Effects.named(names)
    if effects.time:
        raise PanelError(
            "cce() cannot have time effects, which are a special case of its averages. Use "
            "| cce() alone, or | fe(entity, time) | factors(2)."
        )
    return replace(effects, entity=True)


def fit_cce(panel: PanelData, effects: Effects, lags: int | None, mean_group: bool) -> Estimate:
    """Return Pesaran's (2006) pooled or mean-group estimate; ``effects`` includes entity."""
    panel, notes = attach_averages(panel, effects, lags)
    estimate = (fit_mean_group if mean_group else fit_pooled)(panel, effects)
    return replace(estimate, shocks="cce", notes=notes + estimate.notes)


def default_lags(panel: PanelData) -> int:
    """Return 0, or ⌊T^(1/3)⌋ in a dynamic model (Chudik and Pesaran 2015)."""
    return int(panel.n_periods ** (1 / 3) + 1e-9) if panel.is_dynamic else 0


def attach_averages(
    panel: PanelData, effects: Effects, lags: int | None
) -> tuple[PanelData, tuple[Note, ...]]:
    """Put the averages and their lags in ``panel.common``, unless it is set already.

    A regressor that is the same for all units is an observed common regressor: it moves to
    ``common`` too. Periods that lack a lagged average leave the sample.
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
    spread = [
        np.sum(((grid - mean) * panel.mask) ** 2) for grid, mean in zip(panel.x, means, strict=True)
    ]
    floor = rounding_floor(panel.x, panel.nobs)
    observed = np.array(spread) <= floor
    # The average of a trait that is fixed over time moves only as units come and go.
    static = (Effects(entity=True).remove(panel.x, panel).resid ** 2).sum(axis=(1, 2)) <= floor
    observed &= ~static

    common = {panel.names[k]: means[k] for k in np.flatnonzero(observed)}
    averaged = np.flatnonzero(~observed & ~static)
    terms = (panel.response, *(panel.terms[k] for k in averaged))
    series = np.vstack([panel.period_means(panel.y), means[averaged]])
    for average in plan_averages(terms, lags):
        source = panel.time.shifted(average.shift)
        mean = sum(weight * series[place] for place, weight in average.weights)
        common[average.name] = np.where(source >= 0, np.asarray(mean)[source], np.nan)

    table = pd.DataFrame(common, index=panel.time.labels)
    notes = [f"Cross-section averages enter with {lags} lag(s)."] if lags else []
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
