"""Read a year with the number of a part of it: 20014, 200112, 2001.4 or 2001-4."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panelformula.data.calendar_steps import ISO_WEEK, NUMBERED_WEEK
from panelformula.errors import DataError, DataWarning, warn
from panelformula.numerics.arrays import Floats, Integers

FIRST_YEAR, LAST_YEAR = 1500, 2299  # numbers outside these are not taken for years

#: By the number of parts in a year: their name, and the ``freq`` that asks for them.
_PARTS = {2: ("half-years", "6M"), 3: ("thirds", "4M"), 4: ("quarters", "Q"), 6: ("sixths", "2M")}


def periods_of(years: Integers, parts: Integers | int, per_year: int) -> pd.PeriodIndex:
    """Return the year, quarter or month with which each part of a year starts."""
    unit, count = ("Y", 1) if per_year == 1 else ("Q", 4) if per_year in (2, 4) else ("M", 12)
    ordinals = (years - 1970) * count + (parts - 1) * (count // per_year)
    return pd.PeriodIndex.from_ordinals(ordinals, freq=unit)


def parts_per_year(
    years: Integers, parts: Integers, name: object, months: int | None, usual: int, form: str
) -> int:
    """Return how many parts make a year, for parts that are numbered from 1.

    Parameters
    ----------
    months
        The length of the caller's step in months; 0 for another step, and None without one.
    usual
        The number of parts that the spelling suggests: 4 or 12.
    form
        "short" for 2001-1, 20011 or 2001.1; "padded" for 200101 or 2001.01; "iso" for 2001-01.

    Without a step, parts that run 1, ..., k and then start again make years of k parts.
    """
    seen, last = set(parts.tolist()), int(parts.max())
    if months is not None:
        if months and 12 % months == 0 and last <= 12 // months:
            # Months 1 and 4 are a quarter apart as they stand; parts 1 and 2 are not.
            are_spaced = len({(part - 1) * (12 // usual) % months for part in seen}) == 1
            if not are_spaced or (months == 3 and form == "padded"):
                return 12 // months
        return usual
    if last not in _PARTS or last >= usual or len(seen) < last or years.min() == years.max():
        return usual
    words, freq = _PARTS[last]
    others = "quarters" if usual == 4 else "months"
    found = f"The time column {name!r} numbers each year's periods from 1 to {last}"
    if form == "iso" or last == 6:
        warn(
            f"{found}. They were read as months, with a gap after each year's last; if they are "
            f"{words}, pass freq={freq!r}.",
            DataWarning,
        )
        return usual
    _, sizes = np.unique(np.unique(years * 100 + parts) // 100, return_counts=True)
    if form == "padded" or (sizes == last).sum() < 2:  # one full year may be a coincidence
        remedy = f"For {others}, pass freq={others[0].upper()!r}; to confirm, freq={freq!r}"
        warn(f"{found}, so they were read as {words}. {remedy}.", DataWarning)
    return last


def read_decimal_years(values: Floats, name: object, months: int | None) -> pd.Index | None:
    """Read 2001.4 and 2001.12 as a quarter and a month, and 2001.75 as a fraction of a year."""
    if values.max() > LAST_YEAR + 1:
        return None
    whole, fractions = np.divmod(values, 1)
    years = whole.astype(np.int64)
    # Parts in a year, the scale, the first part's number, and what rounding may have cost.
    for count, scale, first, slack in [
        (4, 10, 1, 0.01),
        (4, 4, 0, 0.01),
        (12, 100, 1, 0.05),
        (12, 12, 0, 0.07),
    ]:
        parts = np.round(fractions * scale).astype(np.int64) + 1 - first
        is_near = np.abs(fractions * scale + 1 - first - parts).max() <= slack
        if is_near and parts.min() >= 1 and parts.max() <= count:
            if first:
                form = "short" if count == 4 else "padded"
                count = parts_per_year(years, parts, name, months, count, form)
            return periods_of(years, parts, count)
    return None


def read_packed(
    values: Integers, name: object, unit: str | None, months: int | None
) -> pd.Index | None:
    """Read yyyy, yyyyq, yyyymm, yyyyww or yyyymmdd, if all the numbers are of that form."""
    digits = len(str(values[0])) - 4
    years, parts = np.divmod(values, 10**digits)
    if years.min() < FIRST_YEAR or years.max() > LAST_YEAR:
        return None
    if digits == 0:
        return None if unit is None else periods_of(years, 1, 1)
    if digits == 4:
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        return None if dates.hasnans else dates
    if digits > 2 or parts.min() < 1 or parts.max() > (4 if digits == 1 else 53):
        return None
    if digits == 2 and unit in ("W", ISO_WEEK, NUMBERED_WEEK):
        return read_weeks(years, parts, name, is_iso=unit != NUMBERED_WEEK)
    if parts.max() > 12:
        if unit is None and years.min() < years.max():
            raise DataError(
                f"The time column {name!r} holds {values[parts > 12].min()}, which is no month. "
                "Pass freq='W' if the numbers are years and weeks, or freq=1 if they are plain "
                "numbers; otherwise drop its rows."
            )
        return None
    usual, form = (4, "short") if digits == 1 else (12, "padded")
    return periods_of(years, parts, parts_per_year(years, parts, name, months, usual, form))


def read_weeks(years: Integers, weeks: Integers, name: object, is_iso: bool) -> pd.Index:
    """Return ISO weeks as periods, and other numbered weeks as dates counted from 1 January.

    Weeks are not ISO's, whatever their spelling, if a year has a 53rd that ISO does not give it.
    """
    new_year = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    fourth = new_year + 3  # 4 January always lies in ISO week 1
    mondays = fourth - (fourth.astype(np.int64) + 3) % 7 + 7 * (weeks - 1)

    def is_in_year(monday: np.ndarray) -> np.ndarray:
        return (monday + 3).astype("datetime64[Y]").astype(np.int64) + 1970 == years

    if not (is_iso and is_in_year(mondays).all()):
        return pd.DatetimeIndex((new_year + 7 * (weeks - 1)).astype("datetime64[us]"))
    skipped = (weeks == 52) & is_in_year(mondays + 7) & ~np.isin(mondays + 7, mondays)
    if (skipped := skipped & np.isin(mondays + 14, mondays)).any():
        warn(
            f"The time column {name!r} has no week 53 in {years[skipped].min()}, which leaves a "
            "gap in ISO weeks. If that year has only 52 weeks, pass freq='numbered week'.",
            DataWarning,
        )
    return pd.DatetimeIndex(mondays.astype("datetime64[us]")).to_period("W")
