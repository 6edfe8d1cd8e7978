"""Effects of groups and clusters by any column, against regressions on dummies and refits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from reference.make_pyfixest import draw

import panelformula as pfm

INDEX = "state", "year"


def model(formula, data, weights=None):
    return pfm.panel(formula, data, *INDEX, weights=weights)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("fe(entity, time, trend(2))", "C(state) * (t + I(t**2)) + C(year)"),
        ("state[year] + year", "C(state) * t + C(year)"),
        ("state + region[year]", "C(state) + C(region):t"),
        ("state[z] + region^season", "C(state) * z + C(region):C(season)"),
        ("fe(job, entity^season)", "C(job) + C(state):C(season)"),
    ],
)
def test_fits_and_predictions_are_those_of_dummies(effects, dummies):
    data = draw(False, 24, 24).assign(t=lambda frame: frame["year"] - 2000)
    old, new = data.drop(data.index[::7]), data.iloc[::7]
    results = model(f"y ~ x | {effects}", old, "pop").fit()
    expected = smf.wls(f"y ~ x + {dummies}", old, weights=old["pop"]).fit()
    assert results.params["x"] == pytest.approx(expected.params["x"], rel=1e-9)
    assert results.ssr == pytest.approx(expected.ssr)
    np.testing.assert_allclose(
        results.predict(new.drop(columns="pop")), expected.predict(new), atol=1e-7
    )


@pytest.mark.parametrize(
    "clauses",
    [
        "",
        "| factors(1)",
        "| factors(1, method='robust') | quantile(0.4)",
        "| mean_group()",
        "| cce()",
        "| quantile(0.4)",
        "| quantile(0.4) | mean_group()",
    ],
)
def test_predictions_in_the_sample_are_the_fitted_values(clauses):
    data, rng = draw(True, 36, 24), np.random.default_rng(1)
    data["y"] += 9 * rng.normal(size=36)[data["state"]] * rng.normal(size=24)[data["year"] - 1990]
    plain = model(f"y ~ x | fe(entity, trend(2), region^time) {clauses}", data, "pop").fit(
        cluster="state"
    )
    for results in (plain, plain.bias_corrected("jackknife")):
        rows = data.set_index(list(INDEX)).loc[results.resid.index]
        np.testing.assert_allclose(results.predict(rows), results.fittedvalues, atol=1e-6)


def test_a_prediction_is_missing_where_the_sample_does_not_determine_it():
    data = draw(False)
    results = model("y ~ x | state + region^year", data).fit()
    # No state changes region, so the regions' levels are not linked.
    new = data.iloc[[0, 0, 0]].assign(region=["r0", "r1", "elsewhere"])
    with pytest.warns(pfm.DataWarning):
        assert results.predict(new).isna().tolist() == [False, True, True]


@pytest.mark.parametrize("clauses", ["", "| mean_group()", "| quantile(0.37)"])
def test_groups_that_copy_the_index_give_the_two_way_slopes(clauses):
    data = draw(True).assign(when=lambda frame: frame["year"])
    groups, plain = (
        model(f"y ~ x + z | fe(entity, {time}) {clauses}", data).fit() for time in ("when", "time")
    )
    np.testing.assert_allclose(
        groups.params, plain.params, rtol=1e-3 if "group" in clauses else 1e-6
    )
    np.testing.assert_allclose(groups.bse, plain.bse, rtol=0.03 if "quantile" in clauses else 1e-6)


@pytest.mark.parametrize("ragged", [False, True])
@pytest.mark.parametrize(
    ("group", "dummies"), [("half^time", "C(half):C(year)"), ("job", "C(job)")]
)
def test_factors_beside_groups_are_those_beside_their_dummies(group, dummies, ragged):
    data, rng = draw(ragged, 30, 12), np.random.default_rng(1)
    common = rng.normal(size=30)[data["state"]] * rng.normal(size=12)[data["year"] - 1990]
    data = data.assign(half=data["state"] % 2, x=data["x"] + common, y=data["y"] + 9 * common)
    factors = "factors(1, method='least-squares')"
    absorbed = model(f"y ~ x | fe(entity, {group}) | {factors}", data, "pop").fit("robust")
    written = model(f"y ~ x + {dummies} | fe(entity) | {factors}", data, "pop").fit("robust")
    assert absorbed.converged
    assert absorbed.ssr == pytest.approx(written.ssr, rel=1e-8)
    assert absorbed.params["x"] == pytest.approx(written.params["x"], rel=1e-4)


def test_the_tests_allow_for_the_groups_effects():
    data, rng = draw(False, 60, 30), np.random.default_rng(0)
    shocks = rng.normal(size=(12, 30))[np.minimum(data["state"] % 12, 9), data["year"] - 1990]
    data["y"] = data["x"] + 3 * shocks + rng.normal(size=len(data))
    assert model("y ~ x | state + year", data).fit().test_cross_dependence().pvalue < 0.001
    results = model("y ~ x | state + region^year", data).fit()
    assert results.test_cross_dependence().pvalue > 0.05
    assert len(results.diagnose().tests) == 3
    for call in (lambda: results.test_cross_dependence("cd"), results.test_additive_effects):
        with pytest.raises(pfm.PanelError, match="groups"):
            call()
    with pytest.raises(pfm.PanelError, match=r"effects of entity\[z\]"):
        model("y ~ x | state[z]", data).fit().test_slope_homogeneity()


def test_the_test_of_dependence_keeps_its_size_with_small_groups_and_finds_a_factor():
    data, rng = (
        draw(False, 48, 24).assign(trio=lambda frame: frame["state"] // 3),
        np.random.default_rng(0),
    )

    def statistic(common):
        noise = np.exp(rng.normal(size=48))[data["state"]] * rng.normal(size=len(data))
        results = model("y ~ 1 | state + trio^year", data.assign(y=noise + common)).fit()
        return results.test_cross_dependence().statistic

    # Without an allowance for the groups of three, this would be 1.5.
    assert 0.75 < np.sqrt(np.mean([statistic(0) ** 2 for _ in range(60)])) < 1.25
    assert (
        statistic(rng.normal(size=48)[data["state"]] * rng.normal(size=24)[data["year"] - 1990]) > 5
    )


def test_many_groups_take_the_sparse_route_to_the_same_answer():
    data = draw(True, 500, 24)
    results = model("y ~ x | fe(entity^season)", data).fit()
    net = data[["y", "x"]] - data.groupby(["state", "season"])[["y", "x"]].transform("mean")
    assert results.params["x"] == pytest.approx(net["x"] @ net["y"] / (net["x"] @ net["x"]), 1e-11)


@pytest.mark.parametrize(
    ("formula", "effects"),
    [
        ("y ~ 1 + x + EntityEffects + TimeEffects", ("entity", "time")),
        ("y ~ TimeEffects + x", ("time",)),
        ("y ~ x | state[year]", ("entity", "trend")),
        ("y ~ x | region^year + state + year^region", ("entity", "region^time")),
        ("y ~ x | fe(state, trend(3), 'job')", ("entity", "trend(3)", "job")),
    ],
)
def test_spellings_of_effects(formula, effects):
    assert model(formula, draw(False)).fit().effects == effects


@pytest.mark.parametrize(
    ("clauses", "message"),
    [
        ("regoin^year", "Did you mean 'region'"),
        ("(state + region)^year", "without brackets"),
        ("fe(entity, trend(9))", "from 1 to 4"),
        ("fe(region) | nonstationary()", "cannot be combined"),
        ("fe(entity, trend(2)) | long_memory()", "cannot be combined"),
    ],
)
def test_faulty_effects_are_refused(clauses, message):
    with pytest.raises(pfm.PanelError, match=message):
        model(f"y ~ x | {clauses}", draw(False))


def test_rows_without_a_group_are_counted():
    data = draw(False)
    data.loc[:2, "region"] = None
    assert "3 missing region" in str(model("y ~ x | fe(region)", data).fit().summary())


@pytest.mark.parametrize("cluster", ["state", "region", "job"])
@pytest.mark.parametrize("effects", ["entity, time", "entity, region^time"])
def test_the_jackknife_leaves_out_each_cluster(effects, cluster):
    data, formula = draw(True, 24, 10), f"y ~ x | fe({effects})"
    results = model(formula, data, "pop").fit("jackknife", cluster=cluster)
    used = data.set_index(list(INDEX)).loc[results.resid.index].reset_index()
    changes = [
        model(formula, used[used[cluster] != label], "pop").fit("robust").params["x"]
        for label in used[cluster].unique()
    ] - results.params["x"]
    expected = np.sqrt(changes @ changes * (len(changes) - 1) / len(changes))
    assert results.bse["x"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("cov_type", ["bootstrap", "wild-bootstrap"])
def test_the_bootstraps_draw_whole_clusters_whatever_their_labels(cov_type):
    data = draw(True, 15, 8).assign(source=lambda frame: "s" + (99 - frame["state"]).astype(str))
    doubled = pd.concat([data, data.assign(state=data["state"] + 100)])
    options = {"cov_type": cov_type, "replications": 49}
    single = model("y ~ x | fe(entity)", data).fit(**options)
    double = model("y ~ x | fe(entity)", doubled).fit(cluster="source", **options)
    np.testing.assert_allclose(double.conf_int(), single.conf_int(), rtol=1e-6)
    assert "source (15 clusters)" in str(double.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "regoin"}, "Did you mean 'region'"),
        ({"cluster": ["region", "job", "year"]}, "one or two"),
        ({"cluster": np.arange(640)}, "takes a name"),
        ({"cluster": "job", "cov_type": "bootstrap"}, "hold whole units"),
        ({"cluster": "holes"}, "missing in 1 row"),
    ],
)
def test_faulty_clusters_are_refused(options, message):
    data = draw(False).assign(holes=lambda frame: frame["job"].where(frame.index != 5))
    with pytest.raises(pfm.PanelError, match=message):
        model("y ~ x", data).fit(**options)


def test_clusters_come_from_the_data_as_they_were_and_only_those_used_are_stored():
    data = draw(True).assign(secret="confidential")
    built = model("y ~ x | fe(entity)", data)
    expected = built.fit(cluster="region").bse
    built.fit(cluster="season")
    data.loc[:, "region"] = "one"
    results = built.fit(cluster="region")
    assert results.bse.equals(expected)
    stored = pickle.dumps(results)
    assert b"confidential" not in stored and b"season" not in stored
    loaded = pickle.loads(stored).model
    assert loaded.fit(cluster="region").bse.equals(expected)
    with pytest.raises(pfm.PanelError, match="build it again"):
        loaded.fit(cluster="season")
