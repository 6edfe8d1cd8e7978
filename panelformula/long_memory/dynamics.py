"""The two estimators of the errors' memory: restricted likelihood, and conditional squares."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import zeta

from panelformula.long_memory.arfima import (
    asymptotic_information,
    filter_backwards,
    filter_units,
    score_weights,
    whitening_weights,
)
from panelformula.long_memory.factors import final_factors, update_factors
from panelformula.long_memory.sample import MemoryOptions, MemorySample
from panelformula.long_memory.search import Deviance, Dynamics
from panelformula.long_memory.slopes import fit_slopes
from panelformula.numerics.arrays import Booleans, Floats, Integers, blocks, combine, invert_gram
from panelformula.numerics.fractional import Filter, fractional_weights
from panelformula.numerics.unit_regressions import mix_units, regress_units, squares

# The rounds stop when θ moves by less than this over √nobs: a small share of its standard error.
_TOLERANCE = 0.05
_STEPS_PER_ROUND = 2
# Reweighting for ever would let one unit's variance sink to zero, as in factor analysis.
_REWEIGHTED_ROUNDS = 2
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
    panel, variables = sample.panel, sample.variables()
    factors, is_robust = np.empty((panel.n_periods, 0)), options.factor_method == "robust"
    # Unscaled, one volatile unit would be taken for the factor.
    series, df = orthogonal_differences(sample, variables, factors)
    scales = np.sqrt(squares(series[0]) / df)
    theta, settled = np.eye(1, options.ar + 1), False
    for completed in range(options.max_iter):
        for _ in range(_STEPS_PER_ROUND if options.n_factors else 0):
            own = _net_of_slopes(sample, factors, options) if is_robust else variables
            factors, fresh = update_factors(sample, own, factors, scales, theta, options)
            scales = fresh if completed < _REWEIGHTED_ROUNDS else scales
        series, df = orthogonal_differences(sample, variables, factors)
        deviance = Deviance.of(series, sample.mask, 1, df, options)
        pooled = deviance.minimise(pooled=True)
        change, theta = np.abs(pooled.theta - theta).max(), pooled.theta
        settled = not options.n_factors or (completed > 0 and change < _TOLERANCE / panel.nobs**0.5)
        if settled:
            break
    pooled = replace(pooled, converged=pooled.converged and settled)
    names = [f"factor{number + 1}" for number in range(options.n_factors)]
    proxies = pd.DataFrame(final_factors(sample, factors), panel.time.labels, names)
    return replace(_restricted_fit(sample, series, deviance, pooled), proxies=proxies)


def _net_of_slopes(sample: MemorySample, factors: Floats, options: MemoryOptions) -> Floats:
    """Return y − x'β as (1, N, L), with the slopes that are found given averages and factors.

    Slopes that were free in the search for factors could absorb a factor that drives x.
    """
    variables = sample.variables()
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

    scores, information = likelihood_terms(series, sample.mask, df, pooled.theta)
    # The residuals of N units span only N − r series.
    inflation = n_units / (n_units - options.n_factors)
    inverse = invert_gram(information.sum(axis=0))
    unit_cov = invert_gram(likelihood_terms(series, sample.mask, df, units.theta)[1])
    influence = -scores @ inverse * np.sqrt(inflation)
    return MemoryFit(pooled, influence, inverse * inflation, units, unit_cov, sample.averages)


def orthogonal_differences(
    sample: MemorySample, variables: Floats, factors: Floats
) -> tuple[Floats, Integers]:
    """Return the response net of its regressors, then an orthonormal basis of these; and the df.

    The deviance is the same for any such basis, and is best conditioned in this one.
    """
    own = np.concatenate([variables[1:], sample.basis(factors, constant=True)])
    own = sample.differences(own)
    fit = regress_units(sample.differences(variables[:1]), own)
    return np.concatenate([fit.resid, mix_units(own, fit.root)]), sample.lengths - fit.rank


def likelihood_terms(
    series: Floats, mask: Booleans, df: Integers, theta: Floats
) -> tuple[Floats, Floats]:
    """Return each unit's gradient of half the deviance, and its expected information.

    With C_k the filter χ_k, S_k = C_k + C_k', and M = I − QQ' the projection off the regressors,
    they are e'C_k e/σ² + tr(Q'C_k Q) and tr(M S_k M S_l)/2 − tr(M S_k) tr(M S_l)/(2 df).
    """
    (n_units, length), size = mask.shape, theta.shape[1]
    scores, information = np.empty((n_units, size)), np.empty((n_units, size, size))
    for units in blocks(n_units, size * len(series) * length):
        own, inside = theta if len(theta) == 1 else theta[units], mask[units]
        whitened = filter_units(series[:, units], whitening_weights(own, length, 1), inside)
        fit = regress_units(whitened[:1], whitened[1:])
        shocks, basis = fit.resid[0], mix_units(whitened[1:], fit.root)
        chi = score_weights(own, length)
        moved = (
            Filter(basis).convolve(chi[:, None]) + filter_backwards(basis, chi[:, None])
        ) * inside
        inner = np.einsum("kant,bnt->nkab", moved, basis)
        trace = np.einsum("nkaa->nk", inner)
        products = np.einsum("knt,nt->nk", Filter(shocks).convolve(chi), shocks)
        scores[units] = products * (df[units] / squares(shocks))[:, None] + trace / 2
        pairs = np.maximum(inside.sum(axis=1, keepdims=True) - np.arange(length), 0)
        information[units] = (
            np.einsum("knt,lnt->nkl", chi * pairs, chi)
            - np.einsum("kant,lant->nkl", moved, moved)
            + np.einsum("nkab,nlab->nkl", inner, inner) / 2
            - trace[:, :, None] * trace[:, None, :] / (2 * df[units, None, None])
        )
    return scores, information
