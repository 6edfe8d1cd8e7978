"""Parts of a year, weeks, fiscal calendars and time zones give consecutive periods."""

import itertools

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.data.index import build_index
from panelformula.data.time_axis import read_time_axis

pytestmark = pytest.mark.filterwarnings("error::panelformula.DataWarning")


def axis_of(labels, freq=None):
    """Return the positions and the step, after checking that the stored step gives the same."""
    labels = pd.Index(labels, name="t")
    axis, periods = read_time_axis(labels, freq)
    again, _ = read_time_axis(labels, axis.freq)
    assert again.positions.tolist() == axis.positions.tolist()
    return axis.positions[periods].tolist(), axis.step


def parts(spell, per_year):
    return [spell(2000 + k // per_year, k % per_year + 1) for k in range(1, 14) if k != 12]


PART_POSITIONS = [*range(11), 12]
STEPS = {2: "2 quarters", 3: "4 months", 4: "1 quarter"}


@pytest.mark.parametrize("per_year", STEPS)
@pytest.mark.parametrize(
    "spell",
    [
        *(f"{{}}{mark}{{}}".format for mark in "-/:._"),
        "{1}/{0}".format,
        lambda year, part: year + part / 10,
        lambda year, part: year * 10 + part,
    ],
)
def test_parts_of_a_year_follow_each_other(spell, per_year):
    assert axis_of(parts(spell, per_year)) == (PART_POSITIONS, STEPS[per_year])


@pytest.mark.parametrize(("per_year", "freq"), [(2, "6M"), (3, "4M"), (4, "Q")])
def test_padded_parts_may_be_months_and_say_so(per_year, freq):
    packed = parts(lambda year, part: year * 100 + part, per_year)
    with pytest.warns(pfm.DataWarning, match="For months, pass freq='M'"):
        assert axis_of(packed) == (PART_POSITIONS, STEPS[per_year])
    assert axis_of(packed, "M")[0][per_year - 1] == 11
    iso = parts("{}-{:02}".format, per_year)
    with pytest.warns(pfm.DataWarning, match=f"read as months.*freq='{freq}'"):
        assert axis_of(iso)[0][per_year - 1] == 11
    assert axis_of(iso, freq)[0] == axis_of(packed, freq)[0] == PART_POSITIONS


def test_a_forecast_continues_the_thirds():
    time = [f"{year}-{third}" for year in (2000, 2001, 2002) for third in (1, 2, 3)]
    data = pd.DataFrame({"i": np.repeat([1, 2], 9), "t": time * 2, "x": np.arange(18.0) ** 2})
    data["y"] = 2 * data.groupby("i")["x"].shift()
    results = pfm.panel("y ~ lag(x)", data, "i", "t").fit()
    assert results.nobs == 16
    new = pd.DataFrame({"i": [1], "t": ["2003-1"], "x": [0.0]})
    assert results.predict(new).iloc[0] == pytest.approx(2 * 8**2)


def test_numbered_weeks():
    stata = [f"{year}w{week}" for year in (2019, 2020, 2021) for week in range(1, 53)]
    dates = [
        pd.Timestamp(year, 1, 1) + pd.Timedelta(weeks=week)
        for year in (2019, 2020, 2021)
        for week in range(52)
    ]
    for labels in (stata, dates):
        assert axis_of(labels) == axis_of(labels, "W") == (list(range(156)), "1 numbered week")
    # Retailers' 2017 had a 53rd week, and ISO's had none.
    assert axis_of(["2017-W52", "2017-W53", "2018-W01", "2018-W03"])[0] == [0, 1, 2, 4]
    assert axis_of([201752, 201753, 201801], "W")[0] == [0, 1, 2]


def test_an_absent_iso_week_53_is_a_gap_with_a_warning():
    labels = ["2020-W51", "2020-W52", "2021-W01"]
    with pytest.warns(pfm.DataWarning, match="no week 53 in 2020"):
        assert axis_of(labels)[0] == [0, 1, 3]
    assert axis_of(labels, "numbered week")[0] == [0, 1, 2]


def fiscal_ends(weeks):
    """Period ends, in years that close on the Saturday nearest 31 December."""
    saturday = pd.offsets.Week(weekday=5)
    years = [saturday.rollforward(pd.Timestamp(year, 12, 28)) for year in range(2005, 2022)]
    return [
        date
        for start, end in itertools.pairwise(years)
        for date in [*(start + pd.Timedelta(weeks=int(n)) for n in np.cumsum(weeks)[:-1]), end]
    ]


@pytest.mark.parametrize(
    ("weeks", "step"),
    [
        ([52], "1 fiscal year"),
        ([13] * 4, "1 fiscal quarter"),
        ([4, 4, 5] * 4, "1 fiscal month"),
        ([4] * 13, "1 four-week period"),
    ],
)
def test_years_of_52_or_53_weeks(weeks, step):
    ends = fiscal_ends(weeks)
    positions = [place for place in range(len(ends)) if place != 7]
    assert axis_of([ends[place] for place in positions]) == (positions, step)


@pytest.mark.parametrize("freq", [None, "Y"])
def test_fiscal_and_calendar_years_share_periods(freq):
    calendar = [pd.Timestamp(year, month, 30) for month in (6, 12) for year in range(2006, 2022)]
    time = pd.Series([*fiscal_ends([52]), *calendar], name="t")
    index = build_index(pd.Series(np.repeat(range(3), 16), name="i"), time, freq)
    assert index.cells.tolist() == list(range(48))
    assert index.time.labels.year.tolist() == list(range(2006, 2022))


def zoned_cells(stamps_by_entity, spell):
    time = pd.Series([spell(stamp) for stamps in stamps_by_entity for stamp in stamps], name="t")
    entity = np.repeat(range(len(stamps_by_entity)), len(stamps_by_entity[0]))
    index = build_index(pd.Series(entity, name="i"), time)
    assert build_index(pd.Series(entity), time, index.time.freq).shape == index.shape
    assert index.time.positions.tolist() == list(range(len(stamps_by_entity[0])))
    assert index.cells.tolist() == list(range(len(time)))
    return index.time.step


SPELLINGS = [pd.Timestamp.isoformat, lambda t: t.strftime("%Y-%m-%d %H:%M%z"), lambda t: t]
ZONES = ["Europe/Paris", "America/New_York", "Asia/Kolkata"]


@pytest.mark.parametrize("spell", SPELLINGS)
@pytest.mark.parametrize("start", ["2021-03-27", "2021-10-30"])
def test_zones_and_daylight_saving(spell, start):
    hours = pd.date_range(start, periods=60, freq="h", tz="UTC")
    assert zoned_cells([hours.tz_convert(zone) for zone in ZONES], spell) == "1 hour"
    days = pd.date_range(start, periods=9, freq="D")
    assert zoned_cells([days.tz_localize(zone) for zone in ZONES], spell) == "1 day"
    shifts = pd.date_range(start, periods=12, freq="6h").tz_localize(ZONES[0])
    assert zoned_cells([shifts, shifts], spell) == "6 hours"


@pytest.mark.parametrize(
    ("labels", "freq", "message"),
    [
        (["2001", "2002", "Average"], None, "holds 'Average'"),
        (["Total", "wave 1", "wave 2"], None, "holds 'Total'"),
        (["wave 1", "wave 2", "round 3"], None, "holds 'round 3'"),
        (["2001", "2002", "2003", "2001-2003"], None, "holds '2001-2003'"),
        (["2001", "2002", "2003", "2004p"], None, "holds '2004p'"),
        (["1990-1994", "1995-1999", "1990-1999"], None, "holds '1990-1999'"),
        (["2019", "2019-Q1", "2019-Q2"], None, "quarters, such as '2019-Q1', and years"),
        ([200112, 200113, 200201], None, "holds 200113"),
        ([1988, 1990, 1995, 2000], 5, "holds 1988"),
        (["2021-06-01 01:00Z", "2021-06-01 02:00"], None, "'2021-06-01 02:00' without"),
    ],
)
def test_the_odd_label_is_named(labels, freq, message):
    with pytest.raises(pfm.DataError, match=message):
        read_time_axis(pd.Index(labels, name="t"), freq)


@pytest.mark.parametrize(
    ("labels", "freq", "positions"),
    [
        ([200103, 200104, 200201, 200202], "M", [0, 1, 10, 11]),
        (["2001-2", "2001-3", "2002-1", "2002-2"], "M", [0, 1, 11, 12]),
        ([20012, 20021, 20022, 20031], "Q", [0, 3, 4, 7]),
    ],
)
def test_parts_of_under_two_years_are_read_with_a_warning(labels, freq, positions):
    with pytest.warns(pfm.DataWarning, match=f"pass freq='{freq}'"):
        assert axis_of(labels)[0] == [0, 1, 2, 3]
    assert axis_of(labels, freq)[0] == positions


def test_a_step_with_its_multiple_is_the_calendars_own():
    ends = pd.to_datetime(["2006-12-30", "2007-12-29", "2009-01-03", "2010-01-02"])
    assert axis_of(ends, "Y")[0] == [0, 1, 2, 3]
    assert axis_of(ends, "1Y")[0] == [0, 1, 3, 4]
    assert axis_of(ends, read_time_axis(ends[:2])[0].freq)[0] == [0, 1, 2, 3]
    with pytest.warns(pfm.DataWarning, match="no week 53"):
        assert axis_of(["2020w51", "2020w52", "2021w1"], "1W")[0] == [0, 1, 3]


@pytest.mark.parametrize("spell", SPELLINGS)
@pytest.mark.parametrize("start", ["2021-03-25", "2021-10-27"])
def test_local_midnights_in_utc_are_days(spell, start):
    zones = ["Europe/London", "Europe/Paris"]
    days = [pd.date_range(start, periods=9, tz=zone).tz_convert("UTC") for zone in zones]
    assert zoned_cells(days, spell) == zoned_cells(days[:1], spell) == "1 day"


def test_the_repeated_hour_in_autumn_is_explained():
    hours = pd.date_range("2021-10-31", periods=6, freq="h", tz="Europe/Paris")
    times, entity = pd.Series(hours.strftime("%Y-%m-%d %H:%M")), pd.Series([1] * 6)
    with pytest.raises(pfm.DataError, match=r"daylight saving ends.*ambiguous='infer'"):
        build_index(entity, times)
    mended = pd.to_datetime(times).dt.tz_localize("Europe/Paris", ambiguous="infer")
    assert build_index(entity, mended).time.positions.tolist() == list(range(6))
    with pytest.raises(pfm.DataError, match=r"freq=\.$"):
        build_index(entity, pd.Series(hours[[0, 1, 2, 2, 3, 4]]))
