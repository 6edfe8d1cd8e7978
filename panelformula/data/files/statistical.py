"""Read the files of Stata, SPSS, SAS and R, through pandas, pyreadstat and rdata."""

from __future__ import annotations

import io
import re
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from panelformula.data.files.conventions import are_row_numbers
from panelformula.data.files.sections import choose_table
from panelformula.data.value_labels import attach_labels
from panelformula.errors import DataError

#: A Stata file's variables that hold years, and the labels of each variable's codes.
_Variables: TypeAlias = tuple[list[str], dict[str, dict[Any, str]]]

#: The characteristics in which xtset, and before it iis and tis, record the index.
_XTSET = {"entity": (b"_TSpanel", b"iis"), "time": (b"_TStvar", b"tis")}
#: Dates that SPSS and SAS show as weeks, months or quarters, and pyreadstat leaves as numbers.
_PERIOD_FORMAT = re.compile(r"QYR|MOYR|WKYR|YYQ|YYMM|YYMON|MONYY|MMYY")


def read_stata(raw: bytes, stata_years: str | None) -> pd.DataFrame:
    """Return a .dta file's table, with the entity and time of its ``xtset`` in ``attrs``."""
    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False, preserve_dtypes=False)
        years, labels = _look_up_variables(reader, frame) or _compare_readings(raw, frame)
    for name in () if stata_years == "dates" else years:
        numbers = _years(frame[name])
        frame[name] = numbers if numbers.hasnans else numbers.astype(np.int64)
    frame = _finish(frame, labels)
    for role, keys in _XTSET.items():
        for name in filter(None, (_characteristic(raw, key) for key in keys)):
            if name in frame.columns:
                frame.attrs.setdefault(role, name)
    return frame


def _years(dates: pd.Series) -> pd.Series:
    # Older versions of pandas hold early and late dates as objects.
    return dates.astype(object).map(lambda date: getattr(date, "year", np.nan)).astype(float)


def _look_up_variables(reader: Any, frame: pd.DataFrame) -> _Variables | None:
    """Find the years and labels in pandas' private lists; return None if it has no such lists."""
    try:
        described = list(zip(frame.columns, reader._fmtlist, reader._lbllist, strict=True))
    except (AttributeError, TypeError, ValueError):
        return None
    label_sets = reader.value_labels()
    years = [name for name, display, _ in described if display.startswith(("%ty", "ty"))]
    labels = {name: label_sets[own] for name, _, own in described if own in label_sets}
    return [name for name in years if frame[name].dtype.kind in "MO"], labels


def _compare_readings(raw: bytes, frame: pd.DataFrame) -> _Variables:
    """Find the years and labels by pandas' public means, which read the file again."""

    def read(names: list[str]) -> dict[str, pd.Series]:
        try:
            return dict(pd.read_stata(io.BytesIO(raw), convert_dates=False, columns=names).items())
        except ValueError:  # two values share a label, so the variable keeps its codes
            halves = names[::2], names[1::2]
            return read(halves[0]) | read(halves[1]) if len(names) > 1 else {}

    years, labels = [], {}
    for name, stored in read(list(frame.columns)).items():
        is_date = frame[name].dtype.kind in "MO" and stored.dtype.kind in "if"
        if isinstance(stored.dtype, pd.CategoricalDtype):
            pairs = zip(frame[name], stored, strict=True)
            labels[name] = {code: text for code, text in pairs if isinstance(text, str)}
        elif is_date and _years(frame[name]).equals(stored.astype(float)):
            years.append(name)
    return years, labels


def _characteristic(raw: bytes, key: bytes) -> str | None:
    """Return a characteristic of the data set, which the libraries pass over.

    It is stored as "_dta" and the key, each in a field of fixed width, and then the text.
    """
    end = raw.find(b"</characteristics>") if raw.startswith(b"<stata_dta>") else len(raw)
    for width in (129, 33):
        pattern = rb"_dta\x00.{%d}%s\x00.{%d}([^\x00]+)" % (width - 5, key, width - len(key) - 1)
        if found := re.compile(pattern, re.DOTALL).search(raw, 0, end):
            return found[1].decode("utf-8", errors="replace")
    return None


def read_with_readstat(raw: bytes, suffix: str, encoding: str | None) -> pd.DataFrame:
    """Return the table in an SPSS (sav, por) or SAS (xport, sas7bdat) file."""
    import pyreadstat

    options = {} if encoding is None or suffix == "por" else {"encoding": encoding}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"data.{suffix}")
        path.write_bytes(raw)
        read = getattr(pyreadstat, f"read_{suffix}")
        frame, about = read(str(path), dates_as_pandas_datetime=True, **options)
    origin, unit = ("1582-10-14", "s") if suffix in ("sav", "por") else ("1960-01-01", "D")
    for name, display in about.original_variable_types.items():
        if _PERIOD_FORMAT.match(display or "") and frame[name].dtype.kind == "f":
            start = np.datetime64(origin, "s")
            frame[name] = start + frame[name].to_numpy().astype(f"timedelta64[{unit}]")
    return _finish(frame, about.variable_value_labels)


def _finish(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Make empty text missing, and labelled numbers categories."""
    columns = {}
    for name, column in frame.items():
        if column.dtype.kind == "O":
            column = column.mask(column == "")
        columns[name] = attach_labels(column, labels[name]) if name in labels else column
    return pd.DataFrame(columns)


def read_r(raw: bytes, encoding: str | None, table: str | int | None) -> pd.DataFrame:
    """Return a data frame from an .rds or .RData file."""
    import rdata

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
        "POSIXct": _r_times,
        "haven_labelled": _r_labelled,
    }
    with warnings.catch_warnings():
        # A tibble or a pdata.frame is also a data.frame, which is all that is needed.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding|Unknown file type")
        parsed = rdata.parser.parse_data(raw, extension=".rda" if raw[:2] == b"RD" else ".rds")
        found = rdata.conversion.convert(parsed, constructors, default_encoding=encoding or "utf-8")
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(name): own for name, own in objects.items() if isinstance(own, pd.DataFrame)}
    if not frames:
        raise DataError("It holds no data frame. In R, convert the data with as.data.frame().")
    frame = list(frames.values())[choose_table(list(frames), table)]
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    return frame.reset_index(drop=are_row_numbers(frame.index), names="Unnamed: 0")


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    times = pd.to_datetime(_floats(seconds), unit="s", utc=True)
    return times.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC")


def _r_labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """Read a variable that the package haven took from Stata or SPSS."""
    labels: Any = attributes.get("labels")
    if np.asarray(values).dtype.kind not in "iuf" or not hasattr(labels, "coords"):
        return values
    (texts,) = labels.coords.values()
    spelt = dict(zip(labels.values.tolist(), texts.values.tolist(), strict=True))
    return attach_labels(pd.Series(_floats(values)), spelt).array
