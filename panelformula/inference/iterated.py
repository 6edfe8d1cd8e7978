"""The iterated correction of a dynamic model: the slopes whose bias gives the estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from panelformula.data.own_lags import own_lags
from panelformula.data.panel import PanelData
from panelformula.errors import InferenceWarning, PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note
from panelformula.estimators.least_squares import with_params
from panelformula.inference.dynamic_bias import UnitBias, amplification, obstacle
from panelformula.inference.sparse_bias import pooled_bias
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arguments import check_choice
from panelformula.numerics.arrays import Floats, invert_gram

#: The most by which the correction may multiply a standard error. It grows without limit as
#: the equation loses its solution, where the linear expansion no longer describes the estimate.
_LARGEST_GAIN = 4
_MOST_ROUNDS = 300
_TOLERANCE = 1e-9
#: The leading bias understates the whole, so this share of a standard error is enough to warn.
_NOTABLE_BIAS = 0.75
#: A mean group's correction is rough if units spend more than this share of their periods.
_LARGEST_SHARE = 1 / 3

ITERATED = "iterated"


def choose_correction(estimate: Estimate, method: str | None, others: Sequence[str]) -> str:
    """Check ``method``. The default is iterated where it applies, and else the first of others."""
    reason = obstacle(estimate)
    if method is None:
        return ITERATED if reason is None and has_unit_coefficients(estimate) else others[0]
    if check_choice("method", method, (ITERATED, *others)) == ITERATED:
        if reason is None and not has_unit_coefficients(estimate):
            reason = "the units have no coefficients of their own"
        if reason is not None:
            raise PanelError(f'method="iterated" does not apply: {reason}. Use "jackknife".')
    return method


def has_unit_coefficients(estimate: Estimate) -> bool:
    """Whether each unit has coefficients of its own, which is what biases a dynamic fit."""
    return estimate.mean_group or estimate.components.entity is not None or estimate.n_factors > 0


def correct_iteratively(
    estimate: Estimate, static_shift: Floats | float = 0.0, losses: Floats | None = None
) -> Estimate:
    """Solve β = β̂ − bias(β).

    ``static_shift`` removes any bias that the lags do not cause; `UnitBias` explains ``losses``.
    """
    if estimate.mean_group:
        corrected, solved = _correct_units(estimate, losses)
    else:
        bias = pooled_bias(estimate)
        metric = bias.shifts[own_lags(estimate.panel).is_own]
        solution, solved = _fixed_point(bias.as_function(), metric)
        params = estimate.params + bias.shifts @ solution
        corrected = with_params(estimate, params + static_shift)
        corrected = replace(corrected, scores=bias.scores(params, _LARGEST_GAIN))
    if solved:
        return corrected
    text = (
        "No slopes have a bias that accounts for the estimates exactly, as can happen near a unit "
        "root or with few periods. These come nearest, and their intervals are approximate."
    )
    return replace(corrected, notes=(*corrected.notes, Note(text, InferenceWarning)))


def with_remainder(covariance: Covariance, corrected: Estimate, before: Estimate) -> Covariance:
    """Add to a mean group's default covariance the square of the bias that may remain.

    The correction is of order m/T, for m coefficients in a unit, so the next term is about m/T
    times as large. Short units count for more, as they do in the bias.
    """
    if not (corrected.mean_group and covariance.options.is_default):
        return covariance
    panel, parts = before.panel, before.components
    factors = None if before.shocks == "none" else parts.factors
    own = Effects.of(parts).count_per_unit(panel, factors) + len(panel.terms)
    share = np.average(own / panel.unit_counts, weights=panel.unit_shares / panel.unit_counts)
    remainder = share * (corrected.params - before.params)
    notes = covariance.notes
    if share > _LARGEST_SHARE:
        mean, effective = round(panel.unit_counts.mean()), round(own / share)
        length = f"about {mean} periods"
        if effective != mean:
            length = f"{mean} periods on average (in effect {effective}, as short units weigh more)"
        text = (
            f"Each unit fits {own} coefficients to {length}, too few for the correction to be "
            "accurate. The intervals allow for that. If the slopes are equal, a pooled fit is "
            "sharper."
        )
        notes += (Note(text, InferenceWarning),)
    return replace(
        covariance,
        matrix=covariance.matrix + np.outer(remainder, remainder),
        label=f"{covariance.label}, plus the bias that may remain",
        notes=notes,
    )


def with_bias_notes(covariance: Covariance, estimate: Estimate) -> Covariance:
    """Warn if the bias of an uncorrected dynamic fit is likely to exceed a standard error."""
    if not (estimate.panel.is_dynamic and has_unit_coefficients(estimate)) or obstacle(estimate):
        return covariance
    bias, errors = leading_bias(estimate), covariance.errors
    ratios = np.divide(np.abs(bias), errors, out=np.zeros_like(bias), where=errors > 0)
    if ratios.max() < _NOTABLE_BIAS:
        return covariance
    text = (
        "The lagged dependent variable biases this fit, probably by more than a standard error, "
        "so its intervals cover too rarely. Use bias_corrected()."
    )
    return replace(covariance, notes=(*covariance.notes, Note(text, InferenceWarning)))


def explosive_notes(corrected: Estimate, before: Estimate) -> tuple[Note, ...]:
    """Warn if a correction turns a stable autoregression into an explosive one."""
    if not before.panel.is_dynamic:
        return ()
    lags = own_lags(before.panel)
    old, new = (float(lags.largest_root(fit.params)) for fit in (before, corrected))
    if lags.nonlinear or not old < 1 <= new:
        return ()
    text = (
        f"The correction makes the model explosive: its largest root goes from {old:.3f} to "
        f"{new:.3f}. The data may have a unit root or a trend; consider differences."
    )
    return (Note(text, InferenceWarning),)


def fit_and_correct(
    panel: PanelData, estimator: Estimator, correction: Callable[[Estimate], Estimate]
) -> Estimate:
    """Fit and correct in one step, so that the bootstrap can resample the two together."""
    return correction(estimator(panel))


def leading_bias(estimate: Estimate) -> Floats:
    """Return the bias if the estimated slopes were the true ones, which tends to understate it."""
    if estimate.mean_group:
        biases = UnitBias(estimate)(estimate.params + true_deviations(estimate))
        return estimate.panel.unit_mean(biases)
    bias = pooled_bias(estimate)
    return -bias.shifts @ bias.leading()


def _correct_units(estimate: Estimate, losses: Floats | None) -> tuple[Estimate, bool]:
    """Correct a mean group, with each unit's bias evaluated near the corrected mean."""
    bias, slopes, mean = UnitBias(estimate, losses), estimate.slopes, estimate.panel.unit_mean
    centres = estimate.params + true_deviations(estimate)
    metric = invert_gram(np.atleast_2d(np.cov(slopes.T)))
    shift, solved = _fixed_point(lambda shift: -mean(bias(centres + shift)), metric)
    biases = bias(centres + shift)

    feedback = np.zeros((len(shift), len(shift)))
    lags = own_lags(estimate.panel)
    for place in np.flatnonzero(lags.is_own):
        step = 1e-4 / np.abs(lags.regressors[place]).max()
        moved = bias(centres + shift + step * np.eye(len(shift))[place])
        feedback[:, place] = mean(biases - moved) / step
    # The spread of the units' slopes gives the covariance, so it must carry the feedback too.
    params = estimate.params + shift
    spread = slopes - bias(np.broadcast_to(params, slopes.shape))
    spread -= mean(spread)
    unit_params = params + spread @ amplification(feedback, _LARGEST_GAIN).T
    return with_params(estimate, params, unit_params), solved


def true_deviations(estimate: Estimate) -> Floats:
    """Shrink the units' deviations from the mean to the spread in persistence that is not noise."""
    assert estimate.unit_cov is not None
    persistence = own_lags(estimate.panel).regressors.sum(axis=1)
    total = np.cov(estimate.slopes @ persistence, aweights=estimate.panel.unit_weights)
    noise = estimate.panel.unit_mean(persistence @ estimate.unit_cov @ persistence)
    share = max(total - noise, 0) / total if total > 0 else 0
    return (estimate.slopes - estimate.params) * np.sqrt(share)


def _fixed_point(update: Callable[[Floats], Floats], metric: Floats) -> tuple[Floats, bool]:
    """Iterate from zero; return the point that moves least in the metric, and whether it rests."""
    point = best = np.zeros(len(metric))
    first = least = np.inf
    for _ in range(_MOST_ROUNDS):
        step = update(point) - point
        size = float(np.abs(step @ metric @ step)) ** 0.5
        first = size if np.isinf(first) else first
        if size < least:
            best, least = point, size
        if not _TOLERANCE * first < size <= 2 * first:
            break
        point = point + step
    return best, bool(least <= 1e-3 * first)
