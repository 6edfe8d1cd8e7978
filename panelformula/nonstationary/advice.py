"""What the two default tests say of a regression with integrated variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.report.summary import Summary
from panelformula.results import advice
from panelformula.results.base import Model

COINTEGRATION = "cointegration"


@dataclass(frozen=True, eq=False, repr=False)
class NonstationaryDiagnosis(advice.Diagnosis):
    """A diagnosis that also lists the assumptions that the fit found broken."""

    _cautions: tuple[str, ...]
    _has_factor: bool

    def _reading(self, name: str, test: HypothesisTest) -> str:
        if self._has_factor:
            return "no verdict"
        if name == COINTEGRATION:
            return "some units spurious" if test.pvalue <= self.alpha else "all may cointegrate"
        return super()._reading(name, test)

    def summary(self) -> Summary:
        """Return the table and the advice, to print, render in Jupyter or export to LaTeX."""
        summary = super().summary()
        for text in self._cautions:
            summary.add_text(text)
        return summary


def suggest_formulas(
    model: Model, tests: Mapping[str, HypothesisTest], has_factor: bool, alpha: float
) -> dict[str, str]:
    """Return the formulas that suit the panel better, each with its reason."""
    terms, _ = advice.read_formula(model)
    rejected = {name for name, test in tests.items() if test.pvalue <= alpha}
    if has_factor:
        return {f"{terms} | cce()": "cross-section averages absorb a persistent factor"}
    if rejected == {advice.SLOPES}:
        reason = "the units may all be cointegrated, each with its own slopes"
        return {f"{terms} | fe(entity) | mean_group()": reason}
    return {}
