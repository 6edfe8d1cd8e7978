"""Measure a fit's coverage and its tests' size on panels like its own."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelformula.calibration.process import Process
from panelformula.calibration.refit import process_of, refit, single_fits
from panelformula.calibration.report import CalibrationResults
from panelformula.errors import EstimationError, InferenceWarning, PanelError, warn
from panelformula.numerics.arguments import check_flag, check_integer, check_number
from panelformula.numerics.arrays import Floats
from panelformula.numerics.parallel import listen, parallel_map

_FAILURES = (PanelError, np.linalg.LinAlgError)
_TESTS_OF_ALL_QUANTILES = ("test_cross_dependence", "test_equal_slopes")


class CalibrationCheck:
    """Gives results their ``check_calibration``."""

    def check_calibration(
        self,
        replications: int = 200,
        *,
        errors: str | None = None,
        tests: bool = True,
        alpha: float = 0.05,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> CalibrationResults:
        """Measure the coverage of these intervals, and the size of the default tests.

        The fit is taken as the truth, and repeated on panels drawn from it as by
        `panelformula.simulate.like`, with the same covariance, bias correction and rule for the
        number of factors. Each test is run on draws in which its null holds. Mean and quantile
        regressions can be checked; other families refuse.

        Parameters
        ----------
        replications : int
            The number of panels. With 200, a rate of 95% has a simulation error of 1.5 points.
            An interrupt returns the draws that have finished.
        errors : {"wild", "resampled", "equal-variance", "normal"}, optional
            How the errors are drawn; see `panelformula.simulate.like`.
        tests : bool
            Whether to measure the tests too, which takes several times as long.
        alpha : float
            The tests' significance level; the intervals aim to cover with probability 1 − alpha.
        seed, n_jobs : int
            The same seed gives the same numbers for any number of workers.

        Returns
        -------
        CalibrationResults
            It prints as a report, and has the tables ``intervals`` and ``tests``.

        Examples
        --------
        >>> import panelformula as pfm
        >>> formula = "log(sales) ~ log(price / cpi) | fe(entity, time)"
        >>> results = pfm.panel(formula, pfm.datasets.load("cigar"), "state", "year").fit()
        >>> check = results.check_calibration(50, tests=False)
        >>> bool(check.intervals.loc["log(price / cpi)", "coverage"] > 0.8)
        True
        """
        check_integer("replications", replications, minimum=2)
        check_number("alpha", alpha, 0, 1)
        plan = _Plan.of(self, errors, check_flag("tests", tests), alpha)
        task = functools.partial(_replicate, plan)
        runs = parallel_map(
            task, replications, seed=seed, n_jobs=n_jobs, label="calibration", catch=_FAILURES
        )
        failures = tuple(run.error for run in runs if run.error is not None)
        draws = [run.value for run in runs if run.value is not None]
        if len(draws) < 2 and len(runs) < replications:
            raise KeyboardInterrupt
        if failures:
            text = f"{len(failures)} of {len(runs)} draws failed, the first with {failures[0]}"
            if len(draws) < 2:
                raise EstimationError(text)
            warn(text, InferenceWarning)
        if len(runs) < replications:
            warn(f"Interrupted after {len(runs)} of {replications} draws.", InferenceWarning)
        first = single_fits(self)[0]
        return CalibrationResults(
            first.model.formula,
            plan.process.errors.scheme,
            len(draws),
            alpha,
            _measure_intervals(plan.truth, np.array([draw.intervals for draw in draws])),
            _measure_tests(pd.DataFrame([draw.pvalues for draw in draws]), alpha),
            float(np.mean([draw.warned for draw in draws])),
            failures,
            "; ".join(filter(None, [first._covariance.label, first.correction])),
        )


@dataclass(frozen=True, eq=False)
class _Plan:
    """The fit to repeat, its truth, and for each test a process in which the null holds."""

    results: Any
    process: Process
    truth: pd.Series  # by term, or by (quantile, term)
    nulls: dict[str, Process]  # by the name of the results' method
    alpha: float

    @classmethod
    def of(cls, results: Any, errors: str | None, tests: bool, alpha: float) -> _Plan:
        if errors == "unit-root":
            raise PanelError(
                'errors="unit-root" is the null of test_unit_root(), whose size is measured '
                "anyway. To see what it does to the intervals, use pfm.simulate.like()."
            )
        if getattr(results, "_title", None) is not None:
            raise PanelError(
                "check_calibration() cannot repeat the choice that pretest() made. Check the "
                "model that it chose, or give pretest() to pfm.monte_carlo() with "
                "pfm.simulate.like()."
            )
        process = process_of(results, errors)
        parts = {tau: pd.Series(known, dtype=float) for tau, known in process.truth.items()}
        if len(parts) > 1:
            truth = pd.concat(parts, names=["quantile", "term"])
        else:
            truth = parts.popitem()[1].rename_axis("term")
        if hasattr(results, "_common_long_run"):
            truth = pd.concat(
                [results._common_long_run(alpha).set_index("term")["estimate"], truth]
            )
        return cls(results, process, truth, _nulls(results, process) if tests else {}, alpha)


@dataclass(frozen=True, eq=False)
class _Draw:
    intervals: Floats  # (P, 4): each estimate, its standard error and its limits
    pvalues: dict[str, float]
    warned: bool


def _nulls(results: Any, process: Process) -> dict[str, Process]:
    """Return the tests that apply to this fit, each with a process in which its null holds."""
    fits, common = single_fits(results), process
    first, panel = fits[0], fits[0]._estimate.panel
    if process.spread is not None or process.deviations.any():
        common = process_of(results, process.errors.scheme, common_slopes=True)
    nulls = {"test_cross_dependence": process}
    if panel.without_intercept().terms:
        nulls["test_slope_homogeneity"] = common
        if len(fits) > 1:
            nulls["test_equal_slopes"] = common
        is_two_way = first.effects == ("entity", "time") and first._estimate.shocks == "none"
        if is_two_way and first._estimate.tau is None and not first._estimate.mean_group:
            nulls["test_additive_effects"] = nulls["test_loadings_correlation"] = process
    if not panel.is_dynamic:
        nulls["test_unit_root"] = process_of(results, "unit-root", common_slopes=True)
    return nulls


def _replicate(plan: _Plan, rng: np.random.Generator) -> _Draw:
    with listen() as heard:
        fit = refit(plan.results, plan.process.draw(rng))
    tidy = fit.tidy(plan.alpha)
    if hasattr(fit, "_common_long_run"):
        tidy = pd.concat([fit._common_long_run(plan.alpha), tidy])
    tidy = tidy.set_index(plan.truth.index.names).reindex(plan.truth.index)
    fits, pvalues = {plan.process: fit}, {}
    for name, process in plan.nulls.items():
        try:
            if process not in fits:
                # The tests use the fit before any correction.
                fits[process] = refit(plan.results.uncorrected or plan.results, process.draw(rng))
            pvalues[name] = getattr(_tested(fits[process], name), name)().pvalue
        except _FAILURES:
            pvalues[name] = np.nan
    intervals = tidy[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy(dtype=float)
    return _Draw(intervals, pvalues, _has_warned(fit, heard))


def _has_warned(results: Any, heard: list[str]) -> bool:
    """Whether a warning was heard that still holds; a correction answers some of the fit's."""
    answered = set()
    for fit in single_fits(results):
        before = set((fit.uncorrected or fit)._notes())
        answered |= {note.text for note in before - set(fit._notes())}
    kinds = (message.partition(": ") for message in heard)
    return any(kind == "InferenceWarning" and text not in answered for kind, _, text in kinds)


def _tested(results: Any, test: str) -> Any:
    """Return the results that run a test: of several quantiles, most tests use the most central."""
    fits = single_fits(results)
    if len(fits) == 1 or test in _TESTS_OF_ALL_QUANTILES:
        return results
    return min(fits, key=lambda fit: abs(fit.quantile - 0.5))


def _measure_intervals(truth: pd.Series, draws: Floats) -> pd.DataFrame:
    """Summarise (B, P, 4) draws. A draw with no interval counts as one that does not cover."""
    estimate, error, low, high = (
        pd.DataFrame(part, columns=truth.index) for part in draws.T.swapaxes(1, 2)
    )
    covered = (low.le(truth) & high.ge(truth)).astype(float)
    columns = {
        "truth": truth,
        "bias": estimate.mean() - truth,
        "bias_se": estimate.sem(),
        "std_dev": estimate.std(),
        "std_error": error.mean(),
        "coverage": covered.mean(),
        "coverage_se": covered.sem(),
        "width": (high - low).mean(),
        "width_se": (high - low).sem(),
    }
    return pd.DataFrame(columns)


def _measure_tests(pvalues: pd.DataFrame, alpha: float) -> pd.DataFrame:
    rejected = (pvalues <= alpha).astype(float).where(pvalues.notna())
    table = {"size": rejected.mean(), "size_se": rejected.sem(), "undefined": pvalues.isna().mean()}
    return pd.DataFrame(table).rename_axis("test")
