"""Tell which way a wide table runs: which of its names or columns stand for periods."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.date_spellings import is_date, names_period
from panelformula.errors import DataError, DataWarning, list_some, warn

#: "1990", "1990 [YR1990]", "YR1990", R's "X1990"; or a variable's name and a year, "gdp_1990".
_NUMBER = re.compile(r"(?:X|YR)?([0-9]+)(?:\.0| \[YR[0-9]+\])?")
_STUB_AND_YEAR = re.compile(r"(.*?[^0-9_. ])[_. ]?((?:1[5-9]|2[0-2])[0-9]{2})")
_MARKED_YEAR = re.compile(r"(?:1[5-9]|2[0-2])\d\d ?(?:\*+|\(?[a-zA-Z]{1,4}\.?\)?)")
_PACKED = re.compile(r"(\d{4})([1-4]|0[1-9]|1[0-2]|(?:0[1-9]|1[0-2])[0-3]\d)?")
_TIME_WORD = re.compile(
    r"date|time|year|quarter|month|week|day|period|dt$|^t$|^unnamed", re.IGNORECASE
)


def period_columns(names: list[Any], value: str) -> dict[Hashable, tuple[str, Any]]:
    """Return the variable and the period of each column that stands for one."""
    plain: dict[Hashable, tuple[str, Any]] = {}
    stubbed: dict[Hashable, tuple[str, Any]] = {}
    for name in names:
        text = str(name).strip()
        label = re.sub(r" \[YR\w+\]$", "", text)
        if found := _NUMBER.fullmatch(text):
            plain[name] = value, int(found[1])
        elif is_date(label):
            plain[name] = value, label if isinstance(name, str) else name
        elif found := _STUB_AND_YEAR.fullmatch(text):
            stubbed[name] = found[1], int(found[2])
    return plain or stubbed


def holds_dates(values: pd.Series) -> bool:
    """Whether a column holds dates, or years and packed dates under a name that suits them."""
    first = values.dropna().head(50)
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        return True
    texts = [str(cell).removesuffix(".0") for cell in first]
    if texts and all(map(is_date, texts)):
        return True
    is_named = values.name is None or _TIME_WORD.search(str(values.name))
    return bool(texts and is_named) and all(map(_is_calendar_number, texts))


def _is_calendar_number(text: str) -> bool:
    found = _PACKED.fullmatch(text)
    return found is not None and names_period(found[1])


def warn_of_marked_years(names: Iterable[Any]) -> None:
    """Warn of columns such as "2021 (e)" or "2021*", which were not taken for periods."""
    if marked := [repr(name) for name in names if _MARKED_YEAR.fullmatch(str(name))]:
        warn(
            f"Not taken for periods: {list_some(marked)}. To use such a column, name it by the "
            "year alone.",
            DataWarning,
        )


def refuse_unit_numbers(
    periods: Iterable[Any], frame: pd.DataFrame, entity: str, time: str
) -> None:
    """Refuse to take columns named by asset or firm numbers for periods.

    A caller who gives ``time`` a name of its own, such as "age", has said what the columns are.
    """
    numbers = np.sort([period for period in periods if isinstance(period, int)])
    if len(numbers) == 0:
        return
    are_calendar = all(_is_calendar_number(str(number)) for number in numbers)
    is_even = len(set(np.diff(numbers))) <= 1
    dated = [name for name in (entity, frame.columns[0]) if holds_dates(frame[name])]
    is_named_time = str(entity).lower() in ("t", "time", "date", "period")
    rows_are_dates = bool(dated) or is_named_time
    if time != "time" and not (rows_are_dates and _TIME_WORD.search(str(time))):
        return
    if entity in dated:
        # A row for each year, with a column for each of its quarters or months, is no mistake.
        are_seasons = numbers.tolist() in ([*range(1, 5)], [*range(1, 13)])
        is_by_year = all(str(cell).isdecimal() and len(str(cell)) == 4 for cell in frame[entity])
        # So is a row for each forecast's date, with columns for the years around it.
        years = set(re.findall(r"(?<!\d)\d{4}", " ".join(map(str, frame[entity]))))
        is_near = any(abs(int(year) - int(str(numbers[0])[:4])) <= 100 for year in years)
        is_wrong = not (are_calendar and is_even and is_near) and not (are_seasons and is_by_year)
    else:
        is_wrong = not are_calendar and numbers.min() > 1000 and (is_named_time or not is_even)
    if is_wrong:
        dates = repr(dated[0]) if dated else "<the column of dates>"
        raise DataError(
            f"The columns {list_some(numbers)} look like the numbers of units, not like periods. "
            "If the rows are dates, give a new name for the units: wide_to_panel(data, 'asset', "
            f"time={dates}). If the columns are periods, say what they count, as in time='age'."
        )
