import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import panelformula as pfm


@pytest.fixture(scope="module")
def daily():
    dates = pd.bdate_range("2020-01-01", "2020-04-30", name="date")
    values = np.random.default_rng(0).normal(0, 0.01, (len(dates), 3))
    return pd.DataFrame(values, dates, pd.Index(list("abc"), name="stock"))


@pytest.fixture(scope="module")
def design():
    return pfm.simulate.ergemen_taamouti(15, 300)


@pytest.fixture(scope="module")
def volatility(design):
    return design["volatility"].unstack("entity")


def bipower(returns):
    return np.sqrt(sum(abs(a * b) for a, b in itertools.pairwise(returns)))


def test_realized_volatility_is_equation_3_1(daily):
    march = daily.loc["2020-03", "b"]
    expected = {
        "bipower": bipower(march),
        "scaled-bipower": bipower(march) * np.sqrt(np.pi / 2),
        "squared": np.sqrt(march @ march),
    }
    for kind, value in expected.items():
        assert pfm.realized_volatility(daily, "M", kind).loc["2020-03", "b"] == pytest.approx(value)
    quarters = pfm.realized_volatility(daily, "QE")
    assert quarters.loc["2020Q1", "a"] == pytest.approx(bipower(daily.loc[:"2020-03", "a"]))


def test_every_layout_gives_the_same_volatility(daily):
    expected = pfm.realized_volatility(daily)
    for table in (daily.iloc[::-1], daily.tz_localize("Asia/Tokyo"), daily.rename(index=str)):
        pd.testing.assert_frame_equal(pfm.realized_volatility(table), expected)
    long = pfm.realized_volatility(daily.unstack().sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(long.unstack("stock"), expected)
    np.testing.assert_array_equal(pfm.realized_volatility(daily["a"]), expected["a"])


def test_missing_days_are_skipped_with_a_warning(daily):
    holed = daily.copy()
    holed.loc["2020-03-10", "a"] = holed.loc[:"2020-01-30", "b"] = np.nan
    with pytest.warns(pfm.DataWarning, match="In 2 case"):
        measured = pfm.realized_volatility(holed)
    assert measured.loc["2020-03", "a"] == pytest.approx(
        bipower(holed.loc["2020-03", "a"].dropna())
    )
    assert np.isnan(measured.loc["2020-01", "b"])


def test_bad_returns_are_refused(daily):
    cases = {
        "like prices": (1 + daily).cumprod(),
        "indexed by date": daily.reset_index(drop=True),
        "not numbers": daily.reset_index(),
        "repeats": pd.concat([daily, daily.head(1)]),
        "infinite": daily.assign(a=np.inf),
        "two returns": daily.resample("ME").sum(),
    }
    for message, returns in cases.items():
        with pytest.raises(pfm.DataError, match=message):
            pfm.realized_volatility(returns)


def test_the_factors_are_those_of_equation_3_5(volatility):
    training = volatility.loc[:200]
    fitted = pfm.volatility_factors(training, 2, m=24)
    np.testing.assert_allclose(fitted.memory, pfm.local_whittle(training, 24)["memory"])
    lags, news = np.arange(300), volatility - training.mean()
    for asset, d in fitted.memory.items():
        news[asset] = np.convolve(news[asset], special.binom(d, lags) * (-1) ** lags)[:300]
    news = (news - news.loc[:200].mean()) / news.loc[:200].std(ddof=0)
    values, vectors = np.linalg.eigh(news.loc[:200].corr())
    values, vectors = values[::-1], vectors[:, :-3:-1] * np.sign(vectors[:, :-3:-1].sum(axis=0))
    loadings = vectors * np.sqrt(values[:2])

    np.testing.assert_allclose(fitted.eigenvalues, values)
    np.testing.assert_allclose(fitted.loadings, loadings)
    np.testing.assert_allclose(fitted.uniqueness, 1 - (loadings**2).sum(axis=1))
    np.testing.assert_allclose(fitted.variance_explained, values[:2] / 15)
    factors = news @ vectors / np.sqrt(values[:2])
    np.testing.assert_allclose(fitted.factors, factors.loc[:200])
    np.testing.assert_allclose(fitted.transform(volatility), factors)
    np.testing.assert_allclose(fitted.transform(volatility.loc[201:]), factors.loc[201:])


def test_assets_may_start_late_end_early_and_skip_later_periods(design, volatility):
    ragged = volatility.copy()
    ragged.loc[:80, 1:4] = ragged.loc[150:, 5:7] = ragged.loc[230:233, 8] = np.nan
    fitted = pfm.volatility_factors(ragged.loc[:200])
    assert fitted.n_factors == 1
    assert fitted.variance_explained.sum() == pytest.approx(0.7, abs=0.07)
    assert fitted.loadings["factor1"].between(0.7, 0.95).all()
    assert fitted.transform(ragged)["factor1"].corr(design.loc[1, "f"]) > 0.95


def test_order_and_units_do_not_matter(design, volatility):
    expected = pfm.volatility_factors(volatility).factors
    other = (volatility * np.geomspace(1e-4, 1e4, 15) + 1).iloc[::-1, ::-1]
    for table in (other, design["volatility"]):
        pd.testing.assert_frame_equal(pfm.volatility_factors(table).factors, expected)


def test_the_fit_pickles(volatility):
    fitted = pfm.volatility_factors(volatility)
    assert str(pickle.loads(pickle.dumps(fitted))) == str(fitted)


def test_the_mean_eigenvalue_rule_warns_where_it_keeps_noise():
    wide = pfm.simulate.ergemen_taamouti(200, 100, memory=0.2)["volatility"]
    with pytest.warns(pfm.InferenceWarning, match="told from noise"):
        assert pfm.volatility_factors(wide).n_factors > 10


def test_bad_volatility_is_refused(volatility):
    fitted = pfm.volatility_factors(volatility.loc[10:200])
    with pytest.raises(pfm.DataError, match="no row between 200 and 210"):
        fitted.transform(volatility.loc[210:])
    with pytest.raises(pfm.DataError, match="earlier periods"):
        fitted.transform(volatility)
    with pytest.warns(pfm.DataWarning, match="no loadings for new"):
        fitted.transform(volatility.loc[201:].assign(new=0.1))
    with pytest.raises(pfm.DataError, match="gaps"):
        pfm.volatility_factors(volatility.mask(volatility == volatility.loc[50, 1]))
    with pytest.raises(pfm.EstimationError, match="limit is 14"):
        pfm.volatility_factors(volatility, 15)


def test_the_chain_runs_from_daily_prices_to_a_record(stock_prices):
    prices = stock_prices
    volatility = pfm.realized_volatility(prices.pct_change())
    factors = pfm.volatility_factors(volatility.loc[:"2009"], 1, exact=True).transform(volatility)
    assert list(factors["factor1"].nlargest(2).index.astype(str)) == ["2020-03", "2008-10"]

    returns = prices.resample("ME").last().to_period("M").pct_change()
    data = pd.DataFrame({"ret": returns.unstack(), "risk": volatility.unstack()}).join(factors)
    early = data[data.index.get_level_values("Date") <= "2009-12"]
    record = pfm.panel("ret ~ risk + factor1 | portfolio()", early).fit().out_of_sample(data)
    np.testing.assert_allclose(record.benchmark_returns, returns.loc["2010":].mean(axis=1))
    assert str(record.cash.idxmax()) == "2020-03"


def test_the_french_portfolios_tilt_to_value():
    table = pytest.importorskip("linearmodels.datasets.french").load().set_index("dates")
    returns = table.loc[:, "NoDur":"Other"].sub(table["RF"], axis=0)
    data = returns.unstack().to_frame("ret").join(table[["SMB", "HML"]])
    results = pfm.panel("ret ~ SMB + HML | portfolio(long_short=[SMB, HML])", data).fit()
    assert results.tvalues["HML"] > 3
    # Second-order expansion of utility: the positions are close to the mean-variance ones.
    spreads, market = table[["SMB", "HML"]], returns.mean(axis=1)
    hedged = spreads.mean() / 5 - spreads.apply(market.cov)
    np.testing.assert_allclose(results.params, np.linalg.solve(spreads.cov(), hedged), atol=0.15)


def test_assets_that_list_late_leave_the_factors_in_order(stock_prices):
    volatility = pfm.realized_volatility(stock_prices.pct_change()).loc[:"2008-08"]
    complete = pfm.volatility_factors(volatility, 1).factors["factor1"]
    for place in range(10):
        volatility.iloc[: 24 + 12 * place, 10 + place] = np.nan
    fitted = pfm.volatility_factors(volatility)
    assert fitted.variance_explained.is_monotonic_decreasing
    assert fitted.loadings.abs().max().max() < 1
    assert fitted.factors["factor1"].corr(complete) > 0.95
    assert fitted.factor_strength["effective_units"].iloc[0] > 10
    forced = pfm.volatility_factors(volatility, method="least-squares")
    assert forced.loadings.abs().max().max() > 2


def test_a_week_without_trading_is_bridged(stock_prices):
    returns = stock_prices.pct_change().loc["1999":"2003"]
    for layout in (returns, returns.unstack()):
        with pytest.warns(pfm.DataWarning, match="No asset has a volatility in 2001-09-10"):
            fitted = pfm.volatility_factors(pfm.realized_volatility(layout, "W"), 1)
        assert fitted.factors["factor1"].isna().sum() == 1
