"""The shipped data sets, with their sources and columns."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import resources

import pandas as pd

from panelformula.numerics.arguments import check_choice
from panelformula.report.summary import Summary


@dataclass(frozen=True)
class _Entry:
    title: str
    entity: str
    time: str
    citation: str
    columns: dict[str, str]


_CATALOGUE = {
    "castle": _Entry(
        "Castle-doctrine laws and crime in 50 US states, 2000 to 2010",
        "state",
        "year",
        "Cheng and Hoekstra (2013), Does strengthening self-defense law deter crime or escalate "
        "violence? Journal of Human Resources 48, from the FBI's Uniform Crime Reports; selected "
        "columns, as in Nick Huntington-Klein's package causaldata 0.1.5 (MIT licence).",
        {
            "state": "state code",
            "year": "year",
            "castle_law": "1 from the first full year of an expanded castle doctrine; it is still "
            "0 in the year in which the law took effect",
            "homicide": "homicides per 100,000 people",
            "robbery": "robberies per 100,000 people",
            "assault": "aggravated assaults per 100,000 people",
            "burglary": "burglaries per 100,000 people",
            "larceny": "larcenies per 100,000 people",
            "motor": "motor vehicle thefts per 100,000 people",
            "unemployment": "unemployment rate, in percent",
            "poverty": "poverty rate, in percent",
            "population": "the state's population weight, the same in every year",
        },
    ),
    "cigar": _Entry(
        "Cigarette demand in 46 US states, 1963 to 1992",
        "state",
        "year",
        "Baltagi and Levin (1992), Cigarette taxation: raising revenues and reducing consumption, "
        "Structural Change and Economic Dynamics 3; as in the R package plm.",
        {
            "state": "state code",
            "year": "year of the century, 63 to 92",
            "price": "price of a pack, in cents",
            "pop": "population, in thousands",
            "pop16": "population over 16, in thousands",
            "cpi": "consumer price index, 1983 = 100",
            "ndi": "disposable income per head, in dollars",
            "sales": "packs sold per head",
            "pimin": "lowest price of a pack in a neighbouring state",
        },
    ),
    "empluk": _Entry(
        "Employment in 140 UK firms, 1976 to 1984, unbalanced",
        "firm",
        "year",
        "Arellano and Bond (1991), Some tests of specification for panel data, Review of "
        "Economic Studies 58; as in the R package plm.",
        {
            "firm": "firm code",
            "year": "year",
            "sector": "industry code",
            "emp": "employment",
            "wage": "real wage",
            "capital": "capital stock",
            "output": "output of the industry",
        },
    ),
    "grunfeld": _Entry(
        "Investment of 10 US firms, 1935 to 1954",
        "firm",
        "year",
        "Grunfeld (1958), The determinants of corporate investment, University of Chicago; as "
        "in the R package plm.",
        {
            "firm": "firm code",
            "year": "year",
            "inv": "gross investment",
            "value": "market value of the firm",
            "capital": "stock of plant and equipment",
        },
    ),
    "parity": _Entry(
        "Exchange rates and prices in 17 OECD countries, 1973Q1 to 1998Q4",
        "country",
        "time",
        "Coakley, Fuertes and Smith (2006), Unobserved heterogeneity in panel time series "
        "models, Computational Statistics and Data Analysis 50; as in the R package plm.",
        {
            "country": "country code",
            "time": "quarter, 1 to 104",
            "ls": "log spot exchange rate against the US dollar",
            "lp": "log price level",
            "is": 'short-term interest rate; write Q("is") in a formula',
            "il": "long-term interest rate",
            "ld": "log price differential against the US",
            "uis": "US short-term interest rate",
            "uil": "US long-term interest rate",
        },
    ),
    "produc": _Entry(
        "Production in 48 US states, 1970 to 1986",
        "state",
        "year",
        "Munnell (1990), Why has productivity growth declined? Productivity and public "
        "investment, New England Economic Review; as in the R package plm.",
        {
            "state": "state name",
            "year": "year",
            "region": "census region code",
            "pcap": "public capital",
            "hwy": "public capital in highways and streets",
            "water": "public capital in water and sewers",
            "util": "other public buildings and structures",
            "pc": "private capital",
            "gsp": "gross state product",
            "emp": "non-agricultural employment",
            "unemp": "unemployment rate, in percent",
        },
    ),
    "pwt": _Entry(
        "Penn World Table 9.1, selected columns, 1960 to 2017, unbalanced",
        "isocode",
        "year",
        "Feenstra, Inklaar and Timmer (2015), The next generation of the Penn World Table, "
        "American Economic Review 105; as in the R package pwt9.",
        {
            "isocode": "three-letter country code",
            "country": "country name",
            "year": "year",
            "rgdpna": "real GDP at constant national prices, in millions of 2011 US dollars",
            "rnna": "capital stock at constant national prices, in millions of 2011 US dollars",
            "emp": "persons engaged, in millions",
            "pop": "population, in millions",
            "hc": "index of human capital",
            "csh_i": "share of gross capital formation in GDP, at current PPPs; it runs from -2.1 "
            "to 9.4, since 13 rows of four economies lie outside 0 to 1, so screen it before "
            "use",
        },
    ),
}


def names() -> list[str]:
    """Return the names of the shipped data sets.

    Examples
    --------
    >>> import panelformula as pfm
    >>> pfm.datasets.names()
    ['castle', 'cigar', 'empluk', 'grunfeld', 'parity', 'produc', 'pwt']
    """
    return list(_CATALOGUE)


def load(name: str) -> pd.DataFrame:
    """Return a shipped data set, with one row for each entity and period.

    Its ``attrs`` hold the ``"entity"`` and ``"time"`` columns' names, the ``"citation"``, and
    a description of the ``"columns"``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.datasets.load("cigar")
    >>> data.shape, data.attrs["entity"], data.attrs["time"]
    ((1380, 9), 'state', 'year')
    """
    entry = _CATALOGUE[check_choice("The data set", name, _CATALOGUE)]
    with (resources.files("panelformula.datasets") / f"{name}.csv").open(encoding="utf-8") as file:
        data = pd.read_csv(file)
    data.attrs.update(vars(entry), columns=dict(entry.columns))
    return data


def describe(name: str) -> Summary:
    """Return a data set's columns and citation, ready to print.

    Examples
    --------
    >>> import panelformula as pfm
    >>> "Grunfeld (1958)" in str(pfm.datasets.describe("grunfeld"))
    True
    """
    entry = _CATALOGUE[check_choice("The data set", name, _CATALOGUE)]
    index = f"Index: entity={entry.entity!r}, time={entry.time!r}."
    return Summary(entry.title, entry.columns, notes=[index, f"Source: {entry.citation}"])
