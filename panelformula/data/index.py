"""Where each row of a long frame sits in the entity × time grid."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.columns import take_column
from panelformula.data.time_axis import TimeAxis, date_text, read_time_axis
from panelformula.data.value_labels import without_codes
from panelformula.errors import DataError, DataWarning, list_some, suggest, warn
from panelformula.numerics.arrays import Floats, Integers
from panelformula.numerics.memory import require_memory

#: A grid is sparse if it has more cells than this, and less than this share of them have a row.
SMALL_GRID, SPARSE_SHARE = 1_000_000, 0.2
#: The arrays that a fit on the grid holds at its peak: so many, and so many for each variable.
_WORKING_GRIDS, _GRIDS_PER_VARIABLE = 4, 4
#: Past both of these sizes, a grid less than a tenth filled may not have text for its periods.
_MANY_LABELS, _MANY_CELLS = 20_000, 20_000_000


@dataclass(frozen=True, eq=False)
class PanelIndex:
    """The entities, the periods, and each row's cell."""

    entities: pd.Index  # named after the entity column
    time: TimeAxis
    cells: Integers  # entity * T + period, one per row
    #: Whether `to_grid` gives a column with a line for each row, in place of the N × T grid.
    by_rows: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """(N, T)."""
        return len(self.entities), len(self.time)

    @property
    def is_sparse(self) -> bool:
        """Whether the grid is large, and mostly empty."""
        n_cells = self.shape[0] * self.shape[1]
        return n_cells > SMALL_GRID and len(self.cells) < SPARSE_SHARE * n_cells

    @property
    def layout(self) -> tuple[int, int]:
        """The shape of what `to_grid` returns."""
        return (len(self.cells), 1) if self.by_rows else self.shape

    @property
    def places(self) -> Integers:
        """Each row's flat place in what `to_grid` returns."""
        return np.arange(len(self.cells)) if self.by_rows else self.cells

    def as_rows(self) -> PanelIndex:
        """Return the same index, ``by_rows``."""
        twin = replace(self, by_rows=True)
        vars(twin).update(vars(self), by_rows=True)  # the caches still hold, and sorting is slow
        return twin

    def keys_at(self, places: Integers) -> tuple[Integers, Integers]:
        """Return the entity and the period at some of `places`."""
        return np.divmod(self.cells[places] if self.by_rows else places, self.shape[1])

    @cached_property
    def order(self) -> Integers:
        """The rows by entity, then time."""
        return np.arange(len(self.cells)) if self.is_sorted else np.argsort(self.cells)

    def rows_in(self, cells: Integers) -> Integers:
        """Return the row in each of some cells, or −1, without building the grid."""
        if self.is_sorted:
            return find_sorted(self.cells, cells)
        found = find_sorted(self.cells[self.order], cells)
        return np.where(found < 0, -1, self.order[found])

    def require_room(
        self, n_variables: int, purpose: str = "This model", extra_grids: int = 0
    ) -> None:
        """Refuse a grid on which there is no room to work with so many variables."""
        if not self.by_rows:
            require_grid(self.shape, len(self.cells), n_variables, purpose, extra_grids)

    @cached_property
    def is_sorted(self) -> bool:
        """Whether the rows run by entity, then time, without repeats."""
        return bool((self.cells[1:] > self.cells[:-1]).all())

    def shifted_rows(self, steps: int) -> Integers:
        """Return the row of the same entity ``steps`` periods earlier, or -1 if absent."""
        earlier = self.time.shifted(steps)
        if self.is_sparse:
            # A search is much faster for cells that are in order.
            cells, rows = self.cells[self.order], np.empty_like(self.cells)
            periods = cells % self.shape[1]
            cells += (earlier - np.arange(len(earlier)))[periods]
            cells[(earlier < 0)[periods]] = -1
            rows[self.order] = self.rows_in(cells)
            return rows
        rows = np.full(self.shape, -1)
        rows.reshape(-1)[self.cells] = np.arange(len(self.cells))
        rows = rows.take(earlier, axis=1)
        rows[:, earlier < 0] = -1
        return rows.reshape(-1)[self.cells]

    def spread_repeats(self) -> PanelIndex:
        """Give rows that share a cell further lines of the grid, under the same entity."""
        entity, period = np.divmod(self.cells, self.shape[1])
        turn = pd.Series(self.cells).groupby(self.cells).cumcount().to_numpy()
        lines, line = np.unique(turn * self.shape[0] + entity, return_inverse=True)
        entities = self.entities[lines % self.shape[0]]
        return PanelIndex(entities, self.time, line * self.shape[1] + period)

    def to_grid(self, values: Floats | float, out: Floats | None = None) -> Floats:
        """Lay one value per row on the (N, T) grid, with NaN in cells that have no row."""
        out = np.empty(self.layout) if out is None else out
        is_full = len(self.cells) == out.size
        if is_full and (self.by_rows or self.is_sorted or np.ndim(values) == 0):
            out.reshape(-1)[:] = values
            return out
        if not is_full:
            out.fill(np.nan)
        out.reshape(-1)[self.cells] = values
        return out

    def describe_row(self, row: int) -> str:
        """Name a row by its entity and period, for messages."""
        entity, period = divmod(int(self.cells[row]), self.shape[1])
        labels = self.time.labels
        when = date_text(labels[period])
        return f"{self.entities.name} = {self.entities[entity]}, {labels.name} = {when}"


def find_sorted(known: Integers, wanted: Integers) -> Integers:
    """Return the place of each wanted number among increasing ones, or −1."""
    found = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    return np.where(known[found] == wanted, found, -1)


def require_grid(
    shape: tuple[int, int], n_rows: int, n_variables: int, purpose: str, extra_grids: int = 0
) -> None:
    """Refuse, for a ``purpose`` that needs it, a grid whose working arrays would not fit.

    ``extra_grids`` counts the N × T arrays that it holds beyond those of least squares.
    """
    n_cells = shape[0] * shape[1]
    remedy = "Use fewer entities, periods or terms, or free some memory."
    if n_rows < SPARSE_SHARE * n_cells:
        remedy = (
            "Check entity= and time=, or use coarser periods or a part of the data. Pooled and "
            "fixed-effects least squares need only the rows."
        )
    require_memory(
        n_cells * (_WORKING_GRIDS + _GRIDS_PER_VARIABLE * n_variables + extra_grids),
        f"{purpose} needs the whole grid of {shape[0]:,} entities × {shape[1]:,} periods, which "
        f"has {n_cells:,} cells for {n_rows:,} rows.",
        remedy,
    )


def require_column(frame: pd.DataFrame, option: str, name: Any) -> None:
    """Refuse an option whose value is not the name of a column or index level."""
    if not isinstance(name, Hashable):
        raise DataError(f"{option}= takes the name of a column, not a {type(name).__name__}.")
    if name not in frame.columns and name not in frame.index.names:
        known = [*frame.columns, *filter(None, frame.index.names)]
        hint = suggest(name, known) or f" The columns are {list_some(known, 12)}."
        raise DataError(f"{option}={name!r} is not a column of the data.{hint}")


def find_keys(frame: pd.DataFrame, entity: Any, time: Any) -> tuple[pd.Series, pd.Series]:
    """Return the entity and time of each row.

    They are the named columns or levels, else the two levels of a MultiIndex, else the columns
    that the frame's ``attrs`` name, as after Stata's ``xtset``.
    """
    if frame.index.nlevels != 2:
        entity = _declared(frame, "entity") if entity is None else entity
        time = _declared(frame, "time") if time is None else time
    keys = []
    for role, name, other in [("entity", entity, time), ("time", time, entity)]:
        if name is not None:
            require_column(frame, role, name)
            keys.append(take_column(frame, name))
            continue
        if frame.index.nlevels != 2:
            raise DataError(
                f"Say which column is the {role}, with {role}=..., or index the frame by "
                "(entity, time)."
            )
        level = len(keys)
        if isinstance(other, str) and other == frame.index.names[level]:
            level = 1 - level
        values = frame.index.get_level_values(level)
        keys.append(pd.Series(values, name=role if values.name is None else values.name))
    if keys[0].name == keys[1].name:
        raise DataError(f"The entity and the time are both {keys[0].name!r}; name two columns.")
    return keys[0], keys[1]


def _declared(frame: pd.DataFrame, role: str) -> str | None:
    name = frame.attrs.get(role)
    return name if isinstance(name, str) and name in [*frame.columns, *frame.index.names] else None


def build_index(
    entity: pd.Series, time: pd.Series, freq: str | float | None = None, *, unique: bool = True
) -> PanelIndex:
    """Place each row in the grid, refusing missing keys and repeats."""
    if len(entity) == 0:
        raise DataError("The data have no rows; a panel needs at least one.")
    entity_codes, entities = _factorize(entity, "entity", time)
    time_codes, time_labels = _factorize(time, "time", entity)
    if len(time_labels) > _MANY_LABELS and time_labels.dtype.kind == "O":
        _check_text_periods(len(entities), time_labels, len(entity))
    axis, periods = read_time_axis(time_labels, freq, (entity_codes, time_codes))

    if not entities.is_monotonic_increasing:
        try:
            order = entities.argsort()
        except TypeError:
            order = entities.astype(str).argsort()
        entities, entity_codes = entities[order], np.argsort(order)[entity_codes]
    if isinstance(entities, pd.CategoricalIndex):
        entities = without_codes(entities.astype(entities.categories.dtype))
    cells = np.multiply(entity_codes, len(axis), out=entity_codes)
    is_in_order = (periods == np.arange(len(periods))).all()
    cells += time_codes if is_in_order else periods[time_codes]
    index = PanelIndex(entities, axis, cells)
    if unique:
        check_unique(index)
        _warn_of_lookalikes(entities)
    return index


def _factorize(values: pd.Series, role: str, other: pd.Series) -> tuple[Integers, pd.Index]:
    """Return a fresh array with each row's code, and the distinct labels."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":
        # Counting numbers are their own codes, which spares the hash table.
        numbers = values.to_numpy()
        low, high = int(numbers.min()), int(numbers.max())
        if high - low < len(numbers):
            codes = np.subtract(numbers, low, dtype=np.int64)
            seen = np.zeros(high - low + 1, dtype=bool)
            seen[codes] = True
            codes = codes if seen.all() else (seen.cumsum() - 1)[codes]
            return codes, pd.Index(np.flatnonzero(seen) + low, name=values.name)
    try:
        codes, labels = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"The {role} column {values.name!r} holds {values.iloc[0]!r:.60} and the like, which "
            "cannot serve as labels. Convert it to numbers or text."
        ) from None
    labels = labels.to_flat_index()
    labels.name = values.name
    blank = np.flatnonzero(labels.dtype.kind == "O" and labels.to_numpy() == "")
    if codes.min() < 0 or len(blank):
        missing = np.flatnonzero(np.isin(codes, [-1, *blank]))
        raise DataError(
            f"The {role} column {values.name!r} is missing in {len(missing)} row(s), first in row "
            f"{missing[0]} (counting from 0), where {other.name} = "
            f"{other.iloc[missing[0]]!s:.60}. Fill these in, or drop those rows."
        )
    return codes.astype(np.int64, copy=False), labels


def _warn_of_lookalikes(entities: pd.Index) -> None:
    if entities.dtype.kind != "O":
        return
    spellings: dict[str, Any] = {}
    for label in entities.tolist():
        other = spellings.setdefault(str(label).strip().casefold(), label)
        if other is not label:
            warn(
                f"The entities {other!r} and {label!r} in column {entities.name!r} are kept "
                "apart, though they look alike. If they are one, give them one spelling.",
                DataWarning,
            )
            return


def _check_text_periods(n_entities: int, labels: pd.Index, n_rows: int) -> None:
    """Refuse very many labels that few entities share: they are slow to read, and seldom dates."""
    if n_entities * len(labels) > max(_MANY_CELLS, 10 * n_rows):
        raise DataError(
            f"The time column {labels.name!r} has {len(labels):,} labels of text for only "
            f"{n_rows:,} rows, which is past the limit of {_MANY_LABELS:,}. Check entity= and "
            "time=, or convert the column with pd.to_datetime or pd.to_numeric."
        )


def check_unique(index: PanelIndex) -> None:
    """Refuse rows that share a cell."""
    if index.is_sorted:
        return
    if index.is_sparse:
        repeats = np.count_nonzero(np.diff(index.cells[index.order]) == 0)
    else:
        seen = np.zeros(index.shape[0] * index.shape[1], dtype=bool)
        seen[index.cells] = True
        repeats = len(index.cells) - np.count_nonzero(seen)
    if repeats:
        first = int(np.argmax(pd.Series(index.cells).duplicated().to_numpy()))
        hint = _clock_change_hint(index.time, index.cells[first] % index.shape[1])
        raise DataError(
            f"{repeats} row(s) repeat an (entity, time) pair, first {index.describe_row(first)}. "
            f"The time step was read as {index.time.step}. Drop or aggregate the duplicates, or "
            f"check entity=, time= and freq=.{hint}"
        )


def _clock_change_hint(axis: TimeAxis, period: int) -> str:
    """Return advice if a repeated time has no zone, and lies where clocks are put back."""
    label = str(axis.labels[period])
    is_intraday = str(axis.freq).lstrip("0123456789") in ("h", "min", "s")
    if not (is_intraday and re.search(r"[ T](0?[0-3]|23)(:\d\d){1,2}( ?AM)?$", label)):
        return ""
    return (
        " Local clocks repeat an hour when daylight saving ends, and skip one when it starts. If "
        "that is the cause, give the times their UTC offsets, or convert each entity's times with "
        "pd.to_datetime(times).dt.tz_localize(zone, ambiguous='infer')."
    )
