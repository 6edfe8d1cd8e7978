"""Read the fields of our objects, and fill objects from stored fields.

A new field with a default needs nothing here. A field that is renamed, removed or reshaped needs
a function in ``old_fields.py``.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

from panelformula.errors import PanelError
from panelformula.storage.names import is_ours

Fields: TypeAlias = dict[str, Any]
Upgrade: TypeAlias = Callable[[Fields], None]

UPGRADES: dict[type, Upgrade] = {}


def upgrades(kind: type) -> Callable[[Upgrade], Upgrade]:
    """Register the function that brings the stored fields of a class up to date."""
    return functools.partial(UPGRADES.setdefault, kind)


def fields_of(instance: Any) -> Fields:
    """Return what is stored of an object: its fields, without its caches."""
    if dataclasses.is_dataclass(instance):
        return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
    return _without_caches(type(instance), vars(instance))


def _without_caches(kind: type, fields: Fields) -> Fields:
    return {
        name: value
        for name, value in fields.items()
        if not isinstance(getattr(kind, name, None), functools.cached_property)
    }


def fill(instance: Any, fields: Fields) -> None:
    """Give an empty object its stored fields, upgraded, and defaults for those that it lacks."""
    kind: Any = type(instance)
    for ancestor in reversed(kind.__mro__):
        if ancestor in UPGRADES:
            UPGRADES[ancestor](fields)
    if dataclasses.is_dataclass(kind):
        _match_fields(kind, fields)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def _match_fields(kind: Any, fields: Fields) -> None:
    """Add the defaults of a dataclass; refuse fields that it would ignore or cannot do without."""
    declared = {field.name: field for field in dataclasses.fields(kind)}
    for name, field in declared.items():
        if name not in fields and field.default is not dataclasses.MISSING:
            fields[name] = field.default
        elif name not in fields and field.default_factory is not dataclasses.MISSING:
            fields[name] = field.default_factory()
    if unmatched := sorted(declared.keys() ^ fields.keys()):
        raise PanelError(
            f"The stored {kind.__name__} differs from this version's in {', '.join(unmatched)}. "
            "If a newer panelformula stored it, upgrade. If an older one did, this is a fault in "
            "panelformula: the field needs a default, or a function in old_fields.py."
        )


def upgrade_in_place(value: Any, seen: set[int]) -> None:
    """Upgrade an object that pickle has rebuilt from format 1, and all of ours that it holds."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, functools.partial):
        held = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, tuple | list):
        held = list(value)
    elif isinstance(value, dict):
        held = list(value.values())
    elif is_record(value):
        held = list(vars(value).values())
    else:
        return
    for part in held:
        upgrade_in_place(part, seen)
    if is_record(value):
        fields = _without_caches(type(value), vars(value))
        vars(value).clear()
        fill(value, fields)


def is_record(value: Any) -> bool:
    """Whether a value is an instance of a class of ours, or of a user's subclass, with fields."""
    return not isinstance(value, tuple | BaseException) and any(map(is_ours, type(value).__mro__))
