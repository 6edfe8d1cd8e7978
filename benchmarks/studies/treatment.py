"""Coverage after treatment(d), on simulated panels and in placebo laws on real ones."""

import functools

import numpy as np
import pandas as pd
from scipy import signal

import panelformula as pfm
from panelformula.numerics.parallel import parallel_map
from studies import study

TWO_WAY = "treatment(d) | fe(entity, time)"
#: Name: the clauses, and the share of the replications that they get.
METHODS = {
    "effects alone": (TWO_WAY, 1),
    "factors(2)": (f"{TWO_WAY} | factors(2)", 1),
    "factors(2), all untreated": (
        'treatment(d, donors="untreated") | fe(entity, time) | factors(2)',
        0.2,
    ),
    "cce()": ("treatment(d) | cce()", 1),
    'factors("auto")': (f'{TWO_WAY} | factors("auto")', 0.2),
    "matrix completion": (f'{TWO_WAY} | factors("auto", method="nuclear")', 0.1),
}
TREATED = (1, 5, 20)


def simulated(rng, n_treated, has_factors=True, n_controls=40, n_periods=30):
    """Draw a panel in which the treatment has no effect."""
    n = n_treated + n_controls
    is_treated = np.arange(n)[:, None] < n_treated
    factors = rng.standard_normal((2, n_periods)) * has_factors
    loadings = rng.standard_normal((n, 2)) + 0.5 * is_treated
    shocks = rng.standard_normal((n, n_periods + 30))
    errors = signal.lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], shocks)[:, 30:]
    errors *= np.exp(0.3 * rng.standard_normal((n, 1))) * (1 + is_treated)
    x = (loadings / 2 + [1, -1]) @ factors + rng.standard_normal((n, n_periods))
    effects = rng.standard_normal((n, 1)) + rng.standard_normal(n_periods)
    y = x + effects + (loadings + 1) @ factors + errors
    d = is_treated & (np.arange(n_periods) >= rng.integers(18, 25, (n, 1)))
    index = pd.MultiIndex.from_product([range(n), range(n_periods)], names=["entity", "time"])
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "d": d.ravel()}, index)
    return data[rng.random(len(data)) >= 0.1]


@functools.cache
def _cigar():
    data = pfm.datasets.load("cigar").set_index(["state", "year"])
    return np.log(pd.DataFrame({"y": data["sales"], "x": data["price"] / data["cpi"]}))


def placebo_law(rng, n_treated):
    """Give random states a law that was never passed."""
    data = _cigar()
    states = rng.choice(data.index.levels[0], n_treated, replace=False)
    starts = pd.Series(rng.integers(78, 88, n_treated), states)
    start = starts.reindex(data.index.get_level_values("state")).to_numpy()
    return data.assign(d=data.index.get_level_values("year") >= start)


def _one_fit(draw, clauses, rng):
    results = pfm.panel(f"y ~ x | {clauses}", draw(rng)).fit()
    low, high = results.conf_int().loc["ATT"]
    return results.params["ATT"], low <= 0 <= high, (high - low) / 2, results.n_factors == 2


def _coverage(designs, replications, n_jobs):
    rows = []
    for (name, n_treated), draw in designs.items():
        clauses, share = METHODS[name]
        task = functools.partial(_one_fit, draw, clauses)
        count = max(2, round(share * replications))
        runs = parallel_map(task, count, seed=n_treated, n_jobs=n_jobs, catch=(pfm.PanelError,))
        att, covers, margin, two = np.array([run.value for run in runs if run.error is None]).T
        row = {"method": name, "treated": n_treated, "fits": len(att), "refused": count - len(att)}
        row |= {"bias": att.mean(), "RMSE": np.sqrt(np.mean(att**2))}
        row |= {"median half-width": np.median(margin), "coverage": covers.mean()}
        rows.append(row | {"chose 2": two.mean() if name == 'factors("auto")' else np.nan})
    return pd.DataFrame(rows)


@study("Coverage of the default interval for the ATT", 600)
def treatment_coverage(replications, n_jobs):
    """There are 40 controls and 30 periods, and adoption is staggered over periods 19 to 25.
    Errors are AR(1) at 0.7, their scale is lognormal across units and doubled in the treated
    ones, and 10% of the cells are missing. Two factors move the response and the regressor, and
    the treated units' loadings are higher by 0.5; for effects alone there are no factors.
    Intervals are at 95%. The slower methods get a share of the replications.
    """
    designs = {
        (name, n): functools.partial(simulated, n_treated=n, has_factors=name != "effects alone")
        for name in METHODS
        for n in TREATED
    }
    return _coverage(designs, replications, n_jobs)


@study("Placebo laws on the cigarette panel", 200)
def treatment_placebo_laws(replications, n_jobs):
    """Random states get a law from a random year between 1978 and 1987. The response is log
    sales and the regressor the log real price, so a 95% interval should cover zero.
    """
    designs = {
        (name, n): functools.partial(placebo_law, n_treated=n) for name in METHODS for n in TREATED
    }
    return _coverage(designs, replications, n_jobs).drop(columns="chose 2")


def _tests_and_events(n_treated, clauses, rng):
    data = simulated(rng, n_treated)
    results = pfm.panel(f"y ~ x | {clauses}", data).fit()
    events = results.event_study().loc[0:5]
    # Every effect, and a violation in the three periods before it, is two control deviations.
    early = data.groupby(level="entity")["d"].shift(-3, fill_value=False) | data["d"]
    moved = pfm.panel(f"y ~ x | {clauses}", data.assign(y=data["y"] + 2 * early)).fit()
    return {
        "event times 0 to 5 cover": np.mean((events["conf_low"] <= 0) & (events["conf_high"] >= 0)),
        "pre-trends: size": results.test_pretrends().pvalue <= 0.05,
        "pre-trends: power": moved.test_pretrends().pvalue <= 0.05,
        "conformal: size": results.test_effect().pvalue <= 0.05,
        "conformal: power": results.test_effect(value=2).pvalue <= 0.05,
    }


@study("Event studies and tests after treatment()", 150)
def treatment_tests(replications, n_jobs):
    """The design is that of the coverage table, fitted with `factors(2)`. Power is against a gap
    of 2, which is one standard deviation of a treated unit's errors.
    """
    rows = []
    for n_treated in TREATED:
        task = functools.partial(_tests_and_events, n_treated, METHODS["factors(2)"][0])
        runs = parallel_map(task, replications, seed=0, n_jobs=n_jobs, catch=(pfm.PanelError,))
        draws = pd.DataFrame([run.value for run in runs if run.error is None])
        rows.append({"treated": n_treated, "fits": len(draws), **draws.mean()})
    return pd.DataFrame(rows)
