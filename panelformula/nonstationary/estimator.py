"""Panels that mix cointegrating and spurious regressions: y_it = α_i + β_i'x_it + u_it.

The notation follows Trapani. Variables are demeaned by unit; v̂, û and ũ are the residuals of
the pooled fit, of unit OLS and of unit feasible GLS. Moments are not divided by powers of T,
so that units may differ in length.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.errors import DataError, DataWarning, EstimationError, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.least_squares import fit_pooled
from panelformula.estimators.screening import rounding_floor
from panelformula.nonstationary.variogram import (
    at_lags,
    pair_counts,
    variogram,
    variogram_slope,
)
from panelformula.numerics.arrays import (
    CACHED_CELLS,
    Booleans,
    Floats,
    Integers,
    blocks,
    combine,
    unit_cross_products,
)
from panelformula.numerics.kernels import bartlett_sum
from panelformula.numerics.unit_regressions import regress_units, squares

MIN_OBSERVATIONS = 12
_MIN_PAIRS = 3
_MAX_SPAN_PER_PERIOD = 4
#: A stationary series has 2·var(r) = V(∞); above this multiple of V(h/2) a unit is spurious.
_SPURIOUS_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class UnitDepartures:
    """The pooled fit and each unit's departures from it, on evenly spaced periods."""

    mask: Booleans  # (N, T)
    x: Floats  # (K, N, T), demeaned
    pooled_resid: Floats  # (N, T), v̂
    gram: Floats  # (N, K, K), Q_i = X_i'X_i
    gram_inverse: Floats  # (N, K, K)
    #: (N, K, K), G_i = var(X_i'u) for a standard random walk u: the expectation in (3.28).
    walk_gram: Floats
    ols_gaps: Floats  # (N, K), δ_i = β̂_i − β̂
    gls_gaps: Floats  # (N, K), β̃_i − β̂

    @property
    def lengths(self) -> Integers:
        """T_i."""
        return np.count_nonzero(self.mask, axis=1)

    @property
    def horizons(self) -> Integers:
        """h_i = ⌊√T_i⌋, the lag beyond which stationary errors count as uncorrelated."""
        return np.sqrt(self.lengths).astype(int)

    def ols_resid(self) -> Floats:
        """Return û."""
        return self.pooled_resid - combine(self.x, self.ols_gaps)

    def gls_resid(self, rows: slice = slice(None)) -> Floats:
        """Return ũ in levels, of all units or of a run of them."""
        fitted = combine(self.x[:, rows], self.gls_gaps[rows])
        return np.subtract(self.pooled_resid[rows], fitted, out=fitted)

    def variogram(self, values: Floats) -> Floats:
        """Return the variograms of (N, T) demeaned values, up to the largest 2h_i."""
        return variogram(values, self.mask, 2 * int(self.horizons.max()))

    def spurious_covariance(self) -> Floats:
        """Return Q_i⁻¹G_iQ_i⁻¹, the covariance of β̂_i if u is a standard random walk."""
        return self.gram_inverse @ self.walk_gram @ self.gram_inverse


@dataclass(frozen=True, eq=False, kw_only=True)
class NonstationaryEstimate(Estimate):
    """The LSDV fit, with the spread of the slopes and the share of spurious regressions."""

    units: UnitDepartures
    slope_variance: Floats  # (K, K)
    spurious_fraction: float
    long_run_variances: Floats  # (N,), of Δu
    spurious: Booleans  # (N,), by the variogram rule
    gls_variogram: Floats  # (N, 2h + 1), of ũ


def fit_nonstationary(panel: PanelData) -> NonstationaryEstimate:
    """Return the LSDV slope, with variogram estimates of Σ_β and λ.

    Σ̂_β = cov(β̂_i) − mean(s_i Q_i⁻¹G_iQ_i⁻¹), with s_i the slope of the variogram of ũ, and
    λ̂ is the share of units with 2·var(ũ_i) > 1.5·V_i(⌊h/2⌋).
    """
    pooled, units = _usable_fit(panel)
    resid = units.gls_resid()
    curves = units.variogram(resid)
    growth = variogram_slope(curves, units.horizons)
    variances = squares(resid) / units.lengths
    spurious = 2 * variances > _SPURIOUS_RATIO * at_lags(curves, units.horizons // 2)

    gaps = units.ols_gaps - units.ols_gaps.mean(axis=0)
    noise = (growth[:, None, None] * units.spurious_covariance()).mean(axis=0)
    pooled = replace(pooled, unit_params=pooled.params + units.ols_gaps)
    return NonstationaryEstimate(
        **{field.name: getattr(pooled, field.name) for field in fields(pooled)},
        units=units,
        slope_variance=gaps.T @ gaps / (len(gaps) - 1) - noise,
        spurious_fraction=float(spurious.mean()),
        long_run_variances=growth,
        spurious=spurious,
        gls_variogram=curves,
    )


def unit_covariances(estimate: NonstationaryEstimate) -> Floats:
    """Return the covariance of each β̂_i, (N, K, K), for the class that the unit is in."""
    units = estimate.units
    step_variances = at_lags(estimate.gls_variogram, units.horizons) / units.horizons
    return np.where(
        estimate.spurious[:, None, None],
        step_variances[:, None, None] * units.spurious_covariance(),
        long_run_variances(units.ols_resid(), units.lengths, schwert_lags(units))[:, None, None]
        * units.gram_inverse,
    )


def with_innovations(estimate: NonstationaryEstimate) -> Estimate:
    """Return the fit with ũ_t − ρ̂_i·ũ_(t−1) as residuals, which are stationary in every unit."""
    panel, units = estimate.panel, estimate.units
    resid, places = units.gls_resid(), panel.time.positions - panel.time.positions[0]
    rho = autocorrelations(resid, units.mask)[:, None]
    paired = np.pad(units.mask[:, 1:] & units.mask[:, :-1], ((0, 0), (1, 0)))[:, places]
    shocks = (resid - rho * np.roll(resid, 1, axis=1))[:, places] * paired
    shocks -= shocks.sum(axis=1, keepdims=True) / paired.sum(axis=1, keepdims=True) * paired
    return Estimate(
        panel=panel.keep(paired, "without an earlier residual"),
        names=estimate.names,
        params=estimate.params,
        resid=shocks[:, paired.any(axis=0)],
        components=estimate.components,
        n_absorbed=estimate.n_absorbed,
    )


def long_run_variances(values: Floats, lengths: Integers, lags: int) -> Floats:
    """Return each unit's uncentred Bartlett variance: Trapani's (3.3) and (3.12)."""
    return bartlett_sum(values[..., None], lags)[:, 0, 0] / lengths


def schwert_lags(units: UnitDepartures) -> int:
    """Return ⌈12(T/100)^¼⌉ for the median T_i."""
    return int(np.ceil(12 * (np.median(units.lengths) / 100) ** 0.25))


def _usable_fit(panel: PanelData) -> tuple[Estimate, UnitDepartures]:
    """Fit, leaving out the units whose own regression or variogram does not exist."""
    _require_dense_axis(panel)
    notes: tuple[Note, ...] = ()
    while True:
        panel, short = _keep_units(panel, _long_enough(panel), "too short")
        pooled = fit_pooled(panel, Effects(entity=True))
        units, identified = _departures(pooled)
        panel, degenerate = _keep_units(pooled.panel, identified, "degenerate")
        notes += short + pooled.notes + degenerate
        if not degenerate:
            return replace(pooled, notes=notes), units


_CAUSES = {
    "too short": (
        f"fewer than {MIN_OBSERVATIONS} observations, or fewer than {_MIN_PAIRS} pairs of them at "
        "some distance up to 2√T"
    ),
    "degenerate": "a constant or collinear regressor, or an exact fit",
}


def _keep_units(panel: PanelData, kept: Booleans, cause: str) -> tuple[PanelData, tuple[Note, ...]]:
    if kept.sum() < 2:
        others = "" if kept.all() else f"; the others have {_CAUSES[cause]}"
        raise EstimationError(
            f"nonstationary() needs two units with a regression of their own, but has "
            f"{kept.sum()} of {len(kept)}{others}. Use more units or periods, or fewer terms."
        )
    if kept.all():
        return panel, ()
    text = (
        f"{(~kept).sum()} unit(s) are left out for having {_CAUSES[cause]}: "
        f"{list_some(panel.entities[~kept])}."
    )
    return panel.keep(kept[:, None], f"in units that are {cause}"), (Note(text, DataWarning),)


def _require_dense_axis(panel: PanelData) -> None:
    span = np.ptp(panel.time.positions) + 1
    if span > _MAX_SPAN_PER_PERIOD * panel.n_periods:
        raise DataError(
            f"nonstationary() needs at least one period in {_MAX_SPAN_PER_PERIOD} to be observed, "
            f"but {panel.n_periods:,} periods span {span:,} steps of {panel.time.step}. Check "
            "time= and freq=."
        )


def _evenly_spaced(values: Floats, panel: PanelData) -> Floats:
    """Insert zeros for the periods that no unit has, so that a shift is a time lag."""
    places = panel.time.positions - panel.time.positions[0]
    if places[-1] + 1 == len(places):
        return values
    spread = np.zeros((*values.shape[:-1], places[-1] + 1), dtype=values.dtype)
    spread[..., places] = values
    return spread


def _long_enough(panel: PanelData) -> Booleans:
    last_lags = 2 * np.sqrt(panel.unit_counts).astype(int)
    counts = pair_counts(_evenly_spaced(panel.mask, panel), int(last_lags.max()))
    fewest = at_lags(np.minimum.accumulate(counts, axis=1), last_lags)
    return (panel.unit_counts >= MIN_OBSERVATIONS) & (fewest >= _MIN_PAIRS)


def _departures(pooled: Estimate) -> tuple[UnitDepartures, Booleans]:
    """Return each unit's departure from the pooled fit, and flag the usable units."""
    panel = pooled.panel
    assert pooled.scores is not None
    mask, x, resid = (
        _evenly_spaced(values, panel)
        for values in (panel.mask, pooled.scores.regressors, pooled.resid)
    )
    n_units, size = len(mask), len(x)
    gram, inverse, walk_gram = np.empty((3, n_units, size, size))
    (ols_gaps, gls_gaps), identified = np.empty((2, n_units, size)), np.empty(n_units, dtype=bool)
    for rows in blocks(n_units, mask.shape[1], CACHED_CELLS):
        fits = regress_units(resid[None, rows], x[:, rows])
        inverse[rows], ols_gaps[rows] = fits.inverse, fits.coefs[..., 0]
        gls_gaps[rows] = ols_gaps[rows] + _cochrane_orcutt(x[:, rows], fits.resid[0], mask[rows])
        sums = np.cumsum(x[:, rows], axis=-1)
        gram[rows], walk_gram[rows] = (unit_cross_products(v, v) for v in (x[:, rows], sums))

        counts = panel.unit_counts[rows, None]
        x_floor, y_floor, pooled_floor = (
            rounding_floor(values[:, rows], counts, "nk")
            for values in (panel.x, panel.y[None], resid[None])
        )
        identified[rows] = (
            (fits.rank == size)
            & (panel.unit_counts[rows] > size + 2)
            & (np.einsum("nkk->nk", gram[rows]) > x_floor).all(axis=1)
            # The unit's residuals are found from the pooled ones, and so inherit their rounding.
            & (squares(fits.resid[0]) > (y_floor + pooled_floor)[:, 0])
        )
    return UnitDepartures(mask, x, resid, gram, inverse, walk_gram, ols_gaps, gls_gaps), identified


def autocorrelations(values: Floats, mask: Booleans) -> Floats:
    """Return each unit's least-squares AR(1) coefficient of (N, T) demeaned values."""
    earlier = values[:, :-1] * mask[:, 1:]
    return regress_units(values[None, :, 1:], earlier[None]).coefs[:, 0, 0]


def _cochrane_orcutt(x: Floats, resid: Floats, mask: Booleans) -> Floats:
    """Return β̃_i − β̂_i after one Cochrane-Orcutt step (Trapani, footnote 1)."""
    paired, rho = mask[:, 1:] & mask[:, :-1], autocorrelations(resid, mask)
    filtered = np.empty((len(x) + 1, *paired.shape))
    for values, out in zip([resid, *x], filtered, strict=True):
        np.subtract(values[:, 1:], rho[:, None] * values[:, :-1], out=out)
        out *= paired
        out -= out.sum(axis=1, keepdims=True) / paired.sum(axis=1, keepdims=True) * paired
    return regress_units(filtered[:1], filtered[1:]).coefs[..., 0]
