"""Studies of the mean regressions."""

import functools
import warnings

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.simulate import factor_panel, kapetanios_serlenga_shin
from studies import study
from studies.named import published_fit

ESTIMATORS = {
    "CCEP": "y ~ x | cce()",
    "CCEMG": "y ~ x | cce() | mean_group()",
    "FE": "y ~ x | fe(entity, time)",
    "FEMG": "y ~ x | fe(entity, time) | mean_group()",
}
PC = 'y ~ x - 1 | factors("auto", max_factors=4)'

# (experiment, N = T): bias and RMSE of CCEP, CCEMG, FE, FEMG and PC in their Tables 1 to 4.
PRINTED_ACCURACY = {
    (1, 50): [(.0001, .0347), (.0002, .0343), (-.0017, .0798), (-.0002, .0749), (.0002, .0346)],
    (1, 100): [(-.0004, .0224), (-.0004, .0222), (-.0004, .0544), (-.0007, .0489), (-.0008, .0229)],
    (2, 50): [(-.0010, .0668), (.0001, .0555), (-.0018, .0778), (-.0036, .0716), (.0008, .0370)],
    (2, 100): [(-.0001, .0474), (.0005, .0384), (-.0010, .0537), (.0009, .0502), (.0008, .0231)],
    (3, 50): [(.0287, .0465), (.0274, .0450), (.6571, .6599), (.5344, .5373), (-.0019, .0362)],
    (3, 100): [(.0152, .0273), (.0149, .0269), (.6625, .6639), (.5379, .5393), (-.0016, .0233)],
    (4, 50): [(.4880, .4949), (.3458, .3511), (.6608, .6636), (.5398, .5427), (-.0008, .0350)],
    (4, 100): [(.4873, .4906), (.3396, .3421), (.6618, .6632), (.5377, .5392), (-.0009, .0232)],
}  # fmt: skip

# (experiment, N = T, autocorrelation): rejection rates of (24) and (25) in their Tables 5 to 8.
PRINTED_REJECTION = {
    (1, 50, 0): (.061, .076), (1, 100, 0): (.063, .068),
    (2, 50, 0): (.061, .074), (2, 100, 0): (.057, .052),
    (1, 50, .5): (.068, .068), (1, 100, .5): (.049, .053),
    (2, 50, .5): (.064, .078), (2, 100, .5): (.068, .051),
}  # fmt: skip

STRESSES = {
    "normal": {},
    "t(4)": {"errors": "heavy-tailed"},
    "AR(0.5)": {"errors": "serial"},
    "unequal": {"errors": "heteroskedastic"},
    "15% missing": {"missing": 0.15},
}


def measure(design, statistic, replications, n_jobs):
    experiment = pfm.monte_carlo(design, statistic, replications, seed=2023, n_jobs=n_jobs)
    return experiment.table, len(experiment.failures)


def all_estimators(data):
    factors = published_fit(PC, data)
    fits = {name: published_fit(formula, data) for name, formula in ESTIMATORS.items()}
    tests = {
        kind: factors.test_loadings_correlation(kind) for kind in ("nonparametric", "clustered")
    }
    return fits | tests | {"PC": factors.bias_corrected()}


@functools.cache
def experiment_table(experiment, size, autocorrelation, replications, n_jobs):
    design = functools.partial(
        kapetanios_serlenga_shin, size, size, experiment=experiment, autocorrelation=autocorrelation
    )
    return measure(design, all_estimators, replications // (size // 50), n_jobs)


@study("Kapetanios, Serlenga and Shin (2023), Tables 1 to 4", 1000)
def mean_accuracy(replications, n_jobs):
    """Bias / RMSE of pooled and mean-group CCE, pooled and mean-group two-way fixed effects,
    and the bias-corrected fit with factors (PC), whose number IC₁ chooses out of at most four.
    Cells with N = T = 100 use half of the replications. The simulation error of an RMSE is 2% to
    3% of it, here and in the paper. In experiment 3 the regressor's loadings have mean (1, 2): the
    published (2, 1) does not give the published table.

    The tables agree. The widest gaps, about 2.5 simulation errors of the difference, are at
    N = T = 50: the RMSE of mean-group CCE in experiment 2, and the biases in experiment 3. The
    experiments share their random draws, so their errors are correlated.
    """
    rows = []
    for (experiment, size), printed in PRINTED_ACCURACY.items():
        table, failed = experiment_table(experiment, size, 0, replications, n_jobs)
        names = [*ESTIMATORS, "PC"]
        ours = [tuple(table.loc[f"{name}: x", ["bias", "rmse"]]) for name in names]
        for source, cells in (("paper", printed), ("ours", ours)):
            shown = {n: f"{b:.4f} / {r:.4f}" for n, (b, r) in zip(names, cells, strict=True)}
            lost = {"failed": failed if source == "ours" else ""}
            rows.append({"experiment": experiment, "N = T": size, "": source} | shown | lost)
    return pd.DataFrame(rows)


@study("Kapetanios, Serlenga and Shin (2023), Tables 5 to 8", 1000)
def mean_loadings_test(replications, n_jobs):
    """Rejection rates of `test_loadings_correlation`, nonparametric and clustered: size
    in experiments 1 and 2, power in 3 and 4. The last columns give the coverage of our default 95%
    intervals. Cells with N = T = 100 use half of the replications, and the power cells with serial
    correlation a fifth of those. The simulation error of a size is 0.008 to 0.011.
    """
    rows = []
    for autocorrelation in (0, 0.5):
        for experiment, size in PRINTED_ACCURACY:
            count = replications // 5 if autocorrelation and experiment > 2 else replications
            table, failed = experiment_table(experiment, size, autocorrelation, count, n_jobs)
            printed = PRINTED_REJECTION.get((experiment, size, autocorrelation), (1.0, 1.0))
            rows.append(
                {
                    "experiment": experiment,
                    "N = T": size,
                    "AR": f"{autocorrelation:g}",
                    "nonparametric, paper": printed[0],
                    "nonparametric, ours": table.loc["nonparametric", "rejection"],
                    "clustered, paper": printed[1],
                    "clustered, ours": table.loc["clustered", "rejection"],
                    "FE covers": table.loc["FE: x", "coverage"],
                    "PC covers": table.loc["PC: x", "coverage"],
                    "failed": failed,
                }
            )
    return pd.DataFrame(rows)


def fit_formula(formula, data, corrected=False, long_run=False, **options):
    results = published_fit(formula, data, **options)
    if corrected:
        results = results.bias_corrected("analytical" if "factors" in formula else "jackknife")
    if not long_run:
        return results
    truth = data.attrs["params"]
    truth["x"] /= 1 - truth["lag(y)"]
    return results.long_run("plug-in")


STATIC, DYNAMIC = "y ~ x", "y ~ lag(y) + x"
ADDITIVE = {"n_factors": 0, "time_effects": True}
VARIED, PERSISTENT = {"slope_variance": 0.04}, {"persistence": 0.5}
INTERVALS = [
    (f"{STATIC} | fe(entity, time)", ADDITIVE, {}),
    (f"{STATIC} | fe(entity, time)", ADDITIVE, {"cov_type": "driscoll-kraay"}),
    (f"{STATIC} | fe(entity, time) | mean_group()", ADDITIVE | VARIED, {}),
    (f"{STATIC} | cce()", {}, {}),
    (f"{STATIC} | cce() | mean_group()", VARIED, {}),
    (f"{STATIC} | fe(entity) | factors(1)", {}, {}),
    (f"{STATIC} | fe(entity) | factors(1)", {}, {"corrected": True}),
    (f"{STATIC} | factors(1) | mean_group()", VARIED, {}),
    (f"{DYNAMIC} | fe(entity, time)", ADDITIVE | PERSISTENT, {}),
    (f"{DYNAMIC} | fe(entity, time)", ADDITIVE | PERSISTENT, {"corrected": True}),
    (f"{DYNAMIC} | fe(entity, time)", ADDITIVE | PERSISTENT, {"corrected": True, "long_run": True}),
    (f"{DYNAMIC} | cce() | mean_group()", PERSISTENT | VARIED, {}),
    (f"{DYNAMIC} | cce() | mean_group()", PERSISTENT | VARIED, {"corrected": True}),
    (f"{DYNAMIC} | fe(entity) | factors(1)", PERSISTENT, {"corrected": True}),
]


@study("Coverage of the published intervals", 300)
def mean_coverage(replications, n_jobs):
    """Coverage of 95% intervals on `factor_panel` at N = T = 50, for the slope on x or, in dynamic
    models, on the lag (0.5); the simulation error is 0.013. Serially correlated errors make a
    lagged response endogenous, so dynamic models are not run with them. Uncorrected dynamic
    fits are biased by order 1/T and do not cover; their summaries say so, and point to
    `bias_corrected()`. The covariance is clustered, or nonparametric for CCE and mean groups; the
    correction is analytical with factors, and else the half-panel jackknife. After `cce()` with
    lags the halves are short for the coefficients that each unit fits, so it overcorrects.
    """
    rows = []
    for formula, design, options in INTERVALS:
        variant = [value if key == "cov_type" else key for key, value in options.items()]
        row, failures = {"formula": f"`{formula}`", "variant": ", ".join(variant)}, 0
        term = "lag(y)" if "lag" in formula and "long_run" not in options else "x"
        for name, stress in STRESSES.items():
            row[name] = np.nan
            if "lag" not in formula or name != "AR(0.5)":
                table, failed = measure(
                    functools.partial(factor_panel, **design, **stress),
                    functools.partial(fit_formula, formula, **options),
                    replications,
                    n_jobs,
                )
                row[name], failures = table.loc[term, "coverage"], failures + failed
        rows.append(row | {"failed": failures})
    return pd.DataFrame(rows)


def unequal_variances(n_entities, n_periods, missing=0.0, *, seed):
    """Draw a panel whose error variances, by unit and by period, go with the regressor."""
    rng = np.random.default_rng(seed)
    loadings, factor = rng.normal(1, 0.5, (n_entities, 1)), rng.normal(1, 0.5, n_periods)
    noisy_unit, noisy_period = rng.random((n_entities, 1)) < 0.5, rng.random(n_periods) < 0.5
    x = (2 * noisy_unit - 1) * factor + loadings * (2 * noisy_period - 1)
    x += 0.5 * rng.standard_normal(x.shape)
    spread = np.sqrt(0.1 + noisy_unit + noisy_period)
    y = x + loadings * factor + spread * rng.standard_normal(x.shape)
    return pfm.simulate.draws.to_frame({"y": y, "x": x}, {"x": 1}, rng, missing)


def draw_for(formula, size, missing):
    if "lag" not in formula:
        return functools.partial(unequal_variances, *size, missing)
    count = int("factors" in formula or "cce" in formula)
    return functools.partial(factor_panel, *size, n_factors=count, persistence=0.5, missing=missing)


CORRECTIONS = [
    ("y ~ x - 1 | factors(1)", "analytical", (40, 120), 0),
    ("y ~ x - 1 | factors(1)", "analytical", (120, 40), 0),
    ("y ~ x - 1 | factors(1)", "analytical", (60, 60), 0.15),
    ("y ~ x - 1 | factors(1)", "jackknife", (60, 60), 0),
    (f"{DYNAMIC} | fe(entity) | factors(1)", "analytical", (60, 30), 0),
    (f"{DYNAMIC} | fe(entity) | factors(1)", "analytical", (60, 30), 0.15),
    (f"{DYNAMIC} | fe(entity) | factors(1)", "jackknife", (60, 30), 0),
    (f"{DYNAMIC} | fe(entity)", "analytical", (60, 20), 0),
    (f"{DYNAMIC} | fe(entity)", "jackknife", (60, 20), 0),
    (f"{DYNAMIC} | fe(entity)", "jackknife", (60, 20), 0.15),
    (f"{DYNAMIC} | mean_group()", "jackknife", (60, 30), 0),
    (f"{DYNAMIC} | cce()", "jackknife", (60, 60), 0),
    (f"{DYNAMIC} | cce() | mean_group()", "jackknife", (60, 60), 0),
    (f"{DYNAMIC} | factors(1) | mean_group()", "jackknife", (60, 30), 0),
]


def before_and_after(formula, method, data):
    results = published_fit(formula, data)
    return {"before": results, "after": results.bias_corrected(method)}


@study("Bias corrections", 300)
def mean_bias_corrections(replications, n_jobs):
    """Bias of the slope (static designs, where the error variance differs by unit and period and
    goes with the regressor) or of the coefficient 0.5 on the lag (`factor_panel`), before and
    after the correction, with the coverage of its published 95% interval. Every correction
    removes over half of the bias. What is left can still pull coverage below 88%: the analytical
    correction warns when it exceeds a standard error, and the jackknife when its halves are short.
    """
    rows = []
    for formula, method, size, missing in CORRECTIONS:
        statistic = functools.partial(before_and_after, formula, method)
        table, failed = measure(draw_for(formula, size, missing), statistic, replications, n_jobs)
        term = "lag(y)" if "lag" in formula else "x"
        before, after = table.loc[f"before: {term}"], table.loc[f"after: {term}"]
        rows.append(
            {
                "formula": f"`{formula}`",
                "method": method,
                "N × T": f"{size[0]} × {size[1]}" + (", 15% missing" if missing else ""),
                "before": f"{before['bias']:.4f}",
                "after": f"{after['bias']:.4f}",
                "simulation error": f"{after['bias_se']:.4f}",
                "coverage": after["coverage"],
                "failed": failed,
            }
        )
    return pd.DataFrame(rows)


def hausman_tests(data):
    results = pfm.panel("y ~ x | fe(entity, time)", data).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfm.InferenceWarning)
        return {
            "westerlund": results.test_additive_effects("westerlund"),
            "bai": results.test_additive_effects("bai", n_factors=2),
            "loadings": results.test_loadings_correlation("clustered", n_factors=2),
        }


@study("Tests against two-way fixed effects", 400)
def mean_hausman_tests(replications, n_jobs):
    """Rejection rates at 5% at N = T = 50, with two factors in the rival fit. Two-way fixed effects
    are consistent with additive effects (`factor_panel`) and in experiment 1 of Kapetanios,
    Serlenga and Shin, and inconsistent in their experiment 3. Bai's statistic subtracts two nearly
    equal variances; its rate is over the draws in which the difference is positive.
    """
    designs = {
        "additive": functools.partial(factor_panel, **ADDITIVE),
        "uncorrelated loadings": functools.partial(kapetanios_serlenga_shin, experiment=1),
    }
    cells = [(d, s) for d in designs for s in STRESSES] + [("correlated loadings", "normal")]
    designs["correlated loadings"] = functools.partial(kapetanios_serlenga_shin, experiment=3)
    rows = []
    for design, stress in cells:
        drawn = functools.partial(designs[design], **STRESSES[stress])
        table, failed = measure(drawn, hausman_tests, replications, n_jobs)
        rates = table["rejection"].to_dict()
        undefined = {"bai undefined": int(table.loc["bai", "undefined"]), "failed": failed}
        rows.append({"design": design, "errors": stress} | rates | undefined)
    return pd.DataFrame(rows)


def ragged_with_constants(pattern, spread, seed):
    """Draw a one-factor panel whose units have constants with standard deviation ``spread``."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(40 * 30), 30)
    factor = rng.normal(size=30)[time]
    x, errors = (
        rng.normal(0, spread, 40)[unit] + rng.normal(1, 0.5, 40)[unit] * factor + noise
        for noise in rng.normal(size=(2, len(unit)))
    )
    first, last = rng.integers(-10, 12, 40)[unit], rng.integers(21, 39, 40)[unit]
    kept = rng.random(len(unit)) > 0.1 if pattern == "holes" else (first <= time) & (time <= last)
    return pd.DataFrame({"unit": unit, "time": time, "x": x, "y": x + errors})[kept]


@study("Cross-section averages on ragged panels", 400)
def mean_ragged_cce(replications, n_jobs):
    """Pooled CCE with plain and with balanced averages, for a slope of 1, N = 40 and T = 30. A
    tenth of the cells are missing at random, or units enter and leave at their own dates. The
    spread is the standard deviation of the units' constants, in those of the errors. "Warned" is
    the share of the plain fits that point to `balance=True`.
    """
    rows = []
    for pattern in ("holes", "entry and exit"):
        for spread in (0, 3, 10):
            draws = []
            for seed in range(replications):
                data, draw = ragged_with_constants(pattern, spread, seed), {}
                with warnings.catch_warnings(record=True, action="always") as caught:
                    for name, option in (("plain", ""), ("balanced", "balance=True")):
                        fit = pfm.panel(f"y ~ x | cce({option})", data, "unit", "time").fit()
                        low, high = fit.conf_int().loc["x"]
                        draw |= {name: fit.params["x"], f"{name} coverage": low < 1 < high}
                draws.append(draw | {"warned": any("balance=" in str(w.message) for w in caught)})
            rows.append({"missing": pattern, "spread": spread, **pd.DataFrame(draws).mean()})
    return pd.DataFrame(rows)
