"""Solve a large quantile regression on the few cells near its fit (Portnoy and Koenker 1997).

Given an approximate fit, most residuals are sure of their sign, and the loss is linear in them.
So each unit's sure cells add up to two "globs", one above the fit and one below. If the small
problem's solution leaves every sure cell and glob on its side, then it meets the first-order
conditions of the full problem, and is exact.
"""

from __future__ import annotations

import math

import numpy as np

from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.quantile.approximation import approximate
from panelformula.quantile.block_design import BlockDesign
from panelformula.quantile.equations import NormalEquations
from panelformula.quantile.interior_point import AS_ZERO, interior_point

#: On fewer cells the cost lies in the number of steps, which a smaller problem does not lower.
_FEWEST_CELLS = 30_000
#: The small problem may hold this share of the cells, and is never made smaller than this count.
_LARGEST_SHARE, _FEWEST_KEPT = 0.4, 4000
_MOST_ROUNDS = 4
#: Shares of units with a wrong sign: above the first more cells are kept, and above the second
#: the full problem is solved.
_TOO_NARROW, _HOPELESS = 0.02, 0.5
#: Cells kept, for each unit of the approximate fit's error. Few panels then need a second round.
_SAFETY = 3.3
_NEVER_KEPT = 1e300


def is_worth_reducing(design: BlockDesign) -> bool:
    """Whether the problem is large, and its units long enough for most of their cells to go."""
    (k, n_units, n_periods), m = design.x.shape, design.own.shape[-2]
    if design.groups or design.traits.shape[1] or k + m == 0 or n_units * n_periods < _FEWEST_CELLS:
        return False
    design = design if m else _as_one_unit(design)
    return _count_kept(design) + 2 <= _LARGEST_SHARE * design.x.shape[2]


def solve_reduced(
    start: Floats, design: BlockDesign, tau: float, max_iter: int, tolerance: float
) -> tuple[Floats, Floats] | None:
    """Return the exact fit's residuals and signs, or None if the full problem must be solved."""
    shape, taus = start.shape, np.array([[tau]])
    if not design.own.shape[-2]:
        start, design = start.reshape(1, -1), _as_one_unit(design)
    if (near := approximate(start, design, tau, _count_inside(design, tau))) is None:
        return None
    resid, astray, width = near.resid, near.astray, _count_kept(design)
    for _ in range(_MOST_ROUNDS):
        if astray.any() and design.own.shape[-2]:
            # Given the slopes, each of these units is a small problem of its own.
            resid[astray] = _refit(resid[astray], design.own_part(astray), taus, max_iter)
        small = _Reduction(resid, design, width, near.scales)
        # The tolerance is relative to a typical residual, and the kept ones are that much smaller.
        gap = tolerance * resid.shape[1] / (2 * width)
        found, duals, converged = interior_point(small.start, small.design, taus, max_iter, gap)
        if not converged.all():
            return None
        signs, astray = small.expand(resid, found[0], duals[0], tau)
        if not astray.any():
            return resid.reshape(shape), signs.reshape(shape)
        if astray.mean() > _TOO_NARROW:
            width *= 2
        if astray.mean() > _HOPELESS or width > _LARGEST_SHARE * resid.shape[1]:
            break
    return None


def _refit(resid: Floats, units: BlockDesign, taus: Floats, max_iter: int) -> Floats:
    """Return residuals near those of the units' own regressions, with none rounded to zero."""
    rough = interior_point(resid, units, taus, max_iter, 1e-4)[0][0]
    weights = units.observed(np.ones(resid.shape))
    return resid - NormalEquations(units, weights).fit(resid - rough)


def _as_one_unit(design: BlockDesign) -> BlockDesign:
    """Lay out a pooled regression in one row, since any unit may hold the cells near its fit."""
    mask = None if design.mask is None else design.mask.reshape(1, -1)
    weights = None if design.weights is None else design.weights.reshape(1, -1)
    x = design.x.reshape(len(design.x), 1, -1)
    return BlockDesign(x, np.empty((0, x.shape[2])), np.empty((1, 0)), mask, weights)


def _coefficients_per_unit(design: BlockDesign) -> float:
    return float(design.own.shape[-2] + len(design.x) / design.x.shape[1])


def _count_inside(design: BlockDesign, tau: float = 0.5) -> int:
    """Return the cells of each unit in the approximate fit's band: enough to show the density."""
    size, n_periods = _coefficients_per_unit(design), design.x.shape[2]
    in_tail = max(3 * min(tau, 1 - tau) * n_periods, 4 * size + 4)
    return math.ceil(min(1.5 * math.sqrt(size * n_periods), in_tail))


def _count_kept(design: BlockDesign) -> int:
    """Return the cells to keep of each unit; the approximate fit errs by the root of its band's."""
    _, n_units, n_periods = design.x.shape
    needed = _SAFETY * math.sqrt(_coefficients_per_unit(design) * _count_inside(design))
    return math.ceil(max(needed, n_periods / 25, _FEWEST_KEPT / n_units))


class _Reduction:
    """The small problem: each unit's ``width`` nearest cells, and then its two globs."""

    def __init__(self, resid: Floats, design: BlockDesign, width: int, scales: Floats) -> None:
        (k, n_units, _), m = design.x.shape, design.own.shape[-2]
        self._parts, self._width, self._zeros = design.in_parts(), width, AS_ZERO * scales
        self._cells: list[Integers] = []  # the kept ones, as places in each part's flat grid
        self.start, weights = np.empty((n_units, width + 2)), np.ones((n_units, width + 2))
        x, own = np.empty((k, n_units, width + 2)), np.empty((n_units, m, width + 2))
        self.design = BlockDesign(x, own, design.traits, None, weights)
        for rows, part in self._parts:
            small = self.design.of_units(rows)
            self._cells.append(cells := _nearest(resid[rows], part, width))
            self.start[rows, :width] = resid[rows].take(cells)
            _copy_cells(part, cells, small)
            _add_globs(resid[rows], part, cells, small)
        # Only a glob's sign matters, so it starts at a distance that no outlier can inflate.
        reach = np.abs(self.start[:, :width]).max(axis=1, keepdims=True)
        self.start[:, width:] = np.maximum(reach, 1e-4 * scales) * [2 * width, -2 * width]

    def expand(
        self, resid: Floats, found: Floats, duals: Floats, tau: float
    ) -> tuple[Floats, Booleans]:
        """Move ``resid`` to the small solution; return the signs, and flag units with wrong ones.

        A sure cell that ends on the fit counts as wrong, since its dual is then not determined.
        """
        width, globs = self._width, self.start[:, self._width :]
        own, common = NormalEquations(self.design, np.ones(found.shape)).solve(self.start - found)
        wrong = np.min(found[:, width:] / globs, axis=1) <= 1e-3
        for (rows, part), cells in zip(self._parts, self._cells, strict=True):
            moved = resid[rows] - part.fit(own[rows], common)
            crossed = part.observed(
                (np.abs(moved) < self._zeros[rows]) | (moved * resid[rows] <= 0)
            )
            crossed.put(cells, False)
            wrong[rows] |= crossed.any(axis=1)
            resid[rows] = moved
        signs, near = np.empty(resid.shape), found[:, :width]
        near[np.abs(near) < self._zeros] = 0
        for (rows, part), cells in zip(self._parts, self._cells, strict=True):
            grid = tau - (resid[rows] < 0)
            grid.put(cells, duals[rows, :width])
            signs[rows] = part.observed(grid)
            if not wrong.any():
                resid[rows].put(cells, near[rows])
        return signs, wrong


def _copy_cells(full: BlockDesign, cells: Integers, small: BlockDesign) -> None:
    """Fill in the small design's first columns. Cells outside the sample give rows of zeros."""
    assert small.weights is not None
    periods, first = cells % full.x.shape[2], np.s_[..., : cells.shape[1]]
    for target, grid in zip(small.x, full.x, strict=True):
        target[first] = grid.take(cells)
    if full.own.ndim == 2:
        small.own[first] = full.own.take(periods, axis=1).swapaxes(0, 1)
    else:
        small.own[first] = np.take_along_axis(full.own, periods[:, None], axis=2)
    if full.mask is not None:
        small.own[first] *= full.mask.take(cells)[:, None]
    if full.weights is not None:
        small.weights[first] = full.weights.take(cells)


def _add_globs(resid: Floats, full: BlockDesign, cells: Integers, small: BlockDesign) -> None:
    """Fill in the last two columns, with the sums of the sure cells above and below the fit.

    A glob's weight and its row trade off. This split saves the interior-point method two steps.
    """
    assert small.weights is not None
    width, above = cells.shape[1], resid >= 0
    weights = small.weights[:, :width].mean(axis=1) * resid.shape[1] / width
    for place, side in enumerate([above, ~above], width):
        side.put(cells, False)
        shares = full.weighted(full.observed(side).astype(float))
        small.x[..., place] = np.vecdot(full.x, shares) / weights
        small.own[..., place] = full.own_moments(shares) / weights[:, None]
        small.weights[:, place] = weights


def _nearest(resid: Floats, design: BlockDesign, count: int) -> Integers:
    """Return the flat places of each unit's smallest residuals, relative to root leverage."""
    leverage = np.einsum("...mt,...mt->...t", design.own, design.own)
    leverage = leverage + np.einsum("knt,knt->nt", design.x, design.x)
    sizes = resid * resid / (leverage + 1e-30)
    if design.mask is not None:
        sizes[~design.mask] = _NEVER_KEPT
    # Sorting values is several times as fast as finding their order. So each value carries its
    # period in its last bits; the bits of positive floats sort as integers do.
    last_bits = 2 ** resid.shape[1].bit_length() - 1
    keys = sizes.view(np.int64)
    keys &= ~last_bits
    keys |= np.arange(resid.shape[1])
    keys.sort()
    return (keys[:, :count] & last_bits) + resid.shape[1] * np.arange(len(resid))[:, None]
