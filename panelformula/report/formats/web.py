"""Tables as HTML, with their styles inline so that they survive a notebook or an e-mail."""

from __future__ import annotations

from collections.abc import Sequence

from panelformula.report.markup import escape_html
from panelformula.report.maths import styled
from panelformula.report.table import INDENT, Cell, Figure, Table

_TAGS = {"_": "sub", "^": "sup"}
_STYLE = "border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0.5em 0"
_OUTER_RULES = "; border-top: 2px solid; border-bottom: 2px solid"


def html_text(marked: str) -> str:
    """Return marked text as HTML. Its mathematics needs no script to be shown."""
    parts = []
    for run in styled(marked):
        text = escape_html(run.text)
        for tag in filter(None, ["i" * run.is_italic, _TAGS.get(run.script)]):
            text = f"<{tag}>{text}</{tag}>"
        parts.append(text)
    return "".join(parts)


def html_table(table: Table) -> str:
    """Return an HTML table."""
    figures = table.figures()
    lines = [f'<table class="simpletable" style="{_STYLE}{_OUTER_RULES * table.is_centred}">']
    for place, (label, *cells) in enumerate(table.cells()):
        inset = "; padding-left: 2em" * label.text.startswith(INDENT)
        weight = "; font-weight: normal" * bool(inset or table.is_centred)
        parts = [_element("th", label, html_text(label.text.strip()), "left" + inset + weight)]
        for cell in cells:
            text = html_text(cell.text)
            if cell.figure and table.is_centred:
                text = _aligned(cell.figure, figures[cell.column])
            elif text and place < table.n_group_rows:
                text = f'<div style="border-bottom: 1px solid">{text}</div>'
            tag = "th" if place < table.n_head_rows else "td"
            parts.append(_element(tag, cell, text, "center" if table.is_centred else "right"))
        rule = ' style="border-top: 1px solid"' * table.is_ruled(place)
        lines.append(f"<tr{rule}>{''.join(parts)}</tr>")
    return "\n".join([*lines, "</table>"])


def _element(tag: str, cell: Cell, text: str, style: str) -> str:
    span = f' colspan="{cell.span}"' * (cell.span > 1)
    return f'<{tag}{span} style="padding: 0.15em 0.5em; text-align: {style}">{text}</{tag}>'


def _aligned(figure: Figure, column: Sequence[Figure]) -> str:
    """Set a number in two boxes, whose widths are the same all down its column."""
    places = max(len(own.fraction) for own in column)
    missing = places - len(figure.fraction)
    left = max(len(own.before + own.whole) for own in column) + places - missing
    right = max(len(own.after) for own in column) + missing
    box = '<span style="display: inline-block; width: {}ch; text-align: {}">{}</span>'
    number = box.format(left, "right", escape_html(figure.before + figure.whole + figure.fraction))
    stars = box.format(right, "left", figure.after)
    return f'<span style="white-space: nowrap">{number}{stars}</span>'


def html_page(title: str, body: str) -> str:
    """Return a whole page."""
    head = f'<head><meta charset="utf-8"><title>{escape_html(title)}</title></head>'
    return f"<!DOCTYPE html>\n<html>\n{head}\n<body>\n{body}\n</body>\n</html>"
