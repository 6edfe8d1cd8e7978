"""The default test of equal slopes: its p-value, and the spread that it could have detected."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from panelformula.calibration.process import calibrate
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.pairwise import skewed_law, tail
from panelformula.diagnostics.residuals import lagged
from panelformula.diagnostics.slope_sample import SlopeSample, slope_sample
from panelformula.diagnostics.slope_scores import ScoreProducts, score_products
from panelformula.diagnostics.validity import Doubt, with_doubts
from panelformula.errors import PanelError
from panelformula.estimators.estimate import Estimate
from panelformula.numerics.arrays import Floats
from panelformula.numerics.projection import project

NULL, ALTERNATIVE = "all units have the same slopes", "the slopes differ across units"
SPREAD = "detectable spread"
_LEVEL, _POWER = 0.05, 0.8
_DRAWS = 19
#: The lags' bias matters if T(1 − their autocorrelation) is below this many times √N.
_LONG_ENOUGH = 3
_FEWEST_SIMULATED, _MOST_SIMULATED = 200, 500
_DOUBLINGS = 5


def gls_lm(estimate: Estimate, units: SlopeSample, seed: int) -> HypothesisTest:
    """Return the test, with the detectable spread of each slope in its table."""
    products = score_products(units)
    test = gls_lm_verdict(estimate, units, products, seed)
    spreads = _detectable_spreads(units, products, test.df, seed)
    note = (
        "This test is the package's own. The detectable spread is roughly the standard deviation "
        f"of one slope across units that it finds {_POWER:.0%} of the time, in a {_LEVEL:.0%} test."
    )
    table = pd.DataFrame({SPREAD: spreads}, index=list(units.panel.names))
    return replace(test, table=table, notes=(*test.notes, note))


def gls_lm_verdict(
    estimate: Estimate, units: SlopeSample, products: ScoreProducts, seed: int
) -> HypothesisTest:
    """Return the statistic, with a p-value from the chi-squared law that has its skewness."""
    statistic, (distribution, df) = products.statistic, skewed_law(products.skewness)
    notes, doubts = [], []
    if _has_lag_bias(units):
        try:
            null = _recursive_draws(estimate, seed)
        except PanelError:
            doubts.append(Doubt("The lagged dependent variable biases each unit's slopes", True))
        else:
            statistic = float((statistic - null.mean()) / max(null.std(ddof=1), 1))
            notes.append(
                "The lagged dependent variable biases each unit's slopes, so the statistic is "
                f"centred and scaled by {_DRAWS} recursive bootstrap draws."
            )
    test = HypothesisTest(
        title="Slope homogeneity: LM test on quasi-differenced data",
        method="gls-lm",
        statistic=statistic,
        pvalue=tail(statistic, distribution, df),
        null=NULL,
        alternative=ALTERNATIVE,
        distribution=distribution,
        details={"df": df, "prewhitening": float(products.data.roots.mean())},
        notes=tuple(notes),
    )
    return with_doubts(test, doubts, named=False)


def _has_lag_bias(units: SlopeSample) -> bool:
    """Whether a lag of the dependent variable is persistent beside the length of the sample."""
    panel = units.panel
    lags = units.x[[term.predetermined for term in panel.terms]]
    roots = np.sum(lags * lagged(lags, panel.time), axis=(1, 2)) / np.sum(lags**2, axis=(1, 2))
    independent_periods = np.median(units.freedom) * (1 - roots)
    return bool((independent_periods < _LONG_ENOUGH * np.sqrt(panel.n_entities)).any())


def _recursive_draws(estimate: Estimate, seed: int) -> Floats:
    """Return the statistic on panels generated from the fit with equal slopes."""
    process = calibrate(estimate.panel, [estimate], common_slopes=True)
    rng = np.random.default_rng(seed)
    samples = (slope_sample(replace(estimate, panel=process.draw(rng))) for _ in range(_DRAWS))
    return np.array([score_products(sample).statistic for sample in samples])


def _detectable_spreads(
    units: SlopeSample, products: ScoreProducts, df: float, seed: int
) -> Floats:
    """Find by simulation the standard deviation of each slope at which the test has its power.

    A formula would be too hopeful, since unequal slopes also raise the autocorrelations and
    variances that the test estimates. It only gives the first trial, which is then doubled.
    """
    n_units = units.panel.n_entities
    null, chosen = _simulated_sample(units, products, np.random.default_rng(seed))
    # The power of a larger panel follows from that of a part, since its spread shrinks as N^(−1/4).
    size = min(n_units, len(chosen))
    shrink = (size / n_units) ** 0.25
    pattern = special.ndtri((np.arange(len(chosen)) + 0.5) / len(chosen))
    pattern = np.random.default_rng(seed).permutation(pattern)[:, None]
    critical = (special.chdtri(df, _LEVEL) - df) / np.sqrt(2 * df)
    target = special.ndtri(_POWER)
    signals = np.maximum(products.signals.sum(axis=1), 1e-300)
    trials = np.sqrt((critical + target) * np.sqrt(products.variances.sum()) / signals) / shrink

    spreads = np.full(len(trials), np.inf)
    for k, trial in enumerate(trials):
        last = (0.0, -critical)
        for spread in trial * 2.0 ** np.arange(_DOUBLINGS):
            drawn = score_products(replace(null, y=null.y + spread * pattern * null.x[k]))
            score = _power_score(drawn, size, critical)
            if score >= target:
                spreads[k] = shrink * np.interp(target, [last[1], score], [last[0], spread])
                break
            last = (spread, score)
    return spreads


def _simulated_sample(
    units: SlopeSample, products: ScoreProducts, rng: np.random.Generator
) -> tuple[SlopeSample, Floats]:
    """Return copies of some units with equal slopes and re-signed innovations, and their places."""
    panel, order = units.panel, units.panel.canonical_order()
    if len(order) > _MOST_SIMULATED:
        chosen = order[np.linspace(0, len(order) - 1, _MOST_SIMULATED).astype(int)]
    else:
        chosen = np.tile(order, -(-_FEWEST_SIMULATED // len(order)))
    roots, mask = products.data.roots[chosen], panel.mask[chosen]
    errors = (products.data.resid * products.data.scales[:, None])[chosen]
    errors *= (
        rng.choice([-1, 1], mask.shape) * np.sqrt(panel.unit_counts / units.freedom)[chosen, None]
    )
    errors[np.arange(len(mask)), mask.argmax(axis=1)] /= np.sqrt(1 - roots**2)
    for period in range(1, panel.n_periods):
        errors[:, period] += roots * errors[:, period - 1]
    y, x = project([errors], mask, units.common).resid[0], units.x[:, chosen]
    copies = replace(panel, y=y, x=x, mask=mask, entities=panel.entities[chosen])
    slopes, traits = units.slopes[chosen], units.traits[chosen]
    return replace(units, panel=copies, y=y, x=x, slopes=slopes, traits=traits), chosen


def _power_score(products: ScoreProducts, size: int, critical: float) -> float:
    """Return Φ⁻¹ of the test's power on ``size`` units like these, by the delta method."""
    mean, variance = products.terms.mean(), products.variances.mean()
    noise = np.std(products.terms - mean * products.variances / (2 * variance))
    return float((mean * np.sqrt(size) - critical * np.sqrt(variance)) / noise)
