"""The arrays that every estimator reads."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from panelformula.data.averaged import AveragedVariables
from panelformula.data.groups import Grouping
from panelformula.data.lag_polynomial import Base, LagPolynomial
from panelformula.data.time_axis import TimeAxis
from panelformula.errors import DataError, list_some
from panelformula.numerics.arrays import Booleans, Floats, Integers

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Term:
    """A column of the design, and its time structure.

    For ``lag(diff(log(p), 4))``, the variable is ``diff(log(p), 4)``, the base is ``log(p)``, and
    the polynomial is (L − L⁵) log(p). The first two are labels; compute with the polynomial.
    """

    name: str
    polynomial: LagPolynomial
    variable: str  # the name without the lag
    base: str  # the same without differences, or just the same if they cannot be taken out
    lag: int = 0  # the lag that ``variable`` leaves out
    predetermined: bool = False  # built from lags of the response
    #: An excluded instrument is a column of the panel too, but has no coefficient.
    role: Literal["exogenous", "endogenous", "instrument"] = "exogenous"

    @classmethod
    def plain(cls, name: str) -> Term:
        """Return a term with no time operator."""
        return cls(name, LagPolynomial.of([((Base(name, frozenset([name])), 0), 1.0)]), name, name)


@dataclass(frozen=True, eq=False)
class PanelData:
    """A response and its regressors on a dense entity × time grid.

    Cells outside the sample hold zero, so sums over the grid are sums over the sample.
    Every entity and period has at least one observation; ``time.positions`` shows gaps.
    The arrays are shared between fits and must never be written to.
    """

    y: Floats  # (N, T)
    x: Floats  # (K, N, T)
    mask: Booleans  # (N, T), true in the sample
    response: Term
    terms: tuple[Term, ...]
    entities: pd.Index
    time: TimeAxis
    dropped: Mapping[str, int] = field(default_factory=dict)  # rows left out, by reason
    #: Series on which each unit has its own coefficients, such as cross-section averages.
    common: pd.DataFrame | None = None  # (T, m)
    #: The user's weights, (N, T): positive in the sample and zero outside it.
    weights: Floats | None = None
    #: The groups that have effects or are clusters, by name.
    groups: Mapping[str, Grouping] = field(default_factory=dict)
    #: The variables that ``cce(averages=...)`` or ``cce(sample="all")`` asks for.
    averaged: AveragedVariables | None = None
    #: Whether the jackknife may let its halves overlap, where they would be too short.
    halves_may_overlap: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """The regressors' names."""
        return tuple(term.name for term in self.terms)

    @property
    def n_entities(self) -> int:
        """N."""
        return self.mask.shape[0]

    @property
    def n_periods(self) -> int:
        """T."""
        return self.mask.shape[1]

    @cached_property
    def unit_counts(self) -> Integers:
        """T_i, each unit's number of observations."""
        return np.count_nonzero(self.mask, axis=1)

    @property
    def period_counts(self) -> Integers:
        """Each period's number of observations."""
        return np.count_nonzero(self.mask, axis=0)

    @cached_property
    def units(self) -> Integers:
        """Each cell's unit, in a shape that broadcasts to the mask's."""
        return np.arange(self.n_entities)[:, None]

    @cached_property
    def periods(self) -> Integers:
        """Each cell's period, in a shape that broadcasts to the mask's."""
        return np.arange(self.n_periods)

    @property
    def turns(self) -> Integers:
        """Each observation's number within its unit, from one."""
        return np.cumsum(self.mask, axis=1)

    def unit_sums(self, values: Floats) -> Floats:
        """Add up (..., N, T) values by unit."""
        return values.sum(axis=-1)

    def sample_cells(self) -> tuple[Integers, Integers]:
        """Return the unit and the period of each observation, in the order of the mask."""
        units, periods = np.nonzero(self.mask)
        return units, periods

    def places(self, units: Integers, periods: Integers) -> Integers:
        """Return the places in `sample_cells` of some units in some periods, or −1."""
        places = np.full((self.n_entities + 1, self.n_periods + 1), -1)  # a spare line and column
        places[:-1, :-1][self.mask] = np.arange(self.nobs)
        return np.asarray(places[units, periods])

    def subscripts(self, part: PanelData) -> tuple[Integers, Integers]:
        """Return where the cells of a part of this panel lie in this one's arrays."""
        lines = self.entities.get_indexer(part.entities)
        return lines[part.units], self.time.locate(part.time.positions)[part.periods]

    def on_grid(self, purpose: str, extra_grids: int = 0) -> PanelData:
        """Return the panel on the N × T grid, where all but a `SparsePanel` are already."""
        return self

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return int(self.unit_counts.sum())

    @property
    def is_balanced(self) -> bool:
        """Whether every unit is observed in every period."""
        return self.nobs == self.n_entities * self.n_periods

    @property
    def is_dynamic(self) -> bool:
        """Whether a regressor is built from the response's own past."""
        return any(term.predetermined for term in self.terms)

    @property
    def is_uniform(self) -> bool:
        """Whether every cell is observed, and counts the same."""
        return self.weights is None and self.is_balanced

    @cached_property
    def cell_weights(self) -> Floats:
        """The weights, scaled to average one over the sample; without weights, the mask."""
        return self.mask if self.weights is None else self.weights * self.nobs / self.weights.sum()

    @property
    def unit_weights(self) -> Floats | None:
        """Each unit's mean weight, (N,): its part in cross-section averages and mean groups."""
        if self.weights is None:
            return None
        return self.unit_sums(self.cell_weights) / self.unit_counts

    @property
    def unit_shares(self) -> Floats:
        """`unit_weights` that add up to one; 1/N each without weights."""
        weights = np.ones(self.n_entities) if self.unit_weights is None else self.unit_weights
        return weights / weights.sum()

    def weighted(self, values: Floats) -> Floats:
        """Multiply (..., N, T) values by `cell_weights`; without weights, return them uncopied."""
        return values if self.weights is None else values * self.cell_weights

    def scaled(self, values: Floats, power: int = 1) -> Floats:
        """Multiply by the weights' square roots, which makes weighted least squares ordinary.

        ``power=-1`` undoes it.
        """
        if self.weights is None:
            return values
        return values * (np.where(self.mask, self.cell_weights, 1) ** (power / 2) * self.mask)

    def unit_mean(self, values: Floats) -> Floats:
        """Average (N, ...) values over the units, with `unit_weights`."""
        if self.weights is None:
            return values.mean(axis=0)
        return np.tensordot(self.unit_shares, values, axes=1)

    def unweighted(self) -> PanelData:
        """Return the same sample without its weights."""
        return self if self.weights is None else replace(self, weights=None)

    def select(
        self,
        units: Booleans | Integers | slice = slice(None),
        periods: Booleans | Integers | slice = slice(None),
    ) -> PanelData:
        """Take some units (repeats allowed) and periods; those left empty are removed."""
        rows, columns = np.arange(self.n_entities)[units], np.arange(self.n_periods)[periods]
        mask = self.mask.take(rows, axis=0).take(columns, axis=1)
        rows, columns = rows[mask.any(axis=1)], columns[mask.any(axis=0)]

        def take(values: Floats) -> Floats:
            values = values.take(rows, axis=-2)
            return values if len(columns) == self.n_periods else values.take(columns, axis=-1)

        return replace(
            self,
            **self._mapped(take),
            entities=self.entities[rows],
            time=self.time.select(columns),
            common=None if self.common is None else self.common.iloc[columns],
            averaged=None if self.averaged is None else self.averaged.take(rows),
        )

    def _mapped(self, move: Callable[[Floats], Floats]) -> dict[str, Any]:
        """Return the fields that have a value for each cell, with the cells rearranged."""
        return {
            "y": move(self.y),
            "x": move(self.x),
            "mask": move(self.mask),
            "weights": None if self.weights is None else move(self.weights),
            "groups": {name: group.mapped(move) for name, group in self.groups.items()},
        }

    def keep(self, cells: Booleans, reason: str) -> PanelData:
        """Restrict the sample to ``cells``, broadcast to (N, T), and count what is lost."""
        mask = self.mask & cells
        lost = self.nobs - int(np.count_nonzero(mask))
        if lost == 0:
            return self
        if lost == self.nobs:
            raise DataError(
                f"The sample is empty: all {lost} remaining rows are left out ({reason}). "
                "Use a longer panel or a smaller model."
            )
        dropped = {**self.dropped, reason: self.dropped.get(reason, 0) + lost}
        kept = replace(self, mask=mask, dropped=dropped).select()
        if (self.mask & ~mask)[mask.any(axis=1)].any():  # or else only whole units have gone
            for values in (kept.y, kept.x, kept.weights):
                if values is not None:
                    np.copyto(values, 0, where=~kept.mask)
        return kept

    def keep_terms(self, kept: Booleans) -> PanelData:
        """Keep the regressors that are flagged."""
        places = np.flatnonzero(kept)
        if len(places) == len(self.terms):
            return self
        # A run of columns, such as all but the intercept, needs no copy.
        is_run = len(places) > 0 and places[-1] - places[0] == len(places) - 1
        x = self.x[places[0] : places[-1] + 1] if is_run else self.x[places]
        return replace(self, x=x, terms=tuple(self.terms[place] for place in places))

    def without_intercept(self) -> PanelData:
        """Remove the intercept, if there is one."""
        return self.keep_terms(np.array([name != INTERCEPT for name in self.names], dtype=bool))

    def without_instruments(self) -> PanelData:
        """Remove the excluded instruments, if there are any."""
        return self.keep_terms(np.array([term.role != "instrument" for term in self.terms], bool))

    def canonical_order(self) -> Integers:
        """Order the units by their data, not their labels, whatever the units of measurement.

        Random draws and sample splits go through this order, so that relabelling the
        entities changes no result.
        """
        weights = np.random.default_rng(0).standard_normal(self.n_periods)
        keys = [
            self._unit_products(values - values.sum() / self.nobs * self.mask, weights)
            for values in (*self.x[::-1], self.y)
        ]
        return np.lexsort(keys)

    def _unit_products(self, values: Floats, series: Floats) -> Floats:
        return values @ series

    def period_means(self, values: Floats) -> Floats:
        """Average (..., N, T) values over the units observed in each period, weighted."""
        if (weights := self.unit_weights) is not None:
            return weights @ values / (weights @ self.mask)
        return values.sum(axis=-2) / np.count_nonzero(self.mask, axis=0)

    def require_no_gaps(self, method: str) -> None:
        """Refuse holes inside a unit's series; units may still start and end at will."""
        positions = self.time.positions
        first = self.mask.argmax(axis=1)
        last = self.n_periods - 1 - self.mask[:, ::-1].argmax(axis=1)
        broken = np.flatnonzero(positions[last] - positions[first] + 1 > self.unit_counts)
        if len(broken) == 0:
            return
        cases = []
        for unit in broken[:3]:
            seen = np.flatnonzero(self.mask[unit])
            gap = np.argmax(np.diff(positions[seen]) > 1)
            before, after = self.time.labels[seen[gap]], self.time.labels[seen[gap + 1]]
            cases.append(f"{self.entities[unit]} between {before} and {after}")
        raise DataError(
            f"{method} needs series without gaps, but {len(broken)} unit(s) have some: "
            f"{list_some(cases)}. pfm.balance(data, ...) finds a complete block."
        )

    def to_series(self, values: Floats, name: str | None = None) -> pd.Series:
        """Label the sample's cells of an (N, T) array by (entity, time)."""
        index = pd.MultiIndex(
            levels=[self.entities, self.time.labels],
            codes=self.sample_cells(),
            names=[self.entities.name, self.time.labels.name],
            verify_integrity=False,
        )
        return pd.Series(values[self.mask], index=index, name=name)
