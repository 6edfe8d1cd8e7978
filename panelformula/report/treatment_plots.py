"""Plots of a treatment's effects. `panelformula.plot` exports them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula.errors import PanelError, list_some
from panelformula.numerics.arrays import Floats, Integers
from panelformula.numerics.projection import project
from panelformula.report import axes
from panelformula.report.labels import LabelMap, Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def event_study(
    results: Any, *, alpha: float = 0.05, labels: LabelMap = None, ax: Axes | None = None
) -> Axes:
    """Plot the gap from the counterfactual by event time, above the number of units.

    Parameters
    ----------
    results
        A fit with ``treatment(d)``.
    alpha : float
        The pointwise intervals' level is 1 − ``alpha``.
    labels : dict, optional
        What to print in place of a name.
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
    table, label, ax = results.event_study(alpha), Labels(labels), axes.prepare(ax)
    handles: list[Any] = []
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
    gap = f"{label('gap in')} {label(sample.panel.response.name)}"
    axes.name_axes(ax, label("periods since the treatment began"), gap)
    keys = ["fitted", f"effect, {100 * (1 - alpha):g}% interval", f"units (to {counts.max():,})"]
    axes.legend(ax, handles, map(label, keys))
    return ax


def counterfactual(
    results: Any, unit: Any = None, *, labels: LabelMap = None, ax: Axes | None = None
) -> Axes:
    """Plot the actual and the counterfactual path of one treated unit, or their averages.

    Parameters
    ----------
    results
        A fit with ``treatment(d)``.
    unit : label, optional
        The unit. By default the treated units are averaged: by period if they are all treated
        at the same dates, and otherwise by event time. The averages are net of changes in the
        mix of units.
    labels : dict, optional
        What to print in place of a name.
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

    weights, gaps = sample.weights[rows][cells], results._estimate.resid[rows][cells]
    imputed = _mean_path(panel.y[rows][cells] - gaps, weights, np.nonzero(cells)[0], place)
    actual = imputed + np.bincount(place, weights * gaps) / np.bincount(place, weights)
    label, ax = Labels(labels), axes.prepare(ax)
    lines = [axes.against_time(ax, pd.Series(path, index), label) for path in (actual, imputed)]
    lines[1].set_linestyle("--")
    marks = ax.vlines(lines[0].get_xdata()[is_on], actual[is_on], imputed[is_on], "C0", alpha=0.35)
    axes.name_axes(ax, y=label(panel.response.name))
    who = panel.entities[rows[0]] if len(rows) == 1 else f"mean of {len(rows):,} units"
    keys = [f"{label('actual')} ({label(who)})", label("counterfactual"), label("effect")]
    axes.legend(ax, [*lines, marks], keys)
    return ax


def _mean_path(values: Floats, weights: Floats, units: Integers, steps: Integers) -> Floats:
    """Average the values at each step, net of the units' levels, so that no entry makes a jump."""
    sums, totals = np.zeros((2, units.max() + 1, steps.max() + 1))
    np.add.at(sums, (units, steps), weights * values)
    np.add.at(totals, (units, steps), weights)
    means = np.divide(sums, totals, out=np.zeros_like(sums), where=totals > 0)
    fit = project([means], totals, np.ones((sums.shape[1], 1)), np.ones((len(sums), 1)))
    level = np.average(fit.unit_coefs[0, :, 0], weights=totals.sum(axis=1))
    return level + fit.period_coefs[0, :, 0]


def _sample_of(results: Any) -> Any:
    if isinstance(results, type) or not hasattr(results, "effects_by_unit"):
        hint = " Call .fit() first." if hasattr(results, "fit") else ""
        raise PanelError(
            f"This plot needs a fit with | treatment(d); it got {type(results).__name__}.{hint}"
        )
    return results._fit.sample
