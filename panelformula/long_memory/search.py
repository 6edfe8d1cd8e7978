"""The global search for θ = (δ, ξ')', pooled or unit by unit, that every memory model uses."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelformula.long_memory.arfima import cap_autoregression, lagged
from panelformula.long_memory.chebyshev import GramCurves, gram_curves
from panelformula.long_memory.sample import MemoryOptions
from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.numerics.fractional import Filter
from panelformula.numerics.interval_search import Minima, minimise
from panelformula.numerics.unit_regressions import sweep

#: A second minimum is a rival if its deviance is within the 95% point of χ²(2) of the lowest.
RIVAL_DEVIANCE = 6.0
_AR_STEPS_PER_ITER, _AR_TOLERANCE = 5, 1e-5


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The outcome of a search: one row if pooled, else one for each unit."""

    theta: Floats  # (n, p + 1)
    at_bound: Booleans  # (n,): the memory or the autoregression
    rival: Floats  # (n,): the memory at a rival minimum, or NaN
    converged: bool

    @classmethod
    def of(cls, minima: Minima, xi: Floats, capped: Booleans, options: MemoryOptions) -> Dynamics:
        """Read a search for the lowest deviance."""
        close = minima.rival_value - minima.value < RIVAL_DEVIANCE
        return cls(
            np.column_stack([minima.point, xi]),
            capped | (np.abs(minima.point[:, None] - options.bounds) < 1e-6).any(axis=1),
            np.where(close, minima.rival, np.nan),
            minima.converged,
        )


@dataclass(frozen=True, eq=False)
class Deviance:
    """df_i·log RSS_i(θ) + log det B_i(θ)'B_i(θ), for a series and regressors B filtered by λ(L; θ).

    This is −2 times the restricted log-likelihood, with the unit's variance concentrated out.
    Without regressors it is the conditional sum of squares.
    """

    curves: GramCurves  # of the series, its regressors and p lags of both
    df: Integers  # (N,)
    options: MemoryOptions

    @classmethod
    def of(
        cls, series: Floats, mask: Booleans, base: float, df: Integers, options: MemoryOptions
    ) -> Deviance:
        """Take (1 + m, N, L) series that are differenced ``base`` times, summed over ``mask``."""

        def columns(units: slice, orders: Floats) -> Floats:
            filtered = Filter(series[:, units]).difference(orders[:, None, None] - base)
            if options.ar:
                lags = [lagged(filtered, lag) for lag in range(options.ar + 1)]
                filtered = np.concatenate(lags, axis=1)
            return filtered if mask[units].all() else filtered * mask[units]

        shape = (len(series) * (options.ar + 1), len(mask), mask.shape[1])
        return cls(gram_curves(columns, shape, options.bounds), df, options)

    def with_one_variance(self) -> Deviance:
        """Return the deviance of the pooled sum of squares; there must be no regressors."""
        return Deviance(self.curves.total(), self.df.sum(keepdims=True), self.options)

    def minimise(self, *, pooled: bool) -> Dynamics:
        """Find the lowest deviance of the panel, or of each unit."""
        minima = minimise(
            lambda points: self._profile(points, pooled)[0],
            self.options.bounds,
            spacing=0.05,
            width=self.curves.width,
            max_iter=self.options.max_iter,
        )
        _, xi, capped, settled = self._profile(minima.point[None], pooled)
        minima = replace(minima, converged=minima.converged and settled)
        return Dynamics.of(minima, xi[0], capped[0], self.options)

    def _profile(self, points: Floats, pooled: bool) -> tuple[Floats, Floats, Booleans, bool]:
        """Concentrate ξ out at (G, n) memories: the deviance, ξ, its capping, its convergence."""
        grams, order = self.curves(points), self.options.ar
        xi = np.zeros((len(points), 1 if pooled else len(self.df), order))
        capped, settled = np.zeros(xi.shape[:2], dtype=bool), True
        if order:
            size = grams.shape[-1] // (order + 1)
            pairs = grams.reshape(*grams.shape[:2], order + 1, size, order + 1, size)
            pairs = pairs.swapaxes(3, 4).reshape(*grams.shape[:2], (order + 1) ** 2, size**2)
            is_least_squares = size == 1 and not pooled  # then one step is exact
            for _ in range(_AR_STEPS_PER_ITER * self.options.max_iter):
                before = xi
                xi, capped = self._improve(pairs, xi, pooled)
                if settled := is_least_squares or bool(np.abs(xi - before).max() < _AR_TOLERANCE):
                    break
            grams = _filtered(pairs, xi)
        swept, log_det = sweep(grams)
        deviance = self.df * np.log(swept[..., 0, 0]) + log_det
        return deviance.sum(axis=1, keepdims=True) if pooled else deviance, xi, capped, settled

    def _improve(self, pairs: Floats, xi: Floats, pooled: bool) -> tuple[Floats, Booleans]:
        """Minimise the deviance's tangent in the Gram matrix: above it, and quadratic in ξ."""
        swept, _ = sweep(_filtered(pairs, xi))
        residual = -swept[..., 0]
        residual[..., 0] = 1
        precision = self.df / swept[..., 0, 0]
        tangent = (precision[..., None] * residual)[..., None] * residual[..., None, :]
        tangent[..., 1:, 1:] -= swept[..., 1:, 1:]
        form = np.einsum("gnab,gnb->gna", pairs, tangent.reshape(*pairs.shape[:2], -1))
        form = form.sum(axis=1, keepdims=True) if pooled else form
        solved, _ = sweep(form.reshape(*xi.shape[:2], xi.shape[2] + 1, -1))
        return cap_autoregression(solved[..., 0, 1:], self.options.ar_bound)


def _filtered(pairs: Floats, xi: Floats) -> Floats:
    """Combine the cross-products between lags into those of the series filtered by ψ(L; ξ)."""
    psi = np.concatenate([np.ones((*xi.shape[:2], 1)), -xi], axis=-1)
    weights = (psi[..., None] * psi[..., None, :]).reshape(*xi.shape[:2], -1)
    size = round(pairs.shape[-1] ** 0.5)
    return np.einsum("gna,gnab->gnb", weights, pairs).reshape(*pairs.shape[:2], size, size)
