"""Several fits side by side, as in a paper."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from panelformula.errors import PanelError, suggest
from panelformula.formula.term_names import TermNames, comparable
from panelformula.numerics.arguments import check_flag, check_integer
from panelformula.numerics.keywords import explains_keywords
from panelformula.report.markup import (
    Table,
    escape_html,
    escape_latex,
    escape_markdown,
    format_value,
)
from panelformula.report.summary import cluster_columns
from panelformula.storage.stored import Portable

_STARS = (0.1, 0.05, 0.01)

Tests = Sequence[str] | Mapping[str, Callable[[Any], Any]]


@dataclass(frozen=True, repr=False)
class Comparison(Portable):
    """A table of fits, which prints as text and renders in Jupyter."""

    _table: Table
    _note: str

    def to_frame(self) -> pd.DataFrame:
        """Return the cells, as text."""
        (_, *names), *rows = self._table.rows
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], names)

    def as_text(self) -> str:
        """Return the table as plain text."""
        rule = "=" * self._table.width()
        return "\n".join([rule, self._table.as_text(), rule, self._note])

    def as_html(self) -> str:
        """Return the table as HTML."""
        return f"{self._table.as_html()}\n<p><small>{escape_html(self._note)}</small></p>"

    def as_markdown(self) -> str:
        """Return the table as Markdown."""
        return f"{self._table.as_markdown()}\n\n{escape_markdown(self._note)}"

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """Return a LaTeX table, which needs the booktabs package.

        The caption and the label are LaTeX, and are not escaped.
        """
        lines = [r"\begin{table}", r"\centering"]
        lines += [rf"\caption{{{caption}}}"] if caption else []
        lines += [rf"\label{{{label}}}"] if label else []
        lines += [
            self._table.as_latex(),
            rf"\par\smallskip{{\footnotesize {escape_latex(self._note)}}}",
        ]
        return "\n".join([*lines, r"\end{table}"])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


@explains_keywords
def compare(
    results: Any,
    *,
    tests: Tests = (),
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    stars: bool = True,
) -> Comparison:
    """Set fits side by side, with their effects, factors, sample and chosen tests.

    Parameters
    ----------
    results : list or dict of results
        A dict's keys head the columns. A fit takes a column for each horizon and quantile.
    tests : list of str, or dict
        Names such as ``"cross_dependence"``, which calls ``test_cross_dependence()``; or row
        labels, each with a function from results to a test. A fit without the test is left blank.
    labels : dict, optional
        Names to print for the terms and the responses.
    digits : int
        Decimals to print.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.

    Returns
    -------
    Comparison
        With ``as_text()``, ``as_html()``, ``as_markdown()``, ``as_latex()`` and ``to_frame()``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.datasets.load("grunfeld")
    >>> formulas = {"FE": "inv ~ value | fe(entity)", "CCE": "inv ~ value | cce()"}
    >>> fits = {name: pfm.panel(f, data, "firm", "year").fit() for name, f in formulas.items()}
    >>> pfm.compare(fits, tests=["cross_dependence"], stars=False).to_frame().loc["value", "FE"]
    '0.190'
    """
    check_integer("digits", digits, minimum=1)
    check_flag("stars", stars)
    names, fits = zip(*_columns(results), strict=True)
    labels = labels or {}
    labels = {comparable(str(name)): label for name, label in labels.items()} | dict(labels)
    responses = [fit.model.endog_names for fit in fits]
    head = [["", *names], ["Response", *(_label(labels, name) for name in responses)]]
    blocks = [head, _coefficient_rows(fits, labels, digits, stars), _fact_rows(fits, digits)]
    blocks.append(_test_rows(fits, tests, digits))

    rows: list[list[str]] = []
    rules = []
    for block in filter(None, blocks):
        rules += [len(rows)] if rows else []
        rows += block
    note = "Standard errors in parentheses" + ("; p-values of tests in brackets." if tests else ".")
    note += " * p < 0.1, ** p < 0.05, *** p < 0.01." if stars else ""
    return Comparison(Table(rows, rules=tuple(rules)), note)


def _columns(results: Any) -> list[tuple[str, Any]]:
    """Name each column, and spread a fit at several horizons or quantiles over its own."""
    if hasattr(results, "params") or not isinstance(results, Iterable):
        results = {"": results}
    if not isinstance(results, Mapping):
        results = {f"({number})": fit for number, fit in enumerate(results, start=1)}
    columns = []
    for name, fit in results.items():
        if not (hasattr(fit, "tidy") and hasattr(fit, "model")):
            raise PanelError(
                f"compare() takes fitted results, not {type(fit).__name__}; call .fit() first."
            )
        prefix = name if len(results) > 1 else ""
        for label, part in _parts(fit):
            columns.append((f"{prefix} {label}".strip() if label else str(name) or "(1)", part))
    if not columns:
        raise PanelError("compare() needs at least one fit.")
    return columns


def _parts(fit: Any) -> list[tuple[str, Any]]:
    """Return a fit's horizons and quantiles with their labels, or the fit itself with none."""
    if hasattr(fit, "horizons"):
        return [
            (f"h = {horizon}, {label}".removesuffix(", "), part)
            for horizon in fit.horizons
            for label, part in _parts(fit[horizon])
        ]
    if hasattr(fit, "quantiles"):
        return [(f"τ = {tau:g}", fit[tau]) for tau in fit.quantiles]
    return [("", fit)]


def _coefficient_rows(
    fits: Sequence[Any], labels: Mapping[str, str], digits: int, stars: bool
) -> list[list[str]]:
    tables, rows = [], []
    headings: dict[str, str] = {}
    for fit in fits:
        # One term has one row, however each formula spells it.
        earlier, shown = TermNames(headings), fit._term_names().shown
        renamed = {name: earlier.get(own) or own for name, own in shown.items()}
        renamed = renamed if len(set(renamed.values())) == len(renamed) else shown
        for name, row in renamed.items():
            if headings.get(row, row) == row:
                headings[row] = _label(labels, row, name)
        tables.append(fit.tidy().set_index("term").rename(index=renamed))
    for term, heading in headings.items():
        estimates, errors = [heading], [""]
        for table in tables:
            if term not in table.index:
                estimates.append("")
                errors.append("")
                continue
            estimate, error, pvalue = table.loc[term, ["estimate", "std_error", "pvalue"]]
            marks = "*" * sum(pvalue < level for level in _STARS) if stars else ""
            is_noise = abs(estimate) < 10**-digits <= error
            shown = f"{estimate:.{digits}f}" if is_noise else format_value(estimate, digits)
            estimates.append(shown + marks)
            errors.append(f"({format_value(error, digits)})")
        rows += [estimates, errors]
    return rows


def _label(labels: Mapping[str, str], *names: str) -> str:
    """Return the user's label for any of a term's names, or else the first name."""
    keys = [*names, *map(comparable, names)]
    return next((labels[key] for key in keys if key in labels), names[0])


def _fact_rows(fits: Sequence[Any], digits: int) -> list[list[str]]:
    groups = [name for fit in fits for name in fit.effects if not _is_plain_effect(name)]
    facts = [_facts(fit, groups) for fit in fits]
    rows = []
    for name in facts[0]:
        values = [column[name] for column in facts]
        if any(value not in (None, False) for value in values):
            words = {None: "", True: "yes", False: "no"}
            shown = [
                words[v] if v is None or isinstance(v, bool) else format_value(v, digits)
                for v in values
            ]
            rows.append([name, *shown])
    return rows


def _is_plain_effect(name: str) -> bool:
    return name in ("entity", "time") or name.partition("(")[0] == "trend"


def _facts(fit: Any, groups: Sequence[str]) -> dict[str, Any]:
    """Describe a fit. A row is left out if it is None, False or 0 in every column."""
    estimate, selection = fit._estimate, fit.model._design.selection
    trends = {"trend(2)": "quadratic", "trend(3)": "cubic", "trend(4)": "quartic"}
    return {
        "Quantile": None if estimate.tau is None else f"{estimate.tau:g}",
        "Entity effects": "entity" in fit.effects,
        "Time effects": "time" in fit.effects,
        "Unit trends": next(filter(None, map(trends.get, fit.effects)), "trend" in fit.effects),
        **{f"Effects of {name}": name in fit.effects for name in groups},
        "Cross-section averages": estimate.shocks == "cce",
        "Factors": estimate.n_factors,
        "Mean group": estimate.mean_group,
        **_instrument_facts(fit),
        "Bias correction": fit.correction and fit.correction.split(",")[0].split()[-1],
        "Not converged": not fit.converged,
        "Weights": selection and selection.weights_name,
        "Subset": selection and selection.condition,
        "Covariance": fit.cov_type,
        "Clustered by": " and ".join(cluster_columns(fit)) or None,
        "Entities (N)": fit.n_entities,
        "Periods (T)": fit.n_periods,
        "Observations": fit.nobs,
        "R²": getattr(fit, "rsquared", None),
        "Pseudo-R²": getattr(fit, "prsquared", None),
    }


def _instrument_facts(fit: Any) -> dict[str, str | None]:
    """Name the endogenous regressors, and give the strength of the weakest one's instruments."""
    labels = {
        "effective_f": "Effective first-stage F",
        "conditional_f": "Conditional first-stage F",
        "unit_f": "Median unit first-stage F",
    }
    facts: dict[str, str | None] = dict.fromkeys(["Instrumented", *labels.values()])
    if (stage := getattr(fit, "first_stage", None)) is None:
        return facts
    table = stage.diagnostics
    if fit._estimate.mean_group:
        shown = {"unit_f": table["conditional_f"]}
    else:
        shown = {name: table[name] for name in list(labels)[: min(len(table), 2)]}
    facts["Instrumented"] = ", ".join(table.index)
    return facts | {labels[name]: f"{values.min():.1f}" for name, values in shown.items()}


def _test_rows(fits: Sequence[Any], tests: Tests, digits: int) -> list[list[str]]:
    rows = []
    for name in [tests] if isinstance(tests, str) else tests:
        if isinstance(tests, Mapping):
            label, outcomes = name, [tests[name](fit) for fit in fits]
        else:
            short = name.removeprefix("test_")
            label, outcomes = short.replace("_", " ").capitalize(), _run_by_name(fits, short)
        cells = [
            ("", "", "")
            if test is None
            else (f"{test.statistic:.2f}", _bracketed(test.pvalue, digits), test.method)
            for test in outcomes
        ]
        statistics, pvalues, methods = zip(*cells, strict=True)
        rows += [[label, *statistics], ["", *pvalues], ["", *methods]]
    return rows


def _bracketed(pvalue: float, digits: int) -> str:
    return "[n/a]" if pd.isna(pvalue) else f"[{pvalue:.{digits}f}]"


def _run_by_name(fits: Sequence[Any], name: str) -> list[Any]:
    """Run a test on the fits that it applies to; refuse it if it applies to none."""
    known = {item.removeprefix("test_") for fit in fits for item in dir(fit) if item[:5] == "test_"}
    refusal = PanelError(f"These fits have no test {name!r}.{suggest(name, known)}")
    outcomes = []
    for fit in fits:
        outcome = None
        try:
            outcome = getattr(fit, f"test_{name}", lambda: None)()
        except PanelError as error:
            if type(error) is not PanelError:
                raise
            refusal = error
        outcomes.append(outcome)
    if all(outcome is None for outcome in outcomes):
        raise refusal
    return outcomes
