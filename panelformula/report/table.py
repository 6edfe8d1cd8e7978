"""A table of text, as every format reads it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from panelformula.report.markup import format_named
from panelformula.report.maths import literal

#: A label that starts with this is set in from the margin.
INDENT = "  "

_BREAK = re.compile(r" *[\t-\r\x1c-\x1e\x85\u2028\u2029]\s*")
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")
_NUMBER = re.compile(r"([(\[]?<?-?)([0-9]+)(\.[0-9]+(?:e[+-][0-9]+)?)([)\]]?\**)")


@dataclass(frozen=True)
class Figure:
    """A decimal number in its parts: ``(-12.345)`` is ``(-``, ``12``, ``.345`` and ``)``."""

    before: str
    whole: str
    fraction: str
    after: str


@dataclass(frozen=True)
class Cell:
    """Marked text (see `maths`) that covers ``span`` columns, from ``column`` on."""

    text: str
    column: int
    span: int = 1
    figure: Figure | None = None

    @property
    def covered(self) -> slice:
        """The columns that it covers."""
        return slice(self.column, self.column + self.span)


@dataclass(frozen=True)
class Table:
    """Rows of text. The first column holds labels; ``rules`` are the rows that start a block."""

    rows: Sequence[Sequence[str]]
    has_header: bool = True
    rules: tuple[int, ...] = ()
    #: The number of rows of column groups, which come before the header.
    n_group_rows: int = 0
    #: The (row, column) of each cell that continues the one on its left, whose text it repeats.
    joined: tuple[tuple[int, int], ...] = ()
    #: Whether the text is marked, so that dollar signs enclose mathematics.
    is_marked: bool = False
    #: Whether columns are centred, as in a journal, and not flush right.
    is_centred: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", [list(map(one_line, row)) for row in self.rows])

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, has_header: bool = True) -> Table:
        """Format a frame's values beside its index."""
        rows = [
            [str(label), *map(format_named, frame.columns, values)]
            for label, *values in frame.itertuples()
        ]
        header = [str(frame.index.name or ""), *map(str, frame.columns)]
        return cls([header, *rows] if has_header else rows, has_header)

    @property
    def n_head_rows(self) -> int:
        """The number of rows of groups and column names."""
        return self.n_group_rows + self.has_header

    @property
    def n_columns(self) -> int:
        """The number of columns, that of the labels included."""
        return len(self.rows[0])

    def is_ruled(self, row: int) -> bool:
        """Whether a rule runs above a row."""
        return row in self.rules or 0 < row == self.n_head_rows

    def cells(self) -> list[list[Cell]]:
        """Return each row's cells, with those that are joined as one."""
        rows, joined = [], set(self.joined)
        for place, texts in enumerate(self.rows):
            row: list[Cell] = []
            for column, text in enumerate(texts):
                if (place, column) in joined:
                    row[-1] = replace(row[-1], span=row[-1].span + 1, figure=None)
                    continue
                match = _NUMBER.fullmatch(text) if column and place >= self.n_head_rows else None
                figure = Figure(*match.groups()) if match else None
                row.append(Cell(text if self.is_marked else literal(text), column, 1, figure))
            rows.append(row)
        return rows

    def figures(self) -> list[list[Figure]]:
        """Return the decimal numbers in each column."""
        columns: list[list[Figure]] = [[] for _ in range(self.n_columns)]
        for cell in (cell for row in self.cells() for cell in row):
            columns[cell.column] += [cell.figure] if cell.figure else []
        return columns

    def between(self, start: int, stop: int) -> Table:
        """Return the labels with a range of the other columns."""
        joined = tuple((r, c - start + 1) for r, c in self.joined if start < c < stop)
        return replace(self, rows=[[row[0], *row[start:stop]] for row in self.rows], joined=joined)


def one_line(text: str) -> str:
    """Replace line breaks, which would carry the rest of a row away, and what no file can hold."""
    return _UNPRINTABLE.sub("\ufffd", _BREAK.sub(" ", text))


def widen(widths: list[float], cell: Cell, needed: float, gap: float) -> None:
    """Widen the columns under a cell evenly, until it has the room that it needs."""
    own = widths[cell.covered]
    short = max(0, needed - sum(own) - gap * (cell.span - 1))
    widths[cell.covered] = [width + short / cell.span for width in own]
