"""Symmetries and known values that pin down the quantile covariances and corrections."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.inference.clusters import Clusters
from panelformula.inference.leave_out import downdated_changes, leave_out_changes
from panelformula.simulate import factor_panel


def test_the_upper_tail_mirrors_the_lower():
    data = factor_panel(15, 22, n_factors=0, persistence=0.4)
    low, high = (
        pfm.panel(f"y ~ lag(y) + x | fe(entity) | quantile({tau})", frame).fit()
        for tau, frame in ((0.17, data), (0.83, -data))
    )
    assert_allclose(high.bse, low.bse, rtol=1e-4)
    assert_allclose(high.bias_corrected().params, low.bias_corrected().params, rtol=1e-4)


@pytest.mark.parametrize("method", ["iterated", "jackknife"])
def test_a_corrected_fit_is_still_a_quantile_of_each_unit(method):
    data = factor_panel(10, 41, n_factors=0, persistence=0.4)
    results = pfm.panel("y ~ lag(y) + x | fe(entity) | quantile(0.21)", data).fit()
    below = (results.bias_corrected(method).resid < -1e-6).groupby("entity").sum()
    assert (below == 8).all()


def test_iterated_slopes_solve_the_linearised_score():
    tau, data = 0.3, factor_panel(12, 16, n_factors=0, persistence=0.4)
    results = pfm.panel(f"y ~ lag(y) | fe(entity) | quantile({tau})", data).fit()
    scores, resid = results._estimate.scores, results.resid.unstack().to_numpy()
    lag, density = data.y.unstack().to_numpy()[:, :-1], scores.weights
    lag = lag - np.average(lag, axis=1, weights=density, keepdims=True)
    phi = results.bias_corrected().params.iloc[0]
    shift = phi - results.params.iloc[0]
    loss = scores.errors * (resid - lag * shift) + density * (lag * shift) ** 2 / 2
    reach = (1 - phi ** np.arange(14, -1, -1)) / (1 - phi)
    assert shift * np.sum(density * lag**2) == pytest.approx(np.sum(loss * reach) / 14)


def test_the_jackknife_moves_the_factors_as_the_first_step_does():
    data, beyond = factor_panel(15, 15), []
    for clause in ("", "| quantile(0.5)"):
        results = pfm.panel(f"y ~ x | fe(entity) | factors(1) {clause}", data).fit()
        fit, units = results._estimate, Clusters.named(results._estimate.panel, "entity")
        changes = leave_out_changes(fit, units, results._estimator, fit.panel)
        beyond.append(changes - downdated_changes(fit, fit.scores, units))
    assert np.abs(beyond[0]).max() > 1e-4
    assert_allclose(beyond[1], beyond[0], atol=1e-6)


def test_quantile_factors_take_both_factors_and_loadings_out_of_the_bread():
    data = factor_panel(10, 12)
    results = pfm.panel('y ~ x - 1 | factors(1, method="quantile") | quantile(0.5)', data)
    results = results.fit("robust", small_sample=False)
    scores = results._estimate.scores
    moves = [np.kron(np.eye(10), results.factors), np.kron(results.loadings, np.eye(12))]
    design = np.column_stack([data.x, *moves])
    weights = np.linalg.pinv(design.T * scores.weights.ravel() @ design, 1e-12)[0] @ design.T
    assert results.bse["x"] == pytest.approx(np.linalg.norm(weights * scores.errors.ravel()), 1e-3)
