"""Choose a test of serial correlation; and the published ones, which need independent units."""

from __future__ import annotations

import numpy as np
from scipy import special

from panelformula.diagnostics.independence import check_independence
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.residuals import centred_in_units, lagged
from panelformula.diagnostics.serial_lm import (
    is_instrumented,
    require_units,
    serial_lm,
    serial_wording,
)
from panelformula.diagnostics.validity import Doubt, with_doubts, withheld
from panelformula.errors import PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.numerics.arguments import check_choice, check_integer
from panelformula.numerics.arrays import Booleans, Floats, combine, cross_products, invert_gram
from panelformula.numerics.projection import project

_METHODS = ("cce-lm", "born-breitung", "wooldridge", "wooldridge-plm")


def serial_correlation(
    estimate: Estimate, method: str | None, lag: int, seed: int
) -> HypothesisTest:
    """Run the named test, or the default."""
    method = check_choice("method", "cce-lm" if method is None else method, _METHODS)
    check_integer("lag", lag, minimum=1)
    if method == "cce-lm":
        return serial_lm(estimate, lag, check_integer("seed", seed))
    if method == "born-breitung":
        test = _born_breitung(estimate, lag)
    elif lag == 1:
        test = _wooldridge(estimate, method)
    else:
        raise PanelError(
            f"Wooldridge's test is for the first lag; leave method unset for lag={lag}."
        )
    if estimate.panel.is_dynamic:
        return withheld(
            test,
            f'A lagged dependent variable biases the residuals, so "{method}" has no p-value here. '
            "Leave method unset for a test that allows for it.",
        )
    return test


def _born_breitung(estimate: Estimate, lag: int) -> HypothesisTest:
    """Return their LM(k), the t ratio of z_i = Σ_t [e_t e_t−k + e²_t−k/(T_i − 1)] over units."""
    panel, parts = estimate.panel, estimate.components
    resid, varies = centred_in_units(estimate.resid, panel)
    pairs = panel.mask & lagged(panel.mask, panel.time, lag)
    usable = varies & pairs.any(axis=1) & (panel.unit_counts > 2)
    require_units(usable, lag, max(3, lag + 1))
    resid, pairs = resid[usable], pairs[usable]
    past = lagged(resid, panel.time, lag) * pairs
    z = np.sum(resid * past + past**2 / (panel.unit_counts[usable, None] - 1), axis=1)
    statistic = float(z.sum() / np.linalg.norm(z - z.mean()))
    is_demeaned = parts.time is not None or estimate.shocks != "none"
    test = HypothesisTest(
        title="LM test of serial correlation (Born and Breitung 2016)",
        method="born-breitung",
        statistic=statistic,
        pvalue=float(2 * special.ndtr(-abs(statistic))),
        distribution="N(0, 1), two-sided",
        details={"lag": lag, "units_left_out": int((~usable).sum())},
        **serial_wording("errors", lag),
    )
    test = check_independence(test, resid, panel.mask[usable], panel.time, is_demeaned)
    if parts.trend is None and estimate.shocks == "none" and not estimate.mean_group:
        return test
    cause = "Each unit has coefficients besides its intercept, which make the residuals correlated"
    return with_doubts(test, [Doubt(cause, True)], named=True)


def _wooldridge(estimate: Estimate, method: str) -> HypothesisTest:
    """Test whether the residuals of the differenced model have a coefficient of −1/2 on their lag.

    plm gives both regressions an intercept, and its variance no small-sample factor.
    """
    panel, effects = estimate.panel.without_intercept(), Effects.of(estimate.components)
    has_more = estimate.shocks != "none" or estimate.mean_group or effects.trend or effects.groups
    if has_more or is_instrumented(estimate):
        raise PanelError(
            "Wooldridge's test is for pooled least squares with entity or time effects only. Leave "
            "method unset for a test that allows for this fit."
        )
    as_plm, time = method == "wooldridge-plm", panel.time
    seen = panel.mask & lagged(panel.mask, time)
    pairs = seen & lagged(seen, time)
    usable = pairs.sum(axis=1) > 0
    require_units(usable, 1, 3)
    values = np.concatenate([panel.y[None], panel.x])
    changes = (values - lagged(values, time)) * seen
    if effects.time:
        changes = project(changes, seen, unit_basis=np.ones((len(seen), 1))).resid
    resid = _pooled_resid(changes, seen, as_plm)
    past = _pooled_resid(lagged(resid, time)[None] * pairs, pairs, as_plm)
    slope = np.vdot(past, resid) / np.vdot(past, past)
    scores = np.sum(past * _pooled_resid(np.array([resid * pairs, past]), pairs, as_plm), axis=1)
    size = int(usable.sum())
    variance = scores @ scores / np.vdot(past, past) ** 2 * (1 if as_plm else size / (size - 1))
    statistic, df = float((slope + 0.5) ** 2 / variance), pairs.sum() - 2 if as_plm else size - 1
    test = HypothesisTest(
        title="Test of serial correlation in first differences (Wooldridge 2002)",
        method=method,
        statistic=statistic,
        pvalue=float(special.fdtrc(1, df, statistic)),
        distribution=f"F(1, {df})",
        details={"coefficient": float(slope), "units_left_out": int((~usable).sum())},
        **serial_wording("errors", 1),
    )
    return check_independence(test, resid, seen, time, effects.time)


def _pooled_resid(values: Floats, mask: Booleans, intercept: bool) -> Floats:
    """Regress the first of (K, N, T) values on the others, over all cells."""
    x = np.concatenate([values[1:], mask[None][: int(intercept)]])
    return values[0] - combine(
        x, invert_gram(cross_products(x, x)) @ cross_products(x, values[:1])[:, 0]
    )
