"""The variables behind cross-section averages that a user has chosen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from panelformula.data.time_axis import TimeAxis
from panelformula.numerics.arrays import Floats, Integers

if TYPE_CHECKING:
    from panelformula.data.panel import Term


@dataclass(frozen=True, eq=False)
class AveragedVariables:
    """Variables on the grid of the whole data, which can be larger than a panel's own."""

    terms: tuple[Term, ...]
    values: Floats  # (M, N₀, T₀), NaN where missing
    time: TimeAxis
    #: The row of each of the panel's units. It follows them when they are drawn or left out.
    rows: Integers
    #: Whether the user listed the terms; if not, they are the response and the regressors.
    is_listed: bool
    #: With ``sample="all"``, the rows of the units that were never in the sample.
    outsiders: Integers | None = None
    outsider_weights: Floats | None = None

    def take(self, units: Integers) -> AveragedVariables:
        """Follow a choice among the panel's units."""
        return replace(self, rows=self.rows[units])

    @property
    def is_ragged(self) -> bool:
        """Whether a variable is known for only some of the units in some period."""
        missing = np.isnan(self.values)
        return bool((missing.any(axis=1) != missing.all(axis=1)).any())
