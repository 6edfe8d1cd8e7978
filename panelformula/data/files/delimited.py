"""Read CSV and TSV files, however they were saved."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from panelformula.data.files.cells import TEXT, Texts, is_number, read_cells, sure_mark
from panelformula.data.files.layout import HEAD_ROWS, find_header, is_footnote, name_columns
from panelformula.errors import DataError, DataWarning, PanelError, warn

_SEPARATORS = ("\t", ";", "|", ",")
_BATCH = 250  # rows held as Python objects at a time; more would wake the garbage collector
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_delimited(
    raw: bytes, encoding: str | None, sep: str | None, decimal: str | None, header: int | None
) -> pd.DataFrame:
    """Return the table in a text file's bytes."""
    text = _decode(raw, encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise DataError("It is not text. Save it as CSV, Excel, Stata or Parquet.")
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):  # Excel's hint, a line of its own
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    sep = sep or _find_separator(text)
    rows = _rows(text, sep)
    head = list(itertools.islice(rows, max(HEAD_ROWS, header or 0)))
    place = find_header([row for _, row in head], header)
    names = head[place][1]
    if len(head) >= HEAD_ROWS and len(head) > place + 1:
        frame = _read_regular(text, head[place:], sep, decimal)
        if frame is not None:
            return frame
    cells = _read_body(itertools.chain(head[place + 1 :], rows), len(names), sep)
    kept = name_columns(names, (cells != "").any(axis=0).tolist())
    labels = list(kept.values())
    columns = read_cells([cells[:, place] for place in kept], labels, decimal, sep)
    return pd.DataFrame(dict(enumerate(columns))).set_axis(labels, axis=1)


def _decode(raw: bytes, encoding: str | None) -> str:
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)]
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    for start, name in enumerate(["utf-16-be", "utf-16-le"]):
        if raw[start:400:2].count(0) > len(raw[:400]) / 4:
            marked.append(name)
    stated = encoding or next(iter(marked), None)
    try:
        return raw.decode(stated or "utf-8")
    except LookupError:
        raise PanelError(f"encoding={encoding!r} is unknown; try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        start = error.start
    remedy = "pass its encoding, such as encoding='cp1250' (--encoding on the command line)"
    text = raw.decode("cp1252", errors="replace")
    # UTF-8 with a few stray bytes is no code page: it would give one name two spellings.
    salvaged = raw.decode("utf-8", errors="replace")
    is_damaged = len(raw) - len(salvaged) > salvaged.count("\ufffd")
    if stated or is_damaged or "\ufffd" in text or "\0" in text:
        raise DataError(
            f"Line {line} is not {stated or 'UTF-8'} text. Save the file as UTF-8, or {remedy}."
        )
    sample = text[max(0, start - 15) : start + 15]
    warn(
        f"The file is not UTF-8, and was read as Windows-1252; line {line} then holds "
        f"{sample!r}. If that is garbled, {remedy}.",
        DataWarning,
    )
    return text


def _lines(text: str) -> Iterator[str]:
    # A StringIO would hold the whole text again, at four bytes a character.
    return io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="")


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
        return n_cut * sum(map(is_number, cells)) / max(1, len(cells)), n_cut

    best = max(_SEPARATORS, key=score)
    return best if score(best)[1] or not score(" ")[0] else " "


def _rows(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the line on which it starts."""
    reader = csv.reader(_lines(text), delimiter=sep, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # A quote left open swallows the rows after it.
            if reader.line_num > line and any(
                cell.count(sep) >= max(2, len(row) - 1) and re.search("[\r\n]", cell)
                for cell in row
            ):
                raise csv.Error("a quoted cell runs over other rows")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {line} has a quote that is not closed ({error}); mend it.") from None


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
    """Return the cells below the header, without blank rows and footnotes."""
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
    cells = np.concatenate(batches)
    while len(cells) and is_footnote(cells[-1].tolist()):
        cells, short = cells[:-1], short[:-1]
    if short:
        warn(
            f"{len(short)} line(s) have fewer cells than the header, first line {short[0]}. Their "
            "last columns were read as missing; check that no cell was left out further left.",
            DataWarning,
        )
    return cells
