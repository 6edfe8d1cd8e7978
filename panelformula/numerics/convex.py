"""Solve a cvxpy problem, and say truthfully whether the solution is accurate."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

from panelformula.errors import EstimationError


def solve_convex(problem: Any, tolerances: Sequence[float], **settings: Any) -> bool:
    """Solve by Clarabel at each tolerance in turn, until one is met; return whether one was.

    A solver that stalls short of its tolerance calls the result "optimal_inaccurate", which may
    be off in the fourth digit. That does not count. The variables keep the last solution found.
    """
    import cvxpy as cp

    for tolerance in tolerances:
        limits = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        try:
            with warnings.catch_warnings():
                # The caller reports an inaccurate solution in its own words.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=cp.CLARABEL, **limits, **settings)
        except cp.SolverError as error:
            if tolerance == tolerances[-1]:
                raise EstimationError(f"cvxpy could not solve the problem: {error}") from error
        else:
            if problem.status == cp.OPTIMAL:
                return True
    return False
