"""The units' error-correction regressions of Westerlund (2007), and draws under their null."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelformula.calibration.timeline import recur
from panelformula.diagnostics.cadf import LEAST_FREEDOM
from panelformula.diagnostics.model_series import ModelSeries
from panelformula.diagnostics.null_walks import shrunk_autoregressions
from panelformula.diagnostics.residuals import lagged
from panelformula.numerics.arrays import Floats, combine, inverse_root, unit_cross_products
from panelformula.numerics.kernels import bartlett_sum
from panelformula.numerics.unit_regressions import regress_units, sweep


@dataclass(frozen=True, eq=False)
class Adjustments:
    """The figures of each unit's regression in each draw, (n, B)."""

    speeds: Floats  # α_i, the coefficient on the lagged level
    variation: Floats  # S_i, that level's sum of squares net of the other regressors
    ssr: Floats


class ErrorCorrections:
    """Regressions of Δy on deterministic terms, y₋₁, x₋₁, lags of Δy, and leads and lags of Δx.

    The columns that do not involve y are orthonormalised once, since every draw shares them.
    Only the ``usable`` units are kept. ``lost`` fixes the rows at those of that many lags.
    """

    def __init__(
        self, series: ModelSeries, n_terms: int, lags: int, leads: int, lost: int | None = None
    ) -> None:
        self.time, self.n_terms, self.lags = series.time, n_terms, lags
        lag, lost = series.lag, lags if lost is None else lost
        dy, dx = series.y - lag(series.y), series.x - lag(series.x)
        dates = self.time.positions - self.time.positions.mean()
        terms = dates ** np.arange(n_terms)[:, None, None] * np.ones(dy.shape)
        levels = np.concatenate([terms, lag(series.x)])
        own = np.array([series.y, *(lag(dy, step) for step in range(lost + 1))])
        steps = np.concatenate([lag(dx, step) for step in range(-leads, lost + 1)])
        # The long-run variance also uses the rows that lack only a lead or lag of Δx.
        wide = np.isfinite(own).all(axis=0) & np.isfinite(levels).all(axis=0)
        rows = wide & np.isfinite(steps).all(axis=0)

        fixed = np.where(rows, np.concatenate([levels, steps[: len(dx) * (leads + lags + 1)]]), 0)
        moving = np.where(rows, np.array([dy, lag(series.y), *own[2 : lags + 2]]), 0)
        root, rank = inverse_root(unit_cross_products(fixed, fixed))
        every = np.concatenate([fixed, moving])
        freedom = rows.sum(axis=1) - rank - lags - 1
        is_regular = inverse_root(unit_cross_products(every, every))[1] == rank + lags + 2
        self.usable = usable = is_regular & (freedom >= LEAST_FREEDOM)

        self.y, self.rows, self.freedom = series.y[usable], rows[usable], freedom[usable]
        self._wide, self._changes = wide[usable], dy[usable]
        self._short_run = np.concatenate([fixed[:n_terms], fixed[len(levels) :]])[:, usable]
        self._basis = fixed[:, usable].transpose(1, 2, 0) @ root[usable]
        in_levels = np.where(wide, levels, 0)[:, usable].transpose(1, 2, 0)
        self._level_part = (in_levels @ root[usable, : len(levels)]).swapaxes(1, 2)

    @property
    def observed(self) -> Floats:
        """The response in the form of one draw, (n, 1, T)."""
        return np.nan_to_num(self.y)[:, None]

    def fit(self, y: Floats) -> Adjustments:
        """Run the regressions on (n, B, T) responses."""
        swept = self._regress(y)[2]
        return Adjustments(swept[..., 0, 1], -1 / swept[..., 1, 1], swept[..., 0, 0])

    def persistence(self, bandwidth: int) -> Floats:
        """Return the (n, 1) a_i, which estimate one less the coefficients on lagged changes."""
        own, explained, swept = self._regress(self.observed)
        # u is the residual plus the fitted terms in Δx.
        weights = -swept[..., :1, :]
        weights[..., 0] = 1
        u = (weights @ own)[:, :, 0] - (weights @ explained)[:, :, 0] @ self._level_part
        changes, seen = own[:, :, 0], np.isfinite(self._changes)[:, None]
        if self.n_terms == 2:
            changes -= (changes * seen).sum(axis=2, keepdims=True) / seen.sum(axis=2, keepdims=True)
        of_u, of_changes = (
            bartlett_sum((values * cells)[..., None], bandwidth, self.time.positions)[..., 0, 0]
            / cells.sum(axis=2)
            for values, cells in ((u, self._wide[:, None]), (changes, seen))
        )
        return np.sqrt(of_u / of_changes)

    def _regress(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """Return y's columns, their coordinates in the other columns, and their swept products."""
        past = lagged(y, self.time)
        changes = y - past
        earlier = (lagged(changes, self.time, step) for step in range(1, self.lags + 1))
        own = np.stack([changes, past, *earlier], axis=2)
        used = own * self.rows[:, None, None]
        explained = (used.reshape(len(y), -1, y.shape[2]) @ self._basis).reshape(*own.shape[:3], -1)
        net = used @ used.swapaxes(2, 3) - explained @ explained.swapaxes(2, 3)
        return own, explained, sweep(net)[0]

    def draw(self, signs: Floats) -> Floats:
        """Return (n, B, T) responses that do not error-correct, for (B, T) random signs.

        All units share a period's sign, which keeps their dependence and their changing variances.
        The draws need no part that follows x, since every regression removes it.
        """
        coefs, shocks = self._null_model
        steps = (shocks[:, None] * signs).reshape(-1, shocks.shape[1])
        steps = recur(steps, np.repeat(coefs, len(signs), axis=0), np.ones(steps.shape, dtype=bool))
        walks = steps.cumsum(axis=1).reshape(len(shocks), len(signs), -1)
        # Without a constant the start matters, and zero gives the lowest critical values.
        first = np.isfinite(self.y).argmax(axis=1)
        return walks - walks[np.arange(len(walks)), :, first][..., None]

    @cached_property
    def _null_model(self) -> tuple[Floats, Floats]:
        """The fit without the levels: (n, p) coefficients on Δy, and (n, T) shocks.

        The deterministic terms are fitted but not drawn. An estimated drift would make a
        driftless series trend in the draws, and the test would then reject too often.
        """
        changes, rows = np.nan_to_num(self._changes), self.rows
        own = np.array([lagged(changes, self.time, step) for step in range(self.lags + 1)]) * rows
        others = regress_units(own, self._short_run)
        coefs = regress_units(others.resid[:1], others.resid[1:]).coefs[..., 0]
        if self.lags:
            coefs = shrunk_autoregressions(coefs, rows.sum(axis=1) - others.rank - self.lags)
        weights = np.column_stack([np.ones(len(coefs)), -coefs])

        # The walk goes on where there is no residual, so those cells borrow the latest one.
        places, positions = np.arange(rows.shape[1]), self.time.positions
        latest = np.maximum.accumulate(np.where(rows, places, rows.argmax(axis=1)[:, None]), axis=1)
        shocks = np.take_along_axis(combine(others.resid, weights), latest, axis=1)
        shocks *= np.sqrt(np.diff(positions, prepend=positions[0] - 1))
        return coefs, shocks
