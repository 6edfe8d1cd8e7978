"""The local CD test: its published statistic, its size after factors, and the maps it reads."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import panelformula as pfm
from panelformula.diagnostics.residuals import Residuals
from panelformula.diagnostics.split_sample import centred_directions
from panelformula.simulate import factor_panel

GROUPS = pd.Series(np.arange(30) // 5, index=np.arange(1, 31))
MATRIX = pd.DataFrame(np.equal.outer(*[GROUPS.to_numpy()] * 2), GROUPS.index, GROUPS.index)


@pytest.fixture(scope="module")
def results():
    return pfm.panel("y ~ x | cce()", factor_panel(30, 30, missing=0.1)).fit()


def test_the_published_statistic_equals_a_loop_over_pairs(results):
    wide = results.resid.unstack("entity")
    shared = [wide[[i, j]].dropna() for i, j in itertools.combinations(wide, 2) if MATRIX.loc[i, j]]
    terms = [np.sqrt(len(pair)) * pair.corr().iloc[0, 1] for pair in shared]
    test = results.test_local_dependence(groups=GROUPS)
    assert test.n_pairs == 60
    assert test.published_cd == pytest.approx(np.sum(terms) / np.sqrt(60))


def test_every_form_of_a_map_gives_the_same_test(results):
    one_way = {i: [j for j in MATRIX if j > i and MATRIX.loc[i, j]] for i in MATRIX}
    forms = [
        MATRIX.sample(frac=1, random_state=0),
        7.0 * MATRIX.rename(columns=str),
        MATRIX.to_numpy(),
        sparse.csr_matrix(np.triu(MATRIX)),
        one_way | {99: [1]},
    ]
    tests = [results.test_local_dependence(form) for form in forms]
    tests.append(results.test_local_dependence(groups=pd.concat([GROUPS, GROUPS]).astype(str)))
    expected = results.test_local_dependence(groups=GROUPS.to_dict()).pvalue
    assert [test.pvalue for test in tests] == pytest.approx([expected] * 6)


def test_the_statistic_is_standard_after_time_effects_and_finds_group_shocks():
    def statistic(seed, strength=0.0):
        rng = np.random.default_rng(seed)
        data = factor_panel(30, 40, n_factors=0, seed=seed)
        noise = rng.standard_normal((30, 40)) + strength * rng.standard_normal((6, 40))[GROUPS]
        # Quiet units are neighbours, and all inherit the loud ones' part of the time effects.
        data["y"] = data["x"] + (noise * 2.0 ** GROUPS.to_numpy()[:, None]).ravel()
        test = pfm.panel("y ~ x | fe(entity, time)", data).fit().test_local_dependence(MATRIX)
        return test.statistic, test.published_cd

    ours, published = np.transpose([statistic(seed) for seed in range(40)])
    assert published.mean() > 5
    assert abs(ours.mean()) < 0.5
    assert 0.6 < ours.std() < 1.3
    assert statistic(0, strength=0.7)[0] > 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either"),
        ({"groups": "region"}, "set_index"),
        ({"groups": GROUPS.iloc[1:]}, "lacks 1"),
        ({"groups": pd.concat([GROUPS, GROUPS + 1])}, "several groups"),
        ({"groups": GROUPS * 0}, "other pairs"),
        ({"neighbours": np.eye(30)}, "but 0 of"),
        ({"neighbours": np.ones((3, 3))}, "30 entities"),
        ({"neighbours": -1.0 * MATRIX}, "not negative"),
        ({"neighbours": GROUPS}, "groups="),
        ({"neighbours": {i: ["nowhere"] for i in MATRIX}}, "nowhere"),
    ],
)
def test_bad_maps_are_refused(results, arguments, message):
    with pytest.raises(pfm.PanelError, match=message):
        results.test_local_dependence(**arguments)


def test_the_statistic_and_its_skewness_equal_those_of_all_sign_flips():
    results = pfm.panel("y ~ x | fe(entity)", factor_panel(12, 40, n_factors=2)).fit()
    directions = centred_directions(Residuals.of(results._estimate))
    products = directions @ directions.T
    close = np.triu(MATRIX.to_numpy()[:12, :12], 1)
    terms = (products - products[np.triu_indices(12, 1)].mean()) * close
    signs = np.array(list(itertools.product([-1, 1], repeat=12)))
    flipped = np.einsum("bi,ij,bj->b", signs, terms, signs)
    test = results.test_local_dependence(MATRIX)
    assert test.statistic == pytest.approx(terms.sum() / flipped.std())
    assert np.sqrt(8 / test.df) == pytest.approx(stats.skew(flipped))
