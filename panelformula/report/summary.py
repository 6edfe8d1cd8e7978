"""Summaries that print as text, render in Jupyter and export to LaTeX."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from statsmodels.iolib import summary2

from panelformula.data.panel import PanelData
from panelformula.data.time_axis import date_text
from panelformula.report.markup import Table, escape_html, escape_latex, format_value
from panelformula.storage.stored import Portable

_MIN_WIDTH = 78
_MAX_ROWS = 30
_BY_CLUSTER = ("clustered", "jackknife", "wild-bootstrap")


class Summary(Portable, summary2.Summary):
    """A statsmodels summary that escapes its text, since names come from the user's data.

    ``tables[0]`` holds the facts of the fit, and the later tables its numbers.
    """

    def __init__(
        self,
        title: str,
        facts: Mapping[str, Any],
        tables: Iterable[pd.DataFrame] = (),
        notes: Iterable[str] = (),
    ) -> None:
        super().__init__()
        self.add_title(title)
        self.add_df(pd.Series(facts, dtype=object).map(format_value).to_frame(), header=False)
        for table in tables:
            if len(table):
                self.add_df(table)
        for note in dict.fromkeys(notes):
            self.add_text(note)

    def _tables(self) -> list[Table]:
        pairs = zip(self.tables, self.settings, strict=True)
        return [Table.from_frame(table, settings["header"]) for table, settings in pairs]

    def as_text(self) -> str:
        """Return the summary as plain text."""
        facts, *tables = self._tables()
        width = max([_MIN_WIDTH, *(table.width() for table in tables)])
        indent = max(len(label) for label, _ in facts.rows) + 3
        lines = [
            *(line.center(width).rstrip() for line in textwrap.wrap(self.title, width)),
            "=" * width,
        ]
        for label, value in facts.rows:
            first = f"{label}:".ljust(indent)
            lines += textwrap.wrap(
                value, width, initial_indent=first, subsequent_indent=" " * indent
            )
        for table in tables:
            lines += ["-" * width, table.as_text(width)]
        lines.append("=" * width)
        return "\n".join(
            lines + [textwrap.fill(note, width, subsequent_indent="  ") for note in self.extra_txt]
        )

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts = [f"<p><b>{escape_html(self.title)}</b></p>"]
        parts += [table.as_html() for table in self._tables()]
        parts += [f"<p><small>{escape_html(note)}</small></p>" for note in self.extra_txt]
        return "\n".join(["<div>", *parts, "</div>"])

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a LaTeX table, which needs the booktabs package."""
        lines = [r"\begin{table}", r"\centering\small", rf"\caption{{{escape_latex(self.title)}}}"]
        lines += [rf"\label{{{label}}}"] if label else []
        lines += [table.as_latex() + r"\par\smallskip" for table in self._tables()]
        lines += [
            rf"{{\footnotesize\raggedright {escape_latex(note)}\par}}" for note in self.extra_txt
        ]
        return "\n".join([*lines, r"\end{table}"])

    def __repr__(self) -> str:
        return self.as_text()


def sample_facts(panel: PanelData) -> dict[str, str]:
    """Describe a sample: N, T, the time step, and the rows that were dropped and why."""
    labels, counts = panel.time.labels, panel.unit_counts
    shape = "balanced"
    if not panel.is_balanced:
        shape = f"unbalanced; {counts.min()} to {counts.max()} per entity"
    first, last = date_text(labels[0]), date_text(labels[-1])
    span = f"{labels.name} {first} to {last}, step {panel.time.step}"
    facts = {
        "Entities (N)": f"{panel.n_entities:,} ({panel.entities.name})",
        "Periods (T)": f"{panel.n_periods:,} ({span})",
        "Observations": f"{panel.nobs:,} ({shape})",
    }
    if panel.dropped:
        facts["Rows dropped"] = "; ".join(f"{n:,} {reason}" for reason, n in panel.dropped.items())
    return facts


def effect_label(name: str, panel: PanelData) -> str:
    """Write an effect or a cluster with the index columns' own names: ``region^year``."""
    own = {"entity": str(panel.entities.name), "time": str(panel.time.labels.name)}
    if re.fullmatch(r"trend(\(\d\))?", name):
        return f"{own['entity']} {name}"
    return re.sub(r"[^^[\]]+", lambda part: own.get(part[0], part[0]), name)


def cluster_columns(results: Any) -> list[str]:
    """Return what a fit's covariance clusters by; nothing if it has no clusters."""
    options = results._covariance.options
    has_clusters = options.cluster or options.cov_type in _BY_CLUSTER
    names = options.clusters if has_clusters else ()
    return [effect_label(name, results._estimate.panel) for name in names]


def format_pvalue(pvalue: float) -> str:
    """Write a p-value to four decimals."""
    return "n/a" if pd.isna(pvalue) else f"{pvalue:.4f}"


def summarise_test(test: Any) -> Summary:
    """Lay out a hypothesis test."""
    facts = {
        "Null": test.null,
        "Alternative": test.alternative,
        "Statistic": test.statistic,
        "P-value": format_pvalue(test.pvalue),
        "Distribution": test.distribution,
    }
    for name, value in test.details.items():
        if name != "df" and pd.api.types.is_scalar(value):
            facts[name.removeprefix("n_").replace("_", " ").capitalize()] = value
    tables, notes = [] if test.table is None else [test.table.head(_MAX_ROWS)], list(test.notes)
    if tables and len(test.table) > _MAX_ROWS:
        notes.append(f"The first {_MAX_ROWS} of {len(test.table)} rows are shown; see .table.")
    return Summary(test.title, facts, tables, notes)
