"""Each statistic against a slow transcription of its formula, and the choice of default."""

import itertools
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import panelformula as pfm
from panelformula.diagnostics import residuals as residuals_module
from panelformula.diagnostics import split_sample
from panelformula.errors import EstimationError, InferenceWarning, PanelError
from panelformula.numerics import correlations
from panelformula.simulate import demetrescu_hosseinkouchack_rodrigues, factor_panel

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.errors.InferenceWarning")


def fit(clauses, data, terms="x"):
    return pfm.panel(f"y ~ {terms} | {clauses}", data).fit()


def pairs_of(results, least=4):
    """Return i, j, T_ij and ρ_ij for each pair that counts."""
    wide = results.resid.unstack().to_numpy()
    rows = []
    for i, j in itertools.combinations(range(len(wide)), 2):
        both = ~np.isnan(wide[i] + wide[j])
        if both.sum() >= least:
            rows.append((i, j, both.sum(), np.corrcoef(wide[i, both], wide[j, both])[0, 1]))
    return np.array(rows).T


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([(12, 9), (6, 30)]), st.sampled_from([0, 0.3]))
def test_classical_statistics_equal_their_formulas(seed, shape, missing):
    results = fit("fe(entity)", factor_panel(*shape, missing=missing, seed=seed))
    _, _, overlap, rho = pairs_of(results)
    count, size = len(rho), results.n_entities
    scaled = np.sum(overlap * rho**2 - 1) / np.sqrt(2 * count)
    expected = {
        "cd": np.sum(np.sqrt(overlap) * rho) / np.sqrt(count),
        "lm": np.sum(overlap * rho**2),
        "scaled-lm": scaled,
    }
    if not missing:
        expected["bias-corrected-lm"] = scaled - size / (2 * (shape[1] - 1))
    for method, value in expected.items():
        test = results.test_cross_dependence(method)
        assert test.statistic == pytest.approx(value)
    assert test.mean_correlation == pytest.approx(rho.mean())
    assert test.mean_absolute_correlation == pytest.approx(np.abs(rho).mean())
    used = size - test.units_left_out
    assert (test.n_pairs, test.pairs_left_out) == (count, used * (used - 1) // 2 - count)


def test_pvalues_come_from_the_stated_laws():
    results = fit("fe(entity)", factor_panel(8, 60, n_factors=0))
    cd, lm, scaled = map(results.test_cross_dependence, ("cd", "lm", "scaled-lm"))
    assert cd.pvalue == pytest.approx(2 * stats.norm.sf(abs(cd.statistic)))
    assert lm.pvalue == pytest.approx(stats.chi2.sf(lm.statistic, 28))
    assert scaled.pvalue == pytest.approx(stats.norm.sf(scaled.statistic))


@pytest.mark.parametrize("missing", [0, 0.2])
def test_blocks_do_not_change_the_sums(monkeypatch, missing):
    results = fit("fe(entity)", factor_panel(100, 12, missing=missing))
    methods = ("lm", "cd", "cdw+")
    whole = [results.test_cross_dependence(method) for method in methods]
    matrix, exponent = results.residual_correlations(), results.dependence_exponent()
    monkeypatch.setattr(correlations, "_BLOCK", 1)
    for method, test in zip(methods, whole, strict=True):
        again = results.test_cross_dependence(method)
        assert again.statistic == pytest.approx(test.statistic)
        assert again.details == pytest.approx(test.details)
    pd.testing.assert_frame_equal(results.residual_correlations(), matrix)
    pd.testing.assert_series_equal(results.dependence_exponent(), exponent)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_signed_statistics_equal_their_formulas(missing):
    results = fit("fe(entity)", factor_panel(10, 40, missing=missing))
    i, j, overlap, rho = pairs_of(results)
    signs = np.empty((3, 10))
    order = results._original.panel.canonical_order()
    signs[:, order] = np.random.default_rng(7).choice([-1.0, 1.0], (3, 10))
    products = signs[:, i.astype(int)] * signs[:, j.astype(int)]
    cdw = np.sum(products * np.sqrt(overlap) * rho) / np.sqrt(3 * 45)
    large = np.abs(rho)[np.abs(rho) > 2 * np.sqrt(np.log(10) / overlap)]
    assert len(large) > 0
    assert results.test_cross_dependence("cdw", draws=3, seed=7).statistic == pytest.approx(cdw)
    plus = results.test_cross_dependence("cdw+", draws=3, seed=7)
    assert plus.statistic == pytest.approx(cdw + large.sum())


@pytest.mark.parametrize("clauses", ["cce()", "fe(entity) | factors(2)"])
def test_cd_star_equals_its_formula(clauses):
    data = factor_panel(20, 30, n_factors=2)
    results = fit(clauses, data)
    v = (data["y"] - results.params["x"] * data["x"]).unstack().to_numpy()
    v = v - v.mean(axis=1, keepdims=True)
    gamma = np.linalg.svd(v)[0][:, :2] * np.sqrt(20)
    e = v - gamma @ gamma.T @ v / 20
    sigma = np.sqrt(np.mean(e**2, axis=1))
    phi = np.mean([g / s for g, s in zip(gamma, sigma, strict=True)], axis=0)
    theta = 1 - np.mean([(1 - s * phi @ g) ** 2 for g, s in zip(gamma, sigma, strict=True)])
    cd = np.sqrt(2 * 30 / (20 * 19)) * np.triu(np.corrcoef(e), 1).sum()
    expected = (cd + np.sqrt(30 / 2) * theta) / (1 - theta)
    assert results.test_cross_dependence("cd*").statistic == pytest.approx(expected)


def literal_split(halves):
    products = np.triu(halves[0] * halves[1], 1)
    return products.sum() / np.sqrt(np.sum(products**2)), products + products.T


def test_split_statistic_and_its_pvalue_equal_sign_flipping():
    results = fit("fe(entity)", factor_panel(30, 21, n_factors=0, seed=1))
    wide, test = results.resid.unstack().to_numpy(), results.test_cross_dependence()
    assert (test.method, test.prewhitening) == ("split-lm", 0)
    statistic, products = literal_split([np.corrcoef(wide[:, :10]), np.corrcoef(wide[:, 11:])])
    assert test.statistic == pytest.approx(statistic)
    signs = np.random.default_rng(0).choice([-1, 1], (40_000, 30))
    flipped = np.einsum("ri,ri->r", signs @ products, signs)
    assert test.pvalue == pytest.approx(np.mean(flipped >= products.sum()), abs=0.01)


def test_split_statistic_after_factors_equals_its_formula():
    results = fit("fe(entity) | factors(1)", factor_panel(20, 29, errors="heteroskedastic"))
    wide, loadings = results.resid.unstack().to_numpy(), results.loadings.to_numpy()
    common = np.column_stack([np.ones(29), results.factors])
    halves = []
    for half in (slice(14), slice(15, None)):
        e = wide[:, half] - wide[:, half] @ common[half] @ np.linalg.pinv(common[half])
        scale = e.std(axis=1)
        for _ in range(2):
            basis = loadings / scale[:, None]
            hat = basis @ np.linalg.pinv(basis)
            z, free = (np.eye(20) - hat) @ (e / scale[:, None]), 1 - np.diag(hat)
            scale = scale * z.std(axis=1) / np.sqrt(free)
        halves.append(np.corrcoef(z) + hat / np.sqrt(np.outer(free, free)))
    test = results.test_cross_dependence()
    assert test.prewhitening == 0
    assert test.statistic == pytest.approx(literal_split(halves)[0])


@pytest.mark.parametrize(
    ("clauses", "count"), [("fe(entity, time)", 0), ("cce()", 1), ("fe(entity) | factors(1)", 1)]
)
def test_default_is_centred_where_cd_is_not_and_finds_one_more_factor(clauses, count):
    draws = [
        fit(clauses, factor_panel(25, 80, n_factors=count, errors="serial", seed=seed))
        for seed in range(40)
    ]
    statistics = [results.test_cross_dependence().statistic for results in draws]
    assert abs(np.mean(statistics)) < 0.5
    assert 0.65 < np.std(statistics) < 1.4
    assert np.mean([results.test_cross_dependence("cd").statistic for results in draws]) < -2
    more = fit(clauses, factor_panel(n_factors=count + 1, loading_mean=0))
    assert more.test_cross_dependence().pvalue < 1e-4


def test_short_panels_with_many_averages_are_fitted_once():
    def tests(**options):
        panels = (factor_panel(50, 14, seed=seed, **options) for seed in range(30))
        return [
            fit("cce()", data, "x + I(x**2) + I(x**3)").test_cross_dependence() for data in panels
        ]

    null = tests()
    assert {test.method for test in null} == {"split-lm"}
    assert abs(np.mean([test.statistic for test in null])) < 0.6
    assert np.mean([test.statistic for test in tests(n_factors=6, loading_mean=0)]) > 3


def test_a_handful_of_units_with_time_effects_get_no_pvalue():
    with pytest.warns(InferenceWarning, match="so few units"):
        assert np.isnan(fit("fe(entity, time)", factor_panel(4, 50)).test_cross_dependence().pvalue)


def test_large_panels_take_only_their_spread_from_a_sample(monkeypatch):
    results = fit("fe(entity)", factor_panel(400, 15, n_factors=0, missing=0.1))
    whole = results.test_cross_dependence()
    monkeypatch.setattr(split_sample, "_UNITS_FOR_CUMULANTS", 200)
    monkeypatch.setattr(residuals_module, "MOST_UNITS", 200)
    sampled = results.test_cross_dependence()
    assert sampled.statistic == pytest.approx(whole.statistic, rel=0.05)
    assert sampled.df == pytest.approx(whole.df, rel=0.3)
    assert sampled.mean_absolute_correlation == pytest.approx(
        whole.mean_absolute_correlation, rel=0.02
    )
    assert "from 200 units" in str(sampled)


@pytest.mark.parametrize(("size", "missing"), [(20_000, 0), (3000, 0.1)])
def test_no_matrix_of_all_pairs_is_built(size, missing):
    results = fit("fe(entity)", factor_panel(size, 10, n_factors=0, missing=missing))
    tracemalloc.start()
    results.test_cross_dependence("lm")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize("method", [None, "cdw", "cdw+", "cd*"])
def test_results_ignore_labels_row_order_and_units(method):
    data = factor_panel(25, 25, missing=0.1).reset_index()
    other = data.assign(entity=-data["entity"], y=1e6 * data["y"], x=1e-4 * data["x"])
    tests = [
        pfm.panel("y ~ x | cce()", frame, "entity", "time").fit().test_cross_dependence(method)
        for frame in (data, other.sample(frac=1, random_state=0))
    ]
    assert tests[0].statistic == pytest.approx(tests[1].statistic, rel=1e-5)


def test_singletons_and_constant_residuals_are_left_out_and_counted():
    data = factor_panel(12, 15).reset_index()
    extra = pd.DataFrame({"entity": [13] + [14] * 15, "time": [1, *range(1, 16)], "y": 0.1})
    tests = [
        pfm.panel("y ~ 1 | fe(entity)", frame, "entity", "time").fit().test_cross_dependence("cd")
        for frame in (data, pd.concat([data, extra]))
    ]
    assert tests[1].statistic == pytest.approx(tests[0].statistic)
    assert [test.units_left_out for test in tests] == [0, 2]
    assert "13, 14" in str(tests[1])


@pytest.mark.parametrize("clauses", ["fe(entity, time)", "cce()", "factors(1) | quantile(0.5)"])
@pytest.mark.parametrize("method", ["cd", "lm", "bias-corrected-lm"])
def test_an_invalid_test_gives_its_statistic_and_a_warning(clauses, method):
    with pytest.warns(InferenceWarning, match="not valid after"):
        test = fit(clauses, factor_panel(15, 15)).test_cross_dependence(method)
    assert np.isfinite(test.statistic)
    assert np.isnan(test.pvalue)


def test_a_rejection_that_serial_correlation_explains_is_flagged():
    results = fit("fe(entity)", factor_panel(n_factors=0, errors="serial"))
    with pytest.warns(InferenceWarning, match="serially correlated"):
        assert results.test_cross_dependence("bias-corrected-lm").pvalue < 1e-6
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit("fe(entity)", factor_panel()).test_cross_dependence("bias-corrected-lm")


@pytest.mark.parametrize(
    ("clauses", "options", "method"),
    [
        ("fe(entity)", {}, "split-lm"),
        ("fe(entity)", {"n_entities": 10}, "bias-corrected-lm"),
        ("fe(entity)", {"n_periods": 5}, "bias-corrected-lm"),
        ("fe(entity, time)", {"n_periods": 5}, "cdw"),
        ("fe(entity) | quantile(0.3)", {}, "quantile-lm"),
        ("fe(entity) | quantile(0.3)", {"errors": "serial"}, "split-lm"),
        ("cce() | quantile(0.3, 0.7)", {}, "split-lm"),
    ],
)
def test_the_default_suits_the_fit(clauses, options, method):
    test = fit(clauses, factor_panel(n_factors=0, **options)).test_cross_dependence()
    assert test.method == method
    assert "hosen" in str(test)


def test_quantile_lm_equals_equations_3_and_6():
    results = fit("fe(entity) | quantile(0.2)", demetrescu_hosseinkouchack_rodrigues(12, 20), "x1")
    u, root = results.resid.unstack().to_numpy(), np.sqrt(12 * 11)
    plain = np.sum(20 * pairs_of(results)[3] ** 2 - 1) / root
    density = stats.norm.pdf(u / u.std(axis=1, keepdims=True), scale=0.35 * 240**-0.2).mean()
    expected = {
        "none": plain,
        "paper": plain - root / 40 - 0.2 * 0.8 / density**2 * root / 20,
        None: plain - root / 38,
    }
    for correction, value in expected.items():
        test = results.test_cross_dependence("quantile-lm", correction=correction)
        assert test.statistic == pytest.approx(value)


def test_the_portmanteau_is_the_mean_over_quantiles():
    data = demetrescu_hosseinkouchack_rodrigues(40, 60, dependent=True)
    results = fit("fe(entity) | quantile(0.2, 0.5, 0.8)", data, "x1 + x2")
    test = results.test_cross_dependence("quantile-lm")
    own = [results[tau].test_cross_dependence("quantile-lm").statistic for tau in (0.2, 0.5, 0.8)]
    assert test.table["statistic"].tolist() == pytest.approx(own)
    assert test.statistic == pytest.approx(np.mean(own))
    assert test.pvalue == pytest.approx(stats.norm.sf(np.mean(own)))


def test_a_rejection_after_a_quantile_fit_speaks_of_bias():
    test = fit("fe(entity) | quantile(0.2)", factor_panel(20, 30)).test_cross_dependence()
    assert "may bias the slopes" in test.notes[0]


def test_unit_by_unit_quantiles_with_many_units_are_permuted():
    def permuted(data):
        results = fit("mean_group() | quantile(0.5)", data, "x1 + x2")
        return results.test_cross_dependence(replications=9)

    nulls = [demetrescu_hosseinkouchack_rodrigues(60, 10, missing=0.02, seed=s) for s in range(12)]
    tests = list(map(permuted, nulls))
    assert np.mean([test.statistic for test in tests]) > 1
    assert np.mean([test.pvalue for test in tests]) == pytest.approx(0.55, abs=0.25)
    relabelled = nulls[0].rename(index=lambda entity: -entity, level="entity")
    assert permuted(relabelled).pvalue == tests[0].pvalue
    test = fit("mean_group() | quantile(0.5)", factor_panel(20, 15)).test_cross_dependence()
    assert (test.distribution, test.pvalue) == ("99 permutations", 0.01)


def test_correlation_matrix_equals_that_of_pandas():
    results = fit("fe(entity)", factor_panel(10, 9, missing=0.3, seed=2))
    expected = results.resid.unstack("entity").corr(min_periods=4)
    assert expected.isna().any(axis=None)
    np.testing.assert_allclose(results.residual_correlations(), expected)
    some = [7, 2, 5]
    np.testing.assert_allclose(results.residual_correlations(some), expected.loc[some, some])
    with pytest.raises(PanelError, match="not in the fit: 99"):
        results.residual_correlations([1, 99])


def test_exponent_equals_its_formula_and_recovers_the_truth():
    rng = np.random.default_rng(0)
    y = (np.arange(81) < 27)[:, None] * rng.standard_normal(200) + rng.standard_normal((81, 200))
    data = pd.DataFrame(y).stack().rename_axis(["entity", "time"]).to_frame("y")
    results = fit("fe(entity)", data, "1")
    links = np.abs(np.corrcoef(y)) > stats.norm.isf(0.05 / (2 * np.sqrt(81 * 40))) / np.sqrt(200)
    estimate = results.dependence_exponent()
    assert estimate["exponent"] == pytest.approx(np.log(links.sum()) / (2 * np.log(81)))
    left = [np.delete(np.delete(links, i, 0), i, 1).sum() for i in range(81)]
    jackknife = np.sqrt(80) * np.std(np.log(left) / (2 * np.log(80)))
    assert estimate["std_error"] == pytest.approx(jackknife)
    for method in ("correlations", "average"):
        assert results.dependence_exponent(method)["exponent"] == pytest.approx(0.75, abs=0.03)


def test_exponent_warns_when_it_misses_many_pairs():
    with pytest.warns(InferenceWarning, match="too small to detect"):
        fit("fe(entity)", factor_panel(200, 30), "1").dependence_exponent()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "CD"}, "Did you mean 'cd'"),
        ({"method": "quantile-lm"}, "bias-corrected-lm"),
        ({"method": "cd", "draws": 3}, 'draws= goes with method="cdw"'),
        ({"correction": "none"}, 'correction= goes with method="quantile-lm"'),
        ({"min_overlap": 1}, "at least 2"),
        ({"min_overlap": 99}, "need two units"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(PanelError, match=message):
        fit("fe(entity)", factor_panel(10, 10)).test_cross_dependence(**options)


def test_units_that_never_overlap_are_refused():
    data = factor_panel(2, 20).query("(entity == 1) == (time <= 10)")
    with pytest.raises(EstimationError, match="No two units share"):
        fit("fe(entity)", data).test_cross_dependence()


def test_cd_star_says_when_it_is_undefined():
    results = pfm.panel("y ~ 1 | fe(entity)", pfm.simulate.factor_panel(2, 6)).fit()
    with pytest.raises(pfm.EstimationError, match="undefined"):
        results.test_cross_dependence("cd*")


def test_a_short_panel_with_many_averages_gets_a_warning(produc):
    formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp | cce()"
    with pytest.warns(pfm.InferenceWarning, match="T is small beside"):
        pfm.panel(formula, produc, "state", "year").fit().test_cross_dependence()
