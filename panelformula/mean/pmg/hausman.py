"""Hausman's test of common long-run effects: the pooled mean group against the mean group."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import EstimationError
from panelformula.inference.options import CovarianceOptions
from panelformula.inference.uncertainty import Covariance
from panelformula.mean.pmg.estimator import PooledMeanGroupEstimate, unit_long_runs
from panelformula.numerics.arrays import Floats, inverse_root, invert_gram
from panelformula.results.coefficients import hotelling_test

_POWER = (
    "The mean group's long run is noisy, so a large p-value is weak evidence. Both estimators "
    "share the bias from an omitted common factor, which this test cannot detect."
)


def long_run_hausman(estimate: PooledMeanGroupEstimate, method: str) -> HypothesisTest:
    """Return H = q'V⁻¹q, where q is the mean of the units' own θ_i less the common θ."""
    long_run = estimate.long_run
    own, profile = unit_long_runs(long_run.grams), long_run.profile()
    (n_units, size), information = own.shape, profile.information[:, :, 0].T
    if n_units <= size + 1:
        raise EstimationError(
            f"The test of {size} long-run effect(s) needs more than {size + 1} units, but the fit "
            f"has {n_units}."
        )
    gap, deviations = own.mean(axis=0) - long_run.theta, own - own.mean(axis=0)
    notes = [_POWER]
    if method == "jackknife":
        without_each = invert_gram(information.sum(axis=0) - information)
        pooled = np.einsum("njk,kn->nj", without_each, profile.scores[:, 0])
        variance = np.atleast_2d(np.cov((deviations / (n_units - 1) - pooled).T, ddof=0))
        options = CovarianceOptions("jackknife")
        covariance = Covariance(variance * (n_units - 1), options, method, n_units - 1)
        statistic, distribution, pvalue = hotelling_test(gap, covariance)
    else:
        variance = deviations.T @ deviations / (n_units * (n_units - 1))
        statistic = _classical(gap, variance - invert_gram(information.sum(axis=0)))
        distribution, pvalue = f"chi2({size})", float(special.chdtrc(size, statistic))
        if np.isnan(statistic):
            notes = ['The variances differ by a matrix that is not positive; use "jackknife".']
    columns = {"mean_group": own.mean(axis=0), "pooled_mean_group": long_run.theta}
    return HypothesisTest(
        title="Hausman test of common long-run effects (Pesaran, Shin and Smith 1999)",
        method=method,
        statistic=statistic,
        pvalue=pvalue,
        null="the long-run effects are the same in all units",
        alternative="their mean differs from the pooled estimate",
        distribution=distribution,
        details={"df": size},
        table=pd.DataFrame(columns, index=list(long_run.form.variables)),
        notes=tuple(notes),
    )


def _classical(gap: Floats, variance: Floats) -> float:
    root, rank = inverse_root(variance)
    return float(np.sum((gap @ root) ** 2)) if rank == len(gap) else np.nan
