"""Weigh one more factor after making the errors white: uncorrelated, and equal in size.

Bai and Ng's (2002) criteria take persistent, unequal or outlying errors for further factors.
Filtering every series alike and rescaling each unit leaves the number of factors as it is.
"""

from __future__ import annotations

import numpy as np

from panelformula.estimators.robust_factors import RobustProblem
from panelformula.numerics.arrays import Booleans, Floats, combine
from panelformula.numerics.components import principal_components, spectrum
from panelformula.numerics.factor_likelihood import LikelihoodFit

#: Errors are clipped at this many of their unit's deviations.
_CLIP = 3
#: Residuals below this, where the response is of size one, are rounding error.
_EXACT_FIT = 1e-5
_EDGE_WINDOW = 5


class Whitener:
    """One panel's robust fits with each number of factors, made as they are needed."""

    def __init__(self, problem: RobustProblem, max_iter: int) -> None:
        self._problem, self._max_iter, self._mask = problem, max_iter, problem.panel.mask
        self._fits: dict[int, LikelihoodFit] = {}

    def cost_of_another(self, count: int, most: int) -> float:
        """Return the change in Bai and Ng's IC₂ from ``count`` factors to one more.

        The filter and the scales come from the errors of the smaller fit, which is the null
        hypothesis. The slopes come from the larger, since the smaller's would hide a factor
        that moves the regressors too. Several such factors can hide each other, so before
        refusing one we try the slopes of the largest fit too, which has ``most`` factors.
        """
        if np.abs(self._fit(count).resid).max() < _EXACT_FIT:
            return np.inf
        cost = self._cost(count, self._fit(count + 1).coefficients)
        if cost > 0 and len(self._problem.x) and count + 1 < most:
            return min(cost, self._cost(count, self._fit(most).coefficients))
        return cost

    def _cost(self, count: int, coefficients: Floats) -> float:
        null, larger = self._fit(count), self._fit(count + 1)
        errors = larger.resid + combine(self._problem.x, larger.coefficients - coefficients)
        grids = np.stack([null.resid, errors, larger.common])
        (reference, errors, common), mask = self._filter(grids)
        # A fit's residuals understate the errors, most in the units that it leans on.
        leaned_on = np.sum(null.weights * null.resid**2, axis=1) / self._problem.panel.unit_counts
        scales = _deviations(reference * mask, mask) / np.sqrt(np.maximum(leaned_on, 0.05))[:, None]
        # The larger fit's factors stand in for the empty cells.
        white = common / scales + np.clip(errors * mask / scales, -_CLIP, _CLIP)

        factors, loadings = principal_components(white, count + 1)
        before, after = (
            np.sum(((white - loadings[:, :kept] @ factors[:, :kept].T) * mask) ** 2) + 1e-300
            for kept in (count, count + 1)
        )
        penalty = sum(mask.shape) / mask.sum() * np.log(min(mask.shape))
        return float(np.log(after / before) + penalty)

    def eigenvalues(self, count: int) -> Floats:
        """Return the spectrum of the standardised units, net of the slopes of ``count`` factors."""
        fit = self._fit(count)
        values = fit.common + fit.resid
        sizes = np.sum((values * self._mask) ** 2, axis=1) / self._problem.panel.unit_counts
        return spectrum(values / np.sqrt(sizes + 0.02 * np.median(sizes) + 1e-300)[:, None])

    def _fit(self, count: int) -> LikelihoodFit:
        if count not in self._fits:
            self._fits[count] = self._problem.solve(count, self._max_iter, rough=True)[0]
        return self._fits[count]

    def _filter(self, grids: Floats) -> tuple[Floats, Booleans]:
        """Take the first grid's pooled AR(1) out of all; return them and their observed cells."""
        panel = self._problem.panel
        source = panel.time.shifted(1)
        paired = panel.mask & panel.mask[:, source] & (source >= 0)
        kept = paired.any(axis=0)
        if paired.sum() < panel.nobs / 2:
            return grids, panel.mask
        errors = np.clip(grids[0] / _deviations(grids[0], panel.mask), -_CLIP, _CLIP)
        earlier = errors[:, source] * paired
        rho = np.vdot(earlier, errors) / (np.vdot(earlier, earlier) + 1e-300)
        # Residuals of a short series understate its persistence by about (1 + ρ)/T.
        rho = min(rho + (1 + rho) / np.median(panel.unit_counts), 1)
        return (grids - rho * grids[..., source])[..., kept], paired[:, kept]


def _deviations(errors: Floats, mask: Booleans) -> Floats:
    """Return each unit's deviation with its outliers clipped, as a column that is never zero."""
    squares, counts = errors**2, np.maximum(mask.sum(axis=1, keepdims=True), 1)
    variances = squares.sum(axis=1, keepdims=True) / counts
    floor = 1e-6 * variances.mean() + 1e-300
    for _ in range(3):
        variances = np.minimum(squares, _CLIP**2 * variances).sum(axis=1, keepdims=True) / counts
    return np.sqrt(variances + max(0.02 * np.median(variances), floor))


def edge_count(eigenvalues: Floats, largest: int) -> int | None:
    """Return Onatski's (2010) count: the last gap that is too wide for the edge of the noise.

    Returns None if too few eigenvalues follow the ``largest`` to measure that edge.
    """
    if len(eigenvalues) < largest + _EDGE_WINDOW + 1:
        return None
    gaps, count = -np.diff(eigenvalues[: largest + 1]), largest
    for _ in range(largest + 1):
        ranks = count + np.arange(_EDGE_WINDOW)
        threshold = 2 * abs(np.polyfit(ranks ** (2 / 3), eigenvalues[ranks], 1)[0])
        before, count = count, int(np.max(np.flatnonzero(gaps >= threshold) + 1, initial=0))
        if count == before:
            break
    return count
