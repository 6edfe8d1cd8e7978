"""Limits on short sales and leverage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.numerics.arrays import Floats, combine
from panelformula.portfolio.market import Market

_SLACK = 1e-9  # a weight may pass a limit by this much, which is the solver's accuracy
_CUTS_PER_ROUND = 30
_LEGS = 2  # a long-short position of one is long one and short one


@dataclass(frozen=True)
class Limits:
    """w_it ≥ 0 without ``short_sales``, and Σ_i |w_it| ≤ ``leverage``, in every period."""

    short_sales: bool = True
    leverage: float | None = None

    def __bool__(self) -> bool:
        return not self.short_sales or self.leverage is not None

    def __str__(self) -> str:
        parts = [] if self.short_sales else ["no short sales"]
        parts += [] if self.leverage is None else [f"leverage at most {self.leverage:g}"]
        return "; ".join(parts) or "none"

    def broken(self, market: Market, params: Floats) -> tuple[Floats, Floats]:
        """Return (A, c) for the linear constraints A·b ≤ c that ``params`` break the most."""
        x, exposures = market.panel.x, market.exposures
        weights = market.benchmark + combine(x, params)
        normals, bounds = [np.empty((0, len(params)))], [np.empty(0)]
        if not self.short_sales:
            periods = _worst(-weights.min(axis=0))
            units = weights[:, periods].argmin(axis=0)
            normals.append(-x[:, units, periods].T)
            bounds.append(market.benchmark[units, periods])
        if self.leverage is not None:
            periods = _worst(gross_leverage(weights, params * exposures) - self.leverage)
            signs = np.sign(weights[:, periods])
            in_assets = np.einsum("knt,nt->tk", x[:, :, periods], signs)
            normals.append(in_assets + _LEGS * np.sign(params) * np.abs(exposures[periods]))
            bounds.append(self.leverage - (market.benchmark[:, periods] * signs).sum(axis=0))
        return np.vstack(normals), np.concatenate(bounds)

    def shrinkage(self, benchmark: Floats, tilt: Floats, spreads: Floats) -> Floats:
        """Return the largest share, (T,), of each period's tilt that stays within the limits."""
        share = np.ones(benchmark.shape[1])
        if not self.short_sales:
            short = benchmark + tilt < -_SLACK
            share = np.divide(benchmark, -tilt, out=np.ones_like(tilt), where=short).min(axis=0)
        while self.leverage is not None:
            # Leverage is convex and piecewise linear in the share, so Newton's method ends.
            weights = benchmark + tilt * share
            excess = gross_leverage(weights, spreads * share[:, None]) - self.leverage
            over = excess > _SLACK
            if not over.any():
                break
            slope = (np.sign(weights) * tilt).sum(axis=0) + _LEGS * np.abs(spreads).sum(axis=1)
            share[over] -= excess[over] / slope[over]
        return share


def gross_leverage(weights: Floats, spreads: Floats) -> Floats:
    """Return Σ_i |w_it|, plus both legs of the (K,) or (T, K) long-short positions."""
    return np.abs(weights).sum(axis=0) + _LEGS * np.abs(spreads).sum(axis=-1)


def _worst(excess: Floats) -> Floats:
    periods = np.flatnonzero(excess > _SLACK)
    return periods[np.argsort(-excess[periods])[:_CUTS_PER_ROUND]]
