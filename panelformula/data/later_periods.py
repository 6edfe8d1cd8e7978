"""Name the periods that follow those of the data, and find the period that a user names."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.calendar_steps import FISCAL, FOUR_WEEKS, NUMBERED_WEEK, TRADING, Step
from panelformula.data.time_axis import TimeAxis, date_text, parse_freq
from panelformula.data.time_labels import read_labels
from panelformula.errors import PanelError
from panelformula.numerics.arrays import Integers

_MONTHS = {"Y": 12, "Q": 3, "M": 1}
_DAYS = {"D": 1, "W": 7, NUMBERED_WEEK: 7, FOUR_WEEKS: 28}


def with_periods(axis: TimeAxis, positions: Integers) -> TimeAxis:
    """Add periods to an axis, each counted on from the latest one before it.

    All the labels become numbers, periods or dates, since text such as "Round 3" has no successor.
    """
    values, step = _meanings(axis), parse_freq(axis.freq)
    added = np.setdiff1d(positions, axis.positions)
    anchors = np.searchsorted(axis.positions, added) - 1
    distances = added - axis.positions[anchors]
    later = [_advance(values, at, int(n), step) for at, n in zip(anchors, distances, strict=True)]
    labels = values.append(pd.Index(later)) if later else values
    joint = np.append(axis.positions, added)
    order = np.argsort(joint)
    return replace(axis, labels=labels[order].rename(axis.labels.name), positions=joint[order])


def first_period_from(axis: TimeAxis, label: Any, option: str) -> int:
    """Return the place of the first period that is not before ``label``."""
    texts = [date_text(own) for own in axis.labels]
    if date_text(label) in texts:
        return texts.index(date_text(label))
    values = _meanings(axis)
    if values.dtype.kind not in "iuf":
        with contextlib.suppress(KeyError, TypeError, ValueError):
            return int(values.slice_indexer(str(label)).start)
    elif isinstance(label, Real) and np.isfinite(float(label)):
        return int(np.searchsorted(values, float(label)))
    raise PanelError(
        f"{option} must be a period of {axis.labels.name!r}, which runs from {texts[0]} to "
        f"{texts[-1]}, not {label!r:.60}."
    )


def _meanings(axis: TimeAxis) -> pd.Index:
    if isinstance(axis.labels, pd.PeriodIndex | pd.TimedeltaIndex):
        return axis.labels
    step = parse_freq(axis.freq)
    return read_labels(axis.labels, step.unit, step.size)


def _advance(values: pd.Index, place: int, n_steps: int, step: Step) -> Any:
    """Return the label that lies ``n_steps`` after one of the values."""
    start, count, unit = values[place], n_steps * step.size, FISCAL.get(step.unit, step.unit)
    if isinstance(values, pd.TimedeltaIndex):
        return start + pd.Timedelta(days=count)
    if not unit:
        return start + count
    is_period = isinstance(start, pd.Period)
    date = start.to_timestamp() if is_period else start
    if unit in _MONTHS:
        date += pd.DateOffset(months=count * _MONTHS[unit])
        if not is_period and values.is_month_end.all():
            date += pd.offsets.MonthEnd(0)
    elif unit in _DAYS:
        date += pd.DateOffset(days=count * _DAYS[unit])
    elif unit in ("B", TRADING):
        date += pd.offsets.BusinessDay(count)
    else:
        date += pd.Timedelta(count, unit)
    return date.to_period(start.freq) if is_period else date
