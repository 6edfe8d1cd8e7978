"""The equations of the triangular fractional system: Ergemen (2015), section 2.2."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.long_memory.arfima import lagged
from panelformula.long_memory.chebyshev import gram_curves
from panelformula.long_memory.sample import MemoryOptions
from panelformula.long_memory.search import Deviance, Dynamics
from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.numerics.fractional import Filter, fractional_difference, log_difference
from panelformula.numerics.interval_search import minimise
from panelformula.numerics.unit_regressions import mix_units, regress_units, sweep

#: Closer than this, x(d) and x(ϑ) are the same regressor to working precision.
MIN_GAP = 1e-4


@dataclass(frozen=True, eq=False)
class Equation:
    """A regression at given orders τ = (d, ϑ_1, ..., ϑ_K), unit by unit."""

    coefs: Floats  # (N, m)
    resid: Floats  # (N, L)
    regressors: Floats  # (m, N, L)
    bread: Floats  # (N, m, m)
    derivatives: Floats  # (K + 1, N, L): of the residual in τ, with the coefficients held

    def concentrated(self) -> tuple[Floats, Floats]:
        """Return the derivatives in τ of the refitted residual and (N, m, K + 1) coefficients."""
        fit = regress_units(self.derivatives, self.regressors)
        return fit.resid, fit.coefs

    def influence(self, orders: Floats) -> Floats:
        """Return each period's contribution to the (m, N, L) coefficients, given that to τ."""
        direct = mix_units(self.regressors, self.bread) * self.resid
        return direct + mix_units(orders, self.concentrated()[1].swapaxes(1, 2))


@dataclass(frozen=True, eq=False)
class System:
    """The defactored response and regressors, which are differenced d* times."""

    series: Floats  # (K + 1, N, L)
    used: Booleans  # (N, L): the periods that have all their lags
    df: Integers  # (N,), before the equations' own parameters
    options: MemoryOptions

    def inflation(self, first: Equation) -> Floats:
        """Return each unit's periods over the degrees of freedom left by the first equation."""
        return self.used.sum(axis=1) / (self.df - len(first.regressors) - 1)

    def search_regressor(self, k: int) -> Dynamics:
        """Find ϑ of regressor k, from 1, with its autoregression concentrated out (2.18)."""
        options, series = self.options, self.series[k : k + 1]
        deviance = Deviance.of(series, self.used, options.prewhiten, self.df, options)
        return deviance.minimise(pooled=False)

    def search_response(self, theta: Floats) -> Dynamics:
        """Find d by profiling regression (2.15), given the regressors' (N, K) orders."""
        options, (n_units, length) = self.options, self.used.shape
        whitened = fractional_difference(self.series[1:], theta.T - options.prewhiten)

        def columns(units: slice, orders: Floats) -> Floats:
            d = orders[:, None, None]
            filtered = Filter(self.series[:, units]).difference(d - options.prewhiten)
            # [x(d) − x(ϑ)]/(d − ϑ) spans the same space as x(ϑ), and is smooth through d = ϑ.
            gap = d - theta[units].T
            quotient = (filtered[:, 1:] - whitened[:, units]) / np.where(gap == 0, 1, gap)[
                ..., None
            ]
            return self._stack(np.concatenate([filtered, quotient], axis=1)) * self.used[units]

        shape = (len(self._sources()), n_units, length)
        curves = gram_curves(columns, shape, options.bounds)
        minima = minimise(
            lambda points: self.df * np.log(sweep(curves(points))[0][..., 0, 0]),
            options.bounds,
            spacing=0.05,
            width=curves.width,
            max_iter=options.max_iter,
        )
        return Dynamics.of(minima, np.empty((n_units, 0)), np.zeros(n_units, dtype=bool), options)

    def response_equation(self, orders: Floats) -> Equation:
        """Regress y(d) on x(d), x(ϑ) and lags of all three (2.16), at (N, K + 1) orders."""
        count, base = len(self.series) - 1, self.options.prewhiten
        at_d = fractional_difference(self.series, orders[:, 0] - base)
        at_theta = fractional_difference(self.series[1:], orders[:, 1:].T - base)
        # Which order each of y(d), x(d) and x(ϑ) depends on.
        owner = np.append(np.zeros(count + 1, dtype=int), np.arange(1, count + 1))
        columns = self._stack(np.concatenate([at_d, at_theta]))
        return self._equation(columns, owner[self._sources()])

    def regressor_equation(self, k: int, orders: Floats) -> Equation:
        """Regress x_k(ϑ_k) on its own lags (2.18)."""
        whitened = fractional_difference(self.series[k], orders[:, k] - self.options.prewhiten)
        columns = np.array([lagged(whitened, lag) for lag in range(self.options.ar + 1)])
        return self._equation(columns, np.full(len(columns), k))

    def _sources(self) -> Integers:
        """Return the place in (y(d), x(d), x(ϑ)) of each column of (2.15), the response first."""
        count = len(self.series) - 1
        everything = np.arange(2 * count + 1)
        current = everything if self.options.endogenous else everything[: count + 1]
        return np.concatenate([current, np.tile(everything, self.options.ar)])

    def _stack(self, series: Floats) -> Floats:
        current = series if self.options.endogenous else series[..., : len(self.series), :, :]
        lags = [lagged(series, lag + 1) for lag in range(self.options.ar)]
        return np.concatenate([current, *lags], axis=-3)

    def _equation(self, columns: Floats, owner: Integers) -> Equation:
        inside = columns * self.used
        fit = regress_units(inside[:1], inside[1:])
        signed = np.concatenate([np.ones((len(self.used), 1, 1)), -fit.coefs], axis=1)
        parts = mix_units(columns, signed * (owner[:, None] == np.arange(len(self.series))))
        derivatives = log_difference(parts) * self.used
        return Equation(fit.coefs[..., 0], fit.resid[0], inside[1:], fit.inverse, derivatives)
