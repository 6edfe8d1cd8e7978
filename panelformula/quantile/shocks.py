"""The first steps of quantile regressions: where the factors or their proxies come from."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.errors import ConvergenceWarning, EstimationError
from panelformula.estimators.averages import Lags
from panelformula.estimators.cce import attach_averages
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.factor_count import FactorChoice, largest_candidate
from panelformula.estimators.factor_identification import check_factor_count
from panelformula.estimators.factor_method import fit_factors
from panelformula.estimators.factor_noise import FactorNoise
from panelformula.estimators.factor_strength import concentration_notes
from panelformula.estimators.least_squares import within
from panelformula.estimators.robust_factors import RobustProblem
from panelformula.estimators.robust_start import RobustStart, start_of
from panelformula.estimators.screening import drop_thin, rounding_floor
from panelformula.numerics.arrays import Floats
from panelformula.numerics.components import normalise_factors
from panelformula.quantile.factor_search import QuantileFactorSearch
from panelformula.quantile.problem import Shocks

RANK_MINIMISATION = "rank-minimisation"


def no_shocks(panel: PanelData, quantiles: Sequence[float]) -> list[Shocks]:
    """Hand the panel on as it is."""
    return [Shocks(panel)] * len(quantiles)


def averages(
    panel: PanelData,
    quantiles: Sequence[float],
    effects: Effects,
    lags: Lags | None,
    balance: bool = False,
    notes: tuple[Note, ...] = (),
) -> list[Shocks]:
    """Use the cross-section averages and their lags (Harding, Lamarche and Pesaran 2020).

    ``notes`` are the model's remarks on the averages, which refits need not work out again.
    """
    sample, own = attach_averages(panel, effects, lags, balance)
    return [Shocks(_with_intercept(sample, panel), "cce", notes=own + notes)] * len(quantiles)


def mean_factors(
    panel: PanelData,
    quantiles: Sequence[float],
    effects: Effects,
    n_factors: int,
    max_iter: int,
    method: str | None = "least-squares",
) -> list[Shocks]:
    """Use the factors of the mean regression (Chen, Shin and Zheng 2023)."""
    fit = fit_factors(panel, effects, n_factors, max_iter, method)
    estimate, noise = fit.estimate, fit.noise
    if not (estimate.converged or estimate.robust_factors) and INTERCEPT in estimate.names:
        # The intercept can grow without limit, against a factor that tends to a constant.
        bare = fit_factors(panel.without_intercept(), effects, n_factors, max_iter, "least-squares")
        if bare.estimate.converged:
            note = Note("The first step omits the intercept, with which it did not converge.")
            estimate, noise = replace(bare.estimate, notes=(*bare.estimate.notes, note)), bare.noise
    estimate = replace(estimate, notes=estimate.notes + concentration_notes(estimate))
    found = _from_fit(_with_intercept(estimate.panel, panel), estimate, noise)
    if (start := start_of(estimate)) is not None:
        again = functools.partial(
            _robust_again, effects=effects, n_factors=n_factors, max_iter=max_iter, start=start
        )
        found = replace(found, again=again)
    return [found] * len(quantiles)


def _robust_again(
    panel: PanelData,
    quantiles: Sequence[float],
    effects: Effects,
    n_factors: int,
    max_iter: int,
    start: RobustStart,
) -> list[Shocks]:
    """Find a resample's robust factors, without the mean's slopes or the factors' noise."""
    check_factor_count(panel, effects, n_factors)
    net = within(panel, effects, reserve=n_factors)
    fit, converged = RobustProblem(net, effects).resume(start, n_factors, max_iter)
    given = _attach(
        _with_intercept(net.panel, panel), normalise_factors(fit.factors, fit.loadings)[0]
    )
    return [Shocks(given, "factors", robust=True, converged=converged)] * len(quantiles)


def regressor_factors(
    panel: PanelData,
    quantiles: Sequence[float],
    effects: Effects,
    n_factors: int,
    max_iter: int,
    method: str | None = "least-squares",
) -> list[Shocks]:
    """Use the principal components of the regressors (Chen 2021), or their robust factors."""
    if n_factors == 0:
        return no_shocks(panel, quantiles)
    check_factor_count(panel, effects, n_factors)
    n_own = effects.count_per_unit(panel) + n_factors
    panel = drop_thin(panel, n_own, effects.time + n_factors)
    stacked = stack_regressors(panel, effects)
    fit = fit_factors(stacked, replace(effects, time=False, groups=()), n_factors, max_iter, method)
    estimate = replace(fit.estimate, notes=fit.estimate.notes + concentration_notes(fit.estimate))
    return [_from_fit(panel, estimate, fit.noise.unstacked(panel.n_entities))] * len(quantiles)


def stack_regressors(panel: PanelData, effects: Effects) -> PanelData:
    """Return the exogenous regressors, net of the effects and standardised, as K·N series."""
    net = effects.remove(panel.x, panel).resid
    squares = np.einsum("knt,knt->k", panel.weighted(net), net)
    exogenous = np.array([not term.predetermined for term in panel.terms], dtype=bool)
    used = exogenous & (squares > rounding_floor(panel.x, panel.nobs))
    if not used.any():
        raise EstimationError(
            'factors(method="regressors") needs a regressor that varies over time and is not '
            "built from the response. Add one, or remove method=."
        )
    y = (net[used] / np.sqrt(squares[used] / panel.nobs)[:, None, None]).reshape(-1, net.shape[2])
    units = np.arange(len(y)) % panel.n_entities
    mask, entities = panel.mask[units], panel.entities[units]
    weights, x = None if panel.weights is None else panel.weights[units], np.empty((0, *y.shape))
    return replace(
        panel, y=y, x=x, mask=mask, terms=(), entities=entities, weights=weights, groups={}
    )


def quantile_factors(
    panel: PanelData,
    quantiles: Sequence[float],
    effects: Effects,
    counts: Mapping[float, int],
    max_iter: int,
) -> list[Shocks]:
    """Find each quantile's own factors (Chen, Dolado and Gonzalo 2021), on one sample."""
    search = QuantileFactorSearch(panel, effects, max(counts.values()), max_iter)
    sample = _with_intercept(search.net.panel, panel)
    steps = []
    for tau in quantiles:
        if counts[tau] == 0:
            steps.append(Shocks(sample, notes=search.net.notes))
            continue
        state, notes = search.solve(tau, counts[tau]), search.net.notes
        if not state.converged:
            text = (
                f"The factors at τ = {tau:g} did not converge in {max_iter} rounds; raise "
                "max_iter, or use fewer factors."
            )
            notes += (Note(text, ConvergenceWarning),)
        notes += search.describe(state, tau)
        given = _attach(sample, state.factors)
        steps.append(Shocks(given, "factors", joint=True, converged=state.converged, notes=notes))
    return steps


def choose_by_rank(
    panel: PanelData,
    quantiles: Sequence[float],
    effects: Effects,
    max_factors: int | None,
    max_iter: int,
) -> list[FactorChoice]:
    """Fit too many factors, and count those whose λ'λ/N exceeds the largest × min(N, T)^(−1/3)."""
    largest = largest_candidate(panel, effects, max_factors)
    search = QuantileFactorSearch(panel, effects, largest, max_iter)
    choices = []
    for tau in quantiles:
        state = search.solve(tau, largest, precise=False)
        strengths = np.mean(state.loadings**2, axis=0)
        threshold = strengths[0] * min(state.resid.shape) ** (-1 / 3)
        chosen = int(np.sum(strengths > threshold))
        index = pd.RangeIndex(1, largest + 1, name="n_factors")
        table = pd.DataFrame({"eigenvalue": strengths, "threshold": threshold}, index=index)
        text = (
            f"At τ = {tau:g}, rank minimisation chose {chosen} factor(s) out of at most {largest}"
        )
        notes = [Note(f"{text}.")]
        if chosen == largest:
            advice = ", the upper limit, so the choice is not reliable. Raise max_factors."
            notes = [Note(text + advice, ConvergenceWarning)]
        if not state.converged:
            notes.append(Note(f"The fit with {largest} factors stopped at the iteration limit."))
        choices.append(FactorChoice(chosen, RANK_MINIMISATION, table, tuple(notes)))
    return choices


def _from_fit(panel: PanelData, fit: Estimate, noise: FactorNoise) -> Shocks:
    factors = fit.components.factors
    if factors is None:
        return Shocks(panel, notes=fit.notes)
    given = _attach(panel, factors)
    return Shocks(
        given, "factors", noise, robust=fit.robust_factors, converged=fit.converged, notes=fit.notes
    )


def _attach(panel: PanelData, factors: Floats) -> PanelData:
    return replace(panel, common=pd.DataFrame(factors, index=panel.time.labels))


def _with_intercept(sample: PanelData, original: PanelData) -> PanelData:
    """Give back the formula's intercept, which the second step may need."""
    if INTERCEPT in sample.names or INTERCEPT not in original.names:
        return sample
    terms = (original.terms[original.names.index(INTERCEPT)], *sample.terms)
    return replace(sample, x=np.concatenate([sample.mask[None], sample.x]), terms=terms)
