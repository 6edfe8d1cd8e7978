"""Tables of numbers that spaces align between lines of prose, as in French's text files."""

from __future__ import annotations

import itertools
import re

from panelformula.data.files.cells import is_missing_marker, is_number


def tabulate_aligned(text: str) -> str | None:
    """Return the text with tabs between the cells of its tables; None if it holds no prose.

    The names are on the line above the numbers, and the column of dates may have none.
    """
    opening = text[:10_000].splitlines()
    widths = {len(line.split()) for line in opening[:-1]} - {0}
    if '"' in text or not widths or max(widths) - min(widths) < 2:
        return None
    lines = text.splitlines()
    rows = [cells if _is_numbers(cells := line.split()) else None for line in lines]
    if not any(rows):
        return None
    for place, (row, below) in enumerate(itertools.pairwise([*rows, None])):
        if row is None and below is not None:
            # A name such as "Lo 30" holds a single space.
            splits = lines[place].split(), re.split(" {2,}", lines[place].strip())
            row = next((own for own in splits if 0 <= len(below) - len(own) <= 1), None)
            row = row and [""] * (len(below) - len(row)) + row
        lines[place] = "\t".join(row) if row else lines[place]
    return "\n".join(lines)


def _is_numbers(cells: list[str]) -> bool:
    given = [cell for cell in cells if not is_missing_marker(cell)]
    return len(cells) > 1 and bool(given) and all(map(is_number, given))
