"""The global search for θ = (δ, ξ')', pooled or unit by unit, that every memory model uses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from panelformula.long_memory.arfima import cap_autoregression
from panelformula.long_memory.chebyshev import GramCurves
from panelformula.long_memory.order_grid import OrderGrid
from panelformula.long_memory.sample import MemoryOptions
from panelformula.numerics.arrays import Booleans, Floats, Integers, blocks
from panelformula.numerics.interval_search import Minima, minimise, scan_grid
from panelformula.numerics.unit_regressions import CACHED, of_units, sweep

#: A second minimum is a rival if its deviance is within the 95% point of χ²(2) of the lowest.
RIVAL_DEVIANCE = 6.0
_AR_STEPS_PER_ITER, _AR_TOLERANCE = 5, 1e-5
_STEP, _SPACING = 1e-3, 0.05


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
        grid = OrderGrid(options.bounds, mask.shape[1], base, options.ar)
        return cls(grid.curves(series, mask), df, options)

    def with_one_variance(self) -> Deviance:
        """Return the deviance of the pooled sum of squares; there must be no regressors."""
        return Deviance(self.curves.total(), self.df.sum(keepdims=True), self.options)

    def minimise(self, *, pooled: bool) -> Dynamics:
        """Find the lowest deviance of the panel, or of each unit."""
        options = self.options
        search = partial(
            minimise, bounds=options.bounds, spacing=_SPACING, max_iter=options.max_iter
        )
        if not options.ar:
            scanned = self._scanned.sum(axis=1, keepdims=True) if pooled else self._scanned
            minima = search(lambda points: self._values(points, pooled), scanned=scanned)
            count = len(minima.point)
            return Dynamics.of(minima, np.empty((count, 0)), np.zeros(count, dtype=bool), options)
        minima = search(lambda points: self._profile(points, pooled)[0], width=self.curves.width)
        _, xi, capped, settled = self._profile(minima.point[None], pooled)
        minima = replace(minima, converged=minima.converged and settled)
        return Dynamics.of(minima, xi[0], capped[0], options)

    def curvatures(self, memory: float) -> Floats:
        """Return each unit's second derivative of half its deviance; there must be no ξ."""
        left, middle, right = self._values(memory + _STEP * np.array([[-1], [0], [1]]), False)
        return (left - 2 * middle + right) / (2 * _STEP**2)

    @cached_property
    def _scanned(self) -> Floats:
        """The units' deviances on the grid, where the pooled search and their own both begin."""
        return self._values(scan_grid(self.options.bounds, _SPACING)[:, None], pooled=False)

    def _values(self, points: Floats, pooled: bool) -> Floats:
        """Return the deviance at (G, n) memories, in a model without an autoregression."""
        deviance, width = np.empty((len(points), len(self.df))), self.curves.width // len(self.df)
        for units in blocks(len(self.df), len(points) * width, CACHED):
            grams = self.curves.of_units(units)(of_units(points.T, units).T)
            deviance[:, units] = _deviance(grams, self.df[units])
        return deviance.sum(axis=1, keepdims=True) if pooled else deviance

    def _profile(self, points: Floats, pooled: bool) -> tuple[Floats, Floats, Booleans, bool]:
        """Concentrate ξ out at (G, n) memories: the deviance, ξ, its capping, its convergence."""
        grams, order = self.curves(points), self.options.ar
        xi = np.zeros((len(points), 1 if pooled else len(self.df), order))
        size = grams.shape[-1] // (order + 1)
        pairs = grams.reshape(*grams.shape[:2], order + 1, size, order + 1, size)
        pairs = pairs.swapaxes(3, 4).reshape(*grams.shape[:2], (order + 1) ** 2, size**2)
        is_least_squares = size == 1 and not pooled  # then one step is exact
        for _ in range(_AR_STEPS_PER_ITER * self.options.max_iter):
            before = xi
            xi, capped = self._improve(pairs, xi, pooled)
            if settled := is_least_squares or bool(np.abs(xi - before).max() < _AR_TOLERANCE):
                break
        deviance = _deviance(_filtered(pairs, xi), self.df)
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


def _deviance(grams: Floats, df: Integers) -> Floats:
    """Return df·log RSS + log det B'B from (G, N, S, S) Gram matrices of a series and B.

    This is `sweep` without the coefficients, so each step works on a smaller matrix.
    """
    left = grams.T.copy()
    floor, log_det = 1e-14 * np.abs(np.einsum("kk...->k...", left)), np.zeros(left.shape[2:])
    for k in range(len(left) - 1, 0, -1):
        usable = left[k, k] > floor[k]
        pivot = np.where(usable, left[k, k], 1)
        ratios = left[k, :k] * (usable / pivot)
        for row in range(k):  # only the lower triangle is ever read
            left[row, : row + 1] -= left[k, row] * ratios[: row + 1]
        log_det += np.log(pivot)
    return df * np.log(np.maximum(left[0, 0], floor[0])).T + log_det.T


def _filtered(pairs: Floats, xi: Floats) -> Floats:
    """Combine the cross-products between lags into those of the series filtered by ψ(L; ξ)."""
    psi = np.concatenate([np.ones((*xi.shape[:2], 1)), -xi], axis=-1)
    weights = (psi[..., None] * psi[..., None, :]).reshape(*xi.shape[:2], -1)
    size = round(pairs.shape[-1] ** 0.5)
    return np.einsum("gna,gnab->gnb", weights, pairs).reshape(*pairs.shape[:2], size, size)
