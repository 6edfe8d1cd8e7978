import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelformula as pfm


def test_stubs_become_columns_and_traits_stay():
    wide = pd.DataFrame(
        {"id": [7, 3], "coast": [1, 0], "gdp1990": [1, 2], "gdp_1995": [3, 4], "pop1995": [5, 6]}
    )
    long = pfm.wide_to_panel(wide, "id", time="year")
    assert list(long.columns) == ["id", "year", "gdp", "pop", "coast"]
    expected = [
        [7, 1990, 1, np.nan, 1],
        [7, 1995, 3, 5, 1],
        [3, 1990, 2, np.nan, 0],
        [3, 1995, 4, 6, 0],
    ]
    np.testing.assert_array_equal(long.to_numpy(float), expected)


@pytest.mark.parametrize(
    "labels", [["2001Q4", "2002Q1"], pd.to_datetime(["2001-12", "2002-01"]), [1, 2]]
)
def test_period_columns_and_an_index_of_entities(labels):
    wide = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], pd.Index(["a", "b"], name="id"), labels)
    long = pfm.wide_to_panel(wide, "id")
    assert long["time"].tolist() == list(labels) * 2
    assert long["value"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"id": ["a", "a"], "1990": [1, 2]}, "first a.*variable="),
        ({"id": ["a", None], "1990": [1, 2]}, "'id' is missing in 1 row"),
        ({"id": ["a"], "x": [1]}, "No column is named after a period"),
        ({"id": ["a"], "1990": [1], "YR1990": [1]}, "same name or period"),
        ({"id": ["a"], "1990": [1], "value": [1]}, "two columns named 'value'"),
        ({"ID": ["a"], "1990": [1]}, "Did you mean 'ID'"),
    ],
)
def test_wide_refusals(columns, message):
    with pytest.raises(pfm.DataError, match=message):
        pfm.wide_to_panel(pd.DataFrame(columns), "id")


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_balance_matches_a_search_over_all_windows(seed):
    rng = np.random.default_rng(seed)
    present = rng.random((5, 8)) < 0.8
    present[:, rng.integers(2, 8)] = False
    present[0, :2] = True
    best = max(
        present[:, start:end].all(axis=1).sum() * (end - start)
        for start, end in itertools.combinations(range(9), 2)
        if end - start > 1
    )
    data = pd.DataFrame(np.argwhere(present), columns=["i", "t"]).sample(frac=1, random_state=seed)
    with warnings.catch_warnings(action="ignore"):
        block = pfm.balance(data, "i", "t")
    assert len(block) == best == block["i"].nunique() * (np.ptp(block["t"]) + 1)
    assert block.equals(data[data.index.isin(block.index)])


def test_balance_options():
    data = pd.DataFrame({"i": [*"aaaa", *"bbcc", *"dd"], "t": [1, 2, 3, 4] + [1, 2] * 3, "x": 1.0})
    data["notes"] = np.nan
    with pytest.raises(pfm.DataError, match="'notes' is missing most often"):
        pfm.balance(data, "i", "t")
    with pytest.warns(pfm.DataWarning, match=r"2 of 10 rows: no entities and 2 periods \(3, 4\)"):
        assert len(pfm.balance(data, "i", "t", columns="x")) == 8
    with pytest.warns(pfm.DataWarning, match=r"3 entities \(b, c, d\)"):
        assert len(pfm.balance(data.set_index(["i", "t"]), columns=["x"], min_periods=3)) == 4


RETURNS = pd.DataFrame({"10001": [0.1, 0.2], "14593": [0.3, np.nan], "2002": [0.5, 0.6]})


@pytest.mark.parametrize(
    "dates",
    [["2001-01-31", "2001-02-28"], pd.to_datetime(["2001-01", "2001-02"]), [200101, 200102]],
)
def test_dates_in_rows(dates, tmp_path):
    indexed = RETURNS.set_axis(pd.Index(dates, name="date"))
    for wide in (indexed, indexed.rename_axis(None), indexed.reset_index()):
        for time in ("date", "time"):
            long = pfm.wide_to_panel(wide, "asset", time=time)
            assert long["asset"].tolist() == np.repeat(RETURNS.columns, 2).tolist()
            assert long[time].tolist() == list(dates) * 3
            np.testing.assert_array_equal(long["value"], RETURNS.to_numpy().T.ravel())
    indexed.to_csv(path := tmp_path / "returns.csv")
    np.testing.assert_array_equal(pfm.wide_to_panel(path, "asset")["value"], long["value"])
    with pytest.raises(pfm.DataError, match=r"numbers of units.*'asset', time='date'"):
        pfm.wide_to_panel(indexed, "date")


@pytest.mark.parametrize(
    ("wide", "entity", "message"),
    [
        (RETURNS.assign(id=["a", "b"]), "id", "numbers of units"),
        ({"t": [1, 2], "10001": [1, 2], "10002": [3, 4]}, "t", "numbers of units"),
        ({"month": [200101, 200102], 1: [1, 2], 2: [3, 4]}, "month", "numbers of units"),
        ({"time": [1, 1], "a": [1, 2]}, "unit", "period 1 is missing or repeated"),
        ({"time": [1, 2], "a": ["1", "high"]}, "unit", "'a' holds 'high'"),
        ({"year": [2001, 2002], "a": [1, 2]}, "year", "time='year'"),
    ],
)
def test_units_are_not_taken_for_periods(wide, entity, message):
    with pytest.raises(pfm.DataError, match=message):
        pfm.wide_to_panel(wide, entity)


def test_eurostat_as_pandas_reads_it():
    key = "unit,item,geo\\TIME_PERIOD"
    wide = pd.DataFrame({key: ["PC,a,AT", "NR,a,AT"], "2019 ": ["1.5 b", ": c"], "2020 ": [2, 3]})
    with pytest.warns(pfm.DataWarning, match=r"flags \(b, c\)"):
        long = pfm.wide_to_panel(wide, "geo", ["item", "unit"])
    np.testing.assert_array_equal(
        long[["time", "a_PC", "a_NR"]], [[2019, 1.5, np.nan], [2020, 2, 3]]
    )
    assert set(pfm.wide_to_panel(wide, key)[key]) == set(wide[key])


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10**6))
def test_long_to_panel_undoes_a_melt(seed):
    rng = np.random.default_rng(seed)
    panel = pd.DataFrame(np.argwhere(np.ones((3, 4))), columns=["i", "t"])
    panel = panel.assign(x=rng.normal(size=12), y=rng.normal(size=12), size=panel["i"] * 2)
    long = panel.melt(["i", "t", "size"], value_name="Value").sample(frac=1, random_state=seed)
    pd.testing.assert_frame_equal(pfm.long_to_panel(long, "i", "t", "variable"), panel)


def test_long_to_panel_averages_nothing():
    long = pd.DataFrame({"i": "a", "t": 1, "item": "gdp", "unit": ["EUR", "USD"], "v": [1, 2]})
    with pytest.raises(pfm.DataError, match="They differ in 'unit'"):
        pfm.long_to_panel(long, "i", "t", "item", value="v")
    with pytest.raises(pfm.DataError, match="value="):
        pfm.long_to_panel(long, "i", "t", "item")
    both = pfm.long_to_panel(long, "i", "t", ["item", "unit"], value="v")
    assert both.iloc[0].to_dict() == {"i": "a", "t": 1, "gdp_EUR": 1, "gdp_USD": 2}


def test_a_name_for_the_periods_settles_what_numbered_columns_are():
    cohorts = pd.DataFrame({"birth_year": [1950, 1951], 20: [1, 2], 21: [3, 4]})
    with pytest.raises(pfm.DataError, match="time='age'"):
        pfm.wide_to_panel(cohorts, "birth_year")
    assert pfm.wide_to_panel(cohorts, "birth_year", time="age")["age"].tolist() == [20, 21] * 2
    serials = pd.DataFrame({"firm": ["a"], 36922: 1, 36950: 2, 36981: 3})
    assert pfm.wide_to_panel(serials, "firm", time="day")["value"].tolist() == [1, 2, 3]


def test_a_marked_year_is_not_left_out_in_silence():
    with pytest.warns(pfm.DataWarning, match=r"Not taken for periods: '2021 \(e\)'"):
        pfm.wide_to_panel(pd.DataFrame({"iso": ["A"], "2020": 1, "2021 (e)": 2}), "iso")


def test_columns_beside_dates_are_years_only_if_near_them():
    dates = {"date": ["2001-01-31", "2001-02-28"]}
    assert len(pfm.wide_to_panel(pd.DataFrame({**dates, 2002: 1, 2003: 2}), "date")) == 4
    with pytest.raises(pfm.DataError, match="numbers of units"):
        pfm.wide_to_panel(pd.DataFrame({**dates, 1801: 1, 1802: 2}), "date")


def test_mixed_powers_of_ten_are_reported():
    rows = pd.DataFrame({"iso": ["A", "B"], "t": 2001, "m": "gdp", "value": 1, "UNIT_MULT": [6, 9]})
    with pytest.warns(pfm.DataWarning, match="gdp are in different powers of ten"):
        pfm.long_to_panel(rows, "iso", "t", "m")
