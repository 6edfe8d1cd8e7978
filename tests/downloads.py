"""Imitations of the statistical offices' downloads: their layouts, with invented numbers."""

import csv
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd

NAMES = {"AUT": "Austria", "CIV": "Côte d'Ivoire", "KOR": "Korea, Rep.", "NAM": "Namibia"}
GEO = {"AT": "Austria", "BE": "Belgium", "CZ": "Czechia", "XK": "Kosovo*"}
YEARS = list(range(2010, 2022))
QUARTERS = [f"{year}-Q{quarter}" for year in (2019, 2020, 2021) for quarter in (1, 2, 3, 4)]
MONTHS = [year * 100 + month for year in (2000, 2001) for month in range(1, 13)]
INDUSTRIES = ["Agric", "Food", "Soda", "Beer"]
LAST_OBSERVED = [2019, 2020, 2019, 2018]
FRED_CODES = {"AWHMAN": 1, "UNRATE": 2, "X3": 3, "HOUST": 4, "S&P 500": 5, "M2SL": 6, "NONBOR": 7}

#: (indicator, entity, period), with two values missing from the first indicator.
VALUES = np.random.default_rng(0).uniform(500, 3000, (2, 4, 12)).round(1)
VALUES[0, 1, 0] = VALUES[0, 3, 5] = np.nan
#: (table, month, industry); the third industry starts late.
RETURNS = np.random.default_rng(1).normal(1, 5, (3, 24, 4)).round(2)
RETURNS[:2, :5, 2] = np.nan
LEVELS = np.random.default_rng(2).uniform(50, 60, (30, 7)).round(3)


def spell(values, missing, form="{}"):
    return [missing if np.isnan(value) else form.format(value) for value in values]


def as_csv(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def as_zip(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def as_workbook(sheets):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(packed)
    return packed.getvalue()


def wdi_zip():
    def quoted(rows):
        lines = [as_csv([row], quoting=csv.QUOTE_ALL, lineterminator=",") for row in rows]
        return "\ufeff" + "\r\n".join(line if len(line) > 1 else "" for line in lines) + "\r\n"

    series = ["GDP per capita (constant 2015 US$)", "NY.GDP.PCAP.KD"]
    countries = zip([*NAMES.items(), ("WLD", "World")], [*VALUES[0], VALUES[1, 0]], strict=True)
    data = [
        *(["Data Source", "World Development Indicators"], []),
        *(["Last Updated Date", "2024-06-28"], []),
        ["Country Name", "Country Code", "Indicator Name", "Indicator Code", 2009, *YEARS],
        *([name, code, *series, "", *spell(own, "")] for (code, name), own in countries),
    ]
    note = "Revised in 2003, 2005, 2007, 2009, 2011, and 2013.\n\nSee the annex. " * 20
    regions = [
        ["Country Code", "Region", "IncomeGroup", "SpecialNotes", "TableName"],
        *([code, "A region", "High income", note, name] for code, name in NAMES.items()),
        ["WLD", "", "", "World aggregate.", "World"],
    ]
    name = "API_NY.GDP.PCAP.KD_DS2_en_csv_v2.csv"
    return as_zip(
        {
            f"Metadata_Indicator_{name}": quoted([["INDICATOR_CODE", "INDICATOR_NAME"], series]),
            name: quoted(data),
            f"Metadata_Country_{name}": quoted(regions),
        }
    )


def databank_rows():
    series = {"NY.GDP.PCAP.KD": "GDP per capita", "NE.GDI.TOTL.ZS": "Investment (% of GDP)"}
    keys = ["Country Name", "Country Code", "Series Name", "Series Code"]
    return [
        [*keys, *(f"{year} [YR{year}]" for year in YEARS)],
        *(
            [name, code, title, key, *spell(VALUES[k, i], "..")]
            for i, (code, name) in enumerate(NAMES.items())
            for k, (key, title) in enumerate(series.items())
        ),
        *[[""] * 16] * 3,
        ["Data from database: World Development Indicators", *[""] * 15],
        ["Last Updated: 06/28/2024", *[""] * 15],
    ]


def databank_zip():
    metadata = [["Code", "License Type", "Long definition"], ["NY", "CC BY-4.0", "Words. " * 900]]
    return as_zip(
        {"1f_Data.csv": as_csv(databank_rows()), "1f_Series - Metadata.csv": as_csv(metadata)}
    )


def eurostat_flags(i):
    return ["b" if (i, t) == (0, 3) else "c" if (i, t) == (3, 5) else "" for t in range(11)] + [
        "ep"
    ]


def eurostat_series():
    for unit, scale in [("CLV10_MEUR", 1), ("CP_MEUR", 2)]:
        for k, item in enumerate(["B1GQ", "P3"]):
            for i, geo in enumerate(GEO):
                yield ["A", unit, item, geo], scale * VALUES[k, i], eurostat_flags(i)


def eurostat_tsv():
    lines = ["\t".join(["freq,unit,na_item,geo\\TIME_PERIOD", *(f"{year} " for year in YEARS)])]
    for key, values, flags in eurostat_series():
        cells = map(" ".join, zip(spell(values, ":"), flags, strict=True))
        lines.append("\t".join([",".join(key), *cells]))
    return gzip.compress("\r\n".join(lines).encode())


def eurostat_sdmx():
    names = "DATAFLOW,LAST UPDATE,freq,unit,na_item,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG,CONF_STATUS"
    rows = [
        ["ESTAT:NAMA_10_GDP(1.0)", "21/06/24 23:00:00", *key, year, value, flag, ""]
        for key, values, flags in eurostat_series()
        for year, value, flag in zip(YEARS, spell(values, ""), flags, strict=True)
        if value or flag
    ]
    return as_csv([names.split(","), *rows]).encode()


def eurostat_workbook(codes=False, flags=True):
    def with_flags(values, marks):
        pairs = zip(values, marks, strict=True)
        return [cell or None for pair in pairs for cell in pair] if flags else values

    def sheet(k):
        stubs = ["GEO (Codes)", "GEO (Labels)"][not codes :]
        return [
            ["Data extracted on 21/06/2024 10:15:00 from [ESTAT]"],
            ["Dataset: ", "GDP and main components [nama_10_gdp]"],
            *(["Last updated: ", "20/06/2024 23:00"], []),
            ["Time frequency", None, "Annual"],
            *(["Unit of measure", None, "Chain linked volumes (2010), million euro"], []),
            [*["TIME"] * len(stubs), *with_flags(list(map(str, YEARS)), [""] * 12)],
            stubs,
            *(
                [
                    *geo[not codes :],
                    *with_flags([":" if x != x else x for x in VALUES[k, i]], eurostat_flags(i)),
                ]
                for i, geo in enumerate(GEO.items())
            ),
            *([], ["Special value"], [":", "not available"], ["Available flags:"]),
            *(["ep", "estimated, provisional"], ["b", "break in time series"]),
        ]

    summary = [["GDP and main components"], [], [None, "Contents", "Time frequency"]]
    return as_workbook(
        {
            "Summary": [*summary, *([None, f"Sheet {k}", "Annual"] for k in (1, 2))],
            "Structure": [["Dimension", "Position"], *(["Time", str(year)] for year in YEARS)],
            "Sheet 1": sheet(0),
            "Sheet 2": sheet(1),
        }
    )


def oecd_sdmx():
    names = (
        "STRUCTURE,STRUCTURE_ID,STRUCTURE_NAME,ACTION,REF_AREA,Reference area,FREQ,Frequency of "
        "observation,MEASURE,Measure,TIME_PERIOD,Time period,OBS_VALUE,Observation value,"
        "OBS_STATUS,Observation status,UNIT_MULT,Unit multiplier"
    )
    flow = ["DATAFLOW", "OECD.SDD.STES:DSD_KEI@DF_KEI(4.0)", "Key indicators, short-term", "I"]
    rows = [
        [*flow, *area, *freq, *measure, period, "", value, "", "A", "Normal value", 0, "Units"]
        for k, measure in enumerate([("IRLT", "Long-term rates"), ("IR3TIB", "Short-term rates")])
        for i, area in enumerate(NAMES.items())
        for freq, periods in [(("Q", "Quarterly"), QUARTERS), (("A", "Annual"), YEARS)]
        for period, value in zip(periods, spell(VALUES[k, i], ""), strict=True)
    ]
    order = np.random.default_rng(3).permutation(len(rows))
    return as_csv([names.split(","), *(rows[place] for place in order)]).encode()


def weo_text():
    names = "WEO Country Code,ISO,WEO Subject Code,Country,Subject Descriptor,Units,Scale"
    rows = [
        [*names.split(","), "Country/Series-specific Notes", *YEARS, "Estimates Start After", ""]
    ]
    for i, (code, name) in enumerate(NAMES.items()):
        for k, subject in enumerate(["NGDP_RPCH", "GGXWDG_NGDP"]):
            about = [f"Output, measure {k}", "Percent", "", f"Source: office {k}, since {1990 + i}"]
            cells = spell(VALUES[k, i], "n/a" if i == 1 else "--", "{:,.3f}")
            rows.append([111 + i, code, subject, name, *about, *cells, LAST_OBSERVED[i], ""])
    rows += [[], ["International Monetary Fund, World Economic Outlook Database, April 2024"]]
    return as_csv(rows, delimiter="\t").encode("utf-16-le")


def fred(quarterly=False):
    dates = pd.date_range("1959-03", periods=len(LEVELS), freq="3MS" if quarterly else "MS")
    codes = list(FRED_CODES.values())
    above = (
        [["factors", *[1] * 7], ["transform", *codes]] if quarterly else [["Transform:", *codes]]
    )
    rows = [[f"{day.month}/1/{day.year}", *own] for day, own in zip(dates, LEVELS, strict=True)]
    return as_csv([["sasdate", *FRED_CODES], *above, *rows, [""] * 8]).encode()


def french_table(title, names, dates, values):
    rows = (
        ",".join([f"{date:6}", *spell(own, " -99.99", "{:7.2f}")])
        for date, own in zip(dates, values, strict=False)
    )
    return "\r\n".join([*filter(None, [title]), "," + ",".join(names), *rows]) + "\r\n\r\n"


def french_industries():
    text = (
        "This file was created using the 200112 CRSP database.\r\n"
        "It contains value-, equal-, and other-weighted returns, by industry, for each month.\r\n"
        "\r\nMissing data are indicated by -99.99 or -999.\r\n\r\n\r\n"
    )
    names = [f"{name:5}" for name in INDUSTRIES]
    for title, dates, values in [
        ("Average Value Weighted Returns -- Monthly", MONTHS, RETURNS[0]),
        ("Average Equal Weighted Returns -- Monthly", MONTHS, RETURNS[1]),
        ("Average Value Weighted Returns -- Annual", [2000, 2001], RETURNS[2]),
    ]:
        text += french_table(f"  {title}", names, dates, values) + "\r\n"
    return as_zip({"49_Industry_Portfolios.CSV": text + "Copyright 2002 A. Nobody\r\n"})


def french_factors(names=("Mkt-RF", "SMB", "HML", "RF")):
    values = RETURNS[2][:, : len(names)]
    text = (
        "This file was created by CMPT_ME_BEME_RETS using the 200112 CRSP database.\r\n"
        "The 1-month TBill return is from Somebody and Associates, Inc.\r\n\r\n"
        + french_table("", names, MONTHS, values)
        + french_table(" Annual Factors: January-December ", names, [2000, 2001], values)
    )
    return as_zip({"F-F_Research_Data_Factors.CSV": text + "Copyright 2002 A. Nobody\r\n"})


FILES = {
    "API_NY.GDP.PCAP.KD_DS2_en_csv_v2.zip": wdi_zip,
    "P_Data_Extract_From_WDI.zip": databank_zip,
    "estat_nama_10_gdp.tsv.gz": eurostat_tsv,
    "estat_nama_10_gdp_en.csv": eurostat_sdmx,
    "nama_10_gdp_spreadsheet.xlsx": eurostat_workbook,
    "OECD.SDD.STES,DSD_KEI@DF_KEI.csv": oecd_sdmx,
    "WEOApr2024all.xls": weo_text,
    "current.csv": fred,
    "49_Industry_Portfolios_CSV.zip": french_industries,
    "F-F_Research_Data_Factors_CSV.zip": french_factors,
}
