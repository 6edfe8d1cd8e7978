"""Remove effects and trends from the rows of a sparse panel, with no array of N × T or T × T."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import connected_components

from panelformula.errors import EstimationError
from panelformula.numerics.arrays import RANK_TOLERANCE, Floats, Integers, blocks
from panelformula.numerics.group_equations import GroupColumns
from panelformula.numerics.memory import require_memory
from panelformula.numerics.projection import Grids, Projection
from panelformula.numerics.shared_equations import SharedEquations
from panelformula.numerics.unit_rows import UnitRows

#: In `_smooth_effects`: the gain at which to stop, as a share of the residuals' length, and the
#: share of an effect below which what the trends leave of it is rounding error.
_LEAST_GAIN, _ROUNDING = 1e-9, 1e-13
_MOST_DIRECTIONS = 60


def project_rows(
    values: Grids,
    weights: Floats,
    units: UnitRows,
    powers: Floats,
    time: GroupColumns | None,
    groups: Sequence[GroupColumns],
) -> Projection:
    """Do as `project_groups` does, for (rows, 1) arrays that are sorted by unit.

    Each unit has its own coefficients on ``powers``, the (m, rows) values of 1, t, t² and so on.
    The rank counts those and the effects of ``time``, but not the groups.
    """
    weights, n_units = weights.ravel(), len(units.counts)
    basis, mixing = units.orthonormalise(powers, weights)
    shared = [*([] if time is None else [time]), *groups]
    resid = np.array(values, dtype=float).reshape(len(values), len(weights))
    own = np.zeros((len(resid), len(basis), n_units))
    for variable, coefs in zip(resid, own, strict=True):
        coefs += _remove_own(variable, weights, units, basis)

    by_level = np.zeros((len(resid), sum(columns.size for columns in shared)))
    rank, n_periods = int(np.count_nonzero(mixing.any(axis=1))), 0 if time is None else time.size
    if shared:
        dummies, scale = _unit_length_dummies(shared, weights)
        coupling = units.matrix(basis * weights) @ dummies
        sizes = [columns.size for columns in shared]
        gram = _gram(dummies, weights, len(shared))
        equations = SharedEquations(gram, coupling, sizes, len(weights))
        for variable, coefs, levels in zip(resid, own, by_level, strict=True):
            if not len(basis):
                _remove_mean(variable, weights, shared, levels)
            weighted = variable * weights
            left = units.sums(basis * weighted).ravel()  # the rounding error of `_remove_own`
            moments = dummies.T @ weighted - coupling.T @ left
            steps = equations.solve(moments, np.sqrt(weighted @ variable))
            variable -= dummies @ steps
            levels += steps * scale
            coefs += _remove_own(variable, weights, units, basis)
            if len(basis) > 1 and equations.is_banded:
                steps = _smooth_effects(variable, weights, units, basis, dummies, equations)
                variable -= dummies @ steps
                levels += steps * scale
                coefs += _remove_own(variable, weights, units, basis)
        if time is not None:
            del equations, dummies
            rank += _count_period_effects(units, time, len(basis), coupling)

    resid *= weights > 0
    return Projection(
        resid[..., None],
        np.einsum("kan,abn->knb", own, mixing),
        by_level[:, :n_periods, None] if n_periods else np.empty((len(resid), 0, 0)),
        rank,
        by_level[:, n_periods:] if groups else None,
    )


def _remove_own(variable: Floats, weights: Floats, units: UnitRows, basis: Floats) -> Floats:
    """Subtract each unit's fit on its orthonormal series in place; return the coefficients."""
    coefs = np.empty((len(basis), len(units.counts)))
    for series, own in zip(basis, coefs, strict=True):
        own[:] = units.sums(series * variable * weights)
        variable -= units.spread(own) * series
    return coefs


def _smooth_effects(
    resid: Floats,
    weights: Floats,
    units: UnitRows,
    basis: Floats,
    dummies: Any,
    equations: SharedEquations,
) -> Floats:
    """Return the effects that the normal equations miss, because the units' trends mimic them.

    Over short spells, trends leave so little of smooth time effects that its square is rounding
    error. So the residuals are regressed on such effects in the rows, one direction at a time.
    """
    resid, effects = resid.copy(), np.zeros(dummies.shape[1])
    size = np.sqrt(weights @ resid**2)
    done: list[tuple[Floats, Floats]] = []
    for _ in range(_MOST_DIRECTIONS):
        _remove_own(resid, weights, units, basis)
        direction = equations.precondition(dummies.T @ (weights * resid))
        column = dummies @ direction
        _remove_own(column, weights, units, basis)
        for earlier, its_column in done:
            share = weights @ (column * its_column)
            direction -= share * earlier
            column -= share * its_column
        moment, length = weights @ (resid * column), np.sqrt(weights @ column**2)
        if abs(moment) <= _ROUNDING * size / len(resid) ** 0.5 * np.linalg.norm(direction):
            return effects
        done.append((direction / length, column / length))
        gain = moment / length
        effects += gain / length * direction
        resid -= gain / length * column
        if abs(gain) <= _LEAST_GAIN * size:
            return effects
    raise EstimationError(
        "Over spells this short, the units' trends cannot be told apart from the effects that "
        "units share. Lower the trends' degree, drop the time effects, or use coarser periods."
    )


def _remove_mean(
    variable: Floats, weights: Floats, shared: Sequence[GroupColumns], levels: Floats
) -> None:
    """Move the mean into the first set of intercepts, so that a far origin costs no accuracy."""
    start = 0
    for columns in shared:
        if np.ndim(columns.values) == 0:
            mean = np.average(variable, weights=weights)
            variable -= mean
            levels[start : start + columns.size] = mean
            return
        start += columns.size


def _unit_length_dummies(shared: Sequence[GroupColumns], weights: Floats) -> tuple[Any, Floats]:
    """Return the sparse (rows, levels) design with columns of length one, and their scaling."""
    shape, scales, start = (len(weights), len(shared)), [], 0
    entries, places = np.empty(shape), np.empty(shape, dtype=np.int32)
    for slot, columns in enumerate(shared):
        squares = columns.sums(weights[:, None] * columns.values)
        scales.append(1 / np.sqrt(np.where(squares > 0, squares, 1)))
        entries[:, slot : slot + 1] = columns.fit(scales[-1])
        places[:, slot : slot + 1] = columns.codes + start
        start += columns.size
    bounds = np.arange(0, entries.size + 1, len(shared), dtype=np.int32)
    matrix = sparse.csr_array((entries.ravel(), places.ravel(), bounds), (len(weights), start))
    return matrix, np.concatenate(scales)


def _gram(dummies: Any, weights: Floats, n_sets: int) -> Any:
    if n_sets == 1:
        return sparse.eye_array(dummies.shape[1], format="csr")
    return sparse.csr_array(dummies.T @ dummies.multiply(weights[:, None]).tocsc())


def _count_period_effects(units: UnitRows, time: GroupColumns, n_own: int, coupling: Any) -> int:
    """Count the period effects that the units' own polynomials do not absorb.

    Intercepts absorb one in each connected part of the panel. With trends, one polynomial is
    absorbed in the periods that are tied together, and the other periods are examined one by one.
    """
    if n_own == 0:
        return time.size
    periods, n_units = time.codes.ravel(), len(units.counts)
    bounds = np.append(units.starts, len(periods))
    if n_own == 1:
        bounds, size = np.append(bounds, np.full(time.size, len(periods))), n_units + time.size
        links = sparse.csr_array((np.ones(len(periods)), periods + n_units, bounds), (size, size))
        return time.size - int(connected_components(links, directed=False)[0])
    seen = sparse.csr_array((np.ones(len(periods), dtype=bool), periods, bounds))
    loose = _loose_periods(units, periods, seen.tocsc(), n_own)
    return time.size - len(loose) - n_own + _rank_of_rest(coupling[:, loose])


def _loose_periods(units: UnitRows, periods: Integers, by_period: Any, n_own: int) -> Integers:
    """Return the periods that no chain of units ties to those of the longest unit.

    A unit ties its periods to the others if enough of them are tied to fix its polynomial.
    """
    members = UnitRows(np.diff(by_period.indptr))
    is_tied, known = np.zeros(len(members.counts), dtype=bool), np.zeros_like(units.counts)
    joining = units.counts.argmax(axis=0, keepdims=True)
    while len(joining):
        reached = periods[units.rows_of(joining)]
        reached = np.unique(reached[~is_tied[reached]])
        is_tied[reached] = True
        met, counts = np.unique(by_period.indices[members.rows_of(reached)], return_counts=True)
        joining = met[(known[met] < n_own) & (known[met] + counts >= n_own)]
        known[met] += counts
    return np.flatnonzero(~is_tied)


def _rank_of_rest(coupling: Any) -> int:
    """Return the rank of I − C'C, by the pivoting that `project` uses."""
    size = coupling.shape[1]
    require_memory(
        size**2,
        f"Unit trends leave the effects of {size:,} periods loosely linked, and counting them "
        "needs a square matrix of that size.",
        "Drop the trends or the time effects, or use coarser periods.",
    )
    system, transposed = np.eye(size), coupling.T.tocsr()
    for rows in blocks(size, size):
        system[rows] -= (transposed[rows] @ coupling).toarray()
    if system.diagonal().max(initial=0) <= 100 * RANK_TOLERANCE:
        return 0
    return int(dpstrf(system.T, tol=100 * RANK_TOLERANCE, overwrite_a=True)[2])
