"""No position may depend on data dated after it."""

import warnings

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm

END = 120
DATA = pfm.simulate.ergemen_taamouti(10, 140, seed=3).reset_index()
DATA["smb"] = np.random.default_rng(0).normal(0, 0.03, 141)[DATA["time"]]
DATA["news"] = np.sign(DATA["smb"])  # says nothing of the next return


def fit(terms, options="", data=DATA, end=END):
    formula = f"ret ~ {terms} | portfolio({options})"
    return pfm.panel(formula, data[data["time"] <= end], "entity", "time").fit()


def next_value(values, entity, time):
    return values.loc[time.sort_values().index].groupby(entity).shift(-1).fillna(0).sort_index()


def rare_leak(f, time):
    """Differs from f only at one date, and only when the next date is there."""
    return f.mask(time == 136, f[time == 137].mean() if (time == 137).any() else 0)


def percent(values):
    return values / 100


@pytest.mark.parametrize("date", [END + 1, 125, 139])
@pytest.mark.parametrize("term", ["I(f / f.max())", "size:I(f / np.max(f))", "I(f > f.max() / 2)"])
@pytest.mark.parametrize("with_old_rows", [True, False])
def test_a_later_maximum_is_refused_wherever_it_falls(term, date, with_old_rows):
    spiked = DATA.assign(f=DATA["f"].mask(DATA["time"] == date, 10))
    with pytest.raises(pfm.FormulaError, match="looks ahead"):
        fit(term).out_of_sample(spiked if with_old_rows else spiked[spiked["time"] > END])


def test_a_leak_at_one_date_is_found():
    results = fit("size + rare_leak(f, time)")
    with pytest.raises(pfm.FormulaError, match="looks ahead"):
        results.out_of_sample(DATA)
    with pytest.warns(pfm.DataWarning, match="looks ahead"):
        results.predict(DATA)


def test_a_term_that_reads_only_its_own_date_passes():
    ranked = DATA.assign(rank=DATA.groupby("time")["size"].rank())
    with warnings.catch_warnings(action="error"):
        results = fit("I(size.groupby(time).rank()) + center(f)")
        record = results.out_of_sample(DATA)
    expected = fit("rank + center(f)", data=ranked).out_of_sample(ranked)
    np.testing.assert_allclose(record.returns, expected.returns)


def test_foresight_inside_the_sample_warns_but_a_change_of_scale_does_not():
    with pytest.warns(pfm.DataWarning, match="next_value.* looks ahead"):
        fit("size + next_value(momentum, entity, time)")
    with warnings.catch_warnings(action="error"):
        fit("size + I((f - f.mean()) / f.max())")


def test_a_transform_may_not_learn_from_rows_after_the_last_return():
    blanked = DATA.assign(ret=DATA["ret"].mask(DATA["time"] > END))
    with pytest.raises(pfm.FormulaError, match="has learnt from rows"):
        fit("center(f)", data=blanked, end=140).out_of_sample(DATA)
    plain = fit("f", data=blanked, end=140).out_of_sample(DATA)
    np.testing.assert_allclose(plain.returns, fit("f").out_of_sample(DATA).returns)


@pytest.mark.parametrize("product", ["smb:news", "news:smb"])
def test_a_timed_position_is_sized_by_the_signal_known_when_it_is_taken(product):
    results = fit(f"smb + {product}", f"long_short=[smb, '{product}']")
    record = results.out_of_sample(DATA)
    dates = DATA.groupby("time")[["ret", "smb", "news"]].mean()
    position = results.params.iloc[0] + results.params.iloc[1] * dates["news"].shift()
    earned = dates["ret"] + position * dates["smb"]
    np.testing.assert_allclose(pd.concat([results.returns, record.returns]), earned.iloc[1:])
    assert abs(((1 + results.returns) ** -5 * dates["news"].shift() * dates["smb"]).mean()) < 1e-12
    gross = 1 + 2 * results.params.abs().sum()  # each term's two legs count on their own
    assert results.statistics.loc["leverage", "policy"] == pytest.approx(gross)
    assert "sized by the signal" in " ".join(str(results).split())


def test_a_leverage_limit_counts_the_signal():
    results = fit("smb + smb:f", "long_short=[smb, 'smb:f'], leverage=1.02")
    largest = DATA.loc[DATA["time"] < END, "f"].abs().max()
    assert 2 * results.params.abs() @ [1, largest] == pytest.approx(0.02)


@pytest.mark.parametrize(
    "term",
    [
        "smb:news",
        "I(smb * news)",
        "I(smb / news)",
        "abs(smb)",
        "np.where(f > 0, smb, 0)",
        "I(smb * lag(f, 0))",
        "I(smb.clip(lower=0))",
    ],
)
def test_a_signal_of_the_earning_period_is_refused(term):
    with pytest.raises(pfm.FormulaError, match="looks ahead"):
        fit(term, f"long_short='{term}'")


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("smb:lag(news)", lambda smb, news: smb * news),
        ("I(smb * lag(news, 1) / 2)", lambda smb, news: smb * news / 2),
        ("np.where(lag(news) > 0, smb, -smb)", lambda smb, news: smb * news),
        ("percent(smb)", lambda smb, news: smb / 100),
    ],
)
def test_a_return_times_a_lagged_signal_is_a_return(term, column):
    data = DATA.assign(timed=column(DATA["smb"], DATA.groupby("entity")["news"].shift()))
    expected = fit("timed", "long_short=timed", data)
    np.testing.assert_allclose(fit(term, f"long_short='{term}'").params, expected.params)


def test_a_product_that_is_not_named_times_the_market_and_says_so():
    with pytest.warns(pfm.DataWarning, match="times the market"):
        fit("smb + smb:f", "long_short=smb")


def test_the_record_reports_the_assets_that_it_drops():
    holed = DATA.assign(size=DATA["size"].mask((DATA["time"] == 130) & (DATA["entity"] > 2)))
    with pytest.warns(pfm.DataWarning, match="8 row.* 1 period.* missing size, first 3 in 130"):
        record = fit("size").out_of_sample(holed)
    assert "2 to 10 in a period" in str(record)
    assert "missing size" in " ".join(str(record).split())
