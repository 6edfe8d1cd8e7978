"""What the default tests say of a nonstationary panel."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.nonstationary import intervals
from panelformula.nonstationary.assumptions import persistent_factor
from panelformula.nonstationary.estimator import NonstationaryEstimate
from panelformula.report.summary import Summary
from panelformula.results import advice
from panelformula.results.advice import COINTEGRATION, DEPENDENCE, FOUND, NOT_FOUND, SLOPES
from panelformula.results.base import Model

_ENOUGH_POWER = 0.8


@dataclass(frozen=True, eq=False, repr=False)
class NonstationaryDiagnosis(advice.Diagnosis):
    """A diagnosis that also lists the assumptions that the fit found broken."""

    _cautions: tuple[str, ...]
    _has_factor: bool

    def _reading(self, name: str, test: HypothesisTest) -> str:
        # Diagnoses that were stored without doubts record the factor by this flag alone.
        if self._has_factor and not self.doubts:
            return "no verdict"
        return super()._reading(name, test)

    def summary(self) -> Summary:
        """Return the table and the advice, to print, render in Jupyter or export to LaTeX."""
        summary = super().summary()
        for text in self._cautions:
            summary.add_text(text)
        return summary


def weigh_tests(
    model: Model,
    estimate: NonstationaryEstimate,
    tests: Mapping[str, HypothesisTest],
    doubts: Mapping[str, str],
    alpha: float,
) -> tuple[dict[str, str], dict[str, str], list[str]]:
    """Return the formulas to try, why some tests cannot tell, and what the findings mean."""
    terms, _ = advice.read_formula(model)
    if persistent_factor(estimate):
        reason = "The residuals share a persistent factor, which the test does not allow."
        unsure = {**doubts, **{name: reason for name in tests if name != DEPENDENCE}}
        return {f"{terms} | cce()": "cross-section averages absorb a persistent factor"}, unsure, []

    unsure = {**_lack_of_power(estimate, tests, alpha), **doubts}
    found = {name: advice.finding(tests, unsure, name, alpha) for name in tests}
    suggestions, notes = {}, []
    if found.get(SLOPES) == FOUND and found.get(COINTEGRATION) == NOT_FOUND:
        reason = "the units may all be cointegrated, each with its own slopes"
        suggestions[f"{terms} | fe(entity) | mean_group()"] = reason
    if found.get(COINTEGRATION) == FOUND and estimate.names:
        notes.append(
            "Some units are spurious, or revert with a half-life above "
            f"{tests[COINTEGRATION].half_life:.3g} periods. The pooled slope still estimates the "
            "average long-run relation, but do not read those units' own slopes."
        )
    if found.get(DEPENDENCE) == FOUND:
        notes.append("The units share shocks, which this model allows as long as they fade.")
    return suggestions, unsure, notes


def _lack_of_power(
    estimate: NonstationaryEstimate, tests: Mapping[str, HypothesisTest], alpha: float
) -> dict[str, str]:
    """Return the tests that do not reject and would also have missed a large departure."""
    doubts, quiet = {}, {name for name, test in tests.items() if test.pvalue > alpha}
    if COINTEGRATION in quiet and (power := tests[COINTEGRATION].power) < _ENOUGH_POWER:
        doubts[COINTEGRATION] = (
            f"Even if every unit were spurious, a test at 5% would have only {power:.0%} power."
        )
    if SLOPES in quiet:
        spreads = np.sqrt(np.maximum(intervals.slope_variance(estimate, alpha)[:, 1], 0))
        # A spread counts as large if some units' slopes could well have the other sign.
        large = np.flatnonzero(spreads > np.abs(estimate.params) / 2)
        if len(large):
            doubts[SLOPES] = (
                f"The data allow the slopes of {estimate.names[large[0]]} a standard deviation of "
                f"up to {spreads[large[0]]:.3g} across units."
            )
    return doubts
