"""Tables as Word documents."""

from __future__ import annotations

from collections.abc import Sequence
from typing import IO, Any

from panelformula.report.maths import styled
from panelformula.report.table import Figure, Table

#: These are in points.
_MARGIN, _LABELS, _WIDEST_COLUMN, _NARROWEST_COLUMN, _PADDING, _TYPE = 72, 120, 85, 52, 2, 10
#: This is room for a word such as "nonparametric".
_EMS_IN_A_COLUMN = 6.3


def write_word(table: Table, caption: str | None, notes: Sequence[str], file: IO[bytes]) -> None:
    """Write a table with a journal's rules, in landscape if it is too wide for portrait."""
    import docx
    from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT
    from docx.shared import Pt

    document = docx.Document()
    width, size = _set_page(document, table.n_columns - 1)
    if caption:
        paragraph = document.add_paragraph()
        paragraph.paragraph_format.keep_with_next = True
        paragraph.paragraph_format.space_after = Pt(6)
        _write(paragraph, caption, _TYPE + 1)
    grid = document.add_table(len(table.rows), table.n_columns)
    grid.autofit = False
    _pad(grid)
    for place, column in enumerate(grid.columns):
        for part in (column, *column.cells):
            part.width = Pt(width if place else _LABELS)

    figures = table.figures()
    for place, (row, cells) in enumerate(zip(grid.rows, table.cells(), strict=True)):
        boxes = row.cells
        for cell in cells:
            box = boxes[cell.column]
            box = box.merge(boxes[cell.covered.stop - 1]) if cell.span > 1 else box
            paragraph = box.paragraphs[0]
            if cell.figure:
                # In a cell, Word lines numbers up on a decimal tab stop, with no tab character.
                stop = Pt(_point_from_left(figures[cell.column], width, size))
                paragraph.paragraph_format.tab_stops.add_tab_stop(stop, WD_TAB_ALIGNMENT.DECIMAL)
                _write_figure(paragraph, cell.figure, size)
            else:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if cell.column else None
                _write(paragraph, cell.text, size)
            is_group = place < table.n_group_rows and bool(cell.text)
            top = 8 if place == 0 else 4 * table.is_ruled(place)
            _rule(box, top=top, bottom=8 if place == len(table.rows) - 1 else 4 * is_group)
    for note in notes:
        paragraph = document.add_paragraph()
        paragraph.paragraph_format.space_before = Pt(3)
        _write(paragraph, note, _TYPE - 1)
    document.core_properties.author = document.core_properties.comments = ""
    document.save(file)


def _set_page(document: Any, n_columns: int) -> tuple[float, float]:
    """Set the margins and the typeface; return the width of a column and the size of its type."""
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    style, page = document.styles["Normal"], document.sections[0]
    style.font.name, style.font.size = "Times New Roman", Pt(_TYPE)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = Pt(0), 1.1
    page.left_margin = page.right_margin = Pt(_MARGIN)
    if page.page_width.pt - 2 * _MARGIN - _LABELS < n_columns * _NARROWEST_COLUMN:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    width = min((page.page_width.pt - 2 * _MARGIN - _LABELS) / n_columns, _WIDEST_COLUMN)
    return width, max(5, min(_TYPE, int(width / _EMS_IN_A_COLUMN)))


def _point_from_left(column: Sequence[Figure], width: float, size: float) -> float:
    """Return where the decimal point goes, for a column's numbers to be centred."""
    left = max(len(own.before + own.whole) for own in column)
    right = max(len(own.fraction) + 0.6 * len(own.after) for own in column) - 0.5
    return max(width / 2 - _PADDING + size * (left - right) / 4, size * left / 2)


def _write(paragraph: Any, marked: str, size: float) -> None:
    from docx.shared import Pt

    for run in styled(marked):
        font = paragraph.add_run(run.text).font
        font.size, font.italic = Pt(size), run.is_italic or None
        if run.script:
            font.subscript, font.superscript = run.script == "_", run.script == "^"


def _write_figure(paragraph: Any, figure: Figure, size: float) -> None:
    after = f"$^{{{figure.after}}}$" if figure.after.startswith("*") else figure.after
    _write(
        paragraph, figure.before.replace("-", "−") + figure.whole + figure.fraction + after, size
    )


def _element(tag: str, **attributes: object) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{tag}", {qn(f"w:{key}"): str(own) for key, own in attributes.items()})


def _rule(box: Any, **eighths_of_a_point: int) -> None:
    """Draw a cell's borders, for which python-docx has no call."""
    borders = _element("tcBorders")
    for side, size in eighths_of_a_point.items():
        borders.extend([_element(side, val="single", sz=size)] if size else [])
    box._tc.get_or_add_tcPr().append(borders)


def _pad(grid: Any) -> None:
    """Narrow the cells' margins, which in Word's schema come just before the table's look."""
    margins = _element("tblCellMar")
    margins.extend([_element(side, w=20 * _PADDING, type="dxa") for side in ("left", "right")])
    grid._tbl.tblPr.insert_element_before(margins, "w:tblLook")
