"""Cross-section averages against regressions that are written out with dummies."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning")


@pytest.fixture(scope="module")
def data():
    frame = pfm.simulate.factor_panel(20, 30, persistence=0.3, missing=0.1).reset_index()
    return frame.rename(columns={"entity": "i", "time": "t"})


def fit(formula, data, *args):
    return pfm.panel(formula, data, "i", "t").fit(*args)


def with_constants(data, spread):
    shifts = spread * np.random.default_rng(1).normal(size=(2, data["i"].max() + 1))[:, data["i"]]
    return data.assign(y=data["y"] + shifts[0], x=data["x"] + shifts[1])


def dummies(labels):
    return pd.get_dummies(labels).to_numpy(float)


def slopes_given(series, data, names):
    """Least squares with each unit's own coefficients on some series, indexed by period."""
    own = np.column_stack([np.ones(len(data)), series.loc[data["t"]]])
    blocks = (dummies(data["i"])[:, :, None] * own[:, None, :]).reshape(len(data), -1)
    return np.linalg.lstsq(np.hstack([data[names], blocks]), data["y"], rcond=None)[0][: len(names)]


def test_averages_and_their_lags_on_a_ragged_panel(data):
    lagged = data.merge(data.assign(t=data["t"] + 1), on=["i", "t"], suffixes=("", "1"))
    means = lagged.groupby("t")[["y", "y1", "x"]].mean()
    series = pd.concat([means, means["x"].shift(1), means[["y", "x"]].shift(2)], axis=1).dropna()
    expected = slopes_given(series, lagged[lagged["t"].isin(series.index)], ["y1", "x"])
    results = fit("y ~ lag(y) + x | cce(lags=2)", data)
    assert_allclose(results.params, expected)
    assert_allclose(results.factors["lag(mean(x), 2)"], series.iloc[:, -1])
    assert results.factors.shape[1] == 6


def test_lags_of_the_averages_do_not_reach_across_a_gap(data):
    results = fit("y ~ x | cce(lags=1)", data[data["t"] != 10])
    assert set(data["t"]) - set(results.factors.index) == {data["t"].min(), 10, 11}


@pytest.mark.parametrize(("n_periods", "lags"), [(27, 2), (28, 3), (65, 4)])
def test_the_default_lags_are_the_cube_root_of_the_samples_length(n_periods, lags):
    data = pfm.simulate.factor_panel(5, n_periods)
    assert pfm.panel("y ~ lag(y) + x | cce()", data).fit().n_periods == n_periods - 1 - lags
    assert pfm.panel("y ~ lag(x) + x | cce()", data).fit().n_periods == n_periods - 1


def test_a_long_difference_has_its_own_average(data):
    results = fit("y ~ diff(x) + diff(x, 4) | cce()", data)
    assert list(results.factors) == ["mean(y)", "mean(diff(x))", "mean(diff(x, 4))"]


@pytest.mark.parametrize("target", ["", "| mean_group()", "| quantile(0.37)"])
def test_levels_and_error_correction_forms_share_their_averages(data, target):
    levels = fit(f"y ~ lag(y) + x + lag(x) | cce(lags=2) {target}", data)
    changes = fit(f"diff(y) ~ lag(y - x) + diff(x) + x | cce(lags=2) {target}", data)
    pd.testing.assert_frame_equal(changes.factors, levels.factors, check_like=True)
    assert_allclose(changes.resid, levels.resid, atol=1e-6)


def test_averages_are_named_after_the_terms_as_written(data):
    data = data.assign(n=np.random.default_rng(0).normal(size=len(data)))
    found = fit("y ~ lag(y) + I(x - n) + n | cce(lags=0)", data).factors
    assert list(found) == ["mean(y)", "lag(mean(y), 1)", "mean(I(x - n))", "mean(n)"]


def test_common_regressors_and_fixed_traits_get_no_average(data):
    data = data.assign(oil=np.sin(data["t"]), coastal=data["i"] % 2)
    with pytest.warns(pfm.DataWarning, match="(coastal|unity) is dropped"):
        results = fit("y ~ x + oil + coastal + unity | cce(lags=1)", data.assign(unity=1))
    assert list(results.factors) == [
        "oil",
        "mean(y)",
        "mean(x)",
        "lag(mean(y), 1)",
        "lag(mean(x), 1)",
    ]
    assert_allclose(results.factors["oil"], np.sin(results.factors.index))


@pytest.mark.parametrize("trend", [False, True])
def test_balanced_averages_fill_missing_cells_from_a_two_way_fit(data, trend):
    grid = pd.MultiIndex.from_product([data["i"].unique(), data["t"].unique()], names=["i", "t"])
    full = data.set_index(["i", "t"]).reindex(grid).reset_index()
    units, seen = dummies(full["i"]), full["y"].notna().to_numpy()
    design = np.hstack([units, dummies(full["t"]), units * full[["t"]].to_numpy() * trend])
    fitted = design @ np.linalg.lstsq(design[seen], full.loc[seen, ["y", "x"]], rcond=None)[0]
    means = (
        full[["y", "x"]].fillna(pd.DataFrame(fitted, columns=["y", "x"])).groupby(full["t"]).mean()
    )
    results = fit(f"y ~ x | cce(balance=True) {'| fe(entity, trend)' * trend}", data)
    assert_allclose(results.factors, means, atol=1e-9)
    assert "adjusted for the units" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("target", ["", "| mean_group()", "| quantile(0.37)"])
def test_balanced_averages_free_the_slopes_from_the_units_constants(data, target):
    formula = f"y ~ lag(y) + x | cce(lags=1, balance=True) {target}"
    moved, base = fit(formula, with_constants(data, 30)), fit(formula, data)
    assert_allclose(moved.params, base.params, rtol=1e-5)
    assert_allclose(moved.bse, base.bse, rtol=1e-4)


def test_balance_changes_nothing_on_a_balanced_panel():
    data = pfm.simulate.factor_panel(8, 12)
    plain, balanced = (
        pfm.panel(f"y ~ x | cce({option})", data).fit() for option in ("", "balance=True")
    )
    assert plain.params.equals(balanced.params)


@pytest.mark.parametrize("target", ["", "| mean_group()", "| quantile(0.37)"])
def test_plain_averages_warn_when_they_move_a_slope_by_half_an_error(data, target):
    kind, moves = target if "group" in target else "", []
    for spread in (0, 4, 6, 8, 30):
        moved = with_constants(data, spread)
        plain = fit(f"y ~ x | cce() {kind}", moved).params["x"]
        balanced = pfm.panel(f"y ~ x | cce(balance=True) {kind}", moved, "i", "t").fit(
            "nonparametric" if kind else "clustered", small_sample=False
        )
        moves.append(abs(plain - balanced.params["x"]) / balanced.bse["x"])
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit(f"y ~ x | cce() {target}", moved)
            fit(f"y ~ x | cce(balance=True) {target}", moved)
        texts = [str(w.message) for w in caught if "balance=True" in str(w.message)]
        assert len(texts) == (moves[-1] > 0.5)
    assert moves[0] < 0.5
    assert f"from {plain:.4g} to {balanced.params['x']:.4g}, or by {moves[-1]:.1f} " in texts[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_warning_is_about_the_slope_that_moves_most_either_way(data, sign):
    data = data.assign(z=np.random.default_rng(0).normal(size=len(data)))
    moves = []
    for spread in (3, 14, 16, 18, 30):
        moved = with_constants(data, spread).eval(f"y = {sign} * y")
        with warnings.catch_warnings(record=True, action="always") as caught:
            plain = fit("y ~ z + x | cce()", moved, "robust")
        model = pfm.panel("y ~ z + x | cce(balance=True)", moved, "i", "t")
        balanced = model.fit("clustered", small_sample=False)
        moves.append(((plain.params - balanced.params) / balanced.bse).abs())
        expected = [f"slope of {moves[-1].idxmax()} goes"] * int(moves[-1].max() > 0.5)
        assert re.findall(r"slope of \w goes", str([w.message for w in caught])) == expected
    assert any(0.5 < move.max() < 1 for move in moves)


def test_a_short_unit_is_left_out_and_a_short_panel_is_refused(data):
    first = data["t"].min()
    short = data[(data["i"] > data["i"].min()) | (data["t"] < first + 3)]
    assert fit("y ~ x | cce()", short).n_entities == 19
    with pytest.raises(pfm.EstimationError, match="3 coefficients of its own"):
        fit("y ~ x | cce()", data[data["t"] < first + 3])
