"""Read a series, a wide frame or a panel variable as rows of consecutive observations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.index import PanelIndex, build_index, find_keys
from panelformula.errors import DataError, list_some
from panelformula.numerics.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class SeriesRows:
    """N series on one time axis. Each may start late or end early, but has no gap."""

    source: Any
    values: Floats  # (N, T), NaN before a series starts and after it ends
    names: pd.Index
    starts: Integers  # (N,)
    lengths: Integers  # (N,)
    index: PanelIndex | None  # for a panel variable

    @property
    def is_single(self) -> bool:
        """Whether the caller gave one series, and not a collection of them."""
        return self.index is None and np.ndim(self.source) == 1

    def like_source(self, values: Floats) -> Any:
        """Give (N, T) values the type and labels of the input."""
        source = self.source
        if isinstance(source, pd.DataFrame):
            return pd.DataFrame(values.T, index=source.index, columns=source.columns)
        if isinstance(source, pd.Series):
            flat = values[0] if self.index is None else values.reshape(-1)[self.index.cells]
            return pd.Series(flat, index=source.index, name=source.name)
        return values[0] if self.is_single else values.T


def read_series(x: Any) -> SeriesRows:
    """Read one series, the columns of a table, or the units of an (entity, time) Series."""
    frame = _as_table(x)
    values, names, periods, index = table_numbers(frame, "x").T, frame.columns, frame.index, None
    positions = np.arange(len(frame))
    if frame.index.nlevels > 1:
        if not isinstance(x, pd.Series):
            raise DataError("x is a long frame; pass one of its columns, such as x['name'].")
        index = build_index(*find_keys(frame, None, None))
        index.require_room(1, "A fractional filter")
        values, names = index.to_grid(values[0]), index.entities
        periods, positions = index.time.labels, index.time.positions
    elif isinstance(periods, pd.DatetimeIndex | pd.PeriodIndex) and not (
        periods.is_monotonic_increasing and periods.is_unique
    ):
        raise DataError("The dates of x must increase down the rows; use x.sort_index().")

    seen = np.isfinite(values)
    if seen.all() and positions[-1] - positions[0] + 1 == len(positions):
        starts = np.zeros(len(values), dtype=int)
        return SeriesRows(x, values, names, starts, starts + len(positions), index)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise DataError(
            f"x has {np.isinf(values).sum()} infinite value(s), first in {names[row]} at "
            f"{periods[column]}. Replace them, or change the transformation."
        )
    starts, lengths = seen.argmax(axis=1), seen.sum(axis=1)
    spans = positions[::-1][seen[:, ::-1].argmax(axis=1)] - positions[starts] + 1
    broken = np.flatnonzero((spans > lengths) & (lengths > 0))
    if len(broken):
        places = np.flatnonzero(seen[broken[0]])
        before = places[np.argmax(np.diff(positions[places]) > 1)]
        raise DataError(
            f"Fractional filters need series without gaps, but {list_some(names[broken])} have "
            f"some, the first after {periods[before]}. Fill them in, or keep a complete stretch."
        )
    return SeriesRows(x, values, names, starts, lengths, index)


def _as_table(x: Any) -> pd.DataFrame:
    if not isinstance(x, pd.DataFrame | pd.Series):
        x = np.asarray(x)
    if x.ndim not in (1, 2) or x.size == 0:
        raise DataError(
            f"x must be a series, or a table with a series in each column; its shape is {x.shape}."
        )
    return x if isinstance(x, pd.DataFrame) else pd.DataFrame(x, copy=False)


def table_numbers(frame: pd.DataFrame, name: str) -> Floats:
    """Return a wide table's values, refusing a column that does not hold real numbers."""
    for dtype in set(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype) or dtype.kind in "bc":
            column = frame.columns[[own == dtype for own in frame.dtypes]][0]
            raise DataError(
                f"Column {column!r} of {name} holds {dtype} values, not numbers. Convert it with "
                "pd.to_numeric, or move it to the index."
            )
    return frame.to_numpy(dtype=float, na_value=np.nan)
