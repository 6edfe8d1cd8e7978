"""Score forecasts, and test the scores period by period, since units share their shocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from panelformula.numerics.arrays import Floats, Integers


def forecast_losses(actual: Floats, forecast: Floats, tau: float | None) -> Floats:
    """Return the pinball loss (y − q)(τ − 1{y < q}), or for the mean the squared error."""
    errors = actual - forecast
    return errors**2 if tau is None else errors * (tau - (errors < 0))


def breaches(actual: Floats, forecast: Floats, tau: float) -> Floats:
    """Flag the outcomes below a forecast up to the median, and those above a higher one."""
    return 1.0 * (actual < forecast if tau <= 0.5 else actual > forecast)


@dataclass(frozen=True)
class MeanTest:
    """A t test of the mean of a score. The p-value is NaN if the periods are too few."""

    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True, eq=False)
class ScoredCells:
    """The period and the weight of each forecast."""

    periods: Integers  # numbered from zero, in time order
    weights: Floats
    #: The errors of good forecasts are uncorrelated once they are this many periods apart.
    overlap: int

    @property
    def n_periods(self) -> int:
        """P, the number of periods with forecasts."""
        return int(self.periods.max()) + 1

    def mean(self, scores: Floats) -> float:
        """Average over all the forecasts."""
        return float(np.average(scores, weights=self.weights))

    def test_zero_mean(self, scores: Floats) -> MeanTest:
        """Test for a mean of zero, in scores that may be correlated beyond the overlap."""
        df = min(self._df, int(self.n_periods ** (2 / 3) + 1e-9))
        return _t_test(self.mean(scores), self._standard_error(scores, df), df)

    def test_share(self, flags: Floats, expected: float) -> MeanTest:
        """Test a share on the logit scale, on which the skewed estimate is nearer to normal."""
        share = self.mean(flags)
        if 0 < share < 1:
            # Overlap can only add to the variance, so the error without it is a floor.
            errors = [self._standard_error(flags, df) for df in (self._df, self.n_periods - 1)]
            error = np.max(errors) / (share * (1 - share))
            return _t_test(special.logit(share) - special.logit(expected), error, self._df)
        # With no variation to go by, count each separate stretch of periods as one trial.
        chance = (expected if share else 1 - expected) ** (self.n_periods // self.overlap)
        return MeanTest(np.inf if share else -np.inf, self._df, min(1.0, 2 * chance))

    @property
    def _df(self) -> int:
        """The number of cosines over which the spectrum of overlapping errors is nearly flat."""
        return (self.n_periods - 1) // (2 * self.overlap - 1)

    def _standard_error(self, scores: Floats, df: int) -> float:
        """Return the error of `mean` from the ``df`` slowest cosines of the periods' totals.

        This is the estimator of Lazarus, Lewis, Stock and Watson (2018). With all P − 1 cosines
        it is the usual error, clustered by period.
        """
        if df < 1:
            return np.nan
        totals = np.bincount(self.periods, self.weights * (scores - self.mean(scores)))
        cosines = fft.dct(totals, norm="ortho")[1 : df + 1]
        return float(np.sqrt(self.n_periods * np.mean(cosines**2)) / self.weights.sum())


def _t_test(difference: float, error: float, df: int) -> MeanTest:
    statistic = difference / error if error > 0 else np.nan
    return MeanTest(float(statistic), df, float(2 * special.stdtr(df, -abs(statistic))))
