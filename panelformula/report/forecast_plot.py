"""The fan chart. `panelformula.plot` exports it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula.data.later_periods import with_periods
from panelformula.errors import PanelError, list_some, suggest
from panelformula.numerics.arguments import check_integer
from panelformula.report import axes
from panelformula.report.labels import LabelMap, Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forecast(
    results: Any,
    unit: Any = None,
    h: int = 4,
    *,
    history: int = 20,
    labels: LabelMap = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a unit's past and its forecasts; several quantiles make a fan chart.

    The lowest and the highest quantile bound the lightest band, and so on inwards. One that is
    left over in the middle is drawn as a line, as is a single quantile or the mean.

    Parameters
    ----------
    results
        A mean or quantile regression.
    unit : label, optional
        The entity; by default, the first.
    h : int
        The number of periods to forecast.
    history : int
        The number of past periods to show.
    labels : dict, optional
        What to print in place of a name.
    ax : Axes, optional

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = "log(sales) ~ lag(log(sales)) | quantile(0.1, 0.5, 0.9)"
    >>> results = pfm.panel(formula, pfm.datasets.load("cigar")).fit()
    >>> pfm.plot.forecast(results, 5, h=2).get_ylabel()
    'log(sales)'
    """
    if isinstance(results, type) or not hasattr(results, "forecast"):
        hint = " Call .fit() first." if hasattr(results, "fit") else ""
        raise PanelError(
            f"This plot needs a mean or quantile regression; it got {type(results).__name__}.{hint}"
        )
    check_integer("history", history, minimum=1)
    one = results[results.quantiles[0]] if hasattr(results, "quantiles") else results
    units = one._estimate.panel.entities
    unit = units[0] if unit is None else unit
    if not pd.api.types.is_hashable(unit) or unit not in units:
        hint = suggest(unit, units) or f" They are {list_some(units)}."
        raise PanelError(f"{unit!r} is not among the units of the fit.{hint}")
    # Asking for the one unit keeps the warnings about the others away.
    table = pd.DataFrame(results._forecasts(h, units[[units.get_loc(unit)]])).loc[unit]
    panel = results.model._on_grid("plot.forecast()")._panel
    past = _past(panel, unit, history)

    label, ax = Labels(labels), axes.prepare(ax)
    actual = axes.against_time(ax, past.reindex(past.index.append(table.index)), label)
    actual.set_color("black")
    # The fan opens from the last observation.
    times = actual.get_xdata()[len(past) - 1 :]
    paths = np.vstack([np.full(table.shape[1], past.iloc[-1]), table.to_numpy()]).T
    levels = getattr(results, "quantiles", [getattr(results, "quantile", None)])
    names = ["mean" if tau is None else f"{100 * tau:g}%" for tau in levels]
    handles, keys, n_bands = [actual], [f"{label('actual')} ({label(unit)})"], len(levels) // 2
    for k in range(n_bands):
        shade = _blend_with_white(0.15 + 0.45 * (k + 1) / n_bands)
        handles.append(ax.fill_between(times, paths[k], paths[-1 - k], color=shade, linewidth=0))
        keys.append(label(f"{names[k]} to {names[-1 - k]}"))
    if len(levels) % 2:
        handles += ax.plot(times, paths[n_bands], color="C0", marker="o", markevery=slice(1, None))
        keys.append(label(f"forecast, {names[n_bands]}"))
    axes.name_axes(ax, y=label(panel.response.name))
    axes.legend(ax, handles, keys)
    return ax


def _past(panel: Any, unit: Any, length: int) -> pd.Series:
    """Return a unit's last periods, labelled as its forecasts are, with NaN in the gaps."""
    row = panel.entities.get_loc(unit)
    seen = np.flatnonzero(panel.mask[row])
    shown = slice(max(seen[0], seen[-1] + 1 - length), seen[-1] + 1)
    labels = with_periods(panel.time, panel.time.positions).labels
    return pd.Series(np.where(panel.mask[row], panel.y[row], np.nan), labels).iloc[shown]


def _blend_with_white(strength: float) -> tuple[float, ...]:
    """Return an opaque tint of the first colour, so that the legend matches nested bands."""
    from matplotlib.colors import to_rgb

    return tuple(1 - strength * (1 - part) for part in to_rgb("C0"))
