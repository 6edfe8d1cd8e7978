"""The covariance of a pooled mean group's coefficients, and its bias correction.

The error in the mean coefficients has two parts: the spread of the units' own, and what the
error in θ does to all of them. The first leaves the implied long run unchanged, so the delta
method returns the covariance of θ exactly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.estimators.effects import Effects
from panelformula.estimators.least_squares import fit_mean_group
from panelformula.inference.covariance import Covariance, mean_group_covariance
from panelformula.inference.iterated import correct_iteratively, with_remainder
from panelformula.inference.options import CovarianceOptions
from panelformula.mean.pmg.bootstrap import LongRunErrors, bootstrap_errors, residual_freedom
from panelformula.mean.pmg.estimator import PooledMeanGroupEstimate, in_own_terms, net_variables
from panelformula.numerics.arrays import Floats, invert_gram
from panelformula.numerics.unit_regressions import regress_units

DEFAULT_DRAWS = 499


def information_covariance(
    estimate: PooledMeanGroupEstimate, options: CovarianceOptions
) -> Covariance:
    """Return the covariance with V(θ) = (ΣH_i)⁻¹, and short-run errors that take θ as known.

    In small samples, σ_i² has the divisor of Pesaran, Shin and Smith (1999), not xtpmg's T_i.
    """
    information = estimate.long_run.profile().information[:, :, 0]
    if options.small_sample:
        information = information * residual_freedom(estimate) / estimate.panel.unit_counts
    label = "unadjusted (information matrix)"
    return _joined(estimate, options, invert_gram(information.sum(axis=-1)), label, refits=False)


def wild_covariance(estimate: PooledMeanGroupEstimate, options: CovarianceOptions) -> Covariance:
    """Return the covariance whose V(θ) is the bootstrap's mean squared error, bias included."""
    errors = _errors(estimate, options)
    square = errors.covariance + np.outer(errors.bias, errors.bias)
    return _joined(estimate, options, square, _wild_label(options))


def bias_corrected(
    estimate: PooledMeanGroupEstimate, options: CovarianceOptions
) -> tuple[PooledMeanGroupEstimate, Covariance]:
    """Take the bootstrap's bias from θ, then apply the iterated correction to the units' fits."""
    errors, long_run = _errors(estimate, options), estimate.long_run
    long_run = replace(long_run, maxima=(long_run.theta - errors.bias)[None])
    panel = long_run.form.panel_given(estimate.panel, long_run.theta)
    given = fit_mean_group(panel, Effects.of(estimate.components))
    given = replace(given, shocks=estimate.shocks, converged=estimate.converged)
    after = correct_iteratively(replace(given, notes=estimate.notes))
    before, corrected = (in_own_terms(fit, estimate.panel, long_run) for fit in (given, after))
    square = errors.covariance + np.outer(errors.remainder, errors.remainder)
    covariance = _joined(corrected, options, square, _wild_label(options))
    return corrected, with_remainder(covariance, corrected, before)


def _errors(estimate: PooledMeanGroupEstimate, options: CovarianceOptions) -> LongRunErrors:
    return bootstrap_errors(estimate, options.replications or DEFAULT_DRAWS, options.seed)


def _wild_label(options: CovarianceOptions) -> str:
    return f"wild bootstrap by period, {options.replications or DEFAULT_DRAWS} draws"


def _joined(
    estimate: PooledMeanGroupEstimate,
    options: CovarianceOptions,
    of_theta: Floats,
    label: str,
    refits: bool = True,
) -> Covariance:
    """Add the part that is due to θ to the covariance of the mean of the units' coefficients."""
    # xtpmg too divides by N − 1, although it uses the normal distribution.
    spread = mean_group_covariance(
        estimate.slopes, replace(options, small_sample=True, cluster=None), estimate.panel
    )
    moves = _moves(estimate, refits)
    covariance = replace(
        spread, matrix=spread.matrix + moves @ of_theta @ moves.T, options=options, label=label
    )
    return covariance if options.small_sample else replace(covariance, df=None, effective_df=None)


def _moves(estimate: PooledMeanGroupEstimate, refits: bool) -> Floats:
    """Return the derivative of the mean coefficients with respect to θ, (K, M).

    With ``refits``, each unit's adjustment and short-run coefficients follow θ too.
    """
    long_run, panel, given = estimate.long_run, estimate.panel, estimate.given_theta
    form, levels = long_run.form, slice(2, long_run.form.n_levels)
    moves = -given.params[0] * form.mixing[levels, 1:].T
    if not refits:
        return moves
    net = net_variables(panel, Effects.of(estimate.components), form)
    gap = np.tensordot(np.append(1, -long_run.theta), net[1 : form.n_levels], axes=1)
    coefs = regress_units(net[levels], np.concatenate([gap[None], net[form.n_levels :]])).coefs
    following = panel.unit_mean(given.slopes[:, :1, None] * coefs)
    return moves + form.given(long_run.theta)[1:, 1:].T @ following
