"""Working on a few units at a time gives the answers of working on all of them at once."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.nonstationary import assumptions, estimator
from panelformula.portfolio import market


@pytest.fixture
def ragged():
    rng, shape = np.random.default_rng(0), (23, 60)
    x, noise = rng.normal(size=(2, *shape))
    common = np.broadcast_to(rng.normal(size=shape[1]), shape)
    columns = {"x": x.cumsum(1), "y": (x + noise + common).cumsum(1), "r": noise / 50, "f": common}
    data = pd.DataFrame({name: grid.ravel() for name, grid in columns.items()})
    data["i"], data["t"] = np.indices(shape).reshape(2, -1)
    data.loc[data["i"] == 9, "x"] = 1.0
    return data.query("t != 30").sample(frac=0.9, random_state=0)


def test_nonstationary(ragged, monkeypatch):
    def read():
        with pytest.warns(pfm.PanelWarning):
            fit = pfm.panel("y ~ x | nonstationary()", ragged, "i", "t").fit()
        units = fit._estimate.units
        parts = units.ols_gaps, units.gls_gaps, units.spurious_covariance()
        return np.append(assumptions._persistent_share(fit._estimate), np.concatenate(parts, None))

    whole = read()
    for module in (assumptions, estimator):
        monkeypatch.setattr(module, "CACHED_CELLS", 250)
    assert_allclose(read(), whole, rtol=1e-9)


def test_portfolio(ragged, monkeypatch):
    def read():
        panel = pfm.panel("r ~ x + f + x:f | portfolio(risk_aversion=5)", ragged, "i", "t")._panel
        return np.concatenate([panel.y[None], panel.x])

    whole = read()
    monkeypatch.setattr(market, "CACHED_CELLS", 250)
    assert_allclose(read(), whole, atol=1e-14)
