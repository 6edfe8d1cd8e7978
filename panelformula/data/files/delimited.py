"""Read CSV and TSV files, however they were saved."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from panelformula.data.files.aligned import tabulate_aligned
from panelformula.data.files.cells import TEXT, Texts, is_figure, read_cells, sure_mark
from panelformula.data.files.conventions import COMPOUND_KEY, apply_conventions, are_row_numbers
from panelformula.data.files.encodings import decode
from panelformula.data.files.layout import HEAD_ROWS, as_sentence, find_header, name_columns
from panelformula.data.files.missing_codes import mask_codes
from panelformula.data.files.sections import Section, find_section
from panelformula.errors import DataError, DataWarning, warn

_SEPARATORS = ("\t", ";", "|", ",")
_BATCH = 250  # rows held as Python objects at a time; more would wake the garbage collector


def read_delimited(
    raw: bytes,
    encoding: str | None,
    sep: str | None,
    decimal: str | None,
    header: int | None,
    table: str | int | None,
    missing: Sequence[float] | None,
) -> pd.DataFrame:
    """Return the table in a text file's bytes."""
    text = decode(raw, encoding).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise DataError("It is not text. Save it as CSV, Excel, Stata or Parquet.")
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):  # Excel's hint, a line of its own
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    sep = sep or _find_separator(text)
    if sep == " " and text.startswith('"'):
        text = text.replace('\\"', '""')  # R escapes a quote within text by a backslash
    if sep == " " and header is None and (aligned := tabulate_aligned(text)):
        text, sep = aligned, "\t"
    head = list(itertools.islice(_rows(text, sep), max(HEAD_ROWS, header or 0)))
    place = find_header([row for _, row in head], header)
    line, names = head[place]
    if has_row_names := _has_row_names(text, line, names, head[place + 1 :], sep):
        names.insert(0, "")
    frame, notes = None, [as_sentence(row) for _, row in head[:place]]
    if len(head) >= HEAD_ROWS and len(head) > place + 1 and table is None:
        frame = _read_regular(text, head[place:], sep, decimal)
    if frame is None:
        rows = (names if start == line else row for start, row in _rows(text, sep))
        section = find_section(rows, place, table)
        frame, notes = _read_section(text, section, sep, decimal), section.notes
    if has_row_names and are_row_numbers(frame.iloc[:, 0]):
        frame = frame.iloc[:, 1:]
    return mask_codes(apply_conventions(frame), notes, missing)


def _has_row_names(
    text: str, line: int, names: list[str], below: list[tuple[int, list[str]]], sep: str
) -> bool:
    """Whether each row starts with a name of its own that the header skips, as R writes them."""
    rows = [row for _, row in below if row]
    if not rows or any(len(row) != len(names) + 1 for row in rows):
        return False
    # A decimal comma in a comma-separated file also gives a cell too many; R quotes its names.
    is_quoted = next(itertools.islice(_lines(text[:200_000]), line - 1, None), "").startswith('"')
    are_distinct = len({row[0] for row in rows}) == len(rows)
    return are_distinct and any(row[-1].strip() for row in rows) and (is_quoted or sep != ",")


def _read_section(text: str, section: Section, sep: str, decimal: str | None) -> pd.DataFrame:
    rows = itertools.islice(enumerate(_rows(text, sep)), section.start, section.stop)
    body = (row for place, row in rows if place not in section.repeats)
    cells = _read_body(body, len(section.names), sep)
    kept = name_columns(section.names, (cells != "").any(axis=0).tolist())
    labels = list(kept.values())
    columns = read_cells([cells[:, place] for place in kept], labels, decimal, sep)
    return pd.DataFrame(dict(enumerate(columns))).set_axis(labels, axis=1)


def _lines(text: str) -> Iterator[str]:
    # A StringIO would hold the whole text again, at four bytes a character.
    yield from io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="")


def _find_separator(text: str) -> str:
    """Choose the separator that cuts out the largest share of whole numbers."""

    def score(sep: str) -> tuple[float, int]:
        reader = csv.reader(_lines(text[:200_000]), delimiter=sep, skipinitialspace=True)
        try:
            rows = list(itertools.islice(reader, HEAD_ROWS))
        except csv.Error:
            return 0, 0
        cells = [cell for row in rows if len(row) > 1 for cell in row if cell.strip()]
        n_cut = sum(len(row) > 1 for row in rows)
        n_figures = sum(is_figure(cell) and not cell.endswith(",") for cell in cells)
        return n_cut * n_figures / max(1, len(cells)), n_cut

    if re.match(COMPOUND_KEY.pattern + " *\t", text[:1000]):
        return "\t"
    best = max(_SEPARATORS, key=score)
    (figures, n_cut), (spaced_figures, n_spaced) = score(best), score(" ")
    # In a table of numbers between spaces, a comma may still occur in a title or a quoted name.
    is_spaced = n_cut < n_spaced and spaced_figures > max(10 * figures, 0.3 * n_spaced)
    return " " if is_spaced or (spaced_figures and not n_cut) else best


def _rows(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the line on which it starts."""
    reader = csv.reader(_lines(text), delimiter=sep, skipinitialspace=True)
    originals, line, n_skipped = _lines(text), 1, 0
    try:
        for row in reader:
            if reader.line_num > line:
                spanned = itertools.islice(
                    originals, line - 1 - n_skipped, reader.line_num - n_skipped
                )
                _check_quotes(list(spanned), row, sep)
                n_skipped = reader.line_num
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {line} has a quote that is not closed ({error}); mend it.") from None


def _check_quotes(lines: list[str], row: list[str], sep: str) -> None:
    """Raise csv.Error if a row of several lines comes from a quote that was left open."""
    if any(cell.count(sep) >= max(2, len(row) - 1) and re.search("[\r\n]", cell) for cell in row):
        list(csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True))
        # In prose a space follows each comma; between cells, as a rule, none does.
        are_whole_rows = all(line.count(sep) == len(row) - 1 for line in lines)
        if are_whole_rows and len({f"{sep} " in line for line in lines}) == 1:
            raise csv.Error("a quoted cell runs over other rows")


def _read_regular(
    text: str, head: list[tuple[int, list[str]]], sep: str, decimal: str | None
) -> pd.DataFrame | None:
    """Read a long table of full rows with pandas' quick parser; return None for any other.

    pandas converts only the columns whose first rows show them to be fractions. The distinct
    cells of the others are read as in any file.
    """
    (_, names), (line, _) = head[:2]
    is_named = all(map(str.strip, names[1:])) and len(names) > 1
    if not (is_named and sep.isascii()) or any(len(row) != len(names) for _, row in head):
        return None
    cells = list(np.array([row for _, row in head[1:]], dtype=TEXT).T)
    marks = {place: mark for place, own in enumerate(cells) if (mark := sure_mark(own, decimal))}
    *_, body = re.split(r"\r\n|\n|\r", text, maxsplit=line - 1)
    raw = body.rstrip("\r\n").encode()
    try:
        table = pd.read_csv(
            io.BytesIO(raw),
            sep=sep,
            header=None,
            dtype={place: float if place in marks else object for place in range(len(names))},
            decimal=max(marks.values(), default="."),
            keep_default_na=False,
            na_values={place: ["", "NA", ".", "..", "#N/A"] for place in marks},
            skipinitialspace=True,
        )
    except ValueError:
        return None
    is_blank = table.isna() | (table == "")
    if len(table) != raw.count(b"\n") + 1 or is_blank[0].any():
        return None
    if is_blank.iloc[-1, 2:].all() and is_blank.iloc[-1].any():  # a footnote or a legend, perhaps
        return None
    # pandas pads a short row in silence, so blanks in the last column call for a count.
    if is_blank.iloc[:, -1].any():
        unquoted = re.sub(rb'"[^"]*"', b"", raw)
        if unquoted.count(sep.encode()) != len(table) * (len(names) - 1):
            return None
    codes = {}
    for place in table.columns.difference(list(marks)):
        codes[place], distinct = pd.factorize(table[place], use_na_sentinel=False)
        cells[place] = np.array(distinct.fillna("").tolist(), dtype=TEXT)
    labels = list(name_columns(names, [True] * len(names)).values())
    for place, column in enumerate(read_cells(cells, labels, decimal, sep)):
        if place in codes:
            table[place] = column.take(codes[place]).reset_index(drop=True)
    return table.set_axis(labels, axis=1)


def _read_body(rows: Iterator[tuple[int, list[str]]], width: int, sep: str) -> Texts:
    """Return the cells below the header, without blank rows."""
    batches, short = [np.empty((0, width), dtype=TEXT)], []
    while batch := list(itertools.islice(rows, _BATCH)):
        for line, row in batch:
            if len(row) == width:
                continue
            if "".join(row[width:]).strip():
                raise DataError(
                    f"Line {line} has {len(row)} cells, but the header has {width}. Put quotes "
                    f"round cells that hold {sep!r}, or check sep= and header=."
                )
            if len(row) < width and "".join(row).strip():
                short.append(line)
            row[:] = [*row, *[""] * width][:width]
        cells = np.strings.strip(np.array([row for _, row in batch], dtype=TEXT))
        batches.append(cells[(cells != "").any(axis=1)])
    if short:
        warn(
            f"{len(short)} line(s) have fewer cells than the header, first line {short[0]}. Their "
            "last columns were read as missing; check that no cell was left out further left.",
            DataWarning,
        )
    return np.concatenate(batches)
