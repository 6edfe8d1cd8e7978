"""Numbers that stand for missing values, as a file's titles and footnotes declare them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import pandas as pd

from panelformula.data.date_spellings import names_period
from panelformula.errors import DataWarning, list_some, warn

#: A declared code above this, such as -1 or 99, is also likely to occur as a true value.
_HIGHEST_SAFE_CODE = -99

_MISSING = r"(?:missing|not available|unavailable|no data)"
_CODE = r"-?\d+(?:[.,]\d+)?(?![\w%]|[-.,]\d)"
_SENTINEL = re.compile(r"-\d+([.,]\d+)?|9{2,}([.,][09]+)?")
_CODES = rf"""((?:["']?{_CODE}["']?(?:,? (?:or|and) |, | ?/ ?)?){{1,6}})"""
#: Each pattern, and whether any number will do; after a colon, 12 may be a count.
_DECLARATIONS = [
    (rf"{_MISSING}[^.;]*? (?:indicated|denoted|coded|marked|shown|set(?! to 0)|represented|"
     rf"recorded|given)(?: (?:by|as|with|to))?(?: (?:a|the) (?:value|code)(?: of)?)? {_CODES}",
     True),
    (rf"(?<![\w.-]){_CODES} (?:means|denotes|indicates|marks|represents|stands for) "
     rf"(?:\w+ ){{0,3}}{_MISSING}", True),
    (rf"{_MISSING}(?: \w+){{0,3}} ?(?:[:=,(]|is|are) ?{_CODES}", False),
    (rf"(?<![\w.-]){_CODES} ?(?:[:=,]|is|for|if) ?(?:\w+ )?{_MISSING}", False),
    (rf"(?:{_MISSING}|\bn/?a\b)[^.;]{{0,60}}?(?<![\w.])(?=-99){_CODES}", False),
    (rf"(?<![\w.-])(?=-99){_CODES}[^.;]{{0,60}}?{_MISSING}", False),
]  # fmt: skip


def mask_codes(
    frame: pd.DataFrame, notes: Iterable[str], codes: Sequence[float] | None
) -> pd.DataFrame:
    """Make missing the given codes or, if these are None, those that the notes declare."""
    wanted = _declared_codes(notes) if codes is None else codes
    doubtful = [code for code in wanted if code > _HIGHEST_SAFE_CODE and codes is None]
    counts = []
    for place, (name, column) in enumerate(frame.items() if wanted else ()):
        if column.dtype.kind not in "if":
            continue
        is_code, is_doubtful = column.isin(wanted), column.isin(doubtful)
        if place == 0:  # the entities or periods, among which 99 is a label like any other
            is_code &= ~is_doubtful
        elif is_doubtful.any():
            counts.append(f"{is_doubtful.sum()} in {name!r}")
        if is_code.any():
            frame.isetitem(place, column.mask(is_code))
    if counts:
        warn(
            f"The file declares {list_some(f'{code:g}' for code in set(doubtful))} to mean "
            f"missing, so these values are missing: {list_some(counts)}. If some are true "
            "values, read the file with pfm.read_data(path, missing=[]).",
            DataWarning,
        )
    return frame


def _declared_codes(notes: Iterable[str]) -> list[float]:
    """Return the numbers that sentences such as "Missing data are indicated by -99.99" name."""
    text = " ".join(note[:1000] for note in notes if note).lower().replace("−", "-")
    return [
        float(code.replace(",", "."))
        for pattern, is_explicit in _DECLARATIONS
        for found in re.finditer(pattern, text[:20_000])
        for code in re.findall(_CODE, found[1])
        if _SENTINEL.fullmatch(code) or (is_explicit and not names_period(code))
    ]
