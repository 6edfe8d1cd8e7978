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
from panelformula.errors import InferenceWarning
from panelformula.estimators.estimate import Note
from panelformula.report.code_spans import as_code, with_code
from panelformula.report.formats.latex import latex_table
from panelformula.report.formats.text import text_table, text_width
from panelformula.report.formats.web import html_table
from panelformula.report.markup import (
    escape_html,
    escape_latex,
    format_named,
    format_pvalue,
    format_value,
)
from panelformula.report.quantile_columns import side_by_side, stack_quantiles
from panelformula.report.table import INDENT, Table
from panelformula.storage.stored import Portable

_MIN_WIDTH = 78
_MAX_ROWS = 30
_BY_CLUSTER = ("clustered", "jackknife", "wild-bootstrap")
_FACT_STYLE = "padding: 0.15em 0.5em; text-align: left"
#: The tint is translucent, so that it suits a light and a dark theme.
_WARNING_STYLE = (
    "border-left: 4px solid #d9822b; background: rgba(217, 130, 43, 0.14); padding: 0.4em 0.7em"
)


class Summary(Portable, summary2.Summary):
    """A statsmodels summary that escapes its text, since names come from the user's data.

    ``tables[0]`` holds the facts of the fit, and the later tables its numbers. Tables that are
    given by quantile are held as one, and print side by side. A note with a category prints as a
    warning, and one that starts with two spaces as code.
    """

    _warnings: tuple[str, ...] = ()

    def __init__(
        self,
        title: str,
        facts: Mapping[str, Any],
        tables: Iterable[pd.DataFrame | Mapping[float, pd.DataFrame]] = (),
        notes: Iterable[str | Note] = (),
    ) -> None:
        super().__init__()
        self.add_title(title)
        self.add_df(pd.Series(facts, dtype=object).map(format_value).to_frame(), header=False)
        for table in tables:
            frame = stack_quantiles(table) if isinstance(table, Mapping) and table else table
            if len(frame):
                self.add_df(frame)
                self.settings[-1]["by_quantile"] = frame is not table
        self._add_notes(notes)

    def _add_notes(self, notes: Iterable[str | Note]) -> None:
        for note in (own if isinstance(own, Note) else Note(own) for own in notes):
            if note.text not in self.extra_txt:
                self.add_text(note.text)
            if note.category is not None:
                self._warnings += (note.text,)

    def _tables(self) -> list[Table]:
        tables = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            if settings.get("by_quantile"):
                tables += side_by_side(frame)
            else:
                tables.append(Table.from_frame(frame, settings["header"]))
        return tables

    def _worded_notes(self) -> list[str]:
        return ["Warning: " * (note in self._warnings) + note for note in self.extra_txt]

    def as_text(self) -> str:
        """Return the summary as plain text."""
        facts, *tables = self._tables()
        width = max([_MIN_WIDTH, *map(text_width, tables)])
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
            lines += ["-" * width, text_table(table, width)]
        lines.append("=" * width)
        lines += [
            textwrap.fill(note, width, subsequent_indent=INDENT) for note in self._worded_notes()
        ]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        facts, *tables = self._tables()
        parts = [f"<p><b>{escape_html(self.title)}</b></p>", _facts_as_html(facts)]
        parts += map(html_table, tables)
        parts += map(self._note_as_html, self.extra_txt)
        return "\n".join(["<div>", *parts, "</div>"])

    def _note_as_html(self, note: str) -> str:
        if note in self._warnings:
            return f'<p style="{_WARNING_STYLE}"><b>Warning:</b> {with_code(note)}</p>'
        if note.startswith(INDENT):
            return f'<p style="margin-left: 2em">{as_code(note.strip())}</p>'
        return f"<p><small>{with_code(note)}</small></p>"

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a LaTeX table, which needs the booktabs package."""
        lines = [r"\begin{table}", r"\centering\small", rf"\caption{{{escape_latex(self.title)}}}"]
        lines += [rf"\label{{{label}}}"] if label else []
        facts, *tables = self._tables()
        lines += [r"\smallskip", _facts_as_latex(facts), *map(latex_table, tables)]
        lines += [
            rf"{{\footnotesize\raggedright {escape_latex(note)}\par}}"
            for note in self._worded_notes()
        ]
        return "\n".join([*lines, r"\end{table}"])

    def __repr__(self) -> str:
        return self.as_text()


def _facts_as_html(facts: Table) -> str:
    lines = ['<table class="simpletable">']
    for label, value, *_ in facts.rows:
        is_formula = label in ("Formula", "Recommendation") and "~" in value
        shown = as_code(value) if is_formula else with_code(value)
        lines.append(
            f'<tr><th style="{_FACT_STYLE}">{escape_html(label)}</th>'
            f'<td style="{_FACT_STYLE}">{shown}</td></tr>'
        )
    return "\n".join([*lines, "</table>"])


def _facts_as_latex(facts: Table) -> str:
    lines = [r"\begin{tabular}{@{}p{0.27\linewidth}p{0.68\linewidth}@{}}", r"\toprule"]
    for label, value, *_ in facts.rows:
        cells = (rf"\raggedright{{}}{escape_latex(text)}" for text in (label, value))
        lines.append(" & ".join(cells) + r"\tabularnewline")
    return "\n".join([*lines, r"\end{tabular}\par\smallskip"])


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


def state_pvalue(pvalue: float) -> str:
    """Write "p = 0.0312" or "p < 0.0001"."""
    text = format_pvalue(pvalue)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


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
            facts[name.removeprefix("n_").replace("_", " ").capitalize()] = format_named(
                name, value
            )
    tables = [] if test.table is None else [test.table.head(_MAX_ROWS)]
    notes = [
        Note(text, InferenceWarning if text in test._warnings else None) for text in test.notes
    ]
    if tables and len(test.table) > _MAX_ROWS:
        text = f"The first {_MAX_ROWS} of {len(test.table)} rows are shown; see .table."
        notes.append(Note(text))
    return Summary(test.title, facts, tables, notes)
