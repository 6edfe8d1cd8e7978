"""Diagnoses and tests on a grid that is mostly empty."""

import pytest

import panelformula as pfm


def test_a_diagnosis_fits_no_factors_to_a_grid_that_is_mostly_empty():
    data = pfm.simulate.factor_panel(250, 130)
    first = data.index.codes[0].astype(int) * 111 // 250
    data = data[(first <= data.index.codes[1]) & (data.index.codes[1] < first + 20)]
    diagnosis = pfm.panel("y ~ x | fe(entity, time)", data).fit().diagnose()
    assert "loadings correlation" not in diagnosis.tests
    assert "test_loadings_correlation()" in str(diagnosis)
    assert "additive effects" in diagnosis.tests


def test_the_serial_test_does_not_depend_on_where_short_spells_lie():
    # Eleven periods leave no room for averages, which would differ between the two layouts.
    together = pfm.simulate.factor_panel(70, 11).rename_axis(["i", "t"]).reset_index()
    apart = together.assign(t=together["t"] + 11 * together["i"])
    formula = "y ~ x | fe(entity, trend(3))"
    fits = [pfm.panel(formula, data, "i", "t").fit() for data in (together, apart)]
    first, second = (fit.test_serial_correlation().autocorrelation for fit in fits)
    assert second == pytest.approx(first, rel=1e-6)
