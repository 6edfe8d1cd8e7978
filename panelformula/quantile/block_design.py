"""A panel regression's design, kept in blocks so that reweighted solves are cheap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from panelformula.numerics.arrays import Booleans, Floats, Integers, combine, cross_products
from panelformula.numerics.group_equations import GroupColumns, GroupEquations
from panelformula.numerics.projection import unit_grams

#: Takes symmetric matrices A and the size of their diagonals; returns R with RR' ≈ A⁻¹.
Root: TypeAlias = Callable[[Floats, Floats], Floats]


def ridge_root(gram: Floats, size: Floats) -> Floats:
    """Invert by Cholesky, with the least ridge that rounding and free directions need."""
    scale = 1 / np.sqrt(np.where(size > 0, size, 1))
    scaled = gram * scale[..., :, None] * scale[..., None, :]
    if gram.shape[-1] == 1:
        return scale[..., None] / np.sqrt(np.maximum(scaled, 1e-14))
    ridge = 1e-14
    while True:
        try:
            lower = np.linalg.cholesky(scaled + ridge * np.eye(gram.shape[-1]))
        except np.linalg.LinAlgError:
            if ridge > 1:
                raise
            ridge *= 30
        else:
            return scale[..., :, None] * np.linalg.inv(lower).swapaxes(-1, -2)


@dataclass(frozen=True, eq=False)
class BlockDesign:
    """The fit x_it'β + own_it'a_i + traits_i'c_t, on the observed cells of a grid."""

    x: Floats  # (K, N, T), zero outside the sample
    own: Floats  # (m, T) if all units have the same series, else (N, m, T)
    traits: Floats  # (N, q)
    mask: Booleans | None  # None if every cell is observed
    weights: Floats | None = None  # (N, T), of the cells' losses; one outside the sample
    groups: tuple[GroupColumns, ...] = ()  # further effects; ``own`` is then (m, T)

    @classmethod
    def by_unit(cls, own: Floats, mask: Booleans, weights: Floats | None = None) -> BlockDesign:
        """Return the design of N separate regressions."""
        x, traits = np.empty((0, *mask.shape)), np.empty((len(mask), 0))
        return cls(x, own, traits, None if mask.all() else mask, weights)

    @property
    def is_separable(self) -> bool:
        """Whether the units have no coefficient in common."""
        return len(self.x) + self.traits.shape[1] + len(self.groups) == 0

    @property
    def is_better_transposed(self) -> bool:
        """Whether eliminating the periods would leave a smaller system than the units do."""
        _, n_units, n_periods = self.x.shape
        is_larger = n_periods * self.traits.shape[1] > n_units * len(self.own)
        return self.own.ndim == 2 and is_larger and not self.groups

    def transposed(self) -> BlockDesign:
        """Swap the roles of units and periods."""
        mask = None if self.mask is None else np.ascontiguousarray(self.mask.T)
        x = np.ascontiguousarray(self.x.swapaxes(1, 2))
        weights = None if self.weights is None else np.ascontiguousarray(self.weights.T)
        return BlockDesign(x, np.ascontiguousarray(self.traits.T), self.own.T, mask, weights)

    def own_part(self, rows: Booleans | Integers | slice) -> BlockDesign:
        """Return some units' own regressors, with the common coefficients held fixed."""
        own = self.own if self.own.ndim == 2 else self.own[rows]
        mask = None if self.mask is None else self.mask[rows]
        weights = None if self.weights is None else self.weights[rows]
        return BlockDesign(self.x[:0, rows], own, self.traits[rows, :0], mask, weights)

    def weighted(self, values: Floats) -> Floats:
        """Multiply values, in any shape that holds all the cells, by the losses' weights."""
        return values if self.weights is None else values * self.weights.reshape(values.shape)

    def observed(self, values: Floats) -> Floats:
        """Zero the cells outside the sample."""
        return values if self.mask is None else values * self.mask

    def own_moments(self, values: Floats) -> Floats:
        """Return Σ_t own_it·values_it, (N, m)."""
        if self.own.ndim == 2:
            return values @ self.own.T
        return (self.own @ values[:, :, None])[..., 0]

    def own_fit(self, coefs: Floats) -> Floats:
        """Return own_it'a_i, (N, T), in empty cells too."""
        if self.own.shape[-2] == 1:
            return coefs * self.own[..., 0, :]
        return coefs @ self.own if self.own.ndim == 2 else (coefs[:, None] @ self.own)[:, 0]

    def own_grams(self, weights: Floats) -> Floats:
        """Return Σ_t weights_it·own_it·own_it', (N, m, m)."""
        if self.own.ndim == 2:
            return unit_grams(weights, self.own.T)
        return (self.own * weights[:, None]) @ self.own.swapaxes(1, 2)


class GroupedEquations:
    """`NormalEquations` for a design with groups: the effects first, and then the slopes."""

    def __init__(self, design: BlockDesign, weights: Floats) -> None:
        self._design, self._weights = design, design.observed(weights)
        self._effects = GroupEquations(self._weights, design.own.T, design.traits, design.groups)
        self._x = design.x.copy()
        for grid in self._x:
            grid -= self._fit_effects(grid * self._weights)
        gram = cross_products(self._x * self._weights, self._x)
        self._root = ridge_root(gram, np.diag(gram))

    def _fit_effects(self, moments: Floats) -> Floats:
        return self._design.observed(self._effects.fit(*self._effects.solve(moments)))

    def fit(self, moments: Floats) -> Floats:
        """Return X(X'WX)⁻¹X'v as an (N, T) grid."""
        moments = self._design.observed(moments)
        fitted = self._fit_effects(moments)
        rest = cross_products(self._x, (moments - self._weights * fitted)[None])[:, 0]
        return fitted + combine(self._x, self._root @ (rest @ self._root))


class NormalEquations:
    """X'WX, factorised once for several right-hand sides.

    The units' m × m blocks are inverted in one batch, which leaves a dense system in the
    slopes and the period coefficients alone.
    """

    def __init__(self, design: BlockDesign, weights: Floats, root: Root = ridge_root) -> None:
        self._design = design
        weights = design.observed(weights)
        grams = design.own_grams(weights)
        self._unit_root = root(grams, np.einsum("nmm->nm", grams))
        if design.is_separable:
            return
        coupling, dense = self._common_blocks(weights)
        whitened = self._unit_root.swapaxes(1, 2) @ coupling
        self._coupling = whitened.reshape(-1, len(dense))
        self._dense_root = root(dense - self._coupling.T @ self._coupling, np.diag(dense))

    def _common_blocks(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the common columns' cross-products with the units' own, and with themselves."""
        design = self._design
        (k, n_units, n_periods), q = design.x.shape, design.traits.shape[1]
        m, size = design.own.shape[-2], k + n_periods * q
        coupling, dense = np.empty((n_units, m, size)), np.zeros((size, size))
        for j, grid in enumerate(design.x):
            weighted = grid * weights
            coupling[:, :, j] = design.own_moments(weighted)
            dense[j, j:] = dense[j:, j] = self._common_moments(weighted, first=j)
        if q:
            cells = (weights[:, None] * design.own)[..., None] * design.traits[:, None, None]
            coupling[:, :, k:] = cells.reshape(n_units, m, size - k)
            places = k + np.arange(n_periods * q).reshape(n_periods, q)
            dense[places[:, :, None], places[:, None]] = unit_grams(weights.T, design.traits)
        return coupling, dense

    def _common_moments(self, values: Floats, first: int = 0) -> Floats:
        slopes = cross_products(self._design.x[first:], values[None])[:, 0]
        return np.append(slopes, values.T @ self._design.traits)

    def fit(self, moments: Floats) -> Floats:
        """Return X(X'WX)⁻¹X'v as an (N, T) grid; for a regression of y, v is Wy."""
        design = self._design
        moments = design.observed(moments)
        own = np.einsum("nm,nmj->nj", design.own_moments(moments), self._unit_root)
        if design.is_separable:
            return design.observed(design.own_fit(np.einsum("nmj,nj->nm", self._unit_root, own)))
        net = self._common_moments(moments) - own.ravel() @ self._coupling
        common = self._dense_root @ (net @ self._dense_root)
        own -= (self._coupling @ common).reshape(own.shape)
        fitted = design.own_fit(np.einsum("nmj,nj->nm", self._unit_root, own))
        k, q = len(design.x), design.traits.shape[1]
        if k:
            fitted += np.dot(common[:k], design.x.reshape(k, -1)).reshape(fitted.shape)
        if q:
            fitted += design.traits @ common[k:].reshape(-1, q).T
        return design.observed(fitted)
