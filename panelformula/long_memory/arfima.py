"""The filter λ(L; θ) = (1 − L)^δ ψ(L; ξ), with ψ = 1 − Σ ξ_j L^j and θ = (δ, ξ')'."""

from __future__ import annotations

import numpy as np
from scipy.linalg import toeplitz

from panelformula.numerics.arrays import Booleans, Floats, blocks
from panelformula.numerics.filter_bank import LONGEST_FOR_MATRICES, FilterBank
from panelformula.numerics.fractional import Filter, fractional_weights
from panelformula.numerics.unit_regressions import CACHED, of_units


def lagged(values: Floats, lag: int) -> Floats:
    """Delay series along the last axis; they are zero before they start."""
    if lag == 0:
        return values
    delayed = np.zeros_like(values)
    delayed[..., lag:] = values[..., :-lag]
    return delayed


def first_differences(values: Floats) -> Floats:
    """Difference series along the last axis; they are zero before they start."""
    flat, changes = values.ravel(), np.empty(values.shape)
    # One long subtraction is faster than one for each series; their first values are then mended.
    np.subtract(flat[1:], flat[:-1], out=changes.ravel()[1:])
    changes[..., 0] = values[..., 0]
    return changes


def is_first_difference(weights: Floats) -> bool:
    """Whether (N, T) or (1, T) weights are those of 1 − L for all units."""
    return len(weights) == 1 and weights[0, :2].tolist() == [1, -1] and not weights[0, 2:].any()


def whitening_weights(theta: Floats, length: int, base: float = 0.0) -> Floats:
    """Return the weights of λ(L; θ), for series that are differenced ``base`` times already."""
    fractional = fractional_weights(theta[..., 0] - base, length)
    lags = range(1, theta.shape[-1])
    return fractional - sum(theta[..., lag, None] * lagged(fractional, lag) for lag in lags)


def impulse_response(theta: Floats, length: int) -> Floats:
    """Return the weights of 1/λ(L; θ)."""
    fractional = fractional_weights(-theta[..., 0], length)
    if theta.shape[-1] == 1:
        return fractional
    return Filter(fractional).convolve(_invert_autoregression(theta[..., 1:], length))


def score_weights(theta: Floats, length: int) -> Floats:
    """Return the weights χ_j of ∂ log λ(L; θ)/∂θ, as (p + 1, ..., length)."""
    weights = np.zeros((theta.shape[-1], *theta.shape[:-1], length))
    weights[0, ..., 1:] = -1 / np.arange(1, length)
    if len(weights) > 1:
        inverse = _invert_autoregression(theta[..., 1:], length)
        for lag in range(1, len(weights)):
            weights[lag] = -lagged(inverse, lag)
    return weights


def asymptotic_information(theta: Floats) -> Floats:
    """Return B(ξ) = Σ_j χ_j χ_j' for (N, p + 1) parameters, as (N, p + 1, p + 1)."""
    # The autoregressive weights die out geometrically; only Σ 1/j² needs its limit.
    chi = score_weights(theta, 512 if theta.shape[1] > 1 else 2).swapaxes(0, 1)
    information = chi @ chi.swapaxes(1, 2)
    information[:, 0, 0] = np.pi**2 / 6
    return information


def _invert_autoregression(xi: Floats, length: int) -> Floats:
    """Return the weights of 1/ψ(L). Newton's iteration doubles the correct ones at each step."""
    psi = np.zeros((*xi.shape[:-1], max(length, xi.shape[-1] + 1)))
    psi[..., 0], psi[..., 1 : xi.shape[-1] + 1] = 1, -xi
    inverse = psi[..., :1]
    while inverse.shape[-1] < length:
        known = np.zeros_like(psi[..., : 2 * inverse.shape[-1]])
        known[..., : inverse.shape[-1]] = inverse
        operator = Filter(known)
        inverse = 2 * known - operator.convolve(operator.convolve(psi[..., : known.shape[-1]]))
    return inverse[..., :length]


def cap_autoregression(xi: Floats, bound: float) -> tuple[Floats, Booleans]:
    """Clip the partial autocorrelations of (..., p) coefficients to ±bound; flag those clipped."""
    partials, capped = [], np.zeros(xi.shape[:-1], dtype=bool)
    while xi.shape[-1]:
        capped |= np.abs(xi[..., -1]) >= bound
        partial, rest = np.clip(xi[..., -1:], -bound, bound), xi[..., :-1]
        xi = (rest + partial * rest[..., ::-1]) / (1 - partial**2)
        partials.append(partial)
    for partial in reversed(partials):
        xi = np.concatenate([xi - partial * xi[..., ::-1], partial], axis=-1)
    return xi, capped


def filter_units(values: Floats, weights: Floats, mask: Booleans) -> Floats:
    """Filter (..., N, T) series by (N, T) or (1, T) weights, and zero them outside the mask.

    Series that all units share may be (..., 1, T), and stay so if the filter and mask allow.
    """
    if is_first_difference(weights):
        return first_differences(values) if mask.all() else first_differences(values) * mask
    is_full, bank = mask.all(), FilterBank(weights) if len(weights) == 1 else None
    n_units = values.shape[-2] if is_full and bank else len(mask)
    if bank and is_full and 0 < values.size <= CACHED:
        return bank.apply(values)[0]
    filtered = np.empty((*values.shape[:-2], n_units, values.shape[-1]))
    for units in blocks(n_units, filtered.size // n_units, CACHED) if filtered.size else []:
        own = of_units(values, units)
        own = bank.apply(own)[0] if bank else Filter(own).convolve(weights[units])
        filtered[..., units, :] = own if is_full else own * mask[units]
    return filtered


def filter_both_ways(values: Floats, weights: Floats) -> Floats:
    """Apply the sum of a filter and its transpose to (m, N, T) series, as (k, m, N, T).

    The k filters' weights are (k, N, T) or (k, 1, T), and are zero at lag zero.
    """
    length = values.shape[-1]
    if weights.shape[1] > 1 or length > LONGEST_FOR_MATRICES:
        return Filter(values).convolve_both_ways(weights[:, None])
    matrices = np.array([toeplitz(row) for row in weights[:, 0]])
    return (values.reshape(-1, length) @ matrices).reshape(-1, *values.shape)


def filter_backwards(values: Floats, weights: Floats) -> Floats:
    """Apply a filter's transpose, Σ_j w_j x_{t+j}, to series that are zero after they end."""
    return Filter(values[..., ::-1]).convolve(weights)[..., ::-1]
