"""A robust fit's maximum, kept so that fits that leave out a few units can start there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.estimators.estimate import Estimate
from panelformula.numerics.arrays import Floats, Integers

_LEAST_SHARE = 0.85


@dataclass(frozen=True, eq=False)
class RobustStart:
    """The parameters of the robust likelihood, in the data's units."""

    signatures: Floats  # (N,), from `unit_signatures`
    positions: Integers  # (T,)
    slopes: dict[str, float]
    period_coefs: Floats  # (T, q + r): any time effects, then the factors
    mean_loading: Floats  # (r,)
    variances: Floats  # (N,)
    cells: Floats  # (N, T): the cells' weights, which are low for outliers

    def locate(self, panel: PanelData) -> tuple[Integers, Integers] | None:
        """Return the rows and columns of a panel's units, or None if it is too far from here.

        It must hold most of the units, each whole and once. A bootstrap draw does not, and from
        here its search would often end at a lower maximum.
        """
        order, wanted = np.argsort(self.signatures), unit_signatures(panel)
        known = self.signatures[order]
        rows = order[np.searchsorted((known[1:] + known[:-1]) / 2, wanted)]
        is_found = np.abs(self.signatures[rows] - wanted) <= 1e-12 * np.abs(panel.y).sum(axis=1)
        is_near = len(np.unique(rows)) == len(rows) >= _LEAST_SHARE * len(known)
        if not (is_near and is_found.all() and np.isin(panel.time.positions, self.positions).all()):
            return None
        return rows, np.searchsorted(self.positions, panel.time.positions)


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustEstimate(Estimate):
    """An estimate with robust factors."""

    start: RobustStart


def unit_signatures(panel: PanelData) -> Floats:
    """Return a number by which each unit's response is recognised, whatever its label."""
    return panel.y @ np.cos(panel.time.positions)


def start_of(estimate: Estimate) -> RobustStart | None:
    """Return where refits of an estimate can start, if it has robust factors."""
    return estimate.start if isinstance(estimate, RobustEstimate) else None
