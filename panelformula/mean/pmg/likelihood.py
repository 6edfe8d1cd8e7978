"""The likelihood of the long-run effects, with each unit's own parameters concentrated out.

It needs only each unit's cross-products of Δy, y₋₁ and x, net of its short-run terms. Arrays
hold B problems at once, on the axis before the units': the starts of a fit, or bootstrap draws.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.numerics.arrays import Booleans, Floats, Integers, inverse_root, invert_gram

#: The search ends when the next step is this small, in standard errors.
TOLERANCE = 1e-6
_ROUNDING = 1e-12
#: A search has run off to infinity when θ'x varies this many times as much as y₋₁.
_RUNAWAY = 1e10


class LongRunProfile:
    """The units' fits at (B, M) values of θ, from (M + 2, M + 2, B, N) cross-products."""

    def __init__(self, grams: Floats, counts: Integers, theta: Floats) -> None:
        self._grams, self._counts = grams, counts
        gap = np.vstack([np.ones(len(theta)), -theta.T])  # ξ = y₋₁ − θ'x
        with_gap = np.einsum("jkbn,kb->jbn", grams[:, 1:], gap)
        self._x_gap = with_gap[2:]
        self.gap_squares = np.einsum("jbn,jb->bn", with_gap[1:], gap)
        #: φ_i and σ_i², (B, N).
        self.adjustment = with_gap[0] / self.gap_squares
        ssr = grams[0, 0] - with_gap[0] * self.adjustment
        self.variances = np.maximum(ssr, _ROUNDING * grams[0, 0]) / counts
        self._x_resid = grams[0, 2:] - self.adjustment * self._x_gap

    @property
    def log_likelihood(self) -> Floats:
        """−½ Σ T_i(log 2πσ_i² + 1), (B,)."""
        return -(np.log(2 * np.pi * self.variances) + 1) @ self._counts / 2

    @property
    def scores(self) -> Floats:
        """Each unit's derivative with respect to θ, −φ_i X_i'e_i/σ_i², (M, B, N)."""
        return -self.adjustment / self.variances * self._x_resid

    @property
    def information(self) -> Floats:
        """H_i = φ_i² X_i'M_i X_i/σ_i², where M_i projects off the gap, (M, M, B, N)."""
        net = self._grams[2:, 2:] - self._x_gap[:, None] * (self._x_gap / self.gap_squares)
        return net * (self.adjustment**2 / self.variances)

    def step(self) -> tuple[Floats, Floats]:
        """Return Newton's step, or the scoring step where that is no ascent, and its length."""
        scores, slope = self.scores, self._x_resid - self.adjustment * self._x_gap
        curvature = (
            np.einsum("jkbn,bn->bjk", self._grams[2:, 2:], self.adjustment**2 / self.variances)
            - np.einsum("jbn,kbn->bjk", slope, slope / (self.gap_squares * self.variances))
            - np.einsum("jbn,kbn->bjk", scores, scores * (2 / self._counts))
        )
        root, rank = inverse_root(curvature)
        inverse = root @ root.swapaxes(1, 2)
        if (is_saddle := rank < len(scores)).any():
            inverse[is_saddle] = invert_gram(self.information.sum(axis=-1).T[is_saddle])
        gradient = scores.sum(axis=-1).T
        step = np.einsum("bjk,bk->bj", inverse, gradient)
        return step, np.sqrt(np.abs(np.vecdot(step, gradient)))


@dataclass(frozen=True, eq=False)
class Ascents:
    """Where B searches ended."""

    theta: Floats  # (B, M)
    log_likelihood: Floats
    converged: Booleans


def climb(
    grams: Floats, counts: Integers, starts: Floats, max_iter: int, tolerance: float = TOLERANCE
) -> Ascents:
    """Climb from (B, M) starts to local maxima. A step that lowers the likelihood is halved."""
    theta, steps = starts.astype(float), np.zeros(starts.shape)
    best, converged = np.full(len(theta), -np.inf), np.zeros(len(theta), dtype=bool)
    active = np.arange(len(theta))
    for _ in range(max_iter):
        profile = LongRunProfile(grams, counts, theta[active] + steps[active])
        value, (step, length) = profile.log_likelihood, profile.step()
        is_better = value >= best[active] - _ROUNDING * counts.sum()
        moved = active[is_better]
        theta[moved] += steps[moved]
        steps[active] /= 2
        steps[moved], best[moved] = step[is_better], value[is_better]
        is_far = profile.gap_squares.sum(axis=1) > _RUNAWAY * grams[1, 1].sum(axis=1)
        converged[active] = is_better & (length < tolerance) & ~is_far
        goes_on = ~converged[active] & ~(is_better & is_far)
        if not goes_on.any():
            break
        if not goes_on.all():
            active, grams = active[goes_on], grams[:, :, goes_on]
    return Ascents(theta + steps * converged[:, None], best, converged)
