"""Solve for the effects of periods and groups, once the units' own coefficients are eliminated.

The system is G − C'C, where G holds the effects' cross-products and C their products with the
units' orthonormal series. It can be far larger than the data, so it is applied and never formed.
Where units appear at scattered dates, conjugate gradients solve it in a few steps. Where they
live for short spells, a step carries news only one spell further; but then the system is a narrow
band, whose Cholesky factor serves as the preconditioner.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg

from panelformula.errors import EstimationError
from panelformula.numerics.arrays import Floats, Integers, blocks

#: Effects overlap, so the system is singular. This ridge, on a unit diagonal, picks a solution.
_RIDGE = 1e-12
#: The error left in the normal equations, as a share of the variable's length.
_TOLERANCE = 1e-12
#: An effect counts as absorbed by the units' own if less than this is left of its diagonal.
_ABSORBED = 1e-10
_STEPS_WITHOUT_BAND, _MOST_STEPS = 15, 20_000
#: Longer units stay out of the band, which they would widen. Each adds about one step.
_LONGEST_IN_BAND = 400
#: A band may hold this many numbers for each row of data, and any number up to the second limit.
_BAND_SHARE, _SMALL_BAND = 8, 2_000_000

Solver = Callable[[Floats], Floats]


class SharedEquations:
    """G − C'C for sets of effects with the given sizes. Each set's block of G is the identity."""

    def __init__(self, gram: Any, coupling: Any, sizes: Sequence[int], n_rows: int) -> None:
        self._budget = max(_BAND_SHARE * n_rows, _SMALL_BAND)
        self._gram, self._coupling, self._transposed = gram, coupling, coupling.T
        self._sets = [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *sizes]))]
        left = 1 - np.bincount(coupling.indices, coupling.data**2, gram.shape[0])
        self._diagonal = np.where(left > _ABSORBED, left, 1)
        self._bands: list[Solver | None] = []

    @property
    def is_banded(self) -> bool:
        """Whether `solve` has needed a band, and found one."""
        return any(band is not None for band in self._bands)

    def solve(self, moments: Floats, length: float) -> Floats:
        """Return effects that match the moments of a variable of this length."""
        effects, tolerance = np.zeros_like(moments), _TOLERANCE * length
        if not self._bands:
            effects, is_solved = self._iterate(moments, tolerance, _STEPS_WITHOUT_BAND)
            if is_solved:
                return effects
            self._bands = [self._band(own) for own in self._sets]
        for _ in range(2):  # the second pass removes what the ridge left
            step, is_solved = self._iterate(moments - self._times(effects), tolerance, _MOST_STEPS)
            effects += step
            if not is_solved:
                raise EstimationError(
                    f"The effects are not found in {_MOST_STEPS:,} steps, since the rows link them "
                    "too weakly. Use coarser periods or groups, or drop the unit trends."
                )
        return effects

    def _band(self, own: slice) -> Solver | None:
        coupling = self._coupling if len(self._sets) == 1 else self._coupling[:, own]
        if not (is_short := np.diff(coupling.indptr) <= _LONGEST_IN_BAND).all():
            coupling = coupling[is_short]
        return _band_solver(coupling, self._budget)

    def _iterate(self, moments: Floats, tolerance: float, limit: int) -> tuple[Floats, bool]:
        shape = self._gram.shape
        ridged = LinearOperator(shape, lambda x: self._times(x) + _RIDGE * x, dtype=float)
        inverse = LinearOperator(shape, self.precondition, dtype=float)
        effects, failure = cg(ridged, moments, rtol=0, atol=tolerance, maxiter=limit, M=inverse)
        return np.array(effects), not failure

    def _times(self, effects: Floats) -> Floats:
        return self._gram @ effects - self._transposed @ (self._coupling @ effects)

    def precondition(self, moments: Floats) -> Floats:
        """Return a rough solution, from the bands or else the diagonal."""
        guess = moments / self._diagonal
        for own, band in zip(self._sets, self._bands, strict=False):
            if band is not None:
                guess[own] = band(moments[own])
        return guess


def _band_solver(coupling: Any, budget: int) -> Solver | None:
    """Return a solver for I − C'C, if some order makes it a band of at most ``budget`` numbers."""
    if not coupling.nnz:
        return None
    order = _narrow_order(coupling)
    size, place = len(order), np.argsort(order).astype(coupling.indices.dtype)
    coupling = sparse.csr_array((coupling.data, place[coupling.indices], coupling.indptr))
    firsts = coupling.indptr[:-1][np.diff(coupling.indptr) > 0]
    low, high = (end.reduceat(coupling.indices, firsts) for end in (np.minimum, np.maximum))
    if (width := int((high - low).max()) + 1) * size > budget:
        return None
    band, transposed = np.zeros((width, size), order="F"), coupling.T.tocsr()
    for rows in blocks(coupling.shape[1], width, budget=budget // 200):
        upper = sparse.triu(transposed[rows] @ coupling, k=rows.start, format="coo")
        columns = upper.row + rows.start
        band[upper.col - columns, columns] = -upper.data
    band[0] = np.where(1 + band[0] > _ABSORBED, 1 + band[0], 1) + _RIDGE
    try:
        factor = linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
    except linalg.LinAlgError:  # rounding outweighs the ridge; the diagonal serves, if slowly
        return None
    return lambda x: linalg.cho_solve_banded((factor, True), x[order], check_finite=False)[place]


def _narrow_order(coupling: Any) -> Integers:
    """Order the effects so that those which share a unit lie close together."""
    n_lines, size = coupling.shape
    links = sparse.csr_array(
        (np.ones(coupling.nnz, dtype=bool), coupling.indices, coupling.indptr), coupling.shape
    )
    back = links.T.tocsr()
    # In this graph the effects come first, and then the units.
    neighbours = np.concatenate([back.indices + size, links.indices])
    bounds = np.concatenate([back.indptr[:-1], links.indptr + links.nnz])
    entries = np.ones(len(neighbours), dtype=bool), neighbours, bounds
    graph = sparse.csr_array(entries, (size + n_lines, size + n_lines))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return np.asarray(order[order < size])
