"""Put new rows on the time axis of a fit, beside the old rows that supply their lags."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelformula.data.columns import column_names, take_column
from panelformula.data.index import PanelIndex, build_index, find_keys
from panelformula.data.value_labels import as_labels
from panelformula.errors import DataError, suggest
from panelformula.formula.values import exact_column
from panelformula.numerics.arrays import Integers


@dataclass(frozen=True, eq=False)
class Rows:
    """The columns that a formula reads, and each row's cell."""

    index: PanelIndex
    columns: Mapping[str, pd.Series]

    def select(self, rows: Integers) -> Rows:
        """Keep some rows, on the same grid."""
        columns = {
            name: own.iloc[rows].reset_index(drop=True) for name, own in self.columns.items()
        }
        return Rows(replace(self.index, cells=self.index.cells[rows]), columns)


def new_keys(frame: pd.DataFrame, names: tuple[object, object]) -> tuple[pd.Series, pd.Series]:
    """Return the entity and time of new rows, by the names that they had in the fit."""
    known = {*frame.columns, *frame.index.names}
    found = [name if name in known else None for name in names]
    if None in found and frame.index.nlevels != 2:
        raise DataError(f"New data need the columns {names[0]!r} and {names[1]!r}.")
    entity, time = find_keys(frame, *found)
    return entity.rename(names[0]), time.rename(names[1])


def new_columns(
    frame: pd.DataFrame, names: Collection[str], optional: Collection[str]
) -> dict[str, pd.Series]:
    """Return the columns of new rows that are there, refusing to do without the others."""
    available = column_names(frame)
    for name in names:
        if name not in available and name not in optional:
            raise DataError(f"New data need the column {name!r}.{suggest(name, available)}")
    return {name: exact_column(take_column(frame, name)) for name in names if name in available}


def join_rows(
    keys: tuple[pd.Series, pd.Series],
    columns: Mapping[str, pd.Series],
    old_keys: tuple[pd.Series, pd.Series],
    old: Rows,
) -> tuple[Rows, Integers]:
    """Return the new rows followed by the old ones that they do not replace, and their sources.

    A row's source is the old row in the same cell, or −1. The periods of the fit keep their
    positions. A column that the new rows lack is read from their sources.
    """
    size, axis = len(keys[0]), old.index.time
    entity, time = map(_stack, keys, old_keys)
    try:
        index = build_index(entity, time, axis.freq, unique=False)
    except DataError as error:
        raise DataError(f"The new rows cannot be joined to those of the fit. {error}") from None
    new_cells, old_cells = index.cells[:size], index.cells[size:]
    moved = index.time.positions[old_cells % index.shape[1]]
    moved -= axis.positions[old.index.cells % len(axis)]
    if (moved != moved[0]).any():
        raise DataError(
            f"The new periods in {time.name!r} do not fit the time axis of the fit, whose step is "
            f"{axis.step}. Write them as in the data of the fit."
        )
    kept = np.flatnonzero(~np.isin(old_cells, new_cells))
    replaced = pd.Index(old_cells).get_indexer(new_cells)
    joined = {}
    for name, column in old.columns.items():
        new = columns[name] if name in columns else column.reindex(replaced)
        joined[name] = _stack(new, column.iloc[kept])
    shifted = replace(index.time, positions=index.time.positions - moved[0])
    joint = PanelIndex(index.entities, shifted, np.append(new_cells, old_cells[kept]))
    return Rows(joint, joined), np.append(replaced, kept)


def _stack(new: pd.Series, old: pd.Series) -> pd.Series:
    new = as_labels(new, old)
    is_categorical = isinstance(old.dtype, pd.CategoricalDtype)
    if is_categorical and new.dropna().isin(old.cat.categories).all():
        new = new.astype(object).astype(old.dtype)
    if new.dtype == old.dtype or {new.dtype.kind, old.dtype.kind} <= set("iuf"):
        parts = [part for part in (new, old) if len(part)]
        return pd.concat(parts or [old], ignore_index=True).rename(old.name)
    joined = pd.Series(np.append(new.to_numpy(object), old.to_numpy(object)), name=old.name)
    return joined.astype("category") if is_categorical else joined
