"""The functions and constants that a formula takes from the user's program, as they were."""

from __future__ import annotations

import functools
import io
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle
import pandas as pd

from panelformula.errors import PanelError, PanelWarning, warn
from panelformula.storage.bytecode import THIS_PYTHON, ForeignBytecodeError, unpickle
from panelformula.storage.names import is_ours
from panelformula.storage.stored import Portable, reduce


@dataclass(frozen=True)
class Snapshot:
    """An object as it was when the model was built, with the globals that it reads."""

    #: Tried in order: the object itself and, for a function in a module, the way to import it.
    pickles: tuple[bytes, ...]
    python: str = THIS_PYTHON
    failure: str = ""  # why there is no pickle


@dataclass(frozen=True, eq=False, repr=False)
class UserObjects(Portable, Mapping[str, Any]):
    """The user's objects by name. Each is unpickled only when a formula is evaluated."""

    snapshots: dict[str, Snapshot] = field(default_factory=dict)
    #: The one pickle in which format 1 kept them all, with no record of the Python.
    format_1: bytes | None = None

    @functools.cached_property
    def _originals(self) -> dict[str, Any]:
        """The objects themselves, in the process that built the model."""
        return {}

    @classmethod
    def capture(cls, objects: Mapping[str, Any]) -> UserObjects:
        """Take a snapshot of each object."""
        captured = cls()
        captured.supply(objects)
        return captured

    def supply(self, objects: Mapping[str, Any]) -> None:
        """Take snapshots of these objects, in place of any under the same names."""
        self.snapshots.update({name: _snapshot(value) for name, value in objects.items()})
        self._originals.update(objects)

    def _warn_of_losses(self) -> None:
        for name, snapshot in self.snapshots.items():
            if snapshot.failure:
                warn(
                    f"{name!r} in the formula is left out, since {snapshot.failure}. The estimates "
                    "are stored, but predict() will need load(path, functions=...).",
                    PanelWarning,
                )

    def _format_1_objects(self) -> dict[str, Any]:
        try:
            return {} if self.format_1 is None else dict(unpickle(self.format_1, None))
        except Exception as error:  # the user's modules may raise anything
            if self.snapshots:  # the user has supplied them
                return {}
            reason = _explain(error, "another version of Python")
            raise _unavailable("NAME", "What the formula takes from your program", reason) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._format_1_objects() | self.snapshots)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    def __getitem__(self, name: str) -> Any:
        if name not in self.snapshots:
            return self._format_1_objects()[name]
        snapshot = self.snapshots[name]
        # The original serves while neither it nor its globals have changed.
        if name in self._originals and _snapshot(self._originals[name]) == snapshot:
            return self._originals[name]
        reasons = []
        for pickled in snapshot.pickles:
            try:
                return unpickle(pickled, snapshot.python)
            except Exception as error:
                reasons.append(_explain(error, snapshot.python))
        if name in self._originals:  # it cannot be copied, so it has to serve as it is now
            return self._originals[name]
        raise _unavailable(name, f"{name!r} in the formula", snapshot.failure or reasons[0])


def _explain(error: Exception, python: str) -> str:
    if isinstance(error, ForeignBytecodeError):
        python = python.replace("cpython-3", "Python 3.")
        return f"the code was compiled by {python}, and this Python cannot run it"
    return f"{type(error).__name__}: {error}"


def _unavailable(name: str, subject: str, reason: str) -> PanelError:
    return PanelError(
        f"{subject} could not be restored: {reason}. The stored estimates are not affected. To "
        "evaluate the formula again, define what it needs and open the saved file with "
        f"pfm.load(path, functions={{{name!r}: ...}}); results.save(path) writes that file. Or "
        "fit the model again."
    )


def _snapshot(value: Any) -> Snapshot:
    pickles, failure = [], ""
    for copies_functions in (True, False):
        file = io.BytesIO()
        pickler = _Pickler(file, copies_functions)
        try:
            pickler.dump(value)
            pickles.append(file.getvalue())
        except Exception as error:  # an open file or a lock among its globals, say
            failure = f"it could not be stored ({type(error).__name__}: {error})"
        if not pickler.has_copied:
            break
    return Snapshot(tuple(pickles), failure="" if pickles else failure)


class _Pickler(cloudpickle.Pickler):
    """cloudpickle, which stores a script's function with just the globals that it reads.

    With ``copies_functions``, it does so for the functions in the user's own modules too.
    """

    def __init__(self, file: io.BytesIO, copies_functions: bool) -> None:
        super().__init__(file, protocol=4)
        self._copies_functions, self.has_copied = copies_functions, False

    def reducer_override(self, value: Any) -> Any:
        if type(value) in (pd.DataFrame, pd.Series) or isinstance(value, pd.Index):
            return reduce(value)
        reduced = super().reducer_override(value)
        is_by_name = reduced is NotImplemented and isinstance(value, types.FunctionType)
        if self._copies_functions and is_by_name and _is_users(value):
            self.has_copied = True
            return self._dynamic_function_reduce(value)
        return reduced


def _is_users(function: types.FunctionType) -> bool:
    """Whether a function comes from a file outside Python and its installed packages."""
    file = getattr(sys.modules.get(function.__module__), "__file__", None)
    return file is not None and not is_ours(function) and not _is_installed(file)


@functools.cache
def _is_installed(file: str) -> bool:
    path = Path(file).resolve()
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return in_packages or path.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())
