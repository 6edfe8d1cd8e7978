"""A panel that is held as its rows, because most cells of its grid are empty."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.index import PanelIndex, find_sorted, require_grid
from panelformula.data.panel import PanelData
from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.numerics.unit_rows import UnitRows


@dataclass(frozen=True, eq=False)
class SparsePanel(PanelData):
    """A panel whose (N, T) arrays are (rows, 1) instead, sorted by unit and then by period.

    Sums over all the cells work unchanged, and so does code that finds a cell's unit and period
    through `units` and `periods`. Code that treats the two axes as units and periods needs
    `on_grid`.
    """

    cells: Integers = field(kw_only=True)  # unit * T + period, increasing

    @classmethod
    def of_rows(cls, rows: PanelData, index: PanelIndex) -> SparsePanel:
        """Sort arrays that have a line for each row of the index, and keep those in the mask."""
        panel = cls(**_fields(rows), cells=index.cells)
        if index.is_sorted and rows.mask.all():
            return panel
        kept = index.order[rows.mask[index.order, 0]]
        return panel._take(kept, *index.keys_at(kept), index.entities)

    @classmethod
    def of(cls, panel: PanelData) -> SparsePanel:
        """Return any panel as its rows."""
        if isinstance(panel, SparsePanel):
            return panel
        rows = panel._mapped(lambda values: values[..., panel.mask, None])
        return cls(**_fields(panel) | rows, cells=np.flatnonzero(panel.mask))

    @property
    def n_entities(self) -> int:
        """N."""
        return len(self.entities)

    @property
    def n_periods(self) -> int:
        """T."""
        return len(self.time)

    @cached_property
    def unit_counts(self) -> Integers:
        """T_i, each unit's number of observations."""
        return np.diff(np.searchsorted(self.cells, np.arange(self.n_entities + 1) * self.n_periods))

    @property
    def period_counts(self) -> Integers:
        """Each period's number of observations."""
        return np.bincount(self.periods.ravel())

    @cached_property
    def unit_rows(self) -> UnitRows:
        """The run of rows that each unit has."""
        return UnitRows(self.unit_counts)

    @cached_property
    def units(self) -> Integers:
        """Each row's unit."""
        return self.unit_rows.spread(np.arange(self.n_entities))[:, None]

    @cached_property
    def periods(self) -> Integers:
        """Each row's period."""
        return self.cells[:, None] - self.units * self.n_periods

    @property
    def turns(self) -> Integers:
        """Each row's number within its unit, from one."""
        return np.arange(1, self.nobs + 1)[:, None] - self.unit_rows.starts[self.units]

    def unit_sums(self, values: Floats) -> Floats:
        """Add up (..., rows, 1) values by unit."""
        return self.unit_rows.sums(values[..., 0])

    def _unit_products(self, values: Floats, series: Floats) -> Floats:
        return self.unit_sums(values * series[self.periods])

    def sample_cells(self) -> tuple[Integers, Integers]:
        """Return the unit and the period of each row."""
        return self.units.ravel(), self.periods.ravel()

    def places(self, units: Integers, periods: Integers) -> Integers:
        """Return the rows of some units in some periods, or −1."""
        return find_sorted(self.cells, np.where(periods < 0, -1, units * self.n_periods + periods))

    def subscripts(self, part: PanelData) -> tuple[Integers, Integers]:
        """Return where the cells of a part of this panel lie in this one's arrays."""
        lines, columns = super().subscripts(part)
        return self.places(lines, columns), np.zeros(1, dtype=int)

    def select(
        self,
        units: Booleans | Integers | slice = slice(None),
        periods: Booleans | Integers | slice = slice(None),
    ) -> SparsePanel:
        """Take some units (repeats allowed) and periods; those left empty are removed."""
        chosen, is_wanted = np.arange(self.n_entities)[units], np.zeros(self.n_periods, dtype=bool)
        is_wanted[periods] = True
        rows = self.unit_rows.rows_of(chosen)
        kept = (self.mask & is_wanted[self.periods])[rows, 0]
        lines = np.repeat(np.arange(len(chosen)), self.unit_counts[chosen])[kept]
        return self._take(rows[kept], lines, self.periods[rows[kept], 0], self.entities[chosen])

    def _take(
        self, rows: Integers, units: Integers, periods: Integers, entities: pd.Index
    ) -> SparsePanel:
        """Keep some rows, given their periods and their units among ``entities``."""
        (units, used_units), (periods, used_periods) = compact(units), compact(periods)
        return replace(
            self,
            **self._mapped(lambda values: values.take(rows, axis=-2)),
            entities=entities[used_units],
            time=self.time.select(used_periods),
            cells=units * len(used_periods) + periods,
        )

    def on_grid(self, purpose: str, extra_grids: int = 0) -> PanelData:
        """Return the same sample on the N × T grid, if there is room to work with it there."""
        shape = self.n_entities, self.n_periods
        require_grid(shape, self.nobs, 1 + len(self.terms), purpose, extra_grids)
        return PanelData(**_fields(self) | self._mapped(self.to_grid))

    def to_grid(self, values: Floats) -> Floats:
        """Lay (..., rows, 1) values on the (..., N, T) grid, with zero in the empty cells."""
        grid = np.zeros((*values.shape[:-2], self.n_entities, self.n_periods), dtype=values.dtype)
        grid[..., self.units, self.periods] = values
        return grid


def _fields(panel: PanelData) -> dict[str, Any]:
    return {own.name: getattr(panel, own.name) for own in fields(PanelData)}


def compact(codes: Integers) -> tuple[Integers, Integers]:
    """Renumber codes as 0, 1, ... in their order; return them with the old ones that occur."""
    occurs = np.bincount(codes.ravel()) > 0
    return codes if occurs.all() else (occurs.cumsum() - 1)[codes], np.flatnonzero(occurs)
