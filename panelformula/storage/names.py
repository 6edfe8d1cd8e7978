"""The names under which our classes and functions are stored.

A class or function is stored under its bare name and found again by searching the package, so
adding or moving one needs no entry anywhere. Renaming one needs a line in `RENAMED`.
"""

from __future__ import annotations

import functools
import importlib
import pkgutil
from collections import defaultdict
from typing import Any

from panelformula.errors import PanelError

PACKAGE = "panelformula"

#: Stored names that are no longer, or not only, the name in the code. The value is the name
#: today, written as "folder.module:name" if several modules define that name.
RENAMED: dict[str, str] = {
    "UnitRegressions": "UnitDepartures",
}


def is_ours(definition: Any) -> bool:
    """Whether a class or function is defined in this package."""
    return str(getattr(definition, "__module__", "")).partition(".")[0] == PACKAGE


@functools.cache
def _definitions() -> dict[str, list[Any]]:
    """Return the package's classes and functions, listed by name and by "folder.module:name"."""
    found = defaultdict(list)
    package = importlib.import_module(PACKAGE)
    for entry in pkgutil.walk_packages(package.__path__, f"{PACKAGE}."):
        if entry.name.endswith("__main__"):
            continue
        for name, value in vars(importlib.import_module(entry.name)).items():
            is_defined_here = callable(value) and getattr(value, "__module__", "") == entry.name
            if is_defined_here and getattr(value, "__qualname__", "") == name:
                found[name].append(value)
                found[_full_name(value)].append(value)
    return dict(found)


def _full_name(definition: Any) -> str:
    return f"{definition.__module__.removeprefix(PACKAGE + '.')}:{definition.__qualname__}"


def _candidates(name: str) -> list[Any]:
    return _definitions().get(RENAMED.get(name, name), [])


def find(name: str) -> Any:
    """Return the class or function that a stored name stands for."""
    candidates = _candidates(name)
    if not candidates:
        raise PanelError(
            f"The stored results need {name}, which this version of panelformula does not have. "
            "A newer version probably stored them; upgrade it."
        )
    if len(candidates) > 1:
        places = " and ".join(map(_full_name, candidates))
        raise PanelError(
            f"The stored name {name} could mean {places}. This is a fault in panelformula: one of "
            "them needs another name, or RENAMED in storage/names.py must say which is meant."
        )
    return candidates[0]


@functools.cache
def stored_name(definition: Any) -> str | None:
    """Return the name that `find` turns into this class or function; None for a lambda, say.

    One of two namesakes gets its full name, which works until it moves. The tests refuse that.
    """
    names = (definition.__qualname__, *RENAMED, _full_name(definition))
    return next((name for name in names if _candidates(name) == [definition]), None)
