"""Long memory with treatment dummies, common regressors and errors like those of real panels."""

import functools
import warnings

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.diagnostics.slope_lm import gls_lm_verdict
from panelformula.diagnostics.slope_sample import slope_sample
from panelformula.diagnostics.slope_scores import score_products
from panelformula.long_memory.tested import whitened_regression
from studies import study
from studies.long_memory.thesis import NORMAL, accuracy, percent, run, unit_coverage

#: Each panel's response, regressor, index and number of factors.
REAL = {
    "cigar": ("log(sales)", "log(price / cpi)", "state", "year", 2),
    "produc": ("log(gsp)", "log(emp)", "state", "year", 1),
    "parity": ("ls", "ld", "country", "time", 1),
    "pwt": ("diff(log(rgdpna))", "lag(csh_i)", "isocode", "year", 2),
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
    results = pfm.panel("y ~ x + D | long_memory()", data).fit("clustered")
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
def real_fit(name, has_regressor):
    """Return a real panel's default fit, with or without its regressor, and the fit's shocks."""
    response, regressor, entity, time, n_factors = REAL[name]
    data = pfm.datasets.load(name)
    data = data[data[entity] != "ATG"]  # Antigua has a gap
    terms = f"{response} ~ {regressor if has_regressor else 1}"
    with warnings.catch_warnings(action="ignore", category=pfm.PanelWarning):
        results = pfm.panel(
            f"{terms} | long_memory(n_factors={n_factors})", data, entity, time
        ).fit()
    return results, pfm.fracdiff(results.resid, results.params["memory"])


def like_real(name, *, drawn_x=False, fault=None, seed=0):
    """The real fit with random signs on its shocks; ``fault`` makes one test's null false."""
    rng, (results, shocks) = np.random.default_rng(seed), real_fit(name, not drawn_x)
    memory, fitted, panel = results.params["memory"], results.fittedvalues, results._estimate.panel
    typical, units = shocks.abs().median(), shocks.index.codes[0]
    if drawn_x:
        common = (results.loadings @ results.factors.T).stack().reindex(fitted.index)
        noise = 1.5 * typical * pd.Series(rng.standard_normal(len(shocks)), shocks.index)
        x, slope = common + pfm.fracdiff(noise, -memory), 1
        fitted = fitted + x
    else:
        x, slope = pd.Series(panel.x[0][panel.mask], fitted.index), results.params.iloc[0]
    shocks = shocks * rng.choice([-1, 1], len(shocks))
    if fault == "dependence":
        loadings, factor = (
            rng.standard_normal(panel.n_entities),
            rng.standard_normal(panel.n_periods),
        )
        shocks += typical * loadings[units] * factor[shocks.index.codes[1]]
    if fault == "slopes":
        fitted = fitted + slope / 2 * rng.standard_normal(panel.n_entities)[units] * x
    data = pd.DataFrame({"x": x, "y": fitted + pfm.fracdiff(shocks, -memory)})
    data.attrs["params"] = {"x": slope, "memory": memory}
    return data


def equal_slopes(results):
    """Return the default test without its detectable spread, which takes most of its time."""
    whitened = whitened_regression(results._estimate)
    units = slope_sample(whitened)
    return gls_lm_verdict(whitened, units, score_products(units), seed=0)


TESTS = {
    "dependence": lambda results: results.test_cross_dependence(),
    "serial": lambda results: results.test_serial_correlation(),
    "memories": lambda results: results.test_equal_memory(),
    "slopes": equal_slopes,
}


def intervals_and_tests(data, options, fault):
    """Return one test if its null is false, and otherwise all tests and intervals."""
    results = pfm.panel(f"y ~ x | long_memory({options})", data).fit()
    if fault:
        return {fault: TESTS[fault](results)}
    found = {"fit": results} | {name: test(results) for name, test in TESTS.items()}
    for term, truth in data.attrs["params"].items():
        found[f"width {term}"] = results.conf_int().loc[term].diff().iloc[1]
        found[f"units {term}"] = unit_coverage(results, term, truth)
    return found


def residual_cells():
    """Yield each row's label, design, options, false null, and share of the replications."""

    def real(name, share, fault=None, drawn_x=False):
        design = functools.partial(like_real, name, drawn_x=drawn_x, fault=fault)
        options = f"n_factors={REAL[name][-1]}"
        if REAL[name][-1] > 1:
            options += f", method={'robust' if drawn_x else 'least-squares'!r}"
        label = name + ", drawn x" * drawn_x
        label += {"dependence": ", one more factor", "slopes": ", unequal slopes"}.get(fault, "")
        return label, design, options, fault, share

    def thesis(label, fault=None, **design):
        draw = functools.partial(pfm.simulate.ergemen_velasco, 20, 100, regressor_memory=1)
        return label, functools.partial(draw, factor_memory=1, **design), "", fault, 1 / 3

    yield from (real(name, 1) for name in REAL)
    yield real("parity", 1, drawn_x=True)
    yield from (real(name, 1 / 3, drawn_x=True) for name in ("cigar", "pwt"))
    for fault in ("dependence", "slopes"):
        yield from (real(name, 1 / 3, fault) for name in ("produc", "parity"))
    yield thesis("Table 1.4, AR(1) of 0.3", "serial", autocorrelation=0.3)
    yield thesis("Table 1.4, δ from 0.3 to 0.9", "memories", memory_spread=0.3)


def residual_row(seed, cell, replications, n_jobs):
    label, design, options, fault, share = cell
    statistic = functools.partial(intervals_and_tests, options=options, fault=fault)
    draws = round(share * replications)
    table, failed = run(design, statistic, draws, n_jobs, seed)
    row = {"design": label, "draws": draws}
    row |= {name: percent(table["rejection"].get(name)) for name in TESTS}
    for name, term in (("memory", "memory"), ("slope", "x")):
        row[f"{name}: coverage (width)"] = row[f"units' {name}"] = ""
        if not fault:
            coverage, width = (
                table.loc[f"fit: {term}", "coverage"],
                table.loc[f"width {term}", "mean"],
            )
            row[f"{name}: coverage (width)"] = f"{percent(coverage)} ({width:.2f})"
            row[f"units' {name}"] = percent(table.loc[f"units {term}", "mean"])
    return row | {"failed": failed}


@study("Long-memory tests and intervals on designs calibrated to real panels", 300)
def memory_residual_tests(replications, n_jobs):
    """Rejections (%) of the default 5% tests, and coverage (%) of the default 95% intervals.

    The model is `y ~ x | long_memory()`, with two factors on cigar and pwt. A design takes that
    fit to the real panel as the truth, with its regressor, missing cells and factors, and gives
    its shocks random signs, which keeps their volatility. A "drawn x" is the response's common
    component plus noise, so it is nearly collinear with the factors. With two factors, `method`
    names the kind that the default mostly chooses on that design, to save fitting both.

    The first seven rows give size, and the rest power. The added factor has standard normal
    loadings, and shocks whose standard deviation is the median absolute shock. Unequal slopes
    have a standard deviation of half the slope. The design of Table 1.4 has N = 20, T = 100,
    δ = 0.6 and ϱ = 1. A rate of 5% has a simulation error of 1.3 points in 300 draws, and of
    2.2 in 100.

    Every test rejects a true null less than 10% of the time; that of equal memories is
    conservative on the short panels. Three intervals cover just under 90%: those of the units'
    own memories on cigar and pwt, and the slope of the drawn x on pwt.
    """
    cells = enumerate(residual_cells())
    return pd.DataFrame([residual_row(seed, cell, replications, n_jobs) for seed, cell in cells])
