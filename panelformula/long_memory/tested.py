"""The whitened data on which the tests of dependence and of equal slopes work.

The likelihood finds its factors with every unit's slopes free. If the regressors share a common
path, factors can then take up any multiple of it, which the units' slopes offset in proportion to
their loadings. That leaves the memory as it is, but looks like unequal slopes and like a remaining
factor. So both tests find the factors again, with the slopes held fixed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from panelformula.estimators.estimate import Components, Estimate
from panelformula.long_memory.arfima import filter_units, whitening_weights
from panelformula.long_memory.estimate import MemoryEstimate, level_fit
from panelformula.long_memory.factors import final_factors, update_factors
from panelformula.long_memory.residuals import (
    fitted_sample,
    innovations,
    own_dynamics,
    whitened_errors,
    whitened_paths,
)
from panelformula.long_memory.sample import MemorySample
from panelformula.long_memory.shared_paths import ROUNDING, average_path
from panelformula.numerics.unit_regressions import regress_units, squares

#: Steps of principal components, and how many of them renew the units' scales.
_STEPS, _REWEIGHTED_STEPS = 4, 2


def given_slopes(estimate: MemoryEstimate) -> MemoryEstimate:
    """Return the estimate with the factors of y − x'β̂, at the slopes that it reports."""
    panel, count = estimate.panel, estimate.n_factors
    # The robust likelihood holds the slopes fixed already.
    if not (count and panel.terms) or estimate.robust_factors:
        return estimate
    assert panel.common is not None
    sample = MemorySample.of(panel, estimate.options.trend, panel.common.iloc[:, :-count])
    proxies, theta = panel.common.iloc[:, -count:], np.median(estimate.level_dynamics, axis=0)[None]
    errors = sample.from_calendar(panel.y - estimate.linear_part())[None]
    whitened = filter_units(errors, whitening_weights(theta, sample.mask.shape[1]), sample.mask)
    factors = proxies.to_numpy()
    scales = np.sqrt(squares(whitened_errors(estimate, theta)) / sample.lengths)
    for step in range(_STEPS):
        factors, fresh = update_factors(sample, whitened, factors, scales, theta, estimate.options)
        scales = fresh if step < _REWEIGHTED_STEPS else scales
    proxies = pd.DataFrame(final_factors(sample, factors), proxies.index, proxies.columns)
    return replace(estimate, **level_fit(sample, estimate.slopes, estimate.level_dynamics, proxies))


def shocks_given_slopes(estimate: MemoryEstimate) -> MemoryEstimate:
    """Return the estimate with each unit's shocks as its residuals, for the tests of dependence."""
    shocks = innovations(given_slopes(estimate))
    if not estimate.mean_group:
        return shocks
    # The tests refit each unit's slopes, so they need its regressors filtered like its errors.
    sample = fitted_sample(shocks)
    weights = whitening_weights(own_dynamics(estimate), sample.mask.shape[1])
    x = sample.regress_whitened(sample.variables[1:], weights, sample.averages.to_numpy()).resid
    return replace(shocks, panel=replace(shocks.panel, x=sample.to_calendar(x)))


def whitened_regression(pooled: MemoryEstimate) -> Estimate:
    """Return the regression of y on x under equal slopes, whitened and net of the common series.

    The filter is the pooled one, since a unit's own memory is estimated with its own slopes and
    errs with them. The regressors' averages join the factors, so that the error in the estimated
    factors is not in both the regressors and the residuals.
    """
    estimate = given_slopes(pooled)
    sample, panel, theta = fitted_sample(estimate), estimate.panel, estimate.level_dynamics
    averages = sample.averages.to_numpy()
    if estimate.n_factors:
        known = sample.common(averages)[:, : -estimate.n_factors]
        paths = [average_path(panel, x, known) for x in panel.x]
        averages = np.column_stack([averages, *filter(np.any, paths)])
    weights = whitening_weights(theta, panel.n_periods)
    own = weights[:, : sample.mask.shape[1]]
    raw = filter_units(sample.variables, own, sample.mask)
    basis = filter_units(sample.basis(averages, constant=True), own, sample.mask)
    net = regress_units(raw, basis).resid
    grids = sample.to_calendar(net * (squares(net) > ROUNDING * squares(raw))[..., None])
    panel = replace(panel, y=grids[0], x=grids[1:], common=None).keep_terms(
        squares(grids[1:]).sum(axis=1) > 0
    )
    # The test allows for having estimated each unit's coefficients on these series.
    filtered = whitened_paths(sample.common(averages), weights)
    return Estimate(
        panel=panel,
        names=panel.names,
        params=np.zeros(len(panel.x)),
        resid=grids[0],
        components=Components(factors=filtered) if estimate.n_factors else Components(),
        shocks=estimate.shocks,
    )
