"""What an expression learns from the rows of the fit, and applies to new rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from patsy.splines import BS

from panelformula.data.columns import as_numbers
from panelformula.errors import FormulaError
from panelformula.formula.grouping import is_by_row
from panelformula.numerics.arrays import Booleans, Floats

MAX_SPLINE_COLUMNS = 100


class Transforms:
    """Runs patsy's stateful transforms, such as ``center()``, on the rows that are not missing.

    ``learnt`` holds their states in the order of the calls; a call beyond its end learns.
    """

    def __init__(self, learnt: list[Any]) -> None:
        self._learnt = learnt
        self.n_calls = 0

    def run(self, kind: Callable[[], Any], x: Any, /, *args: Any, **options: Any) -> Floats:
        """Return the transform of x; missing where x is, or lies outside a spline of the fit."""
        _check_spline_size(args, options)
        values = as_numbers(x, str(x.name)) if isinstance(x, pd.Series) else np.asarray(x, float)
        usable = np.isfinite(values.reshape(len(values), -1)).all(axis=1)

        def on_usable(arguments: tuple[Any, ...]) -> list[Any]:
            return [a[usable] if np.shape(a)[:1] == usable.shape else a for a in arguments]

        if self.n_calls == len(self._learnt):
            learner = kind()
            learner.memorize_chunk(values[usable], *on_usable(args), **options)
            learner.memorize_finish()
            self._learnt.append(learner)
        else:
            learner = self._learnt[self.n_calls]
            usable &= _within_knots(learner, values)
        self.n_calls += 1
        rows = values[usable] if usable.any() else _any_valid_row(learner, values)
        done = np.asarray(learner.transform(rows, *on_usable(args), **options))
        result = np.full((len(values), *done.shape[1:]), np.nan)
        result[usable] = done[: usable.sum()]
        result[np.isinf(values.reshape(len(values), -1)).any(axis=1)] = np.inf
        return result


def is_summary(value: Any, n_rows: int) -> bool:
    """Whether a function's result is a few numbers, such as a mean or the means of groups."""
    if isinstance(value, pd.Series):
        return not is_by_row(value)
    return np.isscalar(value) or (isinstance(value, np.ndarray) and value.shape[:1] != (n_rows,))


def _check_spline_size(args: tuple[Any, ...], options: dict[str, Any]) -> None:
    given = [options.get("df"), options.get("degree"), *args[:1], *args[2:3]]
    sizes = [int(size) for size in given if isinstance(size, int | np.integer)]
    n_knots = np.size(options.get("knots", args[1] if len(args) > 1 else ()))
    if max([n_knots, *sizes]) > MAX_SPLINE_COLUMNS:
        raise FormulaError(f"The limit for a spline is {MAX_SPLINE_COLUMNS} columns.")


def _b_spline_knots(learner: Any) -> Floats | None:
    """Return the knots of ``bs()``, which is undefined outside them; ``cr()`` extrapolates."""
    return learner._all_knots if isinstance(learner, BS) else None


def _within_knots(learner: Any, values: Floats) -> Booleans | bool:
    knots = _b_spline_knots(learner)
    return knots is None or ((knots.min() <= values) & (values <= knots.max())).reshape(-1)


def _any_valid_row(learner: Any, values: Floats) -> Floats:
    """Return a row that the transform accepts, to learn how many columns it gives."""
    knots = _b_spline_knots(learner)
    return np.full((1, *values.shape[1:]), 0.0 if knots is None else knots.min())
