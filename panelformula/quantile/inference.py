"""Inference across quantiles: the joint covariance, the shared jackknife, equal slopes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.errors import InferenceWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note, Scores
from panelformula.inference.covariance import Covariance, CovarianceOptions, estimate_covariance
from panelformula.inference.jackknife import combine_halves, halves, refit_half
from panelformula.numerics.arrays import Floats
from panelformula.quantile.estimator import QuantileEstimator

#: Fits every quantile of a model at once.
JointEstimator: TypeAlias = Callable[[PanelData], list[Estimate]]


def quantile_covariance(
    estimate: Estimate, options: CovarianceOptions, estimator: Estimator, panel: PanelData
) -> Covariance:
    """Return the covariance that ``options`` names, labelled for a quantile fit."""
    covariance = estimate_covariance(estimate, options, estimator, panel)
    if options.cov_type in ("bootstrap", "nonparametric"):
        return covariance
    notes = covariance.notes + _thin_tail_notes(estimate)
    return replace(covariance, label=f"kernel sandwich, {covariance.label}", notes=notes)


def _thin_tail_notes(estimate: Estimate) -> tuple[Note, ...]:
    """Warn where a unit or period has too few observations beyond the quantile."""
    panel, parts = estimate.panel, estimate.components
    assert estimate.tau is not None
    effects, share = Effects.of(parts), min(estimate.tau, 1 - estimate.tau)
    sides = [
        ("a typical unit", panel.unit_counts, effects.count_per_unit(panel, parts.factors)),
        ("a typical period", panel.mask.sum(axis=0), int(effects.time)),
        ("the sample", panel.nobs, len(estimate.params)),
    ]
    # The averages contain the response, which adds a bias, so CCE needs more to spare.
    margin = 2 if estimate.shocks == "cce" else 1
    for what, counts, n_own in sides:
        if (beyond := share * np.median(counts)) < margin * n_own - 1e-9:
            text = (
                f"At τ = {estimate.tau:g}, {what} has {n_own} coefficient(s) but only {beyond:.2g} "
                "observation(s) beyond the quantile, so kernel standard errors can be too small. "
                'Use cov_type="bootstrap", or a more central quantile.'
            )
            return (Note(text, InferenceWarning),)
    return ()


def joint_covariance(
    estimates: Sequence[Estimate],
    options: CovarianceOptions,
    estimator: JointEstimator,
    panel: PanelData,
) -> tuple[Floats, list[Covariance]]:
    """Return the covariance of all coefficients, quantile by quantile, and its diagonal blocks."""
    stacked = functools.partial(_fit_stacked, estimator)
    if options.cov_type == "bootstrap" or len(estimates) == 1:
        joint = quantile_covariance(_stack(estimates), options, stacked, panel)
        edges = np.cumsum([0, *(len(estimate.params) for estimate in estimates)])
        spans = map(slice, edges[:-1], edges[1:])
        return joint.matrix, [replace(joint, matrix=joint.matrix[span, span]) for span in spans]

    joint = estimate_covariance(_stack(estimates), options, stacked, panel)
    # Each quantile keeps the small-sample factor that it would have alone.
    own = [quantile_covariance(estimate, options, stacked, panel) for estimate in estimates]
    wanted, found = np.concatenate([np.diag(part.matrix) for part in own]), np.diag(joint.matrix)
    scale = np.sqrt(np.divide(wanted, found, out=np.zeros_like(found), where=found > 0))
    return joint.matrix * np.outer(scale, scale), own


def joint_names(estimates: Sequence[Estimate]) -> tuple[str, ...]:
    """Name every quantile's coefficients as in ``x[0.5]``."""
    return tuple(f"{name}[{fit.tau:g}]" for fit in estimates for name in fit.names)


def _fit_stacked(estimator: JointEstimator, panel: PanelData) -> Estimate:
    return _stack([replace(estimate, scores=None) for estimate in estimator(panel)])


def _stack(estimates: Sequence[Estimate]) -> Estimate:
    """Join the quantiles' coefficients and influence terms into one estimate."""
    first = estimates[0]
    if len(estimates) == 1:
        return first
    params = np.concatenate([estimate.params for estimate in estimates])
    scores, units = None, None
    if first.scores is not None:
        influence = np.concatenate([fit.scores.influence() for fit in estimates if fit.scores])
        scores = Scores(influence, first.panel.mask, np.eye(len(params)))
    if first.mean_group:
        units = np.hstack([fit.unit_params for fit in estimates if fit.unit_params is not None])
    return replace(
        first,
        names=joint_names(estimates),
        params=params,
        scores=scores,
        unit_params=units,
        n_absorbed=first.n_absorbed + len(first.params) - len(params),
        converged=all(estimate.converged for estimate in estimates),
    )


def jackknife_quantiles(
    estimates: Sequence[Estimate], estimator: QuantileEstimator, seed: int
) -> list[Estimate]:
    """Correct every quantile on the same halves, each of which has one first step."""
    parts = [refit_half(estimator, half) for half in halves(estimates[0], seed)]
    return [
        combine_halves(estimate, [fits[place] for fits in parts])
        for place, estimate in enumerate(estimates)
    ]


def jackknifed_quantiles(
    panel: PanelData, estimator: QuantileEstimator, seed: int
) -> list[Estimate]:
    """Fit and correct in one step, so that the bootstrap can resample the two together."""
    return jackknife_quantiles(estimator(panel), estimator, seed)
