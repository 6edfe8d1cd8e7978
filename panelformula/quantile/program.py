"""Quantile regressions that are tied together, by a penalty or by their order, through cvxpy."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from panelformula.errors import EstimationError
from panelformula.numerics.arrays import Booleans, Floats
from panelformula.numerics.convex import solve_convex
from panelformula.quantile.block_design import BlockDesign
from panelformula.quantile.solver import QuantileSolution

_TOLERANCES = (1e-10, 1e-8)


def solve_jointly(
    starts: Sequence[Floats],
    designs: Sequence[BlockDesign],
    quantiles: Sequence[float],
    mask: Booleans,
    penalty: float | None,
    noncrossing: bool,
    max_iter: int,
) -> tuple[list[QuantileSolution], Floats]:
    """Minimise the mean over quantiles of Σ ρ_τ(start − fit − α_i), plus ``penalty``·Σ|α_i|.

    Returns each quantile's solution and α, which is zero without a penalty. With
    ``noncrossing``, each residual falls as τ rises; ``quantiles`` must increase. With weights, each
    loss has its cell's weight, and each |α_i| its unit's mean weight.
    """
    import cvxpy as cp

    rows = np.nonzero(mask)[0]
    scale = float(np.abs(starts[0][mask]).mean()) or 1.0
    shared = None if penalty is None else cp.Variable(len(mask))
    weights = designs[0].weighted(mask * 1.0)
    unit_weights, weights = weights.mean(axis=1, where=mask), weights[mask]
    cost: Any = 0 if shared is None else penalty * (unit_weights @ cp.abs(shared))
    resids = []
    for start, design, tau in zip(starts, designs, quantiles, strict=True):
        matrix = _sparse(design, mask)
        resid: Any = cp.Constant(start[mask] / scale)
        if matrix.shape[1]:
            resid = resid - matrix @ cp.Variable(matrix.shape[1])
        if shared is not None:
            resid = resid - shared[rows]
        cost += (weights @ cp.pos(resid) + (tau - 1) * (weights @ resid)) / len(quantiles)
        resids.append(resid)
    order = [low >= high for low, high in itertools.pairwise(resids)] if noncrossing else []
    problem = cp.Problem(cp.Minimize(cost), order)
    converged = solve_convex(problem, _TOLERANCES, max_iter=max_iter)
    if resids[0].value is None:
        raise EstimationError(f"cvxpy found the joint problem {problem.status}; use fewer terms.")

    solutions = []
    for resid, tau in zip(resids, quantiles, strict=True):
        grid = np.zeros(mask.shape)
        grid[mask] = np.where(np.abs(resid.value) < 1e-8, 0, resid.value) * scale
        solutions.append(QuantileSolution(grid, (tau - (grid < 0)) * mask, converged))
    return solutions, np.zeros(len(mask)) if shared is None else np.asarray(shared.value) * scale


def _sparse(design: BlockDesign, mask: Booleans) -> Any:
    """Write the design as a sparse matrix, with a row for each observed cell."""
    from scipy import sparse

    units, periods = np.nonzero(mask)

    def spread(values: Floats, groups: Floats, count: int) -> Any:
        size, width = values.shape
        columns = groups[:, None] * width + np.arange(width)
        entries = values.ravel(), columns.ravel(), np.arange(size + 1) * width
        return sparse.csr_array(entries, shape=(size, count * width))

    own = design.own.T[periods] if design.own.ndim == 2 else design.own[units, :, periods]
    parts = [
        sparse.csr_array(design.x[:, mask].T * np.sqrt(len(units))),
        spread(own * np.sqrt(mask.shape[1]), units, mask.shape[0]),
        spread(design.traits[units] * np.sqrt(mask.shape[0]), periods, mask.shape[1]),
    ]
    for group in design.groups:
        values = np.broadcast_to(group.values, mask.shape)[mask]
        parts.append(
            spread(values[:, None] / (np.abs(values).max() or 1), group.codes[mask], group.size)
        )
    return sparse.hstack(parts, format="csc")
