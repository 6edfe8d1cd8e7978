import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from quantile_checks import dense_design, dummies, least_loss, minimum, rho, small_panel

import panelformula as pfm

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning")

CLAUSES = [
    "",
    "| fe(entity)",
    "| fe(time)",
    "| fe(entity, time)",
    "| fe(entity, trend)",
    "| mean_group()",
    "| mean_group() | fe(entity, time)",
    "| cce()",
    "| cce() | mean_group()",
    "| factors(2)",
    "| factors(1) | fe(entity, time)",
    "| factors(1) | mean_group()",
    "| factors(2, method=regressors)",
    "| factors(2, method=quantile)",
    "| factors(1, method=quantile) | fe(entity, time)",
    "| factors(1, method=quantile) | mean_group()",
]


@pytest.mark.parametrize("clauses", CLAUSES)
@pytest.mark.parametrize(("tau", "missing", "ties"), [(0.3, 0.15, 0), (0.02, 0, 0), (0.5, 0.15, 1)])
def test_exact_loss_matches_cvxpy(clauses, tau, missing, ties):
    data = small_panel(missing=missing)
    data = data.round() if ties else data
    results = pfm.panel(f"y ~ x1 + x2 {clauses} | quantile({tau}, smooth=False)", data).fit()
    y, matrix = dense_design(results, data, "mean_group" in clauses)
    assert results.converged
    assert results.check_loss == pytest.approx(least_loss(y, matrix, tau), rel=1e-7)
    # The reported coefficients, effects and loadings add up to those residuals.
    rows = data.loc[results.resid.index]
    assert_allclose(rows["y"] - results.predict(rows), results.resid, atol=1e-5)


@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(3, 40), (30, 4), (8, 8)]),
    tau=st.floats(0.01, 0.99),
    effects=st.sampled_from(["entity", "time", "entity, time"]),
    response=st.sampled_from(["y", "sign", "censored"]),
)
def test_solver_is_exact_in_any_shape(seed, shape, tau, effects, response):
    data = small_panel(seed, *shape)
    data["y"] = {"y": data["y"], "sign": data["y"] > 0, "censored": data["y"].clip(3)}[
        response
    ] * 1.0
    results = pfm.panel(f"y ~ x1 + x2 | fe({effects}) | quantile({tau})", data).fit("robust")
    best = least_loss(*dense_design(results, data), tau)
    assert results.converged
    assert results.check_loss == pytest.approx(best, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("clauses", ["", "| fe(entity)", "| mean_group()"])
def test_moving_an_outlier_further_changes_nothing(clauses):
    data, fits = small_panel(), []
    for size in (1e3, 1e8):
        data.iloc[5, 0] = size
        fits.append(pfm.panel(f"y ~ x1 + x2 {clauses} | quantile(0.37)", data).fit())
    assert_allclose(fits[0].params, fits[1].params, atol=1e-5)
    assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-3)


@pytest.mark.parametrize("clauses", [CLAUSES[place] for place in (3, 8, 10, 12, 13)])
def test_fit_ignores_order_labels_and_units(clauses):
    data = small_panel(1, 14, 30, missing=0).reset_index()
    other = data.assign(entity=-data["entity"], y=data["y"] * 1e4, x1=data["x1"] / 1e3)
    formula = f"y ~ x1 + x2 {clauses} | quantile(0.37)"
    first, second = (
        pfm.panel(formula, frame, "entity", "time").fit().bias_corrected()
        for frame in (data, other.sample(frac=1, random_state=0))
    )
    scale = pd.Series(1e4, first.params.index).mask(first.params.index == "x1", 1e7)
    assert_allclose(second.params / scale, first.params, rtol=1e-4, atol=1e-6)
    assert_allclose(second.bse / scale, first.bse, rtol=1e-4)


@pytest.mark.parametrize("quantiles", [(0.3,), (0.25, 0.6)])
def test_penalised_loss_matches_cvxpy(quantiles):
    data, penalty = small_panel(), 1.5
    formula = f"y ~ x1 + x2 | fe(entity) | quantile({quantiles}, penalty={penalty})"
    results = pfm.panel(formula, data).fit(replications=3)
    fits = [results[tau] for tau in quantiles] if len(quantiles) > 1 else [results]
    x = data.assign(one=1)[["one", "x1", "x2"]].to_numpy()
    effects = cp.Variable(9)
    net = data["y"].to_numpy() - dummies(data.index, 0) @ effects
    cost = sum(rho(net - x @ cp.Variable(3), tau) for tau in quantiles) / len(quantiles)
    ours = np.mean([fit.check_loss for fit in fits]) + penalty * fits[0].entity_effects.abs().sum()
    assert ours == pytest.approx(minimum(cost + penalty * cp.norm1(effects)), rel=1e-7)
    assert results.cov_type == "bootstrap"
    assert_allclose(data["y"] - fits[-1].predict(data), fits[-1].resid, atol=1e-6)


def test_penalty_runs_from_fixed_effects_to_pooling():
    data = small_panel()

    def slopes(clauses, **options):
        return pfm.panel(f"y ~ x1 + x2 | {clauses}", data).fit(**options).params[["x1", "x2"]]

    for penalty, limit in [(0, "fe(entity) | quantile(0.37)"), (1e3, "quantile(0.37)")]:
        penalised = slopes(f"fe(entity) | quantile(0.37, penalty={penalty})", replications=2)
        assert_allclose(penalised, slopes(limit), atol=1e-6)


@pytest.mark.parametrize("clauses", ["fe(entity, time)", "mean_group()", "factors(2)"])
def test_noncrossing_loss_matches_cvxpy(clauses):
    data, formula = small_panel(), f"y ~ x1 + x2 | {clauses} | quantile(0.4, 0.5, smooth=False"
    free = pfm.panel(f"{formula})", data).fit()
    tied = pfm.panel(f"{formula}, noncrossing=True)", data).fit("bootstrap", replications=2)
    assert (free.fittedvalues[0.5] - free.fittedvalues[0.4]).min() < -1e-3
    assert (tied.fittedvalues[0.5] - tied.fittedvalues[0.4]).min() > -1e-6

    y, matrix = dense_design(tied[0.4], data, "mean_group" in clauses)
    low, high = (matrix @ cp.Variable(matrix.shape[1]) for _ in range(2))
    best = minimum(rho(y - low, 0.4) + rho(y - high, 0.5), [low <= high])
    assert tied[0.4].check_loss + tied[0.5].check_loss == pytest.approx(best, rel=1e-7)


def test_two_step_recovers_an_intercept_and_a_time_invariant_regressor():
    data = pfm.simulate.chen_shin_zheng(120, 60, spread=0, errors="normal")
    distance = np.random.default_rng(1).normal(size=121)[data.index.get_level_values(0)]
    # In the steady state, half of the shift comes through the lag.
    data = data.assign(distance=distance, y=data["y"] + 2 * (3 - distance))
    results = pfm.panel("y ~ lag(y) + x1 + x2 + distance | factors(2) | quantile(0.5)", data).fit()
    truth = pd.Series({"Intercept": 3, "lag(y)": 0.5, "x1": 1, "x2": 2, "distance": -1})
    assert ((results.params - truth).abs() < 3.5 * results.bse).all()
    assert results.bse.max() < 0.06


def test_regressor_factors_are_principal_components():
    data = small_panel(missing=0)
    results = pfm.panel("y ~ lag(y) + x1 + x2 | factors(2, method=regressors) | quantile(.5)", data)
    grids = [data[name].unstack().to_numpy()[:, 1:] for name in ("x1", "x2")]
    grids = [grid - grid.mean(axis=1, keepdims=True) for grid in grids]
    components = np.linalg.svd(np.vstack([grid / grid.std() for grid in grids]))[2][:2]
    assert_allclose(
        np.abs(components @ results.fit().factors.to_numpy()), 24**0.5 * np.eye(2), atol=1e-6
    )


def test_quantile_factors_find_the_scale_factor():
    data = pfm.simulate.chen_dolado_gonzalo()
    scale = np.array(data.attrs["factors"])[:, 2]

    def explained(factors):
        basis = factors.assign(one=1).to_numpy()
        return np.corrcoef(scale, basis @ np.linalg.lstsq(basis, scale)[0])[0, 1] ** 2

    results = pfm.panel("y ~ 0 | factors(3, method=quantile) | quantile(0.25)", data).fit()
    assert explained(results.factors) > 0.85
    assert explained(pfm.panel("y ~ 0 | factors(3)", data).fit().factors) < 0.4
    assert_allclose(results.factors.T @ results.factors / 100, np.eye(3), atol=1e-8)
    assert_allclose(np.triu(results.loadings.T @ results.loadings, 1), 0, atol=1e-8)


def test_quantile_factors_withstand_cauchy_errors():
    rng = np.random.default_rng(0)
    truth, loadings = rng.normal(size=(2, 60, 2))
    y = pd.DataFrame(loadings @ truth.T + rng.standard_cauchy((60, 60))).stack()
    found = pfm.FactorQuantile(y, intercept=False, n_factors=2, method="quantile").fit().factors
    assert np.linalg.lstsq(found, truth)[1].sum() < 0.15 * np.sum(truth**2)


def test_rank_minimisation_counts_each_quantiles_factors():
    data = pfm.simulate.chen_dolado_gonzalo(80, 80)
    formula = "y ~ 0 | factors(auto, method=quantile, max_factors=4) | quantile(0.1, 0.5)"
    results = pfm.panel(formula, data).fit()
    assert results.n_factors.to_dict() == {0.1: 3, 0.5: 2}
    table = results[0.5].factor_criteria
    assert (table["eigenvalue"] > table["threshold"]).sum() == 2


@pytest.mark.parametrize("method", ["least-squares", "regressors", "quantile"])
def test_no_factors_is_the_fixed_effects_fit(method):
    formula, data = "y ~ x1 | fe(entity) | quantile(0.37, smooth=False)", small_panel()
    bare = pfm.panel(f"{formula} | factors(0, method={method!r})", data).fit()
    assert_allclose(bare.params, pfm.panel(formula, data).fit().params)


def test_growth_at_risk():
    formula = "diff(log(rgdpna)) ~ lag(diff(log(rgdpna))) + lag(csh_i) | quantile(0.1)"
    formula += ' | factors(2, method="least-squares")'
    results = pfm.panel(formula, pfm.datasets.load("pwt"), "isocode", "year").fit("robust")
    corrected = results.bias_corrected("jackknife")
    assert corrected.converged
    assert (results.resid < 0).mean() == pytest.approx(0.1, abs=0.01)
    assert (corrected.resid < 0).mean() <= 0.1 <= (corrected.resid <= 0).mean()
    assert (corrected.bse > results.bse).all()


@pytest.mark.parametrize("clauses", ["fe(entity)", "factors(1)", "factors(1, method=quantile)"])
def test_iteration_limit_is_reported(clauses):
    with pytest.warns(pfm.ConvergenceWarning):
        results = pfm.panel(f"y ~ x1 | {clauses} | quantile(0.5)", small_panel()).fit(max_iter=1)
    assert not results.converged
    assert "did not converge" in str(results.summary())


def test_absorbed_regressor_is_dropped():
    data = small_panel()
    data["size"] = data.index.get_level_values(0) ** 2
    with pytest.warns(pfm.DataWarning, match="size is dropped"):
        results = pfm.panel("y ~ x1 + size | fe(entity) | quantile(0.5)", data).fit()
    assert list(results.params.index) == ["x1"]


@pytest.mark.parametrize(
    ("clauses", "message"),
    [
        ("quantile(50)", r"in \(0, 1\), not 50"),
        ("quantile(0.5, 0.5)", "must differ"),
        ("quantile(median)", "must be a number"),
        ("quantile(0.5, penalty=1)", r"add \| fe\(entity\)"),
        ("fe(entity) | quantile(0.5, penalty=-1)", "zero or more"),
        ("fe(entity) | mean_group() | quantile(0.5, penalty=1)", "remove mean_group"),
        ("fe(entity) | quantile(0.5, penalty=1, smooth=True)", "exact check loss"),
        ("quantile(0.5, noncrossing=True)", "several quantiles"),
        ("quantile(0.5, smooth=False, bandwidth=1)", "cannot go with"),
        ("cce() | fe(time) | quantile(0.5)", "cannot have time effects"),
        ("factors(1, method=quantiles) | quantile(0.5)", "Did you mean 'quantile'"),
        ("factors(1, method=quantile) | quantile(0.5, smooth=True)", "do not apply"),
        ("factors(auto, method=quantile, criterion=ic1) | quantile(0.5)", "rank minimisation"),
        ("factors(20) | quantile(0.5)", "the limit is"),
        ("factors(20, method=quantile) | quantile(0.5)", "the limit is"),
    ],
)
def test_bad_options_are_refused(clauses, message):
    with pytest.raises(pfm.PanelError, match=message):
        pfm.panel(f"y ~ x1 | {clauses}", small_panel()).fit()


def test_units_with_three_observations_converge():
    data = pfm.datasets.load("empluk").query("firm < 30")
    results = pfm.panel(
        "log(emp) ~ 1 | mean_group() | quantile(0.3, 0.6)", data, "firm", "year"
    ).fit()
    assert results.bias_corrected().converged
