"""The effects of regressors of the form a_i·g_t, such as a treatment dummy with one starting date.

The cross-section average of such a regressor spans it in every unit, so the thesis's projection
would absorb it. The main fit instead gives each unit its own coefficient on the path g. That
coefficient is βa_i plus whatever part of the factors moved with g, times the unit's loadings. So β
comes from comparing units, in a pooled regression that controls for g times a constant and g
times the loadings. This extends Ergemen (2015), whose regressors all have idiosyncratic parts.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from panelformula.errors import list_some
from panelformula.estimators.estimate import Note
from panelformula.estimators.screening import screen_terms
from panelformula.long_memory.arfima import filter_units, whitening_weights
from panelformula.long_memory.estimate import MemoryEstimate, level_fit
from panelformula.long_memory.sample import MemorySample
from panelformula.long_memory.shared_paths import ROUNDING
from panelformula.numerics.arrays import (
    Booleans,
    Floats,
    combine,
    cross_products,
    inverse_root,
    invert_gram,
)
from panelformula.numerics.unit_regressions import regress_units, squares

_LARGEST_LEVERAGE = 0.9


def with_exposures(estimate: MemoryEstimate, sample: MemorySample) -> MemoryEstimate:
    """Add the effects of the sample's exposures to an estimate, by GLS."""
    if not sample.is_exposure.any():
        return estimate
    exposures, theta = sample.source.keep_terms(sample.is_exposure), estimate.level_dynamics
    weights = whitening_weights(theta, sample.mask.shape[1])
    controls, own = _controls(estimate, sample)
    net = estimate.panel.y - estimate.linear_part()
    groups = [np.stack([net, estimate.resid]), estimate.panel.x, exposures.x, controls]
    raw = filter_units(sample.from_calendar(np.concatenate(groups)), weights, sample.mask)
    within = regress_units(raw, filter_units(own, weights, sample.mask)).resid
    within *= (squares(within) > ROUNDING * squares(raw))[..., None]
    (y, shocks), x, treated, controls = np.split(within, np.cumsum([len(g) for g in groups[:-1]]))

    controls = _orthonormal(controls)
    compared = treated - np.tensordot(cross_products(treated, controls), controls, axes=1)
    compared *= (squares(compared).sum(axis=1) > 1e-10 * squares(treated).sum(axis=1))[
        :, None, None
    ]
    kept, notes = screen_terms(exposures, compared)
    estimate = replace(estimate, notes=estimate.notes + notes)
    if not kept.any():
        return estimate
    treated, compared = treated[kept], compared[kept]
    rows = np.tensordot(invert_gram(cross_products(compared, compared)), compared, axes=1)
    effects = cross_products(rows, y[None])[:, 0]

    basis = np.concatenate([controls, _orthonormal(compared)])
    resid = y - combine(basis, cross_products(basis, y[None])[:, 0])
    # As in HC2: a unit draws the fit towards itself, by its leverage on each path.
    leverage = squares(basis).sum(axis=0) / np.maximum(regress_units(y[None], basis).rank, 1)
    influence = np.einsum("knt,nt->nk", rows, resid)
    influence /= np.sqrt(1 - np.minimum(leverage, _LARGEST_LEVERAGE))[:, None]
    if not estimate.mean_group:
        influence -= estimate.influence[:, : len(x)] @ cross_products(x, rows)
    variances = squares(shocks) / (sample.lengths - estimate.n_absorbed / len(shocks))
    model_cov = cross_products(rows * variances[:, None], rows)
    # The spread of a few treated units can be zero by chance, and that of one always is.
    spread = np.maximum(squares(influence.T), np.finfo(float).tiny)
    influence *= np.sqrt(np.maximum(np.diag(model_cov) / spread, 1))

    units = regress_units(resid[None], treated)
    unit_effects = np.where(squares(treated).T > 0, effects + units.coefs[..., 0], np.nan)
    unit_cov = units.inverse * variances[:, None, None] + model_cov
    unit_cov[np.isnan(unit_effects[:, :, None] * unit_effects[:, None, :])] = np.nan
    names = exposures.keep_terms(kept).names
    joined = _joined(estimate, sample, names, effects, influence, model_cov, unit_effects, unit_cov)
    proxies = _proxies(estimate, sample)
    return replace(
        joined, **level_fit(replace(sample, panel=joined.panel), joined.slopes, theta, proxies)
    )


def _proxies(estimate: MemoryEstimate, sample: MemorySample) -> pd.DataFrame:
    assert estimate.panel.common is not None
    return estimate.panel.common.iloc[:, sample.observed.shape[1] :]


def _controls(estimate: MemoryEstimate, sample: MemorySample) -> tuple[Floats, Floats]:
    """Return the pooled controls, (m, N, T), and the series with unit coefficients, (p, N, L)."""
    observed, proxies = sample.observed.to_numpy(), _proxies(estimate, sample)
    assert estimate.components.loadings is not None
    loadings = estimate.components.loadings[:, observed.shape[1] :]
    traits = np.column_stack([np.ones(len(loadings)), loadings])
    # In `post + treated:post`, the exposure's path is a common regressor.
    changes = sample.differences(sample.from_calendar(sample.source.x[sample.is_exposure]))
    basis = sample.differences(sample.basis(observed[:, :0]))
    parts = regress_units(changes, basis).coefs ** 2 * squares(basis).T[..., None]
    is_path: Booleans = (parts.sum(axis=0) > 1e-10 * squares(changes).sum(axis=1)).any(axis=1)
    is_path = is_path[int(sample.trend) :]
    controls = np.einsum("tj,na->jant", observed[:, is_path], traits)
    others = replace(sample, observed=sample.observed.loc[:, ~is_path])
    own = others.basis(proxies.to_numpy(), constant=True)
    return controls.reshape(-1, *estimate.resid.shape), own


def _orthonormal(series: Floats) -> Floats:
    return np.tensordot(inverse_root(cross_products(series, series))[0].T, series, axes=1)


def _joined(
    estimate: MemoryEstimate,
    sample: MemorySample,
    names: tuple[str, ...],
    effects: Floats,
    influence: Floats,
    model_cov: Floats,
    unit_effects: Floats,
    unit_cov: Floats,
) -> MemoryEstimate:
    """Put the effects among the estimate's slopes, in the formula's order."""
    given = (*estimate.names, *names)
    panel = sample.source.keep_terms(np.isin(sample.source.names, given))
    ordered = (*panel.names, *estimate.names[len(estimate.panel.terms) :])
    order, size = [given.index(name) for name in ordered], len(estimate.names)
    all_units = np.zeros((len(unit_cov), len(given), len(given)))
    all_units[:, :size, :size], all_units[:, size:, size:] = estimate.unit_cov, unit_cov
    pooled = None if estimate.model_cov is None else block_diag(estimate.model_cov, model_cov)
    text = (
        f"{list_some(names)}: one path times each unit's exposure, so the effect comes from a "
        "pooled comparison of units, given their loadings. Any shock to all units along that "
        "path is left out of it."
    )
    return replace(
        estimate,
        panel=panel,
        names=ordered,
        params=np.append(estimate.params, effects)[order],
        influence=np.hstack([estimate.influence, influence])[:, order],
        model_cov=None if pooled is None else pooled[np.ix_(order, order)],
        unit_params=np.hstack([estimate.unit_params, unit_effects])[:, order],
        unit_cov=all_units[:, order][:, :, order],
        notes=(*estimate.notes, Note(text)),
    )
