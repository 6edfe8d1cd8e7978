import numpy as np
import pandas as pd
import pytest

import panelformula as pfm

pytestmark = pytest.mark.filterwarnings("ignore:.*no return in the next period")
DATA = pfm.simulate.ergemen_taamouti(10, 160, seed=3)
TIME = DATA.index.get_level_values("time")
END = 120


def fit(options="", terms="size + momentum + f", data=DATA):
    return pfm.panel(f"ret ~ {terms} | portfolio({options})", data.query(f"time <= {END}")).fit()


def whole_chain(data, options, refit):
    volatility = data["volatility"].unstack("entity")
    factors = pfm.volatility_factors(volatility.loc[:END], 1).transform(volatility)
    data = data.join(factors)
    results = fit(options, "size + diff(momentum) + center(factor1) + size:factor1", data)
    return results.out_of_sample(data, refit=refit).weights, results.predict(data)


@pytest.mark.filterwarnings("ignore:.*weight.*missing because")
@pytest.mark.parametrize("date", [END, 134, 147])
@pytest.mark.parametrize(
    "policy", [("", None), ("benchmark=volatility", 7), ("short_sales=False", None)]
)
def test_later_data_change_no_earlier_weight(date, policy):
    """After the date all values change, one asset vanishes, and others come and go."""
    later = pfm.simulate.ergemen_taamouti(10, 158, missing=0.1, seed=date)
    later["ret"] /= 10  # the break in volatility would otherwise ruin the policy
    changed = pd.concat(
        [DATA.query(f"time <= {date}"), later.query(f"time > {date} and entity != 1")]
    )
    with pytest.warns(pfm.DataWarning, match="no return in the next period"):
        after = whole_chain(changed, *policy)
    for old, new in zip(whole_chain(DATA, *policy), after, strict=True):
        old, new = old.unstack("entity"), new.unstack("entity")
        assert old.loc[date].notna().all()
        np.testing.assert_allclose(new.loc[:date], old.loc[:date], rtol=0, atol=1e-10)
        assert not np.allclose(new.loc[date + 1, 2:], old.loc[date + 1, 2:], equal_nan=True)


def test_a_new_asset_is_held_from_its_first_row():
    data = DATA.query("entity < 10 or time >= 140")
    weights = fit(data=data).out_of_sample(data).weights
    assert weights.loc[10].index[0] == 140
    np.testing.assert_allclose(weights.loc[:, 140:], fit(data=data).predict(DATA).loc[:, 140:159])


def test_the_record_starts_after_the_fit_with_or_without_the_old_rows():
    results = fit(terms="size + lag(momentum, 3) + standardize(f)")
    alone, together = results.out_of_sample(DATA[TIME > END]), results.out_of_sample(DATA)
    pd.testing.assert_frame_equal(alone.statistics, together.statistics)
    assert list(alone.returns.index) == list(range(END + 1, 161))
    earned = alone.weights.unstack("entity") * DATA["ret"].unstack("entity").shift(-1)
    np.testing.assert_allclose(alone.returns, earned.sum(axis=1).loc[END:159])
    with pytest.raises(pfm.DataError, match="no later return"):
        results.out_of_sample(DATA[TIME <= END])
    with pytest.warns(pfm.DataWarning, match="skips 1 period.*131"):
        fit().out_of_sample(DATA[TIME > 130])


@pytest.mark.parametrize("window", [None, 60])
def test_a_refit_is_a_fit_on_the_returns_known_by_then(window):
    record = fit().out_of_sample(DATA, refit=15, window=window)
    for date in (120, 135, 150):
        known = DATA.query(f"{date - (window or date)} <= time <= {date}")
        expected = pfm.panel("ret ~ size + momentum + f | portfolio()", known).fit().params
        np.testing.assert_allclose(record.params.loc[date], expected)
        np.testing.assert_allclose(record.params.loc[date + 9], expected)


def test_limits_hold_out_of_sample():
    wild = DATA.assign(f=DATA["f"] * np.where(TIME > END, 30, 1))
    record = fit("short_sales=False").out_of_sample(wild)
    lowest = record.weights.groupby("time").min()
    assert lowest.min() == 0 and (lowest < 1e-12).sum() > 3
    np.testing.assert_allclose(record.weights.groupby("time").sum() + record.cash, 1)
    assert "scaled back" in str(record)
    gross = fit("leverage=1.4").out_of_sample(wild).weights.abs().groupby("time").sum()
    assert gross.max() == pytest.approx(1.4, abs=1e-8)


def test_ruin_out_of_sample_is_an_error():
    with pytest.raises(pfm.EstimationError, match=r"policy returns .* at or below zero"):
        fit().out_of_sample(DATA.assign(f=DATA["f"] * np.where(TIME > END, 1000, 1)))


def test_terms_that_use_later_rows_are_refused():
    with pytest.raises(pfm.FormulaError, match="looks ahead"):
        fit(terms="size + I(f - f.mean())").out_of_sample(DATA)


def test_a_common_term_must_stay_common():
    with pytest.raises(pfm.DataError, match="same for all assets"):
        fit().out_of_sample(DATA.assign(f=DATA["size"]))


@pytest.mark.parametrize(
    "spell", [lambda p: p, lambda p: p.to_timestamp(), lambda p: p.astype(str)]
)
def test_dates_give_the_same_record_as_integers(spell):
    months = spell(pd.period_range("1990-01", periods=160, freq="M"))
    data = DATA.reset_index().assign(month=months[TIME - 1])
    formula = "ret ~ size + momentum + f | portfolio()"
    results = pfm.panel(formula, data[TIME <= END], entity="entity", time="month").fit()
    returns = results.out_of_sample(data[TIME > END]).returns
    assert list(returns.index) == list(months[END:])
    np.testing.assert_allclose(returns, fit().out_of_sample(DATA).returns)
