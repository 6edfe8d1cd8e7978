"""Run an expression's operators and functions so that they mean what they say in a panel."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from pandas.api.typing import SeriesGroupBy

from panelformula.data.columns import clean_column
from panelformula.data.time_axis import TimeAxis
from panelformula.data.value_labels import as_codes, is_labelled
from panelformula.errors import DataError, FormulaError
from panelformula.formula.grouping import Groups, is_by_row, refuse_group_summary
from panelformula.formula.text_order import in_time_order, is_time_text, needs_reading, time_ranks
from panelformula.formula.truth import Logic
from panelformula.formula.values import as_number, holds_text

_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_ORDERINGS = {"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge"}
#: Their true and false are meant for missing values too.
_HANDLE_MISSING = frozenset(
    [
        *("isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite", "duplicated"),
        *("where", "mask", "select", "fillna"),
    ]
)
_NEED_ORDER = ("min", "max", "rank", "groupby")
_READ_LABELS = ("map", "apply", "pipe", "isna", "notna", "isnull", "notnull")


class Calls:
    """What the rewritten code of an expression calls in place of Python's own operations."""

    def __init__(self, logic: Logic, groups: Groups, axis: TimeAxis) -> None:
        self._logic, self._groups, self._axis = logic, groups, axis
        self._label_ranks = functools.cache(
            lambda pair: time_ranks(pair, axis) if {*pair} & {*axis.labels} else None
        )

    def arithmetic(self, name: str, *operands: Any) -> Any:
        """Apply an operator, named as in the module `operator`."""
        refuse_group_summary(operands[0], operands[-1])
        return getattr(operator, name)(*map(as_number, operands))

    def compare(self, site: Hashable, name: str, left: Any, right: Any) -> Any:
        """Compare two values; where one is missing, the comparison stays open."""
        if name == "in":
            return self._isin(site, left, right) if isinstance(left, pd.Series) else left in right
        left, right = self._comparable(name in ("eq", "ne"), left, right)
        return self._logic.answer(site, getattr(operator, name)(left, right), left, right)

    def attribute(self, column: Any, accessor: str, name: str) -> Any:
        """Return ``x.dt.is_month_end`` or ``x.cat.codes``, missing where x is."""
        value = getattr(getattr(column, accessor), name)
        hides_missing = isinstance(value, pd.Series) and value.dtype.kind in "bi" and column.hasnans
        return value.astype(float).mask(column.isna()) if hides_missing else value

    def call(self, site: Hashable, function: Any, /, *args: Any, **options: Any) -> Any:
        """Call a method, a function of numpy or pandas, or one of the user's."""
        owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
        if isinstance(owner, pd.Series):
            return self._method(site, owner, name, list(args), options)
        if isinstance(owner, SeriesGroupBy):
            return _in_row_order(function(*args, **options))
        if isinstance(function, np.ufunc) or _package(function) in ("numpy", "pandas"):
            return self._library(site, function, name, list(args), options)
        if isinstance(owner, np.ndarray):
            result = function(*args, **options)
            return self._open_where_missing(site, name, result, [owner])
        attach = self._groups.attach
        result = function(*map(attach, args), **{key: attach(v) for key, v in options.items()})
        return pd.Series(result) if isinstance(result, pd.Series) else result

    def _comparable(self, is_equality: bool, left: Any, right: Any) -> tuple[Any, Any]:
        """Read value labels as their codes and periods as their dates, where that is meant."""
        if not (holds_text(left) and holds_text(right)):
            left, right = as_codes(left), as_codes(right)
        axis, pair = self._axis, (left, right)
        if not is_equality and (ranks := self._bare_ranks(left, right)) is not None:
            return ranks[0], ranks[1]
        if any(value is None or (isinstance(value, float) and value is np.nan) for value in pair):
            raise FormulaError("Nothing equals a missing value; write x.isna() or x.notna().")
        is_time = any(is_time_text(value, axis) for value in pair)
        is_text = any(needs_reading(value, axis) for value in pair)
        is_readable = all(np.ndim(value) == 0 or isinstance(value, pd.Series) for value in pair)
        if is_readable and (is_time or (is_text and not is_equality)):
            if (ranks := time_ranks(pair, axis)) is not None:
                return ranks[0], ranks[1]
            is_ordered = any(getattr(getattr(v, "dtype", None), "ordered", False) for v in pair)
            if is_time and not (is_equality or is_ordered):
                raise FormulaError(
                    f"The time column is compared with something that is not one of its periods. "
                    f"Write periods as it does, such as {axis.labels[0]!r}."
                )
        for one, other in (pair, pair[::-1]):
            if is_equality and isinstance(one, pd.Series) and np.isscalar(other):
                _refuse_mismatch(one, other)
        return left, right

    def _bare_ranks(self, *pair: Any) -> list[Any] | None:
        """Return the ranks in time of text that has left its Series, in a lambda or an array."""
        if all(isinstance(value, str) for value in pair):
            return self._label_ranks(pair)
        arrays = [isinstance(v, np.ndarray | ExtensionArray) and v.ndim == 1 for v in pair]
        named = [pd.Series(v) if is_array else v for v, is_array in zip(pair, arrays, strict=True)]
        is_text = any(arrays) and all(map(holds_text, named))
        return time_ranks(named, self._axis) if is_text else None

    def _method(
        self, site: Hashable, values: pd.Series, name: str, args: list[Any], options: dict[str, Any]
    ) -> Any:
        if name in _COMPARISONS and len(args) == 1 and not options:
            return self.compare(site, name, values, args[0])
        if name == "between":
            return self._between(site, values, *args, **options)
        if name == "isin":
            return self._isin(site, values, *args, **options)
        if name == "astype":
            return self._astype(site, values, *args, **options)
        if is_labelled(values) and name not in _READ_LABELS:
            reads_text = name != "groupby" and any(map(holds_text, [*args, *options.values()]))
            values = values if reads_text else as_codes(values)
        if name in _NEED_ORDER:
            values = in_time_order(values, self._axis)
        if name == "groupby":
            return self._groups.group(values, *args, **options)
        if name == "pipe":
            return self.call(site, args[0], values, *args[1:], **options)
        if name in ("where", "mask") and args and not callable(args[0]):
            args[0] = self._logic.truth(site, args[0])
        if name == "fillna":
            args = [float(arg) if isinstance(arg, bool) else arg for arg in args]
        result = getattr(values, name)(*args, **options)
        return self._open_where_missing(site, name, result, [values])

    def _between(
        self, site: Hashable, values: pd.Series, left: Any, right: Any, inclusive: str = "both"
    ) -> Any:
        signs = {"both": "ge le", "left": "ge lt", "right": "gt le", "neither": "gt lt"}
        low, high = signs[inclusive].split()
        above = self.compare((site, low), low, values, left)
        return above & self.compare((site, high), high, values, right)

    def _isin(self, site: Hashable, column: pd.Series, values: Any) -> Any:
        if isinstance(values, str):
            raise FormulaError(f"isin() takes a list, as in isin([{values!r}]).")
        listed = [value for value in values if not pd.isna(value)]
        names_missing = len(listed) < len(values)
        if is_time_text(column, self._axis) and (
            ranks := time_ranks([column, *listed], self._axis)
        ):
            column, *listed = ranks
        elif listed and not holds_text(listed):
            column = as_codes(column)
        if listed and len({isinstance(value, str) for value in listed}) == 1:
            _refuse_mismatch(column, listed[0])
        found = column.isin(listed)
        return found | column.isna() if names_missing else self._logic.answer(site, found, column)

    def _astype(self, site: Hashable, values: pd.Series, dtype: Any, **options: Any) -> Any:
        """Convert the values that are there; the others stay missing."""
        target = pd.api.types.pandas_dtype(dtype)
        if target.kind in "iufb":
            values = as_codes(values)
        present = values.dropna()
        is_text = target.kind == "U" or isinstance(target, pd.StringDtype)
        if is_text and values.dtype.kind == "f" and (present % 1 == 0).all():
            present = present.astype(np.int64)  # they were widened to floats on reading
        elif len(present) == len(values) or not (is_text or target.kind in "iub"):
            return values.astype(dtype, **options)
        converted = present.astype(dtype, **options)
        if target.kind == "b":
            return self._logic.truth(site, converted.astype(float).reindex(values.index))
        return converted.reindex(values.index)

    def _library(
        self,
        site: Hashable,
        function: Callable[..., Any],
        name: str,
        args: list[Any],
        options: dict[str, Any],
    ) -> Any:
        if name in _ORDERINGS and len(args) == 2 and any(map(holds_text, args)) and not options:
            return self.compare(site, _ORDERINGS[name], *args)
        if name == "isin" and len(args) == 2 and isinstance(args[0], pd.Series) and not options:
            return self._isin(site, args[0], np.ravel(np.array(args[1], dtype=object)))
        if isinstance(function, np.ufunc) or name not in ("where", "select"):
            args = [clean_column(as_codes(a)) if _is_coded(a) else a for a in args]
        if isinstance(function, np.ufunc) and not name.startswith(("bitwise", "invert")):
            args = list(map(as_number, args))  # numpy takes truth values to half precision
        if name == "where" and len(args) == 3:
            args[0] = self._logic.truth(site, args[0])
        if name == "select" and args:
            args[0] = [self._logic.truth((site, k), own) for k, own in enumerate(args[0])]
        result = function(*args, **options)
        # The methods of x.str and x.dt belong to an accessor, which holds x.
        column = getattr(getattr(function, "__self__", None), "_parent", None)
        operands = args if column is None else [] if "na" in options else [column]
        if name in ("digitize", "searchsorted") and np.ndim(result) == 1:
            return np.where(pd.isna(args[name == "searchsorted"]), np.nan, result)
        if name == "get_dummies" and isinstance(args[0], pd.Series) and not options.get("dummy_na"):
            return result.astype(float).mask(args[0].isna(), axis=0)
        return self._open_where_missing(site, name, result, operands)

    def _open_where_missing(
        self, site: Hashable, name: str, result: Any, operands: list[Any]
    ) -> Any:
        """Leave truth values open where they come from missing ones."""
        if getattr(result, "dtype", None) != np.bool_ or name in _HANDLE_MISSING:
            return result
        arrays = [operand for operand in operands if isinstance(operand, pd.Series | np.ndarray)]
        return self._logic.answer(site, result, *arrays)


def _package(function: Any) -> str:
    return str(getattr(function, "__module__", "")).partition(".")[0]


def _is_coded(value: Any) -> bool:
    """Whether a Series may hold numbers as value labels or as Python's integers."""
    return isinstance(value, pd.Series) and (value.dtype == object or is_labelled(value))


def _in_row_order(result: Any) -> Any:
    """Undo the sorting of `Groups.group`."""
    if not isinstance(result, pd.Series):
        return result
    return result.sort_index() if is_by_row(result) else result


def _refuse_mismatch(column: pd.Series, constant: Any) -> None:
    """Refuse to compare numbers with text, which is false in every row."""
    is_text = holds_text(column)
    if is_text != isinstance(constant, str) and (is_text or column.dtype.kind == "f"):
        kind = "text" if is_text else "numbers"
        raise DataError(
            f"Column {column.name!r} holds {kind}, such as {next(iter(column.dropna()), None)!r}, "
            f"and so never equals {constant!r}. Convert the column, or change the comparison."
        )
