"""Tables as Excel workbooks, in which numbers are numbers and nothing is a formula."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import IO, Any

from panelformula.report.maths import unstyled
from panelformula.report.table import Figure, Table

_COUNT = re.compile(r"0|[1-9][0-9]{0,2}(,[0-9]{3})*")


def write_excel(table: Table, caption: str | None, notes: Sequence[str], file: IO[bytes]) -> None:
    """Write one sheet. A number keeps its brackets and stars in its format."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    book = Workbook()
    book.properties.creator = None
    sheet, first = book.active, 1 + bool(caption)
    sheet.title, sheet.sheet_view.showGridLines = "Table", False
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    if caption:
        _as_text(sheet.cell(1, 1), caption).font = Font(name="Calibri", size=11, bold=True)
    thin, thick = Side("thin"), Side("medium")
    figures, widths = table.figures(), [10] * table.n_columns
    # The rows above the first rule name the columns and their responses.
    first_body = min(table.rules, default=table.n_head_rows)
    for place, cells in enumerate(table.cells()):
        row = first + place
        for cell in cells:
            box = sheet.cell(row, cell.column + 1)
            top = thick if place == 0 else thin if table.is_ruled(place) else None
            bottom = thin if place < table.n_group_rows and cell.text else None
            box.border = Border(top=top, bottom=thick if place == len(table.rows) - 1 else bottom)
            box.alignment = Alignment(horizontal="center" if cell.column else "left")
            is_body = place >= first_body and cell.column > 0
            if is_body and cell.figure and "<" not in cell.figure.before:
                sign = "-" * ("-" in cell.figure.before)
                box.value = float(sign + cell.figure.whole + cell.figure.fraction)
                box.number_format = _number_format(cell.figure, figures[cell.column])
            elif is_body and _COUNT.fullmatch(cell.text):
                box.value, box.number_format = int(cell.text.replace(",", "")), "#,##0"
            elif cell.text:
                _as_text(box, cell.text)
            if cell.span > 1:
                sheet.merge_cells(None, row, cell.column + 1, row, cell.covered.stop)
            needed = math.ceil(len(unstyled(cell.text)) / cell.span)
            widths[cell.covered] = [max(width, needed) for width in widths[cell.covered]]
    for row, note in enumerate(notes, start=first + len(table.rows)):
        _as_text(sheet.cell(row, 1), note).font = Font(name="Calibri", size=9)
    for column, width in enumerate(widths, start=1):
        sheet.column_dimensions[get_column_letter(column)].width = width + 2
    book.save(file)


def _as_text(box: Any, marked: str) -> Any:
    """Store text that stays text, even if it starts with "=" and the user edits the cell."""
    box.value = unstyled(marked)
    box.data_type, box.quotePrefix = "s", True
    return box


def _number_format(figure: Figure, column: Sequence[Figure]) -> str:
    """Return a format that gives all of a column's numbers one width, so that their points align.

    In a format, ``_0`` is a blank as wide as "0". Its halves are for positive and negative numbers.
    """
    decimals, _, exponent = figure.fraction[1:].partition("e")
    digits = "0." + "0" * len(decimals) + "E+00" * bool(exponent)
    opening, closing = (f'"{own}"' * bool(own) for own in (figure.before.rstrip("-"), figure.after))
    left = "_0" * (max(len(own.whole) for own in column) - len(figure.whole)) + "_(" * (not opening)
    right = "_0" * (max(len(own.fraction) for own in column) - len(figure.fraction))
    right += "_0" * (max(own.after.count("*") for own in column) - figure.after.count("*"))
    right += "_)" * (not opening)
    return f"{left}_-{opening}{digits}{closing}{right};{left}{opening}-{digits}{closing}{right}"
