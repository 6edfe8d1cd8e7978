"""Least squares with interactive effects when cells are missing.

The objective is the weighted sum of squares over the observed cells. Loadings are profiled out
row by row, and damped Newton steps move the slopes and the factors together.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dposv

from panelformula.numerics.arrays import (
    Floats,
    blocks,
    combine,
    cross_products,
    inverse_root,
    invert_gram,
)
from panelformula.numerics.profile_newton import is_hopeless
from panelformula.numerics.projection import orthonormalise, project, unit_grams

_TOLERANCE = 1e-13
#: Gauss-Newton steps, which have the wider basin, run until they gain less than this share.
_EXACT_FROM = 1e-3
_SHORT_RUN = 20
#: The infimum need not be attained: a factor can shrink to zero in one row's cells while that
#: row's loading explodes. A run may pass through such points, but not end at one.
_LARGEST_ROOT = 1e5
_ROUGH_TOLERANCE = 1e-4


@dataclass(frozen=True)
class IncompleteFit:
    """A point of the search, with the row coefficients at their optimum."""

    coefficients: Floats  # (K,)
    column_coefs: Floats  # (m, q + r): on the fixed traits, then the factors
    basis: Floats  # (m, p + r): the fixed series, then the factors
    row_coefs: Floats  # (n, p + r): on the basis
    root: Floats  # (n, p + r, p + r): whitens each row's normal equations
    resid: Floats
    ssr: float

    @property
    def is_solvable(self) -> bool:
        """Whether every row's cells identify its coefficients to working precision."""
        return bool(np.abs(self.root).max() <= _LARGEST_ROOT)


@dataclass(frozen=True, eq=False)
class IncompleteObjective:
    """The model y = x'b + a_i'series_t + traits_i'g_t + λ_i'f_t on an (n, m) grid.

    The cost grows with the cube of m, so the long side should come first.
    """

    y: Floats
    x: Floats
    weights: Floats  # positive in observed cells, where alone y and x are not zero
    series: Floats  # (m, p), orthonormal
    traits: Floats  # (n, q)

    @cached_property
    def _seen(self) -> Floats:
        return np.sign(self.weights)

    @cached_property
    def _is_weighted(self) -> bool:
        return not np.array_equal(self.weights, self._seen)

    @cached_property
    def _weighted_x(self) -> Floats:
        return self._weighted(self.x)

    def _weighted(self, values: Floats) -> Floats:
        return values * self.weights if self._is_weighted else values

    def start(self, coefficients: Floats, factors: Floats) -> IncompleteFit:
        """Return the point with these slopes and factors."""
        effects = np.zeros((len(factors), self.traits.shape[1]))
        return self._evaluate(coefficients, np.hstack([effects, factors]))

    def search(
        self, starts: list[IncompleteFit], max_iter: int
    ) -> Iterator[tuple[IncompleteFit, bool]]:
        """Yield the lowest point after each of three stages, and whether its run converged.

        Every start gets a short run first, so that slow ones have a rival to be measured by.
        """
        # Alternation and Newton's method fall into different basins, so both are tried.
        warmed = [self.alternate(start, min(_SHORT_RUN, max_iter))[0] for start in starts]
        runs = [(start, False) for start in [min(warmed, key=lambda end: end.ssr), *starts]]
        yield runs[0]
        for steps in (min(_SHORT_RUN, max_iter), max_iter - _SHORT_RUN):
            ended: list[tuple[IncompleteFit, bool]] = []
            for point, converged in runs:
                minima = (end for end, is_minimum in ended if is_minimum)
                rival = min(minima, key=lambda end: end.ssr, default=None)
                run = (point, True) if converged else self.minimise(point, steps, rival)
                if run[0] is not rival:
                    ended.append(run)
            runs = sorted(ended, key=lambda run: run[0].ssr)
            yield runs[0]

    def minimise(
        self, point: IncompleteFit, max_iter: int, rival: IncompleteFit | None = None
    ) -> tuple[IncompleteFit, bool]:
        """Descend from a point; return the end and whether it converged.

        A run that joins ``rival``, the best minimum so far, or cannot catch up returns it.
        """
        damping, exact, progress = 1e-4, False, [point.ssr]
        size, solvable = len(point.coefficients), point
        floor = 1e-26 * np.vdot(self.y, self.y)
        for _ in range(max_iter):
            gradient, hessian = self._derivatives(point, exact)
            scale = self._scales(point)
            hessian /= np.outer(scale, scale)
            gradient /= scale
            while True:
                step = _damped_step(hessian, gradient, damping)
                if step is not None:
                    move = step / scale
                    trial = self._evaluate(
                        point.coefficients + move[:size],
                        point.column_coefs + move[size:].reshape(point.column_coefs.shape),
                    )
                    if -gradient @ step <= _TOLERANCE * point.ssr + floor:
                        end = trial if trial.ssr <= point.ssr * (1 + 1e-12) else point
                        return (end, True) if end.is_solvable else (solvable, False)
                    if trial.ssr < point.ssr:
                        break
                damping *= 8
                if damping > 1e12:
                    return solvable, False
            exact = exact or point.ssr - trial.ssr < _EXACT_FROM * point.ssr
            point, damping = trial, max(damping / 10, 1e-14)
            progress.append(point.ssr)
            solvable = point if point.is_solvable else solvable
            if rival is not None and point.ssr >= rival.ssr:
                gap = point.resid - rival.resid
                if np.vdot(gap, self._weighted(gap)) < 1e-3 * rival.ssr or is_hopeless(
                    progress, rival.ssr
                ):
                    return rival, False
        return solvable, False

    def alternate(self, point: IncompleteFit, max_iter: int) -> tuple[IncompleteFit, bool]:
        """Fit columns and rows in turn, until the sum of squares has about three digits.

        The rounds are far cheaper than Newton steps, but too slow at the end to give slopes.
        """
        for _ in range(max_iter):
            traits = self._row_traits(point)
            fit = project([point.resid, *self.x], self.weights, unit_basis=traits)
            moments = cross_products(self._weighted(fit.resid[1:]), fit.resid)
            step = invert_gram(moments[:, 1:]) @ moments[:, 0]
            move = np.tensordot(np.append(1, -step), fit.period_coefs, axes=1)
            before = point.ssr
            point = self._evaluate(point.coefficients + step, point.column_coefs + move)
            if before - point.ssr <= _ROUGH_TOLERANCE * before:
                return point, True
        return point, False

    def _evaluate(self, coefficients: Floats, column_coefs: Floats) -> IncompleteFit:
        n_traits = self.traits.shape[1]
        column_coefs = column_coefs - self.series @ (self.series.T @ column_coefs)
        effects, factors = column_coefs[:, :n_traits], np.linalg.qr(column_coefs[:, n_traits:])[0]
        basis = np.hstack([self.series, factors])
        resid = self.y - combine(self.x, coefficients)
        if n_traits:
            resid -= self.traits @ effects.T * self._seen
        root, _ = inverse_root(unit_grams(self.weights, basis))
        moments = self._weighted(resid) @ basis
        row_coefs = np.einsum("nab,nb->na", root, np.einsum("nab,na->nb", root, moments))
        resid -= row_coefs @ basis.T * self._seen

        # Orthogonal loadings make the damping treat strong and weak factors alike.
        own = slice(self.series.shape[1], None)
        turn = np.eye(basis.shape[1])
        turn[own, own] = np.linalg.eigh(row_coefs[:, own].T @ row_coefs[:, own])[1]
        basis = basis @ turn
        return IncompleteFit(
            coefficients,
            np.hstack([effects, basis[:, own]]),
            basis,
            row_coefs @ turn,
            turn.T @ root,
            resid,
            float(np.vdot(resid, self._weighted(resid))),
        )

    def _row_traits(self, point: IncompleteFit) -> Floats:
        return np.hstack([self.traits, point.row_coefs[:, self.series.shape[1] :]])

    def _scales(self, point: IncompleteFit) -> Floats:
        traits = self._row_traits(point)
        by_column = np.sqrt((self.weights.T @ traits**2).mean(axis=0)) + 1e-150
        return np.concatenate([np.ones(len(self.x)), np.tile(by_column, len(point.basis))])

    def _derivatives(self, point: IncompleteFit, exact: bool) -> tuple[Floats, Floats]:
        """Return half the gradient and half the Hessian, with the row coefficients eliminated."""
        traits, basis = self._row_traits(point), point.basis
        size, (n_columns, width) = len(self.x), point.column_coefs.shape
        n_series, n_traits = self.series.shape[1], self.traits.shape[1]
        resid, weighted_x = self._weighted(point.resid), self._weighted_x
        gradient = -np.concatenate(
            [cross_products(self.x, resid[None])[:, 0], (resid.T @ traits).ravel()]
        )
        own = np.zeros((n_columns, width, n_columns, width))
        columns = np.arange(n_columns)
        own[columns, :, columns, :] = unit_grams(self.weights.T, traits)
        # Moves inside the basis change nothing; giving them curvature removes the singularity.
        span = orthonormalise(basis)[0]
        for place, scale in enumerate(self._scales(point)[size : size + width]):
            own[:, place, :, place] += scale**2 * span @ span.T
        mixed = (weighted_x.swapaxes(1, 2) @ traits).reshape(size, n_columns * width)
        hessian = np.block(
            [
                [cross_products(weighted_x, self.x), mixed],
                [mixed.T, own.reshape(mixed.shape[1], -1)],
            ]
        )

        for rows in blocks(len(traits), basis.shape[1] * len(hessian), budget=2**19):
            root = point.root[rows]
            whitened = np.tensordot(root, basis, axes=(1, 1)) * self.weights[rows, None, :]
            coupling = np.empty((*whitened.shape[:2], len(hessian)))
            coupling[..., :size] = whitened @ self.x[:, rows].transpose(1, 2, 0)
            for place in range(width):
                part = coupling[..., size + place :: width]
                np.multiply(whitened, traits[rows, place, None, None], out=part)
                if exact and place >= n_traits:
                    part -= root[:, n_series + place - n_traits, :, None] * resid[rows, None]
            flat = coupling.reshape(-1, len(hessian))
            hessian -= flat.T @ flat
        return gradient, hessian


def _damped_step(hessian: Floats, gradient: Floats, damping: float) -> Floats | None:
    """Return the Newton step, or None if the damped Hessian is not positive definite."""
    damped = hessian.copy()
    damped.flat[:: len(damped) + 1] += damping
    # The transpose is in LAPACK's order, so it is factorised in place.
    _, step, failure = dposv(damped.T, -gradient, lower=True, overwrite_a=True)
    return None if failure else step
