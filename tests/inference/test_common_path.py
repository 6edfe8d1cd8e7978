"""A dynamic mean group with time effects says when a common path biases it."""

import warnings

import pytest

import panelformula as pfm

CLAUSES = "fe(entity, time) | mean_group()"


def test_trending_series_warn_before_and_after_the_correction_and_lead_to_averages():
    model = pfm.panel(f"log(sales) ~ lag(log(sales)) | {CLAUSES}", pfm.datasets.load("cigar"))
    with pytest.warns(pfm.InferenceWarning, match="Expect an upward bias"):
        results = model.fit()
    with pytest.warns(pfm.InferenceWarning, match="The correction leaves an upward bias"):
        results.bias_corrected()
    assert results.diagnose().recommendation.endswith("| cce() | mean_group()")


def test_growth_rates_that_share_little_do_not():
    formula = f"diff(log(rgdpna)) ~ lag(diff(log(rgdpna))) | {CLAUSES}"
    with warnings.catch_warnings(record=True, action="always") as heard:
        pfm.panel(formula, pfm.datasets.load("pwt")).fit()
    assert not any("upward bias" in str(item.message) for item in heard)
