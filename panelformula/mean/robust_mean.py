"""The outlier-robust mean of the units' slopes, as Stata's rreg and xtmg compute it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.estimators.estimate import Estimate, Note
from panelformula.numerics.arrays import Floats

#: The biweight gives no weight beyond 4.685 standard deviations, and the median absolute
#: deviation of a normal variable is 0.6745 of them.
_CUTOFF = 4.685 / 0.6745
_HUBER_TOLERANCE, _BIWEIGHT_TOLERANCE = 0.05, 0.01
_MOST_STEPS = 200
_NOTE = Note(
    "Outlier-robust means of the units' slopes. If the slopes are skewed, these estimate a typical "
    "slope and not the mean."
)


def with_robust_mean(estimate: Estimate) -> Estimate:
    """Return a mean group whose ``params`` are the robust means of its units' slopes."""
    assert estimate.unit_params is not None
    params = robust_mean(estimate.unit_params, estimate.panel.unit_shares)[0]
    return replace(estimate, params=params, notes=tuple(dict.fromkeys([*estimate.notes, _NOTE])))


def with_plain_mean(estimate: Estimate) -> Estimate:
    """Undo `with_robust_mean`, for the methods that work from the plain mean."""
    if not estimate.mean_group or estimate.unit_params is None:
        return estimate
    return replace(estimate, params=estimate.panel.unit_mean(estimate.unit_params))


def robust_mean(values: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Return each column's robust mean, and (N, K) pseudo-values whose spread gives its error.

    Huber's weights give a start, from which Tukey's biweight is iterated (Hamilton 1992). The
    pseudo-values are those of Street, Carroll and Ruppert (1988).
    """
    means, pseudo_values = np.empty(values.shape[1]), np.empty(values.shape)
    for place, column in enumerate(values.T):
        kept = _cooks_distance(column) <= 1
        means[place], deviations = _biweight(column[kept], shares[kept])
        # The standard error is that of the units that were kept.
        size = kept.sum()
        widening = np.sqrt((1 - 1 / len(kept)) / (1 - 1 / size)) / shares[kept].sum()
        pseudo_values[:, place] = means[place]
        pseudo_values[kept, place] += deviations * widening
    return means, pseudo_values


def _cooks_distance(values: Floats) -> Floats:
    """Return each value's influence on the plain mean; zero if there are too few to judge."""
    size, variance = len(values), values.var(ddof=1)
    if size < 3 or variance == 0:
        return np.zeros(size)
    return (values - values.mean()) ** 2 / variance * size / (size - 1) ** 2


def _biweight(values: Floats, shares: Floats) -> tuple[float, Floats]:
    """Return the robust mean, and each value's deviation as it counts in the standard error."""
    weights, mean = np.ones(len(values)), float(np.average(values, weights=shares))
    spread = np.median(np.abs(values - np.median(values)))
    if spread <= 1e-12 * np.abs(
        np.median(values)
    ):  # most values are equal, as a pooled slope's are
        return float(np.median(values)), np.zeros(len(values))
    for is_huber, tolerance in ((True, _HUBER_TOLERANCE), (False, _BIWEIGHT_TOLERANCE)):
        for _ in range(_MOST_STEPS):
            before, sizes = weights, np.abs(values - mean) / spread
            if is_huber:
                weights = 2 / np.maximum(sizes, 2)
            else:
                weights = np.maximum(1 - (sizes / _CUTOFF) ** 2, 0) ** 2
            mean = float(np.average(values, weights=shares * weights))
            if np.abs(weights - before).max() <= tolerance:
                break
    squares = np.minimum((sizes / _CUTOFF) ** 2, 1)
    slope = np.average((1 - squares) * (1 - 5 * squares), weights=shares)
    correction = 1 + (1 - slope) / (slope * len(values))
    return mean, correction * weights * (values - mean) / slope
