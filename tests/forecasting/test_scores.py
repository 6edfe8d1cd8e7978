import numpy as np
import pytest
from scipy import special, stats

from panelformula.forecasting.benchmarks import _row_quantiles
from panelformula.forecasting.scores import ScoredCells


def cells(n_periods, n_units, overlap=1):
    periods = np.tile(np.arange(n_periods), n_units)
    return ScoredCells(periods, np.ones(len(periods)), overlap)


def test_one_step_breaches_get_the_t_test_of_the_periods_on_the_logit_scale():
    flags = 1.0 * (np.random.default_rng(0).random((30, 20)) < 0.15)
    shares, test = flags.mean(axis=0), cells(20, 30).test_share(flags.ravel(), 0.1)
    mean = shares.mean()
    statistic = (special.logit(mean) - special.logit(0.1)) * mean * (1 - mean) / stats.sem(shares)
    assert test.statistic == pytest.approx(statistic)
    assert test.pvalue == pytest.approx(2 * stats.t.sf(abs(statistic), 19))


def test_without_a_breach_each_period_is_one_trial():
    assert cells(40, 5).test_share(np.zeros(200), 0.1).pvalue == pytest.approx(2 * 0.9**40)
    assert cells(40, 5, 4).test_share(np.zeros(200), 0.1).pvalue == pytest.approx(2 * 0.9**10)


def test_overlapping_common_shocks_leave_the_size_near_five_percent():
    rng, scored = np.random.default_rng(0), cells(40, 10, overlap=4)
    shocks = rng.standard_normal((1000, 43))
    common = sum(shocks[:, k : k + 40] for k in range(4))
    draws = common[:, None, :] + rng.standard_normal((1000, 10, 40))
    size = np.mean([scored.test_zero_mean(draw.ravel()).pvalue < 0.05 for draw in draws])
    assert 0.03 < size < 0.08


def test_the_benchmarks_quantiles_are_numpys():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((30, 12)) < 0.4, np.nan, rng.standard_normal((30, 12)))
    expected = np.nanquantile(values, [0.05, 0.4, 0.9], axis=1, method="weibull").T
    np.testing.assert_allclose(_row_quantiles(values, [0.05, 0.4, 0.9]), expected)
