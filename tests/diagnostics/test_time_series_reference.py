"""The published tests against R's plm; tests/reference/time_series.R makes the values."""

import functools
import json
from pathlib import Path

import pytest

import panelformula as pfm

_FILE = Path(__file__).parents[1] / "reference" / "time_series.json"
CASES = json.loads(_FILE.read_text(encoding="utf-8"))["cases"]


@functools.cache
def fit(name, keys, query, formula):
    data = pfm.datasets.load(name)
    return pfm.panel(formula, data.query(query) if query else data, *keys).fit()


def label(case):
    return "-".join(map(str, [case["data"], bool(case["query"]), *case["options"].values()]))


@pytest.mark.parametrize("case", CASES, ids=label)
def test_equals_plm(case):
    results = fit(case["data"], tuple(case["keys"]), case["query"], case["formula"])
    draws = {"replications": 2} if case["test"] == "test_unit_root" else {}
    test = getattr(results, case["test"])(**case["options"], **draws)
    assert test.statistic == pytest.approx(case["statistic"], rel=1e-7)
    if "pvalue" in case:
        published = test.details.get("published_pvalue", test.pvalue)
        assert published == pytest.approx(case["pvalue"], rel=1e-5)
