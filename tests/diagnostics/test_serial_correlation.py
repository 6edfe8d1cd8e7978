"""The tests of serial correlation against literal transcriptions, and on known truths."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import panelformula as pfm
from panelformula.errors import EstimationError, InferenceWarning, PanelError
from panelformula.simulate.draws import autoregress, to_frame


def panel(seed=0, serial=0.0, feedback=0.0, shape=(30, 20), missing=0.0, factor_root=0.9):
    rng = np.random.default_rng(seed)
    factor = autoregress(rng.standard_normal(shape[1]), factor_root)
    in_y, in_x = rng.normal(1, 0.5, (2, shape[0], 1)) * factor
    z, errors = rng.standard_normal((2, *shape))
    x = z.cumsum(axis=1) + in_x
    y = autoregress(x + in_y + autoregress(errors, serial), feedback)
    return to_frame({"y": y, "x": x, "z": z}, {}, rng, missing)


def run(data, formula="y ~ x | fe(entity)", method=None, **options):
    cov_type = "nonparametric" if "mean_group" in formula else "clustered"
    return pfm.panel(formula, data).fit(cov_type).test_serial_correlation(method, **options)


def test_wooldridge_is_a_clustered_regression_of_differenced_residuals():
    data = panel(missing=0.1)
    changes = data.unstack("entity").diff().stack("entity").dropna()
    resid = sm.OLS(changes["y"], changes["x"]).fit().resid.unstack().reindex(range(1, 21))
    rows = resid.stack().to_frame("now").assign(past=resid.shift().stack()).dropna()
    groups = {"groups": rows.index.get_level_values("entity")}
    fit = sm.OLS(rows["now"], rows["past"]).fit(cov_type="cluster", cov_kwds=groups)
    with pytest.warns(InferenceWarning, match="units are dependent"):
        test = run(data, method="wooldridge")
    assert test.statistic == pytest.approx(fit.f_test("past = -0.5").fvalue)


def test_born_breitung_pairs_residuals_by_date():
    results = pfm.panel("y ~ x | fe(entity)", panel(missing=0.1)).fit()
    e = results.resid.unstack("entity")
    z = (e * e.shift(2) + e.shift(2) ** 2 / (e.count() - 1)).sum()
    test = results.test_serial_correlation("born-breitung", lag=2)
    assert test.statistic == pytest.approx(z.sum() / np.linalg.norm(z - z.mean()))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_default_centres_each_unit_by_its_projection(seed):
    data = panel(seed)
    e = pfm.panel("y ~ x | cce()", data).fit().resid.unstack().to_numpy()
    own = sm.add_constant(data[["y", "x"]].groupby("time").mean().to_numpy())
    m, a = np.eye(20) - own @ np.linalg.pinv(own), (np.eye(20, k=1) + np.eye(20, k=-1)) / 2
    form = a - np.diag(np.diag(m @ a @ m) / np.diag(m))
    z = 17 * np.einsum("nt,ts,ns->n", e, form, e) / (e**2).sum(axis=1)
    for formula in ("y ~ x | fe(entity)", "y ~ x | fe(entity, time)", "y ~ x | cce()"):
        assert run(data, formula).autocorrelation == pytest.approx(z.sum() / (30 * 19))
    # Clustering by period can only raise the p-value of the t test over the units.
    assert run(data).pvalue >= stats.ttest_1samp(z, 0).pvalue - 1e-9


def test_the_bias_of_a_short_dynamic_panel_is_not_taken_for_serial_correlation():
    rng = np.random.default_rng(0)
    y = autoregress(rng.standard_normal((3000, 40)), 0.5)[:, -7:]
    test = run(to_frame({"y": y}, {}, rng), "y ~ lag(y) | fe(entity)")
    assert abs(test.autocorrelation) < 0.015


@pytest.mark.parametrize(
    ("formula", "options", "count"),
    [
        ("y ~ x | fe(entity)", {"missing": 0.1}, 25),
        ("y ~ x | cce() | mean_group()", {}, 25),
        ("y ~ lag(y) + x | fe(entity)", {"feedback": 0.6, "factor_root": 0}, 10),
    ],
)
def test_the_default_is_centred_and_has_power(formula, options, count):
    statistics = np.array([run(panel(s, **options), formula).statistic for s in range(count)])
    assert abs(statistics.mean()) < 3 / np.sqrt(count)
    assert 0.5 < statistics.std() < 1.5
    assert run(panel(serial=0.5, **options), formula).pvalue < 0.01


@pytest.mark.parametrize("formula", ["y ~ x | fe(entity)", "y ~ lag(y) + x | fe(entity)"])
def test_labels_and_units_of_measurement_do_not_matter(formula):
    data = panel(missing=0.05)
    moved = (1e4 * data + 3e4).rename(index=lambda unit: -unit, level="entity")
    assert run(moved, formula).statistic == pytest.approx(run(data, formula).statistic)


def test_published_tests_say_where_they_fail():
    with pytest.warns(InferenceWarning, match="lagged dependent variable"):
        assert np.isnan(run(panel(), "y ~ lag(y) + x | fe(entity)", "born-breitung").pvalue)
    with pytest.warns(InferenceWarning, match="besides its intercept"):
        run(panel(serial=0.6), "y ~ x | cce()", "born-breitung")
    with pytest.raises(PanelError, match="entity or time effects only"):
        run(panel(), "y ~ x | cce()", "wooldridge")
    with pytest.raises(PanelError, match="for the first lag"):
        run(panel(), method="wooldridge", lag=2)
    with pytest.raises(EstimationError, match="a shorter lag"):
        run(panel(), lag=20)


def test_instrumented_slopes_get_a_pvalue_only_if_they_are_pooled():
    data = panel(serial=0.5)
    assert run(data, "y ~ [x ~ z] | fe(entity)").pvalue < 0.01
    with pytest.warns(InferenceWarning, match="own instrumented slopes"):
        assert np.isnan(run(data, "y ~ [x ~ z] | mean_group()").pvalue)
