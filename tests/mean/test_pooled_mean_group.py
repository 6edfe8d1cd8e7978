"""The pooled mean group against Pesaran, Shin and Smith's algorithm, written out unit by unit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import panelformula as pfm
from panelformula.calibration.feedback import Feedback
from panelformula.estimators.effects import Effects
from panelformula.estimators.least_squares import fit_mean_group
from panelformula.inference.long_run import WEAK_ADJUSTMENT
from panelformula.mean.pmg.bootstrap import (
    FittedProcess,
    bootstrap_errors,
    residual_freedom,
)
from panelformula.mean.pmg.covariance import _following
from panelformula.mean.pmg.estimator import fit_pooled_mean_group

ECM = "diff(y) ~ lag(y) + x + z + diff(x) + lag(diff(y))"
LEVELS = "y ~ lag(y, [1, 2]) + x + lag(x) + z"


def draw(seed=0, n=10, t=40, theta=1.0, speed=(0.3, 0.7), missing=0.04):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(n, t)).cumsum(axis=1), rng.normal(size=(n, t))
    errors = rng.normal(size=(n, t)) * rng.uniform(0.3, 1, (n, 1)) + 0.3 * rng.normal(size=t)
    y, phi = x * np.reshape(theta, (-1, 1)), -rng.uniform(*speed, n)
    for now in range(1, t):
        gap = y[:, now - 1] - theta * x[:, now] - 0.5 * z[:, now]
        y[:, now] = y[:, now - 1] + phi * gap + errors[:, now]
    index = pd.MultiIndex.from_product([range(n), range(t)], names=["i", "t"])
    columns = {"y": y, "x": x, "z": z, "w": rng.uniform(0.5, 2, (n, t))}
    frame = pd.DataFrame({name: grid.ravel() for name, grid in columns.items()}, index)
    return frame.assign(y=frame["y"].mask(rng.random(n * t) < missing))


def fit(terms, data, clauses="pooled_mean_group()", cov_type="xtpmg", **options):
    return pfm.panel(f"{terms} | {clauses}", data, **options).fit(cov_type)


def unit_columns(data, long_run, averages=None, weighted=False):
    """Return each unit's Δy, y₋₁ and X net of its short-run terms."""
    by_unit = data.groupby("i")
    table = data.assign(dy=by_unit["y"].diff(), y1=by_unit["y"].shift(), dx=by_unit["x"].diff())
    table = table.assign(dy1=table.groupby("i")["dy"].shift(), one=1.0).dropna()
    table = table if averages is None else table.join(averages, on="t")
    units = []
    for _, own in table.groupby("i"):
        own = own.mul(np.sqrt(own["w"]), axis=0) if weighted else own
        levels = own[["dy", "y1", *long_run]].to_numpy()
        short = own.drop(columns=["y", "w", "dy", "y1", *long_run]).to_numpy()
        units.append(levels - short @ np.linalg.lstsq(short, levels)[0])
    return units


def back_substitute(units):
    """Return θ, the φ_i, the standard errors of θ and the log-likelihood."""
    theta = np.ones(units[0].shape[1] - 2)
    for _ in range(150):
        left, right, information, phis, height = 0, 0, 0, [], 0
        for own in units:
            change, level, x = own[:, 0], own[:, 1], own[:, 2:]
            gap = level - x @ theta
            phis.append(phi := gap @ change / (gap @ gap))
            variance = np.mean((change - phi * gap) ** 2)
            left += phi**2 * x.T @ x / variance
            right += phi * x.T @ (change - phi * level) / variance
            information += phi**2 * (x.T @ x - np.outer(gap @ x, gap @ x) / (gap @ gap)) / variance
            height -= len(own) * (np.log(2 * np.pi * variance) + 1) / 2
        theta = -np.linalg.solve(left, right)
    return theta, np.array(phis), np.sqrt(np.diag(np.linalg.inv(information))), height


@pytest.mark.parametrize(
    ("clauses", "long_run", "weights"),
    [
        ("pooled_mean_group()", ["x", "z"], None),
        ("pooled_mean_group(pool=[x])", ["x"], None),
        ("cce(lags=0) | pooled_mean_group()", ["x", "z"], None),
        ("fe(entity) | pooled_mean_group()", ["x", "z"], "w"),
    ],
)
def test_against_back_substitution(clauses, long_run, weights):
    data = draw()
    results = fit(ECM, data, clauses, weights=weights)
    averages = results.factors if "cce" in clauses else None
    theta, phis, errors, height = back_substitute(unit_columns(data, long_run, averages, weights))
    effects = results.long_run()
    assert_allclose(effects.params[long_run], theta, rtol=1e-7)
    assert_allclose(effects.bse[long_run], errors, rtol=1e-6)
    assert_allclose(effects.unit_params["adjustment"], phis, rtol=1e-6)
    if weights is None:
        assert_allclose(results.llf, height)
        assert_allclose(results.bse["lag(y)"], phis.std(ddof=1) / np.sqrt(len(phis)), rtol=1e-6)
    assert_allclose(results.augment(data)["fittedvalues"].dropna(), results.fittedvalues)
    assert_allclose(results.predict(data)[results.resid.index], results.fittedvalues, atol=1e-9)


@pytest.mark.parametrize("shocks", ["", "cce(lags=0) |", "fe(entity, time, trend) |"])
def test_levels_and_error_correction_agree(shocks):
    data = draw()
    first, second = (fit(t, data, f"{shocks} pooled_mean_group()", None) for t in (ECM, LEVELS))
    assert_allclose(first.resid, second.resid, atol=1e-8)
    for one, other in ((first, second), (first.bias_corrected(), second.bias_corrected())):
        assert_allclose(one.long_run().params, other.long_run().params, rtol=1e-6)
        assert_allclose(one.long_run().bse, other.long_run().bse, rtol=1e-5)


@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e7]))
def test_units_of_measurement_labels_and_order_change_nothing(seed, scale):
    data = draw(seed, n=6)
    moved = data.assign(x=scale * (data["x"] + 1e3), y=data["y"] + 500)
    moved = moved.rename(lambda unit: f"u{-unit}", level="i").sample(frac=1, random_state=seed)
    before = fit(ECM, data, cov_type=None).long_run()
    terms = "diff(y) ~ lag(diff(y)) + diff(x) + z + x + lag(y)"
    after = fit(terms, moved, cov_type=None).long_run()
    scales = pd.Series({"x": scale, "z": 1, "adjustment": 1})
    assert_allclose((after.params * scales)[scales.index], before.params, rtol=1e-5)
    assert_allclose((after.bse * scales)[scales.index], before.bse, rtol=1e-4)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_batched_draw_is_a_refit_of_the_simulated_panel(weights):
    estimate = fit(LEVELS, draw(), "cce(lags=0) | pooled_mean_group()", weights=weights)._estimate
    panel = estimate.panel
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (panel.n_periods, 2))
    grams = FittedProcess(estimate, estimate.given_theta.slopes).cross_products(signs)
    inflation = np.sqrt(panel.unit_counts / residual_freedom(estimate))[:, None]
    change = estimate.resid * (inflation * signs[:, 1] - 1)
    drawn = Feedback.of(panel).propagate(change, estimate.slopes, panel.mask)
    refit = fit_pooled_mean_group(replace(drawn, common=panel.common), Effects(entity=True))
    assert_allclose(grams[:, :, 1], refit.long_run.grams, rtol=1e-7, atol=1e-8)


def test_the_default_errors_are_wider_and_agree_with_the_delta_method():
    data = draw()
    results, usual = fit(ECM, data, cov_type=None), fit(ECM, data)
    assert 1.1 < results.long_run().bse["x"] / usual.long_run().bse["x"] < 3
    assert_allclose(results.delta_method("-x / lag(y)").bse, results.long_run().bse["x"], 1e-6)
    assert_allclose(results.long_run().t_test("x = 0").pvalue, results.long_run().pvalues["x"])
    assert "long run: x" in str(results.summary())
    check = usual.check_calibration(3, tests=False).intervals
    assert check.loc["long run: x", "truth"] == pytest.approx(usual.long_run().params["x"])


def test_the_mean_coefficients_follow_theta_as_a_refit_does():
    data = draw()
    estimate = fit(ECM, data.assign(x=data["x"] + 20), weights="w")._estimate
    form, theta = estimate.long_run.form, estimate.long_run.theta
    moved = fit_mean_group(form.panel_given(estimate.panel, theta + np.array([1e-6, 0])), Effects())
    slopes = (moved.params - estimate.given_theta.params) / 1e-6
    # The formula leaves out a term in the residuals, whose mean is zero.
    assert_allclose(_following(estimate)[1, 0], slopes[1], rtol=0.1)
    assert moved.names[1] == "Intercept"


def test_the_correction_slows_the_adjustment_to_its_true_speed():
    data = draw(n=150, t=25, speed=(0.4, 0.4), missing=0)
    model = pfm.panel("y ~ lag(y) + x + z | cce(lags=0) | pooled_mean_group()", data)
    with pytest.warns(pfm.InferenceWarning, match="ignore the bias"):
        assert model.fit("xtpmg").long_run().conf_int().loc["adjustment", 1] < -0.4
    results = model.fit(replications=49)
    assert results.long_run().conf_int().loc["adjustment", 1] > -0.4
    before, after = (own.long_run().params for own in (results, results.bias_corrected()))
    assert abs(after["adjustment"] + 0.4) < abs(before["adjustment"] + 0.4) / 2


def test_the_errors_allow_for_an_estimate_that_follows_the_truth_only_in_part(monkeypatch):
    formula = "y ~ lag(y) + x + lag(x) | cce() | pooled_mean_group()"
    rng, panels = np.random.default_rng(0), {}
    x, errors = rng.normal(size=(2, 200, 60))
    index = pd.MultiIndex.from_product([range(200), range(30)], names=["i", "t"])
    for theta in (0.5, 1.5):  # the same shocks and impact effect, with two long runs
        level = x.cumsum(axis=1)
        y = signal.lfilter([1], [1, -0.8], 0.2 * theta * (level - x) + 0.5 * x + errors)
        data = pd.DataFrame({"y": y[:, 30:].ravel(), "x": level[:, 30:].ravel()}, index)
        panels[theta] = pfm.panel(formula, data).fit("xtpmg")._estimate
    moved = panels[1.5].long_run.theta[0] - panels[0.5].long_run.theta[0]
    found = bootstrap_errors(panels[1.5], 19, 0)
    assert moved < 0.75
    assert found.response == pytest.approx(moved, abs=0.15)
    corrected = pfm.panel(formula, data).fit(replications=19).bias_corrected().long_run()
    assert abs(corrected.params["x"] - 1.5) < abs(panels[1.5].long_run.theta[0] - 1.5) / 2
    monkeypatch.setattr("panelformula.mean.pmg.bootstrap.response_to_truth", lambda *_: 1.0)
    plain = bootstrap_errors(panels[1.5], 19, 0)
    assert_allclose(found.mean_square * found.response**2, plain.mean_square)


def test_a_shock_to_all_units_counts_in_the_short_run_errors():
    rng = np.random.default_rng(0)
    oil, shock = rng.normal(size=(2, 80))
    x, errors = rng.normal(size=(2, 30, 80))
    y = signal.lfilter([1], [1, -0.5], x + oil + shock + 0.3 * errors)
    index = pd.MultiIndex.from_product([range(30), range(80)], names=["i", "t"])
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "oil": np.tile(oil, 30)}, index)
    model = pfm.panel("y ~ lag(y) + x + oil | pooled_mean_group(pool=[x])", data)
    # The units' slopes on oil share one error, that of regressing the shock on it.
    assert model.fit(replications=19).bse["oil"] == pytest.approx(80**-0.5, rel=0.4)
    assert model.fit("xtpmg").bse["oil"] < 0.02


def test_an_adjustment_that_is_mostly_bias_warns():
    with pytest.warns(pfm.InferenceWarning, match="nearly all of the adjustment"):
        fit("ls ~ lag(ls) + ld + lag(ld)", pfm.datasets.load("parity"), cov_type=None)


def test_the_criteria_count_the_variances():
    results = fit("y ~ lag(y) + x", draw())
    count = 1 + 10 * 2 + 9  # θ; an intercept and a speed for each unit; the further variances
    assert_allclose(results.aic, -2 * results.llf + 2 * count)
    assert_allclose(results.bic, -2 * results.llf + np.log(results.nobs) * count)


def test_pool_takes_a_category_and_explains_a_lost_term():
    data = draw()
    data = data.assign(g=pd.qcut(data["z"], 3, ["a", "b", "c"]), oil=np.sin(np.arange(400) % 40))
    listed = fit("y ~ lag(y) + x + g", data, "pooled_mean_group(pool=[x, g])")
    assert_allclose(listed.params, fit("y ~ lag(y) + x + g", data).params)
    with pytest.raises(pfm.EstimationError, match=r"Common to all units.*oil"):
        fit("y ~ lag(y) + oil", data, "cce() | pooled_mean_group()")


def test_the_highest_of_two_maxima_is_found():
    data = draw(n=8, theta=np.repeat([-2.0, 3.0], 4), speed=(0.7, 0.9))
    results = fit(ECM, data, "pooled_mean_group(pool=[x])")
    grid = np.linspace(-6, 6, 2401)
    heights = 0
    for own in unit_columns(data, ["x"]):
        gaps = own[:, 1] - grid[:, None] * own[:, 2]
        ssr = own[:, 0] @ own[:, 0] - (gaps @ own[:, 0]) ** 2 / (gaps**2).sum(axis=1)
        heights -= len(own) * np.log(ssr) / 2
    assert results.long_run().params["x"] == pytest.approx(grid[np.argmax(heights)], abs=0.005)
    assert "another maximum" in str(results.summary())


def test_hausman_tests_against_their_definitions():
    data = draw(n=14, t=60)
    pooled, group = fit(ECM, data), fit(ECM, data, "mean_group()", None)
    first, second = group.long_run(), pooled.long_run()
    gap = (first.params - second.params)[:2]
    variance = (first.cov_params() - second.cov_params()).iloc[:2, :2]
    classical = pooled.test_long_run_homogeneity("hausman").statistic
    assert_allclose(classical, gap @ np.linalg.solve(variance, gap), rtol=1e-6)

    gaps = [
        first.unit_params.drop(unit).mean() - fit(ECM, data.drop(unit)).long_run().params
        for unit in range(14)
    ]
    variance = np.cov(np.array(gaps)[:, :2].T, ddof=0) * 13
    literal = gap @ np.linalg.solve(variance, gap) * 12 / (13 * 2)
    # One Newton step stands in for each refit.
    assert_allclose(pooled.test_long_run_homogeneity().statistic, literal, rtol=0.15)


def test_only_an_adjustment_that_bias_can_explain_is_doubted(cigar):
    clauses = "cce(lags=0) | pooled_mean_group()"
    walks = draw(n=60, t=30, speed=(0, 0), missing=0)
    with pytest.warns(pfm.InferenceWarning, match="may not exist"):
        fit("y ~ lag(y) + x + z", walks, clauses, None).long_run()
    # Here the bias in the error hides an adjustment that the corrected fit finds.
    results = fit(
        "log(sales) ~ lag(log(sales)) + lag(log(price / cpi), [0, 1])", cigar, clauses, None
    )
    before, after = results.long_run(), results.bias_corrected().long_run()
    assert after.tvalues["adjustment"] < -2 < before.tvalues["adjustment"]
    assert WEAK_ADJUSTMENT not in before._effects.notes


def test_the_diagnosis_states_its_cautions():
    terms = "diff(ls) ~ lag(ls) + ld + diff(ld) + lag(diff(ls))"
    results = fit(terms, pfm.datasets.load("parity"), "cce(lags=0) | pooled_mean_group()", None)
    notes = " ".join(results.diagnose().notes)
    assert "Dependence remains" in notes and "may not exist" in notes


def test_a_difference_alone_belongs_to_the_short_run():
    effects = fit("diff(y) ~ lag(y) + x + diff(z)", draw()).long_run()
    spread = effects.unit_params.std()
    assert spread["x"] < 1e-12 < spread["diff(z)"]


def test_units_that_do_not_error_correct():
    data = draw(missing=0)
    data.loc[3, "y"] = 1.15 ** np.arange(40) + data.loc[3, "z"].to_numpy() ** 2 / 10
    with pytest.warns(pfm.InferenceWarning, match=r"1 of 10 units do not error-correct.*: 3"):
        fit(ECM, data)
    with pytest.raises(pfm.EstimationError, match=r"do not error-correct.*in differences"):
        fit(ECM, draw(speed=(-0.15, -0.1)))
    data.loc[3, "y"] = data.loc[3, "x"].to_numpy() * 2
    with pytest.raises(pfm.EstimationError, match="fits 3 exactly"):
        fit("y ~ lag(y) + x", data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | pooled_mean_group()", r"needs a dynamic model; add lag\(y\)"),
        ("y ~ lag(y) + diff(x) | pooled_mean_group()", "needs a long-run effect"),
        ("diff(y) ~ lag(y - x) + diff(x) | pooled_mean_group()", "needs a long-run effect"),
        ("y ~ lag(y) * x | pooled_mean_group()", "plain lags"),
        ("y ~ lag(y) + x | pooled_mean_group(pool=[z])", "must be one of 'x'"),
        ("y ~ lag(y) + x | pooled_mean_group() | factors(1)", "No estimator combines"),
        ("y ~ lag(y) + x | pooled_mean_group() | quantile(0.5)", "No estimator combines"),
    ],
)
def test_formulas_without_a_pooled_long_run(formula, message):
    with pytest.raises(pfm.PanelError, match=message):
        pfm.panel(formula, draw(n=3, t=15)).fit()
