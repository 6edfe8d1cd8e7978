"""The kinds of value that an expression works with: numbers, categories and long codes."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sized
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from panelformula.data.columns import clean_column
from panelformula.data.value_labels import as_codes
from panelformula.errors import FormulaError
from panelformula.formula.terms import Expression
from panelformula.numerics.arrays import Floats

#: From here on, a float cannot hold every whole number.
LARGEST_EXACT = 2**53


@dataclass(frozen=True)
class Categories:
    """A categorical variable, with the arguments of ``C()``."""

    values: pd.Series
    contrast: Any = None
    levels: Any = None


Values: TypeAlias = Mapping[Expression, Floats | Categories]


def categories(data: Any, contrast: Any = None, levels: Any = None) -> Categories:
    """Do the work of ``C()``."""
    values = data.values if isinstance(data, Categories) else as_series(data)
    if len(values) and not isinstance(values.iloc[0], Hashable):
        raise FormulaError("C() needs labels, not lists or other objects.")
    return Categories(values, contrast, levels if isinstance(levels, Sized | None) else [*levels])


def exact_column(column: pd.Series) -> pd.Series:
    """Clean a column, but keep whole numbers that floats would merge as Python's integers."""
    cleaned = clean_column(column)
    if column.dtype.kind not in "iuO" or cleaned.dtype != np.float64:
        return cleaned
    numbers = cleaned.to_numpy()
    if max(np.fmax.reduce(numbers, initial=0), -np.fmin.reduce(numbers, initial=0)) < LARGEST_EXACT:
        return cleaned
    return column.astype(object).mask(column.isna(), np.nan)


def as_series(values: Any) -> pd.Series:
    """Return one value for each row as a Series."""
    return values if isinstance(values, pd.Series) else pd.Series(values, copy=False)


def as_number(value: Any) -> Any:
    """Make truth values count as 0 and 1 (to numpy, True + True is True), and labels as codes."""
    value = as_codes(value)
    return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value


def holds_text(value: Any) -> bool:
    """Whether a constant, a collection or a Series is text."""
    if isinstance(value, pd.Series):
        is_categorical = isinstance(value.dtype, pd.CategoricalDtype)
        labels = value.cat.categories if is_categorical else value
        return bool(pd.api.types.infer_dtype(labels) == "string")
    if isinstance(value, list | tuple | set | frozenset | dict | np.ndarray) and np.iterable(value):
        return any(isinstance(item, str) for item in itertools.islice(value, 100))
    return isinstance(value, str)
