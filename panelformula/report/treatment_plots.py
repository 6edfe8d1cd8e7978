"""Plots of a treatment's effects. `panelformula.plot` exports them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula.data.time_axis import TimeAxis
from panelformula.errors import PanelError, list_some
from panelformula.numerics.arrays import Floats, Integers
from panelformula.numerics.projection import project
from panelformula.report import axes
from panelformula.report.labels import LabelMap, Labels
from panelformula.report.maths import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVENT_TIME = "periods since the treatment began"
#: The counts of units take this share of the axes' height.
_STRIP = 0.15


def event_study(
    results: Any,
    *,
    alpha: float = 0.05,
    window: tuple[int, int] | None = None,
    labels: LabelMap = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the gap from the counterfactual by event time, above the number of units.

    Parameters
    ----------
    results
        A fit with ``treatment(d)``.
    alpha : float
        The pointwise intervals' level is 1 − ``alpha``.
    window : (int, int), optional
        The first and the last event time to draw, such as ``(-5, 5)``. No estimate changes.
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
    table = _within_window(results.event_study(alpha), window)
    label, ax = Labels(labels), axes.prepare(ax)
    handles: list[Any] = []
    for part, colour in ((table[table.index < 0], "grey"), (table[table.index >= 0], "C0")):
        ax.vlines(part.index, part["conf_low"], part["conf_high"], color=colour, alpha=0.5)
        handles += ax.plot(part.index, part["estimate"], "o", color=colour, markersize=5)
    ax.axhline(0, color="grey", linewidth=0.8)
    if table.index[0] <= 0 <= table.index[-1] + 1:
        ax.axvline(-0.5, color="grey", linestyle=":", linewidth=1)
    _count_units(ax, table.index.to_numpy(), table["n_units"].to_numpy(), label)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    gap = f"{label('gap in')} {label(sample.panel.response.name)}"
    axes.name_axes(ax, _event_axis(sample.panel.time, label), gap)
    effect = f"effect, {100 * (1 - alpha):g}% interval"
    axes.legend(ax, handles, [label("residual before treatment", "fitted"), label(effect)])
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
        mix of units. If the number of units changes, bars show it.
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
    index = pd.Index(steps, name=_EVENT_TIME)
    index, is_on = (panel.time.labels[steps], is_on[steps]) if by_period else (index, steps >= 0)

    weights, gaps = sample.weights[rows][cells], results._estimate.resid[rows][cells]
    imputed = _mean_path(panel.y[rows][cells] - gaps, weights, np.nonzero(cells)[0], place)
    actual = imputed + np.bincount(place, weights * gaps) / np.bincount(place, weights)
    label, ax = Labels(labels), axes.prepare(ax)
    lines = [axes.against_time(ax, pd.Series(path, index), label) for path in (actual, imputed)]
    lines[1].set_linestyle("--")
    marks = ax.vlines(lines[0].get_xdata()[is_on], actual[is_on], imputed[is_on], "C0", alpha=0.35)
    along = None if by_period else _event_axis(panel.time, label)
    axes.name_axes(ax, along, label(panel.response.name))
    # After a reversal, a unit can reach an event time twice.
    counts = np.bincount(np.unique([place, np.nonzero(cells)[0]], axis=1)[0])
    number = f"{counts.max():,}"
    if counts.min() < counts.max():
        number = f"{counts.min():,} to {number}"
        _count_units(ax, lines[0].get_xdata(orig=False), counts, label)
    who = panel.entities[rows[0]] if len(rows) == 1 else f"mean of {number} units"
    keys = [f"{label('actual')} ({label(who)})", label("counterfactual"), label("effect")]
    axes.legend(ax, [*lines, marks], keys)
    return ax


def _within_window(table: pd.DataFrame, window: Any) -> pd.DataFrame:
    if window is None:
        return table
    is_pair = isinstance(window, tuple | list) and len(window) == 2
    if not (is_pair and all(isinstance(end, int | np.integer) for end in window)):
        raise PanelError(
            f"window must be the first and the last event time, such as (-5, 5), not {window!r}."
        )
    if (kept := table.loc[window[0] : window[1]]).empty:
        raise PanelError(
            f"window={window!r} holds no event time; they run from {table.index[0]} to "
            f"{table.index[-1]}."
        )
    return kept


def _event_axis(time: TimeAxis, label: Labels) -> str:
    """Name the axis of event times, with the length of a period unless that is plainly one."""
    if time.step == "1" or label.get(_EVENT_TIME) is not None:
        return label(_EVENT_TIME)
    step, name = time.step, str(time.labels.name)
    if not isinstance(time.freq, str):  # numbers have no unit but their column's name
        is_unit = name.lower() in ("year", "quarter", "month", "week", "day")
        step += f" {name.lower()}s" if is_unit else f" in {name}"
    return literal(f"{_EVENT_TIME} (one period is {step})")


def _count_units(ax: Axes, places: Any, counts: Integers, label: Labels) -> None:
    """Draw the counts in a strip under the data, with their own scale on the right."""
    from matplotlib.ticker import AutoLocator

    class AboveStrip(AutoLocator):
        def tick_values(self, vmin: float, vmax: float) -> Any:
            ticks = np.asarray(super().tick_values(vmin, vmax))
            return ticks[(ticks - vmin) / (vmax - vmin) >= _STRIP]

    # Unlike fixed limits, wider data limits leave room for later plots on a shared axis.
    low, high = ax.dataLim.intervaly
    ax.update_datalim([(places[0], low - 1.2 * _STRIP * (high - low))], updatex=False)
    ax.autoscale_view()
    ax.yaxis.set_major_locator(AboveStrip())
    strip = ax.inset_axes((0, 0, 1, _STRIP), sharex=ax)
    spacing = np.diff(places).min() if len(places) > 1 else 1
    strip.bar(places, counts, 0.8 * spacing, color="silver")
    strip.xaxis.set_visible(False)
    strip.yaxis.tick_right()
    strip.yaxis.set_label_position("right")
    strip.set_yticks([0, counts.max()], ["0", f"{counts.max():,}"], fontsize="small")
    strip.set_ylim(0, 1.2 * counts.max())
    strip.set_ylabel(axes.shown(label("units", f"units (to {counts.max():,})")), fontsize="small")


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
