"""Several fits side by side, as in a paper."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelformula.errors import PanelError
from panelformula.numerics.arguments import check_choice, check_flag, check_integer, check_number
from panelformula.numerics.keywords import explains_keywords
from panelformula.report import fit_rows
from panelformula.report.columns import Column, columns_of
from panelformula.report.comparison_table import Comparison
from panelformula.report.labels import LabelMap, Labels
from panelformula.report.markup import format_pvalue, format_value
from panelformula.report.table import Table, one_line
from panelformula.report.term_rows import TermRow, Terms, chosen_rows, term_rows

_STARS = (0.1, 0.05, 0.01)
_BENEATH = {
    "std_error": "Standard errors in parentheses",
    "statistic": "t or z statistics in parentheses",
    "pvalue": "P-values in parentheses",
    "conf_int": "{:g}% confidence intervals in brackets",
}


@explains_keywords
def compare(
    results: Any,
    *,
    keep: Terms = None,
    drop: Terms = None,
    order: Terms = None,
    labels: LabelMap = None,
    long_run: bool | None = None,
    statistics: fit_rows.Statistics = ("default",),
    tests: fit_rows.Tests = (),
    beneath: str | None = "std_error",
    alpha: float = 0.05,
    digits: int = 3,
    stars: bool | Sequence[float] = True,
    notes: str | Sequence[str] = (),
    legend: bool = True,
) -> Comparison:
    r"""Set fits side by side, with their effects, factors, sample and chosen tests.

    Parameters
    ----------
    results : list or dict of results
        A dict's keys head the columns, and a dict or a list within it is a group of columns. A
        fit takes a column for each horizon and quantile. What ``long_run()``, ``delta_method()``
        and ``get_margeff()`` return can stand for a fit.
    keep, drop, order : str or list, optional
        The terms to show, in that order; those to leave out; and those to put first. Each is a
        name, a label, a pattern such as ``"lag(*)"``, or a compiled regular expression.
        ``"C(region)"`` stands for all of its dummies.
    labels : dict, optional
        Names to print for terms, responses and rows. Like the columns' names and the notes, they
        may hold mathematics, as in ``r"$\Delta y_{t-1}$"``. A long-run row sums over a variable's
        lags, so it takes the label of the bare variable: ``"x"``, not ``"lag(x)"``.
    long_run : bool, optional
        Add the long-run effects of the dynamic fits. The default does so if one of them is a
        pooled mean group.
    statistics : list, optional
        The rows under the coefficients. "default" stands for those of "horizon", "quantile",
        "effects", "averages", "n_factors", "mean_group", "correction", "weights", "subset",
        "cov_type", "clusters", "n_entities", "n_treated", "n_periods", "nobs", "rsquared",
        "prsquared", "first_stage" and "overidentification" that apply. There are also
        "rsquared_within", "rsquared_adj", "llf", "aic", "bic" and "first_stage_f". A dict gives
        rows of your own: each label with a function of the fit.
    tests : list of str, or dict
        Names such as ``"cross_dependence"``, which calls ``test_cross_dependence()``; or row
        labels, each with a function from results to a test. A fit without the test is left blank.
    beneath : {"std_error", "statistic", "pvalue", "conf_int", None}
        What to print under each estimate.
    alpha : float
        The intervals' level is 1 − ``alpha``.
    digits : int
        Decimals to print.
    stars : bool or list of float
        Give a star for each of these levels that a p-value is below: 0.1, 0.05 and 0.01 if True.
    notes : str or list of str
        Notes to print under the table.
    legend : bool
        Whether a first note explains the brackets and the stars.

    Returns
    -------
    Comparison
        With ``save(path)``, ``as_text()``, ``as_html()``, ``as_markdown()``, ``as_latex()`` and
        ``to_frame()``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.datasets.load("grunfeld")
    >>> formulas = {"FE": "inv ~ value | fe(entity)", "CCE": "inv ~ value | cce()"}
    >>> fits = {name: pfm.panel(f, data, "firm", "year").fit() for name, f in formulas.items()}
    >>> pfm.compare(fits, tests=["cross_dependence"], stars=False).to_frame().loc["value", "FE"]
    '0.190'
    """
    style = _Style(
        check_integer("digits", digits, minimum=1),
        _star_levels(stars),
        None if beneath is None else check_choice("beneath", beneath, _BENEATH),
        check_number("alpha", alpha, 0, 1),
    )
    own_notes: list[Any] = list(notes) if isinstance(notes, list | tuple) else [notes]
    if not all(isinstance(note, str) for note in own_notes):
        raise PanelError(f"notes must be text or a list of texts, not {notes!r}.")
    columns, label = columns_of(results, "compare()"), Labels(labels)
    short = term_rows([column.estimates for column in columns], alpha)
    long = term_rows(_long_runs(columns, long_run), alpha)
    chosen = chosen_rows(short + long, label, keep, drop, order)

    rows, joined = _head(columns, label)
    n_group_rows, rules = len(rows) - 2, []
    if not any(rows[-1][1:]):  # no column has a response
        joined = [cell for cell in joined if cell[0] <= n_group_rows]
        rows.pop()
    headings = {row: label(*row.names) for row in short}
    long_headings = {row: _long_run_heading(row, label) for row in long}
    foot = [
        fit_rows.statistic_rows(columns, statistics, tests, label, digits),
        fit_rows.rows_of_tests(columns, tests, label, digits),
    ]
    blocks = [
        [line for row in chosen if row in own for line in style.lines(own[row], row, len(columns))]
        for own in (headings, long_headings)
    ]
    for block in filter(None, blocks + foot):
        rules.append(len(rows))
        rows += block
    table = Table(
        rows,
        rules=tuple(rules),
        n_group_rows=n_group_rows,
        joined=tuple(joined),
        is_marked=True,
        is_centred=True,
    )
    has_tests = any(not row[0] for block in foot for row in block)
    key = style.legend(has_tests) if check_flag("legend", legend) else ""
    titles = tuple(one_line(column.title) for column in columns)
    return Comparison(table, key, tuple(map(one_line, own_notes)), titles)


@dataclass(frozen=True)
class _Style:
    """How the estimates are written."""

    digits: int
    levels: tuple[float, ...]
    beneath: str | None
    alpha: float

    def lines(self, heading: str, row: TermRow, n_columns: int) -> list[list[str]]:
        cells = [row.values.get(column) for column in range(n_columns)]
        lines = [[heading, *("" if own is None else self._estimate(own) for own in cells)]]
        if self.beneath is not None:
            lines.append(["", *("" if own is None else self._beneath(own) for own in cells)])
        return lines

    def _number(self, value: float, error: float) -> str:
        """Write what is tiny beside its error as zero, and not in exponent form."""
        is_noise = abs(value) < 10**-self.digits <= error
        return f"{value:z.{self.digits}f}" if is_noise else format_value(value, self.digits)

    def _estimate(self, own: pd.Series) -> str:
        stars = "*" * sum(own["pvalue"] < level for level in self.levels)
        return self._number(own["estimate"], own["std_error"]) + stars

    def _beneath(self, own: pd.Series) -> str:
        if self.beneath == "conf_int":
            limits = (self._number(own[end], own["std_error"]) for end in ("conf_low", "conf_high"))
            return f"[{', '.join(limits)}]"
        if self.beneath == "pvalue":
            return f"({format_pvalue(own['pvalue'], self.digits)})"
        if self.beneath == "statistic":
            return f"({own['statistic']:z.2f})".replace("nan", "n/a")
        return f"({format_value(own['std_error'], self.digits)})"

    def legend(self, has_tests: bool) -> str:
        brackets = [_BENEATH[self.beneath].format(100 * (1 - self.alpha))] if self.beneath else []
        brackets += [f"{'p' if brackets else 'P'}-values of tests in brackets"] * has_tests
        stars = [f"{'*' * count} p < {level:g}" for count, level in enumerate(self.levels, start=1)]
        return " ".join(f"{text}." for text in ("; ".join(brackets), ", ".join(stars)) if text)


def _star_levels(stars: Any) -> tuple[float, ...]:
    if isinstance(stars, bool | np.bool_):
        return _STARS if stars else ()
    if isinstance(stars, str) or not isinstance(stars, Iterable):
        raise PanelError(
            f"stars must be True, False or levels such as [0.05, 0.01], not {stars!r}."
        )
    return tuple(sorted({check_number("Each of stars", own, 0, 1) for own in stars}, reverse=True))


def _long_runs(columns: Sequence[Column], long_run: bool | None) -> list[Any]:
    """Return the long-run effects of the columns that hold the coefficients of a dynamic fit."""
    fits = [None if column.is_long_run else column.fit for column in columns]
    if long_run is None:
        long_run = any(map(fit_rows.pools_long_run, fits))
    if not check_flag("long_run", long_run):
        return []
    dynamic = [fit if fit is not None and fit._estimate.panel.is_dynamic else None for fit in fits]
    refusal = PanelError("long_run=True needs a regression with a lagged dependent variable.")
    return fit_rows.where_it_applies(dynamic, "long_run", refusal)


def _long_run_heading(row: TermRow, label: Labels) -> str:
    if row.names[0] == "adjustment":
        return label("Adjustment", "adjustment")
    return f"{label('Long run')}: {label(*row.names)}"


def _head(
    columns: Sequence[Column], label: Labels
) -> tuple[list[list[str]], list[tuple[int, int]]]:
    """Return the rows of groups, names and responses, and which of their cells are joined."""
    depth = max(len(column.path) for column in columns)
    paths = [("",) * (depth - len(column.path)) + column.path for column in columns]
    responses = [column.response(label) for column in columns]
    rows = [["", *level] for level in zip(*paths, strict=True)]
    joined = []
    for place in range(1, len(columns)):
        left, own = paths[place - 1], paths[place]
        shared = [n for n in range(depth - 1) if own[n] and left[: n + 1] == own[: n + 1]]
        joined += [(level, place + 1) for level in shared]
        if len(set(responses)) == 1 or (shared and responses[place - 1] == responses[place]):
            joined.append((depth, place + 1))
    return [*rows, [label("Response"), *responses]], joined
