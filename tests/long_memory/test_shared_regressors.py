"""Regressors that follow one path in all units: common ones, and treatment dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import panelformula as pfm


def fit(formula, data, **options):
    return pfm.panel(formula, data).fit(**options)


def design(n=20, periods=100, seed=2, **options):
    data = pfm.simulate.ergemen_velasco(n, periods, regressor_memory=1, seed=seed, **options)
    entity, time = (data.index.get_level_values(level).to_numpy() for level in (0, 1))
    rng = np.random.default_rng(1000 + seed)
    return data.assign(
        post=1.0 * (time > periods / 2),
        treated=1.0 * (entity <= n / 2),
        first=1.0 * (entity == 1),
        share=rng.uniform(0, 1, n + 1)[entity],
        oil=rng.standard_normal(periods + 1).cumsum()[time],
    )


def difference_matrix(d, length):
    return np.tril(linalg.toeplitz(pfm.fracdiff(np.eye(length)[0], d)))


@pytest.mark.parametrize(
    "clause",
    [
        "long_memory()",
        "long_memory(gls=True) | mean_group() | fe(entity, trend)",
        "long_memory(method='css')",
        "long_memory(system=True, endogenous=False)",
    ],
)
@pytest.mark.parametrize("others", ["x", "post + x"])
@pytest.mark.parametrize("exposure", ["treated * post", "first * post", "share * oil"])
def test_an_exposure_gets_its_own_effect(clause, others, exposure):
    data = design(12, 60, missing=0.15).eval(f"D = {exposure}")
    before = fit(f"y ~ D + {others} | {clause}", data)
    after = fit(f"y ~ D + {others} | {clause}", data.eval("y = y + 5 * D"))
    assert list(after.params.index[:2]) == ["D", "x"]
    assert after.n_entities == 12
    np.testing.assert_allclose(
        after.params - before.params, 5 * (after.params.index == "D"), atol=1e-4
    )
    np.testing.assert_allclose(after.bse, before.bse, rtol=1e-3)
    assert abs(after.params["D"] - 5) < 3 * after.bse["D"] < 6


def test_the_effect_is_a_regression_of_the_units_jumps_on_treatment_and_loadings():
    data = design(30).eval("D = treated * post").eval("y = y + (5 + 4 * share) * D")
    results = fit("y ~ D | long_memory()", data)
    common = fit("y ~ post | long_memory()", data).loadings
    traits = sm.add_constant(common[["factor1"]].assign(D=data["treated"].groupby("entity").max()))
    expected = sm.OLS(common["post"], traits).fit(cov_type="HC2")
    assert results.params["D"] == pytest.approx(expected.params["D"])
    # Ours centres the units' scores, which HC2 leaves with a mean that is not quite zero.
    assert results.bse["D"] == pytest.approx(expected.bse["D"] * np.sqrt(30 / 29), rel=1e-3)
    own = (expected.resid + expected.params["D"]).where(traits["D"] > 0)
    np.testing.assert_allclose(results.unit_params["D"], own)

    untreated = results.predict(data.assign(D=0.0))
    np.testing.assert_allclose(results.fittedvalues, untreated + results.params["D"] * data["D"])


def test_one_treated_unit_has_the_error_of_its_own_shocks():
    data = design(30, memory=1, n_factors=0).eval("D = first * post")
    assert fit("y ~ D + x | long_memory()", data).bse["D"] == pytest.approx(1, rel=0.25)


def test_exposures_that_the_comparison_cannot_separate_are_dropped():
    data = design().eval("A = treated * post").eval("B = (1 - treated) * post")
    with pytest.warns(pfm.DataWarning, match="B is dropped"):
        assert list(fit("y ~ A + B | long_memory()", data).params.index) == ["A", "memory"]
    with pytest.warns(pfm.DataWarning, match=r"I\(2 \* oil\) is dropped"):
        assert list(fit("y ~ oil + I(2 * oil) | long_memory()", data).loadings_bse) == ["oil"]


def test_standard_errors_of_a_common_regressor_follow_their_formula():
    data = design(8, 50, factor_memory=1).eval("y = y + 2 * oil")
    results = fit("y ~ x + oil | long_memory(method='css')", data)
    basis = sm.add_constant(results.factors).to_numpy()
    whiten = difference_matrix(results.params["memory"], 50)
    row = (np.linalg.pinv(whiten @ basis) @ whiten)[1]

    changes = np.diff(basis, axis=0)
    weights, proxies = np.linalg.pinv(changes[:, 1:2])[0], changes[:, 2:]
    products = np.array([np.correlate(weights, proxy, "full") for proxy in proxies.T])
    raised = np.maximum(49 * weights**2 @ proxies**2 / (weights @ weights) / (proxies**2).sum(0), 1)
    shared = products @ products.T / 48 * np.sqrt(np.outer(raised, raised))

    loadings = results.loadings.iloc[:, 1:].to_numpy()
    for unit in range(1, 9):
        own = difference_matrix(results.unit_params.loc[unit, "memory"], 50)
        shocks = sm.OLS(own @ results.resid[unit].to_numpy(), own @ basis).fit().resid
        on_shocks = row @ np.linalg.inv(own)
        variance = max(on_shocks @ on_shocks * shocks @ shocks, 50 * on_shocks**2 @ shocks**2) / 46
        variance += (row @ data.loc[unit, "x"]) ** 2 * results.bse["x"] ** 2
        variance += loadings[unit - 1] @ shared @ loadings[unit - 1]
        assert results.loadings_bse.loc[unit, "oil"] == pytest.approx(np.sqrt(variance))

    own, mean = results.loadings["oil"], loadings.mean(axis=0)
    error = np.sqrt(own.sem() ** 2 + mean @ shared @ mean)
    limits = stats.t.interval(0.95, 7, own.mean(), error)
    expected = [own.mean(), error, 2 * stats.t.sf(own.mean() / error, 7), *limits]
    np.testing.assert_allclose(results.common_params.loc["oil"], expected)
    assert "Common regressors" in str(results)


def test_intervals_of_a_common_regressor_cover_under_a_persistent_factor():
    ratios = []
    for seed in range(12):
        data = design(10, 80, seed, memory=0.2, factor_memory=1.1)
        results = fit("y ~ oil + x | long_memory()", data)
        ratios.append(results.loadings["oil"] / results.loadings_bse["oil"])
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.3


def test_a_unit_that_never_sees_the_regressor_move_has_no_coefficient():
    data = design().query("entity > 1 or time <= 40")
    results = fit("y ~ x + post | long_memory()", data)
    assert results.loadings_bse["post"].isna().tolist() == [True] + [False] * 19
    assert results.common_params.loc["post", "coef"] == pytest.approx(
        results.loadings["post"].iloc[1:].mean()
    )
    pd.testing.assert_index_equal(
        fit("y ~ x | long_memory()", data).loadings_bse.index, results.loadings.index
    )
