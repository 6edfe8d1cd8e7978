"""Evaluate a term's expressions on the rows of a panel."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from panelformula.data.columns import as_variable, clean_column, is_numbered
from panelformula.data.index import PanelIndex
from panelformula.data.value_labels import as_codes
from panelformula.errors import DataError, FormulaError, PanelError
from panelformula.formula.calls import Calls
from panelformula.formula.grouping import Groups
from panelformula.formula.lags import Timing, TimingReader, check_orders
from panelformula.formula.names import FUNCTIONS, mentions
from panelformula.formula.rewriting import compile_expression
from panelformula.formula.terms import Expression
from panelformula.formula.text_order import in_time_order, is_time_text
from panelformula.formula.transforms import Transforms, is_summary
from panelformula.formula.truth import Logic
from panelformula.formula.values import Categories, as_number, as_series, categories
from panelformula.numerics.arrays import Floats

_ORDERED_CONTRASTS = (patsy.Poly, patsy.Diff, patsy.Helmert)


class Evaluator:
    """Evaluates expressions on one frame.

    ``transforms`` collects what ``center()`` and its kin learn, and ``summaries`` the results of
    calls such as ``x.mean()``. Passing on an earlier evaluator's applies them to new rows.
    ``time_first`` is as for `Groups`.
    """

    def __init__(
        self,
        columns: Mapping[str, pd.Series],
        index: PanelIndex,
        borrowed: Mapping[str, Any],
        transforms: list[Any],
        summaries: dict[Hashable, Any] | None = None,
        time_first: bool = False,
    ) -> None:
        self._columns, self._index, self._time_first = columns, index, time_first
        self._borrowed, self._names = borrowed, {**FUNCTIONS, **borrowed}
        self._transforms = Transforms(transforms)
        self._summaries = {} if summaries is None else summaries
        self._logic = Logic(len(index.cells))
        self._calls = Calls(self._logic, Groups(index, columns, time_first), index.time)
        self._shifted_rows = functools.lru_cache(maxsize=2)(index.shifted_rows)
        #: The expressions that are missing somewhere because a comparison could not be decided.
        self.undecided: list[Expression] = []

    def evaluate(self, expression: Expression, *, numeric: bool = False) -> Floats | Categories:
        """Return an expression's values: (rows,) or (rows, columns) floats, or categories.

        With ``numeric``, a variable with value labels gives its codes.
        """
        before = self._logic.n_blanked
        with self._blaming(expression):
            value = self._run(expression.code)
            variable = self._as_variable(as_codes(value) if numeric else value, expression)
        if self._logic.n_blanked > before:
            self.undecided.append(expression)
        return variable

    def timings(self, expression: Expression, fixed: Collection[str] = ()) -> list[Timing]:
        """Return each column's time structure, given the columns that are ``fixed`` over time."""

        def run(code: str) -> Any:
            # Apart, so that the transforms that this evaluator remembers keep their order.
            apart = Evaluator(self._columns, self._index, self._borrowed, [], {}, self._time_first)
            return as_codes(apart._run(code))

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
            "C": self._categories,
            "I": lambda value: value,
            "__column": self._array if is_arithmetic else self._column,
            "__codes": self._codes,
            "__arithmetic": self._calls.arithmetic,
            "__logic": self._combine,
            "__compare": self._calls.compare,
            "__attribute": self._calls.attribute,
            "__call": self._calls.call,
            "__call_once": functools.partial(self._call_once, code),
            "__settle": self._settle,
        }
        with np.errstate(all="ignore"):
            return eval(compiled, scope)

    def _array(self, name: str) -> Floats | pd.Series:
        column = self._columns[name]
        return column.to_numpy() if column.dtype == np.float64 else self._column(name)

    def _column(self, name: str) -> pd.Series:
        column = self._codes(name)
        return clean_column(column) if column.dtype == object else column

    def _codes(self, name: str) -> pd.Series:
        # A copy, lazy in pandas 3, in case the caller's function writes to its argument.
        return self._columns[name].reset_index(drop=True)

    def _categories(self, data: Any, contrast: Any = None, levels: Any = None) -> Categories:
        kind = contrast if isinstance(contrast, type) else type(contrast)
        if kind in _ORDERED_CONTRASTS and is_time_text(data, self._index.time):
            data = in_time_order(data, self._index.time)
        return categories(data, contrast, levels)

    def _combine(self, site: Hashable, name: str, *operands: Any) -> Any:
        return self._logic.combine(site, name, *map(as_codes, operands))

    def _call_once(self, code: str, site: Hashable, /, *args: Any, **options: Any) -> Any:
        """Call a function, unless its result is a summary of the rows that is known already."""
        if (code, site) in self._summaries:
            return self._summaries[code, site]
        result = self._calls.call(site, *args, **options)
        if is_summary(result, len(self._index.cells)):
            self._summaries[code, site] = result
        return result

    def _settle(self, run: Callable[[], Any]) -> Any:
        start = self._transforms.n_calls

        def rerun() -> Any:
            self._transforms.n_calls = start
            return run()

        return self._logic.settle(rerun)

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
        variable = as_variable(as_series(value), expression.name)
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
        columns = [as_series(x)] if np.ndim(x) == 1 else map(pd.Series, np.asarray(x).T)
        moved = [
            _take(column, self._shifted_rows(sign * order))
            for order, column in itertools.product(check_orders(k), columns)
        ]
        return moved[0] if len(moved) == 1 else np.column_stack(moved)

    def _difference(self, x: Any, /, k: Any = 1) -> Any:
        if isinstance(x, Categories):
            raise FormulaError("diff needs numbers, not categories.")
        x = as_codes(x)
        earlier = self._shift(1, x, k)
        if earlier.ndim == 1:
            return as_number(as_series(x if np.ndim(x) == 1 else np.ravel(x))) - earlier
        now = np.asarray(x, dtype=float).reshape(len(earlier), -1)
        return np.tile(now, earlier.shape[1] // now.shape[1]) - earlier

    def _stateful(self, function: Any) -> Any:
        kind = getattr(function, "__patsy_stateful_transform__", None)
        return function if kind is None else functools.partial(self._transforms.run, kind)


def _take(values: pd.Series, rows: Any) -> pd.Series:
    values = values.astype(float) if values.dtype == np.bool_ else values
    return pd.Series(values.array.take(rows, allow_fill=True), name=values.name, copy=False)
