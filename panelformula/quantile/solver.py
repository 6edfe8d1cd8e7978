"""The one quantile solver: Frisch-Newton with Mehrotra's predictor-corrector."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.numerics.arrays import Floats, blocks
from panelformula.quantile.block_design import BlockDesign, GroupedEquations, NormalEquations

#: The duality gap at which to stop, per observation and relative to a typical residual.
EXACT = 1e-10
# Rounding error keeps the gap from falling much below this, relative to the mean residual.
_ROUNDING = 2e-14
# Going nearer to the boundary than this stalls large panels.
_STEP_SHARE = 0.99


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


def check_loss(resid: Floats, tau: float) -> float:
    """Return Σ ρ_τ(u) = Σ u·(τ − 1(u < 0))."""
    return float(np.abs(resid).sum() / 2 + (tau - 0.5) * resid.sum())


def solve_quantile(
    resid: Floats, design: BlockDesign, tau: float, max_iter: int, tolerance: float = EXACT
) -> QuantileSolution:
    """Minimise Σ w·ρ_τ(resid − fit) over the design's fits (Portnoy and Koenker 1997).

    ``resid`` holds the residuals of any starting fit, and zero outside the sample.
    """
    if design.is_better_transposed:
        flipped = np.ascontiguousarray(resid.T)
        return solve_quantile(flipped, design.transposed(), tau, max_iter, tolerance).transposed()
    if not design.is_separable:
        return _interior_point(resid, design, tau, max_iter, tolerance)
    # Separate regressions go in batches that stay in the processor's cache.
    parts = [
        _interior_point(resid[rows], design.own_part(rows), tau, max_iter, tolerance)
        for rows in blocks(len(resid), resid.shape[1], budget=2**15)
    ]
    return QuantileSolution(
        np.vstack([part.resid for part in parts]),
        np.vstack([part.signs for part in parts]),
        all(part.converged for part in parts),
    )


def _interior_point(
    resid: Floats, design: BlockDesign, tau: float, max_iter: int, tolerance: float
) -> QuantileSolution:
    """Follow the central path. Each row of the state is a problem with its own step length."""
    shape = resid.shape
    start = resid.reshape(len(resid) if design.is_separable else 1, -1)
    scale = np.abs(start).mean(axis=1, keepdims=True)
    bounds: Floats | float = 1.0
    if design.weights is not None:
        weights = design.weights.reshape(start.shape)
        # Cells outside the sample take the mean weight, so that every problem has a like scale.
        seen = design.observed(np.ones(shape)).reshape(start.shape) > 0
        bounds = np.where(seen, weights / weights.mean(axis=1, keepdims=True, where=seen), 1)
    path = _Path(start / np.where(scale > 0, scale, 1), tau, bounds)
    final, duals = np.empty_like(start), np.empty_like(start)
    active, whole, converged = np.arange(len(start)), design, True
    for iteration in range(max_iter + 1):
        typical = path.typical_residual(tolerance)
        done = path.gap <= start.shape[1] * np.maximum(tolerance * typical, _ROUNDING)
        if iteration == max_iter:
            converged, done = bool(done.all()), np.ones_like(done)
        if done.any():
            reached = path.resid[done]
            reached[np.abs(reached) < 1e3 * EXACT * typical[done, None]] = 0
            final[active[done]], duals[active[done]] = reached, path.a[done]
            if done.all():
                break
            active = active[~done]
            path.keep(~done)
            design = whole.own_part(active)
        path.advance(design)
    signs = whole.observed((duals / bounds).reshape(shape) - (1 - tau))
    return QuantileSolution((final * scale).reshape(shape), signs, converged)


class _Path:
    """The primal-dual state: residuals u − v with u, v > 0, and duals a = w − s in (0, w).

    The duals keep X'a = (1 − τ)X'w, for the cells' weights w, and the duality gap is Σ u·s + v·a.
    """

    def __init__(self, resid: Floats, tau: float, weights: Floats | float) -> None:
        self.resid = resid
        self.u = np.maximum(resid, 0) + 0.25
        self.v = self.u - resid
        self.a, self.s = (
            np.full(resid.shape, (1 - tau) * weights),
            np.full(resid.shape, tau * weights),
        )
        self.gap = np.vecdot(self.u, self.s) + np.vecdot(self.v, self.a)

    def keep(self, rows: Floats) -> None:
        """Go on with some of the problems."""
        vars(self).update({name: values[rows] for name, values in vars(self).items()})

    def typical_residual(self, tolerance: float) -> Floats:
        """Return the median size once the end is near, so that outliers cannot end the search."""
        typical, width = np.ones(len(self.gap)), self.resid.shape[1]
        near = self.gap <= tolerance * width
        if near.any():
            median = np.partition(np.abs(self.resid[near]), width // 2, axis=1)[:, width // 2]
            typical[near] = np.clip(2 * median, 1e-5, 1)
        return typical

    def advance(self, design: BlockDesign) -> None:
        """Take one predictor-corrector step. Arrays are reused, since memory sets the pace."""
        resid, u, v, a, s = self.resid, self.u, self.v, self.a, self.s
        grid = design.x.shape[1:]
        weights, work = u / s, v / a
        weights += work
        np.reciprocal(weights, out=weights)
        equations = (GroupedEquations if design.groups else NormalEquations)(
            design, weights.reshape(grid)
        )

        def direction(target: Floats) -> tuple[Floats, Floats]:
            fit = equations.fit(np.multiply(target, weights, out=work).reshape(grid))
            fit = fit.reshape(target.shape)
            return fit, np.multiply(np.subtract(target, fit, out=work), weights, out=work)

        # The predictor aims at a zero gap; how far it gets sets the barrier μ.
        fit, da = direction(resid)
        up, down = np.divide(da, s, out=fit), da / a
        dual = _step(np.maximum(up.max(axis=1), -down.min(axis=1)))
        primal = _step(np.maximum(1 - up.min(axis=1), 1 + down.max(axis=1)))
        predicted = (1 - primal) * self.gap + (primal - dual) * np.vecdot(resid, da)
        barrier = (np.clip(predicted / self.gap, 0, 1) ** 2 * self.gap / (2 * u.shape[1]))[:, None]

        # The corrector's targets for u and v take in the predictor's second-order terms.
        up *= np.subtract(up, 1, out=work)
        up *= u
        up += np.divide(barrier, s, out=work)
        down *= np.add(down, 1, out=work)
        down *= v
        down += np.divide(barrier, a, out=work)
        down -= up
        down += resid
        fit, da = direction(down)
        ratio = np.divide(da, s, out=weights)
        dual = _step(np.maximum(ratio.max(axis=1), -np.divide(da, a, out=down).min(axis=1)))
        ratio -= 1
        ratio *= u
        du = np.add(up, ratio, out=up)
        dv = np.add(du, fit, out=down)
        shrinkage = np.divide(du, u, out=ratio).min(axis=1)
        primal = _step(-np.minimum(shrinkage, np.divide(dv, v, out=ratio).min(axis=1)))

        da *= dual[:, None]
        a += da
        s -= da
        u += np.multiply(du, primal[:, None], out=du)
        v += np.multiply(dv, primal[:, None], out=dv)
        np.subtract(u, v, out=resid)
        self.gap = np.vecdot(u, s) + np.vecdot(v, a)


def _step(shrinkage: Floats) -> Floats:
    """Return the step that keeps positive a quantity whose full step removes this share."""
    return _STEP_SHARE / np.maximum(shrinkage, _STEP_SHARE)
