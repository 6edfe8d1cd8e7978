"""The default cointegration test, the bootstrap Engle-Granger test, and the two intervals."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from statsmodels.tsa.stattools import coint

import panelformula as pfm
from panelformula.simulate.draws import autoregress


def fit(errors, k=2, seed=0, slopes=1.0, method="variogram"):
    """Fit y = slopes·Σx + errors, where the regressors are random walks with a drift."""
    n, periods = errors.shape
    x = np.random.default_rng([seed, 1]).normal(0.2, 1, (k, n, periods)).cumsum(axis=-1)
    columns = {f"x{j}": x[j].ravel() for j in range(k)}
    index = pd.MultiIndex.from_product([range(n), range(periods)])
    data = pd.DataFrame({"y": (slopes * x.sum(axis=0) + errors).ravel(), **columns}, index)
    return pfm.panel(f"y ~ {' + '.join(columns)} | nonstationary(method='{method}')", data).fit()


def reverting(root, n, periods, seed=0):
    shocks = np.random.default_rng(seed).standard_normal((n, periods + 200))
    return autoregress(shocks, root)[:, 200:]


def test_unit_statistics_against_dense_covariances_with_holes():
    data = pfm.simulate.trapani(5, 80, n_regressors=2, missing=0.1).drop(30, level="time")
    test = pfm.panel("y ~ x1 + x2 | nonstationary()", data).fit().test_cointegration(half_life=5)
    rng, pvalues = np.random.default_rng(0), test.table["pvalue"]
    for unit, frame in data.groupby("entity"):
        time, size = frame.index.get_level_values("time").to_numpy(), len(frame)
        cosines = np.cos(np.pi * np.outer(np.arange(1, 15), np.arange(size) + 0.5) / size)
        weights = linalg.null_space((cosines @ frame[["x1", "x2"]].to_numpy()).T).T @ cosines
        null = 0.5 ** (np.abs(np.subtract.outer(time, time)) / 7.5) / (1 - 0.5 ** (2 / 7.5))
        null, walk = (weights @ cov @ weights.T for cov in (null, np.minimum.outer(time, time)))
        draws = rng.multivariate_normal(np.zeros(12), null, 20_000)
        z = np.vstack([weights @ frame["y"], draws])
        top, bottom = (np.sum(z @ np.linalg.inv(cov) * z, axis=1) for cov in (null, walk))
        assert test.table.loc[unit, "statistic"] == pytest.approx(top[0] / bottom[0])
        assert pvalues[unit] == pytest.approx(np.mean(top / bottom > top[0] / bottom[0]), abs=0.015)
    combined = stats.combine_pvalues(2 * pvalues[pvalues <= 0.5])
    assert (test.statistic, test.pvalue) == pytest.approx((combined.statistic, combined.pvalue))


def test_unit_pvalues_are_uniform_at_one_and_a_half_times_the_half_life():
    test = fit(reverting(0.5 ** (1 / 9), 1500, 60)).test_cointegration()
    assert test.half_life == 6
    assert stats.kstest(test.table["pvalue"], "uniform").pvalue > 0.01


@pytest.mark.parametrize(("n", "periods", "k"), [(144, 58, 2), (50, 100, 3)])
def test_power_with_several_regressors(n, periods, k):
    assert fit(reverting(1, n, periods), k).test_cointegration().pvalue < 0.05
    assert fit(reverting(0.5, n, periods), k).test_cointegration().pvalue > 0.5


def test_stated_power_is_the_rate_of_rejection():
    tests = [fit(reverting(1, 6, 30, s), 1, s).test_cointegration() for s in range(80)]
    rejected = np.mean([test.pvalue <= 0.05 for test in tests])
    assert np.mean([test.power for test in tests]) == pytest.approx(rejected, abs=0.15)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_bootstrap_engle_granger_has_statsmodels_statistics():
    data = pfm.simulate.trapani(5, 60, n_regressors=2, autocorrelation=0.5)
    results = pfm.panel("y ~ x1 + x2 | nonstationary()", data).fit()
    table = results.test_cointegration("engle-granger", replications=19).table
    expected = [coint(f["y"], f[["x1", "x2"]], maxlag=3)[0] for _, f in data.groupby("entity")]
    assert table["statistic"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("persistence", [0, 0.5, -0.3])
def test_bootstrap_engle_granger_has_uniform_pvalues_in_a_short_panel(persistence):
    results = fit(reverting(persistence, 250, 30).cumsum(axis=1))
    test = results.test_cointegration("engle-granger", replications=39)
    assert test.table["pvalue"].mean() == pytest.approx(0.51, abs=0.06)
    assert test.pvalue > 0.025


def test_asymptotic_engle_granger_warns_in_a_short_panel():
    with pytest.warns(pfm.InferenceWarning, match="far too often"):
        fit(reverting(1, 46, 30)).test_cointegration("engle-granger-asymptotic")


@pytest.mark.parametrize("share", [0, 0.4, 1])
def test_intervals_close_in_on_the_truth(share):
    errors, count = reverting(0.3, 1500, 80), int(1500 * share)
    errors[:count] = reverting(1, 1500, 80)[:count]
    slopes = np.random.default_rng(1).normal(1, 0.7, (1500, 1))
    results = fit(errors, 1, slopes=slopes)
    low, high = results.conf_int_spurious_fraction(alpha=0.01)
    assert share - 0.3 < low <= share <= high < share + 0.3
    low, high = results.conf_int_slope_variance(alpha=0.01).loc["x0"]
    assert 0.35 < low < 0.49 < high < 0.65


def test_slope_variance_interval_is_the_textbook_one_without_noise():
    slopes = stats.norm.ppf(np.linspace(0.05, 0.95, 12))[:, None]
    limits = fit(1e-6 * reverting(0, 12, 60), 1, slopes=slopes).conf_int_slope_variance(0.1)
    expected = 11 * slopes.var(ddof=1) / stats.chi2.ppf([0.95, 0.05], 11)
    assert limits.loc["x0"].to_numpy() == pytest.approx(expected, rel=1e-4)


def test_dependence_is_tested_on_innovations():
    walks = reverting(1, 30, 80)
    test = fit(walks).test_cross_dependence("lm")
    assert test.mean_absolute_correlation == pytest.approx(np.sqrt(2 / np.pi / 79), rel=0.1)
    assert fit(walks + reverting(1, 1, 80, seed=1)).test_cross_dependence().pvalue < 1e-4
