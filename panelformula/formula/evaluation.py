"""Evaluate a term's expressions on the rows of a panel."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from panelformula.data.columns import as_numbers, as_variable, is_numbered
from panelformula.data.index import PanelIndex
from panelformula.errors import DataError, FormulaError, PanelError
from panelformula.formula.lags import Timing, TimingReader, check_orders
from panelformula.formula.names import FUNCTIONS, mentions
from panelformula.formula.rewriting import compile_expression
from panelformula.formula.terms import Expression
from panelformula.numerics.arrays import Booleans, Floats

MAX_SPLINE_COLUMNS = 100


@dataclass(frozen=True)
class Categories:
    """A categorical variable, with the arguments of ``C()``."""

    values: pd.Series
    contrast: Any = None
    levels: Any = None


Values: TypeAlias = Mapping[Expression, Floats | Categories]


class Evaluator:
    """Evaluates expressions on one frame.

    ``transforms`` holds what ``center()`` and its kin have learnt, in the order of their
    calls. Passing on an earlier evaluator's list applies the same transforms to new rows.
    """

    def __init__(
        self,
        columns: Mapping[str, pd.Series],
        index: PanelIndex,
        borrowed: Mapping[str, Any],
        transforms: list[Any],
    ) -> None:
        self._columns, self._index, self._transforms = columns, index, transforms
        self._borrowed, self._names = borrowed, {**FUNCTIONS, **borrowed}
        self._transform_calls = 0
        self._undefined: list[Booleans] = []
        self._shifted_rows = functools.lru_cache(maxsize=2)(index.shifted_rows)

    def evaluate(self, expression: Expression) -> Floats | Categories:
        """Return an expression's values: (rows,) or (rows, columns) floats, or categories."""
        with self._blaming(expression):
            return self._as_variable(self._run(expression.code), expression)

    def timings(self, expression: Expression, fixed: Collection[str] = ()) -> list[Timing]:
        """Return each column's time structure, given the columns that are ``fixed`` over time."""

        def run(code: str) -> Any:
            # Apart, so that the transforms that this evaluator remembers keep their order.
            return Evaluator(self._columns, self._index, self._borrowed, [])._run(code)

        with self._blaming(expression):
            return TimingReader(self._columns, self._names, run, fixed).read(expression.code)

    @contextmanager
    def _blaming(self, expression: Expression) -> Iterator[None]:
        """Turn a failure of the formula's own code into an error that points at it."""
        try:
            yield
        except DataError:
            raise
        except Exception as error:
            cause = error if isinstance(error, PanelError) else f"{type(error).__name__}: {error}"
            hint = "" if isinstance(error, PanelError) else self._text_hint(expression)
            raise expression.span.error(
                f"Cannot compute {expression.name}. {cause!s:.300}{hint}"
            ) from error

    def _run(self, code: str) -> Any:
        compiled, names, is_arithmetic = compile_expression(code, frozenset(self._columns))
        is_arithmetic &= names.isdisjoint(self._borrowed)
        scope = {name: self._stateful(self._names[name]) for name in names if name in self._names}
        scope |= {
            "lag": functools.partial(self._shift, 1),
            "lead": functools.partial(self._shift, -1),
            "diff": self._difference,
            "C": _categories,
            "I": lambda value: value,
            "__column": self._array if is_arithmetic else self._column,
            "__number": _as_number,
            "__logic": self._logic,
            "__compare": self._compare,
            "__mark": self._undefined.__len__,
            "__settle": self._settle,
        }
        with np.errstate(all="ignore"):
            return eval(compiled, scope)

    def _array(self, name: str) -> Floats | pd.Series:
        column = self._columns[name]
        return column.to_numpy() if column.dtype == np.float64 else column

    def _column(self, name: str) -> pd.Series:
        # A copy, lazy in pandas 3, in case the caller's function writes to its argument.
        return self._columns[name].reset_index(drop=True)

    def _as_variable(self, value: Any, expression: Expression) -> Floats | Categories:
        values = value.values if isinstance(value, Categories) else value
        if np.ndim(values) not in (1, 2) or len(values) != len(self._index.cells):
            raise FormulaError("It must give one value for each row of the data.")
        if isinstance(values, pd.Series | pd.DataFrame) and not is_numbered(values):
            raise FormulaError("Its rows are sorted or labelled anew, and no longer line up.")
        if isinstance(value, Categories):
            return value
        if np.ndim(value) == 2 or (isinstance(value, np.ndarray) and value.dtype == np.float64):
            return np.asarray(value, dtype=float)
        variable = as_variable(_as_series(value), expression.name)
        return variable if isinstance(variable, np.ndarray) else Categories(variable)

    def _text_hint(self, expression: Expression) -> str:
        """Name a text column behind a failed computation; numbers held as text raise here."""
        for mention in mentions(expression):
            column = None if mention.is_function else self._columns.get(mention.name)
            if column is not None and not isinstance(as_variable(column, mention.name), np.ndarray):
                return f" (column {mention.name!r} holds text or categories, not numbers)"
        return ""

    def _shift(self, sign: int, x: Any, /, k: Any = 1) -> Any:
        if isinstance(x, Categories):
            return replace(x, values=self._shift(sign, x.values, k))
        if np.ndim(x) == 0 or len(x) != len(self._index.cells):
            raise FormulaError("lag, lead and diff need a variable, with one value for each row.")
        columns = [_as_series(x)] if np.ndim(x) == 1 else map(pd.Series, np.asarray(x).T)
        moved = [
            _take(column, self._shifted_rows(sign * order))
            for order, column in itertools.product(check_orders(k), columns)
        ]
        return moved[0] if len(moved) == 1 else np.column_stack(moved)

    def _difference(self, x: Any, /, k: Any = 1) -> Any:
        if isinstance(x, Categories):
            raise FormulaError("diff needs numbers, not categories.")
        earlier = self._shift(1, x, k)
        if earlier.ndim == 1:
            return _as_number(_as_series(x if np.ndim(x) == 1 else np.ravel(x))) - earlier
        now = np.asarray(x, dtype=float).reshape(len(earlier), -1)
        return np.tile(now, earlier.shape[1] // now.shape[1]) - earlier

    def _compare(self, name: str, left: Any, right: Any) -> Any:
        """Compare, and note the rows where a missing value would pass for False."""
        for one, other in [(left, right), (right, left)]:
            if isinstance(one, pd.Series) and np.isscalar(other) and name in ("eq", "ne"):
                _refuse_mismatch(one, other)
        self._note_missing(left, right)
        return getattr(operator, name)(left, right)

    def _logic(self, name: str, *operands: Any) -> Any:
        """Apply &, | or ~ to truth values, which may be held as 0 and 1."""
        truths = [np.asarray(operand, dtype=float) for operand in operands]
        if not all((np.isin(truth, (0, 1)) | np.isnan(truth)).all() for truth in truths):
            raise FormulaError("&, | and ~ need truth values; bracket them: (x > 0) & (z < 1).")
        self._note_missing(*truths)
        result = getattr(np, name)(*truths)
        return pd.Series(result) if result.ndim == 1 else result

    def _note_missing(self, *operands: Any) -> None:
        for operand in operands:
            missing = np.asarray(pd.isna(operand))
            if missing.shape == self._index.cells.shape and missing.any():
                self._undefined.append(missing)

    def _settle(self, mark: int, value: Any) -> Any:
        """Blank the rows that comparisons since ``mark`` could not decide."""
        noted = self._undefined[mark:]
        del self._undefined[mark:]
        if not noted:
            return value
        if isinstance(value, Categories):
            return replace(value, values=value.values.mask(np.any(noted, axis=0)))
        table = pd.DataFrame(value) if np.ndim(value) == 2 else pd.Series(value)
        table = table.astype(float) if np.asarray(table).dtype.kind in "biu" else table.copy()
        table.loc[np.any(noted, axis=0)] = np.nan
        return table

    def _stateful(self, function: Any) -> Any:
        kind = getattr(function, "__patsy_stateful_transform__", None)
        return function if kind is None else functools.partial(self._transform, kind)

    def _transform(self, kind: Callable[[], Any], x: Any, *args: Any, **options: Any) -> Floats:
        """Run one of patsy's stateful transforms on the rows that are not missing."""
        sizes = [options.get("df"), options.get("degree"), *args[:1]]
        if any(isinstance(size, int) and size > MAX_SPLINE_COLUMNS for size in sizes):
            raise FormulaError(f"The limit for a spline is {MAX_SPLINE_COLUMNS} columns.")
        values = as_numbers(x, str(x.name)) if isinstance(x, pd.Series) else np.asarray(x, float)
        usable = np.isfinite(values.reshape(len(values), -1)).all(axis=1)
        args = tuple(arg[usable] if np.shape(arg)[:1] == usable.shape else arg for arg in args)
        if self._transform_calls == len(self._transforms):
            learner = kind()
            learner.memorize_chunk(values[usable], *args, **options)
            learner.memorize_finish()
            self._transforms.append(learner)
        done = self._transforms[self._transform_calls].transform(values[usable], *args, **options)
        self._transform_calls += 1
        result = np.full((len(values), *np.shape(done)[1:]), np.nan)
        result[usable] = np.asarray(done)
        result[np.isinf(values.reshape(len(values), -1)).any(axis=1)] = np.inf
        return result


def _categories(data: Any, contrast: Any = None, levels: Any = None) -> Categories:
    values = data.values if isinstance(data, Categories) else _as_series(data)
    if len(values) and not isinstance(values.iloc[0], Hashable):
        raise FormulaError("C() needs labels, not lists or other objects.")
    return Categories(values, contrast, levels if isinstance(levels, Sized | None) else [*levels])


def _as_series(values: Any) -> pd.Series:
    return values if isinstance(values, pd.Series) else pd.Series(values, copy=False)


def _as_number(value: Any) -> Any:
    """Make truth values count as 0 and 1: to numpy, True + True is True."""
    return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value


def _refuse_mismatch(column: pd.Series, constant: Any) -> None:
    """Refuse to compare numbers with text, which is false in every row."""
    holds_text = pd.api.types.infer_dtype(column) == "string"
    if holds_text != isinstance(constant, str) and (holds_text or column.dtype.kind == "f"):
        kind = "text" if holds_text else "numbers"
        raise DataError(
            f"Column {column.name!r} holds {kind}, such as {next(iter(column.dropna()), None)!r}, "
            f"and so never equals {constant!r}. Convert the column, or change the comparison."
        )


def _take(values: pd.Series, rows: Any) -> pd.Series:
    return pd.Series(_as_number(values).array.take(rows, allow_fill=True), copy=False)
