"""Read a frame's columns as numbers or categories, refusing what is ambiguous."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from panelformula.data.date_spellings import is_date
from panelformula.data.files.cells import is_missing_marker
from panelformula.data.files.reading import read_data
from panelformula.data.value_labels import as_codes, is_labelled
from panelformula.errors import DataError
from panelformula.numerics.arrays import Floats

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_DATE_OBJECTS = ("date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64")
#: "12", "1,5", "$1 200", "(3)", "<5", "1e-3", and anything with decimals, such as "2.5 kg".
_LIKE_A_NUMBER = re.compile(r"\W{0,3}\d[\d\W]*(?:[eE][-+]?\d+)?|.*\d[.,]\d.*")
_LABELS_EXAMINED = 1_000
_FORMS: tuple[Literal["NFC", "NFKC"], ...] = ("NFC", "NFKC")
_COPIES_ON_WRITE = not pd.__version__.startswith("2.")


def as_frame(data: Any) -> pd.DataFrame:
    """Return the caller's data as a pandas frame, which is only ever read."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_data(data)
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data))
        except ValueError as error:
            raise DataError(f"The columns of data do not make a table: {error}.") from None
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        # Column by column, since polars' own conversion needs pyarrow.
        return pd.DataFrame({column.name: _from_polars(column) for column in data.lazy().collect()})
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
    raise DataError(
        f"data must be a pandas or polars DataFrame, or a file's path, not {type(data).__name__}."
    )


def _from_polars(column: Any) -> Any:
    values = column.to_numpy()
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone)
    if (kind := type(column.dtype).__name__) == "Enum":
        return pd.Categorical(values, column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(values)
    return values if values.ndim == 1 else list(values)


def column_names(frame: pd.DataFrame) -> list[str]:
    """Return the names that a formula may use: the columns and the named index levels."""
    return list(_spellings(frame))


def _spellings(frame: pd.DataFrame) -> dict[str, str]:
    # Python reads the bare name "µ", or an accent typed as two characters, in its normal form.
    names = [
        name for name in (*frame.columns.tolist(), *frame.index.names) if isinstance(name, str)
    ]
    unusual = [name for name in names if not name.isascii()]
    normal = {unicodedata.normalize(form, name): name for form in _FORMS for name in unusual}
    return {name: name for name in names} | {k: v for k, v in normal.items() if k not in names}


def take_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return a column or index level by row number, safe from later changes to the frame."""
    if name not in frame.columns and name not in frame.index.names:
        name = _spellings(frame)[name]
    if name in frame.columns:
        values = frame[name]
        if values.ndim == 1:
            is_ready = _COPIES_ON_WRITE and is_numbered(values)
            return values if is_ready else values.reset_index(drop=True)
    elif frame.index.names.count(name) == 1:
        return pd.Series(frame.index.get_level_values(name), name=name)
    raise DataError(f"Several columns are named {name!r}; rename all but one.")


def is_numbered(values: pd.Series | pd.DataFrame) -> bool:
    """Whether the rows are labelled 0, 1, 2, ..."""
    index = values.index
    if isinstance(index, pd.RangeIndex):
        return index.start == 0 and index.step == 1
    return index.equals(pd.RangeIndex(len(index)))


def clean_column(column: pd.Series) -> pd.Series:
    """Widen numbers to float64, so that expressions neither overflow nor meet pd.NA."""
    dtype = column.dtype
    if dtype == np.float64 or dtype.kind in "mMc" or isinstance(dtype, pd.CategoricalDtype):
        return column
    if dtype.kind in "iufb" or pd.api.types.is_numeric_dtype(dtype):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(values, name=column.name, copy=False)
    if getattr(dtype, "na_value", None) is pd.NA or dtype == np.object_:
        column = pd.Series(column.to_numpy(object, na_value=np.nan), name=column.name, dtype=object)
        if pd.api.types.infer_dtype(column) in _NUMERIC_OBJECTS or column.isna().all():
            return column.astype(float)
    return column


def as_variable(values: pd.Series, name: str) -> Floats | pd.Series:
    """Return a term's values as an array of floats, or as a Series of category labels.

    Dates, and numbers held as text, are refused: they would make a dummy of every value.
    """
    values = clean_column(values)
    if values.dtype == np.float64:
        return values.to_numpy()
    try:
        labels = _first_labels(values)
    except (TypeError, NotImplementedError):
        raise DataError(f"{name!r} holds lists or other objects, not numbers or text.") from None
    texts = [str(label).strip()[:60] for label in labels]
    if values.dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers, such as {texts[0]}; take the real part.")
    if isinstance(values.dtype, pd.CategoricalDtype):
        # Declared categories are meant, unless they are measurements that were read as text.
        is_text = values.cat.categories.inferred_type == "string" and not is_labelled(values)
        if is_text and any(re.fullmatch(r"-?\d+[.,]\d+", text) for text in texts):
            _refuse_numbers_as_text(texts, name)
        return values
    is_dated = values.dtype.kind in "mM" or labels.inferred_type in _DATE_OBJECTS
    if texts and (is_dated or all(map(is_date, texts))):
        raise DataError(
            f"{name!r} holds dates or durations, such as {texts[0]!r}. Convert them to a number, "
            f"use fe(time) or fe(entity, trend), or write C({name}) for a dummy per value."
        )
    _refuse_numbers_as_text(texts, name)
    return values.mask(values.isin([label for label in labels if not str(label).strip()]))


def _first_labels(values: pd.Series) -> pd.Index:
    distinct = values.head(20 * _LABELS_EXAMINED).dropna().unique()
    if len(distinct) < _LABELS_EXAMINED:
        distinct = values.dropna().unique()
    return pd.Index(distinct[:_LABELS_EXAMINED])


def _refuse_numbers_as_text(texts: list[str], name: str) -> None:
    filled = [text for text in texts if not is_missing_marker(text)]
    numbers = [text for text in filled if _LIKE_A_NUMBER.fullmatch(text)]
    if texts and 2 * len(numbers) >= len(filled):
        # The value that kept the column from being read as numbers helps most.
        odd = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").isna()
        strangers = [text for text in filled if text not in numbers]
        raise DataError(
            f"{name!r} holds numbers as text, such as {[*strangers, texts[odd.argmax()]][0]!r}. "
            "Mend such values and convert the column with pd.to_numeric; for a dummy per value, "
            f"write C({name})."
        )


def as_numbers(values: pd.Series, name: str) -> Floats:
    """Return values that must be numbers as an array of floats."""
    variable = as_variable(as_codes(values), name)
    if not isinstance(variable, np.ndarray):
        example = next(iter(values.dropna()), None)
        raise DataError(f"{name!r} must hold numbers, not categories such as {example!r}.")
    return variable
