"""The tests of Granger causality against literal regressions, and on known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import panelformula as pfm
from panelformula.errors import DataWarning, EstimationError, InferenceWarning, PanelError
from panelformula.simulate.draws import autoregress, to_frame

METHODS = ["jks-cce", "jks", "dumitrescu-hurlin"]


def panel(seed=0, effect=0.0, loading=1.0, shape=(15, 41), missing=0.0, root=0.5):
    rng = np.random.default_rng(seed)
    factor = loading * autoregress(rng.standard_normal(shape[1]), 0.7)
    e, x, z = rng.standard_normal((3, *shape)) + rng.normal(1, 0.5, (3, shape[0], 1)) * factor
    x, z = autoregress(x, root), autoregress(z, root)
    y = autoregress(e + effect * np.pad(x, ((0, 0), (1, 0)))[:, :-1], root)
    return to_frame({"y": y, "x": x, "z": z}, {}, rng, missing)


def run(data, method=None, formula="y ~ x + z", **options):
    return pfm.panel(formula, data).fit("unadjusted").test_granger_causality(method, **options)


def with_lags(data):
    means = data.groupby("time").transform("mean").add_prefix("mean_")
    both = data.join(means)
    return both.join(both.groupby("entity").shift().add_suffix("1")).dropna().reset_index()


def test_jks_is_the_jackknife_of_a_regression_with_unit_lags():
    rows = with_lags(panel())
    whole, first, second = (
        smf.ols("y ~ 0 + C(entity) + C(entity):y1 + x1 + z1", rows.query(part))
        for part in ("time > 0", "time <= 20", "time >= 22")
    )
    fit = whole.fit(
        cov_type="cluster", cov_kwds={"groups": rows["entity"], "use_correction": False}
    )
    names = ["x1", "z1"]
    params = (2 * fit.params - (first.fit().params + second.fit().params) / 2)[names]
    covariance = fit.cov_params().loc[names, names] * 615 / (615 - 32)
    with pytest.warns(InferenceWarning, match="units are dependent"):
        test = run(panel(), "jks")
    np.testing.assert_allclose(test.table["coef"], params)
    assert test.statistic == pytest.approx(params @ np.linalg.solve(covariance, params))


@pytest.mark.parametrize("causes", [["x"], ["x", "z"]])
def test_the_default_is_hotellings_test_of_the_units_parts_in_the_jackknife(causes):
    def parts(rows, scales):
        net = []
        for entity, unit in rows.groupby("entity"):
            own = unit.filter(regex="mean_|^y1").assign(one=1).to_numpy()
            values = unit[["y", *(f"{name}1" for name in causes)]].to_numpy() / scales[entity]
            net.append(values - own @ np.linalg.lstsq(own, values)[0])
        y, x = np.array(net)[..., 0], np.array(net)[..., 1:]
        inverse = np.linalg.inv(np.einsum("ntk,ntl->kl", x, x))
        return np.einsum("ntk,nt->nk", x, y) @ inverse, np.linalg.norm(y, axis=1)

    data, k = panel(shape=(8, 41))[["y", *causes]], len(causes)
    rows = with_lags(data)
    scales = dict(enumerate(parts(rows, np.ones(9))[1], start=1))
    samples = rows, rows.query("time <= 21"), rows.query("time > 21")
    whole, first, second = (parts(sample, scales)[0] for sample in samples)
    combined = 2 * whole - (first + second) / 2
    mean, covariance = combined.mean(axis=0), np.atleast_2d(np.cov(combined.T))
    hotelling = 8 * mean @ np.linalg.solve(covariance, mean)
    test = run(data, formula="y ~ " + " + ".join(causes))
    np.testing.assert_allclose(test.table["coef"], combined.sum(axis=0))
    assert test.statistic == pytest.approx(hotelling * (8 - k) / (7 * k))
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic, k, 8 - k))


def test_a_units_wald_statistic_holds_the_other_variables_fixed():
    data = panel()
    fit = smf.ols("y ~ y1 + x1 + z1", with_lags(data).query("entity == 2")).fit()
    row = run(data, "dumitrescu-hurlin", causes="z").table.loc[2]
    assert list(row) == pytest.approx([fit.tvalues["z1"] ** 2, fit.pvalues["z1"]])


def test_a_persistent_factor_misleads_only_the_published_test():
    panels = [panel(seed, missing=0.02) for seed in range(20)]
    default, jks = ([run(data, method).pvalue < 0.05 for data in panels] for method in METHODS[:2])
    assert sum(default) <= 4
    assert sum(jks) >= 10


@pytest.mark.parametrize("method", METHODS)
def test_the_cause_is_found(method):
    data = panel(effect=0.3, loading=0, missing=0.02)
    assert run(data, method, causes=["x"]).pvalue < 0.001 < run(data, method, causes="z").pvalue


@settings(max_examples=6)
@given(st.sampled_from(METHODS), st.integers(0, 99), st.floats(-6, 6))
def test_labels_order_and_units_of_measurement_do_not_matter(method, seed, power):
    data = panel(seed, missing=0.02)
    moved = ((data + 9) * [10**power, -3, 1e-4]).rename(index=lambda i: -i, level="entity")
    expected = run(data, method).statistic
    assert run(moved, method, "y ~ z + x").statistic == pytest.approx(expected, rel=1e-6)


def test_the_lags_come_from_the_formula_or_a_criterion():
    data = panel(effect=0.3, loading=0, shape=(15, 80))
    written = run(data, "jks", "y ~ lag(y, [1, 2]) + lag(x, [1, 2])")
    pd.testing.assert_frame_equal(written.table, run(data, "jks", "y ~ x", lags=2).table)
    later = data.assign(x=data.groupby("entity")["x"].shift(-1))
    assert [run(frame, lags="aic").lags for frame in (data, later)] == [1, 2]


def test_persistent_variables_get_a_lag_that_is_not_tested():
    test = run(panel(root=1), causes="x")
    assert (test.df, len(test.table)) == (1, 4)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ x", {"causes": "z"}, PanelError, "must be one of 'x'"),
        ("y ~ x", {"causes": []}, PanelError, "causes is empty"),
        ("y ~ x", {"lags": 0}, PanelError, "at least 1"),
        ("y ~ x", {"lags": 8}, EstimationError, "Use fewer lags"),
    ],
)
def test_bad_input_is_explained(formula, options, error, message):
    with pytest.raises(error, match=message):
        run(panel(), None, formula, **options)


@pytest.mark.parametrize("periods", [41, 20])
def test_a_series_that_all_units_share_is_absorbed(periods):
    data = panel(shape=(15, periods), missing=0.02)
    data["shared"] = data.groupby("time")["z"].transform("first")
    with pytest.warns(DataWarning, match="absorbed by the averages: shared"):
        assert run(data, None, "y ~ x + shared").df == 1
    with pytest.raises(EstimationError, match=r"share shared, .* absorbed by the averages"):
        run(data, None, "y ~ x + shared", causes="shared")


def test_a_trend_or_a_break_among_the_regressors_leaves_the_cause_testable():
    data = panel(shape=(15, 24), root=1)
    data["year"] = data.index.get_level_values("time")
    with pytest.warns(DataWarning, match="absorbed by the averages: .*year"):
        test = run(data, None, "y ~ x + year + I(year > 16)")
    assert test.statistic == pytest.approx(run(data, None, "y ~ x").statistic)
