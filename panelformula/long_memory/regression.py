"""Panel regressions with fractionally integrated errors: Ergemen (2015), chapter 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from panelformula.data.panel import PanelData
from panelformula.errors import InferenceWarning
from panelformula.estimators.estimate import Note
from panelformula.long_memory.arfima import filter_units, impulse_response, whitening_weights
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
from panelformula.long_memory.sample import MemoryOptions, MemorySample, prepare_sample
from panelformula.numerics.arrays import (
    Booleans,
    Floats,
    Integers,
    combine,
    invert_gram,
    unit_cross_products,
)
from panelformula.numerics.fractional import Filter, fractional_weights
from panelformula.numerics.unit_regressions import regress_units, squares


@dataclass(frozen=True, eq=False)
class _Slopes:
    """Least squares on the variables after a filter and the projection off their averages."""

    weights: Floats  # of the filter, (1, L) or (N, L)
    net: Floats  # (K + 1, N, L): the response, then the regressors
    df: Integers
    units: Floats  # (N, K)
    identified: Booleans
    unit_bread: Floats
    pooled: Floats  # (K,)
    bread: Floats

    def resid(self, slopes: Floats) -> Floats:
        return self.net[0] - combine(self.net[1:], slopes)


def fit_memory_regression(panel: PanelData, options: MemoryOptions) -> MemoryEstimate:
    """Estimate the slopes after prewhitening and projection, and the memory of the errors."""
    sample = prepare_sample(panel, options)
    length, size = sample.mask.shape[1], len(sample.panel.terms)
    first = slopes = _fit_slopes(sample, fractional_weights(np.array([options.prewhiten]), length))
    memory = (
        fit_reml(sample, options)
        if options.method == "reml"
        else _css(sample, first, first, options)
    )
    if options.gls:
        slopes = _fit_slopes(sample, whitening_weights(_reported_theta(memory, options), length))
        memory = memory if options.method == "reml" else _css(sample, first, slopes, options)

    meat = _slope_meat(slopes, memory.units.theta, sample.mask)
    unit_params = np.hstack([slopes.units, memory.units.theta])
    unit_cov = np.zeros((*unit_params.shape, unit_params.shape[1]))
    unit_cov[:, :size, :size] = slopes.unit_bread @ meat @ slopes.unit_bread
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
    if options.mean_group:
        (params, influence), model_cov = average_units(unit_params), None
    else:
        params = np.append(slopes.pooled, memory.pooled.theta)
        scores = np.einsum("knt,nt->nk", slopes.net[1:], slopes.resid(slopes.pooled))
        influence = np.hstack([scores @ slopes.bread, memory.influence])
        # Projection on the averages leaves the units' residuals only N − 1 dimensions.
        total = meat.sum(axis=0) * len(meat) / (len(meat) - (options.n_factors > 0))
        model_cov = block_diag(slopes.bread @ total @ slopes.bread, memory.cov)
        notes += pooled_search_notes(memory.pooled, options)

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
        converged=converged,
        notes=notes + unit_search_notes(flags, options, loud=options.mean_group),
        options=options,
        influence=influence,
        model_cov=model_cov,
        flags=flags,
    )
    return with_exposures(estimate, sample)


def _reported_theta(memory: MemoryFit, options: MemoryOptions) -> Floats:
    """Return the θ that goes with the reported slopes: each unit's own, or the pooled one."""
    return (memory.units if options.mean_group else memory.pooled).theta


def _css(
    sample: MemorySample, prewhitened: _Slopes, slopes: _Slopes, options: MemoryOptions
) -> MemoryFit:
    return fit_css(
        sample, prewhitened.resid(slopes.pooled), prewhitened.resid(slopes.units), options
    )


def _fit_slopes(sample: MemorySample, weights: Floats) -> _Slopes:
    net, df = sample.defactored(weights)
    fit = regress_units(net[:1], net[1:])
    moments = unit_cross_products(net[1:], net).sum(axis=0)
    bread = invert_gram(moments[:, 1:])
    return _Slopes(
        weights,
        net,
        df - fit.rank,
        fit.coefs[..., 0],
        fit.rank == len(bread),
        fit.inverse,
        bread @ moments[:, 0],
        bread,
    )


def _slope_meat(slopes: _Slopes, theta: Floats, mask: Booleans) -> Floats:
    """Return σ_i² X_i'ΨΨ'X_i, where Ψ turns the unit's shocks into its filtered errors.

    It estimates the middle of the covariance in Theorem 5, for which the thesis has no estimator.
    """
    x, counts = slopes.net[1:], mask.sum(axis=1)
    if len(x) == 0:
        return np.empty((len(mask), 0, 0))
    psi = Filter(impulse_response(theta, mask.shape[1])).convolve(slopes.weights)
    # Ψ'X is X filtered backwards in time.
    spread = filter_units(x[..., ::-1], psi, mask[:, ::-1])
    gain = (np.cumsum(psi**2, axis=1) * mask).sum(axis=1) / counts
    variance = squares(slopes.resid(slopes.units)) / (slopes.df * gain)
    return variance[:, None, None] * unit_cross_products(spread, spread)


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
            "memories, and their mean, are biased down and their intervals cover too little."
        )
        notes.append(Note(text, InferenceWarning if options.mean_group else None))
    if 0 < n_regressors < options.n_factors - 1:
        text = (
            f"The slopes rest on {n_regressors + 1} cross-section averages, which cannot span "
            f"{options.n_factors} factors. They are biased if the loadings of the response and "
            "the regressors are correlated."
        )
        notes.append(Note(text, InferenceWarning))
    return tuple(notes)
