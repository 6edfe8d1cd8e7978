"""Turn a file's columns of text into numbers, where they are numbers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panelformula.data.date_spellings import names_period
from panelformula.data.files.flags import split_flag, warn_of_flags
from panelformula.errors import DataError, DataWarning, warn
from panelformula.numerics.arrays import Floats

Texts: TypeAlias = NDArray[Any]
TEXT = np.dtypes.StringDType()

_NO_TEXT = ("", ".", "..", "...", "#N/A")
#: These mean missing among numbers only: among text, "NA" may be Namibia.
_NO_NUMBER = frozenset(
    [
        *("", ".", "..", "...", "…", "-", "--", "–", "—", ":", "na", "n/a", "n.a.", "<na>"),
        *("nan", "null", "none", "#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!"),
        "no data",  # the IMF's
        *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),  # Stata's
    ]
)
_SIGNS = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        # Thousands come in threes, or in India in twos before the last three.
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
        rf"(?![,\d]))(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|[-+]?inf",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in _OTHER_MARK.items()
}
_TWO_WAYS = re.compile(r"[-+]?(?:\d+|[1-9]\d{0,2}[.,]\d{3})", re.ASCII)
_MONTH_DOT_YEAR = re.compile(r"(?:0?[1-9]|1[0-2])\.(?:19|20)\d\d")
_NOTES = re.compile(r"(?:foot)?notes?|refs?|references?|flags?|comments?|remarks?", re.IGNORECASE)
#: "1,2" or "3,10" may refer to two footnotes, whatever the column is called.
_TWO_REFERENCES = re.compile(r"([1-9]),([2-9]|1[0-2])")
_VALUES = re.compile(r"(?:obs_)?value", re.IGNORECASE)


def is_missing_marker(text: str) -> bool:
    """Whether a cell among numbers means that the number is missing."""
    return text.strip().lower() in _NO_NUMBER


def is_number(text: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    text = text.strip().translate(_SIGNS)
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def is_figure(text: str) -> bool:
    """Whether a cell is a number, perhaps with a flag, or an office's mark for a missing one."""
    value, _ = split_flag(text.strip())
    return value in (":", "..") or is_number(value)


def tidy(text: str) -> str:
    """Trim a name or label, and give its accents and spaces one spelling."""
    return unicodedata.normalize("NFC", " ".join(text.strip("\ufeff\u200b").split()))


def read_cells(
    columns: Sequence[Texts], names: Sequence[str], decimal: str | None, sep: str | None = None
) -> list[pd.Series]:
    """Return each column as numbers, booleans or text.

    ``1.234`` and ``1,234`` can be read in two ways. Unless ``decimal`` is given, the other
    numbers of their column decide, then those of the other columns, then the separator.
    """
    columns = [np.strings.strip(column) for column in columns]
    readings = [_readings(column, decimal) for column in columns]
    flags: set[str] = set()
    for place, name in enumerate(names):
        if not readings[place] and (split := _without_flags(name, columns[place], names[0])):
            columns[place], readings[place] = split[0], _readings(split[0], decimal)
            flags |= split[1]
    warn_of_flags(flags)

    shown = {
        place: mark
        for place, reading in enumerate(readings)
        for mark in reading
        if mark and len(reading) == 1
    }
    needed = min(3, (max(map(len, columns), default=0) + 1) // 2)
    witnesses = {place for place in shown if _is_witness(names[place], columns[place], needed, sep)}
    marks, hints = {shown[place] for place in witnesses}, set(shown.values())
    agreed = min(marks) if len(marks) == 1 else None
    series = []
    for place, (name, column, reading) in enumerate(zip(names, columns, readings, strict=True)):
        if len(reading) == 2:
            mark = agreed or _usual_mark(name, column, sep, hints, is_mixed=bool(marks))
            series.append(pd.Series(reading[mark]))
        elif not reading:
            series.append(_read_words(column))
        else:
            # A stray "1,2" must not make thousands of the "32.600" in its column.
            is_stray = place in shown and place not in witnesses and decimal is None
            expected = agreed or ("." if sep == "," and not marks else None)
            if is_stray and expected not in (None, shown[place]) and _holds(column, str(expected)):
                series.append(_read_words(column))
            else:
                series.append(pd.Series(*reading.values()))
    return series


def _without_flags(name: str, column: Texts, first_name: str) -> tuple[Texts, set[str]] | None:
    """Return a column of flagged numbers without the flags, and those; None for other text."""
    if not all(is_figure(text) or is_missing_marker(text) for text in column[:20]):
        return None
    codes, distinct = pd.factorize(column.astype(object))
    values, flags = zip(*map(split_flag, distinct), strict=True)
    if not any(flags) or not all(is_number(text) or is_missing_marker(text) for text in values):
        return None
    # Among whole numbers, "12 b" may be a code of its own, though not beside Eurostat's key.
    are_measured = any(text == ":" or "." in text or "," in text for text in values)
    if not (are_measured or names_period(name) or _VALUES.fullmatch(name) or "\\" in first_name):
        return None
    bare = np.array(values, dtype=TEXT)
    return (bare[codes], set(flags)) if _readings(bare, None) else None


def _is_witness(name: str, column: Texts, needed: int, sep: str | None) -> bool:
    """Whether a column shows its decimal mark in enough different cells to speak for the file."""
    if _NOTES.fullmatch(name):
        return False
    seen, is_measured = set(), sep == ";"
    for text in column:
        if not _TWO_WAYS.fullmatch(text) and not is_missing_marker(text):
            seen.add(text)
            pair = _TWO_REFERENCES.fullmatch(text)
            is_measured = is_measured or not pair or int(pair[1]) >= int(pair[2])
            if is_measured and len(seen) >= needed:
                return True
    return False


def sure_mark(column: Texts, decimal: str | None) -> str | None:
    """Return the decimal mark of a column of fractions, if it leaves no doubt."""
    marks = list(_readings(np.strings.strip(column), decimal))
    return marks[0] if len(marks) == 1 and marks[0] else None


def _readings(column: Texts, decimal: str | None) -> dict[str, Floats]:
    """Return a column's numbers under each decimal mark that fits; under "" if none matters."""
    if _holds(column, ".") and all(_MONTH_DOT_YEAR.fullmatch(text) for text in column if text):
        return {}  # as numbers, these dates would sort by month
    if not _holds(column, "_"):  # which Python would take for a thousands separator
        try:
            return _plain_readings(column, decimal)
        except (ValueError, OverflowError):
            pass
    codes, distinct = pd.factorize(column.astype(object))
    texts = [None if is_missing_marker(text) else text.translate(_SIGNS) for text in distinct]
    readings = {}
    for mark in [decimal] if decimal else _OTHER_MARK:
        if all(text is None or _NUMBER[mark].fullmatch(text) for text in texts):
            plain = str.maketrans({_OTHER_MARK[mark]: None, " ": None, "'": None, mark: "."})
            written = np.array([(text or "nan").translate(plain) for text in texts], dtype=TEXT)
            try:
                readings[mark] = _convert(written)[codes]
            except (ValueError, OverflowError):
                continue
    if len(readings) == 2 and np.array_equal(readings["."], readings[","], equal_nan=True):
        return {"": readings["."]}
    return readings


def _plain_readings(column: Texts, decimal: str | None) -> dict[str, Floats]:
    """Read numbers without thousands separators, which is quick; raise ValueError otherwise."""
    short = np.flatnonzero(np.strings.str_len(column) <= max(map(len, _NO_NUMBER)))
    codes, distinct = pd.factorize(column[short].astype(object))
    column = column.copy()
    is_missing = np.array([is_missing_marker(text) for text in distinct], dtype=bool)
    column[short[is_missing[codes]]] = "nan"
    marks = [mark for mark in _OTHER_MARK if _holds(column, mark)]
    if not marks:
        return {"": _convert(column)}
    may_be_thousands = decimal is None and all(
        _TWO_WAYS.fullmatch(text) or text == "nan" for text in column
    )
    if len(marks) > 1 or may_be_thousands or decimal not in (None, *marks):
        raise ValueError("A mark may separate thousands.")
    return {marks[0]: _convert(column if marks == ["."] else np.strings.replace(column, ",", "."))}


def _convert(column: Texts) -> Floats:
    """Convert to integers or floats; raise for codes that would lose their identity."""
    if not np.strings.isdecimal(np.strings.lstrip(column, "+-")).all():
        return column.astype(float)
    numbers = column.astype(np.int64)
    padded = np.strings.startswith(column, "0") & (numbers != 0)
    if padded.any() and len(set(column.tolist())) > len(pd.unique(numbers)):
        raise ValueError("Codes such as 01 and 1 differ.")
    return numbers


def _holds(column: Texts, character: str) -> bool:
    return bool((np.strings.find(column, character) >= 0).any())


def _usual_mark(name: str, column: Texts, sep: str | None, hints: set[str], is_mixed: bool) -> str:
    """Return the decimal mark that goes with the separator, where custom leaves no doubt.

    ``hints`` are the marks of stray cells elsewhere. They may back custom, but not overrule it.
    """
    example = next(str(text) for text in column if is_number(text) and set(text) & {".", ","})
    custom = "," if sep == ";" else "."
    if not is_mixed and custom == "." and "." in example and (sep == "," or "," not in hints):
        return "."
    remedy = "decimal='.' or decimal=',' to read_data (--decimal on the command line)"
    if not is_mixed and (sep == "," or len(hints) == 1):
        mark = "." if sep == "," else min(hints)
        if mark == custom or mark in example:
            role = "start decimals" if mark in example else "separate thousands"
            warn(
                f"The mark in {example!r} (column {name!r}) was taken to {role}. To settle this, "
                f"pass {remedy}.",
                DataWarning,
            )
            return mark
    raise DataError(
        f"Column {name!r} holds {example!r}, whose mark may start decimals or separate "
        f"thousands. Pass {remedy}."
    )


def _read_words(column: Texts) -> pd.Series:
    codes, distinct = pd.factorize(column.astype(object))
    words = [tidy(text) for text in distinct]
    truths = [{"true": 1.0, "false": 0.0}.get(word.lower(), np.nan) for word in words]
    if all(
        truth >= 0 or is_missing_marker(word) for truth, word in zip(truths, words, strict=True)
    ):
        values = np.array(truths)[codes]
        return pd.Series(values if np.isnan(values).any() else values.astype(bool))
    labels = np.array([np.nan if word in _NO_TEXT else word for word in words], dtype=object)
    return pd.Series(labels[codes])


def read_mixed_cells(table: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    """Read the text in columns that, as in a spreadsheet, may hold typed cells beside it."""
    columns = [table.iloc[:, place].reset_index(drop=True) for place in range(table.shape[1])]
    written = {
        place: np.array([isinstance(cell, str) for cell in column], dtype=bool)
        for place, column in enumerate(columns)
        if column.dtype.kind == "O"
    }
    texts = [np.array(columns[place][rows].tolist(), dtype=TEXT) for place, rows in written.items()]
    names = [str(table.columns[place]) for place in written]
    for (place, rows), read in zip(written.items(), read_cells(texts, names, decimal), strict=True):
        cells = columns[place].to_numpy(dtype=object, copy=True)
        cells[rows] = read.to_numpy(dtype=object)
        columns[place] = pd.Series(cells.tolist())
    return pd.DataFrame(dict(enumerate(columns))).set_axis(table.columns, axis=1)
