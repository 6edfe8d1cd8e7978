"""Minimise the smoothed check loss of Chen, Shin and Zheng (2023, equations 5 and 20)."""

from __future__ import annotations

import numpy as np

from panelformula.numerics.arrays import Floats, blocks
from panelformula.quantile.block_design import BlockDesign, NormalEquations
from panelformula.quantile.solver import QuantileSolution

#: The eighth-order kernel k(z) on [−1, 1], as coefficients of 1, z², ..., z¹⁰.
KERNEL = 3465 / 8192 * np.array([7, -105, 462, -858, 715, -221])
_POWERS = 2 * np.arange(len(KERNEL))
# With P(z) = ∫₀ᶻ k, the loss is ℓ(z) = z·(τ − ½ + P(z)). These give P/z, (ℓ′ − τ + ½)/z and ℓ″.
_INTEGRAL = KERNEL / (_POWERS + 1)
_SLOPE = _INTEGRAL + KERNEL
_CURVATURE = _SLOPE * (_POWERS + 1)

# In bandwidths. The loss is not convex, and a longer move can leave the nearest minimum.
_LONGEST_MOVE = 0.25
_SETTLED = 1e-5
_HALVINGS = 30


def solve_smoothed(
    resid: Floats, design: BlockDesign, tau: float, bandwidth: float, max_iter: int
) -> QuantileSolution:
    """Descend from the exact fit's residuals to the nearest minimum of the smoothed loss.

    Newton steps for each unit's own coefficients alternate with one for all coefficients. The
    design's columns must be orthonormal, which gives the floor on curvature its scale.
    """
    if design.is_better_transposed:
        flipped = np.ascontiguousarray(resid.T)
        return solve_smoothed(flipped, design.transposed(), tau, bandwidth, max_iter).transposed()
    z, converged = resid / bandwidth, False
    for _ in range(max_iter):
        settled = _settle_units(z, design, tau, max_iter)
        if design.is_separable:
            converged = settled
            break
        if _descend(z.reshape(1, -1), design, tau)[0] < _SETTLED and settled:
            converged = True
            break
    return QuantileSolution(z * bandwidth, design.observed(tau - (z <= 0)), converged)


def _settle_units(z: Floats, design: BlockDesign, tau: float, max_iter: int) -> bool:
    """Minimise over each unit's own coefficients, in place; report whether all came to rest."""
    active = np.arange(len(z) if design.own.shape[-2] else 0)
    for _ in range(max_iter):
        if len(active) == 0:
            break
        rows = z[active]
        moves = _descend(rows, design.own_part(active), tau)
        z[active] = rows
        active = active[moves >= _SETTLED]
    return len(active) == 0


def _descend(z: Floats, design: BlockDesign, tau: float) -> Floats:
    """Take a damped Newton step in place, with a length for each row; return the rows' moves."""
    grid = design.x.shape[1:]
    curvature = design.weighted(_series(z, _CURVATURE)).reshape(grid)
    equations = NormalEquations(design, curvature, _absolute_root)
    slope = _series(z, _SLOPE, odd=True)
    slope += tau - 0.5
    step = equations.fit(design.weighted(slope).reshape(grid)).reshape(z.shape)
    # A joint step is judged by its typical move, or one outlying regressor would set the pace.
    moves = np.abs(step).max(axis=1) if design.is_separable else step.std(axis=1)
    lengths = _LONGEST_MOVE / np.maximum(moves, _LONGEST_MOVE)
    step *= lengths[:, None]
    moves *= lengths

    trying = np.flatnonzero(moves >= _SETTLED)
    weights = None if design.weights is None else design.weights.reshape(z.shape)

    def loss(rows: Floats) -> Floats:
        return _loss(rows, tau, None if weights is None else weights[trying])

    before = loss(z[trying])
    for _ in range(_HALVINGS):
        worse = loss(z[trying] - step[trying]) >= before
        trying, before = trying[worse], before[worse]
        if len(trying) == 0:
            break
        step[trying] /= 2
        moves[trying] /= 2
    z -= step
    return moves


def _loss(z: Floats, tau: float, weights: Floats | None = None) -> Floats:
    weighted = z if weights is None else z * weights
    return np.vecdot(weighted, _series(z, _INTEGRAL, odd=True)) + (tau - 0.5) * weighted.sum(axis=1)


def _series(z: Floats, coefficients: Floats, odd: bool = False) -> Floats:
    """Evaluate a polynomial in z², times z if ``odd``, with z clipped to [−1, 1]."""
    flat, values = z.ravel(), np.empty(z.size)
    for cells in blocks(z.size, 1, budget=2**14):
        clipped, total = flat[cells].clip(-1, 1), values[cells]
        square = clipped * clipped
        np.multiply(square, coefficients[-1], out=total)
        for coefficient in coefficients[-2:0:-1]:
            total += coefficient
            total *= square
        total += coefficients[0]
        if odd:
            total *= clipped
    return values.reshape(z.shape)


def _absolute_root(hessian: Floats, _: Floats) -> Floats:
    """Invert with floored absolute eigenvalues, so that the step always descends."""
    values, vectors = np.linalg.eigh(hessian)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))[..., None, :]
