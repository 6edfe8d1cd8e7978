"""Lay out tables of text as plain text, HTML, Markdown and LaTeX, escaping every cell."""

from __future__ import annotations

import html
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import pandas as pd

#: A label that starts with this is set in from the margin.
INDENT = "  "

_BREAK = re.compile(r" *[\t-\r\x1c-\x1e\x85\u2028\u2029]\s*")
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "{''}",
    "²": "$^2$",
    "³": "$^3$",
    "−": "$-$",
    "×": r"$\times$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "±": r"$\pm$",
    "√": r"$\surd$",
    "ϑ": r"$\vartheta$",
    "ϱ": r"$\varrho$",
    "∞": r"$\infty$",
}
for _letter in "αβγδεζηθκλμνξπρστφχψωΓΔΘΛΣΦΨΩ":
    _name = unicodedata.name(_letter).split()[-1].replace("LAMDA", "LAMBDA")
    _LATEX[_letter] = f"$\\{_name.lower() if _letter.islower() else _name.title()}$"


def escape_latex(text: str) -> str:
    """Return text that LaTeX prints as it stands."""
    return "".join(_LATEX.get(character, character) for character in text)


def escape_html(text: str) -> str:
    """Return text that a browser shows as it stands, with no dollar sign left for MathJax."""
    return html.escape(text).replace("$", "<span>$</span>")


def escape_markdown(text: str) -> str:
    """Return text that Markdown shows as it stands."""
    return re.sub(r"([\\`*_|$\[\]~])", r"\\\1", html.escape(text, quote=False))


def format_value(value: Any, digits: int = 4) -> str:
    """Write a number to ``digits`` decimals, or in exponent form if that would hide it."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    number = float(value)
    if math.isnan(number):
        return "n/a"
    if number != 0 and not 10**-digits <= abs(number) < 1e7:
        return f"{number:.{max(digits - 2, 1)}e}"
    return f"{number:.{digits}f}"


def format_pvalue(pvalue: float, digits: int = 4) -> str:
    """Write a p-value to ``digits`` decimals, or as a bound if it is smaller than they show."""
    if pd.isna(pvalue):
        return "n/a"
    return "<" * bool(pvalue < 10**-digits) + f"{max(pvalue, 10**-digits):.{digits}f}"


def format_named(name: Any, value: Any) -> str:
    """Write a value, as a p-value if its name says that it is one."""
    is_pvalue = "pvalue" in str(name) and isinstance(value, float) and 0 <= value <= 1
    return format_pvalue(value) if is_pvalue else format_value(value)


@dataclass(frozen=True)
class Table:
    """Rows of text. The first column holds labels; ``rules`` are the rows that start a block."""

    rows: Sequence[Sequence[str]]
    has_header: bool = True
    rules: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        # A line break or a tab in a name would carry the rest of its row away.
        rows = [[_BREAK.sub(" ", cell) for cell in row] for row in self.rows]
        object.__setattr__(self, "rows", rows)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, has_header: bool = True) -> Table:
        """Format a frame's values beside its index."""
        rows = [
            [str(label), *map(format_named, frame.columns, values)]
            for label, *values in frame.itertuples()
        ]
        header = [str(frame.index.name or ""), *map(str, frame.columns)]
        return cls([header, *rows] if has_header else rows, has_header)

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.rows, strict=True)]

    def width(self) -> int:
        """Return the narrowest width of the text form."""
        return sum(self._widths()) + 2 * (len(self._widths()) - 1)

    def as_text(self, width: int = 0) -> str:
        """Return aligned text, widened to ``width``."""
        widths, width = self._widths(), max(width, self.width())
        spare = min((width - self.width()) // len(widths), 4)
        widths = [size + spare for size in widths]
        widths[0] = width - sum(widths[1:]) - 2 * (len(widths) - 1)
        lines = []
        for place, (label, *cells) in enumerate(self.rows):
            if place in self.rules or (place == 1 and self.has_header):
                lines.append("-" * width)
            padded = [cell.rjust(size) for cell, size in zip(cells, widths[1:], strict=True)]
            lines.append("  ".join([label.ljust(widths[0]), *padded]).rstrip())
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return an HTML table."""
        lines = ['<table class="simpletable">']
        for place, (label, *cells) in enumerate(self.rows):
            tag = "th" if place == 0 and self.has_header else "td"
            align = "right" if self.has_header else "left"
            inset = "; padding-left: 2em; font-weight: normal" * label.startswith(INDENT)
            ruled = place in self.rules or (place == 1 and self.has_header)
            lines.append(
                ('<tr style="border-top: 1px solid">' if ruled else "<tr>")
                + f'<th style="text-align: left{inset}">{escape_html(label.strip())}</th>'
                + "".join(
                    f'<{tag} style="text-align: {align}">{escape_html(c)}</{tag}>' for c in cells
                )
                + "</tr>"
            )
        return "\n".join([*lines, "</table>"])

    def as_markdown(self) -> str:
        """Return a pipe table."""
        lines = ["| " + " | ".join(map(escape_markdown, row)) + " |" for row in self.rows]
        lines.insert(1, "|:--|" + "--:|" * (len(self.rows[0]) - 1))
        return "\n".join(lines)

    def as_latex(self) -> str:
        """Return a booktabs tabular."""
        columns = "r" * (len(self.rows[0]) - 1) if self.has_header else r"p{0.65\linewidth}"
        lines = [rf"\begin{{tabular}}{{l{columns}}}", r"\toprule"]
        for place, row in enumerate(self.rows):
            if place in self.rules or (place == 1 and self.has_header):
                lines.append(r"\midrule")
            line = " & ".join(re.sub(r"^-(?=\d)", "$-$", escape_latex(cell)) for cell in row)
            # The line break before it would take a leading bracket or star for its argument.
            lines.append("{}" * line.startswith(("[", "*")) + line + r" \\")
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
