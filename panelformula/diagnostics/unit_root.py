"""Pesaran's (2007) CIPS test of unit roots, with p-values from a bootstrap or a table."""

from __future__ import annotations

import functools
from importlib import resources

import numpy as np
import pandas as pd
from scipy import special

from panelformula.diagnostics.cadf import LEAST_FREEDOM, MOST_LAGS, TestedSeries
from panelformula.diagnostics.cips_bootstrap import default_replications, null_moments
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.residuals import centred_in_units
from panelformula.diagnostics.validity import Doubt, common_terms, with_doubts, withheld
from panelformula.errors import EstimationError, PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Components, Estimate
from panelformula.estimators.group_classes import GroupClasses
from panelformula.numerics.arguments import check_choice, check_flag, check_integer
from panelformula.numerics.arrays import Floats
from panelformula.numerics.projection import project

_SHOWN_LEVELS = (0.01, 0.05, 0.1)


def cips(
    estimate: Estimate, lags: int | str | None, trend: bool | None, draws: int | None, seed: int
) -> HypothesisTest:
    """Average the units' t ratios on the lagged level, in regressions with the averages."""
    panel, parts = estimate.panel, estimate.components
    if parts.curves is not None or GroupClasses.of(panel, Effects.of(parts)).of_periods:
        raise EstimationError(
            "CIPS allows each unit a constant and a linear trend, but no other series of its own. "
            "Test the fit without polynomial trends or effects such as entity^month."
        )
    trend = parts.trend is not None if trend is None else check_flag("trend", trend)
    series = TestedSeries(tested_series(estimate), panel.time, trend)
    if draws is None and lags is None:
        draws = default_replications(panel.mask.size)
    order, notes = _lag_order(series, lags)
    fits = series.regress(order)
    size = int(fits.usable.sum())
    if size < 2:
        needed = 5 + trend + 3 * order + LEAST_FREEDOM
        raise EstimationError(
            f"CIPS with {order} lag(s) needs two units with {needed} "
            f"consecutive periods and varying residuals, but this fit has {size}. Use "
            f"{'fewer lags or ' * (order > 0)}a longer panel."
        )
    statistic = float(fits.t_ratios.mean())
    if draws is None:
        probabilities, quantiles = null_quantiles(trend, order, size, 1 / np.mean(1 / fits.freedom))
        pvalue, source = _pvalue(statistic, probabilities, quantiles), "simulated"
        critical = np.interp(_SHOWN_LEVELS, probabilities, quantiles)
        if not probabilities[0] <= pvalue <= probabilities[-1]:
            notes.append("The statistic lies beyond the table, so the p-value is extrapolated.")
        if _has_holes(series.levels[fits.usable]):
            notes.append("Gaps inside the series make the test conservative.")
    else:
        check_integer("replications", draws, minimum=2)
        mean, spread = null_moments(
            estimate, series, fits, order, draws, check_integer("seed", seed)
        )
        pvalue = float(special.ndtr((statistic - mean) / spread))
        critical = mean + spread * special.ndtri(_SHOWN_LEVELS)
        source = f"normal, fitted to {draws} bootstrap draws"
        notes.append("The bootstrap is the package's own; give lags= for tabulated p-values.")

    if size < panel.n_entities:
        notes.append(f"{panel.n_entities - size} unit(s) are too short or constant, and left out.")
    if parts.groups is not None:
        notes.append(
            "Of the groups' effects, only the part that all units share stays in the series."
        )
    elif terms := common_terms(estimate):
        notes.append(f"The {terms} stay in the series: CIPS removes one common factor itself.")
    shown = {
        f"critical_{100 * level:.0f}": float(value)
        for level, value in zip(_SHOWN_LEVELS, critical, strict=True)
    }
    test = HypothesisTest(
        title="CIPS test of unit roots (Pesaran 2007)",
        method="cips",
        statistic=statistic,
        pvalue=pvalue,
        null="every unit's residuals have a unit root",
        alternative="they are stationary for a share of the units",
        distribution=f"{source}, with a constant{' and a trend' * trend}",
        details={"lags": order, "trend": trend, **shown, "units_left_out": panel.n_entities - size},
        table=pd.DataFrame(
            {"cadf": fits.t_ratios, "nobs": fits.counts}, index=panel.entities[fits.usable]
        ),
        notes=tuple(notes),
    )
    if has_own_slopes(estimate):
        return withheld(
            test,
            "Each unit's own slopes make integrated residuals look stationary, so CIPS has no "
            "p-value here. Test the fit without mean_group().",
        )
    if order == 0 and lags != 0:
        cause = "With no lags, negatively autocorrelated changes look like mean reversion"
        effect = " (leave lags unset to allow for them)" * (lags is not None)
        return with_doubts(test, [Doubt(cause, True, effect)], named=False)
    return test


def _has_holes(levels: Floats) -> bool:
    seen = ~np.isnan(levels)
    return bool(((seen[:, 1:] & ~seen[:, :-1]).sum(axis=1) + seen[:, 0] > 1).any())


def has_own_slopes(estimate: Estimate) -> bool:
    """Whether the residuals come from unit-by-unit regressions on some variable."""
    return estimate.mean_group and bool(estimate.panel.without_intercept().terms)


def tested_series(estimate: Estimate) -> Floats:
    """Return the residuals with any common terms put back, NaN where missing or constant.

    Without those terms the cross-section averages, which CIPS regresses on, would be zero.
    """
    panel, parts = estimate.panel, estimate.components
    levels = estimate.resid if parts.time is None else estimate.resid + parts.time
    if parts.groups is not None:
        # The groups' effects stay out, but for the part that is common to all units.
        shared = Components(time=parts.time, groups=parts.groups).total(panel) * panel.mask
        fit = project(
            [shared], panel.mask, np.ones((panel.n_periods, 1)), np.ones((len(shared), 1))
        )
        levels = estimate.resid + fit.period_coefs[0, :, 0]
    if estimate.shocks != "none" and parts.factors is not None and parts.loadings is not None:
        levels = levels + parts.loadings @ parts.factors.T
    varies = centred_in_units(levels * panel.mask, panel)[1]
    return np.where(panel.mask & varies[:, None], levels, np.nan)


def _lag_order(series: TestedSeries, lags: int | str | None) -> tuple[int, list[str]]:
    """Return the number of lagged changes, and a note on how it was chosen."""
    length = float(np.median((~np.isnan(series.levels)).sum(axis=1)))
    if lags is None:
        return _feasible(series, min(max(int(length ** (1 / 3) + 1e-9) - 1, 1), MOST_LAGS)), []
    if isinstance(lags, str):
        criterion = check_choice("lags", lags, ("aic", "bic"))
        note = f"The lag order minimises the sum of the units' {criterion.upper()}."
        return _choose_lags(series, length, criterion), [note]
    if check_integer("lags", lags) > MOST_LAGS:
        raise PanelError(f"lags must be at most {MOST_LAGS}, where the table ends, not {lags}.")
    return lags, []


def _feasible(series: TestedSeries, most: int) -> int:
    """Return the largest order up to ``most`` at which half of the units have a regression."""
    while most and series.regress(most).usable.mean() < 0.5:
        most -= 1
    return most


def _choose_lags(series: TestedSeries, length: float, criterion: str) -> int:
    """Compare lag orders on one sample; the AIC has Hurvich and Tsai's small-sample form."""
    room = (length - 5 - series.trend - 2 * LEAST_FREEDOM) // 3
    most = _feasible(series, int(max(min(4 * (length / 100) ** 0.25, MOST_LAGS, room), 0)))
    if most == 0:
        return 0
    candidates = [series.regress(lags, most) for lags in range(most + 1)]
    shared = np.logical_and.reduce([fits.usable for fits in candidates])
    scores = []
    for fits in candidates:
        counts, size = fits.counts, fits.counts - fits.freedom + 1
        cost = size * (np.log(counts) if criterion == "bic" else 2 * counts / (counts - size - 1))
        scores.append(np.sum((counts * np.log(fits.ssr) + cost)[shared[fits.usable]]))
    return int(np.argmin(scores))


@functools.cache
def _table() -> pd.DataFrame:
    with (resources.files(__package__) / "cips_quantiles.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, index_col=[0, 1, 2, 3])


def null_quantiles(trend: bool, lags: int, n_units: int, freedom: float) -> tuple[Floats, Floats]:
    """Return probabilities and CIPS's quantiles, linear in lags, 1/N and 1/freedom."""
    table = _table().loc[int(trend)]
    grids = [np.unique(table.index.get_level_values(level)) for level in range(3)]
    values = table.to_numpy().reshape(*map(len, grids), -1)
    axes = (grids[0], lags), (-1 / grids[1], -1 / n_units), (-1 / grids[2], -1 / freedom)
    for grid, point in axes:
        upper = int(np.clip(np.searchsorted(grid, point), 1, len(grid) - 1))
        share = (point - grid[upper - 1]) / (grid[upper] - grid[upper - 1])
        values = (1 - share) * values[upper - 1] + share * values[upper]
    return table.columns.to_numpy(dtype=float), np.sort(values)


def _pvalue(statistic: float, probabilities: Floats, quantiles: Floats) -> float:
    """Interpolate on the probit scale; beyond the table, go on along its last three steps."""
    scores = special.ndtri(probabilities)
    if quantiles[0] <= statistic <= quantiles[-1]:
        return float(special.ndtr(np.interp(statistic, quantiles, scores)))
    end, inner = (0, 3) if statistic < quantiles[0] else (-1, -4)
    slope = (scores[end] - scores[inner]) / (quantiles[end] - quantiles[inner])
    return float(special.ndtr(scores[end] + slope * (statistic - quantiles[end])))
