"""Tests and standard errors under what real panels have: common paths and changing volatility."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.numerics.fractional import fractional_difference


def frame(**grids):
    index = pd.MultiIndex.from_product(map(range, grids["y"].shape), names=["entity", "time"])
    return pd.DataFrame({name: grid.ravel() for name, grid in grids.items()}, index)


def follows_the_factor(seed):
    """The regressor is the factor plus a little noise, and some units are far more precise."""
    rng = np.random.default_rng(seed)
    common = np.outer(rng.uniform(2, 5, 17), rng.standard_normal(80))
    x = common + rng.standard_normal((17, 80))
    y = x + common + np.geomspace(0.3, 4, 17)[:, None] * rng.standard_normal((17, 80))
    return frame(y=y.cumsum(axis=1), x=x.cumsum(axis=1))


@pytest.mark.parametrize("clause", ["", "| mean_group()"])
def test_a_regressor_that_follows_the_factor_is_no_evidence_against_the_model(clause):
    formula = f"y ~ x | long_memory() {clause}"
    fits = [pfm.panel(formula, follows_the_factor(seed)).fit() for seed in range(8)]
    # Each mean is of eight statistics that are standard normal under the null.
    assert abs(np.mean([fit.test_slope_homogeneity().statistic for fit in fits])) < 1
    assert abs(np.mean([fit.test_cross_dependence().statistic for fit in fits])) < 1


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + D + g | long_memory(n_factors=2) | fe(entity, trend)",
        "y ~ x | long_memory(n_factors=0, ar=1, gls=True)",
        "y ~ x | long_memory(method='css') | mean_group()",
    ],
)
def test_the_tests_do_not_depend_on_units_of_measurement(formula):
    data = pfm.simulate.ergemen_velasco(14, 50, regressor_memory=1, missing=0.1)
    entity, time = (data.index.get_level_values(level) for level in (0, 1))
    data = data.assign(D=1.0 * ((entity < 7) & (time > 25)), g=np.sin(time))
    fits = [pfm.panel(formula, d).fit() for d in (data, data.assign(x=data.x * 1e4, y=data.y / 50))]
    for test in ("test_slope_homogeneity", "test_cross_dependence"):
        first, second = (getattr(fit, test)().statistic for fit in fits)
        assert first == pytest.approx(second, abs=1e-4)


def test_the_units_own_intervals_allow_for_a_run_of_volatility():
    rng = np.random.default_rng(0)
    volatility = np.where(np.abs(np.arange(150) - 75) < 20, 4, 1)
    x, errors = (volatility * rng.standard_normal((2, 300, 150))).cumsum(axis=-1)
    model = pfm.panel("y ~ x | long_memory(n_factors=0)", frame(y=x + errors, x=x))
    default, plain = (
        ((fit.unit_params - 1).abs() < 1.96 * fit.unit_bse).mean()
        for fit in (model.fit(), model.fit("clustered"))
    )
    assert (plain < 0.85).all()
    assert default.between(0.9, 0.98).all()


def test_default_errors_are_those_of_leaving_out_each_unit():
    rng = np.random.default_rng(0)
    x = np.geomspace(0.3, 3, 9)[:, None] * rng.standard_normal((9, 200)).cumsum(axis=1)
    errors = fractional_difference(rng.standard_normal((9, 200)), -np.linspace(0.5, 0.9, 9))
    data, formula = frame(y=x + errors, x=x), "y ~ x | long_memory(n_factors=0)"
    results = pfm.panel(formula, data).fit()
    refits = [pfm.panel(formula, data.drop(unit)).fit("clustered").params for unit in range(9)]
    jackknife = np.sqrt(((pd.DataFrame(refits) - results.params) ** 2).sum())
    assert results.bse["x"] == pytest.approx(jackknife["x"], rel=0.01)
    least = results._estimate.least_variances["memory"]
    assert np.sqrt(least) == pytest.approx(jackknife["memory"], rel=0.05)


def test_equal_memories_are_tested_alike_in_results_stored_without_the_statistic():
    data = pfm.simulate.ergemen_velasco(12, 60, regressor_memory=1, missing=0.1)
    results = pfm.panel("y ~ x | long_memory()", data).fit()
    earlier = replace(results, _estimate=replace(results._estimate, dispersion=None))
    expected = earlier.test_equal_memory().statistic
    assert results.test_equal_memory().statistic == pytest.approx(expected, rel=1e-6)
