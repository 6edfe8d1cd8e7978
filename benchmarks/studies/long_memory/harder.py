"""Long memory with treatment dummies, common regressors and errors like those of real panels."""

import functools
import warnings

import numpy as np
import pandas as pd

import panelformula as pfm
from studies import study
from studies.long_memory.thesis import NORMAL, accuracy, percent, run

#: Each panel's response, index and number of factors.
REAL = {
    "cigar": ("log(sales)", "state", "year", 2),
    "parity": ("ls", "country", "time", 1),
    "pwt": ("diff(log(rgdpna))", "isocode", "year", 2),
}


def with_regressor(kind, seed=0, **design):
    """The design of Table 1.4, plus a regressor D whose effect is 5."""
    rng = np.random.default_rng(seed)
    data = pfm.simulate.ergemen_velasco(20, 100, regressor_memory=1, seed=rng, **design)
    entity, time = (data.index.get_level_values(level).to_numpy() for level in (0, 1))
    walk = rng.standard_normal(101).cumsum()[time]
    values = {
        "half treated": (entity <= 10) & (time > 50),
        "one treated": (entity == 1) & (time > 50),
        "exposure × random walk": rng.uniform(0, 1, 21)[entity] * walk,
        "common random walk": walk,
        "common step": time > 50,
    }
    data["D"] = 1.0 * values[kind]
    data["y"] += 5 * data["D"]
    data.attrs["params"]["D"] = 5
    return data


def effect_of_regressor(data):
    results = pfm.panel("y ~ x + D | long_memory()", data).fit()
    if "D" in results.params:
        effect, (low, high) = results.params["D"], results.conf_int().loc["D"]
        ratios = (results.unit_params["D"] - 5) / results.unit_bse["D"]
    else:
        effect, low, high = results.common_params.loc["D", ["coef", "conf_low", "conf_high"]]
        ratios = (results.loadings["D"] - 5) / results.loadings_bse["D"]
    return {
        "D": effect,
        "covers": low < 5 < high,
        "width": high - low,
        "units": (ratios.dropna().abs() < NORMAL).mean(),
    }


@study("Treatment dummies and common regressors under long memory", 100)
def memory_shared_regressors(replications, n_jobs):
    """Bias / RMSE, coverage (%) and width of 95% intervals for D in `y ~ x + D | long_memory()`.

    The design is that of Table 1.4, with N = 20, T = 100, δ = 0.6 and an effect of 5. Treatment
    starts halfway. For a common regressor, the estimate is the mean in `common_params`, and the
    units' intervals come from `loadings_bse`.
    """
    cells = [
        ("half treated", "", {}),
        ("one treated", "", {}),
        ("exposure × random walk", ", ϱ = 1, 20% missing", {"factor_memory": 1, "missing": 0.2}),
        ("common random walk", ", δ = 0.3, ϱ = 1", {"memory": 0.3, "factor_memory": 1}),
        ("common step", ", heavy tails", {"errors": "heavy-tailed"}),
    ]
    rows = []
    for seed, (kind, label, options) in enumerate(cells):
        design = functools.partial(with_regressor, kind, **options)
        table, failed = run(design, effect_of_regressor, replications, n_jobs, seed)
        rows.append(
            {
                "D": kind + label,
                "bias / RMSE": accuracy(table.loc["D"]),
                "coverage": percent(table.loc["covers", "mean"]),
                "width": f"{table.loc['width', 'mean']:.2f}",
                "units' coverage": percent(table.loc["units", "mean"]),
                "failed": failed,
            }
        )
    return pd.DataFrame(rows)


@functools.cache
def real_fit(name):
    """Return a real panel's memory, fitted values, common component and shocks."""
    response, entity, time, n_factors = REAL[name]
    data = pfm.datasets.load(name)
    data = data[data[entity] != "ATG"]  # Antigua has a gap
    model = pfm.panel(f"{response} ~ 1 | long_memory(n_factors={n_factors})", data, entity, time)
    with warnings.catch_warnings(action="ignore", category=pfm.PanelWarning):
        results = model.fit()
    memory, fitted = results.params["memory"], results.fittedvalues
    common = (results.loadings @ results.factors.T).stack().reindex(fitted.index)
    return memory, fitted, common, pfm.fracdiff(results.resid, memory)


def like_real(name, seed=0):
    """The real fit with random signs on its shocks, and a regressor that follows its factors."""
    rng, (memory, fitted, common, shocks) = np.random.default_rng(seed), real_fit(name)
    noise = 1.5 * shocks.abs().median() * pd.Series(rng.standard_normal(len(shocks)), shocks.index)
    data = (common + pfm.fracdiff(noise, -memory)).to_frame("x")
    errors = pfm.fracdiff(shocks * rng.choice([-1, 1], len(shocks)), -memory)
    data["y"] = fitted + data["x"] + errors
    data.attrs["params"] = {"x": 1, "memory": memory}
    return data


def intervals_and_tests(data, n_factors):
    results = pfm.panel(f"y ~ x | long_memory(n_factors={n_factors})", data).fit()
    return {
        "fit": results,
        "dependence": results.test_cross_dependence(),
        "serial": results.test_serial_correlation(),
        "memories": results.test_equal_memory(),
        "slopes": results.test_slope_homogeneity(),
    }


@study("Long-memory intervals and residual tests, on designs like real panels too", 100)
def memory_residual_tests(replications, n_jobs):
    """Coverage (%) of the default 95% intervals, and rejections (%) of the 5% residual tests.

    The model is `y ~ x | long_memory()`. The first three designs take a real panel's fit as the
    truth, with its missing cells and factors, and give its shocks random signs; x is the common
    component plus noise, so cross-section averages span only one of the two factors of cigar and
    pwt. The others are that of Table 1.4, with N = 20, T = 100, δ = 0.6 and ϱ = 1. The first
    four rows give the tests' size. In each later row one null is false, and that test's figure is
    its power. Where memories differ, the true memory is their average.
    """
    thesis = functools.partial(
        pfm.simulate.ergemen_velasco, 20, 100, regressor_memory=1, factor_memory=1
    )
    cells = [(name, functools.partial(like_real, name), REAL[name][3]) for name in REAL]
    others = {
        "heavy tails, 15% missing": {"errors": "heavy-tailed", "missing": 0.15},
        "δ from 0.3 to 0.9": {"memory_spread": 0.3},
        "a second factor": {"n_factors": 2},
        "AR(1) of 0.3": {"autocorrelation": 0.3},
        "slopes with variance 0.02": {"slope_variance": 0.02},
    }
    cells += [(label, functools.partial(thesis, **design), 1) for label, design in others.items()]
    rows = []
    for seed, (label, design, n_factors) in enumerate(cells):
        statistic = functools.partial(intervals_and_tests, n_factors=n_factors)
        table, failed = run(design, statistic, replications, n_jobs, seed)
        row = {"design": label}
        for name, term in (("memory", "fit: memory"), ("slope", "fit: x")):
            row[f"{name}: bias / RMSE"] = accuracy(table.loc[term])
            row[f"{name}: coverage"] = percent(table.loc[term, "coverage"])
        tests = ("dependence", "serial", "memories", "slopes")
        row |= {name: percent(table.loc[name, "rejection"]) for name in tests}
        rows.append(row | {"failed": failed})
    return pd.DataFrame(rows)
