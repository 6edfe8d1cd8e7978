"""The likelihoods that least squares and quantile regression maximise."""

from __future__ import annotations

import numpy as np

from panelformula.estimators.estimate import Estimate


def log_likelihood(estimate: Estimate) -> float:
    """Return the normal log-likelihood, or the asymmetric Laplace one of a quantile.

    The scale is at its best value. A weight divides a cell's variance, or its Laplace scale.
    """
    panel, tau = estimate.panel, estimate.tau
    resid, weights, size = estimate.resid[panel.mask], panel.cell_weights[panel.mask], panel.nobs
    log_weights = np.log(weights, dtype=float).sum()
    with np.errstate(divide="ignore"):  # a perfect fit has an infinite likelihood
        if tau is None:
            variance = weights @ resid**2 / size
            return float(log_weights - size * (np.log(2 * np.pi * variance) + 1)) / 2
        scale = weights @ (resid * (tau - (resid < 0))) / size
        return float(log_weights + size * (np.log(tau * (1 - tau) / scale) - 1))
