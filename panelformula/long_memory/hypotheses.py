"""Tests of a long-memory fit: of short-run dynamics, unit roots and equal memories."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import EstimationError, InferenceWarning
from panelformula.estimators.estimate import Note
from panelformula.inference.uncertainty import Covariance
from panelformula.long_memory.estimate import MemoryEstimate
from panelformula.long_memory.likelihood import (
    RestrictedLikelihood,
    likelihood_terms,
    memory_dispersion,
)
from panelformula.long_memory.residuals import fitted_sample
from panelformula.long_memory.search import Deviance
from panelformula.numerics.arrays import Floats, Integers, invert_gram

_MIN_UNITS = 5
#: The pooled interval is widened if equal memories are rejected at this level, and if the pooled
#: estimate lies this many standard errors from the units' mean.
_LEVEL, _GAP = 0.01, 0.5


def serial_correlation_test(estimate: MemoryEstimate) -> HypothesisTest:
    """Test ξ_{p+1} = 0 by the units' efficient scores, studentised across units.

    Unequal memories bias the scores at the pooled θ, and overfitting biases those at the units'
    own, the other way. So both are computed, and the statistic nearer zero counts.
    """
    # The residuals of N units span only N − r series.
    order, free = estimate.options.ar, estimate.panel.n_entities - estimate.options.n_factors
    if free < _MIN_UNITS:
        raise EstimationError(
            f"The test needs {_MIN_UNITS} more units than factors. Fit ar={order + 1} and read its "
            "last coefficient."
        )
    series, df, deviance = _restricted_problem(estimate)
    mask, statistics = fitted_sample(estimate).mask, [0.0]
    for pooled in (True, False):
        theta = np.pad(deviance.minimise(pooled=pooled).theta, ((0, 0), (0, 1)))
        scores, information, _ = likelihood_terms(series, mask, df, theta)
        slopes = (invert_gram(information[:, :-1, :-1]) @ information[:, :-1, -1:])[..., 0]
        efficient = np.einsum("nk,nk->n", scores[:, :-1], slopes) - scores[:, -1]
        statistics.append(efficient.mean() / efficient.std(ddof=1) * np.sqrt(free))
    statistic = float(np.median(statistics))
    return HypothesisTest(
        title="Serial correlation left by the fractional filter",
        method="score",
        statistic=statistic,
        pvalue=float(2 * special.stdtr(free - 1, -abs(statistic))),
        null=f"an autoregression of order {order} describes the errors' short run",
        alternative=f"lag {order + 1} is needed, and without it the memory is biased",
        distribution=f"t({free - 1})",
        notes=("This test is not in Ergemen (2015). It allows the units' memories to differ.",),
    )


def equal_memory_test(estimate: MemoryEstimate) -> HypothesisTest:
    """Test δ_i = δ by the units' scores at the pooled θ, each set against its own variance."""
    n_units = estimate.panel.n_entities
    if n_units < estimate.options.n_factors + 2:
        raise EstimationError("Net of the common shocks, there are no two units to compare.")
    statistic = estimate.dispersion
    if statistic is None:
        series, df, deviance = _restricted_problem(estimate)
        theta, mask = deviance.minimise(pooled=True).theta, fitted_sample(estimate).mask
        statistic = memory_dispersion(*likelihood_terms(series, mask, df, theta))
    return HypothesisTest(
        title="Equal memory in all units",
        method="score",
        statistic=statistic,
        pvalue=float(special.chdtrc(n_units - 1, statistic)),
        null="all units' errors have the same memory",
        alternative="the memories differ",
        distribution=f"χ²({n_units - 1})",
        details={"df": n_units - 1},
        notes=("This test is not in Ergemen (2015).",),
    )


def unit_root_test(statistic: float, df: float | None, cautions: tuple[str, ...]) -> HypothesisTest:
    """Test δ = 1 against δ < 1, given the t ratio of δ̂ − 1 and the fit's warnings."""
    return HypothesisTest(
        title="Unit root in the errors, from their memory",
        method="memory",
        statistic=statistic,
        pvalue=float(special.stdtr(df, statistic) if df else special.ndtr(statistic)),
        null="the errors' memory is at least one, so their shocks are permanent",
        alternative="shocks die out; the errors are stationary only if the memory is below 0.5",
        distribution=f"t({df}), lower tail" if df else "N(0, 1), lower tail",
        notes=cautions,
    )


def allow_for_unequal_memories(estimate: MemoryEstimate, covariance: Covariance) -> Covariance:
    """Add the squared gap between the pooled memory and the units' mean to its variance.

    A unit loses more by too little differencing than by too much, so the pooled estimate of
    unequal memories lies above their average.
    """
    place, matrix = estimate.names.index("memory"), covariance.matrix.copy()
    average = estimate.unit_params[:, place].mean()
    gap = estimate.params[place] - average
    if gap**2 <= _GAP**2 * matrix[place, place] or equal_memory_test(estimate).pvalue > _LEVEL:
        return covariance
    matrix[place, place] += gap**2
    text = (
        f"The units' memories differ, and the pooled estimate is {gap:+.3f} from their average, "
        f"{average:.3f}. Its standard error is widened by that gap; mean_group() estimates the "
        "average itself."
    )
    label = f"{covariance.label}, widened for unequal memories"
    notes = (*covariance.notes, Note(text, InferenceWarning))
    return replace(covariance, matrix=matrix, label=label, notes=notes)


def _restricted_problem(estimate: MemoryEstimate) -> tuple[Floats, Integers, Deviance]:
    """Return the series, degrees of freedom and deviance of the errors, given the common series."""
    sample = fitted_sample(estimate)
    likelihood, factors = RestrictedLikelihood(sample, estimate.options), sample.averages.to_numpy()
    regression = likelihood.regression(factors)
    deviance = likelihood.deviance(*regression)
    return likelihood.series(*regression), deviance.df, deviance
