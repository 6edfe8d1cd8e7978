"""The one projection routine: remove effects, trends, averages or factors from a panel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf

from panelformula.numerics.arrays import CACHED_CELLS, RANK_TOLERANCE, Floats, blocks
from panelformula.numerics.small_matrices import inverse_roots

#: K arrays of shape (N, T): a list, which saves a copy, or one (K, N, T) array.
Grids: TypeAlias = Floats | Sequence[Floats]


@dataclass(frozen=True)
class Projection:
    """The fit of ``values ≈ unit_coefs @ time_basis.T + unit_basis @ period_coefs.T``."""

    resid: Floats  # (K, N, T), zero where the weight is zero
    unit_coefs: Floats  # (K, N, m)
    period_coefs: Floats  # (K, T, q)
    rank: int  # free parameters in the fit of one variable
    group_coefs: Floats | None = None  # (K, L), if there are effects of groups

    def take(self, variables: Floats) -> Projection:
        """Keep some of the variables."""
        groups = None if self.group_coefs is None else self.group_coefs[variables]
        parts = self.resid, self.unit_coefs, self.period_coefs
        return Projection(
            parts[0][variables], parts[1][variables], parts[2][variables], self.rank, groups
        )


def project(
    values: Grids,
    weights: Floats,
    time_basis: Floats | None = None,
    unit_basis: Floats | None = None,
) -> Projection:
    """Regress each variable on series with unit coefficients and traits with period ones.

    Entity effects are ``time_basis = 1``, time effects are ``unit_basis = 1``, and factors
    and loadings are further columns. The fit is exact on unbalanced panels: one side is
    eliminated unit by unit, which leaves a linear system as large as the other.

    Parameters
    ----------
    values : K arrays of shape (N, T)
        The variables, finite in every cell.
    weights : (N, T) array
        The mask of observed cells, or non-negative least-squares weights.
    time_basis : (T, m) array, optional
        Series on which each unit has its own coefficients. They may be collinear.
    unit_basis : (N, q) array, optional
        Unit traits on which each period has its own coefficients.
    """
    n_units, n_periods = weights.shape
    series, series_map = orthonormalise(_or_empty(time_basis, n_periods))
    traits, traits_map = orthonormalise(_or_empty(unit_basis, n_units))
    if weights.dtype == bool and weights.all():
        fit = _project_balanced(values, series, traits)
    elif n_periods * traits.shape[1] <= n_units * series.shape[1]:
        fit = _project_weighted(values, weights, series, traits)
    else:
        flipped = _project_weighted([grid.T for grid in values], weights.T, traits, series)
        resid = np.ascontiguousarray(flipped.resid.swapaxes(1, 2))
        fit = Projection(resid, flipped.period_coefs, flipped.unit_coefs, flipped.rank)
    return Projection(
        fit.resid, fit.unit_coefs @ series_map.T, fit.period_coefs @ traits_map.T, fit.rank
    )


def orthonormalise(basis: Floats) -> tuple[Floats, Floats]:
    """Return an orthonormal basis Q of the columns' span, and A with ``basis @ A == Q``."""
    norms = np.sqrt(np.einsum("ij,ij->j", basis, basis))
    norms[norms == 0] = 1
    if basis.shape[1] == 0 or (basis.shape[1] == 1 and basis.any()):
        return basis / norms, np.diag(1 / norms)
    left, singular, right = np.linalg.svd(basis / norms, full_matrices=False)
    kept = singular > RANK_TOLERANCE
    return left[:, kept], right[kept].T / singular[kept] / norms[:, None]


def unit_grams(weights: Floats, series: Floats) -> Floats:
    """Return F'W_iF for each unit, (N, m, m), by one matrix product."""
    n_periods, size = series.shape
    pairs = (series[:, :, None] * series[:, None, :]).reshape(n_periods, size * size)
    return (weights @ pairs).reshape(len(weights), size, size)


def _or_empty(basis: Floats | None, length: int) -> Floats:
    return np.empty((length, 0)) if basis is None else np.asarray(basis, dtype=float)


def _project_balanced(values: Grids, series: Floats, traits: Floats) -> Projection:
    (n_periods, m), (n_units, q) = series.shape, traits.shape
    unit_coefs = np.empty((len(values), n_units, m))
    period_coefs = np.empty((len(values), n_periods, q))
    for k, variable in enumerate(values):
        unit_coefs[k], period_coefs[k] = variable @ series, variable.T @ traits
    period_coefs -= series @ (unit_coefs.swapaxes(1, 2) @ traits)
    resid = _subtract_fit(values, series, traits, unit_coefs, period_coefs)
    return Projection(resid, unit_coefs, period_coefs, n_units * m + n_periods * q - m * q)


def _project_weighted(values: Grids, weights: Floats, series: Floats, traits: Floats) -> Projection:
    weights = weights.astype(float, copy=False)
    (n_periods, m), (n_units, q) = series.shape, traits.shape
    root, ranks = inverse_roots(unit_grams(weights, series))
    inverse = root @ root.swapaxes(1, 2)

    by_unit = np.empty((len(values), n_units, m))
    by_period = np.zeros((len(values), n_periods, q))
    for rows in blocks(n_units, n_periods, CACHED_CELLS):
        for k, variable in enumerate(values):
            weighted = variable[rows] * weights[rows]
            by_unit[k, rows] = weighted @ series
            by_period[k] += weighted.T @ traits[rows]
    unit_coefs = np.einsum("nab,knb->kna", inverse, by_unit)

    period_coefs, period_rank = np.zeros_like(by_period), 0
    if q:
        for k, coefs in enumerate(unit_coefs):
            by_period[k] -= np.einsum(
                "tm,tmq->tq", series, _weighted_sums(weights.T, coefs, traits)
            )
        period_coefs, period_rank = _solve_periods(by_period, weights, series, traits, root)
        for k, coefs in enumerate(period_coefs):
            by_unit[k] -= np.einsum("nq,nqm->nm", traits, _weighted_sums(weights, coefs, series))
        unit_coefs = np.einsum("nab,knb->kna", inverse, by_unit)

    resid = _subtract_fit(values, series, traits, unit_coefs, period_coefs)
    resid *= (weights > 0).astype(float)  # converted once, not for each variable
    return Projection(resid, unit_coefs, period_coefs, int(ranks.sum()) + period_rank)


def _weighted_sums(weights: Floats, left: Floats, right: Floats) -> Floats:
    """Return left' diag(w) right for each row w of the weights."""
    pairs = (left[:, :, None] * right[:, None, :]).reshape(
        len(left), left.shape[1] * right.shape[1]
    )
    return (weights @ pairs).reshape(len(weights), left.shape[1], right.shape[1])


def _solve_periods(
    moments: Floats, weights: Floats, series: Floats, traits: Floats, root: Floats
) -> tuple[Floats, int]:
    """Solve the period coefficients' normal equations, with the units' eliminated."""
    (n_periods, m), (n_units, q) = series.shape, traits.shape
    size = n_periods * q
    own = np.zeros((n_periods, q, n_periods, q))
    periods = np.arange(n_periods)
    own[periods, :, periods, :] = unit_grams(weights.T, traits)
    system = own.reshape(size, size)
    scale = np.sqrt(np.diag(system))
    scale[scale == 0] = 1
    for rows in blocks(n_units, m * size, budget=max(2**18, size * size // 4)):
        whitened = np.tensordot(root[rows], series, axes=(1, 1)) * weights[rows, None, :]
        coupling = (whitened[..., None] * traits[rows, None, None, :]).reshape(-1, size)
        system -= coupling.T @ coupling

    # Pivoting finds the free directions: the normalisations, and disconnected groups.
    system /= scale[:, None] * scale
    solution = np.zeros((size, len(moments)))
    rank = 0
    if system.diagonal().max() > 100 * RANK_TOLERANCE:
        factor, pivots, rank, _ = dpstrf(system, tol=100 * RANK_TOLERANCE)
        kept = pivots[:rank] - 1
        right = (moments.reshape(len(moments), size) / scale).T[kept]
        solution[kept] = cho_solve((factor[:rank, :rank], False), right, check_finite=False)
    return (solution.T / scale).reshape(moments.shape), int(rank)


def _subtract_fit(
    values: Grids, series: Floats, traits: Floats, unit_coefs: Floats, period_coefs: Floats
) -> Floats:
    resid = np.empty((len(values), len(traits), len(series)))
    for k, variable in enumerate(values):
        left, right = np.hstack([unit_coefs[k], traits]), np.hstack([series, period_coefs[k]])
        for rows in blocks(len(traits), len(series), CACHED_CELLS):
            # Unlike matmul, dot is fast with one column too.
            np.subtract(variable[rows], np.dot(left[rows], right.T), out=resid[k, rows])
    return resid
