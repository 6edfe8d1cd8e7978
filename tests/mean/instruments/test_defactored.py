"""Defactored instruments against a literal transcription, and against a known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm

N, T = 30, 25
DYNAMIC = "y ~ lag(y) + a + b"


def simulate(noise=1.0, missing=0.0):
    """Draw y = 0.5·lag(y) + a − b + factors + errors; a and b load on the same two factors."""
    rng = np.random.default_rng(0)
    common = rng.normal(0.5, 1, (3, N, 2)) @ rng.standard_normal((2, T))
    a, b = common[:2] + common[2] + rng.standard_normal((2, N, T))
    y = a - b + common[2] + rng.standard_normal((N, 1)) + noise * rng.standard_normal((N, T))
    for t in range(1, T):
        y[:, t] += 0.5 * y[:, t - 1]
    index = pd.MultiIndex.from_product([range(N), range(T)], names=["entity", "time"])
    data = pd.DataFrame({"y": y.ravel(), "a": a.ravel(), "b": b.ravel()}, index)
    return data[rng.random(N * T) >= missing]


def annihilator(series, count=2):
    factors = np.linalg.svd(series, full_matrices=False)[0][:, :count]
    return np.eye(len(series)) - factors @ factors.T


def transcription(data, scaled):
    """Return y (N, T), C and the defactored Z (N, T, ·), and M for the current instruments."""
    grids = [data[name].unstack().to_numpy() for name in "yab"]
    now, before = (np.stack([g[:, s] for g in grids], axis=2) for s in (slice(1, None), slice(-1)))
    now, before = (v - v.mean(axis=1, keepdims=True) for v in (now, before))
    blocks = now[..., 1:], before[..., 1:]
    makers = [annihilator(np.hstack(v / v.std(axis=(0, 1)) if scaled else v)) for v in blocks]
    z = np.concatenate([m @ v for m, v in zip(makers, blocks, strict=True)], axis=2)
    return now[..., 0], np.concatenate([before[..., :1], now[..., 1:]], axis=2), z, makers[0]


def gmm(y, c, z, omega=None):
    a, g = np.einsum("ntl,ntk->lk", z, c), np.einsum("ntl,nt->l", z, y)
    weight = np.linalg.inv(np.einsum("ntl,ntm->lm", z, z) if omega is None else omega)
    variance = np.linalg.inv(a.T @ weight @ a)
    theta = variance @ a.T @ weight @ g
    return theta, variance, (g - a @ theta) @ weight @ (g - a @ theta)


def test_the_published_estimator_matches_its_formulas():
    data = simulate()
    y, c, z, _ = transcription(data, scaled=False)
    first = y - c @ gmm(y, c, z)[0]
    z = annihilator(first.T, 1) @ z
    moments = np.einsum("ntl,nt->nl", z, first)
    theta, variance, j = gmm(y, c, z, moments.T @ moments)
    clause = "factors(1, method=iv, instrument_factors=2, standardize=False, weighting=optimal)"
    results = pfm.panel(f"{DYNAMIC} | {clause}", data).fit("clustered", small_sample=False)
    assert_allclose(results.params, theta)
    assert_allclose(results.cov_params(), variance)
    assert_allclose(results.test_overidentification().statistic, j)


def test_the_default_is_two_stage_least_squares_twice():
    data = simulate()
    y, c, z, _ = transcription(data, scaled=True)
    z = annihilator((y - c @ gmm(y, c, z)[0]).T) @ z
    theta, bread, _ = gmm(y, c, z)
    first = np.linalg.lstsq(np.vstack(z), np.vstack(c), rcond=None)[0]
    scores = np.einsum("ntk,nt->nk", z @ first, y - c @ theta) @ bread
    model = pfm.panel(f"{DYNAMIC} | factors(2, method=iv)", data)
    results = model.fit("clustered", small_sample=False)
    assert_allclose(results.params, theta)
    assert_allclose(results.cov_params(), scores.T @ scores)
    assert_allclose(results.predict(data[data.index.codes[1] > 0]), results.fittedvalues)


def test_the_mean_group_matches_its_formulas():
    data = simulate()
    y, c, z, current = transcription(data, scaled=True)
    slopes = [gmm(y[[i]], c[[i]], current @ z[[i]])[0] for i in range(N)]
    results = pfm.panel(f"{DYNAMIC} | factors(2, method=iv) | mean_group()", data).fit()
    assert_allclose(results.unit_params, slopes)
    assert_allclose(results.predict(data[data.index.codes[1] > 0]), results.fittedvalues)


@pytest.mark.parametrize("clauses", ["", "| fe(entity, time)", "| fe(time) | mean_group()"])
def test_an_unbalanced_panel_gives_the_truth(clauses):
    data = simulate(noise=0.1, missing=0.05)
    results = pfm.panel(f"{DYNAMIC} | factors(2, method=iv) {clauses}", data).fit()
    assert results.converged
    assert results.n_factors == len(results.factor_strength) == 2
    assert_allclose(results.predict(data).dropna(), results.fittedvalues)
    assert_allclose(results.params, [0.5, 1, -1], atol=0.04)
    assert abs(pfm.panel(f"{DYNAMIC} | fe(entity)", data).fit().params["a"] - 1) > 0.1


@pytest.mark.parametrize("criterion", ["whitened", "eigenvalue-ratio"])
def test_both_numbers_of_factors_are_chosen(criterion):
    clause = f'factors("auto", method="iv", criterion="{criterion}", max_factors=4)'
    results = pfm.panel(f"{DYNAMIC} | {clause}", simulate(noise=0.3)).fit()
    assert "2 in the instruments, 2 in the errors" in str(results)


def test_the_error_correction_form_has_the_same_long_run():
    forms = "y ~ lag(y) + a + lag(a) + b", "diff(y) ~ lag(y) + diff(a) + lag(a) + b"
    levels, changes = (pfm.panel(f"{f} | factors(2, method=iv)", simulate()).fit() for f in forms)
    assert_allclose(changes.long_run().params, levels.long_run().params)
    assert_allclose(changes.long_run().bse, levels.long_run().bse)


def test_whole_weights_repeat_the_units():
    data = simulate().reset_index()
    data["w"] = 1 + data["entity"] % 2
    twins = data[data["w"] == 2].assign(entity=lambda rows: rows["entity"] + N)
    formula, keys = f"{DYNAMIC} | fe(entity, time) | factors(2, method=iv)", ("entity", "time")
    weighted = pfm.panel(formula, data, *keys, weights="w").fit()
    assert_allclose(
        weighted.params, pfm.panel(formula, pd.concat([data, twins]), *keys).fit().params
    )


def test_lagged_instruments_reach_outside_the_subset():
    model = pfm.panel(f"{DYNAMIC} | factors(2, method=iv, lags=3)", simulate(), subset="time >= 3")
    assert model.fit().n_periods == T - 3


def test_the_jackknife_and_the_bootstrap_agree_with_the_sandwich():
    model = pfm.panel(f"{DYNAMIC} | factors(2, method=iv)", simulate())
    for results in (model.fit("jackknife"), model.fit("bootstrap", replications=30)):
        assert_allclose(results.bse, model.fit().bse, rtol=0.5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [lag(y) ~ lag(y, 2)] + a | factors(1)", "strictly exogenous"),
        ("y ~ lag(y) | factors(1, method=iv)", "too few instruments"),
        ("y ~ 1 | factors(1, method=iv)", "no regressor"),
        ("y ~ a + time | factors(1, method=iv)", "time is the same for all units"),
        ("y ~ [a ~ I(entity * time)] | factors(1)", "factors absorb the instrument"),
        ("y ~ a | factors(1, method=iv, lags=25)", "leaves none"),
        ("y ~ a | factors(1, method=iv, weighting=optimal) | mean_group()", "no second step"),
        ("y ~ a + b | factors(1, method=iv, lags=15, weighting=optimal)", "more units than"),
        ("y ~ a | factors(1, method=iv, instrument_factors=many)", "instrument_factors"),
    ],
)
def test_what_cannot_be_defactored_is_refused(formula, message):
    with pytest.raises(pfm.PanelError, match=message):
        pfm.panel(formula, simulate()).fit()
