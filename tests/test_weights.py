"""Weights and subsets: against repeated units, dummy regressions and linear programs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from reference.make_pyfixest import draw
from scipy import optimize

import panelformula as pfm
from panelformula.__main__ import main

INDEX = "state", "year"


def fit(formula, data, weights=None, subset=None, **options):
    return pfm.panel(formula, data, *INDEX, weights=weights, subset=subset).fit(**options)


def with_copies(data):
    """Give each unit a whole weight, and return the data with that many copies of each."""
    data = data.assign(copies=1 + data["state"] % 3, source=data["state"])
    parts = [
        data[data["copies"] > k].assign(state=lambda d, k=k: d["state"] + 1000 * k)
        for k in range(3)
    ]
    return data, pd.concat(parts, ignore_index=True)


def dynamic_panel(ragged):
    data = draw(False, 24, 30)
    for _ in range(8):
        data["z"] = data["y"] + 0.5 * data.groupby("state")["z"].shift().fillna(0)
    data["y"] = data["z"]
    return data[data["year"] >= 1990 + 3 * (data["state"] % 2)] if ragged else data


@pytest.mark.parametrize("ragged", [False, True])
@pytest.mark.parametrize(
    "clauses",
    [
        "fe(entity, time, trend(2))",
        "mean_group()",
        "fe(time) | mean_group()",
        "fe(region^time) | mean_group()",
        "cce()",
        "cce(balance=True) | mean_group()",
        "quantile(0.31)",
        "fe(entity, time) | quantile(0.31)",
        "fe(entity, region^time) | quantile(0.31)",
        "fe(entity) | quantile(0.31, bandwidth=2)",
        "fe(entity) | quantile(0.31, penalty=0.77)",
        "cce() | quantile(0.31)",
        "mean_group() | quantile(0.31)",
    ],
)
def test_whole_weights_equal_repeated_units(clauses, ragged):
    data, repeated = with_copies(draw(ragged, 36, 21))
    weighted, plain = (
        fit(f"y ~ x + z | {clauses}", frame, weights, **_cheap(clauses))
        for frame, weights in ((data, "copies"), (repeated, None))
    )
    np.testing.assert_allclose(weighted.params, plain.params, rtol=2e-5)
    loss = "check_loss" if "quantile" in clauses else "ssr"
    if "penalty" not in clauses:
        assert getattr(weighted, loss) == pytest.approx(getattr(plain, loss), rel=1e-6)


def factor_panel(ragged, n_units=30, n_periods=14):
    data, rng = draw(ragged, n_units, n_periods), np.random.default_rng(0)
    common = (rng.normal(1, size=(n_units, 2)) @ rng.normal(size=(2, n_periods)))[
        data["state"], data["year"] - 1990
    ]
    x = data["x"] + common
    return data.assign(x=x, y=x + 3 * common + rng.normal(size=len(data)))


@pytest.mark.parametrize(
    ("ragged", "n_units", "n_periods"), [(False, 30, 14), (True, 30, 14), (True, 12, 30)]
)
@pytest.mark.parametrize(
    "clauses",
    [
        "factors(2, method='least-squares')",
        "fe(entity, time) | factors(2, method='least-squares')",
        "fe(entity) | factors(2, method='least-squares') | mean_group()",
        "fe(entity^season) | factors(2, method='least-squares')",
        "fe(entity) | factors(2, method='least-squares') | quantile(0.31, bandwidth=2)",
        "factors(1, method='regressors') | quantile(0.31, smooth=False)",
    ],
)
def test_whole_weights_equal_repeated_units_with_factors(clauses, ragged, n_units, n_periods):
    data, repeated = with_copies(factor_panel(ragged, n_units, n_periods))
    formula, options = f"y ~ x | {clauses}", {"cov_type": None if "group" in clauses else "robust"}
    weighted, plain = fit(formula, data, "copies", **options), fit(formula, repeated, **options)
    assert weighted.converged
    np.testing.assert_allclose(weighted.params, plain.params, rtol=2e-5)


@pytest.mark.parametrize("clauses", ["", "| quantile(0.31, bandwidth=2)"])
def test_errors_and_corrections_with_factors_equal_those_of_repeated_units(clauses):
    data, repeated = with_copies(factor_panel(True))
    formula = f"y ~ x | fe(entity, time) | factors(2, method='least-squares') {clauses}"
    for kind in ("clustered", "jackknife"):
        options = {"cov_type": kind, "small_sample": False}
        weighted = fit(formula, data, "copies", **options)
        plain = fit(formula, repeated, cluster="source", **options)
        # A quantile's density has a bandwidth that depends on the number of rows.
        np.testing.assert_allclose(weighted.bse, plain.bse, rtol=0.15 if clauses else 1e-3)


def test_weighted_factors_meet_the_first_order_conditions_of_empluks_best_fit():
    data = pfm.datasets.load("empluk")
    results = pfm.panel("wage ~ emp | factors(2)", data, "firm", "year", weights="output").fit()
    rows = data.set_index(["firm", "year"]).loc[results.resid.index]
    errors = (rows["output"] * results.resid).unstack().fillna(0)
    scale = np.abs(errors).to_numpy().sum()
    assert np.abs(errors @ results.factors).to_numpy().max() < 1e-8 * scale
    assert np.abs(errors.T @ results.loadings).to_numpy().max() < 1e-5 * scale
    # The Julia package InteractiveFixedEffectModels gives these coefficients.
    rest = data.assign(rest=data["wage"] - 3.47551 + 0.017366 * data["emp"])
    formula = "rest ~ 0 | factors(2, method='least-squares')"
    theirs = pfm.panel(formula, rest, "firm", "year", weights="output").fit().ssr
    assert results.ssr <= theirs * (1 + 1e-12)


def test_robust_factors_ignore_the_weights_and_the_slopes_given_them_do_not():
    data, formula = factor_panel(True), "y ~ x | fe(entity) | factors(2, method='robust')"
    results = fit(formula, data, "pop")
    np.testing.assert_allclose(results.factors, fit(formula, data).factors)
    joined = data.join(results.factors, on="year")
    expected = smf.wls("y ~ x + C(state) * (factor1 + factor2)", joined, weights=data["pop"]).fit()
    assert results.params["x"] == pytest.approx(expected.params["x"])


def test_quantile_factors_reach_the_loss_of_repeated_units():
    data, repeated = with_copies(factor_panel(False))
    formula = "y ~ x | factors(2, method='quantile') | quantile(0.5)"
    weighted, plain = (
        fit(formula, data, "copies", cov_type="robust"),
        fit(formula, repeated, cov_type="robust"),
    )
    # The search stops at a tolerance, and the loss has many nearby minima.
    assert weighted.check_loss == pytest.approx(plain.check_loss, rel=5e-3)


def test_a_correction_with_factors_is_that_of_the_rescaled_units():
    data = factor_panel(True).assign(root=lambda frame: 1 + frame["state"] % 3)
    scaled = data.assign(y=data["y"] * data["root"], x=data["x"] * data["root"])
    formula = "y ~ x | fe(entity) | factors(2, method='least-squares')"
    weighted, plain = fit(formula, data, data["root"] ** 2), fit(formula, scaled)
    for name in ("params", "bse"):
        pair = (getattr(results.bias_corrected(bandwidth=2), name) for results in (weighted, plain))
        np.testing.assert_allclose(*pair, rtol=1e-5)


@pytest.mark.parametrize("clauses", ["fe(entity, time)", "cce() | quantile(0.3, 0.5)"])
def test_the_tests_of_a_weighted_fit_are_those_of_the_unweighted_one_and_say_so(clauses):
    weighted, plain = (
        fit(f"y ~ x | {clauses}", factor_panel(True), w).diagnose() for w in ("pop", None)
    )
    assert weighted.tests.keys() == plain.tests.keys()
    for name, test in weighted.tests.items():
        assert test.statistic == pytest.approx(plain.tests[name].statistic, rel=1e-6)
        assert "without weights" in test.notes[-1]


def test_methods_without_a_weighted_form_refuse():
    results = fit("y ~ x | fe(entity, time) | factors(2)", factor_panel(False), "pop")
    for call in (
        results.pretest,
        lambda: results.bias_corrected("weak-factors"),
        lambda: pfm.simulate.like(results),
    ):
        with pytest.raises(pfm.PanelError, match="weight"):
            call()


def _cheap(clauses):
    return {"replications": 2} if "penalty" in clauses else {}


@pytest.mark.parametrize("ragged", [False, True])
@pytest.mark.parametrize(
    ("clauses", "method"),
    [
        ("fe(entity, time)", "iterated"),
        ("fe(entity, time)", "analytical"),
        ("fe(entity, region^time)", "jackknife"),
        ("cce(lags=1)", "iterated"),
        ("fe(entity) | mean_group()", "jackknife"),
    ],
)
def test_corrections_and_long_runs_equal_those_of_repeated_units(clauses, method, ragged):
    data, repeated = with_copies(dynamic_panel(ragged))
    formula = f"y ~ lag(y) + x | {clauses}"
    weighted = fit(formula, data, "copies").bias_corrected(method)
    plain = fit(formula, repeated).bias_corrected(method)
    np.testing.assert_allclose(weighted.params, plain.params, rtol=1e-6)
    np.testing.assert_allclose(weighted.long_run().params, plain.long_run().params, rtol=1e-6)


@pytest.mark.parametrize("clauses", ["fe(entity, time)", "cce()", "mean_group()"])
def test_errors_equal_those_of_repeated_units_clustered_by_their_source(clauses):
    data, repeated = with_copies(draw(True))
    for kind in ("jackknife", "nonparametric"):
        options = {"cov_type": kind, "small_sample": False}
        weighted = fit(f"y ~ x + z | {clauses}", data, "copies", **options)
        plain = fit(f"y ~ x + z | {clauses}", repeated, cluster="source", **options)
        np.testing.assert_allclose(weighted.bse, plain.bse, rtol=1e-4)


@pytest.mark.parametrize("clauses", ["fe(entity)", "fe(entity) | quantile(0.4)", "mean_group()"])
def test_the_scale_of_the_weights_changes_nothing(clauses):
    data = dynamic_panel(True)
    one, other = (
        fit(f"y ~ lag(y) + x | {clauses}", data, data["pop"] * scale).bias_corrected()
        for scale in (1e-12, 1e6)
    )
    np.testing.assert_allclose(one.tidy().iloc[:, 1:], other.tidy().iloc[:, 1:], rtol=1e-5)


def test_a_mean_group_averages_weighted_regressions_by_mean_weight():
    data = draw(True)
    units = [smf.wls("y ~ x", own, weights=own["pop"]).fit() for _, own in data.groupby("state")]
    results, shares = fit("y ~ x | mean_group()", data, "pop"), data.groupby("state")["pop"].mean()
    slopes = np.array([unit.params for unit in units])
    np.testing.assert_allclose(results.unit_bse, [unit.bse for unit in units])
    np.testing.assert_allclose(results.params, np.average(slopes, axis=0, weights=shares))


def test_the_averages_hold_each_units_weight_fixed():
    data = draw(True)
    data["share"] = data.groupby("state")["pop"].transform("mean")
    sums = data.assign(x=data["x"] * data["share"]).groupby("year")[["x", "share"]].sum()
    averages = fit("y ~ x | cce()", data, "pop").factors
    np.testing.assert_allclose(averages["mean(x)"], sums["x"] / sums["share"])


@pytest.mark.parametrize("effects", ["entity", "entity, job, region^time"])
def test_a_weighted_quantile_reaches_the_minimum_of_the_linear_program(effects):
    data = draw(True, 24, 10).assign(pop=lambda frame: (frame["pop"] / 1e5) ** 3)
    results = fit(f"y ~ x + z | fe({effects}) | quantile(0.3)", data, "pop")
    data = data.set_index(list(INDEX), drop=False).loc[results.resid.index]
    groups = [data["state"], data["job"], data["region"] + data["year"].astype(str)]
    dummies = map(pd.get_dummies, groups[: effects.count(",") + 1])
    design, w = np.hstack([data[["x", "z"]], *dummies]).astype(float), data["pop"].to_numpy()
    bounds = np.column_stack([-0.7 * w, 0.3 * w])
    dual = optimize.linprog(-data["y"], A_eq=design.T, b_eq=0 * design[0], bounds=bounds)
    assert results.converged
    assert results.check_loss == pytest.approx(-dual.fun, rel=1e-7)


def test_zero_weights_leave_the_sample_but_still_supply_lags():
    data = draw(False)
    data.loc[data["year"] < 1995, "pop"] = 0
    results = fit("y ~ lag(x) | fe(entity)", data, "pop")
    assert results.nobs == 40 * 11
    assert "200 with zero weight" in str(results.summary())


@pytest.mark.parametrize(
    ("value", "fault"), [(-1, "negative"), (np.nan, "missing"), (np.inf, "infinite")]
)
def test_faulty_weights_are_named_unless_their_rows_are_out_anyway(value, fault):
    data = draw(False)
    data.loc[16, "pop"] = value
    with pytest.raises(pfm.DataError, match=f"{fault} in 1 row.*state = 1, year = 1990"):
        fit("y ~ x", data, "pop")
    assert fit("y ~ lag(x)", data, "pop").nobs == 40 * 15


@pytest.mark.parametrize("clause", ["nonstationary()", "long_memory()", "portfolio()"])
def test_other_families_refuse_weights(clause):
    with pytest.raises(pfm.PanelError, match="cannot be combined with weights="):
        fit(f"y ~ x | {clause}", draw(False), "pop")


def test_a_subset_applies_after_lags_are_built():
    data = draw(True)
    earlier = data.assign(year=data["year"] + 1)[[*INDEX, "x"]].rename(columns={"x": "past"})
    chosen = (data["year"] > 1995) & (data["region"] != "r1")
    expected = fit("y ~ past | fe(entity)", data[chosen].merge(earlier))
    for subset in (
        "year > 1995 and region != 'r1'",
        "(year > 1995) & (region != 'r1')",
        "1995 < year < 3000 and region not in ['r1']",
        "year > 1995 & ~(region == 'r1')",
        "not (year <= 1995 | region == 'r1')",
        chosen,
        chosen.sample(frac=1, random_state=0),
        chosen.tolist(),
    ):
        results = fit("y ~ lag(x) | fe(entity)", data, subset=subset)
        np.testing.assert_allclose(results.tidy().iloc[:, 1:], expected.tidy().iloc[:, 1:])


@pytest.mark.filterwarnings("error")
def test_rows_outside_the_subset_give_no_warning_error_or_category():
    data = draw(False).assign(x=lambda frame: frame["x"].round())
    results = fit("y ~ log(x) + C(season)", data, subset="x > 0 and season > 1")
    assert list(results.params.index) == ["Intercept", "log(x)", "C(season)[T.3]"]


def test_the_command_line_takes_weights_a_subset_and_clusters(capsys):
    options = ["--weights", "emp", "--subset", "year > 1980", "--cluster", "region"]
    main(["produc", "log(gsp) ~ log(pc) | state + region^year", *options])
    printed = capsys.readouterr().out
    assert all(
        text in printed for text in ("Weights:", "outside the subset", "region (9 clusters)")
    )


def test_a_missing_condition_is_false():
    data = draw(False)
    assert fit("y ~ x", data, subset="lag(z) != 99").nobs == 40 * 15


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("x", "not true or false"),
        ([True], "one value for each"),
        (np.arange(640), "True or False"),
        ("yeer > 1", "year"),
        ("year > 3000", "640 outside the subset"),
    ],
)
def test_a_faulty_subset_is_refused(subset, message):
    with pytest.raises(pfm.PanelError, match=message):
        fit("y ~ x", draw(False), subset=subset)
