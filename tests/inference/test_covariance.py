import numpy as np
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.simulate import factor_panel, kapetanios_serlenga_shin


@pytest.fixture
def data():
    frame = factor_panel(25, 15, missing=0.1)
    return frame.assign(z=np.random.default_rng(1).normal(size=len(frame)))


@pytest.mark.parametrize("cluster", [None, "entity", "time"])
def test_pooled_covariances_match_statsmodels(data, cluster):
    ols = smf.ols("y ~ x + z", data)
    if cluster is None:
        reference, results = (
            ols.fit(cov_type="HC1", use_t=True),
            pfm.panel("y ~ x + z", data).fit("robust"),
        )
    else:
        groups = {"groups": data.index.get_level_values(cluster)}
        reference = ols.fit(cov_type="cluster", cov_kwds=groups, use_t=True)
        results = pfm.panel("y ~ x + z", data).fit(cluster=cluster)
    assert_allclose(results.cov_params(), reference.cov_params())
    assert_allclose(results.pvalues, reference.pvalues, rtol=1e-6)
    for ours, theirs in [
        (results.t_test("x + z = 1"), reference.t_test("x + z = 1")),
        (results.wald_test("x = 1, z = 0"), reference.wald_test("x = 1, z = 0", scalar=True)),
    ]:
        assert_allclose(ours.statistic, np.squeeze(theirs.statistic))
        assert_allclose(ours.pvalue, theirs.pvalue, rtol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"cov_type": "robust"}, {"cov_type": "robust"}),
        (
            {"cluster": ["entity", "time"]},
            {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
        ),
        ({"cov_type": "driscoll-kraay", "bandwidth": 2}, {"cov_type": "kernel", "bandwidth": 2}),
    ],
)
def test_two_way_covariances_match_linearmodels(data, ours, theirs):
    model = PanelOLS(data.y, data[["x", "z"]], entity_effects=True, time_effects=True)
    reference = model.fit(debiased=False, auto_df=False, count_effects=False, **theirs)
    results = pfm.panel("y ~ x + z | fe(entity, time)", data).fit(small_sample=False, **ours)
    assert_allclose(results.cov_params(), reference.cov, rtol=1e-6)
    assert results.wald_test("x = 0").statistic == pytest.approx(results.tvalues["x"] ** 2)


def test_cluster_factor_counts_time_effects_but_not_nested_ones(data):
    model, n = pfm.panel("y ~ x + z | fe(entity, time)", data), len(data)
    ratio = (model.fit().bse / model.fit(small_sample=False).bse) ** 2
    assert_allclose(ratio, 25 / 24 * (n - 1) / (n - 2 - 14 - 1))


@pytest.mark.parametrize("clause", ["| fe(entity, time)", "- 1 | factors(2)"])
def test_nonparametric_covariances_equal_equations_10_and_19(clause):
    data = kapetanios_serlenga_shin(20, 15)
    results = pfm.panel(f"y ~ x {clause}", data).fit("nonparametric", small_sample=False)
    y, x = data.y.unstack().to_numpy(), data.x.unstack().to_numpy()
    if results.n_factors:
        y, x = (
            v - v @ results.factors.to_numpy() @ results.factors.T.to_numpy() / 15 for v in (y, x)
        )
    else:
        y, x = (v - v.mean(0) - v.mean(1)[:, None] + v.mean() for v in (y, x))
    squares = (x * x).sum(1)
    slopes = (x * y).sum(1) / squares
    centre = results.params["x"] if results.n_factors else slopes.mean()
    assert results.bse["x"] == pytest.approx(
        np.linalg.norm(squares * (slopes - centre)) / squares.sum()
    )
    assert_allclose(results.unit_params["x"], slopes)


@pytest.mark.parametrize("clause", ["fe(entity)", "mean_group()", "cce()"])
def test_bootstrap_is_near_the_analytic_error(clause):
    model = pfm.panel(f"y ~ x | {clause}", factor_panel(80, 20))
    assert_allclose(model.fit("bootstrap").bse, model.fit().bse, rtol=0.2)


def test_bootstrap_depends_on_the_seed_alone(data):
    def errors(frame, **options):
        return (
            pfm.panel("y ~ x | fe(entity)", frame).fit("bootstrap", replications=20, **options).bse
        )

    relabelled = data.rename(index=lambda entity: -entity, level="entity")
    assert_allclose(errors(relabelled), errors(data))
    assert errors(data, n_jobs=2).equals(errors(data))
    assert not errors(data, seed=1).equals(errors(data))


@pytest.mark.parametrize(
    ("clause", "options", "message"),
    [
        ("fe(entity)", {"cov_type": "clusterd"}, "Did you mean 'clustered'"),
        ("fe(entity)", {"bandwidth": 3}, "goes with cov_type='driscoll-kraay'"),
        ("fe(entity)", {"cluster": "region"}, "cluster must be one of"),
        ("mean_group()", {"cov_type": "robust"}, "not valid for a mean group"),
    ],
)
def test_options_that_do_not_apply_are_refused(data, clause, options, message):
    with pytest.raises(pfm.PanelError, match=message):
        pfm.panel(f"y ~ x | {clause}", data).fit(**options)
