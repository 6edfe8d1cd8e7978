"""Plots of a treatment's effects. `panelformula.plot` exports them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula.errors import PanelError, list_some
from panelformula.report import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def event_study(results: Any, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """Plot the gap from the counterfactual by event time, above the number of units.

    Parameters
    ----------
    results
        A fit with ``treatment(d)``.
    alpha : float
        The pointwise intervals' level is 1 − ``alpha``.
    ax : Axes, optional

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = "log(homicide) ~ 1 | treatment(castle_law) | fe(entity, time)"
    >>> results = pfm.panel(formula, pfm.datasets.load("castle")).fit()
    >>> pfm.plot.event_study(results).get_xlabel()
    'periods since the treatment began'
    """
    sample = _sample_of(results)
    table, ax = results.event_study(alpha), axes.prepare(ax)
    handles = []
    for part, colour in ((table[table.index < 0], "grey"), (table[table.index >= 0], "C0")):
        ax.vlines(part.index, part["conf_low"], part["conf_high"], color=colour, alpha=0.5)
        handles += ax.plot(part.index, part["estimate"], "o", color=colour, markersize=5)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.axvline(-0.5, color="grey", linestyle=":", linewidth=1)

    # The counts stand on the lower edge, in a strip that the intervals leave free.
    low, high = ax.get_ylim()
    counts, strip = table["n_units"], 0.15 * (high - low)
    heights = 0.75 * strip * counts / counts.max()
    handles.append(ax.bar(table.index, heights, bottom=low - strip, color="gainsboro"))
    ax.set_ylim(low - strip, high)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set_xlabel("periods since the treatment began")
    ax.set_ylabel(axes.plain(f"gap in {sample.panel.response.name}"))
    labels = ["fitted", f"effect, {100 * (1 - alpha):g}% interval", f"units (to {counts.max():,})"]
    axes.legend(ax, handles, labels)
    return ax


def counterfactual(results: Any, unit: Any = None, *, ax: Axes | None = None) -> Axes:
    """Plot the actual and the counterfactual path of one treated unit, or their averages.

    Parameters
    ----------
    results
        A fit with ``treatment(d)``.
    unit : label, optional
        The unit. By default the treated units are averaged: by period if they are all treated
        at the same dates, and otherwise by event time.
    ax : Axes, optional

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = "log(homicide) ~ 1 | treatment(castle_law) | fe(entity, time)"
    >>> results = pfm.panel(formula, pfm.datasets.load("castle")).fit()
    >>> pfm.plot.counterfactual(results, 10).get_xlabel()
    'year'
    """
    sample = _sample_of(results)
    panel, rows = sample.panel, sample.treated_units
    if unit is not None:
        treated = panel.entities[rows]
        if unit not in treated:
            raise PanelError(f"{unit!r} is not among the treated units: {list_some(treated)}.")
        rows = rows[[treated.get_loc(unit)]]
    is_on = sample.treated[rows].any(axis=0)
    by_period = not sample.untreated[rows][:, is_on].any()
    times = np.broadcast_to(np.arange(panel.n_periods), panel.mask.shape)
    times = (times if by_period else sample.event_time)[rows]
    cells = panel.mask[rows] & ~np.isnan(times)
    steps, place = np.unique(times[cells].astype(int), return_inverse=True)
    index = pd.Index(steps, name="periods since the treatment began")
    index, is_on = (panel.time.labels[steps], is_on[steps]) if by_period else (index, steps >= 0)

    weights, ax, lines = sample.weights[rows][cells], axes.prepare(ax), []
    for grid in (panel.y, panel.y - results._estimate.resid):
        means = np.bincount(place, weights * grid[rows][cells]) / np.bincount(place, weights)
        lines.append(axes.against_time(ax, pd.Series(means, index=index)))
    lines[1].set_linestyle("--")
    actual, imputed = (line.get_ydata() for line in lines)
    marks = ax.vlines(lines[0].get_xdata()[is_on], actual[is_on], imputed[is_on], "C0", alpha=0.35)
    ax.set_ylabel(axes.plain(panel.response.name))
    who = panel.entities[rows[0]] if len(rows) == 1 else f"mean of {len(rows):,} units"
    axes.legend(ax, [*lines, marks], [f"actual ({who})", "counterfactual", "effect"])
    return ax


def _sample_of(results: Any) -> Any:
    if isinstance(results, type) or not hasattr(results, "effects_by_unit"):
        hint = " Call .fit() first." if hasattr(results, "fit") else ""
        raise PanelError(
            f"This plot needs a fit with | treatment(d); it got {type(results).__name__}.{hint}"
        )
    return results._fit.sample
