"""Factors by a likelihood that noisy units, outliers and short spans cannot capture.

The model is y_it = x_it'β + a_i'd_t + ξ_t + λ_i'f_t + σ_i ε_it. Each unit has its own scale σ_i
(Bai and Li 2014), ε is Student's t, and the loadings are draws from one normal law. The
loadings, and the unit effects a_i, are integrated out by variational EM.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from panelformula.numerics.acceleration import accelerate
from panelformula.numerics.arrays import Booleans, Floats, combine, cross_products, invert_gram
from panelformula.numerics.components import principal_components
from panelformula.numerics.projection import unit_grams

DEGREES_OF_FREEDOM = 4
#: Each unit's scale counts this many observations at the median scale, so none can collapse.
_PRIOR_CELLS = 4
#: An exact fit would have scales of zero; the response is scaled to be of size one.
_LEAST_VARIANCE = 1e-12
_TRIAL_CYCLES = 3
#: The rounds raise the bound only nearly, so a leap may lose this much of it.
_SLACK = 0.5
_CLIP = 3


@dataclass(frozen=True, eq=False)
class LikelihoodFit:
    """The parameters after one round of EM, with the loadings' law scaled to unit variance."""

    coefficients: Floats  # (K,)
    period_coefs: Floats  # (T, q + r): any time effects, then the factors
    traits: Floats  # (N, q + r): a constant for time effects, then the shrunk loadings
    mean_loading: Floats  # (r,)
    resid: Floats  # (N, T)
    variances: Floats  # (N,), σ_i²
    weights: Floats  # (N, T): 1/σ_i², lowered in outlying cells; zero in empty ones
    bound: float  # on the log likelihood, without the scales' prior
    point: Floats

    @property
    def factors(self) -> Floats:
        """The (T, r) factors."""
        return self.period_coefs[:, self.period_coefs.shape[1] - len(self.mean_loading) :]

    @property
    def loadings(self) -> Floats:
        """The (N, r) posterior means of the loadings."""
        return self.traits[:, self.traits.shape[1] - len(self.mean_loading) :]

    @property
    def common(self) -> Floats:
        """The factors' part of the fit, (N, T), in empty cells too."""
        return self.loadings @ self.factors.T

    def objective(self, typical: float) -> float:
        """Return the bound, with the scales' prior centred on a ``typical`` variance."""
        prior = np.log(self.variances) + typical / self.variances
        return self.bound - _PRIOR_CELLS / 2 * float(prior.sum())

    def is_at_least(self, other: Any) -> bool:
        """Return whether this fit is as good as another, under that one's prior."""
        typical = float(np.median(other.variances))
        return self.objective(typical) >= other.objective(typical) - _SLACK

    def distance(self, other: Any) -> float:
        """Return the root mean square change of the fit, in units of the errors' scales."""
        return float(np.sqrt(np.mean(self.weights * (self.resid - other.resid) ** 2)))

    def curvatures(self) -> Floats:
        """Return how strongly each cell's score responds to its error, averaged by unit."""
        seen = self.weights > 0
        slopes = self.weights * (1 - 2 * self.weights * self.resid**2 / (DEGREES_OF_FREEDOM + 1))
        means = slopes.sum(axis=1) / seen.sum(axis=1)
        # A short unit's few outliers can make the average negative.
        return np.maximum(means, 0.25 / self.variances)[:, None] * seen


@dataclass(frozen=True, eq=False)
class FactorLikelihood:
    """The likelihood of one panel. ``y`` and ``x`` are zero outside the mask."""

    y: Floats  # (N, T), of size about one
    x: Floats  # (K, N, T)
    mask: Booleans
    series: Floats  # (T, p), orthonormal: d_t
    time_effects: bool
    n_factors: int

    def maximise(
        self, starts: list[Floats], max_cycles: int, tolerance: float
    ) -> tuple[LikelihoodFit, bool]:
        """Try each start for the slopes briefly, and follow the best to its end."""
        best, *others = [self._start(coefficients) for coefficients in starts]
        if others:
            trial = min(_TRIAL_CYCLES, max_cycles)
            best, *others = [
                accelerate(self._round, fit, tolerance, trial)[0] for fit in (best, *others)
            ]
        for fit in others:
            best = best if best.is_at_least(fit) else fit
        return accelerate(self._round, best, tolerance, max_cycles)

    def resume(
        self, parts: tuple[Floats, Floats, Floats, Floats], max_cycles: int, tolerance: float
    ) -> tuple[LikelihoodFit, bool]:
        """Go on from given period coefficients, mean loading, variances and cells' weights."""
        return accelerate(self._round, self._round(self._pack(*parts)), tolerance, max_cycles)

    def _start(self, coefficients: Floats) -> LikelihoodFit:
        """Begin at the principal components of the standardised and clipped residuals."""
        resid = self.y - combine(self.x, coefficients)
        variances = np.einsum("nt,nt->n", resid, resid) / self.mask.sum(axis=1)
        variances += 0.1 * np.median(variances) + _LEAST_VARIANCE
        effects = np.zeros((resid.shape[1], int(self.time_effects)))
        if self.time_effects:
            effects[:, 0] = (1 / variances) @ resid / ((1 / variances) @ self.mask)
            resid = (resid - effects[:, 0]) * self.mask
        clipped = np.clip(resid / np.sqrt(variances)[:, None], -_CLIP, _CLIP)
        # A period with few units has a small sum of squares, but no smaller a shock.
        filled = np.sqrt(self.mask.mean(axis=0))
        factors = principal_components(clipped / filled, self.n_factors)[0] / filled[:, None]
        period_coefs = np.hstack([effects, factors * np.sqrt(np.median(variances))])
        cells = np.ones(self.mask.shape)
        return self._round(self._pack(period_coefs, np.zeros(self.n_factors), variances, cells))

    def _pack(self, period_coefs: Floats, mean: Floats, variances: Floats, cells: Floats) -> Floats:
        # The cells' weights are many, and must not decide the length of a leap.
        shrunk = np.log(cells).ravel() / np.sqrt(cells.shape[1])
        return np.concatenate([period_coefs.ravel(), mean, np.log(variances), shrunk])

    def _unpack(self, point: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        n_units, n_periods = self.mask.shape
        sizes = [n_periods * (self.time_effects + self.n_factors), self.n_factors, n_units]
        period_coefs, mean, variances, cells = np.split(point, np.cumsum(sizes))
        cells = np.exp(cells * np.sqrt(n_periods)).reshape(self.mask.shape)
        return (
            period_coefs.reshape(n_periods, sizes[0] // n_periods),
            mean,
            np.exp(variances),
            cells,
        )

    def _round(self, point: Floats) -> LikelihoodFit:
        """Update the slopes and units, the periods, the loadings' law and the scales in turn."""
        period_coefs, mean, variances, cells = self._unpack(point)
        weights = cells * self.mask / variances[:, None]
        p, q = self.series.shape[1], int(self.time_effects)

        coefficients, own, doubt = self._fit_units(period_coefs, mean, weights)
        traits = np.hstack([np.ones((len(own), q)), own[:, p:]])
        rest = self.y - combine(self.x, coefficients) - own[:, :p] @ self.series.T
        period_coefs, period_doubt, log_doubt = self._fit_periods(rest, traits, doubt, weights)

        resid = (rest - traits @ period_coefs.T) * self.mask
        basis = np.hstack([self.series, period_coefs[:, q:]])
        squares = resid**2 + _quadratic_forms(doubt, basis) * self.mask
        # Without this term a factor could fit one unit exactly, whose scale would then vanish.
        squares += period_doubt * self.mask
        variances, cells, bound = self._fit_scales(squares, variances)

        period_coefs, traits, mean, log_spread = self._fit_law(period_coefs, traits, doubt)
        log_doubt += np.linalg.slogdet(doubt)[1].sum() + (len(basis) - len(own)) * log_spread
        bound += log_doubt / 2
        # The unit effects can take over any part of the factors that lies along their series.
        period_coefs -= self.series @ (self.series.T @ period_coefs)
        weights = cells * self.mask / variances[:, None]
        point = self._pack(period_coefs, mean, variances, cells)
        return LikelihoodFit(
            coefficients, period_coefs, traits, mean, resid, variances, weights, bound, point
        )

    def _fit_units(
        self, period_coefs: Floats, mean: Floats, weights: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the slopes, and the posterior means and covariances of (a_i, λ_i)."""
        p, q = self.series.shape[1], int(self.time_effects)
        basis = np.hstack([self.series, period_coefs[:, q:]])
        prior = np.diag(np.arange(basis.shape[1]) >= p)
        doubt = np.linalg.inv(unit_grams(weights, basis) + prior)
        centre = period_coefs @ np.append(np.ones(q), mean)
        values = np.concatenate([(self.y - centre)[None], self.x])
        weighted = values * weights
        moments = weighted @ basis
        fits = np.einsum("nab,knb->kna", doubt, moments)
        gram = cross_products(weighted[1:], values) - cross_products(moments[1:], fits)
        coefficients = invert_gram(gram[:, 1:]) @ gram[:, 0]
        own = fits[0] - np.tensordot(coefficients, fits[1:], axes=1)
        own[:, p:] += mean
        return coefficients, own, doubt

    def _fit_periods(
        self, rest: Floats, traits: Floats, doubt: Floats, weights: Floats
    ) -> tuple[Floats, Floats, float]:
        """Regress each period on the loadings, allowing for the doubt about them.

        Returns the coefficients, the (N, T) variances that their errors add to the fit, and
        the log determinant of their covariance.
        """
        p, q = self.series.shape[1], int(self.time_effects)
        second = traits[:, :, None] * traits[:, None, :]
        second[:, q:, q:] += doubt[:, p:, p:]
        grams = np.tensordot(weights.T, second, axes=1)
        moments = (weights * rest).T @ traits
        shared = np.tensordot(weights.T, doubt[:, p:, :p], axes=1)
        moments[:, q:] -= np.einsum("trp,tp->tr", shared, self.series)
        inverses = np.linalg.inv(grams)
        return (
            np.einsum("tab,tb->ta", inverses, moments),
            _quadratic_forms(inverses, traits).T,
            float(np.linalg.slogdet(inverses)[1].sum()),
        )

    def _fit_scales(self, squares: Floats, variances: Floats) -> tuple[Floats, Floats, float]:
        """Return the units' variances, the cells' weights and the errors' part of the bound."""
        nu, counts = DEGREES_OF_FREEDOM, self.mask.sum(axis=1)
        sums = ((nu + 1) * squares / (nu + squares / variances[:, None])).sum(axis=1)
        typical = np.median(sums / counts) + _LEAST_VARIANCE
        variances = (sums + _PRIOR_CELLS * typical) / (counts + _PRIOR_CELLS)
        cells = (nu + 1) / (nu + squares / variances[:, None])
        bound = (nu + 1) * np.log(cells).sum() - counts @ np.log(variances)
        return variances, cells, float(bound) / 2

    def _fit_law(
        self, period_coefs: Floats, traits: Floats, doubt: Floats
    ) -> tuple[Floats, Floats, Floats, float]:
        """Estimate the loadings' mean and covariance Σ, and rescale so that Σ = I.

        Returns the new period coefficients, traits and mean, and log det Σ.
        """
        p, q, n_units = self.series.shape[1], int(self.time_effects), len(traits)
        factors, loadings = period_coefs[:, q:], traits[:, q:]
        effects, mean = period_coefs[:, :q], loadings.mean(axis=0)
        if self.time_effects:
            effects, loadings, mean = effects + factors @ mean[:, None], loadings - mean, 0 * mean
        # One imagined unit without loadings keeps Σ regular where all the real ones agree.
        mean = mean * n_units / (n_units + 1)
        gaps = np.vstack([loadings - mean, mean])
        values, vectors = np.linalg.eigh(gaps.T @ gaps / n_units + doubt[:, p:, p:].mean(axis=0))
        root, inverse = (vectors * values**power @ vectors.T for power in (0.5, -0.5))
        return (
            np.hstack([effects, factors @ root]),
            np.hstack([traits[:, :q], loadings @ inverse]),
            mean @ inverse,
            float(np.log(values).sum()),
        )


def _quadratic_forms(matrices: Floats, vectors: Floats) -> Floats:
    """Return v'Av for each of the (n, m, m) matrices and (k, m) vectors, as (n, k)."""
    return np.tensordot(matrices, vectors[:, :, None] * vectors[:, None, :], axes=([1, 2], [1, 2]))
