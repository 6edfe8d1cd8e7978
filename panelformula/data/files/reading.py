"""Read a data file, by what it holds rather than by its name."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.files.archives import unpack
from panelformula.data.files.conventions import apply_transforms
from panelformula.data.files.delimited import read_delimited
from panelformula.data.files.statistical import read_r, read_stata, read_with_readstat
from panelformula.data.files.workbooks import read_workbook
from panelformula.errors import DataError, PanelError, suggest
from panelformula.numerics.arguments import check_choice, check_integer

#: How each kind of file starts. Anything else is taken for text.
_SIGNATURES = {
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01.[\x00-\xff]{6}.*\x00",
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1\x00|FEA1",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{0,200}SPSS PORT FILE",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[XAB][23]\r?\n|[XB]\n\x00*[\x02\x03]\x00|A\r?\n[23]\r?\n\d{6}\r?\n",
}
_READSTAT = {"SPSS": "sav", "SPSS portable": "por", "SAS": "sas7bdat", "SAS transport": "xport"}
#: Files that no reader here opens, with the remedy.
_UNREAD = {
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "It is a 7z, RAR or Zstandard archive; unpack it.",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml)": "It is HTML or XML; download it as CSV.",
    rb"%PDF-": "It is a PDF document; download the data as CSV.",
}
_OPTIONS = {
    "text": ("encoding", "sep", "decimal", "header", "table", "missing"),
    "Excel": ("decimal", "header", "sheet", "table", "missing"),
    "Stata": ("stata_years",),
    "R": ("encoding", "table"),
    **dict.fromkeys(("SPSS", "SAS", "SAS transport"), ("encoding",)),
}
_PACKAGES = {"Excel": "python-calamine", "R": "rdata", **dict.fromkeys(_READSTAT, "pyreadstat")}


def read_data(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    table: str | int | None = None,
    member: str | None = None,
    missing: float | Sequence[float] | None = None,
    stata_years: str | None = None,
    transform: bool = False,
) -> pd.DataFrame:
    """Read a text, Excel, Stata, SPSS, SAS, R, Parquet or Feather file.

    The format, the encoding, the separator, the decimal mark and the row of names are found from
    the file's content; what can be read in two ways gives an error that names the option to pass.
    Titles, blank rows, legends and footnotes are left out. Among numbers, ``NA``, ``..``, ``:``
    and the like are missing, as is a code that the title declares, such as -99.99; among text,
    ``NA`` stays. Dates written as text stay text, which `panel` reads.

    Parameters
    ----------
    path : str or path
        A local file, which may be compressed with gzip, bzip2 or xz, or be a zip or tar archive.
    encoding : str, optional
        Of a text file. One that is not Unicode is read as Windows-1252, with a warning.
    sep : str, optional
        The character between a text file's cells.
    decimal : {".", ","}, optional
        The decimal mark; the other one then separates thousands.
    header : int, optional
        The row of names, counting from 1 as a spreadsheet does.
    sheet : str or int, optional
        A workbook's sheet, by name or counting from 1; by default the first with figures.
    table : str or int, optional
        One of several stacked tables, or of the data frames in an R file: its number from 1, or
        words from its title. By default the first is read, with a warning.
    member : str, optional
        A file in an archive, by a part of its name. By default the largest is read, metadata and
        documentation aside.
    missing : float or sequence of float, optional
        The numbers that mean missing in a text file or workbook. By default they are those that
        the file declares; with ``[]``, every number is kept.
    stata_years : {"numbers", "dates"}, optional
        What a Stata variable with the format ``%ty`` becomes: by default the number of the year,
        or else the date of its 1 January.
    transform : bool
        Make the series of FRED-MD or FRED-QD stationary, by the file's own row of codes
        (McCracken and Ng, 2016).

    Returns
    -------
    DataFrame
        Its ``attrs`` hold the ``"entity"`` and ``"time"`` of a Stata file's ``xtset``, and FRED's
        ``"transform"`` codes.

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
    if member is not None and not isinstance(member, str):
        raise PanelError(f"member must be the name of a file in the archive, not {member!r}.")
    if stata_years is not None:
        stata_years = check_choice("stata_years", stata_years, ("numbers", "dates"))
    codes = None if missing is None else np.ravel(np.array(missing, dtype=object)).tolist()
    if codes and not all(isinstance(code, int | float | np.number) for code in codes):
        raise PanelError(f"missing must be numbers, such as [-99, -999], not {missing!r:.60}.")
    file = Path(path).expanduser()
    raw = _read_bytes(file)
    options = {
        **{"encoding": encoding, "sep": sep, "decimal": decimal, "header": header},
        **{"sheet": sheet, "table": table, "missing": codes, "stata_years": stata_years},
    }
    try:
        frame = _read(unpack(raw, member), file, options)
        return apply_transforms(frame) if transform else frame
    except DataError as error:
        raise DataError(f"Cannot read {file.name!r}. {error}") from error.__cause__
    except MemoryError:
        raise DataError(f"{file.name!r} does not fit in memory; save a part of it.") from None


def _read_bytes(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except FileNotFoundError:
        hint = suggest(file.name, os.listdir(file.parent) if file.parent.is_dir() else ())
        raise DataError(f"There is no file {str(file)!r}.{hint}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot open {str(file)!r}: {cause}.") from None


def _read(raw: bytes, file: Path, given: dict[str, Any]) -> pd.DataFrame:
    """Hand a file's unpacked bytes to the reader of their kind."""
    start = raw[:512]
    for signature, message in _UNREAD.items():
        if re.match(signature, start):
            raise DataError(message)
    marked = (kind for kind, own in _SIGNATURES.items() if re.match(own, start, re.DOTALL))
    kind = next(marked, "Stata" if ".dta" in map(str.lower, file.suffixes) else "text")
    options = {name: given[name] for name in _OPTIONS.get(kind, ())}
    for option, value in given.items():
        if value is not None and option not in options:
            raise PanelError(f"{option}= does not apply to {kind} files, such as {file.name!r}.")
    try:
        if kind in _READSTAT:
            return read_with_readstat(raw, _READSTAT[kind], given["encoding"])
        if kind in ("Parquet", "Feather"):
            return (pd.read_parquet if kind == "Parquet" else pd.read_feather)(io.BytesIO(raw))
        readers: dict[str, Any] = {"text": read_delimited, "Excel": read_workbook, "R": read_r}
        return readers.get(kind, read_stata)(raw, **options)
    except (PanelError, Warning, MemoryError):
        raise
    except ImportError as error:
        package = "openpyxl" if "openpyxl" in str(error) else _PACKAGES.get(kind, "pyarrow")
        raise DataError(
            f"{kind} files need {package}; install it with: pip install {package}"
        ) from error
    except Exception as error:  # each reader has errors of its own for a damaged file
        raise DataError(
            f"It cannot be opened as {kind} data ({error!s:.200}). Save it again, or as CSV."
        ) from error
