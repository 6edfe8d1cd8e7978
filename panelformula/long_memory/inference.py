"""Covariances of long-memory estimates, the initial-condition correction, the factor's memory."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError
from panelformula.estimators.estimate import Estimator
from panelformula.inference.covariance import (
    CovarianceOptions,
    estimate_covariance,
    mean_group_covariance,
)
from panelformula.inference.uncertainty import Covariance
from panelformula.long_memory.arfima import asymptotic_information, score_weights, whitening_weights
from panelformula.long_memory.estimate import MemoryEstimate, average_units
from panelformula.long_memory.regression import fit_memory_regression
from panelformula.long_memory.sample import MemoryOptions
from panelformula.long_memory.shared_paths import average_path
from panelformula.long_memory.volatility import inflated
from panelformula.numerics.arrays import Booleans, Floats, Integers, invert_gram
from panelformula.numerics.fractional import Filter
from panelformula.numerics.whittle import MIN_LENGTH, default_frequencies, whittle_memory


def memory_covariance(
    estimate: MemoryEstimate, options: CovarianceOptions, estimator: Estimator, panel: PanelData
) -> Covariance:
    """Return the covariance that ``options`` names; the bootstrap refits on ``panel``."""
    if options.cov_type == "bootstrap":
        return estimate_covariance(estimate, options, estimator, panel)
    if options.cov_type == "unadjusted" and estimate.model_cov is not None:
        return Covariance(estimate.model_cov, options, "unadjusted")
    n_units = estimate.panel.n_entities
    if estimate.mean_group and n_units == 1:
        return Covariance(estimate.unit_cov[0], options, "the unit's own")
    if n_units < estimate.options.n_factors + 2:
        raise EstimationError(
            f"Net of the common shocks, {n_units} unit(s) hold only one series, so their spread "
            'says nothing. Fit the pooled model with cov_type="unadjusted".'
        )
    # To first order the estimate is the mean of N times the units' influences.
    spread = mean_group_covariance(n_units * estimate.influence, options)
    return spread if estimate.mean_group else replace(spread, label="clustered by entity")


def widened_by_jackknife(estimate: MemoryEstimate, covariance: Covariance) -> Covariance:
    """Raise clustered variances to the estimate's least ones, and keep the correlations."""
    if estimate.least_variances is None:
        return covariance
    least = np.array([estimate.least_variances.get(name, 0) for name in estimate.names])
    variances = np.diag(covariance.matrix)
    ratios = np.divide(least, variances, out=np.ones(len(least)), where=variances > 0)
    matrix = inflated(covariance.matrix[None], np.maximum(ratios, 1)[None])[0]
    return replace(covariance, matrix=matrix, label=f"{covariance.label}, widened by the jackknife")


def without_initial_bias(estimate: MemoryEstimate) -> MemoryEstimate:
    """Subtract B⁻¹(ξ̂)∇_T(θ̂)/T from θ̂: Ergemen (2015), chapter 1, Theorem 2 and Corollary 2."""
    first, counts = len(estimate.panel.terms), estimate.panel.unit_counts - 1
    params, unit_params = estimate.params.copy(), estimate.unit_params.copy()
    unit_params[:, first:] -= _initial_bias(unit_params[:, first:], counts)
    if estimate.mean_group:
        influence = estimate.influence.copy()
        params[first:], influence[:, first:] = average_units(unit_params[:, first:])
        return replace(estimate, params=params, unit_params=unit_params, influence=influence)
    params[first:] -= np.average(_initial_bias(params[None, first:], counts), 0, counts)
    return replace(estimate, params=params, unit_params=unit_params)


def fit_without_initial_bias(
    panel: PanelData, options: MemoryOptions, method: str = "analytical"
) -> MemoryEstimate:
    """Fit and correct, as one estimator for the bootstrap.

    "analytical" applies Corollary 2 throughout, and "likelihood" integrates out the first shock.
    "mixed" takes the pooled θ from the first and the units' own from the second.
    """
    if method == "analytical":
        return without_initial_bias(fit_memory_regression(panel, options))
    refit = fit_memory_regression(panel, replace(options, initial_shock=True))
    if method == "likelihood":
        return refit
    pooled, first = fit_without_initial_bias(panel, options), len(refit.panel.terms)
    unit_params, unit_cov = pooled.unit_params.copy(), pooled.unit_cov.copy()
    unit_params[:, first:] = refit.unit_params[:, first:]
    unit_cov[:, first:, first:] = refit.unit_cov[:, first:, first:]
    return replace(pooled, unit_params=unit_params, unit_cov=unit_cov, flags=refit.flags)


def overshoots(estimate: MemoryEstimate, memories: Floats) -> Booleans:
    """Flag the corrected memories that have left the interval that was searched."""
    return (memories < estimate.options.bounds[0]) | (memories > estimate.options.bounds[1])


def _initial_bias(theta: Floats, counts: Integers) -> Floats:
    """Return B⁻¹∇/T for each unit, with ∇ = −Σ_t τ_t(τ̇_t − χ_t) and τ the weights of λ/Δ."""
    length = counts.max() + 1
    tau, chi = whitening_weights(theta, length, base=1), score_weights(theta, length)
    partial_sums = np.cumsum(-tau * (Filter(tau).convolve(chi) - chi), axis=-1)
    nabla = np.take_along_axis(partial_sums, counts[None, :, None], axis=-1).swapaxes(0, 1)
    return (invert_gram(asymptotic_information(theta)) @ nabla)[..., 0] / counts[:, None]


def factor_memory(panel: PanelData, *, trend: bool) -> tuple[float, float]:
    """Return exact local Whittle on the response's cross-section average, and its error."""
    time = panel.time.positions
    path = average_path(panel, panel.y, time[:, None] if trend else np.empty(0))
    if len(path) < MIN_LENGTH or not path.any():
        return np.nan, np.nan
    if trend:
        path = path - np.polyfit(time, path, 1)[0] * time
    memory, error = whittle_memory(path[None], default_frequencies(len(path)), exact=True)
    return float(memory[0]), float(error[0])
