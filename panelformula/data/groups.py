"""Groups of a panel's cells, such as regions or region-years, for effects and clusters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelformula.data.columns import as_numbers
from panelformula.data.index import PanelIndex
from panelformula.errors import DataError
from panelformula.numerics.arrays import Booleans, Floats, Integers

ROLES = ("entity", "time")


@dataclass(frozen=True)
class GroupTerm:
    """A group as it is written: ``region``, ``region^time``, or ``region[x]`` for slopes on x."""

    parts: tuple[str, ...]  # columns, "entity" or "time"
    slope: str | None = None

    @property
    def name(self) -> str:
        """The group's name in a formula."""
        return "^".join(self.parts) + ("" if self.slope is None else f"[{self.slope}]")

    @property
    def columns(self) -> list[str]:
        """The columns that it reads, besides the index."""
        return [name for name in (*self.parts, self.slope) if name and name not in ROLES]


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each cell's group. Some groups may have no cell in the sample."""

    codes: Integers  # (N, T) places in ``labels``; −1 where the group is missing
    labels: pd.Index
    #: For slopes by group: the (N, T) variable less ``origin``, which keeps the solve accurate.
    slope: Floats | None = None
    origin: float = 0.0

    @classmethod
    def read(cls, term: GroupTerm, columns: Mapping[str, pd.Series], index: PanelIndex) -> Grouping:
        """Put a group's columns on the grid. Periods are labelled by their positions."""
        units, periods = np.divmod(index.cells, index.shape[1])
        positions = index.time.positions[periods]
        keys = {"entity": index.entities[units]} if "entity" in term.parts else {}
        keys["time"] = positions
        parts = [_factorise(keys[n] if n in keys else columns[n], n) for n in term.parts]
        codes, labels = parts[0] if len(parts) == 1 else _product(parts)
        slope, origin = None, 0.0
        if term.slope is not None:
            name = term.slope
            values = positions if name == "time" else as_numbers(columns[name], name)
            codes = np.where(np.isfinite(values), codes, -1)
            origin = float(np.median(values[codes >= 0])) if (codes >= 0).any() else 0.0
            slope = np.nan_to_num(index.to_grid(np.where(codes >= 0, values - origin, 0)))
        grid = np.full(index.layout, -1)
        grid.reshape(-1)[index.places] = codes
        return cls(grid, labels, slope, origin)

    def take(self, rows: Integers, columns: Integers) -> Grouping:
        """Keep some units and periods."""
        return self.mapped(lambda values: values[np.ix_(rows, columns)])

    def mapped(self, move: Callable[[Floats], Floats]) -> Grouping:
        """Rearrange the cells, by a function that does so for one array."""
        slope = None if self.slope is None else move(self.slope)
        return replace(self, codes=move(self.codes), slope=slope)

    def find(self, other: Grouping, cells: tuple[Integers, ...]) -> Grouping:
        """Return some cells of a grouping of new rows, in this one's codes and origin."""
        codes = np.append(self.labels.get_indexer(other.labels), -1)[other.codes[cells]]
        slope = None if other.slope is None else other.slope[cells] + other.origin - self.origin
        return replace(self, codes=codes, slope=slope)

    def sizes(self, mask: Booleans) -> Integers:
        """Count each group's cells in the sample."""
        return np.bincount(self.codes[mask], minlength=len(self.labels))

    def count(self, mask: Booleans) -> int:
        """Count the groups that the sample has."""
        return int(np.count_nonzero(self.sizes(mask)))


def is_nested(inner: Integers, outer: Integers, mask: Booleans) -> bool:
    """Whether cells that share an ``inner`` code share an ``outer`` one; both span ``mask``."""
    inner, outer = (np.broadcast_to(codes, mask.shape)[mask] for codes in (inner, outer))
    seen = np.empty(inner.max() + 1, dtype=outer.dtype)
    seen[inner] = outer
    return bool((seen[inner] == outer).all())


def _factorise(values: pd.Series | pd.Index | Integers, name: str) -> tuple[Integers, pd.Index]:
    """Return a code for each value, and the labels. Blank text counts as missing."""
    try:
        codes, found = pd.factorize(values)
    except TypeError:
        raise DataError(f"{name!r} holds lists or other objects, not labels of groups.") from None
    labels = pd.Index(np.asarray(found, dtype=object).tolist(), tupleize_cols=False)
    if labels.dtype.kind == "O":
        blank = [isinstance(label, str) and not label.strip() for label in labels]
        codes = np.where(np.append(blank, True)[codes], -1, codes)
    return codes, labels


def _product(parts: list[tuple[Integers, pd.Index]]) -> tuple[Integers, pd.Index]:
    """Return the codes and labels of the combinations that occur."""
    known = np.all([codes >= 0 for codes, _ in parts], axis=0)
    joint = np.zeros(np.count_nonzero(known), dtype=int)
    for codes, labels in parts:
        joint = pd.factorize(joint * len(labels) + codes[known])[0]
    example = np.empty(joint.max(initial=-1) + 1, dtype=int)
    example[joint] = np.flatnonzero(known)
    every = np.full(len(known), -1)
    every[known] = joint
    return every, pd.MultiIndex.from_arrays([labels[codes[example]] for codes, labels in parts])
