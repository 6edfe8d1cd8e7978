"""Read a data file, by what it holds rather than by its name."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
from pathlib import Path

import pandas as pd

from panelformula.data.files.cells import read_mixed_cells
from panelformula.data.files.delimited import read_delimited
from panelformula.data.files.layout import HEAD_ROWS, find_header, is_footnote, name_columns
from panelformula.errors import DataError, DataWarning, PanelError, list_some, suggest, warn
from panelformula.numerics.arguments import check_choice, check_integer

_UNPACKERS = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
}
_OPTIONS = {
    "text": ("encoding", "sep", "decimal", "header"),
    "Excel": ("decimal", "header", "sheet"),
    "Stata": (),
    "Parquet": (),
}


def read_data(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata or Parquet file.

    The encoding, the separator, the decimal mark and the row of names are found from the
    file; what can be read in two ways gives an error that names the option to pass. Titles,
    blank rows and footnotes are left out. Among numbers, ``NA``, ``..``, ``#N/A`` and the like
    are missing; among text, ``NA`` stays. Dates written as text stay text, which `panel` reads.

    Parameters
    ----------
    path : str or path
        A local file, which may be compressed as ``.gz``, ``.bz2`` or ``.xz``.
    encoding : str, optional
        Of a text file. One that is not Unicode is read as Windows-1252, with a warning.
    sep : str, optional
        The character between a text file's cells.
    decimal : {".", ","}, optional
        The decimal mark; the other one then separates thousands.
    header : int, optional
        The row of names, counting from 1 as a spreadsheet does.
    sheet : str or int, optional
        A workbook's sheet, by name or counting from 1; by default the first with a table.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import panelformula as pfm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "gdp.csv")
    ...     _ = path.write_text("Output\\n\\niso;year;gdp\\nNA;2001;1.234,5\\nZA;2001;..\\n")
    ...     pfm.read_data(path)
      iso  year     gdp
    0  NA  2001  1234.5
    1  ZA  2001     NaN
    """  # noqa: D301
    if not isinstance(path, str | os.PathLike):
        raise PanelError(f"path must be the name of a file, not {type(path).__name__}.")
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '\r\n"'):
        raise PanelError(f"sep must be one character, such as ';', not {sep!r}.")
    decimal = None if decimal is None else check_choice("decimal", decimal, (".", ","))
    header = None if header is None else check_integer("header", header, minimum=1)
    file = Path(path).expanduser()
    raw = _read_bytes(file)
    marked = (kind for start, kind in _SIGNATURES.items() if raw.startswith(start))
    kind = next(marked, "Stata" if ".dta" in map(str.lower, file.suffixes) else "text")
    given = {"encoding": encoding, "sep": sep, "decimal": decimal, "header": header, "sheet": sheet}
    for option, value in given.items():
        if value is not None and option not in _OPTIONS[kind]:
            raise PanelError(f"{option}= does not apply to {kind} files, such as {file.name!r}.")
    try:
        if kind == "text":
            return read_delimited(raw, encoding, sep, decimal, header)
        if kind == "Excel":
            return _read_workbook(raw, decimal, header, sheet)
        return _read_stata(raw) if kind == "Stata" else pd.read_parquet(io.BytesIO(raw))
    except DataError as error:
        raise DataError(f"Cannot read {file.name!r}. {error}") from None
    except (PanelError, Warning, MemoryError):
        raise
    except ImportError as error:
        named = re.search("xlrd|odfpy|pyxlsb|openpyxl", str(error))
        package = named[0] if named else "openpyxl" if kind == "Excel" else "pyarrow"
        raise DataError(
            f"Reading {file.name!r} needs {package}; install it with: pip install {package}"
        ) from error
    except Exception as error:  # each reader has errors of its own for a damaged file
        raise DataError(
            f"Cannot read {file.name!r} as {kind} data ({error}). Save it again, or as CSV."
        ) from error


def _read_bytes(file: Path) -> bytes:
    try:
        with _UNPACKERS.get(file.suffix.lower(), open)(file, "rb") as stream:  # type: ignore[operator]
            return stream.read()
    except FileNotFoundError:
        hint = suggest(file.name, os.listdir(file.parent) if file.parent.is_dir() else ())
        raise DataError(f"There is no file {str(file)!r}.{hint}") from None
    except (OSError, EOFError, ValueError, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot open {str(file)!r}: {cause}.") from None


def _read_stata(raw: bytes) -> pd.DataFrame:
    """Read value labels as categories, where they give each value a name of its own."""
    frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False, preserve_dtypes=False)
    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        has_labels = bool(reader.value_labels())
    for name in frame.columns:
        if frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name] == "")
        elif has_labels:
            try:
                labelled = pd.read_stata(io.BytesIO(raw), columns=[name])[name]
            except ValueError:  # two values share a label
                continue
            is_categorical = isinstance(labelled.dtype, pd.CategoricalDtype)
            if is_categorical and labelled.cat.categories.inferred_type == "string":
                frame[name] = labelled
    return frame


def _read_workbook(
    raw: bytes, decimal: str | None, header: int | None, sheet: str | int | None
) -> pd.DataFrame:
    with pd.ExcelFile(io.BytesIO(raw)) as book:
        cells = _cells(book, _choose_sheet(book, sheet))
    texts = cells.map(lambda cell: "" if pd.isna(cell) else str(cell).strip())
    place = find_header(texts.head(max(HEAD_ROWS, header or 0)).to_numpy().tolist(), header)
    rows = [row for row in (texts != "").any(axis=1).to_numpy().nonzero()[0] if row > place]
    while rows and is_footnote(texts.iloc[rows[-1]].tolist()):
        rows.pop()
    names = [text.removesuffix(" 00:00:00") for text in texts.iloc[place]]
    kept = name_columns(names, (texts.iloc[rows] != "").any().tolist())
    return read_mixed_cells(cells.iloc[rows, list(kept)].set_axis(kept.values(), axis=1), decimal)


def _cells(book: pd.ExcelFile, sheet: str, n_rows: int | None = None) -> pd.DataFrame:
    return pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False, nrows=n_rows)


def _choose_sheet(book: pd.ExcelFile, sheet: str | int | None) -> str:
    names = book.sheet_names
    if sheet is not None:
        numbered = {str(number): name for number, name in enumerate(names, start=1)}
        if (found := (numbered | {name: name for name in names}).get(str(sheet))) is None:
            raise DataError(f"It has no sheet {sheet!r}; its sheets are {list_some(names, 12)}.")
        return found
    if len(names) == 1:
        return names[0]
    tables = [name for name in names if min(_cells(book, name, HEAD_ROWS).shape) > 1] or names[:1]
    if len(tables) > 1:
        warn(
            f"The sheet {tables[0]!r} was read, but the workbook also has tables in "
            f"{list_some(map(repr, tables[1:]))}. Choose with sheet= (--sheet on the command "
            "line).",
            DataWarning,
        )
    return tables[0]
