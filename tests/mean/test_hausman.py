import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import panelformula as pfm
from panelformula.simulate import kapetanios_serlenga_shin

PRODUCTION = "log(gsp / emp) ~ log(pc / emp)"


@pytest.mark.parametrize(
    ("clause", "options"), [("- 1 | factors(2)", {}), ("| fe(entity, time)", {"n_factors": 2})]
)
def test_us_production(produc, clause, options):
    results = pfm.panel(f"{PRODUCTION} {clause}", produc, "state", "year").fit()
    clustered = results.test_loadings_correlation(**options)
    nonparametric = results.test_loadings_correlation("nonparametric", **options)
    assert (clustered.statistic, nonparametric.statistic) == pytest.approx(
        (1.4766, 1.5322), abs=5e-5
    )
    assert_allclose(clustered.table.iloc[0], [0.1813, 0.0664, 0.1065, 0.0175], atol=5e-5)


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize(("experiment", "n_factors"), [(1, 0), (4, 2)])
def test_pretest_follows_the_test(experiment, n_factors, missing):
    data = kapetanios_serlenga_shin(experiment=experiment, missing=missing)
    chosen = pfm.panel("y ~ x | fe(entity, time)", data).fit().pretest(alpha=0.001, n_factors=2)
    assert chosen.n_factors == n_factors
    assert abs(chosen.params["x"] - 1) < 3 * chosen.bse["x"]
    assert_allclose(chosen.predict(data), chosen.fittedvalues)


def test_westerlund_equals_a_literal_version():
    data = kapetanios_serlenga_shin(20, 12, experiment=3)
    y, x = data.y.unstack().to_numpy(), data.x.unstack().to_numpy()
    averages = np.column_stack([np.ones(12), y.mean(0), x.mean(0)])
    sweeps = [
        lambda v: v - v.mean(0) - v.mean(1)[:, None] + v.mean(),
        lambda v: v - v @ averages @ np.linalg.pinv(averages),
    ]
    slopes, terms = [], []
    for net_y, net_x in ((sweep(y), sweep(x)) for sweep in sweeps):
        slopes.append((net_x * net_y).sum() / (net_x**2).sum())
        terms.append((net_x * (net_y - slopes[-1] * net_x)).sum(1) / (net_x**2).sum())
    expected = (slopes[0] - slopes[1]) ** 2 / ((terms[0] - terms[1]) ** 2).sum()
    for clause in ("fe(entity, time)", "cce()"):
        test = pfm.panel(f"y ~ x | {clause}", data).fit().test_additive_effects()
        assert test.statistic == pytest.approx(expected)


def test_bai_subtracts_the_variances_and_warns():
    data = kapetanios_serlenga_shin(experiment=3, slope_variance=0.25)
    two_way = pfm.panel("y ~ x | fe(entity, time)", data).fit("unadjusted")
    factors = pfm.panel("y ~ x - 1 | factors(2)", data).fit("clustered", small_sample=False)
    with pytest.warns(pfm.InferenceWarning, match="not reliable"):
        test = factors.test_additive_effects("bai")
    gap = two_way.params["x"] - factors.params["x"]
    assert test.statistic == pytest.approx(gap**2 / (factors.bse["x"] ** 2 - two_way.bse["x"] ** 2))


def test_other_fits_are_told_what_to_use(produc):
    results = pfm.panel(f"{PRODUCTION} | fe(entity)", produc, "state", "year").fit()
    with pytest.raises(pfm.PanelError, match=r"fe\(entity, time\)"):
        results.test_loadings_correlation()


def test_the_jackknife_pvalue_equals_refits_without_each_unit():
    data = kapetanios_serlenga_shin(12, 15, experiment=3)

    def gap(frame):
        formulas = (f"y ~ x + I(x**2) | {clause}" for clause in ("fe(entity, time)", "cce()"))
        return np.subtract(*(pfm.panel(formula, frame).fit().params for formula in formulas))

    full = gap(data).to_numpy()
    changes = np.array([gap(data.drop(unit)) - full for unit in range(1, 13)])
    hotelling = full @ np.linalg.solve(changes.T @ changes * 11 / 12, full)
    results = pfm.panel("y ~ x + I(x**2) | fe(entity, time)", data).fit()
    test, published = results.test_additive_effects(), results.test_additive_effects("westerlund")
    assert test.pvalue == pytest.approx(stats.f.sf(hotelling * 10 / (2 * 11), 2, 10))
    assert (test.statistic, test.published_pvalue) == (published.statistic, published.pvalue)


def test_the_default_rival_does_not_depend_on_the_origin():
    data = kapetanios_serlenga_shin(30, 25, experiment=3)
    tests = [
        pfm.panel("y ~ x | fe(entity, time)", frame).fit().test_loadings_correlation("jackknife")
        for frame in (data, 10 * data + 100)
    ]
    assert tests[0].jackknife_statistic == pytest.approx(tests[1].jackknife_statistic, rel=1e-3)
    assert tests[0].pvalue < 0.01


def test_one_treated_unit_gets_no_pvalue():
    data = kapetanios_serlenga_shin(20, 24).eval("treated = (time > 12) * (entity < 2) * 1.0")
    results = pfm.panel("y ~ treated | fe(entity, time)", data).fit("unadjusted")
    with pytest.warns(pfm.InferenceWarning, match="One unit has"):
        assert np.isnan(results.test_loadings_correlation("jackknife", n_factors=2).pvalue)
