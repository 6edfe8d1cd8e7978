"""The default fit with factors: least squares where it is well defined, and else robust."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.factor_identification import (
    DIVERGING,
    check_factor_count,
    identify_factors,
    least_exposure,
    wild_units,
)
from panelformula.estimators.factor_noise import FactorNoise
from panelformula.estimators.factor_search import MAX_ITER, FactorProblem, FactorSolution
from panelformula.estimators.interactive import estimate_at
from panelformula.estimators.least_squares import Within, within
from panelformula.estimators.robust_factors import RobustProblem, fit_robust
from panelformula.numerics.arrays import Floats, combine, invert_gram
from panelformula.numerics.components import normalise_factors
from panelformula.numerics.projection import unit_grams

METHODS = ("least-squares", "robust")

#: Bounds on `least_exposure`: some unit sees nothing of a factor, very little, or little.
_NO_EXPOSURE, _SLIGHT_EXPOSURE, _LOW_EXPOSURE = 1e-7, 3e-3, 0.05
#: Smooth factors give short units a slight exposure under any method. It is the fault of least
#: squares only if the robust factors' exposure is this many times as large.
_EXPOSURE_GAIN = 10
_SIGNIFICANT = 1.96**2
#: With fewer periods than this to spare, units identify their loadings poorly under any method.
_LEAST_FREEDOM = 10
#: The robust factors must raise the typical unit's weakest squared t ratio by this multiple.
_CLEAR_GAIN = 1.5

_NO_MINIMUM = "has no minimum"
BARELY_IDENTIFIED = "barely identifies some units' loadings"
_CAPTURED = "fits a factor to a few noisy units, and barely identifies the others' loadings"


@dataclass(frozen=True, eq=False)
class FactorFit:
    """A mean regression with factors, and how their errors reach a second step."""

    estimate: Estimate
    noise: FactorNoise


def fit_factors(
    panel: PanelData,
    effects: Effects,
    n_factors: int,
    max_iter: int = MAX_ITER,
    method: str | None = None,
) -> FactorFit:
    """Fit by one of the `METHODS`, or choose between them.

    Choose once for a model: refits on resamples must name the method that `method_of` the
    estimate gives.
    """
    if method == "robust" and n_factors:
        return FactorFit(*fit_robust(panel, effects, n_factors, max_iter))
    check_factor_count(panel, effects, n_factors)
    net = within(panel, effects, reserve=n_factors)
    watch = _Watch(net, effects, n_factors) if method is None else None
    solution = FactorProblem(net, effects).solve(n_factors, max_iter, give_up=watch)
    fault = None if watch is None else watch.fault
    # A search that the user has cut short says nothing of the minimum.
    if watch is not None and not solution.converged and max_iter >= MAX_ITER:
        fault = fault or _NO_MINIMUM
    if fault is None:
        estimate = estimate_at(net, effects, solution)
        return FactorFit(estimate, least_squares_noise(estimate))
    estimate, noise = fit_robust(panel, effects, n_factors, max_iter)
    return FactorFit(replace(estimate, notes=(switch_note(fault), *estimate.notes)), noise)


def switch_note(fault: str) -> Note:
    """Return the summary's line on why the robust fit took the place of least squares."""
    return Note(
        f"The factors come from the robust fit, because on this panel least squares {fault}. "
        'method="least-squares" forces least squares.'
    )


def method_of(estimate: Estimate) -> str:
    """Return the method that gave an estimate's factors."""
    return "robust" if estimate.robust_factors else "least-squares"


def least_squares_noise(estimate: Estimate) -> FactorNoise:
    """Return the linear expansion of least-squares factors."""
    panel, parts = estimate.panel, estimate.components
    traits = Effects.of(parts).without_groups().unit_basis(panel, parts.loadings)
    errors, weights, scores = panel.weighted(estimate.resid), panel.cell_weights, estimate.scores
    if scores is not None:
        scores = replace(scores, regressors=panel.scaled(scores.regressors, -1))
    return FactorNoise(traits[None], errors[None], weights[None], panel.x, scores)


class _Watch:
    """Follows a least-squares search with missing cells, and stops it where it goes wrong."""

    def __init__(self, net: Within, effects: Effects, n_factors: int) -> None:
        self._net, self._effects, self._n_factors = net, effects, n_factors
        self._is_first_look = True
        self.fault: str | None = None

    def __call__(self, solution: FactorSolution) -> bool:
        self.fault, self._is_first_look = self._find_fault(solution), False
        return self.fault is not None

    def _find_fault(self, solution: FactorSolution) -> str | None:
        panel, effects = self._net.panel, self._effects
        exposure = least_exposure(panel, effects, solution.factors)
        if exposure >= _LOW_EXPOSURE:
            return None
        # The first look comes before any Newton step, when no search has converged.
        if exposure < DIVERGING and not (solution.converged or self._is_first_look):
            return _NO_MINIMUM
        remainder = panel.y - combine(panel.x, solution.params)
        factors, loadings = identify_factors(remainder, panel, effects, solution.factors)
        if exposure < _NO_EXPOSURE or wild_units(panel, loadings @ factors.T).any():
            return BARELY_IDENTIFIED
        if np.median(panel.unit_counts) - effects.count_per_unit(panel, factors) < _LEAST_FREEDOM:
            return None
        if exposure < _SLIGHT_EXPOSURE and self._rival[0] > _EXPOSURE_GAIN * exposure:
            return BARELY_IDENTIFIED
        weakest = self._weakest_loading(remainder, factors)
        if weakest < _SIGNIFICANT and self._rival[1] > _CLEAR_GAIN * weakest:
            return _CAPTURED
        return None

    @functools.cached_property
    def _rival(self) -> tuple[float, float]:
        """The least exposure and the weakest loading under a rough robust fit."""
        problem = RobustProblem(self._net, self._effects)
        fit, _ = problem.solve(self._n_factors, rough=True)
        factors, _ = normalise_factors(fit.factors, fit.loadings)
        remainder = problem.y - combine(problem.x, fit.coefficients)
        exposure = least_exposure(problem.panel, self._effects, factors)
        return exposure, self._weakest_loading(remainder, factors)

    def _weakest_loading(self, remainder: Floats, factors: Floats) -> float:
        """Return the median unit's squared t ratio, on the factor where that is lowest."""
        panel, effects, own = (
            self._net.panel.unweighted(),
            self._effects,
            slice(-self._n_factors, None),
        )
        basis = effects.time_basis(panel, factors)
        fit = effects.remove([remainder], panel, factors)
        loadings = fit.unit_coefs[0][:, own]
        if effects.time:
            loadings = loadings - np.median(loadings, axis=0)
        variances = np.sum(fit.resid[0] ** 2, axis=1) / (panel.unit_counts - basis.shape[1])
        inverses = invert_gram(unit_grams(panel.mask.astype(float), basis))
        errors = variances[:, None] * np.einsum("nkk->nk", inverses)[:, own]
        return float(np.median(loadings**2 / np.maximum(errors, 1e-300), axis=0).min())
