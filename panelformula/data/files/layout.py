"""Find the table in a sheet of cells: its header, and where its rows end."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

from panelformula.data.date_spellings import is_date, names_period
from panelformula.data.files.cells import is_figure, is_missing_marker, is_number, tidy
from panelformula.errors import DataError

Row: TypeAlias = Sequence[str]

#: The header is looked for among this many rows.
HEAD_ROWS = 200


def find_header(rows: Sequence[Row], header: int | None = None) -> int:
    """Return the place of the row of names, below any titles; ``header`` counts from 1."""
    counts = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if header is not None:
        if header > len(rows) or not counts[header - 1]:
            raise DataError(f"Row {header}, which should hold the column names, is empty.")
        return header - 1
    filled = sorted(count for count in counts if count > 1)
    if not filled:
        raise DataError("It holds no table with two or more columns.")
    full = filled[len(filled) * 3 // 4]
    # An index that was saved with the table has no name.
    widths = [
        count + (count > 0 and not row[0].strip()) for row, count in zip(rows, counts, strict=True)
    ]
    candidates = [
        place
        for place, row in enumerate(rows)
        if counts[place] > max(1, full / 2) and not _is_remark(row, counts[place], full)
    ]
    first = next(place for place in candidates if widths[place] >= full)
    for place in range(first - 3):  # a narrower table may come first
        names, *below = rows[place : place + 3]
        is_even = 2 < widths[place] == counts[place + 1] == counts[place + 2]
        are_figures = all(
            heads(names, row) and all(map(is_figure, filter(None, row[1:]))) for row in below
        )
        if is_even and are_figures and 0 in counts[place:first]:
            return place
    if (lower := _header_below_prose(rows, counts, first)) is not None:
        return lower
    for place in reversed([place for place in candidates if place <= first]):
        if not _is_data(rows[place]) or _heads_dates(rows[place], rows[place + 1 : place + 3]):
            return place
    raise DataError(
        f"Row {first + 1} starts the table but holds numbers, not column names. Add a row of "
        "names, or give its number with header=."
    )


def _header_below_prose(rows: Sequence[Row], counts: Sequence[int], first: int) -> int | None:
    """Return the row of names right above the first figures, if the full row ``first`` is not it.

    A sentence with commas can be as wide as the table, and a lone name as narrow as a title.
    """
    start = next((at for at in range(first, len(rows)) if _is_mostly_figures(rows[at])), 0)
    if start == 0 or not heads(rows[start - 1], rows[start]):
        return None
    names = rows[start - 1]
    is_unlabelled = not names[0].strip() and len(names) == len(rows[start])
    if start == first:
        return start - 1 if is_unlabelled else None
    is_sentence = as_sentence(rows[first]).count(" ") > 2 * len(rows[first]) and is_unlabelled
    return start - 1 if is_sentence or 0 in counts[first:start] else None


def as_sentence(row: Row) -> str:
    """Join a row of prose, which the separator may have cut up."""
    return ", ".join(filter(None, map(tidy, row)))


def _is_mostly_figures(row: Row) -> bool:
    figures = sum(map(is_figure, row[1:]))
    return figures > 0 and (_is_data(row) or 2 * figures >= len(row))


def heads(names: Row, below: Row) -> bool:
    """Whether a row has a word above each figure of the row below, its first cell aside."""
    for name, cell in zip(names, below, strict=False):
        # A row of data with remarks for values still shares its entity or its kind of period.
        if (name == cell and name.strip()) or (is_date(name.strip()) and is_date(cell.strip())):
            return False
    padded = [*names, *[""] * len(below)]
    over = [name for name, cell in zip(padded[1:], below[1:], strict=False) if is_figure(cell)]
    return bool(over) and not any(is_missing_marker(name) or is_figure(name) for name in over)


def _heads_dates(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row of whole numbers names the units, above rows that start with their dates."""
    lead, *names = (cell.strip() for cell in row)
    names = [name for name in names if name]
    if len(set(names)) < len(names) or not all(name.isalnum() for name in names) or not below:
        return False

    def is_time(text: str) -> bool:
        return is_date(text) or (text.isdecimal() and names_period(text[:4]))

    starts = [own[0].strip() for own in below if own]
    return not (is_time(lead) or is_number(lead)) and bool(starts) and all(map(is_time, starts))


def _is_remark(row: Row, count: int, full: int) -> bool:
    return row[0].startswith("#") and count < full


def _is_data(row: Row) -> bool:
    """Whether a row holds numbers, other than the periods that head a wide table."""
    numbers = [cell.strip() for cell in row if is_number(cell) and cell.strip().lower() != "inf"]
    marked = [cell.strip() for cell in row if is_figure(cell) and not is_number(cell)]
    if marked and not (numbers and all(names_period(text[:4]) for text in [*numbers, *marked])):
        return True  # flagged values, unless they are years such as "2021 (e)"
    if not numbers or "\\" in row[0] or row[0].strip() in ("TIME", "GEO/TIME"):  # Eurostat's
        return False
    if not all(number.isdecimal() for number in numbers) or len(set(numbers)) < len(numbers):
        return True
    values = sorted(map(int, numbers))
    is_run = len(values) > 2 and values[-1] - values[0] == len(values) - 1
    are_years = len(values) > 1 and all(
        len(number) == len(numbers[0]) and "1500" <= number[:4] <= "2299" and len(number) >= 4
        for number in numbers
    )
    return is_number(row[0]) or not (is_run or are_years)


def is_footnote(row: Row) -> bool:
    """Whether a row at the end is a sentence in the first cell, such as the data's source."""
    first, *rest = (cell.strip() for cell in row)
    return not any(rest) and (" " in first or first.startswith(("#", "```")))


def name_columns(header: Row, has_values: Sequence[bool]) -> dict[int, str]:
    """Return the name at each place, leaving out columns with neither name nor values."""
    names = [*map(tidy, header), *[""] * (len(has_values) - len(header))]
    return {
        place: name or f"Unnamed: {place}"
        for place, (name, is_used) in enumerate(zip(names, has_values, strict=True))
        if name or is_used
    }
