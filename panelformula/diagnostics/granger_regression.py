"""The regression behind the tests of Granger causality, unit by unit and pooled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.diagnostics.model_series import ModelSeries
from panelformula.numerics.arrays import (
    Booleans,
    Floats,
    Integers,
    combine,
    cross_products,
    invert_gram,
)
from panelformula.numerics.projection import project
from panelformula.numerics.unit_regressions import regress_units, squares

#: A sum of squares that falls below this share of what it was is rounding error.
_NOTHING_LEFT = 1e-16
#: The same for a regressor, whose data may hold single precision.
_ABSORBED = 1e-9


@dataclass(frozen=True, eq=False)
class PooledLags:
    """A pooled fit, on variables that are net of each unit's own terms."""

    x: Floats  # (m, n, T)
    resid: Floats  # (n, T)
    params: Floats
    inverse: Floats  # of the regressors' cross-products
    lost: Booleans  # (m,): the coefficients that are not identified

    @property
    def influence(self) -> Floats:
        """Each unit's part in the estimate's error, (n, m)."""
        return np.einsum("mnt,nt->nm", self.x, self.resid) @ self.inverse

    def influence_without(self, zeros: Booleans) -> Floats:
        """Return `influence` at the fit in which the flagged coefficients are zero."""
        spread = self.inverse[np.ix_(zeros, zeros)]
        moved = self.inverse[:, zeros] @ invert_gram(spread) @ self.params[zeros]
        return np.einsum("mnt,nt->nm", self.x, self.resid + combine(self.x, moved)) @ self.inverse


@dataclass(frozen=True, eq=False)
class GrangerRegression:
    """y on each unit's ``own`` terms and on the lags of x. Cells outside ``rows`` hold zero."""

    y: Floats  # (N, T)
    x: Floats  # (K·p, N, T): the lags of the first variable, then those of the second
    own: Floats  # (m, N, T): a constant, the lags of y, and any averages
    rows: Booleans

    @classmethod
    def of(
        cls, series: ModelSeries, lags: int, averaged: Floats | None = None
    ) -> GrangerRegression:
        """Build the columns; the ``averaged`` variables enter with their current average too."""
        steps = range(1, lags + 1)
        x = np.array([series.lag(values, step) for values in series.x for step in steps])
        own = [np.ones(series.y.shape), *(series.lag(series.y, step) for step in steps)]
        for values in () if averaged is None else averaged:
            average = np.broadcast_to(_period_effects(values), values.shape)
            own += [series.lag(average, step) for step in (0, *steps)]
        rows = np.asarray(np.isfinite([series.y, *x, *own]).all(axis=0))
        return cls(np.where(rows, series.y, 0), np.where(rows, x, 0), np.where(rows, own, 0), rows)

    def by_unit(
        self, kept: Booleans | slice = slice(None), rows: Booleans | None = None
    ) -> tuple[Floats, Integers]:
        """Return the units' residuals and degrees of freedom, with the ``kept`` lags."""
        rows = self.rows if rows is None else rows
        fit = regress_units(self.y[None] * rows, np.concatenate([self.own, self.x[kept]]) * rows)
        return fit.resid[0], rows.sum(axis=1) - fit.rank

    def is_noisy(self, resid: Floats) -> Booleans:
        """Flag the units that these residuals do not show to be fitted exactly."""
        return squares(resid) > _NOTHING_LEFT * squares(self.y)

    def absorbed(self) -> Booleans:
        """Flag the lags of x that the units' own terms explain wholly, (K·p,)."""
        left = squares(regress_units(self.x, self.own).resid).sum(axis=1)
        return np.asarray(left <= _ABSORBED * squares(self.x).sum(axis=1))

    def pooled(self, units: Booleans, rows: Booleans, scales: Floats | float) -> PooledLags:
        """Pool the lags of x over some units and rows, with each unit multiplied by its scale."""
        cells = rows[units] * np.reshape(scales, (-1, 1))
        values = np.concatenate([self.y[None], self.x])[:, units] * cells
        net = regress_units(values, self.own[:, units] * rows[units]).resid
        y, x, sizes = net[0], net[1:], squares(values[1:]).sum(axis=1)
        gram = cross_products(x, x)
        inverse = invert_gram(gram)
        params = inverse @ cross_products(x, y[None])[:, 0]
        is_collinear = np.abs(np.diag(inverse @ gram) - 1) > 1e-3
        lost = is_collinear | (np.diag(gram) <= _ABSORBED * sizes)
        return PooledLags(x, y - combine(x, params), params, inverse, lost)


def is_shared(values: Floats) -> bool:
    """Whether (N, T) values are one series for all units, but for each unit's level."""
    seen = np.isfinite(values)
    own, net = (
        project([np.nan_to_num(v)], seen, np.ones((seen.shape[1], 1))).resid
        for v in (values, values - _period_effects(values))
    )
    return bool(squares(net).sum() <= _ABSORBED * squares(own).sum())


def _period_effects(values: Floats) -> Floats:
    """Return an average of (N, T) values that does not jump as units come and go, or NaN."""
    seen = np.isfinite(values)
    fit = project(
        [np.nan_to_num(values)], seen, np.ones((seen.shape[1], 1)), np.ones((len(seen), 1))
    )
    return np.where(seen.any(axis=0), fit.period_coefs[0, :, 0], np.nan)
