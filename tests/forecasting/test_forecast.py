"""Forecasts against regressions written out by hand, and against a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import panelformula as pfm

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning")


def forecast(formula, data, h=1, **options):
    return pfm.panel(formula, data, **options).fit().forecast(h)


def last(forecasts):
    return forecasts.groupby(level=0).tail(1)


def by_hand(data, lags, rest="C(entity)", h=1):
    """Fit weighted least squares with dummies; ``lags`` lists (column, distance from target)."""
    grid = pd.MultiIndex.from_product([range(1, 13), range(1, 40)], names=data.index.names)
    table = data.reindex(grid)
    for k, (name, lag) in enumerate(lags):
        table[f"z{k}"] = table[name].groupby("entity").shift(lag)
    formula = " + ".join([f"y ~ {rest}", *(f"z{k}" for k in range(len(lags)))])
    table = table.reset_index().set_axis(grid)
    sample = table.dropna(subset=["y", "usable"])
    fit = smf.wls(formula, sample, weights=sample["size"]).fit()
    ends = data.reset_index().groupby("entity")["time"].max()
    return fit.predict(table.loc[list(zip(ends.index, ends + h, strict=True))])


@pytest.mark.parametrize(
    ("terms", "h", "lags"),
    [
        ("lag(y) + x", 1, [("y", 1), ("x", 1)]),
        ("lag(y) + x + lag(x)", 3, [("y", 3), ("x", 3), ("x", 4)]),
        ("center(lag(x)) + standardize(x)", 2, [("x", 2), ("x", 3)]),
        ("lag(y, [1, 4])", 2, [("y", 2), ("y", 4)]),
        ("lead(x)", 2, [("next_x", 2)]),
    ],
)
def test_each_term_enters_at_its_latest_known_date(data, terms, h, lags):
    results = pfm.panel(f"y ~ {terms} | fe(entity)", data, weights="size").fit()
    next_x = data["x"].where(data.groupby("entity").cumcount() > 0)  # lead(x) skips the first x
    expected = by_hand(data.assign(usable=results.resid, next_x=next_x), lags, h=h)
    pd.testing.assert_series_equal(last(results.forecast(h)), expected, check_names=False)


@pytest.mark.parametrize("shocks", ["fe(entity, time)", "cce(lags=0)", "fe(entity) | factors(2)"])
def test_the_common_component_of_the_origin_is_a_predictor(data, shocks):
    results = pfm.panel(f"y ~ lag(y) + x | {shocks}", data, weights="size").fit()
    if "time" in shocks:
        common = results.time_effects.reindex(results.resid.index, level="time")
    else:
        common = (results.loadings @ results.factors.T).stack().reindex(results.resid.index)
    table = data.assign(usable=results.resid, common=common)
    expected = by_hand(table, [("y", 2), ("x", 2), ("common", 2)], h=2)
    pd.testing.assert_series_equal(last(results.forecast(2)), expected, check_names=False)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ lag(y) * size + C(region) + I(time >= 20) + time",
        "y ~ lag(y) + lag(x) | fe(entity, trend) | mean_group()",
        "y ~ lag(y) | fe(region) | quantile(0.13)",
        "diff(y) ~ lag(diff(y)) | mean_group() | quantile(0.37)",
    ],
)
def test_one_step_with_known_terms_is_the_prediction(data, formula):
    results = pfm.panel(formula, data, weights="size").fit()
    forecasts = results.forecast()
    rows = last(data).set_axis(forecasts.index).assign(x=np.nan, y=np.nan)
    assert forecasts.index[:3].tolist() == [(1, 33), (2, 28), (3, 33)]
    np.testing.assert_allclose(forecasts, results.predict(rows), atol=1e-6)


def test_a_lead_on_the_left_is_a_lag_on_the_right(data):
    lead, lag = forecast("lead(y) ~ y + x", data, 2), forecast("y ~ lag(y) + lag(x)", data, 2)
    np.testing.assert_allclose(lead, lag)
    assert lead.loc[1].index.tolist() == [32, 33]


@pytest.mark.parametrize("shocks", ["entity, time", "entity, region^time", "time"])
def test_a_quantile_includes_the_coming_common_shock(shocks):
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(8), range(600)], names=["entity", "time"])
    y = 2 * rng.standard_normal(600) + rng.standard_normal((8, 600))
    data = pd.DataFrame({"y": y.ravel(), "region": index.codes[0] % 2}, index)
    forecasts = forecast(f"y ~ 1 | fe({shocks}) | quantile(0.1)", data)
    # Without the common shock the breaches would be 28%; 0.03 is three standard errors.
    assert special.ndtr(forecasts / np.sqrt(5)).mean() == pytest.approx(0.1, abs=0.03)


def test_the_effect_of_a_spell_is_not_carried_forward(data):
    data["spell"] = data.index.get_level_values("time") // 4
    spells = forecast("y ~ lag(y) | fe(entity, spell)", data)
    pd.testing.assert_series_equal(spells, forecast("y ~ lag(y) | fe(entity)", data))


def test_quantiles_that_cross_are_sorted(data):
    results = pfm.panel("y ~ lag(y) + x | mean_group() | quantile(0.4, 0.5, 0.6)", data).fit()
    alone = np.column_stack([results[tau].forecast(2) for tau in results])
    assert (np.diff(alone) < -0.01).any()
    forecasts = results.forecast(2)
    assert forecasts.columns.tolist() == [0.4, 0.5, 0.6]
    np.testing.assert_allclose(forecasts, np.sort(alone), atol=1e-6)


@settings(max_examples=3)
@given(st.integers(0, 2**16), st.sampled_from(["factors(1)", "cce(lags=1) | quantile(0.27)"]))
def test_order_labels_and_units_change_nothing(seed, clauses):
    rng = np.random.default_rng(seed)
    data = pfm.simulate.factor_panel(8, 24, missing=0.03, seed=seed).reset_index()
    plain = forecast(f"y ~ lag(y) + x | {clauses}", data, 2, entity="entity", time="time")
    scale = 10.0 ** rng.integers(-3, 4)
    other = data.assign(entity=-data["entity"], y=scale * data["y"], x=data["x"] / 7)
    other = other.sample(frac=1, random_state=seed)
    moved = forecast(f"y ~ x + lag(y) | {clauses}", other, 2, entity="entity", time="time")
    moved = moved.rename(lambda label: -label, level=0).sort_index()
    pd.testing.assert_series_equal(moved / scale, plain, atol=1e-5)


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(range(1800, 1975, 5)),
        pd.period_range("2000Q1", periods=35, freq="Q"),
        pd.date_range("2000-01-31", periods=35, freq="ME"),
        pd.date_range("2000-01-01", periods=35, freq="YS"),
        pd.date_range("2000-01-03", periods=35, freq="B"),
        pd.date_range("2000-01-03", periods=35, freq="7D"),
        pd.date_range("2000-01-03", periods=35, freq="6h", tz="UTC"),
    ],
    ids=lambda labels: getattr(labels, "freqstr", "five years"),
)
def test_the_periods_to_come_are_named(data, labels):
    dated = data.rename(dict(enumerate(labels, start=1)), level="time")
    forecasts = forecast("y ~ lag(y)", dated, 3)
    assert forecasts.loc[1].index.tolist() == labels[-3:].tolist()
    np.testing.assert_allclose(forecasts, forecast("y ~ lag(y)", data, 3))


def test_periods_written_as_text_come_back_as_periods(data):
    labels = pd.period_range("2000Q1", periods=33, freq="Q")
    dated = data.rename(dict(enumerate(labels.astype(str), start=1)), level="time")
    assert forecast("y ~ lag(y)", dated).index[0] == (1, labels[-1])


def test_a_subset_ends_the_sample(data):
    early = forecast("y ~ lag(y) + x | fe(entity, time)", data, 2, subset="time <= 20")
    cut = forecast("y ~ lag(y) + x | fe(entity, time)", data.query("time <= 20"), 2)
    pd.testing.assert_series_equal(early, cut)


def test_corrected_and_stored_results_forecast_the_same(data, tmp_path):
    results = pfm.panel("y ~ lag(y) + center(x) | fe(entity, time) | quantile(0.27)", data).fit()
    results.bias_corrected("jackknife").save(tmp_path / "fit.pfm")
    pd.testing.assert_series_equal(pfm.load(tmp_path / "fit.pfm").forecast(), results.forecast())


def test_a_missing_predictor_and_a_short_history_are_reported(data):
    data.loc[(4, 32), "x"] = np.nan
    with pytest.warns(pfm.DataWarning, match="1 prediction.*first for entity = 4, time = 33"):
        assert forecast("y ~ lag(x)", data).isna().sum() == 1
    results = pfm.panel("y ~ 1 | fe(entity) | quantile(0.1)", data.query("time <= 15")).fit()
    with pytest.warns(pfm.InferenceWarning, match=r"1 unit\(s\) have too few periods.*: 1\."):
        results.forecast()
    with pytest.warns(pfm.InferenceWarning, match="only 7 separate"):
        results.forecast(2)


def test_predict_points_to_forecast(data):
    results = pfm.panel("y ~ x | fe(entity, time)", data).fit()
    rows = pd.DataFrame({"entity": [1], "time": [33], "x": [0.0]})
    for method in (results.predict, results.get_prediction):
        with pytest.warns(pfm.DataWarning, match=r"use forecast\(h\)"):
            method(rows)
    with pytest.warns(pfm.DataWarning, match=r"time = 5\.$"):
        results.predict(rows.assign(entity=99, time=5))


@pytest.mark.parametrize(
    ("formula", "h", "message"),
    [
        ("y ~ x", 0, "h must be a whole number"),
        ("y ~ x", 1.5, "h must be a whole number"),
        ("y ~ x", 10**9, "spans only 32"),
        ("y ~ x + C(time)", 1, r"No unit can be forecast.*fe\(time\)"),
    ],
)
def test_refusals(data, formula, h, message):
    with pytest.raises(pfm.PanelError, match=message):
        forecast(formula, data.drop(2), h)


def test_other_families_refuse():
    results = pfm.panel("y ~ x | nonstationary()", pfm.simulate.trapani(10, 50)).fit()
    with pytest.raises(pfm.PanelError, match="for mean and quantile regressions"):
        results.forecast()
