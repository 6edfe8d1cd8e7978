"""The data on which the tests of equal slopes work."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.estimators.group_classes import own_series, period_traits
from panelformula.estimators.least_squares import regress_by_unit, within
from panelformula.numerics.arrays import (
    Floats,
    combine,
    cross_products,
    invert_gram,
)


@dataclass(frozen=True, eq=False)
class SlopeSample:
    """The units with a regression of their own, net of the effects and common series."""

    panel: PanelData
    y: Floats
    x: Floats
    common: Floats  # (T, m): what was partialled out of each unit
    slopes: Floats  # (N, K)
    traits: Floats  # (N, q): what was partialled out of each period

    @property
    def freedom(self) -> Floats:
        """Each unit's periods, less the series partialled out."""
        return self.panel.unit_counts - self.common.shape[1]

    @cached_property
    def own_resid(self) -> Floats:
        """The residuals at each unit's own slopes."""
        return self.y - combine(self.x, self.slopes)

    @cached_property
    def pooled_resid(self) -> Floats:
        """The residuals at the pooled slopes."""
        return pooled_residuals(self.y, self.x)


def pooled_residuals(y: Floats, x: Floats) -> Floats:
    """Return the residuals of (N, T) ``y`` on (K, N, T) ``x``, with one set of slopes."""
    return y - combine(x, invert_gram(cross_products(x, x)) @ cross_products(x, y[None])[:, 0])


def slope_sample(estimate: Estimate) -> SlopeSample:
    """Partial out the fit's effects and factors, and each unit's intercept."""
    panel, parts = estimate.panel, estimate.components
    effects = replace(Effects.of(parts), entity=True)
    if estimate.shocks != "none":
        panel = replace(panel, common=pd.DataFrame(parts.factors, index=panel.time.labels))
    while True:
        net = within(panel, effects)
        if not net.panel.terms:
            raise EstimationError("The test compares slopes, so it needs a time-varying regressor.")
        common = own_series(net.panel, effects)
        own = regress_by_unit(net.panel, net.y, net.x, common.shape[1])
        traits = period_traits(net.panel, effects)
        units = SlopeSample(net.panel, net.y, net.x, common, np.nan_to_num(own.params), traits)
        usable = own.identified & (
            np.sum(units.pooled_resid**2, axis=1) > 1e-24 * np.sum(net.panel.y**2, axis=1)
        )
        if usable.sum() < 2:
            raise EstimationError(
                f"The test needs two units with their own regression, but {usable.sum()} have "
                "one: the others are too short, fitted exactly, or a regressor does not vary in "
                "them. Use fewer terms."
            )
        if usable.all():
            return units
        panel = net.panel.select(usable)
