"""The search in a few dimensions ends where the search in all of them does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.numerics import profile_newton


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("terms", ["y ~ x1 + x2", "y ~ x1 + x2 - 1", "y ~ 1 | fe(entity)"])
@pytest.mark.parametrize("strength", [1, 0.1])
def test_compression_changes_no_minimum(monkeypatch, seed, terms, strength):
    rng = np.random.default_rng(seed)
    loadings, factors = rng.normal(1, 1, (100, 2)), rng.standard_normal((2, 85)).cumsum(axis=1) / 3
    common = loadings @ factors
    x = common + loadings[:, :1] + rng.standard_normal((2, 100, 85))
    y = 20 * seed + x[0] - x[1] + strength * common + rng.standard_normal((100, 85))
    grids = [y, *x, *np.indices(y.shape)]
    data = dict(zip(["y", "x1", "x2", "i", "t"], np.reshape(grids, (5, -1)), strict=True))
    model = pfm.panel(f"{terms} | factors(2)", pd.DataFrame(data), "i", "t")
    quick = model.fit(cov_type="clustered")
    monkeypatch.setattr(profile_newton, "_SPARE_DIMENSIONS", 1000)
    full = model.fit(cov_type="clustered")
    assert quick.ssr == pytest.approx(full.ssr, rel=1e-10)
    assert_allclose(quick.params.filter(like="x"), full.params.filter(like="x"), rtol=1e-6)


def test_products_match_their_definition_with_a_constant_and_unlike_scales():
    rng = np.random.default_rng(0)
    grids = rng.standard_normal((4, 30, 8)) * np.array([1e9, 1, 1, 1e-6])[:, None, None]
    grids[1] = 0.3
    products = profile_newton.ProfileObjective.from_grids(grids[0], grids[1:]).products
    for j, k in np.ndindex(4, 4):
        expected = grids[j].T @ grids[k] + grids[k].T @ grids[j]
        assert np.abs(products[j, k] - expected).max() < 1e-12 * np.abs(expected).max()
