"""Speed up a slowly converging ascent, such as EM, by squared extrapolation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from panelformula.numerics.arrays import Floats


class Round(Protocol):
    """The outcome of one round of an ascent."""

    @property
    def point(self) -> Floats:
        """The parameters from which the next round starts, as one vector."""

    def is_at_least(self, other: Round) -> bool:
        """Return whether the objective is no lower than after the other round."""

    def distance(self, other: Round) -> float:
        """Return how far the fit has moved from the other round's."""


Outcome = TypeVar("Outcome", bound=Round)


def accelerate(
    step: Callable[[Floats], Outcome], start: Outcome, tolerance: float, max_cycles: int
) -> tuple[Outcome, bool]:
    """Iterate ``step`` to its fixed point; return the last round, and whether it converged.

    Each cycle takes two plain rounds and leaps along their path (Varadhan and Roland 2008,
    scheme 3). A leap that lowers the objective is discarded.
    """
    current, longest = start, 2.0
    for _ in range(max_cycles):
        first = step(current.point)
        second = step(first.point)
        if second.distance(first) <= tolerance:
            return second, True
        move = first.point - current.point
        bend = second.point - first.point - move
        length = min(max(math.sqrt(move @ move / (bend @ bend + 1e-300)), 1), longest)
        try:
            with np.errstate(all="ignore"):
                leap = step(current.point + 2 * length * move + length**2 * bend)
        except np.linalg.LinAlgError:
            leap = None
        if leap is not None and leap.is_at_least(second):
            current, longest = leap, max(longest, 3 * length)
        else:
            current, longest = second, max(length / 3, 2)
    return current, False
