"""Slopes after prewhitening and projection on averages: Ergemen (2015), section 1.4."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.long_memory.arfima import (
    filter_backwards,
    filter_units,
    impulse_response,
    whitening_weights,
)
from panelformula.long_memory.sample import MemoryOptions, MemorySample
from panelformula.long_memory.volatility import inflated, volatility_ratio
from panelformula.numerics.arrays import (
    Booleans,
    Floats,
    Integers,
    blocks,
    combine,
    invert_gram,
    unit_cross_products,
)
from panelformula.numerics.fractional import Filter, fractional_weights
from panelformula.numerics.unit_regressions import (
    CACHED,
    mix_units,
    of_units,
    regress_units,
    squares,
)

# A little of a unit stays in the jackknife, in case no other unit identifies some slope.
_LEFT_OUT = 0.999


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

    def jackknife_variances(self) -> Floats:
        """Return the sum of the squared changes in each pooled slope as each unit is left out."""
        moments = unit_cross_products(self.net[1:], self.net)
        grams = moments[..., 1:]
        scores = moments[..., 0] - grams @ self.pooled
        others = invert_gram(grams.sum(axis=0) - _LEFT_OUT * grams)
        return squares(np.einsum("nkl,nl->kn", others, scores))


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


def slope_covariances(
    slopes: Slopes, theta: Floats, mask: Booleans, options: MemoryOptions
) -> tuple[Floats, Floats]:
    """Return σ_i² X_i'ΨΨ'X_i, and the covariances of the units' own slopes.

    Ψ turns the unit's shocks into its filtered errors. The first result estimates the middle of
    the covariance in Theorem 5, for which the thesis has no estimator.
    """
    x, counts, length = slopes.net[1:], mask.sum(axis=1), mask.shape[1]
    meat, cov = np.empty((2, len(mask), len(x), len(x)))
    resid = slopes.resid(slopes.units)
    for units in blocks(len(mask), len(x) * 2 * length, CACHED) if len(x) else []:
        own, inside, bread = theta[units], mask[units], slopes.unit_bread[units]
        if options.gls or options.ar:
            psi = Filter(impulse_response(own, length)).convolve(of_units(slopes.weights, units))
        else:
            psi = fractional_weights(options.prewhiten - own[:, 0], length)
        # Ψ'X is X filtered backwards in time.
        spread = filter_backwards(x[:, units], psi) * inside
        gain = (np.cumsum(psi**2, axis=1) * inside).sum(axis=1) / counts[units]
        variance = squares(resid[units]) / (slopes.df[units] * gain)
        meat[units] = variance[:, None, None] * unit_cross_products(spread, spread)
        cov[units] = bread @ meat[units] @ bread
        if options.robust_errors:
            shocks = resid[units]
            if not options.gls:
                weights = whitening_weights(own, length, options.prewhiten)
                shocks = filter_units(shocks, weights, inside)
            ratios = volatility_ratio(mix_units(spread, bread), shocks, inside, fitted=True)
            cov[units] = inflated(cov[units], ratios.T)
    return meat, cov
