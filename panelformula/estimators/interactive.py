"""Least squares with interactive effects (Bai 2009)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.errors import ConvergenceWarning, EstimationError, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note, Scores
from panelformula.estimators.least_squares import Within, fit_mean_group, within
from panelformula.estimators.screening import centre, require_freedom, whiten
from panelformula.numerics.arrays import Floats, combine, cross_products, invert_gram
from panelformula.numerics.components import normalise_factors, principal_components
from panelformula.numerics.incomplete_factors import IncompleteObjective
from panelformula.numerics.profile_newton import Minimum, ProfileObjective
from panelformula.numerics.projection import orthonormalise, project

MAX_ITER = 300


@dataclass(frozen=True)
class FactorSolution:
    """The lowest sum of squares that any start reached."""

    params: Floats
    factors: Floats  # (T, r), not yet normalised
    ssr: float
    converged: bool


def factor_limit(panel: PanelData, effects: Effects) -> int:
    """Return the most factors that leave any residual variation."""
    longest, widest = panel.unit_counts.max(), np.count_nonzero(panel.mask, axis=0).max()
    return int(min(longest - effects.count_per_unit(panel), widest - effects.time)) - 1


def check_factor_count(panel: PanelData, effects: Effects, n_factors: int) -> None:
    """Refuse more factors than the panel can identify."""
    limit = factor_limit(panel, effects)
    if n_factors > limit:
        raise EstimationError(
            f"{n_factors} factors are too many: with N = {panel.n_entities}, T = "
            f"{panel.n_periods} and these effects, the limit is {max(limit, 0)}. Use fewer."
        )


def refuse_exact_fit(resid: Floats, panel: PanelData) -> None:
    """Refuse to look for factors in residuals that are rounding error."""
    if np.vdot(resid, resid) <= 1e-26 * np.vdot(panel.y, panel.y):
        raise EstimationError(
            "The terms and effects fit the response exactly, which leaves nothing for "
            "factors to explain. Remove factors(), or check the response."
        )


def fit_interactive(
    panel: PanelData, effects: Effects, n_factors: int, max_iter: int = MAX_ITER
) -> Estimate:
    """Minimise Σ (y − x'β − effects − λ_i'f_t)² over the observed cells.

    The scores use the regressors net of both factors and loadings, as in Bai's variance.
    """
    check_factor_count(panel, effects, n_factors)
    net = within(panel, effects, reserve=n_factors)
    panel = net.panel
    solution = FactorProblem(net, effects).solve(n_factors, max_iter)

    remainder = panel.y - combine(panel.x, solution.params)
    factors, loadings = _identify(remainder, panel, effects, solution.factors)
    additive = effects.remove([remainder - loadings @ factors.T * panel.mask], panel)
    unit_coefs = np.hstack([additive.unit_coefs[0], loadings])

    x, back = centre(panel, net.x)
    both = project(
        x, panel.mask, effects.time_basis(panel, factors), effects.unit_basis(panel, loadings)
    )
    require_freedom(panel, both.rank + len(panel.terms))
    gram = cross_products(both.resid, both.resid)
    notes = net.notes + identification_notes(panel, gram, x)
    notes += _extrapolation_notes(panel, loadings @ factors.T)
    if not solution.converged:
        text = (
            f"The factors did not converge within {max_iter} iterations. Raise max_iter, or use "
            "fewer factors: with missing cells, spare ones can leave the fit without a minimum."
        )
        notes += (Note(text, ConvergenceWarning),)
    return Estimate(
        panel=panel,
        names=panel.names,
        params=solution.params,
        resid=additive.resid[0],
        components=effects.components(panel, unit_coefs, additive.period_coefs[0], factors),
        n_absorbed=both.rank,
        scores=Scores(both.resid, additive.resid[0], back @ invert_gram(gram)),
        shocks="factors" if n_factors else "none",
        converged=solution.converged,
        notes=notes,
    )


def fit_untransformed(panel: PanelData, n_factors: int) -> Estimate:
    """Fit factors with no intercept or effects, as Kapetanios, Serlenga and Shin (2023) do."""
    return fit_interactive(panel.without_intercept(), Effects(), n_factors)


def fit_interactive_mean_group(
    panel: PanelData, effects: Effects, n_factors: int, max_iter: int = MAX_ITER
) -> Estimate:
    """Average the unit slopes (X_i'M_F X_i)⁻¹X_i'M_F y_i, with F from the pooled fit.

    These are the β̃_i of Kapetanios, Serlenga and Shin (2023, equation 19).
    """
    pooled = fit_interactive(panel, pooled_effects(panel, effects), n_factors, max_iter)
    sample = pooled.panel
    if INTERCEPT in panel.names and not effects:
        terms = (panel.terms[panel.names.index(INTERCEPT)], *sample.terms)
        sample = replace(sample, x=np.concatenate([sample.mask[None], sample.x]), terms=terms)
    # The time effects, like the factors, are taken as known.
    time = pooled.components.time
    y = sample.y if time is None else sample.y - time * sample.mask
    given = replace(
        sample, y=y, common=pd.DataFrame(pooled.components.factors, index=sample.time.labels)
    )
    own = replace(pooled_effects(panel, effects) if effects else effects, time=False)
    estimate = fit_mean_group(given, own)

    used = replace(estimate.panel, common=None)
    if time is not None:
        time = time[sample.time.labels.get_indexer(used.time.labels)]
        used = replace(used, y=used.y + time * used.mask)
    return replace(
        estimate,
        panel=used,
        components=replace(estimate.components, time=time),
        n_absorbed=pooled.n_absorbed + (used.n_entities - 1) * len(used.terms),
        shocks=pooled.shocks,
        converged=pooled.converged,
        notes=pooled.notes + estimate.notes,
    )


def pooled_effects(panel: PanelData, effects: Effects) -> Effects:
    """Return the effects of a mean group's pooled first step: its intercepts are the units' own."""
    return replace(effects, entity=effects.entity or INTERCEPT in panel.names)


class FactorProblem:
    """One panel's objective, prepared once and solved for any number of factors.

    The regressors are orthonormalised and the response replaced by its least-squares
    residual, so that the search does not depend on units of measurement.
    """

    def __init__(self, net: Within, effects: Effects) -> None:
        self._panel, self._effects = net.panel, effects
        self._x, self._to_params = whiten(net.panel, net.x)
        self._least_squares = cross_products(self._x, net.y[None])[:, 0]
        self._y = net.y - combine(self._x, self._least_squares)
        self._constant = None
        if INTERCEPT in net.panel.names:
            self._constant = self._x.sum(axis=(1, 2))
        self._filled = self._fill_gaps()
        self._profile = ProfileObjective.from_grids(self._filled[0], self._filled[1])

    def solve(
        self, n_factors: int, max_iter: int = MAX_ITER, rough: bool = False
    ) -> FactorSolution:
        """Search from several starts; if ``rough``, only the sum of squares need be near."""
        if n_factors == 0:
            params = self._to_params @ self._least_squares
            return FactorSolution(params, self._y.T[:, :0], float(np.vdot(self._y, self._y)), True)
        refuse_exact_fit(self._y, self._panel)
        minima = self._profile.search(n_factors, -self._least_squares, self._constant, max_iter)
        if self._panel.is_balanced:
            best = minima[0]
            factors, _ = principal_components(
                self._y - combine(self._x, best.coefficients), n_factors
            )
        else:
            best, factors = self._solve_incomplete(minima, n_factors, max_iter, rough)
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
        self, minima: list[Minimum], n_factors: int, max_iter: int, rough: bool
    ) -> tuple[Minimum, Floats]:
        panel = self._panel
        series, traits = self._effects.time_basis(panel), self._effects.unit_basis(panel)
        y, x, weights = self._y, self._x, panel.mask.astype(float)
        flipped = panel.n_periods > panel.n_entities
        if flipped:
            y, x, weights = (np.ascontiguousarray(a.swapaxes(-1, -2)) for a in (y, x, weights))
            series, traits = traits, series
        objective = IncompleteObjective(
            y, x, weights, orthonormalise(series)[0], orthonormalise(traits)[0]
        )

        starts = [
            objective.start(point, principal_components(grid.T if flipped else grid, n_factors)[0])
            for point, grid in self._incomplete_starts(minima)
        ]
        if rough:
            runs = [objective.alternate(start, max_iter) for start in starts]
            best, converged = min(runs, key=lambda run: run[0].ssr)
        else:
            best, converged = objective.search(starts, max_iter)
        factors = (best.row_coefs if flipped else best.basis)[:, -n_factors:]
        return Minimum(best.coefficients, best.ssr, converged), factors

    def _incomplete_starts(self, minima: list[Minimum]) -> list[tuple[Floats, Floats]]:
        """Pair starting slopes with a grid whose principal components start the factors."""
        y, x = self._filled
        points = [run.coefficients for run in minima[:4]]
        starts = [(point, y - combine(x, point)) for point in points]
        first, origin = starts[0][1] * self._panel.mask, np.zeros(len(x))
        # Scaling each row and column to unit size keeps noisy ones from leading the search.
        scaled = first / (np.linalg.norm(first, axis=1, keepdims=True) + 1e-300)
        scaled /= np.linalg.norm(scaled, axis=0) + 1e-300
        return [*starts, (points[0], scaled), (origin, self._y)]


def _identify(
    remainder: Floats, panel: PanelData, effects: Effects, factors: Floats
) -> tuple[Floats, Floats]:
    """Find the loadings, and normalise both sides to be orthogonal to the additive effects."""
    n_factors = factors.shape[1]
    if n_factors == 0:
        return factors, np.empty((panel.n_entities, 0))
    loadings = effects.remove([remainder], panel, factors).unit_coefs[0][:, -n_factors:]
    series, traits = (
        orthonormalise(effects.time_basis(panel))[0],
        orthonormalise(effects.unit_basis(panel))[0],
    )
    return normalise_factors(
        factors - series @ (series.T @ factors), loadings - traits @ (traits.T @ loadings)
    )


def identification_notes(panel: PanelData, gram: Floats, x: Floats) -> tuple[Note, ...]:
    """Flag a regressor that the estimated factors and loadings span."""
    left = np.diag(gram) / np.einsum("knt,knt->k", x, x)
    lost = [name for name, share in zip(panel.names, left, strict=True) if share < 1e-11]
    if not lost:
        return ()
    text = (
        f"The factors and loadings span {', '.join(lost)}, whose coefficient is therefore not "
        "identified. Drop it, or use fewer factors."
    )
    return (Note(text, ConvergenceWarning),)


def _extrapolation_notes(panel: PanelData, common: Floats) -> tuple[Note, ...]:
    """Flag factors that fit the sample by taking wild values where a unit is not observed."""
    if panel.is_balanced:
        return ()
    size = np.abs(common)
    wild = size.max(axis=1) > 10 * np.max(size, where=panel.mask, initial=0)
    if not wild.any():
        return ()
    text = (
        f"{wild.sum()} unit(s) are seen only in periods that barely identify their loadings: "
        f"{list_some(panel.entities[wild])}. Do not rely on those loadings, or on predictions "
        "outside those periods."
    )
    return (Note(text),)
