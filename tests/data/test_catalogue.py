"""The descriptions of the shipped data sets agree with the data."""

import pytest

import panelformula as pfm


@pytest.mark.parametrize("name", pfm.datasets.names())
def test_every_column_is_described(name):
    data = pfm.datasets.load(name)
    assert set(data.attrs["columns"]) == set(data.columns)


def test_the_investment_share_states_its_range():
    pwt = pfm.datasets.load("pwt")
    share, text = pwt["csh_i"].dropna(), pwt.attrs["columns"]["csh_i"]
    assert f"from {share.min():.1f} to {share.max():.1f}" in text
    assert f"{(~share.between(0, 1)).sum()} rows" in text
