"""Unpack compressed files and archives, up to a limit on their expanded size."""

from __future__ import annotations

import bz2
import functools
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Mapping
from pathlib import PurePosixPath
from typing import Any

from panelformula.errors import DataError, DataWarning, PanelError, list_some, warn

#: A file may expand to this many bytes however small it is.
ALWAYS_UNPACKED = 200_000_000
#: Beyond that, it may expand by this factor, up to the largest size.
MAX_EXPANSION, MAX_UNPACKED = 250, 1_000_000_000
_MAX_LAYERS = 4
_CHUNK = 1 << 22

_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00|\]\x00\x00[\x00-\xff]{2}\xff{8}": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_SYSTEM_FILE = re.compile(r"(^|/)(__MACOSX/|\.[^./]|Thumbs\.db$)")
_DOCUMENT = re.compile(
    r"meta[-_ ]?data|read[-_ ]?me|licen[cs]e\b|codebook|_Label\."
    r"|\.(pdf|docx?|html?|md|xml|json|do)$",
    re.IGNORECASE,
)


def unpack(raw: bytes, member: str | None) -> bytes:
    """Return the data file inside gzip, bzip2, xz, zip and tar layers; a workbook stays whole."""
    limit = min(max(ALWAYS_UNPACKED, MAX_EXPANSION * len(raw)), MAX_UNPACKED)
    for _ in range(_MAX_LAYERS + 1):
        try:
            inner, is_archive = _open_layer(raw, member, limit)
        except (PanelError, Warning, MemoryError):
            raise
        except Exception as error:  # each decompressor has errors of its own
            kind = "as Excel data or a zip archive" if raw[:2] == b"PK" else "as an archive"
            raise DataError(
                f"It cannot be opened {kind}, and may be damaged ({error!s:.200}). Download or "
                "save it again."
            ) from error
        if inner is None:
            if member is not None:
                raise PanelError("member= applies only to zip and tar archives.")
            return raw
        raw, member = inner, None if is_archive else member
    raise DataError(f"It is compressed more than {_MAX_LAYERS} times over; unpack it first.")


def _open_layer(raw: bytes, member: str | None, limit: int) -> tuple[bytes | None, bool]:
    """Return what the outer layer holds (None if there is no layer), and whether it had members."""
    for signature, opener in _STREAMS.items():
        if re.match(signature, raw):
            return _read_within(functools.partial(_from_start, opener, raw), limit), False
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            sizes = {own.filename: own.file_size for own in archive.infolist() if not own.is_dir()}
            if not _WORKBOOK_PARTS.isdisjoint(sizes):
                _check_size(sum(sizes.values()), limit)
                return None, False
            name = _choose_member(sizes, member)
            _check_size(sizes[name], limit)
            return _read_within(functools.partial(archive.open, name), limit), True
    if raw[257:263] in (b"ustar\0", b"ustar "):
        with tarfile.open(fileobj=io.BytesIO(raw)) as tape:
            name = _choose_member({own.name: own.size for own in tape if own.isfile()}, member)
            return _read_within(functools.partial(tape.extractfile, name), limit), True
    return None, False


def _from_start(opener: Callable[..., Any], raw: bytes) -> Any:
    return opener(io.BytesIO(raw))


def _read_within(open_stream: Callable[[], Any], limit: int) -> bytes:
    """Read a stream whole. A long one is measured first, so a refusal takes little memory."""
    chunks, size = [], 0
    with open_stream() as stream:
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            _check_size(size, limit)
            if size <= ALWAYS_UNPACKED:
                chunks.append(chunk)
    if size <= ALWAYS_UNPACKED:
        return b"".join(chunks)
    chunks.clear()
    with open_stream() as stream:
        return stream.read(size)


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise DataError(
            f"It expands to more than {limit / 1e6:,.0f} MB. The limit for an archive or "
            f"compressed file is {MAX_EXPANSION} times its size, but at least "
            f"{ALWAYS_UNPACKED // 10**6} MB and at most {MAX_UNPACKED // 10**9} GB. If you trust "
            "it, unpack it yourself, or save it as CSV or Parquet."
        )


def _choose_member(sizes: Mapping[str, int], member: str | None) -> str:
    """Return the member that was asked for, or else the largest that is no documentation."""
    names = [name for name in sizes if not _SYSTEM_FILE.search(name)]
    if not names:
        raise DataError("The archive holds no files.")
    if member is not None:
        exact = [name for name in names if member in (name, PurePosixPath(name).name)]
        found = exact or [name for name in names if member.lower() in name.lower()]
        if len(found) != 1:
            raise DataError(
                f"member={member!r} must match one file of the archive, which holds "
                f"{list_some(names, 12)}."
            )
        return found[0]
    tables = [name for name in names if not _DOCUMENT.search(name)] or names
    chosen, *others = sorted(tables, key=lambda name: (-sizes[name], name))
    if others:
        warn(
            f"The archive's largest file, {chosen!r}, was read; it also holds "
            f"{list_some(map(repr, others))}. Choose with member= (--member on the command line).",
            DataWarning,
        )
    return chosen
