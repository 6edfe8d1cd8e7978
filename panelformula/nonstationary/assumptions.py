"""Visible failures of the assumptions behind ``nonstationary()``.

These are rules of thumb, not tests; docs/validation.md shows how often they fire.
"""

from __future__ import annotations

import numpy as np

from panelformula.errors import InferenceWarning
from panelformula.estimators.estimate import Note
from panelformula.nonstationary.estimator import NonstationaryEstimate, UnitDepartures
from panelformula.nonstationary.hypotheses import variogram_statistic
from panelformula.nonstationary.variogram import at_lags, lag_differences
from panelformula.numerics.arrays import CACHED_CELLS, Floats, blocks

_SHORT_PANEL = 50
_POWER_STEPS = 4
_Z_95 = 1.645
#: V(2h)/V(h/2) is near 4 for a random walk, and 1 for a stationary series.
_FLAT_REGRESSOR = 1.6
#: V(2h)/V(h) averages about 1.75 in the residuals of a spurious regression.
_FLAT_RESIDUAL = 1.6
_FEW_SPURIOUS = 0.05


def check_assumptions(estimate: NonstationaryEstimate) -> tuple[Note, ...]:
    """Return a warning for each assumption that these data seem to break."""
    texts = [
        *_short_panel(estimate),
        *_stationary_regressors(estimate),
        *persistent_factor(estimate),
        *_slow_reversion(estimate),
    ]
    return tuple(Note(text, InferenceWarning) for text in texts)


def check_covariance(estimate: NonstationaryEstimate, cov_type: str) -> tuple[Note, ...]:
    """Warn if the covariance does not suit the panel.

    Trapani's (2.8) excludes λ = σ²_β = 0. There the slope converges at rate T, and stationary
    common shocks, which are negligible elsewhere, decide its variance.
    """
    if not estimate.names:
        return ()
    is_corner = (
        estimate.spurious.mean() <= _FEW_SPURIOUS and variogram_statistic(estimate.units) < _Z_95
    )
    if is_corner and cov_type != "driscoll-kraay":
        text = (
            "The units look cointegrated, with equal slopes. Trapani's variance excludes this "
            "case, and is too small if the errors share shocks; use "
            'fit(cov_type="driscoll-kraay"). Endogenous regressors bias the slope here.'
        )
    elif not is_corner and cov_type == "driscoll-kraay":
        text = (
            "Driscoll-Kraay errors are too small here, because some units look spurious or the "
            'slopes differ; use cov_type="clustered".'
        )
    else:
        return ()
    return (Note(text, InferenceWarning),)


def _short_panel(estimate: NonstationaryEstimate) -> list[str]:
    length = np.median(estimate.units.lengths)
    if length >= _SHORT_PANEL:
        return []
    return [
        f"The median unit has {length:g} periods. Below {_SHORT_PANEL}, many spurious units pass "
        "for cointegrated, so the spurious fraction is too low (see conf_int_spurious_fraction()), "
        "and the cointegration test can reject too often if many units revert slowly."
    ]


def _stationary_regressors(estimate: NonstationaryEstimate) -> list[str]:
    units, texts = estimate.units, []
    for name, values in zip(estimate.names, units.x, strict=True):
        curves = units.variogram(values)
        far, near = at_lags(curves, 2 * units.horizons), at_lags(curves, units.horizons // 2)
        if np.mean(far <= _FLAT_REGRESSOR * near) > 0.5:
            texts.append(
                f"{name} looks stationary in most units, but the method assumes integrated "
                "regressors. Drop it, or use fe(entity) or cce() without nonstationary()."
            )
    return texts


def _persistent_share(estimate: NonstationaryEstimate) -> float:
    """Return how far the average correlation of changes in ũ builds up from lag h/2 to 2h.

    Both lags are scaled by the units' V(2h). A stationary common shock adds the same to
    each and cancels; a common random walk adds in proportion to the lag.
    """
    units, (n_units, n_periods) = estimate.units, estimate.units.mask.shape
    horizon, runs = int(np.median(units.horizons)), blocks(n_units, n_periods, CACHED_CELLS)
    scales = at_lags(estimate.gls_variogram, 2 * units.horizons)
    weights = _loading_signs(units, runs) / np.sqrt(np.where(scales > 0, scales, np.inf))
    covariances = []
    for lag in (horizon // 2, 2 * horizon):
        (counts, sums), own = np.zeros((2, n_periods - lag)), 0.0
        for rows in runs:
            changes, paired = lag_differences(units.gls_resid(rows), units.mask[rows], lag)
            counts += np.count_nonzero(paired, axis=0)
            sums += weights[rows] @ changes
            own += weights[rows] ** 2 @ np.vecdot(changes, changes)
        covariances.append((sums @ sums - own) / max(counts @ (counts - 1), 1))
    return float(covariances[1] - covariances[0])


def _loading_signs(units: UnitDepartures, runs: list[slice]) -> Floats:
    """Return the signs of the changes' loadings on their first component, by power iteration."""
    changes = np.empty(units.mask[:, 1:].shape)
    for rows in runs:
        own = lag_differences(units.gls_resid(rows), units.mask[rows])[0]
        np.divide(own, np.sqrt(np.vecdot(own, own))[:, None], out=changes[rows])
    factor = changes.sum(axis=0)
    for _ in range(_POWER_STEPS - 1):
        factor = np.sum([changes[rows] @ factor @ changes[rows] for rows in runs], axis=0)
    return np.sign(changes @ factor)


def persistent_factor(estimate: NonstationaryEstimate) -> list[str]:
    """Return the warning that the residuals share a persistent factor, if they do."""
    lengths, share = estimate.units.lengths, _persistent_share(estimate)
    # In the far upper tail of the share on Trapani's design, whose factor is stationary.
    if share <= 1.3 / np.sqrt(np.median(lengths)) + 0.4 / len(lengths):
        return []
    return [
        f"The residuals share a persistent factor, worth at least {min(share, 1):.0%} of the "
        "variance of their long changes. The method allows stationary common shocks only, so "
        "its errors, tests and classes of units are unreliable. Subtract period means from the "
        "variables, or use cce()."
    ]


def _slow_reversion(estimate: NonstationaryEstimate) -> list[str]:
    curves = estimate.gls_variogram[estimate.spurious]
    horizons = estimate.units.horizons[estimate.spurious]
    if len(curves) < 3:
        return []
    ratios = at_lags(curves, 2 * horizons) / at_lags(curves, horizons)
    if ratios.mean() + _Z_95 * ratios.std(ddof=1) / np.sqrt(len(ratios)) >= _FLAT_RESIDUAL:
        return []
    return [
        "The units classed as spurious seem to revert to their means, slowly. If they do, the "
        "spurious fraction is too high. To allow for slow reversion in the test, try "
        "test_cointegration(half_life=...) with a longer half-life."
    ]
