"""The ways in which one date, or one period within a year, is written."""

from __future__ import annotations

import datetime as dt
import re
from typing import NamedTuple

MONTH_NAMES = (
    *("January", "February", "March", "April", "May", "June", "July", "August"),
    *("September", "October", "November", "December"),
)
MONTHS = {
    name[:length].lower(): number
    for number, name in enumerate(MONTH_NAMES, start=1)
    for length in (3, 4, None)
}
_SEP = r"[-/.:_, ]*"
_YEAR, _NAME = r"(?P<year>\d{4})", r"(?P<name>[a-z]{3,9})"
_CLOCK = (
    r"(?:[t ]+(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<noon>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?)?)?"
)
_SPELLINGS = tuple(
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_CLOCK}",
        rf"(?P<left>\d\d?)[-/.] ?(?P<right>\d\d?)[-/.] ?{_YEAR}{_CLOCK}",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th)?{_SEP}{_NAME}{_SEP}{_YEAR}{_CLOCK}",
        rf"{_NAME}{_SEP}(?P<day>\d\d?)(?:st|nd|rd|th)?[-/., ]+{_YEAR}{_CLOCK}",
        rf"{_YEAR}{_SEP}{_NAME}{_SEP}(?P<day>\d\d?)",
        rf"{_YEAR}{_SEP}(?P<letter>[qmhsw])(?P<part>\d\d?)",
        rf"(?P<letter>[qmhsw])(?P<part>\d\d?)[-/.:_, ]+{_YEAR}",
        rf"(?P<part>\d)(?P<letter>[qh]){_SEP}{_YEAR}",
        rf"{_YEAR}[-/_:](?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/.]{_YEAR}",
        rf"{_NAME}{_SEP}{_YEAR}",
        rf"{_YEAR}{_SEP}{_NAME}",
    )
)
_LETTERS = {"m": ("M", 1), "q": ("Q", 3), "h": ("Q", 6), "s": ("Q", 6)}


class Moment(NamedTuple):
    """The period that a label names."""

    start: dt.datetime  # on the label's own clock
    unit: str  # "Q", "M", "W", or "D" for a date
    offset: dt.timedelta | None = None  # of that clock from UTC


def is_date(text: str) -> bool:
    """Whether text spells a date, or a period within a year."""
    fields = match_fields(text.lower())
    return any(read_moment(fields, day_first) for day_first in (True, False))


def names_period(text: str) -> bool:
    """Whether a column's name is a year or a date, perhaps with DataBank's "[YR1990]" after it."""
    label = re.sub(r" \[YR\w+\]$", "", text)
    return bool(re.fullmatch(r"(1[5-9]|2[0-2])[0-9]{2}", label)) or is_date(label)


def match_fields(text: str) -> dict[str, str]:
    """Return the year, month and other fields of a label in lower case; none if it is no date."""
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            return {key: value for key, value in found.groupdict().items() if value}
    return {}


def read_moment(fields: dict[str, str], day_first: bool) -> Moment | None:
    """Return the start and length of the period that a label names, if there is one."""
    try:
        year = int(fields["year"])
        if fields.get("letter") == "w":
            week = int(fields["part"])
            start = dt.datetime(year, 1, 1) + dt.timedelta(weeks=week - 1)
            return Moment(start, "W") if 1 <= week <= 53 else None
        if "letter" in fields:
            unit, months = _LETTERS[fields["letter"]]
            return Moment(dt.datetime(year, (int(fields["part"]) - 1) * months + 1, 1), unit)
        if "left" in fields:
            day, month = ("left", "right") if day_first else ("right", "left")
            fields = {**fields, "day": fields[day], "month": fields[month]}
        number = MONTHS[fields["name"]] if "name" in fields else int(fields["month"])
        start = dt.datetime(year, number, int(fields.get("day", 1)))
        if "clock" in fields:
            hours, minutes, seconds = [*map(float, fields["clock"].split(":")), 0][:3]
            if "noon" in fields:
                hours = hours % 12 + 12 * (fields["noon"] == "pm")
            start += dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return Moment(start, "D" if "day" in fields else "M", _offset(fields.get("zone")))
    except (KeyError, ValueError, OverflowError):
        return None


def _offset(zone: str | None) -> dt.timedelta | None:
    if zone is None:
        return None
    found = re.search(r"([+-])(\d\d??):?(\d\d)?$", zone)
    if found is None:
        return dt.timedelta(0)
    return int(found[1] + "1") * dt.timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
