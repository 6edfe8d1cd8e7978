"""Array types, and small batched linear algebra."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Integers: TypeAlias = NDArray[Any]
Booleans: TypeAlias = NDArray[Any]

#: Eigenvalues of a unit-diagonal cross-product below this count as zero.
RANK_TOLERANCE = 1e-11
#: Work on this many cells at a time stays in the processor's cache, and needs no fresh memory.
CACHED_CELLS = 2**15
_FEW_ROWS = 5


def cross_products(left: Floats, right: Floats) -> Floats:
    """Sum products over all cells: (K, N, T) and (L, N, T) give (K, L)."""
    cells = left.shape[-2] * left.shape[-1]
    left, right = left.reshape(len(left), cells), right.reshape(len(right), cells)
    # BLAS multiplies a few very long rows much faster one at a time.
    if not 0 < len(right) <= _FEW_ROWS:
        return left @ right.T
    if len(right) == 1 or cells <= 8 * CACHED_CELLS:
        return np.array([left @ row for row in right]).T
    runs = blocks(cells, 1, 2 * CACHED_CELLS)
    return np.sum([[left[:, run] @ row for row in right[:, run]] for run in runs], axis=0).T


def unit_cross_products(left: Floats, right: Floats) -> Floats:
    """Sum products over time, unit by unit: (K, N, T) and (L, N, T) give (N, K, L)."""
    return left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)


def combine(x: Floats, coefficients: Floats) -> Floats:
    """Return x'b as (N, T), for common (K,) or unit-specific (N, K) coefficients."""
    if coefficients.ndim == 1:
        flat = x.reshape(len(x), math.prod(x.shape[1:]))
        return np.dot(coefficients, flat).reshape(x.shape[1:])
    return np.einsum("knt,nk->nt", x, coefficients)


def recombine(weights: Floats, x: Floats, *, overwrite: bool = False) -> Floats:
    """Return the (L, N, T) combinations that (L, K) weights make of x, in its place if allowed."""
    cells, weights = x.shape[1] * x.shape[2], np.ascontiguousarray(weights)
    flat = x.reshape(len(x), cells)
    out = flat if overwrite and len(weights) == len(x) else np.empty((len(weights), cells))
    for run in blocks(cells, 1, CACHED_CELLS // 4):
        np.matmul(weights, flat[:, run], out=out[:, run])
    return out.reshape(len(weights), *x.shape[1:])


def inverse_root(gram: Floats) -> tuple[Floats, Integers]:
    """Return R such that RR' is a generalised inverse of each Gram matrix, and the ranks.

    The matrices, (..., m, m), are scaled to a unit diagonal first, so that the rank does
    not depend on units of measurement.
    """
    diagonal = np.einsum("...ii->...i", gram)
    scale = np.divide(
        1, np.sqrt(np.abs(diagonal)), out=np.zeros(diagonal.shape), where=diagonal > 0
    )
    if gram.shape[-1] <= 1:
        return scale[..., None], (scale > 0).sum(axis=-1)
    values, vectors = np.linalg.eigh(gram * scale[..., :, None] * scale[..., None, :])
    kept = values > RANK_TOLERANCE
    weights = kept / np.sqrt(np.where(kept, values, 1))
    return scale[..., :, None] * vectors * weights[..., None, :], kept.sum(axis=-1)


def invert_gram(gram: Floats) -> Floats:
    """Return a scale-free generalised inverse of each positive semidefinite matrix."""
    if gram.shape[-1] == 1:
        return 1 / np.where(gram > 0, gram, np.inf)
    root, _ = inverse_root(gram)
    return root @ np.swapaxes(root, -1, -2)


def blocks(count: int, width: int, budget: int = 2**20) -> list[slice]:
    """Cut ``count`` rows of ``width`` numbers into slices of about ``budget`` numbers."""
    size = max(1, budget // max(1, width))
    return [slice(start, start + size) for start in range(0, count, size)]
