"""Sums and regressions within units, for rows that are sorted by unit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from panelformula.numerics.arrays import Floats, Integers

#: What is left of a series counts as rounding error below this share of its sum of squares.
_OF_SIZE = 1e-26


@dataclass(frozen=True, eq=False)
class UnitRows:
    """Consecutive runs of rows, one for each unit. No run is empty."""

    counts: Integers  # (N,)

    @cached_property
    def starts(self) -> Integers:
        """Each unit's first row."""
        return np.cumsum(self.counts) - self.counts

    def sums(self, values: Floats) -> Floats:
        """Add up (..., rows) values by unit."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def spread(self, values: Floats) -> Floats:
        """Repeat each unit's one of (..., N) values in its rows."""
        return np.repeat(values, self.counts, axis=-1)

    def rows_of(self, units: Integers) -> Integers:
        """Return the rows of some units, one unit after another; units may repeat."""
        chosen = UnitRows(self.counts[units])
        shifts = chosen.spread(self.starts[units] - chosen.starts)
        return shifts + np.arange(len(shifts))

    def matrix(self, values: Floats) -> sparse.csr_array:
        """Return the (m·N, rows) matrix that takes each unit's products with (m, rows) values."""
        size, n_rows = values.shape
        bounds = np.append(0, np.cumsum(np.tile(self.counts, size))).astype(np.int32)
        entries = values.ravel(), np.tile(np.arange(n_rows, dtype=np.int32), size), bounds
        return sparse.csr_array(entries, shape=(size * len(self.counts), n_rows))

    def orthonormalise(self, series: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Make (m, rows) series orthonormal within each unit, by Gram and Schmidt's method.

        Returns the new series, and the (m, m, N) weights of each on the old ones. Cross-products
        would not do: over a short spell, the powers of time are collinear to many digits.
        """
        basis = np.array(series, dtype=float, order="C")
        mixing = np.repeat(np.eye(len(basis))[..., None], len(self.counts), axis=2)
        for place, own in enumerate(basis):
            left = size = self.sums(weights * own**2)
            for other in [*range(place)] * 2:  # the second pass removes the first's rounding error
                shares = self.sums(weights * own * basis[other])
                own -= self.spread(shares) * basis[other]
                mixing[place] -= shares * mixing[other]
            if place:
                left = self.sums(weights * own**2)
            scale = np.divide(1, left**0.5, out=np.zeros_like(left), where=left > _OF_SIZE * size)
            own *= self.spread(scale)
            mixing[place] *= scale
        return basis, mixing
