"""Turn an object into a list of steps and a list of arrays, and back.

Each step is a list: a word that says what it builds, then the arguments. An argument is None, a
truth value, a number, a string, or ``[n]`` for what step n built. An object that is held twice
is built once. The last step builds the whole.
"""

from __future__ import annotations

import enum
import functools
import math
import types
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from panelformula.errors import PanelError
from panelformula.storage import labelled, names
from panelformula.storage.fields import fields_of, fill, is_record
from panelformula.storage.labelled import Recipe

#: Raise this only if older versions would misread the steps, and keep reading the older steps.
FORMAT = 2

Steps: TypeAlias = list[list[Any]]

_LITERALS = (type(None), bool, int, str)
_COLLECTIONS = (tuple, list, frozenset, set)
_METHODS = (types.MethodType, types.BuiltinMethodType)


def check_format(version: int) -> None:
    """Refuse a format that this version does not know."""
    if version > FORMAT:
        raise PanelError("These results were stored by a newer panelformula; upgrade it.")


def encode(value: Any) -> tuple[Steps, list[Any]]:
    """Return the steps that build a value, and the arrays that they refer to.

    Objects that no step can build, such as labels of a user's own class, are listed among the
    arrays. Pickle can store them; a saved file cannot.
    """
    writer = _Writer()
    writer.write(value)
    return writer.steps, writer.arrays


class _Writer:
    def __init__(self) -> None:
        self.steps: Steps = []
        self.arrays: list[Any] = []
        # Each value is kept beside its step, so that no later value can take its id.
        self._written: dict[int, tuple[list[int], Any]] = {}

    def write(self, value: Any) -> Any:
        """Add the steps that build a value, and return the argument that stands for it."""
        if type(value) in _LITERALS or (type(value) is float and math.isfinite(value)):
            return value
        if id(value) not in self._written:
            word, *arguments = _recipe(value) or self._set_aside(value)
            self.steps.append([word, *map(self.write, arguments)])
            self._written[id(value)] = [len(self.steps) - 1], value
        return self._written[id(value)][0]

    def _set_aside(self, value: Any) -> Recipe:
        if type(value) is np.ndarray and not value.flags.forc:
            value = value.copy()  # older versions of numpy cannot unpickle other memory layouts
        self.arrays.append(value)
        return "array", len(self.arrays) - 1


def _recipe(value: Any) -> Recipe | None:
    """Return the word and the arguments that build a value, or None to store it as it is."""
    if isinstance(value, np.ndarray):
        return _array_recipe(value)
    if isinstance(value, np.generic):
        return "scalar", np.asarray(value)
    if type(value) is float:
        return "float", repr(value)
    if type(value) is bytes:
        return "bytes", np.frombuffer(value, np.uint8)
    if type(value) in (slice, range):
        return type(value).__name__, value.start, value.stop, value.step
    if isinstance(value, enum.Enum):
        return ("member", type(value), value.name) if names.is_ours(type(value)) else None
    if type(value) is functools.partial:
        return "partial", value.func, value.args, value.keywords
    if isinstance(value, _METHODS):
        is_ours = is_record(value.__self__) and not isinstance(value.__self__, type)
        return ("method", value.__self__, value.__name__) if is_ours else None
    if isinstance(value, type) or (callable(value) and hasattr(value, "__qualname__")):
        name = names.stored_name(value) if names.is_ours(value) else None
        return None if name is None else ("name", name)
    if is_record(value) and isinstance(value, str):
        return "annotated text", type(value), str.__str__(value), fields_of(value)
    if is_record(value):
        if hasattr(type(value), "_warn_of_losses"):  # it holds something that cannot be stored
            value._warn_of_losses()
        return "object", type(value), fields_of(value)
    return _collection_recipe(value) or labelled.take_apart(value)


def _array_recipe(array: Any) -> Recipe | None:
    if isinstance(array, np.memmap):
        return "as is", np.asarray(array)
    if type(array) is not np.ndarray or array.dtype != object:
        return None
    flat = array.ravel()
    # A column of text repeats a few labels. Other values are not pooled: 1 equals 1.0 and True.
    if set(map(type, flat)) == {str}:
        places = {label: place for place, label in enumerate(dict.fromkeys(flat))}
        codes = np.fromiter(map(places.get, flat), np.min_scalar_type(len(places)), len(flat))
        return "objects", array.shape, list(places), codes
    return "objects", array.shape, list(flat), None


def _collection_recipe(value: Any) -> Recipe | None:
    if isinstance(value, tuple) and names.is_ours(type(value)) and hasattr(value, "_asdict"):
        return "named tuple", type(value), value._asdict()
    if isinstance(value, dict | types.MappingProxyType):
        return "dict", *(part for pair in value.items() for part in pair)
    kind = next((kind for kind in _COLLECTIONS if isinstance(value, kind)), None)
    return None if kind is None else (kind.__name__, *value)


def _object(kind: type, fields: Mapping[str, Any]) -> Any:
    instance: Any = object.__new__(kind)
    fill(instance, dict(fields))
    return instance


def _annotated_text(kind: type[str], text: str, fields: Mapping[str, Any]) -> str:
    instance = str.__new__(kind, text)
    fill(instance, dict(fields))
    return instance


def _named_tuple(kind: Any, fields: Mapping[str, Any]) -> Any:
    if not issubclass(kind, tuple):
        raise TypeError(f"{kind} is not a named tuple")
    return kind(**fields)


def _objects(shape: tuple[int, ...], values: list[Any], codes: Any) -> Any:
    array = np.fromiter(values, object, len(values))
    return (array if codes is None else array[codes]).reshape(shape)


#: The keys are part of the stored format. No builder calls a function that the steps name.
_BUILDERS: dict[str, Callable[..., Any]] = {
    "scalar": lambda array: array[()],
    "float": float,
    "bytes": lambda array: array.tobytes(),
    "slice": slice,
    "range": range,
    "tuple": lambda *parts: parts,
    "list": lambda *parts: list(parts),
    "set": lambda *parts: set(parts),
    "frozenset": lambda *parts: frozenset(parts),
    "dict": lambda *parts: dict(zip(parts[::2], parts[1::2], strict=True)),
    "objects": _objects,
    "name": names.find,
    "object": _object,
    "annotated text": _annotated_text,
    "named tuple": _named_tuple,
    "member": lambda kind, name: kind.__members__[name],
    "method": lambda owner, name: types.MethodType(getattr(type(owner), name), owner),
    "partial": lambda function, args, keywords: functools.partial(function, *args, **keywords),
    **labelled.BUILDERS,
}


def decode(steps: Steps, arrays: list[Any]) -> list[Any]:
    """Return what each step builds; the last is the value that was encoded."""
    builders: dict[str, Callable[..., Any]] = {**_BUILDERS, "array": arrays.__getitem__}
    built: list[Any] = []
    for word, *arguments in steps:
        values = [built[part[0]] if type(part) is list else part for part in arguments]
        built.append(builders[word](*values))
    return built
