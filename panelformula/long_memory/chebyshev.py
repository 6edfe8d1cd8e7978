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
    coefficients: Floats  # (N, S, S, pieces, terms)

    def __call__(self, points: Floats) -> Floats:
        """Return (G, N, S, S) at (G, N) points, or at (G, 1) points shared by the units."""
        n_units, size, _, pieces, terms = self.coefficients.shape
        place = (points.T - self.bounds[0]) / (self.bounds[1] - self.bounds[0]) * pieces
        piece = np.clip(np.floor(place), 0, pieces - 1)
        basis = chebyshev.chebvander(2 * (place - piece) - 1, terms - 1)
        if points.shape[1] == 1:
            # Shared points are each read off their own piece, for all the units at once.
            flat = self.coefficients.reshape(-1, pieces, terms)
            values = np.empty((len(points), len(flat)))
            for number in range(pieces):
                is_inside = np.nan_to_num(piece[0]) == number
                values[is_inside] = basis[0, is_inside] @ flat[:, number].T
            return values.reshape(len(points), n_units, size, size)
        basis = (piece[..., None] == np.arange(pieces))[..., None] * basis[..., None, :]
        basis = basis.reshape(*place.shape, -1).swapaxes(1, 2)
        flat = self.coefficients.reshape(n_units, -1, pieces * terms)
        return np.moveaxis((flat @ basis).reshape(n_units, size, size, -1), 3, 0)

    @property
    def width(self) -> int:
        """The count of numbers in the matrices at one point."""
        return self.coefficients[..., 0, 0].size

    def of_units(self, units: slice) -> GramCurves:
        """Keep some of the units."""
        return replace(self, coefficients=self.coefficients[units])

    def total(self) -> GramCurves:
        """Add up the units."""
        return replace(self, coefficients=self.coefficients.sum(axis=0, keepdims=True))


@dataclass(frozen=True, eq=False)
class Nodes:
    """The Chebyshev nodes of equal pieces of an interval."""

    bounds: Bounds
    piece_width: float
    orders: Floats  # (pieces, terms)
    to_coefficients: Floats  # (terms, terms), from the values at one piece's nodes

    @classmethod
    def of(cls, low: float, width: float, pieces: int, length: int) -> Nodes:
        """Place enough nodes for series of this length, on pieces that start at ``low``."""
        terms = math.ceil(10 + 1.7 * width * math.log(length))
        nodes = chebyshev.chebpts1(terms)
        orders = low + width * (np.arange(pieces)[:, None] + (nodes + 1) / 2)
        inverse = np.linalg.inv(chebyshev.chebvander(nodes, terms - 1))
        return cls((low, low + width * pieces), width, orders, inverse)

    @classmethod
    def within(cls, bounds: Bounds, length: int) -> Nodes:
        """Cut the interval into as few pieces as precision allows."""
        span = bounds[1] - bounds[0]
        pieces = math.ceil(span * math.log(length) / _MAX_GROWTH)
        return cls.of(bounds[0], span / pieces, pieces, length)

    @classmethod
    def on_whole_orders(cls, bounds: Bounds, length: int) -> Nodes:
        """Cover the interval by pieces of width one, unless it or precision needs narrower ones."""
        span = bounds[1] - bounds[0]
        if span <= 1 or math.log(length) > _MAX_GROWTH:
            return cls.within(bounds, length)
        return cls.of(bounds[0], 1, math.ceil(span - 1e-9), length)

    def interpolate(self, columns: Floats) -> Floats:
        """Return the (n, S, S, terms) coefficients, from (terms, S, n, T) series at the nodes."""
        series = columns.transpose(2, 0, 1, 3)
        grams = np.empty((*series.shape[:3], series.shape[2]))
        # BLAS is several times slower on a small symmetric product than on one that lacks a row.
        grams[..., 1:, :] = series[..., 1:, :] @ series.swapaxes(-1, -2)
        grams[..., 0, 1:] = grams[..., 1:, 0]
        grams[..., 0, 0] = np.vecdot(series[..., 0, :], series[..., 0, :])
        flat = grams.reshape(*grams.shape[:2], -1).swapaxes(1, 2) @ self.to_coefficients.T
        return flat.reshape(len(grams), *grams.shape[2:], -1)


def gram_curves(
    columns: Callable[[slice, Floats], Floats], shape: tuple[int, int, int], bounds: Bounds
) -> GramCurves:
    """Interpolate the cross-products over time of S series for each of N units.

    ``shape`` is (S, N, T). ``columns(units, orders)`` returns the series of a slice of n units
    at G orders, as (G, S, n, T).
    """
    size, n_units, length = shape
    nodes = Nodes.within(bounds, length)
    coefficients = np.empty((n_units, size, size, *nodes.orders.shape))
    for piece, orders in enumerate(nodes.orders):
        for units in blocks(n_units, len(orders) * size * length, budget=2**18):
            coefficients[units, :, :, piece] = nodes.interpolate(columns(units, orders))
    return GramCurves(nodes.bounds, coefficients)
