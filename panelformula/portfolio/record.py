"""The record of a portfolio policy over some periods."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from panelformula.data.time_axis import date_text
from panelformula.estimators.estimate import Note
from panelformula.numerics.arrays import Floats
from panelformula.portfolio.estimator import Holdings, Investor, hold
from panelformula.portfolio.limits import Limits
from panelformula.portfolio.market import Market
from panelformula.portfolio.performance import performance
from panelformula.report.summary import Summary
from panelformula.results.base import Stored


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioRecord(Stored):
    """What a policy held and earned, as `PortfolioResults.out_of_sample` returns it.

    Holdings are dated when they are chosen, and returns when they are earned, one period later.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.simulate.ergemen_taamouti(30, 400)
    >>> results = pfm.panel("ret ~ size | portfolio()", data.query("time <= 300")).fit()
    >>> record = results.out_of_sample(data)
    >>> int(record.cash.index[0]), int(record.returns.index[0]), len(record.returns)
    (300, 301, 100)
    """

    _formula: str
    _market: Market
    _investor: Investor
    _params: Floats  # (K,), or (T, K) if they were refitted
    _source: str = ""  # where the coefficients come from
    _notes: tuple[Note, ...] = ()

    @cached_property
    def _holdings(self) -> Holdings:
        return hold(self._market, self._params, self._investor.limits)

    @property
    def weights(self) -> pd.Series:
        """The weights, indexed by entity and the time at which they are chosen."""
        return self._market.panel.to_series(self._holdings.weights, "weight")

    @property
    def cash(self) -> pd.Series:
        """One less the sum of the weights, which is −γ'f_t; negative when the policy borrows."""
        labels = self._market.panel.time.labels
        return pd.Series(self._holdings.cash, index=labels, name="cash", copy=True)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients that chose each period's weights."""
        panel = self._market.panel
        path = np.broadcast_to(self._params, self._market.spreads.shape)
        return pd.DataFrame(path, index=panel.time.labels, columns=list(panel.names), copy=True)

    @property
    def returns(self) -> pd.Series:
        """The policy's returns, indexed by the time at which they are earned."""
        return pd.Series(self._holdings.returns, index=self._market.dates, name="policy", copy=True)

    @property
    def benchmark_returns(self) -> pd.Series:
        """The benchmark's returns, indexed like ``returns``."""
        return pd.Series(self._market.base, index=self._market.dates, name="benchmark", copy=True)

    @property
    def statistics(self) -> pd.DataFrame:
        """Statistics of the weights and returns, per period, for the policy and the benchmark."""
        market, aversion = self._market, self._investor.risk_aversion
        passive = hold(market, np.zeros(len(market.roles)), Limits())
        columns = {"policy": self._holdings, "benchmark": passive}
        return pd.DataFrame(
            {name: performance(market, held, aversion) for name, held in columns.items()}
        )

    def summary(self) -> Summary:
        """Return a table that prints, renders in Jupyter and exports to LaTeX."""
        dates, held = self._market.dates, np.count_nonzero(self._market.panel.mask, axis=0)
        facts = {
            "Formula": self._formula,
            "Coefficients": self._source,
            "Returns": f"{len(dates):,} periods, {date_text(dates[0])} to {date_text(dates[-1])}",
            "Entities (N)": self._market.panel.n_entities,
        }
        if held.min() < self._market.panel.n_entities:
            facts["Assets held"] = f"{held.min():,} to {held.max():,} in a period"
        notes = (*self._notes, *self._reading_notes())
        return Summary(
            "Portfolio policy, out of sample", facts | self._facts(), [self.statistics], notes
        )

    def _facts(self) -> dict[str, str]:
        facts = {
            "Timing": "each row's terms choose the weights that earn the next period's return",
            "Risk aversion": f"{self._investor.risk_aversion:g}",
            "Limits": str(self._investor.limits),
        }
        if scaled := np.count_nonzero(self._holdings.shares < 1):
            facts["Limits"] += f" (tilt scaled back to meet them in {scaled:,} periods)"
        if self._market.has_role("common").any():
            cash = self._holdings.cash
            facts["Cash"] = f"{cash.min():.3f} to {cash.max():.3f} of wealth, earning zero"
        return facts

    def _reading_notes(self) -> tuple[Note, ...]:
        text = (
            "Statistics are per period and before trading costs. The Sharpe ratio and the cash "
            "position take the returns to be in excess of the risk-free rate."
        )
        if self._market.has_role("long-short").any():
            text += (
                " The holdings of the long-short portfolios are unknown: they count in the "
                "leverage, but not in the weights or the turnover."
            )
        return (Note(text),)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
