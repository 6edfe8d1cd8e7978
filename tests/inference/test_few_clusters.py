"""The cluster jackknife, the wild bootstrap, and coefficients that few clusters carry."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import panelformula as pfm
from panelformula.calibration.refit import on_panel
from panelformula.inference.clusters import Clusters
from panelformula.simulate import factor_panel


def treated_panel(n_treated, n_units=30, seed=0, **options):
    data = factor_panel(n_units, 12, n_factors=0, seed=seed, **options)
    entity, time = (pd.factorize(data.index.get_level_values(k), sort=True)[0] for k in (0, 1))
    return data.assign(d=1.0 * ((entity < n_treated) & (time >= 6)))


def literal_jackknife(formula, data, level="entity"):
    full, labels = pfm.panel(formula, data).fit(), data.index.get_level_values(level)
    fits = [pfm.panel(formula, data[labels != label]).fit() for label in labels.unique()]
    changes = np.array([fit.params - full.params for fit in fits])
    return changes.T @ changes * (len(fits) - 1) / len(fits)


@pytest.mark.parametrize(
    ("clause", "missing", "cluster"),
    [
        ("", 0.2, "entity"),
        ("| fe(entity, trend)", 0.2, "entity"),
        ("| fe(entity, time)", 0, "entity"),
        ("| fe(entity, time)", 0.2, "entity"),
        ("| fe(entity, time)", 0, "time"),
        ("| cce()", 0, "entity"),
        ("| cce() | mean_group()", 0, "entity"),
    ],
)
def test_jackknife_equals_refits_without_each_cluster(clause, missing, cluster):
    data, formula = factor_panel(8, 14, missing=missing), f"y ~ x + I(x**2) {clause}"
    results = pfm.panel(formula, data).fit("jackknife", cluster=cluster)
    assert_allclose(results.cov_params(), literal_jackknife(formula, data, cluster), rtol=1e-4)


def test_jackknife_lets_the_factors_move():
    data = factor_panel(14, 12, errors="heteroskedastic")
    formula = 'y ~ x | fe(entity, time) | factors(1, method="least-squares")'
    model, literal = pfm.panel(formula, data), literal_jackknife(formula, data)[0, 0] ** 0.5
    assert model.fit().cov_type == "jackknife"
    assert model.fit().bse["x"] == pytest.approx(literal, rel=0.05)
    assert model.fit("clustered").bse["x"] < 0.9 * literal


def test_with_factors_it_is_one_exact_newton_step():
    data = factor_panel(25, 9, missing=0.1)
    results = pfm.panel('y ~ x | fe(entity) | factors(1, method="least-squares")', data).fit()
    y, x, factor = data.y.unstack(), data.x.unstack(), results.factors.to_numpy()[:, 0]
    free = linalg.null_space([np.ones(9), factor])

    def gradients(step):
        series, rows = np.column_stack([np.ones(9), factor + free @ step[1:]]), []
        for own_y, own_x in zip(y.to_numpy(), x.to_numpy(), strict=True):
            seen, rest = np.isfinite(own_y), own_y - (results.params["x"] + step[0]) * own_x
            coefs = np.linalg.lstsq(series[seen], rest[seen], rcond=None)[0]
            resid = np.nan_to_num(rest - series @ coefs)
            rows.append(np.append(np.nansum(own_x * resid), coefs[1] * resid @ free))
        return np.array(rows)

    hessians = np.stack([(gradients(-e) - gradients(e)) / 2e-6 for e in 1e-6 * np.eye(8)], axis=2)
    steps = np.linalg.solve(hessians.sum(axis=0) - hessians, gradients(np.zeros(8))[..., None])
    assert results.bse["x"] ** 2 == pytest.approx(np.sum(steps[:, 0] ** 2) * 24 / 25, rel=1e-4)


def test_quantile_jackknife_is_near_its_refits():
    data, formula = factor_panel(12, 150, n_factors=0), "y ~ x | fe(entity, time) | quantile(0.5)"
    found = pfm.panel(formula, data).fit("jackknife").bse["x"]
    assert found == pytest.approx(literal_jackknife(formula, data)[0, 0] ** 0.5, rel=0.25)


@given(st.integers(0, 100), st.sampled_from([(6, 1), (1, 5), (6, 5)]))
def test_cluster_sums_follow_any_codes(seed, shape):
    rng = np.random.default_rng(seed)
    codes, x, e = rng.integers(0, 3, shape), rng.normal(size=(2, 6, 5)), rng.normal(size=(6, 5))
    clusters = Clusters(codes, pd.RangeIndex(3), "groups")
    for code in range(3):
        own = x * (codes == code)
        assert_allclose(clusters.sums(x, e)[code], (own * e).sum(axis=(1, 2)))
        assert_allclose(clusters.grams(x, x)[code], np.tensordot(own, own, ((1, 2), (1, 2))))


def test_default_degrees_of_freedom_count_the_treated_units():
    model = pfm.panel("y ~ d | fe(entity)", treated_panel(4))
    results, named = model.fit(), model.fit("clustered", small_sample=True)
    assert results.bse.equals(named.bse)
    t = abs(results.tvalues["d"])
    assert results.pvalues["d"] == pytest.approx(2 * stats.t.sf(t, 3))
    assert named.pvalues["d"] == pytest.approx(2 * stats.t.sf(t, 29))
    half = results.conf_int()[1]["d"] - results.params["d"]
    assert half == pytest.approx(stats.t.ppf(0.975, 3) * results.bse["d"])
    for test in (results.t_test("d = 0"), results.wald_test("d = 0")):
        assert test.pvalue == pytest.approx(results.pvalues["d"])
    assert "df" in results.summary().tables[1]
    with pytest.warns(pfm.InferenceWarning, match="as low as 3.0, not 29"):
        model.fit("clustered")


def test_a_combination_has_the_fewest_degrees_of_freedom_in_it():
    results = pfm.panel("y ~ lag(y) + d + x | fe(entity)", treated_panel(3)).fit()
    alone, both = results.t_test("x = 0, d = 0").df_denom, results.t_test("x + d = 0").df_denom
    assert alone[0] > 15 and both[0] == alone[1] < 3
    limits = results.long_run().conf_int()
    critical = (limits[1] - limits[0]) / 2 / results.long_run().bse
    assert critical["d"] > 4 and critical["x"] < 2.2


@pytest.mark.parametrize("cov_type", [None, "clustered", "jackknife", "wild-bootstrap"])
@pytest.mark.parametrize(
    "clause", ["fe(entity)", "fe(entity, time)", "fe(entity, time) | quantile(0.4)"]
)
def test_one_treated_unit_has_no_standard_error(clause, cov_type):
    model = pfm.panel(f"y ~ d + x | {clause}", treated_panel(1, missing=0.1))
    with pytest.warns(pfm.InferenceWarning, match="no valid standard error for d:"):
        results = model.fit(cov_type)
    table = results.tidy().set_index("term").drop(columns="estimate")
    assert table.loc["d"].isna().all() and table.loc["x"].notna().all()
    assert 0 < results.wald_test("x = 1").pvalue < 1
    with pytest.raises(pfm.EstimationError, match="has no standard error"):
        results.wald_test("x = 1, d = 0")


@pytest.mark.parametrize("small_sample", [True, False])
@pytest.mark.parametrize(
    ("clause", "shape", "options"),
    [
        ("fe(entity, time)", (2, 12), {}),
        ("fe(entity, time)", (2, 12), {"cov_type": "nonparametric"}),
        ("fe(entity, time) | mean_group()", (2, 12), {}),
        ("cce()", (2, 12), {}),
        ("fe(entity)", (12, 2), {"cluster": "time"}),
        ("fe(entity)", (12, 2), {"cov_type": "driscoll-kraay"}),
    ],
)
def test_two_clusters_that_mirror_each_other_give_none(clause, shape, options, small_sample):
    with pytest.warns(pfm.InferenceWarning, match="no valid standard error"):
        model = pfm.panel(f"y ~ x | {clause}", factor_panel(*shape))
        assert model.fit(small_sample=small_sample, **options).bse.isna().all()


def test_two_treated_units_hold_the_size():
    model, rng = pfm.panel("y ~ d | fe(entity, time)", treated_panel(2)), np.random.default_rng(0)
    panels = [replace(model._panel, y=rng.normal(size=(30, 12))) for _ in range(150)]
    default, named = (
        np.mean([on_panel(model, panel).fit(kind).pvalues["d"] < 0.05 for panel in panels])
        for kind in (None, "clustered")
    )
    assert default <= 0.1 < 0.2 < named


def test_wild_bootstrap_equals_the_enumeration_of_restricted_draws():
    n, data = 12, factor_panel(12, 6, n_factors=0)
    data["z"] = np.random.default_rng(0).lognormal(size=len(data)) + data.x
    results = pfm.panel("y ~ x + z | fe(entity)", data).fit("wild-bootstrap", replications=40_000)
    net = data - data.groupby("entity").transform("mean")
    x, y, null = net[["x", "z"]].to_numpy(), net.y.to_numpy(), results.params.x - results.bse.x
    weights = np.linalg.pinv(x)

    def statistics(responses):
        slopes = responses @ weights.T
        scores = ((responses - slopes @ x.T) * weights[0]).reshape(-1, n, 6).sum(axis=2)
        return np.abs(slopes[:, 0] - null) / np.linalg.norm(scores, axis=1)

    rest = y - null * x[:, 0]
    resid = rest - x[:, 1] * (x[:, 1] @ rest) / (x[:, 1] @ x[:, 1])
    signs = np.repeat(list(itertools.product([-1, 1], repeat=n)), 6, axis=1)
    exact = np.mean(statistics(y - resid + signs * resid) >= statistics(y[None]) - 1e-9)
    test = results.t_test(f"x = {null}")
    assert test.pvalue == pytest.approx(exact, abs=0.008)
    assert results.wald_test(f"x = {null}").pvalue == pytest.approx(test.pvalue)


@pytest.mark.parametrize("clause", ["fe(entity, time)", "fe(entity) | quantile(0.3)", "cce()"])
def test_wild_intervals_invert_the_test(clause):
    data = factor_panel(9, 30, n_factors=0, persistence=0.4)
    results = pfm.panel(f"y ~ lag(y) + x | {clause}", data).fit("wild-bootstrap")
    results = pickle.loads(pickle.dumps(results))
    for fit in (results, results.bias_corrected()):
        (low, high), step = fit.conf_int(0.1).loc["x"], 0.01 * fit.bse["x"]
        pvalues = [fit.t_test(f"x = {b}").pvalue for b in (low - step, low + step, high + step)]
        assert max(pvalues[0], pvalues[2]) <= 0.1 < pvalues[1]
        assert 1.2 < (high - low) / 2 / fit.bse["x"] < 3
    relabelled = data.rename(index=lambda entity: -entity, level="entity")
    again = pfm.panel(f"y ~ lag(y) + x | {clause}", relabelled).fit("wild-bootstrap")
    assert_allclose(again.conf_int(), results.conf_int(), rtol=1e-5)


def test_one_quiet_unit_does_not_inflate_the_default_of_pooled_cce():
    data = factor_panel(30, 30)
    data.loc[data.index[0][0], "x"] = data.loc[data.index[0][0], "x"].to_numpy() * 1e-3
    model = pfm.panel("y ~ x | cce()", data)
    assert model.fit().bse.equals(model.fit("clustered").bse)
    with pytest.warns(pfm.InferenceWarning, match="barely moves"):
        assert model.fit("nonparametric").bse["x"] > 2 * model.fit().bse["x"]


def test_r_squared_recognises_a_constant_made_of_dummies():
    data = factor_panel(12, 10)
    data = data.assign(y=data.y + 50, g=np.arange(len(data)) % 3)
    implicit, explicit = (pfm.panel(f"y ~ {c} C(g) + x", data).fit() for c in ("0 +", ""))
    assert implicit.rsquared_adj == pytest.approx(explicit.rsquared_adj)
    bare = pfm.panel("y ~ 0 + x", data).fit()
    assert bare.rsquared == pytest.approx(1 - bare.ssr / (data.y**2).sum())


@pytest.mark.parametrize("quantile", ["", " | quantile(0.5)"])
def test_a_mean_group_with_factors_refits_them_without_each_group_of_units(quantile):
    cigar = pfm.datasets.load("cigar")
    formula = f"log(sales) ~ log(price / cpi) | fe(entity) | factors(1) | mean_group(){quantile}"
    model = pfm.panel(formula, cigar)
    results = model.fit()
    states = model._panel.entities[model._panel.canonical_order()]
    refits = [
        pfm.panel(formula, cigar[~cigar["state"].isin(states[group::20])]).fit("nonparametric")
        for group in range(20)
    ]
    changes = np.array([(refit.params - results.params).item() for refit in refits])
    assert results.bse.item() == pytest.approx(np.sqrt(changes @ changes * 19 / 20), rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_note_names_the_units_that_carry_a_coefficient():
    data, formula = factor_panel(80, 12, n_factors=0), "y ~ x | fe(entity)"
    assert "information on" not in " ".join(str(pfm.panel(formula, data).fit()).split())
    entity = data.index.get_level_values(0)
    data["x"] *= np.select([entity == 7, entity == 3], [30, 15], 1)
    squares = data["x"].groupby(level=0).var()
    share = squares[[7, 3]].sum() / squares.sum()
    summary = " ".join(str(pfm.panel(formula, data).fit()).split())
    assert f"Of the 80 entities, 2 (7, 3) hold {share:.0%} of the information on x," in summary


def test_the_error_in_the_factors_reaches_a_mean_of_the_units_own_effects():
    formula = "log(sales) ~ lag(log(sales)) + price + log(price) | fe(entity) | factors(1)"
    model = pfm.panel(f"{formula} | mean_group()", pfm.datasets.load("cigar"))
    default, published = model.fit(), model.fit("nonparametric")
    gradient = np.array([1.0, 0, 0])  # the adjustment is the lag's coefficient less one
    shared = gradient @ (default.cov_params() - published.cov_params()) @ gradient
    assert shared > 0
    spread = published.long_run().bse["adjustment"]
    assert default.long_run().bse["adjustment"] ** 2 == pytest.approx(spread**2 + shared)
    assert default.get_margeff().bse["price"] > published.get_margeff().bse["price"]
