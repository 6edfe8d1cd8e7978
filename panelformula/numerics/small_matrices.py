"""Factorise many small symmetric matrices, with each step of the elimination taken in all at once.

For hundreds of 3 × 3 matrices that is several times as fast as a call to LAPACK for each.
"""

from __future__ import annotations

import numpy as np

from panelformula.numerics.arrays import Floats, Integers, inverse_root

#: From this many matrices on, eliminating in all at once is the faster way.
MANY_MATRICES = 24
# A unit-diagonal matrix whose inverse has a smaller trace than this is clearly of full rank.
_WELL_CONDITIONED = 1e8


def stacked_root(gram: Floats) -> Floats:
    """Return the inverse Cholesky factors R, with RR' = A⁻¹, of (..., m, m) matrices A.

    A matrix that is not positive definite gets a last entry that is not finite.
    """
    m = gram.shape[-1]
    rows = np.zeros((m, 2 * m, gram.size // (m * m)))
    rows[:, :m] = gram.reshape(-1, m, m).transpose(1, 2, 0)
    with np.errstate(all="ignore"):
        for j in range(m):
            rows[j, m + j] = 1
            row = rows[j, j : m + j + 1]
            row /= np.sqrt(row[0])
            if j + 1 < m:
                rows[j + 1 :, j : m + j + 1] -= row[1 : m - j, None] * row
    return rows[:, m:].T.reshape(gram.shape)


def inverse_roots(grams: Floats) -> tuple[Floats, Integers]:
    """Do the job of `inverse_root` on (N, m, m) matrices, by Cholesky where the rank is clear."""
    count, size, _ = grams.shape
    # The check of the rank has a cost too, which takes more matrices to repay.
    if size < 2 or count < 2 * MANY_MATRICES:
        return inverse_root(grams)
    root, rank = np.ascontiguousarray(stacked_root(grams)), np.full(count, size)
    with np.errstate(all="ignore"):
        doubtful = ~(np.einsum("nii,nij->n", grams, root * root) < _WELL_CONDITIONED)
    if doubtful.any():
        root[doubtful], rank[doubtful] = inverse_root(grams[doubtful])
    return root, rank


def stacked_inverse(grams: Floats) -> tuple[Floats, Floats]:
    """Return the inverses of (n, m, m) positive definite matrices, and the inverses' log det."""
    work = grams.transpose(1, 2, 0).copy()
    pivots = np.empty(work.shape[1:])
    for j, pivot in enumerate(pivots):
        column = work[:, j].copy()
        pivot[:] = column[j]
        if not pivot.all():
            raise np.linalg.LinAlgError("Singular matrix")
        work[:, j], work[j, j], column[j] = 0, 1, 0
        work[j] /= pivot
        work -= column[:, None] * work[j]
    return work.transpose(2, 0, 1), -np.log(np.abs(pivots)).sum(axis=0)
