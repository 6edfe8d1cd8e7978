"""Draws of errors that resemble a fit's residuals, unit by unit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelformula.calibration.timeline import Timeline, recur
from panelformula.data.own_lags import OwnLags
from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.numerics.unit_regressions import regress_units, squares

SCHEMES = ("wild", "resampled", "equal-variance", "normal", "unit-root")

_LARGEST_ROOT = 0.98
_FEWEST_PERIODS = 8  # a unit with fewer gets no autoregression
_BURN_IN = 60
_PILOT_DRAWS = 60


@dataclass(frozen=True, eq=False)
class ErrorProcess:
    """Each unit's autoregression and innovations. Units are independent of each other."""

    scheme: str
    timeline: Timeline
    mask: Booleans  # (N, T)
    coefficients: Floats  # (N, p)
    #: On the timeline: the innovations in ``live`` cells, and elsewhere the starting values.
    shocks: Floats
    live: Booleans
    scale: Floats  # (N,), which brings the draws to the wanted variances
    order: Integers  # the unit that gets each row of random numbers

    @classmethod
    def fitted(
        cls,
        resid: Floats,
        mask: Booleans,
        positions: Integers,
        order: Integers,
        scheme: str,
        lags: int,
    ) -> ErrorProcess:
        """Fit an AR(``lags``) to each unit's (N, T) residuals, or to a random walk's steps.

        The steps' coefficients are those of an ADF regression (Paparoditis and Politis 2003).
        The changes of stationary residuals would give steps that all but cancel the unit root.
        """
        timeline, is_walk = Timeline.around(positions, lags + 1), scheme == "unit-root"
        series, seen = timeline.spread(resid), timeline.spread(mask)
        coefficients, shocks, live = _autoregress_units(series, seen, lags + is_walk, is_walk)
        if is_walk:
            coefficients = _stationary(-np.cumsum(coefficients[:, :0:-1], axis=1)[:, ::-1])
        process = cls(scheme, timeline, mask, coefficients, shocks, live, np.ones(len(mask)), order)
        return process if is_walk else process._scaled_to(resid)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return (N, T) errors, zero outside the sample."""
        if self.scheme == "normal":
            errors = self.by_unit(rng.standard_normal(self.mask.shape))
        elif self.scheme == "wild":
            errors = self._with_random_signs(rng)[:, self.timeline.columns]
        elif self.scheme == "unit-root":
            errors = self._resampled(rng).cumsum(axis=1)[:, self.timeline.columns]
        else:
            errors = self._resampled(rng)[:, self.timeline.columns]
        return errors * self.scale[:, None] * self.mask

    def by_unit(self, numbers: Floats) -> Floats:
        """Deal rows of random numbers to the units, in an order that ignores their labels."""
        dealt = np.empty_like(numbers)
        dealt[self.order] = numbers
        return dealt

    def signs(self, rng: np.random.Generator, width: int = 1) -> Floats:
        """Return (N, width) random signs."""
        return self.by_unit(2.0 * rng.integers(2, size=(len(self.mask), width)) - 1)

    def quantiles(self, levels: Floats) -> Floats:
        """Return each unit's quantiles, (N, J), under a stationary scheme."""
        everywhere = replace(self, mask=np.ones_like(self.mask))
        return np.quantile(np.hstack(everywhere._pilot()), levels, axis=1).T

    def _with_random_signs(self, rng: np.random.Generator) -> Floats:
        # Starting values share one sign, which keeps the correlation between them.
        signs = np.where(self.live, self.signs(rng, self.live.shape[1]), self.signs(rng))
        return recur(self.shocks * signs, self.coefficients, self.live)

    def _resampled(self, rng: np.random.Generator) -> Floats:
        """Draw from a kernel estimate of each unit's innovations.

        Without the kernel's noise the errors would have atoms, at which a quantile regression
        is far more precise than on real data.
        """
        counts, width = np.maximum(self.live.sum(axis=1, keepdims=True), 1), self.live.shape[1]
        shocks = _centred(self.shocks, self.live)
        pool = np.sort(np.where(self.live, shocks, np.inf), axis=1)
        pool[np.isinf(pool)] = 0
        quartiles = np.take_along_axis(pool, counts * [1, 3] // 4, axis=1)
        bandwidth = 0.5 * np.diff(quartiles) * counts**-0.2
        shape = (len(pool), width + _BURN_IN * bool(self.coefficients.size))
        picks = (self.by_unit(rng.random(shape)) * counts).astype(int)
        drawn = np.take_along_axis(pool, picks, axis=1)
        drawn += bandwidth * self.by_unit(rng.standard_normal(shape))
        variance = squares(shocks)[:, None] / counts
        drawn *= np.sqrt(_ratio(variance, variance + bandwidth**2))
        return recur(drawn, self.coefficients, np.ones(shape, dtype=bool))[:, -width:]

    def _pilot(self) -> list[Floats]:
        rng = np.random.default_rng(0)
        return [self.draw(rng) for _ in range(_PILOT_DRAWS)]

    def _scaled_to(self, resid: Floats) -> ErrorProcess:
        """Match the residuals' variance about each unit's mean, or give all units one variance."""
        counts, wanted = self.mask.sum(axis=1), squares(_centred(resid, self.mask))
        common = wanted.sum() / counts.sum()
        if self.scheme == "normal":
            return replace(self, scale=np.full(len(counts), np.sqrt(common)))
        if self.scheme == "equal-variance":
            wanted, drawn = common * counts, [squares(errors) for errors in self._pilot()]
        else:
            drawn = [squares(_centred(errors, self.mask)) for errors in self._pilot()]
        return replace(self, scale=np.sqrt(_ratio(wanted, np.mean(drawn, axis=0))))


def _autoregress_units(
    series: Floats, seen: Booleans, lags: int, is_walk: bool
) -> tuple[Floats, Floats, Floats]:
    """Return each unit's AR coefficients, its innovations, and the cells that have one.

    Unless the series is to be a random walk, the sum ρ of the coefficients is raised by its bias,
    (1 + 3ρ)/T (Kendall 1954), and the roots are kept below one.
    """
    if lags == 0:
        return np.zeros((len(series), 0)), series, seen
    live = np.all([np.roll(seen, lag, axis=1) for lag in range(lags + 1)], axis=0)
    is_long = live.sum(axis=1, keepdims=True) >= _FEWEST_PERIODS - lags
    past = np.array([np.roll(series, lag + 1, axis=1) for lag in range(lags)]) * (live & is_long)
    coefficients = regress_units(series[None], past).coefs[..., 0]
    if not is_walk:
        coefficients[:, 0] += (1 + 3 * coefficients.sum(axis=1)) / np.maximum(seen.sum(axis=1), 1)
        coefficients = _stationary(coefficients) * is_long
    shocks = series - np.einsum("jnt,nj->nt", past, coefficients)
    return coefficients, shocks, np.where(is_long, live, seen)


def _stationary(coefficients: Floats) -> Floats:
    """Shrink all the roots of each (N, p) autoregression whose largest is too near one."""
    identity = np.eye(coefficients.shape[1] + 1)
    roots = OwnLags(identity[0], identity[1:], ()).largest_root(coefficients)
    damping = _LARGEST_ROOT / np.maximum(roots, _LARGEST_ROOT)
    return coefficients * damping[:, None] ** np.arange(1, len(identity))


def _centred(values: Floats, mask: Booleans) -> Floats:
    """Subtract each unit's mean over the cells of ``mask``, and set the other cells to zero."""
    means = _ratio((values * mask).sum(axis=1), mask.sum(axis=1))
    return (values - means[:, None]) * mask


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
