"""Analytical corrections of the incidental-parameter bias of pooled least squares."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from panelformula.data.own_lags import own_lags
from panelformula.data.panel import PanelData
from panelformula.errors import InferenceWarning, PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note
from panelformula.estimators.least_squares import with_params
from panelformula.estimators.screening import centre
from panelformula.inference.dynamic_bias import group_obstacle
from panelformula.inference.iterated import correct_iteratively
from panelformula.mean.robust_mean import with_plain_mean
from panelformula.numerics.arrays import Floats, cross_products, inverse_root, invert_gram
from panelformula.numerics.projection import orthonormalise, project, unit_grams

_LARGEST_REMAINDER = 0.15


def default_feedback_lags(panel: PanelData) -> int:
    """Return ⌈T^(1/3)⌉ + 1 in a dynamic model, else 0."""
    return math.ceil(np.median(panel.unit_counts) ** (1 / 3)) + 1 if panel.is_dynamic else 0


def analytically_corrected(panel: PanelData, estimator: Estimator, lags: int) -> Estimate:
    """Fit and correct in one step, so that the bootstrap can resample the two together."""
    return correct_analytically(estimator(panel), lags)


def correct_dynamic_mean(estimate: Estimate) -> Estimate:
    """Apply the iterated correction, and with factors remove B/N and C/T as well."""
    if estimate.mean_group or not estimate.n_factors:
        return correct_iteratively(with_plain_mean(estimate))
    return correct_iteratively(estimate, correct_analytically(estimate, 0).params - estimate.params)


def correct_analytically(estimate: Estimate, lags: int) -> Estimate:
    """Return β̂ − B/N − C/T, less the bias from predetermined regressors up to ``lags``.

    B and C come from unequal variances across units and periods (Kapetanios, Serlenga and
    Shin 2023, section 9); the last term is Moon and Weidner's (2017). With missing cells,
    each unit's and period's own projection replaces the common one.
    """
    panel, parts = estimate.panel, estimate.components
    if (lags or estimate.n_factors) and (reason := group_obstacle(estimate)):
        raise PanelError(f'The analytical correction does not apply: {reason}. Use "jackknife".')
    effects, weights = Effects.of(parts), panel.cell_weights
    series = effects.time_basis(panel, parts.factors)
    traits = effects.without_groups().unit_basis(panel, parts.loadings)
    x, back = centre(panel, panel.x)
    fit = effects.remove(x, panel, parts.factors, parts.loadings)
    net, resid = panel.scaled(fit.resid), panel.scaled(estimate.resid)

    score = np.zeros(len(x))
    # Robust factors weigh each unit by its own scale, so these two terms are not theirs.
    if (rank := estimate.n_factors) and not estimate.robust_factors:
        squares = resid**2
        score += _variance_term(squares, weights, traits, fit.unit_coefs[..., -rank:])
        score += _variance_term(squares.T, weights.T, series, fit.period_coefs[..., -rank:])
    if lags:
        score += _feedback_term(resid, net, panel, series, lags)
    shift = back @ invert_gram(cross_products(net, net)) @ score
    corrected = with_params(estimate, estimate.params + shift)
    return replace(corrected, notes=corrected.notes + _truncation_notes(corrected, lags))


def _truncation_notes(estimate: Estimate, lags: int) -> tuple[Note, ...]:
    """Warn if much of a shock outlives the lags that the correction takes in."""
    persistence = own_lags(estimate.panel).autoregression(estimate.params).sum()
    if not lags or abs(persistence) ** lags <= _LARGEST_REMAINDER:
        return ()
    text = (
        f"The response is persistent (its lags sum to {persistence:.2f}), so the analytical "
        'correction leaves part of the bias; use method="iterated".'
    )
    return (Note(text, InferenceWarning),)


def _variance_term(squares: Floats, weights: Floats, traits: Floats, coefs: Floats) -> Floats:
    """Return Σ_it e²_it a_i'(Λ_t'Λ_t)⁻¹λ_i, with a_i made orthogonal to Λ_t.

    ``coefs`` holds a_i, each regressor's (N, r) coefficients on the factors, and Λ_t the
    loadings of the units seen in period t. Transposed arguments give the term in 1/T.
    """
    rank = coefs.shape[-1]
    inverse = invert_gram(unit_grams(weights.T.astype(float), traits))[:, -rank:]
    leverage = np.einsum("tjq,nq->jnt", inverse, traits) * squares
    net = project(leverage, weights, unit_basis=traits).resid * weights
    return np.einsum("jn,knj->k", net.sum(axis=2), coefs)


def _feedback_term(resid: Floats, x: Floats, panel: PanelData, series: Floats, lags: int) -> Floats:
    """Return Σ_i Σ_{0<s−t≤lags} P_i[t, s] e_it x_is, with P_i the unit's hat matrix."""
    series = orthonormalise(series)[0]
    root, _ = inverse_root(unit_grams(panel.cell_weights.astype(float), series))
    whitened = series @ root * panel.scaled(panel.mask)[..., None]
    total = np.zeros(len(x))
    for lag in range(1, lags + 1):
        source = panel.time.shifted(lag)
        later = np.flatnonzero(source >= 0)
        hat = np.einsum("ntm,ntm->nt", whitened[:, later], whitened[:, source[later]])
        total += np.einsum("knt,nt->k", x[:, :, later], hat * resid[:, source[later]])
    return total
