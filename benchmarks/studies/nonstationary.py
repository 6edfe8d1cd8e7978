"""Nonstationary panels: Trapani's tables, and the size, power and coverage of the defaults."""

import functools

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.simulate.draws import autoregress
from studies import study


def fit(data, method="variogram", **options):
    terms = " + ".join(data.columns[1:])
    return pfm.panel(f'y ~ {terms} | nonstationary(method="{method}")', data).fit(**options)


def covers(results):
    """Whether the 95% interval holds the first slope, which is 1."""
    low, high = results.conf_int().iloc[0]
    return low < 1 < high


def published(data):
    results = fit(data, "trapani")
    return {
        "slope_variance": results.bias_corrected().slope_variance,
        "spurious_fraction": results.spurious_fraction,
        "homogeneity": results.test_slope_homogeneity("trapani"),
        "cointegration": results.test_cointegration("trapani"),
    }


def variograms(data):
    results = fit(data, cov_type="clustered")
    return {
        "slope_variance": np.asarray(results.slope_variance).flat[0],
        "spurious_fraction": results.spurious_fraction,
        "homogeneity": results.test_slope_homogeneity(),
        "cointegration": results.test_cointegration("long-lag"),
        "covers": covers(results),
    }


def run(design, statistic, replications, n_jobs, seed):
    return pfm.monte_carlo(design, statistic, replications, seed=seed, n_jobs=n_jobs)


def trapani(n, periods, variance, fraction, **options):
    return functools.partial(
        pfm.simulate.trapani,
        n,
        periods,
        slope_variance=variance,
        spurious_fraction=fraction,
        **options,
    )


def warned(experiment):
    return experiment.warnings["replication"].nunique() / experiment.completed


# For each (σ²_β, λ): the table, what it measures, the quantity, and the published values for the
# design of the text and for var(ε) = 0.5, which differ only in Table 8.
CELLS = {
    (0, 0): [
        ("3", "bias", "slope_variance", -0.162, -0.162),
        ("4", "bias", "spurious_fraction", 0.313, 0.313),
    ],
    (0, 0.5): [
        ("3", "bias", "slope_variance", -0.024, -0.024),
        ("5", "rejection", "homogeneity", 0.050, 0.050),
    ],
    (0.25, 0): [
        ("3", "bias", "slope_variance", -0.160, -0.160),
        ("4", "bias", "spurious_fraction", 0.310, 0.310),
        ("7", "rejection", "cointegration", 0.043, 0.043),
    ],
    (0.25, 0.5): [
        ("3", "bias", "slope_variance", -0.019, -0.019),
        ("8", "rejection", "cointegration", 0.903, 0.543),
    ],
}


@study("Trapani's Tables 3 to 8", 1000)
def trapani_tables(replications, n_jobs):
    """The published estimators and tests, `method="trapani"`, do not reproduce the paper.

    The design is that of its section 4, at n = 50 and T = 100 with ρ = θ = 0. The slope variance
    is its bias-corrected estimator, and tests are at 5%. The biases have the paper's signs but are
    much larger, the homogeneity test almost never rejects, and the cointegration test rejects too
    often and has little power. The Bartlett variance of a cointegrated unit is far from zero at
    these bandwidths, and the test's bias term removes most of the signal.

    The last columns try another reading, with var(ε) = 0.5, which the text mentions, and no
    common factors. It comes nearer to Table 3, and no nearer to Tables 5 and 7. Only Table 8
    gives separate figures for that variance. Table 6 is not compared.
    """
    rows = []
    plain = {"common_factors": False, "error_variance": 0.5}
    for seed, ((variance, fraction), cells) in enumerate(CELLS.items()):
        stated, other = (
            run(
                trapani(50, 100, variance, fraction, **options),
                published,
                replications,
                n_jobs,
                seed,
            )
            for options in ({}, plain)
        )
        rows += [
            {
                "Table": table,
                "Quantity": f"{name.replace('_', ' ')}, {measure}",
                "σ²_β": f"{variance:g}",
                "λ": f"{fraction:g}",
                "Paper": paper,
                "Ours": stated.table.loc[name, measure],
                "Paper, var(ε) = 0.5": paper_other,
                "Ours, var(ε) = 0.5, no factors": other.table.loc[name, measure],
                "Failed": len(stated.failures) + len(other.failures),
            }
            for table, measure, name, paper, paper_other in cells
        ]
    return pd.DataFrame(rows).sort_values("Table", kind="stable")


@study("Variogram estimates and the long-lag test on Trapani's design", 1000)
def nonstationary_defaults(replications, n_jobs):
    """The default estimates and test of homogeneity, with `test_cointegration("long-lag")`.

    Tests are at 5%, and the slope's 95% interval is that of `cov_type="clustered"`.
    A rejection rate is a size where σ²_β (homogeneity) or λ (cointegration) is zero, and else a
    power. With k regressors, the bias and coverage are those of the first. "Warned" is the share
    of fits that raise a warning.

    Neither test rejects too often, and the homogeneity test is conservative. λ̂ errs low, the more
    so in shorter panels and with more regressors, where the cointegration test also loses much of
    its power. The interval fails at σ²_β = λ = 0, which the paper's theory excludes; the fit
    warns there, and points to Driscoll-Kraay errors.
    """
    designs = [
        (50, 200, 1, 0, 0),
        (50, 200, 1, 0, 0.5),
        (50, 200, 1, 0, 1),
        (50, 200, 1, 0.5, 0),
        (50, 200, 1, 0.5, 0.5),
        (20, 100, 1, 0, 0.5),
        (20, 100, 1, 0.25, 0),
        (50, 100, 2, 0.25, 0.5),
        (50, 100, 5, 0, 0),
    ]
    rows = []
    for seed, (n, periods, k, variance, fraction) in enumerate(designs, 100):
        design = trapani(n, periods, variance, fraction, n_regressors=k)
        experiment = run(design, variograms, replications, n_jobs, seed)
        table = experiment.table
        rows.append(
            {
                "n, T, k": f"{n}, {periods}, {k}",
                "σ²_β": f"{variance:g}",
                "λ": f"{fraction:g}",
                "Homogeneity rejected": table.loc["homogeneity", "rejection"],
                "Cointegration rejected": table.loc["cointegration", "rejection"],
                "Bias of σ²_β": table.loc["slope_variance", "bias"],
                "Bias of λ": table.loc["spurious_fraction", "bias"],
                "Coverage": table.loc["covers", "mean"],
                "Warned": warned(experiment),
                "Failed": len(experiment.failures),
            }
        )
    return pd.DataFrame(rows)


def staggered(data, rng):
    n, periods = data.index.levshape
    first, last = rng.integers(periods // 4, size=(2, n, 1))
    time = np.arange(periods)
    return data[((time >= first) & (time < periods - last)).ravel()]


def with_regressor(data, x):
    """Swap the regressor, keeping each unit's slope and errors."""
    change = x - grid(data, "x")
    y = grid(data, "y") + np.array(data.attrs["slopes"])[:, None] * change
    return data.assign(y=y.ravel(), x=x.ravel())


def grid(data, column):
    return data[column].to_numpy().reshape(data.index.levshape)


def drifting(data, rng):
    n, periods = data.index.levshape
    trends = np.outer(rng.normal(0.5, 0.25, n), np.arange(periods))
    return with_regressor(data, grid(data, "x") + trends)


def stationary_regressor(data, rng):
    return with_regressor(data, autoregress(np.diff(grid(data, "x"), prepend=0), 0.5))


def endogenous(data, rng):
    return data.assign(y=data["y"] + 0.5 * np.diff(grid(data, "x"), prepend=0).ravel())


def integrated_factor(data, rng):
    n, periods = data.index.levshape
    shock = np.outer(rng.normal(1, 1, n), rng.standard_normal(periods).cumsum())
    return data.assign(y=data["y"] + shock.ravel())


def altered(design, change, seed):
    rng = np.random.default_rng(seed)
    return change(design(seed=rng), rng)


DEPARTURES = {
    "t(4) errors": (100, {"errors": "heavy-tailed"}, None),
    "Unequal variances": (100, {"errors": "heteroskedastic"}, None),
    "ρ = 0.75": (100, {"autocorrelation": 0.75}, None),
    "15% of cells missing": (100, {"missing": 0.15}, None),
    "Staggered starts and ends": (100, {}, staggered),
    "Drifting regressor": (100, {}, drifting),
    "Endogenous regressor": (100, {}, endogenous),
    "ρ = 0.9, T = 200": (200, {"autocorrelation": 0.9}, None),
    "T = 30": (30, {}, None),
    "Stationary regressor": (100, {}, stationary_regressor),
    "Integrated factor in the errors": (100, {}, integrated_factor),
}


@study("Variogram estimates and the long-lag test off Trapani's design", 400)
def nonstationary_departures(replications, n_jobs):
    """One change at a time to Trapani's design, at n = 50 and, unless stated, T = 100.

    The test of cointegration is again the long-lag one, and the interval the clustered one.
    Design A has equal slopes and λ = 0.5; design B has σ²_β = 0.25 and λ = 0. Staggered units
    lose up to a quarter of the periods at each end; drifts are N(0.5, 0.25²) a period; the
    endogenous regressor adds 0.5Δx to the error; the stationary one is AR(1) with coefficient
    0.5; and the integrated factor is a standard random walk with N(1, 1) loadings.

    The tests have the right size in the first seven rows. Endogeneity gives the slope a bias of
    order 1/T, and coverage in A falls to 88%, with no warning. The last four rows mark the
    limits. Errors with ρ = 0.9 make the cointegration test reject too often, and at T = 30 it has
    no power; the fit nearly always warns of both, as it does of a stationary regressor. An
    integrated factor breaks every procedure, and the warning misses it in an eighth to a third of
    the draws.
    """
    rows = []
    for seed, (name, (periods, options, change)) in enumerate(DEPARTURES.items(), 200):
        experiments = []
        for variance, fraction in ((0, 0.5), (0.25, 0)):
            design = trapani(50, periods, variance, fraction, **options)
            if change is not None:
                design = functools.partial(altered, design, change)
            experiments.append(run(design, variograms, replications, n_jobs, seed))
        a, b = (experiment.table for experiment in experiments)
        rows.append(
            {
                "Departure": name,
                "Homogeneity size (A)": a.loc["homogeneity", "rejection"],
                "Homogeneity power (B)": b.loc["homogeneity", "rejection"],
                "Cointegration size (B)": b.loc["cointegration", "rejection"],
                "Cointegration power (A)": a.loc["cointegration", "rejection"],
                "Coverage (A)": a.loc["covers", "mean"],
                "Coverage (B)": b.loc["covers", "mean"],
                "Warned (A)": warned(experiments[0]),
                "Warned (B)": warned(experiments[1]),
                "Failed": sum(len(experiment.failures) for experiment in experiments),
            }
        )
    return pd.DataFrame(rows)


def others(data):
    results = fit(data, cov_type="driscoll-kraay")
    errors = results.unit_params["x"] - np.array(data.attrs["slopes"])
    return {
        "kao": results.test_cointegration("kao"),
        "covers": covers(results),
        "units": (errors.abs() < 1.96 * results.unit_bse["x"]).mean(),
    }


@study("Kao's test, Driscoll-Kraay errors and unit intervals", 400)
def nonstationary_others(replications, n_jobs):
    """Procedures that must be asked for, on Trapani's design at n = 50, T = 100 and equal slopes.

    Kao's test, at 5%, has its null at λ = 1. Its size is near 5% with independent units, and
    conservative with this design's stationary factor. The 95% Driscoll-Kraay interval is nearly
    right at λ = 0, where the default interval fails, and useless at λ = 1, where it warns. "Unit
    coverage" is the share of unit slopes within 1.96 `unit_bse` of the truth; those errors are
    somewhat too small under common factors.
    """
    rows = []
    for seed, (fraction, factors) in enumerate([(0, True), (1, True), (1, False)], 300):
        design = trapani(50, 100, 0, fraction, common_factors=factors)
        experiment = run(design, others, replications, n_jobs, seed)
        table = experiment.table
        rows.append(
            {
                "λ": f"{fraction:g}",
                "Common factors": "yes" if factors else "no",
                "Kao rejects": table.loc["kao", "rejection"],
                "Driscoll-Kraay coverage": table.loc["covers", "mean"],
                "Unit coverage": table.loc["units", "mean"],
                "Warned": warned(experiment),
                "Failed": len(experiment.failures),
            }
        )
    return pd.DataFrame(rows)


def independent_walks(n, periods, k, seed):
    return pfm.simulate.trapani(
        n, periods, spurious_fraction=1, n_regressors=k, common_factors=False, seed=seed
    )


def cointegration_tests(methods, data):
    results = fit(data)
    draws = {"engle-granger": {"replications": 39}}
    return {name: results.test_cointegration(name, **draws.get(name, {})) for name in methods}


@study("Tests of cointegration when every unit is spurious", 200)
def nonstationary_spurious(replications, n_jobs):
    """Rejection rates at 5% on independent Gaussian random walks, with k regressors.

    They are powers for the default and the long-lag test, and sizes for Engle and Granger's,
    whose bootstrap has 39 draws here.
    """
    rows = []
    for seed, size in enumerate([(46, 30, 2), (144, 58, 2), (50, 100, 3)], 400):
        methods = ["low-frequency", "long-lag"]
        if size[1] == 30:
            methods += ["engle-granger", "engle-granger-asymptotic"]
        statistic = functools.partial(cointegration_tests, methods)
        experiment = run(
            functools.partial(independent_walks, *size), statistic, replications, n_jobs, seed
        )
        rates = experiment.table["rejection"].rename({"low-frequency": "default"})
        rates.index = rates.index.str.capitalize().str.replace("granger", "Granger")
        rows.append({"n, T, k": ", ".join(map(str, size)), **rates})
    return pd.DataFrame(rows)


def intervals(data):
    row, truth = {}, data.attrs["params"]
    for label, method in [("default", "variogram"), ("published", "trapani")]:
        results = fit(data, method)
        for name, value, (low, high) in [
            ("σ²_β", truth["slope_variance"], results.conf_int_slope_variance().iloc[0]),
            ("λ", truth["spurious_fraction"], results.conf_int_spurious_fraction()),
        ]:
            row[f"{name}, {label}"] = low <= value <= high
            if label == "default":
                row[f"{name}, width"] = high - low
    return row


@study("Intervals for the slope variance and the spurious fraction", 200)
def nonstationary_intervals(replications, n_jobs):
    """Coverage of 95% intervals on Trapani's design at n = 50 and T = 200, and the default's width.

    The published intervals are his Theorem 7, which assumes σ²_β > 0, and Theorem 8, which
    assumes σ²_β = 0. Both take the bias of his estimators to be negligible.
    """
    rows = []
    for seed, (variance, fraction) in enumerate([(0, 0.5), (0, 1), (0.25, 0), (0.25, 0.5)], 500):
        table = run(
            trapani(50, 200, variance, fraction), intervals, replications, n_jobs, seed
        ).table
        rows.append({"σ²_β": f"{variance:g}", "λ": f"{fraction:g}", **table["mean"]})
    return pd.DataFrame(rows)


@study("The default test of cointegration on Trapani's design", 200)
def nonstationary_low_frequency(replications, n_jobs):
    """Rejection rates at 5% with n = 50 and σ²_β = 0.25: sizes where λ = 0, and else powers.

    The errors' half-life is T/10, the edge of the default's null, at ρ = 0.933 and T = 100.
    """
    rows = []
    designs = [(100, 1, 0, 0), (100, 1, 0, 0.933), (50, 1, 0.5, 0), (100, 2, 0.5, 0)]
    statistic = functools.partial(cointegration_tests, ["low-frequency", "long-lag"])
    for seed, (periods, k, fraction, rho) in enumerate(designs, 600):
        design = trapani(50, periods, 0.25, fraction, n_regressors=k, autocorrelation=rho)
        default, long_lag = run(design, statistic, replications, n_jobs, seed).table["rejection"]
        row = {"T, k": f"{periods}, {k}", "λ": f"{fraction:g}", "ρ": f"{rho:g}"}
        rows.append(row | {"Default": default, "Long lag": long_lag})
    return pd.DataFrame(rows)
