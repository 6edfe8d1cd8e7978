"""Parametric portfolio policies by CRRA utility (Ergemen 2015, equation 3.12)."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.time_axis import date_text
from panelformula.errors import ConvergenceWarning, EstimationError
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.screening import screen_terms
from panelformula.numerics.arrays import Booleans, Floats
from panelformula.portfolio.limits import Limits
from panelformula.portfolio.market import Market
from panelformula.portfolio.utility import MAX_ITER, Optimum, maximise_utility


@dataclass(frozen=True)
class Investor:
    """Preferences and limits."""

    risk_aversion: float
    limits: Limits


@dataclass(frozen=True, eq=False, kw_only=True)
class PolicyEstimate(Estimate):
    """A fitted policy. It has no residuals; ``resid`` is empty."""

    market: Market
    investor: Investor
    binding: bool

    @property
    def df_resid(self) -> int:
        """Periods less coefficients: each period gives one portfolio return."""
        return self.panel.n_periods - len(self.params)


@dataclass(frozen=True, eq=False)
class Holdings:
    """The portfolios that a policy holds in a market."""

    weights: Floats  # (N, T)
    spreads: Floats  # (T, K): the long-short positions, zero for the other terms
    cash: Floats  # (T,)
    returns: Floats  # (T,)
    shares: Floats  # (T,): how much of the tilt the limits left


def fit_policy(market: Market, investor: Investor, max_iter: int = MAX_ITER) -> PolicyEstimate:
    """Maximise the mean utility of the returns r_b,t+1 + g_t+1'b."""
    kept, notes = _identified(market)
    market = market if kept.all() else market.keep_terms(kept)
    require_solvency(market.base, market, "benchmark", "Check the returns of that period.")
    optimum = _maximise(market, investor, max_iter)
    if optimum.arbitrage is not None:
        direction = optimum.arbitrage / np.abs(optimum.arbitrage).max()
        pairs = zip(direction, market.panel.names, strict=True)
        mix = " ".join(f"{size:+.3g}·{name}" for size, name in pairs if abs(size) > 1e-9)
        raise EstimationError(
            f"The sample holds an arbitrage: the tilt {mix} loses in none of its "
            f"{market.panel.n_periods} periods, so utility has no maximum. Check that no term "
            "holds the next period's return; else use more periods, fewer terms or leverage=."
        )
    if not optimum.accurate:
        text = (
            "cvxpy imposed the limits only inaccurately, so the policy has not converged. Loosen "
            "the limits, or use fewer terms."
        )
        notes += (Note(text, ConvergenceWarning),)
    elif not optimum.converged:
        text = (
            f"Newton's method did not converge within {max_iter} steps. Raise max_iter, or "
            "risk_aversion if it is so low that the policy risks all wealth."
        )
        notes += (Note(text, ConvergenceWarning),)
    return PolicyEstimate(
        panel=market.panel,
        names=market.panel.names,
        params=optimum.params,
        resid=np.empty((0, 0)),
        converged=optimum.converged,
        notes=market.notes() + notes,
        market=market,
        investor=investor,
        binding=optimum.binding,
    )


def _identified(market: Market) -> tuple[Booleans, tuple[Note, ...]]:
    """Screen the terms by their payoffs, through which alone they affect utility."""
    n_periods, size = market.payoffs.shape
    if n_periods <= max(size, 1):
        raise EstimationError(
            f"The policy has {size} coefficient(s) for {n_periods} period(s) of returns. Use "
            "more periods or fewer terms."
        )
    payoffs = market.payoffs.T[:, None, :]
    series = replace(market.panel, x=payoffs, mask=np.ones((1, n_periods), dtype=bool))
    return screen_terms(series, payoffs)


def _maximise(market: Market, investor: Investor, max_iter: int) -> Optimum:
    if not market.roles:
        return Optimum(np.empty(0), converged=True)
    separator = functools.partial(investor.limits.broken, market) if investor.limits else None
    return maximise_utility(
        market.base, market.payoffs, investor.risk_aversion, separator, max_iter
    )


def refit_forward(
    market: Market, investor: Investor, first: int, every: int, window: int | None, max_iter: int
) -> tuple[Floats, tuple[Note, ...]]:
    """Return the coefficients for each period from ``first`` on, from earlier periods alone."""
    names, n_periods = market.panel.names, market.panel.n_periods
    path, notes = np.zeros((n_periods, len(names))), []
    for period in range(first, n_periods, every):
        past = market.between(0 if window is None else max(period - window, 0), period)
        when = f"In the refit of {date_text(market.panel.time.labels[period])}: "
        try:
            estimate = fit_policy(past, investor, max_iter)
        except EstimationError as error:
            raise EstimationError(when + str(error)) from None
        path[period : period + every, [names.index(name) for name in estimate.names]] = (
            estimate.params
        )
        own = estimate.notes[len(past.notes()) :]
        notes += [Note(when + note.text, note.category) for note in own]
    return path[first:], tuple(notes)


def hold(market: Market, params: Floats, limits: Limits) -> Holdings:
    """Apply (K,) or (T, K) coefficients, scaling back any period's tilt that breaks a limit."""
    path = np.broadcast_to(params, market.spreads.shape)
    tilt = np.einsum("knt,tk->nt", market.panel.x, path)
    spreads = path * market.exposures
    shares = limits.shrinkage(market.benchmark, tilt, spreads)
    tilt *= shares
    weights = np.add(tilt, market.benchmark, out=tilt)
    if not limits.short_sales:
        np.maximum(weights, 0, out=weights)  # the solver's rounding
    spreads *= shares[:, None]
    returns = np.einsum("nt,nt->t", weights, market.panel.y) + (spreads * market.spreads).sum(1)
    common = market.has_role("common")
    invested = np.einsum("knt,tk->t", market.panel.x[common], path[:, common]) * shares
    return Holdings(weights, spreads, 0.0 - invested, returns, shares)


def require_solvency(returns: Floats, market: Market, whose: str, remedy: str) -> None:
    """Refuse returns that leave no wealth, where utility is not defined."""
    ruined = np.flatnonzero(returns <= -1 + 1e-12)
    if len(ruined):
        raise EstimationError(
            f"The {whose} returns {returns[ruined[0]]:.1%} in {date_text(market.dates[ruined[0]])}"
            f", which leaves wealth at or below zero, where utility is not defined. {remedy}"
        )
