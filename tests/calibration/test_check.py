"""check_calibration() against rates that theory gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelformula as pfm
from panelformula.calibration.refit import refit

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.PanelWarning")


def fit(formula, persistence=0.0, size=(30, 20), **options):
    data = pfm.simulate.factor_panel(*size, n_factors=0, persistence=persistence)
    return pfm.panel(formula, data).fit(**options)


def test_exact_intervals_cover_at_their_level_and_have_their_width():
    results = fit("y ~ x | fe(entity)", cov_type="unadjusted")
    check = results.check_calibration(300, errors="normal", tests=False, alpha=0.3)
    row, error = check.intervals.loc["x"], results.bse["x"]
    assert row["truth"] == results.params["x"]
    assert row["coverage"] == pytest.approx(0.7, abs=0.08)
    assert row["coverage_se"] == pytest.approx(np.sqrt(0.21 / 300), rel=0.1)
    assert row["width"] == pytest.approx(2 * stats.norm.ppf(0.85) * error, rel=0.02)
    assert row["std_dev"] == pytest.approx(error, rel=0.12)
    assert "No coverage is too low" in str(check)


def test_nickell_bias_is_found_and_named():
    results = fit("y ~ lag(y) + x | fe(entity)", 0.6, (200, 7))
    check = results.check_calibration(20, tests=False)
    assert check.intervals.loc["lag(y)", "bias"] < -0.05
    assert check.intervals.loc["lag(y)", "coverage"] < 0.2
    assert "Bias in the estimates" in str(check)


def test_errors_that_ignore_serial_correlation_are_found_too_small():
    formula = "log(sales) ~ log(price / cpi) | fe(entity, time)"
    results = pfm.panel(formula, pfm.datasets.load("cigar"), "state", "year").fit("unadjusted")
    check = results.check_calibration(40, tests=False)
    assert check.intervals["coverage"].item() < 0.7
    assert "standard errors are too small" in str(check)


@pytest.mark.parametrize(
    ("formula", "options", "correction"),
    [
        ("y ~ x | fe(entity)", {"cov_type": "driscoll-kraay", "bandwidth": 1}, None),
        ("y ~ lag(y) + x | fe(entity)", {}, {}),
        ("y ~ lag(y) + x | fe(entity)", {"small_sample": False}, {"method": "jackknife"}),
        ("y ~ lag(y) + x | factors(1)", {}, {"method": "analytical", "bandwidth": 2}),
        ("y ~ lag(y) + x | fe(entity) | quantile(0.3, 0.6)", {}, {}),
    ],
)
def test_the_refit_of_the_real_panel_is_the_fit(formula, options, correction):
    results = fit(formula, 0.3, **options)
    if correction is not None:
        results = results.bias_corrected(**correction)
    pd.testing.assert_frame_equal(refit(results, results.model._panel).tidy(), results.tidy())


def test_each_test_is_run_under_its_own_null():
    """The real slopes differ and the real errors are stationary, so wrong nulls would reject."""
    data = pfm.simulate.factor_panel(20, 40, n_factors=0, slope_variance=1)
    own = pfm.panel("y ~ x | fe(entity) | mean_group()", data).fit()
    assert own.test_slope_homogeneity().pvalue < 1e-3
    assert own.check_calibration(8).tests.loc["test_slope_homogeneity", "size"] < 0.5
    pooled = fit("y ~ 1 | fe(entity)", size=(10, 40))
    assert pooled.test_unit_root().pvalue <= 0.01
    check = pooled.check_calibration(8)
    assert list(check.tests.index) == ["test_cross_dependence", "test_unit_root"]
    assert check.tests.loc["test_unit_root", "size"] < 0.6


def test_several_quantiles_and_storage(tmp_path):
    check = fit("y ~ x | fe(entity) | quantile(0.3, 0.6)").check_calibration(3)
    assert list(check.intervals.index) == [(0.3, "x"), (0.6, "x")]
    assert check.tests.loc["test_equal_slopes", "undefined"] == 0
    check.save(tmp_path / "check.pfm")
    assert str(pfm.load(tmp_path / "check.pfm")) == str(check)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit("y ~ x").check_calibration(1), "at least 2"),
        (lambda: fit("y ~ x").check_calibration(errors="unit-root"), "null of test_unit_root"),
        (lambda: fit("y ~ x | nonstationary()").check_calibration(), "cannot draw panels"),
        (lambda: fit("y ~ x | long_memory()", size=(8, 40)).check_calibration(), "cannot draw"),
        (lambda: fit("y ~ x | factors(1)").pretest().check_calibration(), "pretest"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pfm.PanelError, match=message):
        call()
