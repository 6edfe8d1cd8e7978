"""A model's variables on the whole grid, before incomplete rows are dropped."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from panelformula.data.groups import Grouping
from panelformula.data.index import PanelIndex
from panelformula.data.panel import PanelData, Term
from panelformula.data.sparse_panel import SparsePanel
from panelformula.numerics.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class Variables:
    """The response and regressors, NaN wherever they are missing.

    If the index is ``by_rows``, each (N, T) array is (rows, 1) instead.
    """

    index: PanelIndex
    y: Floats  # (N, T)
    x: Floats  # (K, N, T)
    response: Term
    terms: tuple[Term, ...]
    dropped: Mapping[str, int]  # incomplete rows, by the first term that they lack
    extras: Mapping[str, Floats]  # (N, T) each: the columns that clause options name
    #: The cells that ``subset=``, a zero weight or a missing group keeps out of the sample.
    excluded: Booleans | None = None
    weights: Floats | None = None  # (N, T)
    groups: Mapping[str, Grouping] = field(default_factory=dict)

    def x_at(self, places: Integers) -> Floats:
        """Return the regressors at some of the index's flat places, (K, places)."""
        return self.x.reshape(len(self.x), self.y.size)[:, places]

    def into_panel(self) -> PanelData:
        """Keep the complete rows. The arrays are handed over, and changed in place."""
        missing = np.isnan(self.y)
        for grid in self.x:
            missing |= np.isnan(grid)
        if self.excluded is not None:
            missing |= self.excluded
        index = self.index
        panel = PanelData(
            self.y,
            self.x,
            ~missing,
            self.response,
            self.terms,
            index.entities,
            index.time,
            self.dropped,
            weights=None if self.weights is None else np.where(missing, 0, self.weights),
            groups=self.groups,
        )
        if index.by_rows:
            return SparsePanel.of_rows(panel, index)
        if not missing.any():
            return panel
        cells = np.flatnonzero(missing)
        for grid in (self.y, *self.x):
            grid.reshape(-1)[cells] = 0
        has_empty = missing.all(axis=0).any() or missing.all(axis=1).any()
        return panel.select() if has_empty else panel
