"""Long memory: Ergemen's tables, and the coverage, size and power of the defaults."""

import functools
import warnings

import numpy as np
import pandas as pd
from scipy import special

import panelformula as pfm
from panelformula.simulate.draws import draw_errors
from studies import study

NORMAL = special.ndtri(0.975)


def fit(data, options="", clauses=""):
    terms = "x" if "x" in data else "1"
    return pfm.panel(f"y ~ {terms} | long_memory({options}){clauses}", data).fit()


def chapter1(n, periods, **design):
    """The thesis counts t = 0, ..., T."""
    return functools.partial(pfm.simulate.ergemen_velasco, n, periods + 1, **design)


def chapter2(n, periods, **design):
    return functools.partial(pfm.simulate.ergemen_system, n, periods, **design)


def run(design, statistic, replications, n_jobs, seed):
    """Return the table of an experiment, and its count of failures."""
    experiment = pfm.monte_carlo(design, statistic, replications, seed=seed, n_jobs=n_jobs)
    return experiment.table, len(experiment.failures)


def accuracy(row):
    return f"{row['bias']:.3f} / {row['rmse']:.3f}"


def percent(share):
    return "" if pd.isna(share) else f"{100 * share:.1f}"


def unit_coverage(results, name, truth):
    """The share of units whose own 95% interval covers; a missing one does not."""
    return (abs(results.unit_params[name] - truth) < NORMAL * results.unit_bse[name]).mean()


def css_and_corrected(data):
    results = fit(data, "method='css'")
    return {"css": results, "corrected": results.bias_corrected("analytical")}


@study("Ergemen (2015), Tables 1.1 and 1.2: pooled memory", 1000)
def ergemen_pooled_memory(replications, n_jobs):
    """Bias / RMSE and coverage (%) of `method="css"`, for memory δ and factor memory ϱ.

    The thesis calls the factor's innovations serially correlated without saying how; we use an
    AR(1) with coefficient 0.5. Four cells then agree to about 0.005. In the other three, all at
    (20, 100) with δ ≤ 0.6, our bias is lower by 0.013 to 0.018, which is more than simulation
    error, and which moves the coverage at δ = 0.6, ϱ = 0.4 a long way. Coverage at δ = 1.4 is
    also lower than published.

    Our correction is that of Corollary 2, B⁻¹∇/T. The table's heading omits B⁻¹, and its
    corrected column is not reproduced at δ = 0.3, ϱ = 0.4. As in the thesis, the intervals hold
    only near δ = 1, which is why this is not the default.
    """
    printed = [
        (10, 50, 0.3, 0.4, "0.167 / 0.176", "3.9", "0.007 / 0.110"),
        (20, 100, 0.6, 0.4, "0.038 / 0.044", "43.2", "0.009 / 0.028"),
        (10, 50, 1.0, 0.4, "-0.012 / 0.042", "91.1", "-0.013 / 0.044"),
        (20, 100, 1.4, 0.4, "-0.029 / 0.038", "68.3", "-0.025 / 0.035"),
        (20, 100, 0.3, 1.0, "0.335 / 0.347", "0.0", "0.300 / 0.321"),
        (10, 50, 0.6, 1.0, "0.160 / 0.181", "13.9", "0.136 / 0.168"),
        (20, 100, 0.6, 1.0, "0.131 / 0.146", "11.1", "0.115 / 0.136"),
    ]
    rows = []
    for seed, (n, periods, memory, factor, error, coverage, corrected) in enumerate(printed):
        design = chapter1(n, periods, memory=memory, factor_memory=factor)
        table, failed = run(design, css_and_corrected, replications, n_jobs, seed)
        rows.append(
            {
                "N, T": f"{n}, {periods}",
                "δ, ϱ": f"{memory:g}, {factor:g}",
                "published": error,
                "ours": accuracy(table.loc["css: memory"]),
                "published coverage": coverage,
                "our coverage": percent(table.loc["css: memory", "coverage"]),
                "published, corrected": corrected,
                "ours, corrected": accuracy(table.loc["corrected: memory"]),
                "failed": failed,
            }
        )
    return pd.DataFrame(rows)


def prewhitened_and_gls(data, gls):
    results = fit(data, "method='css'")
    found = {
        "mean group: x": results.unit_params["x"].mean(),
        "pooled: x": results.params["x"],
        "pooled: memory": results.params["memory"],
    }
    if gls:
        found["pooled GLS: x"] = fit(data, "method='css', gls=True").params["x"]
    return found


@study("Ergemen (2015), Tables 1.3 and 1.4: slopes and residual memory", 1000)
def ergemen_slopes(replications, n_jobs):
    """Bias / RMSE of `method="css"` with one regressor of memory 1, and `prewhiten=1`.

    The thesis does not state the slope or the regressor's loadings; we use 1 and U(−0.5, 1).
    The prewhitened slopes agree. The memory's bias is about 0.008 below the published one. The
    published bias of the GLS slope is not reproduced: ours has none, and at ϱ = 1 a much smaller
    RMSE.
    """
    printed = {
        (10, 50, 0.5, 0.4): {
            "mean group: x": "-0.003 / 0.061",
            "pooled: x": "0.001 / 0.061",
            "pooled GLS: x": "0.009 / 0.045",
            "pooled: memory": "0.113 / 0.125",
        },
        (10, 50, 0.5, 1.0): {
            "mean group: x": "-0.004 / 0.062",
            "pooled: x": "0.001 / 0.062",
            "pooled GLS: x": "0.033 / 0.087",
            "pooled: memory": "0.187 / 0.202",
        },
        (20, 100, 0.75, 1.0): {
            "mean group: x": "0.001 / 0.027",
            "pooled: x": "-0.002 / 0.028",
            "pooled: memory": "0.047 / 0.055",
        },
    }
    rows = []
    for seed, ((n, periods, memory, factor), cells) in enumerate(printed.items()):
        design = chapter1(n, periods, memory=memory, factor_memory=factor, regressor_memory=1)
        statistic = functools.partial(prewhitened_and_gls, gls="pooled GLS: x" in cells)
        table, failed = run(design, statistic, replications, n_jobs, seed)
        rows += [
            {
                "N, T": f"{n}, {periods}",
                "δ, ϱ": f"{memory:g}, {factor:g}",
                "estimate": name.replace(": x", " slope").replace(":", ""),
                "published": cell,
                "ours": accuracy(table.loc[name]),
                "failed": failed,
            }
            for name, cell in cells.items()
        ]
    return pd.DataFrame(rows)


def default_intervals(data, options):
    """Without GLS, the mean group is the average of a pooled fit's unit estimates."""
    formula = f"y ~ {'x' if 'x' in data else 1} | long_memory(method='least-squares', {options})"
    results, truth = pfm.panel(formula, data).fit("clustered"), data.attrs["params"]
    units = results.unit_params
    margin = special.stdtrit(len(units) - 1, 0.975) * units.sem()
    found = {
        "pooled": results,
        "unit memory": unit_coverage(results, "memory", np.array(data.attrs["memories"])),
        "group memory": abs(units["memory"].mean() - truth["memory"]) < margin["memory"],
    }
    if "x" in truth:
        found["unit x"] = unit_coverage(results, "x", np.array(data.attrs["slopes"]))
        found["group x"] = abs(units["x"].mean() - 1) < margin["x"]
    return found


def coverage_rows(cells, replications, n_jobs):
    rows = []
    for seed, (label, design, options) in enumerate(cells):
        statistic = functools.partial(default_intervals, options=options)
        table, failed = run(design, statistic, replications, n_jobs, seed)
        row = {
            "design": label,
            "memory: bias / RMSE": accuracy(table.loc["pooled: memory"]),
            "pooled": percent(table.loc["pooled: memory", "coverage"]),
            "mean group": percent(table.loc["group memory", "mean"]),
            "unit": percent(table.loc["unit memory", "mean"]),
        }
        if "unit x" in table.index:
            group = np.nan if "gls" in options else table.loc["group x", "mean"]
            row |= {
                "slope: bias / RMSE": accuracy(table.loc["pooled: x"]),
                "pooled slope": percent(table.loc["pooled: x", "coverage"]),
                "mean-group slope": percent(group),
                "unit slope": percent(table.loc["unit x", "mean"]),
            }
        rows.append(row | {"failed": failed})
    return pd.DataFrame(rows)


@study("Coverage of the restricted likelihood's memory", 500)
def memory_coverage(replications, n_jobs):
    """Coverage (%) of 95% intervals for the memory in `y ~ 1 | long_memory()`.

    The design is that of Table 1.1, with N = 20, T = 100, δ = 0.6 and ϱ = 1 unless the row says
    otherwise. Pooled and mean-group figures have a simulation error of about 1 point. The
    level holds for every δ and ϱ, with heavy tails, unequal variances and ragged ends, and with
    a factor too many. It slips in the smallest panel. This table and the next name
    `method="least-squares"` and `cov_type="clustered"`. The default has the same estimates
    unless the factors are ill defined, and intervals that are never narrower.

    A factor too few ruins it. If memories differ, the pooled estimate lies above their average,
    which is why the default then widens its interval. With `ar=1` the pooled estimate is four
    times less precise, and the unit and mean-group intervals fail; such mean groups warn.
    """

    def hard(n=20, periods=100, **design):
        return chapter1(n, periods, **{"memory": 0.6, "factor_memory": 1} | design)

    cells = [
        (f"δ = {memory:g}, ϱ = {factor:g}", hard(memory=memory, factor_memory=factor), "")
        for factor in (0.4, 1)
        for memory in (0.3, 0.6, 1, 1.4)
    ]
    cells += [
        ("two factors, told two", hard(n_factors=2), "n_factors=2"),
        ("two factors, told one", hard(n_factors=2), ""),
        ("no factor, told one", hard(n_factors=0), ""),
        ("N = 10, T = 50", hard(10, 50), ""),
        ("N = 100, T = 30", hard(100, 30), ""),
        ("heavy tails", hard(errors="heavy-tailed"), ""),
        ("unequal variances", hard(errors="heteroskedastic"), ""),
        ("15% missing at the ends", hard(missing=0.15), ""),
        ("δ from 0.3 to 0.9", hard(memory_spread=0.3), ""),
        ("AR(1) of 0.5, ar=1", hard(autocorrelation=0.5), "ar=1"),
    ]
    return coverage_rows(cells, replications, n_jobs)


@study("Coverage of slopes and memory with a regressor", 200)
def memory_regression_coverage(replications, n_jobs):
    """Coverage (%) of 95% intervals in `y ~ x | long_memory()`.

    N = 20, T = 100 and δ = 0.5; the regressor and the factor have memory 1. The first three
    rates are for the memory. Pooled and mean-group intervals cover as they should, within a
    simulation error of about 2 points. The units' slope intervals cover about 90%, and less
    after GLS, as the summary then says. An omitted autoregression leaves the slopes valid but
    is taken for memory.
    """
    base = functools.partial(chapter1, 20, 100, memory=0.5, regressor_memory=1, factor_memory=1)
    cells = [
        ("as in Table 1.4", base(), ""),
        ("gls=True", base(), "gls=True"),
        ("slopes with variance 0.04", base(slope_variance=0.04), ""),
        ("heavy tails", base(errors="heavy-tailed"), ""),
        ("unequal variances, 15% missing", base(errors="heteroskedastic", missing=0.15), ""),
        ("AR(1) of 0.5, ignored", base(autocorrelation=0.5), ""),
    ]
    return coverage_rows(cells, replications, n_jobs)


def system_means(data):
    results, common = fit(data, "system=True"), fit(data, "system=True, common_memory=True")
    return {
        "mean": results.params,
        "median: x": results.unit_params["x"].median(),
        "common: x": common.params["x"],
    }


@study("Ergemen (2015), Table 2.1: the system", 1000)
def ergemen_system_means(replications, n_jobs):
    """Bias / RMSE at (N, T) = (10, 50), with d = 0.5, ϑ = 1, ρ = 0 and a factor memory of 0.4.

    The thesis's tables for this chapter are not reproduced. With ρ estimated, a unit's slope is
    a ratio with denominator ϑ̂ − d̂, so the mean has heavy tails and its RMSE depends on the
    seed. The thesis reports precise slopes even at d = ϑ, where β and ρ cannot be separated,
    which suggests that ρ was not estimated there. Its RMSE for ϑ is below the information
    bound, (π²NT/6)^(−1/2) = 0.035. The median and `common_memory=True` are far steadier than
    the mean.
    """
    design = chapter2(10, 50, memory=0.5, correlation=0)
    table, failed = run(design, system_means, replications, n_jobs, seed=0)
    cells = [
        ("mean of β", "mean: x", "-0.001 / 0.042"),
        ("median of β", "median: x", ""),
        ("mean of β, common_memory=True", "common: x", ""),
        ("mean of ϑ", "mean: memory[x]", "-0.007 / 0.026"),
        ("mean of d", "mean: memory", "0.011 / 0.049"),
    ]
    return pd.DataFrame(
        {"estimate": label, "published": cell, "ours": accuracy(table.loc[name]), "failed": failed}
        for label, name, cell in cells
    )


def system_intervals(data, options):
    results, truth = fit(data, f"system=True, {options}"), data.attrs["params"]
    test = results.test_cointegration()
    return {
        "mean": results,
        **{
            f"unit {name}": unit_coverage(results, name, truth[name])
            for name in results.params.index
        },
        "unit test": test.rejections / results.n_entities,
        "panel test": test,
    }


@study("The system's intervals, and the cointegration test", 100)
def system_coverage(replications, n_jobs):
    """Coverage (%) of the system's 95% intervals, and rejections (%) of its 5% tests.

    The design is that of chapter 2 with ρ = 0.5, ϑ = 1 and a factor memory of 0.4. Unit figures
    average over all units and replications. Rows with ϑ − d = 0 give the size of the tests;
    there β is not identified, and its intervals are very wide.

    The units' intervals hold for β, and without `ar` for ϑ. For d they cover too little,
    because the projection leaves part of the averages in the residuals; fewer units or a
    persistent factor make that worse. The intervals of the means ignore the units' bias, and
    fail. Every system fit warns of both. The unit test is somewhat oversized, and badly so with
    `ar=1`, where it warns. The panel test is conservative.
    """
    long = functools.partial(chapter2, 20, 300, memory=0.6)
    cells = [
        ("50, 300", 0.4, "", chapter2(50, 300, memory=0.6), ""),
        ("50, 300", 0.4, "common_memory=True", chapter2(50, 300, memory=0.6), "common_memory=True"),
        ("20, 300", 0.4, "", long(), ""),
        ("20, 300", 0.4, "newton=True", long(), "newton=True"),
        ("20, 300", 0.4, "heavy tails", long(errors="heavy-tailed"), ""),
        ("20, 300", 0.4, "15% missing", long(missing=0.15), ""),
        ("20, 300", 0.4, "factor memory 1", long(factor_memory=1), ""),
        ("20, 300", 0.4, "AR(1) of 0.5, ar=1", long(autocorrelation=0.5), "ar=1"),
        ("10, 50", 0.4, "", chapter2(10, 50, memory=0.6), ""),
        ("20, 300", 0, "", long(memory=1), ""),
        ("20, 300", 0, "heavy tails", long(memory=1, errors="heavy-tailed"), ""),
        ("20, 300", 0, "unequal variances", long(memory=1, errors="heteroskedastic"), ""),
        ("20, 300", 0, "15% missing", long(memory=1, missing=0.15), ""),
        ("20, 300", 0, "AR(1) of 0.5, ar=1", long(memory=1, autocorrelation=0.5), "ar=1"),
        ("10, 50", 0, "", chapter2(10, 50, memory=1), ""),
    ]
    rows = []
    for seed, (size, gap, label, design, options) in enumerate(cells):
        statistic = functools.partial(system_intervals, options=options)
        table, failed = run(design, statistic, replications, n_jobs, seed)
        shares = table["mean"].map(percent)
        rows.append(
            {
                "N, T": size,
                "ϑ − d": f"{gap:g}",
                "variant": label,
                "unit β": shares["unit x"],
                "unit d": shares["unit memory"],
                "unit ϑ": shares["unit memory[x]"],
                "means of β, d, ϑ": ", ".join(
                    f"{100 * table.loc[f'mean: {name}', 'coverage']:.0f}"
                    for name in ("x", "memory", "memory[x]")
                ),
                "unit test": shares["unit test"],
                "panel test": percent(table.loc["panel test", "rejection"]),
                "failed": failed,
            }
        )
    return pd.DataFrame(rows)


@study("Coverage of local Whittle", 1000)
def local_whittle_coverage(replications, n_jobs):
    """Bias / coverage (%) of `local_whittle`, with its default number of frequencies.

    The plain estimator cannot follow a memory above 1, and warns from 0.75; the exact one holds
    its coverage throughout. Both take short-run dynamics for memory when these reach the
    frequencies used, as an AR(1) with coefficient 0.5 does in the last row. The theory assumes
    that they do not, so compare a smaller `m`.
    """
    cells = [(memory, "normal") for memory in (0, 0.3, 0.6, 1, 1.4)]
    cells += [(0.3, "heavy-tailed"), (0.3, "serial")]
    rows = []
    for seed, (memory, errors) in enumerate(cells):
        row = {"d": f"{memory:g}", "shocks": errors}
        for length in (100, 500):
            shocks = draw_errors(np.random.default_rng(seed), (replications, length), errors)
            for name, exact in (("plain", False), ("exact", True)):
                with warnings.catch_warnings(action="ignore", category=pfm.PanelWarning):
                    table = pfm.local_whittle(pfm.fracdiff(shocks.T, -memory), exact=exact)
                error = table["memory"] - memory
                covered = (error.abs() < NORMAL * table["std_error"]).mean()
                row[f"{name}, T = {length}"] = f"{error.mean():.3f} / {percent(covered)}"
        rows.append(row)
    return pd.DataFrame(rows)
