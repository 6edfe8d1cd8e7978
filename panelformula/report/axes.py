"""Drawing helpers that the plots share. matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula.data.time_axis import date_text
from panelformula.errors import PanelError
from panelformula.numerics.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Up to this many units are named on an axis; more would overlap.
MOST_LABELS = 30


def prepare(ax: Axes | None) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
    if not hasattr(ax, "plot"):
        raise PanelError(
            f"ax must be one set of matplotlib axes, not {type(ax).__name__}. Pass one of those "
            "that plt.subplots() returns."
        )
    return ax


def plain(text: Any) -> str:
    """Return a name that matplotlib prints as it stands, and not as mathematics."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes, handles: Iterable[Any], labels: Iterable[Any]) -> None:
    """Draw a legend; unlike matplotlib's own, it keeps labels that start with an underscore."""
    shown = [plain(label) for label in labels]
    # Above the axes it hides no data; long labels get fewer columns.
    columns = max(1, min(len(shown), 75 // (max(map(len, shown)) + 5)))
    above: dict[str, Any] = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "borderaxespad": 0,
        "ncols": columns,
    }
    box = ax.legend(list(handles), ["-"] * len(shown), frameon=False, fontsize="small", **above)
    for text, label in zip(box.get_texts(), shown, strict=True):
        text.set_text(label)


def name_ticks(axis: Any, labels: pd.Index, most: int = MOST_LABELS) -> None:
    """Label the places 0, 1, ... of an axis, skipping some if there are many."""
    places = np.arange(0, len(labels), -(-len(labels) // most))
    names = [plain(date_text(label)[:20]) for label in labels[places]]
    is_long = axis.axis_name == "x" and sum(map(len, names)) > 50
    axis.set_ticks(places, names, rotation=90 if is_long else 0, fontsize="small")


def against_time(ax: Axes, values: pd.Series) -> Any:
    """Draw a series against its periods, whatever their type, and return the line."""
    times = (
        values.index.to_timestamp() if isinstance(values.index, pd.PeriodIndex) else values.index
    )
    if times.dtype.kind in "iufM":
        (line,) = ax.plot(times, values.to_numpy())
    else:
        (line,) = ax.plot(values.to_numpy())
        name_ticks(ax.xaxis, times, most=8)
    if times.dtype.kind in "iu":
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set_xlabel(plain(values.index.name or ""))
    return line


def ranked(ax: Axes, values: pd.Series, margins: pd.Series | None = None) -> Any:
    """Draw one point for each unit, in rising order, with intervals; return the points."""
    values = values.dropna().sort_values()
    places, is_few = np.arange(len(values)), len(values) <= MOST_LABELS
    (points,) = ax.plot(places, values.to_numpy(), "o", markersize=5 if is_few else 2.5, zorder=3)
    if margins is not None:
        low, high = values - margins[values.index], values + margins[values.index]
        width = float(np.clip(200 / len(values), 0.4, 1.5))
        ax.vlines(places, low, high, color=points.get_color(), alpha=0.35, linewidth=width)
        _frame_the_points(ax, values.to_numpy(), float(margins.median()))
    label_units(ax, values.index)
    return points


def label_units(ax: Axes, units: pd.Index) -> None:
    """Name the units along the horizontal axis, or number them if they are many."""
    if len(units) <= MOST_LABELS:
        name_ticks(ax.xaxis, units)
    ax.set_xlabel(plain(units.name) + ("" if len(units) <= MOST_LABELS else ", by rank"))


def _frame_the_points(ax: Axes, values: Floats, margin: float) -> None:
    """Keep one very wide interval from flattening the rest."""
    low, high = ax.get_ylim()
    if margin > 0:
        ax.set_ylim(max(low, values[0] - 3 * margin), min(high, values[-1] + 3 * margin))
