"""The Δ tests against loops over units."""

import numpy as np
import pytest

import panelformula as pfm
from panelformula.errors import EstimationError, InferenceWarning, PanelError
from panelformula.simulate import factor_panel
from panelformula.simulate.draws import autoregress, to_frame

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.errors.InferenceWarning")


def partialled_units(data, common):
    """Yield each unit's periods, y and X net of a constant and the common series."""
    for _, unit in data.groupby("entity"):
        periods = unit.index.get_level_values("time")
        basis = np.column_stack([np.ones(len(unit)), common.reindex(periods)])
        values = np.column_stack([unit["y"], unit["x"], unit["x"] ** 2])
        net = values - basis @ np.linalg.pinv(basis) @ values
        yield periods.to_numpy(), net[:, 0], net[:, 1:]


def literal_delta(units, n_common, method, bandwidth=None):
    pooled = np.linalg.solve(sum(x.T @ x for *_, x in units), sum(x.T @ y for _, y, x in units))
    weights, slopes, variances = [], [], []
    for periods, y, x in units:
        e, freedom = y - x @ pooled, len(y) - n_common
        covariance = x.T @ x * (e @ e) / freedom
        if method == "delta-hac":
            kernel = np.maximum(0, 1 - np.abs(periods[:, None] - periods) / (bandwidth + 1))
            covariance = x.T @ (kernel * np.outer(e, e)) @ x * len(y) / freedom
        weights.append(x.T @ x @ np.linalg.inv(covariance) @ x.T @ x)
        slopes.append(np.linalg.lstsq(x, y, rcond=None)[0])
        variances.append(4 * (freedom - 2) / (freedom + 2) if method == "delta-adjusted" else 4)
    pairs = list(zip(weights, slopes, strict=True))
    centre = np.linalg.solve(sum(weights), sum(w @ b for w, b in pairs))
    distances = np.array([(b - centre) @ w @ (b - centre) for w, b in pairs])
    return np.sum((distances - 2) / np.sqrt(variances)) / np.sqrt(len(units))


@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize("clauses", ["fe(entity)", "mean_group()", "cce()", "factors(1)"])
def test_statistics_equal_their_formulas(clauses, missing):
    data = factor_panel(12, 25, slope_variance=0.05, missing=missing)
    results = pfm.panel(f"y ~ x + I(x**2) | {clauses}", data).fit()
    units = list(partialled_units(data, results.factors))
    for method, bandwidth in (("delta", None), ("delta-adjusted", None), ("delta-hac", 3)):
        test = results.test_slope_homogeneity(method, bandwidth=bandwidth)
        expected = literal_delta(units, 1 + results.factors.shape[1], method, bandwidth)
        assert test.statistic == pytest.approx(expected)


def persistent(rho, seed):
    rng = np.random.default_rng(seed)
    x, errors = autoregress(rng.standard_normal((2, 40, 80)), rho)[..., 30:]
    return pfm.panel("y ~ x | fe(entity)", to_frame({"y": x + errors, "x": x}, {}, rng)).fit()


def test_the_hac_form_allows_serial_correlation():
    fits = [persistent(0.5, seed) for seed in range(20)]
    tests = [results.test_slope_homogeneity("delta-hac") for results in fits]
    assert abs(np.mean([test.statistic for test in tests])) < 0.7
    with pytest.warns(InferenceWarning, match="serially correlated"):
        adjusted = [results.test_slope_homogeneity("delta-adjusted").statistic for results in fits]
    assert np.mean(adjusted) > 2


def test_very_persistent_data_get_a_warning():
    with pytest.warns(InferenceWarning, match="very persistent"):
        persistent(0.98, 0).test_slope_homogeneity("delta-hac")


def test_units_of_measurement_do_not_matter():
    data = factor_panel(15, 30, errors="serial")
    tests = [
        pfm.panel(formula, data).fit().test_slope_homogeneity("delta-hac").statistic
        for formula in ("y ~ x + I(x**2) | cce()", "I(y / 1e5) ~ I(1e6 * x) + I(x**2) | cce()")
    ]
    assert tests[0] == pytest.approx(tests[1])


def test_units_without_a_regression_are_left_out_and_counted():
    data = factor_panel(10, 20)
    short = data.drop([(1, period) for period in range(3, 21)])
    tests = [
        pfm.panel("y ~ x | fe(entity)", frame).fit().test_slope_homogeneity("delta")
        for frame in (short, data.drop(1))
    ]
    assert tests[0].statistic == pytest.approx(tests[1].statistic)
    assert tests[0].units_left_out == 1


def test_refusals_name_the_cause():
    data = factor_panel(10, 20)
    with pytest.raises(EstimationError, match="time-varying regressor"):
        pfm.panel("y ~ 1 | fe(entity)", data).fit().test_slope_homogeneity()
    results = pfm.panel("y ~ x", data).fit()
    with pytest.raises(PanelError, match="nonstationary"):
        results.test_slope_homogeneity("trapani")
    with pytest.raises(PanelError, match="delta-hac"):
        results.test_slope_homogeneity("delta", bandwidth=2)
