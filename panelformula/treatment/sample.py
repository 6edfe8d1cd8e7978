"""Which cells are treated, their event times, and which cells a counterfactual can use."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from panelformula.data.panel import PanelData
from panelformula.data.time_axis import date_text
from panelformula.data.variables import Variables
from panelformula.errors import DataError, DataWarning, EstimationError, list_some
from panelformula.estimators.estimate import Note
from panelformula.numerics.arrays import Booleans, Floats, Integers

NEVER_TREATED, UNTREATED = "never-treated", "untreated"


@dataclass(frozen=True, eq=False)
class TreatedSample:
    """A panel with its treatment."""

    panel: PanelData
    treated: Booleans  # (N, T), false outside the sample
    event_time: Floats  # (N, T); NaN where no switch-on dates the cell
    never_treated: Booleans  # (N,)

    @property
    def untreated(self) -> Booleans:
        """The sample's untreated cells."""
        return self.panel.mask & ~self.treated

    @property
    def treated_units(self) -> Integers:
        """The rows of the units that have a treated cell."""
        return np.flatnonzero(self.treated.any(axis=1))

    @property
    def weights(self) -> Floats:
        """Each cell's weight, (N, T); zero outside the sample."""
        return self.panel.cell_weights.astype(float)

    def is_donor(self, donors: str) -> Booleans:
        """Flag the units from whose untreated cells the slopes and common shocks are fitted."""
        return self.never_treated | (donors == UNTREATED)

    def keep(self, cells: Booleans, reason: str) -> TreatedSample:
        """Restrict the sample to ``cells``, broadcast to (N, T)."""
        panel = self.panel.keep(cells, reason)
        grid = self.grid_of(panel)
        treated, never_treated = self.treated[grid] & panel.mask, self.never_treated[grid[0][:, 0]]
        return TreatedSample(panel, treated, self.event_time[grid], never_treated)

    def grid_of(self, part: PanelData) -> tuple[Integers, ...]:
        """Return the index that picks a smaller panel's cells out of this one's arrays."""
        rows = self.panel.entities.get_indexer(part.entities)
        return np.ix_(rows, self.panel.time.labels.get_indexer(part.time.labels))


def read_treatment(variables: Variables, column: str) -> TreatedSample:
    """Return the complete rows with their treatment. Incomplete rows still date the switches."""
    status, index = variables.extras[column], variables.index
    known = ~np.isnan(status)
    if (odd := known & (status != 0) & (status != 1)).any():
        row, period = np.argwhere(odd)[0]
        raise DataError(
            f"The treatment {column} must be 0 or 1, but is {status[row, period]:g} for "
            f"{index.entities[row]} in {date_text(index.time.labels[period])}, and neither in "
            f"{odd.sum()} row(s) in all. Make a column that is 1 in the treated periods of treated "
            "units and 0 elsewhere."
        )
    panel = variables.into_panel()
    rows = index.entities.get_indexer(panel.entities)
    grid = np.ix_(rows, index.time.labels.get_indexer(panel.time.labels))
    treated, clock = status == 1, event_times(status, index.time.positions)
    sample = TreatedSample(
        panel, treated[grid] & panel.mask, clock[grid], ~treated[grid].any(axis=1)
    ).keep(known[grid], f"missing {column}")
    if not sample.treated.any():
        raise DataError(f"The treatment {column} is 0 in every complete row; nothing is treated.")
    if not sample.untreated[sample.treated_units].any():
        raise DataError(
            f"No treated unit has an untreated period, so nothing shows how it would have fared. "
            f"{column} must be 1 only while the policy is in force: if it marks the treated "
            "group, multiply it by an indicator of the periods after adoption."
        )
    return sample


def event_times(status: Floats, positions: Integers) -> Floats:
    """Count periods since the last switch-on in treated cells, and down to the next in others.

    ``status`` is 0, 1 or NaN. A switch-on is a 1 whose last known predecessor is 0; it has
    event time 0.
    """
    last_known = np.maximum.accumulate(
        np.where(np.isnan(status), 0, np.arange(status.shape[1])), axis=1
    )
    switches = np.zeros(status.shape, dtype=bool)
    switches[:, 1:] = (status[:, 1:] == 1) & (np.take_along_axis(status, last_known, 1) == 0)[
        :, :-1
    ]
    dates = np.where(switches, positions, np.nan)
    latest = np.fmax.accumulate(dates, axis=1)
    coming = np.fmin.accumulate(dates[:, ::-1], axis=1)[:, ::-1]
    return positions - np.where(status == 1, latest, coming)


def usable_part(
    sample: TreatedSample, donors: str, per_unit: int, per_period: int
) -> tuple[TreatedSample, tuple[Note, ...]]:
    """Leave out units with too few untreated periods, and periods with too few donors."""
    short = f"fewer than {per_unit} untreated periods" if per_unit > 1 else "no untreated period"
    thin = f"fewer than {per_period} {donors} units" if per_period > 1 else f"no {donors} unit"
    first = sample
    while True:
        units = sample.untreated.sum(axis=1) >= per_unit
        periods = sample.untreated[units & sample.is_donor(donors)].sum(axis=0) >= per_period
        if not sample.treated[units].any():
            raise EstimationError(
                f"Every treated unit has {short} that the model can use. Use fewer factors, "
                "averages or effects, or data that start earlier."
            )
        if not sample.treated[np.ix_(units, periods)].any():
            raise EstimationError(
                f"Every treated period has {thin}, so the policy cannot be told from a common "
                "shock. Add units that are untreated in those periods, or use fewer factors."
            )
        if units.all() and periods.all():
            break
        sample = sample.keep(units[:, None], f"in units with {short}")
        periods = sample.untreated[sample.is_donor(donors)].sum(axis=0) >= per_period
        sample = sample.keep(periods, f"in periods with {thin}")

    lost_units = first.panel.entities.difference(sample.panel.entities, sort=False)
    lost_periods = first.panel.time.labels.difference(sample.panel.time.labels, sort=False)
    losses = ((lost_units, "unit", short), (lost_periods.map(date_text), "period", thin))
    return sample, tuple(
        Note(f"{len(lost)} {what}(s) with {cause} are left out: {list_some(lost)}.", DataWarning)
        for lost, what, cause in losses
        if len(lost)
    )


def require_linked_periods(sample: TreatedSample, donors: str) -> None:
    """Refuse units whose periods no chain of donors links, which leaves their level unknown."""
    cells = sample.untreated[sample.is_donor(donors)]
    if cells.all(axis=1).any():
        return
    links = sparse.csr_array(cells.astype(float))
    _, block = connected_components(links.T @ links, directed=False)
    mask = sample.panel.mask
    split = np.where(mask, block, -1).max(axis=1) > np.where(mask, block, len(block)).min(axis=1)
    if split.any():
        names = list_some(sample.panel.entities[split])
        raise EstimationError(
            f"No {donors} units link the earlier periods of {names} with the later ones, so their "
            "counterfactuals are not identified. Leave them out, or add units that are untreated "
            "across the break."
        )


def hold_out(sample: TreatedSample, periods: int) -> TreatedSample:
    """Drop the treated cells, and mark the last ``periods`` before each switch-on as treated."""
    rest = sample.keep(~sample.treated, "treated")
    return replace(rest, treated=rest.panel.mask & (rest.event_time >= -periods))
