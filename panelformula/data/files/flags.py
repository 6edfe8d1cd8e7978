"""The letters with which statistical offices qualify a value, as in ``125 b`` or ``: c``."""

from __future__ import annotations

import re
from collections.abc import Iterable

from panelformula.errors import DataWarning, list_some, warn

#: Eurostat's observation flags, and its mark of confidentiality. "bn" and "m" are amounts.
_FLAG = r"(?!bn$)[bcdefinprsuz]{1,4}(?:@[A-Z])?|@[A-Z]|\((?:[a-zA-Z]|[bcdefinprsuz]{2,4})\)"
_FLAGGED = re.compile(rf"(?:(.*\d)(?: +|(?=\())|(:) *)({_FLAG}|(?<=: )m)")
_ALONE = re.compile(r"\(?(?:[a-z]{1,4}|[A-Z](?:,? ?[A-Z])*)?(?:@[A-Z])?\)?")
_MAX_LENGTH = 40


def split_flag(text: str) -> tuple[str, str]:
    """Return a cell's value and its flag, which is "" if it has none."""
    found = len(text) <= _MAX_LENGTH and _FLAGGED.fullmatch(text)
    return (found[1] or found[2], found[3]) if found else (text, "")


def is_flag(cell: object) -> bool:
    """Whether a cell holds nothing but a flag."""
    return isinstance(cell, str) and len(cell) <= 7 and bool(_ALONE.fullmatch(cell))


def warn_of_flags(flags: Iterable[str]) -> None:
    """Say which flags were taken off the values, if any."""
    if found := sorted(set(flags) - {""}):
        warn(
            f"The values were read without their flags ({list_some(found, 8)}). These mark "
            "estimates, breaks in series and the like; see the source's legend.",
            DataWarning,
        )
