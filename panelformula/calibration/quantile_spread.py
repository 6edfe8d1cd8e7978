"""Errors whose quantiles move with the regressors, so that each quantile has its own slopes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.numerics.arrays import Floats

#: Neighbouring quantiles lie at least this many times as far apart as their slopes move them.
_MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class QuantileSpread:
    """An increasing map of each cell's error, which takes its J quantiles to their targets."""

    knots: Floats  # (J, N, 1), the units' quantiles before the map
    targets: Floats  # (J, N, T), the cells' quantiles after it

    @classmethod
    def between(cls, knots: Floats, tilts: Floats, centre: int) -> QuantileSpread:
        """Add (J, N, T) tilts to (N, J) quantiles, and move apart those that would cross."""
        knots = knots.T[..., None]
        needed = _MARGIN * (-np.diff(tilts, axis=0)).max(axis=2, keepdims=True)
        widening = np.cumsum(np.maximum(needed - np.diff(knots, axis=0), 0), axis=0)
        widening = np.concatenate([np.zeros_like(knots[:1]), widening])
        return cls(knots, knots + widening - widening[centre] + tilts)

    def reshape(self, errors: Floats) -> Floats:
        """Return the (N, T) errors after the map: cubic between the knots, and linear outside.

        A kink would make the density jump at a fitted quantile, and the estimate there would
        not be normal. Slopes that are harmonic means of the secants keep the cubics increasing.
        """
        gaps, rises = np.diff(self.knots, axis=0), np.diff(self.targets, axis=0)
        gaps = np.where(gaps > 0, gaps, np.inf)
        secants = np.pad(rises / gaps, ((1, 1), (0, 0), (0, 0)), constant_values=1)
        sums = secants[:-1] + secants[1:]
        slopes = 2 * secants[:-1] * secants[1:] / np.where(sums > 0, sums, 1)
        share = np.clip((errors - self.knots[:-1]) / gaps, 0, 1)
        bends = share * (1 - share) * ((1 - share) * slopes[:-1] - share * slopes[1:])
        inside = rises * share**2 * (3 - 2 * share) + np.diff(self.knots, axis=0) * bends
        below = slopes[0] * np.minimum(errors - self.knots[0], 0)
        above = slopes[-1] * np.maximum(errors - self.knots[-1], 0)
        return self.targets[0] + below + inside.sum(axis=0) + above
