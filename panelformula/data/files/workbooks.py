"""Read a table from a spreadsheet workbook."""

from __future__ import annotations

import importlib.util
import io
import re
import warnings
from collections.abc import Sequence

import pandas as pd

from panelformula.data.files.cells import is_figure, read_mixed_cells
from panelformula.data.files.conventions import apply_conventions
from panelformula.data.files.layout import HEAD_ROWS, find_header, name_columns
from panelformula.data.files.missing_codes import mask_codes
from panelformula.data.files.sections import find_section
from panelformula.errors import DataError, DataWarning, list_some, warn

#: Sheets with these names come last, whatever they hold.
_SURELY_NOTES = r"notes?\b|read ?me|contents|legend|meta ?data|cover|about"
#: These, and the above, are passed over unless they hold a table of figures.
_NOTES = re.compile(
    rf"{_SURELY_NOTES}|summary|structure|info|source|description|definition|overview",
    re.IGNORECASE,
)


def read_workbook(
    raw: bytes,
    decimal: str | None,
    header: int | None,
    sheet: str | int | None,
    table: str | int | None,
    missing: Sequence[float] | None,
) -> pd.DataFrame:
    """Return the table on a sheet of an Excel or OpenDocument workbook."""
    with warnings.catch_warnings():
        # The statistical offices' workbooks draw remarks about their styles.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        with pd.ExcelFile(io.BytesIO(raw), engine=_engine(raw)) as book:
            cells = _cells(book, _choose_sheet(book, sheet))
    texts = _texts(cells)
    rows = texts.to_numpy().tolist()
    section = find_section(rows, find_header(rows[: max(HEAD_ROWS, header or 0)], header), table)
    body = [place for place in section.body(len(rows)) if any(rows[place])]
    names = [text.removesuffix(" 00:00:00") for text in section.names]
    kept = name_columns(names, (texts.iloc[body] != "").any().tolist())
    frame = read_mixed_cells(cells.iloc[body, list(kept)].set_axis(kept.values(), axis=1), decimal)
    return mask_codes(apply_conventions(frame), section.notes, missing)


def _engine(raw: bytes) -> str | None:
    """Choose openpyxl for .xlsx; calamine reads the other kinds, as do pandas' older readers."""
    if raw.startswith(b"PK") and b"xl/workbook.xml" in raw:
        return "openpyxl"
    return "calamine" if importlib.util.find_spec("python_calamine") else None


def _cells(book: pd.ExcelFile, sheet: str, n_rows: int | None = None) -> pd.DataFrame:
    return pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False, nrows=n_rows)


def _texts(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.map(lambda cell: "" if pd.isna(cell) else str(cell).strip())


def _choose_sheet(book: pd.ExcelFile, sheet: str | int | None) -> str:
    names = book.sheet_names
    if sheet is not None:
        numbered = {str(number): name for number, name in enumerate(names, start=1)}
        if (found := (numbered | {name: name for name in names}).get(str(sheet))) is None:
            raise DataError(f"It has no sheet {sheet!r}; its sheets are {list_some(names, 12)}.")
        return found
    if len(names) == 1:
        return names[0]
    heads = {name: _texts(_cells(book, name, HEAD_ROWS)) for name in names}
    tables = [name for name, head in heads.items() if min(head.shape) > 1]
    tables = [name for name in tables if _holds_data(name, heads[name])] or tables or names[:1]
    tables.sort(key=lambda name: bool(re.fullmatch(_SURELY_NOTES, name.strip().lower())))
    if len(tables) > 1:
        warn(
            f"The sheet {tables[0]!r} was read, but the workbook also has tables in "
            f"{list_some(map(repr, tables[1:]))}. Choose with sheet= (--sheet on the command "
            "line).",
            DataWarning,
        )
    return tables[0]


def _holds_data(name: str, head: pd.DataFrame) -> bool:
    """Whether a sheet holds figures, rather than notes with a year or a page number in them."""
    is_filled, are_figures = (head != "").to_numpy(), head.map(is_figure).to_numpy()
    per_row = are_figures.sum(axis=1)
    if (has_table := (per_row > 1).sum() > 1) or _NOTES.search(name):
        return bool(has_table)
    # A list of contents has one number in a row, before the words.
    is_list = per_row.max() == 1 and are_figures.sum() == are_figures[:, 0].sum()
    return not is_list and bool((per_row > 0).sum() >= min(5, 0.7 * is_filled.any(axis=1).sum()))
