"""PANIC, the first-generation tests, and the options that all unit-root tests share."""

import warnings

import numpy as np
import pytest
from scipy import special
from statsmodels.tsa.stattools import adfuller

import panelformula as pfm
from panelformula.diagnostics.fisher_sum import bridge_log_pvalues
from panelformula.errors import EstimationError, InferenceWarning, PanelError
from panelformula.simulate.draws import autoregress, to_frame

METHODS = ["cips", "panic", "ips", "fisher", "llc"]


def series(seed=0, root=1.0, factor_roots=(1.0,), shape=(15, 40), missing=0.0, offset=5.0):
    rng = np.random.default_rng(seed)
    y = autoregress(rng.standard_normal(shape), root) + offset * rng.standard_normal((shape[0], 1))
    for own in factor_roots:
        y += rng.normal(1, 1, (shape[0], 1)) * autoregress(rng.standard_normal(shape[1]), own)
    return to_frame({"y": y, "x": rng.standard_normal(shape)}, {}, rng, missing)


def run(data, method, formula="y ~ 1 | fe(entity)", **options):
    results = pfm.panel(formula, data).fit("unadjusted")
    return results.test_unit_root(method=method, **{"replications": 9} | options)


@pytest.mark.filterwarnings("ignore:adfuller:FutureWarning")
@pytest.mark.parametrize("trend", [False, True])
def test_panic_follows_its_steps(trend):
    data = series(factor_roots=(1, 1))
    changes = np.diff(data["y"].unstack().to_numpy())
    changes -= trend * changes.mean(axis=1, keepdims=True)
    changes /= np.linalg.norm(changes, axis=1, keepdims=True)
    factors = np.linalg.svd(changes)[2][:2]
    own = (changes - changes @ factors.T @ factors).cumsum(axis=1)
    units = np.array([adfuller(unit, 1, "n", None)[:2] for unit in own])
    common = [adfuller(path, 1, "ct" if trend else "c", None)[1] for path in factors.cumsum(1)]

    test = run(data, "panic", lags=1, n_factors=2, trend=trend)
    np.testing.assert_allclose(test.table["adf"], units[:, 0], rtol=1e-7)
    assert test.factor_pvalue == pytest.approx(max(common))
    if not trend:
        assert test.statistic == pytest.approx((-2 * np.log(units[:, 1]).sum() - 30) / 60**0.5)


def test_the_law_with_a_trend_is_that_of_a_brownian_bridge():
    steps = np.random.default_rng(0).standard_normal((4000, 100))
    bridges = (steps - steps.mean(axis=1, keepdims=True)).cumsum(axis=1) / 10
    pvalues = np.exp(bridge_log_pvalues(-0.5 / np.sqrt(np.mean(bridges**2, axis=1))))
    np.testing.assert_allclose(np.quantile(pvalues, [0.05, 0.5, 0.9]), [0.05, 0.5, 0.9], atol=0.02)


@pytest.mark.parametrize("missing", [0, 0.03])
def test_panic_tells_where_the_unit_root_is(missing):
    def typical(**design):
        panels = (series(seed, shape=(30, 80), missing=missing, **design) for seed in range(5))
        tests = [run(data, "panic", lags=1) for data in panels]
        return np.median([(test.n_factors, test.pvalue, test.factor_pvalue) for test in tests], 0)

    count, own, common = typical(root=0.3, factor_roots=(1, 1))
    assert count == 2 and own < 0.05 < common
    count, own, common = typical(factor_roots=(0.2,))
    assert count == 1 and common < 0.05 < own


@pytest.mark.parametrize(
    ("method", "factors", "options"),
    [
        ("panic", (1,), {"trend": True}),
        ("cips", (1,), {"constant": False}),
        ("llc", (), {}),
        ("fisher", (), {}),
    ],
)
def test_the_bootstrap_is_centred_and_scaled(method, factors, options):
    panels = (series(seed, factor_roots=factors, shape=(12, 25)) for seed in range(25))
    scores = special.ndtri([run(data, method, lags=1, **options).pvalue for data in panels])
    assert abs(scores.mean()) < 0.6
    assert 0.6 < scores.std() < 1.4


@pytest.mark.parametrize("method", METHODS)
def test_labels_and_units_of_measurement_do_not_matter(method):
    data = series(root=0.8, missing=0.03)
    renamed = (1e4 * data + 7).rename(index=lambda unit: -unit, level="entity")
    one, two = (run(frame, method, "y ~ x | fe(entity)") for frame in (data, renamed))
    assert (one.statistic, one.pvalue) == pytest.approx((two.statistic, two.pvalue))


@pytest.mark.parametrize("method", ["ips", "fisher", "llc"])
def test_first_generation_tests_warn_of_dependence_only(method):
    with pytest.warns(InferenceWarning, match="units are dependent"):
        run(series(), method)
    with warnings.catch_warnings(action="error"):
        test = run(series(root=0.5, factor_roots=()), method, lags=1)
    assert test.pvalue < 0.01
    assert (test.statistic > test.critical_1) == (method == "fisher")


def test_time_effects_stay_out_of_a_first_generation_test():
    data = series()
    demeaned = data - data.groupby("time").transform("mean")
    expected = run(demeaned, "ips").statistic
    assert run(data, "ips", "y ~ 1 | fe(entity, time)").statistic == pytest.approx(expected)


@pytest.mark.parametrize("clauses", ["", "| fe(entity, time)", "| cce() | mean_group()"])
def test_a_variable_is_tested_as_it_is(clauses):
    data = series().rename(columns={"y": "x", "x": "y"})
    results = pfm.panel(f"y ~ I(2 * x) {clauses}", data).fit()
    test = results.test_unit_root("fisher", variable="I(2*x)", constant=False, replications=9)
    assert test.statistic == pytest.approx(run(data, "fisher", "x ~ 1", constant=False).statistic)
    assert test.null.startswith("I(2 * x) has a unit root")


def test_the_first_argument_is_the_method_or_the_lags():
    test = pfm.panel("y ~ x", series()).fit().test_unit_root
    for one in (test("panic", lags=3, replications=2), test(3, method="panic", replications=2)):
        assert (one.method, one.lags) == ("panic", 3)
    with pytest.raises(PanelError, match="Did you mean 'panic'"):
        test("panik")
    with pytest.raises(PanelError, match="method is given twice"):
        test("ips", method="llc")
    with pytest.raises(PanelError, match="lags are given twice"):
        test("aic", lags=1)


@pytest.mark.parametrize("method", ["panic", "ips"])
def test_a_mean_groups_residuals_get_no_pvalue_of_either_kind(method):
    results = pfm.panel("y ~ x | cce() | mean_group()", series()).fit()
    with pytest.warns(InferenceWarning, match="own slopes"):
        test = results.test_unit_root(method, replications=2)
    assert np.isnan([test.pvalue, test.published_pvalue]).all()
    assert any("stays in the series" in note for note in test.notes)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "hadri"}, PanelError, "method must be one of"),
        ({"variable": "z"}, PanelError, "variable must be one of 'y', 'x'"),
        ({"n_factors": 1}, PanelError, 'goes with method="panic"'),
        ({"method": "ips", "constant": False}, PanelError, "no form without a constant"),
        ({"constant": False, "trend": True}, PanelError, "A trend needs a constant"),
        ({"small_sample": False}, PanelError, "degrees of freedom"),
        ({"method": "panic", "n_factors": 14}, EstimationError, "Use fewer factors"),
        ({"method": "llc", "lags": 8}, EstimationError, "23 consecutive periods"),
    ],
)
def test_bad_input_is_explained(options, error, message):
    with pytest.raises(error, match=message):
        pfm.panel("y ~ x", series(shape=(15, 20))).fit().test_unit_root(**options)
