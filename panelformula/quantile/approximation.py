"""A quick fit near the exact one, by Newton steps on a check loss with its corner rounded."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.quantile.block_design import BlockDesign
from panelformula.quantile.equations import NormalEquations

_MOST_STEPS = 12
#: Moves, as shares of a unit's band: the typical one at which to stop, and one that shows that a
#: unit is still far from its fit.
_SETTLED, _ASTRAY = 0.25, 0.8
#: A step that takes back this share of the one before makes no progress.
_UNDONE = 0.8
#: Some curvature outside the band, as a share of the mean, keeps every unit's system regular.
_LEAST_CURVATURE = 0.05


@dataclass(frozen=True, eq=False)
class Approximation:
    """A fit near the exact one."""

    resid: Floats  # (N, T)
    astray: Booleans  # (N,), the units that have not settled
    scales: Floats  # (N, 1), the median absolute residual of each unit's problem


def approximate(
    start: Floats, design: BlockDesign, tau: float, n_inside: int
) -> Approximation | None:
    """Return a fit near the exact one, or None if ties or too many steps are in the way.

    The loss is quadratic in a band around zero, which holds ``n_inside`` cells of each unit. So
    the steps do not depend on the units' scales, or on how far out their outliers lie. No step
    is longer than the median absolute residual, given that the slopes' columns are orthonormal.
    """
    resid, (n_units, n_periods) = start.copy(), start.shape
    parts = design.in_parts()
    seen = np.ones((1, n_periods)) if design.mask is None else design.mask * 1.0
    counts = np.broadcast_to(seen.sum(axis=1).astype(int), n_units)
    nobs = counts.sum()
    grams = design.own_grams(seen) / counts[:, None, None]
    slope, curvature = np.empty((2, n_units, n_periods))
    bands, medians, moves = np.empty((3, n_units))
    last = np.zeros(grams.shape[:2]), np.zeros(len(design.x))

    def inner(left: tuple[Floats, Floats], right: tuple[Floats, Floats]) -> Floats:
        """Return the mean product of two steps' fits in each unit, roughly."""
        return np.einsum("na,nab,nb->n", left[0], grams, right[0]) + left[1] @ right[1] / nobs

    for _ in range(_MOST_STEPS):
        for rows, part in parts:
            bands[rows], medians[rows] = _sizes(resid[rows], counts[rows], n_inside)
            z = resid[rows] * (steepness := 0.5 / bands[rows, None])
            bend = (np.abs(z) <= 0.5) + _LEAST_CURVATURE * n_inside / n_periods
            curvature[rows] = part.observed(part.weighted(bend * steepness))
            slope[rows] = part.observed(part.weighted(z.clip(-0.5, 0.5) + (tau - 0.5)))
        typical = float(np.quantile(medians, 0.5, weights=counts, method="inverted_cdf"))
        own, common = NormalEquations(design, curvature).solve(slope)
        own *= _shortening(np.einsum("na,nab,nb->n", own, grams, own), medians)[:, None]
        common *= _shortening(common @ common / nobs, typical)
        for rows, part in parts:
            step = part.fit(own[rows], common)
            moves[rows] = np.sqrt(np.vecdot(step, step) / counts[rows]) / bands[rows]
            resid[rows] -= step
        if np.minimum(moves, 1) ** 2 @ counts < _SETTLED**2 * nobs:
            scales = medians if design.is_separable else np.full(n_units, typical)
            return Approximation(resid, moves > _ASTRAY, scales[:, None])
        # Where many cells are tied at the quantile, the steps jump back and forth across them.
        undone = -inner((own, common), last) > _UNDONE * inner(last, last)
        if counts @ (undone & (moves > _ASTRAY)) > nobs / 2:
            return None
        last = own, common
    return None


def _sizes(resid: Floats, counts: Integers, n_inside: int) -> tuple[Floats, Floats]:
    """Return the half-width of each unit's band, and its median absolute residual."""
    ordered = np.abs(resid)
    ordered.sort()
    # Cells outside the sample are zero, so they sort first.
    units, first = np.arange(len(resid)), resid.shape[1] - counts
    bands = ordered[units, first + np.minimum(n_inside, counts // 2)]
    medians = ordered[units, first + counts // 2]
    # Ties, or a unit that is fitted exactly, can leave a band without width.
    least = 1e-6 * np.where(medians > 0, medians, ordered[:, -1].max() or 1)
    return np.maximum(bands, least), np.maximum(medians, least)


def _shortening(squared_length: Floats, longest: Floats | float) -> Floats:
    return longest / np.sqrt(np.maximum(squared_length, longest**2))
