"""The base classes of everything that users receive and may keep."""

from __future__ import annotations

from typing import Any, Self

from panelformula.storage import archive
from panelformula.storage.contents import FORMAT, Steps, check_format, decode, encode
from panelformula.storage.fields import fields_of, upgrade_in_place
from panelformula.storage.names import PACKAGE


def _restore(version: int, steps: Steps, arrays: list[Any]) -> Any:
    """Rebuild a pickled object."""
    check_format(version)
    return decode(steps, arrays)[-1]


# This is the only path in a pickle of ours. The package's top level keeps it for ever.
_restore.__module__ = PACKAGE


def reduce(value: Any) -> tuple[Any, ...]:
    """Return what pickle needs to store a value in the current format."""
    return _restore, (FORMAT, *encode(value))


class Portable:
    """Pickles, with all that it holds, as arrays and built-in types."""

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Only pickles of format 1 come here. Those of results wrap their fields.
        vars(self).update(state["fields"] if state.keys() == {"format", "fields"} else state)
        upgrade_in_place(self, set())

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(fields_of(self))
        return twin


class Stored(Portable):
    """Can also be saved to a file for `panelformula.load`."""

    def save(self, path: archive.PathLike) -> None:
        """Write a file that `panelformula.load` opens under any later version.

        The file holds arrays and built-in types, so it does not depend on the versions of
        Python or pandas. A saved fit includes the columns of the data that its formula uses.
        The file appears whole or not at all, and replaces any that is at ``path``.

        Parameters
        ----------
        path : str or path
            The file's name, to which nothing is added. The usual ending is ``.pfm``.

        Examples
        --------
        >>> import panelformula as pfm
        >>> results = pfm.panel("y ~ x", pfm.simulate.factor_panel()).fit()
        >>> results.save("fit.pfm")  # doctest: +SKIP
        """
        archive.write(self, path)
