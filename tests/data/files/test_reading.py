import gzip
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelformula as pfm

pytestmark = pytest.mark.filterwarnings("error::panelformula.DataWarning")

CLEAN = "país,year,gdp,rate\nNA,2001,1234.5,0.25\nNA,2002,,-1.125\nCôte,2001,2000000.25,3\n"
EXPECTED = pd.DataFrame(
    {
        "país": ["NA", "NA", "Côte"],
        "year": [2001, 2002, 2001],
        "gdp": [1234.5, np.nan, 2000000.25],
        "rate": [0.25, -1.125, 3],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return pfm.read_data(path, **options)

    return write_and_read


SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("í", "i\u0301").replace("ô", "o\u0302"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("2000000.25", '"2,000,000.25"'),
    "lakhs": CLEAN.replace("2000000.25", '"20,00,000.25"'),
    "thousands with points": EUROPEAN.replace("1234", "1.234").replace("2000000", "2.000.000"),
    "thousands with spaces": EUROPEAN.replace("1234", "1\xa0234").replace("2000000", "2 000 000"),
    "true minus": CLEAN.replace("-", "−"),
    "titles": 'Output, by country\n"Source:",a bank\n\n' + CLEAN,
    "padded titles": "Output;;;\n;;;\n" + EUROPEAN,
    "comments": "# one, two, three\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "footnotes": CLEAN + "\nLast updated: today\nSource: a bank,,,\n",
    "padding": CLEAN.replace(",", " ,  "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    **{mark: CLEAN.replace(",,", f",{mark},") for mark in ("..", "NA", "#N/A", ".", "n/a")},
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_text_files_give_the_clean_frame(read, name):
    pd.testing.assert_frame_equal(read(SPELLINGS[name]), EXPECTED)


@pytest.mark.parametrize("last", ["", "ZA,3,n/a,\n", 'ZA,3,"1,000.5",1\n', ",,,\n", "By a bank\n"])
@pytest.mark.parametrize("european", [False, True])
def test_long_files_read_like_short_ones(read, last, european):
    def spelt(repeats):
        names, rows = CLEAN.split("\n", 1)
        text = f"A title\n{names}\n{rows * repeats}{last}"
        return (
            text.replace(",", ";").replace(".", ",").replace("1;000", "1.000") if european else text
        )

    long = read(spelt(100))
    pd.testing.assert_frame_equal(long[297:].reset_index(drop=True), read(spelt(1)))


def test_faults_late_in_a_long_file_are_found(read):
    start = "id,x,z\n" + "1,0.5,2.5\n" * 300
    with pytest.warns(pfm.DataWarning, match="first line 302"):
        read(start + "1,0.5\n")
    with pytest.raises(pfm.DataError, match="Line 302 has 4 cells"):
        read(start + "1,0,5,2\n")
    assert read(start + "01,0.5,1\n")["id"].iloc[-1] == "01"
    assert read(start + "1,high,1\n")["x"].iloc[-1] == "high"


def test_compressed_file(read):
    pd.testing.assert_frame_equal(read(gzip.compress(CLEAN.encode()), "d.csv.gz"), EXPECTED)


def test_a_legacy_code_page_is_named(read):
    with pytest.warns(pfm.DataWarning, match="Windows-1252; line 1 .*país"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read("id,x\nŁódź,1\n".encode("cp1250"), encoding="cp1250")["id"][0] == "Łódź"


def test_ambiguous_marks_follow_the_other_numbers_or_the_option(read):
    assert read("a;b\n1.234;0,5\n")["a"][0] == 1234
    assert read("a;b\n1.234;0.5\n")["a"][0] == 1.234
    assert read("a,b\n1.234,5\n")["a"][0] == 1.234
    assert read("a;b\n1.234;5\n", decimal=",")["a"][0] == 1234
    assert read("a;b\n1,234;5\n", decimal=",")["a"][0] == 1.234
    with pytest.warns(pfm.DataWarning, match="'1,234'.*thousands"):
        assert read('a,b\n"1,234",5\n')["a"][0] == 1234


def test_what_is_not_a_number_stays_text(read):
    frame = read(
        "code,month,long,odd,mixed,flag\n01,12.2001,123456789012345678901,1_0,1.5,TRUE\n"
        '1,01.2002,123456789012345678902,2_0,"2,5",false\n'
    )
    assert frame.iloc[0].tolist() == ["01", "12.2001", "123456789012345678901", "1_0", "1.5", True]


def test_a_short_line_is_named(read):
    with pytest.warns(pfm.DataWarning, match="first line 3"):
        assert np.isnan(read("a,b,c\n1,2,3\n4,5\n6,7,8\n")["c"][1])


def test_header_option_counts_from_one(read):
    assert list(read("a,b\nc,d\n1,2\n", header=2).columns) == ["c", "d"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a;b\n1.234;5\n", {}, "'a' holds '1.234'.*decimal="),
        ("a\tb\n1,234\t5\n", {}, "'a' holds '1,234'.*decimal="),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", {}, "Line 3 has 3 cells"),
        ('a,b,c\n1,"x,3\n4,y,6\n7,z,9\n', {}, "Line 2 has a quote"),
        ("US,2001,1.5\nUS,2002,2.5\n", {}, "not column names"),
        ("", {}, "no table"),
        (CLEAN.encode() + b"\xe9,1,2,3\n", {}, "Line 5 is not UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not UTF-8"),
        (b"PK\x03\x04 broken", {}, "as Excel"),
        (CLEAN, {"encoding": "ascii"}, "Line 1 is not ascii"),
        (CLEAN, {"encoding": "klingon"}, "unknown"),
        (CLEAN, {"sheet": "a"}, "does not apply"),
        (CLEAN, {"sep": ";;"}, "one character"),
        (CLEAN, {"header": 99}, "Row 99"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(pfm.PanelError, match=message):
        read(content, **options)


def test_a_missing_file_gets_a_suggestion(read, tmp_path):
    read(CLEAN)
    with pytest.raises(pfm.DataError, match=r"no file.*'data\.csv'"):
        pfm.read_data(tmp_path / "dta.csv")


def test_workbook_with_a_title_blank_rows_and_text_cells(tmp_path):
    messy = EXPECTED.astype(object).rename(columns={"gdp": " gdp "})
    messy.iloc[:2, 2] = ["1,234.5", ".."]
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame([["About this file"]]).to_excel(
            book, sheet_name="cover", header=False, index=False
        )
        messy.reindex([0, 9, 1, 2]).to_excel(
            book, sheet_name="data", index=False, startrow=2, startcol=1
        )
        book.sheets["data"]["A1"] = "Output by country"
    for sheet in (None, "data", 2):
        pd.testing.assert_frame_equal(pfm.read_data(path, sheet=sheet), EXPECTED)
    with pytest.raises(pfm.DataError, match="cover, data"):
        pfm.read_data(path, sheet="Data 2")


def test_a_second_table_in_a_workbook_is_mentioned(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        for name in ("old", "new"):
            EXPECTED.to_excel(book, sheet_name=name, index=False)
    with pytest.warns(pfm.DataWarning, match="'old' was read.*'new'"):
        pfm.read_data(path)


def test_stata_labels_are_categories_only_if_complete(tmp_path):
    frame = pd.DataFrame({"full": [1, 2], "part": [1, 99], "text": ["a", ""]})
    labels = {"full": {1: "north", 2: "south"}, "part": {99: "top-coded"}}
    frame.to_stata(tmp_path / "d.dta", write_index=False, value_labels=labels)
    found = pfm.read_data(tmp_path / "d.dta")
    assert found["full"].tolist() == ["north", "south"]
    assert found["part"].tolist() == [1, 99]
    assert found["text"].isna().tolist() == [False, True]


def test_a_missing_reader_is_named(tmp_path, monkeypatch):
    EXPECTED.to_excel(tmp_path / "d.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(pfm.DataError, match="pip install openpyxl"):
        pfm.read_data(tmp_path / "d.xlsx")


CELLS = [*'\n\n\n,,,;;\t". -#', "1", "234", "2001", "a", "NA", "é", "\r", "e9", "\0", "inf", "²"]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(CELLS), max_size=30).map("".join).map(str.encode) | st.binary())
def test_fuzzed_files_give_a_frame_or_our_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore", category=pfm.DataWarning):
            frame = pfm.read_data(path)
    except pfm.PanelError:
        return
    assert frame.shape[1] >= 1


@pytest.mark.parametrize("note", ["notes", "z"])
@pytest.mark.parametrize("repeats", [2, 80])
def test_one_cell_does_not_set_the_decimal_mark(read, note, repeats):
    rows = f"id,x,{note}\n" + "1,32.600,\n2,1.510,\n3,10.648,\n" * repeats
    assert read(rows + '4,2.125,"1,2"\n')["x"][0] == 32.6
    assert read(rows + '4,"1,2",\n')["x"][0] == "32.600"
    with pytest.raises(pfm.DataError, match="decimal="):
        read(rows.replace(",", "\t") + "4\t2.125\t1,2\n")
    with pytest.warns(pfm.DataWarning, match="'32.600'.*thousands"):
        assert read(rows.replace(",", ";") + "4;2.125;1,2\n")["x"][0] == 32600


@pytest.mark.parametrize(
    ("note", "missing"),
    [
        ("Missing data are indicated by -99.99 or -999.", [-99.99, -999]),
        ("Missing values: -999", [-999]),
        ("Missing values were set to 0", []),
        ("Note: -999 denotes a missing value", [-999]),
        ("A value of -999 indicates that the data are missing.", [-999]),
        ("-99.99 = not available", [-99.99]),
        ("Cells without a value (NA) hold -999", [-999]),
        ('"Missing: -99,99"', [-99.99]),
        ("99 countries have missing data", []),
        ("Missing values: 12", []),
        ("Data are missing for 1990-99", []),
    ],
)
def test_declared_missing_codes(read, note, missing):
    values = [-99.99, -999, 99, 0, 12, -99]
    table = "id,t,x\n" + "".join(f"a,2001,{value}\n" for value in values)
    for text in (f"{note}\n\n{table}", f"{table}\n{note}\n", f"{note}\n{table}" + table[7:] * 40):
        found = read(text)["x"].head(6)
        np.testing.assert_array_equal(found, [np.nan if x in missing else x for x in values])


@pytest.mark.parametrize("sep", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("repeats", [1, 150])
def test_r_write_table(read, sep, repeats):
    rows = [f'"{n + 1}"{sep}"a, b"{sep}{2001 + n}{sep}0.25' for n in range(2 * repeats)]
    frame = read("\n".join([sep.join(['"id"', '"t"', '"x"']), *rows]))
    assert frame.iloc[-1].to_dict() == {"id": "a, b", "t": 2000 + 2 * repeats, "x": 0.25}


def test_quoted_cells_may_hold_separators_and_line_breaks(read):
    frame = read('id,"GDP\n(real)",note\n1,1.5,"In 2003, 2005, and 2009.\n\nSee 2, 3."\n2,1.7,ok\n')
    assert frame["GDP (real)"].tolist() == [1.5, 1.7]
    assert read('note,t,x\n"In 2003, 2005, and 2009.\nSee.",2001,1.5\n')["x"].tolist() == [1.5]
    with pytest.raises(pfm.DataError, match="Line 2 has a quote"):
        read('a,b,c\n1,"x,3\n4,y,6\n7,z",9\n')


def test_flags_are_removed_only_from_measurements(read):
    with pytest.warns(pfm.DataWarning, match=r"flags \(\(p\), @C, b\)"):
        frame = read("house,Value,x,size\n12 b,125 b,1.5(p),1.5 bn\n12,7,: @C,2 m\n")
    assert frame.iloc[0].tolist() == ["12 b", 125, 1.5, "1.5 bn"]
    assert np.isnan(frame["x"][1])


@pytest.mark.parametrize(
    "legend",
    [
        ":,not available\nb,break in series\n",
        "\nSpecial value:\n0,less than half\n",
        "Notes\n1,By us\n",
    ],
)
@pytest.mark.parametrize("repeats", [1, 100])
def test_legends_are_left_out_but_empty_units_are_not(read, legend, repeats):
    frame = read("geo,2001,2002\n" + "AT,1.5,2\nBE,3,4\n" * repeats + "XK,,\n" + legend)
    assert frame["geo"].tolist() == ["AT", "BE"] * repeats + ["XK"]


def test_repeated_names_continue_a_table_unless_a_title_starts_another(read):
    table = "id,t,x\na,2001,1.5\na,2002,2.5\n"
    assert read(table + table)["x"].tolist() == [1.5, 2.5] * 2
    text = f"Output\n{table}\nPrices\nid,t,p,q\nb,2001,3,4\n"
    with pytest.warns(pfm.DataWarning, match="2 tables.*1 Output, 2 Prices"):
        assert len(read(text)) == 2
    assert read(text, table="prices").iloc[0].to_dict() == {"id": "b", "t": 2001, "p": 3, "q": 4}


@pytest.mark.parametrize(
    ("note", "code"), [("# missing value = 99", 99), ("Missing is coded 0", 0)]
)
def test_a_missing_code_that_may_be_a_true_value_is_reported(read, note, code):
    text = f"{note}\nid,t,x\n{code},2001,{code}\n{code},2002,5\n"
    with pytest.warns(pfm.DataWarning, match=r"1 in 'x'.*missing=\[\]"):
        np.testing.assert_array_equal(read(text), [[code, 2001, np.nan], [code, 2002, 5]])
    np.testing.assert_array_equal(read(text, missing=[])["x"], [code, 5])
    np.testing.assert_array_equal(read(text, missing=5)["x"], [code, np.nan])
    with pytest.raises(pfm.PanelError, match="missing must be numbers"):
        read(text, missing="NA")


@pytest.mark.parametrize(
    ("text", "names", "n_rows"),
    [
        ("iso,2019,2020,2021 (e)\nA,1.5,2.5,3.5\n", "iso,2019,2020,2021 (e)", 1),
        ("Series,Unit,Base\nGDP,USD,2010\nPop,heads,2010\n\n" + CLEAN, "país,year,gdp,rate", 3),
        ("iso,label\nAT,Region 1\nBE,Region 2\nCZ,Region 3\n", "iso,label", 3),
        ("iso,t,x,y\n\nA,2001Q1,c,c\nA,2001Q2,1.5,2\nB,2001Q2,1.6,3\n", "iso,t,x,y", 3),
        ("iso,t,x,y\nA,2001Q1,1.5,2\n\nB,2001Q1,c,c\nC,2001Q2,1.6,3\n", "iso,t,x,y", 3),
    ],
)
def test_plain_tables_are_not_taken_for_odd_ones(read, text, names, n_rows):
    found = read(text)
    assert (",".join(found), len(found)) == (names, n_rows)


def test_references_to_footnotes_do_not_set_the_decimal_mark(read):
    text = "id,t,x,see\n" + "".join(f'{i},2001,{i}.234,"{i},{i + 1}"\n' for i in range(1, 8))
    assert read(text)["x"][0] == 1.234
    with pytest.raises(pfm.DataError, match="decimal="):
        read("x\tsee\n1.234\t1,2\n2.345\t3,4\n3.456\t1,5\n")


def test_r_row_names_are_kept_unless_they_count_the_rows(read):
    found = read('"a" "b"\n"1990" 1.5 "x \\"y\\" z"\n"1991" 1.6 NA\n')
    assert found.iloc[0].tolist() == [1990, 1.5, 'x "y" z']
    assert list(read('"a" "b"\n"2" 1.5 3\n"1" 1.6 4\n')) == ["a", "b"]


def test_eurostat_flags_below_countries(read):
    with pytest.warns(pfm.DataWarning, match="flags"):
        found = read("unit,time\\geo\tAT \tBE \nNR,2020\t12 p\t14 \nNR,2019\t13 \t: \n")
    assert found["AT"].tolist() == [12, 13]


def test_notes_with_numbers_do_not_hide_the_data(tmp_path):
    sheets = {
        "Sheet1": [["Title", "Output"], ["Version", 2.1], ["Year", 2020], ["Author", "An office"]],
        "Notes": [["Variable", "From", "To"], ["x", 2001, 2003], ["y", 2001, 2002]],
        "Data": [["id", "t", "x"], ["a", 2001, "no data"], ["a", 2002, 1.5], ["b", 2001, 2.5]],
    }
    with pd.ExcelWriter(path := tmp_path / "d.xlsx") as book:
        for name, rows in sheets.items():
            pd.DataFrame(rows).to_excel(book, sheet_name=name, header=False, index=False)
    with pytest.warns(pfm.DataWarning, match="'Data' was read.*tables in 'Notes'[.]"):
        np.testing.assert_array_equal(pfm.read_data(path)["x"], [np.nan, 1.5, 2.5])
