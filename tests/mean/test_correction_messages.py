"""What a corrected fit says of its sample and of its R-squared."""

import numpy as np
import pytest
from scipy import signal

import panelformula as pfm
from panelformula.simulate import factor_panel

pytestmark = pytest.mark.filterwarnings("ignore:The lagged dependent variable")


def test_the_warning_gives_the_mean_length_beside_the_weighted_one():
    data = factor_panel(20, 41)
    data = data[(data.index.codes[0] < 10) | (data.index.codes[1] < 13)]
    results = pfm.panel("y ~ lag(y) + x | cce(lags=0) | mean_group()", data).fit()
    # Half of the units have 40 periods and half 12; Σ(1/T)/Σ(1/T²) is 14.3.
    with pytest.warns(pfm.InferenceWarning) as heard:
        results.bias_corrected()
    text = " ".join(str(warning.message) for warning in heard)
    assert "26 periods on average (in effect 14," in text
    assert "If the slopes are equal" in text


def test_a_negative_within_rsquared_is_explained():
    # The bias cancels this autocorrelation, so least squares explains almost nothing.
    data, noise = factor_panel(300, 7), np.random.default_rng(0).standard_normal((300, 7))
    data["y"] = signal.lfilter([1], [1, -0.2], noise).ravel()
    results = pfm.panel("y ~ lag(y) | fe(entity)", data).fit()
    corrected = results.bias_corrected()
    assert corrected.rsquared_within < 0 <= results.rsquared_within
    assert "within is negative" in " ".join(str(corrected).split())
    assert "negative" not in str(results)
