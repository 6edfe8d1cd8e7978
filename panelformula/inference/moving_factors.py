"""One Newton step to the least-squares fit without a cluster, in slopes and factors together."""

from __future__ import annotations

import numpy as np

from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.estimators.screening import whiten
from panelformula.inference.clusters import Clusters
from panelformula.numerics.arrays import Booleans, Floats, blocks, cross_products, inverse_root
from panelformula.numerics.projection import orthonormalise, unit_grams

_MOST_TERMS = 60
#: The series stops at this share of the largest step. With many clusters it falls off quickly.
_TOLERANCE, _ROUGH_TOLERANCE, _MANY_CLUSTERS = 1e-6, 1e-2, 200


class MovingFactors:
    """The exact Hessian H of the sum of squares, with each unit's own coefficients profiled out.

    The parameters are the K slopes and then each period's q coefficients: its time effect and
    its factors. Unit i adds H_i = J_i'J_i − C_i'C_i, where J_i holds the derivatives of its
    fitted values and C_i is their whitened coupling with its own coefficients.
    """

    def __init__(self, estimate: Estimate) -> None:
        panel, parts, rank = estimate.panel, estimate.components, estimate.n_factors
        effects = Effects.of(parts)
        self._weights, self._resid = panel.cell_weights, panel.weighted(estimate.resid)
        self._series = effects.time_basis(panel, parts.factors)
        self._traits = effects.unit_basis(panel, parts.loadings if rank else None)
        self._x, self._to_params = whiten(panel, effects.remove(panel.x, panel).resid)
        self._weighted = panel.weighted(self._x)
        self._roots = inverse_root(unit_grams(self._weights.astype(float), self._series))[0]
        # Maps a unit's own coefficients to the period coefficients that they multiply.
        self._pairing = np.zeros((self._series.shape[1], self._traits.shape[1]))
        self._pairing[len(self._pairing) - rank :, effects.time :] = np.eye(rank)
        self._size = len(self._x) + panel.n_periods * self._traits.shape[1]
        self._inverse = self._inverted(self._hessian())

    def changes(self, clusters: Clusters) -> tuple[Floats, Booleans]:
        """Return the slopes of (H − H_g)⁻¹s_g for each cluster, and whether they were found.

        The series Σ_j (H⁻¹H_g)^j H⁻¹s_g does not settle for a cluster that carries most of a
        factor or a slope; there one Newton step is no guide.
        """
        codes, size = clusters.codes[:, 0], len(self._x)
        term = clusters.add_up(self._gradient(np.arange(len(codes)), self._resid)) @ self._inverse
        total = term[:, :size].copy()
        scale = np.abs(total).max(initial=0)
        floor = scale * (_TOLERANCE if len(clusters) <= _MANY_CLUSTERS else _ROUGH_TOLERANCE)
        active = np.ones(len(clusters), dtype=bool)
        for _ in range(_MOST_TERMS):
            units = np.flatnonzero(active[codes])
            products = self._times_own_hessian(units, term[codes[units]])
            among = Clusters(np.cumsum(active)[codes[units]] - 1, clusters.labels[active], "")
            term[active] = among.add_up(products) @ self._inverse
            total[active] += term[active, :size]
            lengths = np.abs(term[:, :size]).max(axis=1, initial=0)
            active &= (floor < lengths) & (lengths < 1e6 * scale)
            if not active.any():
                break
        return total @ self._to_params.T, lengths <= max(floor, 1e-3 * scale)

    def _gradient(self, units: Floats, values: Floats) -> Floats:
        """Return J_i'v_i for some units' (n, T) values."""
        periods = values[:, :, None] * self._traits[units, None, :]
        slopes = np.einsum("knt,nt->nk", self._x[:, units], values)
        return np.hstack([slopes, periods.reshape(len(units), -1)])

    def _times_own_hessian(self, units: Floats, steps: Floats) -> Floats:
        """Return H_i d_i for some units' steps d_i."""
        size, weights, resid = len(self._x), self._weights[units], self._resid[units]
        periods = steps[:, size:].reshape(*weights.shape, -1)
        moved = np.einsum("knt,nk->nt", self._weighted[:, units], steps[:, :size])
        moved += (periods @ self._traits[units, :, None])[..., 0] * weights
        pull = moved @ self._series - (resid[:, None] @ periods)[:, 0] @ self._pairing.T
        roots = self._roots[units]
        own = (roots @ (roots.swapaxes(1, 2) @ pull[..., None]))[..., 0]
        product = self._gradient(units, moved - own @ self._series.T * weights)
        curvature = resid[:, :, None] * (own @ self._pairing)[:, None, :]
        product[:, size:] += curvature.reshape(len(units), -1)
        return product

    def _hessian(self) -> Floats:
        """Return Σ_i H_i."""
        x, traits, size = self._x, self._traits, len(self._x)
        (n_units, n_periods), q = self._weights.shape, traits.shape[1]
        by_period, periods = np.zeros((n_periods, q, n_periods, q)), np.arange(n_periods)
        by_period[periods, :, periods, :] = unit_grams(self._weights.T.astype(float), traits)
        mixed = (self._weighted.swapaxes(1, 2) @ traits).reshape(size, n_periods * q)
        hessian = np.block(
            [
                [cross_products(self._weighted, x), mixed],
                [mixed.T, by_period.reshape(n_periods * q, -1)],
            ]
        )
        for rows in blocks(n_units, self._size * self._series.shape[1]):
            roots = self._roots[rows].swapaxes(1, 2)
            whitened = roots @ self._series.T * self._weights[rows, None]
            coupling = whitened[..., None] * traits[rows, None, None, :]
            coupling -= self._resid[rows, None, :, None] * (roots @ self._pairing)[:, :, None, :]
            slopes = whitened @ x[:, rows].transpose(1, 2, 0)
            flat = coupling.reshape(*slopes.shape[:2], n_periods * q)
            flat = np.concatenate([slopes, flat], axis=2).reshape(-1, self._size)
            hessian -= flat.T @ flat
        return hessian

    def _inverted(self, hessian: Floats) -> Floats:
        """Invert on the steps orthogonal to the series, since the others only renormalise."""
        size, basis = len(self._x), orthonormalise(self._series)[0]
        complement = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]
        free = np.kron(complement, np.eye(self._traits.shape[1]))
        steps = np.zeros((self._size, size + free.shape[1]))
        steps[:size, :size], steps[size:, size:] = np.eye(size), free
        root = steps @ inverse_root(steps.T @ hessian @ steps)[0]
        return root @ root.T
