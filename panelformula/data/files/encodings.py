"""Find the encoding of a text file."""

from __future__ import annotations

import codecs

from panelformula.errors import DataError, DataWarning, PanelError, warn

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def decode(raw: bytes, encoding: str | None) -> str:
    """Return a file's text, in the given encoding or the one that its bytes show."""
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)]
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    for start, name in enumerate(["utf-16-be", "utf-16-le"]):
        if raw[start:400:2].count(0) > len(raw[:400]) / 4:
            marked.append(name)
    stated = encoding or next(iter(marked), None)
    if "utf-16" in (stated or "").lower() and len(raw) % 2:
        raw = raw.removesuffix(b"\0")  # half a character of padding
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
