"""Decide which rows are complete, and account for the others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from panelformula.data.index import PanelIndex
from panelformula.errors import DataError, DataWarning, list_some, warn
from panelformula.formula.lags import Timing, Timings
from panelformula.formula.structure import fixed_in_units
from panelformula.formula.terms import Expression, Terms
from panelformula.formula.values import LARGEST_EXACT, Categories, Values
from panelformula.numerics.arrays import Booleans, Floats


def complete_rows(
    values: Values, index: PanelIndex, excluded: Booleans | None = None
) -> tuple[Booleans, dict[str, int]]:
    """Flag the complete rows, and count each other row against the first term that it lacks.

    Rows that are ``excluded`` already are neither complete nor counted.
    """
    complete = np.ones(len(index.cells), dtype=bool) if excluded is None else ~excluded
    dropped = {}
    for expression, value in values.items():
        if isinstance(value, Categories):
            missing = value.values.isna().to_numpy()
        elif np.isfinite(value).all():
            continue
        else:
            refuse_infinities(expression.name, _any_in_row(np.isinf(value)), index)
            missing = _any_in_row(np.isnan(value))
        if count := int(np.count_nonzero(missing & complete)):
            dropped[f"missing {expression.name}"] = count
            complete &= ~missing
    return complete, dropped


def replace_undefined(values: Values, rows: Booleans, filler: float) -> Values:
    """Put ``filler`` in the place of the infinite or missing numbers of some rows."""
    return {
        part: np.where(rows & ~np.isfinite(value.T), filler, value.T).T
        if isinstance(value, np.ndarray)
        else value
        for part, value in values.items()
    }


def refuse_empty(complete: Booleans, dropped: Mapping[str, int], index: PanelIndex) -> None:
    """Refuse a sample without a complete row."""
    if not complete.any():
        reasons = "; ".join(f"{count} {reason}" for reason, count in dropped.items())
        hint = ""
        if (index.time.shifted(1) < 0).all():
            hint = " No period follows another; convert dates that are held as day numbers."
        raise DataError(
            f"The sample is empty: every row is dropped ({reasons}). Check these variables, and "
            f"the time step, which was read as {index.time.step}.{hint}"
        )


def refuse_infinities(name: str, infinite: Booleans, index: PanelIndex) -> None:
    """Name and count the rows that are flagged as infinite, if there are any."""
    if infinite.any():
        raise DataError(
            f"{name} is infinite in {infinite.sum()} row(s), first "
            f"{index.describe_row(int(infinite.argmax()))}. The log of zero or a division by zero "
            "does this; drop those rows, set them to missing, or use another transformation."
        )


def warn_of_undefined(
    values: Values, timings: Timings, columns: Mapping[str, pd.Series], index: PanelIndex
) -> None:
    """Warn of rows lost although all their inputs are there, as in the log of a negative."""
    for expression, value in values.items():
        own = timings[expression]
        if isinstance(value, Categories) or all(timing.base in columns for timing in own):
            continue
        lost = _undefined(value, own, columns, index)
        if lost.any():
            warn(
                f"{expression.name} is undefined in {lost.sum()} row(s) whose inputs are not "
                f"missing, first {index.describe_row(int(lost.argmax()))}. The log or root of a "
                "negative number does this. Those rows are dropped.",
                DataWarning,
            )


def warn_of_lost_units(
    undecided: Sequence[Expression],
    values: Values,
    timings: Timings,
    columns: Mapping[str, pd.Series],
    index: PanelIndex,
) -> None:
    """Warn if a comparison drops whole units, as ``t >= adopt`` does those never treated."""
    units = index.cells // index.shape[1]

    def is_absent(missing: Booleans) -> Booleans:
        return np.bincount(units, ~missing, index.shape[0]) == 0

    for expression in undecided:
        value = values[expression]
        plain = value.values if isinstance(value, Categories) else value
        lost = is_absent(_any_in_row(np.asarray(pd.isna(plain))))
        for name in sorted({name for timing in timings[expression] for name, _ in timing.uses}):
            absent = lost & is_absent(columns[name].isna().to_numpy())
            if absent.any() and name in fixed_in_units({name: columns[name]}, index):
                warn(
                    f"{expression.name} is missing for {absent.sum()} unit(s) that have no {name}, "
                    f"and they are dropped: {list_some(index.entities[absent])}. If missing means "
                    f"never, write {name}.notna() & (...) around the comparison.",
                    DataWarning,
                )


def warn_of_misreadings(terms: Terms, values: Values) -> None:
    """Warn of a '/' between measurements, and of codes with too many digits for a float."""
    for nesting in terms.nestings:
        sides = [values.get(part) for part in (*nesting.outer, *nesting.inner)]
        if not all(isinstance(side, np.ndarray) for side in sides):
            continue
        outer = np.column_stack(sides[: len(nesting.outer)])  # type: ignore[arg-type]
        if not np.isin(outer[~np.isnan(outer)], (0, 1)).all():
            warn(
                f"In a formula, {nesting.text} is not a ratio: a / b stands for a + a:b. For the "
                "ratio write I(a / b), and for the product write a + a:b.",
                DataWarning,
            )
    for expression, value in values.items():
        is_float = isinstance(value, Categories) and value.values.dtype.kind == "f"
        if is_float and value.values.abs().max() >= LARGEST_EXACT:  # type: ignore[union-attr]
            warn(
                f"{expression.name} has codes of 16 digits or more, held as floats, so different "
                "codes may have merged. Hold them as integers or as text.",
                DataWarning,
            )


def _undefined(
    value: Floats, timings: list[Timing], columns: Mapping[str, pd.Series], index: PanelIndex
) -> Booleans:
    lost = _any_in_row(np.isnan(value))
    for column, lag in {use for timing in timings for use in timing.uses}:
        if not lost.any():
            break
        present = np.append(columns[column].notna().to_numpy(), False)
        lost &= present[index.shifted_rows(lag)] if lag else present[:-1]
    return lost


def _any_in_row(flags: Booleans) -> Booleans:
    return flags if flags.ndim == 1 else np.asarray(flags.any(axis=1))
