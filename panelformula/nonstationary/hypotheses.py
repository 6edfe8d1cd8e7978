"""Tests of slope homogeneity and of cointegration, each valid whether or not the other holds."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import EstimationError
from panelformula.nonstationary.estimator import (
    NonstationaryEstimate,
    UnitDepartures,
    long_run_variances,
    schwert_lags,
)
from panelformula.nonstationary.published import published_moments, shrinkage, solve_fourth_moments
from panelformula.nonstationary.variogram import at_lags, variogram_slope
from panelformula.numerics.arrays import invert_gram
from panelformula.numerics.kernels import bartlett_sum

_HOMOGENEITY = {"null": "all units have the same slopes", "alternative": "the slopes differ"}
_COINTEGRATION = {"null": "every unit is cointegrated", "alternative": "some units are spurious"}
_DEPARTS = "This test departs from Trapani's, and rests on simulation, not proof."


def variogram_statistic(units: UnitDepartures) -> float:
    """Return z = Σ[δ_i'Q_iδ_i − s_i tr((Q_i⁻¹ − (ΣQ)⁻¹)G_i)] / √(2Σ s̄_i² tr (Q_i⁻¹G_i)²).

    s_i is the slope of the variogram of v̂. It centres on zero in a cointegrated unit, so the
    variance has the floor s̄_i = max(s_i, c·V_i(h)/h), c = max(0.25, 1.25k^¼√(n/(Th))). Its
    constants are set by simulation; without k^¼, five regressors give a size above 10%.
    """
    horizons, curves = units.horizons, units.variogram(units.pooled_resid)
    growth = variogram_slope(curves, horizons)
    spread = np.einsum("nk,nkl,nl->n", units.ols_gaps, units.gram, units.ols_gaps)
    centring = units.gram_inverse - invert_gram(units.gram.sum(axis=0))
    expected = growth * np.einsum("nkl,nlk->n", centring, units.walk_gram)

    n_regressors, n_units, _ = units.x.shape
    share = 1.25 * n_regressors**0.25 * np.sqrt(n_units / (units.lengths * horizons))
    floored = np.maximum(growth, np.maximum(0.25, share) * at_lags(curves, horizons) / horizons)
    ratios = units.gram_inverse @ units.walk_gram
    variance = 2 * floored**2 @ np.einsum("nkl,nlk->n", ratios, ratios)
    return float((spread - expected).sum() / np.sqrt(variance))


def variogram_test(estimate: NonstationaryEstimate) -> HypothesisTest:
    """Set the spread of the unit slopes against what spurious regressions alone would give."""
    return _upper_tail(
        variogram_statistic(estimate.units),
        title="Variogram test of slope homogeneity",
        method="variogram",
        notes=(f"{_DEPARTS} It is usually conservative.",),
        **_HOMOGENEITY,
    )


def long_lag_test(estimate: NonstationaryEstimate, lag: int | None) -> HypothesisTest:
    """Test that û is uncorrelated at a long lag K (after Harris, Leybourne and McCabe 2005).

    With û standardised and a_t = Σ_i û_it û_i,t−K, z = (Σa_t + Σ_i ω_i² Σ_t P_i[t, t−K]) / ω_a.
    P_i is the unit's hat matrix, and the ω² are Bartlett variances. Summing over units first
    keeps the variance valid under stationary common shocks.
    """
    units = estimate.units
    lengths, lags = units.lengths, schwert_lags(units)
    lag = int(np.ceil(np.sqrt(2 * np.median(lengths)))) if lag is None else lag
    pairs = np.count_nonzero(units.mask[:, lag:] & units.mask[:, :-lag], axis=1)
    if not pairs.any():
        raise EstimationError(f"No unit has two observations {lag} periods apart; use fewer lags.")
    resid = units.ols_resid()
    resid /= np.sqrt(np.einsum("nt,nt->n", resid, resid) / lengths)[:, None]
    products = np.einsum("nt,nt->t", resid[:, lag:], resid[:, :-lag])
    lagged_gram = np.einsum("knt,lnt->nkl", units.x[..., lag:], units.x[..., :-lag])
    leverage = pairs / lengths + np.einsum("nkl,nkl->n", units.gram_inverse, lagged_gram)
    bias = long_run_variances(resid, lengths, lags) @ leverage
    return _upper_tail(
        (products.sum() + bias) / np.sqrt(bartlett_sum(products[:, None], lags).item()),
        title="Long-lag test of cointegration",
        method="long-lag",
        details={"lags": lag},
        notes=(f"{_DEPARTS} It has little power with several regressors, or in short panels.",),
        **_COINTEGRATION,
    )


def trapani_homogeneity_test(estimate: NonstationaryEstimate) -> HypothesisTest:
    """Return Trapani's test of equal slopes (equation 3.23, or 3.7 for one regressor).

    With one regressor it uses the bias-corrected slope variance, as his simulations do.
    """
    units, moments = estimate.units, published_moments(estimate)
    squares = units.lengths**2
    excess = (moments.pooled_ssr - moments.fast * squares / 6).sum()
    if len(units.x) == 1:
        excess /= shrinkage(units)
    return _upper_tail(
        excess / np.sqrt(((moments.slow * squares) ** 2).sum() / 45),
        title="Trapani's test of slope homogeneity",
        method="trapani",
        notes=(
            "As published, this test has the wrong size: it almost never rejects if some "
            'units are cointegrated. Prefer method="variogram".',
        ),
        **_HOMOGENEITY,
    )


def trapani_cointegration_test(estimate: NonstationaryEstimate) -> HypothesisTest:
    """Return Trapani's test of cointegration (equation 3.24), without γ̂₂ in its bias term.

    The residuals cancel in λ̂† − b̂, which leaves Σ δ_i'W_iδ_i with W_i = Q_i − Q_iZQ_i and
    Σ Q_iZQ_i = ΣQ_i. With one regressor this is his equation 3.14, and it uses the bias-corrected
    slope variance, as his simulations do.
    """
    units, variance = estimate.units, published_moments(estimate).slope_variance
    if len(units.x) == 1:
        variance = variance / shrinkage(units)
    gram = units.gram
    weights = gram - gram @ solve_fourth_moments(units, gram.sum(axis=0)) @ gram
    terms = np.einsum("nk,nkl,nl->n", units.ols_gaps, weights, units.ols_gaps)
    deviations = terms - np.einsum("nkl,kl->n", weights, variance)
    relative = units.gram_inverse @ weights
    if np.einsum("nkl,nlk->", relative, relative) < 1e-16:
        raise EstimationError(
            "Trapani's cointegration test needs regressors whose variation differs between "
            "units; these have the same in all. Leave method unset."
        )
    return _upper_tail(
        terms.sum() / np.sqrt(deviations @ deviations),
        title="Trapani's test of cointegration",
        method="trapani",
        notes=(
            "As published, this test has the wrong size: it rejects a true null too often, "
            "and has little power. Leave method unset.",
        ),
        **_COINTEGRATION,
    )


def _upper_tail(statistic: float, **description: Any) -> HypothesisTest:
    return HypothesisTest(
        statistic=float(statistic),
        pvalue=float(special.ndtr(-statistic)),
        distribution="N(0, 1), upper tail",
        **description,
    )
