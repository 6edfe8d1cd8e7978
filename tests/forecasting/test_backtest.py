"""A backtest repeats the forecast on the earlier rows, sees no later ones, and scores it."""

import pickle

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.forecasting.known import KnownData

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ lag(y) + x | cce() | mean_group()",
        'y ~ lag(y) | cce(averages=["y", "diff(x)"], sample="all")',
        "y ~ x | mean_group(augmented=True)",
        "y ~ lag(y) + x | fe(entity, region^time)",
        "y ~ lag(y) + x | factors(1) | quantile(0.27, 0.61)",
        'y ~ x | fe(entity) | factors(1, method="quantile") | quantile(0.27)',
    ],
)
def test_a_backtest_is_the_forecast_from_the_earlier_rows(data, formula):
    table = pfm.panel(formula, data, weights="size").backtest(start=32, h=2).forecasts
    made = table["forecast"].unstack("quantile") if table.index.nlevels == 3 else table["forecast"]
    expected = pfm.panel(formula, data.query("time <= 30"), weights="size").fit().forecast(2)
    assert len(made) == 11  # one unit has left
    assert (table["origin"] == 30).all()
    np.testing.assert_allclose(made, expected.loc[made.index], atol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        'y ~ lag(y) + x | fe(entity) | factors("auto", max_factors=3, criterion="ic2")',
        "y ~ lag(y) + x | cce(balance=True) | quantile(0.27)",
        "y ~ I(center(x)**2) + I(x > x.median()) + cr(lag(y), df=3) - 1",
        "y ~ lag(y) + lead(x) | fe(entity, time)",
        "standardize(y) ~ lag(y) | fe(entity)",
        "lead(y) ~ y + x | factors(1) | quantile(0.27)",
    ],
)
@pytest.mark.filterwarnings("ignore::panelformula.ConvergenceWarning")
def test_later_data_change_no_earlier_forecast(data, formula):
    data, rng = data.query(f"time <= {30 + ('lead(x)' in formula)}"), np.random.default_rng(0)
    is_later = data.index.get_level_values("time") > 28
    # The later rows get strong shocks of their own, other weights, and a unit that is new.
    changed = data.copy()
    changed.loc[is_later, ["y", "x", "size"]] += 50 * rng.random((is_later.sum(), 3))
    changed = pd.concat([changed, changed[is_later].loc[[1]].rename({1: 0}, level="entity")])
    start = 28 if formula.startswith("lead") else 29
    before, after = (
        pfm.panel(formula, own, weights="size").backtest(start).forecasts for own in (data, changed)
    )
    early, columns = before.query("origin <= 28").index, ["forecast", "benchmark"]
    pd.testing.assert_frame_equal(before.loc[early, columns], after.loc[early, columns])
    later = before.index.difference(early)
    assert len(early) == len(later) == 11
    assert (before.loc[later, "forecast"] != after.loc[later, "forecast"]).all()


def test_the_number_of_factors_is_chosen_at_each_origin():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(30), range(32)], names=["entity", "time"])
    factor = 20 * rng.standard_normal(32) * (np.arange(32) >= 30)
    y = rng.standard_normal((30, 1)) * factor + rng.standard_normal((30, 32))
    data = pd.DataFrame({"y": y.ravel()}, index)
    auto, none = (
        pfm.panel(f"y ~ 1 | fe(entity){clause}", data).backtest(30).forecasts["forecast"].unstack()
        for clause in (' | factors("auto", max_factors=3, criterion="ic2")', "")
    )
    np.testing.assert_allclose(auto[30], none[30])
    assert not np.allclose(auto[31], none[31])


def test_a_standardised_outcome_is_on_the_scale_of_its_forecast(data):
    table = pfm.panel("standardize(y) ~ lag(y)", data).backtest(32).forecasts
    known = data.query("time < 32")["y"]
    expected = (data.loc[table.index, "y"] - known.mean()) / known.std(ddof=0)
    np.testing.assert_allclose(table["actual"], expected)


def test_the_scores_of_quantiles(data):
    backtest = pfm.panel("y ~ lag(y) | quantile(0.2, 0.9)", data, weights="size").backtest(
        27, benchmark="historical"
    )
    for tau, table in backtest.forecasts.groupby("quantile"):
        table, scores = table.droplevel(0), backtest.scores.loc[tau]
        weights, errors = data.loc[table.index, "size"], table["actual"] - table["forecast"]
        np.testing.assert_allclose(table["actual"], data.loc[table.index, "y"])
        loss = np.maximum(tau * errors, (tau - 1) * errors)
        assert scores["loss"] == pytest.approx(np.average(loss, weights=weights))
        beyond = errors < 0 if tau < 0.5 else errors > 0
        assert scores["breaches"] == pytest.approx(np.average(beyond, weights=weights))
        assert scores["breaches_pvalue"] == backtest.test_breaches(tau).pvalue
        past = np.quantile(data.loc[1, "y"].loc[:29], tau, method="weibull")
        assert table.loc[(1, 30), "benchmark"] == pytest.approx(past)
    gaps = backtest.scores.eval("loss - benchmark_loss")
    assert backtest.test_loss().difference == pytest.approx(gaps.mean())
    with pytest.raises(pfm.PanelError, match=r"one of \(0.2, 0.9\)"):
        backtest.test_breaches()


def test_the_scores_of_a_mean_and_the_default_benchmark(cigar, tmp_path):
    backtest = pfm.panel("log(sales) ~ log(price / cpi) | fe(entity)", cigar).backtest(83)
    table, scores = backtest.forecasts, backtest.scores.loc["mean"]
    errors = table["forecast"] - table["actual"]
    assert (scores["loss"], scores["bias"]) == pytest.approx(((errors**2).mean(), errors.mean()))
    assert table.loc[(1, 92), "benchmark"] == table.loc[(1, 91), "actual"]
    assert backtest.test_loss().statistic > 0  # a static model loses to the random walk
    assert backtest.test_loss().pvalue < 0.05
    backtest.save(tmp_path / "backtest.pfm")
    assert str(pfm.load(tmp_path / "backtest.pfm")) == str(backtest)
    assert "random-walk" in str(backtest)
    assert "historical" in str(pfm.panel("diff(log(sales)) ~ 1", cigar).backtest(92))


def test_a_rival_model_as_the_benchmark(data):
    small, large = pfm.panel("y ~ lag(y)", data), pfm.panel("y ~ lag(y) + x | fe(entity)", data)
    own = small.backtest(28)
    contest = large.backtest(28, benchmark=small)
    np.testing.assert_allclose(contest.forecasts["benchmark"], own.forecasts["forecast"])
    pd.testing.assert_frame_equal(large.backtest(28, benchmark=own).scores, contest.scores)
    with pytest.raises(pfm.PanelError, match="same response"):
        pfm.panel("x ~ 1", data).backtest(32, benchmark=own)
    with pytest.raises(pfm.PanelError, match="the model's horizon"):
        large.backtest(32, h=2, benchmark=own)


def test_outcomes_without_a_forecast_are_counted(data):
    backtest = pfm.panel("y ~ x | fe(entity)", data.drop((5, 31))).backtest(31)
    assert len(backtest.forecasts) == 20
    assert "1 outcomes, for lack of earlier data" in str(backtest)


def test_overlapping_responses_have_fewer_degrees_of_freedom(data):
    tests = [
        pfm.panel(f"{response} ~ 1", data).backtest(25, h).test_bias()
        for response, h in [("y", 1), ("y", 3), ("diff(y, 3)", 1), ("y", 5)]
    ]
    assert [test.df for test in tests] == [4, 1, 1, 0]
    assert np.isnan(tests[-1].pvalue)
    assert "at least 10 periods" in tests[-1].notes[0]


@pytest.mark.parametrize("start", ["2007Q3", "2007-08", pd.Timestamp("2007-07-01")])
def test_the_start_may_be_spelt_in_several_ways(data, start):
    dated = data.rename(lambda t: f"{2000 + (t - 1) // 4}Q{(t - 1) % 4 + 1}", level="time")
    table = pfm.panel("y ~ lag(y)", dated).backtest(start).forecasts.loc[1]
    assert table["origin"].to_dict() == {"2007Q3": "2007Q2", "2007Q4": "2007Q3"}


def test_a_fit_that_does_not_converge_is_reported_once(data):
    with pytest.warns(pfm.ConvergenceWarning, match="For 2 of 2 period") as heard:
        backtest = pfm.panel("y ~ lag(y) | quantile(0.3)", data).backtest(31, max_iter=1)
    assert len(heard) == 1
    assert "For 2 of 2 period" in str(backtest)


def test_the_data_reach_a_worker(data):
    known = KnownData(pfm.panel("center(y) ~ center(x)", data)._design)
    sent = pickle.loads(pickle.dumps(known))
    np.testing.assert_array_equal(sent.response_in(known), known.response_in(known))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"start": 40}, "runs from 1 to 32"),
        ("y ~ x", {"start": 1}, "runs from 1 to 32"),
        ("y ~ x", {"start": "soon"}, "must be a period of 'time'"),
        ("y ~ x", {"start": 2}, "the last of them 2; choose a later start"),
        ("y ~ x", {"benchmark": "random walk"}, "Did you mean 'random-walk'"),
        ("y.rank() ~ x", {"start": 32}, "not on one scale"),
        ("y ~ C(time)", {"start": 32}, "No outcome has a forecast"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(pfm.PanelError, match=message):
        pfm.panel(formula, data).backtest(**options)


def test_a_subset_that_looks_ahead_and_other_families_are_refused(data):
    with pytest.raises(pfm.PanelError, match="picks rows by later data"):
        pfm.panel("y ~ x", data, subset="lead(y) > 0").backtest()
    with pytest.raises(pfm.PanelError, match="for mean and quantile regressions"):
        pfm.panel("y ~ x | nonstationary()", pfm.simulate.trapani(10, 50)).backtest()


@pytest.mark.parametrize("averaged", ["lead(x)", "I(center(x)**2)", "x.rank()"])
def test_an_average_that_looks_ahead_is_refused(data, averaged):
    with pytest.raises(pfm.PanelError, match="may read later rows"):
        pfm.panel(f'y ~ lag(y) | cce(averages=["y", "{averaged}"])', data).backtest()
