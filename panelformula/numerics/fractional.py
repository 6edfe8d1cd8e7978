"""The truncated fractional filter (1 − L)^d, by FFT along the last axis."""

from __future__ import annotations

import numpy as np
from scipy import fft

from panelformula.numerics.arrays import Floats, Integers


def fractional_weights(d: float | Floats, length: int) -> Floats:
    """Return π_0(d), ..., π_{length − 1}(d) along a new last axis: π_j = π_{j−1}(j − 1 − d)/j."""
    lags = np.arange(1, length)
    weights = np.ones((*np.shape(d), length))
    weights[..., 1:] = np.cumprod((lags - 1 - np.asarray(d)[..., None]) / lags, axis=-1)
    return weights


class Filter:
    """Series, transformed once for filtering many times. They count as zero before they start."""

    def __init__(self, values: Floats) -> None:
        self.length = values.shape[-1]
        # Padding keeps the end of a series from wrapping round to its start.
        self._size = fft.next_fast_len(2 * self.length - 1, real=True)
        self._transform = fft.rfft(values, self._size)

    def convolve(self, weights: Floats) -> Floats:
        """Return Σ_{j ≤ t} w_j x_{t−j}; the leading axes of the weights broadcast."""
        product = self._transform * fft.rfft(weights, self._size)
        return fft.irfft(product, self._size, overwrite_x=True)[..., : self.length]

    def convolve_both_ways(self, weights: Floats) -> Floats:
        """Return Σ_j w_j (x_{t−j} + x_{t+j}), with series that are zero after they end too."""
        product = self._transform * (2 * fft.rfft(weights, self._size).real)
        return fft.irfft(product, self._size, overwrite_x=True)[..., : self.length]

    def difference(self, d: float | Floats) -> Floats:
        """Return (1 − L)^d x, for a scalar d or one that broadcasts against the leading axes."""
        return self.convolve(fractional_weights(d, self.length))


def fractional_difference(values: Floats, d: float | Floats) -> Floats:
    """Return Σ_{j ≤ t} π_j(d) x_{t−j} along the last axis; d is a scalar, or one for each row."""
    return Filter(values).difference(d)


def log_difference(values: Floats) -> Floats:
    """Return log(1 − L) x = −Σ_j x_{t−j}/j, which turns (1 − L)^d x into its derivative in d."""
    return Filter(values).convolve(np.append(0, -1 / np.arange(1, values.shape[-1])))


def shift_rows(values: Floats, shifts: Integers) -> Floats:
    """Move each row of (..., N, T) values left by its own shift, wrapping round."""
    if not shifts.any():
        return values
    length = values.shape[-1]
    return values[
        ..., np.arange(len(shifts))[:, None], (np.arange(length) + shifts[:, None]) % length
    ]
