"""A jackknife that makes the process explosive says so."""

import warnings

import pytest

import panelformula as pfm


def test_an_explosive_root_at_horizon_zero_warns_and_its_remedy_does_not():
    cigar = pfm.datasets.load("cigar")
    with pytest.warns(pfm.InferenceWarning, match="overcorrects the lags of the response"):
        pfm.panel("log(sales) ~ log(price / cpi) | cce() | horizons(1)", cigar).fit()
    remedy = 'log(sales) ~ diff(log(price / cpi)) | cce() | horizons(1, form="change")'
    with warnings.catch_warnings(action="error", category=pfm.InferenceWarning):
        pfm.panel(remedy, cigar).fit()
