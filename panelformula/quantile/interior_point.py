"""The Frisch-Newton method, with Mehrotra's predictor-corrector (Portnoy and Koenker 1997)."""

from __future__ import annotations

import numpy as np

from panelformula.numerics.arrays import Booleans, Floats, blocks
from panelformula.quantile.block_design import BlockDesign
from panelformula.quantile.equations import GroupedEquations, NormalEquations

#: The duality gap at which to stop, per observation and relative to a typical residual.
EXACT = 1e-10
#: Residuals below this share of a typical one are those that the fit passes through.
AS_ZERO = 1e-7
# Rounding error keeps the gap from falling much below this, relative to the mean residual.
_ROUNDING = 2e-14
# Going nearer to the boundary than this stalls large panels.
_STEP_SHARE = 0.99


def interior_point(
    resid: Floats, design: BlockDesign, taus: Floats, max_iter: int, tolerance: float
) -> tuple[Floats, Floats, Booleans]:
    """Return the residuals and signs at Q quantiles, each (Q, N, T), and which converged.

    ``taus`` is (Q, 1), or (Q, N·T) if the cells of a joint problem have quantiles of their own.
    Problems go in batches: large enough to share the cost of each call, yet within the cache.
    """
    per_quantile = len(resid) if design.is_separable else 1
    starts, count = resid.reshape(per_quantile, -1), len(taus) * per_quantile
    final, signs = np.empty((2, count, starts.shape[1]))
    converged = np.empty(count, dtype=bool)
    for batch in blocks(count, starts.shape[1], design.batch_cells):
        levels, units = np.divmod(np.arange(count)[batch], per_quantile)
        part = design.own_part(units) if design.is_separable else design
        final[batch], signs[batch], converged[batch] = _follow_paths(
            starts[units], part, taus[levels], max_iter, tolerance
        )
    shape = len(taus), *resid.shape
    by_quantile: Booleans = converged.reshape(len(taus), -1)
    return final.reshape(shape), signs.reshape(shape), np.asarray(by_quantile.all(axis=1))


def _follow_paths(
    start: Floats, design: BlockDesign, tau: Floats, max_iter: int, tolerance: float
) -> tuple[Floats, Floats, Booleans]:
    """Follow the central path. Each row of ``start`` is a problem with its own step length."""
    width = start.shape[1]
    scale = np.abs(start).mean(axis=1, keepdims=True)
    bounds: Floats | float = 1.0
    if design.weights is not None:
        weights = design.weights.reshape(-1, width)
        # Cells outside the sample take the mean weight, so that every problem has a like scale.
        seen = True if design.mask is None else design.mask.reshape(-1, width)
        bounds = np.where(seen, weights / weights.mean(axis=1, keepdims=True, where=seen), 1)
    start /= np.where(scale > 0, scale, 1)
    path = _Path(start, tau, bounds)
    final, duals = np.empty_like(start), np.empty_like(start)
    active, whole, converged = np.arange(len(start)), design, np.ones(len(start), dtype=bool)
    for iteration in range(max_iter + 1):
        typical = path.typical_residual(tolerance)
        done = path.gap <= width * np.maximum(tolerance * typical, _ROUNDING)
        if iteration == max_iter:
            converged[active], done = done, np.ones_like(done)
        if done.any():
            reached = path.resid[done]
            reached[np.abs(reached) < AS_ZERO * typical[done, None]] = 0
            final[active[done]], duals[active[done]] = reached, path.a[done]
            if done.all():
                break
            active = active[~done]
            path.keep(~done)
            design = whole.own_part(active) if whole.is_separable else whole
        path.advance(design)
    signs = whole.observed((duals / bounds - (1 - tau)).reshape(whole.grid_for(start)))
    return final * scale, signs.reshape(start.shape), converged


class _Path:
    """The primal-dual state: residuals u − v with u, v > 0, and duals a = w − s in (0, w).

    The duals keep X'a = (1 − τ)X'w, for the cells' weights w, and the duality gap is Σ u·s + v·a.
    """

    def __init__(self, resid: Floats, tau: Floats, weights: Floats | float) -> None:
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
        grid = design.grid_for(resid)
        weights, work = u / s, v / a
        weights += work
        np.reciprocal(weights, out=weights)
        seen = design.observed(weights.reshape(grid))
        equations = (GroupedEquations if design.groups else NormalEquations)(design, seen)

        def direction(target: Floats) -> tuple[Floats, Floats]:
            fit = equations.fit(np.multiply(target.reshape(grid), seen, out=work.reshape(grid)))
            fit = fit.reshape(target.shape)
            return fit, np.multiply(np.subtract(target, fit, out=work), weights, out=work)

        # The predictor aims at a zero gap; how far it gets sets the barrier μ.
        fit, da = direction(resid)
        up, down = np.divide(da, s, out=fit), da / a
        dual = _step(np.maximum(up.max(axis=1), -down.min(axis=1)))
        primal = _step(np.maximum(1 - up.min(axis=1), 1 + down.max(axis=1)))
        predicted = (1 - primal) * self.gap + (primal - dual) * np.vecdot(resid, da)
        share = np.minimum(np.maximum(predicted / self.gap, 0), 1)
        barrier = (share**2 * self.gap / (2 * u.shape[1]))[:, None]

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
