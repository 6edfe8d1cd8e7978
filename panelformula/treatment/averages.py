"""The controls' averages in place of factors (Brown, Butts and Westerlund's CCE-DID)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.numerics.arrays import Floats
from panelformula.numerics.projection import orthonormalise, project
from panelformula.treatment.least_squares import FactorImputer
from panelformula.treatment.net_panel import CommonParts, NetPanel, with_series


@dataclass(frozen=True)
class AverageImputer:
    """The basis is the never-treated units' averages of the response and the regressors.

    An average is the time effect of a two-way fit, so it does not jump as units come and go.
    There are no slopes: the regressors only help to span the factors.
    """

    def fit(self, net: NetPanel, panel: PanelData, effects: Effects, max_iter: int) -> CommonParts:
        """Average over the donors."""
        averages, mixing = _averages(net)
        return _as_parts(net, with_series(net, averages[None] @ mixing))

    def refit(self, net: NetPanel, full: CommonParts, kept: Floats) -> CommonParts:
        """Average over the donors that each row of ``kept`` flags."""
        averages, mixing = _averages(net)
        fits = [FactorImputer().refit(*two_way, kept) for two_way in _two_way_fits(net, averages)]
        moved = np.stack([fit.time for fit in fits], axis=2)
        converged = np.all([fit.converged for fit in fits], axis=0)
        return replace(_as_parts(net, with_series(net, moved @ mixing)), converged=converged)

    def changes(self, net: NetPanel, full: CommonParts) -> CommonParts:
        """Return how the averages move as each donor is left out, to first order."""
        averages, mixing = _averages(net)
        moves = [FactorImputer().changes(*two_way).time for two_way in _two_way_fits(net, averages)]
        basis = np.stack(moves, axis=2) @ mixing
        return _as_parts(net, np.pad(basis, ((0, 0), (0, 0), (net.series.shape[1], 0))))


def _averages(net: NetPanel) -> tuple[Floats, Floats]:
    """Return the (T, 1 + K) averages, and the matrix that makes an orthogonal basis of them."""
    weights, constant = net.weights * net.sizes[:, None], np.ones((len(net.y), 1))
    averages = project([net.y, *net.x], weights, net.series, constant).period_coefs[..., 0].T
    averages -= net.series @ (net.series.T @ averages) / len(averages)
    # The average of a variable that was centred in each period is rounding error.
    varies = np.abs(averages).max(axis=0) > 1e-9
    return averages, orthonormalise(averages * varies)[1] * varies[:, None] * np.sqrt(len(averages))


def _two_way_fits(net: NetPanel, averages: Floats) -> list[tuple[NetPanel, CommonParts]]:
    """Return each variable as a panel of its own, with its fit by two-way effects."""
    alone = replace(net, x=net.x[:0], has_time_effects=True)
    return [
        (replace(alone, y=grid), replace(_as_parts(alone, net.series[None]), time=average[None]))
        for grid, average in zip([net.y, *net.x], averages.T, strict=True)
    ]


def _as_parts(net: NetPanel, basis: Floats) -> CommonParts:
    count = len(basis)
    slopes, time = np.zeros((count, len(net.x))), np.zeros(basis.shape[:2])
    return CommonParts(slopes, time, basis, np.ones(count, dtype=bool))
