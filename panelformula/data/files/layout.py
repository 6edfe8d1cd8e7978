"""Find the table in a sheet of cells: its header, and where its rows end."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

from panelformula.data.files.cells import is_number, tidy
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
    candidates = [
        place
        for place, row in enumerate(rows)
        if counts[place] > max(1, full / 2) and not _is_remark(row, counts[place], full)
    ]
    # An index that was saved with the table has no name.
    first = next(p for p in candidates if counts[p] + (not rows[p][0].strip()) >= full)
    for place in reversed([place for place in candidates if place <= first]):
        if not _is_data(rows[place]):
            return place
    raise DataError(
        f"Row {first + 1} starts the table but holds numbers, not column names. Add a row of "
        "names, or give its number with header=."
    )


def _is_remark(row: Row, count: int, full: int) -> bool:
    return row[0].startswith("#") and count < full


def _is_data(row: Row) -> bool:
    """Whether a row holds numbers, other than the periods that head a wide table."""
    numbers = [cell.strip() for cell in row if is_number(cell) and cell.strip().lower() != "inf"]
    if not numbers:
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
    return not any(rest) and (" " in first or first.startswith("#"))


def name_columns(header: Row, has_values: Sequence[bool]) -> dict[int, str]:
    """Return the name at each place, leaving out columns with neither name nor values."""
    names = [*map(tidy, header), *[""] * (len(has_values) - len(header))]
    return {
        place: name or f"Unnamed: {place}"
        for place, (name, is_used) in enumerate(zip(names, has_values, strict=True))
        if name or is_used
    }
