"""The files of Stata, SPSS, SAS and R, whose numbers are invented."""

import pickle
import struct
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.io.sas import sas_constants

import panelformula as pfm
from panelformula.data.files import statistical
from panelformula.data.value_labels import as_codes

SAMPLES = Path(__file__).parent / "samples"
PANEL = pd.read_csv(SAMPLES / "r_write_table.txt", sep=" ").reset_index(drop=True)


@pytest.mark.parametrize("name", ["panel.sav", "panel.xpt", "panel.rds", "panel.RData"])
def test_formats_are_known_by_their_content(name, tmp_path):
    (path := tmp_path / "data.csv").write_bytes((SAMPLES / name).read_bytes())
    pd.testing.assert_frame_equal(pfm.read_data(path), PANEL, check_dtype=False, atol=1e-4)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(pfm.DataError, match="cannot be opened"):
        pfm.read_data(path)


@pytest.mark.parametrize("write", [pd.DataFrame.to_feather, pyreadstat.write_por])
def test_feather_and_portable_files(write, tmp_path):
    write(PANEL, str(tmp_path / "d"))
    found = pfm.read_data(tmp_path / "d").rename(columns=str.lower)
    pd.testing.assert_frame_equal(found, PANEL, check_dtype=False)


@pytest.mark.parametrize(("name", "package"), [("panel.sav", "pyreadstat"), ("panel.rds", "rdata")])
def test_a_missing_reader_is_named(name, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(pfm.DataError, match=f"pip install {package}"):
        pfm.read_data(SAMPLES / name)


@pytest.mark.parametrize(
    ("name", "formula", "time", "slope", "nobs"),
    [
        ("stata_labelled_time.dta", "y ~ lag(x) | fe(entity)", "wave", -0.0090333047, 18),
        ("stata_tw.dta", "y ~ lag(x) | fe(entity)", "t", -0.1377456379, 309),
        ("stata_weeks.csv", "y ~ lag(x) | fe(entity)", "t", 0.0268217848, 309),
        ("utc_offsets.csv", "y ~ x | fe(entity, time)", "t", 0.7454271195, 48),
    ],
)
def test_time_variables(name, formula, time, slope, nobs):
    results = pfm.panel(formula, SAMPLES / name, "id", time).fit()
    assert (results.params.iloc[0], results.nobs) == (pytest.approx(slope), nobs)


def test_a_sheet_of_notes_is_passed_over():
    assert list(pfm.read_data(SAMPLES / "notes_first.xlsx")) == ["id", "t", "x", "y"]


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    """A file with labels on waves 1, 2, 3, 5, 6 and on union status, and its plain numbers."""
    plain = PANEL.assign(t=PANEL["t"] - 2000 + (PANEL["t"] > 2003), union=(PANEL["x"] > 0) + 1)
    labels = {
        "t": {1: "Baseline", 2: "Midline", 3: "Endline", 5: "Phone", 6: "Final"},
        "union": {1: "no", 2: "yes"},
    }
    path = tmp_path / f"d.{request.param}"
    if request.param == "dta":
        plain.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(plain, str(path), variable_value_labels=labels)
    return pfm.read_data(path), plain


def test_codes_survive_the_handling_of_a_frame(labelled):
    frame, plain = labelled
    handled = frame.rename(columns={"t": "wave"}).merge(pd.DataFrame({"id": [1, 2, 3, 4]}))
    handled = pickle.loads(pickle.dumps(handled))
    assert handled["union"].tolist() == plain["union"].map({1: "no", 2: "yes"}).tolist()
    np.testing.assert_array_equal(as_codes(handled["union"]), plain["union"])
    results = pfm.panel("y ~ lag(x)", handled, "id", "wave").fit()
    assert results.nobs == 12
    np.testing.assert_allclose(
        results.params, pfm.panel("y ~ lag(x)", plain, "id", "t").fit().params
    )


@pytest.mark.parametrize(
    ("term", "in_numbers"),
    [
        ("I(union == 2)", None),
        ("I(union == 'yes')", "I(union == 2)"),
        ("union", "C(union)"),
        ("I(lag(union) != 1)", None),
        ("I(x * union)", None),
        ("union.isin([2])", None),
        ("I(t >= 5)", None),
    ],
)
def test_a_labelled_variable_equals_its_code_and_its_label(labelled, term, in_numbers, tmp_path):
    frame, plain = labelled
    expected = pfm.panel(f"y ~ {in_numbers or term}", plain, "id", "t").fit()
    pfm.panel(f"y ~ {term}", frame, "id", "t").fit().save(tmp_path / "fit")
    results = pfm.load(tmp_path / "fit")
    np.testing.assert_allclose(results.params, expected.params)
    for new in (frame, plain):
        np.testing.assert_allclose(results.predict(new), expected.predict(plain))


@pytest.mark.parametrize(
    ("labels", "nobs"),
    [
        ({1990: "Round 1", 1995: "Round 2", 2005: "Round 3"}, 4),
        ({1: "1990", 2: "1991", 3: "1993"}, 4),
        ({1: "Feb 2001", 2: "Jan 2001", 3: "Mar 2001"}, 8),
    ],
)
def test_labels_or_codes_place_the_periods(labels, nobs, tmp_path):
    data = PANEL[PANEL["t"] < 2004].assign(t=list(labels) * 4)
    data.to_stata(path := tmp_path / "d.dta", write_index=False, value_labels={"t": labels})
    assert pfm.panel("y ~ lag(x)", path, "id", "t").fit().nobs == nobs


def test_stata_years_are_numbers(tmp_path):
    dated = PANEL.assign(t=pd.to_datetime(PANEL["t"].astype(str), format="%Y"))
    dated.to_stata(tmp_path / "d.dta", write_index=False, convert_dates={"t": "ty"})
    pd.testing.assert_frame_equal(pfm.read_data(tmp_path / "d.dta"), PANEL)
    as_dates = pfm.read_data(tmp_path / "d.dta", stata_years="dates")
    pd.testing.assert_frame_equal(as_dates, dated, check_dtype=False)
    for old, new in [(PANEL, as_dates), (as_dates, PANEL)]:
        results = pfm.panel("y ~ lag(x)", old, "id", "t", freq="Y").fit()
        np.testing.assert_array_equal(results.predict(new), results.predict(old))


def test_stata_files_are_read_alike_without_pandas_private_lists(tmp_path, monkeypatch):
    dates = pd.to_datetime(PANEL["t"].astype(str), format="%Y")
    data = PANEL.assign(t=dates, q=dates, full=PANEL["id"], part=PANEL["id"], twice=PANEL["id"])
    labels = {"full": dict(enumerate("abcd", 1)), "part": {1: "a"}}
    labels["twice"] = dict(enumerate("aabc", 1))
    formats = {"t": "ty", "q": "tq"}
    data.to_stata(path := tmp_path / "d.dta", convert_dates=formats, value_labels=labels)
    expected = pfm.read_data(path)
    assert statistical._look_up_variables(object(), expected) is None
    monkeypatch.setattr(statistical, "_look_up_variables", lambda *_: None)
    pd.testing.assert_frame_equal(found := pfm.read_data(path), expected)
    np.testing.assert_array_equal(as_codes(found["full"]), PANEL["id"])


@pytest.mark.parametrize("name", ["panel.ods", "panel.xlsb"])
def test_other_workbooks(name):
    pd.testing.assert_frame_equal(pfm.read_data(SAMPLES / name), PANEL)


def test_a_sas_file_reaches_its_reader(tmp_path):
    (path := tmp_path / "d").write_bytes(sas_constants.magic + bytes(2000))
    with pytest.raises(pfm.DataError, match="opened as SAS data") as caught:
        pfm.read_data(path)
    assert isinstance(caught.value.__cause__, pyreadstat.ReadstatError)


@pytest.mark.parametrize(
    ("write", "display", "origin", "unit"),
    [
        (pyreadstat.write_sav, "QYR8", "1582-10-14", "s"),
        (pyreadstat.write_xport, "YYQ6.", "1960", "D"),
    ],
)
def test_quarters_of_spss_and_sas_are_dates(write, display, origin, unit, tmp_path):
    dates = np.array(["2001-10-01", "2002-01-01", "NaT"], dtype=f"datetime64[{unit}]")
    numbers = (dates - np.datetime64(origin)) / np.timedelta64(1, unit)
    write(pd.DataFrame({"t": numbers}), str(tmp_path / "d"), variable_format={"t": display})
    np.testing.assert_array_equal(pfm.read_data(tmp_path / "d")["t"], dates)


def with_xtset(raw, version):
    """Add the characteristics that ``xtset id t`` records, which pandas cannot write."""
    width = 129 if version > 117 else 33
    records = [
        b"_dta".ljust(width, b"\0") + key.ljust(width, b"\0") + text + b"\0"
        for key, text in [(b"_TSitrvl", b"1"), (b"_TSpanel", b"id"), (b"_TStvar", b"t")]
    ]
    records = [struct.pack("<i", len(record)) + record for record in records]
    if version == 114:
        start = 109 + 2 + PANEL.shape[1] * (1 + 33 + 2 + 49 + 33 + 81)
        return raw[:start] + b"".join(b"\1" + record for record in records) + raw[start:]
    added = b"".join(b"<ch>" + record + b"</ch>" for record in records)
    start = raw.index(b"<map>") + 5
    offsets = np.frombuffer(raw, "<u8", 14, start).copy()
    offsets[9:] += len(added)
    raw = raw[:start] + offsets.tobytes() + raw[start + 112 :]
    return raw.replace(b"<characteristics>", b"<characteristics>" + added)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_xtset_is_read(version, tmp_path):
    PANEL.to_stata(path := tmp_path / "d", write_index=False, version=version)
    assert pfm.read_data(path).attrs == {}
    path.write_bytes(with_xtset(path.read_bytes(), version))
    frame = pfm.read_data(path)
    pd.testing.assert_frame_equal(frame, PANEL)
    assert frame.attrs == {"entity": "id", "time": "t"}
    fits = [
        pfm.panel("y ~ lag(x) | fe(entity)", *data).fit() for data in ([path], [PANEL, "id", "t"])
    ]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)


def r_vector(values, **attributes):
    """Return the lines of R's ASCII serialisation of numbers, text or a list of columns."""
    kind = {str: 16, list: 19, int: 13}.get(type(values[0]), 14)
    lines = [kind + 512 * bool(attributes) + 256 * ("class" in attributes), len(values)]
    for value in values:
        lines += {16: [262153, len(str(value)), value], 19: value}.get(kind, [value])
    for name, own in attributes.items():
        lines += [1026, 1, 262153, len(name), name, *own]
    return lines + [254] * bool(attributes)


def test_r_dates_times_and_labels_in_a_tibble(tmp_path):
    def classed(values, classes, **attributes):
        return r_vector(values, **attributes, **{"class": r_vector(classes.split())})

    labels = r_vector([1.0, 5.0], names=r_vector(["no", "yes"]))
    columns = {
        "day": classed([11323.0, "NA"], "Date"),
        "time": classed([0.0, 3600.0], "POSIXct POSIXt", tzone=r_vector(["Asia/Tokyo"])),
        "union": classed([5.0, 1.0], "haven_labelled vctrs_vctr double", labels=labels),
    }
    about = {"names": r_vector(list(columns)), "row.names": r_vector([1, 2])}
    lines = [
        "A",
        2,
        262913,
        131840,
        *classed([*columns.values()], "tbl_df tbl data.frame", **about),
    ]
    (path := tmp_path / "d.rds").write_bytes("".join(f"{line}\n" for line in lines).encode())
    frame = pfm.read_data(path)
    assert frame["day"].tolist() == [pd.Timestamp("2001-01-01"), pd.NaT]
    assert frame["time"][1] == pd.Timestamp("1970-01-01 10:00", tz="Asia/Tokyo")
    assert frame["union"].tolist() == ["yes", "no"]
    assert as_codes(frame["union"]).tolist() == [5, 1]
