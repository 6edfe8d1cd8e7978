"""The habits of statistical offices and data libraries, which apply once a table is read."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from panelformula.data.date_spellings import names_period
from panelformula.data.files.cells import read_mixed_cells
from panelformula.data.files.flags import is_flag, warn_of_flags
from panelformula.errors import DataError, DataWarning, warn

#: Eurostat's first column, such as "freq,unit,geo\TIME_PERIOD".
COMPOUND_KEY = re.compile(r"(\w+(?:,\w+)*)\\\w+")
_TIME_STUB = re.compile(r"time|time period|year", re.IGNORECASE)
_FRED_ROW = re.compile(r"(transform|factors):?", re.IGNORECASE)

_MISSING = r"(?:missing|not available|unavailable|no data)"
_CODE = r"-?\d+(?:[.,]\d+)?(?![\w%]|[-.,]\d)"
_SENTINEL = re.compile(r"-\d+([.,]\d+)?|9{2,}([.,][09]+)?")
_CODES = rf"""((?:["']?{_CODE}["']?(?:,? (?:or|and) |, | ?/ ?)?){{1,6}})"""
#: Each pattern, and whether any number will do; after a colon, 12 may be a count.
_DECLARATIONS = [
    (rf"{_MISSING}[^.;]*? (?:indicated|denoted|coded|marked|shown|set|represented|recorded|given)"
     rf"(?: (?:by|as|with|to))?(?: (?:a|the) (?:value|code)(?: of)?)? {_CODES}", True),
    (rf"(?<![\w.-]){_CODES} (?:means|denotes|indicates|marks|represents|stands for) "
     rf"(?:\w+ ){{0,3}}{_MISSING}", True),
    (rf"{_MISSING}(?: \w+){{0,3}} ?(?:[:=,(]|is|are) ?{_CODES}", False),
    (rf"(?<![\w.-]){_CODES} ?(?:[:=,]|is|for|if) ?(?:\w+ )?{_MISSING}", False),
    (rf"(?:{_MISSING}|\bn/?a\b)[^.;]{{0,60}}?(?<![\w.])(?=-99){_CODES}", False),
]  # fmt: skip


def apply_conventions(frame: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """Return a table as its publisher means it, given the text around it."""
    if len(frame) and frame.shape[1] > 1:
        frame = _lift_fred_rows(split_compound_key(_lift_second_header(_drop_flag_columns(frame))))
    if codes := _declared_missing_codes(notes):
        for place, dtype in enumerate(frame.dtypes):
            if dtype.kind in "if" and (is_code := frame.iloc[:, place].isin(codes)).any():
                frame.isetitem(place, frame.iloc[:, place].mask(is_code))
    return frame


def _declared_missing_codes(notes: Iterable[str]) -> list[float]:
    """Return the numbers that sentences such as "Missing data are indicated by -99.99" name."""
    text = " ".join(note[:1000] for note in notes if note).lower().replace("−", "-")
    return [
        float(code.replace(",", "."))
        for pattern, is_explicit in _DECLARATIONS
        for found in re.finditer(pattern, text[:20_000])
        for code in re.findall(_CODE, found[1])
        if _SENTINEL.fullmatch(code) or (is_explicit and not names_period(code))
    ]


def _drop_flag_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the unnamed columns in which a workbook keeps the flags of each period's values."""
    are_periods = [names_period(name) for name in frame.columns]
    flags = {
        name: frame.iloc[:, place].dropna().unique()
        for place, name in enumerate(frame.columns)
        if name.startswith("Unnamed: ") and place > 0 and any(are_periods[place - 1 : place + 2])
    }
    flags = {name: own for name, own in flags.items() if all(map(is_flag, own))}
    warn_of_flags(flag for own in flags.values() for flag in own)
    return frame.drop(columns=list(flags)) if flags else frame


def _lift_second_header(frame: pd.DataFrame) -> pd.DataFrame:
    """Name the first columns from the row below the periods, where they are headed "TIME"."""
    first = frame.iloc[0]
    stubs = first.index[first.notna()]
    if not (any(map(_TIME_STUB.fullmatch, frame.columns)) and any(map(names_period, frame))):
        return frame
    if not all(_TIME_STUB.fullmatch(name) or name.startswith("Unnamed: ") for name in stubs):
        return frame
    if not all(isinstance(cell, str) for cell in first.dropna()):
        return frame
    names = [name if pd.isna(cell) else cell for name, cell in first.items()]
    return read_mixed_cells(frame.iloc[1:].set_axis(names, axis=1), None)


def split_compound_key(frame: pd.DataFrame) -> pd.DataFrame:
    """Give each dimension in Eurostat's first column a column of its own."""
    found = frame.shape[1] > 1 and COMPOUND_KEY.fullmatch(str(frame.columns[0]))
    if not found or frame.iloc[:, 0].dtype.kind != "O":
        return frame
    names = found[1].split(",")
    keys = frame.iloc[:, 0].str.split(",", expand=True)
    if keys.shape[1] != len(names):
        return frame
    return pd.concat([keys.set_axis(names, axis=1), frame.iloc[:, 1:]], axis=1)


def _lift_fred_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Move the rows of codes in FRED-MD and FRED-QD to ``attrs``."""
    rows = {}
    for _, (label, *codes) in frame.head(2).iterrows():
        found = isinstance(label, str) and _FRED_ROW.fullmatch(label)
        if not found or not all(pd.isna(code) or code in range(8) for code in codes):
            break
        pairs = zip(frame.columns[1:], codes, strict=True)
        rows[found[1].lower()] = {name: int(code) for name, code in pairs if pd.notna(code)}
    if "transform" not in rows:
        return frame
    frame = read_mixed_cells(frame.iloc[len(rows) :], None)
    frame.attrs.update(rows)
    return frame


def apply_transforms(frame: pd.DataFrame) -> pd.DataFrame:
    """Make each series stationary by its code, as in McCracken and Ng (2016).

    The codes 1 to 3 difference the series 0 to 2 times, 4 to 6 do so to its log, and 7 takes the
    difference of its growth rate. The rows must be consecutive periods.
    """
    if "transform" not in frame.attrs:
        raise DataError("transform=True needs a row of codes, as FRED-MD and FRED-QD have.")
    columns = dict(frame.items())
    for name, code in frame.attrs["transform"].items():
        series = frame[name].astype(float)
        if code in (4, 5, 6) and (series <= 0).any():
            warn(f"{name!r} is missing where it is not positive, as it has no log.", DataWarning)
            series = series.where(series > 0)
        if code >= 4:
            series = series / series.shift() - 1 if code == 7 else np.log(series)
        for _ in range({2: 1, 3: 2, 5: 1, 6: 2, 7: 1}.get(code, 0)):
            series = series.diff()
        columns[name] = series
    transformed = pd.DataFrame(columns)
    transformed.attrs.update(frame.attrs)
    return transformed
