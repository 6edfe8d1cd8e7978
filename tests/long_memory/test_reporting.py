"""A long-memory fit says which units it leaves out, and its advice keeps the user's choices."""

import numpy as np
import pytest

import panelformula as pfm


def test_a_mean_group_names_the_units_without_a_slope():
    data = pfm.simulate.ergemen_velasco(12, 40).reset_index()
    data["treated"] = ((data.entity <= 8) & (data.time > 10 + 2 * data.entity)).astype(float)
    model = pfm.panel("y ~ treated | long_memory() | mean_group()", data, "entity", "time")
    with pytest.warns(pfm.DataWarning, match="4 of 12 units are left out.*not identified: 9, 10"):
        results = model.fit()
    np.testing.assert_array_equal(results.unit_params.index, range(1, 9))


@pytest.mark.parametrize("choice", ["", "method='robust', ", "method='least-squares', "])
def test_the_advice_keeps_the_choice_of_factors(choice):
    data = pfm.simulate.ergemen_velasco(autocorrelation=0.5)
    results = pfm.panel(f"y ~ 1 | long_memory({choice}ar=0)", data).fit()
    assert f"y ~ 1 | long_memory({choice}ar=1)" in results.diagnose().suggestions


def test_advice_that_leaves_the_estimates_as_they_are_says_so():
    data = pfm.datasets.load("parity")
    results = pfm.panel("ls ~ ld | long_memory(method='css')", data, "country", "time").fit()
    formula, reason = next(iter(results.diagnose().suggestions.items()))
    assert "n_factors=2" in formula and "only the tests will change" in reason
    followed = pfm.panel(formula, data, "country", "time").fit()
    np.testing.assert_allclose(followed.params, results.params)
