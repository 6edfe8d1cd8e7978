"""Global minima of many smooth functions of one variable, all on the same interval."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from panelformula.numerics.arrays import Booleans, Floats, Integers, blocks

Bounds: TypeAlias = tuple[float, float]
#: Maps G points to (G, N) values. The points are (G, N), or (G, 1) if the N functions share them.
Objective: TypeAlias = Callable[[Floats], Floats]

MAX_ITER = 60
_TOLERANCE = 1e-7
_STENCIL = 1e-4 * np.array([-1.0, 0.0, 1.0])[:, None, None]


@dataclass(frozen=True, eq=False)
class Minima:
    """The lowest and second lowest local minima of N functions."""

    point: Floats  # (N,)
    value: Floats
    rival: Floats  # NaN for a function with one minimum
    rival_value: Floats
    converged: bool


def minimise(
    objective: Objective,
    bounds: Bounds,
    *,
    spacing: float = 0.025,
    width: int = 1,
    max_iter: int = MAX_ITER,
    scanned: Floats | None = None,
) -> Minima:
    """Scan a grid, then polish each function's two lowest dips by safeguarded Newton steps.

    ``width`` is the count of numbers that the objective holds for one point; it caps memory.
    The objective is also called just outside the bounds. ``scanned`` holds its values on the
    `scan_grid`, if they are known.
    """
    grid, values = scan_grid(bounds, spacing), scanned
    if values is None:
        values = np.concatenate([objective(grid[part, None]) for part in blocks(len(grid), width)])
    walls = np.pad(values, ((1, 1), (0, 0)), constant_values=np.inf)
    dips = np.where((values < walls[:-2]) & (values <= walls[2:]), values, np.inf)
    places = np.argsort(dips, axis=0, kind="stable")[:2]
    has_rival = np.isfinite(np.take_along_axis(dips, places, axis=0)[1])
    places = np.where(has_rival, places, places[0])[: 1 + has_rival.any()]

    low, high = grid[np.maximum(places - 1, 0)], grid[np.minimum(places + 1, len(grid) - 1)]
    starts = grid[places] + (grid[1] - grid[0]) * _vertex(walls, places)
    points, done = _polish(objective, starts, low, high, max_iter)
    values = objective(points)
    order = np.argsort(values, axis=0, kind="stable")
    points, values = (np.take_along_axis(part, order, axis=0) for part in (points, values))
    rival, rival_value = (np.where(has_rival, part[-1], np.nan) for part in (points, values))
    return Minima(points[0], values[0], rival, rival_value, bool(done.all()))


def scan_grid(bounds: Bounds, spacing: float) -> Floats:
    """Return the points that `minimise` scans."""
    return np.linspace(*bounds, max(5, round((bounds[1] - bounds[0]) / spacing) + 1))


def _vertex(walls: Floats, places: Integers) -> Floats:
    """Return how far, in grid steps, the parabola through a dip and its neighbours moves it."""
    left, middle, right = (np.take_along_axis(walls, places + k, axis=0) for k in range(3))
    with np.errstate(invalid="ignore", divide="ignore"):
        shift = (left - right) / (2 * (left - 2 * middle + right))
    return np.where(np.abs(shift) <= 0.5, shift, 0)


def _polish(
    objective: Objective, points: Floats, low: Floats, high: Floats, max_iter: int
) -> tuple[Floats, Booleans]:
    done, step = np.zeros(points.shape, dtype=bool), _STENCIL[2].item()
    for _ in range(max_iter):
        around = (points + _STENCIL).reshape(-1, points.shape[1])
        left, middle, right = objective(around).reshape(3, *points.shape)
        slope, curvature = (right - left) / (2 * step), (right - 2 * middle + left) / step**2
        low, high = np.where(slope < 0, points, low), np.where(slope > 0, points, high)
        newton = points - slope / np.where(curvature > 0, curvature, np.nan)
        moved = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        points, done = np.where(done, points, moved), done | (np.abs(moved - points) < _TOLERANCE)
        if done.all():
            break
    return points, done
