"""Panel regressions with fractionally integrated errors: Ergemen (2015), chapter 1."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from panelformula.data.panel import PanelData
from panelformula.errors import InferenceWarning
from panelformula.estimators.estimate import Note
from panelformula.long_memory.arfima import whitening_weights
from panelformula.long_memory.dynamics import MemoryFit, fit_css, fit_reml
from panelformula.long_memory.estimate import (
    MemoryEstimate,
    average_units,
    convergence_notes,
    level_fit,
    pooled_search_notes,
    unit_search_notes,
)
from panelformula.long_memory.exposure import with_exposures
from panelformula.long_memory.factors import FactorReview, least_squares_fault
from panelformula.long_memory.sample import MemoryOptions, MemorySample, prepare_sample
from panelformula.long_memory.slopes import Slopes, fit_slopes, slope_covariances
from panelformula.numerics.arrays import Floats
from panelformula.numerics.fractional import fractional_weights
from panelformula.numerics.unit_regressions import squares

_MIN_UNITS, _SIGNIFICANT = 10, 2.5


def fit_memory_regression(panel: PanelData, options: MemoryOptions) -> MemoryEstimate:
    """Estimate the slopes after prewhitening and projection, and the memory of the errors."""
    sample = prepare_sample(panel, options)
    length, size = sample.mask.shape[1], len(sample.panel.terms)
    first = slopes = fit_slopes(sample, fractional_weights(np.array([options.prewhiten]), length))
    memory = (
        fit_reml(sample, options)
        if options.method == "reml"
        else _css(sample, first, first, options)
    )
    proxies = sample.averages.to_numpy()
    if options.factor_method == "robust":
        proxies = np.hstack([proxies, memory.proxies.to_numpy()])
        slopes = fit_slopes(sample, first.weights, proxies)
    if options.gls:
        weights = whitening_weights(_reported_theta(memory, options), length)
        slopes = fit_slopes(sample, weights, proxies)
        memory = memory if options.method == "reml" else _css(sample, first, slopes, options)

    meat, slope_cov = slope_covariances(slopes, memory.units.theta, sample.mask, options)
    unit_params = np.hstack([slopes.units, memory.units.theta])
    unit_cov = np.zeros((*unit_params.shape, unit_params.shape[1]))
    unit_cov[:, :size, :size] = slope_cov
    unit_cov[:, size:, size:] = memory.unit_cov
    unit_params[~slopes.identified, :size] = unit_cov[~slopes.identified, :size, :size] = np.nan

    flags = pd.DataFrame(
        {"at_bound": memory.units.at_bound, "rival_memory": memory.units.rival},
        index=sample.panel.entities,
    )
    converged = memory.pooled.converged and memory.units.converged
    notes = sample.notes + convergence_notes(converged, options) + _method_notes(size, options)
    if options.gls:
        notes += (Note("After GLS, the intervals of the units' own slopes are too narrow."),)
    least = None
    if options.mean_group:
        (params, influence), model_cov = average_units(unit_params), None
    else:
        params = np.append(slopes.pooled, memory.pooled.theta)
        influence = np.hstack([slopes.influence(), memory.influence])
        # Projection on the averages leaves the units' residuals only N − 1 dimensions.
        total = meat.sum(axis=0) * len(meat) / (len(meat) - (options.n_factors > 0))
        model_cov = block_diag(slopes.bread @ total @ slopes.bread, memory.cov)
        notes += pooled_search_notes(memory.pooled, options)
        if options.robust_errors:
            least = dict(
                zip(sample.panel.names, slopes.jackknife_variances().tolist(), strict=True)
            )
            least["memory"] = memory.least_variance

    own_slopes = slopes.units if options.mean_group else slopes.pooled
    estimate = MemoryEstimate(
        **level_fit(sample, own_slopes, _reported_theta(memory, options), memory.proxies),
        names=(*sample.panel.names, *options.dynamic_names),
        params=params,
        unit_params=unit_params,
        unit_cov=unit_cov,
        mean_group=options.mean_group,
        shocks="none"
        if not options.n_factors
        else "factors"
        if options.method == "reml"
        else "cce",
        robust_factors=options.factor_method == "robust",
        converged=converged,
        notes=notes + unit_search_notes(flags, options, loud=options.mean_group),
        options=options,
        influence=influence,
        model_cov=model_cov,
        flags=flags,
        least_variances=least,
        dispersion=memory.dispersion,
    )
    return with_exposures(estimate, sample)


def fit_choosing_factors(
    panel: PanelData, options: MemoryOptions, factor_method: str | None
) -> MemoryEstimate:
    """Fit with the named factors, or with least-squares ones unless they are ill defined.

    The estimate's options record the choice, so that refits on resamples do not make it again.
    """
    method = factor_method if factor_method and options.n_factors else "least-squares"
    estimate = fit_memory_regression(panel, replace(options, factor_method=method))
    if not estimate.n_factors:
        return estimate
    review = FactorReview.of(estimate)
    if factor_method is None and (robust := _robust_if_needed(panel, estimate, review)):
        estimate, review = robust, FactorReview.of(robust)
    remedy = "Try fewer factors" + ("." if estimate.robust_factors else ', or method="robust".')
    notes = review.strength.notes(estimate.panel.entities, remedy)
    return replace(estimate, notes=estimate.notes + notes)


def _robust_if_needed(
    panel: PanelData, estimate: MemoryEstimate, review: FactorReview
) -> MemoryEstimate | None:
    """Return the robust fit if the least-squares factors are ill defined, or remain in the slopes.

    The averages miss one of several factors if y and x load on them in the same proportions.
    The robust fit projects on its factors too, which then moves the slopes by more than chance.
    """
    fault, size = least_squares_fault(estimate, review), len(estimate.panel.terms)
    may_miss = size and estimate.n_factors > 1 and estimate.panel.n_entities >= _MIN_UNITS
    if not (fault or may_miss):
        return None
    robust = fit_memory_regression(panel, replace(estimate.options, factor_method="robust"))
    if not fault and robust.names == estimate.names:
        chance = _SIGNIFICANT**2 * squares((estimate.influence - robust.influence).T)
        limit = np.maximum(squares(estimate.influence.T), chance)
        if ((estimate.params - robust.params) ** 2 > limit)[:size].any():
            fault = "leaves in the slopes a factor that the cross-section averages do not span"
    if not fault:
        return None
    text = (
        f"The factors come from the robust fit, because on this panel least squares {fault}. "
        'method="least-squares" forces least squares.'
    )
    return replace(robust, notes=(Note(text), *robust.notes))


def _reported_theta(memory: MemoryFit, options: MemoryOptions) -> Floats:
    """Return the θ that goes with the reported slopes: each unit's own, or the pooled one."""
    return (memory.units if options.mean_group else memory.pooled).theta


def _css(
    sample: MemorySample, prewhitened: Slopes, slopes: Slopes, options: MemoryOptions
) -> MemoryFit:
    return fit_css(
        sample, prewhitened.resid(slopes.pooled), prewhitened.resid(slopes.units), options
    )


def _method_notes(n_regressors: int, options: MemoryOptions) -> tuple[Note, ...]:
    if options.method == "css":
        text = (
            "The conditional sum of squares overstates a memory below about 0.75, or below the "
            'factor\'s, and its interval then fails. The default, method="reml", does not.'
        )
        return (Note(text),)
    notes = [
        Note(
            "The memory comes from a restricted likelihood with estimated factors, in place of "
            'the conditional sum of squares of Ergemen (2015), which is method="css".'
        )
    ]
    if options.ar:
        text = (
            "One series tells the memory from the autoregression poorly, so the units' own "
            "memories, and their mean, are biased down and their intervals cover too rarely."
        )
        notes.append(Note(text, InferenceWarning if options.mean_group else None))
    if 0 < n_regressors < options.n_factors - 1 and options.factor_method != "robust":
        text = (
            f"The slopes rest on {n_regressors + 1} cross-section averages, which cannot span "
            f"{options.n_factors} factors. They are biased if the loadings of the response and "
            "the regressors are correlated."
        )
        notes.append(Note(text, InferenceWarning))
    return tuple(notes)
