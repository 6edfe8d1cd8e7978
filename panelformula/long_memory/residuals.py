"""A fitted long-memory model's errors, filtered to short memory."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.long_memory.arfima import cap_autoregression, lagged, whitening_weights
from panelformula.long_memory.estimate import MemoryEstimate
from panelformula.long_memory.sample import MemorySample
from panelformula.numerics.arrays import Floats
from panelformula.numerics.fractional import Filter
from panelformula.numerics.unit_regressions import regress_units


def fitted_sample(estimate: MemoryEstimate) -> MemorySample:
    """Return the estimate's sample, with its factors or averages among the observed series."""
    return MemorySample.of(estimate.panel, estimate.options.trend, estimate.panel.common)


def own_dynamics(estimate: MemoryEstimate) -> Floats:
    """Return each unit's θ, (N, p + 1). A system's ψ is fitted to its whitened errors."""
    options, first = estimate.options, estimate.names.index("memory")
    if not (options.system and options.ar):
        return estimate.unit_params[:, first : first + options.ar + 1]
    memory = estimate.unit_params[:, first, None]
    shocks, mask = whitened_errors(estimate, memory), fitted_sample(estimate).mask
    lags = np.array([lagged(shocks, lag + 1) for lag in range(options.ar)]) * mask
    xi = regress_units(shocks[None], lags).coefs[..., 0]
    return np.hstack([memory, cap_autoregression(xi, options.ar_bound)[0]])


def whitened_errors(estimate: MemoryEstimate, theta: Floats) -> Floats:
    """Return λ(L; θ)û on the units' clocks, (N, L), net of the filtered effects and factors."""
    sample = fitted_sample(estimate)
    errors = sample.from_calendar(estimate.resid)[None]
    weights = whitening_weights(theta, sample.mask.shape[1])
    return sample.regress_whitened(errors, weights, sample.averages.to_numpy()).resid[0]


def whitened_paths(paths: Floats, weights: Floats) -> Floats:
    """Filter (T, m) common series, measured from their first period."""
    paths = paths - paths[0]
    # Until a path moves, the FFT gives it rounding error, which a test would take for a regressor.
    has_moved = np.logical_or.accumulate(paths != 0)
    return Filter(paths.T).convolve(weights).T * has_moved


def innovations(estimate: MemoryEstimate) -> MemoryEstimate:
    """Return the estimate with each unit's shocks as its residuals, and the factors filtered."""
    theta, parts = own_dynamics(estimate), estimate.components
    shocks = fitted_sample(estimate).to_calendar(whitened_errors(estimate, theta))
    if parts.factors is not None:
        weights = whitening_weights(np.median(theta, axis=0), estimate.panel.n_periods)
        parts = replace(parts, factors=whitened_paths(parts.factors, weights))
    return replace(estimate, resid=shocks, components=parts)
