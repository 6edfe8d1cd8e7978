"""Cut a sheet of rows into its tables, and the titles, legends and footnotes around them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from panelformula.data.files.cells import is_figure, is_number, tidy
from panelformula.data.files.layout import Row, as_sentence, heads, is_footnote
from panelformula.errors import DataError, DataWarning, list_some, warn

_LEGEND_HEADING = re.compile(
    r"(special values?|(available |observation |confidentiality )?flags?|legend|(foot)?notes?|"
    r"sources?) ?(:.*)?|©.*",
    re.IGNORECASE,
)
_LEGEND_KEY = re.compile(r":|\.\.|\*+|\(?[a-z]{1,3}\)?")
#: The World Bank's DataBank closes its table with this, and may append its metadata.
_LAST_LINE = "Data from database:"


@dataclass
class Section:
    """One table among a sheet's rows, which are counted from 0."""

    title: str
    names: Row
    start: int
    stop: int | None = None
    repeats: set[int] = field(default_factory=set)  # rows that only repeat the names
    notes: list[str] = field(default_factory=list)  # the sheet's text outside all tables

    def body(self, n_rows: int) -> Iterable[int]:
        """Return the places of the rows below the names."""
        rows = range(self.start, n_rows if self.stop is None else self.stop)
        return (place for place in rows if place not in self.repeats)


def find_section(rows: Iterable[Row], header: int, table: str | int | None) -> Section:
    """Return the table that was asked for, or the first, whose names are in row ``header``."""
    numbered = enumerate(rows)
    *above, names = (next(numbered)[1] for _ in range(header + 1))
    notes = [as_sentence(row) for row in above]
    sections = [Section(_title(above), names, header + 1, notes=notes)]
    aside: list[tuple[int, Row]] = []  # the rows since the last that surely held data
    for place, row in numbered:
        section = sections[-1]
        is_full = len(row) - row.count("") >= min(3, len(section.names))
        if is_full and not aside and row != section.names:
            continue
        if row and row[0].startswith(_LAST_LINE):
            section.stop = place
            break
        if not _holds_figures(row, section, aside):
            aside.append((place, row))
            continue
        if following := _next_section(aside, row, section):
            notes += [as_sentence(own) for _, own in aside]
            sections.append(following)
        else:
            section.repeats |= {at for at, own in aside if own == section.names}
        aside = []
    if (end := _start_of_legend(aside, len(sections[-1].names))) < len(aside):
        sections[-1].stop = aside[end][0]
        notes += [as_sentence(own) for _, own in aside[end:]]
    chosen = sections[choose_table([section.title for section in sections], table)]
    chosen.notes = notes
    return chosen


def _title(rows: Sequence[Row]) -> str:
    """Return the last paragraph of the rows above a table's names."""
    return "\n".join(map(as_sentence, rows)).strip().split("\n\n")[-1].strip().replace("\n", " ")


def _holds_figures(row: Row, section: Section, aside: Sequence[tuple[int, Row]]) -> bool:
    if row == section.names or not any(map(is_figure, row[1:])):
        return False
    if not aside:
        return True
    if not row[0].strip() and not section.names[0].strip() and len(row) > 2:
        # Below an unnamed first column, a row without a label holds names such as 1, 2, 3.
        return False
    in_legend = any(own and _LEGEND_HEADING.fullmatch(own[0].strip()) for _, own in aside[-20:])
    return not (in_legend and _n_filled(row) <= 2 < len(section.names))


def _n_filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _next_section(aside: list[tuple[int, Row]], first: Row, section: Section) -> Section | None:
    """Return the table that starts at the data row ``first``, and close the one before it."""
    filled = [at for at, (_, row) in enumerate(aside) if _n_filled(row)]
    if not filled:
        return None
    (place, names), between = aside[filled[-1]], [row for _, row in aside[: filled[-1]]]
    if names == section.names:
        is_new = bool(between)
    else:
        has_numbers = not names[0].strip() and any(map(is_number, names))
        is_new = not all(map(_n_filled, between)) and (has_numbers or heads(names, first))
    if not is_new:
        return None
    # Rows that name a unit but have no values still belong to the table above.
    own = 0
    while own < len(between) and _n_filled(between[own]) > 1:
        own += 1
    section.stop = aside[own][0]
    return Section(_title(between[own:]), names, place + 1)


def _start_of_legend(tail: Sequence[tuple[int, Row]], width: int) -> int:
    """Return where the legend and footnotes start, among the rows after the last figures."""
    for at, (_, row) in enumerate(tail):
        after_blank = at > 0 and not _n_filled(tail[at - 1][1])
        lead = next((cell.strip() for cell in row if cell.strip()), "")
        if _LEGEND_HEADING.fullmatch(lead) and (after_blank or _n_filled(row) == 1):
            tail = tail[:at]
            break
    end = len(tail)
    while end and _is_note(tail[end - 1][1], width):
        end -= 1
    return end


def _is_note(row: Row, width: int) -> bool:
    """Whether a row is blank, a footnote, or a flag or missing mark with its meaning."""
    cells = [cell.strip() for cell in row if cell.strip()]
    if not cells or is_footnote(row):
        return True
    is_pair = len(cells) == 2 < width and bool(_LEGEND_KEY.fullmatch(cells[0]))
    return is_pair and (not cells[0].isalpha() or cells[1][0].islower())


def choose_table(titles: Sequence[str], table: str | int | None) -> int:
    """Return the place of the table with that number (from 1), or with those words in its title."""
    listing = list_some((f"{n} {title:.60}".strip() for n, title in enumerate(titles, 1)), 12)
    if table is None:
        if len(titles) > 1:
            warn(
                f"The file holds {len(titles)} tables, and the first was read. Choose with table= "
                f"(--table on the command line), by number or title: {listing}.",
                DataWarning,
            )
        return 0
    wanted = tidy(str(table)).lower()
    if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
        return int(wanted) - 1
    lowered = [title.lower() for title in titles]
    found = [at for at, title in enumerate(lowered) if wanted == title] or [
        at for at, title in enumerate(lowered) if all(word in title for word in wanted.split())
    ]
    if len(found) != 1 or isinstance(table, int):
        raise DataError(f"table={table!r} must match one of the file's tables: {listing}.")
    return found[0]
