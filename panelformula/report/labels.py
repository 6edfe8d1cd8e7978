"""The names that a user gives to terms, responses, units and rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

from panelformula.errors import PanelError
from panelformula.formula.term_names import comparable
from panelformula.report.maths import literal

LabelMap: TypeAlias = Mapping[Any, str] | None


class Labels:
    """Finds a name's label, however the name is spelt. What it returns is marked text."""

    def __init__(self, labels: LabelMap) -> None:
        if labels is not None and not hasattr(labels, "items"):
            raise PanelError(
                'labels must be a dict of names and what to print, such as {"log(y)": "Output"}, '
                f"not {type(labels).__name__}."
            )
        given = {} if labels is None else {str(name): str(own) for name, own in labels.items()}
        self._labels = {comparable(name): own for name, own in given.items()} | given

    def get(self, *names: Any) -> str | None:
        """Return the label for any of a thing's names, or None."""
        if not self._labels:
            return None
        keys = [*map(str, names), *(comparable(str(name)) for name in names)]
        return next((self._labels[key] for key in keys if key in self._labels), None)

    def __call__(self, *names: Any) -> str:
        """Return the label, or else the first name as it stands."""
        label = self.get(*names)
        return literal(names[0]) if label is None else label
