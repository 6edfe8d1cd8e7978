"""The saved file: a zip archive of ``contents.json`` and NumPy arrays, with no pickle in it."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import sys
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from panelformula.errors import PanelError
from panelformula.storage.contents import FORMAT, check_format, decode, encode
from panelformula.storage.names import PACKAGE

PathLike: TypeAlias = str | os.PathLike[str]

_CONTENTS = "contents.json"
_PICKLE_MARK = b"\x80"


def write(value: Any, path: PathLike) -> None:
    """Save a value. If that fails, a file that was at the path stays as it was."""
    steps, arrays = encode(value)
    for array in arrays:
        if type(array) is not np.ndarray or array.dtype.hasobject:
            raise PanelError(
                f"Cannot save {array!r:.80}, of type {type(array).__name__}: a saved file holds "
                "numbers, text, dates and panelformula's own objects. Convert such labels to "
                "text before the fit, or use pickle."
            )
    version = sys.modules[PACKAGE].__version__
    contents = {"format": FORMAT, PACKAGE: version, "arrays": len(arrays), "steps": steps}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_CONTENTS, json.dumps(contents), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Yield a new file, which takes the place of ``path`` in one step once it is complete."""
    target = _as_path(path).resolve()
    if not target.parent.is_dir():
        raise PanelError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise PanelError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: PathLike) -> list[Any]:
    """Return every object in a saved file; the last is the one that was saved."""
    source = _as_path(path)
    if not source.is_file():
        raise PanelError(
            f"There is no file {path}. load() opens what save() wrote; data sets come from "
            "datasets.load() and read_data()."
        )
    with source.open("rb") as file:
        if file.read(1) == _PICKLE_MARK:
            raise PanelError(
                f"{path} is a pickle, which can run code when it is opened. If you trust it, "
                "open it with pickle.load(); save() then writes a file for load()."
            )
        try:
            return _read_archive(file)
        except PanelError:
            raise
        except Exception as error:  # zipfile, json, numpy and pandas each raise their own kinds
            raise PanelError(
                f"{path} is damaged, or was not written by save() ({type(error).__name__}: "
                f"{error}). Files of data are read by read_data()."
            ) from error


def _read_archive(file: IO[bytes]) -> list[Any]:
    with zipfile.ZipFile(file) as archive:
        contents = json.loads(archive.read(_CONTENTS))
        check_format(contents["format"])
        arrays = []
        for number in range(contents["arrays"]):
            with archive.open(f"{number}.npy") as member:
                arrays.append(np.lib.format.read_array(member, allow_pickle=False))
    return decode(contents["steps"], arrays)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise PanelError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()
