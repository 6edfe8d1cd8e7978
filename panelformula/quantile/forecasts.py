"""What a forecast needs of a quantile regression."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.least_squares import fit_mean_group, fit_pooled
from panelformula.forecasting.direct import Forecaster
from panelformula.quantile.estimator import QuantileEstimator
from panelformula.quantile.problem import Shocks


def forecaster_from_shocks(
    sample: PanelData, family: QuantileEstimator, steps: Sequence[Shocks]
) -> Forecaster:
    """Return the forecaster, given each quantile's first step."""
    if any(step.joint for step in steps):
        return _forecaster(sample, family, family.given(steps))
    return _forecaster(sample, family, [_mean_fit(steps[0].panel, family, steps[0].notes)])


def forecaster_from_fits(
    sample: PanelData, family: QuantileEstimator, fits: Sequence[Estimate], has_own_factors: bool
) -> Forecaster:
    """Return the forecaster, given the fits of some quantiles, whose factors it reuses."""
    if has_own_factors and family.is_joint and len(fits) < len(family.quantiles):
        fits = family(sample)
    elif not family.is_joint:
        family = replace(family, quantiles=tuple(fit.tau for fit in fits if fit.tau))
    if has_own_factors:
        return _forecaster(sample, family, fits)
    panel = fits[0].panel
    if fits[0].n_factors:
        panel = replace(panel, common=pd.DataFrame(fits[0].components.factors, panel.time.labels))
    return _forecaster(sample, family, [_mean_fit(panel, family)])


def _mean_fit(
    panel: PanelData, family: QuantileEstimator, notes: tuple[Note, ...] = ()
) -> Estimate:
    """Fit the loadings and the periods' effects by least squares; a tail's own are noisier."""
    fit = (fit_mean_group if family.mean_group else fit_pooled)(panel, family.effects)
    return replace(fit, notes=notes)


def _forecaster(
    sample: PanelData, family: QuantileEstimator, fits: Sequence[Estimate]
) -> Forecaster:
    return Forecaster(sample, fits, functools.partial(_regress, family), family.quantiles)


def _regress(
    family: QuantileEstimator, panels: Sequence[PanelData], effects: Effects
) -> list[Estimate]:
    steps = [Shocks(panel) for panel in panels] * (len(family.quantiles) // len(panels))
    exact = replace(family, effects=effects, smooth=False, bandwidth=None, refined_density=False)
    return exact.given(steps)
