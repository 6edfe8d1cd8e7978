"""The augmented mean group of Eberhardt and Teal (2010) and Bond and Eberhardt (2013)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Components, Estimate, Estimator, Note
from panelformula.estimators.least_squares import fit_pooled, net_of_shared, with_shared, within
from panelformula.inference.clusters import Clusters
from panelformula.inference.leave_out import downdated_changes
from panelformula.numerics.arrays import Floats, invert_gram, unit_cross_products
from panelformula.numerics.unit_regressions import regress_units, squares

COMMON_PROCESS = "common process"


def fit_augmented(
    panel: PanelData, effects: Effects, mean_group: Estimator, is_imposed: bool
) -> Estimate:
    """Add the common process to each unit's regression, or subtract it from the response."""
    if panel.common is not None:  # a half of the jackknife keeps the process of the whole
        return replace(mean_group(panel), shocks="cce")
    process = common_process(within(panel, effects).panel, panel)
    if is_imposed:
        shared = Components(time=process)
        return with_shared(mean_group(net_of_shared(panel, shared)), panel, shared)
    table = pd.DataFrame({COMMON_PROCESS: process}, index=panel.time.labels)
    estimate = mean_group(replace(panel, common=table))
    assert estimate.components.loadings is not None
    mean = estimate.panel.unit_mean(estimate.components.loadings[:, 0])
    note = Note(f"The units' coefficients on the common process average {mean:.4g}; see loadings.")
    return replace(estimate, shocks="cce", notes=(*estimate.notes, note))


def common_process(used: PanelData, panel: PanelData) -> Floats:
    """Return μ_t, the period effects of a pooled regression in differences, added up from zero.

    ``used`` has the regressors that the effects leave; μ is returned on the periods of ``panel``.
    """
    changes = _changes(used)
    linked = np.isin(panel.time.positions, changes.time.positions)
    if not linked[1:].all():
        raise EstimationError(
            "The common process adds up changes from one period to the next, but no unit is "
            f"observed both in {list_some(panel.time.labels[1:][~linked[1:]])} and just before. "
            "Use cce() | mean_group(), or a subset without the break."
        )
    fit = fit_pooled(changes, Effects(time=True))
    if lost := [name for name in used.names if name not in fit.names]:
        raise EstimationError(
            f"The changes in {list_some(lost)} are the same for all units, so the common process "
            "includes its effect. Remove the term; for unit trends, add | fe(entity, trend)."
        )
    assert fit.components.time is not None
    return np.append(0, np.cumsum(fit.components.time))


def process_influence(estimate: Estimate) -> Floats:
    """Return each unit's part in the error of the mean slopes that comes through μ, (N, K).

    A unit moves μ by its own residuals in the first step, and by moving that step's slopes. An
    error in μ then enters each unit's regression as an omitted variable.
    """
    panel, parts = estimate.panel, estimate.components
    first = fit_pooled(_changes(panel), Effects(time=True))
    changes = first.panel
    assert first.scores is not None
    weights = changes.cell_weights / changes.cell_weights.sum(axis=0)
    means = (changes.x * weights).sum(axis=1)
    steps = np.zeros(panel.mask.shape)
    cells = np.ix_(
        panel.entities.get_indexer(changes.entities), panel.time.locate(changes.time.positions)
    )
    slopes = downdated_changes(first, first.scores, Clusters.named(changes, "entity"))
    steps[cells] = first.resid * weights - slopes @ means

    is_imposed = panel.common is None
    loadings = np.ones(panel.n_entities) if is_imposed else parts.loadings[:, 0]  # type: ignore[index]
    effects = replace(Effects.of(parts), time=False)
    net = effects.remove(panel.x, panel).resid
    weighted = panel.weighted(net)
    by_period = invert_gram(unit_cross_products(weighted, net)) @ weighted.swapaxes(0, 1)
    by_period *= loadings[:, None, None]
    if not is_imposed:
        # The error can also fit the unit's residuals, which moves its coefficient on μ.
        process = parts.factors[:, 0] * panel.mask  # type: ignore[index]
        grids = effects.remove([process, *panel.x], replace(panel, common=None)).resid
        on_x = regress_units(panel.scaled(grids[:1]), panel.scaled(grids[1:]))
        moves = on_x.coefs / squares(on_x.resid[0])[:, None, None]
        by_period += moves * panel.weighted(estimate.resid)[:, None]
    return -steps.cumsum(axis=1) @ panel.unit_mean(by_period).T


def _changes(panel: PanelData) -> PanelData:
    """Return the panel of first differences, where both periods are in the sample."""
    before = panel.time.shifted(1)
    mask = panel.mask & panel.mask[:, before] & (before >= 0)
    return replace(
        panel,
        y=(panel.y - panel.y[:, before]) * mask,
        x=(panel.x - panel.x[..., before]) * mask,
        mask=mask,
        common=None,
        weights=None if panel.weights is None else panel.weights * mask,
    ).select()
