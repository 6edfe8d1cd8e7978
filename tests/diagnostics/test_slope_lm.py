"""The default test of equal slopes, against dense matrices and known truths."""

import numpy as np
import pytest
from scipy import linalg, stats

import panelformula as pfm
from panelformula.diagnostics import persistence, slope_lm
from panelformula.diagnostics.slope_sample import slope_sample
from panelformula.diagnostics.slope_scores import score_products
from panelformula.simulate import factor_panel
from panelformula.simulate.draws import autoregress, to_frame


def persistent(seed, shape=(40, 30), spread=0.0):
    """Each unit has its own persistence and scale, and the variances grow over time."""
    rng = np.random.default_rng(seed)
    roots, scales = rng.uniform(0.5, 0.95, shape[0]), rng.lognormal(0, 0.5, (shape[0], 1))
    x = autoregress(rng.standard_normal(shape), 0.9)
    shocks = rng.standard_normal(shape) * np.linspace(1, 2, shape[1])
    y = (1 + spread * rng.standard_normal((shape[0], 1))) * x + scales * autoregress(shocks, roots)
    return to_frame({"y": y, "x": x}, {}, rng)


def statistic(data, formula="y ~ x | fe(entity, time)"):
    return score_products(slope_sample(pfm.panel(formula, data).fit()._estimate)).statistic


def test_the_statistic_equals_a_version_with_dense_matrices():
    data = factor_panel(8, 30, errors="serial", slope_variance=0.05)
    results = pfm.panel("y ~ x + I(x**2) | cce()", data).fit()
    units = slope_sample(results._estimate)
    products = score_products(units)

    def pooled_resid(parts):
        stacked = np.vstack(parts)
        slopes = np.linalg.lstsq(stacked[:, 1:], stacked[:, 0], rcond=None)[0]
        return [part[:, 0] - part[:, 1:] @ slopes for part in parts]

    makers, parts, freedom = [], [], 30 - units.common.shape[1]
    for unit, root in enumerate(products.data.roots):
        covariance = linalg.toeplitz(root ** np.arange(30)) / (1 - root**2)
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        common = whitener @ units.common
        makers.append(np.eye(30) - common @ np.linalg.pinv(common))
        parts.append(makers[-1] @ whitener @ np.column_stack([units.y[unit], *units.x[:, unit]]))
    parts = [p / np.sqrt(e @ e / freedom) for p, e in zip(parts, pooled_resid(parts), strict=True)]
    grams = [part[:, 1:].T @ part[:, 1:] for part in parts]
    distant = np.abs(np.subtract.outer(range(30), range(30))) > 2
    total = variance = 0
    for part, e, maker, gram in zip(parts, pooled_resid(parts), makers, grams, strict=True):
        weight = np.linalg.inv(gram + np.mean(grams, axis=0))
        form = part[:, 1:] @ weight @ part[:, 1:].T * distant
        total += e @ form @ e - np.diag(maker @ form @ maker) @ (e**2 / np.diag(maker))
        total += np.trace(weight @ gram @ np.linalg.solve(np.sum(grams, axis=0), gram))
        variance += 2 * np.sum((form * np.outer(e, e) * 30 / freedom) ** 2)
    assert results.test_slope_homogeneity().statistic == pytest.approx(total / np.sqrt(variance))


def test_the_restricted_likelihood_equals_a_version_with_dense_matrices():
    estimate = pfm.panel("y ~ 1 | fe(entity, trend)", persistent(0, (3, 15))).fit()._estimate
    panel, common = estimate.panel, np.column_stack([np.ones(15), np.arange(15)])
    ours = persistence._restricted_likelihood(estimate.resid, panel.mask, common, panel.time)
    contrasts = linalg.null_space(common.T)
    free, expected = estimate.resid @ contrasts, []
    for root in persistence._ROOTS:
        covariance = contrasts.T @ linalg.toeplitz(root ** np.arange(15)) @ contrasts
        squares = np.sum(free @ np.linalg.inv(covariance) * free, axis=1)
        expected.append(-(13 * np.log(squares) + np.linalg.slogdet(covariance)[1]) / 2)
    np.testing.assert_allclose(ours - ours[0], expected - expected[0], atol=1e-6)


def test_the_statistic_is_standard_under_persistent_heteroskedastic_errors():
    statistics = [statistic(persistent(seed)) for seed in range(40)]
    assert abs(np.mean(statistics)) < 0.5
    assert 0.6 < np.std(statistics) < 1.3


def test_the_detectable_spread_is_detected_and_a_third_of_it_is_not():
    fits = (pfm.panel("y ~ x | fe(entity, time)", persistent(seed)).fit() for seed in range(3))
    spread = np.mean([fit.test_slope_homogeneity().table.iloc[0, 0] for fit in fits])

    def power(spread):
        return np.mean([statistic(persistent(seed, spread=spread)) > 1.8 for seed in range(25)])

    assert 0.55 < power(spread) < 0.97
    assert power(spread / 3) < 0.35


def test_labels_and_units_of_measurement_change_nothing():
    data = factor_panel(15, 30, errors="serial", missing=0.1)
    moved = data.assign(y=data["y"] / 1e5, x=data["x"] * 1e3).rename(lambda i: -i, level="entity")
    one, two = (
        pfm.panel("y ~ x | fe(entity, time)", frame).fit().test_slope_homogeneity()
        for frame in (data, moved)
    )
    assert one.pvalue == pytest.approx(two.pvalue)
    assert one.table.iloc[0, 0] == pytest.approx(two.table.iloc[0, 0] * 1e8)


def test_a_persistent_dynamic_model_is_centred_by_the_bootstrap():
    def test(spread):
        rng = np.random.default_rng(0)
        y = autoregress(rng.standard_normal((40, 60)), 0.7 + spread * rng.uniform(-1, 1, 40))
        results = pfm.panel("y ~ lag(y) | fe(entity)", to_frame({"y": y[:, 20:]}, {}, rng)).fit()
        return results.test_slope_homogeneity()

    assert "recursive bootstrap" in test(0).notes[0]
    assert test(0).pvalue > 0.05 > test(0.29).pvalue


def test_the_bootstrap_removes_the_shift_of_nearly_integrated_lags(produc):
    formula = "log(gsp) ~ lag(log(gsp)) + log(emp) | fe(entity, time)"
    results = pfm.panel(formula, produc, "state", "year").fit()
    raw = score_products(slope_sample(results._estimate)).statistic
    draws = slope_lm._recursive_draws(results._estimate, seed=0)
    assert draws.mean() > 0
    expected = (raw - draws.mean()) / max(draws.std(ddof=1), 1)
    assert results.test_slope_homogeneity().statistic == pytest.approx(expected)


def test_the_skewness_is_that_of_a_chi_squared_sum_in_a_long_panel():
    results = pfm.panel("y ~ x | fe(entity)", factor_panel(10, 2000, n_factors=0)).fit()
    test = results.test_slope_homogeneity()
    assert test.df == pytest.approx(10, rel=0.1)
    law = stats.chi2(test.df)
    assert test.pvalue == pytest.approx(law.sf(law.mean() + test.statistic * law.std()))
