"""Run many descents to their fixed points at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from panelformula.numerics.arrays import Booleans, Floats, Integers

#: Tolerances on a step's largest move, in standard deviations of the net response.
FIT_TOLERANCE, REFIT_TOLERANCE = 1e-9, 3e-5
REFIT_CYCLES = 100


def settle(
    step: Callable[[Floats, Integers], tuple[Floats, Floats]],
    start: Floats,
    tolerance: float,
    max_cycles: int,
) -> tuple[Floats, Booleans]:
    """Iterate from each row of ``start``; return the end points, and which have converged.

    ``step(points, rows)`` returns the next points of those rows and their losses. The leaps are
    those of `numerics.acceleration`, but each row has its own and stops on its own.
    """
    points, rows = start.copy(), np.arange(len(start))
    longest = np.full(len(start), 4.0)
    for _ in range(max_cycles):
        current = points[rows]
        first = step(current, rows)[0]
        second, loss = step(first, rows)
        points[rows] = second
        moving = ~(np.abs(second - first).max(axis=1, initial=0) <= tolerance)
        rows, current, first, second = rows[moving], current[moving], first[moving], second[moving]
        if len(rows) == 0:
            break
        move, bend = first - current, second - 2 * first + current
        ratio = np.linalg.norm(move, axis=1) / (np.linalg.norm(bend, axis=1) + 1e-150)
        length = np.clip(ratio, 1, longest[rows])
        leap = current + 2 * length[:, None] * move + length[:, None] ** 2 * bend
        landed, new_loss = step(leap, rows)
        gains = new_loss <= loss[moving] * (1 + 1e-14)
        points[rows[gains]] = landed[gains]
        longest[rows] = np.where(gains, np.maximum(longest[rows], 3 * length), 1 + length / 3)
    return points, ~np.isin(np.arange(len(start)), rows)
