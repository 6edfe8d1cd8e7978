from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from storable import assert_storable

import panelformula as pfm

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def cigar():
    return pfm.datasets.load("cigar")


@pytest.fixture
def produc():
    return pfm.datasets.load("produc")


@pytest.fixture
def cigar_gaps():
    """The cigarette panel with 70 rows and 12 prices removed, and its rows shuffled."""
    return pd.read_csv(Path(__file__).parent / "reference" / "cigar_gaps.csv")


@pytest.fixture
def stock_prices():
    """Daily prices of 20 US stocks, from skfolio's files; .ci/run shows how to fetch them."""
    try:
        path = distribution("skfolio").locate_file("skfolio/datasets/data/sp500_dataset.csv.gz")
    except PackageNotFoundError:
        pytest.skip("skfolio is not installed")
    return pd.read_csv(path, index_col="Date", parse_dates=True)


@pytest.fixture(autouse=True)
def _fits_can_be_saved(monkeypatch):
    """Check the first fit of every test, so that each option with a test is known to save."""
    deliver = pfm.PanelModel._deliver

    def check_once(model, results):
        pfm.PanelModel._deliver = deliver
        assert_storable(results)
        return deliver(model, results)

    monkeypatch.setattr(pfm.PanelModel, "_deliver", check_once)
