"""Refits that start from the full robust fit end where a fresh search does."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.estimators.effects import Effects
from panelformula.estimators.interactive import refit_robust_slopes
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


@pytest.mark.parametrize("effects", [Effects(), Effects(entity=True, time=True)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_quick_refit_has_the_slopes_of_the_whole_one(panel, effects, is_weighted):
    if is_weighted:
        panel = replace(panel, weights=panel.mask * np.linspace(1, 3, 30)[:, None])
    start, part = start_of(fit_robust(panel, effects, 1)[0]), panel.select(slice(28))
    whole = fit_robust(part, effects, 1, start=start)[0]
    np.testing.assert_allclose(refit_robust_slopes(part, effects, 1, start).params, whole.params)


@pytest.mark.parametrize(
    "part", [{"periods": slice(13)}, {"units": slice(15)}, {"units": np.r_[0, :29]}]
)
def test_halves_and_bootstrap_draws_are_searched_afresh(panel, part):
    effects, half = Effects(entity=True), panel.select(**part)
    start = start_of(fit_robust(panel, effects, 1)[0])
    fresh, resumed = (fit_robust(half, effects, 1, start=s)[0] for s in (None, start))
    assert resumed.params == fresh.params
