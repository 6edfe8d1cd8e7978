"""The record of a backtest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.time_axis import date_text
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import PanelError
from panelformula.forecasting.scores import MeanTest, ScoredCells, breaches, forecast_losses
from panelformula.numerics.arrays import Floats, Integers
from panelformula.numerics.keywords import explain_methods
from panelformula.report.markup import format_value
from panelformula.report.summary import Summary, format_pvalue
from panelformula.storage.stored import Stored

_BY_PERIOD = "The tests add up the scores within each period, so units may share shocks."
_LABELS = {
    "loss": "Loss",
    "benchmark_loss": "  of the benchmark",
    "loss_ratio": "  ratio",
    "loss_pvalue": "  p-value, equal loss",
    "breaches": "Share of breaches",
    "expected_breaches": "  expected",
    "benchmark_breaches": "  by the benchmark",
    "breaches_pvalue": "  p-value, as expected",
    "bias": "Bias (forecast less outcome)",
    "benchmark_bias": "  in the benchmark",
    "bias_pvalue": "  p-value, no bias",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest(Stored):
    """Forecasts from rolling origins, beside their outcomes and those of a benchmark.

    Attributes
    ----------
    h : int
        The horizon.
    quantiles : tuple of float
        Empty for a mean regression.
    forecasts, scores : DataFrame

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = "diff(log(sales)) ~ lag(diff(log(sales))) | quantile(0.1)"
    >>> backtest = pfm.panel(formula, pfm.datasets.load("cigar")).backtest(start=88)
    >>> list(backtest.forecasts.columns), backtest.test_breaches().df
    (['origin', 'actual', 'forecast', 'benchmark'], 4)
    """

    h: int
    quantiles: tuple[float, ...]
    _formula: str
    #: A row for each (entity, time), with the "origin", the "actual" outcome and its "weight".
    _outcomes: pd.DataFrame
    _positions: Integers  # each row's place in time
    _predicted: Floats  # (rows, Q), with one column for the mean
    _benchmark: Floats
    _benchmark_name: str
    _overlap: int
    _n_unforecast: int = 0
    _weights_name: str | None = None
    _notes: tuple[str, ...] = ()

    @property
    def forecasts(self) -> pd.DataFrame:
        """The origin, the outcome and both forecasts, by (entity, time) or (quantile, ...)."""
        known = self._outcomes[["origin", "actual"]]
        tables = {
            tau: known.assign(forecast=self._predicted[:, k], benchmark=self._benchmark[:, k])
            for k, tau in enumerate(self._levels)
        }
        return pd.concat(tables, names=["quantile"]) if len(tables) > 1 else tables.popitem()[1]

    @property
    def scores(self) -> pd.DataFrame:
        """The losses, and the breaches or the bias, with a row for each quantile or the mean."""
        rows = [self._score(place) for place in range(len(self._levels))]
        index = pd.Index(self.quantiles, name="quantile") if self.quantiles else ["mean"]
        return pd.DataFrame(rows, index)

    def test_loss(self, quantile: float | None = None) -> HypothesisTest:
        """Test that the model and the benchmark lose the same (Diebold and Mariano 1995).

        The statistic is the mean difference in loss over its standard error, and is negative if
        the model does better. With several quantiles, the default is their average loss.
        """
        places = range(len(self._levels)) if quantile is None else [self._place(quantile)]
        gaps = np.mean([np.subtract(*self._losses(place)) for place in places], axis=0)
        return self._report(
            self._cells.test_zero_mean(gaps),
            title="Test of equal loss (after Diebold and Mariano 1995)",
            method="diebold-mariano",
            null=f"the same expected {self._loss_name} as the benchmark",
            alternative="a lower loss if the statistic is negative, and else a higher one",
            difference=self._cells.mean(gaps),
        )

    def test_breaches(self, quantile: float | None = None) -> HypothesisTest:
        """Test that a quantile's forecasts are breached as often as they should be.

        A breach is an outcome below a forecast up to the median, or above a higher one. The
        statistic compares the logits of the share of breaches and of min(τ, 1 − τ).
        """
        if not self.quantiles:
            raise PanelError("A forecast of the mean has no breaches; see test_bias().")
        place = self._place(quantile)
        tau = self.quantiles[place]
        flags, expected = breaches(self._actual, self._predicted[:, place], tau), min(tau, 1 - tau)
        return self._report(
            self._cells.test_share(flags, expected),
            title=f"Test of the breaches of the {tau:g} quantile",
            method="breaches",
            null=f"a share of {expected:g} of the outcomes breach the forecast",
            alternative="more do if the statistic is positive, and else fewer",
            share=self._cells.mean(flags),
        )

    def test_bias(self) -> HypothesisTest:
        """Test that forecasts of the mean are right on average."""
        if self.quantiles:
            raise PanelError("Quantile forecasts are judged by test_breaches(), not by their bias.")
        errors = self._predicted[:, 0] - self._actual
        return self._report(
            self._cells.test_zero_mean(errors),
            title="Test of the bias of the forecasts",
            method="bias",
            null="the forecast errors average zero",
            alternative="the forecasts are too high if the statistic is positive, and else too low",
            bias=self._cells.mean(errors),
        )

    def summary(self) -> Summary:
        """Return a table that prints, renders in Jupyter and exports to LaTeX."""
        index, n_periods = self._outcomes.index, self._cells.n_periods
        first, last = (date_text(index[f(self._positions)][1]) for f in (np.argmin, np.argmax))
        facts = {
            "Formula": self._formula,
            "Horizon": f"{self.h} period(s)",
            "Periods forecast": f"{n_periods:,} ({index.names[1]} {first} to {last})",
            "Forecasts": f"{len(index):,}, for {len(index.unique(0)):,} entities",
            "Not forecast": self._n_unforecast
            and f"{self._n_unforecast:,} outcomes, for lack of earlier data",
            "Weights": self._weights_name,
            "Loss": self._loss_name,
            "Benchmark": self._benchmark_name,
        }
        shown = {
            _LABELS[str(name)]: own.map(format_pvalue if "pvalue" in str(name) else format_value)
            for name, own in self.scores.items()
        }
        table = pd.DataFrame(shown).T.set_axis(
            [f"τ = {tau:g}" for tau in self.quantiles] or ["mean"], axis=1
        )
        facts = {name: text for name, text in facts.items() if text}
        return Summary("Backtest", facts, [table], [*self._test_notes, *self._notes])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _against(self, rival: Backtest) -> Backtest:
        """Take another backtest's forecasts as the benchmark, for the outcomes that both have."""
        places = rival._outcomes.index.get_indexer(self._outcomes.index)
        kept, places = places >= 0, places[places >= 0]
        if not kept.any() or not np.allclose(
            rival._actual[places], self._actual[kept], rtol=0, atol=1e-9 * np.ptp(self._actual)
        ):
            raise PanelError(
                "The benchmark must forecast the same response, for some of the same entities and "
                f"periods, but {rival._formula!r} does not."
            )
        return replace(
            self,
            _outcomes=self._outcomes[kept],
            _positions=self._positions[kept],
            _predicted=self._predicted[kept],
            _benchmark=rival._predicted[places],
            _benchmark_name=rival._formula,
            _n_unforecast=self._n_unforecast + int((~kept).sum()),
        )

    @property
    def _levels(self) -> tuple[float | None, ...]:
        return self.quantiles or (None,)

    @property
    def _loss_name(self) -> str:
        return "pinball loss" if self.quantiles else "squared error"

    @property
    def _actual(self) -> Floats:
        return self._outcomes["actual"].to_numpy()

    @cached_property
    def _cells(self) -> ScoredCells:
        periods = np.unique(self._positions, return_inverse=True)[1]
        return ScoredCells(periods, self._outcomes["weight"].to_numpy(), self._overlap)

    @property
    def _test_notes(self) -> tuple[str, ...]:
        if self._cells.n_periods >= 2 * self._overlap:
            return (_BY_PERIOD,)
        return (f"The tests need forecasts for at least {2 * self._overlap} periods.",)

    def _place(self, quantile: float | None) -> int:
        if quantile is None and len(self._levels) == 1:
            return 0
        for place, tau in enumerate(self.quantiles):
            if isinstance(quantile, float | np.floating) and abs(tau - quantile) < 1e-12:
                return place
        choices = f"one of {self.quantiles}" if self.quantiles else "left out for the mean"
        raise PanelError(f"quantile must be {choices}, not {quantile!r}.")

    def _losses(self, place: int) -> tuple[Floats, Floats]:
        tau = self._levels[place]
        own, rival = self._predicted[:, place], self._benchmark[:, place]
        return forecast_losses(self._actual, own, tau), forecast_losses(self._actual, rival, tau)

    def _score(self, place: int) -> dict[str, float]:
        tau, mean, rival = self._levels[place], self._cells.mean, self._benchmark[:, place]
        loss, rival_loss = map(mean, self._losses(place))
        row = {"loss": loss, "benchmark_loss": rival_loss}
        row["loss_ratio"] = loss / rival_loss if rival_loss else np.nan
        row["loss_pvalue"] = self.test_loss(tau).pvalue
        if tau is None:
            test = self.test_bias()
            row |= {"bias": test.bias, "benchmark_bias": mean(rival - self._actual)}
            return row | {"bias_pvalue": test.pvalue}
        test = self.test_breaches(tau)
        row |= {"breaches": test.share, "expected_breaches": min(tau, 1 - tau)}
        row["benchmark_breaches"] = mean(breaches(self._actual, rival, tau))
        return row | {"breaches_pvalue": test.pvalue}

    def _report(
        self, test: MeanTest, *, title: str, method: str, null: str, alternative: str, **facts: Any
    ) -> HypothesisTest:
        is_bound = np.isinf(test.statistic)
        return HypothesisTest(
            title=title,
            method=method,
            statistic=test.statistic,
            pvalue=test.pvalue,
            null=null,
            alternative=alternative,
            distribution="binomial, over periods" if is_bound else f"t({test.df})",
            details={**facts, "n_periods": self._cells.n_periods, "df": test.df},
            notes=self._test_notes,
        )


explain_methods(Backtest)
