"""Find the units that repeat others, as over a third of a bootstrap draw's do."""

from __future__ import annotations

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.numerics.arrays import Integers

_LEAST_SHARE = 0.1


def find_repeats(panel: PanelData) -> tuple[Integers, Integers] | None:
    """Return the first of each set of identical units, and each unit's place among those.

    Returns None if too few units repeat for a fit to gain from counting them once.
    """
    keys = np.einsum("nt,t->n", panel.y, np.cos(np.arange(panel.n_periods)))
    _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) > (1 - _LEAST_SHARE) * len(keys):
        return None
    given = [panel.y, panel.mask, *panel.x, panel.weights]
    given += [part for group in panel.groups.values() for part in (group.codes, group.slope)]
    grids = [np.broadcast_to(grid, panel.y.shape) for grid in given if grid is not None]
    if all(np.array_equal(grid, grid[first[rows]]) for grid in grids):
        return first, rows
    return None
