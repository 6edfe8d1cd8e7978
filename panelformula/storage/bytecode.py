"""Unpickle a user's function, unless it holds the bytecode of another Python.

Running such bytecode crashes the interpreter, and so can merely building its code object.
"""

from __future__ import annotations

import dis
import io
import opcode
import pickle
import sys
import types
from typing import Any

#: Names the dialect of bytecode, as in "cpython-311".
THIS_PYTHON = str(sys.implementation.cache_tag)


class ForeignBytecodeError(Exception):
    """A function was compiled by another version of Python."""


def unpickle(pickled: bytes, python: str | None) -> Any:
    """Open what cloudpickle wrote under ``python``, which is None if it was not recorded."""
    return _Unpickler(pickled, python).load()


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, python: str | None) -> None:
        super().__init__(io.BytesIO(pickled))
        self._python = python

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if module.startswith("cloudpickle") and name == "_builtin_type":
            return lambda kind: self._code if kind == "CodeType" else found(kind)
        if module.startswith("cloudpickle") and name == "_make_skeleton_class":
            # Given a class's tracking id, cloudpickle would overwrite the user's live class.
            return lambda *parts: found(*parts[:4], None, *parts[5:])
        return found

    def _code(self, *parts: Any) -> types.CodeType:
        instructions = next(part for part in parts if isinstance(part, bytes))
        if not (self._python == THIS_PYTHON if self._python else is_native(instructions)):
            raise ForeignBytecodeError
        return types.CodeType(*parts)


def is_native(instructions: bytes) -> bool:
    """Whether bytecode of unknown origin is in the dialect of the running Python.

    Each version numbers its operations, and pads them with empty cache entries, in its own way.
    Native bytecode has this version's RESUME, only operations that it knows, exactly their
    padding, and no jump to before its start.
    """
    operations, place = instructions[::2], 0
    names = {number: name for name, number in dis.opmap.items()}
    while place < len(operations):
        number = operations[place]
        name = names.get(number, "CACHE")
        if name == "CACHE" or name.startswith("INSTRUMENTED"):
            return False
        end = place + 1 + _padding(name)
        if end > len(operations) or any(operations[place + 1 : end]):
            return False
        if "BACKWARD" in name and instructions[2 * place + 1] > end:
            return False
        place = end
    return dis.opmap["RESUME"] in operations


def _padding(name: str) -> int:
    sizes = vars(opcode)["_inline_cache_entries"]  # a list by number until 3.12, then by name
    return int(sizes.get(name, 0) if isinstance(sizes, dict) else sizes[dis.opmap[name]])
