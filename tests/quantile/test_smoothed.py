import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from quantile_checks import dense_design, small_panel

import panelformula as pfm

KERNEL = Polynomial([7, 0, -105, 0, 462, 0, -858, 0, 715, 0, -221]) * 3465 / 8192


def smoothed_loss(resid, tau, bandwidth):
    """Equation (5) of Chen, Shin and Zheng (2023), cell by cell."""
    survival = 1 - KERNEL.integ(lbnd=-1)(np.clip(resid / bandwidth, -1, 1))
    return (tau - survival) * resid


@pytest.mark.parametrize("shape", [(9, 24), (24, 9)])
@pytest.mark.parametrize(
    "clauses",
    ["", "| factors(2)", "| fe(time)", "| fe(entity, time) | factors(1)", "| mean_group()"],
)
def test_fit_is_a_minimum_of_the_printed_loss(clauses, shape):
    data, tau, bandwidth = small_panel(0, *shape, missing=0.05), 0.4, 1.1
    formula = f"y ~ x1 + x2 {clauses} | quantile({tau}, "
    results = pfm.panel(f"{formula}bandwidth={bandwidth})", data).fit()
    exact = pfm.panel(f"{formula}smooth=False)", data).fit()
    assert results.converged

    def loss(resid):
        return smoothed_loss(resid, tau, bandwidth)

    resid, step = results.resid.to_numpy(), 1e-4
    matrix = dense_design(results, data, "mean_group" in clauses)[1]
    slope = (loss(resid + step) - loss(resid - step)) / (2 * step)
    curvature = (loss(resid + step) - 2 * loss(resid) + loss(resid - step)) / step**2
    assert_allclose(slope @ matrix, 0, atol=1e-4)
    assert np.linalg.eigvalsh(matrix.T * curvature @ matrix).min() > -1e-3
    assert loss(resid).sum() < loss(exact.resid.to_numpy()).sum()


def test_default_bandwidth_follows_the_scale_of_the_data(cigar):
    formula = "log(sales) ~ lag(log(sales)) + log(price / cpi) | factors(2)"
    resid = pfm.panel(formula, cigar, "state", "year").fit().resid
    bandwidth = 1.3 * 1.4826 * (resid - resid.median()).abs().median() * len(resid) ** (-1 / 13)

    def fit(options=""):
        return pfm.panel(f"{formula} | quantile(0.1{options})", cigar, "state", "year").fit()

    assert_allclose(fit().params, fit(f", bandwidth={bandwidth}").params, atol=1e-6)
    assert (fit().resid < 0).mean() == pytest.approx(0.1, abs=0.01)
    # The paper's bandwidth is 35 times these residuals' scale, and loses the quantile.
    assert (fit(f", bandwidth={1.4 * len(resid) ** (-1 / 13)}").resid < 0).mean() < 0.05
