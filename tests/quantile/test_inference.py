import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from quantile_checks import small_panel
from scipy import stats
from statsmodels.stats import multivariate

import panelformula as pfm
from panelformula.calibration.refit import on_panel

DYNAMIC = "y ~ lag(y) + x1 + x2"


def kernel_weights(resid, tau):
    """Return Gaussian kernel weights with the Hall-Sheather bandwidth."""
    point, n = stats.norm.ppf(tau), resid.size
    shape = 1.5 * stats.norm.pdf(point) ** 2 / (2 * point**2 + 1)
    reach = (stats.norm.ppf(0.975) ** 2 * shape / n) ** (1 / 3)
    ordered = np.sort(resid, axis=None)
    spread = min(resid.std(), (ordered[3 * n // 4] - ordered[n // 4]) / 1.349)
    bandwidth = (stats.norm.ppf(tau + reach) - stats.norm.ppf(tau - reach)) * spread
    return stats.norm.pdf(resid, scale=bandwidth)


def test_two_step_variance_is_equation_15():
    n, t, tau = 20, 25, 0.3
    data = pfm.simulate.chen_shin_zheng(n, t - 1, persistence=0)
    mean = pfm.panel("y ~ x1 + x2 - 1 | factors(2)", data).fit()
    results = pfm.panel(f"y ~ x1 + x2 - 1 | factors(2) | quantile({tau})", data).fit(
        "kernel", small_sample=False
    )
    z = data[["x1", "x2"]].to_numpy().reshape(n, t, 2)
    f, gamma_m, gamma = (a.to_numpy() for a in (mean.factors, mean.loadings, results.loadings))
    e, mu = mean.resid.unstack().to_numpy(), results.resid.unstack().to_numpy()
    g, cells = kernel_weights(mu, tau), [(i, s) for i in range(n) for s in range(t)]

    w = np.array([z[i] - f @ np.linalg.solve(f.T * g[i] @ f, f.T * g[i] @ z[i]) for i in range(n)])
    inverse = np.linalg.inv(gamma_m.T @ gamma_m / n)
    lam = [sum(g[i, s] * np.outer(w[i, s], gamma[i]) for i in range(n)) / n for s in range(t)]
    phi = np.mean([np.outer(lam[s] @ inverse @ gamma_m[i], z[i, s]) for i, s in cells], axis=0)
    net = (np.eye(t) - f @ np.linalg.pinv(f)) @ z
    tilde = net - np.tensordot(gamma_m @ inverse @ gamma_m.T / n, net, axes=1)
    d = np.mean([np.outer(tilde[cell], tilde[cell]) for cell in cells], axis=0)
    v = np.array(
        [
            phi @ np.linalg.solve(d, tilde[i, s]) * e[i, s]
            + (tau - (mu[i, s] <= 0)) * w[i, s]
            - lam[s] @ inverse @ gamma_m[i] * e[i, s]
            for i, s in cells
        ]
    )
    bread = np.linalg.inv(np.mean([g[cell] * np.outer(w[cell], w[cell]) for cell in cells], axis=0))
    assert_allclose(results.cov_params(), bread @ v.T @ v @ bread / (n * t) ** 2, rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["robust", "clustered", "driscoll-kraay", "bootstrap"])
def test_standard_error_is_near_the_known_one(cov_type):
    data = pfm.simulate.factor_panel(60, 60, n_factors=0)
    options = {"replications": 60} if cov_type == "bootstrap" else {}
    results = pfm.panel("y ~ x | fe(entity) | quantile(0.25)", data).fit(cov_type, **options)
    known = np.sqrt(0.25 * 0.75 / 3600) / stats.norm.pdf(stats.norm.ppf(0.25))
    assert results.bse["x"] == pytest.approx(known, rel=0.3)


def test_unit_standard_errors_match_the_spread_of_unit_slopes():
    data = pfm.simulate.factor_panel(300, 200, n_factors=0)
    results = pfm.panel("y ~ x | mean_group() | quantile(0.25)", data).fit()
    assert results.unit_bse["x"].mean() == pytest.approx(results.unit_params["x"].std(), rel=0.15)
    assert_allclose(results.bse, results.unit_params.sem())


@pytest.mark.parametrize("clauses", ["fe(entity)", "mean_group() | fe(time)"])
def test_jackknife_combines_the_halves_in_time(clauses):
    data = pfm.simulate.chen_shin_zheng(12, 41)
    time = data.index.get_level_values("time")

    def fit(rows):
        return pfm.panel(f"y ~ x1 + x2 | {clauses} | quantile(0.37)", rows).fit()

    halves = (fit(data[time < 21]).params + fit(data[time >= 21]).params) / 2
    assert_allclose(fit(data).bias_corrected().params, 2 * fit(data).params - halves, atol=1e-6)


def test_pseudo_r_squared_compares_with_a_constant():
    data = small_panel()
    constant, full = (pfm.panel(f"y ~ {x} | quantile(0.3)", data).fit() for x in ("1", "x1"))
    assert constant.prsquared == pytest.approx(0, abs=1e-9)
    assert full.prsquared == pytest.approx(1 - full.check_loss / constant.check_loss)


def test_thin_tail_warns():
    model = pfm.panel("y ~ x | cce() | quantile(0.1)", pfm.simulate.factor_panel(20, 10))
    with pytest.warns(pfm.InferenceWarning, match="only 1 observation"):
        model.fit()


def test_long_run_of_a_jackknifed_mean_group_warns():
    data = pfm.simulate.factor_panel(10, 60, n_factors=0, persistence=0.3)
    results = pfm.panel("y ~ lag(y) + x | mean_group() | quantile(0.5)", data).fit()
    with pytest.warns(pfm.InferenceWarning, match="mean of their ratios"):
        assert "uncorrected.long_run()" in str(results.bias_corrected("jackknife").long_run())


@pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning")
@pytest.mark.parametrize(
    ("clauses", "options"),
    [
        ("fe(entity)", {}),
        ("fe(entity)", {"cov_type": "bootstrap", "replications": 4}),
        ("cce(lags=0) | mean_group()", {}),
        ("factors(2)", {}),
    ],
)
def test_several_quantiles_equal_separate_fits(clauses, options):
    data = small_panel(0, 16, 70, missing=0)
    joint = pfm.panel(f"{DYNAMIC} | {clauses} | quantile(0.6, 0.3)", data).fit(**options)
    alone = pfm.panel(f"{DYNAMIC} | {clauses} | quantile(0.6)", data).fit(**options)
    assert joint.quantiles == (0.3, 0.6)
    for both, one in [(joint, alone), (joint.bias_corrected(), alone.bias_corrected())]:
        assert_allclose(both.params[0.6], one.params, rtol=1e-9)
        assert_allclose(both.cov_params().loc[0.6][0.6], one.cov_params(), rtol=1e-7)
        assert_allclose(both.long_run().bse[0.6], one.long_run().bse, rtol=1e-7)
        assert_allclose(both.fittedvalues[0.6], one.fittedvalues, atol=1e-9)


def test_joint_covariance_has_the_known_correlation():
    data = pfm.simulate.factor_panel(100, 100, n_factors=0)
    results = pfm.panel("y ~ x | fe(entity) | quantile(0.25, 0.75)", data).fit("robust")
    correlation = results.cov_params().iloc[0, 1] / results.bse.loc["x"].prod()
    assert correlation == pytest.approx((0.25 - 0.25 * 0.75) / (0.25 * 0.75), abs=0.04)


def test_equal_slopes_is_the_wald_test():
    data = pfm.simulate.chen_shin_zheng(60, 60, spread=0.4, persistence=0)
    model = pfm.panel("y ~ x1 + x2 | factors(2) | quantile(0.2, 0.5, 0.8)", data)
    results = model.fit(small_sample=False)
    test = results.test_equal_slopes("x1")
    wald = results.wald_test("x1[0.2] = x1[0.8], x1[0.5] = x1[0.8]")
    assert test.statistic == pytest.approx(float(wald.statistic))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert results.test_equal_slopes().pvalue < 0.001
    with pytest.raises(pfm.PanelError, match="must be one of"):
        results.test_equal_slopes("x3")


def test_several_quantiles_report_predict_and_pickle():
    data = small_panel(missing=0)
    results = pfm.panel(f"{DYNAMIC} | factors(1) | quantile(0.25, 0.75)", data).fit()
    stored = pickle.loads(pickle.dumps(results))
    assert str(stored.bias_corrected()) == str(results.bias_corrected())
    assert "τ = 0.75" in stored._repr_html_()
    assert "adjustment[0.25]" in stored.long_run().summary().tables[1].index
    tidy = stored.tidy().set_index(["quantile", "term"])
    assert_allclose(tidy[["conf_low", "conf_high"]], results.conf_int())
    rows = data.iloc[[30, 3]]
    pd.testing.assert_frame_equal(stored.predict(rows), results.fittedvalues.loc[rows.index])
    with pytest.raises(KeyError, match="was not fitted"):
        results[0.5]


def test_invalid_inference_is_refused():
    data = small_panel()
    with pytest.raises(pfm.PanelError, match="use 'bootstrap'"):
        pfm.panel("y ~ x1 | fe(entity) | quantile(0.5, penalty=1)", data).fit("kernel")
    results = pfm.panel("y ~ x1 | fe(entity) | quantile(0.3, 0.5)", data).fit()
    with pytest.raises(pfm.PanelError, match="no analytical correction"):
        results.bias_corrected("analytical")
    with pytest.raises(pfm.PanelError, match="corrected already"):
        results.bias_corrected().bias_corrected()


def unequal_scales(n=200, t=40):
    """Return y = x + s_i·e with normal e, where x is larger in the more volatile units."""
    rng = np.random.default_rng(0)
    scales = np.exp(rng.normal(size=n))
    x = rng.normal(size=(n, t)) + np.log(scales)[:, None]
    y = x + scales[:, None] * rng.normal(size=(n, t))
    index = pd.MultiIndex.from_product([range(n), range(t)], names=["entity", "time"])
    return pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index), scales


def test_default_error_follows_each_units_scale():
    data, scales = unequal_scales(600)
    model = pfm.panel("y ~ x | fe(entity) | quantile(0.5)", data)
    known = 0.5 / stats.norm.pdf(0) / np.mean(1 / scales) / np.sqrt(600 * 39)
    assert model.fit().bse["x"] == pytest.approx(known, rel=0.1)
    with pytest.warns(pfm.InferenceWarning, match="one kernel bandwidth for all"):
        assert model.fit("clustered").bse["x"] > 1.05 * model.fit().bse["x"]


def test_interpolated_cells_do_not_shrink_the_default_error_in_a_tail():
    rng = np.random.default_rng(0)
    model = pfm.panel("y ~ x | fe(entity, trend) | quantile(0.1)", unequal_scales(30, 12)[0])
    models = [
        on_panel(model, replace(model._panel, y=rng.normal(size=(30, 12)))) for _ in range(80)
    ]
    default, named = (
        np.mean([own.fit(kind).pvalues["x"] < 0.05 for own in models])
        for kind in (None, "clustered")
    )
    assert default < 0.1 < named


def test_tail_slopes_without_entity_effects_warn_if_scales_differ(recwarn):
    data = unequal_scales(40)[0]
    for quiet in ("quantile(0.5)", "fe(entity) | quantile(0.1)"):
        pfm.panel(f"y ~ x | {quiet}", data).fit()
    pfm.panel("y ~ x | quantile(0.1)", pfm.simulate.factor_panel(40, 40, n_factors=0)).fit()
    assert not recwarn
    with pytest.warns(pfm.InferenceWarning, match="which units are volatile"):
        results = pfm.panel("y ~ x | quantile(0.1, 0.9)", data).fit()
    with pytest.warns(pfm.InferenceWarning, match="which units are volatile"):
        assert results.test_equal_slopes().pvalue < 0.01


@pytest.mark.parametrize("cov_type", ["jackknife", "wild-bootstrap"])
def test_restrictions_across_quantiles_share_each_quantiles_inference(cov_type):
    data = small_panel(0, 16, 40, missing=0)
    results = pfm.panel("y ~ x1 + x2 | fe(entity) | quantile(0.3, 0.6)", data).fit(cov_type)
    assert_allclose(results.cov_params().loc[0.6][0.6], results[0.6].cov_params())
    null = results.params.loc["x2", 0.6] + results.bse.loc["x2", 0.6]
    joint, alone = results.t_test(f"x2[0.6] = {null}"), results[0.6].t_test(f"x2 = {null}")
    assert joint.pvalue == pytest.approx(alone.pvalue)
    one = results.t_test("x1[0.3] = x1[0.6]").pvalue
    assert results.test_equal_slopes("x1").pvalue == pytest.approx(one)


def test_equal_slopes_is_hotellings_test():
    data = small_panel(0, 16, 40, missing=0)
    results = pfm.panel("y ~ x1 + x2 | mean_group() | quantile(0.3, 0.6)", data).fit()
    gaps = (results[0.6].unit_params - results[0.3].unit_params)[["x1", "x2"]]
    expected = multivariate.test_mvmean(gaps.to_numpy())
    test = results.test_equal_slopes()
    assert (test.statistic, test.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


def test_a_corrected_tail_with_factors_alone_warns():
    data = pfm.simulate.factor_panel(20, 30, persistence=0.4)
    results = pfm.panel("y ~ lag(y) + x | factors(1) | quantile(0.1, 0.5)", data).fit()
    with pytest.warns(pfm.InferenceWarning, match="too rarely in the tails"):
        corrected = results.bias_corrected()
    assert "in the tails" not in " ".join(str(corrected[0.5].summary()).split())


def test_robust_factors_widen_the_jackknife_in_the_tails_alone(monkeypatch):
    formula = (
        "diff(log(sales)) ~ diff(log(price / cpi))"
        ' | fe(entity) | factors(1, method="robust") | quantile(0.1, 0.5)'
    )
    model = pfm.panel(formula, pfm.datasets.load("cigar"))
    widened = model.fit().bse
    monkeypatch.setattr("panelformula.quantile.inference._tail_factor", lambda estimate: 1)
    share = 2 / 29  # an effect and a loading, for 29 periods
    assert_allclose((widened / model.fit().bse) ** 2, [[(1 - share) / (1 - share / 0.2), 1]])
