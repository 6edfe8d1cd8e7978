"""Standard errors, p-values and limits of nonstationary fits, each against its own definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelformula as pfm
from panelformula.nonstationary import engle_granger
from panelformula.nonstationary.low_frequency import weigh_evidence
from panelformula.simulate.draws import autoregress


def fit(errors, slopes=1.0, k=1):
    x = np.random.default_rng(7).standard_normal((k, *errors.shape)).cumsum(axis=-1)
    columns = {f"x{j}": x[j].ravel() for j in range(k)}
    index = pd.MultiIndex.from_product(list(map(range, errors.shape)))
    data = pd.DataFrame({"y": (slopes * x.sum(axis=0) + errors).ravel(), **columns}, index)
    return pfm.panel(f"y ~ {' + '.join(columns)} | nonstationary()", data).fit()


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def test_unit_errors_have_the_size_of_the_units_mistakes():
    errors = np.vstack([noise(150, 600).cumsum(axis=1), noise(150, 600, seed=1)])
    results = fit(errors)
    ratios = ((results.unit_params - 1) / results.unit_bse)["x0"].to_numpy()
    assert np.median(np.abs(ratios.reshape(2, -1)), axis=1) == pytest.approx([0.674] * 2, rel=0.2)


def test_each_pvalue_is_in_the_tail_that_its_alternative_moves_to():
    cointegrated = fit(noise(20, 60))
    assert cointegrated.test_cointegration("kao").pvalue < 1e-6
    for test in (
        cointegrated.test_slope_homogeneity(),
        cointegrated.test_cointegration("long-lag"),
    ):
        assert test.pvalue == pytest.approx(stats.norm.sf(test.statistic))


def simulated_ratios(evidence, variances):
    squares = noise(10_000, 1, evidence.walk.shape[1], seed=3) ** 2 * variances
    return squares.sum(axis=2) / (squares / evidence.walk).sum(axis=2)


def test_stated_power_against_draws_of_the_averages():
    results = fit(noise(12, 20).cumsum(axis=1))
    evidence = weigh_evidence(results._estimate.units)
    null = np.sort(simulated_ratios(evidence, 1), axis=0)
    walks = np.random.default_rng(0).permuted(simulated_ratios(evidence, evidence.walk), axis=0)
    ranks = np.column_stack(list(map(np.searchsorted, null.T, walks.T)))
    doubled = 2 * (1 - ranks / (len(null) + 1))
    statistics, kept = -2 * np.log(np.minimum(doubled, 1)).sum(axis=1), (doubled <= 1).sum(axis=1)
    power = np.mean(stats.chi2.sf(statistics, 2 * np.maximum(kept, 1)) < 0.05)
    assert results.test_cointegration().power == pytest.approx(power, abs=0.03)


def test_limits_of_the_spurious_fraction_from_their_definitions():
    errors = noise(200, 60)
    errors[:120] = errors[:120].cumsum(axis=1)
    results = fit(errors)
    low, high = results.conf_int_spurious_fraction(0.1)
    evidence = weigh_evidence(results._estimate.units)

    clear, doubtful = np.quantile(simulated_ratios(evidence, 1), [0.85, 0.4], axis=0)

    def scores(ratios):
        return np.select([ratios > clear, ratios > doubtful], [1, -1 / 3])

    # AR(φ) steps have the spectrum 1/(1 + φ² − 2φ cos ω), and 2 − 2cos ω is noise/walk.
    smooth = evidence.walk / (1.25 - (1 - evidence.noise / evidence.walk / 2))
    mean = stats.ttest_1samp(scores(evidence.ratios), 0).confidence_interval(0.9).low
    assert low == pytest.approx(mean / scores(simulated_ratios(evidence, smooth)).mean(), abs=0.015)

    noisy = simulated_ratios(evidence, evidence.walk + 2 * evidence.noise)
    kept = np.sum(evidence.ratios > np.quantile(noisy, 0.2, axis=0))
    most = max(count for count in range(201) if stats.binom.cdf(kept, count, 0.8) >= 0.05)
    assert high == pytest.approx(most / 200, abs=0.008)


def test_upper_limit_of_the_slope_variance_counts_unequal_noise():
    """With three units much noisier than the rest, about three carry the estimate."""
    errors = noise(40, 100).cumsum(axis=1) * np.where(np.arange(40) < 3, 1, 1e-4)[:, None]
    results = fit(errors, slopes=np.where(np.arange(40) % 2, 0.1, -0.1)[:, None])
    slopes, units = results.unit_params["x0"], results._estimate.units
    spurious = results.long_run_variances * units.spurious_covariance()[:, 0, 0]
    own = max(results.slope_variance, 0) + spurious.clip(lower=0)
    terms = (slopes - slopes.mean()) ** 2 * 40 / 39 - spurious
    candidates = own.sum() ** 2 / (own**2).sum() * 39 / 40, 78 * slopes.var() ** 2 / terms.var()
    assert 2 < candidates[0] < candidates[1]
    expected = slopes.var() * candidates[0] / stats.chi2.ppf(0.025, candidates[0]) - spurious.mean()
    assert results.conf_int_slope_variance().loc["x0", 1] == pytest.approx(expected)


@pytest.mark.parametrize("persistence", [-0.3, 0, 0.4])
def test_bootstrap_steps_have_the_true_autoregression_in_a_short_panel(persistence):
    steps = autoregress(noise(1000, 60), persistence)[:, 30:]
    _, polynomials = engle_granger._steps(fit(steps.cumsum(axis=1))._estimate.units)
    assert -polynomials[:, 1:].sum(axis=1).mean() == pytest.approx(persistence, abs=0.06)


def test_bootstrap_knows_that_copies_of_a_unit_add_nothing():
    one = pfm.simulate.trapani(1, 40, spurious_fraction=1).droplevel("entity")
    tests = [
        pfm.panel("y ~ x | nonstationary()", pd.concat(dict.fromkeys(range(copies), one)))
        .fit()
        .test_cointegration("engle-granger", replications=99)
        for copies in (2, 12)
    ]
    assert tests[0].pvalue == tests[1].pvalue == tests[1].table["pvalue"].iloc[0]
