"""Take pandas' objects and labels apart into arrays and built-in types, and rebuild them.

Only pandas' public constructors rebuild them, so any supported version reads what another wrote.
"""

from __future__ import annotations

import datetime
import decimal
import fractions
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

#: A key of `BUILDERS`, followed by that builder's arguments.
Recipe: TypeAlias = tuple[Any, ...]

_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)
_WRITTEN_AS_TEXT = {decimal.Decimal: "decimal", fractions.Fraction: "fraction", uuid.UUID: "uuid"}


def take_apart(value: Any) -> Recipe | None:
    """Return the recipe for a frame, series, index, column or label; None for anything else."""
    if isinstance(value, pd.DataFrame):
        return "frame", [_values(column) for _, column in value.items()], value.index, value.columns
    if isinstance(value, pd.Series):
        return "series", _values(value), value.index, value.name
    if isinstance(value, pd.Index):
        return _index_recipe(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _column_recipe(value)
    return _label_recipe(value)


def _values(labelled: pd.Series | pd.Index) -> Any:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _index_recipe(index: pd.Index) -> Recipe:
    if isinstance(index, pd.RangeIndex):
        return "range index", index.start, index.stop, index.step, index.name
    if isinstance(index, pd.MultiIndex):
        return "multi-index", list(index.levels), list(map(np.array, index.codes)), [*index.names]
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
        return "regular index", type(index)(index, freq=None), index.freqstr
    return "index", _values(index), index.name


def _column_recipe(column: Any) -> Recipe:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categories", column.codes, column.categories, bool(column.ordered)
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", column.asi8, dtype.name
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned times", column.tz_convert(None).to_numpy(), column.tz
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", column.left, column.right, column.closed
    if isinstance(column, _MASKED):
        return "nullable", column.to_numpy(dtype.numpy_dtype, na_value=0), column.isna()
    if isinstance(dtype, pd.StringDtype):
        return "text", column.to_numpy(object, na_value=np.nan), dtype.na_value is pd.NA
    if isinstance(dtype, pd.ArrowDtype):
        # The reader may have no pyarrow, so the column takes the nearest type of pandas' own.
        converted = column.__arrow_array__().to_pandas(integer_object_nulls=True)
        return "as is", _values(converted)
    return "as is", np.asarray(column)


def _label_recipe(label: Any) -> Recipe | None:
    if label is pd.NA or label is pd.NaT:
        return ("NA",) if label is pd.NA else ("NaT",)
    if isinstance(label, pd.Period):
        return "period", label.ordinal, label.freqstr
    if isinstance(label, pd.Interval):
        return "interval", label.left, label.right, label.closed
    if isinstance(label, pd.Timestamp):
        return "timestamp", label.to_datetime64(), label.tz
    if isinstance(label, pd.Timedelta):
        return "duration", label.to_timedelta64()
    if isinstance(label, datetime.datetime | datetime.time):
        kind = "datetime" if isinstance(label, datetime.datetime) else "time"
        return kind, label.replace(tzinfo=None).isoformat(), label.tzinfo, label.fold
    if isinstance(label, datetime.date):
        return "date", label.isoformat()
    if isinstance(label, datetime.timedelta):
        return "timedelta", label.days, label.seconds, label.microseconds
    if isinstance(label, datetime.tzinfo):
        return _zone_recipe(label)
    if type(label) in _WRITTEN_AS_TEXT:
        return _WRITTEN_AS_TEXT[type(label)], str(label)
    return None


def _zone_recipe(zone: datetime.tzinfo) -> Recipe | None:
    if (offset := zone.utcoffset(None)) is not None:
        return "offset", offset
    # zoneinfo, pytz and dateutil each keep the name of the zone in their own attribute.
    for attribute in ("key", "zone", "_filename"):
        if name := getattr(zone, attribute, None):
            return "zone", name.rpartition("zoneinfo/")[2]
    return None


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    # The dtype keeps pandas from reading text or dates into a column of objects.
    return pd.Series(values, index, dtype=values.dtype, name=name, copy=True)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, names
    return frame


def _regular(index: Any, freq: str) -> pd.Index:
    try:
        return type(index)(index, freq=freq)
    except ValueError:  # the text does not describe the step, as with a calendar of holidays
        return index


def _text(values: Any, is_nullable: bool) -> Any:
    """Return text in the reader's own type for it, which in pandas 2 is an array of objects."""
    dtype = pd.api.types.pandas_dtype("string" if is_nullable else "str")
    return pd.array(values, dtype=dtype) if isinstance(dtype, pd.StringDtype) else values


def _nullable(values: Any, missing: Any) -> Any:
    kind = {"f": pd.arrays.FloatingArray, "b": pd.arrays.BooleanArray}
    return kind.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing, copy=True)


def _zoned(utc: Any, zone: datetime.tzinfo | None) -> Any:
    """Return a timestamp or an index of UTC times in a zone, or unchanged if there is none."""
    if zone is None:
        return utc
    # Given the name, pandas picks its own library of zones, so the dtype is that of new data.
    return utc.tz_localize("UTC").tz_convert(getattr(zone, "key", zone))


def _clock(kind: Any) -> Callable[..., Any]:
    return lambda text, zone, fold: kind.fromisoformat(text).replace(tzinfo=zone, fold=fold)


#: The keys are part of the stored format.
BUILDERS: dict[str, Callable[..., Any]] = {
    "frame": _frame,
    "series": _series,
    "index": lambda values, name: pd.Index(
        values, dtype=values.dtype, name=name, copy=True, tupleize_cols=False
    ),
    "regular index": _regular,
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "categories": pd.Categorical.from_codes,
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=dtype, copy=True),
    "zoned times": lambda utc, zone: _zoned(pd.DatetimeIndex(utc), zone).array,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "nullable": _nullable,
    "text": _text,
    "as is": lambda values: values,
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "timestamp": lambda utc, zone: _zoned(pd.Timestamp(utc), zone),
    "duration": pd.Timedelta,
    "datetime": _clock(datetime.datetime),
    "time": _clock(datetime.time),
    "date": datetime.date.fromisoformat,
    "timedelta": datetime.timedelta,
    "offset": datetime.timezone,
    "zone": zoneinfo.ZoneInfo,
    **{name: kind for kind, name in _WRITTEN_AS_TEXT.items()},
}
