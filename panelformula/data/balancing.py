"""Make an unbalanced panel balanced."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.columns import as_frame, take_column
from panelformula.data.index import PanelIndex, build_index, find_keys, require_column
from panelformula.errors import DataError, DataWarning, list_some, warn
from panelformula.numerics.arguments import check_integer
from panelformula.numerics.arrays import Booleans


def balance(
    data: Any,
    entity: str | None = None,
    time: str | None = None,
    *,
    columns: str | Sequence[str] | None = None,
    min_periods: int = 2,
    freq: str | float | None = None,
) -> pd.DataFrame:
    """Return the largest complete block of a panel, with a warning that says what was dropped.

    The block is a run of consecutive periods, with the entities that are complete in all of
    them. Of all such blocks it has the most rows, and among equals the most periods.

    Parameters
    ----------
    data : DataFrame or path
    entity, time, freq
        As for `panel`.
    columns : str or sequence of str, optional
        The columns that must not be missing; by default, all.
    min_periods : int
        The shortest run to consider. Raise it to trade entities for length.

    Returns
    -------
    DataFrame
        The block's rows, in their order and with all columns.

    Examples
    --------
    >>> import warnings
    >>> import panelformula as pfm
    >>> with warnings.catch_warnings(action="ignore"):
    ...     block = pfm.balance(pfm.datasets.load("empluk"), "firm", "year")
    >>> block["firm"].nunique(), block["year"].nunique()
    (138, 6)
    """
    frame = as_frame(data)
    check_integer("min_periods", min_periods, minimum=1)
    index = build_index(*find_keys(frame, entity, time), freq)
    if columns is None:
        missing = frame.isna()
    else:
        names = [columns] if isinstance(columns, str) else list(columns)
        for name in names:
            require_column(frame, "columns", name)
        missing = pd.DataFrame(
            {name: take_column(frame, name).isna() for name in names}, index=range(len(frame))
        )
    index.require_room(0, "balance()")
    complete = index.to_grid(~missing.any(axis=1).to_numpy()) == 1
    units, periods = _largest_block(complete, index, min_periods)
    if not units.any():
        worst = missing.sum().sort_values(ascending=False)
        hint = f"; {worst.index[0]!r} is missing most often" if worst.any() else ""
        raise DataError(
            f"No entity is complete for {min_periods} consecutive periods of step "
            f"{index.time.step}{hint}. Name the columns that you need with columns=."
        )
    kept = np.outer(units, periods).reshape(-1)[index.cells]
    if not kept.all():
        labels = index.time.labels[periods]
        warn(
            f"Kept {units.sum()} entities in {len(labels)} periods, {labels[0]} to {labels[-1]}. "
            f"Dropped {np.count_nonzero(~kept):,} of {len(kept):,} rows: "
            f"{_count(index.entities[~units], 'entities')} and "
            f"{_count(index.time.labels[~periods], 'periods')}.",
            DataWarning,
        )
    return frame[kept].copy()


def _largest_block(
    complete: Booleans, index: PanelIndex, min_periods: int
) -> tuple[Booleans, Booleans]:
    """Flag the entities and periods of the largest block: a search over all of them."""
    places = np.arange(complete.shape[1])
    after_gap = np.where(index.time.shifted(1) < 0, places, 0)
    runs = places + 1 - np.maximum.accumulate(np.where(complete, after_gap, places + 1), axis=1)
    # The k longest runs that end in a period make a block as long as the shortest of them.
    lengths = np.sort(runs, axis=0)[::-1]
    sizes = lengths * np.arange(1, len(runs) + 1)[:, None] * (lengths >= min_periods)
    best = np.where(sizes == sizes.max(), lengths, 0)
    length, end = max(best.max(), min_periods), best.max(axis=0).argmax()
    return runs[:, end] >= length, (end - length < places) & (places <= end)


def _count(labels: pd.Index, what: str) -> str:
    return f"{len(labels)} {what} ({list_some(labels)})" if len(labels) else f"no {what}"
