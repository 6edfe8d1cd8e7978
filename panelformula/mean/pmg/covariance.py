"""The covariance of a pooled mean group's coefficients, and its bias correction.

The error in the mean coefficients has two parts: the spread of the units' own, and what the
error in θ does to all of them. The first leaves the implied long run unchanged, so the delta
method returns the covariance of θ exactly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.errors import InferenceWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.estimators.least_squares import fit_mean_group
from panelformula.estimators.screening import centre
from panelformula.inference.covariance import mean_group_covariance
from panelformula.inference.iterated import correct_iteratively, with_remainder
from panelformula.inference.options import CovarianceOptions
from panelformula.inference.uncertainty import Covariance
from panelformula.mean.pmg.bootstrap import (
    LEAST_RESPONSE,
    LongRunErrors,
    bootstrap_errors,
    residual_freedom,
)
from panelformula.mean.pmg.estimator import PooledMeanGroupEstimate, in_own_terms
from panelformula.numerics.arrays import (
    Floats,
    cross_products,
    inverse_root,
    invert_gram,
    unit_cross_products,
)
from panelformula.numerics.unit_regressions import mix_units

DEFAULT_DRAWS = 499
_MOSTLY_BIAS = Note(
    "Bias can account for nearly all of the adjustment, so the data say little about the long run "
    "and its intervals can cover too rarely. Use a longer panel, or fewer terms and averages.",
    InferenceWarning,
)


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
    return _joined(estimate, options, invert_gram(information.sum(axis=-1)), label)


def wild_covariance(estimate: PooledMeanGroupEstimate, options: CovarianceOptions) -> Covariance:
    """Return mean squared errors, which allow for bias and for dependence between the units."""
    errors = _errors(estimate, options)
    short_run = _between_units(estimate) + np.outer(errors.short_run_bias, errors.short_run_bias)
    return _from_draws(estimate, options, errors, short_run)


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
    # In short panels the bias of θ is known only roughly, so its errors stay as wide as they were.
    covariance = _from_draws(corrected, options, errors, _between_units(before))
    return corrected, with_remainder(covariance, corrected, before)


def _errors(estimate: PooledMeanGroupEstimate, options: CovarianceOptions) -> LongRunErrors:
    return bootstrap_errors(estimate, options.replications or DEFAULT_DRAWS, options.seed)


def _from_draws(
    estimate: PooledMeanGroupEstimate,
    options: CovarianceOptions,
    errors: LongRunErrors,
    short_run: Floats,
) -> Covariance:
    label = f"wild bootstrap by period, {options.replications or DEFAULT_DRAWS} draws"
    covariance = _joined(estimate, options, errors.mean_square, label, short_run)
    if errors.response < LEAST_RESPONSE:
        return replace(covariance, notes=(*covariance.notes, _MOSTLY_BIAS))
    return covariance


def _joined(
    estimate: PooledMeanGroupEstimate,
    options: CovarianceOptions,
    of_theta: Floats,
    label: str,
    short_run: Floats | None = None,
) -> Covariance:
    """Add the part that is due to θ to the covariance of the mean of the units' coefficients.

    ``short_run`` is a further part, for the coefficients on the gap and the short-run terms.
    Without it, those are taken to be estimated as if θ were known.
    """
    # xtpmg too divides by N − 1, although it uses the normal distribution.
    spread = mean_group_covariance(
        estimate.slopes, replace(options, small_sample=True, cluster=None), estimate.panel
    )
    form = estimate.long_run.form
    moves = -estimate.given_theta.params[0] * form.mixing[2 : form.n_levels, 1:].T
    matrix = spread.matrix
    if short_run is not None:
        rows = form.given(estimate.long_run.theta)[1:, 1:]
        matrix, moves = matrix + rows.T @ short_run @ rows, moves + rows.T @ _following(estimate)
    matrix = matrix + moves @ of_theta @ moves.T
    covariance = replace(spread, matrix=matrix, options=options, label=label)
    return covariance if options.small_sample else replace(covariance, df=None, effective_df=None)


def _response_weights(estimate: PooledMeanGroupEstimate) -> Floats:
    """Return the (K − M, N, T) weights with which each unit's coefficients add up its response."""
    panel = estimate.given_theta.panel
    net = Effects.of(estimate.components).remove(panel.x, panel).resid
    x, back = centre(panel, net, by_unit=True)
    inverse = invert_gram(unit_cross_products(panel.weighted(x), x))
    return mix_units(panel.weighted(x), inverse @ back.swapaxes(1, 2))


def _following(estimate: PooledMeanGroupEstimate) -> Floats:
    """Return how the mean coefficients on the gap and the short-run terms move with θ."""
    panel, form = estimate.panel, estimate.long_run.form
    x = np.tensordot(form.mixing[2 : form.n_levels, 1:], panel.x, axes=1)
    net = Effects.of(estimate.components).remove(x, panel).resid
    adjustments = estimate.given_theta.slopes[:, :1, None]
    return panel.unit_mean(adjustments * unit_cross_products(_response_weights(estimate), net))


def _between_units(estimate: PooledMeanGroupEstimate) -> Floats:
    """Return what shocks that units share add to the covariance of those mean coefficients.

    It is the covariance clustered by period, less that of the single cells, where positive.
    """
    influence = _response_weights(estimate) * estimate.resid * estimate.panel.unit_shares[:, None]
    cells = cross_products(influence, influence)
    root, _ = inverse_root(cells)
    by_period = root.T @ influence.sum(axis=1)
    values, vectors = np.linalg.eigh(by_period @ by_period.T)
    directions = cells @ root @ vectors
    return directions * np.maximum(values - 1, 0) @ directions.T
