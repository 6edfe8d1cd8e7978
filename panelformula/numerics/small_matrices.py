"""Factorise many small symmetric matrices, with each step of the elimination taken in all at once.

For hundreds of 3 × 3 matrices that is several times as fast as a call to LAPACK for each.
"""

from __future__ import annotations

import numpy as np

from panelformula.numerics.arrays import Floats

#: From this many matrices on, eliminating in all at once is the faster way.
MANY_MATRICES = 24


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
