"""The one quantile solver: exact, on the cells near the fit or else on all of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelformula.numerics.arrays import Floats, Integers
from panelformula.quantile.block_design import BlockDesign
from panelformula.quantile.interior_point import EXACT, interior_point
from panelformula.quantile.preprocessing import is_worth_reducing, solve_reduced


@dataclass(frozen=True, eq=False)
class QuantileSolution:
    """The residuals at the minimum; the coefficients follow from them by least squares."""

    resid: Floats  # (N, T), exactly zero where the fit interpolates
    signs: Floats  # τ − 1(u < 0); where u = 0, the value that meets the first-order conditions
    converged: bool

    def transposed(self) -> QuantileSolution:
        """Swap the roles of units and periods."""
        resid, signs = (np.ascontiguousarray(grid.T) for grid in (self.resid, self.signs))
        return QuantileSolution(resid, signs, self.converged)

    def of_units(self, rows: Integers | slice) -> QuantileSolution:
        """Take some units, with repeats allowed."""
        return QuantileSolution(self.resid[rows], self.signs[rows], self.converged)


def check_loss(resid: Floats, tau: float) -> float:
    """Return Σ ρ_τ(u) = Σ u·(τ − 1(u < 0))."""
    return float(np.abs(resid).sum() / 2 + (tau - 0.5) * resid.sum())


def solve_quantile(
    resid: Floats, design: BlockDesign, tau: float, max_iter: int, tolerance: float = EXACT
) -> QuantileSolution:
    """Minimise Σ w·ρ_τ(resid − fit) over the design's fits (Portnoy and Koenker 1997).

    ``resid`` holds the residuals of any starting fit, and zero outside the sample.
    """
    return solve_quantiles(resid, design, [tau], max_iter, tolerance)[0]


def solve_quantiles(
    resid: Floats,
    design: BlockDesign,
    quantiles: Sequence[float],
    max_iter: int,
    tolerance: float = EXACT,
) -> list[QuantileSolution]:
    """Do as `solve_quantile` does at each τ. On a small panel they take their steps together."""
    if design.is_better_transposed:
        flipped = np.ascontiguousarray(resid.T)
        found = solve_quantiles(flipped, design.transposed(), quantiles, max_iter, tolerance)
        return [solution.transposed() for solution in found]
    solutions = {}
    for tau in quantiles if is_worth_reducing(design) else ():
        if (reduced := solve_reduced(resid, design, tau, max_iter, tolerance)) is not None:
            solutions[tau] = QuantileSolution(*reduced, converged=True)
    if rest := [tau for tau in quantiles if tau not in solutions]:
        paths = interior_point(resid, design, np.array(rest)[:, None], max_iter, tolerance)
        for tau, final, signs, converged in zip(rest, *paths, strict=True):
            solutions[tau] = QuantileSolution(final, signs, bool(converged))
    return [solutions[tau] for tau in quantiles]
