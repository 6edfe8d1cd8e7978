"""Quantile factors by alternating quantile regressions (Chen, Dolado and Gonzalo 2021)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.numerics.arrays import Booleans, Floats, cross_products, invert_gram
from panelformula.numerics.components import normalise_factors
from panelformula.numerics.projection import orthonormalise, project
from panelformula.quantile.block_design import BlockDesign
from panelformula.quantile.solver import check_loss, solve_quantile

# Each regression is only a step of the search, and need not be exact.
_STEP_TOLERANCE = 1e-6
_STEP_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class FactorState:
    """A point of the search. The slopes and the effects are implicit in the residuals."""

    resid: Floats  # (N, T)
    factors: Floats  # (T, r)
    loadings: Floats  # (N, r)
    loss: float = np.inf
    trimmed_loss: float = np.inf  # with the residuals cut back to a limit
    converged: bool = False


class Alternation:
    """Minimises Σ w·ρ_τ(y − x'β − a_i'series_t − traits_i'c_t − λ_i'f_t)."""

    def __init__(
        self,
        x: Floats,
        mask: Booleans,
        series: Floats,
        traits: Floats,
        limit: float,
        weights: Floats | None = None,
    ) -> None:
        self._limit = limit
        self._by_unit = x, mask, series, weights
        self._weights = flipped = None if weights is None else weights.T.copy()
        self._by_period = np.ascontiguousarray(x.swapaxes(1, 2)), mask.T.copy(), traits, flipped

    def run(self, state: FactorState, tau: float, tolerance: float, rounds: int) -> FactorState:
        """Alternate until a round lowers the loss by less than ``tolerance`` of the trimmed one."""
        for _ in range(rounds):
            if state.converged:
                break
            resid, change = _regress(state.resid, state.factors, *self._by_unit, tau)
            loadings = state.loadings + change
            resid, change = _regress(resid.T.copy(), loadings, *self._by_period, tau)
            factors, loadings = normalise_factors(state.factors + change, loadings)
            weights = 1 if self._weights is None else self._weights
            loss = check_loss(resid * weights, tau)
            trimmed = check_loss(resid.clip(-self._limit, self._limit) * weights, tau)
            converged = state.loss - loss <= tolerance * trimmed
            state = FactorState(resid.T.copy(), factors, loadings, loss, trimmed, converged)
        return state


def _regress(
    resid: Floats,
    given: Floats,
    x: Floats,
    mask: Booleans,
    fixed: Floats,
    weights: Floats | None,
    tau: float,
) -> tuple[Floats, Floats]:
    """Refit the slopes and each row's coefficients; return the change in those on ``given``."""
    series = np.hstack([fixed, given])
    own = np.ascontiguousarray(orthonormalise(series)[0].T)
    design = BlockDesign(x, own, np.empty((len(mask), 0)), None if mask.all() else mask, weights)
    moved = solve_quantile(resid, design, tau, _STEP_ITERATIONS, _STEP_TOLERANCE).resid
    fit = project([resid - moved, *x], mask, series)
    products = cross_products(fit.resid, fit.resid)
    weights = np.append(1, -invert_gram(products[1:, 1:]) @ products[1:, 0])
    return moved, np.tensordot(weights, fit.unit_coefs, axes=1)[:, fixed.shape[1] :]
