"""A fit's residuals, prepared for the tests of cross-section dependence."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.data.time_axis import TimeAxis
from panelformula.errors import EstimationError, PanelError, list_some
from panelformula.estimators.estimate import Estimate
from panelformula.numerics.arguments import check_integer
from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.numerics.correlations import Pairs, PairSums, unit_length

#: Figures that need every pair come from this many units, if there are more.
MOST_UNITS = 2000
_MIN_OVERLAP = 4
_LARGEST_MATRIX = 10_000
# Residual variation counts as none below these shares of the unit's squared response (which is
# rounding error) and of its response's variation (which is a solver's tolerance).
_OF_SIZE = 1e-26
_OF_VARIATION = 1e-14


def lagged(values: Floats, time: TimeAxis, steps: int = 1, fill: float = 0) -> Floats:
    """Return (..., T) values as they were ``steps`` earlier in time, or ``fill``."""
    earlier = time.shifted(steps)
    values = values.take(earlier, axis=-1)
    values[..., earlier < 0] = fill
    return values


def centred_in_units(resid: Floats, panel: PanelData) -> tuple[Floats, Booleans]:
    """Return (N, T) residuals less their unit means, and flag the units in which they vary."""
    centred = resid - (resid.sum(axis=1) / panel.unit_counts)[:, None]
    centred *= panel.mask
    variation = np.einsum("nt,nt->n", centred, centred)
    size = np.einsum("nt,nt->n", panel.y, panel.y)
    spread = size - panel.y.sum(axis=1) ** 2 / panel.unit_counts
    floor = np.maximum(_OF_SIZE * (size + size.mean()), _OF_VARIATION * spread)
    return centred, variation > floor


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residual series of the units that can be correlated with others."""

    estimate: Estimate
    kept: Booleans  # (N,)
    pairs: Pairs

    @classmethod
    def of(cls, estimate: Estimate, min_overlap: int | None = None) -> Residuals:
        """Leave out the units that are too short, or whose residuals are constant."""
        panel = estimate.panel
        if min_overlap is None:
            min_overlap = int(np.clip(panel.unit_counts.max(), 2, _MIN_OVERLAP))
        check_integer("min_overlap", min_overlap, minimum=2)
        centred, varies = centred_in_units(estimate.resid, panel)
        kept = varies & (panel.unit_counts >= min_overlap)
        if kept.sum() < 2:
            raise EstimationError(
                f"Correlations need two units whose residuals vary over at least {min_overlap} "
                f"periods, but this fit has {kept.sum()}. Use a larger panel or a smaller model."
            )
        pairs = Pairs(unit_length(centred), panel.mask, min_overlap)
        return cls(estimate, kept, pairs if kept.all() else pairs.take(kept))

    @property
    def n_units(self) -> int:
        """The number of units in the tests."""
        return len(self.pairs)

    @cached_property
    def order(self) -> Integers:
        """The units in an order that does not depend on their labels."""
        order = self.estimate.panel.canonical_order()
        return (np.cumsum(self.kept) - 1)[order[self.kept[order]]]

    def spread_sample(self, size: int) -> Integers:
        """Return at most ``size`` units, evenly spread whatever their labels."""
        if self.n_units <= size:
            return np.arange(self.n_units)
        return self.order[np.linspace(0, self.n_units - 1, size).astype(int)]

    @cached_property
    def sums(self) -> PairSums:
        """The sums over all pairs."""
        sums = self.pairs.sums()
        if sums.count == 0:
            raise EstimationError(
                f"No two units share {self.pairs.min_overlap} periods in which their residuals "
                "vary. Lower min_overlap, or use a panel whose units overlap in time."
            )
        return sums

    def describe(self, every_pair: bool = True) -> tuple[dict[str, Any], tuple[str, ...]]:
        """Return the figures and notes that go with every test.

        Without ``every_pair``, a large unbalanced panel is described by a sample of its units.
        """
        is_large = self.n_units > MOST_UNITS
        sample = self.pairs.take(self.spread_sample(MOST_UNITS)) if is_large else self.pairs
        sampled = is_large and not every_pair and not self.pairs.mask.all()
        sums, size = (sample.sums(), len(sample)) if sampled else (self.sums, self.n_units)
        absolute, count = sample.absolute_sum()
        details = {
            "mean_correlation": sums.rho / sums.count if sums.count else np.nan,
            "mean_absolute_correlation": absolute / count if count else np.nan,
            "n_pairs": sums.count,
            "pairs_left_out": size * (size - 1) // 2 - sums.count,
            "units_left_out": len(self.kept) - self.n_units,
        }
        notes = []
        if details["units_left_out"]:
            notes.append(
                f"Left out, with constant residuals or fewer than {self.pairs.min_overlap} "
                f"periods: {list_some(self.estimate.panel.entities[~self.kept])}."
            )
        if details["pairs_left_out"]:
            notes.append(
                f"The pairs left out share fewer than {self.pairs.min_overlap} periods, or one of "
                "the two is constant in them."
            )
        if is_large:
            what = "correlations and pair counts are" if sampled else "absolute correlation is"
            notes.append(f"The mean {what} from {MOST_UNITS:,} units; the test uses all.")
        return details, tuple(notes)


def correlation_matrix(estimate: Estimate, entities: Iterable[Any] | None = None) -> pd.DataFrame:
    """Return the residuals' pairwise correlations, NaN for the units and pairs left out."""
    labels = estimate.panel.entities
    if entities is None:
        places = np.arange(len(labels))
    else:
        wanted = list(entities) if pd.api.types.is_list_like(entities) else [entities]
        places = labels.get_indexer(wanted)
        if (places < 0).any():
            unknown = [name for name, place in zip(wanted, places, strict=True) if place < 0]
            raise PanelError(f"These entities are not in the fit: {list_some(unknown)}.")
    if len(places) > _LARGEST_MATRIX:
        raise PanelError(
            f"A matrix for {len(places):,} entities is too large; choose at most "
            f"{_LARGEST_MATRIX:,} with entities=."
        )
    residuals = Residuals.of(estimate)
    kept = residuals.kept[places]
    matrix = np.full((len(places), len(places)), np.nan)
    rows = (np.cumsum(residuals.kept) - 1)[places[kept]]
    matrix[np.ix_(kept, kept)] = residuals.pairs.take(rows).matrix()
    return pd.DataFrame(matrix, index=labels[places], columns=labels[places])
