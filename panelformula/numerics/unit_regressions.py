"""Batched least squares where each unit has regressors of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.numerics.arrays import (
    Floats,
    Integers,
    blocks,
    inverse_root,
    unit_cross_products,
)
from panelformula.numerics.small_matrices import inverse_roots

#: A block of units with this many numbers stays in the processor's cache between operations.
CACHED = 2**17


@dataclass(frozen=True, eq=False)
class UnitRegressions:
    """The regressions of J series on m, unit by unit."""

    resid: Floats  # (J, N, T)
    coefs: Floats  # (N, m, J)
    root: Floats  # (N, m, m); root @ root' is a generalised inverse of the Gram matrix
    rank: Integers  # (N,)

    @property
    def inverse(self) -> Floats:
        """The generalised inverses of the regressors' Gram matrices."""
        return self.root @ self.root.swapaxes(1, 2)


def regress_units(values: Floats, *regressors: Floats) -> UnitRegressions:
    """Regress (J, N, T) values on groups of (m, N, T) regressors, which may be collinear or absent.

    A group that all units share may be (m, 1, T).
    """
    (n_values, n_units, length), size = values.shape, sum(map(len, regressors))
    if size and all(group.shape[1] == 1 for group in regressors):
        return _regress_on_shared(values, np.concatenate(regressors, dtype=float)[:, 0])
    resid, coefs = np.empty(values.shape), np.empty((n_units, size, n_values))
    root, rank = np.empty((n_units, size, size)), np.empty(n_units, dtype=int)
    for units in blocks(n_units, (size + n_values) * length, 2 * CACHED):
        own = values[:, units]
        groups = [np.broadcast_to(of_units(g, units), (len(g), *own.shape[1:])) for g in regressors]
        stacked = np.concatenate([*groups, own], dtype=float)
        products = unit_cross_products(stacked[:size], stacked)
        root[units], rank[units] = inverse_roots(products[..., :size])
        coefs[units] = root[units] @ (root[units].swapaxes(1, 2) @ products[..., size:])
        np.subtract(own, mix_units(stacked[:size], coefs[units]), out=resid[:, units])
    return UnitRegressions(resid, coefs, root, rank)


def _regress_on_shared(values: Floats, series: Floats) -> UnitRegressions:
    """Regress every unit on the same (m, T) series, whose Gram matrix is inverted once."""
    (root, rank), n_units = inverse_root(series @ series.T), values.shape[1]
    coefs = values @ series.T @ root @ root.T
    resid = np.dot(coefs.reshape(-1, len(series)), series).reshape(values.shape)
    np.subtract(values, resid, out=resid)
    roots, ranks = np.tile(root, (n_units, 1, 1)), np.full(n_units, rank)
    return UnitRegressions(resid, coefs.transpose(1, 2, 0), roots, ranks)


def of_units(series: Floats, units: slice) -> Floats:
    """Return some units' rows of (..., N, T) series, or the (..., 1, T) row that all share."""
    return series if series.shape[-2] == 1 else series[..., units, :]


def squares(values: Floats) -> Floats:
    """Sum squares over time, the last axis."""
    return np.einsum("...t,...t->...", values, values)


def mix_units(series: Floats, weights: Floats) -> Floats:
    """Combine (m, N, T) series by each unit's (N, m, J) weights into (J, N, T)."""
    return (weights.swapaxes(1, 2) @ series.swapaxes(0, 1)).swapaxes(0, 1)


def sweep(grams: Floats) -> tuple[Floats, Floats]:
    """Regress the first variable of (..., m, m) Gram matrices on the others, X.

    Returns [[RSS, b'], [b, −(X'X)⁻¹]] and log det X'X. Columns of zeros are passed over.
    """
    # With the batch on the last axes, numpy's inner loops are long.
    swept = grams.T.copy()
    floor, log_det = 1e-14 * np.abs(np.einsum("kk...->k...", swept)), np.zeros(swept.shape[2:])
    for k in range(1, len(swept)):
        usable = swept[k, k] > floor[k]
        pivot = np.where(usable, swept[k, k], 1)
        row = swept[k] * (usable / pivot)
        swept -= swept[k][:, None] * row
        swept[k] = swept[:, k] = row
        swept[k, k] = -1.0 * usable / pivot
        log_det += np.log(pivot)
    swept[0, 0] = np.maximum(swept[0, 0], floor[0])
    return swept.T, log_det.T
