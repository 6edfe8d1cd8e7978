import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special

from panelformula.long_memory import arfima
from panelformula.long_memory.chebyshev import gram_curves
from panelformula.numerics.fractional import fractional_difference, log_difference
from panelformula.numerics.interval_search import minimise
from panelformula.numerics.unit_regressions import sweep


@given(st.floats(-0.9, 2.5), st.integers(1, 70))
def test_filter_is_the_binomial_sum(d, length):
    x = np.random.default_rng(length).standard_normal(length)
    expected = [
        sum((-1) ** j * special.binom(d, j) * x[t - j] for j in range(t + 1)) for t in range(length)
    ]
    np.testing.assert_allclose(fractional_difference(x, d), expected, atol=1e-11)


def test_each_row_takes_its_own_order():
    x = np.random.default_rng(0).standard_normal((3, 40))
    filtered = fractional_difference(x, np.array([0, 1, -1]))
    np.testing.assert_allclose(filtered, [x[0], np.diff(x[1], prepend=0), x[2].cumsum()])


def test_log_difference_is_the_derivative_in_the_order():
    x = np.random.default_rng(0).standard_normal(50)
    slope = (fractional_difference(x, 0.4 + 1e-6) - fractional_difference(x, 0.4 - 1e-6)) / 2e-6
    np.testing.assert_allclose(log_difference(fractional_difference(x, 0.4)), slope, atol=1e-7)


def test_impulse_response_inverts_the_whitening_filter():
    theta = np.array([0.7, 0.5, -0.3, 0.1])
    impulse = np.eye(1, 75)[0]
    expected = signal.lfilter([1], arfima.whitening_weights(theta, 75), impulse)
    np.testing.assert_allclose(arfima.impulse_response(theta, 75), expected, atol=1e-10)


def test_information_of_a_first_order_autoregression():
    cross = -np.log(1 - 0.6) / 0.6
    expected = [[np.pi**2 / 6, cross], [cross, 1 / (1 - 0.6**2)]]
    np.testing.assert_allclose(arfima.asymptotic_information(np.array([[1, 0.6]]))[0], expected)


def test_capping_leaves_stable_autoregressions_and_stabilises_others():
    xi, capped = arfima.cap_autoregression(np.array([[0.5, -0.3, 0.1], [1.2, 0.3, 0.2]]), 0.9)
    assert capped.tolist() == [False, True]
    np.testing.assert_allclose(xi[0], [0.5, -0.3, 0.1])
    assert np.abs(np.roots([1, *-xi[1]])).max() < 1


@pytest.mark.parametrize(("length", "memory"), [(30, 0.2), (5000, 1.5), (5000, 2.4)])
def test_interpolated_squares_are_accurate_over_their_whole_range(length, memory):
    x = fractional_difference(np.random.default_rng(0).standard_normal(length), 1 - memory)
    curves = gram_curves(
        lambda _, orders: fractional_difference(x, orders[:, None, None] - 1),
        (1, 1, length),
        (-1, 3),
    )
    points = np.linspace(-1, 3, 23)
    exact = (fractional_difference(x, points - 1) ** 2).sum(axis=1)
    np.testing.assert_allclose(curves(points[:, None]).ravel(), exact, rtol=1e-6)


def test_search_finds_the_global_minimum_its_rival_and_a_bound():
    def objective(x):
        x = np.broadcast_to(x, (len(x), 3))
        wells = (x[:, 0] ** 2 - 1) ** 2 + 0.1 * x[:, 0]
        return np.column_stack([wells, np.cosh(x[:, 1] - 0.3217), -x[:, 2]])

    minima = minimise(objective, (-2, 2))
    low, _, high = np.sort(np.roots([4, 0, -4, 0.1]))
    np.testing.assert_allclose(minima.point, [low, 0.3217, 2], atol=1e-7)
    np.testing.assert_allclose(minima.rival, [high, np.nan, np.nan], atol=1e-7)
    assert minima.converged


def test_sweep_is_least_squares_and_passes_over_zero_columns():
    data = np.random.default_rng(0).standard_normal((20, 4)) * [1, 1, 0, 1]
    swept, log_det = sweep((data.T @ data)[None])
    x = data[:, [1, 3]]
    coefs, rss, *_ = np.linalg.lstsq(x, data[:, 0], rcond=None)
    np.testing.assert_allclose(swept[0, 0], [rss[0], coefs[0], 0, coefs[1]])
    np.testing.assert_allclose(log_det, np.linalg.slogdet(x.T @ x)[1])
