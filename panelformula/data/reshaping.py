"""Make a wide table long, and an unbalanced panel balanced."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.columns import as_frame, take_column
from panelformula.data.date_spellings import is_date
from panelformula.data.files.cells import read_mixed_cells
from panelformula.data.index import PanelIndex, build_index, find_keys, require_column
from panelformula.errors import DataError, DataWarning, list_some, warn
from panelformula.numerics.arguments import check_integer
from panelformula.numerics.arrays import Booleans

#: "1990", "1990 [YR1990]", "YR1990", R's "X1990"; or a variable's name and a year, "gdp_1990".
_NUMBER = re.compile(r"(?:X|YR)?([0-9]+)(?:\.0| \[YR[0-9]+\])?")
_STUB_AND_YEAR = re.compile(r"(.*?[^0-9_. ])[_. ]?((?:1[5-9]|2[0-2])[0-9]{2})")


def wide_to_panel(
    data: Any,
    entity: str,
    variable: str | None = None,
    *,
    time: str = "time",
    value: str = "value",
) -> pd.DataFrame:
    """Turn a table with one column per period into one with a row per entity and period.

    The period columns are known by their names: ``1990``, ``1990 [YR1990]``, ``1990Q1``, dates,
    or failing those ``gdp1990`` and ``pop1990``, which give the columns ``gdp`` and ``pop``.
    Other columns are kept if they describe the entity.

    Parameters
    ----------
    data : DataFrame or path
    entity : str
        The column that names the entities.
    variable : str, optional
        Where each entity has a row per indicator, the column that names the indicator. Each
        becomes a column.
    time, value : str
        Names for the new column of periods and, without ``variable``, that of the values.

    Examples
    --------
    >>> import pandas as pd
    >>> import panelformula as pfm
    >>> wide = pd.DataFrame({"iso": ["NA", "ZA"], "2000 [YR2000]": [1, 3], "2001": [2, ".."]})
    >>> pfm.wide_to_panel(wide, "iso", time="year", value="gdp")
      iso  year  gdp
    0  NA  2000  1.0
    1  NA  2001  2.0
    2  ZA  2000  3.0
    3  ZA  2001  NaN
    """
    frame = as_frame(data)
    keys = [entity] if variable is None else [entity, variable]
    for role, name in zip(("entity", "variable"), keys, strict=False):
        require_column(frame, role, name)
    frame = frame.reset_index([key for key in keys if key not in frame.columns])
    periods = _period_columns([name for name in frame.columns if name not in keys], value)
    if len(set(periods.values())) < len(periods) or not frame.columns.is_unique:
        raise DataError("Two columns have the same name or period; drop or rename one.")
    frame = frame[frame[list(periods)].notna().any(axis=1) | frame[keys].notna().all(axis=1)]
    _check_keys(frame, keys)

    values = read_mixed_cells(frame[list(periods)], decimal=None)
    values.index = pd.MultiIndex.from_frame(frame[keys])
    values.columns = pd.MultiIndex.from_tuples(periods.values(), names=[None, time])
    if variable is not None:
        if values.columns.levshape[0] > 1:
            raise DataError("The period columns name their variables already; omit variable=.")
        values = values.droplevel(0, axis=1).unstack(variable).swaplevel(axis=1)
    long = values.stack(time, future_stack=True).rename_axis(columns=None)

    others = frame.drop(columns=[*periods, *keys[1:]]).dropna(axis=1, how="all")
    grouped = others.groupby(entity, observed=True)
    is_constant = grouped.nunique().le(1).all()
    traits = grouped.first().loc[:, is_constant]
    if variable is not None:
        # An indicator's name beside its code says nothing more; anything else is a loss.
        by_indicator = others.groupby(frame[variable], observed=True).nunique().le(1).all()
        if lost := [name for name in is_constant.index[~is_constant] if not by_indicator[name]]:
            warn(f"Left out, as they vary within entities: {list_some(lost)}.", DataWarning)
    names = pd.Index([entity, time, *long.columns, *traits.columns])
    if not names.is_unique:
        raise DataError(
            f"The result would have two columns named {names[names.duplicated()][0]!r}; choose "
            "other names with time= or value=."
        )
    return long.reset_index().join(traits, on=entity)


def _period_columns(names: list[Any], value: str) -> dict[Hashable, tuple[str, Any]]:
    """Return the variable and the period of each column that stands for one."""
    plain: dict[Hashable, tuple[str, Any]] = {}
    stubbed: dict[Hashable, tuple[str, Any]] = {}
    for name in names:
        text = str(name).strip()
        label = re.sub(r" \[YR\w+\]$", "", text)
        if found := _NUMBER.fullmatch(text):
            plain[name] = value, int(found[1])
        elif is_date(label):
            plain[name] = value, label if isinstance(name, str) else name
        elif found := _STUB_AND_YEAR.fullmatch(text):
            stubbed[name] = found[1], int(found[2])
    if not plain and not stubbed:
        raise DataError(
            f"No column is named after a period, such as 1990, 1990Q1 or gdp1990; the columns "
            f"are {list_some(names, 12)}. Rename them."
        )
    return plain or stubbed


def _check_keys(frame: pd.DataFrame, keys: list[str]) -> None:
    for key in keys:
        if count := frame[key].isna().sum():
            raise DataError(
                f"Column {key!r} is missing in {count} row(s) that hold values. Fill these in; "
                "pfm.read_data keeps the code 'NA', which pd.read_csv takes for missing."
            )
    if (repeats := frame.duplicated(keys)).any():
        raise DataError(
            f"{repeats.sum()} row(s) repeat an earlier one's {' and '.join(map(str, keys))}, first "
            f"{list_some(frame.loc[repeats, keys].iloc[0])}. If each row is another indicator, "
            "name the column that says which with variable=; otherwise drop the duplicates."
        )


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
