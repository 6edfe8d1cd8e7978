"""Cross-products of fractionally differenced series, as polynomials in the order.

They are entire functions of the order, so a few dozen passes over the data give them to
rounding error everywhere on an interval. A search then costs nothing that grows with T.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from panelformula.numerics.arrays import Floats, blocks
from panelformula.numerics.interval_search import Bounds

# Sums of squares vary like T^(2d). A piece of the interval may span exp(±this), which leaves
# its smallest values seven digits at worst.
_MAX_GROWTH = 10


@dataclass(frozen=True, eq=False)
class GramCurves:
    """Each unit's Gram matrix, in Chebyshev coefficients on equal pieces of an interval."""

    bounds: Bounds
    coefficients: Floats  # (N, pieces, terms, S, S)

    def __call__(self, points: Floats) -> Floats:
        """Return (G, N, S, S) at (G, N) points, or at (G, 1) points shared by the units."""
        n_units, pieces, terms, size, _ = self.coefficients.shape
        place = (points.T - self.bounds[0]) / (self.bounds[1] - self.bounds[0]) * pieces
        piece = np.clip(np.floor(place), 0, pieces - 1)
        basis = chebyshev.chebvander(2 * (place - piece) - 1, terms - 1)
        basis = (piece[..., None] == np.arange(pieces))[..., None] * basis[..., None, :]
        flat = self.coefficients.reshape(n_units, pieces * terms, size * size)
        values = basis.reshape(*place.shape, -1) @ flat
        return values.reshape(n_units, -1, size, size).swapaxes(0, 1)

    @property
    def width(self) -> int:
        """The count of numbers in the matrices at one point."""
        return self.coefficients[:, 0, 0].size

    def total(self) -> GramCurves:
        """Add up the units."""
        return replace(self, coefficients=self.coefficients.sum(axis=0, keepdims=True))


def gram_curves(
    columns: Callable[[slice, Floats], Floats], shape: tuple[int, int, int], bounds: Bounds
) -> GramCurves:
    """Interpolate the cross-products over time of S series for each of N units.

    ``shape`` is (S, N, T). ``columns(units, orders)`` returns the series of a slice of n units
    at G orders, as (G, S, n, T).
    """
    size, n_units, length = shape
    growth = (bounds[1] - bounds[0]) * math.log(length)
    pieces = math.ceil(growth / _MAX_GROWTH)
    terms = math.ceil(10 + 1.7 * growth / pieces)
    nodes = chebyshev.chebpts1(terms)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, terms - 1))
    coefficients = np.empty((n_units, pieces, terms, size, size))
    for piece in range(pieces):
        orders = bounds[0] + (bounds[1] - bounds[0]) * (piece + (nodes + 1) / 2) / pieces
        for units in blocks(n_units, terms * size * length, budget=2**18):
            series = columns(units, orders).transpose(2, 0, 1, 3)
            grams = series @ series.swapaxes(-1, -2)
            flat = to_coefficients @ grams.reshape(len(grams), terms, -1)
            coefficients[units, piece] = flat.reshape(grams.shape)
    return GramCurves(bounds, coefficients)
