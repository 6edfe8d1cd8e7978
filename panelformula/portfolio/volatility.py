"""From daily returns to realized volatility, and on to its common factors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.time_labels import read_labels
from panelformula.errors import DataError, DataWarning, PanelError, list_some, warn
from panelformula.estimators.factor_method import METHODS
from panelformula.estimators.series_memory import local_whittle
from panelformula.numerics.arguments import check_choice, check_integer
from panelformula.portfolio.asset_table import read_asset_table
from panelformula.portfolio.volatility_estimator import fit_volatility_model, in_time_order
from panelformula.portfolio.volatility_results import VolatilityFactors
from panelformula.results.base import announce

_KINDS = ("bipower", "scaled-bipower", "squared")
_FREQUENCIES = {"D": "D", "W": "W"} | {unit + end: unit for unit in "MQY" for end in ("", "E", "S")}
_MOST_CLOSURES = 0.02  # as a share of the periods
_RUN_OF_GAINS = 100  # this many values, none negative, are prices


def realized_volatility(returns: Any, freq: str = "M", kind: str = "bipower") -> Any:
    """Measure each period's volatility from the returns within it.

    The result is the square root of the bipower variation Σ_j |r_j||r_j+1|, which is robust to
    jumps (Barndorff-Nielsen and Shephard 2004; Ergemen 2015, equation 3.1), or of Σ_j r_j².

    Parameters
    ----------
    returns : DataFrame or Series
        Daily or finer returns: indexed by date with a column for each asset, one such series,
        or a Series indexed by (entity, date).
    freq : {"M", "Q", "Y", "W", "D"}
        The period.
    kind : {"bipower", "scaled-bipower", "squared"}
        "bipower" is the sum as published. "scaled-bipower" multiplies it by π/2, which makes it
        estimate the same variance as "squared" when there are no jumps.

    Returns
    -------
    DataFrame or Series
        Laid out like ``returns``, with periods for dates. A period with fewer than two returns
        is missing. An asset's missing days are skipped, with a warning.

    Examples
    --------
    >>> import pandas as pd
    >>> import panelformula as pfm
    >>> daily = pd.Series([0.03, -0.04], index=pd.to_datetime(["2020-01-30", "2020-01-31"]))
    >>> pfm.realized_volatility(daily, "M", kind="squared").round(4).to_dict()
    {Period('2020-01', 'M'): 0.05}
    """
    check_choice("kind", kind, _KINDS)
    unit = _FREQUENCIES[check_choice("freq", freq, _FREQUENCIES)]
    table = read_asset_table(returns, "returns").dropna(how="all")
    if table.count().sum() >= _RUN_OF_GAINS and table.min().min() > 0:
        raise DataError("All returns are positive, like prices. Pass prices.pct_change().")
    table = table.set_axis(_dates(table.index)).sort_index()
    periods = table.index.tz_localize(None).to_period(unit)

    size = table.abs()
    if kind == "squared":
        products = size**2
    else:
        products = size * size.groupby(periods).ffill().groupby(periods).shift()
    counts = size.groupby(periods).count()
    variance = products.groupby(periods).sum() * (np.pi / 2 if kind == "scaled-bipower" else 1)
    volatility = np.sqrt(variance.where(counts > 1))
    if counts.max().max() < 2:
        raise DataError(f"No period of freq={freq!r} holds two returns; choose a longer period.")
    _warn_of_missing_days(counts)

    if isinstance(returns, pd.DataFrame):
        return volatility
    if returns.index.nlevels == 1:
        return volatility.iloc[:, 0].rename("volatility")
    return volatility.unstack().dropna().rename("volatility")


def _dates(labels: pd.Index) -> pd.DatetimeIndex:
    dates = read_labels(labels, None, local=True) if len(labels) else labels
    if not isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex) or len(dates) == 0:
        raise DataError("returns must hold values, and be indexed by date; see pd.to_datetime.")
    return (dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates).rename(
        labels.name
    )


def _warn_of_missing_days(counts: pd.DataFrame) -> None:
    seen = counts.to_numpy()
    short = (seen > 0) & (seen < seen.max(axis=1, keepdims=True))
    if short.any():
        period, asset = np.argwhere(short)[0]
        warn(
            f"In {short.sum():,} case(s), first {counts.columns[asset]} in {counts.index[period]}, "
            "an asset has fewer returns in a period than another. Its sum runs over those that it "
            "has, which understates its volatility.",
            DataWarning,
        )


def volatility_factors(
    volatility: Any,
    n_factors: int | str = "auto",
    *,
    m: int | None = None,
    exact: bool = False,
    method: str | None = None,
) -> VolatilityFactors:
    """Estimate the common factors of volatilities that have long memory.

    The model is Δ^(d_i)(RV_it − μ_i) = λ_i'f_t + ε_it (Ergemen 2015, equation 3.5). Each d_i is
    estimated by local Whittle, and the factors are the principal components of the differenced
    series, standardised. Their signs make the loadings' sum positive. Everything is learnt from
    ``volatility``, so pass the training window alone, and the later periods to ``transform``.

    Parameters
    ----------
    volatility : DataFrame or Series
        Indexed by time with a column for each asset, or a Series indexed by (entity, time).
        Assets may start late or end early, but may have no gap, except that a rare single
        period may be missing for all of them, as when markets were closed.
    n_factors : int or "auto"
        "auto" keeps the components whose eigenvalue is above the mean, which is one. That
        rule keeps noise when the assets are many for the periods, and warns where it sees this.
    m, exact
        As in `local_whittle`. Ergemen takes m = ⌊T^0.6⌋.
    method : {"least-squares", "robust"}, optional
        As in `InteractiveEffects`. The default turns to the robust fit where assets that list
        at different dates leave loadings or factors barely identified. It shrinks the loadings,
        and predicts the news of missing assets from that of the others.

    Returns
    -------
    VolatilityFactors
        With ``factors``, ``memory``, ``loadings``, ``uniqueness``, ``variance_explained``,
        ``factor_strength``, ``eigenvalues``, ``n_factors``, ``transform(volatility)`` and
        ``summary()``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> volatility = pfm.simulate.ergemen_taamouti(30, 600)["volatility"].unstack("entity")
    >>> fitted = pfm.volatility_factors(volatility.loc[:500])
    >>> fitted.variance_explained.round(1).to_dict()
    {'factor1': 0.7}
    >>> fitted.transform(volatility.loc[501:]).shape
    (100, 1)
    """
    if isinstance(n_factors, str) and n_factors != "auto":
        raise PanelError(f'n_factors must be a number of factors or "auto", not {n_factors!r}.')
    count = None if isinstance(n_factors, str) else check_integer("n_factors", n_factors, 1)
    if method is not None:
        check_choice("method", method, METHODS)
    table, time = in_time_order(_with_closures(read_asset_table(volatility, "volatility")))
    if table.shape[1] < 2:
        raise DataError("Common factors need the volatilities of at least two assets.")
    memory = local_whittle(_bridge_closures(table), m, exact=exact)["memory"].to_numpy()
    model = fit_volatility_model(table, time, memory, count, method)
    announce(model.notes)
    return VolatilityFactors(model, table.copy(), count is None)


def _with_closures(table: pd.DataFrame) -> pd.DataFrame:
    """Give back, as empty rows, the rare calendar periods that a long table has lost."""
    if not isinstance(table.index, pd.PeriodIndex) or not table.index.is_unique or table.empty:
        return table
    whole = pd.period_range(table.index.min(), table.index.max(), name=table.index.name)
    is_rare = len(whole) - len(table) <= _MOST_CLOSURES * len(whole)
    return table.reindex(whole) if is_rare else table


def _bridge_closures(table: pd.DataFrame) -> pd.DataFrame:
    """Repeat the last volatility in rare single periods that no asset has, as the filter does."""
    is_open = table.notna().any(axis=1)
    closed = ~is_open & is_open.shift(1, fill_value=False) & is_open.shift(-1, fill_value=False)
    if not 0 < closed.sum() <= _MOST_CLOSURES * len(table):
        return table
    warn(
        f"No asset has a volatility in {list_some(table.index[closed], 3)}. The filter carries "
        "the previous period's across, and the factors are missing there.",
        DataWarning,
    )
    return table.mask(closed, table.shift(), axis=0)
