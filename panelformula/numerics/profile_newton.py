"""Least squares with interactive effects on a complete grid, by Newton's method.

With E = y − Σ b_k x_k, the profile objective is the sum of all but the r largest
eigenvalues of E'E. Everything is computed from m × m cross-products, m = min(N, T).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelformula.numerics.arrays import Floats, combine

_STEP_TOLERANCE = 1e-7
#: Runs that come this near a known minimum, relative to √SSR, end there.
_SAME_MINIMUM = 1e-3
_NUCLEAR_STEPS = 6
#: Starts on each side of the plateau, in residual standard deviations of the intercept.
_INTERCEPT_MOVES = (10, -10, 100, -100)
#: The starts of a large problem run in this many more dimensions than factors and variables.
_SPARE_DIMENSIONS = 14
#: That suffices where the last factor's eigenvalue is this many times the next one.
_CLEAR_GAP = 4
#: Ends of that search whose objective is within this multiple of the lowest are followed up.
_RIVAL = 1.2


def is_hopeless(progress: list[float], lowest: float) -> bool:
    """Say whether a run drifts on a plateau: its gains shrink, and are tiny beside its deficit."""
    if len(progress) < 5:
        return False
    earlier, recent = progress[-5] - progress[-3], progress[-3] - progress[-1]
    return recent < earlier and 50 * (earlier + recent) < progress[-1] - lowest


def _is_constant(grid: Floats) -> bool:
    """Say whether a grid is constant but for rounding error; its first row mostly shows it."""
    return all(np.ptp(part) <= 1e-13 * abs(grid[0, 0]) for part in (grid[0], grid))


@dataclass(frozen=True)
class Minimum:
    """Where one run ended."""

    coefficients: Floats
    ssr: float
    converged: bool
    has_clear_gap: bool = False  # between the factors' eigenvalues and the others


@dataclass(frozen=True, eq=False)
class ProfileObjective:
    """The objective for orthonormal regressors and a response that is orthogonal to them."""

    products: Floats  # (K+1, K+1, m, m): V_j'V_l + V_l'V_j for V = (y, x_1, ..., x_K)
    means: Floats  # (K+1, m): the variables' means over the long side
    length: int  # of the long side
    #: After `_compressed`: the part of the products' traces in the dimensions that were left out.
    left_out: Floats
    n_left_out: int = 0
    means_left_out: Floats | None = None

    @classmethod
    def from_grids(cls, y: Floats, x: Floats) -> ProfileObjective:
        """Form the cross-products, the only step whose cost grows with the long side."""
        grids = [grid if y.shape[1] <= y.shape[0] else grid.T for grid in (y, *x)]
        length, size = grids[0].shape
        products = np.empty((len(grids), len(grids), size, size))
        means = np.array([np.ones(length) @ grid / length for grid in grids])
        is_constant = [_is_constant(grid) for grid in grids]
        for j, grid in enumerate(grids):
            own = np.outer(length * means[j], means[j]) if is_constant[j] else grid.T @ grid
            products[j, j] = 2 * own
        norms, total = np.sqrt(np.einsum("jjaa->j", products)), np.empty_like(grids[0])
        for j, k in itertools.combinations(range(len(grids)), 2):
            if is_constant[j] or is_constant[k]:
                product = np.outer(length * means[j], means[k])
                products[j, k] = products[k, j] = product + product.T
                continue
            # The square of a sum takes half the work of a product. Its terms must be of one size.
            scale = norms[k] / norms[j]
            np.multiply(grids[j], scale, out=total)
            total += grids[k]
            own = (scale**2 * products[j, j] + products[k, k]) / 2
            products[j, k] = products[k, j] = (total.T @ total - own) / scale
        return cls(products, means, length, np.zeros(products.shape[:2]))

    def search(
        self, rank: int, zero: Floats, constant: Floats | None, max_iter: int
    ) -> list[Minimum]:
        """Run Newton from several starts; return the distinct end points, best first.

        ``zero`` is the point of zero slopes, and ``constant`` the direction that adds one to
        the intercept, if there is one. As the intercept runs to ±∞ the model turns into
        two-way effects with one factor fewer, so there are starts on each side of that.
        """
        size = rank + len(self.means) + _SPARE_DIMENSIONS
        if len(zero) and rank and self.means.shape[1] > 4 * size:
            ends = self._compressed(size)._search(rank, zero, constant, max_iter)
            rivals = [end for end in ends if end.ssr <= _RIVAL * ends[0].ssr]
            found = self._run([end.coefficients for end in rivals], rank, max_iter)
            if found[0].converged and found[0].has_clear_gap:
                return found + ends[len(rivals) :]
        return self._search(rank, zero, constant, max_iter)

    def _search(
        self, rank: int, zero: Floats, constant: Floats | None, max_iter: int
    ) -> list[Minimum]:
        origin = np.zeros(len(zero))
        if len(zero) == 0 or rank == 0:
            return [self.minimise(origin, rank, max_iter)]
        within = self._two_way.minimise(origin, 0, max_iter)
        fewer = self._two_way.minimise(within.coefficients, rank - 1, max_iter)
        starts = [self._nuclear_minimiser, origin, within.coefficients, zero]
        if constant is not None:
            spread = np.sqrt(fewer.ssr / (self.length * (self.means.shape[1] + self.n_left_out)))
            starts += [fewer.coefficients + move * spread * constant for move in _INTERCEPT_MOVES]
        elif rank > 1:
            starts.append(fewer.coefficients)
        return self._run(starts, rank, max_iter)

    def _run(self, starts: list[Floats], rank: int, max_iter: int) -> list[Minimum]:
        found: list[Minimum] = []
        for start in starts:
            run = self.minimise(start, rank, max_iter, found)
            if not any(run is known for known in found):
                found.append(run)
        return sorted(found, key=lambda run: run.ssr)

    def minimise(
        self, start: Floats, rank: int, max_iter: int, known: list[Minimum] | None = None
    ) -> Minimum:
        """Run Newton with absolute curvature, a capped step and step halving."""
        point = start
        ssr, values, vectors, slopes = self._evaluate(point, rank)
        radius, progress = np.inf, [ssr]
        lowest = min((run.ssr for run in known or ()), default=np.inf)
        for _ in range(max_iter):
            gradient, hessian = self._derivatives(point, rank, values, vectors, slopes)
            curvatures, axes = np.linalg.eigh(hessian)
            step = -axes @ (axes.T @ gradient / np.maximum(np.abs(curvatures), 1e-13))
            # The eigenvalues carry rounding error in proportion to the largest.
            noise = 1e-14 * max(values[-1], 0)
            size, scale = np.linalg.norm(step), np.sqrt(max(ssr, noise))
            # Below that error the gradient still guides, for as long as the steps shrink.
            stalled = -gradient @ step <= noise and size > radius / 8
            if size <= _STEP_TOLERANCE * scale or stalled:
                is_clear = 0 < rank < len(values) and values[-rank] > _CLEAR_GAP * values[-rank - 1]
                return Minimum(point + step * (size <= _SAME_MINIMUM * scale), ssr, True, is_clear)
            for run in known or ():
                near = np.linalg.norm(point + step - run.coefficients) <= _SAME_MINIMUM * scale
                if near and run.converged and ssr >= run.ssr:
                    return run
            step *= min(1, min(radius, np.sqrt(values.sum() + self._outside(point))) / size)
            for _ in range(40):
                trial = self._evaluate(point + step, rank)
                if trial[0] <= ssr + noise:
                    break
                step /= 2
            else:
                break
            point, radius = point + step, 4 * float(np.linalg.norm(step))
            ssr, values, vectors, slopes = trial
            progress.append(ssr)
            if point @ step > 0 and is_hopeless(progress, lowest):  # and it heads outward
                break
        return Minimum(point, ssr, len(start) == 0)

    def _evaluate(self, point: Floats, rank: int) -> tuple[float, Floats, Floats, Floats]:
        """Return the objective, the eigenpairs of E'E (rising), and S_k = x_k'E + E'x_k."""
        weights = np.append(1, -point)
        mixed = (weights @ self.products.reshape(len(weights), -1)).reshape(self.products.shape[1:])
        gram = combine(mixed, weights / 2)
        values, vectors = np.linalg.eigh(gram) if rank else (np.trace(gram)[None], gram[:, :0])
        ssr = values[: len(values) - rank].sum() + self._outside(point)
        return max(ssr, 0), values, vectors, mixed[1:]

    def _outside(self, point: Floats) -> float:
        """Return the sum of squares in the dimensions that were left out."""
        weights = np.append(1, -point)
        return max(weights @ self.left_out @ weights / 2, 0)

    def _derivatives(
        self, point: Floats, rank: int, values: Floats, vectors: Floats, slopes: Floats
    ) -> tuple[Floats, Floats]:
        """Return half the gradient and half the Hessian."""
        own = self.products[1:, 1:]
        gradient, hessian = -np.einsum("kaa->k", slopes) / 2, np.einsum("jkaa->jk", own) / 2
        gradient -= self.left_out[1:] @ np.append(1, -point) / 2
        hessian += self.left_out[1:, 1:] / 2
        if rank == 0:
            return gradient, hessian
        top, rest = vectors[:, -rank:], vectors[:, :-rank]
        turned = top.T @ slopes
        gradient += np.einsum("kra,ar->k", turned, top) / 2
        hessian -= np.einsum("jkar,ar->jk", own @ top, top) / 2
        gaps = np.maximum(values[-rank:, None] - values[:-rank], 1e-14 * values[-1] + 1e-300)
        coupling = turned @ rest / np.sqrt(gaps)
        return gradient, hessian - np.einsum("jab,kab->jk", coupling, coupling)

    def _compressed(self, size: int) -> ProfileObjective:
        """Return the objective with the factors confined to the variables' leading directions."""
        grams = np.einsum("jjab->jab", self.products)
        pooled = np.tensordot(1 / (np.einsum("jaa->j", grams) + 1e-300), grams, axes=1)
        leading = np.linalg.eigh(pooled)[1][:, :-size:-1]
        basis = np.linalg.qr(np.column_stack([np.ones(len(pooled)), leading]))[0]
        # This turn maps a constant to a constant, so that row means can still be removed.
        basis = basis @ np.linalg.qr(np.tril(np.ones((size, size))))[0].T
        products, means = basis.T @ (self.products @ basis), self.means @ basis
        left_out = np.einsum("jkaa->jk", self.products) - np.einsum("jkaa->jk", products)
        return ProfileObjective(
            products, means, self.length, left_out, len(pooled) - size, self.means - means @ basis.T
        )

    @cached_property
    def _two_way(self) -> ProfileObjective:
        """The same objective after removing row and column means."""
        outer = self.length * self.means[:, None, :, None] * self.means[None, :, None, :]
        products = self.products - outer - outer.swapaxes(2, 3)
        products -= products.mean(axis=2, keepdims=True)
        products -= products.mean(axis=3, keepdims=True)
        # A whiff of the original pins the regressors that the means absorb at least squares.
        products += 1e-8 * self.products
        left_out = (1 + 1e-8) * self.left_out
        if self.means_left_out is not None:
            left_out -= 2 * self.length * self.means_left_out @ self.means_left_out.T
        return ProfileObjective(products, 0 * self.means, self.length, left_out)

    @cached_property
    def _nuclear_minimiser(self) -> Floats:
        """Nearly minimise the sum of E's singular values, by reweighted least squares."""
        point = np.zeros(len(self.means) - 1)
        for _ in range(_NUCLEAR_STEPS):
            _, values, vectors, _ = self._evaluate(point, 1)
            roots = np.sqrt(np.maximum(values, 1e-12 * values[-1] + 1e-300))
            moments = np.tensordot(self.products, (vectors / roots) @ vectors.T, axes=2)
            outside = self._outside(point)
            moments += self.left_out * np.sqrt(self.n_left_out / max(outside, roots[0] ** 2))
            previous, point = point, np.linalg.lstsq(moments[1:, 1:], moments[1:, 0], rcond=None)[0]
            if np.linalg.norm(point - previous) < 0.02 * np.sqrt(values.sum() + outside):
                break
        return point
