"""Run and weigh a fit's tests: which of them cannot tell, and why."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from panelformula.diagnostics.dependence import FALLBACK
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.persistence import quasi_difference, unit_roots
from panelformula.diagnostics.residuals import centred_in_units
from panelformula.diagnostics.slope_lm import SPREAD
from panelformula.errors import DataError, EstimationError, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.estimators.group_classes import own_series
from panelformula.numerics.arrays import Floats
from panelformula.numerics.correlations import unit_length
from panelformula.numerics.parallel import listen
from panelformula.results.advice import (
    ADDITIVE,
    DEPENDENCE,
    FOUND,
    LOADINGS,
    NOT_FOUND,
    SLOPES,
    UNIT_ROOT,
    finding,
)

#: From this autocorrelation on, the test of dependence mostly misses a trending factor.
_HIDES_TRENDS = 0.6
#: Below this autocorrelation, residuals do not look like random walks.
_NEAR_UNIT_ROOT = 0.85
#: A leading eigenvalue this many times the largest that noise gives counts as a factor.
_STRONG = 1.5
_POWER = 0.8


@dataclass(frozen=True, eq=False)
class Evidence:
    """A fit's tests, with the reasons why some of them cannot tell."""

    estimate: Estimate
    tests: Mapping[str, HypothesisTest]
    alpha: float
    doubts: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> str | None:
        return finding(self.tests, self.doubts, name, self.alpha)

    @property
    def comparisons(self) -> dict[str, str | None]:
        """The findings of the tests that set two-way effects against a rival."""
        return {name: self[name] for name in (LOADINGS, ADDITIVE) if name in self.tests}

    @property
    def persistence(self) -> float:
        """The median unit's autocorrelation of the errors."""
        return float(np.median(self._roots))

    @cached_property
    def leading_component(self) -> tuple[float, bool]:
        """The share of the innovations in their first component, and whether that is a factor."""
        resid, mask, _ = self._varying
        z = unit_length(quasi_difference(resid, self._roots, mask, self.estimate.panel.time))
        largest = np.linalg.eigvalsh(z.T @ z if len(z) > z.shape[1] else z @ z.T)[-1]
        freedom = max(mask.sum() / len(z) - self._varying[2].shape[1], 1)
        noise = (1 + np.sqrt(len(z) / freedom)) ** 2  # the edge of the Marchenko-Pastur law
        return float(largest / len(z)), bool(largest > _STRONG * noise)

    @cached_property
    def yardsticks(self) -> pd.Series:
        """The change in each slope that would matter.

        It is half the slope, or for a slope near zero what moves the fit by a fifth of the
        errors' standard deviation.
        """
        estimate, panel = self.estimate, self.estimate.panel
        spreads = np.sum(Effects(True, True).remove(panel.x, panel).resid ** 2, axis=(1, 2))
        small = np.sqrt(np.sum(estimate.resid**2) / np.maximum(spreads, 1e-300)) / 5
        sizes = np.abs(estimate.params[: len(panel.terms)]) / 2
        return pd.Series(np.maximum(sizes, small), index=list(panel.names))

    @cached_property
    def _varying(self) -> tuple[Floats, Floats, Floats]:
        """The residuals and mask of the units that vary, and the series partialled out."""
        estimate, panel = self.estimate, self.estimate.panel
        factors = estimate.components.factors if estimate.shocks != "none" else None
        common = own_series(panel, Effects.of(estimate.components), factors)
        resid, varies = centred_in_units(estimate.resid, panel)
        return resid[varies], panel.mask[varies], common

    @cached_property
    def _roots(self) -> Floats:
        resid, mask, common = self._varying
        return unit_roots(resid, mask, common, self.estimate.panel.time)


def run_quietly(
    runs: Mapping[str, Callable[[], HypothesisTest]], alpha: float
) -> tuple[dict[str, HypothesisTest], dict[str, str], dict[str, str], list[str]]:
    """Return the tests, why others failed, why some cannot tell, and their other warnings.

    The messages lose their remedies, which name options that ``diagnose()`` does not take.
    """
    tests, skipped, doubts, notes = {}, {}, {}, []
    for name, run in runs.items():
        with listen() as heard:
            try:
                tests[name] = run()
            except (DataError, EstimationError) as error:
                skipped[name] = _cause(str(error))
                continue
        warned = [message.split(": ", 1)[1] for message in dict.fromkeys(heard)]
        # A test repeats in its notes the warnings that bear on its own size.
        own = [text for text in warned if text in tests[name].notes]
        if np.isnan(tests[name].pvalue):
            doubts[name] = _cause([*tests[name].notes[-1:], *own[:1]][-1])
        elif own and tests[name].pvalue <= alpha:
            doubts[name] = _cause(own[0])
        notes += [f"In the test of {name}: {_cause(text)}" for text in warned if text not in own]
    return tests, skipped, doubts, notes


def _cause(message: str) -> str:
    """Return a message's first statement."""
    return re.split(r"[.;] ", message, maxsplit=1)[0].removesuffix(".") + "."


def weigh(
    estimate: Estimate, tests: Mapping[str, HypothesisTest], doubts: Mapping[str, str], alpha: float
) -> Evidence:
    """Turn "not found" into "cannot tell" where a test had little chance of finding anything."""
    evidence = Evidence(estimate, tests, alpha, dict(doubts))
    for name, doubt in (
        (LOADINGS, _weak_comparison),
        (ADDITIVE, _weak_comparison),
        (DEPENDENCE, _hidden_factor),
        (SLOPES, _weak_slopes),
        (UNIT_ROOT, _weak_unit_root),
    ):
        if evidence[name] == NOT_FOUND and (reason := doubt(evidence, tests[name])):
            evidence.doubts[name] = reason
    return evidence


def _hidden_factor(evidence: Evidence, test: HypothesisTest) -> str | None:
    if evidence.estimate.shocks == "none" and FOUND in evidence.comparisons.values():
        return (
            "The slopes change once common shocks are allowed for, which points to a factor that "
            "this test misses, such as a trending one."
        )
    if evidence.persistence >= _HIDES_TRENDS:
        return (
            f"The errors are persistent (autocorrelation {evidence.persistence:.2f}), and a "
            "trending factor would look like independent drifts."
        )
    if test.method == "cdw":
        why = "".join(note for note in test.notes if note.startswith(FALLBACK))
        weak = '"cdw" has little power, and stands in for "split-lm".'
        return f"{weak} {why.removeprefix(FALLBACK)}".strip()
    return None


def _weak_slopes(evidence: Evidence, test: HypothesisTest) -> str | None:
    if test.table is None or SPREAD not in test.table:
        return None
    spreads = test.table[SPREAD]
    weak = spreads[spreads > evidence.yardsticks.reindex(spreads.index)]
    if weak.empty:
        return None
    sizes = [f"{name} ({value:.2g})".replace("(inf)", "(any)") for name, value in weak.items()]
    return (
        "The test has low power. It could miss slopes that differ across units with the standard "
        f"deviation in brackets: {list_some(sizes)}."
    )


def _weak_unit_root(evidence: Evidence, test: HypothesisTest) -> str | None:
    if evidence.persistence >= _NEAR_UNIT_ROOT:
        return None
    seen = f"this fit's errors look mean-reverting (autocorrelation {evidence.persistence:.2f})"
    if evidence.estimate.shocks == "none":
        return f"The test has low power. It does not reject unit roots, but {seen}."
    return f"The test removes one common factor and does not reject unit roots, but {seen}."


def _weak_comparison(evidence: Evidence, test: HypothesisTest) -> str | None:
    """Doubt an agreement between estimates that are far apart, or that could be."""
    assert test.table is not None
    table = test.table
    yardsticks = evidence.yardsticks.reindex(table.index)
    # The estimates are positively correlated, so the larger error is about that of their gap.
    errors = np.maximum(table.iloc[:, 1], table.iloc[:, 3])
    reach = (special.ndtri(_POWER) - special.ndtri(evidence.alpha / 2)) * errors
    weak = table[(table.iloc[:, 0] - table.iloc[:, 2]).abs().combine(reach, max) > yardsticks]
    if weak.empty:
        return None
    pairs = [f"{name} ({row.iloc[0]:.3g} and {row.iloc[2]:.3g})" for name, row in weak.iterrows()]
    return f"The test has low power, since the two estimates are noisy for {list_some(pairs)}."
