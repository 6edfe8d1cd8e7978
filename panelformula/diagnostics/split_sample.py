"""An LM test of dependence that has the right size after effects, averages and factors.

The LM statistic squares each correlation, so its mean under the null is the correlation's
variance, which serial correlation, changing volatility and estimation all move. Multiplying the
correlation in the first half of the periods by that in the second gives a mean of zero instead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import linalg

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.pairwise import dependence_test, skewed_law
from panelformula.diagnostics.residuals import Residuals, lagged
from panelformula.errors import EstimationError, InferenceWarning, warn
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.estimators.group_classes import GroupClasses, own_series, period_traits
from panelformula.numerics.arrays import (
    Booleans,
    Floats,
    inverse_root,
)
from panelformula.numerics.correlations import off_diagonal_sum, unit_length
from panelformula.numerics.projection import orthonormalise, project
from panelformula.numerics.unit_regressions import regress_units

_UNITS_FOR_CUMULANTS = 1000
_LEAST_FREEDOM, _AMPLE_FREEDOM = 2, 4
_LEAST_UNITS = 8
_WEIGHTING_ROUNDS = 2
_PREWHITEN_FROM = 0.15
_UNITS_PER_FACTOR, _PERSISTENT = 12, 0.5
OR_CDW = ' The test with method="cdw" needs less.'

#: The residuals of one half of the periods, and their mask.
_Half: TypeAlias = tuple[Floats, Booleans]


@dataclass(frozen=True, eq=False)
class _Series:
    """Residuals, and the directions along which estimation has moved them."""

    resid: Floats  # (N, T)
    mask: Booleans
    common: Floats  # (T, m): series on which every unit has coefficients
    own: Floats  # (K, N, T): the regressors, if every unit has its own slopes

    @property
    def n_own(self) -> int:
        return self.common.shape[1] + len(self.own)

    @property
    def is_tight(self) -> bool:
        """Whether the units have too few periods to fit their coefficients in each half."""
        length = np.median(np.count_nonzero(self.mask, axis=1))
        return bool(self.n_own > 2 and (length - 1) / 2 - self.n_own < _AMPLE_FREEDOM)

    def during(self, periods: slice) -> _Series:
        return _Series(
            self.resid[:, periods],
            self.mask[:, periods],
            self.common[periods],
            self.own[..., periods],
        )


def split_lm(residuals: Residuals) -> HypothesisTest:
    """Return Σ_{i<j} h_ij / √(Σ_{i<j} h_ij²), with h_ij the product of the halves' correlations.

    The p-value is that of flipping each unit's sign in one half, from its first three cumulants.
    """
    series, autocorrelation = _prewhiten(_series(residuals), residuals)
    traits, adds_to_zero = _traits(residuals), residuals.estimate.shocks == "cce"
    halves = _halves(series)
    first, second = (_directions(half, traits, adds_to_zero) for half in halves)
    used = np.asarray(first.any(axis=1) & second.any(axis=1))
    size = int(used.sum())
    if size < (needed := _LEAST_UNITS + traits.shape[1]):
        raise EstimationError(_shortage(series, halves, residuals.estimate, size, needed) + OR_CDW)

    sample = np.flatnonzero(used)
    if size > _UNITS_FOR_CUMULANTS:
        sample = residuals.order[used[residuals.order]]
        sample = sample[np.linspace(0, size - 1, _UNITS_FOR_CUMULANTS).astype(int)]
    products = (first[sample] @ first[sample].T) * (second[sample] @ second[sample].T)
    np.fill_diagonal(products, 0)
    if residuals.estimate.components.groups is not None:
        roots = np.sqrt(_group_inflation(residuals)[sample])
        products *= np.outer(roots, roots)
    pairs, triples = np.cumprod((size - np.arange(3)) / (len(sample) - np.arange(3)))[1:]
    variance = pairs * np.vdot(products, products) / 2
    if variance == 0:
        raise EstimationError("No two units overlap in both halves of the periods." + OR_CDW)
    skewness = triples * np.vdot(products @ products.T, products) / variance**1.5
    statistic = off_diagonal_sum(first, second) / np.sqrt(variance)

    distribution, df = skewed_law(skewness)
    notes = []
    if size < residuals.n_units:
        notes.append(
            f"{residuals.n_units - size} unit(s) have too few periods in one half of the sample, "
            "and do not enter the statistic."
        )
    test = dependence_test(
        "Split-sample LM test of cross-section dependence",
        "split-lm",
        statistic,
        distribution,
        details={"df": df, "prewhitening": autocorrelation},
        notes=tuple(notes),
    )
    text = _doubt(series, size, residuals.estimate.n_factors, autocorrelation)
    if text is None or statistic > 3 + size / 8:
        return test
    warn(text, InferenceWarning)
    return replace(test, notes=(text, *test.notes), _warnings=(text,))


def _shortage(
    series: _Series, halves: tuple[_Half, _Half], estimate: Estimate, size: int, needed: int
) -> str:
    """Say whether the test lacks units or periods, and what would let it run."""
    if (n_units := len(series.mask)) < needed:
        return f"The split-sample LM test needs {needed} units, but this fit has {n_units}."
    first, second = (mask.shape[1] for _, mask in halves)
    remedy = "more periods"
    if series.n_own > 1:
        remedy = "fewer coefficients in each unit"
    if estimate.shocks == "cce":
        remedy = "fewer regressors, or fewer lags of the averages, which cce(lags=...) sets"
    return (
        f"The split-sample LM test needs {needed} units with {_LEAST_FREEDOM} degrees of freedom "
        f"in each part of the sample, but this fit has {size}: each unit fits {series.n_own} "
        f"coefficient(s), and the parts have {first} and {second} periods. Use {remedy}."
    )


def _doubt(series: _Series, n_units: int, n_factors: int, autocorrelation: float) -> str | None:
    """Return why the test rejects a true null too often after this fit, if it does."""
    if series.is_tight:
        # So many coefficients hide serial correlation, so its absence is no comfort.
        return (
            "T is small beside each unit's coefficients, so a rejection is not reliable if the "
            "errors are serially correlated."
        )
    if n_units < _UNITS_PER_FACTOR * n_factors and autocorrelation > _PERSISTENT:
        return (
            "The units are few beside the factors, which take up part of their persistent "
            "errors, so a rejection is not reliable."
        )
    return None


def centred_directions(residuals: Residuals) -> Floats:
    """Return a row for each unit, whose inner products are correlations with a null mean of zero.

    They come from all periods, prewhitened, and net of a shock that is the same for all units.
    """
    series, traits = _prewhiten(_series(residuals), residuals)[0], _traits(residuals)
    traits = np.column_stack([np.ones(len(traits)), traits])
    return _directions(_clean(series), traits, residuals.estimate.shocks == "cce")


def _series(residuals: Residuals) -> _Series:
    estimate, kept = residuals.estimate, residuals.kept
    panel, parts = estimate.panel, estimate.components
    factors = parts.factors if estimate.shocks != "none" else None
    common = own_series(panel, Effects.of(parts), factors)
    own = panel.without_intercept().x if estimate.mean_group else panel.x[:0]
    if len(own) and estimate.shocks == "none" and (parts.factors is not None or parts.groups):
        # This mean group has taken the time effects out of its regressors too.
        own = Effects.of(parts).remove(own, panel).resid
    return _Series(estimate.resid[kept], residuals.pairs.mask, common, own[:, kept])


def _prewhiten(series: _Series, residuals: Residuals) -> tuple[_Series, float]:
    """Filter all units by one AR(1), which keeps any factors but parts the halves."""
    time = residuals.estimate.panel.time
    mask = series.mask & lagged(series.mask, time)
    if 2 * mask.sum() < series.mask.sum():
        return series, 0.0
    z = residuals.pairs.values
    past = lagged(z, time) * mask
    slope = np.vdot(z, past) / max(np.vdot(past, past), 1e-300)
    # Each series that a unit was regressed on has lowered the slope by about (1 + slope)/T.
    slope = float(np.clip(slope + (1 + slope * series.n_own) * len(z) / mask.sum(), -1, 1))
    if abs(slope) < _PREWHITEN_FROM:
        return series, 0.0
    common = series.common - slope * lagged(series.common.T, time).T
    common[:, 0] = 1
    resid, own = ((v - slope * lagged(v, time)) * mask for v in (series.resid, series.own))
    return _Series(resid, mask, common, own), slope


def _halves(series: _Series) -> tuple[_Half, _Half]:
    """Cut where as many pairs lie on either side, and leave a gap of one to three periods."""
    pairs = np.count_nonzero(series.mask, axis=0) ** 2
    gap = int(np.clip(np.count_nonzero(pairs) // 15, 1, 3))
    middle = int(np.searchsorted(np.cumsum(pairs), pairs.sum() / 2))
    if series.is_tight:
        middle, gap = middle + series.n_own // 2, 1
    end = max(middle - (gap - 1) // 2, 1)
    later = slice(min(end + gap, len(pairs) - 1), None)
    first = _clean(series.during(slice(end)))
    if not series.is_tight:
        return first, _clean(series.during(later))
    # With uncorrelated errors, the later residuals of one fit to all periods are uncorrelated
    # with those of a fit to the earlier periods alone.
    resid, mask = (values[:, later] for values in _clean(series))
    used = (mask.sum(axis=1) >= _LEAST_FREEDOM)[:, None]
    return first, (resid * used, mask & used)


def _group_inflation(residuals: Residuals) -> Floats:
    """Return each unit's factor on the variance of its pairs' terms.

    Period effects of a group of n units correlate their residuals by −1/(n − 1), and so their
    terms. The squares of a unit's correlations add up to n/(n − 1).
    """
    estimate, inflation = residuals.estimate, np.ones(len(residuals.kept))
    for classes in GroupClasses.of(estimate.panel, Effects.of(estimate.components)).of_units:
        mask = estimate.panel.mask
        present = np.zeros((classes.max() + 1, mask.shape[1]))
        np.add.at(present, classes, mask)
        inflation += np.mean(1 / np.maximum(present[classes] - 1, 1), axis=1, where=mask)
    return inflation[residuals.kept]


def _traits(residuals: Residuals) -> Floats:
    """Return the (N, q) directions in which errors in time effects or factors reach the units."""
    estimate = residuals.estimate
    parts = estimate.components
    loadings = parts.loadings if estimate.shocks == "factors" else None
    if estimate.shocks == "cce":
        loadings = _loadings_on_strong_averages(estimate)
    return period_traits(estimate.panel, Effects.of(parts), loadings)[residuals.kept]


def _loadings_on_strong_averages(estimate: Estimate) -> Floats:
    """Return the loadings on the combinations of averages that carry a strong factor.

    Their variance exceeds ln N times what independent units would give. The other averages do
    not stand in for a factor, so dependence along their loadings is evidence against the fit.
    """
    panel, parts = estimate.panel, estimate.components
    assert parts.factors is not None and parts.loadings is not None
    fixed = own_series(panel, Effects.of(parts), parts.factors[:, :0])
    net = project([panel.y, *panel.x], panel.mask, fixed).resid
    counts = np.count_nonzero(panel.mask, axis=0)
    means, flat = panel.period_means(net), (net / counts).reshape(len(net), -1)
    root, _ = inverse_root(flat @ flat.T)
    ratios, vectors = linalg.eigh(root.T @ means @ means.T @ root)
    strong = means.T @ root @ vectors[:, ratios > np.log(counts.mean())]
    shocks = (estimate.resid + parts.loadings @ parts.factors.T) * panel.mask
    coefs = project([shocks], panel.mask, np.hstack([fixed, strong])).unit_coefs[0]
    return coefs[:, fixed.shape[1] :]


def _directions(half: _Half, traits: Floats, adds_to_zero: bool) -> Floats:
    """Return rows whose inner products are the half's correlations, less their null means.

    Projecting standardised errors off the traits gives them the covariance I − P, whatever the
    estimator did along those traits. The last columns add P back.
    """
    resid, mask = half
    used = np.asarray(mask.any(axis=1))
    if not used.any() or not (traits.shape[1] or adds_to_zero):
        return unit_length(resid)
    counts, leverage = np.maximum(mask.sum(axis=1), 1), np.zeros(len(resid))
    scale, z = np.ones(len(resid)), resid
    for _ in range(_WEIGHTING_ROUNDS):
        variance = np.einsum("nt,nt->n", z, z) / counts / (1 - leverage)
        scale = np.where(variance > 0, scale * np.sqrt(variance), scale)
        basis = traits / scale[:, None]
        if adds_to_zero:
            basis = np.column_stack([basis, scale])
        basis = orthonormalise(basis * used[:, None])[0]
        leverage = np.minimum(np.sum(basis**2, axis=1), 0.99)
        by_period = project([resid.T / scale], mask.T, basis).resid[0]
        z = np.ascontiguousarray(by_period.T)
    return np.hstack([unit_length(z), basis / np.sqrt(1 - leverage)[:, None]]) * used[:, None]


def _clean(half: _Series) -> _Half:
    """Refit each unit's own coefficients within the half, and blank the units left with nothing."""
    net = project([half.resid, *half.own], half.mask, half.common).resid
    resid, own = net[0], net[1:]
    if len(own):
        # A regressor that is constant in this half leaves only rounding error.
        own *= (np.sum(own**2, axis=2) > 1e-24 * np.sum(half.own**2, axis=2))[..., None]
        resid = regress_units(resid[None], own).resid[0]
    freedom = half.mask.sum(axis=1) - half.n_own
    varies = np.sum(resid**2, axis=1) > 1e-16 * np.sum(half.resid**2, axis=1)
    used = (varies & (freedom >= _LEAST_FREEDOM))[:, None]
    return resid * used, half.mask & used
