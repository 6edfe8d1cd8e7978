"""Carry a unit's loadings outside the periods in which it was seen."""

from __future__ import annotations

import numpy as np

from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.numerics.arrays import Floats, invert_gram
from panelformula.numerics.projection import unit_grams

_ROUNDS = 30
#: Each unit's variance counts this many observations at the median variance.
_PRIOR_CELLS = 4


def unseen_cell_shifts(estimate: Estimate) -> Floats:
    """Return what to add to a robust fit's (N, T) predictions in the cells outside its sample.

    A unit's own loadings fit its own periods, but those may say little about how it moves with
    a factor elsewhere. So the loadings are shrunk towards their common law there, each as far
    as it is in doubt, and the unit's effects move to keep its average fit.
    """
    panel, parts = estimate.panel, estimate.components
    if not estimate.robust_factors or panel.is_balanced:
        return np.zeros(panel.mask.shape)
    basis, on_effects, _ = _partial_moments(estimate)
    change = shrunk_loadings(estimate) - parts.loadings
    own = np.hstack([-np.einsum("npr,nr->np", on_effects, change), change])
    return own @ basis.T * ~panel.mask


def shrunk_loadings(estimate: Estimate) -> Floats:
    """Return the (N, r) posterior means of the loadings, given the factors and a normal law."""
    counts, resid, loadings = (
        estimate.panel.unit_counts,
        estimate.resid,
        estimate.components.loadings,
    )
    assert loadings is not None
    basis, _, information = _partial_moments(estimate)
    squares = np.einsum("nt,nt->n", resid, resid) - resid.sum(axis=1) ** 2 / counts
    freedom = np.maximum(counts - basis.shape[1], 1)
    typical = np.median(squares / freedom) + 1e-12 * np.mean(loadings**2) + 1e-300
    variances = (squares + _PRIOR_CELLS * typical) / (freedom + _PRIOR_CELLS)
    return _shrink(loadings, information / variances[:, None, None])


def _partial_moments(estimate: Estimate) -> tuple[Floats, Floats, Floats]:
    """Regress the factors on the unit effects' series, in each unit's own periods.

    Returns those series beside the factors, the coefficients, and the residuals' cross-products.
    """
    panel, parts = estimate.panel, estimate.components
    basis = Effects.of(parts).time_basis(panel, parts.factors)
    p = basis.shape[1] - estimate.n_factors
    grams = unit_grams(panel.mask.astype(float), basis)
    on_effects = invert_gram(grams[:, :p, :p]) @ grams[:, :p, p:]
    return basis, on_effects, grams[:, p:, p:] - grams[:, p:, :p] @ on_effects


def _shrink(estimates: Floats, precisions: Floats) -> Floats:
    """Return the posterior means of (N, r) estimates, under a normal law that EM fits to them."""
    mean = np.median(estimates, axis=0)
    spread = np.diag(np.median((estimates - mean) ** 2, axis=0))
    spread += np.linalg.pinv(np.median(precisions, axis=0))
    for _ in range(_ROUNDS):
        doubt = np.linalg.inv(precisions + np.linalg.inv(spread))
        shrunk = mean + np.einsum("nab,nbc,nc->na", doubt, precisions, estimates - mean)
        mean = shrunk.mean(axis=0)
        spread = (shrunk - mean).T @ (shrunk - mean) / len(shrunk) + doubt.mean(axis=0)
    return shrunk
