"""The default covariance of one horizon, which allows for shocks that the units share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator
from panelformula.estimators.least_squares import count_own
from panelformula.estimators.screening import centre
from panelformula.inference.jackknife import halves, refit_half, weighted_fits
from panelformula.inference.leverage import measure_support
from panelformula.inference.uncertainty import Covariance
from panelformula.mean.instruments.two_stage import InstrumentedEstimate
from panelformula.numerics.arrays import (
    Booleans,
    Floats,
    cross_products,
    invert_gram,
    unit_cross_products,
)
from panelformula.numerics.unit_regressions import regress_units
from panelformula.quantile.scores import densities, is_not_interpolated


def with_effective_periods(covariance: Covariance, estimate: Estimate) -> Covariance:
    """Give errors clustered by period the degrees of freedom of the periods that carry each slope.

    A common shock, or crises that come in waves, puts most of the information in a few periods.
    """
    support = measure_support(estimate, ("time",))
    if support is None or covariance.df is None:
        return covariance
    answered = support.few_notes(np.array(estimate.names, dtype=object), covariance.df)
    return replace(
        covariance,
        effective_df=np.minimum(support.df, covariance.df),
        notes=tuple(note for note in covariance.notes if note not in answered),
    )


def with_own_coefficients(covariance: Covariance, estimate: Estimate) -> Covariance:
    """Widen errors clustered by period, for the units' coefficients on averages or factors.

    Those coefficients tie a unit's periods together, so any positive serial covariance within
    units is added. In least squares they also give each period leverage, for which a jackknife
    over periods would apply the degrees-of-freedom factor twice.
    """
    assert estimate.scores is not None
    influence = estimate.scores.influence()
    widening = 1 + _cross_terms(influence, axis=2) / np.maximum(_squares(influence, axis=1), 1e-300)
    if covariance.df is not None and estimate.tau is None:
        widening *= estimate.panel.nobs / estimate.df_resid
    return replace(
        covariance,
        matrix=covariance.matrix * np.sqrt(np.outer(widening, widening)),
        label=f"{covariance.label}, widened for the units' own coefficients",
    )


def _squares(influence: Floats, axis: int) -> Floats:
    """Sum (K, N, T) terms over the units (1) or the periods (2), and add up the sums' squares."""
    return (influence.sum(axis=axis) ** 2).sum(axis=1)


def _cross_terms(influence: Floats, axis: int) -> Floats:
    """Return what `_squares` holds beyond the cells' own squares, or zero if that is negative."""
    return np.maximum(_squares(influence, axis) - (influence**2).sum(axis=(1, 2)), 0)


def with_shared_errors(covariance: Covariance, estimate: Estimate, influence: Floats) -> Covariance:
    """Add to a mean group's covariance the error that the units' slopes have in common.

    The spread of the slopes cannot show it. With ψ_it a cell's ``influence`` on the mean, it is
    Σ_t (Σ_i ψ_it)² − Σ_it ψ_it², as in two-way clustering (Cameron, Gelbach and Miller 2011).
    """
    by_period, own = influence.sum(axis=1), np.diag(covariance.matrix)
    n_periods = estimate.panel.n_periods
    shared = _cross_terms(influence, axis=1)
    if covariance.df is not None:
        shared *= n_periods / (n_periods - 1)
    both = covariance.matrix + by_period @ by_period.T
    scale = np.sqrt((own + shared) / np.maximum(np.diag(both), 1e-300))
    label = f"{covariance.label}, plus the errors that units share in a period"
    covariance = replace(covariance, matrix=both * np.outer(scale, scale), label=label)
    if covariance.df is None:
        return covariance
    # Satterthwaite's rule joins the degrees of freedom of the units and of the periods.
    sizes = _slope_weights(estimate) ** 2
    shares = sizes.sum(axis=1) / sizes.sum(axis=(1, 2))[:, None]
    periods = np.maximum(1 / (shares**2).sum(axis=1) - 1, 1)
    part = shared / np.maximum(own + shared, 1e-300)
    df = 1 / ((1 - part) ** 2 / covariance.each_df + part**2 / periods)
    return replace(covariance, effective_df=df)


def mean_group_influence(estimate: Estimate) -> Floats:
    """Return each cell's contribution to the mean of the units' slopes, (K, N, T)."""
    panel, errors = estimate.panel, estimate.resid
    if estimate.tau is not None:
        errors = (estimate.tau - (errors < 0)) * is_not_interpolated(errors, panel.mask)
    # A unit's own coefficients shrink its residuals, and much so in a short series.
    spent = count_own(panel, Effects.of(estimate.components), _factors(estimate))
    spent = spent + int(np.sum(~pooled_slopes(estimate)))
    widening = np.sqrt(panel.unit_counts / np.maximum(panel.unit_counts - spent, 1))
    return _slope_weights(estimate) * errors * widening[:, None]


def jackknifed_influence(plain: Estimate, estimator: Estimator, seed: int) -> Floats:
    """Combine `mean_group_influence` over a fit and its halves, with the jackknife's weights."""
    parts = [refit_half(estimator, half) for half in halves(plain, seed)]
    total = np.zeros(plain.panel.x.shape)
    for weight, fit in weighted_fits(plain, parts):
        rows, columns = places_in(plain.panel, fit.panel)
        total[:, rows[:, None], columns] += weight * mean_group_influence(fit)
    return total


def places_in(whole: PanelData, part: PanelData) -> tuple[Floats, Floats]:
    """Return where one panel's units and periods lie in another; −1 for those that it lacks."""
    return whole.entities.get_indexer(part.entities), whole.time.locate(part.time.positions)


def _slope_weights(estimate: Estimate) -> Floats:
    """Return ω_i (X̃_i'X̃_i)⁻¹x̃_it, the weight of each cell's error in the mean of the slopes.

    At a quantile, the cells in X̃_i'X̃_i count by their density. With instruments, x̃ is the fit of
    the unit's own first stage.
    """
    panel, density = estimate.panel, estimate.panel.mask
    if estimate.tau is not None:
        density = densities(estimate.resid, panel.mask, estimate.tau, by_unit=True)
    weights, effects = panel.weighted(density * 1.0), Effects.of(estimate.components)
    net = effects.remove(panel.x, panel, _factors(estimate), weights=weights).resid
    if isinstance(estimate, InstrumentedEstimate):
        equation = estimate.equation
        z = panel.scaled(centre(equation.instruments, equation.z, by_unit=True)[0])
        net = equation.x - panel.scaled(regress_units(panel.scaled(equation.x), z).resid, -1)
    is_pooled = pooled_slopes(estimate)
    own, shared = net[~is_pooled], net[is_pooled]
    x, back = centre(panel.keep_terms(~is_pooled), own, by_unit=True)
    bread = back @ invert_gram(unit_cross_products(x * weights, x))
    by_unit, total = np.einsum("nkl,lnt->knt", bread, panel.weighted(x)), np.empty(net.shape)
    total[~is_pooled] = by_unit * panel.unit_shares[:, None]
    if is_pooled.any():
        # Pooled slopes come from what the other regressors leave, and move those in turn.
        overlap = np.einsum("knt,pnt->nkp", by_unit, shared)
        rest = shared - np.einsum("nkp,knt->pnt", overlap, own)
        inverse = invert_gram(cross_products(rest * weights, rest))
        total[is_pooled] = np.tensordot(inverse, rest * weights, axes=1)
        total[~is_pooled] -= np.tensordot(panel.unit_mean(overlap), total[is_pooled], axes=1)
    return total


def pooled_slopes(estimate: Estimate) -> Booleans:
    """Flag the slopes that ``mean_group(pool=)`` makes the same for all units."""
    return getattr(estimate, "is_pooled", np.zeros(len(estimate.params), dtype=bool))


def _factors(estimate: Estimate) -> Floats | None:
    """Return the factors or averages; beside time effects a mean group keeps other series there."""
    return None if estimate.shocks == "none" else estimate.components.factors
