"""The calibration report blames a fit only for its own faults."""

import pytest

import panelformula as pfm


@pytest.mark.parametrize("clause", ["fe(entity)", "fe(entity) | quantile(0.4, 0.6)"])
def test_a_warning_that_the_correction_answers_is_not_counted(clause):
    data = pfm.simulate.factor_panel(150, 12, n_factors=0, persistence=0.5)
    results = pfm.panel(f"y ~ lag(y) + x | {clause}", data).fit()
    assert results.check_calibration(3, tests=False).warned == 1
    assert results.bias_corrected().check_calibration(3, tests=False).warned == 0


def test_a_missing_interval_is_not_called_too_narrow():
    data = pfm.simulate.factor_panel(20, 10, n_factors=0).reset_index()
    results = pfm.panel("y ~ x + I(entity == 1)", data, "entity", "time").fit()
    report = " ".join(str(results.check_calibration(4, tests=False)).split())
    assert "No draw gave an interval for I(entity == 1)" in report
    assert "too noisy for I(entity" not in report
