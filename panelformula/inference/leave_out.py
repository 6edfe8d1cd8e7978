"""The change in an estimate when one cluster is left out, for the cluster jackknife."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.data.sparse_panel import SparsePanel
from panelformula.errors import ConvergenceWarning, EstimationError, PanelError, warn
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Scores
from panelformula.estimators.least_squares import fit_pooled
from panelformula.estimators.on_grid import estimate_on_grid
from panelformula.estimators.screening import centre
from panelformula.estimators.short_spells import has_short_spells
from panelformula.inference.clusters import Clusters
from panelformula.inference.moving_factors import MovingFactors
from panelformula.numerics.arrays import Floats, cross_products, invert_gram
from panelformula.numerics.projection import orthonormalise, unit_grams

#: With more period coefficients than this, their joint system is too costly to invert.
_MOST_PERIOD_COEFFICIENTS = 1200
#: Of the clusters for which one Newton step is no guide, the most influential are refitted,
#: unless there are so many clusters that those few hardly count.
_MOST_REFITS, _FEW_CLUSTERS = 3, 200
#: Where downdating is only approximate, up to this many clusters are each refitted.
_MOST_EXACT, _MOST_EXACT_WITH_FACTORS = 500, 60


def leave_out_changes(
    estimate: Estimate, clusters: Clusters, estimator: Estimator, panel: PanelData
) -> Floats:
    """Return β̂ less the estimate without each cluster, (G, K).

    Least squares needs no refit with additive effects. Factors and quantiles take one Newton
    step. Other estimators are refitted on ``panel``, the model's data.
    """
    scores = estimate.scores
    is_cce = estimate.shocks == "cce" and estimate.tau is None
    if scores is None or is_cce or _needs_refits(estimate, clusters):
        return refitted_changes(estimate, clusters, estimator, panel, np.arange(len(clusters)))
    changes = downdated_changes(estimate, scores, clusters)
    mean = _least_squares_behind(estimate) if clusters.holds_whole_units else None
    if mean is None or mean.scores is None:
        return changes
    # What downdating misses of the factors' movement shifts a quantile's slopes as the mean's.
    moving = MovingFactors(estimate_on_grid(mean, "The jackknife with time effects"))
    steps, settled = moving.changes(clusters)
    missed = np.where(settled[:, None], steps - downdated_changes(mean, mean.scores, clusters), 0)
    changes[:, [estimate.names.index(name) for name in mean.names]] += missed
    sizes = np.sum(changes**2 / np.maximum((changes**2).sum(axis=0), 1e-300), axis=1)
    largest = np.argsort(-sizes)
    hard = largest[~settled[largest]][: _MOST_REFITS if len(clusters) <= _FEW_CLUSTERS else 0]
    changes[hard] = refitted_changes(estimate, clusters, estimator, panel, hard)
    return changes


def _needs_refits(estimate: Estimate, clusters: Clusters) -> bool:
    """Whether groups, as effects or as clusters, tie cells together in ways that steps miss."""
    if len(clusters) > (_MOST_EXACT_WITH_FACTORS if estimate.n_factors else _MOST_EXACT):
        return False
    if estimate.components.groups is not None:
        return True
    has_step = estimate.n_factors and not estimate.robust_factors and clusters.holds_whole_units
    return len(clusters) != clusters.codes.size and not has_step


def _least_squares_behind(estimate: Estimate) -> Estimate | None:
    """Return the least-squares fit whose period coefficients need a Newton step, if there is one.

    It is the estimate itself or its first step. An intercept is held fixed, since it trades off
    against the factors along a ridge that is far from quadratic.
    """
    panel, parts, rank = estimate.panel, estimate.components, estimate.n_factors
    effects = Effects.of(parts)
    is_affordable = (effects.time + rank) * panel.n_periods <= _MOST_PERIOD_COEFFICIENTS
    if effects.groups:
        return None
    if not rank:
        if effects.trend and has_short_spells(panel, effects.degree):
            return None  # the Newton step's cross-products would lose the trends
        is_coupled = effects.time and not panel.is_uniform and estimate.tau is None
        return estimate if is_coupled and is_affordable else None
    if estimate.robust_factors or not is_affordable:
        return None
    mean = estimate
    if estimate.tau is not None:
        mean = fit_pooled(replace(panel, common=pd.DataFrame(parts.factors)), effects)
        parts = mean.components.with_centred_loadings()
        if mean.resid.shape != panel.mask.shape:
            return None
        if not _is_stationary(panel.weighted(mean.resid), parts.loadings):
            return None
    panel = replace(mean.panel, common=None).without_intercept()
    x = panel.scaled(effects.remove(panel.x, panel, parts.factors, parts.loadings).resid)
    x, back = centre(panel, x)
    scores = Scores(x, panel.scaled(mean.resid), back @ invert_gram(cross_products(x, x)))
    return replace(
        mean, panel=panel, names=panel.names, components=parts, scores=scores, shocks="factors"
    )


def _is_stationary(resid: Floats, loadings: Floats | None) -> bool:
    """Whether no change in the factors would lower the sum of squares."""
    assert loadings is not None
    gradient, typical = resid.T @ loadings, np.vecdot(resid, resid) @ loadings**2
    return bool((np.sum(gradient**2, axis=0) < 1e-4 * typical).all())


def refitted_changes(
    estimate: Estimate, clusters: Clusters, estimator: Estimator, panel: PanelData, codes: Floats
) -> Floats:
    """Refit without each of some clusters; a coefficient that a refit loses counts as unchanged."""
    sample = estimate.panel
    in_sample = panel.subscripts(sample)
    changes = np.zeros((len(codes), len(estimate.names)))
    for change, code in zip(changes, codes, strict=True):
        left_out = np.zeros_like(panel.mask)
        left_out[in_sample] = clusters.cells(code, sample.mask)
        if clusters.holds_whole_units:
            left_out = (panel.unit_sums(left_out) > 0)[panel.units]
        try:
            refit = estimator(panel.keep(~left_out, "by the jackknife"))
        except PanelError as error:
            raise EstimationError(
                f"The jackknife cannot fit the model without {clusters.labels[code]}; choose "
                f"another cov_type. {error}"
            ) from error
        if estimate.converged and not refit.converged:
            warn(
                f"The jackknife's fit without {clusters.labels[code]} did not converge, so the "
                'standard errors are approximate; compare cov_type="clustered".',
                ConvergenceWarning,
            )
        found = dict(zip(refit.names, refit.params, strict=True))
        pairs = zip(estimate.names, estimate.params, strict=True)
        change[:] = [value - found.get(name, value) for name, value in pairs]
    return changes


def downdated_changes(estimate: Estimate, scores: Scores, clusters: Clusters) -> Floats:
    """Return (H − H_g)⁻¹s_g, from each cluster's score s_g and its part H_g of X'X.

    Dividing each cell by one less its leverage lets the effects that cut across the clusters
    move too. That is exact for additive effects on a balanced panel.
    """
    design, has_factors = scores.design or scores, estimate.n_factors > 0
    x, root, to_params = design.whitened()
    spare = 1 - _crossing_leverage(estimate, clusters, has_factors)
    moments = clusters.sums(scores.regressors, scores.errors / np.maximum(spare, 1e-8)) @ root
    if scores.design is not None and has_factors:
        # A second step's regressors are net of the additive effects, but not of the loadings.
        spare = 1 - _crossing_leverage(estimate, clusters, has_factors=False)
    x /= np.sqrt(np.maximum(spare, 1e-8))
    grams = clusters.grams(x, x)
    if np.einsum("gkk->g", grams).max() < 0.5:  # so no cluster's removal comes near singularity
        return np.linalg.solve(np.eye(len(x)) - grams, moments[..., None])[..., 0] @ to_params.T
    values, vectors = np.linalg.eigh(np.eye(len(x)) - grams)
    inverse = np.divide(1, np.abs(values), out=np.zeros_like(values), where=np.abs(values) > 1e-8)
    steps = np.einsum("gka,ga->gk", vectors, np.einsum("gka,gk->ga", vectors, moments) * inverse)
    return steps @ to_params.T


def _crossing_leverage(estimate: Estimate, clusters: Clusters, has_factors: bool) -> Floats:
    """Return each cell's leverage on the coefficients of its period, unit or group.

    Of those that cut across the clusters, the largest counts.
    """
    panel, parts = estimate.panel, estimate.components
    effects, weights = Effects.of(parts), panel.cell_weights
    if isinstance(panel, SparsePanel) and clusters.holds_whole_units:
        totals = np.bincount(panel.periods.ravel(), weights.ravel())
        leverage = effects.time * (weights / totals[panel.periods])
    elif clusters.holds_whole_units:
        traits = Effects(time=effects.time).unit_basis(
            panel, parts.loadings if has_factors else None
        )
        leverage = _leverage(weights.T, traits).T
    elif effects.needs_rows(panel):
        leverage = (effects.own_basis(panel, parts.factors) ** 2).sum(axis=0)
    else:
        leverage = _leverage(weights, effects.time_basis(panel, parts.factors))
    for column in effects.group_columns(panel):
        if np.ndim(column.values) == 0 and not clusters.contain(column.codes, panel.mask):
            totals = np.maximum(column.sums(weights), 1e-300)
            leverage = np.maximum(leverage, weights / totals[column.codes])
    return leverage


def _leverage(weights: Floats, basis: Floats) -> Floats:
    """Return the diagonal of each row's weighted hat matrix on the columns of ``basis``.

    Where all cells count the same, one row stands for all.
    """
    basis = orthonormalise(basis)[0]
    if weights.dtype == bool and weights.all():
        return np.vecdot(basis, basis)[None]
    inverse = invert_gram(unit_grams(weights.astype(float), basis))
    return np.einsum("nab,ta,tb->nt", inverse, basis, basis, optimize=True) * weights
