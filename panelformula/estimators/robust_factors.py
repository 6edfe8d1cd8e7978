"""Slopes by least squares, given factors that a robust likelihood has found."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.data.repeats import find_repeats
from panelformula.errors import ConvergenceWarning, InferenceWarning, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note, Scores
from panelformula.estimators.factor_identification import (
    check_factor_count,
    identification_notes,
    refuse_exact_fit,
)
from panelformula.estimators.factor_noise import FactorNoise
from panelformula.estimators.factor_search import MAX_ITER
from panelformula.estimators.group_classes import with_centred_classes
from panelformula.estimators.least_squares import Within, within
from panelformula.estimators.robust_start import RobustEstimate, RobustStart, unit_signatures
from panelformula.estimators.screening import centre, require_freedom, whiten
from panelformula.numerics.arrays import Floats, combine, cross_products, invert_gram
from panelformula.numerics.components import normalise_factors, principal_components
from panelformula.numerics.factor_likelihood import FactorLikelihood, LikelihoodFit
from panelformula.numerics.projection import orthonormalise, project

_TOLERANCE, _ROUGH_TOLERANCE = 1e-6, 2e-3
#: The search also starts with the intercept this many residual deviations up and down.
_INTERCEPT_SHIFT = 2
#: A refit's error is then about a thousandth of its distance from the full fit.
_REFIT_TOLERANCE = 1e-5


class RobustProblem:
    """One panel's likelihood, prepared once and maximised for any number of factors.

    The response is its least-squares residual over the typical unit's deviation, and the
    regressors are orthonormal, so that the search does not depend on units of measurement. The
    likelihood weighs each unit by its own scale, so it does not use the panel's weights.
    """

    def __init__(self, net: Within, effects: Effects) -> None:
        if net.panel.weights is not None:
            net = within(net.panel.unweighted(), effects)
        self.panel, self.effects = net.panel, effects
        self.series = orthonormalise(effects.time_basis(net.panel))[0]
        self.x, self._to_params = whiten(net.panel, net.x)
        least_squares = cross_products(self.x, net.y[None])[:, 0]
        resid = net.y - combine(self.x, least_squares)
        refuse_exact_fit(resid, net.panel)
        variances = np.einsum("nt,nt->n", resid, resid) / net.panel.unit_counts
        scale = np.sqrt(max(np.median(variances), 1e-6 * variances.mean()))
        self.y, self._least_squares, self._scale = resid / scale, least_squares, scale
        self._time_effects = net.projection.period_coefs
        self._starts = [np.zeros(len(self.x))]
        if INTERCEPT in net.panel.names:
            shift = _INTERCEPT_SHIFT * self.x.sum(axis=(1, 2))
            self._starts += [shift, -shift]
        elif len(self.x):
            self._starts.append(-least_squares / scale)

    def solve(
        self, n_factors: int, max_iter: int = MAX_ITER, rough: bool = False
    ) -> tuple[LikelihoodFit, bool]:
        """Return the fit, to two or three digits if ``rough``, and whether it converged."""
        likelihood = self._likelihood(n_factors)
        if (repeats := find_repeats(self.panel)) is not None:
            first, rows = repeats
            y, x, mask = self.y[first], self.x.take(first, axis=1), self.panel.mask[first]
            likelihood = replace(likelihood, y=y, x=x, mask=mask, rows=rows)
        starts = self._starts[:1] if rough else self._starts
        if n_factors and self.panel.without_intercept().terms:
            starts = [*starts, self._defactored_slopes(n_factors)]
        return likelihood.maximise(starts, max_iter, _ROUGH_TOLERANCE if rough else _TOLERANCE)

    def resume(
        self, start: RobustStart, n_factors: int, max_iter: int
    ) -> tuple[LikelihoodFit, bool]:
        """Return the maximum next to ``start``; search afresh if that is too far away."""
        places = start.locate(self.panel)
        if places is None:
            return self.solve(n_factors, max_iter)
        rows, columns = places
        slopes = np.array([start.slopes.get(name, 0.0) for name in self.panel.names])
        parts = (
            (start.period_coefs[columns] - self._removed(slopes, n_factors)) / self._scale,
            start.mean_loading,
            start.variances[rows] / self._scale**2,
            start.cells[rows][:, columns],
        )
        return self._likelihood(n_factors).resume(parts, max_iter, _REFIT_TOLERANCE)

    def start_at(self, fit: LikelihoodFit) -> RobustStart:
        """Return a fit in the form that `resume` takes."""
        panel, slopes = self.panel, self.slopes(fit.coefficients)
        return RobustStart(
            unit_signatures(panel),
            panel.time.positions,
            dict(zip(panel.names, slopes.tolist(), strict=True)),
            self._scale * fit.period_coefs + self._removed(slopes, len(fit.mean_loading)),
            fit.mean_loading,
            self._scale**2 * fit.variances,
            np.where(panel.mask, fit.weights * fit.variances[:, None], 1),
        )

    def _removed(self, slopes: Floats, n_factors: int) -> Floats:
        """Return the time effects that least squares took out of y − x'β, beside r zero columns."""
        effects = np.tensordot(np.append(1, -slopes), self._time_effects, axes=1)
        return np.pad(effects, ((0, 0), (0, n_factors)))

    def _likelihood(self, n_factors: int) -> FactorLikelihood:
        return FactorLikelihood(
            self.y, self.x, self.panel.mask, self.series, self.effects.time, n_factors
        )

    def slopes(self, coefficients: Floats) -> Floats:
        """Return the slopes that the likelihood's coefficients stand for, in the data's units."""
        return self._to_params @ (self._least_squares + self._scale * coefficients)

    def _defactored_slopes(self, n_factors: int) -> Floats:
        """Return the slopes net of the principal components of the response and the regressors.

        Where both load on the factors, the least-squares slopes take up the factors' part, and a
        search from them can stay there.
        """
        values = np.concatenate([self.y[None], self.x])
        sizes = np.linalg.norm(values, axis=2, keepdims=True)
        stacked = (values / (sizes + 1e-8 * sizes.max(axis=1, keepdims=True))).reshape(
            -1, self.panel.n_periods
        )
        basis = np.hstack([self.series, principal_components(stacked, n_factors)[0]])
        net = project(values, self.panel.mask, basis).resid
        moments = cross_products(net[1:], net)
        # The ridge keeps a regressor that the components span at its least-squares slope.
        return np.linalg.solve(moments[:, 1:] + 1e-3 * np.eye(len(self.x)), moments[:, 0])


def fit_robust(
    panel: PanelData,
    effects: Effects,
    n_factors: int,
    max_iter: int = MAX_ITER,
    start: RobustStart | None = None,
) -> tuple[Estimate, FactorNoise]:
    """Find the factors by the robust likelihood, then slopes and loadings by least squares.

    The likelihood's own slopes are not used: its shrunk loadings leave part of the factors in
    the error, and its weights would change the estimand. Also returns the first step's errors,
    for any other second step. The user's weights enter the least squares only. A fit that
    leaves out a few units is several times as fast from the ``start`` of the full fit.
    """
    check_factor_count(panel, effects, n_factors)
    net = within(panel, effects, reserve=n_factors)
    panel, problem = net.panel, RobustProblem(net, effects)
    if start is None:
        likelihood, converged = problem.solve(n_factors, max_iter)
    else:
        likelihood, converged = problem.resume(start, n_factors, max_iter)
    factors, noise = _first_step(problem, likelihood)

    x, back = centre(panel, net.x)
    given = effects.remove([net.y, *x], panel, factors)
    n_absorbed = given.rank + n_factors * (panel.n_periods - effects.count_per_unit(panel, factors))
    require_freedom(panel, n_absorbed + len(panel.terms))
    regressors = given.resid[1:]
    weighted = panel.weighted(regressors)
    gram = cross_products(weighted, regressors)
    bread = back @ invert_gram(gram)
    params = bread @ cross_products(weighted, given.resid[:1])[:, 0]
    rest = effects.remove([panel.y - combine(panel.x, params)], panel, factors)
    parts = with_centred_classes(panel, effects.fitted(panel, rest, factors))
    parts = parts.with_centred_loadings()

    assert parts.loadings is not None
    terms = weighted * rest.resid[0]
    terms -= noise.carried(weighted, parts.loadings, effects.time_basis(panel, factors))
    design = Scores(panel.scaled(regressors), panel.scaled(rest.resid[0]), bread)
    notes = net.notes + identification_notes(panel, gram, x)
    if not converged:
        text = f"The robust factors did not converge in {max_iter} iterations; raise max_iter."
        notes += (Note(text, ConvergenceWarning),)
    estimate = RobustEstimate(
        panel=panel,
        names=panel.names,
        params=params,
        resid=rest.resid[0],
        components=parts,
        n_absorbed=n_absorbed,
        scores=Scores(terms, panel.mask.astype(float), bread, design=design),
        shocks="factors",
        robust_factors=True,
        converged=converged,
        start=problem.start_at(likelihood),
    )
    if panel.weights is None:  # with weights, the two slopes differ by design
        notes += _disagreement_notes(estimate, problem, likelihood)
    return replace(estimate, notes=notes), noise


def _disagreement_notes(
    estimate: Estimate, problem: RobustProblem, fit: LikelihoodFit
) -> tuple[Note, ...]:
    """Warn where a slope lies over two standard errors from the likelihood's own.

    The likelihood takes a few units' large shocks for outliers, and spends no factor on them.
    If a regressor shares those shocks, they pull least squares towards the slope without
    factors. A gap the other way is only the likelihood's own bias, from its shrunk loadings.
    """
    assert estimate.scores is not None
    errors = np.linalg.norm(estimate.scores.influence().sum(axis=2), axis=1)
    weighted, unfactored = problem.slopes(fit.coefficients), problem.slopes(0 * fit.coefficients)
    apart = (estimate.params - weighted) * np.sign(unfactored - weighted) > 2 * errors
    cases = [
        f"{term.name} ({estimate.params[k]:.3g} against {weighted[k]:.3g})"
        for k, term in enumerate(estimate.panel.terms)
        if apart[k] and term.name != INTERCEPT and not term.predetermined
    ]
    if not cases:
        return ()
    text = (
        f"Discounting outliers and noisy units changes the slope on {list_some(cases)}. "
        "Either slopes differ across units, or large shocks that the robust factors leave out "
        "move both sides of the regression and bias it. Compare cce() and mean_group()."
    )
    return (Note(text, InferenceWarning),)


def _first_step(problem: RobustProblem, fit: LikelihoodFit) -> tuple[Floats, FactorNoise]:
    """Return the normalised factors and their linear expansion.

    The factors are ordered by the shrunk loadings, each relative to its unit's variation, so
    that the first is the one that matters most to a typical unit.
    The expansion is in the likelihood's units of y, which the loadings' scale undoes.
    """
    panel, effects = problem.panel, problem.effects
    sizes = np.linalg.norm(fit.common * panel.mask + fit.resid, axis=1) / panel.unit_counts
    sizes = sizes[:, None] + 0.1 * np.median(sizes) + 1e-300
    factors, shrunk = normalise_factors(fit.factors, fit.loadings / sizes)
    shrunk *= sizes
    traits = effects.without_groups().unit_basis(panel, shrunk)
    weights, errors = fit.curvatures(), fit.weights * fit.resid
    x = project(problem.x, weights, effects.time_basis(panel, factors), traits).resid
    scores = Scores(x, errors, invert_gram(cross_products(x * weights, x)))
    return factors, FactorNoise(traits[None], errors[None], weights[None], problem.x, scores)
