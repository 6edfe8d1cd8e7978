"""What a set of tests says of a fit, and the formulas to try next."""

from __future__ import annotations

import keyword
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from panelformula.data.panel import INTERCEPT
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.formula.clauses import parse_formula
from panelformula.formula.terms import Expression
from panelformula.report.summary import Summary, format_pvalue
from panelformula.results.base import Model
from panelformula.storage.stored import Stored

DEPENDENCE, SLOPES, UNIT_ROOT = "cross dependence", "slope homogeneity", "unit root"
LOADINGS, ADDITIVE = "loadings correlation", "additive effects"
SERIAL, MEMORIES, COINTEGRATION = "serial correlation", "equal memory", "cointegration"
OVERIDENTIFICATION = "overidentification"
FOUND, NOT_FOUND, CANNOT_TELL = "found", "not found", "cannot tell"
NEEDS_CORRECTION = "The lagged dependent variable biases this fit; see bias_corrected()."
#: What each test looks for, and its reading if it does not find that and if it does.
_READINGS = {
    DEPENDENCE: ("dependence", "no dependence found", "dependence remains"),
    SLOPES: ("unequal slopes", "no difference found", "slopes differ"),
    UNIT_ROOT: ("stationary residuals", "unit roots possible", "stationary residuals"),
    LOADINGS: ("gap from FE to factors", "two-way FE is enough", "two-way FE is biased"),
    ADDITIVE: ("gap from FE to CCE", "FE and CCE agree", "FE and CCE differ"),
    SERIAL: ("short-run dynamics", "no dynamics left", "short-run dynamics remain"),
    COINTEGRATION: ("spurious units", "all may cointegrate", "some units spurious"),
    OVERIDENTIFICATION: ("invalid instruments", "instruments agree", "instruments disagree"),
    MEMORIES: ("unequal memories", "no difference found", "memories differ"),
}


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
        The formulas to try next, each with its reason. The first is the ``recommendation``.
    skipped : mapping
        The tests that the sample cannot support, each with its reason.
    alpha : float
        The significance level of each test.
    doubts : mapping
        The tests that cannot tell, each with its reason.
    notes : tuple of str
        What the findings mean for the model that was fitted.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.simulate.factor_panel(50, 50)
    >>> diagnosis = pfm.panel("y ~ x | fe(entity)", data).fit().diagnose()
    >>> diagnosis.findings["cross dependence"]
    'found'
    >>> diagnosis.recommendation
    'y ~ x | cce()'
    """

    formula: str
    tests: Mapping[str, HypothesisTest]
    suggestions: Mapping[str, str]
    skipped: Mapping[str, str]
    alpha: float
    doubts: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def recommendation(self) -> str | None:
        """The formula to fit next, or None if the tests point to no other."""
        return next(iter(self.suggestions), None)

    @property
    def findings(self) -> dict[str, str]:
        """Whether each test has "found" its alternative, "not found" it, or "cannot tell"."""
        return {
            name: CANNOT_TELL
            if self._reading(name, test) == "no verdict"
            else str(finding(self.tests, self.doubts, name, self.alpha))
            for name, test in self.tests.items()
        }

    @property
    def table(self) -> pd.DataFrame:
        """Each test's method, statistic, p-value and reading, which is its finding in words."""
        rows = [
            (test.method, test.statistic, test.pvalue, self._reading(name, test))
            for name, test in self.tests.items()
        ]
        index = pd.Index(list(self.tests), name="test")
        return pd.DataFrame(rows, index, ["method", "statistic", "pvalue", "reading"])

    def _reading(self, name: str, test: HypothesisTest) -> str:
        found = finding(self.tests, self.doubts, name, self.alpha)
        return CANNOT_TELL if found == CANNOT_TELL else _READINGS[name][1 + (found == FOUND)]

    def summary(self) -> Summary:
        """Return the table and the advice, to print, render in Jupyter or export to LaTeX."""
        facts = {"Formula": self.formula, "Recommendation": self.recommendation or "Keep this fit."}
        if self.recommendation:
            facts["Because"] = self.suggestions[self.recommendation]
        elif NEEDS_CORRECTION in self.notes:
            facts["Recommendation"] = "Keep this formula, and apply bias_corrected()."
        elif (
            self.doubts or self.skipped or finding(self.tests, {}, DEPENDENCE, self.alpha) == FOUND
        ):
            facts["Recommendation"] = "Keep this fit, with the cautions below."
        facts["Level"] = f"{self.alpha:g}"
        table = self.table[["method", "pvalue"]]
        table = table.assign(pvalue=table["pvalue"].map(format_pvalue))
        table["looks for"] = [_READINGS[name][0] for name in self.tests]
        table["finding"] = list(self.findings.values())
        notes = [f"Cannot tell, {name}: {reason}" for name, reason in self.doubts.items()]
        notes += self.notes
        for formula, reason in list(self.suggestions.items())[1:]:
            notes += [f"Or, since {reason}:", f"  {formula}"]
        notes += [f"Not run, {name}: {reason}" for name, reason in self.skipped.items()]
        return Summary("Diagnosis", facts, [table], notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@dataclass(frozen=True)
class Recipe:
    """A formula in parts, so that one choice can change while the others stay."""

    terms: str
    effects: Effects
    shocks: str = ""
    mean_group: bool = False
    target: str = ""

    def __str__(self) -> str:
        effects = f"fe({', '.join(self.effects.names)})" if self.effects else ""
        if self.shocks.startswith("cce") and not (self.effects.trend or self.effects.groups):
            effects = ""  # the averages come with unit intercepts
        parts = self.terms, effects, self.shocks, "mean_group()" * self.mean_group, self.target
        return " | ".join(filter(None, parts))


def finding(
    tests: Mapping[str, HypothesisTest], doubts: Mapping[str, str], name: str, alpha: float
) -> str | None:
    """Return one of the three findings, or None if the test was not run."""
    if name not in tests:
        return None
    if name in doubts or np.isnan(tests[name].pvalue):
        return CANNOT_TELL
    return FOUND if tests[name].pvalue <= alpha else NOT_FOUND


def _recipe(model: Model, estimates: Sequence[Estimate]) -> Recipe:
    """Describe the fit. The clauses come from the estimate, since a model may have no formula."""
    estimate = estimates[0]
    terms, written = read_formula(model)
    unwritten = {"none": "", "cce": "cce()", "factors": f"factors({estimate.n_factors})"}
    shocks = written.get("factors") or written.get("cce") or unwritten[estimate.shocks]
    levels = ", ".join(repr(float(fit.tau)) for fit in estimates if fit.tau is not None)
    effects = Effects.of(estimate.components)
    target = written.get("quantile") or (levels and f"quantile({levels})")
    return Recipe(terms, effects, shocks, estimate.mean_group, target)


def read_formula(model: Model) -> tuple[str, dict[str, str]]:
    """Return the formula's terms and its clauses; plain columns get quotes where they need them."""
    terms = model._design.terms
    parts = [terms.response, *terms.expressions]
    if all(part.code == f"Q({part.name!r})" for part in parts):
        left, *right = map(_as_written, parts)
        constant = "" if INTERCEPT in model._panel.names else " - 1"
        return f"{left} ~ {' + '.join(right) or '1'}{constant}", {}
    parsed = parse_formula(model.formula)
    return parsed.terms.text, {name: clause.span.text for name, clause in parsed.clauses.items()}


def plain_terms(model: Model) -> list[str] | None:
    """Return the response and the regressors as written, if each is one numerical column."""
    terms = model._design.terms
    products = [term for term in terms.regressors if term]
    names = [term[0].name for term in products if len(term) == 1]
    if len(names) < len(products) or set(names) != set(model._panel.without_intercept().names):
        return None
    return [_as_written(part) for part in (terms.response, *(term[0] for term in products))]


def _as_written(part: Expression) -> str:
    """Return an expression as a formula takes it, with quotes for a column's odd name."""
    is_odd = not part.name.isidentifier() or keyword.iskeyword(part.name)
    return part.code if is_odd and part.code == f"Q({part.name!r})" else part.name
