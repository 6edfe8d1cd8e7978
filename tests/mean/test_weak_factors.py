import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import panelformula as pfm
from panelformula.mean.weak_factors import minimax_weights
from panelformula.simulate import factor_panel


def solve_weights(x, place, aversion):
    weights = cp.Variable(x.shape[1:])
    risk = aversion**2 * cp.sigma_max(weights) ** 2 + cp.sum_squares(weights)
    products = [cp.sum(cp.multiply(weights, own)) == (k == place) for k, own in enumerate(x)]
    cp.Problem(cp.Minimize(risk), products).solve(solver="CLARABEL")
    return weights.value


@pytest.mark.parametrize("size", [1, 3])
def test_weights_solve_the_convex_programme(size):
    x = np.random.default_rng(0).normal(size=(size, 7, 6)) + np.outer(range(7), range(6)) / 5
    assert_allclose(minimax_weights(x, 0, 3.0), solve_weights(x, 0, 3.0), atol=3e-4)


@pytest.mark.parametrize("rank", [1, 2])
def test_estimate_and_interval_follow_the_published_steps(rank):
    data = factor_panel(9, 8)
    plain = pfm.panel(f'y ~ x - 1 | factors({rank}, method="least-squares")', data)
    plain = plain.fit("robust", small_sample=False)
    y, x = data.y.unstack().to_numpy(), data.x.unstack().to_numpy()
    weights = solve_weights(x[None], 0, 2 * rank * (3 + np.sqrt(8)))
    first = np.vdot(weights, y - plain.loadings.to_numpy() @ plain.factors.to_numpy().T)
    left, values, right = np.linalg.svd(y - first * x)
    common = left[:, :rank] * values[:rank] @ right[:rank]
    slope, error = np.vdot(weights, y - common), np.linalg.norm(weights * (y - first * x - common))
    margin = 2 * rank * values[rank] * np.linalg.norm(weights, 2) + stats.norm.ppf(0.975) * error
    results = plain.bias_corrected("weak-factors")
    assert_allclose(results.conf_int().loc["x"], [slope - margin, slope + margin], atol=2e-3)
    high = results.conf_int()[1]["x"]
    assert results.t_test(f"-2 * x = {-2 * high}").pvalue == pytest.approx(0.05)
    with pytest.raises(pfm.PanelError, match="use t_test"):
        results.wald_test("x = 0")


def test_it_covers_where_least_squares_misses_a_weak_factor():
    rng, size = np.random.default_rng(0), 80
    common = np.outer(rng.normal(size=size), rng.normal(size=size))
    x = common + rng.normal(size=common.shape)
    y = 0.1 * common + rng.normal(size=common.shape)
    index = pd.MultiIndex.from_product([range(size)] * 2, names=["entity", "time"])
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index)
    results = pfm.panel("y ~ x | factors(1)", data).fit()
    robust = results.bias_corrected("weak-factors")
    assert results.pvalues["x"] < 0.01 and robust.pvalues["x"] > 0.05
    assert abs(robust.params["x"]) < abs(results.params["x"]) / 2
    assert robust.conf_int().loc["Intercept"].tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize(
    ("formula", "missing", "message"),
    [
        ("y ~ x | fe(entity)", 0, "a pooled fit with"),
        ('y ~ x - 1 | factors(1, method="least-squares")', 0.1, "a balanced panel"),
        ("y ~ lag(y) - 1 | factors(1)", 0, "strictly exogenous"),
    ],
)
def test_what_the_theory_does_not_cover_is_refused(formula, missing, message):
    with pytest.raises(pfm.PanelError, match=message):
        pfm.panel(formula, factor_panel(12, 12, missing=missing)).fit().bias_corrected(
            "weak-factors"
        )
