"""The null laws of the unit-root tests, from random walks whose steps resemble each unit's own.

The tables assume serially uncorrelated, homoskedastic steps, no gaps, known slopes and averages
that are a driftless random walk. The bootstrap assumes none of these. It holds the observed
averages or factors fixed, and since a test that has them removes them, the draws need no common
part.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelformula.diagnostics.cadf import Regressions, TestedSeries
from panelformula.diagnostics.residuals import lagged
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.numerics.arrays import (
    Booleans,
    Floats,
    Integers,
    blocks,
    cross_products,
    invert_gram,
)
from panelformula.numerics.correlations import unit_length
from panelformula.numerics.projection import project
from panelformula.numerics.unit_regressions import regress_units, squares

_CELLS_TO_DRAW, _FEWEST_DRAWS, _MOST_DRAWS = 500_000, 19, 199
_LARGEST_ROOT = 0.95
_FURTHER_LAGS, _PERIODS_PER_LAG = 2, 6


@dataclass(frozen=True, eq=False)
class _Steps:
    """Each unit's autoregression in its changes, net of any average change."""

    coefs: Floats  # (n, p)
    shocks: Floats  # (n, T)
    known: Booleans  # (n, T): where a shock was observed
    loadings: Floats  # (n,), on the average change


def default_replications(n_cells: int) -> int:
    """Return fewer draws for a larger panel, whose many units make each draw informative."""
    return int(np.clip(_CELLS_TO_DRAW // n_cells, _FEWEST_DRAWS, _MOST_DRAWS))


class NullWalks:
    """Draws of the tested series under unit roots, for the units that have a regression."""

    def __init__(
        self, estimate: Estimate, series: TestedSeries, fits: Regressions, lags: int
    ) -> None:
        self._estimate, self._series, self._usable = estimate, series, fits.usable
        self.steps = _choose_steps(series, fits, max(lags, 1))

    def simulate(self, statistic: Callable[[Floats], Floats], draws: int, seed: int) -> Floats:
        """Apply ``statistic`` to (B, n, T) blocks of walks, and stack its (B, ...) values."""
        steps, usable, rng = self.steps, self._usable, np.random.default_rng(seed)
        order = self._estimate.panel.canonical_order()
        places = np.argsort((np.cumsum(usable) - 1)[order[usable[order]]])
        x, influence = _slope_influence(self._estimate, usable)
        values = []
        for rows in blocks(draws, steps.shocks.size, budget=2**16):
            normal = rng.standard_normal((len(range(draws)[rows]), *steps.shocks.shape))[:, places]
            walks = _walks(steps, normal, self._series.time.positions)
            walks -= np.tensordot(cross_products(walks, influence), x, axes=1)
            values.append(statistic(walks if self._series.constant else self._anchored(walks)))
        return np.concatenate(values)

    def moments(self, terms: Floats, dependent: bool) -> tuple[float, float]:
        """Return the mean and the deviation of the units' average, from (B, n) draws of its terms.

        With ``dependent``, the deviation allows for the correlation that is left between units.
        """
        variance = terms.var(axis=0, ddof=1).mean() / terms.shape[1]
        widening = _dependence(self.steps) if dependent else 1
        return float(terms.mean()), float(np.sqrt(variance * (widening + 1 / len(terms))))

    def _anchored(self, walks: Floats) -> Floats:
        """Start each walk where its unit starts, which matters to a test without a constant."""
        series = self._series
        own = series.levels[self._usable] - np.outer(self.steps.loadings, series.average)
        units, first = np.arange(len(own)), np.isfinite(own).argmax(axis=1)
        return walks + (own[units, first] - walks[:, units, first])[..., None]


def _choose_steps(series: TestedSeries, fits: Regressions, order: int) -> _Steps:
    """Add lags while the last coefficient is negative enough to matter in a mean over N units.

    Noise around a random walk gives a long tail of such coefficients, and mimics mean reversion.
    """
    steps = _fit_steps(series, fits.usable, order)
    most = min(order + _FURTHER_LAGS, np.median(fits.counts) // _PERIODS_PER_LAG)
    while order < most and steps.coefs[:, -1].mean() < -(len(steps.coefs) ** -0.5):
        order += 1
        steps = _fit_steps(series, fits.usable, order)
    return steps


def _fit_steps(series: TestedSeries, usable: Booleans, order: int) -> _Steps:
    time, seen = series.time, series.sample(0)[usable]
    common = np.column_stack([series.drift * series.averages, *[np.ones(len(time))] * series.trend])
    fit = project([np.nan_to_num(series.changes[usable])], seen, common)
    net, known = fit.resid, series.sample(order)[usable]
    past = np.concatenate([lagged(net, time, lag) for lag in range(1, order + 1)]) * known
    coefs = shrunk_autoregressions(regress_units(net * known, past).coefs[..., 0], known.sum(1))
    return _Steps(
        coefs, net[0] - np.einsum("pnt,np->nt", past, coefs), seen, fit.unit_coefs[0, :, 0]
    )


def shrunk_autoregressions(coefs: Floats, counts: Integers) -> Floats:
    """Shrink (n, p) coefficients towards the units' mean by their noise, and make them stable."""
    order = coefs.shape[1]
    noise, mean = 1 / counts[:, None].clip(1), coefs.mean(axis=0)
    spread = np.maximum(coefs.var(axis=0) - noise.mean(), 0)
    coefs = mean + spread / (spread + noise) * (coefs - mean)
    companion = np.tile(np.eye(order, k=-1), (len(coefs), 1, 1))
    companion[:, 0] = coefs
    excess = np.abs(np.linalg.eigvals(companion)).max(axis=1, keepdims=True) / _LARGEST_ROOT
    return coefs / np.maximum(excess, 1) ** np.arange(1, order + 1)


def _walks(steps: _Steps, normal: Floats, positions: Floats) -> Floats:
    """Return (B, n, T) walks: observed shocks get random signs, and the others are normal."""
    elapsed = np.diff(positions, prepend=positions[0] - 1)
    scale = np.sqrt(np.outer(squares(steps.shocks) / steps.known.sum(axis=1), elapsed))
    changes = np.where(steps.known, np.sign(normal) * steps.shocks, normal * scale)
    for period in range(1, len(positions)):
        for lag in range(1, min(period, steps.coefs.shape[1]) + 1):
            changes[..., period] += steps.coefs[:, lag - 1] * changes[..., period - lag]
    return changes.cumsum(axis=-1)


def _slope_influence(estimate: Estimate, usable: Booleans) -> tuple[Floats, Floats]:
    """Return the (K, n, T) regressors, and each cell's weight in the pooled slopes' error.

    Slopes that are fitted to random walks make the residuals look a little more stationary.
    """
    panel, parts = estimate.panel.without_intercept(), estimate.components
    if not panel.terms:
        return panel.x[:, usable], panel.x[:, usable]
    effects = Effects(True, parts.time is not None, parts.trend is not None)
    net = effects.remove(panel.x, panel, parts.factors).resid
    # The part that all units share is in the observed averages already.
    own = Effects(entity=True, time=True).remove(panel.x, panel).resid
    influence = np.tensordot(invert_gram(cross_products(net, net)), net, axes=1)
    return own[:, usable], influence[:, usable]


def _dependence(steps: _Steps) -> float:
    """Return the factor by which correlation between the units' shocks widens the variance.

    Two units' t ratios are correlated by about the square of their shocks' correlation.
    """
    z = unit_length(steps.shocks)
    gram = z.T @ z if len(z) > z.shape[1] else z @ z.T
    squared = np.vdot(gram, gram) - len(z)
    by_chance = np.sum(np.sum(z**2, axis=0) ** 2) - np.sum(z**4)
    return float(1 + max(squared - by_chance, 0) / len(z))
