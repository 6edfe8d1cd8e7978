"""Slopes and intervals that hold when factors are weak (Armstrong, Weidner and Zeleneev 2024)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from panelformula.data.panel import INTERCEPT
from panelformula.errors import PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note, Scores
from panelformula.estimators.least_squares import with_params
from panelformula.numerics.arrays import Floats, combine
from panelformula.numerics.projection import orthonormalise

WEAK_FACTORS = "weak-factors"


def debias(estimate: Estimate) -> tuple[Estimate, Floats]:
    """Return the debiased estimate, and each slope's largest bias if all r factors are weak.

    Slope k is ⟨A_k, Y − Γ⟩, for a preliminary fit Γ of rank r. Its bias is at most 2r·s(U)·s(A_k),
    where s is the largest singular value and U holds the residuals.
    """
    _check(estimate)
    panel, rank = estimate.panel, estimate.n_factors
    net = Effects.of(estimate.components).remove([panel.y, *panel.x], panel).resid
    y, x = net[0], net[1:]
    aversion = 2 * rank * (np.sqrt(panel.n_entities) + np.sqrt(panel.n_periods))
    weights = np.array([minimax_weights(x, place, aversion) for place in range(len(x))])

    preliminary = estimate.params + np.tensordot(weights, estimate.resid)
    left, values, right = np.linalg.svd(y - combine(x, preliminary), full_matrices=False)
    resid = left[:, rank:] * values[rank:] @ right[rank:]
    params = preliminary + np.tensordot(weights, resid)
    bounds = 2 * rank * values[rank] * np.linalg.norm(weights, 2, axis=(1, 2))
    # A constant has rank one, so no weights can tell it from a factor.
    bounds[[name == INTERCEPT for name in estimate.names]] = np.inf

    listed = ", ".join(f"{n} {bound:.4g}" for n, bound in zip(panel.names, bounds, strict=True))
    note = Note(f"Intervals and p-values allow for the largest bias from weak factors: {listed}.")
    corrected = with_params(estimate, params)
    scores = Scores(weights, resid, np.eye(len(x)))
    return replace(corrected, scores=scores, notes=(*corrected.notes, note)), bounds


def minimax_weights(x: Floats, place: int, aversion: float) -> Floats:
    """Minimise b²s(A)² + ‖A‖², where A has product one with a regressor and zero with the rest.

    Here b is ``aversion``. The solution is the regressor, net of the others, with its singular
    values cut to a ceiling; the search is over that ceiling.
    """
    shape = x.shape[1:]
    others = orthonormalise(np.delete(x, place, axis=0).reshape(-1, x[0].size).T)[0]
    own = x[place].ravel() - others @ (others.T @ x[place].ravel())
    scale = np.linalg.norm(own.reshape(shape), 2)
    own, mixture = own / scale, np.zeros(others.shape[1])

    def cut(coefs: Floats, ceiling: float) -> tuple[float, Floats]:
        """Return Huber's loss of the singular values, over the ceiling, and its gradient."""
        rest = (own - others @ coefs).reshape(shape)
        left, values, right = np.linalg.svd(rest, full_matrices=False)
        kept = np.minimum(values / ceiling, 1)
        return kept @ (values - kept * ceiling / 2), (left * kept @ right).ravel()

    def weights(log_ceiling: float) -> Floats:
        def loss(coefs: Floats) -> tuple[float, Floats]:
            value, gradient = cut(coefs, np.exp(log_ceiling))
            return value, -others.T @ gradient

        if len(mixture):
            mixture[:] = optimize.minimize(loss, mixture, jac=True, tol=1e-7).x
        found = cut(mixture, np.exp(log_ceiling))[1]
        found -= others @ (others.T @ found)
        return (found / (found @ own)).reshape(shape)

    def risk(log_ceiling: float) -> float:
        found = weights(log_ceiling)
        return float((aversion * np.linalg.norm(found, 2)) ** 2 + np.vdot(found, found))

    grid = np.linspace(0, -10, 11)
    best = grid[np.argmin([risk(point) for point in grid])]
    return weights(optimize.minimize_scalar(risk, bounds=(best - 1, best + 1)).x) / scale


def _check(estimate: Estimate) -> None:
    panel = estimate.panel
    if not estimate.n_factors or estimate.mean_group or estimate.robust_factors:
        need = 'a pooled fit with | factors(r, method="least-squares")'
    elif panel.weights is not None or estimate.components.groups is not None:
        need = "a fit without weights or effects of groups"
    elif not panel.is_balanced:
        need = "a balanced panel; pfm.balance(data, ...) finds a complete block"
    elif panel.is_dynamic:
        need = "strictly exogenous regressors; remove the lags of the dependent variable"
    elif not panel.terms:
        need = "a regressor"
    else:
        return
    raise PanelError(f'method="weak-factors" needs {need}.')
