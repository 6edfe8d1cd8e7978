"""Trapani's moment estimators of Σ_β and λ, as published but for their misprints.

Where units differ in length, each T that stands for a unit's own length becomes T_i, and the
bandwidths follow the average length.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.nonstationary.estimator import (
    NonstationaryEstimate,
    UnitDepartures,
    fit_nonstationary,
    long_run_variances,
)
from panelformula.nonstationary.variogram import lag_differences
from panelformula.numerics.arrays import Floats, inverse_root, invert_gram


@dataclass(frozen=True, eq=False)
class Moments:
    """The unit moments behind the published estimators and tests."""

    pooled_ssr: Floats  # (N,), Σ_t v̂²
    fast: Floats  # (N,), σ̃²: the long-run variance of Δũ with ⌊T^0.4⌋ lags
    slow: Floats  # (N,), σ̈²: with ⌊(T^0.4)^0.9⌋ lags, for (3.8)
    wide: Floats  # (N,), σ̂²: with ⌊T^0.9 / min(√n, T^0.4)⌋ lags, for (3.11)
    slope_variance: Floats  # (K, K)


def published_moments(estimate: NonstationaryEstimate) -> Moments:
    """Return the long-run variances of his section 4, and (3.1) or (3.27)."""
    estimate.panel.require_no_gaps('method="trapani"')
    units = estimate.units
    lengths, steps = units.lengths, lag_differences(units.gls_resid(), units.mask)[0]
    length = lengths.mean()
    bandwidths = length**0.4, length**0.36, length**0.9 / min(len(lengths) ** 0.5, length**0.4)
    # The nudge keeps an exact power, such as 243^0.4 = 9, from being rounded down.
    fast, slow, wide = (long_run_variances(steps, lengths, int(h + 1e-9)) for h in bandwidths)
    ssr = np.einsum("nt,nt->n", units.pooled_resid, units.pooled_resid)
    if len(units.x) <= 1:
        variance = (ssr - fast * lengths**2 / 6).sum() / units.gram.sum(axis=0)
    else:
        scores = units.gram @ units.ols_gaps[..., None]
        excess = scores * scores.swapaxes(1, 2) - fast[:, None, None] * units.walk_gram
        variance = solve_fourth_moments(units, excess.sum(axis=0))
    return Moments(ssr, fast, slow, wide, variance)


def with_published_estimates(
    estimate: NonstationaryEstimate, *, corrected: bool = False
) -> NonstationaryEstimate:
    """Put in Σ̂_β from (3.1) or (3.27), or from (3.5), and the λ̂ of (3.10) or (3.31) with it."""
    units, moments = estimate.units, published_moments(estimate)
    variance = moments.slope_variance
    if corrected:
        variance = corrected_variance(units, variance)
    unexplained = moments.pooled_ssr - np.einsum("nkl,kl->n", units.gram, variance)
    return replace(
        estimate,
        slope_variance=variance,
        spurious_fraction=6 * float(np.mean(unexplained / (units.lengths**2 * moments.wide))),
        long_run_variances=moments.fast,
    )


def fit_trapani(panel: PanelData) -> NonstationaryEstimate:
    """Return the LSDV slope with the published estimates."""
    return with_published_estimates(fit_nonstationary(panel))


def solve_fourth_moments(units: UnitDepartures, target: Floats) -> Floats:
    """Solve Σ_i Q_i Z Q_i = ``target`` for Z, which applies the inverse of his Γ̂₂ᵐ."""
    gram, root = _whitened(units)
    solution = invert_gram(_kronecker_sum(gram, gram)) @ (root.T @ target @ root).ravel()
    return root @ solution.reshape(target.shape) @ root.T


def shrinkage(units: UnitDepartures) -> float:
    """Return 1 − γ̂₂/(nγ̂₃²), the factor in (3.5), for one regressor."""
    return 1 - float((units.gram**2).sum() / units.gram.sum() ** 2)


def corrected_variance(units: UnitDepartures, variance: Floats) -> Floats:
    """Remove the bias of order 1/n that comes from estimating the mean slope: (3.5).

    With several regressors the same argument applies to (3.27). Once ΣQ_i is whitened to I,
    a score Q_i(β_i − β̂) has variance Q_i(Σ − Q_iΣ − ΣQ_i + Σ_j Q_jΣQ_j)Q_i, not Q_iΣQ_i.
    """
    if len(variance) == 1:
        return variance / shrinkage(units)
    gram, root = _whitened(units)
    squares, published = gram @ gram, _kronecker_sum(gram, gram)
    exact = published + published @ published
    exact -= _kronecker_sum(squares, gram) + _kronecker_sum(gram, squares)
    back = root.T @ units.gram.sum(axis=0)
    solution = np.linalg.lstsq(exact, published @ (back @ variance @ back.T).ravel(), rcond=None)[0]
    return root @ solution.reshape(variance.shape) @ root.T


def _whitened(units: UnitDepartures) -> tuple[Floats, Floats]:
    """Return R'Q_iR and R, where R'(ΣQ_i)R = I; Kronecker products square a condition number."""
    root, _ = inverse_root(units.gram.sum(axis=0))
    return root.T @ units.gram @ root, root


def _kronecker_sum(left: Floats, right: Floats) -> Floats:
    """Return Σ_i A_i ⊗ B_i."""
    size = left.shape[1] ** 2
    return np.tensordot(left, right, axes=(0, 0)).transpose(0, 2, 1, 3).reshape(size, size)
