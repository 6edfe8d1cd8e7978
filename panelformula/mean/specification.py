"""Choosing between additive effects and factors: the rival fits behind the Hausman-type tests."""

from __future__ import annotations

import copy
import functools
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

from panelformula.data.panel import PanelData
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import InferenceWarning, PanelError, warn
from panelformula.estimators.cce import fit_cce
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note
from panelformula.estimators.factor_count import check_factor_options, choose_factors
from panelformula.estimators.factor_method import fit_factors
from panelformula.estimators.interactive import (
    fit_interactive,
    fit_untransformed,
    refit_robust_slopes,
)
from panelformula.estimators.least_squares import fit_pooled
from panelformula.estimators.robust_start import start_of
from panelformula.inference.covariance import estimate_covariance
from panelformula.mean import hausman
from panelformula.mean.analytical_bias import correct_analytically, default_feedback_lags
from panelformula.mean.hausman import Fit
from panelformula.numerics.arguments import check_choice, check_number
from panelformula.report.summary import state_pvalue
from panelformula.results.base import announce

if TYPE_CHECKING:
    from panelformula.mean.results import LeastSquaresResults

Results = TypeVar("Results", bound="LeastSquaresResults")

_TWO_WAY = Effects(entity=True, time=True)
_OVERSIZED = (
    "The published p-value rejects a true null too often on real panels, and so chooses factors "
    'too readily. pretest("jackknife") uses one that holds its size.'
)


def loadings_correlation(
    results: LeastSquaresResults, cov_type: str | None, n_factors: int | str | None
) -> HypothesisTest:
    """Test two-way fixed effects against the bias-corrected fit with factors."""
    return _compare_with_factors(results, cov_type, n_factors)[0]


def pretest(
    results: Results, cov_type: str | None, alpha: float, n_factors: int | str | None
) -> Results:
    """Return the two-way fit, or the corrected fit with factors if the test rejects it."""
    check_number("alpha", alpha, 0, 1)
    if results._estimate.panel.weights is not None:
        raise PanelError(
            "pretest() has no weighted form. Run test_loadings_correlation(), and fit the model "
            "that it points to."
        )
    test, two_way, rival = _compare_with_factors(results, cov_type, n_factors)
    if test.pvalue < alpha:
        chosen = _refitted(results, *rival, "interactive effects").bias_corrected("analytical")
    else:
        chosen = _refitted(results, *two_way, "two-way fixed effects")
    text = (
        f"Chosen by the loadings correlation test at level {alpha:g} (statistic "
        f"{test.statistic:.4f}, {state_pvalue(test.pvalue)}). Standard errors ignore this choice."
    )
    notes = [Note(text)]
    if test.method != "jackknife":
        notes.append(Note(_OVERSIZED, InferenceWarning if test.pvalue < alpha else None))
    announce(notes)
    estimate = replace(chosen._estimate, notes=(*chosen._estimate.notes, *notes))
    return replace(chosen, _estimate=estimate)


def additive_effects(
    results: LeastSquaresResults, method: str | None, n_factors: int | str | None
) -> HypothesisTest:
    """Test two-way fixed effects against pooled CCE, or against the fit with factors."""
    method = check_choice("method", method or "jackknife", ("jackknife", "westerlund", "bai"))
    two_way = _two_way(results, "test_additive_effects")
    if method == "bai":
        test = hausman.bai_test(two_way[0], _with_factors(results, n_factors)[0])
        warn(test.notes[0], InferenceWarning)
        return replace(test, _warnings=test.notes[:1])
    if n_factors is not None:
        raise PanelError('n_factors= goes with method="bai"; Westerlund\'s test needs none.')
    cce = results._original, results._estimator
    if cce[0].shocks != "cce":
        cce = _pooled_cce(two_way[0].panel), _pooled_cce
    test = hausman.westerlund_test(two_way[0], cce[0])
    if method == "jackknife":
        return hausman.with_jackknife_pvalue(test, two_way, cce, results.model._panel)
    return test


def _pooled_cce(panel: PanelData) -> Estimate:
    return fit_cce(panel, Effects(entity=True), None, mean_group=False)


def _compare_with_factors(
    results: LeastSquaresResults, cov_type: str | None, n_factors: int | str | None
) -> tuple[HypothesisTest, Fit, Fit]:
    kinds = ("jackknife", "clustered", "nonparametric")
    cov_type = check_choice("cov_type", "jackknife" if cov_type is None else cov_type, kinds)
    is_published = cov_type != "jackknife"
    two_way = _two_way(results, "test_loadings_correlation")
    rival = _with_factors(results, n_factors, nested=not is_published and n_factors is None)
    corrected = correct_analytically(rival[0], default_feedback_lags(rival[0].panel))
    test = hausman.loadings_correlation_test(
        two_way[0], rival[0], corrected, cov_type if is_published else "clustered"
    )
    if not is_published:
        refitted = rival if rival[0] is results._original else _for_slopes_only(rival)
        test = hausman.with_jackknife_pvalue(test, two_way, refitted, results.model._panel)
    return test, two_way, rival


def _for_slopes_only(rival: Fit) -> Fit:
    """Give a robust rival the quicker estimator that leaves out the factors' error."""
    estimate, start = rival[0], start_of(rival[0])
    if start is None:
        return rival
    effects, count = Effects.of(estimate.components), estimate.n_factors
    return estimate, lambda panel: refit_robust_slopes(
        panel.without_intercept(), effects, count, start
    )


def _two_way(results: LeastSquaresResults, test: str) -> Fit:
    estimate = results._original
    if estimate.components.groups is not None or estimate.components.curves is not None:
        raise PanelError(
            f"{test}() sets fe(entity, time) against its rivals, and would ignore this fit's other "
            "effects. Test the fit without groups or polynomial trends."
        )
    is_two_way = Effects.of(estimate.components) == _TWO_WAY
    if estimate.mean_group or not (is_two_way or estimate.shocks != "none" or results._choice):
        raise PanelError(
            f"{test}() compares pooled estimators; fit with | fe(entity, time) or "
            "| factors(r), without mean_group()."
        )
    estimator = functools.partial(fit_pooled, effects=_TWO_WAY)
    return estimator(results.model._panel), estimator


def _with_factors(
    results: LeastSquaresResults, n_factors: int | str | None, nested: bool = False
) -> Fit:
    """Return the rival with factors: the fit itself, or one with no effects, as published.

    A ``nested`` rival adds at least one factor to the two-way effects instead, so that the test
    does not depend on the origin of the variables.
    """
    if results._original.shocks == "factors" and n_factors is None:
        return results._original, results._estimator
    panel = results.model._panel.without_intercept()
    effects = _TWO_WAY if nested else Effects()
    count = "auto" if n_factors is None else n_factors
    check_factor_options(count, None, None)
    if isinstance(count, str):
        choice = choose_factors(panel, effects)
        announce(choice.notes)
        count = max(choice.n_factors, int(nested))
    estimate = fit_factors(panel, effects, count).estimate
    announce(estimate.notes)
    fit = functools.partial(fit_interactive, effects=effects) if nested else fit_untransformed
    robust, start = estimate.robust_factors, start_of(estimate)
    return estimate, functools.partial(fit, n_factors=count, robust=robust, start=start)


def _refitted(results: Results, estimate: Estimate, estimator: Estimator, title: str) -> Results:
    covariance = estimate_covariance(
        estimate, results._covariance.options, estimator, results.model._panel
    )
    model = copy.copy(results.model)
    model.exog_names = list(estimate.names)
    return type(results)(
        model,
        estimate,
        covariance,
        _estimator=estimator,
        _title=f"Pretest estimator: {title}",
    )
