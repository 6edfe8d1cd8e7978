"""A rejection of cointegration says when slow reversion would explain it."""

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.simulate.draws import autoregress


@pytest.mark.parametrize(("root", "is_narrow"), [(0.5 ** (1 / 6), True), (1, False)])
def test_a_rejection_that_slow_reversion_explains_says_so(root, is_narrow):
    shocks = np.random.default_rng(0).standard_normal((2, 100, 300))
    x, errors = shocks[0, :, 200:].cumsum(axis=1), autoregress(shocks[1], root)[:, 200:]
    index = pd.MultiIndex.from_product([range(100), range(100)])
    data = pd.DataFrame({"y": (x + errors).ravel(), "x": x.ravel()}, index)
    test = pfm.panel("y ~ x | nonstationary()", data).fit().test_cointegration(half_life=2.5)
    assert test.pvalue < 0.05
    assert any("with half_life=5 " in note for note in test.notes) == is_narrow
