"""How often quantile forecasts are breached, and the size of a backtest's tests."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal, special, stats

import panelformula as pfm
from panelformula.estimators.factor_search import MAX_ITER
from panelformula.forecasting.direct import DirectForecast
from panelformula.forecasting.known import KnownData
from panelformula.forecasting.scores import ScoredCells, breaches, forecast_losses
from panelformula.numerics.parallel import parallel_map
from studies import study

TAU, HORIZONS = 0.1, (1, 2, 4)
OWN_LAG, FACTOR_LAG, BURN_IN = 0.3, 0.6, 30
FACTORS = "fe(entity) | factors(2)"
#: The clauses, the number of periods, and whether the panel is ragged.
FITS = [
    (FACTORS, 60, False),
    ("fe(entity)", 60, False),
    ("fe(entity, time)", 60, False),
    ("cce()", 60, False),
    (f"{FACTORS} | mean_group()", 60, False),
    (FACTORS, 60, True),
    (FACTORS, 30, False),
]


@dataclass(frozen=True)
class World:
    """y_it = α_i + 0.3 y_i,t−1 + λ_i'f_t + e_it, with two AR(1) factors and normal shocks."""

    levels: np.ndarray  # (N, 1)
    loadings: np.ndarray  # (N, 2)
    factors: np.ndarray  # (2, T)
    y: np.ndarray  # (N, T)

    @classmethod
    def draw(cls, rng, n_entities, n_periods):
        # Each unit has a twin with the loadings swapped, so the factors matter equally.
        half = rng.normal(0.5, 0.5, (n_entities // 2, 2))
        levels, loadings = rng.standard_normal((n_entities, 1)), np.vstack([half, half[:, ::-1]])
        shocks = rng.standard_normal((2 + n_entities, n_periods + BURN_IN))
        factors = signal.lfilter([1], [1, -FACTOR_LAG], shocks[:2])
        y = signal.lfilter([1], [1, -OWN_LAG], levels + loadings @ factors + shocks[2:])
        return cls(levels, loadings, factors[:, BURN_IN:], y[:, BURN_IN:])

    def outlook(self, h, known=(1, 1)):
        """Return the mean and deviation of y h periods after each period, given some factors."""
        mean, variance = self.y, 0
        for step in range(h):
            common = FACTOR_LAG ** (step + 1) * (self.loadings * known) @ self.factors
            mean = self.levels + OWN_LAG * mean + common
            reach = sum(OWN_LAG**k * FACTOR_LAG ** (step - k) for k in range(step + 1))
            variance += OWN_LAG ** (2 * step) + reach**2 * np.sum(self.loadings**2, axis=1)
        return mean, np.sqrt(variance)[:, None]

    def model(self, clauses, seen=None):
        index = pd.MultiIndex.from_product(map(range, self.y.shape), names=["entity", "time"])
        data = pd.DataFrame({"y": self.y.ravel()}, index)
        formula = f"y ~ lag(y) | {clauses} | quantile({TAU})"
        return pfm.panel(formula, data if seen is None else data[seen.ravel()])


def _chances(clauses, n_periods, is_ragged, rng):
    world, seen = World.draw(rng, 60, n_periods + 1), None
    if is_ragged:
        seen = np.arange(n_periods + 1) >= rng.integers(-30, 30, (60, 1))
        seen[:, :-2] &= rng.random(seen[:, :-2].shape) > 0.05
    model = world.model(clauses, seen)
    # As results.forecast() does, without the standard errors and the horizon in between.
    direct = DirectForecast(model._forecaster(MAX_ITER), KnownData(model._design), max(HORIZONS))
    chances = []
    for h in HORIZONS:
        mean, deviation = (part[direct.units, -1] for part in world.outlook(h))
        chances.append(special.ndtr((direct.at(h).values[:, 0] - mean) / deviation).mean())
    return chances


@study("Breaches of a 10% forecast", 250)
def forecast_breaches(replications, n_jobs):
    """There are 60 units, with y = α + 0.3 lag(y) + λ'f + e. The two factors are AR(1) at 0.6, the
    loadings are N(0.5, 0.25) and all shocks are standard normal, so half of the one-step variance
    is common. The model is `y ~ lag(y)` with the clauses shown and `quantile(0.1)`. An entry is
    the true probability of an outcome below the forecast, averaged over units and samples; the
    last column is the largest simulation error in its row. In the ragged panel half of the units
    enter during the first 30 periods, and 5% of the other cells are missing.
    """
    rows = []
    for clauses, n_periods, is_ragged in FITS:
        task = functools.partial(_chances, clauses, n_periods, is_ragged)
        runs = parallel_map(task, replications, seed=0, n_jobs=n_jobs, catch=())
        chances = np.array([run.value for run in runs])
        row = {"clauses": clauses, "T": n_periods, "panel": "ragged" if is_ragged else "balanced"}
        row |= {f"h = {h}": share for h, share in zip(HORIZONS, chances.mean(axis=0), strict=True)}
        rows.append(row | {"error": stats.sem(chances).max()})
    return pd.DataFrame(rows)


def _pvalues(n_periods, h, rng):
    world = World.draw(rng, 50, n_periods + h)
    actual = world.y[:, h:].ravel()
    cells = ScoredCells(np.tile(np.arange(n_periods), 50), np.ones(actual.size), h)

    def forecast(tau, known=(1, 1)):
        mean, deviation = world.outlook(h, known)
        return (mean + special.ndtri(tau or 0.5) * deviation)[:, :-h].ravel()

    def loss_test(tau):
        one, other = (forecast_losses(actual, forecast(tau, own), tau) for own in np.eye(2))
        return cells.test_zero_mean(one - other).pvalue

    flags = breaches(actual, forecast(TAU), TAU)
    by_cell = (flags.mean() - TAU) / np.sqrt(TAU * (1 - TAU) / flags.size)
    test = cells.test_share(flags, TAU)
    return {
        "breaches": test.pvalue,
        "of which too many": test.pvalue if test.statistic > 0 else 1,
        "bias": cells.test_zero_mean(forecast(None) - actual).pvalue,
        "equal pinball loss": loss_test(TAU),
        "equal squared error": loss_test(None),
        "breaches, binomial over cells": 2 * special.ndtr(-abs(by_cell)),
    }


@study("Size of the tests of a backtest", 2000)
def backtest_size(replications, n_jobs):
    """Rejections at 5%, with 50 units in the design of `forecast_breaches`. The tests of breaches
    and bias get the true 10% quantile and the true mean. The tests of equal loss compare two
    forecasts that each know one of the two factors, and so are equally good. The last column is
    the textbook test, which takes the cells as independent; the package does not use it.
    """
    rows = []
    for n_periods in (25, 100):
        for h in HORIZONS:
            task = functools.partial(_pvalues, n_periods, h)
            runs = parallel_map(task, replications, seed=0, n_jobs=n_jobs, catch=())
            rates = (pd.DataFrame([run.value for run in runs]) < 0.05).mean()
            rows.append({"periods forecast": n_periods, "h": h, **rates})
    return pd.DataFrame(rows)


def _backtest(h, rng):
    scores = World.draw(rng, 20, 61).model("fe(entity, time)").backtest(41, h).scores.loc[TAU]
    return scores["breaches"], scores["breaches_pvalue"] < 0.05, scores["loss_ratio"]


@study("Whole backtests of an estimated 10% forecast", 100)
def backtest_estimated(replications, n_jobs):
    """`y ~ lag(y) | fe(entity, time) | quantile(0.1)` forecasts the last 20 of 60 periods, for 20
    units in the design of `forecast_breaches`. The forecasts are estimated, so the null of the
    test of breaches holds only roughly. Rejections are at 5%, and the loss is relative to that of
    the default benchmark.
    """
    rows = []
    for h in (1, 4):
        task = functools.partial(_backtest, h)
        runs = parallel_map(task, replications, seed=0, n_jobs=n_jobs, catch=())
        share, rejections, ratio = np.mean([run.value for run in runs], axis=0)
        rows.append({"h": h, "breaches": share, "rejections": rejections, "loss ratio": ratio})
    return pd.DataFrame(rows)


@study("Backtests of growth at risk in the Penn World Table", 1)
def backtest_growth(replications, n_jobs):
    """The 10% quantile of GDP growth is forecast from last year's growth, one year ahead, for 1995
    to 2017. The complete countries are those with GDP in every year from 1960. Each loss is set
    against the country's own past 10% quantile, and against the model with country effects.
    """
    every = pfm.datasets.load("pwt").set_index(["isocode", "year"])[["rgdpna"]].dropna()
    complete = every[every.groupby("isocode")["rgdpna"].transform("size") == 58]
    rows = []
    for name, data in {"all": every, "complete": complete}.items():
        first = None
        for clauses in ["fe(entity)", "", "fe(entity, time)", "cce()", FACTORS]:
            parts = ["diff(log(rgdpna)) ~ lag(diff(log(rgdpna)))", clauses, f"quantile({TAU})"]
            own = pfm.panel(" | ".join(filter(None, parts)), data).backtest(1995, n_jobs=n_jobs)
            first = first or own
            simple, rival = own.scores.loc[TAU], own._against(first).scores.loc[TAU]
            row = {"countries": name, "clauses": clauses or "none", "breaches": simple["breaches"]}
            row |= {"loss over own past": simple["loss_ratio"], "p": simple["loss_pvalue"]}
            rows.append(
                row | {"over fe(entity)": rival["loss_ratio"], "its p": rival["loss_pvalue"]}
            )
    return pd.DataFrame(rows)
