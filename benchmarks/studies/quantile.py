"""Quantile regression: the tables of Chen, Shin and Zheng, and every default interval."""

import functools

import numpy as np
import pandas as pd
from scipy import special

import panelformula as pfm
from panelformula.simulate.draws import autoregress, draw_errors, to_frame
from studies import study
from studies.named import published_fit

DYNAMIC = "y ~ lag(y) + x1 + x2"
TERMS = ("lag(y)", "x1", "x2")
DESIGNS = {
    "normal": {"errors": "normal"},
    "heavy tails": {"errors": "heavy-tailed"},
    "serial correlation": {"errors": "serial"},
    "unequal variances": {"errors": "heteroskedastic"},
    "15% missing": {"errors": "normal", "missing": 0.15},
}
ESTIMATORS = ("two-step", "jackknifed", "CCE", "PCA")
# Their Tables 1 and 2 at N = T = 50, in the order of ESTIMATORS: the biases, then the RMSEs.
PRINTED = {
    (0.25, "lag(y)"): ((1.17, 0.72, 1.99, -0.68), (1.51, 1.67, 2.37, 2.41)),
    (0.25, "x1"): ((2.42, 0.09, 9.81, 10.71), (4.14, 6.03, 11.06, 14.09)),
    (0.25, "x2"): ((2.56, 0.28, 9.76, 8.68), (4.31, 5.84, 11.22, 12.54)),
    (0.5, "lag(y)"): ((-0.10, 0.05, 0.20, -2.36), (0.80, 1.24, 1.07, 3.13)),
    (0.5, "x1"): ((1.21, -0.52, 7.48, 8.37), (3.21, 5.05, 8.75, 11.63)),
    (0.5, "x2"): ((1.35, -0.41, 6.89, 7.59), (3.31, 5.07, 8.19, 11.08)),
}
# Their Table 3 at N = T = 50 and τ = 0.5: size and power.
PRINTED_TESTS = {"lag(y)": (5.5, 96.4), "x1": (6.5, 79.8), "x2": (4.6, 78.2)}


def percent(share):
    return f"{100 * share:.1f}"


def coverage(experiment, prefix, terms=("x",)):
    """Return the share of intervals that cover, over some terms."""
    return percent(experiment.table.loc[[f"{prefix}: {term}" for term in terms], "coverage"].mean())


def rejection(experiment, name):
    return percent(experiment.table.loc[name, "rejection"])


def plain_panel(n_entities=50, n_periods=50, *, errors="normal", missing=0.0, scale=0.0, seed=0):
    """Draw y = x + α_i + (1 + scale·Φ(x))·e, with x an AR(1) that is independent of α_i."""
    rng, shape = np.random.default_rng(seed), (n_entities, n_periods)
    x = autoregress(rng.standard_normal(shape), 0.5)
    noise = (1 + scale * special.ndtr(x)) * draw_errors(rng, shape, errors)
    y = x + rng.standard_normal((n_entities, 1)) + noise
    return to_frame({"y": y, "x": x}, {"x": 1}, rng, missing)


def four_estimators(data):
    def fit(clause):
        return published_fit(f"{DYNAMIC} | {clause} | quantile(0.25, 0.5)", data)

    two_step = fit("factors(2)")
    rival = fit('factors(2, method="regressors")').bias_corrected("jackknife")
    fits = two_step, two_step.bias_corrected("jackknife"), fit("cce()"), rival
    return dict(zip(ESTIMATORS, fits, strict=True))


@functools.cache
def paper_experiment(replications, n_jobs):
    design = pfm.simulate.chen_shin_zheng
    return pfm.monte_carlo(design, four_estimators, replications, n_jobs=n_jobs)


def paper_draws(experiment, estimator, tau, term):
    """Return an estimator's errors and standard errors; the slopes rise by 0.2 per unit of τ."""
    draws = experiment.draws[experiment.draws["name"] == f"{estimator}: {tau}: {term}"]
    errors = draws["estimate"] - draws["truth"] - 0.2 * (tau - 0.5)
    return errors.to_numpy(), draws["std_error"].to_numpy()


@study("Chen, Shin and Zheng (2023), Tables 1 and 2", 1000)
def two_step_accuracy(replications, n_jobs):
    """Their dynamic design, with t(4) errors, N = T = 50 and two factors known.

    Each cell is the published value / ours, times 100. PCA is jackknifed, as in the paper. At the
    median our RMSE is below theirs for both two-step estimators, and their bias is near zero. The
    two-step estimator has the lowest RMSE of the four, as published.

    Our CCE and PCA fits have far less bias in the slopes on x than theirs. In the published design
    the regressors' loadings are independent of the response's, so a missed factor adds noise but
    little bias; making them equal does not give the published table either. So their ranking of
    biases holds only in part: CCE is about as good on x at the median, and PCA is better on x at
    τ = 0.25. There the comparison is blurred, because y is not monotone in u in this design and
    the stated θ(τ) is not quite the quantile slope.
    """
    experiment, rows = paper_experiment(replications, n_jobs), []
    for place, measure in enumerate(("bias", "RMSE")):
        for (tau, term), printed in PRINTED.items():
            row = {"measure": measure, "τ": f"{tau:g}", "term": term}
            for estimator, theirs in zip(ESTIMATORS, printed[place], strict=True):
                errors, _ = paper_draws(experiment, estimator, tau, term)
                ours = np.sqrt(np.mean(errors**2)) if place else errors.mean()
                row[estimator] = f"{theirs:.2f} / {100 * ours:.2f}"
            rows.append(row | {"failed": len(experiment.failures)})
    return pd.DataFrame(rows)


@study("Chen, Shin and Zheng (2023), Table 3", 1000)
def two_step_t_test(replications, n_jobs):
    """Rejections in percent at the 5% level, at the median, on the draws of the study above.

    The power is against θ + 0.2. With the paper's variance, the jackknifed estimate rejects a
    true null about three times as often as published. The default, which combines the influence
    terms of the five fits, is conservative, and still more powerful than published. The paper's
    variance does suit the uncorrected estimate.
    """
    experiment, rows, critical = paper_experiment(replications, n_jobs), [], special.ndtri(0.975)
    for term, (size, power) in PRINTED_TESTS.items():
        plain, plain_se = paper_draws(experiment, "two-step", 0.5, term)
        errors, se = paper_draws(experiment, "jackknifed", 0.5, term)
        rows.append(
            {
                "term": term,
                "two-step size": percent(np.mean(np.abs(plain) > critical * plain_se)),
                "published size": f"{size}",
                "size, their variance": percent(np.mean(np.abs(errors) > critical * plain_se)),
                "default size": percent(np.mean(np.abs(errors) > critical * se)),
                "published power": f"{power}",
                "default power": percent(np.mean(np.abs(errors - 0.2) > critical * se)),
                "failed": len(experiment.failures),
            }
        )
    return pd.DataFrame(rows)


@study("Two-step intervals, off the paper's design", 200)
def two_step_coverage(replications, n_jobs):
    """Coverage of 95% intervals and size of the 5% test, in percent, at N = T = 50.

    The design is that of Chen, Shin and Zheng with `spread=0`, so that the slopes are the same at
    every quantile. Coverage is averaged over the slopes. The model with serially correlated errors
    is static, since the lag would be endogenous; that case lies outside the assumptions of the
    `"robust"` covariance that all rows use, and covers least. The
    simulation error is about 1.5 points.
    """
    rows = []
    for label, options in DESIGNS.items():
        static = options["errors"] == "serial"
        formula = f"{'y ~ x1 + x2' if static else DYNAMIC} | factors(2) | quantile(0.1, 0.5)"

        def statistic(data, formula=formula):
            results = published_fit(formula, data)
            fits = {"plain": results, "jackknifed": results.bias_corrected("jackknife")}
            return fits | {"equal": results.test_equal_slopes()}

        design = functools.partial(
            pfm.simulate.chen_shin_zheng, spread=0, persistence=0 if static else 0.5, **options
        )
        experiment = pfm.monte_carlo(design, statistic, replications, n_jobs=n_jobs)
        row = {"errors": label}
        for name in ("plain", "jackknifed"):
            for tau in (0.1, 0.5):
                row[f"{name}, τ = {tau}"] = coverage(experiment, f"{name}: {tau}", TERMS[static:])
        row["equal slopes: size"] = rejection(experiment, "equal")
        rows.append(row | {"failed": len(experiment.failures)})
    return pd.DataFrame(rows)


STATIC_MODELS = {
    "pooled": ("", plain_panel),
    "fe(entity)": ("| fe(entity)", plain_panel),
    "fe(entity, time)": ("| fe(entity, time)", plain_panel),
    "mean group": ("| mean_group()", plain_panel),
    "CCE": ("| cce()", pfm.simulate.factor_panel),
    "CCE mean group": ("| cce() | mean_group()", pfm.simulate.factor_panel),
}


def static_experiment(clause, design, replications, n_jobs):
    def statistic(data):
        results = published_fit(f"y ~ x {clause} | quantile(0.1, 0.5)", data)
        return {"fit": results, "equal": results.test_equal_slopes()}

    return pfm.monte_carlo(design, statistic, replications, n_jobs=n_jobs)


@study("Static quantile models: intervals and the test of equal slopes", 100)
def quantile_coverage(replications, n_jobs):
    """Each cell is coverage at τ = 0.1 / coverage at τ = 0.5 / size of the test, in percent.

    N = T = 50 unless stated. The CCE rows use `factor_panel` with one factor; the others have an
    AR(1) regressor and independent unit effects. Power is against errors whose scale is 1 + Φ(x)/2.
    The simulation error is 2 to 3 points. The covariance is named: `"clustered"`, with one kernel
    bandwidth, or `"nonparametric"` for mean groups.

    Pooled CCE is the weakest, above all in the tail and with short series. Each of its fits at τ =
    0.1 here warns that a unit has too few observations beyond the quantile.
    """
    cases = DESIGNS | {"N = 200, T = 10": {"n_entities": 200, "n_periods": 10}}
    rows = []
    for model, (clause, design) in STATIC_MODELS.items():
        row, failed = {"model": model}, 0
        for label, options in cases.items():
            run = static_experiment(
                clause, functools.partial(design, **options), replications, n_jobs
            )
            cells = coverage(run, "fit: 0.1"), coverage(run, "fit: 0.5"), rejection(run, "equal")
            row[label], failed = " / ".join(cells), failed + len(run.failures)
        row["power"] = ""
        if design is plain_panel:
            run = static_experiment(
                clause, functools.partial(design, scale=0.5), replications, n_jobs
            )
            row["power"], failed = rejection(run, "equal"), failed + len(run.failures)
        rows.append(row | {"failed": failed})
    return pd.DataFrame(rows)


@study("Dynamic quantile models: the jackknife and the long run", 400)
def dynamic_quantile_coverage(replications, n_jobs):
    """Coverage of 95% intervals in percent, at τ = 0.25 and N = T = 50.

    The design is `factor_panel` with a lag coefficient of 0.5, and one factor in the CCE rows.
    Uncorrected intervals ignore the bias of order 1/T, as their summary says, and the jackknife
    removes most of it. Two jackknifed cases are less reliable, and both warn: pooled CCE, which
    overcorrects with halves this short, and the long run of a mean group, which averages noisy
    ratios. The covariances are named as in the static study, and pooled long runs are plug-in.
    """
    rows = []
    for model in ("fe(entity)", "mean group", "CCE", "CCE mean group"):
        formula = f"y ~ lag(y) + x {STATIC_MODELS[model][0]} | quantile(0.25)"

        def design(seed, model=model):
            count = int("CCE" in model)
            return pfm.simulate.factor_panel(n_factors=count, persistence=0.5, seed=seed)

        def statistic(data, formula=formula):
            results = published_fit(formula, data)
            fits = {"plain": results, "jackknifed": results.bias_corrected("jackknife")}
            method = "mean-of-ratios" if "mean_group" in formula else "plug-in"
            for name, fit in list(fits.items()):
                low, high = fit.long_run(method).conf_int().loc["x"]
                fits[f"{name} long run"] = low <= 2 <= high
            return fits

        experiment = pfm.monte_carlo(design, statistic, replications, n_jobs=n_jobs)
        for name in ("plain", "jackknifed"):
            rows.append(
                {
                    "model": model,
                    "estimate": name,
                    "lag: bias × 100": percent(experiment.table.loc[f"{name}: lag(y)", "bias"]),
                    "lag: coverage": coverage(experiment, name, ["lag(y)"]),
                    "x: coverage": coverage(experiment, name),
                    "long run: coverage": percent(experiment.table.loc[f"{name} long run", "mean"]),
                    "failed": len(experiment.failures),
                }
            )
    return pd.DataFrame(rows)


def scale_factor_r2(data, results):
    scale = np.array(data.attrs["factors"])[:, 2]
    basis = np.column_stack([np.ones(len(scale)), results.factors])
    return 1 - np.var(scale - basis @ np.linalg.lstsq(basis, scale)[0]) / np.var(scale)


@study("Quantile factors", 100)
def quantile_factors(replications, n_jobs):
    """`chen_dolado_gonzalo` at N = T = 100: two factors of the location and one of the scale.

    Three quantile factors recover the scale factor, and three principal components do not. It
    vanishes at the median, where two factors are right. At τ = 0.25 it is near the threshold of
    rank minimisation, which often misses it at this size.
    """

    def recovery(data):
        quantile = pfm.panel('y ~ 0 | factors(3, method="quantile") | quantile(0.25)', data).fit()
        mean = pfm.panel("y ~ 0 | factors(3)", data).fit()
        formula = 'y ~ 0 | factors("auto", method="quantile") | quantile(0.25, 0.5)'
        counts = pfm.panel(formula, data).fit().n_factors
        return {
            "R² of the scale factor, τ = 0.25": scale_factor_r2(data, quantile),
            "R² of the scale factor, principal components": scale_factor_r2(data, mean),
            "share choosing 3 factors at τ = 0.25": counts[0.25] == 3,
            "share choosing 2 factors at τ = 0.5": counts[0.5] == 2,
        }

    design = pfm.simulate.chen_dolado_gonzalo
    experiment = pfm.monte_carlo(design, recovery, replications, n_jobs=n_jobs)
    table = experiment.table[["mean", "mean_se"]].set_axis(["value", "simulation error"], axis=1)
    return table.rename_axis("measure").reset_index().assign(failed=len(experiment.failures))


@study("Slopes beside other factor estimates", 100)
def factor_quantile_coverage(replications, n_jobs):
    """Coverage of the default 95% interval in percent, at τ = 0.25 and N = T = 50.

    The first row is `chen_dolado_gonzalo` with a regressor that loads on a location factor and on
    the scale factor. Its interval is conservative: some periods have almost no noise, and the one
    bandwidth of `"robust"` understates their density. The other rows
    are `factor_panel` with one factor.
    """
    scaled = functools.partial(pfm.simulate.chen_dolado_gonzalo, 50, 50, slope=1)
    shared = pfm.simulate.factor_panel
    cases = [
        ('y ~ x - 1 | factors(3, method="quantile")', scaled),
        ('y ~ x | fe(entity) | factors(1, method="quantile")', shared),
        ('y ~ x | factors(1, method="regressors")', shared),
        ("y ~ x | factors(1) | mean_group()", shared),
    ]
    rows = []
    for formula, design in cases:

        def statistic(data, formula=formula):
            return {"fit": published_fit(f"{formula} | quantile(0.25)", data)}

        experiment = pfm.monte_carlo(design, statistic, replications, n_jobs=n_jobs)
        measures = experiment.table.loc["fit: x"]
        rows.append(
            {
                "formula": formula,
                "bias × 100": f"{100 * measures['bias']:.2f}",
                "RMSE × 100": f"{100 * measures['rmse']:.2f}",
                "coverage": percent(measures["coverage"]),
                "failed": len(experiment.failures),
            }
        )
    return pd.DataFrame(rows)


@study("Bootstrap intervals of quantile fits", 50)
def quantile_bootstrap(replications, n_jobs):
    """Coverage of 95% intervals in percent, from 30 draws of whole units, with T = 10.

    The first two rows have N = 20 and effects that are independent of the regressor, so shrinkage
    adds no bias. The last has N = 50, in a tail where the kernel interval warns. The simulation
    error is about 3 points, so this shows only that none is far too short.
    """
    cases = {
        "fe(entity) | quantile(0.5, penalty=1)": functools.partial(plain_panel, 20, 10),
        "quantile(0.4, 0.5, noncrossing=True)": functools.partial(plain_panel, 20, 10),
        "cce() | quantile(0.1)": functools.partial(pfm.simulate.factor_panel, 50, 10),
    }
    rows = []
    for clauses, design in cases.items():

        def statistic(data, clauses=clauses):
            results = pfm.panel(f"y ~ x | {clauses}", data).fit("bootstrap", replications=30)
            return {"fit": results[0.5] if "noncrossing" in clauses else results}

        experiment = pfm.monte_carlo(design, statistic, replications, n_jobs=n_jobs)
        row = {"clauses": clauses, "coverage": coverage(experiment, "fit")}
        rows.append(row | {"failed": len(experiment.failures)})
    return pd.DataFrame(rows)
