import cvxpy as cp
import numpy as np
import pytest

import panelformula as pfm
from panelformula.numerics.convex import solve_convex


def test_only_a_solution_within_its_tolerance_counts():
    values = np.random.default_rng(0).standard_normal(101)
    centre = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.norm1(values - centre)))
    statuses = set()
    for steps in range(1, 20):
        accurate = solve_convex(problem, [1e-10], max_iter=steps)
        statuses.add((problem.status, accurate))
        assert not accurate or centre.value == pytest.approx(np.median(values), abs=1e-6)
    assert {(cp.OPTIMAL_INACCURATE, False), (cp.OPTIMAL, True)} <= statuses


def test_a_policy_with_inaccurate_limits_has_not_converged(monkeypatch):
    model = pfm.panel(
        "ret ~ size + momentum | portfolio(short_sales=False)", pfm.simulate.ergemen_taamouti(8, 80)
    )
    assert model.fit().converged
    monkeypatch.setattr(cp.Problem, "status", cp.OPTIMAL_INACCURATE)
    with pytest.warns(pfm.ConvergenceWarning, match="inaccurately"):
        assert not model.fit().converged
