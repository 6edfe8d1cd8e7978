"""Factors by a likelihood that noisy units, outliers and short spans cannot capture.

The model is y_it = x_it'β + a_i'd_t + ξ_t + λ_i'f_t + σ_i ε_it. Each unit has its own scale σ_i
(Bai and Li 2014), ε is Student's t, and the loadings are draws from one normal law. The
loadings, and the unit effects a_i, are integrated out by variational EM.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from panelformula.numerics.acceleration import accelerate
from panelformula.numerics.arrays import Booleans, Floats, Integers, combine, invert_gram
from panelformula.numerics.components import principal_components
from panelformula.numerics.projection import unit_grams
from panelformula.numerics.small_matrices import stacked_inverse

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
    rows: Integers | None = None  # each unit's row, where units that repeat share one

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
        return self.bound - _PRIOR_CELLS / 2 * float(self._by_unit(prior).sum())

    def is_at_least(self, other: Any) -> bool:
        """Return whether this fit is as good as another, under that one's prior."""
        typical = _median(other.variances, other.rows)
        return self.objective(typical) >= other.objective(typical) - _SLACK

    def distance(self, other: Any) -> float:
        """Return the root mean square change of the fit, in units of the errors' scales."""
        squares = np.vecdot(self.weights, (self.resid - other.resid) ** 2) / self.resid.shape[1]
        return float(np.sqrt(self._by_unit(squares).mean()))

    def _by_unit(self, values: Floats) -> Floats:
        return values if self.rows is None else values[self.rows]

    def for_every_unit(self) -> LikelihoodFit:
        """Give each unit a row of its own again, in all but ``point``."""
        names = "traits", "resid", "variances", "weights"
        parts: dict[str, Any] = {name: self._by_unit(getattr(self, name)) for name in names}
        return replace(self, rows=None, **parts)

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
    rows: Integers | None = None  # each unit's row, where units that repeat share one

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
        best, converged = accelerate(self._round, best, tolerance, max_cycles)
        return best.for_every_unit(), converged

    def resume(
        self, parts: tuple[Floats, Floats, Floats, Floats], max_cycles: int, tolerance: float
    ) -> tuple[LikelihoodFit, bool]:
        """Go on from given period coefficients, mean loading, variances and cells' weights."""
        return accelerate(self._round, self._round(self._pack(*parts)), tolerance, max_cycles)

    def _start(self, coefficients: Floats) -> LikelihoodFit:
        """Begin at the principal components of the standardised and clipped residuals."""
        resid, copies = self.y - combine(self.x, coefficients), self._copies
        variances = np.einsum("nt,nt->n", resid, resid) / self._counts
        variances += 0.1 * _median(variances, self.rows) + _LEAST_VARIANCE
        effects = np.zeros((resid.shape[1], int(self.time_effects)))
        if self.time_effects:
            effects[:, 0] = (copies / variances) @ resid / ((copies / variances) @ self.mask)
            resid = (resid - effects[:, 0]) * self.mask
        clipped = np.clip(resid / np.sqrt(variances)[:, None], -_CLIP, _CLIP)
        # A period with few units has a small sum of squares, but no smaller a shock.
        filled = np.sqrt(copies @ self._seen / copies.sum())
        if self.rows is not None:
            clipped = clipped[self.rows]
        factors = principal_components(clipped / filled, self.n_factors)[0] / filled[:, None]
        period_coefs = np.hstack([effects, factors * np.sqrt(_median(variances, self.rows))])
        cells = np.ones(self.mask.shape)
        return self._round(self._pack(period_coefs, np.zeros(self.n_factors), variances, cells))

    @cached_property
    def _seen(self) -> Floats:
        return self.mask.astype(float)

    @cached_property
    def _ones(self) -> Floats:
        """A product with these adds up short rows faster than `np.sum` does."""
        return np.ones(self.mask.shape[1])

    @cached_property
    def _prior(self) -> Floats:
        """The prior precision of (a_i, λ_i), which is flat in the effects."""
        return np.diag(np.repeat([0.0, 1.0], [self.series.shape[1], self.n_factors]))

    @cached_property
    def _counts(self) -> Floats:
        return self._seen.sum(axis=1)

    @cached_property
    def _copies(self) -> Floats:
        """How many units each row stands for."""
        return np.ones(len(self.y)) if self.rows is None else np.bincount(self.rows) * 1.0

    def _pack(self, period_coefs: Floats, mean: Floats, variances: Floats, cells: Floats) -> Floats:
        return self._point(period_coefs, mean, np.log(variances), np.log(cells))

    def _point(
        self, period_coefs: Floats, mean: Floats, log_variances: Floats, log_cells: Floats
    ) -> Floats:
        point = np.concatenate([period_coefs.ravel(), mean, log_variances, log_cells.ravel()])
        point[period_coefs.size + len(mean) :] *= self._metric
        return point

    @cached_property
    def _metric(self) -> Floats:
        """The weights of the units' and the cells' logarithms in the length of a leap."""
        n_periods, roots = self.mask.shape[1], np.sqrt(self._copies)
        # The cells' weights are many, and must not decide that length.
        return np.append(roots, np.repeat(roots / np.sqrt(n_periods), n_periods))

    def _unpack(self, point: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        (n_units, n_periods), width = self.mask.shape, self.time_effects + self.n_factors
        first, second = n_periods * width, n_periods * width + self.n_factors
        scales = np.exp(point[second:] / self._metric)
        variances, cells = scales[:n_units], scales[n_units:].reshape(n_units, n_periods)
        return point[:first].reshape(n_periods, width), point[first:second], variances, cells

    def _round(self, point: Floats) -> LikelihoodFit:
        """Update the slopes and units, the periods, the loadings' law and the scales in turn."""
        period_coefs, mean, variances, cells = self._unpack(point)
        weights = cells * self._seen / variances[:, None]
        p, q = self.series.shape[1], int(self.time_effects)

        coefficients, own, doubt, log_doubt = self._fit_units(period_coefs, mean, weights)
        traits = _beside(np.ones((len(own), q)), own[:, p:])
        rest = self.y - combine(self.x, coefficients) - np.dot(own[:, :p], self.series.T)
        period_coefs, period_doubt, log_periods = self._fit_periods(rest, traits, doubt, weights)

        resid = (rest - traits @ period_coefs.T) * self._seen
        basis = _beside(self.series, period_coefs[:, q:])
        # Without the periods' term a factor could fit one unit exactly, whose scale would vanish.
        spread = _beside(_flat(doubt), _pairs(traits)) @ _beside(_pairs(basis), period_doubt).T
        squares = resid**2 + spread * self._seen
        variances, cells = self._fit_scales(squares, variances)
        log_variances, log_cells = np.log(variances), np.log(cells)

        period_coefs, traits, mean, log_spread = self._fit_law(period_coefs, traits, doubt)
        by_unit = (DEGREES_OF_FREEDOM + 1) * (log_cells @ self._ones)
        by_unit -= self._counts * log_variances
        bound = self._copies @ (by_unit + log_doubt - log_spread)
        bound = float(bound + log_periods + len(basis) * log_spread) / 2
        # The unit effects can take over any part of the factors that lies along their series.
        period_coefs -= self.series @ (self.series.T @ period_coefs)
        weights = cells * self._seen / variances[:, None]
        point = self._point(period_coefs, mean, log_variances, log_cells)
        return LikelihoodFit(
            coefficients, period_coefs, traits, mean, resid, variances, weights, bound, point,
            self.rows,
        )  # fmt: skip

    def _fit_units(
        self, period_coefs: Floats, mean: Floats, weights: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the slopes; and of (a_i, λ_i), the posterior means, covariances and log det."""
        p, q = self.series.shape[1], int(self.time_effects)
        basis = _beside(self.series, period_coefs[:, q:])
        doubt, log_doubt = stacked_inverse(unit_grams(weights, basis) + self._prior)
        centre = period_coefs[:, 0] if q else 0
        centre = centre + period_coefs[:, q:] @ mean
        values = np.concatenate([(self.y - centre)[None], self.x])
        weighted = values * weights
        moments = weighted @ basis
        fits = (doubt @ moments.transpose(1, 2, 0)).transpose(2, 0, 1)
        by_unit = np.vecdot(weighted[1:, None], values) - np.einsum(
            "kna,lna->kln", moments[1:], fits
        )
        gram = by_unit @ self._copies
        coefficients = invert_gram(gram[:, 1:]) @ gram[:, 0]
        own = fits[0] - combine(fits[1:], coefficients)
        own[:, p:] += mean
        return coefficients, own, doubt, log_doubt

    def _fit_periods(
        self, rest: Floats, traits: Floats, doubt: Floats, weights: Floats
    ) -> tuple[Floats, Floats, float]:
        """Regress each period on the loadings, allowing for the doubt about them.

        Returns the coefficients, their covariances as rows, and the log determinant of them all.
        """
        (n_periods, p), q, width = self.series.shape, int(self.time_effects), traits.shape[1]
        if self.rows is not None:
            weights = weights * self._copies[:, None]
        second = traits[:, :, None] * traits[:, None, :]
        second[:, q:, q:] += doubt[:, p:, p:]
        grams = (weights.T @ _flat(second)).reshape(n_periods, width, width)
        moments = (weights * rest).T @ traits
        shared = (weights.T @ _flat(doubt[:, p:, :p])).reshape(n_periods, width - q, p)
        moments[:, q:] -= np.einsum("trp,tp->tr", shared, self.series)
        inverses, log_doubt = stacked_inverse(grams)
        return np.einsum("tab,tb->ta", inverses, moments), _flat(inverses), log_doubt.sum()

    def _fit_scales(self, squares: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """Return the units' variances and the cells' weights, which overwrite ``squares``."""
        nu, counts = DEGREES_OF_FREEDOM, self._counts
        sums = (nu + 1) * variances * ((squares / (squares + nu * variances[:, None])) @ self._ones)
        typical = _median(sums / counts, self.rows) + _LEAST_VARIANCE
        variances = (sums + _PRIOR_CELLS * typical) / (counts + _PRIOR_CELLS)
        cells = np.divide(squares, variances[:, None], out=squares)
        cells += nu
        return variances, np.divide(nu + 1, cells, out=cells)

    def _fit_law(
        self, period_coefs: Floats, traits: Floats, doubt: Floats
    ) -> tuple[Floats, Floats, Floats, float]:
        """Estimate the loadings' mean and covariance Σ, and rescale so that Σ = I.

        Returns the new period coefficients, traits and mean, and log det Σ.
        """
        p, q, n_units = self.series.shape[1], int(self.time_effects), self._copies.sum()
        factors, loadings, shares = period_coefs[:, q:], traits[:, q:], self._copies / n_units
        effects, mean = period_coefs[:, :q], shares @ loadings
        if self.time_effects:
            effects, loadings, mean = effects + factors @ mean[:, None], loadings - mean, 0 * mean
        # One imagined unit without loadings keeps Σ regular where all the real ones agree.
        mean = mean * (n_units / (n_units + 1))
        gaps = loadings - mean
        spread = gaps.T * shares @ gaps + mean[:, None] * mean / n_units
        spread += (shares @ _flat(doubt)).reshape(doubt.shape[1:])[p:, p:]
        values, vectors = np.linalg.eigh(spread)
        deviations = np.sqrt(values)
        root, inverse = vectors * deviations @ vectors.T, vectors / deviations @ vectors.T
        return (
            _beside(effects, factors @ root),
            _beside(traits[:, :q], loadings @ inverse),
            mean @ inverse,
            float(np.log(values).sum()),
        )


def _beside(left: Floats, right: Floats) -> Floats:
    return np.concatenate([left, right], axis=1)


def _flat(matrices: Floats) -> Floats:
    count, height, width = matrices.shape
    return matrices.reshape(count, height * width)


def _pairs(vectors: Floats) -> Floats:
    """Return each row's outer product as a row, so that v'Av is its product with A's."""
    return _flat(vectors[:, :, None] * vectors[:, None, :])


def _median(values: Floats, rows: Integers | None) -> float:
    """Return the median over the units; `np.median` would take a tenth of a round."""
    ordered = np.sort(values if rows is None else values[rows])
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
