"""Refuse a computation that would not fit in memory, before it starts."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import psutil

from panelformula.errors import DataError

_NEGLIGIBLE = 200_000_000  # bytes
#: Where Linux states a container's limit, in the second and the first version of cgroups.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_memory() -> int:
    """Return the bytes that this process can still take without swapping."""
    free = int(psutil.virtual_memory().available)
    for path in _LIMIT_FILES:
        with suppress(OSError, ValueError):  # there is no container, or its limit is "max"
            free = min(free, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
    return max(free, 0)


def require_memory(n_numbers: float, cause: str, remedy: str) -> None:
    """Refuse to hold so many floats, with a sentence on the cause and one on the remedy."""
    needed = 8 * n_numbers
    if needed > _NEGLIGIBLE and needed > (free := free_memory()):
        raise DataError(
            f"{cause} That takes about {needed / 1e9:,.1f} GB of memory, but only "
            f"{free / 1e9:,.1f} GB is free. {remedy}"
        )
