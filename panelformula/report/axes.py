"""Drawing helpers that the plots share. matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelformula.data.time_axis import date_text
from panelformula.errors import PanelError
from panelformula.numerics.arrays import Floats
from panelformula.report.labels import Labels
from panelformula.report.maths import literal, split_maths, unstyled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Up to this many units are named on an axis; more would overlap.
MOST_LABELS = 30
_MOST_OUTLIERS = 8
#: The width of a letter in a unit's name, and the name's height, in inches.
_LETTER_WIDTH, _NAME_HEIGHT = 0.085, 0.17


def prepare(ax: Axes | None, height: float = 4.2) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=(7, height), layout="constrained")[1]
    if not hasattr(ax, "plot"):
        raise PanelError(
            f"ax must be one set of matplotlib axes, not {type(ax).__name__}. Pass one of those "
            "that plt.subplots() returns."
        )
    return ax


def shown(marked: str) -> str:
    """Return marked text for matplotlib, which takes any two dollar signs for mathematics."""
    return "".join(
        f"${own}$" if is_maths else literal(own) for own, is_maths in split_maths(marked)
    )


def name_axes(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    """Label the axes with marked text."""
    for axis, marked in ((ax.xaxis, x), (ax.yaxis, y)):
        if marked is not None:
            axis.set_label_text(shown(marked))


def legend(ax: Axes, handles: Iterable[Any], labels: Iterable[str]) -> None:
    """Draw a legend; unlike matplotlib's own, it keeps labels that start with an underscore."""
    drawn, keys = list(handles), list(labels)
    for handle, key in zip(drawn, keys, strict=True):
        handle.set_label(shown(key))  # for a user who adds a line and calls ax.legend() again
    # Above the axes it hides no data; long labels get fewer columns.
    columns = max(1, min(len(keys), 75 // (max(len(unstyled(key)) for key in keys) + 5)))
    above: dict[str, Any] = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "borderaxespad": 0,
        "ncols": columns,
    }
    box = ax.legend(drawn, ["-"] * len(keys), frameon=False, fontsize="small", **above)
    for text, key in zip(box.get_texts(), keys, strict=True):
        text.set_text(shown(key))
    _raise_title(ax, 0.05 + 0.19 * -(-len(keys) // columns))


def _raise_title(ax: Axes, inches: float) -> None:
    """Keep a title clear of the legend: matplotlib sets it above any inset, even a blank one."""
    from matplotlib.transforms import ScaledTranslation, blended_transform_factory

    upwards = ax.figure.dpi_scale_trans + ScaledTranslation(0, 1, ax.transAxes)  # type: ignore[arg-type]
    place = blended_transform_factory(ax.transAxes, upwards)
    ax.inset_axes((0, 0, 1, inches), transform=place, navigate=False).set_axis_off()


def name_ticks(
    axis: Any, labels: pd.Index, most: int = MOST_LABELS, label: Labels | None = None
) -> None:
    """Label the places 0, 1, ... of an axis, skipping some if there are many."""
    places = np.arange(0, len(labels), -(-len(labels) // most))
    names = [_short_name(name, label) for name in labels[places]]
    is_long = axis.axis_name == "x" and sum(map(len, names)) > 50
    axis.set_ticks(places, names, rotation=90 if is_long else 0, fontsize="small")


def _short_name(name: Any, label: Labels | None) -> str:
    own = None if label is None else label.get(name)
    return shown(literal(date_text(name)[:20]) if own is None else own)


def against_time(ax: Axes, values: pd.Series, label: Labels) -> Any:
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
    name_axes(ax, label(values.index.name or ""))
    return line


def ranked(ax: Axes, values: pd.Series, margins: pd.Series | None, label: Labels) -> Any:
    """Draw one point for each unit, in rising order, with intervals; return the points."""
    values = values.dropna().sort_values()
    places, is_few = np.arange(len(values)), len(values) <= MOST_LABELS
    (points,) = ax.plot(places, values.to_numpy(), "o", markersize=5 if is_few else 2.5, zorder=3)
    if margins is not None:
        low, high = values - margins[values.index], values + margins[values.index]
        width = float(np.clip(200 / len(values), 0.4, 1.5))
        ax.vlines(places, low, high, color=points.get_color(), alpha=0.35, linewidth=width)
        _frame_the_points(ax, values.to_numpy(), float(margins.median()))
    label_units(ax, values.index, label)
    name_outliers(ax, values.to_frame(), label)
    return points


def label_units(ax: Axes, units: pd.Index, label: Labels) -> None:
    """Name the units along the horizontal axis, or number them if they are many."""
    if len(units) <= MOST_LABELS:
        name_ticks(ax.xaxis, units, label=label)
    rank = "" if len(units) <= MOST_LABELS else f", {label('by rank')}"
    name_axes(ax, label(units.name) + rank)


def name_outliers(ax: Axes, table: pd.DataFrame, label: Labels) -> None:
    """Name the two extremes and the units furthest beyond Tukey's fences, among many units.

    The rows of ``table`` were drawn at 0, 1, ..., with a point for each column.
    """
    if len(table) <= MOST_LABELS:
        return
    values = table.to_numpy(float)
    lower, upper = table.quantile([0.25, 0.75]).to_numpy()
    beyond = np.nan_to_num(np.maximum(lower - values, values - upper) - 1.5 * (upper - lower))
    furthest = beyond.max(axis=1)
    places = [p for p in np.argsort(-furthest, kind="stable")[:_MOST_OUTLIERS] if furthest[p] > 0]
    points = {place: values[place, beyond[place].argmax()] for place in places}
    for flat in (np.nanargmin(values), np.nanargmax(values)):
        points.setdefault(flat // values.shape[1], values.flat[flat])
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    rows = np.repeat(np.arange(len(values)), values.shape[1])
    dots = (np.column_stack([rows, values.ravel()]) - (left, bottom)) / (right - left, top - bottom)
    inches, taken = np.array(ax.bbox.size) / ax.figure.dpi, np.empty((0, 4))
    for place, value in sorted(points.items(), key=lambda own: -abs(own[1] - (bottom + top) / 2)):
        x, y = (place - left) / (right - left), (value - bottom) / (top - bottom)
        name, inwards = _short_name(table.index[place], label), 1 if x < 0.5 else -1
        half = np.array([_LETTER_WIDTH * len(name), _NAME_HEIGHT]) / inches / 2
        # A name stands on the side of the middle, where the neighbouring points lie further in.
        wanted = np.array([x + (0.04 + half[0]) * inwards, y + (-0.04 if y < 0.5 else 0.04)])
        centre = _clear_place(wanted, half, inwards, dots, taken)
        taken = np.vstack([taken, [*centre, *half]])
        ax.annotate(
            name,
            (place, value),
            (centre[0] - half[0] * inwards, centre[1]),
            textcoords="axes fraction",
            ha="left" if inwards > 0 else "right",
            va="center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": "grey", "linewidth": 0.5, "shrinkA": 0},
        )


def _clear_place(wanted: Floats, half: Floats, inwards: int, dots: Floats, taken: Floats) -> Floats:
    """Return the centre nearest to ``wanted`` at which a name covers no other name and no point.

    All are shares of the axes. ``taken`` has each earlier name's centre and half size.
    """
    across, up = wanted[0] + inwards * np.linspace(0, 0.2, 6), np.linspace(0.03, 0.97, 95)
    near = dots[np.abs(dots[:, 0] - across.mean()) < 0.11 + half[0]]
    boxes = np.vstack([taken, np.column_stack([near, np.full(near.shape, 0.008)])])
    in_x, in_y = (
        np.abs(places[:, None] - boxes[:, k]) < half[k] + boxes[:, 2 + k]
        for k, places in enumerate((across, up))
    )
    # Where no place is clear, covering points is the lesser harm.
    harm = np.where(np.arange(len(boxes)) < len(taken), 2.0 * len(boxes), 2.0)
    cost = (in_x * harm) @ in_y.T + np.hypot(across[:, None] - wanted[0], up - wanted[1])
    column, row = np.unravel_index(cost.argmin(), cost.shape)
    return np.array([across[column], up[row]])


def _frame_the_points(ax: Axes, values: Floats, margin: float) -> None:
    """Keep one very wide interval from flattening the rest."""
    low, high = ax.get_ylim()
    if margin > 0:
        ax.set_ylim(max(low, values[0] - 3 * margin), min(high, values[-1] + 3 * margin))
