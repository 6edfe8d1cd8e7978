"""Give tables of other shapes one row for each entity and period."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.columns import as_frame
from panelformula.data.files.cells import read_mixed_cells
from panelformula.data.files.conventions import COMPOUND_KEY, split_compound_key
from panelformula.data.index import require_column
from panelformula.data.period_names import (
    holds_dates,
    period_columns,
    refuse_unit_numbers,
    warn_of_marked_years,
)
from panelformula.errors import DataError, DataWarning, PanelError, list_some, warn

_VALUE_NAMES = ("obs_value", "value")


def wide_to_panel(
    data: Any,
    entity: str,
    variable: str | Sequence[str] | None = None,
    *,
    time: str = "time",
    value: str = "value",
) -> pd.DataFrame:
    """Turn a table with a column for each period, or for each entity, into a long one.

    If ``entity`` is a column, the periods are in the columns. They are known by their names:
    ``1990``, ``1990 [YR1990]``, ``1990Q1``, dates, or failing those ``gdp1990`` and ``pop1990``,
    which give the columns ``gdp`` and ``pop``. Other columns are kept if they describe the entity.

    Otherwise the periods are in the rows, and each other column is an entity. The periods are
    the column ``time`` or, if there is none, the dates in the index or the first column.

    Parameters
    ----------
    data : DataFrame or path
    entity : str
        The column that names the entities, or a name for the new one.
    variable : str or sequence of str, optional
        Where each entity has a row per indicator, the column that names the indicator. Each
        becomes a column. The codes of several columns are joined by "_".
    time, value : str
        Names for the column of periods and, without ``variable``, that of the values.

    See Also
    --------
    long_to_panel : For a table with a row for each entity, period and indicator.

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
    >>> returns = pd.DataFrame({"month": ["2001-01", "2001-02"], "Food": [1, 2], "Oil": [3, 4]})
    >>> pfm.wide_to_panel(returns, "industry", time="month", value="ret")
      industry    month  ret
    0     Food  2001-01    1
    1     Food  2001-02    2
    2      Oil  2001-01    3
    3      Oil  2001-02    4
    """
    frame, indicators = _with_keys(as_frame(data), entity), _as_list(variable)
    is_new = isinstance(entity, str) and entity not in [*frame.columns, *frame.index.names]
    if is_new and not indicators and (dates := _find_dates(frame, time)) is not None:
        return _stack_entities(frame, dates, entity, time, value)
    keys = [entity, *indicators]
    frame = _require(frame, [("entity", entity), *(("variable", name) for name in indicators)])
    names = [name for name in frame.columns if name not in keys]
    periods = period_columns(names, value)
    if not periods:
        hint = "Rename them."
        if holds_dates(frame[entity]):
            hint = f"If they are units, write wide_to_panel(data, 'unit', time={entity!r})."
        raise DataError(
            f"No column is named after a period, such as 1990, 1990Q1 or gdp1990; the columns "
            f"are {list_some(names, 12)}. {hint}"
        )
    if len(set(periods.values())) < len(periods) or not frame.columns.is_unique:
        raise DataError("Two columns have the same name or period; drop or rename one.")
    refuse_unit_numbers((period for _, period in periods.values()), frame, entity, time)
    warn_of_marked_years(name for name in names if name not in periods)
    frame = frame[frame[list(periods)].notna().any(axis=1) | frame[keys].notna().all(axis=1)]
    others = frame.drop(columns=list(periods))
    _check_keys(others, keys)

    values = read_mixed_cells(frame[list(periods)], decimal=None)
    values.columns = pd.MultiIndex.from_tuples(periods.values(), names=[None, time])
    if indicators:
        if values.columns.levshape[0] > 1:
            raise DataError("The period columns name their variables already; omit variable=.")
        values.index = pd.MultiIndex.from_arrays([frame[entity], _indicator(frame, indicators)])
        values = values.droplevel(0, axis=1).unstack().swaplevel(axis=1)
    else:
        values.index = pd.Index(frame[entity])
    long = values.stack(time, future_stack=True).rename_axis(columns=None)
    return _add_traits(long, others, [entity], indicators)


def long_to_panel(
    data: Any,
    entity: str,
    time: str,
    variable: str | Sequence[str],
    *,
    value: str | None = None,
) -> pd.DataFrame:
    """Turn a table with a row per entity, period and indicator into one with indicator columns.

    This is the shape of SDMX-CSV files, as the OECD, Eurostat and the IMF serve them. Other
    columns are kept if they describe the entity, or the entity in a period. Nothing is averaged:
    rows that repeat are refused, with the columns in which they differ.

    Parameters
    ----------
    data : DataFrame or path
    entity, time : str
        The columns of entities and periods.
    variable : str or sequence of str
        The column that names the indicator. The codes of several columns are joined by "_".
    value : str, optional
        The column of values; by default, the one named ``OBS_VALUE`` or ``value``, in any case.

    Examples
    --------
    >>> import pandas as pd
    >>> import panelformula as pfm
    >>> rows = [("NA", 2000, "gdp", 3.9), ("NA", 2000, "pop", 1.8), ("ZA", 2000, "gdp", 152.0)]
    >>> long = pd.DataFrame(rows, columns=["iso", "year", "measure", "OBS_VALUE"])
    >>> pfm.long_to_panel(long, "iso", "year", "measure")
      iso  year    gdp  pop
    0  NA  2000    3.9  1.8
    1  ZA  2000  152.0  NaN
    """
    frame, indicators = as_frame(data), _as_list(variable)
    if value is None:
        named = (name for name in frame if str(name).lower().split(":")[0] in _VALUE_NAMES)
        if (value := next(named, None)) is None:
            raise DataError(f"Name the values with value=, out of {list_some(frame, 12)}.")
    keys = [entity, time, *indicators]
    roles = [("entity", entity), ("time", time), *(("variable", name) for name in indicators)]
    frame = _require(frame, [*roles, ("value", value)])
    if not indicators or len({*keys, value}) <= len(keys) or not frame.columns.is_unique:
        raise PanelError("entity, time, variable and value must each name a column of their own.")
    frame = frame[frame[value].notna() | frame[keys].notna().all(axis=1)]
    others = frame.drop(columns=value)
    _check_keys(others, keys)
    _warn_of_mixed_scales(frame[frame[value].notna()], indicators)
    values = read_mixed_cells(frame[[value]], decimal=None)[value]
    values.index = pd.MultiIndex.from_arrays(
        [frame[entity], frame[time], _indicator(frame, indicators)]
    )
    return _add_traits(values.unstack(), others, [entity, time], indicators)


def _warn_of_mixed_scales(frame: pd.DataFrame, indicators: list[Any]) -> None:
    """Warn if SDMX's power of ten differs among the values of one indicator."""
    for name in frame.columns:
        if str(name).split(":")[0] in ("UNIT_MULT", "PowerCode Code"):
            n_scales = frame[name].groupby(_indicator(frame, indicators)).nunique()
            if mixed := n_scales.index[n_scales > 1].tolist():
                warn(
                    f"The values of {list_some(mixed)} are in different powers of ten, and were "
                    f"not rescaled. Multiply them by 10 to the power of {name!r} first.",
                    DataWarning,
                )


def _as_list(variable: Any) -> list[Any]:
    if isinstance(variable, list | tuple):
        return list(variable)
    return [] if variable is None else [variable]


def _with_keys(frame: pd.DataFrame, entity: Any) -> pd.DataFrame:
    """Split Eurostat's compound key, or put it together again if it is asked for as the entity."""
    found = isinstance(entity, str) and COMPOUND_KEY.fullmatch(entity)
    if not found:
        return split_compound_key(frame)
    parts = found[1].split(",")
    if not set(parts) <= set(frame.columns):
        return frame
    return frame.drop(columns=parts).assign(**{entity: _indicator(frame, parts, ",")})


def _require(frame: pd.DataFrame, roles: list[tuple[str, Any]]) -> pd.DataFrame:
    """Return the frame with the column of each role, which may have been an index level."""
    for role, name in roles:
        require_column(frame, role, name)
    levels = list(dict.fromkeys(name for _, name in roles if name not in frame.columns))
    return pd.DataFrame(frame).reset_index(levels).reset_index(drop=True)


def _indicator(frame: pd.DataFrame, names: list[Any], joint: str = "_") -> pd.Series:
    first, *rest = (frame[name] for name in names)
    if rest:
        return first.astype(str).str.cat([own.astype(str) for own in rest], sep=joint).rename(None)
    return first.astype(object).rename(None)


def _find_dates(frame: pd.DataFrame, time: str) -> pd.Series | None:
    """Return the periods of a table that has them in its rows, or None."""
    if time in frame.columns:
        return frame.iloc[:, list(frame.columns).index(time)]
    if frame.index.nlevels > 1 or frame.shape[1] == 0:
        return None
    index = frame.index.to_series()
    if index.name == time or holds_dates(index):
        return index
    return frame.iloc[:, 0] if holds_dates(frame.iloc[:, 0]) else None


def _stack_entities(
    frame: pd.DataFrame, dates: pd.Series, entity: str, time: str, value: str
) -> pd.DataFrame:
    """Make long a table with a row for each period and a column for each entity."""
    if len({entity, time, value}) < 3:
        raise PanelError("entity, time and value must be three different names.")
    if not frame.columns.is_unique or frame.columns.nlevels > 1 or list(frame) == [dates.name]:
        raise DataError("Each entity needs one column, with a name of its own.")
    is_used = (frame.notna().any(axis=1) | dates.notna()).to_numpy()
    values = frame.drop(columns=[dates.name], errors="ignore")[is_used]
    dates = dates[is_used].reset_index(drop=True)
    if dates.hasnans or not dates.is_unique:
        odd = dates[dates.isna() | dates.duplicated()].iloc[0]
        raise DataError(
            f"entity={entity!r} is not a column, so each row was taken for a period, but the "
            f"period {odd} is missing or repeated. The columns are {list_some(frame, 12)}."
        )
    values = read_mixed_cells(values, decimal=None)
    for name, column in values.items():
        if not pd.api.types.is_numeric_dtype(column) and column.notna().any():
            odd = column.dropna()[pd.to_numeric(column.dropna(), errors="coerce").isna()]
            raise DataError(
                f"entity={entity!r} is not a column, so each column was taken for an entity, but "
                f"{name!r} holds {next(iter(odd), column.iloc[0])!r}, not numbers. Drop or mend it."
            )
    n_periods, n_entities = values.shape
    return pd.DataFrame(
        {
            entity: values.columns.repeat(n_periods),
            time: dates.take(np.tile(np.arange(n_periods), n_entities)).reset_index(drop=True),
            value: pd.concat([column for _, column in values.items()], ignore_index=True),
        }
    )


def _add_traits(
    long: pd.DataFrame, others: pd.DataFrame, keys: list[str], indicators: list[Any]
) -> pd.DataFrame:
    """Return the reshaped values as columns, with the other columns that ``keys`` determine."""
    rest = others.drop(columns=indicators).dropna(axis=1, how="all")
    grouped = rest.groupby(keys, observed=True)
    is_kept = grouped.nunique().le(1).all()
    if indicators:
        # An indicator's name beside its code says nothing more; anything else is a loss.
        by_indicator = rest.groupby(_indicator(others, indicators)).nunique()
        varying = by_indicator.gt(1).any()
        if lost := [name for name in is_kept.index[~is_kept] if varying[name]]:
            warn(f"Left out, as they vary within entities: {list_some(lost)}.", DataWarning)
    traits = grouped.first().loc[:, is_kept]
    names = pd.Index([*long.index.names, *long.columns, *traits.columns])
    if not names.is_unique:
        raise DataError(
            f"The result would have two columns named {names[names.duplicated()][0]!r}; rename "
            "one, or choose other names with time= or value=."
        )
    return long.reset_index().join(traits, on=keys)


def _check_keys(frame: pd.DataFrame, keys: list[str]) -> None:
    """Refuse rows that the keys do not tell apart, and name the columns that do."""
    for key in keys:
        if count := frame[key].isna().sum():
            raise DataError(
                f"Column {key!r} is missing in {count} row(s) that hold values. Fill these in; "
                "pfm.read_data keeps the code 'NA', which pd.read_csv takes for missing."
            )
    if (repeats := frame.duplicated(keys)).any():
        first = frame.loc[repeats, keys].iloc[0]
        alike = frame[(frame[keys] == first).all(axis=1)]
        differing = list_some(repr(name) for name in alike if alike[name].nunique() > 1)
        hint = f" They differ in {differing}." if differing else ""
        raise DataError(
            f"{repeats.sum()} row(s) repeat an earlier one's {' and '.join(map(str, keys))}, first "
            f"{list_some(first)}.{hint} If each row is another indicator, name the columns that "
            "say which with variable=; otherwise keep one of the rows."
        )
