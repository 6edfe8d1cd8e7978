"""Long-run effects against the ratios written out by hand."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.data.own_lags import own_lags


@pytest.fixture(scope="module")
def data():
    frame = pfm.simulate.factor_panel(15, 40, persistence=0.5).reset_index()
    rng = np.random.default_rng(0)
    frame["z"], frame["g"] = rng.normal(size=len(frame)), rng.choice(list("abc"), len(frame))
    frame["b"], frame["h"] = rng.integers(0, 2, len(frame)), frame["entity"] % 2
    return frame.assign(price=np.exp(frame["y"]), income=np.exp(frame["x"]))


def fit(formula, data):
    return pfm.panel(f"{formula} | fe(entity)", data, "entity", "time").fit()


@pytest.mark.parametrize(
    ("terms", "weights"),
    [
        ("diff(x) + diff(x, 4)", {"diff(x)": [1, 4]}),
        ("diff(x, 4) + diff(x, 2)", {"diff(x, 2)": [2, 1]}),
        ("lag(diff(x, 4))", {"diff(x, 4)": [1]}),
        ("diff(diff(x)) + diff(x)", {"diff(x)": [0, 1]}),
        ("x + diff(x, 4) + diff(z)", {"x": [1, 0, 0], "diff(z)": [0, 0, 1]}),
        ("lag(x, [0, 2]) + lead(x)", {"x": [1, 1, 1]}),
        ("x + lag(x, [1, 2]).mean(axis=1) + np.sum(lag(x, [3, 4]), axis=1)", {"x": [1, 1, 2]}),
        ("x + lag(100 * x)", {"x": [1, 100]}),
        ("I(x + lag(x)) + diff(x)", {"x": [2, 0]}),
        ("g + lag(g)", {"g[T.b]": [1, 0, 1, 0], "g[T.c]": [0, 1, 0, 1]}),
        ("g + C(lag(g), Sum)", {"g[T.b]": [1, 0, -1, 1], "g[T.c]": [0, 1, -2, -1]}),
        ("lag(g)", {"lag(g)[T.b]": [1, 0], "lag(g)[T.c]": [0, 1]}),
        ("C(b) + lag(b)", {"C(b)[T.1]": [1, 1]}),
        ("x:z + lag(z):lag(x) + lag(x):z", {"x:z": [1, 1, 1]}),
        ("x:z + diff(x):z", {"x:z": [1, 0]}),
        ("diff(x):h + lag(x):h", {"x:h": [0, 1]}),
        ("I(x**2) + lag(x * x) + np.square(lag(x, 2))", {"I(x ** 2)": [1, 1, 1]}),
        ("abs(x) + lag(np.abs(x))", {"abs(x)": [1, 1]}),
        ("np.maximum(x, 0) + lag(x.clip(0))", {"np.maximum(x, 0)": [1, 1]}),
        ("log(income) + lag(np.log10(income))", {"log(income)": [1, 1 / np.log(10)]}),
        ("x + lag(center(x))", {"x": [1, 1]}),
        ("x + sqrt(lag(x)**2)", {"x": [1, 0], "sqrt(x ** 2)": [0, 1]}),
        ("cr(x, df=3, constraints='center') + lag(cr(x, df=3, constraints='center'))", None),
    ],
)
def test_lags_of_one_variable_add_up(data, terms, weights):
    results = fit(f"y ~ lag(y) + {terms}", data)
    phi, *slopes = results.params
    if weights is None:
        weights = dict(zip(results.params.index[1:4], np.tile(np.eye(3), 2), strict=True))
    expected = {name: np.dot(own, slopes) / (1 - phi) for name, own in weights.items()}
    assert results.long_run().params.to_dict() == pytest.approx(expected | {"adjustment": phi - 1})


def test_errors_are_the_delta_methods(data):
    results = fit("diff(y) ~ lag(y - x) + lag(diff(y)) + diff(x) + lag(x) + z", data)
    a, _, _, b, c = results.params
    gradients = np.array(
        [[b / a**2, 0, 0, -1 / a, 0], [c / a**2, 0, 0, 0, -1 / a], [1, 0, 0, 0, 0]]
    )
    long_run = results.long_run()
    assert long_run.params.to_dict() == pytest.approx(
        {"x": 1 - b / a, "z": -c / a, "adjustment": a}
    )
    assert_allclose(
        long_run.cov_params(), gradients @ results.cov_params().to_numpy() @ gradients.T
    )


def test_an_error_correction_term_may_fix_the_long_run(data):
    results = fit("diff(log(price)) ~ lag(log(price / income)) + diff(log(income)) + z", data)
    long_run = results.long_run()
    a, _, c = results.params
    assert long_run.params.to_dict() == pytest.approx(
        {"log(income)": 1, "z": -c / a, "adjustment": a}
    )
    assert "fixes the long-run effect of log(income), so" in " ".join(str(long_run).split())
    assert "fixes" not in str(fit("y ~ lag(y) + x", data).long_run())


@pytest.mark.parametrize(
    ("formula", "same", "scale"),
    [
        ("I(100 * diff(y)) ~ lag(y) + x", "y ~ lag(y) + x", 100),
        ("lead(y) ~ y + lead(x)", "y ~ lag(y) + x", 1),
        ("diff(y, 2) ~ lag(y, 2) + x", "y ~ lag(y, 2) + x", 1),
        ("diff(diff(y)) ~ lag(diff(y)) + x", "diff(y) ~ lag(diff(y)) + x", 1),
        ("I(y - z) ~ lag(y) + lag(z) + x", "I(y - z) ~ lag(y - z) + lag(z) + x", 1),
    ],
)
def test_the_response_may_be_written_in_any_form(data, formula, same, scale):
    found, expected = (fit(own, data).long_run().params for own in (formula, same))
    assert_allclose(found, expected * np.append([scale] * (len(expected) - 1), 1))


def test_a_full_set_of_dummies_keeps_its_levels(data):
    results = pfm.panel("y ~ 0 + lag(y) + g + lag(g)", data, "entity", "time").fit()
    phi, a, b, c, lag_b, lag_c = results.params
    assert_allclose(results.long_run().params[:3], np.array([a, b + lag_b, c + lag_c]) / (1 - phi))


@pytest.mark.parametrize(
    "formula", ["log(price) ~ lag(price)", "y ~ lag(y) + lag(y):h", "y ~ lag(y) + I(lag(y)**2)"]
)
def test_a_nonlinear_lag_of_the_response_is_refused(data, formula):
    with pytest.raises(pfm.EstimationError, match="another function of it"):
        fit(formula, data).long_run()


def test_a_mean_group_reports_medians_and_units_without_a_long_run(data):
    explosive = data["y"].where(
        data["entity"] > data["entity"].min(), 1.1 ** data["time"] + data["z"] / 100
    )
    results = pfm.panel("y ~ lag(y) + x | mean_group()", data.assign(y=explosive), "entity", "time")
    own = results.fit().unit_params
    ratios = own["x"] / (1 - own["lag(y)"])
    with pytest.warns(pfm.InferenceWarning, match=r"^1 unit\(s\) have an adjustment"):
        long_run = results.fit().long_run()
    assert_allclose(long_run.unit_params["x"], ratios)
    assert (long_run.params["x"], long_run.bse["x"]) == pytest.approx((ratios.mean(), ratios.sem()))
    assert f"x {ratios.median():.4g}," in " ".join(str(long_run).split())


def test_only_the_adjustment_decides_whether_a_long_run_exists(data):
    long_run = fit("y ~ lag(y) + I(z / 1000)", data).long_run()
    assert long_run.bse.iloc[0] > 1
    assert "not clearly below zero" not in " ".join(str(long_run).split())
    explosive = fit("y ~ lag(y) + z", data.assign(y=1.2 ** data["time"] + data["y"]))
    with pytest.warns(pfm.InferenceWarning, match="not clearly below zero"):
        assert explosive.long_run().tvalues["adjustment"] > 2


def test_an_adjustment_within_two_errors_of_zero_warns(recwarn):
    warnings.simplefilter("always")  # by default, a line gives each warning only once
    rng = np.random.default_rng(0)
    frame, walks = (
        pfm.simulate.factor_panel(20, 30),
        rng.normal(size=(20, 30)).cumsum(axis=1).ravel(),
    )
    noise = rng.normal(size=600)
    ratios = []
    for weight in np.linspace(0, 1, 11):
        recwarn.clear()
        long_run = pfm.panel("y ~ lag(y)", frame.assign(y=walks + weight * noise)).fit().long_run()
        ratios.append(long_run.tvalues["adjustment"])
        assert any("not clearly below zero" in str(w.message) for w in recwarn) == (ratios[-1] > -2)
    assert min(ratios) < -2 < max(ratios)


@pytest.mark.parametrize(
    ("formula", "response", "regressors"),
    [
        ("y ~ lag(y, 2) + x", [1, 0, 0], [[0, 0, 1], [0, 0, 0]]),
        ("diff(y) ~ lag(y - x) + lag(diff(y))", [1, -1, 0], [[0, 1, 0], [0, 1, -1]]),
        ("diff(y, 4) ~ lag(diff(y, 4))", [1, 0], [[0, 1]]),
        ("diff(y, 2) ~ lag(diff(y))", [1, 1], [[0, 1]]),
        ("y ~ lag(y) + lag(y):x", [1, 0], [[0, 1], [0, 0]]),
    ],
)
def test_polynomials_in_the_dependent_variable(data, formula, response, regressors):
    estimate = fit(formula, data)._estimate
    found = own_lags(estimate.panel)
    assert_allclose(found.response, response, atol=1e-12)
    assert_allclose(found.regressors, regressors, atol=1e-12)
    assert found.nonlinear == (("lag(y):x",) if ":" in formula else ())
    roots = np.roots(response - estimate.slopes @ np.array(regressors))
    assert found.largest_root(estimate.slopes) == pytest.approx(np.abs(roots).max())
