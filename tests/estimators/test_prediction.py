"""A prediction is what the sample determines, or missing with a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.estimators.factor_shrinkage import unseen_cell_shifts

pytestmark = [
    pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning"),
    pytest.mark.filterwarnings("error::panelformula.DataWarning"),
    pytest.mark.filterwarnings("ignore:.* is dropped"),
]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    i, t = np.divmod(np.arange(16 * 24), 24)
    factor, x, z = rng.normal(size=24)[t], rng.normal(size=len(i)), rng.normal(size=len(i))
    y = x + rng.normal(size=16)[i] + rng.normal(1, 0.5, 16)[i] * factor + rng.normal(size=len(i))
    oil = rng.normal(5, 1, 24)[t]
    return pd.DataFrame({"i": i, "t": t, "y": y, "x": x, "z": z, "oil": oil, "coastal": i % 2})


def fit(formula, data, **options):
    return pfm.panel(formula, data, "i", "t").fit(**options)


@pytest.mark.parametrize("seed", range(12))
def test_predictions_are_those_of_least_squares_with_dummies_where_they_are_estimable(data, seed):
    rng = np.random.default_rng(seed)
    trend = seed % 2
    grid = data.assign(total=data["x"] + 2 * data["z"] + data["oil"])
    sample = grid[(grid["i"] < 8) == (grid["t"] < 12)] if seed % 3 else grid[grid["t"] < 20]
    sample = sample[rng.random(len(sample)) > 0.1]
    new = grid.sample(80, random_state=seed)
    for name in ("x", "total", "coastal", "oil"):
        new[name] += rng.random(80) < 0.1
    new.loc[new.index[:20], ["z", "total"]] += [1, 2]

    def design(rows):
        units, periods = np.eye(16)[rows["i"]], np.eye(24)[rows["t"]]
        terms = rows[["x", "z", "oil", "total", "coastal"]]
        return np.hstack([terms, units, periods, trend * units * rows[["t"]].to_numpy()])

    inverse = np.linalg.pinv(design(sample), 1e-10)
    is_estimable = np.abs(design(new) @ inverse @ design(sample) - design(new)).max(axis=1) < 1e-7
    expected = np.where(is_estimable, design(new) @ inverse @ sample["y"], np.nan)
    results = fit(f"y ~ x + z + oil + total + coastal | fe(i, t{', trend' * trend})", sample)
    with pytest.warns(pfm.DataWarning, match="missing because"):
        assert_allclose(results.predict(new), expected, atol=1e-8)
    assert 10 < is_estimable.sum() < 70


@pytest.mark.parametrize(
    "clause", ["cce()", "cce(lags=1) | mean_group()", "cce() | quantile(0.37)", "long_memory()"]
)
def test_a_common_regressor_moves_the_prediction_by_its_loading(data, clause):
    results = fit(f"y ~ x + oil | {clause}", data)
    rows = data[data["t"] > 0].sample(30, random_state=0)
    change = results.predict(rows.assign(oil=rows["oil"] + 2)) - results.predict(rows)
    assert_allclose(change, 2 * results.loadings["oil"][rows["i"]])
    fitted = results.fittedvalues[pd.MultiIndex.from_frame(rows[["i", "t"]])]
    assert_allclose(results.predict(rows), fitted, atol=1e-8)


def test_a_unit_that_never_saw_a_common_regressor_move_has_no_prediction_for_it(data):
    data = data.assign(reform=1.0 * (data["t"] >= 12))
    results = fit("y ~ x + reform | cce()", data[(data["i"] > 0) | (data["t"] < 12)])
    rows = data[data["t"].isin([3, 20]) & (data["i"] < 2)]
    with pytest.warns(pfm.DataWarning, match="1 prediction.* does not link .* i = 0, t = 20"):
        assert results.predict(rows).isna().tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    "clause",
    ["i + t", "cce()", "i + t | mean_group()", "i + t | quantile(0.37)", "i | factors(1)"],
)
def test_disconnected_blocks_are_not_bridged(data, clause):
    own = (data["i"] < 8) == (data["t"] < 12)
    results = fit(f"y ~ x | {clause}", data[own].drop(5))
    with pytest.warns(pfm.DataWarning, match="192 prediction.* does not link"):
        assert results.predict(data).notna().equals(own)
    assert fit("y ~ x | i", data[own]).predict(data).notna().all()


@pytest.mark.parametrize(
    "clause", ["i", "mean_group()", "cce()", "i | factors(1)", "i | quantile(0.37)"]
)
def test_a_dropped_term_must_keep_its_values(data, clause):
    results = fit(f"y ~ x + coastal | {clause}", data)
    rows = data.iloc[[0, 30, 60]]
    with pytest.warns(pfm.DataWarning, match="1 prediction.* coastal was dropped.* i = 1, t = 6"):
        found = results.predict(rows.assign(coastal=[0, 1.001, 0], x=9.0))
    assert_allclose(found, results.predict(rows.assign(x=9.0)) * [1, np.nan, 1])


def test_a_sum_with_a_rounding_error_still_counts_as_the_sum(data):
    data = data.assign(total=data["x"] + data["z"] + 1e-4 * (data.index == 7))
    results = fit("y ~ x + z + total | i", data)
    assert list(results.params.index) == ["x", "z"]
    assert_allclose(results.predict(data), results.fittedvalues)


def test_trends_extend_to_new_periods_but_effects_not_to_new_units(data):
    results = fit("y ~ x | fe(i, trend)", data[data["t"] != 5])
    rows = pd.DataFrame({"i": [3, 3, 3, 99], "t": [0, 10, 30, 0], "x": 0.0})
    own = data[(data["i"] == 3) & (data["t"] != 5)]
    line = np.polyfit(own["t"], own["y"] - results.params["x"] * own["x"], 1)
    with pytest.warns(pfm.DataWarning, match="1 prediction.* no effect for the unit"):
        assert_allclose(results.predict(rows), [*np.polyval(line, [0, 10, 30]), np.nan])


def test_one_shared_period_links_levels_but_not_trends(data):
    own = ((data["i"] < 8) == (data["t"] < 12)) | (data["t"] == 12)
    assert fit("y ~ x | fe(i, t)", data[own]).predict(data).notna().all()
    with pytest.warns(pfm.DataWarning, match="does not link"):
        assert fit("y ~ x | fe(i, t, trend)", data[own]).predict(data).notna().equals(own)


def test_robust_factors_use_shrunk_loadings_outside_a_units_span(data):
    sample = data[(data["i"] > 0) | (data["t"] > 17)]
    results, rows = fit("y ~ x | i | factors(1, method='robust')", sample), data.head(24)
    unshrunk = results.entity_effects[0] + results.factors @ results.loadings.loc[0]
    shifts = unseen_cell_shifts(results._estimate)[0]
    assert np.abs(shifts).max() > 0.01
    assert_allclose(results.predict(rows), results.params["x"] * rows["x"] + unshrunk + shifts)


def test_unseen_categories_and_cells_have_no_prediction(data):
    data = data.assign(g=np.where(data["z"] > 0, "a", "b"), kind="firm")
    data["h"] = np.where((data["g"] == "a") & (data["x"] > 0), "v", "u")
    rows = data.head(3).assign(g=["b", "b", "a"], h=["u", "v", "v"], kind=["bank", "firm", "firm"])
    with pytest.warns(pfm.DataWarning, match="missing because"):
        assert fit("y ~ g * h + kind", data).predict(rows).isna().tolist() == [True, True, False]


@pytest.mark.parametrize("term", ["bs(x, df=4)", "log(99 - x)"])
def test_one_impossible_value_costs_one_prediction(data, term):
    results = fit(f"y ~ {term} | i", data)
    rows = data.head(2)
    with pytest.warns(pfm.DataWarning, match="1 prediction.* outside a spline"):
        found = results.predict(rows.assign(x=[rows["x"][0], 99.0]))
    assert_allclose(found, [results.fittedvalues.iloc[0], np.nan])
    with pytest.warns(pfm.DataWarning, match="384 prediction"):
        assert results.predict(data.assign(x=99.0)).isna().all()


def test_summaries_of_the_data_keep_their_values_from_the_fit(data):
    x, new = data["x"], data.assign(x=data["x"] + 1)
    cases = {
        "I(x - x.mean())": new["x"] - x.mean(),
        "I(x / np.std(x))": new["x"] / np.std(x),
        "I(x > x.median())": new["x"] > x.median(),
        "x.clip(*x.quantile([0.1, 0.9]))": new["x"].clip(*x.quantile([0.1, 0.9])),
        "I(x - i.map(x.groupby(i).mean()))": new["x"] - x.groupby(data["i"]).transform("mean"),
    }
    for term, values in cases.items():
        results = fit(f"y ~ 0 + {term}", data)
        assert_allclose(results.predict(new), results.params.iloc[0] * values, err_msg=term)


def winsorize(values):
    return values.clip(values.quantile(0.1), values.quantile(0.9))


@pytest.mark.parametrize(
    "term",
    [
        "winsorize(x)",
        "x.rank()",
        "lag(x.rank())",
        "x.groupby(i).transform('mean')",
        "C(x.rank() > 99)",
    ],
)
def test_other_terms_that_depend_on_the_rows_warn(data, term):
    warnings.filterwarnings("ignore", ".*missing because")  # the first period has no lag
    results = fit(f"y ~ {term}", data)
    results.predict(data.assign(y=0.0))
    for new in (data.assign(x=data["x"] + 1), data.assign(t=data["t"] + 24, x=data["x"] - 1)):
        with pytest.warns(pfm.DataWarning, match="depends on which rows"):
            results.predict(new)


def test_functions_of_one_row_or_one_period_do_not_warn(data):
    results = fit("y ~ np.tanh(x) + z.groupby(t).rank()", data)
    results.predict(data.assign(x=data["x"] + 1))
    results.predict(data.assign(t=data["t"] + 24, z=-data["z"]))
