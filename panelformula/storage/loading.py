"""Open a saved file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from panelformula.errors import PanelError, suggest
from panelformula.storage import archive
from panelformula.storage.user_objects import UserObjects


def load(path: archive.PathLike, *, functions: Mapping[str, Any] | None = None) -> Any:
    """Open results, a model, a test or anything else that its ``save`` method wrote.

    Opening a file neither unpickles nor evaluates anything. Its formula and the user's functions
    are code, however, and they run when the formula is evaluated again, as in ``predict``. Nor is
    this a defence against a file that was forged. So open only files that you trust.

    Parameters
    ----------
    path : str or path
    functions : dict, optional
        Functions of your own that the formula calls, by name, to use in place of the stored
        ones. ``predict`` needs them if another version of Python saved the file.

    Returns
    -------
    object
        Of the class that was saved.

    Examples
    --------
    >>> import tempfile
    >>> import panelformula as pfm
    >>> results = pfm.panel("y ~ x | fe(entity)", pfm.simulate.factor_panel()).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results.save(f"{folder}/fit.pfm")
    ...     loaded = pfm.load(f"{folder}/fit.pfm")
    >>> loaded.params.equals(results.params)
    True
    """
    if not isinstance(functions, Mapping | None):
        raise PanelError("functions must be a dict from names in the formula to functions.")
    built = archive.read(path)
    if functions:
        _supply([part for part in built if isinstance(part, UserObjects)], functions)
    return built[-1]


def _supply(holders: list[UserObjects], functions: Mapping[str, Any]) -> None:
    known = [name for holder in holders for name in holder.snapshots]
    for name in functions:
        if name not in known and not any(holder.format_1 for holder in holders):
            raise PanelError(
                f"The saved formula takes no {name!r} from your program; remove it from "
                f"functions.{suggest(name, known)}"
            )
    for holder in holders:
        wanted = functions if holder.format_1 else functions.keys() & holder.snapshots.keys()
        holder.supply({name: functions[name] for name in wanted})
