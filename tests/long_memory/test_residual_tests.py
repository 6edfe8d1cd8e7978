"""The tests of a long-memory fit, its advice, and its factors on real data."""

import numpy as np
import pytest
from scipy import stats

import panelformula as pfm

draw = pfm.simulate.ergemen_velasco


def fit(formula, data, **options):
    return pfm.panel(formula, data).fit(**options)


@pytest.mark.parametrize(
    ("design", "formula"),
    [
        ({"n_factors": 2}, "y ~ 1 | long_memory(n_factors=2)"),
        ({"autocorrelation": 0.5}, "y ~ 1 | long_memory(ar=1)"),
        ({"memory_spread": 0.3}, "y ~ 1 | long_memory() | mean_group()"),
        ({"regressor_memory": 1, "slope_variance": 0.1}, "y ~ x | long_memory() | mean_group()"),
    ],
)
def test_the_advice_leads_to_the_model_that_drew_the_data(design, formula):
    data = draw(30, 120, **design)
    diagnosis = fit(f"{formula[:5]} | long_memory()", data).diagnose(0.01)
    assert next(iter(diagnosis.suggestions)) == formula
    assert not fit(formula, data).diagnose(0.01).suggestions


def test_advice_keeps_the_other_options_and_can_be_fitted():
    data = draw(20, 80, n_factors=2)
    formula = "y ~ 1 | long_memory(method='css', prewhiten=1.2, ar=1) | fe(entity, trend)"
    advised = next(iter(fit(formula, data).diagnose().suggestions))
    assert advised == "y ~ 1 | long_memory(n_factors=2, ar=1) | fe(entity, trend)"
    assert fit(advised, data).n_factors == 2


def test_a_system_is_tested_for_dependence_only():
    results = fit("y ~ x | long_memory(system=True)", pfm.simulate.ergemen_system(20, 80))
    assert list(results.diagnose().tests) == ["cross dependence"]
    with pytest.raises(pfm.PanelError, match="exogenous"):
        results.test_equal_memory()


def test_correlations_are_those_of_each_units_shocks():
    data = draw(6, 80, memory=1.2, n_factors=0, missing=0.2)
    results = fit("y ~ 1 | long_memory(n_factors=0)", data)
    shocks = {}
    for unit, memory in results.unit_params["memory"].items():
        y = data.loc[unit, "y"]
        whitened, level = pfm.fracdiff(y, memory), pfm.fracdiff(y * 0 + 1, memory)
        shocks[unit] = whitened - level * (level @ whitened) / (level @ level)
    expected = shocks[1].corr(shocks[2])
    assert results.residual_correlations().loc[1, 2] == pytest.approx(expected, abs=0.01)


def test_statistics_have_their_null_distributions():
    fits = [fit("y ~ 1 | long_memory()", draw(15, 60, memory=1, seed=seed)) for seed in range(25)]
    equal = [results.test_equal_memory() for results in fits]
    assert np.mean([test.statistic for test in equal]) == pytest.approx(14, rel=0.25)
    assert equal[0].pvalue == pytest.approx(stats.chi2.sf(equal[0].statistic, 14))
    serial = [results.test_serial_correlation() for results in fits]
    assert 0.7 < np.std([test.statistic for test in serial]) < 1.4
    for test in serial:
        assert test.pvalue == pytest.approx(2 * stats.t.sf(abs(test.statistic), 13))
    one_sided = stats.t.cdf(fits[0].t_test("memory = 1").tvalue, 14)
    assert fits[0].test_unit_root().pvalue == pytest.approx(one_sided.item())


@pytest.mark.parametrize("autocorrelation", [-0.3, 0.3])
def test_the_serial_test_has_the_sign_of_the_omitted_lag(autocorrelation):
    results = fit("y ~ 1 | long_memory()", draw(autocorrelation=autocorrelation))
    assert results.test_serial_correlation().statistic * np.sign(autocorrelation) > 3


def test_unequal_memories_widen_the_pooled_interval():
    model = pfm.panel("y ~ 1 | long_memory()", draw(60, 120, memory_spread=0.4))
    with pytest.warns(pfm.InferenceWarning, match="memories differ"):
        results = model.fit()
    plain = model.fit("clustered")
    gap = plain.params["memory"] - plain.unit_params["memory"].mean()
    assert plain.conf_int().loc["memory", 0] > 0.6 > results.conf_int().loc["memory", 0]
    alone = model.fit(small_sample=False), model.fit("clustered", small_sample=False)
    assert alone[0].bse["memory"] == pytest.approx(np.hypot(alone[1].bse["memory"], gap))
    alike = pfm.panel("y ~ 1 | long_memory()", draw(60, 120))
    assert alike.fit(small_sample=False).bse.equals(alike.fit("clustered", small_sample=False).bse)


def test_factors_of_world_growth_are_not_captured_by_late_entrants():
    pwt = pfm.datasets.load("pwt").query("isocode != 'ATG'")

    def fit_pwt(options):
        formula = f"diff(log(rgdpna)) ~ 1 | long_memory(n_factors=2{options})"
        return pfm.panel(formula, pwt, "isocode", "year").fit()

    results, forced = fit_pwt(""), fit_pwt(", method='least-squares'")
    assert "robust fit, because" in " ".join(str(results).split())
    # The recession of 2009, and the end of the Soviet Union.
    assert set(results.factors.abs().idxmax()) == {2009, 1992}
    assert results.factor_strength["effective_units"].min() > 20
    assert forced.loadings.abs().max().max() > 2 * results.loadings.abs().max().max()


def test_factor_strength_is_the_share_of_the_whitened_errors():
    data = draw(40, 200, memory=1, factor_memory=1, factor_autocorrelation=0)
    results = fit("y ~ 1 | long_memory()", data)
    changes, factor = data["y"].unstack("entity").diff(), results.factors["factor1"].diff()
    shares = changes.corrwith(factor) ** 2
    strength = results.factor_strength.loc["factor1"]
    assert strength["median_unit_share"] == pytest.approx(shares.median(), abs=0.02)
    assert strength["effective_units"] == pytest.approx(
        shares.sum() ** 2 / (shares**2).sum(), rel=0.05
    )
    assert "effective_units" in str(results)


def test_robust_factors_recover_the_memory():
    data = draw(40, 100, memory=0.3, factor_memory=1, errors="heavy-tailed", missing=0.2)
    results = fit("y ~ 1 | long_memory(method='robust')", data)
    assert results.converged
    assert results.params["memory"] == pytest.approx(0.3, abs=3 * results.bse["memory"])


def test_a_factor_that_the_averages_miss_is_removed_from_the_slopes():
    """With the same loadings in y and x, the two averages span one of the two factors."""
    noise = [draw(50, 80, memory=0.8, n_factors=0, seed=seed)["y"] for seed in (1, 2)]
    rng = np.random.default_rng(0)
    common = rng.normal([1, 0], 0.7, (50, 2)) @ rng.standard_normal((2, 80)).cumsum(axis=1)
    data = (noise[0] + common.ravel()).to_frame("x")
    data["y"] = data["x"] + common.ravel() + noise[1]
    assert fit("y ~ x | long_memory(n_factors=2, method='least-squares')", data).params["x"] > 1.2
    results = fit("y ~ x | long_memory(n_factors=2)", data)
    assert abs(results.params["x"] - 1) < 3 * results.bse["x"] < 0.1
