"""Matrix completion (Athey, Bayati, Doudchenko, Imbens and Khosravi 2021)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.numerics.arrays import Floats, Integers
from panelformula.treatment.fixed_points import (
    FIT_TOLERANCE,
    REFIT_CYCLES,
    REFIT_TOLERANCE,
    settle,
)
from panelformula.treatment.least_squares import FactorImputer
from panelformula.treatment.net_panel import CommonParts, NetPanel, solve_damped, with_series

#: A cycle here gains much less than one of least squares, so it gets this many times as many.
_MORE_CYCLES = 5


@dataclass(frozen=True)
class NuclearImputer:
    """Minimises ½ SSR + κ‖L‖_*, with the slopes and the effects unpenalised.

    κ is ``shrinkage`` times the least penalty at which L is zero. A unit's weight counts in the
    norm as repeating the unit would.
    """

    shrinkage: float

    def fit(self, net: NetPanel, panel: PanelData, effects: Effects, max_iter: int) -> CommonParts:
        """Fit the donors, starting from the additive effects."""
        additive = FactorImputer().fit(net, panel, effects, max_iter)
        scores = additive.gaps(net) * net.weights * np.sqrt(net.sizes)[:, None]
        penalty = self.shrinkage * float(_right_vectors(scores)[0].max())
        everyone = np.ones((1, len(net.y)))
        return _complete(net, additive, penalty, everyone, FIT_TOLERANCE, _MORE_CYCLES * max_iter)

    def refit(self, net: NetPanel, full: CommonParts, kept: Floats) -> CommonParts:
        """Fit again on the donors that each row of ``kept`` flags, with the same κ."""
        return _complete(
            net, full, full.penalty, kept, REFIT_TOLERANCE, _MORE_CYCLES * REFIT_CYCLES
        )


def _complete(
    net: NetPanel, start: CommonParts, penalty: float, kept: Floats, tolerance: float, cycles: int
) -> CommonParts:
    """Fill the cells without data from the fit and lower the singular values, until both agree."""
    sizes, heaviest = kept * net.sizes, net.weights.max()
    weighted_x = net.x * net.weights
    x_moments = np.tensordot(sizes, np.einsum("knt,lnt->nkl", weighted_x, net.x), axes=1)
    off_series = np.eye(len(net.series)) - net.series @ net.series.T / len(net.series)

    def improve(points: Floats, rows: Integers) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """From effects plus L, return their next value, its loss, β, ξ and the factors."""
        fit, size = points.reshape(len(rows), *net.y.shape), sizes[rows, :, None]
        products = np.tensordot((net.y - fit) * size, weighted_x, axes=((1, 2), (1, 2)))
        slopes = solve_damped(x_moments[rows], products[..., None])[..., 0]
        remainder = net.y - np.tensordot(slopes, net.x, axes=1)
        filled = fit + (remainder - fit) * (net.weights / heaviest)
        rest = filled @ off_series
        time = size.swapaxes(1, 2) @ rest / size.sum(axis=1, keepdims=True) * net.has_time_effects
        rest -= time
        values, vectors = _right_vectors(rest * np.sqrt(size))
        lowered = np.maximum(values - penalty / heaviest, 0)
        low_rank = (
            rest @ (vectors * (lowered / (values + 1e-150))[:, None]) @ vectors.swapaxes(1, 2)
        )
        fit = (filled - rest + low_rank) * kept[rows, :, None]
        ssr = np.sum((remainder - fit) ** 2 * net.weights * size, axis=(1, 2))
        loss = ssr / 2 + penalty * lowered.sum(axis=1)
        factors = vectors * np.sqrt(lowered)[:, None]
        return fit.reshape(len(rows), -1), loss, slopes, time[:, 0], factors

    first = start.remainder(net) + start.time[:, None] - start.gaps(net)
    points = (first * kept[..., None]).reshape(len(kept), -1)
    ends, converged = settle(lambda *at: improve(*at)[:2], points, tolerance, cycles)
    _, _, slopes, time, factors = improve(ends, np.arange(len(kept)))
    factors = factors[..., np.abs(factors).max(axis=(0, 1)) > 1e-5]
    return CommonParts(slopes, time, with_series(net, factors), converged, penalty)


def _right_vectors(grids: Floats) -> tuple[Floats, Floats]:
    """Return the singular values and right vectors of (B, N, T) grids, largest first."""
    is_tall = grids.shape[1] >= grids.shape[2]
    flipped = grids.swapaxes(1, 2)
    squares, vectors = np.linalg.eigh(flipped @ grids if is_tall else grids @ flipped)
    values, vectors = np.sqrt(np.maximum(squares[:, ::-1], 0)), vectors[..., ::-1]
    return values, vectors if is_tall else flipped @ vectors / np.maximum(values, 1e-8)[:, None]
