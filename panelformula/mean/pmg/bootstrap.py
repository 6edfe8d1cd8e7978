"""The recursive wild bootstrap of the long-run effects, with all its draws in one batch.

A draw multiplies every unit's residual in a period by the same random sign, which keeps the
dependence between units. The regressors, the averages and any time effects stay as observed.
So a draw differs from the data only through the dependent variable, and linearly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.data.own_lags import own_lags
from panelformula.estimators.effects import Effects
from panelformula.estimators.least_squares import count_own
from panelformula.inference.dynamic_bias import obstacle, unit_bases
from panelformula.inference.iterated import correct_iteratively, true_deviations
from panelformula.mean.pmg.estimator import MAX_STEPS, PooledMeanGroupEstimate, net_variables
from panelformula.mean.pmg.likelihood import LongRunProfile, climb
from panelformula.numerics.arrays import (
    Floats,
    Integers,
    blocks,
    inverse_root,
    invert_gram,
    unit_cross_products,
)

#: A draw's search ends within this share of a standard error, and then takes one more step.
_TOLERANCE = 1e-2
_MOST_STARTS = 3
#: The errors are at most quadrupled. Below this, the linear expansion describes nothing.
LEAST_RESPONSE = 0.25


@dataclass(frozen=True, eq=False)
class LongRunErrors:
    """The distribution of θ̂ − θ that the bootstrap suggests."""

    covariance: Floats  # (M, M), about the mean
    bias: Floats  # (M,)
    #: The bias of the mean coefficients on the gap and the short-run terms, given θ.
    short_run_bias: Floats
    #: How far θ̂ moves when θ moves by one; see `response_to_truth`.
    response: float

    @property
    def mean_square(self) -> Floats:
        """The covariance about zero, which includes the bias."""
        return self.covariance + np.outer(self.bias, self.bias)


def bootstrap_errors(
    estimate: PooledMeanGroupEstimate, replications: int, seed: int
) -> LongRunErrors:
    """Return the moments of the studentised draws, in the units of the fit's own errors.

    The draws show the bias b and the noise u that θ̂ would have if it were the truth. The bias
    changes with θ, so that θ̂ follows θ only by a share λ. Hence θ̂ − θ = (b + u)/λ.
    """
    long_run, given = estimate.long_run, estimate.given_theta
    # The estimates adjust too fast, and noise makes them differ too much. Either would leave the
    # draws with less bias than the data have, so their mean is corrected and their spread shrunk.
    mean = given.params if obstacle(given) else correct_iteratively(given).params
    process = FittedProcess(estimate, mean + true_deviations(given))
    errors = np.sqrt(np.diag(invert_gram(long_run.profile().information.sum(axis=(2, 3)))))
    short_run_bias = given.params - mean
    response = response_to_truth(estimate, None if obstacle(given) else short_run_bias[0])
    draws = _studentised_draws(estimate, process, replications, seed) * errors
    draws /= max(response, LEAST_RESPONSE)
    covariance = np.atleast_2d(np.cov(draws.T))
    return LongRunErrors(covariance, draws.mean(axis=0), short_run_bias, response)


def response_to_truth(estimate: PooledMeanGroupEstimate, bias: float | None) -> float:
    """Return λ = ∂θ̂/∂θ, given the bias of the mean adjustment coefficient, if that is known.

    A change in θ moves a unit's coefficient on x by its true φ_i, but the fit divides that by
    φ̂_i. So λ is the mean of φ_i/φ̂_i, with the units' shares of the information as weights.
    """
    share = 1 - residual_freedom(estimate).sum() / estimate.panel.nobs
    if bias is None:
        return float(1 - share)  # the bias is of order m/T, for m coefficients in a unit
    profile = estimate.long_run.profile()
    information = profile.information[:, :, 0]
    weights = np.tensordot(invert_gram(information.sum(axis=-1)), information) / len(information)
    # The correction misses about a share m/T of the bias, as in a mean group.
    return float(min(1 - bias * (1 + share) * np.sum(weights / profile.adjustment[0]), 1))


def _studentised_draws(
    estimate: PooledMeanGroupEstimate, process: FittedProcess, replications: int, seed: int
) -> Floats:
    """Return (θ* − θ̂)/se* for each draw, (B, M), with se* from the draw's information matrix."""
    panel, long_run = estimate.panel, estimate.long_run
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (replications, panel.n_periods))
    draws = []
    for batch in blocks(replications, long_run.grams.size):
        grams = process.cross_products(signs[batch].T)
        size, counts = grams.shape[2], long_run.counts
        ends = [
            climb(grams, counts, np.tile(start, (size, 1)), MAX_STEPS, _TOLERANCE)
            for start in long_run.maxima[:_MOST_STARTS]
        ]
        highest = np.argmax([end.log_likelihood for end in ends], axis=0)
        theta = np.array([end.theta for end in ends])[highest, np.arange(size)]
        information = LongRunProfile(grams, counts, theta).information.sum(axis=-1).T
        errors = np.sqrt(np.einsum("bjj->bj", invert_gram(information)))
        draws.append((theta - long_run.theta) / np.maximum(errors, 1e-300))
    return np.vstack(draws)


def residual_freedom(estimate: PooledMeanGroupEstimate) -> Integers:
    """Return each unit's periods less the coefficients of its unrestricted regression."""
    panel = estimate.panel
    return panel.unit_counts - len(panel.terms) - count_own(panel, Effects.of(estimate.components))


class FittedProcess:
    """The model with these slopes on the lags of y; those on the fixed terms are refitted."""

    def __init__(self, estimate: PooledMeanGroupEstimate, slopes: Floats) -> None:
        panel, form, theta = estimate.panel, estimate.long_run.form, estimate.long_run.theta
        self._panel, self._n_levels, lags = panel, form.n_levels, own_lags(panel)
        rows = form.given(theta)[:, 1:]
        self._autoregression = lags.autoregression(slopes @ rows[1:] - rows[0])
        self._earlier = [panel.time.shifted(lag) for lag in range(len(lags.response))]
        inflation = np.sqrt(panel.unit_counts / residual_freedom(estimate))
        self._shocks = estimate.resid * inflation[:, None]

        # How each variable of the error correction reads the dependent variable and its lags.
        reads = form.mixing @ np.vstack([lags.response, lags.regressors])
        net = net_variables(panel, Effects.of(estimate.components), form)
        is_fixed = (np.arange(len(net)) >= form.n_levels) & ~reads.any(axis=1)
        root, _ = inverse_root(unit_cross_products(net[is_fixed], net[is_fixed]))
        fixed = root.swapaxes(1, 2) @ net[is_fixed].swapaxes(0, 1)
        series = unit_bases(estimate, has_factors=estimate.shocks != "none")
        series = np.broadcast_to(series, (panel.n_entities, *series.shape[1:]))
        #: An orthonormal basis of each unit's short-run terms that no draw changes, (N, m, T).
        self._basis = np.concatenate([series, fixed], axis=1)
        net = net[~is_fixed].swapaxes(0, 1)
        self._net = net - (net @ self._basis.swapaxes(1, 2)) @ self._basis
        self._reads = reads[~is_fixed]

        weights = np.hstack(
            [np.ones((len(slopes), 1)), -slopes[:, :1] * np.append(1, -theta), -slopes[:, 1:]]
        )
        #: The errors with which this model gives the observed data; the draws replace them.
        self._errors = panel.scaled(np.einsum("nj,njt->nt", weights[:, ~is_fixed], self._net), -1)

    def cross_products(self, signs: Floats) -> Floats:
        """Return the likelihood's (M + 2, M + 2, B, N) cross-products for (T, B) signs."""
        parts = blocks(self._panel.n_entities, signs.size * len(self._earlier), budget=2**19)
        grams = np.concatenate([self._grams(units, signs) for units in parts], axis=2)
        while len(grams) > self._n_levels:  # lagged changes of y differ from draw to draw
            grams = grams[:-1, :-1] - grams[:-1, -1:] * (grams[-1, :-1] / grams[-1, -1])
        return np.ascontiguousarray(grams.swapaxes(2, 3))

    def _grams(self, units: slice, signs: Floats) -> Floats:
        """Return the (J, J, n, B) cross-products of some units' variables, net of the basis."""
        shifts, net, basis = self._shifts(units, signs), self._net[units], self._basis[units]
        along = [basis @ shift for shift in shifts]
        size = len(shifts)
        among = np.empty((size, size, len(net), signs.shape[1]))
        for p, q in zip(*np.triu_indices(size), strict=True):
            whole = np.einsum("ntb,ntb->nb", shifts[p], shifts[q])
            among[p, q] = among[q, p] = whole - np.einsum("nmb,nmb->nb", along[p], along[q])
        mixed = np.tensordot(self._reads, [(net @ shift).swapaxes(0, 1) for shift in shifts], 1)
        grams = np.tensordot(self._reads, np.tensordot(self._reads, among, (1, 1)), (1, 1))
        return grams + mixed + mixed.swapaxes(0, 1) + (net @ net.swapaxes(1, 2)).T[..., None]

    def _shifts(self, units: slice, signs: Floats) -> list[Floats]:
        """Return how far the draws move the dependent variable and each of its lags, (n, T, B).

        Values outside a unit's sample, such as its first, stay as they were observed.
        """
        panel, shocks = self._panel, self._shocks[units, :, None]
        # The last period is a spare one of zeros, which the index −1 of an absent lag reads.
        shift = np.zeros((len(shocks), panel.n_periods + 1, signs.shape[1]))
        shift[:, :-1] = shocks * signs - self._errors[units, :, None]
        carried = self._autoregression[units, None] * panel.mask[units, :, None]
        for now in range(panel.n_periods):
            for lag, earlier in enumerate(self._earlier[1:]):
                shift[:, now] += carried[:, now, lag, None] * shift[:, earlier[now]]
        shifts = [shift[:, :-1], *(shift.take(earlier, axis=1) for earlier in self._earlier[1:])]
        if panel.is_uniform:
            return shifts
        scale = np.sqrt(panel.cell_weights[units, :, None], dtype=float)
        return [own * scale for own in shifts]
