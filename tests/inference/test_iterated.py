"""The iterated correction of dynamic fits, against dense formulas and a known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.inference.dynamic_bias import UnitBias
from panelformula.simulate import factor_panel

DYNAMIC = "y ~ lag(y) + x"


def autoregression(n, t, phi, seed=0, laplace=False):
    """Draw y = φ·lag(y) + x + α + e from a start that is not stationary, with unequal scales."""
    rng = np.random.default_rng(seed)
    x, y = 0.3 * rng.normal(size=(n, t + 1)), np.zeros((n, t + 1))
    errors = (rng.laplace if laplace else rng.normal)(size=(n, t + 1))
    errors = errors * rng.uniform(0.5, 2, (n, 1)) + rng.normal(size=(n, 1))
    for now in range(1, t + 1):
        y[:, now] = phi * y[:, now - 1] + x[:, now] + errors[:, now]
    index = pd.MultiIndex.from_product([range(n), range(t + 1)], names=["entity", "time"])
    return pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index)


def unit_moments(data, slopes):
    """Return each unit's adjusted score for y ~ lag(y, [1, 2]) + x | fe(entity, trend)."""
    wide, rows = data.y.unstack(), []
    size = wide.shape[1]
    shift = np.eye(size, k=-1)
    response = np.linalg.inv(np.eye(size) - slopes[0] * shift - slopes[1] * shift @ shift)
    for entity, y in wide.iterrows():
        x = np.column_stack([y.shift(1), y.shift(2), data.x[entity].reindex(y.index)])
        seen = np.flatnonzero(np.isfinite(x.sum(axis=1) + y))
        series = np.column_stack([np.ones(len(seen)), seen])
        hat = series @ np.linalg.pinv(series)
        net = x[seen] - hat @ x[seen]
        resid = (np.eye(len(seen)) - hat) @ y.to_numpy()[seen] - net @ slopes
        row = net.T @ resid
        for lag in (1, 2):
            reach = (np.eye(size, k=-lag) @ response)[np.ix_(seen, seen)]
            row[lag - 1] += np.diag(hat @ reach) @ (resid**2 / (1 - np.diag(hat)))
        rows.append(row)
    return np.array(rows)


@pytest.mark.parametrize("missing", [0, 0.05])
def test_the_adjusted_score_is_zero_and_gives_the_sandwich(missing):
    data = factor_panel(20, 22, n_factors=0, persistence=0.4, missing=missing)
    model = pfm.panel("y ~ lag(y, [1, 2]) + x | fe(entity, trend)", data)
    results = model.fit("clustered", small_sample=False).bias_corrected()
    slopes = results.params.to_numpy()
    rows = unit_moments(data, slopes)
    assert results.correction == "iterated"
    assert_allclose(rows.sum(axis=0), 0, atol=1e-5)
    steps = [(unit_moments(data, slopes + 1e-6 * e) - rows).sum(axis=0) / 1e-6 for e in np.eye(3)]
    influence = np.linalg.solve(np.transpose(steps), rows.T)
    assert_allclose(results.cov_params(), influence @ influence.T, rtol=1e-4)


@pytest.mark.parametrize(
    ("clause", "periods", "left"),
    [
        ("fe(entity)", 6, 0.06),
        ("cce()", 20, 0.1),
        ("mean_group()", 25, 0.15),
        ("fe(entity) | quantile(0.5)", 20, 0.25),
        ("fe(entity) | quantile(0.2)", 20, 0.25),
        ("mean_group() | quantile(0.5)", 30, 0.3),
    ],
)
def test_it_removes_most_of_the_bias(clause, periods, left):
    data = autoregression(3000, periods, 0.6, laplace="quantile" in clause)
    results = pfm.panel(f"{DYNAMIC} | {clause}", data).fit()
    before, after = (fit.params["lag(y)"] - 0.6 for fit in (results, results.bias_corrected()))
    assert before < -0.02
    assert abs(after) < left * abs(before)


def test_unit_bias_is_the_divergence_of_least_squares():
    data, phi = autoregression(3, 15, 0.5), 0.5
    results = pfm.panel(f"{DYNAMIC} | mean_group()", data).fit()
    found = UnitBias(results._estimate)(np.tile([0, phi, 1.0], (3, 1)))
    for unit, own in data.groupby("entity"):
        x = np.column_stack([np.ones(15), own.y[:-1], own.x[1:]])
        divergence = np.zeros(3)
        for now in range(15):
            moved = x.copy()
            moved[now + 1 :, 1] += 1e-6 * phi ** np.arange(14 - now)
            divergence += (np.linalg.pinv(moved) - np.linalg.pinv(x))[:, now] / 1e-6
        variance = (results.resid[unit] ** 2).sum() / 12
        variance += np.sum((x @ divergence * variance) ** 2) / 12
        assert_allclose(found[unit], variance * divergence, rtol=1e-4)


def test_a_mean_group_carries_the_feedback_and_the_remainder():
    model = pfm.panel(f"{DYNAMIC} | mean_group()", autoregression(50, 20, 0.6))
    named, default = model.fit("nonparametric").bias_corrected(), model.fit().bias_corrected()
    refitted = model.fit("jackknife").bias_corrected()
    assert named.bse["lag(y)"] == pytest.approx(refitted.bse["lag(y)"], rel=0.1)
    remainder = 3 / 20 * (default.params - default.uncorrected.params)
    assert_allclose(default.bse**2, named.bse**2 + remainder**2)
    means = default.params
    assert default.long_run().params["x"] == pytest.approx(means["x"] / (1 - means["lag(y)"]))


@pytest.mark.parametrize("clause", ["fe(entity, time)", "cce()", "mean_group()", "factors(1)"])
def test_equivalent_forms_and_units_get_the_same_correction(clause):
    data = factor_panel(20, 30, persistence=0.5, missing=0.03)
    levels = pfm.panel(f"y ~ lag(y) + x + lag(x) | {clause}", data).fit().bias_corrected()
    scaled = data.assign(y=1000 * data.y)
    changes = pfm.panel(f"diff(y) ~ lag(y) + diff(x) + lag(x) | {clause}", scaled).fit()
    ours, theirs = levels.long_run(), changes.bias_corrected().long_run()
    assert_allclose(theirs.params / [1000, 1], ours.params, rtol=1e-5)
    assert_allclose(theirs.bse / [1000, 1], ours.bse, rtol=0.03)


def test_the_default_widens_corrected_errors_as_the_jackknife_does():
    model = pfm.panel(f"{DYNAMIC} | fe(entity, time)", autoregression(8, 20, 0.5))
    widening = model.fit("jackknife").bse / model.fit("clustered").bse
    expected = model.fit("clustered").bias_corrected().bse * widening
    assert_allclose(model.fit().bias_corrected().bse, expected)
    assert_allclose(model.fit("jackknife").bias_corrected().bse, expected)


def test_the_jackknife_corrects_the_long_run_ratio_itself():
    data = autoregression(30, 24, 0.7)
    time = data.index.get_level_values("time")
    full, first, second = (
        pfm.panel(f"{DYNAMIC} | fe(entity)", part).fit("clustered")
        for part in (data, data[time <= 12], data[time >= 12])
    )
    corrected = full.bias_corrected("jackknife")
    halves = (first.long_run().params + second.long_run().params) / 2
    assert_allclose(corrected.long_run().params, 2 * full.long_run().params - halves)
    phi, beta = corrected.params
    plug_in = corrected.long_run("plug-in")
    assert plug_in.params["x"] == pytest.approx(beta / (1 - phi))
    assert corrected.long_run().bse["adjustment"] == pytest.approx(plug_in.bse["adjustment"])
    resampled = pfm.panel(f"{DYNAMIC} | fe(entity)", data)
    draws = []
    for entity in range(30):
        fit = pfm.panel(resampled.formula, data.drop(entity)).fit()
        draws.append(fit.long_run("jackknife").params["x"])
    assert corrected.long_run().bse["x"] == pytest.approx(np.std(draws) * 29**0.5, rel=0.15)


def test_an_explosive_correction_warns_and_keeps_the_sign_of_the_long_run():
    data = autoregression(200, 30, 0.9)
    # A shift halfway looks persistent in the whole sample, but not in either half.
    late = data.index.get_level_values("time") > 15
    data["y"] += late * np.repeat(np.random.default_rng(1).normal(0, 10, 200), 31)
    results = pfm.panel(f"{DYNAMIC} | fe(entity)", data).fit()
    with pytest.warns(pfm.InferenceWarning, match="explosive"):
        corrected = results.bias_corrected("jackknife")
    assert corrected.long_run("plug-in").params["x"] < 0 < corrected.long_run().params["x"]


@pytest.mark.parametrize("clause", ["fe(entity)", "mean_group()", "fe(entity) | quantile(0.5)"])
def test_a_dynamic_fit_warns_only_if_its_bias_matters(clause, recwarn):
    short, long = (autoregression(*shape, 0.5) for shape in ((100, 15), (8, 300)))
    pfm.panel(f"{DYNAMIC} | {clause}", long).fit()
    with pytest.warns(pfm.InferenceWarning, match="more than a standard error"):
        results = pfm.panel(f"{DYNAMIC} | {clause}", short).fit()
    assert "more than a standard error" not in str(results.bias_corrected())
    assert not [item for item in recwarn if "standard error" in str(item.message)]


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("y ~ x | fe(entity)", "no lag"),
        ("y ~ lag(y) + lag(y):x | fe(entity)", "not a plain lag"),
        ("y ~ lag(y) | fe(time)", "no coefficients of their own"),
    ],
)
def test_where_it_does_not_apply_the_jackknife_is_the_default(formula, reason):
    results = pfm.panel(formula, autoregression(10, 20, 0.5)).fit()
    assert results.bias_corrected().correction == "half-panel jackknife"
    with pytest.raises(pfm.PanelError, match=reason):
        results.bias_corrected("iterated")
