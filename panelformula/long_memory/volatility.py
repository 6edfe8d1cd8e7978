"""How much changing volatility adds to the variance of one unit's estimates."""

from __future__ import annotations

import numpy as np

from panelformula.numerics.arrays import Booleans, Floats
from panelformula.numerics.unit_regressions import squares

_LARGEST_LEVERAGE = 0.9


def volatility_ratio(
    weights: Floats, shocks: Floats, mask: Booleans, *, fitted: bool = False
) -> Floats:
    """Return the variance of Σ_t w_t ε_t over what a constant volatility would give, (k, N).

    It exceeds one if the (N, L) shocks are large where the (k, N, L) weights are. One series
    estimates it poorly, so it is never taken to be below one. If the shocks were ``fitted`` to
    make that sum zero, each is first raised by its leverage, as in HC2.
    """
    tiny = np.finfo(float).tiny
    shares = weights**2 / np.maximum(squares(weights), tiny)[..., None]
    if fitted:
        shares /= 1 - np.minimum(shares, _LARGEST_LEVERAGE)
    variances = np.maximum(squares(shocks) / mask.sum(axis=1), tiny)
    return np.maximum(np.vecdot(shares, shocks**2) / variances, 1)


def inflated(cov: Floats, ratios: Floats) -> Floats:
    """Multiply the variances in (N, k, k) matrices by (N, k) ratios, and keep the correlations."""
    roots = np.sqrt(ratios)
    return cov * roots[:, :, None] * roots[:, None, :]
