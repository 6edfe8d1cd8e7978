from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from quantile_checks import small_panel

import panelformula as pfm
from panelformula.data.repeats import find_repeats
from panelformula.estimators import robust_factors
from panelformula.inference.bootstrap import bootstrap_params
from panelformula.quantile import problem

UNITS = np.array([3, 0, 3, 5, 8, 8, 8, 1, 2, 9, 10, 11, 0, 7])


def test_repeats_are_units_that_agree_in_everything():
    panel = pfm.panel("y ~ x1", small_panel(n_entities=12))._panel
    assert find_repeats(panel) is None
    drawn = panel.select(units=UNITS)
    first, rows = find_repeats(drawn)
    assert len(first) == len(set(UNITS)) and (UNITS[first][rows] == UNITS).all()
    differing = drawn.mask * np.arange(1.0, 15)[:, None]
    assert find_repeats(replace(drawn, weights=differing)) is None
    assert find_repeats(replace(drawn, x=drawn.x * differing)) is None


@pytest.mark.parametrize(
    ("clauses", "weights"),
    [
        ("fe(entity)", "w"),
        ("fe(entity, time)", None),
        ("cce() | mean_group()", None),
        ("fe(entity) | factors(2, method=robust)", None),
        ("fe(time) | factors(1, method=robust)", "w"),
    ],
)
def test_bootstrap_shortcuts_give_the_draws_of_plain_refits(clauses, weights, monkeypatch):
    data = small_panel(n_entities=14, n_periods=30)
    data["w"] = np.random.default_rng(0).uniform(1, 3, len(data))
    model = pfm.panel(f"y ~ x1 + x2 | {clauses} | quantile(0.37, 0.61)", data, weights=weights)
    results = model.fit("bootstrap", replications=3, small_sample=False)[0.37]
    for module in (problem, robust_factors):
        monkeypatch.setattr(module, "find_repeats", lambda _: None)
    names = tuple(results.params.index)
    draws = bootstrap_params(results._estimator, model._panel, names, 3, 0, None)
    assert_allclose(results.bse, draws.std(axis=0, ddof=1), rtol=1e-4)
