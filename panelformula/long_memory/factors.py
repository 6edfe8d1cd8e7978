"""The factors of a long-memory panel, from its whitened errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.estimators.factor_strength import FactorStrength
from panelformula.long_memory.arfima import filter_units, impulse_response, whitening_weights
from panelformula.long_memory.estimate import MemoryEstimate
from panelformula.long_memory.residuals import fitted_sample, innovations, own_dynamics
from panelformula.long_memory.sample import MemoryOptions, MemorySample
from panelformula.numerics.arrays import (
    Booleans,
    Floats,
    inverse_root,
    invert_gram,
    unit_cross_products,
)
from panelformula.numerics.components import normalise_factors, principal_components
from panelformula.numerics.factor_likelihood import FactorLikelihood
from panelformula.numerics.fractional import Filter
from panelformula.numerics.projection import orthonormalise
from panelformula.numerics.unit_regressions import regress_units, squares

_ROBUST_TOLERANCE = 1e-4
#: Least squares has failed if a unit sees less than this share of a factor's variance, or if one
#: unit among many has this leverage, and so is a factor by itself.
_LOW_EXPOSURE, _SOLE_LEVERAGE = 0.05, 0.9
_UNITS_PER_FACTOR, _SHARED = 8, 0.2


def update_factors(
    sample: MemorySample,
    whitened: Floats,
    factors: Floats,
    scales: Floats,
    theta: Floats,
    options: MemoryOptions,
) -> tuple[Floats, Floats]:
    """Return the factors of the whitened, scaled errors, in levels; and the units' new scales.

    ``whitened`` holds the response and its regressors, filtered by λ(L; θ).
    """
    panel, count = sample.panel, factors.shape[1]
    is_robust = options.factor_method == "robust"
    weights = whitening_weights(theta, panel.n_periods)
    basis = sample.basis(factors, constant=True)
    basis = filter_units(basis, weights[:, : sample.mask.shape[1]], sample.mask)
    fit = regress_units(whitened[:1], whitened[1:], basis)
    errors = sample.to_calendar(fit.resid[0]) / scales[:, None]
    if count:
        loadings = fit.coefs[:, -count:, 0] / scales[:, None]
        fixed = np.vstack([np.ones(panel.n_periods), sample.common(factors[:, :0]).T])
        span, _ = orthonormalise(Filter(fixed).convolve(weights).T)
        shocks = Filter(factors.T).convolve(weights).T
        if not (panel.is_balanced or is_robust):
            errors += ~panel.mask * (loadings @ _period_step(errors, loadings, panel.mask).T)
        errors += loadings @ (shocks - span @ (span.T @ shocks)).T
    response = impulse_response(theta, panel.n_periods)
    if is_robust:
        # The likelihood has scales of its own.
        return Filter(_robust_shocks(errors, panel.mask, options).T).convolve(response).T, scales
    shocks, loadings = principal_components(errors, options.n_factors)

    # A unit pulls the factors towards itself by its leverage, which shrinks its residuals.
    leverage = squares(orthonormalise(loadings)[0])
    errors -= loadings @ shocks.T
    left = squares(errors if panel.is_balanced else errors * panel.mask)
    variance = left / (sample.lengths - fit.rank) / np.maximum(1 - leverage, 0.01)
    levels = Filter(shocks.T).convolve(response).T
    return levels, scales * np.sqrt(np.maximum(variance, 1e-12 * variance.max()))


def _robust_shocks(errors: Floats, mask: Booleans, options: MemoryOptions) -> Floats:
    """Return the (T, r) factors of the likelihood with t errors and shrunk loadings."""
    no_regressors, no_series = np.empty((0, *mask.shape)), np.empty((mask.shape[1], 0))
    likelihood = FactorLikelihood(
        errors * mask, no_regressors, mask, no_series, False, options.n_factors
    )
    fit, _ = likelihood.maximise([np.empty(0)], options.max_iter, _ROBUST_TOLERANCE)
    return normalise_factors(fit.factors, fit.loadings)[0]


def _period_step(errors: Floats, loadings: Floats, mask: Booleans) -> Floats:
    """Regress each period's residuals on the loadings, (T, r), to fill the empty cells better.

    One average unit is added as damping, for periods that have few.
    """
    outer = loadings[:, :, None] * loadings[:, None, :]
    grams = np.tensordot(mask.T.astype(float), outer, axes=1) + outer.mean(axis=0)
    return np.einsum("tab,tb->ta", invert_gram(grams), errors.T @ loadings)


def final_factors(sample: MemorySample, factors: Floats) -> Floats:
    """Remove what moves with the observed series, centre, and rotate to F'F/T = I.

    The removal leaves the fit as it is, but not the units' coefficients on those series. It is
    made in first differences: after whitening by a low memory, the regression of a persistent
    factor on them would be spurious.
    """
    if sample.observed.size and factors.size:
        known = sample.common(factors[:, :0])
        changes = np.diff(known, axis=0)
        slopes = invert_gram(changes.T @ changes) @ changes.T @ np.diff(factors, axis=0)
        factors = factors - known @ slopes
    basis, triangle = np.linalg.qr(factors - factors.mean(axis=0))
    return basis * np.where(np.diag(triangle) < 0, -1, 1) * np.sqrt(len(factors))


@dataclass(frozen=True, eq=False)
class FactorReview:
    """How a fit's whitened errors split among its factors; in levels, any trend would explain."""

    strength: FactorStrength
    leverage: Floats  # (N,): each unit's pull on the factors

    @classmethod
    def of(cls, estimate: MemoryEstimate) -> FactorReview:
        """Whiten each unit by its own dynamics, and leave out its first period."""
        whitened, own = innovations(estimate), slice(-estimate.n_factors, None)
        parts, mask = whitened.components, estimate.panel.mask.copy()
        assert parts.factors is not None and parts.loadings is not None
        mask[np.arange(len(mask)), mask.argmax(axis=1)] = False
        shocks, loadings, factors = (
            whitened.resid * mask,
            parts.loadings[:, own],
            parts.factors[:, own],
        )
        values = shocks + loadings @ factors.T
        strength = FactorStrength.measure(values, mask, factors[:, :0], factors, scaled=True)
        scales = np.sqrt(squares(shocks) / mask.sum(axis=1))
        return cls(strength, squares(orthonormalise(loadings / scales[:, None])[0]))


def least_squares_fault(estimate: MemoryEstimate, review: FactorReview) -> str | None:
    """Say what has gone wrong with a fit's principal components, if anything."""
    panel, leverage = estimate.panel, review.leverage
    # One very precise unit may also lead a factor that the others do share.
    is_shared = review.strength.table()["median_unit_share"].min() > _SHARED
    is_wide = panel.n_entities >= _UNITS_PER_FACTOR * estimate.n_factors
    if leverage.max() > _SOLE_LEVERAGE and is_wide and not is_shared:
        return f"spends a factor on one unit, {panel.entities[leverage.argmax()]}"
    if not panel.is_balanced and _least_exposure(estimate) < _LOW_EXPOSURE:
        return "barely identifies some units' loadings"
    return None


def _least_exposure(estimate: MemoryEstimate) -> float:
    """Return the least variance, over the whole sample's, that a unit sees in any mix of factors.

    The factors are whitened, and net of the intercept and the other series with unit coefficients.
    """
    sample, count, length = fitted_sample(estimate), estimate.n_factors, estimate.panel.n_periods
    weights = whitening_weights(np.median(own_dynamics(estimate), axis=0)[None], length)
    nothing = sample.averages.to_numpy()
    whole = np.vstack([np.ones(length), sample.common(nothing).T])[:, None]
    grams = []
    for basis, mask in (whole, whole[0] > 0), (sample.basis(nothing, constant=True), sample.mask):
        basis = filter_units(basis, weights[:, : mask.shape[1]], mask)
        net = regress_units(basis[-count:], basis[:-count]).resid
        grams.append(unit_cross_products(net, net) / mask.sum(axis=1)[:, None, None])
    root, _ = inverse_root(grams[0][0])
    return float(np.linalg.eigvalsh(root.T @ grams[1] @ root).min())
