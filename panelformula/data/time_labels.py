"""Read what time labels mean: plain numbers, calendar periods or dates."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pandas as pd

from panelformula.data.calendar_steps import ISO_WEEK, NUMBERED_WEEK
from panelformula.data.date_spellings import MONTH_NAMES, MONTHS, Moment, match_fields, read_moment
from panelformula.data.value_labels import as_codes, is_labelled
from panelformula.data.year_parts import (
    FIRST_YEAR,
    parts_per_year,
    periods_of,
    read_decimal_years,
    read_packed,
    read_weeks,
)
from panelformula.errors import DataError
from panelformula.numerics.arrays import Floats

_MAX_LABEL_LENGTH = 60

_NUMBER = re.compile(r"[-+]?\d+(?:\.\d*)?", re.ASCII)
_YEAR_RANGE = re.compile(r"(\d{4}) ?[-/–] ?(\d{4}|\d\d)", re.ASCII)
_NUMBERED = re.compile(r"([^\W\d][^\d]*)?([0-9]+)( \[yr[0-9]+\])?")
_STATA_WEEK = re.compile(r"\d{4}w[1-9]\d?", re.ASCII)
_KINDS = {"Q": "quarters", "M": "months", "W": "weeks", "D": "dates"}
_SHORT_YEAR = re.compile(r"(\d\d?[-/. ])?(\d\d?|[a-z]{3,9})[-/. ]\d\d")


def read_labels(
    labels: pd.Index, unit: str | None = None, size: float = 1, *, local: bool = False
) -> pd.Index:
    """Return distinct labels as numbers, a PeriodIndex or a DatetimeIndex.

    ``unit`` and ``size`` are those of the caller's ``freq``: a letter such as "Q", or "" for a
    plain number. They settle the spellings that can be read in two ways. Text with UTC offsets
    gives times in UTC or, with ``local``, the times on the labels' own clocks.
    """
    if isinstance(labels, pd.CategoricalIndex):
        return _read_categories(labels, unit, size, local)
    if isinstance(labels, pd.PeriodIndex):
        return labels if labels.freqstr.lstrip("0123456789")[0] in "YQMW" else labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    months = None if unit is None else int(size) * {"Q": 3, "M": 1}.get(unit, 0)
    if isinstance(labels, pd.TimedeltaIndex):
        return _read_numbers(np.asarray(labels / pd.Timedelta(days=1)), labels.name, "", 0)
    if labels.dtype.kind in "iufb":
        dtype = getattr(labels.dtype, "numpy_dtype", labels.dtype)
        return _read_numbers(labels.to_numpy(dtype=dtype), labels.name, unit, months)
    return _read_text([str(label) for label in labels], labels.name, unit, months, local)


def _read_categories(
    labels: pd.CategoricalIndex, unit: str | None, size: float, local: bool
) -> pd.Index:
    """Read categories by what they spell, or failing that by their codes or their order."""
    codes = pd.Index(as_codes(labels)) if is_labelled(labels) else None
    try:
        spelt = read_labels(labels.astype(labels.categories.dtype), unit, size, local=local)
    except DataError:
        if codes is not None:
            return read_labels(codes, unit, size)
        if not labels.ordered:
            raise
        return pd.Index(labels.codes, dtype=np.int64)
    # "Round 3" only counts the rounds, where its code, such as 2005, may place it in time.
    is_count = spelt.dtype.kind == "i" and np.ptp(spelt) < len(spelt) and spelt.max() < FIRST_YEAR
    if codes is not None and is_count and codes[spelt.argsort()].is_monotonic_increasing:
        return read_labels(codes, unit, size)
    return spelt


def _read_numbers(values: Floats, name: object, unit: str | None, months: int | None) -> pd.Index:
    if not (largest := float(np.abs(values.astype(float)).max())) < 2**62:
        raise DataError(f"The time column {name!r} holds {largest:g}; number the periods anew.")
    if values.dtype.kind != "f" or (values == np.round(values)).all():
        values = values.astype(np.int64)
    else:
        values = values.astype(float)
    if unit == "" or values.min() < FIRST_YEAR:
        return pd.Index(values)
    if values.dtype.kind == "f":
        periods = read_decimal_years(values, name, months)
    else:
        periods = read_packed(values, name, unit, months)
    return pd.Index(values) if periods is None else periods


def _read_text(
    labels: list[str], name: object, unit: str | None, months: int | None, local: bool
) -> pd.Index:
    # Cutting a long label keeps the patterns quick; it then matches none.
    texts = [" ".join(label.lower().split()) for label in labels]
    texts = [text if len(text) <= _MAX_LABEL_LENGTH else "?" for text in texts]
    numbers = _numbers_in(texts)
    if numbers is not None:
        return _read_numbers(numbers, name, unit, months)

    fields = [match_fields(text) for text in texts]
    orders = (True, False) if any("left" in found for found in fields) else (True,)
    readings = [[read_moment(found, day_first) for found in fields] for day_first in orders]
    valid = [[moment for moment in reading if moment] for reading in readings if all(reading)]
    if not valid:
        closest = min(readings, key=lambda reading: reading.count(None))
        raise _name_odd_label(labels, texts, closest, name)
    moments = valid[0] if valid[0] == valid[-1] else _settle_day_order(valid, labels, name, unit)

    units = {moment.unit for moment in moments}
    if len(units) > 1 and unit is None:
        raise _name_odd_label(labels, texts, list(moments), name)
    dates = pd.DatetimeIndex(np.array([moment.start for moment in moments], dtype="datetime64[us]"))
    years = dates.year.to_numpy(np.int64)
    if units == {"W"}:
        is_stata = all(_STATA_WEEK.fullmatch(label.strip()) for label in labels)
        weeks = np.array([int(found["part"]) for found in fields])
        is_iso = unit == ISO_WEEK or (unit != NUMBERED_WEEK and (not is_stata or 53 in weeks))
        return read_weeks(years, weeks, name, is_iso)
    if all(found.keys() == {"year", "month"} for found in fields):
        parts = dates.month.to_numpy(np.int64)
        form = "short" if all(len(found["month"]) == 1 for found in fields) else "iso"
        return periods_of(years, parts, parts_per_year(years, parts, name, months, 12, form))
    if len(units) == 1 and units != {"D"}:
        return dates.to_period(units.pop())
    return dates if local else _in_utc(dates, moments, labels, name)


def _in_utc(
    dates: pd.DatetimeIndex, moments: list[Moment], labels: list[str], name: object
) -> pd.DatetimeIndex:
    """Apply the labels' offsets from UTC, if they have any."""
    offsets = pd.to_timedelta([moment.offset for moment in moments])
    if offsets.isna().all():
        return dates
    if offsets.hasnans:
        if (dates == dates.normalize())[offsets.isna()].all():  # plain dates need no offset
            return dates
        raise DataError(
            f"The time column {name!r} holds {labels[offsets.isna().argmax()]!r} without a UTC "
            f"offset, and {labels[offsets.notna().argmax()]!r} with one. Give all an offset."
        )
    return (dates - offsets.as_unit("us")).tz_localize("UTC")


def _numbers_in(texts: list[str]) -> Floats | None:
    """Read "1990", "wave 3", "1990 [YR1990]", "1990-1994" or "1990/91", if all are alike."""
    if all(_NUMBER.fullmatch(text) for text in texts):
        return np.array([float(text) for text in texts])
    numbered = [found for text in texts if (found := _NUMBERED.fullmatch(text))]
    prefixes = {found[1] or "" for found in numbered}
    # "Jan-99" is a date, and "t-2" comes before "t-1".
    is_count = not any(text == "t-" or text.strip("-/.:_, ") in MONTHS for text in prefixes)
    if len(numbered) == len(texts) and len(prefixes) == 1 and is_count:
        return np.array([float(found[2]) for found in numbered])
    ranges = [found for text in texts if (found := _YEAR_RANGE.fullmatch(text))]
    if len(ranges) == len(texts):
        lengths = {(int(found[2]) - int(found[1])) % 100 for found in ranges}
        # "2001-02" is a month unless the other labels show it to be a span of years.
        is_month = all(1 <= int(found[2]) <= 12 for found in ranges)
        if len(lengths) == 1 and (not is_month or (len(ranges) > 1 and max(lengths) < 10)):
            return np.array([float(found[1]) for found in ranges])
    return None


def _settle_day_order(
    readings: list[list[Moment]], labels: list[str], name: object, unit: str | None
) -> list[Moment]:
    """Choose between day first and month first, where one of them gives monthly dates."""
    for reading, other in (readings, readings[::-1]):
        if len({moment.start.day for moment in reading}) == 1:
            if unit in ("D", "B", "W", ISO_WEEK, NUMBERED_WEEK):
                return other
            if unit is not None or len({moment.start.year for moment in reading}) > 1:
                return reading
    place = next(place for place, moment in enumerate(readings[0]) if moment != readings[1][place])
    first, second = (MONTH_NAMES[reading[place].start.month - 1] for reading in readings)
    raise DataError(
        f"The time column {name!r} is ambiguous: {labels[place]!r} may be in {first} or in "
        f"{second}. Write the dates as year-month-day, or convert them with "
        "pd.to_datetime(..., format=...)."
    )


def _name_odd_label(
    labels: list[str], texts: list[str], moments: list[Moment | None], name: object
) -> DataError:
    """Return the error for labels that are not all of one kind, naming one of the rarest."""
    kinds = [_kind(text, moment) for text, moment in zip(texts, moments, strict=True)]
    (usual, _), *rest = Counter(kinds).most_common()
    if "" in kinds or not rest:
        place = kinds.index("") if "" in kinds else 0
    else:
        place = kinds.index(rest[-1][0])
        if {usual, kinds[place]} <= {"years", *_KINDS.values()}:
            return DataError(
                f"The time column {name!r} mixes periods of different lengths: {usual}, such as "
                f"{labels[kinds.index(usual)]!r}, and {kinds[place]}, such as {labels[place]!r}. "
                "Keep the rows of one frequency."
            )
    if _SHORT_YEAR.fullmatch(texts[place]):
        cause = "which is no date with a four-digit year"
    else:
        cause = "which is no number, period or date like the other labels"
    return DataError(
        f"The time column {name!r} holds {labels[place][:_MAX_LABEL_LENGTH]!r}, {cause}, so the "
        "order of the periods is unknown. Drop or mend its rows; use labels such as 2001, 2001Q1, "
        "2001-03 or 2001-03-31, or an ordered Categorical."
    )


def _kind(text: str, moment: Moment | None) -> str:
    """Name what a label spells, so that like labels get one name; "" if it spells nothing."""
    if moment is not None:
        return _KINDS[moment.unit]
    if _NUMBER.fullmatch(text):
        return "years" if len(text) == 4 and float(text) >= FIRST_YEAR else "numbers"
    if found := _YEAR_RANGE.fullmatch(text):
        return f"spans of {(int(found[2]) - int(found[1])) % 100} years"
    found = _NUMBERED.fullmatch(text)
    return f"numbers after {found[1]}" if found else ""
