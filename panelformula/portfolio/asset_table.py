"""Read returns or volatilities as a table with time down the rows and an asset in each column."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.series import table_numbers
from panelformula.errors import DataError, list_some


def read_asset_table(values: Any, name: str) -> pd.DataFrame:
    """Return a wide frame, one series, or a Series indexed by (entity, time), as wide floats."""
    is_long = isinstance(values, pd.Series) and values.index.nlevels == 2
    if not (
        is_long or (isinstance(values, pd.DataFrame | pd.Series) and values.index.nlevels == 1)
    ):
        raise DataError(
            f"{name} must be a DataFrame indexed by time with a column for each asset, or a "
            "Series indexed by (entity, time)."
        )
    if values.empty:
        raise DataError(f"{name} is empty.")
    if not values.index.is_unique:
        repeated = values.index[values.index.duplicated()]
        raise DataError(f"{name} repeats {list_some(repeated, 3)}; keep one row for each.")
    table = values.unstack(0) if is_long else pd.DataFrame(values)
    if table.index.hasnans or not table.columns.is_unique:
        raise DataError(f"{name} has a missing time or a repeated column; remove it.")
    numbers = table_numbers(table, name)
    if np.isinf(numbers).any():
        row, column = np.argwhere(np.isinf(numbers))[0]
        raise DataError(
            f"{name} has {np.isinf(numbers).sum()} infinite value(s), first in "
            f"{table.columns[column]} at {table.index[row]}. A zero price or the log of zero does "
            "this; replace them."
        )
    return pd.DataFrame(numbers, index=table.index, columns=table.columns, copy=False)
