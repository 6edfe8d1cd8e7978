"""Plots of factors and cross-section averages. `panelformula.plot` exports them."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula.errors import PanelError
from panelformula.numerics.arguments import check_flag
from panelformula.numerics.components import spectrum
from panelformula.report import axes
from panelformula.report.labels import LabelMap, Labels
from panelformula.report.plot_inputs import need, regression_estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_SCREE_POINTS = 10
_ROUNDING = 1e-13


def factors(
    results: Any,
    *,
    standardize: bool | None = None,
    labels: LabelMap = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the estimated factors, or the cross-section averages, against time.

    Parameters
    ----------
    results
        A fit with ``factors(r)`` or ``cce()``.
    standardize : bool, optional
        Give each series a mean of zero and a standard deviation of one, and leave out those that
        are lags of the others. This is the default for averages, which differ in their units.
    labels : dict, optional
        What to print in place of a name.
    ax : Axes, optional

    Examples
    --------
    >>> import panelformula as pfm
    >>> results = pfm.panel("y ~ x | factors(2)", pfm.simulate.factor_panel(n_factors=2)).fit()
    >>> len(pfm.plot.factors(results).lines)
    2
    """
    table, label = _factor_table(results, "factors"), Labels(labels)
    quantity = "factor"
    if _is_standardized(results, standardize):
        table = _without_lags((table - table.mean()) / _spread(table))
        quantity = "standard deviations from the mean"
    ax = axes.prepare(ax)
    lines = [axes.against_time(ax, table[name], label) for name in table]
    axes.legend(ax, lines, [_series_label(name, label) for name in table])
    axes.name_axes(ax, y=label(quantity))
    return ax


def loadings(
    results: Any,
    *,
    standardize: bool | None = None,
    labels: LabelMap = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each unit's loadings, with the units in the order of the first.

    Up to 30 units are all named. Of more, the outlying ones are.

    Parameters
    ----------
    results
        A fit with ``factors(r)`` or ``cce()``.
    standardize : bool, optional
        Draw the loadings per standard deviation of the series that `factors` draws. This is the
        default for averages.
    labels : dict, optional
        What to print in place of a name.
    ax : Axes, optional

    Examples
    --------
    >>> import panelformula as pfm
    >>> results = pfm.panel("y ~ x | factors(1)", pfm.simulate.factor_panel()).fit()
    >>> pfm.plot.loadings(results).get_ylabel()
    'loading'
    """
    table, label = _factor_table(results, "loadings"), Labels(labels)
    quantity = "loading"
    if _is_standardized(results, standardize):
        table = _without_lags(table * _spread(results.factors).reindex(table.columns))
        quantity = "loading, per standard deviation"
    table, ax = table.sort_values(table.columns[0]), axes.prepare(ax)
    size = 5 if len(table) <= axes.MOST_LABELS else 2.5
    points = ax.plot(table.to_numpy(), "o", markersize=size)
    ax.axhline(0, color="grey", linewidth=0.8)
    axes.label_units(ax, table.index, label)
    axes.name_outliers(ax, table, label)
    axes.name_axes(ax, y=label(quantity))
    axes.legend(ax, points, [_series_label(name, label) for name in table])
    return ax


def scree(results: Any, *, labels: LabelMap = None, ax: Axes | None = None) -> Axes:
    """Plot the eigenvalues of the residuals with the factors put back, as shares of their sum.

    After ``factors("auto")``, the criterion is drawn on a second axis. Missing cells count as
    zero here, which makes the later eigenvalues look larger than they are.

    Examples
    --------
    >>> import panelformula as pfm
    >>> results = pfm.panel('y ~ x | factors("auto")', pfm.simulate.factor_panel()).fit()
    >>> pfm.plot.scree(results).get_xlabel()
    'number of factors'
    """
    estimate = regression_estimate(results)
    grid, count = estimate.resid, estimate.n_factors
    if count:
        parts = estimate.components
        grid = grid + parts.loadings @ parts.factors.T * estimate.panel.mask
    if np.abs(grid).max() <= _ROUNDING * np.abs(estimate.panel.y).max():
        raise PanelError("This plot needs residuals that vary, but this fit is exact.")
    values, label, ax = spectrum(grid), Labels(labels), axes.prepare(ax)
    shares = (values / values.sum())[: max(_LEAST_SCREE_POINTS, count + 3)]
    numbers = np.arange(1, len(shares) + 1)
    handles: list[Any] = [ax.bar(numbers[count:], shares[count:], color="silver")]
    names = ["left in the residuals"]
    if count:
        handles.append(ax.bar(numbers[:count], shares[:count]))
        names.append("fitted")
    ax.set_xticks(numbers)
    axes.name_axes(ax, label("number of factors"), label("share of variation"))
    choice = getattr(results, "_choice", None)
    if choice is not None and choice.criterion in choice.table:
        twin: Any = ax.twinx()
        handles += twin.plot(choice.table[choice.criterion], "o-", color="C1")
        names.append(f"{choice.criterion} (right axis)")
        twin.set_xticks([0, *numbers])
    axes.legend(ax, handles, map(label, names))
    return ax


def _factor_table(results: Any, name: str) -> pd.DataFrame:
    what = "one fit with | factors(r) or | cce()"
    table = need(results, name, what)
    if table.shape[1] == 0:
        raise PanelError(f"This plot needs {what}, but this fit has no factors.")
    return table


def _is_standardized(results: Any, standardize: bool | None) -> bool:
    """Estimated factors have one scale already, while averages are in their variables' units."""
    if standardize is None:
        return results._estimate.shocks == "cce" if hasattr(results, "_estimate") else False
    return check_flag("standardize", standardize)


def _without_lags(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out the lags of averages, whose curves repeat those of the averages themselves."""
    lags = (re.fullmatch(r"lag\((mean\(.+\))(?:, \d+)?\)", name) for name in table)
    return table.loc[:, [not (lag and lag[1] in table) for lag in lags]]


def _spread(series: pd.DataFrame) -> pd.Series:
    """Return the standard deviations, with one for a series that is constant."""
    spread = series.std(ddof=0)
    return spread.where(spread > _ROUNDING * series.abs().max(), 1.0)


def _series_label(name: str, label: Labels) -> str:
    """Label the average of a term by that term's label, unless it has its own."""
    inner = re.fullmatch(r"mean\((.+)\)", name)
    own = inner and label.get(name) is None and label.get(inner[1])
    return f"{label('mean of')} {own}" if own else label(name)
