"""Unit-root tests for independent units: Im-Pesaran-Shin, Fisher and Levin-Lin-Chu.

The statistics are as published. Their limit laws are poor guides at the usual sample sizes, so
the p-values come from a bootstrap of independent random walks.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from panelformula.diagnostics.cadf import TestedSeries
from panelformula.diagnostics.fisher_sum import ScaledChiSquare, log_pvalues
from panelformula.diagnostics.independence import check_independence
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.residuals import lagged
from panelformula.diagnostics.tables import read_table
from panelformula.diagnostics.unit_tests import (
    SHOWN_LEVELS,
    UnitRootOptions,
    UnitTests,
    tested_series,
)
from panelformula.estimators.estimate import Estimate
from panelformula.numerics.arrays import Floats
from panelformula.numerics.kernels import bartlett_sum
from panelformula.numerics.projection import project
from panelformula.numerics.unit_regressions import sweep

_BOOTSTRAP = (
    "The statistic is as published, and the p-value comes from the package's own bootstrap; "
    "published_pvalue is the asymptotic one."
)


def ips(estimate: Estimate, options: UnitRootOptions) -> HypothesisTest:
    """Return Im, Pesaran and Shin's (2003) W = √N (t̄ − mean E_i)/√(mean V_i)."""
    units = _plain_tests("IPS", estimate, options)
    table = read_table("ips_moments", 2).loc[[(int(options.trend), units.order)]]
    expected, variance = (
        np.interp(units.fits.counts, table["rows"], table[name]).mean()
        for name in ("mean", "variance")
    )
    scale, ratios = np.sqrt(units.size / variance), units.t_ratios(units.observed)[0]
    statistic = float(scale * (ratios.mean() - expected))
    drawn = units.walks.simulate(units.t_ratios, units.draws, options.seed)
    mean, spread = units.walks.moments(scale * (drawn - expected), dependent=False)
    return _first_generation_report(
        units,
        title="Im-Pesaran-Shin test of unit roots (2003)",
        method="ips",
        statistic=statistic,
        pvalue=float(special.ndtr((statistic - mean) / spread)),
        source=f"normal, fitted to {units.draws} bootstrap draws",
        critical=mean + spread * special.ndtri(SHOWN_LEVELS),
        details={"mean_adf": ratios.mean(), "published_pvalue": float(special.ndtr(statistic))},
        ratios=ratios,
    )


def fisher(estimate: Estimate, options: UnitRootOptions) -> HypothesisTest:
    """Return Maddala and Wu's (1999) −2 Σ ln p_i, with MacKinnon's p-values."""
    units = _plain_tests("Fisher's test", estimate, options)
    ratios, n_terms = units.t_ratios(units.observed)[0], options.constant + options.trend
    logs = log_pvalues(ratios, n_terms)
    statistic = float(-2 * logs.sum())
    drawn = log_pvalues(units.walks.simulate(units.t_ratios, units.draws, options.seed), n_terms)
    law = ScaledChiSquare(*units.walks.moments(-2 * units.size * drawn, dependent=False))
    return _first_generation_report(
        units,
        title="Fisher test of unit roots (Maddala and Wu 1999)",
        method="fisher",
        statistic=statistic,
        pvalue=law.pvalue(statistic),
        source=f"scaled chi2, fitted to {units.draws} bootstrap draws",
        critical=law.critical,
        details={
            "inverse_normal": float(special.ndtri_exp(logs).sum() / np.sqrt(units.size)),
            "published_pvalue": float(special.chdtrc(2 * units.size, statistic)),
        },
        ratios=ratios,
    )


def llc(estimate: Estimate, options: UnitRootOptions) -> HypothesisTest:
    """Return Levin, Lin and Chu's (2002) adjusted t ratio of a root that all units share."""
    units = _plain_tests("LLC", estimate, options)
    adjusted, draws = functools.partial(_adjusted_t, units), units.draws
    statistic = float(adjusted(units.observed)[0])
    drawn = units.walks.simulate(adjusted, draws, options.seed)
    mean, spread = units.walks.moments(drawn[:, None], dependent=False)
    # Each draw gives one number, not one for each unit, so the spread is itself uncertain.
    return _first_generation_report(
        units,
        title="Levin-Lin-Chu test of unit roots (2002)",
        method="llc",
        statistic=statistic,
        pvalue=float(special.stdtr(draws - 1, (statistic - mean) / spread)),
        alternative="all units are stationary, with the same root",
        source=f"t, fitted to {draws} bootstrap draws",
        critical=mean + spread * special.stdtrit(draws - 1, SHOWN_LEVELS),
        details={"published_pvalue": float(special.ndtr(statistic))},
        ratios=units.t_ratios(units.observed)[0],
    )


def _adjusted_t(units: UnitTests, levels: Floats) -> Floats:
    """Return (t − n S̄ se(ρ̂) μ*/σ̃²)/σ* for (B, n, T) series, over the n pooled rows."""
    series, fits = units.series, units.fits
    swept = sweep(series.grams_of(levels, fits, units.order))[0]
    ssr, roots, variation = swept[..., 0, 0], swept[..., 0, 1], -1 / swept[..., 1, 1]
    variances, n_rows = ssr / units.divisors, fits.counts.sum()
    weights = variation / variances
    total = weights.sum(axis=1)
    root = (weights * roots).sum(axis=1) / total
    pooled_ssr = (ssr / variances + weights * (roots - root[:, None]) ** 2).sum(axis=1)
    error = np.sqrt(pooled_ssr / (n_rows - units.options.small_sample) / total)

    seen, time = series.sample(0)[fits.usable], series.time
    length = seen.sum(axis=1).mean() + 1
    changes = project(levels - lagged(levels, time), seen, series.deterministic).resid
    sums = bartlett_sum(changes[..., None], round(3.21 * length ** (1 / 3)), time.positions)
    ratio = np.sqrt(sums[..., 0, 0] / seen.sum(axis=1) / variances).mean(axis=1)
    table = read_table("llc_moments", 1).loc[series.deterministic.shape[1]]
    mean, spread = (np.interp(length, table["periods"], table[c]) for c in ("mean", "deviation"))
    return (root / error - n_rows**2 * ratio * error * mean / pooled_ssr) / spread


def _plain_tests(name: str, estimate: Estimate, options: UnitRootOptions) -> UnitTests:
    """Run plain Dickey-Fuller regressions; the fit's time and group effects stay removed."""
    without = replace(estimate, components=replace(estimate.components, time=None, groups=None))
    series = TestedSeries(
        tested_series(without), estimate.panel.time, options.trend, options.constant, averages=False
    )
    return UnitTests.of(name, estimate, series, options)


def _first_generation_report(units: UnitTests, ratios: Floats, **outcome: Any) -> HypothesisTest:
    """Return the test with each unit's own, and warn if the units are dependent."""
    parts, steps, series = units.estimate.components, units.walks.steps, units.series
    is_demeaned = parts.time is not None or parts.groups is not None
    notes = ["The series are net of the fit's time or group effects."] * is_demeaned
    if units.estimate.shocks != "none":
        notes.append("What the fit's averages or factors explain stays in the series.")
    pvalues = np.exp(log_pvalues(ratios, series.deterministic.shape[1]))
    columns = {"adf": ratios, "pvalue": pvalues}
    test = units.report(columns=columns, notes=[*notes, _BOOTSTRAP], **outcome)
    remedy = 'Use method="cips" or "panic", which allow for common factors.'
    return check_independence(test, steps.shocks, steps.known, series.time, is_demeaned, remedy)
