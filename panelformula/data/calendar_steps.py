"""Find the calendar unit that separates a panel's dates, and count the dates in it."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from panelformula.errors import DataError
from panelformula.numerics.arrays import Integers

#: Each row's entity and label, as codes.
Rows: TypeAlias = tuple[Integers, Integers] | None

TRADING = "trading"
#: Weeks counted from 1 January, as in Stata. A year has 52, unless the data show a 53rd.
NUMBERED_WEEK = "numbered week"
#: Weeks from Monday to Sunday, even where the labels are spelt as Stata's.
ISO_WEEK = "ISO week"
#: Thirteen of these make a fiscal year; now and then one has a fifth week.
FOUR_WEEKS = "four-week period"
#: Periods of whole weeks end near the calendar's, on either side. The first days of a calendar
#: period therefore close the fiscal period before it.
FISCAL = {"fiscal year": "Y", "fiscal quarter": "Q", "fiscal month": "M"}
_GRACE = np.timedelta64(10, "D")
#: Trading days this many calendar days apart still follow each other; some markets close for
#: over a week at the new year.
MAX_CLOSURE = 11

UNITS = {
    "Y": "year",
    "Q": "quarter",
    "M": "month",
    "W": "week",
    "D": "day",
    "B": "weekday",
    TRADING: "trading day",
    "h": "hour",
    "min": "minute",
    "s": "second",
    "us": "microsecond",
    **{unit: unit for unit in (NUMBERED_WEEK, FOUR_WEEKS, *FISCAL)},
}
_MICROSECONDS = {"h": 3_600_000_000, "min": 60_000_000, "s": 1_000_000, "us": 1}
_MONTHS = {"Y": 12, "Q": 3, "M": 1}
_DAY, _DAYS_IN_MONTH = 24 * _MICROSECONDS["h"], 30.44


class Step(NamedTuple):
    """The distance between neighbouring periods."""

    size: float  # 0 if it is to be inferred
    unit: str  # "" for plain numbers
    is_literal: bool = False  # the calendar's own unit, never a fiscal period or a numbered week

    @property
    def words(self) -> str:
        """The step as a summary shows it."""
        plural = "" if self.size == 1 else "s"
        size = f"{self.size:.6g}" if isinstance(self.size, float) else str(self.size)
        return f"{size} {UNITS[self.unit]}{plural}" if self.unit else size


def calendar_ticks(values: pd.PeriodIndex | pd.DatetimeIndex, unit: str) -> Integers:
    """Number the years, quarters, ... in which the labels fall."""
    if isinstance(values, pd.PeriodIndex):
        if _period_unit(values) == unit:
            return values.asi8
        if unit in ("Y", "Q", "M", "W", "D"):
            return values.asfreq(unit, how="start").asi8
        values = values.to_timestamp()
    if unit in FISCAL:
        return calendar_ticks(values.tz_localize(None) - _GRACE, FISCAL[unit])
    if unit in _MICROSECONDS:
        return values.as_unit("us").asi8 // _MICROSECONDS[unit]
    # Days are those of the labels' own time zone.
    days = values.tz_localize(None).to_numpy().astype("datetime64[D]")
    if unit in ("Y", "Q", "M"):
        return days.astype("datetime64[M]").astype(np.int64) // _MONTHS[unit]
    if unit == "B":
        return np.busday_count(days.min(), days)
    if unit == NUMBERED_WEEK:
        years = days.astype("datetime64[Y]")
        weeks = (days - years).astype(np.int64) // 7
        extra = np.searchsorted(np.unique(years[weeks == 52]), years)
        return 52 * years.astype(np.int64) + weeks + extra
    if unit == FOUR_WEEKS:
        ends, places = np.unique(days.astype(np.int64), return_inverse=True)
        return np.append(0, ((np.diff(ends) + 7) // 28).cumsum())[places]
    if unit == TRADING:
        open_days, places = np.unique(days, return_inverse=True)
        is_hole = np.diff(open_days).astype(np.int64) > MAX_CLOSURE
        steps = np.where(is_hole, np.busday_count(open_days[:-1], open_days[1:]), 1)
        return np.append(0, steps.cumsum())[places]
    return days.astype(np.int64) if unit == "D" else (days.astype(np.int64) + 3) // 7


def _period_unit(periods: pd.PeriodIndex) -> str:
    return periods.freqstr.lstrip("0123456789")[0]


def calendar_step(values: pd.PeriodIndex | pd.DatetimeIndex, name: object, rows: Rows) -> Step:
    """Choose the calendar unit from the usual distance between an entity's dates."""
    if isinstance(values, pd.PeriodIndex):
        return Step(0, _period_unit(values))
    instants, days = calendar_ticks(values, "us"), calendar_ticks(values, "D")
    earlier, later = _neighbours(instants, rows)
    if len(earlier) == 0:
        return Step(0, "D")
    gaps = instants[later] - instants[earlier]
    usual = np.quantile(gaps, 0.5, method="lower") / _DAY
    if usual < 0.75:
        common = int(np.gcd.reduce(instants - instants.min()))
        if common < usual * _DAY / 60:
            raise DataError(
                f"The times in {name!r}, such as {values[later[0]]}, have no regular step. Give "
                "one with freq=, such as 'h' or 'min'."
            )
        return Step(0, next(unit for unit, size in _MICROSECONDS.items() if common % size == 0))
    if usual < 27:
        if _are_numbered_weeks(values):
            return Step(0, NUMBERED_WEEK)
        if usual < 4.5:
            return Step(0, TRADING if _skips_weekends(np.unique(days)) else "D")
        # Weekly dates move by a day around holidays, and so leave the seven-day grid.
        is_weekly = round(usual) % 7 == 0 and np.gcd.reduce(days - days.min()) % 7 != 0
        if is_weekly or np.gcd.reduce(days - days.min()) >= usual / 2:
            return Step(0, "W" if is_weekly else "D")
        raise DataError(
            f"The dates in {name!r}, such as {values[later[0]].date()}, are about {usual:.0f} days "
            "apart but have no regular step. Give one with freq=, such as 'D' or 'W', or number "
            "the periods 1, 2, 3, ..."
        )
    is_anchored = values.day.nunique() == 1 or values.is_month_end.all()
    if not is_anchored and len(values) > 4 and np.gcd.reduce(days - days.min()) >= 28:
        return Step(0, "D")
    if np.gcd.reduce(days - days.min()) == 7 and (days[later] - days[earlier] == 28).mean() > 0.85:
        return Step(0, FOUR_WEEKS)
    months = calendar_ticks(values, "M")
    common = int(np.gcd.reduce(months[later] - months[earlier]))
    if common > 1:
        return Step(0, "Y" if common % 12 == 0 else "Q" if common % 3 == 0 else "M")
    usual /= _DAYS_IN_MONTH
    return Step(0, "Y" if usual > 9.5 else "Q" if usual > 2.4 else "M")


def adjust_unit(values: pd.PeriodIndex | pd.DatetimeIndex, unit: str, rows: Rows) -> str:
    """Return the numbered week or fiscal period that the dates show a calendar unit to be."""
    if isinstance(values, pd.PeriodIndex):
        return unit
    if unit == "W" and _are_numbered_weeks(values):
        return NUMBERED_WEEK
    if unit not in _MONTHS:
        return unit
    fiscal = next(name for name, own in FISCAL.items() if own == unit)
    days, length = calendar_ticks(values, "D"), _MONTHS[unit] * _DAYS_IN_MONTH
    earlier, later = _neighbours(days, rows)
    gaps = days[later] - days[earlier]
    due = np.round(gaps / length)
    is_regular = (due > 0) & (np.abs(gaps - due * length) <= (6 if unit == "M" else 9))
    plain, shifted = (
        is_regular & (ticks[later] - ticks[earlier] != due)
        for ticks in (calendar_ticks(values, unit), calendar_ticks(values, fiscal))
    )
    slips = (plain & (gaps % 7 == 0)).any() and is_regular.mean() > 0.8
    return fiscal if slips and shifted.sum() < plain.sum() else unit


def _are_numbered_weeks(dates: pd.DatetimeIndex) -> bool:
    return bool((dates.day_of_year % 7 == 1).all() and dates.day_of_week.nunique() > 1)


def choose_clock(
    instants: pd.DatetimeIndex, local: pd.DatetimeIndex, unit: str | None, rows: Rows
) -> pd.DatetimeIndex:
    """Return times with a zone either as they are, or as their own clocks show them.

    Hours are aligned as instants. Days follow the local clock, and so do steps of several hours
    that keep to it when daylight saving starts.
    """
    absolute, shown = calendar_ticks(instants, "us"), calendar_ticks(local, "us")
    if instants.nunique() < local.nunique():
        return instants
    if unit is None:
        earlier, later = _neighbours(absolute, rows)
        gaps = absolute[later] - absolute[earlier]
        is_intraday = len(gaps) > 0 and np.quantile(gaps, 0.5, method="lower") < 0.75 * _DAY
    else:
        is_intraday = unit in _MICROSECONDS
    hour = _MICROSECONDS["h"]
    keeps_to_clock = np.ptp(shown - absolute) == hour < np.gcd.reduce(shown - shown.min())
    if is_intraday:
        return local if keeps_to_clock else instants
    # London's midnight is 23:00 UTC in summer, and so falls on the day before.
    is_midnight_in_utc = {0, 23 * hour} <= set(shown % _DAY) <= {0, 22 * hour, 23 * hour}
    return local.ceil("D") if is_midnight_in_utc and (shown == absolute).all() else local


def as_periods(dates: pd.DatetimeIndex, unit: str) -> pd.Index:
    """Return the calendar periods in which dates fall, if the unit has any."""
    if unit in FISCAL:
        return (dates.tz_localize(None) - _GRACE).to_period(FISCAL[unit])
    return dates.tz_localize(None).to_period(unit) if unit in (*_MONTHS, "W", "D") else dates


def _neighbours(instants: Integers, rows: Rows) -> tuple[Integers, Integers]:
    """Return the pairs of labels that follow each other within an entity."""
    order = np.argsort(instants, kind="stable")
    earlier, later = order[:-1], order[1:]
    # In a well-filled grid the entities share their dates, and the rows need no sorting.
    if rows is not None and len(rows[0]) < 0.75 * (int(rows[0].max()) + 1) * len(order):
        keys = np.sort(rows[0].astype(np.int64) * len(order) + np.argsort(order)[rows[1]])
        entity, rank = np.divmod(keys, len(order))
        within = np.flatnonzero(entity[1:] == entity[:-1])
        if len(within):
            earlier, later = order[rank[within]], order[rank[within + 1]]
    apart = instants[later] > instants[earlier]
    return earlier[apart], later[apart]


def _skips_weekends(days: Integers) -> bool:
    """Whether the days pass over weekends, of Saturday and Sunday or Friday and Saturday."""
    seen = np.bincount((days + 3) % 7, minlength=7)
    weekday = np.arange(7) - 3
    due = (days[-1] - weekday) // 7 - (days[0] - 1 - weekday) // 7
    *_, friday, saturday, sunday = (due > 0) & (seen <= 0.1 * due)
    return bool((saturday and (sunday or friday)) or (sunday and due[6] > 2))
