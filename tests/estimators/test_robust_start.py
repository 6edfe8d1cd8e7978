"""Refits that start from the full robust fit end where a fresh search does."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.estimators.effects import Effects
from panelformula.estimators.robust_factors import fit_robust
from panelformula.estimators.robust_start import start_of


@pytest.fixture(scope="module")
def panel():
    return pfm.panel("y ~ x", pfm.simulate.factor_panel(30, 25, n_factors=2, missing=0.1))._panel


@pytest.mark.parametrize("effects", [Effects(entity=True), Effects(entity=True, time=True)])
def test_leaving_units_out_gives_the_same_fit_from_either_start(panel, effects):
    full = fit_robust(panel, effects, 2)[0]
    units = np.random.default_rng(0).permutation(30)[:27]
    drawn = replace(panel.select(units), entities=pd.RangeIndex(27))
    np.testing.assert_array_equal(start_of(full).locate(drawn)[0], units)
    fresh, resumed = (fit_robust(drawn, effects, 2, start=s)[0] for s in (None, start_of(full)))
    assert abs(resumed.params - fresh.params) < 0.01 * abs(fresh.params - full.params)


@pytest.mark.parametrize(
    "part", [{"periods": slice(13)}, {"units": slice(15)}, {"units": np.r_[0, :29]}]
)
def test_halves_and_bootstrap_draws_are_searched_afresh(panel, part):
    effects, half = Effects(entity=True), panel.select(**part)
    start = start_of(fit_robust(panel, effects, 1)[0])
    fresh, resumed = (fit_robust(half, effects, 1, start=s)[0] for s in (None, start))
    assert resumed.params == fresh.params
