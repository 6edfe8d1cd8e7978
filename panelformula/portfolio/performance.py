"""The statistics of a portfolio's weights and returns (Ergemen 2015, Tables 3.3 and 3.4)."""

from __future__ import annotations

import numpy as np

from panelformula.portfolio.estimator import Holdings
from panelformula.portfolio.limits import gross_leverage
from panelformula.portfolio.market import Market
from panelformula.portfolio.utility import certainty_equivalent


def performance(market: Market, holdings: Holdings, risk_aversion: float) -> dict[str, float]:
    """Return the statistics per period; those of the weights are averages over time."""
    weights, returns, held = holdings.weights, holdings.returns, market.panel.mask
    counts = np.count_nonzero(held, axis=0)
    deviations = returns - returns.mean()
    varies = np.ptp(returns) > 0
    volatility = returns.std(ddof=1) if len(returns) > 1 else np.nan
    return {
        "mean absolute weight": (np.abs(weights).sum(axis=0) / counts).mean(),
        "largest weight": weights.max(axis=0, where=held, initial=-np.inf).mean(),
        "smallest weight": weights.min(axis=0, where=held, initial=np.inf).mean(),
        "sum of negative weights": np.minimum(weights, 0).sum(axis=0).mean(),
        "share of negative weights": (np.count_nonzero(weights < 0, axis=0) / counts).mean(),
        "leverage": gross_leverage(weights, holdings.spreads).mean(),
        "cash": holdings.cash.mean(),
        "turnover": _turnover(market, holdings),
        "mean return": returns.mean(),
        "standard deviation": volatility,
        "skewness": np.mean(deviations**3) / np.mean(deviations**2) ** 1.5 if varies else np.nan,
        "Sharpe ratio": returns.mean() / volatility if varies else np.nan,
        "certainty equivalent": certainty_equivalent(returns, risk_aversion),
    }


def _turnover(market: Market, holdings: Holdings) -> float:
    """Average Σ_i |w_it − w_i,t−1 (1 + r_it)/(1 + r_pt)|: the trades, net of price drift."""
    consecutive = np.diff(market.panel.time.positions) == 1
    if not consecutive.any():
        return np.nan
    trades = holdings.weights[:, :-1] * (1 + market.panel.y[:, :-1])
    trades /= 1 + holdings.returns[:-1]
    trades -= holdings.weights[:, 1:]
    return float(np.abs(trades, out=trades).sum(axis=0)[consecutive].mean())
