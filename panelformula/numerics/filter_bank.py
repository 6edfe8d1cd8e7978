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


class FilterBank:
    """Truncated filters with (G, T) weights.

    Filters of neighbouring fractional orders are nearly collinear, so only a basis of them is
    applied. ``weights`` holds the filters that result, which agree with those given to ten digits.
    """

    def __init__(self, weights: Floats) -> None:
        self.weights, self._basis, self._mixing = weights, weights, None
        if len(weights) > 1:
            sizes = np.linalg.norm(weights, axis=1, keepdims=True)
            vectors, singular, _ = np.linalg.svd((weights / sizes).T, full_matrices=False)
            self._basis = vectors.T[singular > _RANK_TOLERANCE * singular[0]]
            self._mixing = weights @ self._basis.T
            self.weights = self._mixing @ self._basis
        self._strip = None
        # A whole difference, with or without an autoregression, reaches back only a few periods.
        self._reach = int(np.flatnonzero(self._basis.any(axis=0)).max(initial=0))
        if weights.shape[1] <= LONGEST_FOR_MATRICES:
            # The last columns of each Toeplitz matrix; every other strip is their lower part.
            padded = np.hstack([np.zeros((len(self._basis), _STRIP - 1)), self._basis])
            self._strip = sliding_window_view(padded, _STRIP, axis=1)[:, ::-1].copy()

    def apply(self, values: Floats) -> Floats:
        """Return Σ_{j ≤ t} w_j x_{t−j} for (..., T) series and each filter, as (G, ..., T)."""
        length = values.shape[-1]
        rows = values.reshape(-1, length)
        if self._strip is None:
            filtered = Filter(rows).convolve(self._basis[:, None])
        else:
            filtered = np.empty((len(self._basis), *rows.shape))
            for end in range(length, 0, -_STRIP):
                width = min(end, _STRIP)
                start = max(end - width - self._reach, 0)
                strip = self._strip[:, start - end :, -width:]
                np.matmul(rows[:, start:end], strip, out=filtered[..., end - width : end])
        if self._mixing is not None:
            filtered = self._mixing @ filtered.reshape(len(filtered), -1)
        return filtered.reshape(len(self.weights), *values.shape)
