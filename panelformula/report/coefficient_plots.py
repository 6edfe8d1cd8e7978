"""Plots of coefficients. `panelformula.plot` exports them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula.data.panel import INTERCEPT
from panelformula.errors import PanelError
from panelformula.formula.term_names import TermNames
from panelformula.report import axes
from panelformula.report.columns import columns_of
from panelformula.report.labels import LabelMap, Labels
from panelformula.report.plot_inputs import choose_term, need
from panelformula.report.term_rows import Terms, chosen_rows, term_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The shapes tell fits apart in black and white. There are fewer of them than colours.
_MARKERS = "osD^vPX"


def coefficients(
    results: Any,
    keep: Terms = None,
    *,
    drop: Terms = None,
    order: Terms = None,
    alpha: float = 0.05,
    labels: LabelMap = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the coefficients of one fit or of several, with their intervals.

    Each term has a row. If there is one term and several fits, each fit has a row.

    Parameters
    ----------
    results : results, or a list or dict of them
        As for `compare`. A dict's keys name the fits.
    keep, drop, order : str or list, optional
        The terms, as for `compare`. An intercept is left out unless ``keep`` names it.
    alpha : float
        The intervals' level is 1 − ``alpha``.
    labels : dict, optional
        What to print in place of a name.
    ax : Axes, optional

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.datasets.load("grunfeld")
    >>> fits = [pfm.panel(f"inv ~ value + capital | {c}", data).fit() for c in ("firm", "cce()")]
    >>> [tick.get_text() for tick in pfm.plot.coefficients(fits).get_yticklabels()]
    ['value', 'capital']
    """
    columns, label = columns_of(results, "plot.coefficients()"), Labels(labels)
    rows = chosen_rows(term_rows([c.estimates for c in columns], alpha), label, keep, drop, order)
    if keep is None:
        rows = [row for row in rows if INTERCEPT not in row.names] or rows
    if not rows:
        raise PanelError("This plot needs a coefficient, and none is left to draw.")
    drawn = sorted({column for row in rows for column in row.values})
    titles = [label.get(columns[own].title) or columns[own].title for own in drawn]
    is_by_fit = len(rows) == 1 < len(drawn)
    ax = axes.prepare(ax, height=min(1.4 + len(rows) * (0.2 + 0.17 * len(drawn)), 20))

    handles: list[Any] = []
    for rank, column in enumerate(drawn):
        table = pd.DataFrame(
            {place: row.values[column] for place, row in enumerate(rows) if column in row.values}
        ).T
        shift = rank if is_by_fit else 0.7 * (rank - (len(drawn) - 1) / 2) / len(drawn)
        places, style = table.index + shift, 0 if is_by_fit else rank
        colour, marker = f"C{style}", _MARKERS[style % len(_MARKERS)]
        handles += ax.plot(table["estimate"], places, marker, color=colour, markersize=5)
        ax.hlines(places, table["conf_low"], table["conf_high"], color=colour, linewidth=1.3)
    ax.axvline(0, color="grey", linewidth=0.8, zorder=1)

    terms = [label(*row.names) for row in rows]
    ticks = titles if is_by_fit else terms
    ax.set_yticks(np.arange(len(ticks)), [axes.shown(text) for text in ticks])
    ax.set_ylim(len(ticks) - 0.5, -0.5)
    quantity = terms[0] if is_by_fit else label("estimate")
    axes.name_axes(ax, x=f"{quantity}, {label(f'with {100 * (1 - alpha):g}% interval')}")
    if len(drawn) > 1 and not is_by_fit:
        axes.legend(ax, handles, titles)
        for border in np.arange(1, len(rows)) - 0.5:
            ax.axhline(border, color="gainsboro", linewidth=0.6, zorder=0)
    return ax


def quantile_coefficients(
    results: Any,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    labels: LabelMap = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a coefficient across quantiles, with its pointwise band.

    This is Figure 1 of Chen, Shin and Zheng (2023).

    Parameters
    ----------
    results
        A fit at several quantiles, or its ``long_run()``.
    term : str, optional
        The coefficient; by default the first slope.
    alpha : float
        The band's level is 1 − ``alpha``.
    labels : dict, optional
        What to print in place of a name.
    ax : Axes, optional

    Examples
    --------
    >>> import panelformula as pfm
    >>> model = pfm.panel("y ~ x | quantile(0.25, 0.5, 0.75)", pfm.simulate.factor_panel())
    >>> pfm.plot.quantile_coefficients(model.fit(), "x").get_ylabel()
    'x'
    """
    need(results, "quantiles", "a fit at several quantiles, such as | quantile(0.1, 0.5, 0.9)")
    table = results.tidy(alpha)
    term = choose_term(term, list(table["term"].unique()))
    table, label, ax = table[table["term"] == term], Labels(labels), axes.prepare(ax)
    (line,) = ax.plot(table["quantile"], table["estimate"], "o-")
    limits = table["conf_low"], table["conf_high"]
    band = ax.fill_between(table["quantile"], *limits, color=line.get_color(), alpha=0.2, lw=0)
    if limits[0].min() < 0 < limits[1].max():
        ax.axhline(0, color="grey", linewidth=0.8)
    axes.name_axes(ax, label("quantile"), label(TermNames([term]).shown[term], term))
    axes.legend(ax, [line, band], map(label, ["estimate", f"{100 * (1 - alpha):g}% interval"]))
    return ax
