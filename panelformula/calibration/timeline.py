"""Lags and differences as linear filters on a time axis without gaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelformula.data.panel import Term
from panelformula.numerics.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class Timeline:
    """A panel's periods, with ``reach`` spare columns before the first and in each long gap.

    On it, a lag of up to ``reach`` periods is a shift by as many columns.
    """

    columns: Integers  # the column of each of the panel's periods
    positions: Integers  # each column's place in time, as in ``TimeAxis.positions``

    @classmethod
    def around(cls, positions: Integers, reach: int) -> Timeline:
        """Return the timeline of periods at these places in time."""
        wanted = np.unique(positions[:, None] - np.arange(reach + 1))
        return cls(np.searchsorted(wanted, positions), wanted)

    def spread(self, values: Floats) -> Floats:
        """Move (..., T) values to their columns; the spare columns hold zero."""
        spread = np.zeros((*values.shape[:-1], len(self.positions)), dtype=values.dtype)
        spread[..., self.columns] = values
        return spread

    def apply(self, weights: Floats, series: Floats) -> Floats:
        """Return Σ_j weights_j · series_(t−j) in the panel's own periods."""
        lags = np.flatnonzero(weights)
        return np.sum([weights[lag] * series[..., self.columns - lag] for lag in lags], axis=0)


def lag_filters(terms: Sequence[Term]) -> Floats:
    """Write terms of one variable as filters of its least differenced form.

    Row k holds the weights of lags 0, 1, ... that give term k, so ``diff(y)`` and ``lag(y)``
    give [[1, −1], [0, 1]]. The terms may not be leads.
    """
    least = min(term.differences for term in terms)
    reach = max(term.lag + term.differences - least for term in terms)
    filters = np.zeros((len(terms), reach + 1))
    for row, term in zip(filters, terms, strict=True):
        weights = np.polynomial.polynomial.polypow([1, -1], term.differences - least)
        row[term.lag : term.lag + len(weights)] = weights
    return filters


def recover_series(
    filters: Floats, values: Floats, mask: Booleans, timeline: Timeline
) -> Floats | None:
    """Return the series whose filters give the (K, N, T) values, NaN where none reads it.

    Returns None if there is no such series, as when a difference spans several periods.
    """
    series = np.full((len(mask), len(timeline.positions)), np.nan)
    progress = True
    while progress:
        progress = False
        for weights, grid in zip(filters, values, strict=True):
            for lag in np.flatnonzero(weights):
                others = np.where(np.arange(len(weights)) == lag, 0, weights)
                solved = (grid - timeline.apply(others, series)) / weights[lag]
                known = series[:, timeline.columns - lag]
                new = mask & np.isnan(known) & ~np.isnan(solved)
                series[:, timeline.columns - lag] = np.where(new, solved, known)
                progress |= bool(new.any())
    given = np.array([timeline.apply(weights, series)[mask] for weights in filters])
    agrees = np.abs(given - values[:, mask]) <= 1e-9 * np.abs(values).max()
    return series if agrees.all() else None


def recur(shocks: Floats, coefficients: Floats, live: Booleans) -> Floats:
    """Return v_t = shock_t + Σ_j coefficients_j · v_(t−j) in live cells, and the shock elsewhere.

    ``shocks`` and ``live`` are (N, T), and each unit's coefficients on lags 1 to p are (N, p).
    """
    order = coefficients.shape[1]
    values, backwards = shocks.T.copy(), coefficients.T[::-1]
    for period in range(order, len(values) if order else 0):
        values[period] += live[:, period] * (backwards * values[period - order : period]).sum(0)
    return values.T


def largest_roots(coefficients: Floats) -> Floats:
    """Return the largest modulus among the roots of each (N, p) autoregression."""
    count, order = coefficients.shape
    companion = np.tile(np.eye(order, k=-1), (count, 1, 1))
    companion[:, :1] = coefficients[:, None]
    return np.abs(np.linalg.eigvals(companion)).max(axis=1, initial=0)
