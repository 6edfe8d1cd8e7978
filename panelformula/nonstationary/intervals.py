"""Confidence limits for the slope variance and the spurious fraction."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

from panelformula.errors import PanelError
from panelformula.nonstationary.estimator import NonstationaryEstimate
from panelformula.nonstationary.low_frequency import Evidence, weigh_evidence
from panelformula.nonstationary.published import published_moments
from panelformula.numerics.arrays import Floats

#: From an estimate and a level to the lower and upper limits, along the last axis.
Rule: TypeAlias = Callable[[NonstationaryEstimate, float], Floats]

#: The p-values that separate clear, doubtful and no evidence against reverting errors.
_CLEAR, _DOUBTFUL = 0.15, 0.6
#: The level at which a unit's own test rules out a unit root.
_RULED_OUT = 0.2
#: Spurious errors are seldom plain random walks. Upper limits allow for added white noise, of this
#: many times a step's variance, and lower limits for steps with this autocorrelation.
_NOISE, _SMOOTHNESS = 2, 0.5
#: The slowest averages, from which a unit's long-run variance is estimated.
_SLOWEST = 4


def slope_variance(estimate: NonstationaryEstimate, alpha: float) -> Floats:
    """Return (K, 2) limits: those of the unit slopes' variance, less the noise in the slopes.

    The variogram understates that noise in short spurious regressions, and the cosine averages
    overstate it in cointegrated ones, so each serves the limit for which it is safe.
    """
    evidence = weigh_evidence(estimate.units)
    steps = (evidence.squares / _smooth_walk(evidence))[:, -_SLOWEST:].mean(axis=1)
    low = _variance_limit(estimate, steps, alpha / 2)
    high = _variance_limit(estimate, estimate.long_run_variances, 1 - alpha / 2)
    return np.column_stack([np.minimum(low, high), high])


def _smooth_walk(evidence: Evidence) -> Floats:
    """Return the averages' variances under a walk of AR(1) steps with long-run variance one.

    An average at frequency ω has noise/walk = 2 − 2cos ω, which gives the steps' spectrum there.
    """
    damping = _SMOOTHNESS / (1 - _SMOOTHNESS) ** 2
    return evidence.walk / (1 + damping * evidence.noise / evidence.walk)


def _variance_limit(estimate: NonstationaryEstimate, steps: Floats, tail: float) -> Floats:
    """Return D·ν/χ²_ν − noise for each slope, where D is the variance of the units' estimates.

    The degrees of freedom ν are Satterthwaite's, for normal slopes with unequal noise, or fewer
    if the squared deviations vary more than those would. Below two, the limits would explode.
    """
    units, count = estimate.units, len(steps)
    squares = (units.ols_gaps - units.ols_gaps.mean(axis=0)) ** 2 * count / (count - 1)
    noise = steps[:, None] * np.einsum("nkk->nk", units.spurious_covariance())
    total = squares.mean(axis=0)
    own = np.maximum(total - noise.mean(axis=0), 0) + np.maximum(noise, 0)
    # Terms that are all alike, as with two units, say nothing of the degrees of freedom.
    with np.errstate(divide="ignore", invalid="ignore"):
        normal = own.mean(axis=0) ** 2 / (own**2).mean(axis=0)
        df = (count - 1) * np.fmin(normal, 2 * total**2 / (squares - noise).var(axis=0, ddof=1))
    df = np.fmax(df, min(count - 1, 2))
    return total * df / special.chdtri(df, tail) - noise.mean(axis=0)


def spurious_fraction(estimate: NonstationaryEstimate, alpha: float) -> Floats:
    """Return limits that each miss with probability at most α/2, from the units' own tests."""
    evidence = weigh_evidence(estimate.units)
    high = _most_spurious(evidence, alpha / 2)
    return np.array([min(_fewest_spurious(evidence, alpha / 2), high), high])


def _fewest_spurious(evidence: Evidence, level: float) -> float:
    """Return a lower limit from scores that average at most zero in a cointegrated unit.

    Such a unit's p-value is uniform at worst, so doubtful units offset its false alarms.
    """
    offset = _CLEAR / (_DOUBTFUL - _CLEAR)
    clear, doubtful = evidence.critical_values(np.array([_CLEAR, _DOUBTFUL]))
    scores = (1 + offset) * (evidence.ratios > clear) - offset * (evidence.ratios > doubtful)
    if_spurious = (1 + offset) * evidence.tail(clear, _smooth_walk(evidence))
    if_spurious -= offset * evidence.tail(doubtful, _smooth_walk(evidence))
    margin = special.stdtrit(len(scores) - 1, 1 - level) * scores.std(ddof=1) / np.sqrt(len(scores))
    # Errors that trend score more than any walk; they still count as one spurious unit each.
    return float(min(scores.mean() / if_spurious.mean(), 1) - margin / if_spurious.mean())


def _most_spurious(evidence: Evidence, level: float) -> float:
    """Return the largest share of random walks that could leave so few units with a unit root."""
    noisy_walk = evidence.walk + _NOISE * evidence.noise
    kept = np.count_nonzero(evidence.tail(evidence.ratios, noisy_walk) < 1 - _RULED_OUT)
    counts = np.arange(kept, len(evidence.ratios) + 1)
    return float(counts[special.bdtr(kept, counts, 1 - _RULED_OUT) >= level].max() / counts[-1])


def trapani_slope_variance(estimate: NonstationaryEstimate, alpha: float) -> Floats:
    """Return σ̂²_β ± z√(V/n)/γ̂₃, with V = V_σ + (κ_β − σ⁴_β)γ₂ + 4σ²_βγ₁ (Theorem 7).

    The paper gives no estimator of κ_β − σ⁴_β; it is the variance of the squared deviations of
    the units' GLS slopes, which are consistent in every unit.
    """
    units, moments = estimate.units, published_moments(estimate)
    if len(units.x) > 1:
        raise PanelError(
            "Trapani's interval for the slope variance covers one regressor. For several, fit "
            "with nonstationary()."
        )
    gram, slopes, value = units.gram[:, 0, 0], units.gls_gaps[:, 0], estimate.slope_variance.item()
    variance = ((moments.slow * units.lengths**2) ** 2).sum() / 45
    variance += np.var((slopes - slopes.mean()) ** 2) * (gram @ gram)
    variance += 4 * max(value, 0) * moments.fast @ units.walk_gram[:, 0, 0]
    return value + special.ndtri([[alpha / 2, 1 - alpha / 2]]) * np.sqrt(variance) / gram.sum()


def trapani_fraction(estimate: NonstationaryEstimate, alpha: float) -> Floats:
    """Return the λ with n(λ̂ − λ)² ≤ z²·4λ/5, where λ̂ is (3.10) at σ²_β = 0 (Theorem 8)."""
    units, moments = estimate.units, published_moments(estimate)
    value = 6 * np.mean(moments.pooled_ssr / (units.lengths**2 * moments.wide))
    shift = 0.4 * special.ndtri(alpha / 2) ** 2 / len(moments.wide)
    return value + shift + np.array([-1, 1]) * np.sqrt(shift * (2 * value + shift))
