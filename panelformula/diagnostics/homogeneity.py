"""Tests of equal slopes, from the dispersion of the units' own estimates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.pairwise import UPPER_NORMAL, tail
from panelformula.diagnostics.residuals import lagged
from panelformula.diagnostics.slope_lm import ALTERNATIVE, NULL, gls_lm
from panelformula.diagnostics.slope_sample import SlopeSample, slope_sample
from panelformula.diagnostics.validity import HARMLESS_SHIFT, Doubt, with_doubts
from panelformula.errors import PanelError
from panelformula.estimators.estimate import Estimate
from panelformula.numerics.arguments import check_choice, check_flag, check_integer
from panelformula.numerics.arrays import (
    Floats,
    invert_gram,
    unit_cross_products,
)
from panelformula.numerics.kernels import bartlett_sum, newey_west_lags

_TITLES = {
    "delta": "Slope homogeneity: Δ (Pesaran and Yamagata 2008)",
    "delta-adjusted": "Slope homogeneity: adjusted Δ (Pesaran and Yamagata 2008)",
    "delta-hac": "Slope homogeneity: HAC Δ (Blomquist and Westerlund 2013)",
}
#: Beyond this autocorrelation of the scores x_it·e_it, even the HAC version rejects too often.
_PERSISTENT = 0.35
_PERIODS_PER_SLOPE = 15


def slope_homogeneity(
    estimate: Estimate, method: str | None, bandwidth: int | None, prewhiten: bool | None, seed: int
) -> HypothesisTest:
    """Run the named test of equal slopes, or the default."""
    if method in ("trapani", "variogram"):
        raise PanelError(f'"{method}" tests a fit with | nonstationary(); leave method unset.')
    if bandwidth is not None or prewhiten is not None:
        if method not in (None, "delta-hac"):
            raise PanelError('bandwidth= and prewhiten= go with method="delta-hac".')
        method = "delta-hac"
    method = check_choice("method", "gls-lm" if method is None else method, ("gls-lm", *_TITLES))
    units = slope_sample(estimate)
    test = (
        gls_lm(estimate, units, check_integer("seed", seed))
        if method == "gls-lm"
        else _delta(units, method, bandwidth, prewhiten)
    )

    notes, left_out = [], estimate.panel.n_entities - units.panel.n_entities
    if left_out:
        notes.append(f"{left_out} unit(s) with no regression of their own are left out.")
    if estimate.shocks != "none":
        what = "cross-section averages" if estimate.shocks == "cce" else "estimated factors"
        notes.append(f"The {what} are partialled out of each unit.")
    if estimate.tau is not None:
        notes.append("The test compares least-squares slopes, not those of the quantile.")
    details = {"n_slopes": len(units.x), **test.details, "units_left_out": left_out}
    return replace(test, details=details, notes=(*test.notes, *notes))


def _delta(
    units: SlopeSample, method: str, bandwidth: int | None, prewhiten: bool | None
) -> HypothesisTest:
    """Return Δ = Σ (d_i − k)/√(N v), where d_i is unit i's distance from the pooled slopes."""
    size, resid = len(units.x), units.pooled_resid
    persistence = _autocorrelation(units.x * units.own_resid, units.panel)
    details: dict[str, float] = {}
    if method == "delta-hac":
        covariances, details = _long_run_covariances(units, persistence, bandwidth, prewhiten)
    else:
        variances = np.einsum("nt,nt->n", resid, resid) / units.freedom
        covariances = variances[:, None, None] * unit_cross_products(units.x, units.x)
    distances = _distances(units, covariances)
    variance = np.full(len(distances), 2.0 * size)
    if method == "delta-adjusted":
        variance *= (units.freedom - size) / (units.freedom + 2)
    statistic = float(np.sum((distances - size) / np.sqrt(variance)) / np.sqrt(len(distances)))

    notes = []
    information = units.freedom.mean() * (1 - persistence.max()) / (1 + persistence.max())
    if method == "delta-hac" and information < _PERIODS_PER_SLOPE * size:
        notes.append("With so few independent periods for each slope, this form has little power.")
    test = HypothesisTest(
        title=_TITLES[method],
        method=method,
        statistic=statistic,
        pvalue=tail(statistic, UPPER_NORMAL),
        null=NULL,
        alternative=ALTERNATIVE,
        distribution=UPPER_NORMAL,
        details=details,
        notes=tuple(notes),
    )
    # The units' own residuals hide most of the persistence in a short panel.
    pooled = _autocorrelation(units.x * resid, units.panel)
    doubts = []
    if method != "delta-hac" and _is_misscaled(units, persistence):
        doubts = [Doubt("The errors are serially correlated or heteroskedastic", matters=True)]
    elif max(persistence.max(), pooled.max()) > _PERSISTENT:
        doubts = [Doubt("The errors and regressors are both very persistent", matters=True)]
    return with_doubts(test, doubts, named=True)


def _distances(units: SlopeSample, covariances: Floats) -> Floats:
    """Return (b_i − b)'Q_i V_i⁻¹ Q_i (b_i − b), where the weighted mean b minimises their sum."""
    gram = unit_cross_products(units.x, units.x)
    weights = gram @ invert_gram(covariances) @ gram
    pooled = invert_gram(weights.sum(axis=0)) @ np.einsum("nkl,nl->k", weights, units.slopes)
    gaps = units.slopes - pooled
    return np.einsum("nk,nkl,nl->n", gaps, weights, gaps)


def _long_run_covariances(
    units: SlopeSample, persistence: Floats, bandwidth: int | None, prewhiten: bool | None
) -> tuple[Floats, dict[str, float]]:
    """Return each unit's Bartlett covariance of Σ_t x_it e_it, with the pooled residuals."""
    panel = units.panel
    prewhiten = bandwidth is None if prewhiten is None else check_flag("prewhiten", prewhiten)
    # Each lag makes the test more conservative, and prewhitening leaves little for lags to do.
    usual = int(panel.n_periods ** (1 / 3) / 2) if prewhiten else newey_west_lags(panel.n_periods)
    lags = max(usual, 1) if bandwidth is None else bandwidth
    scores, slopes = units.x * units.pooled_resid, persistence * prewhiten
    scores -= slopes[:, None, None] * lagged(scores, panel.time)
    total = bartlett_sum(
        scores.transpose(1, 2, 0), check_integer("bandwidth", lags), panel.time.positions
    )
    total *= (panel.unit_counts / units.freedom)[:, None, None]
    return total / np.outer(1 - slopes, 1 - slopes), {"bandwidth": lags, "prewhiten": prewhiten}


def _autocorrelation(scores: Floats, panel: PanelData) -> Floats:
    """Average the units' first autocorrelations of (K, N, T) series that sum to zero."""
    sizes = np.maximum(np.einsum("knt,knt->kn", scores, scores), 1e-300)
    slopes = np.mean(np.einsum("knt,knt->kn", scores, lagged(scores, panel.time)) / sizes, axis=1)
    return np.minimum(slopes + (1 + 4 * slopes) * np.mean(1 / panel.unit_counts), 0.97)


def _is_misscaled(units: SlopeSample, persistence: Floats) -> bool:
    """Whether the scores' variance is visibly above the classical one."""
    squares, errors, counts = units.x**2, units.own_resid**2, units.panel.unit_counts
    classical = np.maximum(squares.sum(axis=2) * errors.sum(axis=1) / counts, 1e-300)
    ratios = np.mean(np.sum(squares * errors, axis=2) / classical, axis=1)
    ratios *= (1 + persistence) / (1 - persistence)
    shift = np.sum(ratios - 1) * np.sqrt(len(counts) / (2 * len(ratios)))
    return bool(shift > HARMLESS_SHIFT + counts.mean() ** -0.5)
