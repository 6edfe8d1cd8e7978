"""The batched code against slow transcriptions of the formulas, one unit at a time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tsa.stattools import coint

import panelformula as pfm

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning")
N, T = 9, 60
inv = np.linalg.inv


def fit(data, method="variogram", **options):
    terms = " + ".join(data.columns[1:])
    return pfm.panel(f"y ~ {terms} | nonstationary(method='{method}')", data).fit(**options)


def ols(y, x):
    return np.linalg.lstsq(x, y, rcond=None)[0]


def bartlett(series, lags):
    total = series.T @ series
    for lag in range(1, lags + 1):
        product = series[lag:].T @ series[:-lag]
        total = total + (1 - lag / (lags + 1)) * (product + product.T)
    return total


class Unit:
    def __init__(self, frame):
        frame = frame.droplevel("entity")
        centred = (frame - frame.mean()).to_numpy()
        self.time, self.y, self.x = frame.index.to_numpy(), centred[:, 0], centred[:, 1:]
        self.beta = ols(self.y, self.x)
        self.u = self.y - self.x @ self.beta
        now, before = self.pairs(1)
        rho = self.u[now] @ self.u[before] / (self.u[before] @ self.u[before])
        filtered = centred[now] - rho * centred[before]
        self.gls = ols(filtered[:, 0], sm.add_constant(filtered[:, 1:]))[1:]
        self.gls_resid = self.y - self.x @ self.gls
        self.q = self.x.T @ self.x
        # A random walk has covariance min(t, s).
        self.g = self.x.T @ np.minimum.outer(self.time, self.time) @ self.x
        self.h = int(len(self.y) ** 0.5)

    def pairs(self, lag):
        return np.nonzero(np.subtract.outer(self.time, self.time) == lag)

    def v(self, resid, lag):
        now, before = self.pairs(lag)
        return np.mean((resid[now] - resid[before]) ** 2)

    def s(self, resid):
        lags = range(self.h, 2 * self.h + 1)
        return np.polyfit(lags, [self.v(resid, lag) for lag in lags], 1)[0]


def split(data):
    units = [Unit(frame) for _, frame in data.groupby("entity")]
    beta = ols(np.concatenate([u.y for u in units]), np.vstack([u.x for u in units]))
    return units, beta, [u.y - u.x @ beta for u in units]


def staggered(data):
    entity, time = (data.index.get_level_values(level) for level in (0, 1))
    return data[(time > 2 * entity) & (time <= T - entity % 3)]


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("shape", ["balanced", "staggered", "holes"])
def test_defaults(k, shape):
    data = pfm.simulate.trapani(N, T, n_regressors=k, missing=0.15 * (shape == "holes"))
    if shape != "balanced":
        data = staggered(data)
    if shape == "holes":
        data = data.drop([30, 31], level="time")
    results, (units, beta, pooled) = fit(data), split(data)
    assert results.params.to_numpy() == pytest.approx(beta)
    assert results.unit_params.to_numpy() == pytest.approx(np.array([u.beta for u in units]))
    assert results.unit_gls_params.to_numpy() == pytest.approx(np.array([u.gls for u in units]))
    growth = [u.s(u.gls_resid) for u in units]
    assert results.long_run_variances.to_numpy() == pytest.approx(growth)
    noise = [s * inv(u.q) @ u.g @ inv(u.q) for s, u in zip(growth, units, strict=True)]
    variance = np.cov([u.beta for u in units], rowvar=False) - np.mean(noise, axis=0)
    assert np.atleast_2d(results.slope_variance) == pytest.approx(variance)
    spurious = [2 * u.gls_resid.var() > 1.5 * u.v(u.gls_resid, u.h // 2) for u in units]
    assert list(results.spurious_units) == list(np.flatnonzero(spurious) + 1)
    assert results.spurious_fraction == np.mean(spurious)

    top = bottom = 0
    for u, v in zip(units, pooled, strict=True):
        gap, ratio = u.beta - beta, inv(u.q) @ u.g
        top += gap @ u.q @ gap - u.s(v) * np.trace(ratio - inv(sum(w.q for w in units)) @ u.g)
        share = max(0.25, 1.25 * k**0.25 * np.sqrt(N / (len(v) * u.h)))
        bottom += 2 * max(u.s(v), share * u.v(v, u.h) / u.h) ** 2 * np.trace(ratio @ ratio)
    assert results.test_slope_homogeneity().statistic == pytest.approx(top / np.sqrt(bottom))

    length = np.median([len(u.y) for u in units])
    lag, lags = int(np.ceil(np.sqrt(2 * length))), int(np.ceil(12 * (length / 100) ** 0.25))
    products, bias = np.zeros(T + 1), 0
    for u in units:
        resid, design = np.zeros(T + 1), sm.add_constant(u.x)
        resid[u.time] = u.u / u.u.std()
        products[lag:] += resid[lag:] * resid[:-lag]
        hat = design @ np.linalg.pinv(design)
        bias += bartlett(resid, lags) / len(u.y) * hat[u.pairs(lag)].sum()
    expected = (products.sum() + bias) / np.sqrt(bartlett(products, lags))
    assert results.test_cointegration("long-lag").statistic == pytest.approx(expected)


def long_run_variances(units):
    bandwidths = int(T**0.4), int((T**0.4) ** 0.9), int(T**0.9 / min(N**0.5, T**0.4))
    return [np.array([bartlett(np.diff(u.gls_resid), h) / T for u in units]) for h in bandwidths]


def test_published_formulas_for_one_regressor():
    data = pfm.simulate.trapani(N, T)
    results, (units, beta, pooled) = fit(data, "trapani", small_sample=False), split(data)
    fast, slow, wide = long_run_variances(units)
    x, v = np.array([u.x[:, 0] for u in units]), np.array(pooled)
    q = (x**2).sum(axis=1) / T**2
    psi1 = N * ((x * v).sum(axis=1) ** 2).sum() / (x**2).sum() ** 2  # (2.4)
    psi2 = (v**2).sum() / (x**2).sum()  # (2.5)
    gamma3, gamma2 = q.mean(), (q**2).mean()
    variance = psi2 - fast.mean() / (6 * gamma3)  # (3.1)
    corrected = variance / (1 - gamma2 / (N * gamma3**2))  # (3.5)
    psi2_star = ((v**2).sum(axis=1) / wide).sum() / (gamma3 * N * T**2)  # (3.11)
    assert results.bse["x"] ** 2 == pytest.approx(psi1 / N)
    assert results.long_run_variances.to_numpy() == pytest.approx(fast)
    for found, value in [(results, variance), (results.bias_corrected(), corrected)]:
        assert found.slope_variance == pytest.approx(value)
        fraction = 6 * gamma3 * psi2_star - 6 * value * (q / wide).mean()  # (3.10)
        assert found.spurious_fraction == pytest.approx(fraction)

    homogeneity = gamma3 * np.sqrt(N) * corrected / np.sqrt((slow**2).mean() / 45)  # (3.7)
    assert results.test_slope_homogeneity("trapani").statistic == pytest.approx(homogeneity)
    dagger = -(gamma3**3) * psi1 + gamma2 * gamma3 * psi2  # (3.15)
    bias = gamma2 * sum((u.u**2).mean() for u in units) / (N * T)  # (3.16)
    gaps = np.array([u.beta[0] for u in units]) - beta
    spread = ((gaps**2 - corrected) ** 2 * (gamma3 * q**2 - gamma2 * q) ** 2).mean()  # (3.17)
    cointegration = np.sqrt(N) * (dagger - bias) / np.sqrt(spread)  # (3.14)
    assert results.test_cointegration("trapani").statistic == pytest.approx(cointegration)


def test_theorems_7_and_8():
    data = pfm.simulate.trapani(N, T, slope_variance=4, spurious_fraction=1)
    results, (units, _, _) = fit(data, "trapani"), split(data)
    fast, slow, _ = long_run_variances(units)
    q, slopes = np.array([[u.q.item() / T**2, u.gls.item()] for u in units]).T
    gamma1 = np.mean([s * u.g.item() / T**4 for s, u in zip(fast, units, strict=True)])
    excess = np.mean((slopes - slopes.mean()) ** 4) - slopes.var() ** 2
    variance = (slow**2).mean() / 45 + excess * (q**2).mean() + 4 * results.slope_variance * gamma1
    margin = 0.674490 * np.sqrt(variance / N) / q.mean()  # (8.18)
    with pytest.warns(pfm.InferenceWarning, match="cover too rarely"):
        limits = results.conf_int_slope_variance(0.5).loc["x"].to_numpy()
    assert limits - results.slope_variance == pytest.approx([-margin, margin], rel=1e-5)

    data = pfm.simulate.trapani(N, T, slope_variance=0, spurious_fraction=0.3, common_factors=False)
    units, _, pooled = split(data)
    fraction = 6 * np.mean([v @ v / T**2 for v in pooled] / long_run_variances(units)[2])
    limits = np.array(fit(data, "trapani").conf_int_spurious_fraction(0.5))
    ratios = np.sqrt(N) * (fraction - limits) / np.sqrt(4 / 5 * limits)  # (8.19)
    assert ratios == pytest.approx([0.674490, -0.674490], rel=1e-5)


def test_published_formulas_for_several_regressors():
    data = pfm.simulate.trapani(N, T, n_regressors=2)
    results, (units, beta, pooled) = fit(data, "trapani", small_sample=False), split(data)
    fast, slow, wide = long_run_variances(units)
    q = np.array([u.q for u in units]) / T**2
    ssr = np.array([v @ v for v in pooled]) / T**2
    scores = np.array([u.x.T @ v for u, v in zip(units, pooled, strict=True)]) / T**2
    middle, gamma3 = scores.T @ scores / N, q.mean(axis=0)
    gamma2 = np.mean([np.kron(one, one) for one in q], axis=0)
    gamma1 = np.mean([s * u.g / T**4 for s, u in zip(fast, units, strict=True)], axis=0)  # (3.28)
    variance = inv(gamma2) @ (middle - gamma1).ravel()  # (3.27)
    assert results.cov_params().to_numpy() == pytest.approx(inv(gamma3) @ middle @ inv(gamma3) / N)
    assert results.slope_variance.to_numpy().ravel() == pytest.approx(variance)
    fraction = 6 * np.mean((ssr - q.reshape(N, 4) @ variance) / wide)  # (3.31)
    assert results.spurious_fraction == pytest.approx(fraction)

    homogeneity = np.sqrt(N) * (ssr - fast / 6).mean() / np.sqrt((slow**2).mean() / 45)  # (3.23)
    assert results.test_slope_homogeneity("trapani").statistic == pytest.approx(homogeneity)
    weights = gamma3.ravel() @ inv(gamma2)
    dagger = ssr.mean() - weights @ middle.ravel()
    bias = sum((u.u**2).mean() for u in units) / (N * T)
    terms = [
        (one.ravel() - weights @ np.kron(one, one))
        @ (np.outer(u.beta - beta, u.beta - beta).ravel() - variance)
        for one, u in zip(q, units, strict=True)
    ]
    cointegration = np.sqrt(N) * (dagger - bias) / np.sqrt(np.mean(np.square(terms)))  # (3.24)
    assert results.test_cointegration("trapani").statistic == pytest.approx(cointegration)


def test_correction_for_several_regressors_is_unbiased_given_the_regressors():
    """The estimate is quadratic in the slopes, so its mean is a sum over their directions."""
    n, root = 4, np.array([[1.0, 0.0], [0.5, 2.0]])
    data = pfm.simulate.trapani(
        n, 30, n_regressors=2, slope_variance=0, error_variance=1e-2, common_factors=False
    )
    entity = data.index.get_level_values("entity")
    published = corrected = 0
    for unit in range(1, n + 1):
        for direction in root.T:
            signal = (entity == unit) * (data[["x1", "x2"]] @ direction)
            results = fit(data.assign(y=data["y"] + 1e4 * signal), "trapani")
            published += results.slope_variance.to_numpy() / 1e8
            corrected += results.bias_corrected().slope_variance.to_numpy() / 1e8
    assert corrected == pytest.approx(root @ root.T, rel=1e-3)
    assert published != pytest.approx(root @ root.T, rel=0.1)


@pytest.mark.parametrize("lags", [0, 2])
def test_kao(lags):
    data = pfm.simulate.trapani(N, T, n_regressors=2)
    units, _, pooled = split(data)
    rows = []
    for v in map(pd.Series, pooled):
        lagged = [v.diff().shift(lag) for lag in range(1, lags + 1)]
        rows.append(pd.concat([v.diff(), v.shift(), *lagged], axis=1).dropna().to_numpy())
    rows = np.vstack(rows)
    t_ratio = sm.OLS(rows[:, 0], rows[:, 1:]).fit().tvalues[0]
    steps = [np.diff(np.column_stack([u.y, u.x]), axis=0) for u in units]
    short, long = (1 / inv(sum(bartlett(w, h) for w in steps))[0, 0] for h in (0, 3))
    centre = np.sqrt(6 * N) * np.sqrt(short) / (2 * np.sqrt(long))
    expected = (t_ratio + centre) / np.sqrt(long / (2 * short) + 3 * short / (10 * long))
    assert fit(data).test_cointegration("kao", lags=lags).statistic == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("lags", [None, 2])
def test_engle_granger_agrees_with_statsmodels(lags):
    data = staggered(pfm.simulate.trapani(N, T, n_regressors=2))
    test = fit(data).test_cointegration("engle-granger-asymptotic", lags=lags)
    options = {} if lags is None else {"maxlag": lags, "autolag": None}
    expected = np.array(
        [tuple(coint(f["y"], f[["x1", "x2"]], **options))[:2] for _, f in data.groupby("entity")]
    )
    assert test.table[["statistic", "pvalue"]].to_numpy() == pytest.approx(expected)
    assert test.statistic == pytest.approx(-2 * np.log(expected[:, 1]).sum())
