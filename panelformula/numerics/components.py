"""Principal components of a panel."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from panelformula.numerics.arrays import Floats


def spectrum(values: Floats) -> Floats:
    """Return the eigenvalues of X'X in decreasing order, from the smaller cross-product."""
    gram = values.T @ values if values.shape[1] <= len(values) else values @ values.T
    return np.maximum(np.linalg.eigvalsh(gram)[::-1], 0)


def principal_components(values: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the factors (T, r) and loadings (N, r) of the best rank-r fit to (N, T) values.

    Nothing is centred. They are normalised as by `normalise_factors`.
    """
    n_units, n_periods = values.shape
    if count == 0:
        return np.empty((n_periods, 0)), np.empty((n_units, 0))
    tall = values if n_periods <= n_units else values.T
    vectors = _leading_vectors(tall.T @ tall, count)
    if n_periods <= n_units:
        return normalise_factors(vectors, values @ vectors)
    return normalise_factors(values.T @ vectors, vectors)


def _leading_vectors(gram: Floats, count: int) -> Floats:
    """Return the eigenvectors of the largest eigenvalues; a few take a third of the time of all."""
    size = len(gram)
    if 10 * count < size:
        vectors = linalg.eigh(gram, subset_by_index=(size - count, size - 1), check_finite=False)[1]
        if vectors.shape[1] == count:  # where eigenvalues tie, LAPACK can return too few
            return vectors
    return np.linalg.eigh(gram)[1][:, -count:]


def normalise_factors(factors: Floats, loadings: Floats) -> tuple[Floats, Floats]:
    """Rotate to F'F/T = I and a decreasing diagonal Λ'Λ, with loadings that sum above zero."""
    basis, triangle = np.linalg.qr(factors)
    left, singular, right = np.linalg.svd(loadings @ triangle.T, full_matrices=False)
    # Centred loadings sum to zero; their skewness then fixes the sign.
    total = left.sum(axis=0)
    sign = np.where(np.where(np.abs(total) > 1e-8, total, (left**3).sum(axis=0)) < 0, -1, 1)
    root = np.sqrt(len(factors))
    return basis @ right.T * sign * root, left * singular * sign / root
