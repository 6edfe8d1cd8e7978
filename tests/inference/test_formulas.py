"""Small-sample factors and corrections, against literal transcriptions of their formulas."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.inference.bootstrap import bootstrap_params
from panelformula.inference.jackknife import halves
from panelformula.simulate import factor_panel


def grid(series):
    return series.unstack().to_numpy()


def test_a_mean_group_spends_every_units_coefficients():
    assert pfm.panel("y ~ x | mean_group()", factor_panel(9, 7)).fit().df_resid == 9 * (7 - 2)


@pytest.mark.parametrize("options", [{"cov_type": "driscoll-kraay"}, {"cluster": "both"}])
def test_factor_and_degrees_of_freedom_follow_the_fewer_clusters(options):
    model = pfm.panel("y ~ x | fe(entity, time)", factor_panel(15, 8))
    results = model.fit(**options)
    # The slope, and one for the effects, which are all nested in the clusters.
    factor = 8 / 7 * 119 / (120 - 2)
    assert_allclose(results.bse**2, factor * model.fit(small_sample=False, **options).bse ** 2)
    assert results.t_test("x = 0").df_denom == 7


def test_bootstrap_covariance_is_that_of_its_draws():
    model = pfm.panel("y ~ x | fe(entity)", factor_panel(6, 8))
    results = model.fit("bootstrap", replications=10)
    draws = bootstrap_params(results._estimator, model._panel, ("x",), 10, 0, None)
    assert results.bse["x"] ** 2 == pytest.approx(draws.var(ddof=1) * 6 / 5)


def test_split_panel_jackknife_has_the_weights_of_equation_16():
    model = pfm.panel("y ~ x - 1 | factors(1)", factor_panel(16, 16))
    results = model.fit("clustered", small_sample=False)
    parts = [results._estimator(half) for half in halves(results._estimate)]
    assert [part.panel.mask.shape for part in parts] == [(16, 8)] * 2 + [(8, 16)] * 2
    corrected = results.bias_corrected("jackknife")
    assert_allclose(corrected.params, 3 * results.params - sum(p.params for p in parts) / 2)

    rows = 3 * results._estimate.scores.influence()[0].sum(axis=1)
    for part in parts:
        places = model._panel.entities.get_indexer(part.panel.entities)
        rows[places] -= part.scores.influence()[0].sum(axis=1) / 2
    assert corrected.bse["x"] == pytest.approx(np.linalg.norm(rows))


def test_split_panel_jackknife_of_a_mean_group_has_them_too():
    results = pfm.panel("y ~ x | factors(1) | mean_group()", factor_panel(16, 20)).fit()
    parts = [results._estimator(half).params for half in halves(results._estimate)]
    assert_allclose(results.bias_corrected("jackknife").params, 3 * results.params - sum(parts) / 2)


def test_feedback_term_sums_the_lags_up_to_the_bandwidth():
    data = factor_panel(10, 13, n_factors=0, persistence=0.5)
    results = pfm.panel("y ~ lag(y) | fe(entity)", data).fit()
    x, resid = grid(data.y)[:, :-1], grid(results.resid)
    x = x - x.mean(axis=1, keepdims=True)
    term = sum(np.vdot(resid[:, :-lag], x[:, lag:]) for lag in (1, 2, 3)) / 12
    corrected = results.bias_corrected("analytical", bandwidth=3)
    assert_allclose(corrected.params - results.params, term / np.vdot(x, x))


def test_with_factors_the_iterated_correction_removes_the_variance_terms_too():
    data = factor_panel(15, 15, persistence=0.5, errors="heteroskedastic")
    results = pfm.panel("y ~ lag(y) + x | fe(entity) | factors(1)", data).fit()
    # The analytical correction has no variance terms for robust factors.
    flagged = replace(results, _estimate=replace(results._estimate, robust_factors=True))
    static = results.bias_corrected("analytical", bandwidth=0).params - results.params
    assert_allclose(results.bias_corrected().params - flagged.bias_corrected().params, static)
