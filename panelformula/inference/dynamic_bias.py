"""The bias that lags of the dependent variable cause beside each unit's own coefficients.

An error e_t moves later regressors by ψ_j = ∂x_{t+j}/∂e_t, which the slopes determine. Fitting
a unit's own coefficients, with hat matrix P, mixes those later values into period t. So the
score has mean −Σ_t σ²_t Σ_j P[t + j, t]·ψ_j (Nickell 1981), whatever the initial values.
With weights all of this holds for the scaled data, in which ψ_j gains the factor √(w_{t+j}/w_t).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft, signal

from panelformula.data.groups import is_nested
from panelformula.data.own_lags import OwnLags, own_lags
from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Scores
from panelformula.estimators.screening import centre
from panelformula.numerics.arrays import Floats, Integers, inverse_root, unit_cross_products
from panelformula.numerics.projection import orthonormalise, unit_grams

#: The most that a unit's sum of squared residuals counts for, in those of its net lag.
_LARGEST_NOISE = 2


def obstacle(estimate: Estimate) -> str | None:
    """Say why these formulas do not apply to a fit; None if they do."""
    lags, scores = own_lags(estimate.panel), estimate.scores
    if lags.nonlinear:
        return f"{lags.nonlinear[0]} is not a plain lag of the dependent variable"
    if not lags.is_own.any():
        return "no lag of the dependent variable is a regressor"
    if _errors_overlap(estimate.panel, lags):
        return "the response lies several periods ahead, so the errors overlap"
    if reason := group_obstacle(estimate):
        return reason
    is_pooled_quantile = estimate.tau is not None and not estimate.mean_group
    if is_pooled_quantile and (scores is None or (scores.design or scores).weights is None):
        return "this quantile fit holds no estimate of the errors' density"
    return None


def _errors_overlap(panel: PanelData, lags: OwnLags) -> bool:
    """Whether the response is a lead, and no regressor holds its value of one period before."""
    return min(panel.response.polynomial.lags, default=0) < 0 and not lags.regressors[:, 1].any()


def group_obstacle(estimate: Estimate) -> str | None:
    """Name a group whose effects mix a unit's periods in a way that its own series do not.

    A group that lies within one period mixes none, and one of whole units adds nothing to them.
    """
    panel, effects = estimate.panel, Effects.of(estimate.components)
    units, periods = panel.units, panel.periods
    for name in effects.groups:
        group = panel.groups[name]
        is_redundant = group.slope is None and is_nested(units, group.codes, panel.mask)
        if not (effects.entity and is_redundant) and not is_nested(
            group.codes, periods, panel.mask
        ):
            return f"the effects of {name} span several periods of a unit"
    return None


class PooledBias:
    """Minus the mean of a pooled fit's score, b, when the true slopes are β̂ + V·b₀.

    V inverts the score's derivative. The estimate is unbiased at the fixed point b = b₀ (Dhaene
    and Jochmans 2016; De Vos and Everaert 2021). Both have an element for each own lag. At a
    quantile, the check loss takes the place of σ².
    """

    def __init__(self, estimate: Estimate) -> None:
        assert estimate.scores is not None
        self._estimate, self._lags = estimate, own_lags(estimate.panel)
        self._design = design = estimate.scores.design or estimate.scores
        _, root, self._to_params = design.whitened()
        self._x = np.tensordot(root.T, design.regressors, axes=1)
        self._own = np.flatnonzero(self._lags.is_own)
        self.shifts = self._to_params @ self._to_params[self._own].T  # (K, D), V's own columns
        self._positions = estimate.panel.time.positions - estimate.panel.time.positions[0]
        self._basis = unit_bases(estimate)
        self._spare = np.maximum(1 - (self._basis**2).sum(axis=1), 1e-8)
        self._resid = estimate.panel.scaled(estimate.resid)
        self._later, self._earlier = _carried(estimate.panel, self._basis)
        self._density = estimate.panel.mask if design.weights is None else design.weights
        self._power = 2 if estimate.tau is None else 1

    def leading(self) -> Floats:
        """Return b at the uncorrected slopes."""
        return self._at(self._estimate.params, self._design.errors * self._resid)

    def as_function(self) -> Callable[[Floats], Floats]:
        """Return the map from b₀ to b, whose sums over the cells are done once."""
        moves = np.tensordot(self._to_params[self._own], self._x, axes=1)
        errors, size = self._design.errors, len(moves)
        # Each cell's loss is a quadratic form in (1, b₀).
        forms = np.zeros((size + 1, size + 1, self._positions[-1] + 1))
        forms[0, 0] = self._by_lag(errors * self._resid)
        for row, move in enumerate(moves, start=1):
            forms[row, 0] = -self._power * self._by_lag(errors * move)
            for column, other in enumerate(moves[:row], start=1):
                weight = self._power / (1 + (row == column))
                forms[row, column] = weight * self._by_lag(self._density * move * other)

        def bias(guess: Floats) -> Floats:
            powers = np.append(1, guess)
            responses = self._responses(self._estimate.params + self.shifts @ guess)
            return responses @ (powers @ (powers @ forms))

        return bias

    def scores(self, params: Floats, largest_gain: float) -> Scores:
        """Return the linear expansion of the corrected estimate ``params``.

        An error in the slopes feeds back through the correction, by a factor that is cut to
        ``largest_gain``.
        """
        assert self._estimate.scores is not None
        errors, to_params = self._design.errors, self._to_params
        (loss, pull), weights = self._loss(params), self._cell_weights(params)
        influence = self._estimate.scores.influence() - np.tensordot(to_params, self._x, 1) * pull
        influence += np.tensordot(self.shifts, weights * loss, axes=1)

        through_loss = -self._power * np.einsum("dnt,knt->dk", weights * (errors - pull), self._x)
        derivative = np.linalg.solve(to_params.T, through_loss.T).T
        derivative[:, self._own] += self._through_responses(params, loss)
        bread = amplification(self.shifts @ derivative, largest_gain)
        return Scores(influence, self._estimate.panel.mask * 1.0, bread, design=self._design)

    def _at(self, params: Floats, loss: Floats) -> Floats:
        """Return b for these slopes and these losses in the cells."""
        return np.einsum("knt,nt->k", self._cell_weights(params), loss)

    def _loss(self, params: Floats) -> tuple[Floats, Floats]:
        """Return each cell's loss at other slopes, and how far its score moves."""
        change = np.linalg.solve(self._to_params, params - self._estimate.params)
        errors, move = self._design.errors, np.tensordot(change, self._x, 1)
        pull = self._density * move
        return errors * self._resid - self._power * (errors - pull / 2) * move, pull

    def _through_responses(self, params: Floats, loss: Floats) -> Floats:
        """Return the (D, D) derivative of b in the own lags' slopes, with the losses held fixed."""
        responses, by_lag = self._responses(params), self._by_lag(loss)
        return np.array([signal.lfilter(own, 1, responses) @ by_lag for own in responses]).T

    def _responses(self, slopes: Floats) -> Floats:
        """Return ψ, (D, J)."""
        return impulse_responses(self._lags, slopes[None], self._positions[-1] + 1)[0]

    def _by_lag(self, loss: Floats) -> Floats:
        """Return Σ_it P_i[t + j, t]·loss_it/(1 − P_i[t, t]) for each lag j."""
        if len(self._basis) == 1:
            loss = loss.sum(axis=0, keepdims=True)
        earlier = self._earlier * (loss / self._spare)[:, None]
        return lagged_products(self._later, earlier, self._positions, (0, 1))

    def _cell_weights(self, slopes: Floats) -> Floats:
        """Return Σ_j P_i[t + j, t]·ψ_j/(1 − P_i[t, t]), (D, N, T)."""
        gaps = np.maximum(self._positions[:, None] - self._positions, 0)
        responses = self._responses(slopes)
        weights = [((self._later @ own[gaps]) * self._earlier).sum(axis=1) for own in responses]
        return np.array(weights) / self._spare * self._estimate.panel.mask


class UnitBias:
    """The bias of each unit's own least-squares slopes, as a function of its true ones.

    With Z the net regressors, a = (Z'Z)⁻¹Z' and L_k the matrix of ψ for regressor k, Stein's
    lemma gives −σ²(Z'Z)⁻¹[tr(P·L_k) + Σ_k Z'L_k a_k], where P now spans Z too. This is the
    expansion of Kiviet and Phillips (1993), with sample moments in place of their means.
    ``losses`` replaces the units' sums of squared residuals, for a quantile.
    """

    def __init__(self, estimate: Estimate, losses: Floats | None = None) -> None:
        panel, parts = estimate.panel, estimate.components
        self._lags, effects = own_lags(panel), Effects.of(parts)
        positions = panel.time.positions - panel.time.positions[0]
        # With time effects, a mean group's factors end with the regressors' own time effects.
        has_shocks = estimate.shocks != "none"
        net = effects.remove(panel.x, panel, parts.factors if has_shocks else None).resid
        x, back = centre(panel, panel.scaled(net), by_unit=True)
        root, _ = inverse_root(unit_cross_products(x, x))
        x, to_params = root.swapaxes(1, 2) @ x.swapaxes(0, 1), back @ root
        series = unit_bases(estimate, has_shocks)
        basis = np.concatenate([np.broadcast_to(series, (len(x), *series.shape[1:])), x], axis=1)
        self._freedom = np.maximum(panel.unit_counts - (basis**2).sum(axis=(1, 2)), 1)
        centred = Effects(entity=True).remove([estimate.resid], panel).resid[0]
        centred = panel.scaled(centred)
        total = (centred**2).sum(axis=1) if losses is None else losses
        # The lags contain the errors, so only a late outlier makes σ² large beside their variation.
        precision = ((self._lags.regressors.T @ to_params) ** 2).sum(axis=2).max(axis=1)
        self._variances = np.minimum(total, _LARGEST_NOISE / precision) / self._freedom

        own, self._to_params = to_params[:, self._lags.is_own], to_params
        traces = lagged_products(*_carried(panel, basis), positions, (1,))
        self._terms = own.swapaxes(1, 2)[..., None] * traces[:, None, None]
        later, earlier = _carried(panel, x)
        self._terms += lagged_products(later[:, :, None], (own @ earlier)[:, None], positions, ())

    def __call__(self, slopes: Floats) -> Floats:
        """Return the (N, K) biases if the units' true slopes are these."""
        responses = impulse_responses(self._lags, slopes, self._terms.shape[-1], stable=True)
        whitened = -np.einsum("nkdj,ndj->nk", self._terms, responses)
        # The biased slopes fit too well; this restores what they take from the variance.
        overfit = np.minimum(self._variances * (whitened**2).sum(axis=1) / self._freedom, 1)
        return np.einsum("n,nka,na->nk", self._variances * (1 + overfit), self._to_params, whitened)


def _carried(panel: PanelData, basis: Floats) -> tuple[Floats, Floats]:
    """Return (N, m, T) series times √w for the later period, and over √w for the earlier."""
    later, earlier = (panel.scaled(basis.swapaxes(0, 1), power) for power in (1, -1))
    return later.swapaxes(0, 1), earlier.swapaxes(0, 1)


def amplification(feedback: Floats, largest_gain: float) -> Floats:
    """Return (I − F)⁻¹, with F scaled down if its gain would exceed ``largest_gain``."""
    radius, limit = np.linalg.eigvals(feedback).real.max(), 1 - 1 / largest_gain
    return np.linalg.inv(np.eye(len(feedback)) - feedback * limit / max(radius, limit))


def impulse_responses(lags: OwnLags, slopes: Floats, length: int, stable: bool = False) -> Floats:
    """Return the own lags' responses to an error, (N, D, length), for (N, K) slopes.

    If ``stable``, an explosive autoregression is damped until its largest root is one.
    """
    phi = lags.autoregression(slopes)
    order = phi.shape[1]
    if stable:
        phi = phi / np.maximum(lags.largest_root(slopes), 1)[:, None] ** np.arange(1, order + 1)
    path = np.zeros((len(phi), order + length))
    path[:, order] = 1
    if len(phi) == 1:
        path = signal.lfilter([1], np.append(1, -phi), path)
    else:
        for now in range(order + 1, order + length):
            path[:, now] = np.vecdot(path[:, now - order : now], phi[:, ::-1])
    windows = np.lib.stride_tricks.sliding_window_view(path, order + 1, axis=1)
    return (windows @ lags.regressors[lags.is_own, ::-1].T).swapaxes(1, 2)


def unit_bases(estimate: Estimate, has_factors: bool = True) -> Floats:
    """Return (N, m, T) orthonormal bases of the units' own series; one serves a balanced panel."""
    panel, parts = estimate.panel, estimate.components
    effects, factors = Effects.of(parts), parts.factors if has_factors else None
    if effects.needs_rows(panel):
        return effects.own_basis(panel, factors).swapaxes(0, 1)
    series = orthonormalise(effects.time_basis(panel, factors))[0]
    if panel.is_uniform:
        return series.T[None]
    root, _ = inverse_root(unit_grams(panel.cell_weights.astype(float), series))
    return root.swapaxes(1, 2) @ series.T * panel.scaled(panel.mask)[:, None]


def lagged_products(
    later: Floats, earlier: Floats, positions: Integers, axes: tuple[int, ...]
) -> Floats:
    """Return Σ_t later[t + j]·earlier[t] for each lag j, summed over ``axes`` too."""
    span = positions[-1] + 1
    length = fft.next_fast_len(2 * span - 1, real=True)

    def transform(values: Floats) -> Floats:
        spread = np.zeros((*values.shape[:-1], length))
        spread[..., positions] = values
        return fft.rfft(spread)

    spectrum = (transform(later) * transform(earlier).conj()).sum(axis=axes)
    return fft.irfft(spectrum, length)[..., :span]
