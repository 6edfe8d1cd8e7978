"""The order and spacing of a panel's periods."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.calendar_steps import (
    ISO_WEEK,
    UNITS,
    Rows,
    Step,
    adjust_unit,
    as_periods,
    calendar_step,
    calendar_ticks,
    choose_clock,
)
from panelformula.data.time_labels import read_labels
from panelformula.data.value_labels import is_labelled
from panelformula.errors import DataError, PanelError
from panelformula.numerics.arrays import Booleans, Floats, Integers

_ALIASES = {
    **{name: unit for unit, word in UNITS.items() for name in (unit.lower(), word, word + "s")},
    **{unit.lower() + end: unit for unit in "YQM" for end in "se"},
    **{"a": "Y", "annual": "Y", "yearly": "Y", "quarterly": "Q", "monthly": "M"},
    **{"weekly": "W", "daily": "D", "hourly": "h"},
}


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The periods that occur, in time order."""

    labels: pd.Index  # named after the time column
    positions: Integers  # each period's distance from the origin, in steps
    step: str  # the step in words, for the summary
    freq: str | float | None = None  # the step as ``freq=``, with which to read further labels

    def __len__(self) -> int:
        return len(self.positions)

    def select(self, periods: Booleans | Integers | slice) -> TimeAxis:
        """Keep some periods, at their places in time."""
        return replace(self, labels=self.labels[periods], positions=self.positions[periods])

    def locate(self, positions: Integers) -> Integers:
        """Return the index of the period at each position, or -1 if absent."""
        found = np.minimum(np.searchsorted(self.positions, positions), len(self) - 1)
        return np.where(self.positions[found] == positions, found, -1)

    def shifted(self, steps: int) -> Integers:
        """Return the index of the period ``steps`` before each period, or -1 if absent."""
        return self.locate(self.positions - steps)


def read_time_axis(
    labels: pd.Index,
    freq: str | float | None = None,
    rows: Rows = None,
) -> tuple[TimeAxis, Integers]:
    """Order distinct time labels; return the axis and each label's period on it.

    ``rows`` holds each row's entity and label, as codes. With it, entities whose dates differ
    within a month, quarter or year share that period.
    """
    step = None if freq is None else parse_freq(freq)
    size, unit, is_literal = step or (1, None, False)
    unit = ISO_WEEK if is_literal and unit == "W" else unit
    values = read_labels(labels, unit, size)
    if isinstance(values, pd.DatetimeIndex) and values.tz is not None:
        local = read_labels(labels, unit, size, local=True).tz_localize(None)
        values = choose_clock(values, local, unit, rows)
    is_calendar = isinstance(values, pd.PeriodIndex | pd.DatetimeIndex)
    if step is not None and is_calendar != bool(step.unit):
        wanted = "a calendar step, such as 'Q' or '5Y'" if is_calendar else "a number"
        raise DataError(
            f"freq={freq!r} does not suit the time column {labels.name!r}, which holds labels "
            f"such as {labels[0]}; give {wanted}."
        )
    if is_calendar:
        step = step or calendar_step(values, labels.name, rows)
        step = step if is_literal else step._replace(unit=adjust_unit(values, step.unit, rows))
        ticks = calendar_ticks(values, step.unit)
    else:
        ticks = values.to_numpy()
    positions, step = _count_steps(ticks, step or Step(0, ""), labels)

    distinct, first, periods = np.unique(positions, return_index=True, return_inverse=True)
    # The caller's own labels let results be joined to the data, unless a period has several.
    if len(distinct) < len(labels):
        shown = values[first]
        if isinstance(shown, pd.DatetimeIndex):
            shown = as_periods(shown, step.unit)
    elif is_labelled(labels):
        shown = labels[first].rename_categories(str)
    elif labels.dtype.kind == "f" and values.dtype.kind == "i":
        shown = values[first]
    else:
        shown = labels[first]
    resolved = f"{step.size}{step.unit}" if step.unit else step.size
    if step.size == 1 and step.unit in ("Y", "Q", "M", "W") and not is_literal:
        resolved = step.unit  # further dates may yet show the periods to be fiscal ones
    return TimeAxis(shown.rename(labels.name), distinct, step.words, resolved), periods


def parse_freq(freq: Any) -> Step:
    """Read ``freq=``, or `TimeAxis.freq`, as a size and a unit."""
    is_number = isinstance(freq, int | float | np.integer | np.floating)
    if is_number and freq is not True and 0 < freq < 2**62:
        return Step(int(freq) if freq == int(freq) else float(freq), "")
    text = getattr(freq, "freqstr", freq)
    # "ms" is month start to pandas, and anchors such as "-DEC" do not change the step.
    found = isinstance(text, str) and re.fullmatch(
        r"([1-9][0-9]{0,11})? ?([a-z ]+|four-week periods?)(-[a-z]{3})?", text.strip().lower()
    )
    if not found or found[2] not in _ALIASES:
        raise PanelError(
            "freq must be a positive number, or a calendar step such as 'Y', '5Y', 'Q', 'M', 'W', "
            f"'D', 'B' (weekdays), 'trading' or 'h', not {freq!r:.60}."
        )
    return Step(int(found[1] or 1), _ALIASES[found[2]], is_literal=bool(found[1]))


def _count_steps(ticks: Floats, step: Step, labels: pd.Index) -> tuple[Integers, Step]:
    """Return each label's distance from the first, in the given or the largest common step."""
    offsets = ticks - ticks.min()
    if offsets.dtype.kind == "i" and isinstance(step.size, int):
        step = step._replace(size=step.size or int(np.gcd.reduce(offsets)) or 1)
        positions, stray = np.divmod(offsets, step.size)
    else:
        step = step._replace(size=step.size or _common_step(offsets))
        with np.errstate(over="ignore"):
            counts = np.minimum(offsets / step.size, 2**53)
        positions = np.round(counts).astype(np.int64)
        stray = (np.abs(counts - positions) > 0.1) | (counts == 2**53)
    if stray.any():
        odd, other = np.flatnonzero(stray)[0], ticks.argmin()
        if (stray != 0).mean() > 0.5:  # the earliest label is then the one out of step
            odd, other = other, odd
        raise DataError(
            f"The time column {labels.name!r} holds {labels[odd]}, which is "
            f"not a whole number of steps of {step.words} from {labels[other]}. Give "
            "the step with freq=, or number the periods 1, 2, 3, ..."
        )
    return positions, step


def _common_step(offsets: Floats) -> float:
    """Return the step of fractional labels, which were probably rounded."""
    gaps = np.diff(np.unique(offsets))
    gaps = gaps[gaps > 1e-9 * offsets.max()]
    if len(gaps) == 0:
        return 1.0
    for parts in (1, 2, 3, 4):
        guess = gaps[gaps < 1.2 * gaps.min()].mean() / parts
        step = offsets.max() / np.round(gaps / guess).sum()
        if np.abs(offsets / step - np.round(offsets / step)).max() <= 0.1 / parts**2:
            return float(f"{step:.12g}")
    return float(gaps.min())


def date_text(label: object) -> str:
    """Write a time label for people: a date at midnight loses its time of day."""
    return str(label).removesuffix(" 00:00:00")
