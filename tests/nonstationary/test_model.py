import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelformula as pfm

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning")
TRAPANI = 'nonstationary(method="trapani")'


def fit(data, terms="x", clause="nonstationary()", **options):
    return pfm.panel(f"y ~ {terms} | {clause}", data).fit(**options)


def parity(formula):
    return pfm.panel(formula, pfm.datasets.load("parity"), "country", "time").fit()


def test_parity_defaults():
    with pytest.warns(pfm.InferenceWarning, match="persistent factor"):
        results = parity("ls ~ lp | nonstationary()")
    homogeneity = results.test_slope_homogeneity()
    cointegration = results.test_cointegration("long-lag")
    found = (
        results.params["lp"],
        results.slope_variance,
        homogeneity.statistic,
        cointegration.statistic,
    )
    assert found == pytest.approx([0.310688, 0.072523, -0.035828, -0.281903], abs=1e-6)
    assert (homogeneity.pvalue, cointegration.pvalue) == pytest.approx([0.514, 0.611], abs=1e-3)
    assert results.spurious_fraction == 1
    assert "persistent factor" in cointegration.notes[-1]
    assert "AUS, AUT" in str(results.summary())


def test_parity_as_published():
    results = parity(f"ls ~ lp | {TRAPANI}").bias_corrected()
    found = [results.slope_variance, results.spurious_fraction]
    for test in (results.test_slope_homogeneity, results.test_cointegration):
        with pytest.warns(pfm.InferenceWarning, match="has the wrong size"):
            found.append(test("trapani").statistic)
    assert found == pytest.approx([-0.056765, 1.096733, -0.897877, 0.706998], abs=1e-6)
    assert "uncorrected 1.0684" in str(results.summary())
    with pytest.raises(pfm.PanelError, match="corrected already"):
        results.bias_corrected()


def statistics(data):
    default, published = fit(data, "x1 + x2"), fit(data, "x1 + x2", TRAPANI)
    values = [*default.tvalues, *(default.unit_params / default.unit_bse).mean()]
    for results in (default, published, published.bias_corrected()):
        scale = np.outer(results.bse, results.bse)
        values += [results.spurious_fraction, *(results.slope_variance / scale).to_numpy().flat]
    values += [default.test_slope_homogeneity(m).statistic for m in ("variogram", "trapani")]
    methods = ("low-frequency", "long-lag", "trapani", "kao", "engle-granger")
    values += [*default.conf_int_spurious_fraction(), default.test_cross_dependence().statistic]
    values += [*(default.conf_int_slope_variance()[1] / default.bse**2)]
    return values + [default.test_cointegration(method).statistic for method in methods]


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.lists(st.integers(-7, 7), min_size=3, max_size=3))
def test_units_order_and_labels_change_no_statistic(seed, powers):
    data = pfm.simulate.trapani(6, 60, n_regressors=2, seed=seed).iloc[7:-3]
    before = data.copy()
    other = (data + 50) * 10.0 ** np.array(powers)
    other = other.rename(index=lambda unit: f"u{-unit % 4}{unit}", level="entity")
    assert statistics(other.sample(frac=1, random_state=0)) == pytest.approx(
        statistics(data), rel=1e-7
    )
    pd.testing.assert_frame_equal(data, before)


def test_known_truth():
    data = pfm.simulate.trapani(
        300, 900, slope_variance=0.5, spurious_fraction=0.3, error_variance=2
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = fit(data)
    slopes, spurious = np.array(data.attrs["slopes"]), list(data.attrs["spurious_units"])
    assert results.slope_variance == pytest.approx(slopes.var(), abs=0.1)
    assert len(results.spurious_units.symmetric_difference(spurious)) <= 3
    assert results.long_run_variances[spurious].mean() == pytest.approx(2, abs=0.3)
    assert results.long_run_variances.drop(spurious).mean() == pytest.approx(0, abs=0.01)
    covered = (results.unit_params["x"] - slopes).abs() < 1.96 * results.unit_bse["x"]
    assert covered.mean() > 0.88
    assert results.test_slope_homogeneity().pvalue < 1e-3
    assert results.test_cointegration().pvalue < 1e-3


def test_kao_is_standard_normal_when_units_differ_in_length():
    def statistic(data):
        entity, time = (data.index.get_level_values(level) for level in (0, 1))
        return fit(data[time <= 60 + 240 * (entity % 2)]).test_cointegration("kao").statistic

    options = {"slope_variance": 0, "spurious_fraction": 1, "common_factors": False}
    draws = [statistic(pfm.simulate.trapani(40, 300, **options, seed=seed)) for seed in range(60)]
    assert abs(np.mean(draws)) < 0.5
    assert 0.7 < np.std(draws) < 1.3


def test_one_variable_alone():
    data = pfm.simulate.trapani(20, 400, spurious_fraction=0, slope_variance=0)
    walk = fit(data, "1")
    noise = fit(data.assign(y=data["y"] - data["x"]), "0")
    assert walk.spurious_fraction > 0.9
    assert noise.spurious_fraction == 0
    assert noise.test_cointegration("engle-granger").pvalue == 1 / 400
    assert fit(data, "1", TRAPANI).spurious_fraction > 0.3
    with pytest.raises(pfm.PanelError, match="no regressor"):
        walk.test_slope_homogeneity()


def test_unusable_units_are_left_out_and_counted():
    data = pfm.simulate.trapani(10, 80)
    entity, time = (data.index.get_level_values(level) for level in (0, 1))
    data.loc[entity == 3, "x"] = 2.0
    data.loc[entity == 4, "y"] = 3 * data["x"] + 1
    data.loc[entity == 5, "y"] = 0.0
    lost = ((entity == 1) & (time > 8)) | ((entity == 2) & (time % 2 == 0))
    with pytest.warns(pfm.DataWarning) as caught:
        results = fit(data[~lost])
    assert [str(item.message).split(": ")[-1] for item in caught][:2] == ["1, 2.", "3, 4, 5."]
    assert results.n_entities == 5
    assert results.slope_variance == pytest.approx(fit(data[entity > 5]).slope_variance)
    assert "48 in units that are too short" in str(results.summary())


def test_collinear_regressor_is_dropped():
    data = pfm.simulate.trapani(10, 80)
    with pytest.warns(pfm.DataWarning, match="collinear"):
        assert fit(data, "x + I(2 * x)").slope_variance == pytest.approx(fit(data).slope_variance)


@pytest.mark.parametrize(
    ("options", "terms", "cov_type", "message"),
    [
        ({"n_periods": 30}, "x", None, "30 periods"),
        ({}, "x + diff(x)", None, r"diff\(x\) looks stationary"),
        ({"spurious_fraction": 0, "autocorrelation": 0.9}, "x", None, "revert"),
        ({"spurious_fraction": 0, "slope_variance": 0}, "x", None, "excludes this case"),
        ({}, "x", "driscoll-kraay", "too small here"),
    ],
)
def test_failed_assumptions_warn(options, terms, cov_type, message):
    with pytest.warns(pfm.InferenceWarning, match=message):
        fit(pfm.simulate.trapani(**options), terms, cov_type=cov_type)


def test_persistent_factor_is_found_whatever_the_loadings_signs():
    data = pfm.simulate.trapani(30, 400, spurious_fraction=0, common_factors=False)
    shock = np.outer([1, -1] * 15, np.random.default_rng(0).standard_normal(400).cumsum())
    with pytest.warns(pfm.InferenceWarning, match="persistent factor"):
        fit(data.assign(y=data["y"] + shock.ravel()))


def test_gaps_are_refused_where_the_method_needs_whole_series():
    data = pfm.simulate.trapani(8, 80, missing=0.1)
    with pytest.raises(pfm.DataError, match="without gaps"):
        fit(data, clause=TRAPANI)
    for method in ("trapani", "kao", "engle-granger"):
        with pytest.raises(pfm.DataError, match="without gaps"):
            fit(data).test_cointegration(method)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fit(d, clause="nonstationary() | fe(entity, time)"), "unit effects and no"),
        (lambda d: fit(d, clause="nonstationary() | fe(entity, trend)"), "unit effects and no"),
        (lambda d: fit(d, clause="nonstationary(method='trapni')"), "Did you mean 'trapani'"),
        (lambda d: fit(d, "x + lag(y)"), "static relation"),
        (lambda d: fit(d, cov_type="robust"), "not valid for a nonstationary panel"),
        (lambda d: fit(d.loc[[1]]), "needs two units"),
        (lambda d: fit(d.query("time < 10")), "fewer than 12 observations"),
        (lambda d: fit(d.rename(index={60: 10**9}, level="time")), "one period in 4"),
        (lambda d: fit(d).bias_corrected(), "goes with"),
        (lambda d: fit(d).test_cointegration(lags=0), "at least 1"),
        (lambda d: fit(d).test_cointegration(lags=60), "60 periods apart"),
        (lambda d: fit(d).test_cointegration("kao", lags=40), "at most 28"),
        (lambda d: fit(d).test_cointegration("trapani", lags=2), "does not go with"),
        (lambda d: fit(d).test_cointegration(lags=2, half_life=3), "lags= does not go with"),
        (lambda d: fit(d).test_cointegration(half_life=100), r"in \(0, 60\)"),
        (lambda d: fit(d).test_cointegration("engle-granger", replications=5), "at least 19"),
        (lambda d: fit(d, "x + I(x**2)", TRAPANI).conf_int_slope_variance(), "one regressor"),
        (
            lambda d: fit(d.assign(x=np.tile(d["x"][1], 5))).test_cointegration("trapani"),
            "same in all",
        ),
        (lambda d: pfm.simulate.trapani(spurious_fraction=1.5), r"\[0, 1\]"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pfm.PanelError, match=message):
        call(pfm.simulate.trapani(5, 60))


def test_matches_fixed_effects_and_survives_pickling():
    data = pfm.simulate.trapani(12, 60, missing=0.1)
    results = pickle.loads(pickle.dumps(fit(data, clause="nonstationary() | fe(entity)")))
    plain = fit(data, clause="fe(entity)")
    pd.testing.assert_frame_equal(results.tidy(), plain.tidy())
    pd.testing.assert_series_equal(results.predict(data.head()), plain.predict(data.head()))
    direct = pfm.NonstationaryPanel(data["y"], data["x"]).fit("bootstrap")
    assert results.test_cointegration().statistic == pytest.approx(
        direct.test_cointegration().statistic
    )
    assert direct.bse["x"] == pytest.approx(results.bse["x"], rel=0.25)


def test_diagnose():
    factor = parity("ls ~ lp | nonstationary()").diagnose()
    assert list(factor.findings.values()) == ["cannot tell", "cannot tell", "found"]
    assert list(factor.suggestions) == ["ls ~ lp | cce()"]
    assert "share a persistent factor" in str(factor)

    data = pfm.simulate.trapani(spurious_fraction=0)
    diagnosis = pickle.loads(pickle.dumps(fit(data).diagnose(alpha=0.01)))
    assert list(diagnosis.table["reading"])[:2] == ["slopes differ", "all may cointegrate"]
    (formula,) = diagnosis.suggestions
    assert pfm.panel(formula, data).fit().params["x"] == pytest.approx(1, abs=0.25)
    assert list(fit(data, "1").diagnose().tests) == ["cointegration", "cross dependence"]


def test_diagnose_tells_no_evidence_from_no_power():
    options = {"slope_variance": 0, "common_factors": False}
    large = fit(pfm.simulate.trapani(60, 200, spurious_fraction=0, **options)).diagnose(0.01)
    assert set(large.findings.values()) == {"not found"}
    small = fit(pfm.simulate.trapani(3, 20, spurious_fraction=1, **options)).diagnose(0.001)
    assert "% power" in small.doubts["cointegration"]
    assert "standard deviation of up to" in small.doubts["slope homogeneity"]
