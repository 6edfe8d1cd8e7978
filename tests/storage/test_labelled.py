"""Every kind of column and label comes back from the stored format as it went in."""

import datetime
import decimal
import json
import uuid
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

from panelformula.data.value_labels import ValueLabel
from panelformula.storage.contents import decode, encode

_days = pd.to_datetime(["2001-03-25 03:00", None, "2001-10-28 12:00"])

COLUMNS = {
    "floats": [0.5, np.nan, np.inf],
    "small integers": np.array([1, 2, 3], np.int8),
    "text": ["Ås", None, "b"],
    "text as objects": pd.Index(["a", "b", "a"], dtype=object),
    "text that differs after a null": pd.Index(["a\0b", "a\0c", "a"], dtype=object),
    "nullable text": pd.array(["a", None, "b"], "string"),
    "nullable integers": pd.array([2**62 + 1, None, 3], "Int64"),
    "nullable floats": pd.array([0.5, None, 3], "Float32"),
    "nullable truths": pd.array([True, None, False], "boolean"),
    "categories": pd.Categorical(["b", None, "a"], ["z", "b", "a"], ordered=True),
    "bands": pd.cut([1.0, 5.0, np.nan], 2),
    "times": _days,
    "zoned times": _days.tz_localize("Europe/Paris"),
    "UTC": _days.tz_localize("UTC"),
    "offset": _days.tz_localize("+05:30"),
    "durations": _days - _days[0],
    **{f"periods of {freq}": _days.to_period(freq) for freq in ("Y", "Q-MAR", "2M", "W", "h")},
    "mixed": pd.Index([1, True, 1.0], dtype=object),
    "pairs": pd.Index([(1, "a"), (1, "b"), (2, "a")], tupleize_cols=False),
}

LABELS = [
    datetime.date(2001, 2, 3),
    datetime.datetime(2001, 10, 28, 2, 30, tzinfo=zoneinfo.ZoneInfo("Europe/Paris"), fold=1),
    datetime.time(9, 30),
    datetime.timedelta(3, 4, 5),
    pd.Timestamp("2001-02-03 04:05:06.123456789", tz="Asia/Tokyo"),
    pd.Timedelta(5, "ns"),
    pd.Period("2001Q2"),
    pd.Interval(1, 2),
    pd.NaT,
    pd.NA,
    decimal.Decimal("1.10"),
    uuid.UUID(int=7),
    np.float32(0.1),
    np.str_("a"),
    b"\x00\xff",
    float("-inf"),
    10**30,
    slice(1, None),
]


def round_trip(value):
    steps, parts = encode([value])
    assert all(type(part) is np.ndarray and part.dtype != object for part in parts)
    return decode(json.loads(json.dumps(steps, allow_nan=False)), parts)[-1][0]


@pytest.mark.parametrize("name", COLUMNS)
def test_columns(name):
    column = pd.Series(COLUMNS[name], name=name, dtype=getattr(COLUMNS[name], "dtype", None))
    assert_series_equal(round_trip(column), column, check_exact=True)
    assert_series_equal(round_trip(column[:0]), column[:0])
    index = pd.Index(column, dtype=column.dtype, tupleize_cols=False)
    assert_index_equal(round_trip(index), index, exact=True)


def test_a_regular_index_keeps_its_step():
    months = pd.date_range("2001", periods=3, freq="ME", name="month")
    assert round_trip(months).freq == months.freq
    days = pd.bdate_range("2001-01-01", periods=3, freq="C", holidays=["2001-01-02"])
    assert round_trip(days).equals(days)


def test_frames():
    frame = pd.DataFrame({"a": [1, 2], "b": ["x", "y"], "c": 0.5}).set_axis(["a", "a", 3], axis=1)
    frame.index = pd.MultiIndex.from_arrays([["p", None], _days[:2]], names=["unit", None])
    for part in (frame, frame.T, frame.iloc[:0], frame.iloc[:, :0]):
        assert_frame_equal(round_trip(part), part)


@pytest.mark.parametrize("label", LABELS, ids=repr)
def test_labels(label):
    loaded = round_trip(label)
    assert (type(loaded), str(loaded)) == (type(label), str(label))


def test_value_labels_keep_their_codes():
    column = pd.Categorical.from_codes([0, 0], pd.Index([ValueLabel("low", 7.0)], dtype=object))
    assert round_trip(column).categories[0].code == 7


def test_arrow_columns_become_pandas_own():
    pa = pytest.importorskip("pyarrow")
    for values in (["a", None], [2**62 + 1, None], [datetime.date(2001, 1, 1), None], [0.5, None]):
        loaded = round_trip(pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values))))
        assert not isinstance(loaded.dtype, pd.ArrowDtype)
        assert loaded[0] == values[0]
        assert pd.isna(loaded[1])


_leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary()


@given(
    st.recursive(
        _leaves, lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(_leaves, inner)
    )
)
def test_built_in_types(value):
    assert repr(round_trip(value)) == repr(value)


@given(arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0)))
def test_arrays_in_any_memory_layout(array):
    view = np.moveaxis(array, 0, -1) if array.ndim else array
    loaded = round_trip(view)
    assert (loaded.dtype, loaded.shape, loaded.tobytes()) == (
        view.dtype,
        view.shape,
        view.tobytes(),
    )
    assert loaded.flags.forc
