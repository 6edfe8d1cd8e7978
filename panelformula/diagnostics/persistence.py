"""Each unit's first-order autocorrelation, and the filter that removes it."""

from __future__ import annotations

import numpy as np

from panelformula.data.time_axis import TimeAxis
from panelformula.diagnostics.residuals import lagged
from panelformula.numerics.arrays import Booleans, Floats, blocks, unit_cross_products
from panelformula.numerics.projection import orthonormalise
from panelformula.numerics.unit_regressions import sweep

#: The candidates crowd near one, where a small error matters most.
_ROOTS = np.array(
    [-0.8, -0.6, -0.45, *np.arange(-3, 8) / 10, 0.77, 0.83, 0.88, 0.92, 0.95, 0.975, 0.99, 0.999]
)
_LEARNING_ROUNDS = 5


def unit_roots(resid: Floats, mask: Booleans, common: Floats, time: TimeAxis) -> Floats:
    """Return each unit's AR(1) coefficient, from (N, T) residuals on (T, m) common series.

    The residuals' own autocorrelation is far too low in a short panel. The restricted likelihood
    allows for the regression, and the mean under a prior that is learnt from all units removes
    most of the noise. In very short panels it errs upwards, which makes a test conservative.
    """
    log_likelihood = _restricted_likelihood(resid, mask, common, time)
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=0))
    prior = np.ones((len(_ROOTS), 1))
    for _ in range(_LEARNING_ROUNDS):
        posterior = likelihood * prior
        posterior /= posterior.sum(axis=0)
        prior = posterior.mean(axis=1, keepdims=True)
    return _ROOTS @ posterior


def quasi_difference(values: Floats, roots: Floats, mask: Booleans, time: TimeAxis) -> Floats:
    """Return v_t − ρ_i v_t−1 for (..., N, T) values, and √(1 − ρ_i²) v_t where a spell starts."""
    values, roots = values * mask, roots[:, None]
    weights = np.where(lagged(mask, time), 1, np.sqrt(1 - roots**2)) * mask
    return (values - roots * lagged(values, time)) * weights


def _restricted_likelihood(resid: Floats, mask: Booleans, common: Floats, time: TimeAxis) -> Floats:
    """Return the Gaussian log likelihood of each candidate in each unit, (candidates, N)."""
    basis, roots = orthonormalise(common)[0], _ROOTS[:, None, None, None]
    follows = mask & lagged(mask, time)
    starts, freedom = mask & ~follows, mask.sum(axis=1) - basis.shape[1]
    deviance = np.empty((len(_ROOTS), len(resid)))
    for rows in blocks(len(resid), (basis.shape[1] + 1) * mask.shape[1]):
        series = np.concatenate([resid[None, rows], basis.T[:, None] * mask[rows]])
        now, past = series * follows[rows], lagged(series, time) * follows[rows]
        first, mixed = series * starts[rows], unit_cross_products(now, past)
        swept, log_det = sweep(
            unit_cross_products(now, now)
            - roots * (mixed + mixed.swapaxes(1, 2))
            + roots**2 * unit_cross_products(past, past)
            + (1 - roots**2) * unit_cross_products(first, first)
        )
        deviance[:, rows] = freedom[rows] * np.log(swept[..., 0, 0]) + log_det
    return (np.outer(np.log(1 - _ROOTS**2), starts.sum(axis=1)) - deviance) / 2
