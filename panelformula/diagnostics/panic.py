"""Bai and Ng's (2004) PANIC: unit roots in the common and in the idiosyncratic part."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelformula.diagnostics.cadf import LEAST_FREEDOM, TestedSeries
from panelformula.diagnostics.fisher_sum import ScaledChiSquare, bridge_log_pvalues, log_pvalues
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.residuals import lagged
from panelformula.diagnostics.unit_tests import UnitRootOptions, UnitTests, tested_series
from panelformula.errors import EstimationError
from panelformula.estimators.estimate import Estimate
from panelformula.estimators.factor_whitening import edge_count
from panelformula.numerics.arguments import check_flag, check_integer
from panelformula.numerics.arrays import Booleans, Floats
from panelformula.numerics.components import principal_components, spectrum
from panelformula.numerics.projection import project
from panelformula.numerics.unit_regressions import squares

_MOST_FACTORS = 6
#: Changes whose sum of squares falls below this share of what it was are rounding error.
_NOTHING_LEFT = 1e-16


def panic(
    estimate: Estimate, options: UnitRootOptions, n_factors: int | None = None, scale: bool = True
) -> HypothesisTest:
    """Pool the p-values of the cumulated idiosyncratic changes: (−2 Σ ln p_i − 2N)/√(4N)."""
    time, trend = estimate.panel.time, options.trend
    raw = TestedSeries(tested_series(estimate), time, trend).changes
    seen, raw = ~np.isnan(raw), np.nan_to_num(raw)
    drift = np.ones((len(time), int(trend)))
    changes = project([raw], seen, drift).resid[0]
    seen &= (squares(changes) > _NOTHING_LEFT * squares(raw))[:, None]
    factors, notes = _factor_changes(changes, seen, n_factors, check_flag("scale", scale))

    common = np.hstack([drift, factors])
    own = project([changes], seen, common).resid[0]
    # A unit needs changes to spare after its loadings, and some that the factors do not explain.
    is_long = seen.sum(axis=1) >= common.shape[1] + LEAST_FREEDOM
    seen &= (is_long & (squares(own) > _NOTHING_LEFT * squares(changes)))[:, None]
    levels = np.where(seen, own.cumsum(axis=1), np.nan)
    series = TestedSeries(levels, time, trend=False, constant=False, averages=False)
    units = UnitTests.of("PANIC", estimate, series, options)

    def logs(ratios: Floats) -> Floats:
        return bridge_log_pvalues(ratios) if trend else log_pvalues(ratios, 0)

    def terms(walks: Floats) -> Floats:
        steps = project(walks - lagged(walks, time), seen[units.fits.usable], common).resid
        return -2 * units.size * logs(units.t_ratios(steps.cumsum(axis=-1)))

    ratios, size = units.t_ratios(units.observed)[0], units.size
    total = float(-2 * logs(ratios).sum())
    statistic = (total - 2 * size) / np.sqrt(4 * size)
    drawn = units.walks.simulate(terms, units.draws, options.seed)
    law = ScaledChiSquare(*units.walks.moments(drawn, dependent=True))
    factor_details, verdict = _test_factors(factors, seen.sum(axis=0) > 0, units)
    if estimate.shocks != "none":
        notes.append("What the fit's averages or factors explain stays in the series.")
    tested = options.variable or "the residuals"
    return units.report(
        title="PANIC test of unit roots (Bai and Ng 2004)",
        method="panic",
        statistic=float(statistic),
        pvalue=law.pvalue(total),
        null=f"the idiosyncratic part of {tested} has a unit root in every unit",
        alternative="it is stationary in a share of the units",
        source=f"scaled chi2, fitted to {units.draws} bootstrap draws",
        critical=(law.critical - 2 * size) / np.sqrt(4 * size),
        details={
            "published_pvalue": float(special.ndtr(-statistic)),
            "n_factors": factors.shape[1],
            **factor_details,
        },
        columns={"adf": ratios, "pvalue": np.exp(logs(ratios))},
        notes=[verdict, *notes, "The bootstrap is the package's own."],
    )


def _factor_changes(
    changes: Floats, seen: Booleans, count: int | None, scale: bool
) -> tuple[Floats, list[str]]:
    """Return the (T, r) principal components of the changes, and a note if r was chosen."""
    kept = seen.sum(axis=1) >= LEAST_FREEDOM
    values, seen, notes = changes[kept], seen[kept], []
    if scale:
        values = values / np.sqrt(squares(values) / seen.sum(axis=1))[:, None]
    n_units, n_changes = len(values), int(np.median(seen.sum(axis=1))) if len(values) else 0
    room = min(n_units - 2, n_changes - LEAST_FREEDOM - 1)
    wanted = 1 if count is None else check_integer("n_factors", count, minimum=1)
    if wanted > room:
        raise EstimationError(
            f"PANIC with {wanted} factor(s) needs {wanted + 2} units that vary, with typically "
            f"{wanted + LEAST_FREEDOM + 1} changes, but this fit has {n_units} with {n_changes}. "
            f"Use {'fewer factors or ' * (wanted > 1)}a larger panel."
        )
    if count is None:
        size = min(n_units, n_changes)
        most = min(_MOST_FACTORS, size // 4)
        count = edge_count(spectrum(values)[: size - 1], most) or 1
        notes.append("The number of factors is Onatski's (2010) count, and at least one.")
    factors = principal_components(values, count)[0]
    # Empty cells count as zeros above, which shrinks the factors in periods with few units. A
    # regression of each period on the loadings undoes that, and changes nothing in a full panel.
    loadings = project([values], seen, factors).unit_coefs[0]
    return project([values], seen, unit_basis=loadings).period_coefs[0], notes


def _test_factors(changes: Floats, seen: Booleans, units: UnitTests) -> tuple[dict[str, Any], str]:
    """Test each cumulated factor. All are stationary only if the weakest of the tests rejects."""
    options, count = units.options, changes.shape[1]
    levels = np.where(seen, changes.T.cumsum(axis=1), np.nan)
    series = TestedSeries(levels, units.series.time, options.trend, averages=False)
    fits, ratios = series.regress(units.order), np.full(count, np.nan)
    ratios[fits.usable] = fits.t_ratios
    if not options.small_sample:
        ratios[fits.usable] *= np.sqrt(fits.counts / fits.freedom)
    pvalues = np.exp(log_pvalues(ratios, 1 + options.trend))
    labels = pd.RangeIndex(1, count + 1, name="factor")
    details = {
        "factor_adf": float(ratios.max()),
        "factor_pvalue": float(pvalues.max()),
        "factor_table": pd.DataFrame({"adf": ratios, "pvalue": pvalues}, labels),
    }
    which = "the factor" if count == 1 else "the factor with the largest p-value in factor_table"
    return details, (
        "The series are stationary only if the factors are too; factor_pvalue tests for a unit "
        f"root in {which}."
    )
