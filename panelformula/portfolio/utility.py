"""Maximise mean CRRA utility over a few positions, by Newton's method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from panelformula.errors import EstimationError
from panelformula.numerics.arrays import Floats, inverse_root
from panelformula.numerics.convex import solve_convex

MAX_ITER = 100
_TOLERANCE = 1e-7  # on a step's largest relative change in wealth
_SOLVER_TOLERANCES = (1e-12, 1e-10)
_MAX_HALVINGS = 60
_MAX_CUT_ROUNDS = 500

#: Given b, returns (A, c) for some of the constraints A·b ≤ c that b breaks, if it breaks any.
Separator: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Optimum:
    """Where the search ended."""

    params: Floats
    converged: bool
    binding: bool = False  # a constraint holds it back
    arbitrage: Floats | None = None  # a direction that never loses, if there is no maximum
    accurate: bool = True  # cvxpy met its tolerance in the last step


def certainty_equivalent(returns: Floats, risk_aversion: float) -> float:
    """Return the sure return with the same mean utility (1 + r)^(1−ζ)/(1 − ζ), or log(1 + r)."""
    logs = np.log1p(returns)
    if risk_aversion == 1:
        return float(np.expm1(logs.mean()))
    # Shifted, so that no power overflows and ζ near one loses no digits.
    powers = (1 - risk_aversion) * logs
    mean = powers.max() + np.log1p(np.expm1(powers - powers.max()).mean())
    return float(np.expm1(mean / (1 - risk_aversion)))


def utility_derivatives(
    returns: Floats, payoffs: Floats, risk_aversion: float
) -> tuple[Floats, Floats]:
    """Return the scores W^(−ζ)g_t and the rows (ζW^(−ζ−1))^½ g_t, whose Gram is the curvature.

    Utility is rescaled so that marginal utilities sum to one, which changes no estimate.
    """
    wealth = 1 + returns
    marginal = (wealth.min() / wealth) ** risk_aversion
    marginal /= marginal.sum()
    curvature = risk_aversion * marginal / wealth
    return marginal[:, None] * payoffs, np.sqrt(curvature)[:, None] * payoffs


def maximise_utility(
    base: Floats,
    payoffs: Floats,
    risk_aversion: float,
    separator: Separator | None = None,
    max_iter: int = MAX_ITER,
) -> Optimum:
    """Maximise the mean utility of the returns ``base + payoffs @ b``, starting from b = 0.

    ``base`` is (T,) and above −1, and ``payoffs`` is (T, K) of full rank. Constraints must
    hold at zero; each step then goes to the feasible maximum of the quadratic expansion.
    """
    params, binding = np.zeros(payoffs.shape[1]), False
    region = _Polytope(separator, len(params))
    for _ in range(max_iter):
        returns = base + payoffs @ params
        scores, rows = utility_derivatives(returns, payoffs, risk_aversion)
        root, rank = inverse_root(rows.T @ rows)
        if rank < len(params):
            break
        step, binding = region.step(params, root, scores.sum(axis=0) @ root)
        change = payoffs @ step
        # Along an arbitrage the gradient vanishes too, but wealth keeps growing by a share.
        move = np.abs(change / (1 + returns)).max()
        if move < _TOLERANCE:
            return Optimum(params + step, region.accurate, binding, accurate=region.accurate)
        # A short step is safe, and its gain may be too small to measure.
        is_short = move * (1 + risk_aversion) < 0.1
        params = params + step * (1 if is_short else _step_length(returns, change, risk_aversion))
    arbitrage = _find_arbitrage(payoffs, region.normals)
    return Optimum(params, False, binding, arbitrage, region.accurate)


def _step_length(returns: Floats, change: Floats, risk_aversion: float) -> float:
    """Halve the step until all wealth is positive and utility rises."""
    current = certainty_equivalent(returns, risk_aversion)
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        trial = returns + length * change
        if trial.min() > -1 + 1e-12 and certainty_equivalent(trial, risk_aversion) > current:
            return float(length)
    return 0.0


def _find_arbitrage(payoffs: Floats, normals: Floats) -> Floats | None:
    """Return a direction that no constraint stops, that never loses and sometimes gains."""
    from scipy.optimize import linprog

    scale = np.abs(payoffs).max(axis=0)
    rows = np.vstack([-payoffs, normals]) / scale
    gain = (payoffs / scale).sum(axis=0)
    found = linprog(-gain, A_ub=rows, b_ub=np.zeros(len(rows)), bounds=(-1, 1))
    return found.x / scale if found.success and -found.fun > 1e-6 else None


class _Polytope:
    """A feasible set with too many faces to list, known by those that have been met so far."""

    def __init__(self, separator: Separator | None, size: int) -> None:
        self._separator = separator
        self.normals, self._bounds = np.empty((0, size)), np.empty(0)
        self.accurate = True  # of the latest step

    def step(self, params: Floats, root: Floats, newton: Floats) -> tuple[Floats, bool]:
        """Return the feasible step nearest to ``root @ newton``, and whether it is another."""
        step, binding, self.accurate = root @ newton, False, True
        if self._separator is None:
            return step, binding
        for _ in range(_MAX_CUT_ROUNDS):
            slack = np.maximum(self._bounds - self.normals @ params, 0)
            if (self.normals @ step > slack).any():
                nearest, self.accurate = _project(newton, self.normals @ root, slack)
                step, binding = root @ nearest, True
            normals, bounds = self._separator(params + step)
            if len(bounds) == 0:
                return step, binding
            self.normals = np.vstack([self.normals, normals])
            self._bounds = np.append(self._bounds, bounds)
        raise EstimationError("No step within the limits was found; use fewer terms.")


def _project(point: Floats, normals: Floats, bounds: Floats) -> tuple[Floats, bool]:
    """Return the nearest point with ``normals @ x <= bounds``, and whether it is accurate."""
    import cvxpy as cp

    size, lengths = np.linalg.norm(point), np.linalg.norm(normals, axis=1)
    # Zero is feasible, so the answer is no longer than the point; farther faces cannot bind.
    near = bounds < size * lengths
    x = cp.Variable(len(point))
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x) / 2 - point / size @ x),
        [normals[near] / lengths[near, None] @ x <= bounds[near] / lengths[near] / size],
    )
    accurate = solve_convex(problem, _SOLVER_TOLERANCES)
    if x.value is None:
        raise EstimationError(f"cvxpy could not impose the limits (status {problem.status}).")
    return size * x.value, accurate
