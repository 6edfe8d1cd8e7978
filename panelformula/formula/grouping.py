"""Let ``groupby`` inside a term see the entities and the periods."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.index import PanelIndex
from panelformula.errors import FormulaError


class Groups:
    """Groups Series that are labelled by row number as if they were indexed by (entity, time).

    ``time_first`` says that the user's own index is (time, entity), so that level 0 is time.
    """

    def __init__(
        self, index: PanelIndex, columns: Mapping[str, pd.Series], time_first: bool = False
    ) -> None:
        self._index, self._columns, self._time_first = index, columns, time_first

    def group(self, values: pd.Series, by: Any = None, level: Any = None, **options: Any) -> Any:
        """Group the values in order of time, so that "first" and "last" mean what they say."""
        if not is_by_row(values):
            return values.groupby(by, level=level, **options)
        keys = self._keys(values, by, level)
        order = np.argsort(self._index.cells[values.index], kind="stable")
        return values.iloc[order].groupby(keys, **{"observed": True, **options})

    def attach(self, value: Any) -> Any:
        """Return a Series whose own ``groupby`` knows the levels, for the user's functions."""
        return self._series_class(value) if isinstance(value, pd.Series) else value

    @cached_property
    def _series_class(self) -> type[pd.Series]:
        keys = self._keys

        class PanelSeries(pd.Series):  # type: ignore[misc]
            @property
            def _constructor(self) -> Callable[..., pd.Series]:
                return PanelSeries

            def groupby(self, by: Any = None, level: Any = None, **options: Any) -> Any:
                if is_by_row(self):
                    by, level = keys(self, by, level), None
                return super().groupby(by, level=level, **options)

        return PanelSeries

    def _keys(self, values: pd.Series, by: Any, level: Any) -> Any:
        """Return the arguments of ``groupby`` as Series."""
        given = by if level is None else level
        if isinstance(given, list | tuple) and len(given) < max(len(values), 3):
            return [self._key(values, key, level is not None) for key in given]
        return self._key(values, given, level is not None)

    def _key(self, values: pd.Series, key: Any, is_level: bool) -> Any:
        index = self._index
        if isinstance(key, pd.Index) and key.equals(values.index):
            key, is_level = 0, True  # x.index.get_level_values(0)
        if isinstance(key, np.ndarray | list | pd.Categorical):
            return pd.Series(key, values.index, name="group")
        if not (is_level or isinstance(key, str)):
            return key.rename("group") if isinstance(key, pd.Series) and key.name is None else key
        entity, time = (1, 0) if self._time_first else (0, 1)
        units, periods = np.divmod(index.cells, index.shape[1])
        if key in (index.entities.name, entity, entity - 2):
            return pd.Series(index.entities[units], name=index.entities.name)
        if key in (index.time.labels.name, time, time - 2):
            return pd.Series(index.time.labels[periods], name=index.time.labels.name)
        if key in self._columns:
            return self._columns[key]
        raise FormulaError(
            f"groupby() does not know {key!r}. Group by {index.entities.name!r} or "
            f"{index.time.labels.name!r}, or pass the column itself, as in x.groupby(region)."
        )


def is_by_row(values: pd.Series) -> bool:
    """Whether a Series is labelled by row numbers, rather than by groups."""
    return values.index.name is None and values.index.dtype.kind == "i"


def refuse_group_summary(left: Any, right: Any) -> None:
    """Refuse arithmetic between rows and groups, which pandas would match by their labels."""
    both = isinstance(left, pd.Series) and isinstance(right, pd.Series)
    if both and is_by_row(left) != is_by_row(right):
        raise FormulaError(
            "It combines one value for each row with one for each group. To repeat a group's "
            "value in its rows, write x.groupby(g).transform('mean')."
        )
