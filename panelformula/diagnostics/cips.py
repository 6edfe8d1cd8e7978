"""Pesaran's (2007) CIPS test of unit roots, with p-values from a bootstrap or a table."""

from __future__ import annotations

import numpy as np
from scipy import special

from panelformula.diagnostics.cadf import TestedSeries
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.tables import read_table
from panelformula.diagnostics.unit_tests import (
    SHOWN_LEVELS,
    UnitRootOptions,
    UnitTests,
    tested_series,
)
from panelformula.diagnostics.validity import common_terms
from panelformula.estimators.estimate import Estimate
from panelformula.numerics.arrays import Floats


def cips(estimate: Estimate, options: UnitRootOptions) -> HypothesisTest:
    """Average the units' t ratios on the lagged level, in regressions with the averages."""
    levels = tested_series(estimate, whole=not options.constant)
    series = TestedSeries(levels, estimate.panel.time, options.trend, options.constant)
    units, notes = UnitTests.of("CIPS", estimate, series, options), []
    fits, statistic = units.fits, float(units.fits.t_ratios.mean())
    # Without a constant the law depends on where the series start, so no table can give it.
    if options.replications is None and options.lags is not None and options.constant:
        freedom = 1 / np.mean(1 / fits.freedom)
        probabilities, quantiles = null_quantiles(options.trend, units.order, units.size, freedom)
        pvalue, source = _pvalue(statistic, probabilities, quantiles), "simulated"
        critical = np.interp(SHOWN_LEVELS, probabilities, quantiles)
        if not probabilities[0] <= pvalue <= probabilities[-1]:
            notes.append("The statistic lies beyond the table, so the p-value is extrapolated.")
        if _has_holes(series.levels[fits.usable]):
            notes.append("Gaps inside the series make the test conservative.")
    else:
        drawn = units.walks.simulate(units.t_ratios, units.draws, options.seed)
        mean, spread = units.walks.moments(drawn, dependent=True)
        pvalue = float(special.ndtr((statistic - mean) / spread))
        critical = mean + spread * special.ndtri(SHOWN_LEVELS)
        source = f"normal, fitted to {units.draws} bootstrap draws"
        hint = "; give lags= for tabulated p-values" * options.constant
        notes.append(f"The bootstrap is the package's own{hint}.")

    if estimate.components.groups is not None:
        notes.append(
            "Of the groups' effects, only the part that all units share stays in the series."
        )
    elif terms := common_terms(estimate):
        notes.append(f"The {terms} stay in the series: CIPS removes one common factor itself.")
    return units.report(
        title="CIPS test of unit roots (Pesaran 2007)",
        method="cips",
        statistic=statistic,
        pvalue=pvalue,
        source=source,
        critical=critical,
        columns={"cadf": fits.t_ratios},
        notes=notes,
    )


def _has_holes(levels: Floats) -> bool:
    seen = ~np.isnan(levels)
    return bool(((seen[:, 1:] & ~seen[:, :-1]).sum(axis=1) + seen[:, 0] > 1).any())


def null_quantiles(trend: bool, lags: int, n_units: int, freedom: float) -> tuple[Floats, Floats]:
    """Return probabilities and CIPS's quantiles, linear in lags, 1/N and 1/freedom."""
    table = read_table("cips_quantiles", 4).loc[int(trend)]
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
