"""Kao's pooled test, whose null is that no unit is cointegrated."""

from __future__ import annotations

import numpy as np
from scipy import special

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import EstimationError
from panelformula.nonstationary.estimator import NonstationaryEstimate
from panelformula.nonstationary.variogram import lag_differences
from panelformula.numerics.arrays import Booleans, Floats, cross_products, invert_gram
from panelformula.numerics.kernels import bartlett_sum, newey_west_lags

NULL = "no unit is cointegrated"
INDEPENDENCE = "The p-value assumes independent units, and is unreliable if they share shocks."


def kao_test(estimate: NonstationaryEstimate, lags: int | None) -> HypothesisTest:
    """Return Kao's (1999) ADF statistic on the pooled residuals.

    z = (t + √(6N) σ_v / (2σ_0v)) / √(σ_0v² / (2σ_v²) + 3σ_v² / (10σ_0v²)), where σ_v² and σ_0v²
    are the variance and the long-run variance of Δy given Δx.
    """
    estimate.panel.require_no_gaps("Kao's test")
    units, lags = estimate.units, 1 if lags is None else lags
    require_length(estimate, lags)
    # Given Δx, Δv̂ has the variance of Δy, and is free of its rounding.
    steps, paired = lag_differences(np.array([units.pooled_resid, *units.x]), units.mask)
    bandwidth, count = newey_west_lags(int(units.lengths.mean())), np.count_nonzero(paired)
    short_run = _unexplained(cross_products(steps, steps)) / count
    long_run = _unexplained(bartlett_sum(steps.transpose(1, 2, 0), bandwidth).sum(axis=0)) / count

    t_ratio = _pooled_adf(units.pooled_resid, steps[0], paired, lags)
    # The centring is a sum of T_i over the root of a sum of T_i²; this is N if they are equal.
    n_effective = units.lengths.sum() ** 2 / (units.lengths**2).sum()
    ratio = short_run / long_run
    statistic = (t_ratio + np.sqrt(1.5 * n_effective * ratio)) / np.sqrt(0.5 / ratio + 0.3 * ratio)
    return HypothesisTest(
        title="Kao's test of no cointegration",
        method="kao",
        statistic=float(statistic),
        pvalue=float(special.ndtr(statistic)),
        null=NULL,
        alternative="every unit is cointegrated, with the same slopes",
        distribution="N(0, 1), lower tail",
        details={"lags": lags, "bandwidth": bandwidth},
        notes=(INDEPENDENCE,),
    )


def require_length(estimate: NonstationaryEstimate, lags: int) -> None:
    """Refuse more lagged differences than the shortest unit can estimate."""
    shortest = int(estimate.units.lengths.min())
    if lags > (most := shortest // 2 - 2):
        raise EstimationError(
            f"lags={lags} is too many for a unit with {shortest} observations; use at most {most}."
        )


def _unexplained(gram: Floats) -> float:
    """Return the first variable's sum of squares, given the others."""
    return float(gram[0, 0] - gram[0, 1:] @ invert_gram(gram[1:, 1:]) @ gram[1:, 0])


def _pooled_adf(levels: Floats, steps: Floats, paired: Booleans, lags: int) -> float:
    """Return the t ratio on v_(t−1) in the pooled regression of Δv_t on it and its own lags."""
    end = steps.shape[1]
    usable = paired[:, lags:] & paired[:, : end - lags]
    lagged = [steps[:, lags - lag : end - lag] for lag in range(lags + 1)]
    columns = np.array([lagged[0], levels[:, lags:-1], *lagged[1:]])
    columns *= usable
    gram = cross_products(columns, columns)
    inverse = invert_gram(gram[1:, 1:])
    variance = _unexplained(gram) / (np.count_nonzero(usable) - lags - 1)
    return float(inverse[0] @ gram[1:, 0] / np.sqrt(variance * inverse[0, 0]))
