"""2SLS against linearmodels, and against regressions that are written out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from linearmodels import IV2SLS, IVGMM
from numpy.testing import assert_allclose

import panelformula as pfm

TERMS = "y ~ inc + [p ~ pm + adults]"
SLOPES = ["inc", "p"]


def model(formula, data, **options):
    return pfm.panel(formula, data, "state", "year", **options)


def with_dummies(data, groups, kind=IV2SLS, weights=None):
    """Return linearmodels' model, with a dummy for each effect."""
    dummies = [pd.get_dummies(data[name], prefix=name, drop_first=True) for name in groups]
    exog = pd.concat([data[["inc"]].assign(one=1), *dummies], axis=1).astype(float)
    weights = None if weights is None else data[weights]
    return kind(data["y"], exog, data[["p"]], data[["pm", "adults"]], weights=weights)


def two_stage(y, x, z):
    fitted = z @ np.linalg.lstsq(z, x, rcond=None)[0]
    return np.linalg.lstsq(fitted, y, rcond=None)[0]


def residuals(values, on):
    return values - on @ np.linalg.lstsq(on, values, rcond=None)[0]


@pytest.mark.parametrize(
    ("groups", "weights"),
    [([], None), (["state"], "pop"), (["state", "year"], None), (["region", "year"], "pop")],
)
def test_slopes_and_errors_match_linearmodels(ragged, groups, weights):
    ours = model(" | ".join(filter(None, [TERMS, " + ".join(groups)])), ragged, weights=weights)
    theirs = with_dummies(ragged, groups, weights=weights)
    cases = [
        ({"cov_type": "unadjusted"}, {"cov_type": "unadjusted", "debiased": True}),
        ({"cov_type": "robust"}, {"cov_type": "robust", "debiased": True}),
        (
            {"cov_type": "clustered", "cluster": "region", "small_sample": False},
            {"cov_type": "clustered", "clusters": ragged["region"]},
        ),
    ]
    for options, their_options in cases:
        results, expected = ours.fit(**options), theirs.fit(**their_options)
        assert_allclose(results.params[SLOPES], expected.params[SLOPES], rtol=1e-7)
        assert_allclose(results.bse[SLOPES], expected.std_errors[SLOPES], rtol=1e-7)
    assert_allclose(results.resid, expected.resids, atol=1e-8)
    assert_allclose(results.predict(ragged.drop(columns=["pm", "adults"])), results.fittedvalues)


@pytest.mark.parametrize("cov_type", ["robust", "clustered"])
def test_first_stage_and_j_match_linearmodels(ragged, cov_type):
    results = model(TERMS, ragged, weights="pop").fit(cov_type, small_sample=False)
    clusters = {"clusters": ragged["state"]} if cov_type == "clustered" else {}
    theirs = with_dummies(ragged, [], weights="pop").fit(cov_type=cov_type, **clusters)
    stage, first = results.first_stage, theirs.first_stage.individual["p"]
    assert_allclose(stage.params["p"], first.params[["pm", "adults"]])
    assert_allclose(stage.bse["p"], first.std_errors[["pm", "adults"]])
    ours, expected = stage.diagnostics.loc["p"], theirs.first_stage.diagnostics.loc["p"]
    assert_allclose(2 * ours["f_statistic"], expected["f.stat"])
    assert_allclose(ours["partial_rsquared"], expected["partial.rsquared"])

    def gmm(*arguments, **options):
        return IVGMM(*arguments, weight_type=cov_type, **clusters, **options)

    j = with_dummies(ragged, [], gmm, "pop").fit().j_stat
    test = results.test_overidentification()
    assert_allclose([test.statistic, test.pvalue], [j.stat, j.pval])
    assert_allclose(results.test_overidentification("sargan").statistic, theirs.sargan.stat)


def test_effective_and_conditional_f_follow_their_formulas(demand):
    data = demand.assign(squared=demand["pm"] ** 2)
    results = model("y ~ [p + inc ~ pm + adults + squared]", data).fit("unadjusted")
    centred = data[["p", "inc", "pm", "adults", "squared"]].pipe(lambda v: v - v.mean()).to_numpy()
    p, inc, z = centred[:, 0], centred[:, 1:2], centred[:, 2:]
    rest = p - inc @ two_stage(p, inc, z)
    unexplained = np.sum(residuals(rest, z) ** 2)
    conditional = (rest @ rest - unexplained) / (3 - 2 + 1) / (unexplained / (len(p) - 4))
    table = results.first_stage.diagnostics
    assert_allclose(table.loc["p", "conditional_f"], conditional)
    assert_allclose(table["effective_f"], table["f_statistic"])  # under equal variances

    clustered = results.model.fit("clustered", small_sample=False).first_stage.diagnostics
    scores = pd.DataFrame(z * residuals(p, z)[:, None]).groupby(data["state"]).sum().to_numpy()
    noise = np.trace(np.linalg.solve(z.T @ z, scores.T @ scores))
    assert_allclose(clustered.loc["p", "effective_f"], np.sum((p - residuals(p, z)) ** 2) / noise)


def test_one_instrument_has_the_published_critical_value(demand):
    table = model("y ~ [p ~ pm] | state", demand).fit().first_stage.diagnostics
    assert table.loc["p", "critical_value"] == pytest.approx(23.109, abs=1e-3)


@pytest.mark.parametrize(("averaged", "mean_group"), [(True, False), (True, True), (False, True)])
def test_averages_and_mean_groups_match_regressions_by_unit(ragged, averaged, mean_group):
    names = ["y", "inc", "p", "pm", "adults"]
    averages = ragged.groupby("year")[names].transform("mean").iloc[:, : 5 * averaged].assign(one=1)
    units = [
        residuals(rows[names].to_numpy(), averages.loc[rows.index].to_numpy())
        for _, rows in ragged.groupby("state")
    ]
    samples = units if mean_group else [np.vstack(units)]
    slopes = np.array([two_stage(v[:, 0], v[:, 1:3], v[:, [1, 3, 4]]) for v in samples])
    results = model(TERMS + " | cce()" * averaged + " | mean_group()" * mean_group, ragged).fit()
    assert_allclose(results.params[SLOPES], slopes.mean(axis=0), rtol=1e-6)
    assert_allclose(results.predict(ragged), results.fittedvalues)
    if mean_group:
        assert_allclose(results.bse[SLOPES], slopes.std(axis=0, ddof=1) / np.sqrt(46), rtol=1e-6)


def test_a_unit_has_the_statistics_of_its_own_regression(demand):
    data = demand[demand["state"] <= 4]
    results = model(f"{TERMS} | mean_group()", data, weights="pop").fit()
    own = [
        with_dummies(rows, [], weights="pop").fit(cov_type="unadjusted", debiased=True)
        for _, rows in data.groupby("state")
    ]
    assert_allclose(results.unit_bse[SLOPES], [fit.std_errors[SLOPES] for fit in own], rtol=1e-7)
    statistics = [fit.first_stage.diagnostics.loc["p", "f.stat"] for fit in own]
    assert_allclose(results.first_stage.diagnostics["f_statistic"], np.median(statistics))
    pooled = model(f"{TERMS} | state", data, weights="pop").fit()
    assert_allclose(pooled.unit_params, results.unit_params[SLOPES], rtol=1e-7)


@pytest.mark.parametrize("clause", ["state", "state + year", "cce()"])
def test_the_jackknife_leaves_each_cluster_out_of_both_stages(ragged, clause):
    formula = f"{TERMS} | {clause}"
    results = model(formula, ragged, weights="pop").fit("jackknife", cluster="region")
    changes = np.array(
        [
            model(formula, ragged[ragged["region"] != left], weights="pop").fit().params
            - results.params
            for left in range(5)
        ]
    )
    assert_allclose(results.cov_params(), changes.T @ changes * 4 / 5, rtol=1e-6)


def test_the_wild_bootstrap_redraws_the_restricted_residuals(demand):
    data = demand[demand["state"] < 20]
    results = model("y ~ [p ~ pm] | state", data).fit("wild-bootstrap", replications=199)
    wild, null = results._covariance.wild, results.params["p"] + 1.5 * results.bse["p"]
    y, p, z = (
        data.pivot(index="state", columns="year", values=v).to_numpy() for v in ("y", "p", "pm")
    )
    y, p, z = (v - v.mean(axis=1, keepdims=True) for v in (y, p, z))

    def t_ratio(response):
        slope = np.sum(z * response) / np.sum(z * p)
        scores = np.sum(z * (response - slope * p), axis=1)
        return abs((slope - null) * np.sum(z * p)) / np.linalg.norm(scores), scores

    observed, scores = t_ratio(y)
    places = np.argsort(np.argsort(np.abs(scores)))  # each unit's place among the draws' weights
    signs = next(wild._weights())[:, np.argsort(np.abs(wild.moments[:, 0]))[places]]
    drawn = [t_ratio(null * p + sign[:, None] * (y - null * p))[0] for sign in signs]
    expected = (1 + np.sum(np.array(drawn) >= observed * (1 - 1e-9))) / 200
    assert results.t_test(f"p = {null}").pvalue == pytest.approx(expected)


def test_the_bootstrap_carries_the_instruments(demand):
    fitted = model("y ~ inc + [p ~ pm] | state", demand)
    assert_allclose(fitted.fit("bootstrap", replications=60).bse, fitted.fit().bse, rtol=0.3)


def test_the_correction_and_the_long_run_refit_both_stages(demand):
    formula = "y ~ lag(y) + [p ~ pm] | state"
    results = model(formula, demand).fit()
    halves = [model(formula, demand, subset=s).fit().params for s in ("year <= 78", "year > 78")]
    corrected = results.bias_corrected()
    assert_allclose(corrected.params, 2 * results.params - sum(halves) / 2)
    ratios = [own["p"] / (1 - own["lag(y)"]) for own in (results.params, *halves)]
    assert results.long_run().params["p"] == pytest.approx(ratios[0])
    assert corrected.long_run().params["p"] == pytest.approx(2 * ratios[0] - np.mean(ratios[1:]))
    assert "bias_corrected()" in str(results)
    assert "bias_corrected()" not in str(model("y ~ [lag(y) ~ lag(p)] + p | state", demand).fit())


@pytest.mark.parametrize("clauses", ["", "| cce()", "| entity | mean_group()"])
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 99), power=st.integers(-6, 6))
def test_only_the_span_of_the_instruments_matters(clauses, seed, power):
    rng = np.random.default_rng(seed)
    data = pfm.simulate.factor_panel(10, 20, seed=seed, missing=0.05)
    a, b = data["x"].to_numpy() + rng.standard_normal((2, len(data)))
    data = data.assign(a=a, b=b, c=(a + 2 * b) * 10.0**power, d=a - b)
    first, second = (pfm.panel(f"y ~ [x ~ {z}] {clauses}", data).fit() for z in ("a + b", "d + c"))
    assert_allclose(first.tvalues, second.tvalues, rtol=1e-6)
    assert_allclose(first.first_stage.diagnostics, second.first_stage.diagnostics, rtol=1e-5)


def test_a_regressor_that_instruments_itself_gives_least_squares(ragged):
    data = ragged.assign(copy=3 * ragged["p"])
    ours, plain = (model(f"y ~ inc + {p} | state + year", data).fit() for p in ("[p ~ copy]", "p"))
    assert_allclose(ours.conf_int(), plain.conf_int())
    assert_allclose(ours.get_prediction().se_mean, plain.get_prediction().se_mean)


def test_marginal_effects_ignore_the_instruments(demand, recwarn):
    formula = "y ~ inc + [log(price / cpi) ~ log(pimin / cpi) + lag(inc)] | state"
    results = model(formula, demand).fit()
    effects = results.get_margeff(method="dyex").margeff
    assert list(effects.index) == ["inc", "cpi", "price"]
    assert effects["price"] == pytest.approx(results.params.iloc[1], rel=1e-4)
    assert not recwarn


def test_a_stored_fit_keeps_its_first_stage_and_tests(demand, tmp_path):
    results = model(f"{TERMS} | cce()", demand).fit()
    results.save(tmp_path / "fit")
    loaded = pfm.load(tmp_path / "fit")
    assert str(loaded) + str(loaded.first_stage) == str(results) + str(results.first_stage)
    assert_allclose(loaded.predict(demand), results.fittedvalues)


def test_the_robust_mean_resists_a_unit_with_a_useless_instrument(demand):
    first = demand["state"] == 1
    useless = residuals(demand.loc[first, "pm"], demand.loc[first, ["p"]].assign(one=1).to_numpy())
    data = demand.copy()
    data.loc[first, "pm"] = useless + 1e-4 * demand.loc[first, "p"]
    clean = model("y ~ [p ~ pm] | mean_group()", demand).fit()
    with pytest.warns(pfm.InferenceWarning, match="no finite mean"):
        plain = model("y ~ [p ~ pm] | mean_group()", data).fit()
    robust = model("y ~ [p ~ pm] | mean_group(robust=True)", data).fit()
    assert abs(plain.params["p"] - clean.params["p"]) > 1
    assert_allclose(robust.conf_int().loc["p"], clean.conf_int().loc["p"], atol=0.05)
