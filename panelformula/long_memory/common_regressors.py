"""Standard errors for the units' coefficients on regressors that all of them share.

With g such a regressor, a unit's estimate is β_i + γ_i'c plus an error of its own, where c is the
sample's regression of the factors on g. Theorem 5 of Ergemen (2015) gives the last part. The
factors are taken to be unrelated to g, so c is an error too, and one that all units share.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from panelformula.long_memory.arfima import filter_units, impulse_response, whitening_weights
from panelformula.long_memory.estimate import MemoryEstimate
from panelformula.long_memory.residuals import fitted_sample, own_dynamics, whitened_errors
from panelformula.numerics.arrays import Floats, Integers, invert_gram
from panelformula.numerics.fractional import Filter
from panelformula.numerics.unit_regressions import mix_units, regress_units, squares


def common_errors(
    estimate: MemoryEstimate, names: list[str], slope_cov: Floats
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the (N, m) standard errors, and each regressor's mean coefficient with its own.

    ``slope_cov`` is the covariance of the pooled slopes. A unit in whose periods a regressor does
    not move has no standard error, and is left out of the mean.
    """
    panel, loadings = estimate.panel, estimate.components.loadings
    assert panel.common is not None and loadings is not None
    places = panel.common.columns.get_indexer(names)
    own = _own_variance(estimate, places, slope_cov)
    known = ~np.isnan(own)
    count = known.sum(axis=0)

    n_observed = len(panel.common.columns) - _count_proxies(estimate)
    changes, trend = np.diff(panel.common.to_numpy(), axis=0), estimate.options.trend
    observed = np.hstack([changes[:, :n_observed], np.ones((len(changes), int(trend)))])
    rows = (invert_gram(observed.T @ observed) @ observed.T)[places]
    shared = _chance_covariance(rows, changes[:, n_observed:].T, observed.shape[1])
    gamma = loadings[:, n_observed:]
    unit_variance = own + np.einsum("na,mab,nb->nm", gamma, shared, gamma)

    coefficients = pd.DataFrame(np.where(known, loadings[:, places], np.nan), columns=names)
    mean_gamma = known.T @ gamma / count[:, None]
    variance = coefficients.var() / count + np.einsum(
        "ma,mab,mb->m", mean_gamma, shared, mean_gamma
    )
    means = pd.DataFrame({"coef": coefficients.mean(), "std_error": np.sqrt(variance)})
    return pd.DataFrame(np.sqrt(unit_variance), panel.entities, names), means


def _count_proxies(estimate: MemoryEstimate) -> int:
    """Count the estimated factors, or the averages, which end the common series."""
    assert estimate.panel.common is not None
    columns = list(estimate.panel.common.columns)
    first_average = f"mean({estimate.panel.response.name})"
    return estimate.n_factors or len(columns) - columns.index(first_average)


def _own_variance(estimate: MemoryEstimate, places: Integers, slope_cov: Floats) -> Floats:
    """Return the variance, (N, m), that a unit's own errors and the slopes' error cause."""
    sample, theta = fitted_sample(estimate), own_dynamics(estimate)
    mask, length, size = sample.mask, sample.mask.shape[1], len(estimate.panel.terms)
    weights = whitening_weights(estimate.level_dynamics, length)
    basis = filter_units(sample.basis(sample.averages.to_numpy(), constant=True), weights, mask)
    fit = regress_units(filter_units(sample.variables[1:], weights, mask), basis)
    places = places + 1 + sample.trend

    # Each coefficient is a weighted sum of the whitened errors, and so of the unit's shocks.
    psi = Filter(impulse_response(theta, length)).convolve(weights)
    rows = mix_units(basis, fit.inverse[..., places])
    rows = filter_units(rows[..., ::-1], psi, mask[:, ::-1])[..., ::-1]
    shocks = whitened_errors(estimate, theta)
    df = sample.lengths - fit.rank - size * estimate.mean_group
    variance = np.maximum(
        squares(rows) * squares(shocks) / df, squares(rows * shocks) * sample.lengths / df
    ).T

    cov = np.nan_to_num(estimate.unit_cov[:, :size, :size]) if estimate.mean_group else slope_cov
    overlap = fit.coefs[:, places]
    variance += np.einsum("nmk,nmk->nm", overlap @ cov, overlap)
    # A regressor that is constant or collinear in a unit's periods has no coefficient there.
    gram = np.einsum("ant,bnt->nab", basis, basis)
    is_identified = np.einsum("nab,nba->na", fit.inverse, gram)[:, places] > 1 - 1e-6
    return np.where(is_identified, variance, np.nan)


def _chance_covariance(rows: Floats, factors: Floats, n_fitted: int) -> Floats:
    """Return the covariance, (m, r, r), of the sums of (m, T) weights times (r, T) factor changes.

    For independent series it is the sum over all lags of the products of their autocovariances
    (Robinson and Hidalgo 1997), which needs no bandwidth and suits a dummy too. It is raised in
    proportion where the two series are volatile in the same periods.
    """
    length = factors.shape[1]
    lags = Filter(factors[None, :, ::-1]).convolve(rows[:, None])
    leads = Filter(factors[None]).convolve(rows[:, None, ::-1])[..., :-1]
    products = np.concatenate([lags, leads], axis=-1)
    covariance = products @ products.swapaxes(1, 2) / (length - n_fitted)
    size = np.maximum(np.outer(squares(rows), squares(factors)), np.finfo(float).tiny)
    scale = np.sqrt(np.maximum(rows**2 @ (factors**2).T * length / size, 1))
    return covariance * scale[:, :, None] * scale[:, None, :]
