"""The manual's recipes give the numbers that went into imitations of the downloads."""

import re
import warnings
from pathlib import Path

import downloads
import numpy as np
import pandas as pd
import pytest
from downloads import GEO, LEVELS, NAMES, RETURNS, VALUES, YEARS

import panelformula as pfm

PAGE = (Path(__file__).parents[2] / "docs" / "sources.md").read_text(encoding="utf-8")
_, *RECIPES, WORKED_EXAMPLE = re.findall(r"^```python\n(.*?)^```", PAGE, re.S | re.M)


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Run the recipe that assigns a name; return that table, the results and the warnings."""
    monkeypatch.chdir(tmp_path)

    def run(name, replaced=None):
        blocks = [*RECIPES, WORKED_EXAMPLE]
        (recipe,) = [own for own in blocks if re.search(rf"^{name} = ", own, re.M)]
        for file, make in downloads.FILES.items():
            if file in recipe:
                Path(file).write_bytes(replaced or make())
        scope = {"pfm": pfm}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            exec(recipe, scope)
        heard = [str(own.message) for own in caught if own.category is pfm.DataWarning]
        return scope[name], scope["results"], heard

    return run


def assert_holds(table, entity, time, columns, entities, periods, expected=VALUES):
    for column, values in zip(columns, expected, strict=False):
        grid = table.pivot(index=entity, columns=time, values=column)
        assert set(grid.index) == set(entities)
        np.testing.assert_array_equal(grid.loc[list(entities), periods], values)


def test_recipes_are_short():
    assert len(RECIPES) == 9
    assert max(len(recipe.splitlines()) for recipe in RECIPES) <= 5


def test_wdi(follow):
    table, results, heard = follow("wdi")
    assert_holds(table, "Country Code", "time", ["gdp"], NAMES, YEARS)
    assert (results.nobs, heard) == (41, [])


@pytest.mark.parametrize("form", ["zip", "csv with metadata", "workbook"])
def test_databank(follow, form):
    rows = downloads.databank_rows()
    metadata = [[], ["Code", "Base Period", *"abcdefghijklmnopq"], ["NY", 2015, *range(17)]]
    content = {
        "zip": None,
        "csv with metadata": downloads.as_csv(rows + metadata).encode(),
        "workbook": downloads.as_workbook({"Data": rows, "Series - Metadata": metadata}),
    }[form]
    table, results, heard = follow("bank", content)
    assert_holds(table, "Country Code", "time", ["gdp", "investment"], NAMES, YEARS)
    assert (results.nobs, heard) == (46, [])


def test_from_a_download_to_a_table(follow):
    fits, results, _ = follow("fits")
    assert fits[-1].uncorrected is results
    assert all(fit.correction == "iterated" for fit in fits)


def test_eurostat_tsv(follow):
    table, results, (heard,) = follow("eurostat")
    assert_holds(table, "geo", "time", ["B1GQ", "P3"], GEO, YEARS)
    assert results.nobs == 46
    assert "flags (b, c, ep)" in heard


def test_eurostat_sdmx(follow):
    table, results, _ = follow("linear")
    assert_holds(table, "geo", "TIME_PERIOD", ["B1GQ", "P3"], GEO, YEARS)
    assert results.nobs == 46


@pytest.mark.parametrize("codes", [False, True])
@pytest.mark.parametrize("flags", [False, True])
def test_eurostat_workbook(follow, codes, flags):
    table, results, heard = follow("book", downloads.eurostat_workbook(codes, flags))
    assert_holds(table, "GEO (Labels)", "time", ["gdp"], GEO.values(), YEARS)
    assert list(table.columns) == ["GEO (Labels)", "time", "gdp", *["GEO (Codes)"] * codes]
    assert (results.nobs, len(heard)) == (41, flags)
    with pytest.warns(pfm.DataWarning) as caught:
        pfm.read_data("nama_10_gdp_spreadsheet.xlsx")
    assert re.search("'Sheet 1' was read.* tables in 'Sheet 2'\\.", str(caught[0].message))


def test_oecd(follow):
    table, results, heard = follow("oecd")
    assert_holds(table, "REF_AREA", "TIME_PERIOD", ["IRLT", "IR3TIB"], NAMES, downloads.QUARTERS)
    assert (results.nobs, heard) == (43, [])
    assert set(table["Reference area"]) == set(NAMES.values())


def test_weo(follow):
    table, _, _ = follow("weo")
    subjects = ["NGDP_RPCH", "GGXWDG_NGDP"]
    assert table["year"].max() == 2019
    assert_holds(table, "ISO", "year", subjects, NAMES, YEARS[:10], VALUES[:, :, :10])


@pytest.mark.parametrize(("quarterly", "step"), [(False, "1 month"), (True, "1 quarter")])
def test_fred(follow, quarterly, step):
    table, results, heard = follow("fred", downloads.fred(quarterly))
    x = LEVELS.T
    expected = [
        *(x[0], np.diff(x[1]), np.diff(x[2], 2)),
        *(np.log(x[3]), np.diff(np.log(x[4])), np.diff(np.log(x[5]), 2)),
        np.diff(x[6, 1:] / x[6, :-1] - 1),
    ]
    for name, values in zip(downloads.FRED_CODES, expected, strict=True):
        np.testing.assert_allclose(table.loc[table["series"] == name, "x"].dropna(), values)
    assert (results.nobs, heard) == (sum(map(len, expected)) - 7, [])
    assert f"step {step}" in " ".join(str(results.summary()).split())
    levels = pfm.read_data("current.csv")
    np.testing.assert_array_equal(levels.iloc[:, 1:], LEVELS)
    assert levels.attrs["transform"] == downloads.FRED_CODES


def test_french(follow):
    table, results, heard = follow("french")
    names, months = downloads.INDUSTRIES, downloads.MONTHS
    assert_holds(table, "industry", "month", ["ret"], names, months, [RETURNS[0].T])
    np.testing.assert_array_equal(table["RF"], np.tile(RETURNS[2, :, 3], 4))
    assert (results.nobs, heard) == (91, [])

    path = "49_Industry_Portfolios_CSV.zip"
    with pytest.warns(pfm.DataWarning, match="3 tables.*2 Average Equal Weighted Returns"):
        np.testing.assert_array_equal(pfm.read_data(path).iloc[:, 1:], RETURNS[0])
    np.testing.assert_array_equal(pfm.read_data(path, table="equal").iloc[:, 1:], RETURNS[1])
    np.testing.assert_array_equal(pfm.read_data(path, table=3).iloc[:, 1:], RETURNS[2, :2])
    for wrong in ("Monthly", 4, "daily"):
        with pytest.raises(pfm.DataError, match="must match one of the file's tables"):
            pfm.read_data(path, table=wrong)


@pytest.mark.parametrize("names", [["Mom   "], ["1", "2", "5"], ["<= 0", "Lo 30"]])
def test_french_tables_with_one_column_or_numbered_ones(tmp_path, names):
    (path := tmp_path / "f.zip").write_bytes(downloads.french_factors(names))
    for table, dates in [(1, downloads.MONTHS), ("Annual", [2000, 2001])]:
        expected = pd.DataFrame(
            RETURNS[2, : len(dates), : len(names)], dates, map(str.strip, names)
        )
        found = pfm.read_data(path, table=table).set_index("Unnamed: 0")
        pd.testing.assert_frame_equal(found, expected, check_names=False)


def test_french_text_files(tmp_path):
    text = "Made with the 200112 database.\nMissing data are indicated by -99.99 or -999.\n\n"
    for title, values in zip(["Value Weighted", "Equal Weighted"], RETURNS, strict=False):
        names = ["  Lo 30", " Med 40", "  Hi 30", "  Other"]
        table = downloads.french_table(f"  {title} Returns", names, downloads.MONTHS, values)
        text += table.replace(",", " ")
    (path := tmp_path / "f.txt").write_text(text + "Copyright 2002 A. Nobody\n", newline="")
    found = pfm.read_data(path, table="equal").set_index("Unnamed: 0")
    assert list(found) == ["Lo 30", "Med 40", "Hi 30", "Other"]
    np.testing.assert_array_equal(found, RETURNS[1])


def test_oecd_workbook(tmp_path):
    rows = [
        *(["Annual GDP"], ["Frequency: Annual"], []),
        *(["Time period", None, "2019", "2020"], ["Reference area"]),
        *(["Australia", None, 1.5, 2], ["Austria", "E", 2.5, 3]),
        *([], ["© Terms & conditions"], ["Annual GDP"]),
    ]
    sheets = {"Table": [[None, *row] for row in rows], "Overview": [["a", "b"], ["c", "d"]]}
    (path := tmp_path / "oecd.xlsx").write_bytes(downloads.as_workbook(sheets))
    with pytest.warns(pfm.DataWarning, match=r"flags \(E\)"):
        found = pfm.read_data(path).set_index("Reference area")
    assert found.to_dict("list") == {"2019": [1.5, 2.5], "2020": [2, 3]}
