"""A panel regression's design, kept in blocks so that reweighted solves are cheap."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelformula.numerics.arrays import CACHED_CELLS, Booleans, Floats, Integers, blocks
from panelformula.numerics.group_equations import GroupColumns


@dataclass(frozen=True, eq=False)
class BlockDesign:
    """The fit x_it'β + own_it'a_i + traits_i'c_t, on the observed cells of a grid.

    The methods take grids with leading axes too, such as one for each of several quantiles. Each
    grid gets the same calls to BLAS as it would alone, so the others do not change its rounding.
    """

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

    @property
    def batch_cells(self) -> int:
        """How many cells a batch of problems on this design may have; groups allow no batches."""
        if self.groups:
            return 0
        return CACHED_CELLS if self.is_separable else 2 * CACHED_CELLS

    def grid_for(self, problems: Floats) -> tuple[int, ...]:
        """Return the shape of some problems' cells: (N, T), or (Q, N, T) for Q joint problems."""
        grid = self.x.shape[1:]
        return grid if self.is_separable or len(problems) == 1 else (len(problems), *grid)

    def transposed(self) -> BlockDesign:
        """Swap the roles of units and periods."""
        mask = None if self.mask is None else np.ascontiguousarray(self.mask.T)
        x = np.ascontiguousarray(self.x.swapaxes(1, 2))
        weights = None if self.weights is None else np.ascontiguousarray(self.weights.T)
        return BlockDesign(x, np.ascontiguousarray(self.traits.T), self.own.T, mask, weights)

    def of_units(self, rows: Booleans | Integers | slice) -> BlockDesign:
        """Return the design of some units; it must have no groups."""
        return replace(self.own_part(rows), x=self.x[:, rows], traits=self.traits[rows])

    def in_parts(self) -> list[tuple[slice, BlockDesign]]:
        """Cut the design into runs of units that fit in the cache."""
        _, n_units, n_periods = self.x.shape
        return [(rows, self.of_units(rows)) for rows in blocks(n_units, n_periods, CACHED_CELLS)]

    def own_part(self, rows: Booleans | Integers | slice) -> BlockDesign:
        """Return some units' own regressors, with the common coefficients held fixed."""
        own = self.own if self.own.ndim == 2 else self.own[rows]
        mask = None if self.mask is None else self.mask[rows]
        weights = None if self.weights is None else self.weights[rows]
        return BlockDesign(self.x[:0, rows], own, self.traits[rows, :0], mask, weights)

    def weighted(self, values: Floats) -> Floats:
        """Multiply values by the losses' weights."""
        return values if self.weights is None else values * self.weights

    def observed(self, values: Floats) -> Floats:
        """Zero the cells outside the sample."""
        return values if self.mask is None else values * self.mask

    def own_moments(self, values: Floats) -> Floats:
        """Return Σ_t own_it·values_it, (..., N, m)."""
        if self.own.ndim == 2:
            return values @ self.own.T
        if self.own.shape[1] == 1:
            return np.vecdot(self.own, values[..., None, :])
        return (self.own @ values[..., None])[..., 0]

    def own_fit(self, coefs: Floats) -> Floats:
        """Return own_it'a_i, (..., N, T), in empty cells too."""
        if self.own.shape[-2] == 1:
            return coefs * self.own[..., 0, :]
        if self.own.ndim == 2:
            return coefs @ self.own
        return (coefs[..., None, :] @ self.own)[..., 0, :]

    def own_grams(self, weights: Floats) -> Floats:
        """Return Σ_t weights_it·own_it·own_it', (..., N, m, m)."""
        m = self.own.shape[-2]
        if self.own.ndim == 2:
            return (weights @ self._own_products.T).reshape(*weights.shape[:-1], m, m)
        if m == 1:
            return np.vecdot(self._own_products, weights[..., None, :])[..., None]
        return (self.own * weights[..., None, :]) @ self.own.swapaxes(1, 2)

    @cached_property
    def _own_products(self) -> Floats:
        *units, m, n_periods = self.own.shape
        products = self.own[..., None, :] * self.own[..., None, :, :]
        return products.reshape(*units, m * m, n_periods)

    def common_moments(self, values: Floats) -> Floats:
        """Return the products of (..., N, T) values with the slopes' and the periods' columns."""
        *batch, n_units, n_periods = values.shape
        cells = n_units * n_periods
        slopes = values.reshape(*batch, cells) @ self.x.reshape(len(self.x), cells).T
        if not self.traits.shape[1]:
            return slopes
        periods = values.swapaxes(-1, -2) @ self.traits
        return np.concatenate([slopes, periods.reshape(*batch, n_periods * periods.shape[-1])], -1)

    def fit(self, own: Floats, common: Floats) -> Floats:
        """Return the fit of the units' (..., N, m) coefficients, and the slopes' and periods'."""
        if own.ndim == 2 and len(own) > 1 and math.prod(self.x.shape[1:]) > 4 * CACHED_CELLS:
            fitted = np.empty(self.x.shape[1:])
            for rows, part in self.in_parts():
                fitted[rows] = part.fit(own[rows], common)
            return fitted
        fitted, k, q = self.own_fit(own), len(self.x), self.traits.shape[1]
        if k == 1:
            fitted += common[..., :1, None] * self.x[0]
        elif k:
            fitted += (common[..., None, :k] @ self.x.reshape(k, -1)).reshape(fitted.shape)
        if q:
            periods = common[..., k:].reshape(*common.shape[:-1], -1, q)
            fitted += self.traits @ periods.swapaxes(-1, -2)
        if self.mask is not None:
            fitted *= self.mask
        return fitted
