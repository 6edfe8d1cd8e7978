"""Find terms that mean something else on new rows, because they depend on the other rows."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelformula.errors import DataWarning, PanelError, warn
from panelformula.formula.lags import Timings
from panelformula.formula.new_rows import Rows
from panelformula.formula.rewriting import reads_own_row
from panelformula.formula.terms import Expression
from panelformula.formula.values import Categories, Values
from panelformula.numerics.arrays import Booleans, Integers


class Evaluated(NamedTuple):
    """Rows, and the expressions' values on them."""

    rows: Rows
    values: Values


def warn_of_drift(
    timings: Timings,
    old: Evaluated,
    new: Evaluated,
    sources: Integers,
    evaluate: Callable[[Rows], Values] | None,
) -> None:
    """Warn of each term, such as ``x.rank()``, that is not on the new rows what it was in the fit.

    ``sources`` gives each new row's old one, or −1. Rows whose inputs are as they were must keep
    their values. If some inputs have changed, that proves nothing about those rows; ``evaluate``
    then tells, from halves of the old rows, whether the term depends on other rows at all.
    """
    known = np.flatnonzero(sources >= 0)

    @functools.cache
    def is_changed(name: str) -> Booleans:
        before, after = (
            old.rows.columns[name].iloc[sources[known]],
            new.rows.columns[name].iloc[known],
        )
        return _differ(before, after) | (before.isna().to_numpy() != after.isna().to_numpy())

    halves = functools.cache(lambda: evaluate_halves(old.rows, evaluate))
    for expression, own in timings.items():
        if reads_own_row(expression.code):
            continue
        uses = {use for timing in own for use in timing.uses}
        changed = np.any([is_changed(name) for name, _ in uses] or [known < 0], axis=0)
        # A changed input rightly reaches other rows through a lag.
        same = known[~changed & (not changed.any() or all(lag == 0 for _, lag in uses))]
        before = old.values[expression]
        after = _take(new.values[expression], same)
        drifts = bool(_differ(_take(before, sources[same]), after).any())
        if not drifts and changed.any():
            drifts = depends_on_other_rows(expression, old, halves())
        if drifts:
            warn(
                f"{expression.name} depends on which rows there are, so it does not mean on the "
                "new rows what it meant in the fit. Use center() or standardize(), which "
                "remember, or compute the column beforehand.",
                DataWarning,
            )


def depends_on_other_rows(
    expression: Expression, whole: Evaluated, halves: list[tuple[Integers, Values]]
) -> bool:
    """Whether an expression has other values on `evaluate_halves` than on all the rows."""
    before = whole.values[expression]
    return any(
        _differ(_take(before, rows), _take(values[expression], slice(None))).any()
        for rows, values in halves
    )


def evaluate_halves(
    rows: Rows, evaluate: Callable[[Rows], Values] | None
) -> list[tuple[Integers, Values]]:
    """Return two random halves of the rows, each with the values that it gives alone."""
    if evaluate is None:
        return []
    order = np.random.default_rng(0).permutation(np.argsort(rows.index.cells))
    try:
        return [(half, evaluate(rows.select(half))) for half in np.array_split(order, 2)]
    except PanelError:  # the formula needs more rows than that
        return []


def _take(value: Any, rows: Integers | slice) -> Any:
    return value.values.iloc[rows] if isinstance(value, Categories) else value[rows]


def _differ(before: Any, after: Any) -> Booleans:
    """Flag the values that are known on both sides, and differ by more than rounding."""
    before, after = np.asarray(before), np.asarray(after)
    if before.dtype.kind == after.dtype.kind == "f":
        rounding = 1e-9 * np.fmax.reduce(np.abs(before), axis=None, initial=0)
        return np.asarray(np.abs(after - before) > rounding)
    return np.asarray(
        (before.astype(object) != after.astype(object)) & pd.notna(before) & pd.notna(after)
    )
