"""Groups of a panel's cells, within which errors may be dependent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelformula.data.groups import is_nested
from panelformula.data.panel import PanelData
from panelformula.data.sparse_panel import SparsePanel, compact
from panelformula.errors import PanelError
from panelformula.numerics.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class Clusters:
    """A cluster code for each cell. Codes are (N, 1) or (1, T) if they vary one way only."""

    codes: Integers
    labels: pd.Index  # of the codes 0, 1, ...
    plural: str  # what messages call the clusters

    @classmethod
    def named(cls, panel: PanelData, name: object) -> Clusters:
        """Return the periods for "time", the panel's group of that name, and else the entities."""
        if isinstance(name, str) and name in panel.groups:
            group = panel.groups[name]
            if isinstance(panel, SparsePanel):
                return RowClusters.of_rows(group.codes, group.labels, f"clusters of {name}", panel)
            return cls.of(group.codes, group.labels, f"clusters of {name}", panel.mask)
        if name == "time":
            parts = np.arange(panel.n_periods)[None], panel.time.labels, "periods"
        else:
            parts = np.arange(panel.n_entities)[:, None], panel.entities, "entities"
        if isinstance(panel, SparsePanel):
            return RowClusters(*parts, panel.periods if name == "time" else panel.units)
        return cls(*parts)

    @classmethod
    def of(cls, codes: Integers, labels: pd.Index, plural: str, mask: Booleans) -> Clusters:
        """Return the clusters that the sample has, out of those that (N, T) codes give."""
        present, places = np.unique(codes[mask], return_inverse=True)
        grid = np.zeros(mask.shape, dtype=int)
        grid[mask] = places
        for axis in (1, 0):
            line = grid.max(axis=axis, keepdims=True)
            if ((grid == line) | ~mask).all():
                return cls(line, labels[present], plural)
        return cls(grid, labels[present], plural)

    @classmethod
    def dealt(cls, panel: PanelData, units: pd.Index, count: int) -> Clusters:
        """Deal a panel's units into ``count`` groups in turn, in the order of ``units``."""
        codes = units.get_indexer(panel.entities) % count
        return cls(codes[:, None], pd.Index(["a group of units"] * count), "groups")

    def crossed(self, other: Clusters, mask: Booleans) -> Clusters:
        """Return the intersections with other clusters."""
        codes = np.broadcast_to(self.codes * len(other) + other.codes, mask.shape)
        return Clusters.of(codes, pd.RangeIndex(len(self) * len(other)), "intersections", mask)

    def contain(self, codes: Integers, mask: Booleans) -> bool:
        """Whether each of the groups that ``codes`` gives lies in one cluster."""
        return is_nested(codes, self.codes, mask)

    def of_units(self, method: str) -> Integers:
        """Return each unit's cluster, for a method that cannot split a unit."""
        if not self.holds_whole_units:
            raise PanelError(
                f"{method} needs clusters that hold whole units, but the {self.plural} cut across "
                'them. Use cov_type="jackknife".'
            )
        return self.codes[:, 0]

    def canonical_order(self, panel: PanelData) -> Integers:
        """Order the clusters by their first cell in the units' canonical order, not by label."""
        order = panel.canonical_order()
        if len(self.codes) == 1:
            return pd.unique(self.codes[0])
        if self.holds_whole_units:
            return pd.unique(self.codes[order, 0])
        return pd.unique(self.codes[order][panel.mask[order]])

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def holds_whole_units(self) -> bool:
        """Whether each unit lies in one cluster."""
        return self.codes.shape[1] == 1

    def cells(self, code: int, mask: Booleans) -> Booleans:
        """Flag the (N, T) observed cells of one cluster."""
        return mask & (self.codes == code)

    def sums(self, left: Floats, right: Floats) -> Floats:
        """Sum the products of (K, N, T) and (N, T) or (K, N, T) values by cluster: (G, K)."""
        if self.holds_whole_units:
            return self.add_up(np.vecdot(left, right).T)
        kept = "t" if len(self.codes) == 1 else "nt"
        partial = np.einsum(f"knt,{'knt'[-right.ndim :]}->{kept}k", left, right)
        return self.add_up(partial.reshape(self.codes.size, len(left)))

    def grams(self, left: Floats, right: Floats) -> Floats:
        """Sum the outer products of two sets of (K, N, T) values by cluster: (G, K, K)."""
        grams = np.empty((len(self), len(left), len(right)))
        for column, values in enumerate(right):
            grams[:, :, column] = self.sums(left, values)
        return grams

    def add_up(self, rows: Floats) -> Floats:
        """Add up a row for each element of ``codes`` into a row for each cluster."""
        codes = self.codes.ravel()
        if np.array_equal(codes, np.arange(len(self))):
            return rows
        totals = np.zeros((len(self), *rows.shape[1:]))
        np.add.at(totals, codes, rows)
        return totals


@dataclass(frozen=True, eq=False)
class RowClusters(Clusters):
    """The clusters of a `SparsePanel`. If they vary both ways, ``codes`` is ``members`` itself."""

    members: Integers  # (rows, 1), each row's cluster

    @classmethod
    def of_rows(
        cls, codes: Integers, labels: pd.Index, plural: str, panel: SparsePanel
    ) -> RowClusters:
        """Return the clusters that the sample has, out of those that (rows, 1) codes give."""
        members, present = compact(codes)
        ways = (panel.units, (panel.n_entities, 1)), (panel.periods, (1, panel.n_periods))
        for owners, shape in ways:
            line = np.empty(max(shape), dtype=int)
            line[owners] = members
            if (line[owners] == members).all():
                return cls(line.reshape(shape), labels[present], plural, members)
        return cls(members, labels[present], plural, members)

    def crossed(self, other: Clusters, mask: Booleans) -> Clusters:
        """Return the intersections with other clusters."""
        assert isinstance(other, RowClusters)
        codes, found = pd.factorize((self.members * len(other) + other.members).ravel())
        members = codes[:, None]
        return RowClusters(members, pd.Index(found), "intersections", members)

    def contain(self, codes: Integers, mask: Booleans) -> bool:
        """Whether each of the groups that ``codes`` gives lies in one cluster."""
        return is_nested(codes, self.members, mask)

    def canonical_order(self, panel: PanelData) -> Integers:
        """Order the clusters by their first row in the units' canonical order, not by label."""
        if self.codes is not self.members:
            return super().canonical_order(panel)
        assert isinstance(panel, SparsePanel)
        return pd.unique(self.members[panel.unit_rows.rows_of(panel.canonical_order()), 0])

    @property
    def holds_whole_units(self) -> bool:
        """Whether each unit lies in one cluster."""
        return self.codes is not self.members and super().holds_whole_units

    def cells(self, code: int, mask: Booleans) -> Booleans:
        """Flag the rows of one cluster."""
        return np.asarray(self.members == code)

    def sums(self, left: Floats, right: Floats) -> Floats:
        """Sum the products of (K, rows, 1) and (rows, 1) or (K, rows, 1) values by cluster."""
        totals = np.empty((len(self), len(left)))
        for k, (own, other) in enumerate(zip(*np.broadcast_arrays(left, right), strict=True)):
            totals[:, k] = np.bincount(self.members.ravel(), (own * other).ravel(), len(self))
        return totals
