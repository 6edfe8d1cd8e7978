"""One Newton step to the least-squares fit without a cluster, in slopes and factors together."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.estimators.screening import whiten
from panelformula.inference.clusters import Clusters
from panelformula.numerics.arrays import (
    CACHED_CELLS,
    RANK_TOLERANCE,
    Booleans,
    Floats,
    blocks,
    cross_products,
    inverse_root,
)
from panelformula.numerics.projection import orthonormalise, unit_grams

_MOST_TERMS = 60
#: The series stops at this share of the largest step. With many clusters it falls off quickly.
_TOLERANCE, _ROUGH_TOLERANCE, _MANY_CLUSTERS = 1e-6, 1e-2, 200


class MovingFactors:
    """The exact Hessian H of the sum of squares, with each unit's own coefficients profiled out.

    The parameters are the K slopes and then q series of period coefficients: the time effects
    and the factors. Unit i adds H_i = J_i'J_i − C_i'C_i, where J_i holds the derivatives of its
    fitted values and C_i is their whitened coupling with its own coefficients.
    """

    def __init__(self, estimate: Estimate) -> None:
        panel, parts, rank = estimate.panel, estimate.components, estimate.n_factors
        effects = Effects.of(parts)
        self._weights, self._resid = panel.cell_weights, panel.weighted(estimate.resid)
        self._series = effects.time_basis(panel, parts.factors)
        self._traits = effects.unit_basis(panel, parts.loadings if rank else None)
        net = effects.remove(panel.x, panel).resid
        self._x, self._to_params = whiten(panel, net, overwrite=True)
        self._weighted = panel.weighted(self._x)
        self._roots = inverse_root(unit_grams(self._weights.astype(float), self._series))[0]
        # Maps a unit's own coefficients to the period coefficients that they multiply.
        self._pairing = np.zeros((self._series.shape[1], self._traits.shape[1]))
        self._pairing[len(self._pairing) - rank :, effects.time :] = np.eye(rank)
        self._size = len(self._x) + panel.n_periods * self._traits.shape[1]
        coupling = self._uniform_coupling() if panel.is_uniform else self._coupling()
        self._inverse = self._inverted(self._gauss_newton() - coupling)

    def changes(self, clusters: Clusters) -> tuple[Floats, Booleans]:
        """Return the slopes of (H − H_g)⁻¹s_g for each cluster, and whether they were found.

        The series Σ_j (H⁻¹H_g)^j H⁻¹s_g does not settle for a cluster that carries most of a
        factor or a slope; there one Newton step is no guide.
        """
        codes, size = clusters.codes[:, 0], len(self._x)
        pulls = clusters.add_up(self._gradient(self._x, self._traits, self._resid))
        to_slopes = self._inverse[:, :size].copy()
        total = pulls @ to_slopes
        scale = np.abs(total).max(initial=0)
        floor = scale * (_TOLERANCE if len(clusters) <= _MANY_CLUSTERS else _ROUGH_TOLERANCE)
        active, lengths = np.ones(len(clusters), dtype=bool), np.zeros(len(clusters))
        for _ in range(_MOST_TERMS):
            units = np.flatnonzero(active[codes])
            among = Clusters(np.cumsum(active)[codes[units]] - 1, clusters.labels[active], "")
            steps = pulls @ self._inverse
            products = np.empty((len(units), self._size))
            for rows in blocks(len(units), self._size, CACHED_CELLS):
                products[rows] = self._times_own_hessian(units[rows], steps[among.codes[rows]])
            pulls = among.add_up(products)
            total[active] += (term := pulls @ to_slopes)
            lengths[active] = np.abs(term).max(axis=1, initial=0)
            goes_on = (floor < lengths) & (lengths < 1e6 * scale)
            pulls, active = pulls[goes_on[active]], active & goes_on
            if not active.any():
                break
        return total @ self._to_params.T, lengths <= max(floor, 1e-3 * scale)

    def _gradient(self, x: Floats, traits: Floats, values: Floats) -> Floats:
        """Return J_i'v_i, given some units' regressors, traits and (n, T) values."""
        gradient = np.empty((len(values), self._size))
        gradient[:, : len(x)] = np.vecdot(x, values).T
        np.multiply(traits[:, :, None], values[:, None], out=self._by_period(gradient))
        return gradient

    def _by_period(self, vectors: Floats) -> Floats:
        """Return a view of the period coefficients in (..., size) vectors, as (..., q, T)."""
        return vectors[..., len(self._x) :].reshape(*vectors.shape[:-1], -1, len(self._series))

    def _times_own_hessian(self, units: Floats, steps: Floats) -> Floats:
        """Return H_i d_i for some units' steps d_i."""
        weights, resid = self._weights[units], self._resid[units]
        x, traits, periods = self._x[:, units], self._traits[units], self._by_period(steps)
        moved = np.einsum("knt,nk->nt", x, steps[:, : len(x)])
        moved += np.einsum("nqt,nq->nt", periods, traits)
        moved *= weights
        pull = moved @ self._series - np.vecdot(periods, resid[:, None]) @ self._pairing.T
        roots = self._roots[units]
        own = (roots @ (roots.swapaxes(1, 2) @ pull[..., None]))[..., 0]
        product = self._gradient(x, traits, moved - own @ self._series.T * weights)
        self._by_period(product)[...] += (own @ self._pairing)[:, :, None] * resid[:, None]
        return product

    def _gauss_newton(self) -> Floats:
        """Return Σ_i J_i'J_i."""
        x, traits, size = self._x, self._traits, len(self._x)
        n_periods, q = len(self._series), traits.shape[1]
        by_period, periods = np.zeros((q, n_periods, q, n_periods)), np.arange(n_periods)
        by_period[:, periods, :, periods] = unit_grams(self._weights.T.astype(float), traits)
        mixed = (traits.T @ self._weighted).reshape(size, q * n_periods)
        return np.block(
            [
                [cross_products(self._weighted, x), mixed],
                [mixed.T, by_period.reshape(q * n_periods, -1)],
            ]
        )

    def _coupling(self) -> Floats:
        """Return Σ_i C_i'C_i."""
        x, traits, size = self._x, self._traits, len(self._x)
        total = np.zeros((self._size, self._size))
        budget = max(4 * CACHED_CELLS, self._size**2)
        for rows in blocks(len(traits), self._size * self._series.shape[1], budget):
            roots = self._roots[rows].swapaxes(1, 2)
            whitened = roots @ self._series.T * self._weights[rows, None]
            coupling = np.empty((*whitened.shape[:2], self._size))
            coupling[..., :size] = whitened @ x[:, rows].transpose(1, 2, 0)
            moved = self._by_period(coupling)
            np.multiply(traits[rows, None, :, None], whitened[:, :, None], out=moved)
            moved -= (roots @ self._pairing)[..., None] * self._resid[rows, None, None]
            flat = coupling.reshape(-1, self._size)
            total += flat.T @ flat
        return total

    def _uniform_coupling(self) -> Floats:
        """Do as `_coupling` does, where all units have the same whitened series W and pairing P.

        The period columns of C_i are then λ_i' ⊗ W − P ⊗ u_i', for its traits λ_i and residuals
        u_i, so that the sum needs only the cross-products of those.
        """
        traits, resid, root = self._traits, self._resid, self._roots[0]
        series, pairing = root.T @ self._series.T, root.T @ self._pairing
        width, slopes = self._size - len(self._x), self._x @ series.T
        mixed = traits.T @ slopes @ series - (slopes @ pairing).swapaxes(1, 2) @ resid
        mixed = mixed.reshape(len(slopes), width)
        crossed = np.einsum("js,tl->jtls", traits.T @ resid, series.T @ pairing)
        crossed = crossed.reshape(width, width)
        periods = np.kron(traits.T @ traits, series.T @ series) - crossed - crossed.T
        periods += np.kron(pairing.T @ pairing, resid.T @ resid)
        return np.block([[cross_products(slopes, slopes), mixed], [mixed.T, periods]])

    def _inverted(self, hessian: Floats) -> Floats:
        """Invert on the steps orthogonal to the series, since the others only renormalise."""
        size, q, basis = len(self._x), self._traits.shape[1], orthonormalise(self._series)[0]
        idle = np.pad(np.kron(np.eye(q), basis), ((size, 0), (0, 0)))
        # The idle steps get a curvature of their series' own size, which is taken out again.
        curvatures = np.abs(self._by_period(np.diag(hessian))).mean(axis=1)
        curvatures = np.repeat(np.where(curvatures > 0, curvatures, 1), basis.shape[1])
        hessian = hessian - idle @ (idle.T @ hessian)
        hessian += (idle * curvatures - hessian @ idle) @ idle.T
        root = _inverse_root(hessian)
        root -= idle @ (idle.T @ root)
        return root @ root.T


def _inverse_root(matrix: Floats) -> Floats:
    """Do as `inverse_root` does, but by Cholesky where no eigenvalue is small enough to drop."""
    factor, failed = lapack.dpotrf(matrix)
    if not failed:
        root: Floats = lapack.dtrtri(factor)[0]
        if np.vecdot(root, root) @ np.diag(matrix) < 1 / RANK_TOLERANCE:
            return root
    return inverse_root(matrix)[0]
