"""The arrays that every way of imputing reads, and the step that they all end with.

Each method fits what the units share: slopes, time effects and a basis of series. A unit's
counterfactual then follows from its own regression on that basis, over its untreated periods.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.estimators.screening import screen_terms, whiten
from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.numerics.projection import orthonormalise, project
from panelformula.treatment.sample import TreatedSample


@dataclass(frozen=True, eq=False)
class NetPanel:
    """Variables net of the additive effects and of unit size, so that tolerances have no units."""

    y: Floats  # (N, T)
    x: Floats  # (K, N, T)
    weights: Floats  # (N, T): zero unless untreated, and averaging one in each unit
    sizes: Floats  # (N,): each unit's own weight
    series: Floats  # (T, p): the constant and the trend, orthogonal, of unit mean square
    has_time_effects: bool

    def take(self, rows: Integers | Booleans) -> NetPanel:
        """Return some of the units."""
        return replace(
            self,
            y=self.y[rows],
            x=self.x[:, rows],
            weights=self.weights[rows],
            sizes=self.sizes[rows],
        )


@dataclass(frozen=True, eq=False)
class CommonParts:
    """What the units share, in each of B fits."""

    slopes: Floats  # (B, K)
    time: Floats  # (B, T)
    basis: Floats  # (B, T, m): `NetPanel.series`, then the factors or averages
    converged: Booleans  # (B,)
    penalty: float = 0.0  # the ridge on the loadings that the nuclear norm amounts to

    def take(self, fits: Integers | slice) -> CommonParts:
        """Return some of the fits."""
        return CommonParts(
            self.slopes[fits], self.time[fits], self.basis[fits], self.converged[fits], self.penalty
        )

    def remainder(self, net: NetPanel) -> Floats:
        """Return y − x'β − ξ of every unit under every fit, (B, N, T)."""
        return net.y - np.tensordot(self.slopes, net.x, axes=1) - self.time[:, None]

    def own_remainder(self, net: NetPanel) -> Floats:
        """Return y − x'β − ξ of unit j under fit j, (B, T)."""
        return net.y - np.einsum("nk,knt->nt", self.slopes, net.x) - self.time

    def grams(self, weights: Floats, n_series: int) -> Floats:
        """Return the normal matrices of the units' own regressions, (B, N, m, m)."""
        grams = batch_grams(weights, self.basis)
        loadings = np.arange(n_series, self.basis.shape[2])
        grams[..., loadings, loadings] += self.penalty
        return grams

    def regress(self, values: Floats, weights: Floats, n_series: int) -> tuple[Floats, Floats]:
        """Regress (B, N, T) values on the basis; return the coefficients and the errors.

        The errors cover all periods, those with zero weight too.
        """
        moments = (values * weights) @ self.basis
        coefs = solve_damped(self.grams(weights, n_series), moments[..., None])[..., 0]
        return coefs, values - coefs @ self.basis.swapaxes(1, 2)

    def gaps(self, net: NetPanel) -> Floats:
        """Return the response less its counterfactual under every fit, (B, N, T)."""
        return self.regress(self.remainder(net), net.weights, net.series.shape[1])[1]


def batch_grams(weights: Floats, basis: Floats) -> Floats:
    """Return F_b'W_iF_b for (N, T) or (B, N, T) weights and (B, T, m) bases, (B, N, m, m)."""
    count, length, size = basis.shape
    pairs = (basis[..., :, None] * basis[..., None, :]).reshape(count, length, size * size)
    return (weights @ pairs).reshape(count, weights.shape[-2], size, size)


def solve_damped(grams: Floats, right: Floats) -> Floats:
    """Solve normal equations in a batch; a direction that has no data gets no weight."""
    damping = 1e-13 * np.einsum("...ii->...", grams)[..., None, None] + 1e-100
    if grams.shape[-1] == 1:
        return right / (grams + damping)
    return np.linalg.solve(grams + damping * np.eye(grams.shape[-1]), right)


def with_series(net: NetPanel, factors: Floats) -> Floats:
    """Put the constant and the trend before each of the (B, T, r) factors."""
    series = np.broadcast_to(net.series, (len(factors), *net.series.shape))
    return np.concatenate([series, factors], axis=2)


@dataclass(frozen=True, eq=False)
class Netting:
    """A sample's `NetPanel`, and the way back to the data's own units."""

    net: NetPanel
    panel: PanelData  # without the terms that the donors do not identify
    scale: float  # of the response
    to_slopes: Floats  # (K, K)
    notes: tuple[Note, ...]


def donor_panel(panel: PanelData, cells: Booleans) -> PanelData:
    """Return the panel of the donors' cells, on the same periods and without weights."""
    rows = cells.any(axis=1)
    mask = cells[rows]
    y, x = panel.y[rows] * mask, panel.x[:, rows] * mask
    return replace(panel, y=y, x=x, mask=mask, entities=panel.entities[rows], weights=None)


def remove_effects(sample: TreatedSample, effects: Effects, is_donor: Booleans) -> Netting:
    """Subtract the donors' time effects, and each unit's own effects in its untreated periods."""
    panel = sample.panel.without_intercept() if effects else sample.panel
    weights = sample.weights * sample.untreated
    sizes = weights.sum(axis=1) / sample.untreated.sum(axis=1)
    series = orthonormalise(effects.time_basis(panel))[0] * np.sqrt(panel.n_periods)

    values = np.concatenate([panel.y[None], panel.x])
    if effects.time:
        constant = np.ones((is_donor.sum(), 1))
        fit = project(values[:, is_donor], weights[is_donor], series, constant)
        values -= fit.period_coefs.swapaxes(1, 2)
    values -= project(values, weights, series).unit_coefs @ series.T
    values *= panel.mask

    donors = donor_panel(panel, sample.untreated & is_donor[:, None])
    fitted = values[:, is_donor] * donors.mask
    kept, notes = screen_terms(donors, fitted[1:])
    to_slopes = whiten(donors.keep_terms(kept), fitted[1:][kept])[1] * np.sqrt(donors.nobs)
    # The floor keeps the rounding error of an exact fit from being blown up.
    size = max(np.linalg.norm(fitted[0]), 1e-6 * np.linalg.norm(donors.y))
    scale = float(size / np.sqrt(donors.nobs)) or 1.0
    net = NetPanel(
        values[0] / scale,
        np.tensordot(to_slopes.T, values[1:][kept], axes=1),
        weights / sizes[:, None],
        sizes / sizes.mean(),
        series,
        effects.time,
    )
    return Netting(net, panel.keep_terms(kept), scale, to_slopes * scale, notes)
