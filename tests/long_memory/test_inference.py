"""Bias corrections, covariances and tests against literal versions and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate

import panelformula as pfm
from panelformula.long_memory.arfima import cap_autoregression

draw = pfm.simulate.ergemen_velasco


def fit(formula, data, **options):
    return pfm.panel(formula, data).fit(**options)


def grid(data, name):
    return data[name].unstack().to_numpy()


def whiten(d, length, xi=0.0):
    lags = np.arange(length)
    weights = np.convolve(special.poch(-d, lags) / special.factorial(lags), [1, -xi])[:length]
    return np.tril(linalg.toeplitz(weights))


def deviance(d, y, basis):
    """Minus twice the restricted log-likelihood of one series."""
    y, basis = whiten(d, len(y)) @ y, whiten(d, len(y)) @ basis
    rss = np.linalg.lstsq(basis, y)[1][0]
    return (len(y) - basis.shape[1]) * np.log(rss) + np.linalg.slogdet(basis.T @ basis)[1]


def information(d, basis):
    """The textbook tr(P V' P V')/2, net of the unknown variance."""
    (length, size), root = basis.shape, whiten(d, len(basis))
    projector = root.T @ (np.eye(length) - root @ basis @ np.linalg.pinv(root @ basis)) @ root
    up, down = (whiten(-d + h, length) @ whiten(-d + h, length).T for h in (-1e-5, 1e-5))
    move = projector @ (up - down) / 2e-5
    return np.trace(move @ move) / 2 - np.trace(move) ** 2 / (2 * (length - size))


def slope(function, point, *arguments):
    return (function(point + 1e-5, *arguments) - function(point - 1e-5, *arguments)) / 2e-5


def argmin(function, *arguments):
    options = {"xatol": 1e-8}
    return optimize.minimize_scalar(function, bounds=(0, 1.5), args=arguments, options=options).x


def test_restricted_likelihood_given_its_factor():
    data = draw(8, 50, memory_spread=0.1)
    results = fit("y ~ 1 | long_memory()", data, cov_type="clustered")
    basis, y = np.column_stack([np.ones(50), results.factors]), grid(data, "y")
    own = np.array([argmin(deviance, series, basis) for series in y])
    own += 3 * special.zeta(3) / special.zeta(2) ** 2 / 50
    np.testing.assert_allclose(results.unit_params["memory"], own, atol=1e-5)
    errors = [information(d, basis) ** -0.5 for d in own]
    np.testing.assert_allclose(results.unit_bse["memory"], errors, rtol=1e-4)

    # Eight units' residuals span seven series; clustering has its own factor of 8/7.
    memory = results.params["memory"]
    total = 8 * information(memory, basis)
    unadjusted = results.model.fit("unadjusted").bse["memory"]
    assert unadjusted**2 == pytest.approx(8 / 7 / total, rel=1e-4)
    scores = np.array([slope(deviance, memory, series, basis) / 2 for series in y])
    expected = scores @ scores / total**2 * (8 / 7) ** 2
    assert results.bse["memory"] ** 2 == pytest.approx(expected, rel=1e-4)


def test_the_mean_of_short_series_is_unbiased():
    data = draw(2500, 30, memory=0.7, n_factors=0)
    results = fit("y ~ 1 | long_memory(n_factors=0, bounds=(-0.5, 1.6)) | mean_group()", data)
    # The correction is 0.044 here.
    assert results.params["memory"] == pytest.approx(0.7, abs=0.015)


@pytest.mark.parametrize("method", ["reml", "css"])
def test_clustered_covariance_of_a_slope_and_the_memory(method):
    data = draw(8, 50, regressor_memory=1, n_factors=0)
    results = fit(
        f"y ~ x | long_memory(n_factors=0, method='{method}')", data, cov_type="clustered"
    )
    (beta, memory), y, x = results.params, grid(data, "y"), grid(data, "x")
    resid = np.diff(y - beta * x)
    of_slope = (np.diff(x) * resid).sum(axis=1) / (np.diff(x) ** 2).sum()
    if method == "css":

        def rss(d):
            return ((resid @ whiten(d - 1, 49).T) ** 2).sum(axis=1)

        of_memory = -slope(rss, memory) / 2 / rss(memory).sum() / (np.pi**2 / 6)
        np.testing.assert_allclose(results.unit_bse["memory"], (np.pi**2 / 6 * 49) ** -0.5)
    else:
        bases = [np.column_stack([np.ones(50), own]) for own in x]
        scores = [slope(deviance, memory, *pair) / 2 for pair in zip(y, bases, strict=True)]
        of_memory = -np.array(scores) / sum(information(memory, basis) for basis in bases)
    np.testing.assert_allclose(results.cov_params(), 8 * np.cov(of_slope, of_memory), rtol=1e-4)


def test_slopes_of_a_mean_group_and_their_covariances():
    data = draw(6, 40, regressor_memory=1, memory_spread=0.3)
    series = np.diff([grid(data, "y"), grid(data, "x")])

    def net(order):
        filtered = series @ whiten(order - 1, 39).T
        averages = filtered.mean(axis=1).T
        return filtered - filtered @ averages @ np.linalg.pinv(averages)

    results = fit("y ~ x | long_memory()", data, cov_type="unadjusted")
    meats = []
    for y, x, (beta, memory) in zip(*net(1), results.unit_params.to_numpy(), strict=True):
        psi = whiten(1 - memory, 40)
        variance = ((y - beta * x) ** 2).sum() / 36 / (psi**2).sum(axis=1).mean()
        meats.append(variance * ((psi[1:].T @ x) ** 2).sum())
    sizes = (net(1)[1] ** 2).sum(axis=1)
    np.testing.assert_allclose(results.unit_bse["x"], np.sqrt(meats) / sizes)
    assert results.bse["x"] == pytest.approx(np.sqrt(sum(meats) * 6 / 5) / sizes.sum())

    gls = fit("y ~ x | long_memory(gls=True) | mean_group()", data).unit_params
    for unit, (beta, memory) in enumerate(gls.to_numpy()):
        y, x = net(memory)[:, unit]
        assert beta == pytest.approx(x @ y / (x @ x))


def test_corollary_2_with_an_autoregression():
    data = draw(8, 61, memory=0.8, autocorrelation=-0.4)
    results = fit("y ~ 1 | long_memory(method='css', ar=1)", data)

    def bias(theta):
        def tau(theta):
            return whiten(theta[0] - 1, 61, theta[1])[1:, 0]

        xi, lags = theta[1], np.arange(1, 61)
        slopes = np.array([(tau(theta + h) - tau(theta - h)) / 2e-6 for h in 1e-6 * np.eye(2)])
        chi, cross = np.array([-1 / lags, -(xi ** (lags - 1))]), -np.log1p(-xi) / xi
        b = [[np.pi**2 / 6, cross], [cross, 1 / (1 - xi**2)]]
        return np.linalg.solve(b, -(slopes - chi) @ tau(theta)) / 60

    corrected = results.bias_corrected("analytical")
    pairs = (
        (results.params, corrected.params),
        (results.unit_params.loc[1], corrected.unit_params.loc[1]),
    )
    for before, after in pairs:
        np.testing.assert_allclose(after, before - bias(before.to_numpy()), atol=1e-6)


def test_the_first_shock_is_integrated_out_after_any_prewhitening():
    data = draw(5, 50, n_factors=0)
    results = fit("y ~ 1 | long_memory(method='css', n_factors=0, prewhiten=1.3)", data)
    expected = fit("y ~ 1 | long_memory(n_factors=0)", data)
    corrected = results.bias_corrected("likelihood")
    np.testing.assert_allclose(corrected.params, expected.params, atol=1e-6)
    np.testing.assert_allclose(corrected.unit_params, expected.unit_params, atol=1e-6)


def test_capping_acts_on_the_partial_autocorrelations():
    def coefficients(partials):
        return constrain_stationary_univariate(-partials / np.sqrt(1 - partials**2))

    inside, outside = np.array([0.5, -0.6, 0.3]), np.array([0.95, -0.6, 0.3])
    xi, capped = cap_autoregression(np.array([coefficients(inside), coefficients(outside)]), 0.9)
    np.testing.assert_allclose(xi, [coefficients(inside), coefficients(outside.clip(max=0.9))])
    assert capped.tolist() == [False, True]


def test_the_factors_memory_is_that_of_the_detrended_average():
    data = draw(10, 120, factor_memory=0.8)
    results = fit("y ~ 1 | long_memory() | fe(entity, trend)", data)
    average, time = grid(data, "y").mean(axis=0), np.arange(120)
    detrended = average - np.polyval(np.polyfit(time, average, 1), time)
    expected = pfm.local_whittle(pd.Series(detrended - detrended[0]), exact=True)
    assert results.factor_memory["memory"] == pytest.approx(expected["memory"].item(), abs=1e-5)


def test_common_orders_pass_their_error_on_to_the_slopes():
    data = pfm.simulate.ergemen_system(6, 100)
    results = fit("y ~ x | long_memory(system=True, common_memory=True, n_factors=0)", data)
    y, x = (np.diff(grid(data, name), prepend=grid(data, name)[:, :1]) for name in "yx")

    def equation(unit, orders):
        at_d, at_theta = (whiten(order - 1, 100) for order in orders)
        return at_d @ y[unit], np.column_stack([at_d @ x[unit], at_theta @ x[unit]])

    orders = results.unit_params.iloc[:, 2:].to_numpy()
    common, coefficients, responses = orders.mean(axis=0), [], []
    for unit in range(6):
        left, right = equation(unit, common)
        coefficients.append(np.linalg.lstsq(right, left)[0])
        moved = [equation(unit, common + h) for h in 1e-7 * np.eye(2)]
        changes = [(new - left - (z - right) @ coefficients[-1]) / 1e-7 for new, z in moved]
        responses.append(np.linalg.lstsq(right, np.transpose(changes))[0])
    terms = np.hstack([coefficients + orders @ np.mean(responses, axis=0).T, orders])
    np.testing.assert_allclose(results.bse, terms.std(axis=0, ddof=1) / np.sqrt(6), rtol=1e-4)
    own = results.unit_cov_params().loc[1].to_numpy()
    np.testing.assert_allclose(own[:2, 2:], responses[0] @ own[2:, 2:] / 6, rtol=1e-4)


def test_cointegration_needs_a_gap_from_every_regressor():
    data = pfm.simulate.ergemen_system(6, 150)
    data["z"] = pfm.simulate.ergemen_system(6, 150, regressor_memory=0.55, seed=1)["x"]
    results = fit("y ~ x + z | long_memory(system=True)", data)
    test = results.test_cointegration()
    for unit, row in results.unit_params.iterrows():
        cov = results.unit_cov_params().loc[unit]
        ratio = min(
            (row[name] - row["memory"])
            / np.sqrt(cov[name][name] + cov["memory"]["memory"] - 2 * cov["memory"][name])
            for name in ("memory[x]", "memory[z]")
        )
        assert test.table.loc[unit, "statistic"] == pytest.approx(ratio)
        assert test.table.loc[unit, "pvalue"] == pytest.approx(stats.norm.sf(ratio))
    assert test.pvalue == pytest.approx(stats.norm.sf(test.table["statistic"].mean()))


def test_the_error_of_a_slope_reaches_an_exposure_that_it_overlaps():
    data = draw(20, 60, regressor_memory=1)
    entity, time = (data.index.get_level_values(level) for level in (0, 1))
    data["D"] = 1.0 * ((entity <= 10) & (time > 30))
    plain = fit("y ~ x + D | long_memory()", data)
    mixed = fit("y ~ I(x + 300 * D) + D | long_memory()", data)
    # The second model's coefficient on D is the first's, less 300 times the slope.
    assert mixed.params["D"] == pytest.approx(plain.params["D"] - 300 * plain.params["x"], rel=1e-4)
    assert mixed.cov_params().iloc[0, 1] == pytest.approx(-300 * plain.bse["x"] ** 2, rel=0.05)


def test_volatility_in_runs_is_not_taken_for_unequal_memory():
    shocks = np.random.default_rng(0).standard_normal((150, 80))
    shocks[:, 30:45] *= 5
    index = pd.MultiIndex.from_product([range(150), range(80)])
    data = pd.DataFrame({"y": shocks.cumsum(axis=1).ravel()}, index)
    test = fit("y ~ 1 | long_memory(n_factors=0)", data).test_equal_memory()
    assert 0.6 < test.statistic / test.df < 1.3
