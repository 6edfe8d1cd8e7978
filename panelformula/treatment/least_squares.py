"""Effects and factors by least squares on the donors (Xu 2017; Liu, Wang and Xu 2024)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.estimators.factor_identification import check_factor_count
from panelformula.estimators.factor_search import FactorProblem
from panelformula.estimators.least_squares import within
from panelformula.numerics.arrays import Floats, Integers, blocks, inverse_root, invert_gram
from panelformula.numerics.projection import unit_grams
from panelformula.treatment.fixed_points import (
    FIT_TOLERANCE,
    REFIT_CYCLES,
    REFIT_TOLERANCE,
    settle,
)
from panelformula.treatment.net_panel import (
    CommonParts,
    NetPanel,
    batch_grams,
    solve_damped,
    with_series,
)


@dataclass(frozen=True)
class FactorImputer:
    """Least squares with ``n_factors`` factors, or with additive effects alone."""

    n_factors: int = 0

    def fit(self, net: NetPanel, panel: PanelData, effects: Effects, max_iter: int) -> CommonParts:
        """Fit the donors, whose data are ``panel``, from the best of several starts."""
        factors = np.empty((panel.n_periods, 0))
        if self.n_factors:
            check_factor_count(panel, effects, self.n_factors)
            problem = FactorProblem(within(panel, effects), effects)
            found = problem.solve(self.n_factors, rough=True).factors
            basis = np.linalg.qr(np.hstack([net.series, found]))[0] * np.sqrt(len(found))
            factors = basis[:, net.series.shape[1] :]
        start = np.column_stack([np.zeros(len(factors)), factors])
        return alternate(net, start, np.ones((1, len(net.y))), FIT_TOLERANCE, max_iter)

    def refit(self, net: NetPanel, full: CommonParts, kept: Floats) -> CommonParts:
        """Fit again on the donors that each row of ``kept`` flags."""
        start = np.column_stack([full.time[0], full.basis[0, :, net.series.shape[1] :]])
        return alternate(net, start, kept, REFIT_TOLERANCE, REFIT_CYCLES)

    def changes(self, net: NetPanel, full: CommonParts) -> CommonParts:
        """Return how the fit moves as each donor is left out, to first order."""
        return newton_changes(net, full)


def alternate(
    net: NetPanel, start: Floats, kept: Floats, tolerance: float, max_cycles: int
) -> CommonParts:
    """Fit the units' and the periods' coefficients in turn, for B sets of donors at once.

    ``start`` is (T, 1 + r): the time effects, then the factors. ``kept`` is (B, N).
    """
    sizes, n_series = kept * net.sizes, net.series.shape[1]
    weighted_x = net.x * net.weights
    x_moments = np.tensordot(sizes, np.einsum("knt,lnt->nkl", weighted_x, net.x), axes=1)
    free = slice(0 if net.has_time_effects else 1, None)

    def fit_units(shared: Floats, rows: Integers) -> tuple[Floats, Floats, Floats]:
        """Return the slopes, the loadings and the residuals, given the periods' coefficients."""
        basis, remainder = with_series(net, shared[..., 1:]), net.y - shared[:, None, :, 0]
        moments = np.stack([grid @ basis for grid in (remainder * net.weights, *weighted_x)], -1)
        coefs = solve_damped(batch_grams(net.weights, basis), moments)
        slopes = np.zeros((len(rows), len(net.x)))
        if len(net.x):
            flat = (len(rows), -1, len(net.x) + 1)
            sized = (moments * sizes[rows, :, None, None]).reshape(flat)
            explained = sized[..., 1:].swapaxes(1, 2) @ coefs.reshape(flat)
            products = np.tensordot(remainder * sizes[rows, :, None], weighted_x, ((1, 2), (1, 2)))
            right = products[..., None] - explained[..., :1]
            slopes = solve_damped(x_moments[rows] - explained[..., 1:], right)[..., 0]
            remainder -= np.tensordot(slopes, net.x, axes=1)
        own = coefs[..., 0] - np.einsum("bnmk,bk->bnm", coefs[..., 1:], slopes)
        remainder -= own @ basis.swapaxes(1, 2)
        return slopes, own[..., n_series:], remainder

    def step(points: Floats, rows: Integers) -> tuple[Floats, Floats]:
        shared = points.reshape(len(rows), *start.shape).copy()
        _, loadings, resid = fit_units(shared, rows)
        roots = np.sqrt(sizes[rows, :, None])
        traits = np.concatenate([roots, roots * loadings], axis=2)[..., free]
        resid *= roots
        weighted = resid * net.weights
        scores = weighted.swapaxes(1, 2) @ traits
        grams = batch_grams(net.weights.T, traits)
        shared[..., free] += solve_damped(grams, scores[..., None])[..., 0]
        return shared.reshape(len(rows), -1), np.einsum("bnt,bnt->b", weighted, resid)

    ends, converged = settle(step, np.tile(start.ravel(), (len(kept), 1)), tolerance, max_cycles)
    shared = ends.reshape(len(kept), *start.shape)
    slopes = fit_units(shared, np.arange(len(kept)))[0]
    return CommonParts(slopes, shared[..., 0], with_series(net, shared[..., 1:]), converged)


def newton_changes(net: NetPanel, full: CommonParts) -> CommonParts:
    """Return one Newton step away from the fit for each donor that is left out.

    All steps share the Hessian of the full sample. Each residual is divided by one less its
    leverage in its period, which allows for the curvature that leaves with the donor.
    """
    (n_units, n_periods), n_series, n_slopes = net.y.shape, net.series.shape[1], len(net.x)
    coefs, resid = (part[0] for part in full.regress(full.remainder(net), net.weights, n_series))
    weights, n_time = net.weights * net.sizes[:, None], int(net.has_time_effects)
    traits = np.hstack([np.ones((n_units, n_time)), coefs[:, n_series:]])
    grams = unit_grams(weights.T, traits)
    leverage = weights * np.einsum("na,tab,nb->nt", traits, invert_gram(grams), traits)
    inflated = resid / np.maximum(1 - leverage, 1e-3)
    errors = weights * full.regress(inflated[None], net.weights, n_series)[1][0]
    by_period = errors[..., None] * traits[:, None]
    scores = np.hstack([np.einsum("knt,nt->nk", net.x, errors), by_period.reshape(n_units, -1)])
    steps = -scores @ invert_gram(_hessian(net, full.basis[0], traits, resid))
    moves = steps[:, n_slopes:].reshape(by_period.shape)
    basis = np.concatenate([np.zeros((n_units, n_periods, n_series)), moves[..., n_time:]], axis=2)
    time = moves[..., :n_time].sum(axis=2)
    return CommonParts(steps[:, :n_slopes], time, basis, np.ones(n_units, dtype=bool))


def _hessian(net: NetPanel, basis: Floats, traits: Floats, resid: Floats) -> Floats:
    """Return half the Hessian in the slopes and the periods' coefficients, net of the units'."""
    weights = net.weights * net.sizes[:, None]
    n_periods, width, n_series = len(basis), traits.shape[1], net.series.shape[1]
    n_slopes, size, n_time = len(net.x), n_periods * width, int(net.has_time_effects)
    own, periods = np.zeros((n_periods, width, n_periods, width)), np.arange(n_periods)
    own[periods, :, periods, :] = unit_grams(weights.T, traits)
    weighted_x = net.x * weights
    mixed = (weighted_x.swapaxes(1, 2) @ traits).reshape(n_slopes, size)
    slopes = np.tensordot(weighted_x, net.x, axes=((1, 2), (1, 2)))
    hessian = np.block([[slopes, mixed], [mixed.T, own.reshape(size, size)]])

    roots = inverse_root(unit_grams(weights, basis))[0].swapaxes(1, 2)
    for rows in blocks(len(traits), basis.shape[1] * len(hessian)):
        whitened = roots[rows] @ basis.T * weights[rows, None]
        coupling = whitened[..., None] * traits[rows, None, None]
        errors = (weights * resid)[rows, None, :, None]
        coupling[..., n_time:] -= roots[rows, :, None, n_series:] * errors
        count = whitened.shape[0] * whitened.shape[1]
        by_slope = (whitened @ net.x[:, rows].transpose(1, 2, 0)).reshape(count, n_slopes)
        flat = np.hstack([by_slope, coupling.reshape(count, size)])
        hessian -= flat.T @ flat
    return hessian
