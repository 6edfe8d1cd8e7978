"""Size and power of the default tests, on designs calibrated to the shipped panels."""

import numpy as np
import pandas as pd

from panelformula.diagnostics.slope_lm import gls_lm_verdict
from panelformula.diagnostics.slope_sample import slope_sample
from panelformula.diagnostics.slope_scores import score_products
from panelformula.estimators.effects import Effects
from panelformula.numerics.parallel import parallel_map
from studies import study
from studies.calibrated import designs

TWO_WAY, FACTORS = "fe(entity, time)", "fe(entity, time) | factors(2)"
MEDIAN, DYNAMIC = "fe(entity, time) | quantile(0.5)", "fe(entity, time), dynamic"
GROUP_SIZE, POWER_SHARE = 5, 5


def groups(panel):
    """Group the units by the size of their changes, the hardest map for a test after effects."""
    steps = np.diff(panel.y) * panel.mask[:, 1:] * panel.mask[:, :-1]
    ranks = np.argsort(np.argsort(np.sum(steps**2, axis=1) / panel.unit_counts))
    return pd.Series(ranks // GROUP_SIZE, index=panel.entities)


def equal_slopes(results):
    """Run the default test without its table of detectable spreads, which takes longer."""
    units = slope_sample(results._estimate)
    return gls_lm_verdict(results._estimate, units, score_products(units), seed=0)


def error_scales(truth):
    return np.sqrt(np.sum(truth.resid**2, axis=1) / truth.panel.unit_counts)[:, None]


def further_factor(truth, rng):
    n_units, n_periods = truth.cells.shape
    factor = np.outer(rng.standard_normal(n_units), rng.standard_normal(n_periods))
    return truth.draw(rng, factor * error_scales(truth) / 2)


def group_shocks(truth, rng):
    codes = groups(truth.panel).to_numpy()
    shocks = rng.standard_normal((codes.max() + 1, truth.panel.n_periods))
    return truth.draw(rng, shocks[codes] * error_scales(truth) / 4)


def unequal_slopes(truth, rng):
    panel = truth.panel.without_intercept()
    first = next(k for k, term in enumerate(panel.terms) if not term.predetermined)
    x = Effects(entity=True, time=True).remove(panel.x, panel).resid[first]
    spread = np.sqrt(np.sum(truth.resid**2) / np.sum(x**2)) / 2
    return truth.draw(rng, spread * rng.standard_normal((len(x), 1)) * x)


def biasing_factor(truth, rng):
    panel = truth.panel.without_intercept()
    x = Effects(entity=True, time=True).remove(panel.x, panel).resid[0]
    left, _, right = np.linalg.svd(x, full_matrices=False)
    factor = np.outer(left[:, 0], right[0]) * panel.mask
    return truth.draw(rng, factor * np.linalg.norm(truth.resid) / np.linalg.norm(factor))


#: Each test's call, its draws under the alternative, and the fits after which it is measured.
TESTS = {
    "test_cross_dependence()": (
        lambda results, truth: results.test_cross_dependence(),
        further_factor,
        (TWO_WAY, "cce()", FACTORS, MEDIAN, "fe(entity)", "cce() | mean_group()", DYNAMIC),
    ),
    "test_local_dependence()": (
        lambda results, truth: results.test_local_dependence(groups=groups(truth.panel)),
        group_shocks,
        (TWO_WAY, "cce()", FACTORS),
    ),
    "test_slope_homogeneity()": (
        lambda results, truth: equal_slopes(results),
        unequal_slopes,
        (TWO_WAY, "cce()", FACTORS, DYNAMIC),
    ),
    "test_unit_root()": (
        lambda results, truth: results.test_unit_root(),
        lambda truth, rng: truth.draw(rng),
        (TWO_WAY,),
    ),
    "test_additive_effects()": (
        lambda results, truth: results.test_additive_effects(),
        biasing_factor,
        (TWO_WAY,),
    ),
    "test_loadings_correlation()": (
        lambda results, truth: results.test_loadings_correlation("jackknife"),
        biasing_factor,
        (TWO_WAY,),
    ),
}


def measure(test, fit, name, replications, n_jobs):
    """Return the size and the power in percent, and the share of null draws with a warning."""
    run, alternative, _ = TESTS[test]
    clauses, dynamic = fit.removesuffix(", dynamic"), fit == DYNAMIC
    truth = null = designs.process(name, clauses, dynamic, common_slopes=True)
    if test == "test_unit_root()":
        null = designs.process(name, clauses, errors="unit-root")

    fitted = designs.with_method(name, clauses)
    cheapest = "nonparametric" if "mean_group" in clauses else "clustered"

    def draws(draw, count):
        def pvalue(rng):
            return run(designs.fit(name, fitted, draw(rng), cov_type=cheapest), truth).pvalue

        return parallel_map(pvalue, count, seed=0, n_jobs=n_jobs)

    def rate(runs):
        return 100 * np.mean([run.value <= 0.05 for run in runs if run.error is None])

    under_null = draws(null.draw, replications)
    under_alternative = draws(lambda rng: alternative(truth, rng), replications // POWER_SHARE)
    warned = np.mean([any("not reliable" in text for text in run.warnings) for run in under_null])
    failed = sum(run.error is not None for run in (*under_null, *under_alternative))
    return rate(under_null), rate(under_alternative), 100 * warned, failed


@study("Size and power of the default tests", 300)
def calibrated_tests(replications, n_jobs):
    """Rejections in percent at the 5% level: size, then power in brackets.

    The truth is each fit to the real panel, with errors that are independent across units
    (`simulate.like`); for the size of `test_unit_root()` they are random walks. A size of 5% has a
    simulation error of 1.3 points. Power uses a fifth of the replications, against these
    alternatives:

    - Dependence: a further white-noise factor, with half of each unit's error deviation.
    - Local dependence: a shock to each group of five, with a quarter of that deviation. The groups
      hold units of similar volatility.
    - Slopes: the first exogenous slope varies, by enough to add a quarter of the error variance.
    - Unit roots: the panel's own stationary, but persistent, errors.
    - Additive effects and loadings: the first regressor's first principal component is added to
      the errors, with their variance. Its loadings average zero, so averages barely remove it.

    A dagger marks a test that warns in at least 90% of the draws under the null.
    """
    rows = []
    for test, (_, _, fits) in TESTS.items():
        for fit in fits:
            row, failures = {"test": test, "after": fit}, 0
            for name in designs.PANELS:
                size, power, warned, failed = measure(test, fit, name, replications, n_jobs)
                row[name] = f"{size:.1f}{'†' * bool(warned >= 90)} ({power:.0f})"
                failures += failed
            rows.append({**row, "failed": failures})
    return pd.DataFrame(rows)
