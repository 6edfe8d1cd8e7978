"""``subset=`` and ``weights=``: which rows count, and how much."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.columns import as_numbers, column_names, take_column
from panelformula.data.index import PanelIndex
from panelformula.errors import DataError, list_some, suggest
from panelformula.numerics.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class Selection:
    """A flag and a weight for each row of the data, with their names for the summary."""

    subset: Booleans | None = None
    condition: str | None = None
    weights: Floats | None = None
    weights_name: str | None = None

    def excluded(self, n_rows: int) -> tuple[Booleans, dict[str, int]]:
        """Flag the rows that are outside the subset or have no weight, and count each kind."""
        outside = np.zeros(n_rows, dtype=bool) if self.subset is None else ~self.subset
        counts = {"outside the subset": int(outside.sum())}
        if self.weights is not None:
            weightless = (self.weights == 0) & ~outside
            counts["with zero weight"] = int(weightless.sum())
            outside = outside | weightless
        return outside, {reason: count for reason, count in counts.items() if count}

    def check_weights(self, used: Booleans, index: PanelIndex) -> None:
        """Name the rows of the sample whose weights are missing, negative or infinite."""
        if self.weights is None:
            return
        faults = {
            "missing": np.isnan(self.weights),
            "negative": self.weights < 0,
            "infinite": np.isinf(self.weights),
        }
        for fault, flags in faults.items():
            if len(rows := np.flatnonzero(flags & used)):
                named = list_some([f"({index.describe_row(int(row))})" for row in rows[:3]])
                raise DataError(
                    f"The weights ({self.weights_name}) are {fault} in {len(rows)} row(s) of the "
                    f"sample, first {named}. Mend them, or set them to zero to leave the rows out."
                )

    def facts(self) -> Mapping[str, str]:
        """Return the summary's lines."""
        facts = {"Weights": self.weights_name, "Subset": self.condition}
        return {name: text for name, text in facts.items() if text is not None}


def read_weights(weights: Any, frame: pd.DataFrame) -> tuple[Floats, str]:
    """Return a copy of the weights, from a column's name or a value for each row, and a name."""
    if not isinstance(weights, str):
        name = getattr(weights, "name", None)
        name = name if isinstance(name, str) and name else "given by row"
        return np.array(as_numbers(_by_row(weights, frame, "weights"), "weights")), name
    if weights not in (available := column_names(frame)):
        raise DataError(f"weights={weights!r} is not a column.{suggest(weights, available)}")
    return np.array(as_numbers(take_column(frame, weights), weights)), weights


def read_flags(subset: Any, frame: pd.DataFrame) -> Booleans:
    """Return a boolean for each row; a missing one counts as false."""
    flags = _by_row(subset, frame, "subset")
    if pd.api.types.infer_dtype(flags.dropna()) != "boolean":
        raise DataError(
            'subset must be a condition, such as "year > 1967", or True or False for each row, '
            f"not values of type {flags.dtype}."
        )
    return np.array(flags.astype("boolean").to_numpy(dtype=bool, na_value=False))


def _by_row(values: Any, frame: pd.DataFrame, option: str) -> pd.Series:
    """Return one value for each row. A Series is matched by its index, and the rest by position."""
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        if not (values.index.is_unique and frame.index.isin(values.index).all()):
            raise DataError(
                f"The index of {option} does not match that of the data. Take it from the same "
                "frame, or pass an array, which is matched by position."
            )
        values = values.reindex(frame.index)
    if np.ndim(values) != 1 or len(values) != len(frame):
        raise DataError(
            f"{option} must be text or have one value for each of the {len(frame):,} rows, but its "
            f"shape is {np.shape(values)}."
        )
    is_pandas = isinstance(values, pd.Series | pd.api.extensions.ExtensionArray)
    return pd.Series(values if is_pandas else np.asarray(values)).reset_index(drop=True)
