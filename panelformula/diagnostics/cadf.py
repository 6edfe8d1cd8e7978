"""The units' Dickey-Fuller regressions, plain or with the averages of Pesaran (2007)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelformula.data.time_axis import TimeAxis
from panelformula.diagnostics.residuals import lagged
from panelformula.numerics.arrays import Booleans, Floats, Integers, inverse_root
from panelformula.numerics.projection import project
from panelformula.numerics.unit_regressions import squares, sweep

#: The limits of the table that benchmarks/cips_table.py makes.
MOST_LAGS, LEAST_FREEDOM = 8, 4


@dataclass(frozen=True, eq=False)
class Regressions:
    """The units' regressions; ``usable`` flags those that exist, and the rest describes them."""

    usable: Booleans
    t_ratios: Floats
    ssr: Floats
    counts: Integers
    freedom: Integers


@dataclass(frozen=True, eq=False)
class TestedSeries:
    """The (N, T) series that are tested, NaN where missing."""

    levels: Floats
    time: TimeAxis
    trend: bool
    constant: bool = True
    averages: bool = True  # whether the regressions hold the cross-section averages

    @cached_property
    def changes(self) -> Floats:
        """The first differences."""
        return self.levels - lagged(self.levels, self.time, fill=np.nan)

    @cached_property
    def drift(self) -> Floats:
        """The average change in each period."""
        return np.nansum(self.changes, axis=0) / np.maximum((~np.isnan(self.changes)).sum(0), 1)

    @cached_property
    def average(self) -> Floats:
        """The cumulated average change, which does not jump as units come and go."""
        path = np.cumsum(self.drift)
        return path if self.constant else path + np.nanmean(self.levels - path)

    @property
    def deterministic(self) -> Floats:
        """The constant and the trend, (T, d)."""
        return self.time.positions[:, None] ** np.arange(float(self.constant + self.trend))

    def periods_needed(self, lags: int) -> int:
        """Return the length of the shortest series that has a regression."""
        return self._common(lags).shape[1] + 2 * (lags + 1) + LEAST_FREEDOM

    def sample(self, lags: int) -> Booleans:
        """Flag the cells that have a change and ``lags`` earlier ones."""
        seen = ~np.isnan(self.changes)
        return np.logical_and.reduce([lagged(seen, self.time, lag) for lag in range(lags + 1)])

    def regress(self, lags: int, lost: int | None = None) -> Regressions:
        """Regress Δy on y₋₁, ``lags`` past changes and averages, where ``lost`` lags exist."""
        mask = self.sample(lags if lost is None else lost)
        counts = mask.sum(axis=1)
        freedom = counts - self._common(lags).shape[1] - lags - 1
        usable = freedom >= LEAST_FREEDOM
        if not usable.any():
            return Regressions(usable, *[counts[usable]] * 4)
        gram = self._grams(np.nan_to_num(self.levels[None, usable]), mask[usable], lags)[0]
        size = squares(np.where(mask, self.changes, 0)[usable])
        exists = (inverse_root(gram)[1] == lags + 2) & (gram[:, 0, 0] > 1e-20 * size)
        usable[usable] = exists
        t_ratios, ssr = _t_ratios(gram[exists], freedom[usable])
        return Regressions(usable, t_ratios, ssr, counts[usable], freedom[usable])

    def t_ratios_of(self, levels: Floats, fits: Regressions, lags: int) -> Floats:
        """Run the regressions of ``fits`` on other (B, n, T) series, with the observed averages."""
        return _t_ratios(self.grams_of(levels, fits, lags), fits.freedom)[0]

    def grams_of(self, levels: Floats, fits: Regressions, lags: int) -> Floats:
        """Return the cross-products behind `t_ratios_of`."""
        return self._grams(levels, self.sample(lags)[fits.usable], lags)

    def _common(self, lags: int) -> Floats:
        if not self.averages:
            return self.deterministic
        changes = [lagged(self.drift, self.time, lag) for lag in range(lags + 1)]
        return np.column_stack([self.deterministic, self.average - self.drift, *changes])

    def _grams(self, levels: Floats, mask: Booleans, lags: int) -> Floats:
        """Return the (B, n, m, m) cross-products of Δy, y₋₁ and past changes, net of averages."""
        past, periods = lagged(levels, self.time), mask.any(axis=0)
        changes = levels - past
        own = [changes, past, *(lagged(changes, self.time, lag) for lag in range(1, lags + 1))]
        # Unlike an index, `compress` keeps each series contiguous.
        grids = [grid for values in own for grid in values.compress(periods, axis=-1)]
        net = project(grids, mask.compress(periods, axis=-1), self._common(lags)[periods]).resid
        net = net.reshape(lags + 2, len(levels), *net.shape[1:]).transpose(1, 2, 0, 3)
        return net @ net.swapaxes(2, 3)


def _t_ratios(grams: Floats, freedom: Integers) -> tuple[Floats, Floats]:
    """Return the t ratio on y₋₁, and the sum of squared residuals."""
    swept = sweep(grams)[0]
    ssr = swept[..., 0, 0]
    return swept[..., 0, 1] / np.sqrt(-swept[..., 1, 1] * ssr / freedom), ssr
