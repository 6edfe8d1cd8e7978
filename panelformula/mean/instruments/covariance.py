"""The covariance of a fit with instruments, where it differs from that of least squares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimator, Note
from panelformula.estimators.screening import whiten
from panelformula.inference.clusters import Clusters
from panelformula.inference.covariance import (
    estimate_covariance,
    jackknife_covariance,
    with_support,
)
from panelformula.inference.iterated import has_unit_coefficients, with_bias_notes
from panelformula.inference.leave_out import refitted_changes
from panelformula.inference.options import CovarianceOptions
from panelformula.inference.uncertainty import Covariance
from panelformula.mean.instruments.two_stage import InstrumentedEstimate
from panelformula.numerics.arrays import Floats

#: Beyond this many clusters, the jackknife holds the effects that they share at their estimates.
_MOST_REFITS = 500


def instrumented_covariance(
    estimate: InstrumentedEstimate,
    options: CovarianceOptions,
    estimator: Estimator,
    panel: PanelData,
) -> Covariance:
    """Return the covariance that ``options`` names; resampling refits on ``panel``."""
    if estimate.scores is None:
        return _with_feedback(estimate_covariance(estimate, options, estimator, panel), estimate)
    # A cluster informs a coefficient through the fitted values, not through the regressors.
    own = estimate.panel
    x, to_params = whiten(own, estimate.equation.x)
    fitted = np.tensordot(np.linalg.inv(to_params).T, estimate.scores.regressors, axes=1)
    second_stage = replace(estimate, panel=replace(own, x=own.scaled(fitted, -1)))
    clusters = Clusters.named(own, options.clusters[0])
    if options.cov_type == "jackknife" and len(clusters) > 1:
        if _needs_refits(estimate, clusters):
            changes = refitted_changes(
                estimate, clusters, estimator, panel, np.arange(len(clusters))
            )
        else:
            changes = _downdated_changes(estimate, clusters, own.scaled(x)) @ to_params.T
        covariance = with_support(jackknife_covariance(changes, options), second_stage)
    else:
        covariance = estimate_covariance(second_stage, options, estimator, panel)
    if covariance.wild is not None:
        # A cluster's score moves with the slopes by X̂_g'X_g, not by X̂_g'X̂_g.
        whitened, root, _ = estimate.scores.whitened()
        grams = clusters.grams(whitened, np.tensordot(root.T, own.scaled(x), axes=1))
        wild = replace(covariance.wild, grams=grams[clusters.canonical_order(second_stage.panel)])
        covariance = replace(covariance, wild=wild)
    return _with_feedback(covariance, estimate)


def _needs_refits(estimate: InstrumentedEstimate, clusters: Clusters) -> bool:
    """Whether leaving out a cluster moves the effects, averages or factors of the others."""
    effects = Effects.of(estimate.components)
    is_coupled = effects.time or effects.groups or (effects and not clusters.holds_whole_units)
    return estimate.shocks != "none" or bool(is_coupled and len(clusters) <= _MOST_REFITS)


def _downdated_changes(estimate: InstrumentedEstimate, clusters: Clusters, x: Floats) -> Floats:
    """Return the coefficients on ``x`` less those of both stages without each cluster, (G, K)."""
    panel, equation = estimate.panel, estimate.equation
    z = panel.scaled(whiten(equation.instruments, equation.z)[0])
    sums = clusters.grams(z, np.concatenate([panel.scaled(estimate.resid)[None], x, z]))
    moments, first, gram = np.split(sums.sum(axis=0) - sums, [1, 1 + len(x)], axis=2)
    weighted = first.swapaxes(1, 2) @ np.linalg.pinv(gram, rtol=1e-10, hermitian=True)
    inverse = np.linalg.pinv(weighted @ first, rtol=1e-12, hermitian=True)
    return -(inverse @ weighted @ moments)[..., 0]


def _with_feedback(covariance: Covariance, estimate: InstrumentedEstimate) -> Covariance:
    """Warn of Nickell's bias, which arises only if a lag of y is an instrument."""
    if not (estimate.equation.has_feedback and has_unit_coefficients(estimate)):
        return covariance
    if (warned := with_bias_notes(covariance, estimate)) is not covariance:
        return warned
    text = (
        "A lagged dependent variable is among the instruments, so the estimates have a bias of "
        "order 1/T that these intervals ignore; see bias_corrected()."
    )
    return replace(covariance, notes=(*covariance.notes, Note(text)))
