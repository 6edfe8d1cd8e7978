"""The statistic of the default test of equal slopes.

If unit i's slopes differ from the pooled ones, its scores u_it = x_it e_it have the same nonzero
mean in every period. Products of scores that lie some periods apart are then positive on average,
while under the null they have mean zero whatever the errors' variances.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.data.time_axis import TimeAxis
from panelformula.diagnostics.persistence import quasi_difference, unit_roots
from panelformula.diagnostics.residuals import lagged
from panelformula.diagnostics.slope_sample import SlopeSample, pooled_residuals
from panelformula.errors import EstimationError
from panelformula.numerics.arrays import Floats, inverse_root, invert_gram, unit_cross_products
from panelformula.numerics.projection import project
from panelformula.numerics.unit_regressions import mix_units, regress_units, squares

_PERIODS_PER_GAP, _WIDEST_GAP = 14, 3


@dataclass(frozen=True, eq=False)
class Whitened:
    """Each unit's filtered data, net of its common series and scaled to errors of variance one."""

    resid: Floats  # (N, T), at the pooled GLS slopes
    x: Floats  # (K, N, T)
    basis: Floats  # (m, N, T): the filtered common series, orthonormal in each unit
    roots: Floats  # (N,), of the filters
    scales: Floats  # (N,), the innovations' standard deviations


@dataclass(frozen=True, eq=False)
class ScoreProducts:
    """Each unit's centred sum of distant products, with its variance under the null."""

    terms: Floats  # (N,)
    variances: Floats  # (N,)
    skewness: float  # of the sum of the terms
    data: Whitened
    #: (K, N): the rise in each term for a unit of squared deviation in each slope.
    signals: Floats

    @property
    def statistic(self) -> float:
        """The sum of the terms, standardised."""
        return float(self.terms.sum() / np.sqrt(self.variances.sum()))


def score_products(units: SlopeSample) -> ScoreProducts:
    """Return Σ_{|t−s|>g} u_it'W_i u_is for each unit, on quasi-differenced data.

    W_i = (Q_i + Q̄)⁻¹ with Q_i = X_i'X_i, which favours the units with precise slopes without
    letting one of them decide. The gap g guards against serial correlation that the filter leaves.
    """
    data, panel, time = _whiten(units), units.panel, units.panel.time
    length = 0 if panel.is_dynamic else np.median(panel.unit_counts)
    gap = int(min(length // _PERIODS_PER_GAP, _WIDEST_GAP))
    gram = unit_cross_products(data.x, data.x)
    root = inverse_root(gram + gram.mean(axis=0))[0]
    weighted = mix_units(data.x, root)
    scores = weighted * data.resid

    # Estimating the pooled slopes takes this much from each term.
    reach = gram @ root
    pooling = np.sum(reach * (invert_gram(gram.sum(axis=0)) @ reach), axis=(1, 2))
    terms = _distant_products(scores, gap, time) + pooling
    terms -= _projection_bias(data, weighted, gap, time)

    inflation = panel.unit_counts / units.freedom
    spread = unit_cross_products(scores, scores) * inflation[:, None, None]
    whole = 2 * np.sum(spread**2, axis=(1, 2))
    near = sum(
        (2 - (lag == 0)) * squares(np.sum(scores * lagged(scores, time, lag), axis=0))
        for lag in range(gap + 1)
    )
    variances = whole - 2 * near * inflation**2
    if variances.sum() <= 1e-10 * whole.sum():
        raise EstimationError(
            "The test needs regressors that move in several periods of a unit, but these move in "
            'too few. Use a longer panel, or method="delta-adjusted".'
        )
    skewness = float(8 * np.vdot(spread @ spread, spread) / whole.sum() ** 1.5)
    signals = np.array([_distant_products(weighted * x, gap, time) for x in data.x])
    return ScoreProducts(terms, variances, skewness, data, signals)


def _whiten(units: SlopeSample) -> Whitened:
    """Filter each unit by its own AR(1); a dynamic model has modelled its persistence already."""
    panel, mask, time = units.panel, units.panel.mask, units.panel.time
    values = np.concatenate([units.y[None], units.x])
    weights = np.ones((panel.n_entities, 1))
    if units.traits.size:
        # Unweighted time effects would pass the noisiest units' errors on to all the others.
        steps = (units.pooled_resid - lagged(units.pooled_resid, time)) * mask
        weights = np.sqrt(panel.unit_counts / squares(steps))[:, None]
        values = project(values * weights, mask, units.common, weights * units.traits).resid
    roots = np.zeros(panel.n_entities)
    if not panel.is_dynamic:
        roots = unit_roots(pooled_residuals(values[0], values[1:]), mask, units.common, time)
    common = quasi_difference(units.common.T[:, None], roots, mask, time)
    fits = regress_units(quasi_difference(values, roots, mask, time), common)
    scales = np.sqrt(squares(pooled_residuals(fits.resid[0], fits.resid[1:])) / units.freedom)
    net, basis = fits.resid / scales[:, None], mix_units(common, fits.root)
    return Whitened(
        pooled_residuals(net[0], net[1:]), net[1:], basis, roots, scales / weights[:, 0]
    )


def _distant_products(scores: Floats, gap: int, time: TimeAxis) -> Floats:
    """Return each unit's Σ u_t'u_s over periods more than ``gap`` apart, from (K, N, T) scores."""
    total = np.sum(scores.sum(axis=2) ** 2, axis=0)
    for lag in range(gap + 1):
        total -= (2 - (lag == 0)) * np.einsum("knt,knt->n", scores, lagged(scores, time, lag))
    return total


def _projection_bias(data: Whitened, weighted: Floats, gap: int, time: TimeAxis) -> Floats:
    """Estimate the mean that partialling out the common series gives the distant products.

    With P that projection and B the band of x_t'W x_s that is left out, it is
    Σ_t σ_t² (2PB − PBP)_tt, and e_t²/(1 − P_tt) stands in for σ_t².
    """
    basis = data.basis
    banded = np.sum(weighted**2, axis=0) * basis
    for lag in (*range(-gap, 0), *range(1, gap + 1)):
        band = np.sum(weighted * lagged(weighted, time, lag), axis=0)
        banded += band * lagged(basis, time, lag)
    inner = mix_units(basis, unit_cross_products(basis, banded))
    diagonal = np.sum(basis * (2 * banded - inner), axis=0)
    leverage = np.minimum(np.sum(basis**2, axis=0), 0.99)
    return np.sum(diagonal * data.resid**2 / (1 - leverage), axis=1)
