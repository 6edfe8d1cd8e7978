"""Tables as plain text and as Markdown."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Sequence

from panelformula.report.markup import escape_markdown
from panelformula.report.maths import split_maths, unstyled
from panelformula.report.table import Cell, Figure, Table, widen

_GAP = 2


def text_width(table: Table) -> int:
    """Return the narrowest width of the text form."""
    return sum(_widths(table, _texts(table))) + _GAP * (table.n_columns - 1)


def text_table(table: Table, width: int = 0) -> str:
    """Return aligned text, widened to ``width``."""
    texts, narrowest = _texts(table), text_width(table)
    width = max(width, narrowest)
    spare = min((width - narrowest) // table.n_columns, 4)
    widths = [size + spare for size in _widths(table, texts)]
    widths[0] = width - sum(widths[1:]) - _GAP * (len(widths) - 1)
    lines = []
    for place, row in enumerate(texts):
        lines += ["-" * width] * table.is_ruled(place)
        parts, underlines = [], []
        for cell, text in row:
            room = sum(widths[cell.covered]) + _GAP * (cell.span - 1)
            blank = room - _length(text)
            left = 0 if cell.column == 0 else blank // 2 if table.is_centred else blank
            parts.append(" " * left + text + " " * (blank - left))
            underlines.append(("-" if text else " ") * room)
        for line in [parts, underlines] if place < table.n_group_rows else [parts]:
            lines.append((" " * _GAP).join(line).rstrip())
    return "\n".join(lines)


def _texts(table: Table) -> list[list[tuple[Cell, str]]]:
    figures = table.figures()

    def text(cell: Cell) -> str:
        if cell.figure and table.is_centred:
            return _aligned(cell.figure, figures[cell.column])
        return unstyled(cell.text)

    return [[(cell, text(cell)) for cell in row] for row in table.cells()]


def _aligned(figure: Figure, column: Sequence[Figure]) -> str:
    """Pad a number so that its decimal point is where the others in its column have theirs."""
    left = max(len(own.before + own.whole) for own in column)
    right = max(len(own.fraction + own.after) for own in column)
    return (figure.before + figure.whole).rjust(left) + (figure.fraction + figure.after).ljust(
        right
    )


def _widths(table: Table, texts: list[list[tuple[Cell, str]]]) -> list[int]:
    widths = [0.0] * table.n_columns
    for cell, text in sorted((pair for row in texts for pair in row), key=lambda p: p[0].span):
        widen(widths, cell, _length(text), _GAP)
    return [math.ceil(width) for width in widths]


def _length(text: str) -> int:
    """Count a terminal's places: none for an accent, and two for a Chinese character."""
    signs = (sign for sign in text if not unicodedata.combining(sign))
    return sum(1 + (unicodedata.east_asian_width(sign) in ("W", "F")) for sign in signs)


def markdown_text(marked: str) -> str:
    """Return marked text as Markdown, where a bar would end the cell and "<" could start a tag."""
    return "".join(
        "$" + text.replace("|", r"\vert{}").replace("<", r"\lt{}") + "$"
        if is_maths
        else escape_markdown(text)
        for text, is_maths in split_maths(marked)
    )


def markdown_table(table: Table) -> str:
    """Return a pipe table, which has one row of headings and no joined cells."""
    rows = [[markdown_text(c.text) for c in row for _ in range(c.span)] for row in table.cells()]
    head = [" ".join(filter(None, own)) for own in zip(*rows[: table.n_head_rows], strict=True)]
    lines = ["| " + " | ".join(row) + " |" for row in [head, *rows[table.n_head_rows :]]]
    lines.insert(1, "|:--|" + ":-:|" * (table.n_columns - 1))
    return "\n".join(lines)
