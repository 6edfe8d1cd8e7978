"""The linear expansion of a quantile estimate, behind every analytic covariance."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Scores
from panelformula.estimators.factor_noise import FactorNoise
from panelformula.estimators.screening import centre
from panelformula.numerics.arrays import (
    CACHED_CELLS,
    Booleans,
    Floats,
    blocks,
    cross_products,
    invert_gram,
    unit_cross_products,
)
from panelformula.numerics.order_statistics import order_statistic
from panelformula.numerics.projection import project

_NORMAL_IQR = 1.349
# Keeps a unit with no residual near zero from having a singular block.
_LEAST_KERNEL = 1e-6
#: Residuals below this share of the upper quartile of their sizes count as zeros.
_INTERPOLATED = 1e-5
#: T times the variance of the logarithm of a mean absolute error, for Laplace errors.
_LOG_SCALE_NOISE = 1.0


def density_bandwidth(resid: Floats, mask: Booleans, tau: float, by_unit: bool = False) -> Floats:
    """Return Hall and Sheather's (1988) bandwidth on the residuals' scale, as a column."""
    if by_unit:
        ordered, counts = np.sort(np.where(mask, resid, np.inf)), mask.sum(axis=1)[:, None]
        low, high = (np.take_along_axis(ordered, counts * k // 4, axis=1) for k in (1, 3))
        deviation = ordered.std(axis=1, where=np.isfinite(ordered), keepdims=True)
    else:
        values = resid.ravel() if mask.all() else resid[mask]
        counts = np.full((1, 1), len(values))
        low, high = (np.array(order_statistic(values, len(values) * k // 4)) for k in (1, 3))
        deviation = _deviation(values)
    spread = np.where(high > low, np.minimum(deviation, (high - low) / _NORMAL_IQR), deviation)

    point = special.ndtri(tau)
    shape = 1.5 * np.exp(-(point**2)) / (2 * np.pi) / (2 * point**2 + 1)
    reach = (special.ndtri(0.975) ** 2 * shape / counts) ** (1 / 3)
    reach = np.minimum(reach, 0.9 * min(tau, 1 - tau))
    return (special.ndtri(tau + reach) - special.ndtri(tau - reach)) * spread


def _deviation(values: Floats) -> Floats:
    """Return the standard deviation of a long array, without a copy of it."""
    mean = values.mean()
    gaps = (values[cells] - mean for cells in blocks(len(values), 1, CACHED_CELLS))
    return np.asarray(np.sqrt(sum(part @ part for part in gaps) / len(values)))


def densities(resid: Floats, mask: Booleans, tau: float, by_unit: bool = False) -> Floats:
    """Return each cell's Gaussian kernel weight at zero, K(u/h)/h."""
    return _kernel(resid, mask, density_bandwidth(resid, mask, tau, by_unit))


def _kernel(resid: Floats, mask: Booleans, bandwidth: Floats) -> Floats:
    # A perfect fit has an unbounded density, and so standard errors of zero.
    bandwidth = np.maximum(bandwidth, 1e-100)
    weights = np.square(np.clip(resid / bandwidth, -6, 6))
    weights *= -0.5
    np.maximum(np.exp(weights, out=weights), _LEAST_KERNEL, out=weights)
    weights *= mask
    return np.divide(weights, np.sqrt(2 * np.pi) * bandwidth, out=weights)


def refined_densities(resid: Floats, mask: Booleans, tau: float) -> Floats:
    """Return kernel weights that allow for the units' scales and for interpolated cells.

    Each unit's bandwidth is proportional to the spread of its residuals. An exact fit passes
    through one cell for each coefficient, and those zeros overstate the density: little at the
    median, where the cells would lie near zero anyway, and greatly in the tails. So they keep
    only the share 3·min(τ, 1 − τ)² of their weight, and take the rest from their unit's mean.
    """
    scales = relative_scales(resid, mask)[:, None]
    standard = resid / scales
    bandwidth, zero = density_bandwidth(standard, mask, tau), _largest_zero(standard, mask)
    kept, found = 3 * min(tau, 1 - tau) ** 2, standard  # each run is read before it is written
    for rows in blocks(len(resid), resid.shape[1], CACHED_CELLS):
        weights = _kernel(standard[rows], mask[rows], bandwidth)
        others = np.abs(standard[rows]) > zero
        counts = np.count_nonzero(others, axis=1)
        typical = np.vecdot(weights, others) / np.maximum(counts, 1)
        replaced = np.flatnonzero(mask[rows] & ~others & (counts > 0)[:, None])
        mixed = kept * weights.take(replaced) + (1 - kept) * typical[replaced // resid.shape[1]]
        weights.put(replaced, mixed)
        np.divide(weights, scales[rows], out=found[rows])
    return found


def is_not_interpolated(resid: Floats, mask: Booleans) -> Booleans:
    """Flag the observed cells that the fit does not pass through."""
    return np.abs(resid) > _largest_zero(resid, mask)


def _largest_zero(resid: Floats, mask: Booleans) -> float:
    sizes = np.abs(resid.ravel() if mask.all() else resid[mask])
    return _INTERPOLATED * order_statistic(sizes, math.ceil(0.75 * (len(sizes) - 1)))


def relative_scales(resid: Floats, mask: Booleans) -> Floats:
    """Return each unit's mean absolute residual over that of a typical unit, (N,).

    The largest tenth of a unit's residuals are cut back, so that outliers do not count. The
    logarithms are shrunk towards their mean, by the share of their variance that is noise.
    """
    counts, spreads = np.count_nonzero(mask, axis=1), np.empty(len(resid))
    # Cells outside the sample are zero, so they sort first.
    places = resid.shape[1] - 1 - np.ceil(counts / 10).astype(int).clip(max=counts - 1)
    for rows in blocks(len(resid), resid.shape[1], CACHED_CELLS):
        sizes = np.abs(resid[rows])
        sizes.sort()
        limits = np.take_along_axis(sizes, places[rows, None], axis=1)
        spreads[rows] = np.minimum(sizes, limits, out=sizes).sum(axis=1) / counts[rows]
    varies = spreads > 1e-6 * np.quantile(spreads, 0.9)
    scales = np.ones(len(resid))
    if varies.sum() > 1:
        logs, noise = np.log(spreads[varies]), _LOG_SCALE_NOISE / counts[varies]
        signal = max(logs.var(ddof=1) - noise.mean(), 0)
        scales[varies] = np.exp((logs - logs.mean()) * signal / (signal + noise))
    return scales


def quantile_scores(
    estimate: Estimate,
    x: Floats,
    to_params: Floats,
    signs: Floats,
    noise: FactorNoise | None,
    *,
    joint: bool,
    refined: bool = False,
) -> Scores:
    """Return Δ⁻¹ and the terms v_it of Chen, Shin and Zheng (2023, equation 15).

    w_it is the regressor net of the effects and factors, by density-weighted least squares, and
    Δ = Σ g_it w_it w_it'. Without a first step v_it = ψ_it w_it. Factors that were estimated
    ``joint``ly with the slopes also take the loadings out of w. If ``refined``, the densities g
    come from `refined_densities`.
    """
    panel, parts = estimate.panel, estimate.components
    assert estimate.tau is not None
    effects = Effects.of(parts)
    weights = (refined_densities if refined else densities)(
        estimate.resid, panel.mask, estimate.tau
    )
    series, both, w = effects.time_basis(panel, parts.factors), panel.weighted(weights), x
    if series.size or effects:
        w = effects.remove(x, panel, parts.factors, parts.loadings if joint else None, both).resid
    runs = blocks(panel.n_entities, panel.n_periods, CACHED_CELLS)
    gram = np.sum([cross_products(w[:, rows] * both[rows], w[:, rows]) for rows in runs], axis=0)
    bread = to_params @ invert_gram(gram)
    plain = Scores(panel.scaled(w), panel.scaled(signs), bread, weights)
    if noise is None or parts.loadings is None:
        return plain

    terms, signs = noise.carried(w * both, parts.loadings, series), panel.weighted(signs)
    for rows in runs:
        np.subtract(w[:, rows] * signs[rows], terms[:, rows], out=terms[:, rows])
    return Scores(terms, panel.mask, bread, design=plain)


def unit_covariances(panel: PanelData, resid: Floats, effects: Effects, tau: float) -> Floats:
    """Return each unit's own kernel sandwich τ(1 − τ)Δ_i⁻¹(Σ_t w w')Δ_i⁻¹, (N, K, K)."""
    weights = panel.weighted(densities(resid, panel.mask, tau, by_unit=True))
    net = project(panel.x, weights, effects.time_basis(panel)).resid
    w, back = centre(panel, net, by_unit=True)
    bread = back @ invert_gram(unit_cross_products(w * weights, w))
    w = panel.weighted(w)
    return tau * (1 - tau) * bread @ unit_cross_products(w, w) @ bread.swapaxes(1, 2)
