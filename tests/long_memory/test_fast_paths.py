"""The shortcuts of the restricted likelihood give what the plain formulas give."""

import numpy as np
import pytest
from scipy import linalg

from panelformula.long_memory.arfima import filter_both_ways
from panelformula.long_memory.order_grid import OrderGrid
from panelformula.numerics.filter_bank import FilterBank
from panelformula.numerics.fractional import fractional_difference, fractional_weights
from panelformula.numerics.unit_regressions import regress_units


def plain_grams(series, mask, order, lags):
    filtered = fractional_difference(series, order - 1)
    padded = np.pad(filtered, ((0, 0), (0, 0), (lags, 0)))
    columns = [padded[..., lags - lag :][..., : mask.shape[1]] for lag in range(lags + 1)]
    columns = np.concatenate(columns) * mask
    return np.einsum("ant,bnt->nab", columns, columns)


def assert_curves_match(curves, series, mask, bounds, lags):
    for order in np.linspace(*bounds, 9):
        exact = plain_grams(series, mask, order, lags)
        sizes = np.sqrt(np.einsum("naa->na", exact))
        gaps = curves(np.array([[order]]))[0] - exact
        assert np.abs(gaps / sizes[:, :, None] / sizes[:, None]).max() < 1e-6


@pytest.mark.parametrize("length", [7, 40, 97, 350])
@pytest.mark.parametrize("orders", [[1.0], [2.0], [-0.4], np.linspace(-1.25, -0.25, 20)])
def test_a_bank_applies_each_filter(length, orders):
    values = np.random.default_rng(0).standard_normal((2, 3, length))
    weights = fractional_weights(np.array(orders), length)
    exact = [values @ np.triu(linalg.toeplitz(row)) for row in weights]
    np.testing.assert_allclose(FilterBank(weights).apply(values), exact, atol=1e-8)


def test_a_bank_applies_filters_that_have_nothing_in_common():
    rng = np.random.default_rng(0)
    values, weights = rng.standard_normal((3, 75)), rng.standard_normal((4, 75))
    exact = [values @ np.triu(linalg.toeplitz(row)) for row in weights]
    np.testing.assert_allclose(FilterBank(weights).apply(values), exact, atol=1e-10)


@pytest.mark.parametrize(("length", "n_filters"), [(30, 1), (30, 3), (320, 1)])
def test_filtering_both_ways_is_a_symmetric_toeplitz_product(length, n_filters):
    rng = np.random.default_rng(0)
    values, weights = rng.standard_normal((2, 3, length)), rng.random((2, n_filters, length))
    weights[..., 0] = 0
    matrices = [[linalg.toeplitz(rows[unit % n_filters]) for unit in range(3)] for rows in weights]
    exact = np.einsum("knts,mns->kmnt", matrices, values)
    np.testing.assert_allclose(filter_both_ways(values, weights), exact, atol=1e-10)


@pytest.mark.parametrize(
    ("length", "bounds", "lags"),
    [(25, (-0.25, 1.75), 2), (60, (0.2, 0.7), 0), (60, (0, 1.5), 1), (3000, (-1, 3), 0)],
)
def test_curves_of_units_that_end_at_different_times(length, bounds, lags):
    mask = np.arange(length) < length - np.array([[0], [9]])
    noise = np.random.default_rng(0).standard_normal((2, 2, length))
    series = fractional_difference(noise, np.array([[0.8], [-0.4]])) * mask
    curves = OrderGrid(bounds, length, 1, lags).curves(series, mask)
    assert_curves_match(curves, series, mask, bounds, lags)


@pytest.mark.parametrize("lags", [0, 2])
@pytest.mark.parametrize("loading", [1, 1e7])
def test_combined_curves_survive_a_factor_that_dwarfs_the_errors(lags, loading):
    rng, bounds, mask = np.random.default_rng(0), (-0.25, 1.75), np.ones((3, 50), dtype=bool)
    own, common = rng.standard_normal((2, 3, 50)), rng.standard_normal((2, 50))
    own[0, 1] += loading * common[0]
    mixing = np.tile(np.eye(4), (3, 1, 1)) + np.triu(rng.standard_normal((3, 4, 4)), 1)
    mixing[:, 0, 1:], mixing[1, 2, 0] = 0, -loading
    stacked = np.concatenate([own, np.broadcast_to(common[:, None], (2, 3, 50))])
    grid = OrderGrid(bounds, 50, 1, lags)
    curves = grid.combined(grid.curves(own, mask), own, common, mixing)
    assert_curves_match(curves, np.einsum("int,nij->jnt", stacked, mixing), mask, bounds, lags)


def test_regressors_that_all_units_share_fit_as_copies_of_them_do():
    rng = np.random.default_rng(0)
    y, shared = rng.standard_normal((2, 60, 30)), rng.standard_normal((3, 1, 30))
    shared[2] = 1e6 * shared[0]
    fit, plain = regress_units(y, shared), regress_units(y, shared.repeat(60, axis=1))
    for name in ("resid", "coefs", "inverse", "rank"):
        np.testing.assert_allclose(getattr(fit, name), getattr(plain, name), atol=1e-10)


def test_many_unit_regressions_in_blocks_with_shared_and_collinear_regressors():
    rng = np.random.default_rng(0)
    y, own = rng.standard_normal((1, 130, 900)), rng.standard_normal((2, 130, 900))
    shared = 1e6 * rng.standard_normal((1, 1, 900))
    own[0, 5], own[1, 70] = 0, 3 * own[0, 70]
    fit = regress_units(y, own, shared)
    assert np.flatnonzero(fit.rank < 3).tolist() == [5, 70]
    for unit in (0, 5, 69, 70, 129):
        x = np.vstack([own[:, unit], shared[0]]).T
        resid = y[0, unit] - x @ np.linalg.lstsq(x, y[0, unit])[0]
        np.testing.assert_allclose(fit.resid[0, unit], resid, atol=1e-8)
        basis = x @ fit.root[unit]
        assert np.sum(basis**2) == pytest.approx(fit.rank[unit])
