"""Minimise the smoothed check loss of Chen, Shin and Zheng (2023, equations 5 and 20)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from panelformula.numerics.arrays import CACHED_CELLS, Booleans, Floats, Integers, blocks
from panelformula.numerics.small_matrices import MANY_MATRICES, stacked_root
from panelformula.quantile.block_design import BlockDesign
from panelformula.quantile.equations import NormalEquations
from panelformula.quantile.solver import QuantileSolution

#: Each row's loss, and each cell's ℓ′ and ℓ″ if they were asked for.
Evaluation: TypeAlias = tuple[Floats, Floats]

#: The eighth-order kernel k(z) on [−1, 1], as coefficients of 1, z², ..., z¹⁰.
KERNEL = 3465 / 8192 * np.array([7, -105, 462, -858, 715, -221])
_POWERS = 2 * np.arange(len(KERNEL))
# With P(z) = ∫₀ᶻ k, the loss is ℓ(z) = z·(τ − ½ + P(z)). These give P/z, (ℓ′ − τ + ½)/z and ℓ″.
_INTEGRAL = KERNEL / (_POWERS + 1)
_SLOPE = _INTEGRAL + KERNEL
_CURVATURE = _SLOPE * (_POWERS + 1)
_POLYNOMIALS = np.array([_INTEGRAL, _SLOPE, _CURVATURE])

# In bandwidths. The loss is not convex, and a longer move can leave the nearest minimum.
_LONGEST_MOVE = 0.25
_SETTLED = 1e-5
_HALVINGS = 30
_LEAST_CURVATURE = 1e-6


def solve_smoothed(
    resids: Sequence[Floats],
    design: BlockDesign,
    quantiles: Sequence[float],
    bandwidth: float,
    max_iter: int,
) -> list[QuantileSolution]:
    """Descend from each exact fit's residuals to the nearest minimum of the smoothed loss.

    Newton steps for each unit's own coefficients alternate with one for all coefficients. The
    design's columns must be orthonormal, which gives the floor on curvature its scale.
    """
    if design.is_better_transposed:
        flipped = [np.ascontiguousarray(resid.T) for resid in resids]
        found = solve_smoothed(flipped, design.transposed(), quantiles, bandwidth, max_iter)
        return [solution.transposed() for solution in found]
    solutions = []
    for batch in blocks(len(resids), resids[0].size, 2 * CACHED_CELLS):
        z, taus = np.stack(resids[batch]), np.array(quantiles[batch])
        z /= bandwidth
        converged = _minimise(z, design, taus, max_iter)
        for grid, tau, flag in zip(z, taus, converged, strict=True):
            signs = design.observed(tau - (grid <= 0))
            grid *= bandwidth
            solutions.append(QuantileSolution(grid, signs, bool(flag)))
    return solutions


def _minimise(z: Floats, design: BlockDesign, taus: Floats, max_iter: int) -> Booleans:
    """Move (Q, N, T) residuals to their minima, in place; flag the quantiles that got there."""
    if design.is_separable:
        return _settle_units(z, design, taus, max_iter)
    converged = np.zeros(len(z), dtype=bool)
    for _ in range(max_iter):
        active = np.flatnonzero(~converged)
        grids = z[active] if converged.any() else z
        settled = _settle_units(grids, design, taus[active], max_iter)
        moves, _ = _descend(grids.reshape(len(grids), -1), design, taus[active])
        if grids is not z:
            z[active] = grids
        converged[active] = settled & (moves < _SETTLED)
        if converged.all():
            break
    return converged


def _settle_units(z: Floats, design: BlockDesign, taus: Floats, max_iter: int) -> Booleans:
    """Minimise over each unit's own coefficients, in place; flag the quantiles at rest.

    A batch takes steps until few of its units are moving; those join the other batches' few.
    """
    n_units, rows = z.shape[1], z.reshape(-1, z.shape[2])
    is_moving = np.full(len(rows), design.own.shape[-2] > 0)
    steps = np.zeros(len(rows), dtype=int)
    while len(active := np.flatnonzero(is_moving & (steps < max_iter))):
        batches = blocks(len(active), rows.shape[1], CACHED_CELLS)
        fewest = 0 if len(batches) == 1 else CACHED_CELLS // (4 * rows.shape[1])
        for batch in batches:
            places, known = active[batch], None
            for _ in range(max_iter - steps[places].max()):
                levels, units = np.divmod(places, n_units)
                moved = rows[places]
                moves, known = _descend(moved, design.own_part(units), taus[levels], known)
                rows[places], is_moving[places] = moved, moves >= _SETTLED
                steps[places] += 1
                if len(places := places[moves >= _SETTLED]) <= fewest:
                    break
    return np.bincount(np.flatnonzero(is_moving) // n_units, minlength=len(z)) == 0


def _descend(
    z: Floats, design: BlockDesign, taus: Floats, known: Evaluation | None = None
) -> tuple[Floats, Evaluation]:
    """Take a damped Newton step in place, with a length for each row; return the rows' moves.

    Also returns the evaluation of the rows that are still moving. If they are separate problems,
    it holds the derivatives, and is what their next step has ``known``.
    """
    grid, tilts = design.grid_for(z), taus[:, None] - 0.5
    weights = None if design.weights is None else design.weights.reshape(-1, z.shape[1])
    before, (slope, curvature) = known or _evaluate(z, tilts, weights)
    slope, curvature = slope.reshape(grid), curvature.reshape(grid)
    if design.mask is not None:
        slope *= design.mask
        curvature *= design.mask
    step = NormalEquations(design, curvature, _absolute_root).fit(slope).reshape(z.shape)
    # A joint step is judged by its typical move, or one outlying regressor would set the pace.
    moves = np.abs(step).max(axis=1) if design.is_separable else _deviations(step)
    if moves.max() > _LONGEST_MOVE:
        lengths = _LONGEST_MOVE / np.maximum(moves, _LONGEST_MOVE)
        step *= lengths[:, None]
        moves *= lengths

    def after_step(places: Integers) -> Evaluation:
        rows = slice(None) if len(places) == len(z) else places
        own = weights[rows] if weights is not None and len(weights) > 1 else weights
        return _evaluate(z[rows], tilts[rows], own, step[rows], design.is_separable)

    moving = np.flatnonzero(moves >= _SETTLED)
    losses, found = after_step(moving)
    for _ in range(_HALVINGS):
        if len(worse := np.flatnonzero(losses >= before[moving])) == 0:
            break
        step[moving[worse]] /= 2
        moves[moving[worse]] /= 2
        losses[worse], found[:, worse] = after_step(moving[worse])
    z -= step
    goes_on = moves[moving] >= _SETTLED
    return moves, (losses, found) if goes_on.all() else (losses[goes_on], found[:, goes_on])


def _deviations(rows: Floats) -> Floats:
    variances = np.vecdot(rows, rows) / rows.shape[1] - rows.mean(axis=1) ** 2
    return np.sqrt(np.maximum(variances, 0))


def _evaluate(
    z: Floats,
    tilts: Floats,
    weights: Floats | None,
    step: Floats | None = None,
    derivatives: bool = True,
) -> Evaluation:
    """Evaluate the loss at ``z``, or after a trial ``step`` from it; ``tilts`` is τ − ½."""
    losses, found = np.zeros(len(z)), np.empty((2 * derivatives, *z.shape))
    coefficients = _POLYNOMIALS[: 1 + 2 * derivatives]
    for rows in blocks(len(z), z.shape[1], CACHED_CELLS):
        for cells in blocks(z.shape[1], 1, CACHED_CELLS):
            part = z[rows, cells] if step is None else z[rows, cells] - step[rows, cells]
            clipped = part.clip(-1, 1)
            values = (coefficients @ _even_powers(clipped.ravel())).reshape(-1, *part.shape)
            values[:2] *= clipped
            values[:2] += tilts[rows]
            if weights is not None:
                values *= weights[rows if len(weights) > 1 else 0, cells]
            losses[rows] += np.vecdot(part, values[0])
            found[:, rows, cells] = values[1:]
    return losses, found


def _even_powers(values: Floats) -> Floats:
    powers = np.empty((len(KERNEL), len(values)))
    powers[0] = 1
    np.square(values, out=powers[1])
    for j in range(2, len(KERNEL)):
        np.multiply(powers[j - 1], powers[1], out=powers[j])
    return powers


def _absolute_root(hessians: Floats, _: Floats) -> Floats:
    """Invert with floored absolute eigenvalues, so that the step always descends."""
    m = hessians.shape[-1]
    if m <= 1:
        return 1 / np.sqrt(np.maximum(np.abs(hessians), _LEAST_CURVATURE))
    if hessians.size < MANY_MATRICES * m * m:
        return _root_by_eigenvalues(hessians)
    # Most are well inside the positive definite ones, where Cholesky gives the same inverse.
    roots = stacked_root(hessians)
    doubtful = ~(np.einsum("...ij,...ij->...", roots, roots) < 1 / _LEAST_CURVATURE)
    if doubtful.any():
        roots[doubtful] = _root_by_eigenvalues(hessians[doubtful])
    return roots


def _root_by_eigenvalues(hessians: Floats) -> Floats:
    values, vectors = np.linalg.eigh(hessians)
    return vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))[..., None, :]
