"""Panel quantile regression: any first step, then pooled or unit by unit, at several τ."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.errors import ConvergenceWarning, EstimationError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note
from panelformula.numerics.arrays import Floats
from panelformula.numerics.order_statistics import median_of
from panelformula.quantile.interior_point import EXACT
from panelformula.quantile.penalty import is_worth_stacking, solve_penalised
from panelformula.quantile.problem import (
    PooledProblem,
    Shocks,
    UnitProblem,
    effects_design,
    without_repeats,
)
from panelformula.quantile.program import solve_jointly
from panelformula.quantile.smoothed import solve_smoothed
from panelformula.quantile.solver import QuantileSolution, solve_quantile, solve_quantiles

FirstStep: TypeAlias = Callable[[PanelData, Sequence[float]], list[Shocks]]
Problem: TypeAlias = PooledProblem | UnitProblem

_MAD_TO_DEVIATION = 1.4826
#: The duality gap of a fit that only starts the descent on the smoothed loss.
_AS_START = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileEstimator:
    """A quantile model with its options bound; calling it gives an estimate for each τ."""

    quantiles: tuple[float, ...]  # increasing
    first_step: FirstStep
    effects: Effects
    mean_group: bool
    smooth: bool
    bandwidth: float | None
    penalty: float | None
    noncrossing: bool
    max_iter: int
    #: Whether the scores use `refined_densities`, and not one bandwidth for all cells.
    refined_density: bool = False
    #: Whether pooled estimates have scores. Refits that only give coefficients need none.
    has_scores: bool = True

    @property
    def is_joint(self) -> bool:
        """Whether a penalty or a constraint ties the quantiles' fits together."""
        return self.penalty is not None or self.noncrossing

    def __call__(self, panel: PanelData) -> list[Estimate]:
        """Fit every quantile; they share the first step unless its factors vary with τ."""
        return self.given(self.first_step(panel, self.quantiles))

    def given(self, steps: Sequence[Shocks]) -> list[Estimate]:
        """Fit every quantile, given what the first step found for it."""
        problems = self._problems(steps)
        if self.is_joint:
            estimates = self._fit_jointly(problems)
        else:
            runs = _runs(problems, self.quantiles)
            estimates = [fit for problem, taus in runs for fit in self._fit_apart(problem, taus)]
        return [self._flag_unconverged(estimate) for estimate in estimates]

    def at(self, tau: float) -> Estimator:
        """Return the estimator of one quantile."""
        needed = self if self.is_joint else replace(self, quantiles=(tau,))
        return functools.partial(_pick, needed, needed.quantiles.index(tau))

    def refit_components(self, estimate: Estimate) -> Estimate:
        """Refit the effects and loadings at corrected slopes, so that the fit is a τ-quantile."""
        panel, old = estimate.panel, estimate.components
        assert estimate.tau is not None
        effects = Effects.of(old)
        design = effects_design(panel, effects, panel.x[:0], old.factors)
        if self.is_joint or design.own.size + design.traits.size + len(design.groups) == 0:
            return estimate
        resid = solve_quantile(estimate.resid, design, estimate.tau, self.max_iter).resid
        fit = effects.remove([panel.y - resid - estimate.linear_part()], panel, old.factors)
        parts = effects.fitted(panel, fit, old.factors)
        return replace(estimate, resid=resid, components=parts.with_centred_loadings())

    def _problems(self, steps: Sequence[Shocks]) -> list[Problem]:
        effects = self.effects if self.penalty is None else replace(self.effects, entity=False)
        if self.mean_group and (effects.time or effects.groups):
            return list(map(self._given_time_effects, steps, self.quantiles))
        pooled = functools.partial(
            PooledProblem, refined=self.refined_density, scored=self.has_scores
        )
        build: Callable[[Shocks, Effects], Problem] = UnitProblem if self.mean_group else pooled
        shared = {step: build(step, effects) for step in dict.fromkeys(steps)}
        return [shared[step] for step in steps]

    def _given_time_effects(self, shocks: Shocks, tau: float) -> UnitProblem:
        """Take a mean group's time and group effects from the pooled fit at the same quantile."""
        problem = PooledProblem(shocks, self.effects, scored=False)
        pooled = problem.estimate(self._exact(problem, [tau])[0], tau)
        given = replace(shocks, panel=problem.panel, converged=pooled.converged, notes=pooled.notes)
        return UnitProblem(given, self.effects, pooled.components)

    def _exact(self, problem: Problem, taus: Sequence[float]) -> list[QuantileSolution]:
        return solve_quantiles(problem.start, problem.design, taus, self.max_iter)

    def _fit_apart(self, problem: Problem, taus: Sequence[float]) -> list[Estimate]:
        """Fit one problem at several quantiles, each of which minimises its own loss."""
        start, design, rows = without_repeats(problem)
        tolerance = _AS_START if self.smooth else EXACT
        exact = solve_quantiles(start, design, taus, self.max_iter, tolerance)
        solutions = dict(zip(taus, exact, strict=True))
        rough = [tau for tau in taus if self.smooth and solutions[tau].resid.any()]
        if not rough:
            return [problem.estimate(solutions[tau].of_units(rows), tau) for tau in taus]
        bandwidth = self.bandwidth or smoothing_bandwidth(_observed(problem))
        resids = [solutions[tau].resid for tau in rough]
        smoothed = solve_smoothed(resids, design, rough, bandwidth, self.max_iter)
        solutions.update(zip(rough, smoothed, strict=True))
        rule = "" if self.bandwidth else ", which is 1.3 (NT)^(-1/13) times the residuals' scale"
        note = Note(f"The check loss is smoothed with bandwidth {bandwidth:.4g}{rule}.")
        estimates = [problem.estimate(solutions[tau].of_units(rows), tau) for tau in taus]
        return [
            replace(fit, notes=(*fit.notes, note)) if fit.tau in rough else fit for fit in estimates
        ]

    def _fit_jointly(self, problems: Sequence[Problem]) -> list[Estimate]:
        mask = problems[0].panel.mask
        if any(not np.array_equal(problem.panel.mask, mask) for problem in problems):
            raise EstimationError(
                "The quantiles' factors leave them different samples, so they cannot be fitted "
                "jointly. Give one number of factors, or drop the shortest units."
            )
        starts, designs = [p.start for p in problems], [p.design for p in problems]
        solutions, effects = [], None
        if self.penalty is None:
            runs = _runs(problems, self.quantiles)
            solutions = [found for problem, taus in runs for found in self._exact(problem, taus)]
        elif self.penalty > 0 and is_worth_stacking(designs):
            solutions, effects = solve_penalised(
                starts, designs, self.quantiles, self.penalty, self.max_iter
            )
        if not solutions or (self.noncrossing and count_crossings([s.resid for s in solutions])):
            solutions, effects = solve_jointly(
                starts, designs, self.quantiles, mask, self.penalty, self.noncrossing, self.max_iter
            )
        shrunk = None if self.penalty is None else effects
        # With no penalty at all, the intercept and the effects trade off freely.
        if shrunk is not None and self.penalty == 0 and INTERCEPT in problems[0].panel.names:
            shrunk = shrunk - np.median(shrunk)
        return [
            replace(problem.estimate(solution, tau, shrunk), scores=None)
            for problem, solution, tau in zip(problems, solutions, self.quantiles, strict=True)
        ]

    def _flag_unconverged(self, estimate: Estimate) -> Estimate:
        if estimate.converged:
            return estimate
        text = (
            f"The fit at τ = {estimate.tau:g} did not converge in {self.max_iter} iterations; "
            "raise max_iter."
        )
        return replace(estimate, notes=(*estimate.notes, Note(text, ConvergenceWarning)))


def _runs(
    problems: Sequence[Problem], quantiles: Sequence[float]
) -> list[tuple[Problem, list[float]]]:
    """Gather the neighbouring quantiles that share a problem."""
    runs = itertools.groupby(zip(problems, quantiles, strict=True), key=lambda pair: pair[0])
    return [(problem, [tau for _, tau in pairs]) for problem, pairs in runs]


def _observed(problem: Problem) -> Floats:
    panel = problem.panel
    return problem.start.ravel() if panel.is_balanced else problem.start[panel.mask]


def _pick(estimator: QuantileEstimator, place: int, panel: PanelData) -> Estimate:
    return estimator(panel)[place]


def smoothing_bandwidth(resid: Floats) -> float:
    """Return 1.3·s·(NT)^(−1/13), with s the robust scale of the least-squares residuals.

    The paper's 1.4(NT)^(−1/13) suits only errors of about unit variance.
    """
    deviation = resid.std()
    scale = _MAD_TO_DEVIATION * median_of(np.abs(resid - median_of(resid)))
    return float(1.3 * (scale if scale > 1e-9 * deviation else deviation) * len(resid) ** (-1 / 13))


def count_crossings(resids: Sequence[Floats]) -> int:
    """Count the cells whose fitted quantiles are out of order, from residuals by increasing τ."""
    slack = 1e-6 * np.abs(resids[0]).mean()
    crossed = np.zeros(resids[0].shape, dtype=bool)
    for low, high in itertools.pairwise(resids):
        crossed |= high > low + slack
    return int(crossed.sum())
