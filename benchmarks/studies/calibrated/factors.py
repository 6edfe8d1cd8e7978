"""Factors on the ragged, heavy-tailed Penn World Table, and counting them on real panels."""

import functools
import warnings

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.numerics.parallel import parallel_map
from studies import study
from studies.calibrated import designs


@functools.cache
def growth() -> pd.DataFrame:
    """Return each country's growth of real GDP, as ``y``."""
    output = pfm.datasets.load("pwt").set_index(["isocode", "year"])["rgdpna"].sort_index()
    return np.log(output).groupby("isocode").diff().dropna().to_frame("y")


def quiet_fit(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfm.PanelWarning)
        return pfm.panel(formula, data).fit(**options)


def held_out_error(formula: str, rng) -> float:
    """Return the sum of squared errors on a random tenth of the cells."""
    data = growth()
    hidden = rng.random(len(data)) < 0.1
    errors = quiet_fit(formula, data[~hidden]).predict(data[hidden]) - data["y"][hidden]
    return float(np.mean(errors**2))


@study("Factors of growth in the Penn World Table", replications=10)
def growth_factors(replications, n_jobs):
    """The model is `y ~ 1 | fe(entity) | factors(r)` for the growth of real GDP. R² is that of the
    median country's growth on the factors. The error is the root mean square on a random tenth
    of the cells, held out of the fit, as a multiple of that of two-way fixed effects.
    """

    def error(formula):
        run = functools.partial(held_out_error, formula)
        records = parallel_map(run, replications, seed=0, n_jobs=n_jobs)
        return np.sqrt(np.mean([record.value for record in records]))

    median, yardstick = growth()["y"].groupby("year").median(), error("y ~ 1 | fe(entity, time)")
    rows = []
    for count in (1, 2, 3):
        row = {"factors": count}
        for name, option in {"default": "", "least squares": ', method="least-squares"'}.items():
            formula = f"y ~ 1 | fe(entity) | factors({count}{option})"
            series = quiet_fit(formula, growth()).factors.assign(constant=1.0)
            unexplained = np.linalg.lstsq(series, median)[1][0]
            row[f"R², {name}"] = 1 - unexplained / (median.var(ddof=0) * len(median))
            row[f"error, {name}"] = error(formula) / yardstick
        rows.append(row)
    return pd.DataFrame(rows)


@functools.cache
def growth_truth(method: str):
    """Return the entity effects plus the factors' part, that part alone, and the residuals."""
    fit = quiet_fit(f'y ~ 1 | fe(entity) | factors(2, method="{method}")', growth())
    common = (fit.loadings @ fit.factors.T).stack().reindex(fit.resid.index)
    return fit.fittedvalues, common, fit.resid


def draw_growth(method: str, errors: str, rng) -> pd.DataFrame:
    fitted, common, resid = growth_truth(method)
    noise, shocks = [], []
    for _, own in resid.groupby(level=0, sort=False):
        steps = rng.normal(0, 0.03 * np.sqrt(0.75), len(own) + 20)
        noise.append(np.convolve(steps, 0.5 ** np.arange(21), "valid"))
        shocks.append(np.roll(own.to_numpy(), rng.integers(len(own))) * rng.choice([-1, 1]))
    error = np.concatenate(shocks)
    if errors == "normal":
        error = rng.normal(0, resid.std(), len(resid))
    x = common + np.concatenate(noise)
    return pd.DataFrame({"x": x, "y": x + fitted + error})


def growth_intervals(method: str, errors: str, rng) -> dict:
    data = draw_growth(method, errors, rng)
    mean = quiet_fit("y ~ x | fe(entity) | factors(2)", data)
    is_robust = mean._estimate.robust_factors
    warns = any("Discounting outliers" in note.text for note in mean._estimate.notes)
    # The default's first step is that same fit, so its choice need not be made twice.
    chosen = "robust" if is_robust else "least-squares"
    formula = f'y ~ x | fe(entity) | factors(2, method="{chosen}") | quantile(0.1, 0.5)'
    quantiles = quiet_fit(formula, data)
    fits = {"mean": mean, "τ = 0.1": quantiles[0.1], "τ = 0.5": quantiles[0.5]}
    return {
        name: (is_robust, warns, fit.params["x"] - 1, *(fit.conf_int().loc["x"] - 1))
        for name, fit in fits.items()
    }


@study("Intervals with two factors on the Penn World Table's missing cells", replications=100)
def growth_factor_coverage(replications, n_jobs):
    """The truth is a fit of `fe(entity) | factors(2)` to growth, by either method. The regressor
    is its common component plus AR(0.5) noise of deviation 0.03, and has a slope of one. Errors
    are each country's own residuals, rotated in time and given a random sign, or else normal
    with one variance. All fits and 95% intervals are the defaults. The warning is that
    discounting outliers changes the slope.
    """
    rows = []
    for method, errors in (("robust", "own"), ("least-squares", "own"), ("robust", "normal")):
        run = functools.partial(growth_intervals, method, errors)
        records = parallel_map(run, replications, seed=0, n_jobs=n_jobs)
        for name in records[0].value:
            rows_drawn = np.array([record.value[name] for record in records])
            is_robust, warns, bias, low, high = rows_drawn.T
            rows.append(
                {
                    "true factors": method,
                    "errors": errors,
                    "fit": name,
                    "share robust": is_robust.mean(),
                    "share warned": warns.mean(),
                    "bias": bias.mean(),
                    "coverage": np.mean((low <= 0) & (high >= 0)),
                    "width": np.mean(high - low),
                }
            )
    return pd.DataFrame(rows)


def count_on_panel(name: str, panel) -> list[int]:
    clauses = [f"fe(entity, time) | factors(auto{option})" for option in ("", ", criterion=ic1")]
    return [designs.fit(name, clause, panel, cov_type="clustered").n_factors for clause in clauses]


def count_on_design(options: dict, rng) -> list[int]:
    data = pfm.simulate.kapetanios_serlenga_shin(**options, seed=rng)
    formulas = [f"y ~ x - 1 | factors(auto{option})" for option in ("", ", criterion=ic1")]
    return [quiet_fit(formula, data, cov_type="clustered").n_factors for formula in formulas]


@study("Counting factors", replications=100)
def factor_counts(replications, n_jobs):
    """The share of draws in which `factors("auto")` finds the true number. The calibrated designs
    have two-way effects. The others are those of Kapetanios, Serlenga and Shin (2023), with
    N = T.
    """
    runs = {}
    for name in ("cigar", "parity", "produc"):
        for count in (0, 2):
            truth = designs.process(name, "fe(entity, time)" + " | factors(2)" * bool(count))
            statistic = functools.partial(count_on_panel, name)
            runs[name, count] = designs.replicate(truth, statistic, replications, n_jobs)
    for size, experiment, rho in ((20, 1, 0), (30, 3, 0), (50, 2, 0), (30, 4, 0.5), (50, 1, 0.5)):
        options = {"n_entities": size, "n_periods": size}
        options |= {"experiment": experiment, "autocorrelation": rho}
        name = f"experiment {experiment}, N = {size}, AR({rho})"
        run = functools.partial(count_on_design, options)
        runs[name, 2] = parallel_map(run, replications, seed=0, n_jobs=n_jobs)
    rows = []
    for (name, count), records in runs.items():
        default, published = np.mean([np.equal(record.value, count) for record in records], axis=0)
        rows.append({"design": name, "factors": count, "default": default, '"ic1"': published})
    return pd.DataFrame(rows)
