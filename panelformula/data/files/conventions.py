"""The habits of statistical offices and data libraries, which apply once a table is read."""

from __future__ import annotations

import re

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


def apply_conventions(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table as its publisher means it."""
    if len(frame) == 0 or frame.shape[1] < 2:
        return frame
    return _lift_fred_rows(split_compound_key(_lift_second_header(_drop_flag_columns(frame))))


def are_row_numbers(names: pd.Series | pd.Index) -> bool:
    """Whether R's row names only count the rows. Other numbers may be years or firms."""
    numbers = pd.to_numeric(np.asarray(names, dtype=object), errors="coerce")
    return np.array_equal(np.sort(numbers), np.arange(len(names)) + 1)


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
