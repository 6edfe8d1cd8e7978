"""Inference across quantiles: the joint covariance, the shared jackknife, equal slopes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag

from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Scores
from panelformula.estimators.least_squares import count_own
from panelformula.inference.covariance import (
    CovarianceOptions,
    corrected_covariance,
    estimate_covariance,
)
from panelformula.inference.iterated import ITERATED, correct_iteratively, with_remainder
from panelformula.inference.jackknife import combine_halves, halves, refit_half
from panelformula.inference.uncertainty import Covariance, blanked
from panelformula.inference.wild import WildBootstrap
from panelformula.numerics.arrays import Floats
from panelformula.quantile.cautions import kernel_notes
from panelformula.quantile.estimator import QuantileEstimator
from panelformula.quantile.scores import densities, is_not_interpolated, relative_scales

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
    if before is None and options.cov_type == "jackknife" and estimate.robust_factors:
        covariance = replace(covariance, matrix=covariance.matrix * _tail_factor(estimate))
    notes = covariance.notes + kernel_notes(estimate, options.is_published)
    return replace(covariance, label=f"kernel sandwich, {covariance.label}", notes=notes)


def _tail_factor(estimate: Estimate) -> float:
    """Return (1 − m)/(1 − m/(2τ)), at most 2, for a tail τ and the units' coefficients per cell m.

    This degrees-of-freedom factor allows for loadings that rest on a few cells beyond the quantile.
    With least-squares factors the jackknife moves the factors, and is wide enough without it.
    """
    assert estimate.tau is not None
    panel, parts = estimate.panel, estimate.components
    share = np.mean(count_own(panel, Effects.of(parts), parts.factors)) / panel.unit_counts.mean()
    tail = min(estimate.tau, 1 - estimate.tau)
    return float(1 / max((1 - share / (2 * tail)) / (1 - share), 0.5))


def joint_covariance(
    estimates: Sequence[Estimate],
    options: CovarianceOptions,
    estimator: JointEstimator,
    panel: PanelData,
    before: Sequence[Fit] | None = None,
    remainder: bool = False,
) -> tuple[Floats, list[Covariance]]:
    """Return the covariance of all coefficients, quantile by quantile, and its diagonal blocks.

    After a correction, ``before`` holds the earlier fits; ``remainder`` adds `with_remainder`.
    """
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
    if remainder and before is not None:
        own = list(map(with_remainder, own, estimates, (fit for fit, _ in before)))
    if len(estimates) == 1:
        return own[0].matrix, own
    # The influence terms give the correlations, and each quantile keeps its own block.
    if options.cov_type in ("jackknife", "wild-bootstrap"):
        options = replace(options, cov_type="clustered", replications=None)
    joint = estimate_covariance(_stack(estimates), options, stacked, panel)
    return _with_blocks(joint.matrix, [part.matrix for part in own]), own


def _with_blocks(matrix: Floats, blocks: Sequence[Floats]) -> Floats:
    """Transform each quantile's coefficients, so that the diagonal blocks become ``blocks``."""
    matrix, maps, start = np.nan_to_num(matrix), [], 0
    for block in blocks:
        span = slice(start, start := start + len(block))
        scale = np.sqrt(np.diag(matrix)[span])
        scale[scale == 0] = 1
        old, new = (np.nan_to_num(m) / np.outer(scale, scale) for m in (matrix[span, span], block))
        maps.append(scale[:, None] * (_root(new) @ np.linalg.pinv(_root(old), 1e-7)) / scale)
    whole, missing = block_diag(*maps), np.isnan(np.concatenate(list(map(np.diag, blocks))))
    return blanked(whole @ matrix @ whole.T, missing)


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
    estimates: Sequence[Estimate], estimator: JointEstimator, seed: int
) -> list[Estimate]:
    """Correct every quantile on the same halves, each of which has one first step."""
    parts = [refit_half(estimator, half) for half in halves(estimates[0], seed)]
    return [
        combine_halves(estimate, [fits[place] for fits in parts])
        for place, estimate in enumerate(estimates)
    ]


def jackknifed_quantiles(panel: PanelData, estimator: JointEstimator, seed: int) -> list[Estimate]:
    """Fit and correct in one step, so that the bootstrap can resample the two together."""
    return jackknife_quantiles(estimator(panel), estimator, seed)


def correct_dynamic_quantile(estimate: Estimate) -> Estimate:
    """Apply the iterated correction; a mean group's check loss over its density stands for σ²."""
    if not estimate.mean_group:
        return correct_iteratively(estimate)
    assert estimate.tau is not None
    resid, mask = estimate.resid, estimate.panel.mask
    scales = relative_scales(resid, mask)
    standard = resid / scales[:, None]
    free = is_not_interpolated(standard, mask)
    density = densities(standard, free, estimate.tau)[free].mean()
    losses = estimate.panel.weighted(resid * (estimate.tau - (resid < 0))).sum(axis=1)
    return correct_iteratively(estimate, losses=losses * scales / density)


def iterated_quantiles(panel: PanelData, estimator: JointEstimator) -> list[Estimate]:
    """Fit and correct in one step, so that the bootstrap can resample the two together."""
    return [correct_dynamic_quantile(estimate) for estimate in estimator(panel)]


def corrected_quantiles(
    before: Sequence[Fit],
    method: str,
    family: QuantileEstimator,
    panel: PanelData,
) -> tuple[list[Estimate], Floats, list[Covariance]]:
    """Correct some of a model's quantiles; return them, the joint covariance and its blocks."""
    plain, options = [estimate for estimate, _ in before], before[0][1].options
    wanted = tuple(estimate.tau for estimate in plain if estimate.tau is not None)
    if not family.is_joint:
        family = replace(family, quantiles=wanted)
    estimator = functools.partial(_fit_some, family, [family.quantiles.index(t) for t in wanted])
    if method == ITERATED:
        estimates = list(map(correct_dynamic_quantile, plain))
        refit = functools.partial(iterated_quantiles, estimator=estimator)
    else:
        estimates = jackknife_quantiles(plain, estimator, options.seed)
        refit = functools.partial(jackknifed_quantiles, estimator=estimator, seed=options.seed)
    found = joint_covariance(estimates, options, refit, panel, before, method == ITERATED)
    return list(map(family.refit_components, estimates)), *found


def _fit_some(family: QuantileEstimator, places: Sequence[int], panel: PanelData) -> list[Estimate]:
    estimates = family(panel)
    return [estimates[place] for place in places]
