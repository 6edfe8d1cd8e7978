"""The search for the least-squares factors (Bai 2009)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelformula.data.panel import INTERCEPT
from panelformula.estimators.effects import Effects
from panelformula.estimators.factor_groups import descend_with_groups
from panelformula.estimators.factor_identification import refuse_exact_fit
from panelformula.estimators.least_squares import Within
from panelformula.estimators.screening import whiten
from panelformula.numerics.arrays import Floats, combine, cross_products
from panelformula.numerics.components import principal_components
from panelformula.numerics.incomplete_factors import IncompleteFit, IncompleteObjective
from panelformula.numerics.profile_newton import Minimum, ProfileObjective
from panelformula.numerics.projection import orthonormalise

MAX_ITER = 300


@dataclass(frozen=True)
class FactorSolution:
    """The lowest sum of squares that any start reached."""

    params: Floats
    factors: Floats  # (T, r), not yet normalised
    ssr: float
    converged: bool


class FactorProblem:
    """One panel's objective, prepared once and solved for any number of factors.

    The regressors are orthonormalised and the response replaced by its least-squares
    residual, so that the search does not depend on units of measurement.
    """

    def __init__(self, net: Within, effects: Effects) -> None:
        self._panel, self._effects = net.panel, effects
        self._x, self._to_params = whiten(net.panel, net.x)
        self._least_squares = cross_products(self._x, net.panel.weighted(net.y)[None])[:, 0]
        self._y = net.y - combine(self._x, self._least_squares)
        self._constant = None
        if INTERCEPT in net.panel.names:
            self._constant = net.panel.weighted(self._x).sum(axis=(1, 2))
        self._filled = self._fill_gaps()
        self._rows: Floats | float = 1.0
        if (weights := net.panel.unit_weights) is not None:
            # Weights that are fixed over time only rescale the units; others start from that.
            self._rows = np.sqrt(weights)[:, None]
            self._filled = self._filled[0] * self._rows, self._filled[1] * self._rows
        self._profile = ProfileObjective.from_grids(self._filled[0], self._filled[1])

    def solve(
        self,
        n_factors: int,
        max_iter: int = MAX_ITER,
        rough: bool = False,
        give_up: Callable[[FactorSolution], bool] | None = None,
    ) -> FactorSolution:
        """Search from several starts; if ``rough``, only the sum of squares need be near.

        With missing cells, ``give_up`` is shown the leading point after each stage of the
        search, and can end it there.
        """
        if n_factors == 0:
            params = self._to_params @ self._least_squares
            ssr = float(np.vdot(self._y, self._panel.weighted(self._y)))
            return FactorSolution(params, self._y.T[:, :0], ssr, True)
        refuse_exact_fit(self._y, self._panel)
        solution = self._search(n_factors, max_iter, rough, give_up)
        if rough or not self._effects.groups:
            return solution
        problem = self._y, self._x, self._panel, self._effects
        end, converged = descend_with_groups(*problem, solution.factors, max_iter)
        params = self._to_params @ (self._least_squares + end.coefficients)
        return FactorSolution(params, end.factors, end.ssr, converged)

    def _search(
        self,
        n_factors: int,
        max_iter: int,
        rough: bool,
        give_up: Callable[[FactorSolution], bool] | None,
    ) -> FactorSolution:
        """Do as `solve` does, with the effects of any groups taken out beforehand."""
        panel = self._panel
        minima = self._profile.search(n_factors, -self._least_squares, self._constant, max_iter)
        if not panel.is_balanced:
            return self._solve_incomplete(minima, n_factors, max_iter, rough, give_up)
        if panel.weights is not None and np.ptp(panel.weights, axis=1).any():
            return self._solve_incomplete(minima, n_factors, max_iter, rough, None)
        best, (y, x) = minima[0], self._filled
        factors, _ = principal_components(y - combine(x, best.coefficients), n_factors)
        params = self._to_params @ (self._least_squares + best.coefficients)
        return FactorSolution(params, factors, best.ssr, best.converged)

    def _fill_gaps(self) -> tuple[Floats, Floats]:
        """Fill missing cells with each variable's two-way fit; this only serves the starts."""
        if self._panel.is_balanced:
            return self._y, self._x
        fit = Effects(entity=True, time=True).remove([self._y, *self._x], self._panel)
        filled = fit.resid + fit.unit_coefs + fit.period_coefs.swapaxes(1, 2)
        return filled[0], filled[1:]

    def _solve_incomplete(
        self,
        minima: list[Minimum],
        n_factors: int,
        max_iter: int,
        rough: bool,
        give_up: Callable[[FactorSolution], bool] | None,
    ) -> FactorSolution:
        panel, effects = self._panel, self._effects.without_groups()
        series, traits = effects.time_basis(panel), effects.unit_basis(panel)
        y, x, weights = self._y, self._x, panel.cell_weights.astype(float)
        flipped = panel.n_periods > panel.n_entities
        if flipped:
            y, x, weights = (np.ascontiguousarray(a.swapaxes(-1, -2)) for a in (y, x, weights))
            series, traits = traits, series
        objective = IncompleteObjective(
            y, x, weights, orthonormalise(series)[0], orthonormalise(traits)[0]
        )

        def columns(grid: Floats) -> Floats:
            found = principal_components(grid.T if flipped else grid, n_factors)[0]
            return found / self._rows if flipped else found

        starts = [
            objective.start(point, columns(grid)) for point, grid in self._incomplete_starts(minima)
        ]

        def read(fit: IncompleteFit, converged: bool) -> FactorSolution:
            params = self._to_params @ (self._least_squares + fit.coefficients)
            factors = (fit.row_coefs if flipped else fit.basis)[:, -n_factors:]
            return FactorSolution(params, factors, fit.ssr, converged)

        if rough:
            runs = [objective.alternate(start, max_iter) for start in starts]
            return read(*min(runs, key=lambda run: run[0].ssr))
        for leader in objective.search(starts, max_iter):
            solution = read(*leader)
            if give_up is not None and give_up(solution):
                break
        return solution

    def _incomplete_starts(self, minima: list[Minimum]) -> list[tuple[Floats, Floats]]:
        """Pair starting slopes with a grid whose principal components start the factors."""
        y, x = self._filled
        points = [run.coefficients for run in minima[:4]]
        starts = [(point, y - combine(x, point)) for point in points]
        first, origin = starts[0][1] * self._panel.mask, np.zeros(len(x))
        # Scaling each row and column to unit size keeps noisy ones from leading the search.
        scaled = first / (np.linalg.norm(first, axis=1, keepdims=True) + 1e-300)
        scaled /= np.linalg.norm(scaled, axis=0) + 1e-300
        return [*starts, (points[0], scaled), (origin, self._y * self._rows)]
