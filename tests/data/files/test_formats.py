"""The files of Stata, SPSS, SAS and R, whose numbers are invented."""

import pickle
import struct
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import panelformula as pfm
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


def test_stata_years_are_numbers(tmp_path):
    dated = PANEL.assign(t=pd.to_datetime(PANEL["t"].astype(str), format="%Y"))
    dated.to_stata(tmp_path / "d.dta", write_index=False, convert_dates={"t": "ty"})
    pd.testing.assert_frame_equal(pfm.read_data(tmp_path / "d.dta"), PANEL)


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
    assert len(pfm.balance(path)) == 20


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
