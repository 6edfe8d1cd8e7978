"""Weights, effects of groups and clusters against the values that pyfixest gave."""

import json
from pathlib import Path

import numpy as np
import pytest
from reference.make_pyfixest import COVARIANCES, EFFECTS, draw

import panelformula as pfm

VALUES = json.loads((Path(__file__).parent / "reference" / "pyfixest.json").read_text())


@pytest.mark.filterwarnings("ignore:Few clusters carry")
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("weights", [None, "pop"])
@pytest.mark.parametrize("ragged", [False, True])
def test_estimates_and_standard_errors_are_pyfixests(ragged, weights, effects):
    expected = VALUES[f"{ragged}; {weights}; {effects}"]
    formula = " | ".join(filter(None, ["y ~ x + z", effects]))
    model = pfm.panel(formula, draw(ragged), "state", "year", weights=weights)
    for name, (options, _) in COVARIANCES.items():
        results = model.fit(**options)
        np.testing.assert_allclose(results.params, expected["params"], rtol=1e-8)
        np.testing.assert_allclose(results.bse, expected[name], rtol=1e-7, err_msg=name)
    assert results.nobs == expected["nobs"]
    assert results.rsquared == pytest.approx(expected["rsquared"])
