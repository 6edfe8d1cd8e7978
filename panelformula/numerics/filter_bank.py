"""Apply the same few filters to many series, as matrix products where that is faster."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from panelformula.numerics.arrays import Floats
from panelformula.numerics.fractional import Filter

#: Up to this length, multiplying by a filter's Toeplitz matrix is faster than the FFT.
LONGEST_FOR_MATRICES = 300
# The matrix is triangular, so multiplying by this many columns at a time skips most of its zeros.
_STRIP = 40
_RANK_TOLERANCE = 1e-11
# Strips that summarise the past are narrower, since their cost grows with their width.
_NARROW_STRIP = 20
_SUMMARY_TOLERANCE = 1e-13


class FilterBank:
    """Truncated filters with (G, T) weights.

    Filters of neighbouring fractional orders are nearly collinear, so they share much of the
    work. ``weights`` holds the filters that result, which agree with those given to ten digits.
    """

    def __init__(self, weights: Floats) -> None:
        self._method: _ByTransform | _ByStrips | _BySummaries
        if weights.shape[1] > LONGEST_FOR_MATRICES:
            self._method = _ByTransform(weights)
            self.weights = self._method.weights
        else:
            self._method = _ByStrips(weights[0]) if len(weights) == 1 else _BySummaries(weights)
            self.weights = weights

    def apply(self, values: Floats) -> Floats:
        """Return Σ_{j ≤ t} w_j x_{t−j} for (..., T) series and each filter, as (G, ..., T)."""
        filtered = self._method.apply(values.reshape(-1, values.shape[-1]))
        return filtered.reshape(len(self.weights), *values.shape)


class _ByTransform:
    """Applies a basis of the filters by FFT, and mixes the results."""

    def __init__(self, weights: Floats) -> None:
        self.weights, self._basis, self._mixing = weights, weights, None
        if len(weights) > 1:
            sizes = np.linalg.norm(weights, axis=1, keepdims=True)
            vectors, singular, _ = np.linalg.svd((weights / sizes).T, full_matrices=False)
            self._basis = vectors.T[singular > _RANK_TOLERANCE * singular[0]]
            self._mixing = weights @ self._basis.T
            self.weights = self._mixing @ self._basis

    def apply(self, rows: Floats) -> Floats:
        filtered = Filter(rows).convolve(self._basis[:, None])
        if self._mixing is None:
            return filtered
        return self._mixing @ filtered.reshape(len(filtered), -1)


class _ByStrips:
    """Multiplies by one filter's Toeplitz matrix, a strip of columns at a time."""

    def __init__(self, weights: Floats) -> None:
        self._strip = _last_columns(weights, _STRIP)
        # A whole difference, with or without an autoregression, reaches back only a few periods.
        self._reach = int(np.flatnonzero(weights).max(initial=0))

    def apply(self, rows: Floats) -> Floats:
        filtered = np.empty(rows.shape)
        for end in range(rows.shape[1], 0, -_STRIP):
            width = min(end, _STRIP)
            start = max(end - width - self._reach, 0)
            strip = self._strip[start - end :, -width:]
            np.matmul(rows[:, start:end], strip, out=filtered[:, end - width : end])
        return filtered


class _BySummaries:
    """Filters each strip of periods from its own values and a few weighted sums of earlier ones.

    The weights are smooth in the lag, so the same twenty or so sums serve all the filters.
    """

    def __init__(self, weights: Floats) -> None:
        self._width = min(_NARROW_STRIP, weights.shape[1])
        strips = _last_columns(weights, self._width)
        past, own = strips[:, : -self._width], strips[:, -self._width :]
        self._sums = _column_basis(np.hstack(list(past)))
        self._maps = np.concatenate([own, self._sums.T @ past], axis=1)

    def apply(self, rows: Floats) -> Floats:
        length, width = rows.shape[1], self._width
        # The strips end with the series, so the first may begin before it.
        starts = range(-(-length % width), length, width)
        inputs = np.zeros((len(rows), len(starts), self._maps.shape[1]))
        inputs[:, 0, -starts[0] : width] = rows[:, : starts[0] + width]
        for strip, start in enumerate(starts[1:], 1):
            inputs[:, strip, :width] = rows[:, start : start + width]
            np.matmul(rows[:, :start], self._sums[-start:], out=inputs[:, strip, width:])
        filtered = inputs.reshape(-1, inputs.shape[2]) @ self._maps
        return filtered.reshape(len(filtered), len(rows), len(starts) * width)[..., -length:]


def _last_columns(weights: Floats, count: int) -> Floats:
    """Return the last columns of each Toeplitz matrix; every other strip is their lower part."""
    padded = np.concatenate([np.zeros((*weights.shape[:-1], count - 1)), weights], axis=-1)
    return sliding_window_view(padded, count, axis=-1)[..., ::-1, :].copy()


def _column_basis(matrix: Floats) -> Floats:
    """Return a few orthonormal columns that span a matrix's own, nearly to rounding error.

    Random mixtures of the columns find them in a tenth of the time of a singular value
    decomposition (Halko, Martinsson and Tropp 2011).
    """
    rng, size = np.random.default_rng(0), np.abs(matrix).max(initial=0)
    for count in range(20, min(matrix.shape), 4):
        basis = np.linalg.qr(matrix @ rng.standard_normal((matrix.shape[1], count)))[0]
        if np.abs(matrix - basis @ (basis.T @ matrix)).max() <= _SUMMARY_TOLERANCE * size:
            return basis
    return np.eye(len(matrix))
