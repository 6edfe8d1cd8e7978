"""What a set of tests says of a fit, and the formulas to try next."""

from __future__ import annotations

import keyword
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelformula.data.panel import INTERCEPT
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.estimators.cce import default_lags
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.estimators.interactive import factor_limit
from panelformula.formula.clauses import parse_formula
from panelformula.report.summary import Summary, format_pvalue
from panelformula.results.base import Model
from panelformula.storage.stored import Stored

DEPENDENCE, SLOPES, UNIT_ROOT = "cross dependence", "slope homogeneity", "unit root"
LOADINGS, ADDITIVE = "loadings correlation", "additive effects"
#: Each test's reading if it does not reject, and if it does.
_READINGS = {
    DEPENDENCE: ("no dependence found", "dependence remains"),
    SLOPES: ("no difference found", "slopes differ"),
    UNIT_ROOT: ("unit roots possible", "stationary residuals"),
    LOADINGS: ("two-way FE is enough", "two-way FE is biased"),
    ADDITIVE: ("FE and CCE agree", "FE and CCE differ"),
}
_TWO_WAY = Effects(entity=True, time=True)
_AUTO = 'factors("auto")'


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Stored):
    """The tests that apply to a fit, and what they suggest.

    Attributes
    ----------
    formula : str
        The fit's formula.
    tests : mapping
        Each test in full, by its name in ``table``.
    suggestions : mapping
        The formulas to try next, best first, each with its reason.
    skipped : mapping
        The tests that the sample cannot support, each with its reason.
    alpha : float
        The level at which the tests are read.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.simulate.factor_panel(50, 50)
    >>> diagnosis = pfm.panel("y ~ x | fe(entity)", data).fit().diagnose()
    >>> diagnosis.table.loc["cross dependence", "reading"]
    'dependence remains'
    """

    formula: str
    tests: Mapping[str, HypothesisTest]
    suggestions: Mapping[str, str]
    skipped: Mapping[str, str]
    alpha: float

    @property
    def table(self) -> pd.DataFrame:
        """Each test's method, statistic, p-value and reading."""
        rows = [
            (test.method, test.statistic, test.pvalue, self._reading(name, test))
            for name, test in self.tests.items()
        ]
        index = pd.Index(list(self.tests), name="test")
        return pd.DataFrame(rows, index, ["method", "statistic", "pvalue", "reading"])

    def _reading(self, name: str, test: HypothesisTest) -> str:
        return "no verdict" if np.isnan(test.pvalue) else _READINGS[name][test.pvalue <= self.alpha]

    def summary(self) -> Summary:
        """Return the table and the advice, to print, render in Jupyter or export to LaTeX."""
        facts = {"Formula": self.formula, "Level": f"{self.alpha:g}"}
        notes = []
        for formula, reason in self.suggestions.items():
            notes += [f"Since {reason}, try:", f"  {formula}"]
        notes = notes or ["These tests point to no other formula."]
        if _verdict(self.tests, DEPENDENCE, self.alpha) and len(self.tests) > 1:
            notes.append("While dependence remains, read the other tests with care.")
        if _verdict(self.tests, UNIT_ROOT, self.alpha) is False and SLOPES in self.tests:
            notes.append("If the residuals have unit roots, the test of slopes is not reliable.")
        if _verdict(self.tests, LOADINGS, self.alpha) is False:
            notes.append(
                "Two-way fixed effects look consistent whatever the dependence; keep their "
                "standard errors clustered."
            )
        notes += [f"Not run, {name}: {reason}" for name, reason in self.skipped.items()]
        table = self.table
        table["pvalue"] = table["pvalue"].map(format_pvalue)
        return Summary("Diagnosis", facts, [table], notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@dataclass(frozen=True)
class _Recipe:
    """A formula in parts, so that one choice can change while the others stay."""

    terms: str
    effects: Effects
    shocks: str = ""
    mean_group: bool = False
    target: str = ""

    def __str__(self) -> str:
        effects = f"fe({', '.join(self.effects.names)})" if self.effects else ""
        parts = self.terms, effects, self.shocks, "mean_group()" * self.mean_group, self.target
        return " | ".join(filter(None, parts))


def suggest_formulas(
    model: Model, estimates: Sequence[Estimate], tests: Mapping[str, HypothesisTest], alpha: float
) -> dict[str, str]:
    """Return complete formulas, each of which changes one choice of the fit."""
    estimate = max(estimates, key=lambda fit: fit.n_factors)
    panel, now = estimate.panel, _recipe(model, estimates)
    dependent, loadings = _verdict(tests, DEPENDENCE, alpha), _verdict(tests, LOADINGS, alpha)
    advice: list[tuple[_Recipe, str]] = []
    if dependent:
        advice += _against_dependence(now, estimate)
    if loadings and estimate.shocks == "none":
        advice.append((replace(now, shocks=_AUTO), "the loadings are related to the regressors"))
    if loadings is False and estimate.shocks != "none":
        reason = "two-way FE is enough for loadings that are unrelated to the regressors"
        advice.append((replace(now, effects=_TWO_WAY, shocks=""), reason))
    if _verdict(tests, ADDITIVE, alpha) and estimate.shocks == "none":
        advice.append((_with_averages(now), "CCE gives other slopes than two-way FE"))

    differ = _verdict(tests, SLOPES, alpha)
    if differ and not estimate.mean_group:
        advice.append((replace(now, mean_group=True), "the slopes differ across units"))
    if differ is False and estimate.mean_group:
        pooled = replace(now, mean_group=False, effects=replace(now.effects, entity=True))
        advice.append((pooled, "no difference in slopes is found and pooling is more precise"))
    is_levels = estimate.tau is None and panel.without_intercept().terms
    if _verdict(tests, UNIT_ROOT, alpha) is False and is_levels:
        reason = "the regression may be spurious and needs a test of cointegration"
        advice.append((_Recipe(now.terms, Effects(), target="nonstationary()"), reason))

    suggestions: dict[str, str] = {}
    for recipe, reason in advice:
        suggestions.setdefault(str(recipe), reason)
    return suggestions


def _verdict(tests: Mapping[str, HypothesisTest], name: str, alpha: float) -> bool | None:
    """Return whether a test rejects, or None if it has nothing to say."""
    if name not in tests or np.isnan(tests[name].pvalue):
        return None
    return bool(tests[name].pvalue <= alpha)


def _against_dependence(now: _Recipe, estimate: Estimate) -> list[tuple[_Recipe, str]]:
    """Suggest the ways to remove more common shocks for which the panel has room."""
    panel, advice = estimate.panel, []
    n_slopes = len(panel.without_intercept().terms)
    spare = np.median(panel.unit_counts) - 2 - now.effects.trend - n_slopes * now.mean_group
    if estimate.shocks == "none" and spare > (n_slopes + 1) * (default_lags(panel) + 2):
        advice.append((_with_averages(now), "cross-section averages absorb common shocks"))
    count = estimate.n_factors + 1
    if count > min(factor_limit(panel, now.effects), spare) // 2:
        return advice
    if estimate.shocks == "factors":
        advice.append((replace(now, shocks=f"factors({count})"), "a further factor may remain"))
    elif "auto" not in now.shocks:
        advice.append((replace(now, shocks=_AUTO), "estimated factors absorb common shocks"))
    else:
        advice.append((replace(now, shocks="factors(1)"), "the criterion may have missed a factor"))
    return advice


def _with_averages(recipe: _Recipe) -> _Recipe:
    effects = replace(recipe.effects, time=False) if recipe.effects.trend else Effects()
    return replace(recipe, effects=effects, shocks="cce()")


def _recipe(model: Model, estimates: Sequence[Estimate]) -> _Recipe:
    """Describe the fit. The clauses come from the estimate, since a model may have no formula."""
    estimate = estimates[0]
    terms, written = read_formula(model)
    unwritten = {"none": "", "cce": "cce()", "factors": f"factors({estimate.n_factors})"}
    shocks = written.get("factors") or written.get("cce") or unwritten[estimate.shocks]
    levels = ", ".join(repr(float(fit.tau)) for fit in estimates if fit.tau is not None)
    effects = Effects.of(estimate.components)
    return _Recipe(terms, effects, shocks, estimate.mean_group, levels and f"quantile({levels})")


def read_formula(model: Model) -> tuple[str, dict[str, str]]:
    """Return the formula's terms and its clauses; plain columns get quotes where they need them."""
    terms = model._design.terms
    parts = [terms.response, *terms.expressions]
    if all(part.code == f"Q({part.name!r})" for part in parts):
        left, *right = (
            part.name
            if part.name.isidentifier() and not keyword.iskeyword(part.name)
            else part.code
            for part in parts
        )
        constant = "" if INTERCEPT in model._panel.names else " - 1"
        return f"{left} ~ {' + '.join(right) or '1'}{constant}", {}
    parsed = parse_formula(model.formula)
    return parsed.terms.text, {name: clause.span.text for name, clause in parsed.clauses.items()}
