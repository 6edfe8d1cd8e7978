"""The two estimators of the errors' memory: restricted likelihood, and conditional squares."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import zeta

from panelformula.long_memory.arfima import (
    asymptotic_information,
    filter_units,
    is_first_difference,
    score_weights,
    whitening_weights,
)
from panelformula.long_memory.factors import final_factors, update_factors
from panelformula.long_memory.likelihood import (
    RestrictedLikelihood,
    likelihood_terms,
    memory_dispersion,
)
from panelformula.long_memory.sample import MemoryOptions, MemorySample
from panelformula.long_memory.search import Deviance, Dynamics
from panelformula.long_memory.slopes import fit_slopes
from panelformula.long_memory.volatility import inflated
from panelformula.numerics.arrays import Floats, combine, invert_gram
from panelformula.numerics.fractional import Filter, fractional_weights
from panelformula.numerics.unit_regressions import squares

# The rounds stop when θ moves by less than this over √nobs: a small share of its standard error.
_TOLERANCE = 0.05
_STEPS_PER_ROUND = 2
# Reweighting for ever would let one unit's variance sink to zero, as in factor analysis.
_REWEIGHTED_ROUNDS = 2
# At a bound the deviance need not curve upwards, so its curvature is given this floor, as a share.
_FLATTEST = 0.1
# One series' likelihood is skewed, which biases δ̂ by −3ζ(3)/(ζ(2)²T). Pooling divides that by N,
# but a mean group keeps it.
_UNIT_BIAS = 3 * zeta(3) / zeta(2) ** 2


@dataclass(frozen=True, eq=False)
class MemoryFit:
    """θ for the panel and for each unit."""

    pooled: Dynamics
    influence: Floats  # (N, p + 1): each unit's contribution to the pooled θ̂ − θ
    cov: Floats  # of the pooled θ̂, from the information matrix
    units: Dynamics
    unit_cov: Floats  # (N, p + 1, p + 1)
    proxies: pd.DataFrame  # (T, r): what stands in for the factors, in levels
    least_variance: float = 0.0  # that the default covariance gives the pooled memory
    dispersion: float | None = None  # the statistic for equal memories


def fit_css(
    sample: MemorySample, pooled_resid: Floats, unit_resid: Floats, options: MemoryOptions
) -> MemoryFit:
    """Minimise the squares of λ(L; δ − δ*, ξ) times the prewhitened, projected residuals.

    Ergemen (2015), sections 1.3, 1.3.1 and 1.4.1. The covariances are those of Theorems 2 and 3.
    """
    if options.initial_shock:
        return _css_given_first_shock(sample, pooled_resid, unit_resid, options)
    mask, counts, base = sample.mask, sample.lengths - 1, options.prewhiten
    deviance = Deviance.of(unit_resid[None], mask, base, counts, options)
    units = deviance.minimise(pooled=False)
    if sample.panel.terms:
        deviance = Deviance.of(pooled_resid[None], mask, base, counts, options)
    pooled = deviance.with_one_variance().minimise(pooled=False)

    length = mask.shape[1]
    shocks = filter_units(pooled_resid, whitening_weights(pooled.theta, length, base), mask)
    slopes = [filter_units(shocks, chi, mask) for chi in score_weights(pooled.theta, length)]
    scores = np.einsum("knt,nt->nk", slopes, shocks) * counts.sum() / squares(shocks).sum()
    cov = invert_gram(asymptotic_information(pooled.theta)[0]) / counts.sum()
    unit_cov = invert_gram(asymptotic_information(units.theta)) / counts[:, None, None]
    return MemoryFit(pooled, -scores @ cov, cov, units, unit_cov, sample.averages)


def _css_given_first_shock(
    sample: MemorySample, pooled_resid: Floats, unit_resid: Floats, options: MemoryOptions
) -> MemoryFit:
    """Integrate the first period's shock out of the same residuals, as an unknown level would be.

    That shock is the whole cause of the bias in Theorem 2, so no expansion is needed.
    """
    mask, df = sample.mask, sample.lengths - 1
    level = sample.differences(mask.astype(float))
    fits = []
    for resid in (pooled_resid, unit_resid):
        series = np.stack([Filter(resid).difference(1 - options.prewhiten) * mask, level])
        deviance = Deviance.of(series, mask, 1, df, options)
        fits.append(_restricted_fit(sample, series, deviance, deviance.minimise(pooled=True)))
    return replace(fits[0], units=fits[1].units, unit_cov=fits[1].unit_cov)


def fit_reml(sample: MemorySample, options: MemoryOptions) -> MemoryFit:
    """Alternate the restricted likelihood given the factors with principal components given θ.

    Each unit's intercept, trend, slopes and loadings are fitted after filtering, and the
    likelihood allows for them. So neither the initial shock nor a persistent factor is left in
    the residuals, which is what biases the conditional sum of squares.
    """
    panel, factors = sample.panel, np.empty((sample.panel.n_periods, 0))
    likelihood = RestrictedLikelihood(sample, options)
    # Unscaled, one volatile unit would be taken for the factor.
    scales = likelihood.scales()
    theta, settled = np.eye(1, options.ar + 1), False
    for completed in range(options.max_iter):
        if options.n_factors:
            factors, scales = _factors_given(sample, theta, factors, scales, completed, options)
        regression = likelihood.regression(factors)
        deviance = likelihood.deviance(*regression)
        pooled = deviance.minimise(pooled=True)
        change, theta = np.abs(pooled.theta - theta).max(), pooled.theta
        settled = not options.n_factors or (completed > 0 and change < _TOLERANCE / panel.nobs**0.5)
        if settled:
            break
    pooled = replace(pooled, converged=pooled.converged and settled)
    names = [f"factor{number + 1}" for number in range(options.n_factors)]
    proxies = pd.DataFrame(final_factors(sample, factors), panel.time.labels, names)
    fit = _restricted_fit(sample, likelihood.series(*regression), deviance, pooled)
    return replace(fit, proxies=proxies)


def _factors_given(
    sample: MemorySample,
    theta: Floats,
    factors: Floats,
    scales: Floats,
    completed: int,
    options: MemoryOptions,
) -> tuple[Floats, Floats]:
    """Return the factors and the units' scales after one round's steps at θ."""
    weights = whitening_weights(theta, sample.mask.shape[1])
    is_robust = options.factor_method == "robust"
    for step in range(_STEPS_PER_ROUND):
        if is_robust or step == 0:
            own = _net_of_slopes(sample, factors, options) if is_robust else sample.variables
            is_known = not is_robust and is_first_difference(weights)
            whitened = sample.changes if is_known else filter_units(own, weights, sample.mask)
        factors, fresh = update_factors(sample, whitened, factors, scales, theta, options)
        scales = fresh if completed < _REWEIGHTED_ROUNDS else scales
    return factors, scales


def _net_of_slopes(sample: MemorySample, factors: Floats, options: MemoryOptions) -> Floats:
    """Return y − x'β as (1, N, L), with the slopes that are found given averages and factors.

    Slopes that were free in the search for factors could absorb a factor that drives x.
    """
    variables = sample.variables
    if len(variables) == 1:
        return variables
    weights = fractional_weights(np.array([options.prewhiten]), sample.mask.shape[1])
    fit = fit_slopes(sample, weights, np.hstack([sample.averages.to_numpy(), factors]))
    return variables[:1] - combine(variables[1:], fit.units if options.mean_group else fit.pooled)


def _restricted_fit(
    sample: MemorySample, series: Floats, deviance: Deviance, pooled: Dynamics
) -> MemoryFit:
    """Add the units' own estimates and the covariances to the pooled minimum of a deviance."""
    options, df, n_units = deviance.options, deviance.df, sample.panel.n_entities
    units = deviance.minimise(pooled=False)
    if not options.ar:
        corrected = units.theta + (~units.at_bound * _UNIT_BIAS / sample.lengths)[:, None]
        units = replace(units, theta=np.minimum(corrected, options.bounds[1]))

    scores, information, pooled_runs = likelihood_terms(series, sample.mask, df, pooled.theta)
    # The residuals of N units span only N − r series.
    inflation = n_units / (n_units - options.n_factors)
    inverse = invert_gram(information.sum(axis=0))
    _, own_information, runs = likelihood_terms(series, sample.mask, df, units.theta)
    unit_cov = invert_gram(own_information)
    if options.robust_errors:
        unit_cov = inflated(unit_cov, runs)
    influence = -scores @ inverse * np.sqrt(inflation)
    fit = MemoryFit(pooled, influence, inverse * inflation, units, unit_cov, sample.averages)
    fit = replace(fit, dispersion=memory_dispersion(scores, information, pooled_runs))
    if options.ar or options.mean_group or not options.robust_errors:
        return fit
    curvatures = deviance.curvatures(pooled.theta.item())
    variance = _memory_variance(scores[:, 0], curvatures, information[:, 0, 0], pooled_runs[:, 0])
    return replace(fit, least_variance=variance * inflation)


def _memory_variance(
    scores: Floats, curvatures: Floats, information: Floats, runs: Floats
) -> float:
    """Return the jackknife variance of the pooled memory, or the units' own shocks' if it is more.

    Where volatility changes, the likelihood is flatter than the expected information says, so
    each unit is left out by a Newton step with the observed curvature.
    """
    total = max(curvatures.sum(), _FLATTEST * information.sum())
    steps = scores / np.maximum(total - curvatures, _FLATTEST * total)
    return float(max(squares(steps), information @ runs / total**2))
