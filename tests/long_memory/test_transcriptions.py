"""The batched estimators against slow, literal versions with T × T matrices."""

import numpy as np
import pytest
from scipy import linalg, optimize, special

import panelformula as pfm

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.PanelWarning")


def fit(formula, data, **options):
    return pfm.panel(formula, data).fit(**options)


def grid(data, name):
    return data[name].unstack().to_numpy()


def filter_matrix(d, length, xi=0.0):
    lags = np.arange(length)
    weights = np.convolve(special.poch(-d, lags) / special.factorial(lags), [1, -xi])[:length]
    return np.tril(linalg.toeplitz(weights))


def argmin(objective, low=0.0, high=1.5):
    points = np.linspace(low, high, 31)
    best = points[np.argmin([objective(point) for point in points])]
    limits = max(low, best - 0.07), min(high, best + 0.07)
    return optimize.minimize_scalar(objective, bounds=limits, options={"xatol": 1e-9}).x


def defactored(data, order=1.0, names=("y", "x")):
    series = np.array([np.diff(grid(data, name)) for name in names])
    series = series @ filter_matrix(order - 1, series.shape[-1]).T
    averages = series.mean(axis=1).T
    return series - series @ averages @ np.linalg.pinv(averages)


def css(resid, base=1.0):
    return argmin(lambda d: ((resid @ filter_matrix(d - base, resid.shape[-1]).T) ** 2).sum())


def test_css_its_covariance_and_its_correction():
    data = pfm.simulate.ergemen_velasco(6, 41)
    resid = defactored(data, names=["y"])[0]
    results = fit("y ~ 1 | long_memory(method='css')", data)
    delta = css(resid)
    assert results.params["memory"] == pytest.approx(delta, abs=1e-6)
    assert results.bse["memory"] == pytest.approx((np.pi**2 / 6 * 6 * 40) ** -0.5)
    np.testing.assert_allclose(results.unit_params["memory"], [*map(css, resid)], atol=1e-6)

    def tau(d):
        return filter_matrix(d - 1, 41)[1:, 0]

    slope = (tau(delta + 1e-6) - tau(delta - 1e-6)) / 2e-6
    nabla = -tau(delta) @ (slope + 1 / np.arange(1, 41))
    corrected = results.bias_corrected().params["memory"]
    assert corrected == pytest.approx(delta - nabla / (np.pi**2 / 6 * 40), abs=1e-6)


def test_css_with_an_autoregression():
    data = pfm.simulate.ergemen_velasco(8, 61, memory=1, autocorrelation=-0.4)
    resid = defactored(data, names=["y"])[0]
    best = optimize.minimize(
        lambda theta: ((resid @ filter_matrix(theta[0] - 1, 60, theta[1]).T) ** 2).sum(), [1, -0.4]
    )
    results = fit("y ~ 1 | long_memory(method='css', ar=1)", data)
    np.testing.assert_allclose(results.params, best.x, atol=1e-5)


def test_slopes_their_covariance_and_gls():
    data = pfm.simulate.ergemen_velasco(6, 41, regressor_memory=1)
    y, x = defactored(data, 1.2)
    units, pooled = (x * y).sum(axis=1) / (x * x).sum(axis=1), (x * y).sum() / (x * x).sum()
    delta = css(y - pooled * x, 1.2)
    clause = "y ~ x | long_memory(method='css', prewhiten=1.2, bounds=(0, 1.5)"
    results = fit(f"{clause})", data)
    np.testing.assert_allclose(results.params, [pooled, delta], atol=1e-6)
    np.testing.assert_allclose(results.unit_params["x"], units)

    resid = y[0] - units[0] * x[0]
    psi = filter_matrix(1.2 - css(resid, 1.2), 40)
    variance = resid @ resid / (40 - 3) / (psi**2).sum(axis=1).mean()
    expected = np.sqrt(variance * x[0] @ psi @ psi.T @ x[0]) / (x[0] @ x[0])
    assert results.unit_bse["x"].iloc[0] == pytest.approx(expected, rel=0.01)

    group = fit(f"{clause}) | mean_group()", data)
    assert group.params["x"] == pytest.approx(units.mean())
    assert group.bse["x"] == pytest.approx(units.std(ddof=1) / np.sqrt(6))

    y, x = defactored(data, delta)
    gls = fit(f"{clause}, gls=True)", data)
    assert gls.params["x"] == pytest.approx((x * y).sum() / (x * x).sum(), abs=1e-6)


def test_restricted_likelihood_on_a_ragged_panel():
    data = pfm.simulate.ergemen_velasco(
        5, 50, regressor_memory=1, n_factors=0, autocorrelation=-0.3, missing=0.3
    )
    units = [
        (unit["y"].to_numpy(), np.column_stack([np.vander(np.arange(len(unit)), 2), unit["x"]]))
        for _, unit in data.groupby("entity")
    ]

    def precision(theta, length):
        whiten = filter_matrix(theta[0], length, theta[1])
        return whiten.T @ whiten

    def projector(theta, x):
        weight = precision(theta, len(x))
        return weight - weight @ x @ np.linalg.solve(x.T @ weight @ x, x.T @ weight)

    def deviance(theta):
        return sum(
            (len(y) - 3) * np.log(y @ projector(theta, x) @ y)
            + np.linalg.slogdet(x.T @ precision(theta, len(y)) @ x)[1]
            for y, x in units
        )

    theta = optimize.minimize(deviance, [0.6, -0.3], method="Nelder-Mead", tol=1e-8).x
    formula = "y ~ x | long_memory(n_factors=0, ar=1) | fe(entity, trend)"
    results = fit(formula, data, cov_type="unadjusted")
    np.testing.assert_allclose(results.params[["memory", "ar1"]], theta, atol=1e-4)

    # The textbook information tr(P V_k P V_l)/2, net of each unit's variance.
    information = np.zeros((2, 2))
    for y, x in units:
        moves = [
            projector(theta, x)
            @ (linalg.inv(precision(theta + h, len(y))) - linalg.inv(precision(theta - h, len(y))))
            / 2e-5
            for h in 1e-5 * np.eye(2)
        ]
        traces = np.trace(moves, axis1=1, axis2=2)
        information += np.einsum("kab,lba->kl", moves, moves) / 2
        information -= np.outer(traces, traces) / (2 * (len(y) - 3))
    ours = results.cov_params().iloc[1:, 1:]
    np.testing.assert_allclose(ours, linalg.inv(information), rtol=1e-3)


def system_parts(y, x, d, theta, lags):
    """Return the two equations of one unit, each as (response, regressors)."""
    y_d, x_d = (filter_matrix(d - 1, len(y)) @ series for series in (y, x))
    x_theta = filter_matrix(theta - 1, len(y)) @ x
    first = [x_d[lags:], x_theta[lags:], *(series[:-1] for series in (x_d, x_theta, y_d) if lags)]
    second = x_theta[:-1, None] if lags else np.empty((len(y), 0))
    return (y_d[lags:], np.column_stack(first)), (x_theta[lags:], second)


def solved(response, regressors):
    coefs = np.linalg.pinv(regressors) @ response
    return coefs, response - regressors @ coefs


@pytest.mark.parametrize("lags", [0, 1])
def test_system_and_its_stacked_sandwich(lags):
    data = pfm.simulate.ergemen_system(5, 121, autocorrelation=-0.4 * lags)
    y, x = defactored(data)[:, 0]
    low = 0.3  # above the minima that a root near one creates

    def rss(d, theta, which):
        return (solved(*system_parts(y, x, d, theta, lags)[which])[1] ** 2).sum()

    theta = argmin(lambda theta: rss(0, theta, 1), low)
    d = argmin(lambda d: rss(d, theta, 0), low)
    omega, phi = (solved(*part)[0] for part in system_parts(y, x, d, theta, lags))
    results = fit(f"y ~ x | long_memory(system=True, ar={lags}, bounds=({low}, 1.5))", data)
    np.testing.assert_allclose(results.unit_params.iloc[0], [*omega[:2], d, theta], atol=1e-5)

    size = len(omega)

    def shocks(point):
        (y1, z1), (y2, z2) = system_parts(y, x, point[size], point[-1], lags)
        return np.array([y1 - z1 @ point[:size], y2 - z2 @ point[size + 1 : -1]])

    point = np.array([*omega, d, *phi, theta])
    steps = 1e-6 * np.eye(len(point))
    slopes = np.array([(shocks(point + h) - shocks(point - h)) / 2e-6 for h in steps])
    equation = (np.arange(len(point)) > size).astype(int)
    own = slopes[np.arange(len(point)), equation]
    jacobian = np.einsum("at,bat->ab", own, slopes[:, equation])
    influence = np.linalg.solve(jacobian, own * shocks(point)[equation])[[0, 1, size, -1]]
    factor = (120 - lags) / (120 - lags - 2 - size - 1)
    ours = results.unit_cov_params().loc[1]
    np.testing.assert_allclose(ours, influence @ influence.T * factor, rtol=1e-3, atol=1e-7)

    if lags:

        def matrix(point):
            """B_11, B_12 and B_22, from the coefficients of (2.14)."""
            _, rho, _, on_x_theta, on_y, _, phi, _ = point
            return np.array([on_y, on_x_theta + rho * phi, phi])

        np.testing.assert_allclose(results.unit_var_params.loc[1], matrix(point), atol=1e-4)
        gradient = np.array([(matrix(point + h) - matrix(point - h)) / 2e-6 for h in steps]).T
        terms = gradient @ np.linalg.solve(jacobian, own * shocks(point)[equation])
        expected = np.sqrt((terms**2).sum(axis=1) * factor)
        np.testing.assert_allclose(results.unit_var_bse.loc[1], expected, rtol=2e-3)


def test_newton_step_and_common_orders():
    data = pfm.simulate.ergemen_system(5, 121)
    y, x = defactored(data)[:, 0]
    first = fit("y ~ x | long_memory(system=True)", data).unit_params[["memory", "memory[x]"]]
    tau = first.iloc[0].to_numpy()
    (omega, _), _ = (solved(*part) for part in system_parts(y, x, *tau, 0))

    def shocks(orders):
        (y1, z1), (y2, _) = system_parts(y, x, *orders, 0)
        return np.array([y1 - z1 @ omega, y2])

    regressors = system_parts(y, x, *tau, 0)[0][1]
    slopes = np.array([(shocks(tau + h) - shocks(tau - h)) / 2e-6 for h in 1e-6 * np.eye(2)])
    slopes[:, 0] = solved(slopes[:, 0].T, regressors)[1].T
    weighted = slopes / (shocks(tau) ** 2).sum(axis=1, keepdims=True)
    step = np.linalg.solve(
        np.einsum("aet,bet->ab", weighted, slopes), np.einsum("aet,et->a", weighted, shocks(tau))
    )
    newton = fit("y ~ x | long_memory(system=True, newton=True)", data).unit_params
    np.testing.assert_allclose(newton.iloc[0, 2:], tau - step, atol=1e-6)

    common = fit("y ~ x | long_memory(system=True, common_memory=True)", data).unit_params
    expected = solved(*system_parts(y, x, *first.mean(), 0)[0])[0]
    np.testing.assert_allclose(common.iloc[0, :2], expected)
