"""The covariance of a portfolio policy's coefficients."""

from __future__ import annotations

import functools

import numpy as np

from panelformula.errors import EstimationError
from panelformula.estimators.estimate import Note
from panelformula.inference.bootstrap import DEFAULT_REPLICATIONS
from panelformula.inference.covariance import CovarianceOptions
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arrays import Floats, inverse_root
from panelformula.numerics.kernels import bartlett_sum, newey_west_lags
from panelformula.numerics.parallel import resample
from panelformula.portfolio.estimator import PolicyEstimate
from panelformula.portfolio.utility import maximise_utility, utility_derivatives

POLICY_COV_TYPES = ("robust", "driscoll-kraay", "bootstrap")
BINDING = (
    "A limit binds, so the estimate is not asymptotically normal and has no standard errors or "
    "tests. Fit without the limits for inference."
)
_PERIODS_PER_COEFFICIENT = 20


def policy_covariance(estimate: PolicyEstimate, options: CovarianceOptions) -> Covariance:
    """Return the GMM sandwich H⁻¹ Σ h_t h_t' H⁻¹ of the first-order conditions, or a bootstrap."""
    size = len(estimate.params)
    if estimate.binding:
        matrix = np.full((size, size), np.nan)
        return Covariance(matrix, options, "none, since a limit binds", notes=(Note(BINDING),))
    find = _bootstrap if options.cov_type == "bootstrap" else _sandwich
    matrix, label = find(estimate, options) if size else (np.empty((0, 0)), "none")
    notes: tuple[Note, ...] = ()
    if estimate.panel.n_periods < _PERIODS_PER_COEFFICIENT * size:
        text = (
            f"With fewer than {_PERIODS_PER_COEFFICIENT} periods for each coefficient, the "
            "estimates tend to overstate the best tilts."
        )
        notes = (Note(text),)
    df = estimate.df_resid if options.small_sample else None
    return Covariance(matrix, options, label, df, notes)


def _sandwich(estimate: PolicyEstimate, options: CovarianceOptions) -> tuple[Floats, str]:
    market, label = estimate.market, "GMM"
    returns = market.base + market.payoffs @ estimate.params
    scores, rows = utility_derivatives(returns, market.payoffs, estimate.investor.risk_aversion)
    root, _ = inverse_root(rows.T @ rows)
    influence = scores @ root @ root.T
    if options.small_sample:
        # The fit leans towards its worst periods and so hides their scores. This is HC2,
        # with the hat values of the regression that a Newton step solves.
        hat = ((rows @ root) ** 2).sum(axis=1, keepdims=True)
        influence /= np.sqrt(np.maximum(1 - hat, 1e-12))
        label += ", HC2"
    if options.cov_type == "robust":
        return influence.T @ influence, label
    lags = newey_west_lags(len(returns)) if options.bandwidth is None else options.bandwidth
    matrix = bartlett_sum(influence, lags, estimate.panel.time.positions)
    return matrix, f"{label}, Bartlett kernel with {lags} lags"


def _bootstrap(estimate: PolicyEstimate, options: CovarianceOptions) -> tuple[Floats, str]:
    market = estimate.market
    task = functools.partial(_draw, market.base, market.payoffs, estimate.investor.risk_aversion)
    count = DEFAULT_REPLICATIONS if options.replications is None else options.replications
    draws = resample(task, count, seed=options.seed, n_jobs=options.n_jobs, label="bootstrap")
    return np.atleast_2d(np.cov(draws, rowvar=False)), f"bootstrap of periods, {len(draws)} draws"


def _draw(base: Floats, payoffs: Floats, risk_aversion: float, rng: np.random.Generator) -> Floats:
    periods = rng.integers(len(base), size=len(base))
    optimum = maximise_utility(base[periods], payoffs[periods], risk_aversion)
    if not optimum.converged:
        raise EstimationError("Utility has no unique maximum in the resample.")
    return optimum.params
