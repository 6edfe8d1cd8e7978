"""Koenker's (2004) penalty on the entity effects, as extra cells of one quantile regression.

The quantiles' panels stand side by side, each with coefficients of its own and all with the same
α_i. Each unit has one more cell, whose residual is −α_i: λ|α_i| is 2λ times its loss at the median.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from panelformula.numerics.arrays import Floats
from panelformula.numerics.group_equations import GroupColumns
from panelformula.quantile.block_design import BlockDesign
from panelformula.quantile.interior_point import EXACT, interior_point
from panelformula.quantile.solver import QuantileSolution

#: The stacked columns are stored with their zeros, so beyond this many a sparse solver is leaner.
_MOST_COLUMNS = 80


def is_worth_stacking(designs: Sequence[BlockDesign]) -> bool:
    """Whether the quantiles are few enough for `solve_penalised`."""
    columns = sum(len(d.x) + len(d.own) + d.traits.shape[1] + len(d.groups) for d in designs)
    return len(designs) == 1 or columns <= _MOST_COLUMNS


def solve_penalised(
    starts: Sequence[Floats],
    designs: Sequence[BlockDesign],
    quantiles: Sequence[float],
    penalty: float,
    max_iter: int,
) -> tuple[list[QuantileSolution], Floats]:
    """Minimise the mean over quantiles of Σ w·ρ_τ(start − fit − α_i), plus ``penalty``·Σ w_i|α_i|.

    Returns each quantile's solution and α. The designs share one sample, w_i is the unit's mean
    weight, and the penalty must be positive.
    """
    count, (n_units, n_periods) = len(designs), starts[0].shape
    start = np.hstack([*starts, np.zeros((n_units, 1))])
    taus = np.tile(np.append(np.repeat(quantiles, n_periods), 0.5), (1, n_units))
    design = _side_by_side(designs, penalty)
    resid, signs, converged = (
        part[0] for part in interior_point(start, design, taus, max_iter, EXACT)
    )
    solutions = [
        QuantileSolution(own.copy(), duals.copy(), bool(converged))
        for own, duals in zip(
            *(np.hsplit(grid[:, :-1], count) for grid in (resid, signs)), strict=True
        )
    ]
    return solutions, 0 - resid[:, -1]


def _side_by_side(designs: Sequence[BlockDesign], penalty: float) -> BlockDesign:
    """Return the design of all the quantiles' cells, with the penalty's in the last column."""
    first, count = designs[0], len(designs)
    _, n_units, n_periods = first.x.shape
    mask = np.ones((n_units, n_periods), dtype=bool) if first.mask is None else first.mask
    weights = first.weighted(np.ones(mask.shape))
    # A penalty as large as a unit's count of cells already holds its effect at zero.
    size = np.minimum(penalty, mask.sum(axis=1)) * weights.mean(axis=1, where=mask)

    def placed(values: Floats, place: int) -> Floats:
        grid = np.zeros((*values.shape[:-1], count * n_periods + 1), dtype=values.dtype)
        grid[..., place * n_periods : (place + 1) * n_periods] = values
        return grid

    x = np.concatenate([placed(design.x, place) for place, design in enumerate(designs)])
    own = block_diag(*(design.own for design in designs), np.empty((0, 1)))
    groups = tuple(
        GroupColumns(
            placed(column.codes, place),
            column.size,
            placed(np.broadcast_to(column.values, mask.shape).astype(float), place),
        )
        for place, design in enumerate(designs)
        for column in _shared_columns(design)
    )
    return BlockDesign(
        x,
        np.vstack([own, np.ones(own.shape[1])]),
        np.empty((n_units, 0)),
        None if first.mask is None else np.column_stack([*[mask] * count, mask.any(axis=1)]),
        np.column_stack([*[weights] * count, 2 * count * size]),
        groups,
    )


def _shared_columns(design: BlockDesign) -> list[GroupColumns]:
    """Write the periods' coefficients as groups, which can leave out the penalty's cells."""
    grid = design.x.shape[1:]
    periods = np.broadcast_to(np.arange(grid[1]), grid)
    by_period = [GroupColumns(periods, grid[1], trait[:, None]) for trait in design.traits.T]
    return [*by_period, *design.groups]
