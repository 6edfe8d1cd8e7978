"""Variograms of series with missing values."""

from __future__ import annotations

import numpy as np
from scipy import fft

from panelformula.numerics.arrays import Booleans, Floats, Integers, blocks


def variogram(values: Floats, mask: Booleans, last_lag: int) -> Floats:
    """Return V_i(j), the mean of (r_it − r_i,t−j)² over the observed pairs, for j ≤ ``last_lag``.

    ``values`` is (N, T) on evenly spaced periods, centred, and zero outside ``mask``. A lag
    with no pair gives zero. The transform makes the cost independent of the number of lags.
    """
    size = fft.next_fast_len(mask.shape[1] + last_lag, real=True)
    totals = np.empty((len(mask), last_lag + 1))
    for rows in blocks(len(mask), size, budget=2**17):
        seen = fft.rfft(_distinct_rows(mask[rows]), size)
        levels, squares = fft.rfft(values[rows], size), fft.rfft(values[rows] ** 2, size)
        power = (squares * seen.conj()).real - levels.real**2 - levels.imag**2
        totals[rows] = 2 * fft.irfft(power, size)[:, : last_lag + 1]
    counts = pair_counts(mask, last_lag)
    return np.divide(np.maximum(totals, 0), counts, out=np.zeros_like(totals), where=counts > 0)


def pair_counts(mask: Booleans, last_lag: int) -> Integers:
    """Count each unit's pairs of observations that lie 0, 1, ..., ``last_lag`` periods apart."""
    size = fft.next_fast_len(mask.shape[1] + last_lag, real=True)
    counts = np.empty((len(mask), last_lag + 1), dtype=np.int64)
    for rows in blocks(len(mask), size, budget=2**17):
        power = np.abs(fft.rfft(_distinct_rows(mask[rows]), size)) ** 2
        counts[rows] = np.rint(fft.irfft(power, size)[:, : last_lag + 1])
    return counts


def _distinct_rows(mask: Booleans) -> Floats:
    """Return the mask as numbers; one row stands for all if nothing is missing."""
    return (mask[:1] if mask.all() else mask).astype(float)


def at_lags(curves: Floats, lags: Integers) -> Floats:
    """Read each unit's variogram at a lag of its own."""
    return curves[np.arange(len(curves)), lags]


def variogram_slope(curves: Floats, first: Integers) -> Floats:
    """Return each unit's least-squares slope of V_i(j) on j = h_i, ..., 2h_i.

    It estimates the long-run variance of Δr: a random walk's variogram rises at that rate,
    and a stationary series' levels off.
    """
    lags, first = np.arange(curves.shape[1]), first[:, None]
    weights = (lags - 1.5 * first) * ((lags >= first) & (lags <= 2 * first))
    return (weights * curves).sum(axis=1) / (weights**2).sum(axis=1)


def lag_differences(values: Floats, mask: Booleans, lag: int = 1) -> tuple[Floats, Booleans]:
    """Return r_t − r_(t−lag) along the last axis, zero if either is missing, and the pairs."""
    paired = mask[:, lag:] & mask[:, :-lag]
    differences = values[..., lag:] - values[..., :-lag]
    differences *= paired
    return differences, paired
