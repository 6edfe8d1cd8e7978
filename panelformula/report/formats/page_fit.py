"""Choose the type size, column widths and line breaks with which a LaTeX table fits its page.

Widths are in ems, and are estimated from those of Computer Modern, which is a wide typeface.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from panelformula.report.markup import escape_latex, latex_maths
from panelformula.report.maths import split_maths, styled
from panelformula.report.table import INDENT, Cell, Figure, Table, widen

#: The line of the article class, which is about as many ems wide at 10, 11 and 12 points.
ARTICLE = 32.8


class _Trial(NamedTuple):
    size: str
    em: float  # as a share of the normal size's
    label_width: float | None  # how narrow the labels may get; None breaks no line
    hyphenates: str = "nothing"  # or "body", or "all" with the columns' names


_TRIALS = (
    _Trial(r"\normalsize", 1.0, None),
    _Trial(r"\small", 0.93, None),
    _Trial(r"\footnotesize", 0.86, None),
    _Trial(r"\small", 0.93, 10.0),
    _Trial(r"\footnotesize", 0.86, 7.0),
    _Trial(r"\footnotesize", 0.86, 7.0, "body"),
    _Trial(r"\scriptsize", 0.8, 7.0, "all"),
)
_LEAST_GAP, _WIDEST_GAP = 0.5, 1.2
_CLASSES = {
    "ijl.,:;'!|[]": 0.28,
    "fI- ": 0.34,
    "rst()_": 0.39,
    "cez": 0.45,
    "0123456789ago/*$": 0.5,
}
_CLASSES |= {"w=+<>−×&": 0.78, "m%#": 0.84, "MW": 1.0}
_WIDTHS = {sign: width for signs, width in _CLASSES.items() for sign in signs}
_STAR = 0.43
#: A line may break at a space, a bracket or a joining sign, or within a very long word.
_WORD = re.compile(r"\(*[^ _(:^-]{1,18}[_:^-]* *|[ _(:^-] *")
#: A long word may take a hyphen where a consonant starts a syllable.
_SYLLABLE = re.compile(r"(?<=[A-Za-z]{3})(?<![cpstw])(?=[b-df-hj-np-tv-z][aeiou][a-z]{2})")
_SHORTEST_HYPHENATED = 10


@dataclass(frozen=True)
class Layout:
    """A table with the widths of its columns, and the gap between them."""

    table: Table
    widths: list[float]
    gap: float

    def room(self, covered: slice = slice(None)) -> float:
        """Return the width of some columns, or of the whole table."""
        return sum(self.widths[covered]) + self.gap * (len(self.widths[covered]) - 1)

    def lines(self, cell: Cell) -> list[str]:
        """Return a cell's LaTeX, in as many lines as its room requires."""
        lines, used = [""], 0.0
        for source, width, space in _words(cell.text, self.room(cell.covered) + 1e-6):
            if used and used + width > self.room(cell.covered) + 1e-6:
                lines, used = [*lines, ""], 0.0
            lines[-1], used = lines[-1] + source, used + width + space
        return [line.strip() for line in lines]


def fit_to_page(table: Table, line: float) -> tuple[str, list[Layout]]:
    """Return the largest size that fits; if none does, the columns continue in further tables."""
    count = table.n_columns - 1
    for n_parts in range(1, count + 1):
        edges = 1 + np.ceil(np.linspace(0, count, n_parts + 1)).astype(int)
        parts = [table.between(start, stop) for start, stop in pairwise(edges)]
        for trial in _TRIALS:
            layouts = [_layout(part, line / trial.em, trial) for part in parts]
            if all(layout.room() <= line / trial.em + 1e-6 for layout in layouts):
                return trial.size, layouts
    return _TRIALS[-1].size, [_layout(table, line, _TRIALS[-1])]


def _layout(table: Table, line: float, trial: _Trial) -> Layout:
    gaps = table.n_columns - 1
    widths = full = np.array(_column_widths(table, None))
    if trial.label_width is not None:
        least = np.minimum(_column_widths(table, trial.hyphenates), full)
        least[0] = max(least[0], min(full[0], trial.label_width))
        spare = line - least.sum() - _LEAST_GAP * gaps
        widths = least + (full - least) * np.clip(spare / max((full - least).sum(), 1e-9), 0, 1)
    gap = float(np.clip((line - widths.sum()) / max(gaps, 1), _LEAST_GAP, _WIDEST_GAP))
    return Layout(table, widths.tolist(), gap)


def _column_widths(table: Table, hyphenates: str | None) -> list[float]:
    """Return what each column needs for its longest word or, given None, its longest cell."""
    columns, rows = table.figures(), table.cells()
    # Signs, brackets and stars hang beside the digits, into room that every column leaves.
    hanging = max(_hanging([cell.figure for cell in row if cell.figure]) for row in rows)
    widths = [
        max(_width(own.whole) for own in column)
        + max(_width(own.fraction) for own in column)
        + hanging
        if column
        else 0.0
        for column in columns
    ]
    cells = [(cell, place) for place, row in enumerate(rows) for cell in row if not cell.figure]
    for cell, place in sorted(cells, key=lambda pair: pair[0].span):
        if hyphenates is None:
            needed = sum(width + space for _, width, space in _words(cell.text, math.inf))
        else:
            is_split = hyphenates == "all" or (hyphenates == "body" and place >= table.n_head_rows)
            needed = max(width for _, width, _ in _words(cell.text, 0 if is_split else math.inf))
        widen(widths, cell, needed, _LEAST_GAP)
    return widths


def _hanging(figures: list[Figure]) -> float:
    before = max((_width(own.before.replace("-", "−")) for own in figures), default=0)
    return before + max((_STAR * len(own.after) for own in figures), default=0)


def _halves(word: str, room: float) -> list[str]:
    """Return a word, hyphenated near its middle if it is long and exceeds the room."""
    places = [match.start() for match in _SYLLABLE.finditer(word)]
    if not places or len(word.rstrip()) < _SHORTEST_HYPHENATED or _width(word.rstrip()) <= room:
        return [word]
    place = min(places, key=lambda own: abs(2 * own - len(word.rstrip())))
    return [word[:place] + "-", word[place:]]


def _words(marked: str, room: float) -> list[tuple[str, float, float]]:
    """Return the LaTeX of each piece that stays on one line, its width and the space after it."""
    words = [(r"\quad ", 1.0, 0.0)] * marked.startswith(INDENT)
    for text, is_maths in split_maths(marked.strip()):
        if is_maths:
            runs = styled(f"${text}$")
            width = sum(_width(run.text) * (0.8 if run.script else 1.1) for run in runs)
            words.append((latex_maths(text), width, 0.0))
            continue
        # A minus sign, and a quantile or a horizon with its value, are not broken off.
        text = re.sub(r"(?<![\w)])-(?=\d)", "−", text)
        text = re.sub(r"(?<=\b\w) = ", "\xa0=\xa0", text)
        for word in (half for own in _WORD.findall(text) for half in _halves(own, room)):
            source = escape_latex(word).replace("\xa0", " ")
            words.append((source, _width(word.rstrip()), _width(word) - _width(word.rstrip())))
    return words or [("", 0.0, 0.0)]


def _width(text: str) -> float:
    return sum(
        _WIDTHS.get(sign, 0.75 if sign.isupper() else 0.56) for sign in text.replace("\xa0", " ")
    )
