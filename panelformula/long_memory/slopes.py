"""Slopes after prewhitening and projection on averages: Ergemen (2015), section 1.4."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.long_memory.arfima import filter_units, impulse_response
from panelformula.long_memory.sample import MemorySample
from panelformula.numerics.arrays import (
    Booleans,
    Floats,
    Integers,
    combine,
    invert_gram,
    unit_cross_products,
)
from panelformula.numerics.fractional import Filter
from panelformula.numerics.unit_regressions import regress_units, squares


@dataclass(frozen=True, eq=False)
class Slopes:
    """Least squares on the variables after a filter and the projection off their averages."""

    weights: Floats  # of the filter, (1, L) or (N, L)
    net: Floats  # (K + 1, N, L): the response, then the regressors
    df: Integers
    units: Floats  # (N, K)
    identified: Booleans
    unit_bread: Floats
    pooled: Floats  # (K,)
    bread: Floats

    def resid(self, slopes: Floats) -> Floats:
        """Return the residuals at (K,) or (N, K) slopes."""
        return self.net[0] - combine(self.net[1:], slopes)

    def influence(self) -> Floats:
        """Return each unit's contribution to the error of the pooled slopes, (N, K)."""
        return np.einsum("knt,nt->nk", self.net[1:], self.resid(self.pooled)) @ self.bread


def fit_slopes(sample: MemorySample, weights: Floats, proxies: Floats | None = None) -> Slopes:
    """Regress y on x after a filter, net of (T, m) proxies: by default, the averages."""
    net, df = sample.defactored(weights, proxies)
    fit = regress_units(net[:1], net[1:])
    moments = unit_cross_products(net[1:], net).sum(axis=0)
    bread = invert_gram(moments[:, 1:])
    return Slopes(
        weights,
        net,
        df - fit.rank,
        fit.coefs[..., 0],
        fit.rank == len(bread),
        fit.inverse,
        bread @ moments[:, 0],
        bread,
    )


def slope_meat(slopes: Slopes, theta: Floats, mask: Booleans) -> Floats:
    """Return σ_i² X_i'ΨΨ'X_i, where Ψ turns the unit's shocks into its filtered errors.

    It estimates the middle of the covariance in Theorem 5, for which the thesis has no estimator.
    """
    x, counts = slopes.net[1:], mask.sum(axis=1)
    if len(x) == 0:
        return np.empty((len(mask), 0, 0))
    psi = Filter(impulse_response(theta, mask.shape[1])).convolve(slopes.weights)
    # Ψ'X is X filtered backwards in time.
    spread = filter_units(x[..., ::-1], psi, mask[:, ::-1])
    gain = (np.cumsum(psi**2, axis=1) * mask).sum(axis=1) / counts
    variance = squares(slopes.resid(slopes.units)) / (slopes.df * gain)
    return variance[:, None, None] * unit_cross_products(spread, spread)
