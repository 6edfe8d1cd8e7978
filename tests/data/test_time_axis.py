import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from panelformula.data.index import build_index
from panelformula.data.time_axis import read_time_axis
from panelformula.errors import DataError, PanelError


def dates(*texts, tz=None):
    return pd.to_datetime(list(texts)).tz_localize(tz)


# Each runs over four periods, of which the third is absent.
GAPPED = [
    ([1, 2, 4], "1"),
    ([-1, 0, 2], "1"),
    ([63, 64, 66], "1"),
    ([1990, 1995, 2005], "5"),
    ([1990.0, 1991.0, 1993.0], "1"),
    (np.array([126, 127, 129], dtype="uint8"), "1"),
    (pd.array([1, 2, 4], dtype="Int8"), "1"),
    ([0.1, 0.2, 0.1 + 0.3], "0.1"),
    ([2019.75, 2020.0, 2020.5], "1 quarter"),
    ([2019.92, 2020.0, 2020.17], "1 month"),
    (np.array([2019 + 11 / 12, 2020, 2020 + 2 / 12], dtype="float32"), "1 month"),
    ([2019.4, 2020.1, 2020.3], "1 quarter"),
    ([2019.1, 2019.11, 2020.01], "1 month"),
    ([200111, 200112, 200202], "1 month"),
    ([200109, 200112, 200206], "3 months"),
    ([20014, 20021, 20023], "1 quarter"),
    ([20011130, 20011231, 20020228], "1 month"),
    (pd.PeriodIndex(["2001Q4", "2002Q1", "2002Q3"], freq="Q-MAR"), "1 quarter"),
    (pd.PeriodIndex(["2001", "2002", "2004"], freq="Y"), "1 year"),
    (pd.PeriodIndex(["2001-01-01", "2001-01-02", "2001-01-04"], freq="D"), "1 day"),
    (dates("2001-01-31", "2001-02-28", "2001-04-30"), "1 month"),
    (dates("2001-01-03", "2001-02-17", "2001-04-09"), "1 month"),
    (dates("2001-02-15", "2001-05-20", "2001-12-31"), "1 quarter"),
    (dates("2001-01-01", "2001-06-01", "2002-04-01"), "5 months"),
    (dates("1990-07-01", "1995-07-01", "2005-07-01"), "5 years"),
    (dates("2001-03-01", "2001-04-01", "2001-06-01", tz="Asia/Tokyo"), "1 month"),
    (dates("2021-03-27", "2021-03-28", "2021-03-30", tz="Europe/Paris"), "1 day"),
    (dates("2021-01-01", "2021-01-08", "2021-01-22"), "7 days"),
    (dates("2021-03-19", "2021-03-26", "2021-04-08"), "1 week"),
    (dates("2021-01-01 09:00", "2021-01-01 09:30", "2021-01-01 10:30"), "30 minutes"),
    ([dt.date(2001, 1, 1), dt.date(2001, 4, 1), dt.date(2001, 10, 1)], "1 quarter"),
    (pd.to_timedelta([0, 7, 21], unit="D"), "7"),
    (["9", "10", "12"], "1"),
    (["wave 9", "Wave 10", "wave 12"], "1"),
    (["1999 [YR1999]", "2000 [YR2000]", "2002 [YR2002]"], "1"),
    (["1998/99", "1999/00", "2001/02"], "1"),
    (["1990-1994", "1995-1999", "2005-2009"], "5"),
    (["2001Q4", "2002q1", "2002-Q3"], "1 quarter"),
    (["Q4 2001", "Q1 2002", "3Q2002"], "1 quarter"),
    (["2001H2", "2002H1", "2003H1"], "2 quarters"),
    (["2001m9", "2001m10", "2001M12"], "1 month"),
    (["2001-11", "2001-12", "2002-02"], "1 month"),
    (["Dec 2001", "January 2002", "MAR-2002"], "1 month"),
    (["2020-W53", "2021-W01", "2021-W03"], "1 week"),
    (["31/12/2000", "31/01/2001", "31/03/2001"], "1 month"),
    (["12/31/2000", "1/31/2001", "3/31/2001"], "1 month"),
    (["01.12.2000", "01.01.2001", "01.03.2001"], "1 month"),
    (["31dec2000", "31 Jan 2001", "March 31, 2001"], "1 month"),
    (["2001-01-31T00:00:00Z", "2001-02-28 00:00", "2001/04/30"], "1 month"),
    (pd.Categorical(["Dec 2001", "Jan 2002", "Mar 2002"]), "1 month"),
    (pd.Categorical(["low", "mid", "top"], ["low", "mid", "high", "top"], ordered=True), "1"),
]


@pytest.mark.parametrize(("labels", "step"), GAPPED)
def test_order_and_step(labels, step):
    shuffled = pd.Index(labels, name="t")[[2, 0, 1]]
    axis, periods = read_time_axis(shuffled)
    assert (axis.positions[periods].tolist(), axis.step) == ([3, 0, 1], step)
    assert list(axis.labels) == list(pd.Index(labels))
    assert read_time_axis(shuffled, axis.freq)[0].positions.tolist() == [0, 1, 3]


@pytest.mark.parametrize("labels", [range(1, 105), range(1960, 2018), range(20001, 20400)])
def test_counting_numbers_stay_plain(labels):
    axis, _ = read_time_axis(pd.Index(labels))
    assert axis.step == "1"
    assert axis.positions.tolist() == list(range(len(labels)))


def test_trading_days_pass_over_weekends_and_holidays_but_not_long_holes():
    days = dates("2021-04-01", "2021-04-05", "2021-04-06", "2021-04-07", "2021-05-07")
    axis, _ = read_time_axis(days)
    assert (axis.positions.tolist(), axis.step) == ([0, 1, 2, 3, 25], "1 trading day")
    assert read_time_axis(days, "B")[0].positions.tolist() == [0, 2, 3, 4, 26]
    assert read_time_axis(days, "D")[0].positions.tolist() == [0, 4, 5, 6, 36]


@pytest.mark.parametrize(("unit", "spread"), [("M", 28), ("Q", 89), ("Y", 365)])
def test_entities_with_dates_of_their_own_share_periods(unit, spread):
    periods = pd.period_range("2001-01", periods=12, freq=unit)
    offsets = pd.to_timedelta(np.random.default_rng(0).integers(spread, size=120), unit="D")
    time = pd.Series(np.tile(periods.to_timestamp(), 10) + offsets, name="t")
    index = build_index(pd.Series(np.repeat(range(10), 12), name="i"), time)
    assert index.time.labels.equals(periods)
    assert index.cells.tolist() == list(range(120))


@pytest.mark.parametrize(
    ("labels", "freq", "positions"),
    [
        ([1990, 1992, 1996], 1, [0, 2, 6]),
        ([1990, 1992, 1996], "Y", [0, 2, 6]),
        ([200112, 200201], 1, [0, 89]),
        ([200103, 200104, 200201, 200202], "Q", [0, 1, 2, 3]),
        ([200103, 200104, 200201, 200202], "M", [0, 1, 10, 11]),
        ([200152, 200201], "W", [0, 1]),
        ([1, 2], 0.5, [0, 2]),
        (["2001Q1", "2001Q2"], "monthly", [0, 3]),
        (["01/02/2001", "01/04/2001"], "MS", [0, 2]),
        (["01/02/2001", "01/04/2001"], "D", [0, 2]),
    ],
)
def test_freq_overrides(labels, freq, positions):
    assert read_time_axis(pd.Index(labels), freq)[0].positions.tolist() == positions


@pytest.mark.parametrize(
    ("labels", "freq", "message"),
    [
        (["01/02/2001", "02/03/2001", "03/01/2001"], None, "'01/02/2001' may be in February or"),
        (["31/01/2001", "01/31/2001"], None, "'01/31/2001'"),
        (["spring", "summer"], None, "'spring'.*ordered Categorical"),
        (["t-2", "t-1"], None, "'t-2'"),
        (["Jan-99", "Feb-99"], None, "four-digit year"),
        (["Jan-98", "Jan-99", "Jan-00"], None, "four-digit year"),
        (["2001Q4", "2001Q5"], None, "'2001Q5'"),
        (["2001Q4", "2001-12"], None, "different lengths"),
        ([200152, 200201], None, "weeks"),
        ([1.0, np.inf], None, "inf"),
        ([0, 1, 2.37, 3.91], None, "whole number of steps"),
        ([1990, 1995, 1997], 5, "1997.*steps of 5"),
        ([1, 2, 3], "Q", "give a number"),
        (["2001Q1", "2001Q2"], 1, "give a calendar step"),
    ],
)
def test_ambiguous_labels_are_refused(labels, freq, message):
    with pytest.raises(DataError, match=f"'when'.*{message}"):
        read_time_axis(pd.Index(labels, name="when"), freq)


@pytest.mark.parametrize("freq", [0, -1, True, float("nan"), "fortnight", "0Y", [1]])
def test_bad_freq(freq):
    with pytest.raises(PanelError, match="freq must be"):
        read_time_axis(pd.Index([1, 2]), freq)


PIECES = [*"0123456789-/.: QmWHT,+", "2001", "1999", "0000", "9999", "12", "31", "Jan", "pm", "٣"]
TEXT = st.lists(st.sampled_from(PIECES), max_size=8).map("".join) | st.text(max_size=12)
SPELT = st.builds(
    dt.datetime.strftime,
    st.datetimes(),
    st.shared(st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%b %Y", "%Y%m", "%Y-W%W", "%F %T"])),
)
KINDS = [
    *(TEXT, SPELT, st.integers(), st.integers(14_000, 30_000_000), st.floats(allow_nan=False)),
    *(st.floats(1990, 2010), st.dates(), st.datetimes(), TEXT | st.integers() | st.dates()),
]
LABELS = st.one_of([st.lists(kind, min_size=1, max_size=6, unique=True) for kind in KINDS])
FREQS = st.none() | st.sampled_from([1, 5, 0.25, 1e-300, "Y", "2Q", "M", "W", "B", "trading", "h"])


@settings(max_examples=300)
@given(LABELS, FREQS)
def test_fuzzed_labels_give_an_axis_or_our_error(labels, freq):
    try:
        axis, periods = read_time_axis(pd.Index(labels, name="t"), freq)
    except PanelError:
        return
    assert axis.positions[0] == 0
    assert (np.diff(axis.positions) > 0).all()
    assert set(periods) == set(range(len(axis.labels)))
