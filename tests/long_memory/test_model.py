import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import panelformula as pfm

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.PanelWarning")

CLAUSES = [
    "long_memory()",
    "long_memory(gls=True) | mean_group()",
    "long_memory(method='css', ar=1, gls=True)",
    "long_memory(system=True, newton=True)",
    "long_memory(system=True, endogenous=False, ar=1)",
]


def fit(formula, data, **options):
    return pfm.panel(formula, data).fit(**options)


@pytest.fixture(scope="module")
def data():
    return pfm.simulate.ergemen_velasco(8, 60, regressor_memory=1.1, missing=0.15)


def assert_same(left, right, scale=1.0):
    np.testing.assert_allclose(left.params, right.params * scale, rtol=1e-4)
    np.testing.assert_allclose(left.bse, right.bse * np.abs(scale), rtol=1e-3)


@pytest.mark.parametrize(
    ("memory", "design"),
    [
        (0.0, {}),
        (0.3, {"errors": "heteroskedastic"}),
        (0.3, {"n_factors": 2, "missing": 0.2}),
        (1.4, {"regressor_memory": 1, "slope_variance": 0.2}),
    ],
)
def test_default_recovers_the_memory_under_a_unit_root_factor(memory, design):
    data = pfm.simulate.ergemen_velasco(60, 150, memory=memory, factor_memory=1, **design)
    terms = "x" if "x" in data else "1"
    results = fit(f"y ~ {terms} | long_memory() | factors({design.get('n_factors', 1)})", data)
    assert results.converged
    assert results.bse["memory"] < 0.015
    assert results.params["memory"] == pytest.approx(memory, abs=3 * results.bse["memory"])
    assert results.unit_params["memory"].mean() == pytest.approx(memory, abs=0.03)


def test_factor_its_memory_and_the_residuals():
    data = pfm.simulate.ergemen_velasco(60, 400, memory=0.2, factor_memory=1.2)
    results = fit("y ~ 1 | long_memory()", data)
    assert np.corrcoef(results.factors["factor1"], np.ravel(data.attrs["factors"]))[0, 1] > 0.99
    memory, error = results.factor_memory
    assert memory == pytest.approx(1.2, abs=3 * error)
    assert pfm.local_whittle(results.resid)["memory"].mean() == pytest.approx(0.2, abs=0.06)


def test_correction_removes_the_initial_condition_bias():
    data = pfm.simulate.ergemen_velasco(3000, 31, memory=0.7, n_factors=0)
    results = fit("y ~ 1 | long_memory(method='css', n_factors=0)", data)
    assert results.params["memory"] - 0.7 > 3 * results.bse["memory"]
    assert abs(results.bias_corrected().params["memory"] - 0.7) < 3 * results.bse["memory"]
    assert "uncorrected" in str(results.bias_corrected())


def test_system_with_two_regressors_undoes_endogeneity():
    data = pfm.simulate.ergemen_system(20, 600, memory=0.6)
    data["z"] = pfm.simulate.ergemen_system(20, 600, regressor_memory=1.2, seed=1)["x"]
    data["y"] -= 2 * data["z"]
    system = fit("y ~ x + z | long_memory(system=True)", data)
    np.testing.assert_allclose(system.unit_params.median(), [1, -2, 0.5, 0, 0.6, 1, 1.2], atol=0.08)
    assert fit("y ~ x + z | long_memory()", data).params["x"] > 1.3
    test = system.test_cointegration()
    assert test.rejections == 20
    assert test.pvalue < 0.001


def test_equal_memories_are_flagged_and_not_called_cointegration():
    data = pfm.simulate.ergemen_system(30, 250, memory=1)
    with pytest.warns(pfm.InferenceWarning, match="weakly identified"):
        results = fit("y ~ x | long_memory(system=True)", data)
    assert results.unit_flags["weak"].mean() > 0.8
    assert results.test_cointegration().pvalue > 0.2
    with pytest.warns(pfm.InferenceWarning, match="reject far too often"):
        fit("y ~ x | long_memory(system=True, ar=1)", data.loc[:5]).test_cointegration()


@pytest.mark.parametrize("clause", CLAUSES)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 100))
def test_order_labels_units_and_trends_do_not_matter(data, clause, seed):
    rng = np.random.default_rng(seed)
    entity, time = (data.index.get_level_values(level).to_numpy() for level in (0, 1))
    level, trend = rng.normal(0, 5, (2, 9))[:, entity]
    moved = data.assign(y=1e6 * (data["y"] + level + trend * time), x=1e-3 * (data["x"] + 100))
    moved.index = pd.MultiIndex.from_arrays([rng.permutation(9)[entity], time])
    formula = f"y ~ x | {clause} | fe(entity, trend)"
    before, after = fit(formula, data), fit(formula, moved.sample(frac=1, random_state=seed))
    assert_same(after, before, np.where(before.params.index.isin(["x", "rho[x]"]), 1e9, 1))


@pytest.mark.parametrize("clause", CLAUSES)
def test_results_predict_pickle_and_print(data, clause):
    results = fit(f"y ~ x | {clause} | fe(entity, trend)", data)
    np.testing.assert_allclose(results.predict(data), results.fittedvalues)
    assert str(pickle.loads(pickle.dumps(results))) == str(results)
    assert "unit median" in str(results)
    assert results.unit_bse["memory"].gt(0).all()


@pytest.mark.parametrize("clause", CLAUSES[::2])
def test_a_common_regressor_is_projected_out(data, clause):
    rng = np.random.default_rng(0)
    entity, time = (data.index.get_level_values(level) for level in (0, 1))
    plain = data.assign(oil=rng.standard_normal(61).cumsum()[time])
    loadings = rng.normal(size=9)
    loaded = plain.assign(y=plain["y"] + loadings[entity] * plain["oil"])
    formula = f"y ~ x + oil | {clause}"
    before, after = (fit(formula, frame) for frame in (plain, loaded))
    assert "oil" not in after.params
    assert_same(after, before)
    np.testing.assert_allclose(
        after.loadings["oil"] - before.loadings["oil"], loadings[1:], atol=1e-4
    )


def test_unusable_terms_and_units_are_left_out_and_counted(data):
    entity, time = (data.index.get_level_values(level) for level in (0, 1))
    spoilt = data.assign(size=entity, twice=2 * data["x"], y=data["y"].mask(entity == 1, 3.0))
    with pytest.warns(pfm.DataWarning) as heard:
        results = fit(
            "y ~ x + size + twice | long_memory()", spoilt[(entity != 2) | (time % 55 > 49)]
        )
    assert [str(warning.message).split()[0] for warning in heard] == ["size", "twice"]
    assert "constant residuals" in str(results)
    assert_same(results, fit("y ~ x | long_memory()", data[entity > 2]))


def test_a_regressor_that_is_constant_in_some_units(data):
    entity, time = (data.index.get_level_values(level) for level in (0, 1))
    treated = data.assign(policy=1.0 * ((entity > 3) & (time > 20 + entity)))
    pooled = fit("y ~ x + policy | long_memory()", treated)
    assert pooled.unit_params["policy"].isna().tolist() == [True] * 3 + [False] * 5
    assert pooled.unit_params["memory"].notna().all()
    assert fit("y ~ x + policy | long_memory() | mean_group()", treated).n_entities == 5


def test_bounds_rivals_and_iteration_limits_are_reported(data):
    with pytest.warns(pfm.ConvergenceWarning, match="sits at a bound"):
        assert fit("y ~ x | long_memory(bounds=(1, 1.5))", data).params["memory"] == 1
    with pytest.warns(pfm.ConvergenceWarning, match="max_iter"):
        assert "Converged:      NO" in str(fit("y ~ x | long_memory()", data, max_iter=1))
    walks = pfm.simulate.ergemen_velasco(4, 60, memory=1, n_factors=0)
    formula = "y ~ 1 | long_memory(ar=1, ar_bound=0.99, n_factors=0, method='css')"
    with pytest.warns(pfm.InferenceWarning, match="rival minimum"):
        fit(formula, walks)


def test_one_series_and_the_class_without_a_formula(data):
    assert fit("y ~ x | long_memory(n_factors=0)", data.loc[[1]]).cov_type == "unadjusted"
    assert_same(pfm.LongMemory(data["y"], data["x"]).fit(), fit("y ~ x | long_memory()", data))


def test_too_few_units_to_cluster(data):
    assert fit("y ~ x | long_memory()", data.loc[:2]).bse.gt(0.01).all()
    with pytest.raises(pfm.EstimationError, match="unadjusted"):
        fit("y ~ x | long_memory()", data.loc[:2], cov_type="clustered")
    alone = fit("y ~ x | long_memory(system=True, n_factors=0)", data.loc[[1]])
    np.testing.assert_allclose(alone.bse, alone.unit_bse.iloc[0])


def test_a_volatile_unit_is_not_taken_for_the_factor(data):
    louder = data.mul(np.where(data.index.get_level_values(0) == 1, 1000, 1), axis=0)
    assert_same(fit("y ~ 1 | long_memory()", louder), fit("y ~ 1 | long_memory()", data))


def test_bootstrap_agrees_with_the_clustered_covariance():
    data = pfm.simulate.ergemen_velasco(40, 30, memory=1, regressor_memory=1, n_factors=0)
    model = pfm.panel("y ~ x | long_memory(method='css', n_factors=0)", data)
    np.testing.assert_allclose(
        model.fit("bootstrap", replications=60).bse, model.fit().bse, rtol=0.3
    )


def test_output_on_capital():
    pwt = pfm.datasets.load("pwt").dropna(subset=["rgdpna", "rnna", "emp"])
    full = pwt[pwt.groupby("isocode")["year"].transform("size") == 58]
    formula = "log(rgdpna / emp) ~ log(rnna / emp) | long_memory(gls=True) | fe(entity, trend)"
    results = pfm.panel(formula, full, "isocode", "year").fit()
    assert results.converged
    assert 0.3 < results.params.iloc[0] < 0.9
    assert results.conf_int().loc["memory", 0] > 0.5


def test_interior_gaps_are_refused(data):
    with pytest.raises(pfm.DataError, match="3 between 29 and 31"):
        fit("y ~ x | long_memory()", data.drop((3, 30)))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lag(y) | long_memory()", "ar="),
        ("y ~ 1 | long_memory(system=True)", "needs a regressor"),
        ("y ~ 1 | long_memory(prewhiten=1.3)", "neither"),
        ("y ~ x | long_memory(newton=True)", "system=True"),
        ("y ~ x | long_memory(system=True, gls=True)", "remove gls"),
        ("y ~ x | long_memory(system=True, method='reml')", "css"),
        ("y ~ x | long_memory(bounds=(1, 0))", "pair"),
        ("y ~ x | long_memory(bounds=1)", "pair"),
        ("y ~ x | long_memory() | fe(entity, time)", "Time effects"),
        ("y ~ x | long_memory() | factors('auto')", "as a number"),
        ("y ~ 1 | long_memory(method='css', n_factors=2)", "cannot span"),
        ("y ~ 1 | long_memory(n_factors=8)", "Lower n_factors"),
        ("y ~ I(2 * y) | long_memory()", "exactly"),
    ],
)
def test_models_without_an_estimator_are_refused(data, formula, message):
    with pytest.raises(pfm.PanelError, match=message):
        fit(formula, data)


def test_methods_that_do_not_apply_say_why(data):
    results = fit("y ~ x | long_memory()", data)
    with pytest.raises(pfm.PanelError, match="css"):
        results.bias_corrected()
    with pytest.raises(pfm.PanelError, match="system=True"):
        results.test_cointegration()
    with pytest.raises(pfm.PanelError, match="not valid"):
        results.model.fit("driscoll-kraay")
    with pytest.raises(pfm.PanelError, match="no lagged dependent variable"):
        results.long_run()
    assert not hasattr(results, "unit_var_params")


@pytest.mark.parametrize("clause", ["", " | mean_group()"])
@pytest.mark.parametrize("memory", [0.0, 0.3])
def test_corrected_unit_memories_are_right_near_zero(clause, memory):
    data = pfm.simulate.ergemen_velasco(200, 80, memory=memory, n_factors=0)
    results = fit(f"y ~ 1 | long_memory(method='css', n_factors=0, bounds=(-0.5, 1)){clause}", data)
    assert results.unit_params["memory"].mean() > memory + 0.05
    corrected = results.bias_corrected()
    assert corrected.unit_params["memory"].mean() == pytest.approx(memory, abs=0.02)
    assert corrected.unit_params["memory"].std() < 0.13
    assert results.bias_corrected("likelihood").params["memory"] == pytest.approx(memory, abs=0.02)
    with pytest.warns(pfm.InferenceWarning, match="out of bounds"):
        results.bias_corrected("analytical")
