"""Single order statistics of long arrays, without sorting or copying them."""

from __future__ import annotations

import math

import numpy as np

from panelformula.numerics.arrays import Floats

_SHORT = 20_000


def order_statistic(values: Floats, place: int) -> float:
    """Return the value that sorting a flat array would put in this place.

    A sample brackets it, so that only the values inside need ordering (Floyd and Rivest 1975).
    """
    if len(values) > _SHORT:
        # Steps of the golden ratio cannot fall in with a panel's rows, as even steps might.
        size = int(len(values) ** (2 / 3) / 2)
        shares = np.arange(size) * (math.sqrt(5) - 1) / 2 % 1
        sample = np.sort(values[(shares * len(values)).astype(int)])
        middle, reach = place * size // len(values), int(2 * math.sqrt(size))
        low, high = sample[max(middle - reach, 0)], sample[min(middle + reach, size - 1)]
        is_above = values >= low
        inside = values.compress(is_above & (values <= high))
        if 0 <= (among := place - len(values) + np.count_nonzero(is_above)) < len(inside):
            values, place = inside, int(among)
    return float(np.partition(values, place)[place])


def median_of(values: Floats) -> float:
    """Return the median of a flat array."""
    places = {len(values) // 2, (len(values) - 1) // 2}
    return sum(order_statistic(values, place) for place in places) / len(places)
