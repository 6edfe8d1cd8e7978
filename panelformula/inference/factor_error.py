"""The error that a mean group's units share through its estimated factors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.estimators.estimate import Estimate
from panelformula.inference.covariance import mean_group_covariance
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arrays import Floats


def with_factor_error(
    spread: Covariance, estimate: Estimate, covariance: Covariance, gradients: Floats
) -> Covariance:
    """Widen the covariance of a mean of the units' own effects, such as their long runs.

    ``spread`` comes from how the effects differ across units, which cannot show a shared error.
    That error is what the jackknife ``covariance`` of the slopes holds beyond their own spread,
    and the (M, K) ``gradients`` carry it to the effects.
    """
    if not estimate.n_factors or covariance.options.cov_type != "jackknife":
        return spread
    own = mean_group_covariance(estimate.slopes, spread.options, estimate.panel)
    whole = covariance.combined(gradients)
    shared = np.maximum(whole.errors**2 - own.combined(gradients).errors ** 2, 0)
    widening = np.sqrt(1 + shared / np.maximum(spread.errors**2, 1e-300))
    return replace(
        whole,
        matrix=spread.matrix * np.outer(widening, widening),
        label=f"{spread.label}, plus the error in the factors",
    )
