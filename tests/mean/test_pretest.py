"""What pretest() and diagnose() tell a user to do next."""

import pytest

import panelformula as pfm


def test_the_published_pretest_names_the_jackknife():
    data = pfm.simulate.kapetanios_serlenga_shin(30, 20, experiment=4)
    results = pfm.panel("y ~ x | fe(entity, time)", data).fit()
    with pytest.warns(pfm.InferenceWarning, match=r'pretest\("jackknife"\)'):
        results.pretest(n_factors=2)
    pvalue = results.test_loadings_correlation(n_factors=2).pvalue
    for alpha, n_factors in ((pvalue / 2, 0), (2 * pvalue, 2)):
        chosen = results.pretest("jackknife", alpha=alpha, n_factors=2)
        assert chosen.n_factors == n_factors
        assert "published p-value" not in str(chosen)


def test_a_biased_dynamic_fit_is_not_simply_kept():
    data = pfm.simulate.factor_panel(60, 15, n_factors=0, persistence=0.5)
    results = pfm.panel("y ~ lag(y) + x | fe(entity)", data).fit()
    assert "apply bias_corrected()" in str(results.diagnose(0.001))
    assert "bias_corrected()" not in str(results.bias_corrected().diagnose(0.001))
