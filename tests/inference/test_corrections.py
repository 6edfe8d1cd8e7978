import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.simulate import factor_panel

DYNAMIC = "y ~ lag(y) + x"


@pytest.mark.parametrize(
    "clause",
    ["fe(entity)", "fe(entity, time)", "mean_group()", "fe(time) | mean_group()", "cce(lags=0)"],
)
def test_half_panel_jackknife_equals_three_fits(clause):
    data = factor_panel(15, 24, persistence=0.5)
    time = data.index.get_level_values("time")
    # Period 1 only supplies a lag; of the other 23, the first half takes 12.
    full, first, second = (
        pfm.panel(f"{DYNAMIC} | {clause}", part).fit()
        for part in (data, data[time <= 13], data[time >= 13])
    )
    corrected = full.bias_corrected("jackknife")
    assert_allclose(corrected.params, 2 * full.params - (first.params + second.params) / 2)
    assert_allclose(corrected.predict(data[time > 1]), corrected.fittedvalues)
    assert "uncorrected" in str(corrected.summary())
    with pytest.raises(pfm.PanelError, match="corrected already"):
        corrected.bias_corrected()


def test_analytical_correction_equals_the_printed_formula():
    n, t = 20, 14
    data = factor_panel(n, t, n_factors=2, errors="heteroskedastic")
    results = pfm.panel("y ~ x - 1 | factors(2)", data).fit()
    x, e = data.x.unstack().to_numpy(), results.resid.unstack().to_numpy()
    f, gamma = results.factors.to_numpy(), results.loadings.to_numpy()
    m_f, inverse = np.eye(t) - f @ f.T / t, np.linalg.inv(gamma.T @ gamma / n)
    z = x - gamma @ inverse @ gamma.T @ x / n
    d = sum(z[i] @ m_f @ z[i] for i in range(n)) / (n * t)
    omega = np.diag((e**2).mean(axis=0))
    b = -sum(z[i] @ f @ inverse @ gamma[i] * (e[i] ** 2).mean() for i in range(n)) / (n * t) / d
    c = -sum(x[i] @ m_f @ omega @ f @ inverse @ gamma[i] for i in range(n)) / (n * t) / d
    change = results.bias_corrected().params["x"] - results.params["x"]
    assert change == pytest.approx(-b / n - c / t)


@pytest.mark.parametrize(
    ("clause", "method", "design"),
    [
        ("fe(entity)", "jackknife", {"n_factors": 0, "missing": 0.1}),
        ("fe(entity)", "analytical", {"n_factors": 0}),
        ("mean_group()", "jackknife", {"n_factors": 0}),
        ("fe(entity) | factors(1)", "analytical", {"missing": 0.05}),
    ],
)
def test_corrections_remove_half_of_the_dynamic_bias(clause, method, design):
    errors = []
    for seed in range(8):
        data = factor_panel(300, 24, persistence=0.5, seed=seed, **design)
        results = pfm.panel(f"{DYNAMIC} | {clause}", data).fit()
        errors.append(
            [fit.params["lag(y)"] - 0.5 for fit in (results, results.bias_corrected(method))]
        )
    before, after = np.mean(errors, axis=0)
    assert before < -0.02
    assert abs(after) < abs(before) / 2


def test_bootstrap_of_a_corrected_fit_resamples_the_correction():
    model = pfm.panel(f"{DYNAMIC} | fe(entity)", factor_panel(60, 12, n_factors=0, persistence=0.5))
    assert_allclose(
        model.fit("bootstrap").bias_corrected().bse, model.fit().bias_corrected().bse, rtol=0.2
    )


def test_long_run_is_the_ratio_with_its_delta_method_error():
    data = factor_panel(30, 20, persistence=0.5)
    results = pfm.panel("y ~ lag(y, [1, 2]) + x + lag(x) | fe(entity)", data).fit()
    (a, b, c, d), long_run = results.params, results.long_run()
    effect, pull = (c + d) / (1 - a - b), 1 - a - b
    gradient = np.array([effect, effect, 1, 1]) / pull
    assert long_run.params.to_dict() == pytest.approx({"x": effect, "adjustment": -pull})
    assert long_run.bse["x"] == pytest.approx(np.sqrt(gradient @ results.cov_params() @ gradient))


@pytest.mark.parametrize("clause", ["fe(entity)", "mean_group()", "cce(lags=0) | mean_group()"])
def test_error_correction_form_gives_the_same_long_run(clause):
    data = factor_panel(30, 40, persistence=0.5)
    levels = pfm.panel(f"y ~ lag(y) + x + lag(x) | {clause}", data).fit().long_run()
    changes = pfm.panel(f"diff(y) ~ lag(y) + diff(x) + lag(x) | {clause}", data).fit().long_run()
    assert_allclose(changes.params[levels.params.index], levels.params)
    assert_allclose(changes.bse, levels.bse)


def test_mean_group_long_run_is_the_mean_of_ratios():
    results = pfm.panel(f"{DYNAMIC} | cce() | mean_group()", factor_panel(persistence=0.5)).fit()
    ratios = results.unit_params["x"] / (1 - results.unit_params["lag(y)"])
    long_run = results.long_run()
    assert (long_run.params["x"], long_run.bse["x"]) == pytest.approx((ratios.mean(), ratios.sem()))


@pytest.mark.parametrize(
    ("terms", "message"), [("x", "needs a dynamic model"), ("lag(y) + lag(y):x", "plain lags")]
)
def test_long_run_refuses_what_has_none(terms, message):
    with pytest.raises(pfm.EstimationError, match=message):
        pfm.panel(f"y ~ {terms}", factor_panel(10, 10)).fit().long_run()


@pytest.mark.parametrize(
    ("formula", "method", "message"),
    [
        (f"{DYNAMIC} | fe(entity)", "analytical", "exceeds a standard error"),
        (f"{DYNAMIC} | fe(entity)", "analytical", "persistent"),
        ("diff(y) ~ lag(y) + x | fe(entity)", "analytical", "persistent"),
        (f"{DYNAMIC} | cce()", "jackknife", "overcorrects"),
    ],
)
def test_a_correction_warns_where_it_is_not_reliable(formula, method, message):
    results = pfm.panel(formula, factor_panel(200, 40, n_factors=0, persistence=0.9)).fit()
    with pytest.warns(pfm.InferenceWarning, match=message):
        results.bias_corrected(method)
