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
from panelformula.numerics.arrays import Floats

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
    before = used.time.shifted(1)
    mask = used.mask & used.mask[:, before] & (before >= 0)
    linked = np.isin(panel.time.positions, used.time.positions[mask.any(axis=0)])
    if not linked[1:].all():
        raise EstimationError(
            "The common process adds up changes from one period to the next, but no unit is "
            f"observed both in {list_some(panel.time.labels[1:][~linked[1:]])} and just before. "
            "Use cce() | mean_group(), or a subset without the break."
        )
    changes = replace(
        used,
        y=(used.y - used.y[:, before]) * mask,
        x=(used.x - used.x[..., before]) * mask,
        mask=mask,
        weights=None if used.weights is None else used.weights * mask,
    ).select()
    fit = fit_pooled(changes, Effects(time=True))
    if lost := [name for name in used.names if name not in fit.names]:
        raise EstimationError(
            f"The changes in {list_some(lost)} are the same for all units, so the common process "
            "includes its effect. Remove the term; for unit trends, add | fe(entity, trend)."
        )
    assert fit.components.time is not None
    return np.append(0, np.cumsum(fit.components.time))
