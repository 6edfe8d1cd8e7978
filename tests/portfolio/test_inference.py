"""A policy's intervals and statistics, against their definitions."""

import numpy as np
import pytest
from scipy import stats

import panelformula as pfm

DATA = pfm.simulate.ergemen_taamouti(8, 121, seed=4)
TIME = DATA.index.get_level_values("time")
DATA["smb"] = np.random.default_rng(0).normal(0.005, 0.03, 122)[TIME]


def model(terms="size", options="", data=DATA):
    return pfm.panel(f"ret ~ {terms} | portfolio({options})", data)


def test_the_certainty_equivalent_of_log_utility_is_the_geometric_mean():
    results = model(options="risk_aversion=1").fit()
    expected = stats.gmean(1 + results.returns) - 1
    assert results.statistics.loc["certainty equivalent", "policy"] == pytest.approx(expected)


def test_intervals_count_periods_not_positions():
    results = model().fit()
    expected = stats.t.interval(0.95, 119, results.params["size"], results.bse["size"])
    np.testing.assert_allclose(results.conf_int().loc["size"], expected)


def test_the_default_bandwidth_is_that_of_newey_and_west():
    default, named = model().fit("driscoll-kraay"), model().fit("driscoll-kraay", bandwidth=4)
    assert default.bse.equals(named.bse)


def test_the_bootstrap_agrees_with_the_sandwich_in_a_long_sample():
    long = model(data=pfm.simulate.ergemen_taamouti(5, 1000))
    # The simulation error of a standard deviation from 1,200 draws is 2%.
    drawn = long.fit("bootstrap", replications=1200)
    assert drawn.bse["size"] == pytest.approx(long.fit().bse["size"], rel=0.06)


def test_turnover_leaves_out_the_trades_across_a_gap():
    results = model(data=DATA[TIME != 60]).fit()
    weights = results.weights.unstack("entity").reindex(range(1, 121))
    drifted = (weights.shift() * (1 + DATA["ret"].unstack("entity"))).div(
        1 + results.returns, axis=0
    )
    expected = (weights - drifted).dropna().abs().sum(axis=1).mean()
    assert results.statistics.loc["turnover", "policy"] == pytest.approx(expected)


def test_a_timed_position_is_scaled_back_to_the_limit():
    options = "long_short=[smb, 'smb:f'], leverage=1.2"
    data = DATA.assign(smb=DATA["smb"] + 0.02 * DATA["f"].groupby("entity").shift(fill_value=0))
    results = model("smb + smb:f", options, data[TIME <= 100]).fit()
    wild = data.assign(f=DATA["f"] * np.where(TIME > 100, 50, 1))
    record, dates = results.out_of_sample(wild), wild.groupby("time").mean()
    (fixed, timed), f = results.params, dates["f"].shift()
    share = (0.1 / (abs(fixed) + abs(timed * f))).clip(upper=1)
    assert share.min() < 0.5
    expected = dates["ret"] + share * (fixed + timed * f) * dates["smb"]
    np.testing.assert_allclose(record.returns, expected.loc[101:])
