"""The simple forecasts that a model should beat. Each reads a unit's own past alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from panelformula.data.time_axis import TimeAxis
from panelformula.numerics.arrays import Floats

HISTORICAL, RANDOM_WALK = BENCHMARKS = ("historical", "random-walk")


def simple_forecast(
    name: str, past: Floats, time: TimeAxis, h: int, quantiles: Sequence[float]
) -> Floats:
    """Return (N, Q) forecasts h periods after the last column of ``past``, which may hold NaN.

    "historical" is the unit's mean or quantile. "random-walk" is its last value, plus for a
    quantile that of its changes over h periods.
    """
    if name == HISTORICAL:
        return _row_quantiles(past, quantiles) if quantiles else _row_means(past)
    return past[:, -1:] + (_row_quantiles(_changes(past, time, h), quantiles) if quantiles else 0)


def better_benchmark(past: Floats, time: TimeAxis, h: int) -> str:
    """Name the benchmark with the smaller absolute errors on these data."""
    changes, deviations = np.abs(_changes(past, time, h)), np.abs(past - _row_means(past))
    seen = ~np.isnan(changes)
    return RANDOM_WALK if changes[seen].sum() < deviations[seen].sum() else HISTORICAL


def describe_benchmark(name: str, is_quantile: bool) -> str:
    """Return the summary's words for a benchmark."""
    if name == HISTORICAL:
        return f"historical (each unit's past {'quantile' if is_quantile else 'mean'})"
    return f"random-walk (the last value{', plus a quantile of past changes' * is_quantile})"


def _changes(past: Floats, time: TimeAxis, h: int) -> Floats:
    earlier = time.shifted(h)[: past.shape[1]]
    return np.where(earlier >= 0, past - past[:, earlier], np.nan)


def _row_means(values: Floats) -> Floats:
    counts = np.count_nonzero(~np.isnan(values), axis=1)
    return (np.nansum(values, axis=1) / np.where(counts, counts, np.nan))[:, None]


def _row_quantiles(values: Floats, quantiles: Sequence[float]) -> Floats:
    """Interpolate at rank τ(n + 1), below which a further draw falls with probability τ.

    `numpy.nanquantile` gives the same with method="weibull", but loops over the rows.
    """
    counts = np.count_nonzero(~np.isnan(values), axis=1)[:, None]
    ranks = np.maximum(np.minimum((counts + 1) * np.array(quantiles), counts) - 1, 0)
    ordered = np.sort(values, axis=1)
    low, high = (np.take_along_axis(ordered, f(ranks).astype(int), 1) for f in (np.floor, np.ceil))
    return low + (high - low) * (ranks % 1)
