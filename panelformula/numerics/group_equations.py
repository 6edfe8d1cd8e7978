"""Least squares on the effects of any groups, beside each unit's own coefficients.

No dummy is built: the normal equations are sums by group. The units' coefficients are eliminated
in one batch, and the system that remains is solved directly, so nothing has to converge.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from panelformula.numerics.arrays import Floats, Integers, inverse_root
from panelformula.numerics.projection import Grids, Projection, orthonormalise, unit_grams

#: Effects overlap, so the system is singular. This ridge, on a unit diagonal, picks a solution.
_RIDGE = 1e-13
#: Each further pass on the residuals removes what the ridge and rounding left in them.
_PASSES = 2
_LARGEST_DENSE = 1500
_DENSE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class GroupColumns:
    """One coefficient for each group, on a variable or on a constant."""

    codes: Integers  # (N, T), from 0 to size − 1 in every cell
    size: int
    values: Floats | float = 1.0  # broadcasts to (N, T)

    def sums(self, grid: Floats) -> Floats:
        """Return each group's sum of products with an (N, T) grid."""
        return np.bincount(self.codes.ravel(), (grid * self.values).ravel(), self.size)

    def fit(self, coefs: Floats) -> Floats:
        """Spread the groups' coefficients over the grid."""
        return coefs[self.codes] * self.values


class GroupEquations:
    """The weighted normal equations of a_i'series_t + traits_i'c_t + the groups' effects."""

    def __init__(
        self,
        weights: Floats,
        series: Floats,
        traits: Floats,
        groups: Sequence[GroupColumns],
    ) -> None:
        n_units, n_periods = weights.shape
        units, periods = np.meshgrid(np.arange(n_units), np.arange(n_periods), indexing="ij")
        self._series = series
        self._columns = [GroupColumns(periods, n_periods, own[:, None]) for own in traits.T]
        self._columns += groups
        self._root = inverse_root(unit_grams(weights, series))[0]
        whitened = self._root.swapaxes(1, 2) @ series.T
        own = [GroupColumns(units, n_units, values) for values in whitened.swapaxes(0, 1)]

        gram = _cross_sums(self._columns, self._columns, weights)
        self._coupling = _cross_sums(own, self._columns, weights)
        diagonal = gram.diagonal()
        self._scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        scaling = sparse.diags_array(self._scale)
        self._solve = _factorised(scaling @ gram @ scaling, self._coupling @ scaling)

    def solve(self, moments: Floats) -> tuple[Floats, Floats]:
        """Return the units' (N, m) coefficients and all the others, for (N, T) ``moments`` Wy."""
        own = np.einsum("nm,nmj->jn", moments @ self._series, self._root)
        net = np.concatenate([column.sums(moments) for column in self._columns])
        shared = self._scale * self._solve(self._scale * (net - self._coupling.T @ own.ravel()))
        own = own - (self._coupling @ shared).reshape(own.shape)
        return np.einsum("nmj,jn->nm", self._root, own), shared

    def fit(self, own: Floats, shared: Floats) -> Floats:
        """Return the (N, T) fit of some coefficients, in empty cells too."""
        fitted, start = own @ self._series.T, 0
        for column in self._columns:
            fitted += column.fit(shared[start : (start := start + column.size)])
        return fitted


def project_groups(
    values: Grids, weights: Floats, series: Floats, traits: Floats, groups: Sequence[GroupColumns]
) -> Projection:
    """Do as `project` does, with effects of groups as well. The rank is left at zero."""
    (n_units, n_periods), weights = weights.shape, weights.astype(float, copy=False)
    (series, series_map), (traits, traits_map) = orthonormalise(series), orthonormalise(traits)
    equations, split = GroupEquations(weights, series, traits, groups), traits.shape[1] * n_periods
    resid = np.empty((len(values), n_units, n_periods))
    own = np.zeros((len(values), n_units, series.shape[1]))
    shared = np.zeros((len(values), split + sum(group.size for group in groups)))
    for k, variable in enumerate(values):
        resid[k] = variable
        for _ in range(_PASSES):
            steps = equations.solve(resid[k] * weights)
            resid[k] -= equations.fit(*steps)
            own[k] += steps[0]
            shared[k] += steps[1]
    resid *= weights > 0
    by_period = shared[:, :split].reshape(len(values), traits.shape[1], n_periods).swapaxes(1, 2)
    return Projection(resid, own @ series_map.T, by_period @ traits_map.T, 0, shared[:, split:])


def _cross_sums(
    left: Sequence[GroupColumns], right: Sequence[GroupColumns], weights: Floats
) -> Any:
    """Return the sparse matrix of weighted cross-products between two sets of groups."""
    if not left:
        return sparse.csr_array((0, sum(column.size for column in right)))
    seen = weights > 0

    def block(rows: GroupColumns, columns: GroupColumns) -> Any:
        products = (weights * rows.values * columns.values)[seen]
        places = rows.codes[seen], columns.codes[seen]
        return sparse.csr_array((products, places), shape=(rows.size, columns.size))

    return sparse.block_array([[block(a, b) for b in right] for a in left], format="csr")


def _factorised(gram: Any, coupling: Any) -> Callable[[Floats], Floats]:
    """Return a solver for ``gram`` − C'C, which is positive semidefinite up to rounding."""
    size = gram.shape[0]
    if coupling.nnz > _DENSE_SHARE * coupling.shape[0] * size:
        coupling = coupling.toarray()
    system = gram - coupling.T @ coupling
    if sparse.issparse(system) and size > _LARGEST_DENSE:
        ridged = sparse.csc_array(system + 10 * _RIDGE * sparse.eye_array(size))
        return splu(ridged, "COLAMD", diag_pivot_thresh=0).solve  # type: ignore[no-any-return]
    system, ridge = system.toarray() if sparse.issparse(system) else np.asarray(system), _RIDGE
    while True:
        try:
            factor = linalg.cho_factor(system + ridge * np.eye(size), check_finite=False)
        except linalg.LinAlgError:
            if ridge > 1:
                raise
            ridge *= 30
        else:
            return lambda moments: linalg.cho_solve(factor, moments, check_finite=False)
