"""The bias of a pooled dynamic fit on a sparse panel, in time that follows the rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from panelformula.data.sparse_panel import SparsePanel
from panelformula.estimators.estimate import Estimate
from panelformula.inference.dynamic_bias import PooledBias
from panelformula.numerics.arrays import Floats, Integers

#: The imaginary part of f(β + ih)/h is the derivative, with no cancellation however small h is.
_COMPLEX_STEP = 1e-30


def pooled_bias(estimate: Estimate) -> PooledBias:
    """Return the bias in the form that suits the estimate's panel."""
    return (SparseBias if isinstance(estimate.panel, SparsePanel) else PooledBias)(estimate)


class SparseBias(PooledBias):
    """Replaces the sums over pairs of periods by a recursion through each unit's rows.

    With A the companion matrix, ψ_j is a linear function of Aʲe₁. For a series z, the sum
    h_t = Σ_j z_{t+j}·Aʲe₁ equals z_t·e₁ + Aᵍh_{t+g}, where the unit's next row lies g periods on.
    """

    def as_function(self) -> Callable[[Floats], Floats]:
        """Return the map from b₀ to b."""

        def bias(guess: Floats) -> Floats:
            params = self._estimate.params + self.shifts @ guess
            return self._at(params, self._loss(params)[0])

        return bias

    def _through_responses(self, params: Floats, loss: Floats) -> Floats:
        steps = 1j * _COMPLEX_STEP * np.eye(len(params))[self._own]
        return np.array([self._at(params + step, loss).imag for step in steps]).T / _COMPLEX_STEP

    def _cell_weights(self, slopes: Floats) -> Floats:
        panel = self._estimate.panel
        assert isinstance(panel, SparsePanel)
        phi = self._lags.autoregression(slopes)
        companion = np.eye(len(phi) + 1, k=-1, dtype=phi.dtype)
        companion[0, :-1] = phi
        longest_first = np.argsort(-panel.unit_counts, kind="stable")
        last_rows = (np.cumsum(panel.unit_counts) - 1)[longest_first]
        positions = self._positions[panel.periods.ravel()]
        gaps = np.diff(positions, append=0)
        gaps[last_rows] = 0
        distinct = np.unique(gaps[gaps != 1])
        powers = _matrix_powers(companion, np.append(1, distinct))

        later, earlier = self._later[..., 0], self._earlier[..., 0]
        sums = np.zeros((len(companion), later.shape[1], panel.n_entities), dtype=phi.dtype)
        weights = np.empty((len(self._own), panel.nobs), dtype=phi.dtype)
        n_longer = panel.n_entities - np.cumsum(np.bincount(panel.unit_counts))[:-1]
        for step, count in enumerate(n_longer):
            rows, before = last_rows[:count] - step, sums[..., :count]
            sums = np.tensordot(powers[0], before, axes=1)
            if len(apart := np.flatnonzero(gaps[rows] > 1)):
                jumps = powers[1 + np.searchsorted(distinct, gaps[rows[apart]])]
                sums[..., apart] = np.einsum("nab,bmn->amn", jumps, before[..., apart])
            sums[0] += later[rows].T
            weights[:, rows] = self._lags.regressors[self._own] @ (sums * earlier[rows].T).sum(1)
        return weights[..., None] / self._spare


def _matrix_powers(matrix: Floats, exponents: Integers) -> Floats:
    """Raise a matrix to many powers at once, by repeated squaring."""
    powers = np.tile(np.eye(len(matrix), dtype=matrix.dtype), (len(exponents), 1, 1))
    for bit in range(int(exponents.max()).bit_length()):
        matrix = matrix @ matrix if bit else matrix
        has_bit = (exponents >> bit) % 2 == 1
        powers[has_bit] = powers[has_bit] @ matrix
    return powers
