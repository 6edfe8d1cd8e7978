"""Inference across quantiles: the joint covariance, the shared jackknife, equal slopes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag

from panelformula.data.panel import PanelData
from panelformula.estimators.estimate import Estimate, Estimator, Scores
from panelformula.inference.covariance import (
    Covariance,
    CovarianceOptions,
    corrected_covariance,
    estimate_covariance,
)
from panelformula.inference.jackknife import combine_halves, halves, refit_half
from panelformula.inference.wild import WildBootstrap
from panelformula.numerics.arrays import Floats
from panelformula.quantile.cautions import kernel_notes
from panelformula.quantile.estimator import QuantileEstimator

#: Fits every quantile of a model at once.
JointEstimator: TypeAlias = Callable[[PanelData], list[Estimate]]
Fit: TypeAlias = tuple[Estimate, Covariance]


def quantile_covariance(
    estimate: Estimate,
    options: CovarianceOptions,
    estimator: Estimator,
    panel: PanelData,
    before: Fit | None = None,
) -> Covariance:
    """Return the covariance that ``options`` names; ``before`` is the fit before a correction."""
    if before is None:
        covariance = estimate_covariance(estimate, options, estimator, panel)
    else:
        covariance = corrected_covariance(estimate, options, estimator, panel, before)
    if options.cov_type == "bootstrap" or estimate.mean_group:
        return covariance
    notes = covariance.notes + kernel_notes(estimate, options.is_published)
    return replace(covariance, label=f"kernel sandwich, {covariance.label}", notes=notes)


def joint_covariance(
    estimates: Sequence[Estimate],
    options: CovarianceOptions,
    estimator: JointEstimator,
    panel: PanelData,
    before: Sequence[Fit] | None = None,
) -> tuple[Floats, list[Covariance]]:
    """Return the covariance of all coefficients, quantile by quantile, and its diagonal blocks."""
    stacked = functools.partial(_fit_stacked, estimator)
    is_refitted = options.cov_type == "jackknife" and estimates[0].scores is None
    if options.cov_type == "bootstrap" or is_refitted:
        joint = quantile_covariance(_stack(estimates), options, stacked, panel)
        edges = np.cumsum([0, *(len(estimate.params) for estimate in estimates)])
        rows = np.split(np.eye(edges[-1]), edges[1:-1])
        return joint.matrix, [joint.combined(own) for own in rows]

    own = [
        quantile_covariance(
            estimate,
            options,
            functools.partial(_fit_one, estimator, place),
            panel,
            None if before is None else before[place],
        )
        for place, estimate in enumerate(estimates)
    ]
    if len(estimates) == 1:
        return own[0].matrix, own
    # The influence terms give the correlations, and each quantile keeps its own variances.
    if options.cov_type in ("jackknife", "wild-bootstrap"):
        options = replace(options, cov_type="clustered", replications=None)
    joint = estimate_covariance(_stack(estimates), options, stacked, panel)
    wanted, found = np.concatenate([np.diag(part.matrix) for part in own]), np.diag(joint.matrix)
    scale = np.sqrt(np.divide(wanted, found, out=np.zeros_like(found), where=found > 0))
    matrix = joint.matrix * np.outer(scale, scale)
    edges = np.cumsum([0, *(len(part.matrix) for part in own)])
    if options.cov_type == "clustered" and own[0].options.cov_type == "jackknife":
        matrix = _with_blocks(matrix, [part.matrix for part in own], edges)
    return matrix, own


def _with_blocks(matrix: Floats, blocks: Sequence[Floats], edges: Floats) -> Floats:
    """Transform each quantile's coefficients, so that the diagonal blocks become ``blocks``."""
    missing, matrix = np.isnan(matrix), np.nan_to_num(matrix)
    maps = []
    for block, start in zip(blocks, edges, strict=False):
        span = slice(start, start + len(block))
        scale = np.sqrt(np.maximum(np.diag(matrix)[span], 1e-300))
        old, new = (np.nan_to_num(m) / np.outer(scale, scale) for m in (matrix[span, span], block))
        maps.append(scale[:, None] * (_root(new) @ np.linalg.pinv(_root(old))) / scale)
    whole = block_diag(*maps)
    return np.where(missing, np.nan, whole @ matrix @ whole.T)


def _root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def stacked_covariance(parts: Sequence[Covariance], matrix: Floats) -> Covariance:
    """Return the joint covariance, with every quantile's degrees of freedom and bootstrap."""
    dfs = [part.effective_df for part in parts if part.effective_df is not None]
    wilds = [part.wild for part in parts if part.wild is not None]
    return replace(
        parts[0],
        matrix=matrix,
        effective_df=np.concatenate(dfs) if dfs else None,
        wild=WildBootstrap.stacked(wilds) if wilds else None,
    )


def _fit_one(estimator: JointEstimator, place: int, panel: PanelData) -> Estimate:
    return estimator(panel)[place]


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
