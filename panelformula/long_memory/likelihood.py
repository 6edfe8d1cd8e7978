"""The restricted likelihood of the errors' dynamics: its deviance, scores and information."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from panelformula.long_memory.arfima import (
    filter_both_ways,
    filter_units,
    score_weights,
    whitening_weights,
)
from panelformula.long_memory.chebyshev import GramCurves
from panelformula.long_memory.order_grid import OrderGrid
from panelformula.long_memory.sample import MemoryOptions, MemorySample
from panelformula.long_memory.search import Deviance
from panelformula.long_memory.volatility import volatility_ratio
from panelformula.numerics.arrays import Booleans, Floats, Integers, blocks
from panelformula.numerics.unit_regressions import (
    CACHED,
    UnitRegressions,
    mix_units,
    of_units,
    regress_units,
    squares,
)


class RestrictedLikelihood:
    """A sample's likelihood, for any factors. It keeps the work that does not depend on them."""

    def __init__(self, sample: MemorySample, options: MemoryOptions) -> None:
        self._sample, self._options = sample, options
        self._own = sample.changes
        self._grid = OrderGrid(options.bounds, sample.mask.shape[1], 1, options.ar)

    def scales(self) -> Floats:
        """Return the standard deviations of the units' differenced errors, factors included."""
        _, fit = self.regression(np.empty((self._sample.panel.n_periods, 0)))
        return np.sqrt(squares(fit.resid[0]) / (self._sample.lengths - fit.rank))

    def deviance(self, common: Floats, fit: UnitRegressions) -> Deviance:
        """Return the deviance of `series`, given a `regression`."""
        sample = self._sample
        if sample.panel.is_balanced:
            size = len(self._own) + len(common)
            mixing = np.zeros((len(sample.mask), size, size))
            mixing[:, 0, 0], mixing[:, 1:, :1], mixing[:, 1:, 1:] = 1, -fit.coefs, fit.root
            curves = self._grid.combined(self._own_curves, self._own, common[:, 0], mixing)
        else:
            curves = self._grid.curves(self.series(common, fit), sample.mask)
        return Deviance(curves, sample.lengths - fit.rank, self._options)

    def series(self, common: Floats, fit: UnitRegressions) -> Floats:
        """Return the differenced response net of its regressors, then their orthonormal basis.

        Any basis gives the same deviance, up to a constant; this one conditions it best.
        """
        own = self._own
        series = np.empty((len(own) + len(common), *own.shape[1:]))
        series[0] = fit.resid[0]
        for units in blocks(own.shape[1], series[:, 0].size, CACHED):
            series[1 : len(own), units] = own[1:, units]
            series[len(own) :, units] = of_units(common, units)
            series[1:, units] = mix_units(series[1:, units], fit.root[units])
        return series

    def regression(self, factors: Floats) -> tuple[Floats, UnitRegressions]:
        """Return the differenced common series, and the response's regression on x and them."""
        common = self._sample.differences(self._sample.basis(factors, constant=True))
        return common, regress_units(self._own[:1], self._own[1:], common)

    @cached_property
    def _own_curves(self) -> GramCurves:
        return self._grid.curves(self._own, self._sample.mask)


def memory_dispersion(scores: Floats, information: Floats, runs: Floats) -> float:
    """Add up the units' squared scores for δ over their variances, from `likelihood_terms`."""
    return float(np.sum(scores[:, 0] ** 2 / (information[:, 0, 0] * runs[:, 0])))


def likelihood_terms(
    series: Floats, mask: Booleans, df: Integers, theta: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each unit's gradient of half the deviance, its information, and `volatility_ratio`.

    With C_k the filter χ_k, S_k = C_k + C_k', and M = I − QQ' the projection off the regressors,
    the first two are e'C_k e/σ² + tr(Q'C_k Q) and tr(M S_k M S_l)/2 − tr(M S_k) tr(M S_l)/(2 df).
    """
    (n_units, length), size = mask.shape, theta.shape[1]
    scores, information = np.empty((n_units, size)), np.empty((n_units, size, size))
    runs = np.empty((n_units, size))
    # A Fourier transform pads the series to twice their length.
    for units in blocks(n_units, size * len(series) * 2 * length, CACHED):
        own, inside = of_units(theta, units), mask[units]
        whitened = filter_units(series[:, units], whitening_weights(own, length, 1), inside)
        fit = regress_units(whitened[:1], whitened[1:])
        shocks, basis = fit.resid[0], mix_units(whitened[1:], fit.root)
        # Without an autoregression, χ is the same for any θ.
        chi = score_weights(own[:1] if size == 1 else own, length)
        past = np.array([filter_units(shocks, weights, inside) for weights in chi])
        products, runs[units] = np.vecdot(past, shocks).T, volatility_ratio(past, shocks, inside).T
        moved = filter_both_ways(basis, chi)
        moved = moved if inside.all() else moved * inside
        inner = moved.transpose(2, 0, 1, 3) @ basis.transpose(1, 2, 0)[:, None]
        trace = np.einsum("nkaa->nk", inner)
        scores[units] = products * (df[units] / squares(shocks))[:, None] + trace / 2
        pairs = np.maximum(inside.sum(axis=1, keepdims=True) - np.arange(length), 0)
        information[units] = (
            np.einsum("knt,lnt->nkl", chi * pairs, chi)
            - np.einsum("kant,lant->nkl", moved, moved)
            + np.einsum("nkab,nlab->nkl", inner, inner) / 2
            - trace[:, :, None] * trace[:, None, :] / (2 * df[units, None, None])
        )
    return scores, information, runs
