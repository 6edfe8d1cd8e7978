"""Lags and differences as linear filters on a time axis without gaps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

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
        return series[..., self.columns[:, None] - lags] @ weights[lags]


def recur(shocks: Floats, coefficients: Floats, live: Booleans) -> Floats:
    """Return v_t = shock_t + Σ_j coefficients_j · v_(t−j) in live cells, and the shock elsewhere.

    ``shocks`` and ``live`` are (N, T), and each unit's coefficients on lags 1 to p are (N, p).
    """
    order = coefficients.shape[1]
    values, backwards = shocks.T.copy(), coefficients.T[::-1]
    for period in range(order, len(values) if order else 0):
        values[period] += live[:, period] * (backwards * values[period - order : period]).sum(0)
    return values.T
