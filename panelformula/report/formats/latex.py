"""Tables as LaTeX that needs no package but booktabs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from panelformula.report.formats.page_fit import ARTICLE, Layout, fit_to_page
from panelformula.report.markup import escape_latex, latex_maths
from panelformula.report.maths import split_maths
from panelformula.report.table import Cell, Figure, Table

#: Notes under a narrow table are this many ems wide.
_NARROWEST_NOTES = 22
#: Columns that continue below start a new float beyond this many rows.
_ROWS_ON_A_PAGE = 36
_LEVEL = re.compile(r"\* p \\textless\{\} ")


def latex_text(marked: str) -> str:
    """Return marked text as LaTeX."""
    pieces = split_maths(marked)
    return "".join(latex_maths(own) if is_maths else escape_latex(own) for own, is_maths in pieces)


def latex_table(table: Table, notes: Iterable[str] = (), line: float = ARTICLE) -> str:
    """Return a tabular and its marked notes, to fit a line of that many ems, within a float."""
    size, layouts = fit_to_page(table, line)
    lines = [r"\begingroup" + size]
    for place, layout in enumerate(layouts):
        if place % max(1, _ROWS_ON_A_PAGE // len(table.rows)) == 0 < place:
            lines += [r"\endgroup", r"\end{table}", r"\begin{table}", r"\centering"]
            lines += [r"(continued)\par\smallskip", r"\begingroup" + size]
        lines += [*_tabular(layout), r"\par\medskip"]
    if texts := [_LEVEL.sub("*~$p<{}$", latex_text(note)) + r"\par" for note in notes]:
        width = max(layouts[0].room(), min(_NARROWEST_NOTES, line))
        small = size if size == r"\scriptsize" else r"\footnotesize"
        lines += [rf"\parbox{{{width:.2f}em}}{{{small}\raggedright", *texts, r"}\par"]
    return "\n".join([*lines, r"\endgroup"])


def latex_document(body: str, line: float) -> str:
    """Return an article that holds a table, with a line of that many ems."""
    lines = [r"\documentclass{article}", r"\usepackage{booktabs}", r"\pagestyle{empty}"]
    if line != ARTICLE:
        page = f"textwidth={line:g}em, paperwidth={line + 15:g}em"
        lines.append(rf"\usepackage[{page}]{{geometry}}")
    return "\n".join([*lines, r"\begin{document}", body, r"\end{document}"])


def _tabular(layout: Layout) -> list[str]:
    table = layout.table
    rows, figures = table.cells(), table.figures()
    lines = [
        rf"\setlength{{\tabcolsep}}{{{layout.gap / 2 - 0.005:.2f}em}}",
        rf"\begin{{tabular}}{{@{{}}l{'c' * (table.n_columns - 1)}@{{}}}}",
        r"\toprule",
    ]
    carried: list[str] = []
    for place, (label, *cells) in enumerate(rows):
        lines += [r"\midrule"] * table.is_ruled(place)
        own, carried = carried or layout.lines(label), []
        # A label's second line goes beside the standard errors, which have no label.
        if place + 1 < len(rows) and not rows[place + 1][0].text:
            own, carried = own[:1], own[1:]
        parts = [_stacked(own, "l")]
        for cell in cells:
            if cell.figure:
                parts.append(_aligned(cell.figure, figures[cell.column]))
            else:
                parts.append(_words(cell, layout, is_head=place < table.n_head_rows))
        if place == table.n_group_rows:  # this row holds the columns at their widths
            parts = [
                rf"\makebox[{width - 0.005:.2f}em]{'[l]' * (column == 0)}{{{part}}}"
                for column, (part, width) in enumerate(zip(parts, layout.widths, strict=True))
            ]
        line = " & ".join(parts)
        # The line break before it would take a leading bracket or star for its argument.
        lines.append("{}" * line.startswith(("[", "*")) + line + r" \\")
        if place < table.n_group_rows:
            lines.append("".join(_underline(cell, table) for cell in cells if cell.text))
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _words(cell: Cell, layout: Layout, is_head: bool) -> str:
    text = _stacked(layout.lines(cell), "c", "b" if is_head else "t")
    edge = "@{}" * (cell.covered.stop == layout.table.n_columns)
    return text if cell.span == 1 else rf"\multicolumn{{{cell.span}}}{{c{edge}}}{{{text}}}"


def _stacked(lines: Sequence[str], align: str, anchor: str = "t") -> str:
    if len(lines) == 1:
        return lines[0]
    body = r"\\{}".join(lines)
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{align}@{{}}}}{body}\end{{tabular}}"


def _underline(cell: Cell, table: Table) -> str:
    trim = "l{0.25em}" + "r{0.25em}" * (cell.covered.stop < table.n_columns)
    return rf"\cmidrule({trim}){{{cell.column + 1}-{cell.covered.stop}}}"


def _aligned(figure: Figure, column: Sequence[Figure]) -> str:
    """Give a number the width of the others in its column; signs and stars hang outside it."""
    left = "0" * (max(len(own.whole) for own in column) - len(figure.whole))
    longest = re.sub(r"\d", "0", max((own.fraction for own in column), key=len))
    before = escape_latex(figure.before.replace("-", "−"))
    after = f"$^{{{figure.after}}}$" if figure.after.startswith("*") else figure.after
    parts = [
        _command("phantom", left) + _command("llap", before),
        figure.whole + figure.fraction,
        _command("rlap", after) + _command("phantom", longest[len(figure.fraction) :]),
    ]
    return "".join(parts)


def _command(name: str, argument: str) -> str:
    return f"\\{name}{{{argument}}}" if argument else ""
