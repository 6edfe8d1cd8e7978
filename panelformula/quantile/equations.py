"""The weighted normal equations of a block design, which every quantile step solves."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from panelformula.numerics.arrays import CACHED_CELLS, Floats, blocks, combine, cross_products
from panelformula.numerics.group_equations import GroupEquations
from panelformula.numerics.small_matrices import MANY_MATRICES, stacked_root
from panelformula.quantile.block_design import BlockDesign

#: Takes symmetric matrices A and the size of their diagonals; returns R with RR' ≈ A⁻¹.
Root: TypeAlias = Callable[[Floats, Floats], Floats]

_LEAST_RIDGE = 1e-14


def ridge_root(gram: Floats, size: Floats) -> Floats:
    """Invert by Cholesky, with the least ridge that rounding and free directions need."""
    size, m = np.where(size > 0, size, 1), gram.shape[-1]
    if m <= 1:
        return 1 / np.sqrt(np.maximum(gram, _LEAST_RIDGE * size[..., None]))
    if size.ndim > 1 and size.shape[-2] >= MANY_MATRICES:
        ridged = gram.copy()
        _diagonal(ridged)[...] += _LEAST_RIDGE * size
        if np.isfinite((root := stacked_root(ridged))[..., -1, -1]).all():
            return root
    scale, ridge = 1 / np.sqrt(size), _LEAST_RIDGE
    scaled = gram * scale[..., :, None] * scale[..., None, :]
    while True:
        try:
            lower = np.linalg.cholesky(scaled + ridge * np.eye(m))
        except np.linalg.LinAlgError:
            if ridge > 1:
                raise
            ridge *= 30
        else:
            return scale[..., :, None] * np.linalg.inv(lower).swapaxes(-1, -2)


def _diagonal(matrices: Floats) -> Floats:
    return np.einsum("...ii->...i", matrices)


class NormalEquations:
    """X'WX for (..., N, T) weights, factorised once for several right-hand sides.

    The units' m × m blocks are inverted in one batch, which leaves a dense system in the
    slopes and the period coefficients alone. Weights and moments are zero outside the sample.
    """

    def __init__(self, design: BlockDesign, weights: Floats, root: Root = ridge_root) -> None:
        self._design = design
        grams = design.own_grams(weights)
        self._unit_root = root(grams, _diagonal(grams))
        if design.is_separable:
            return
        coupling, dense = _common_blocks(design, weights)
        if grams.shape[-1] == 1:
            coupling *= self._unit_root
        else:
            coupling = self._unit_root.swapaxes(-1, -2) @ coupling
        self._coupling = coupling.reshape(*dense.shape[:-2], -1, dense.shape[-1])
        net = dense - self._coupling.swapaxes(-1, -2) @ self._coupling
        self._dense_root = root(net, _diagonal(dense))

    def solve(self, moments: Floats) -> tuple[Floats, Floats]:
        """Return (X'WX)⁻¹X'v: the units' own coefficients, and the common ones."""
        design = self._design
        own = np.einsum("...m,...mj->...j", design.own_moments(moments), self._unit_root)
        common = own[..., 0, :0]
        if not design.is_separable:
            net = design.common_moments(moments[..., None, :, :])
            net -= own.reshape(*own.shape[:-2], 1, -1) @ self._coupling
            column = self._dense_root @ (net @ self._dense_root).swapaxes(-1, -2)
            own -= (self._coupling @ column).reshape(own.shape)
            common = column[..., 0]
        return np.einsum("...mj,...j->...m", self._unit_root, own), common

    def fit(self, moments: Floats) -> Floats:
        """Return X(X'WX)⁻¹X'v as a grid; for a regression of y, v is Wy."""
        return self._design.fit(*self.solve(moments))


def _common_blocks(design: BlockDesign, weights: Floats) -> tuple[Floats, Floats]:
    """Return the common columns' cross-products with the units' own, and with themselves."""
    (k, n_units, n_periods), q, batch = design.x.shape, design.traits.shape[1], weights.shape[:-2]
    m, size = design.own.shape[-2], k + n_periods * q
    coupling, dense = np.empty((*batch, n_units, m, size)), np.zeros((*batch, size, size))
    runs = blocks(n_units, weights.size // n_units, 2 * CACHED_CELLS) if k else []
    for rows in runs:
        part = design if len(runs) == 1 else design.of_units(rows)
        weighted = part.x * weights[..., None, rows, :]
        if part.own.ndim == 3 and m > 1:  # one product for each unit, not K of them
            coupling[..., rows, :, :k] = part.own @ _slopes_last(weighted)
        else:
            coupling[..., rows, :, :k] = _slopes_last(part.own_moments(weighted))
        dense[..., :k, :] += part.common_moments(weighted)
    if q:
        dense[..., k:, :k] = dense[..., :k, k:].swapaxes(-1, -2)
        cells = (weights[..., None, :] * design.own)[..., None] * design.traits[:, None, None]
        coupling[..., k:] = cells.reshape(*batch, n_units, m, size - k)
        places = k + np.arange(n_periods * q).reshape(n_periods, q)
        pairs = (design.traits[:, :, None] * design.traits[:, None]).reshape(n_units, q * q)
        grams = (weights.swapaxes(-1, -2) @ pairs).reshape(*batch, n_periods, q, q)
        dense[..., places[:, :, None], places[:, None]] = grams
    return coupling, dense


def _slopes_last(values: Floats) -> Floats:
    return values.swapaxes(-3, -2).swapaxes(-2, -1)


class GroupedEquations:
    """`NormalEquations` for one grid with groups: the effects first, and then the slopes."""

    def __init__(self, design: BlockDesign, weights: Floats) -> None:
        self._design, self._weights = design, weights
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
        fitted = self._fit_effects(moments)
        rest = cross_products(self._x, (moments - self._weights * fitted)[None])[:, 0]
        return fitted + combine(self._x, self._root @ (rest @ self._root))
