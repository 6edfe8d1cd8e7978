"""The pooled mean group, the other long-run estimators, and the options of the mean group."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.calibration.refit import on_panel
from panelformula.inference.long_run import WEAK_ADJUSTMENT
from panelformula.numerics.parallel import parallel_map
from studies import study
from studies.calibrated import designs

ARDL = "y ~ lag(y) + x + lag(x)"
PMG = "pooled_mean_group()"
#: Fewer than the default 499, to save time. The errors are then a little noisier.
DRAWS = 199


@dataclass(frozen=True)
class ErrorCorrection:
    """Δy = φ_i(y₋₁ − θ_i·x₋₁) + δ_i·Δx + γ_i·f + e, for 30 units whose x is a random walk."""

    name: str
    n_periods: int
    persistence: float | None  # of the factor; None for no factor
    in_regressor: bool = True
    late_entry: int = 0
    speeds: tuple[float, float] = (-0.6, -0.2)  # the range of φ_i
    spread: float = 0.0  # of θ_i, which rises with the speed of adjustment

    @property
    def shocks(self):
        return "cce() |" if self.persistence is not None and self.in_regressor else ""

    def __call__(self, rng, n_units=30, burn=50):
        length, column = self.n_periods + 1 + burn, (n_units, 1)
        factor = np.zeros(length)
        if (rho := self.persistence) is not None:
            innovations = rng.normal(size=length) * (np.sqrt(1 - rho**2) or 1)
            for now in range(1, length):
                factor[now] = rho * factor[now - 1] + innovations[now]
        x = rng.normal(size=(n_units, length)).cumsum(axis=1)
        x += self.in_regressor * rng.normal(1, 0.5, column) * factor
        errors = rng.normal(size=x.shape) * np.sqrt(rng.uniform(0.5, 1.5, column))
        errors += rng.normal(1, 0.5, column) * factor
        phi, delta = rng.uniform(*self.speeds, n_units), rng.uniform(0, 1, n_units)
        theta = 1 + self.spread * (-0.4 - phi) / 0.2
        y = theta[:, None] * x
        for now in range(1, length):
            gap, change = y[:, now - 1] - theta * x[:, now - 1], x[:, now] - x[:, now - 1]
            y[:, now] = y[:, now - 1] + phi * gap + delta * change + errors[:, now]
        entry = burn + rng.integers(self.late_entry + 1, size=column) * (rng.random(column) < 0.5)
        return _frame(y, x)[(np.arange(length) >= entry).ravel()]


DESIGNS = (
    ErrorCorrection("no factor, T = 30", 30, None),
    ErrorCorrection("factor in the errors only, T = 30", 30, 0.0, in_regressor=False),
    ErrorCorrection("stationary factor, T = 30", 30, 0.6),
    ErrorCorrection("integrated factor, T = 30", 30, 1.0),
    ErrorCorrection("integrated factor, T = 35 to 50", 50, 1.0, late_entry=15),
)


def _frame(y, x, **others):
    index = pd.MultiIndex.from_product(map(range, y.shape), names=["unit", "period"])
    columns = {"y": y, "x": x, **others}
    return pd.DataFrame({name: grid.ravel() for name, grid in columns.items()}, index)


def _interval(results, term, truth):
    """Return the estimate's error, whether its interval covers, and the interval's width."""
    low, high = results.conf_int().loc[term]
    return results.params[term] - truth, low <= truth <= high, high - low


def _summarise(runs, **labels):
    """Make a row for each estimator. A draw that fails counts as one that does not cover."""
    draws = [run.value for run in runs if run.value is not None]
    for name in draws[0]:
        errors, covered, widths = np.array([draw[name][:3] for draw in draws], dtype=float).T
        measures = {"median bias": np.median(errors), "coverage": covered.sum() / len(runs)}
        yield {**labels, "estimator": name, **measures, "median width": np.median(widths)}


def _replicate(task, replications, n_jobs):
    return parallel_map(task, replications, seed=0, n_jobs=n_jobs, catch=(pfm.EstimationError,))


def _pooled_intervals(model, term, truth):
    results = model.fit(replications=DRAWS)
    corrected = results.bias_corrected().long_run()
    return {
        "PMG, xtpmg's errors": _interval(model.fit("xtpmg").long_run(), term, truth[term]),
        "PMG, default": _interval(results.long_run(), term, truth[term]),
        "PMG, corrected": _interval(corrected, term, truth[term]),
        "adjustment, default": _interval(results.long_run(), "adjustment", truth["adjustment"]),
        "adjustment, corrected": _interval(corrected, "adjustment", truth["adjustment"]),
    }


def _long_run_intervals(design, rng):
    data, shocks = design(rng), design.shocks
    shocks = shocks.replace("()", "(balance=True)") if design.late_entry else shocks
    model = pfm.panel(f"{ARDL} | {shocks} {PMG}", data)
    found = _pooled_intervals(model, "x", {"x": 1, "adjustment": -0.4})
    if shocks:
        group = pfm.panel(f"{ARDL} | {shocks} mean_group()", data).fit()
        found["CS-ARDL"] = _interval(group.long_run(), "x", 1)
        found["CS-ARDL, corrected"] = _interval(group.bias_corrected().long_run(), "x", 1)
        for lags in (3, 5):
            averages = f"cce(lags=[0, {lags}], balance={bool(design.late_entry)})"
            formula = f"y ~ x + lag(diff(x), {list(range(lags))}) | {averages} | mean_group()"
            found[f"CS-DL, q = {lags}"] = _interval(pfm.panel(formula, data).fit(), "x", 1)
    return found


@study("Long-run effects with a common factor", 300)
def long_run_coverage(replications, n_jobs):
    """95% intervals for θ = 1 and for the mean adjustment of −0.4, with N = 30. The regressor is a
    random walk, φ_i is uniform on (−0.6, −0.2), the impact effects on (0, 1), and the variances on
    (0.5, 1.5). Loadings are N(1, 0.25). The last three designs have the factor in the regressor
    too, and are fitted with `cce()`; in the last, half the units enter late, and `balance=True`.
    The wild bootstrap has 199 draws. CS-DL has q differences of x, the current one among them.
    """
    rows = []
    for design in DESIGNS:
        task = functools.partial(_long_run_intervals, design)
        rows += _summarise(_replicate(task, replications, n_jobs), design=design.name)
    return pd.DataFrame(rows)


def _is_doubted(results, effects):
    is_mostly_bias = any("nearly all of the adjustment" in note.text for note in results._notes())
    return is_mostly_bias or WEAK_ADJUSTMENT in effects._effects.notes


def _slow_intervals(design, rng):
    results = pfm.panel(f"{ARDL} | cce() | {PMG}", design(rng)).fit(replications=DRAWS)
    default, corrected = results.long_run(), results.bias_corrected().long_run()
    return {
        name: (*_interval(effects, "x", 1), _is_doubted(results, effects))
        for name, effects in (("PMG, default", default), ("PMG, corrected", corrected))
    }


@study("The pooled mean group when adjustment is slow", 200)
def long_run_slow_adjustment(replications, n_jobs):
    """95% intervals for θ = 1, in the design of `long_run_coverage` with an integrated factor, but
    with φ_i uniform on (−0.25, −0.05). The last column is the share of fits that warn that the long
    run may not exist, or that the data say little about it.
    """
    rows = []
    for length in (30, 60):
        design = ErrorCorrection(f"T = {length}", length, 1.0, speeds=(-0.25, -0.05))
        runs = _replicate(functools.partial(_slow_intervals, design), replications, n_jobs)
        for row in _summarise(runs, design=design.name):
            warned = [run.value is None or run.value[row["estimator"]][3] for run in runs]
            rows.append(row | {"warned": np.mean(warned)})
    return pd.DataFrame(rows)


def _calibrated_long_run(name, clauses, truth, rng):
    panel = designs.process(name, clauses, True).draw(rng)
    model = on_panel(designs.model(name, clauses, True), panel)
    return _pooled_intervals(model, truth.index[0], truth)


@study("The pooled mean group on calibrated panels", 200)
def long_run_calibrated(replications, n_jobs):
    """95% intervals when the fit of `cce(lags=0) | pooled_mean_group()` to a real panel is the
    truth. Its averages are the factors, and the errors are its residuals with random signs. The
    wild bootstrap has 199 draws.
    """
    rows, clauses = [], f"cce(lags=0) | {PMG}"
    for name in ("cigar", "produc", "parity"):
        truth = designs.real_fit(name, clauses, True).long_run().params
        task = functools.partial(_calibrated_long_run, name, clauses, truth)
        rows += _summarise(_replicate(task, replications, n_jobs), panel=name)
    return pd.DataFrame(rows)


def _hausman(design, rng):
    results = pfm.panel(f"{ARDL} | {design.shocks} {PMG}", design(rng)).fit("xtpmg")
    return [results.test_long_run_homogeneity(own).pvalue for own in ("jackknife", "hausman")]


@study("The Hausman test of common long-run effects", 300)
def long_run_hausman(replications, n_jobs):
    """Rejections at 5%, in the designs of `long_run_coverage`. For power, θ_i is uniform on
    (0.2, 1.8) and is largest in the units that adjust fastest, which the pooled estimate favours.
    """
    rows = []
    for design in (DESIGNS[1], DESIGNS[3], ErrorCorrection("integrated factor, T = 60", 60, 1.0)):
        for measure, spread in (("size", 0.0), ("power", 0.8)):
            task = functools.partial(_hausman, replace(design, spread=spread))
            pvalues = np.array([run.value for run in _replicate(task, replications, n_jobs)])
            default, published = (pvalues <= 0.05).mean(axis=0)
            rates = {"default": default, "as published": published}
            rows.append({"design": design.name, "measure": measure, **rates})
    return pd.DataFrame(rows)


def _doubts_the_process(results):
    return any("may be too few" in note.text for note in results._notes())


def _static_intervals(n_factors, rng, n_units=40, n_periods=40):
    """Fit y = z + β_i·x + γ_i'f + e, where x has loadings that are correlated with γ_i."""
    factors = rng.normal(size=(n_factors, n_periods)).cumsum(axis=1) / 2
    loadings = rng.normal(1, 0.5, (n_units, n_factors))
    x, z, errors = rng.normal(size=(3, n_units, n_periods))
    x += (loadings + rng.normal(size=loadings.shape) / 2) @ (factors * [[1], [0.3]][:n_factors])
    y = z + (1 + 0.2 * rng.standard_t(3, (n_units, 1))) * x + loadings @ factors + errors
    data = _frame(y, x, z=z)

    def fit(clauses):
        return pfm.panel(f"y ~ x + z | {clauses}", data).fit()

    partly, augmented = fit("cce() | mean_group(pool=[z])"), fit("mean_group(augmented=True)")
    return {
        "CCE mean group": _interval(fit("cce() | mean_group()"), "x", 1),
        "CCE, robust": _interval(fit("cce() | mean_group(robust=True)"), "x", 1),
        "CCE, partly pooled: mean slope": _interval(partly, "x", 1),
        "CCE, partly pooled: pooled slope": _interval(partly, "z", 1),
        "augmented": (*_interval(augmented, "x", 1), _doubts_the_process(augmented)),
        "augmented, xtmg's errors": _interval(augmented.model.fit("nonparametric"), "x", 1),
    }


def _calibrated_mean_groups(name, rng):
    first = designs.model(name, "").exog_names[1]
    options = {
        "CCE, robust": "cce() | mean_group(robust=True)",
        "CCE, partly pooled: pooled slope": f'cce() | mean_group(pool=["{first}"])',
        "augmented": "mean_group(augmented=True)",
    }
    found = {}
    for label, clauses in options.items():
        results = designs.fit(name, clauses, designs.process(name, clauses).draw(rng))
        truth = designs.real_fit(name, clauses).params[first]
        found[label] = _interval(results, first, truth)
    found["augmented"] += (_doubts_the_process(results),)
    found["augmented, xtmg's errors"] = _interval(results.model.fit("nonparametric"), first, truth)
    return found


@study("Partly pooled, augmented and outlier-robust mean groups", 300)
def mean_group_options(replications, n_jobs):
    """95% intervals. The first two designs have N = T = 40, integrated factors whose loadings are
    correlated with the regressor's, and slopes of 1 + 0.2·t(3). The others take each estimator's
    own fit to a real panel as the truth, and measure the first slope. The last two columns give
    the share of augmented fits that warn that one process may be too few, and the share whose
    interval misses without that warning.
    """
    tasks = {"one factor": functools.partial(_static_intervals, 1)}
    tasks["two factors"] = functools.partial(_static_intervals, 2)
    tasks |= {
        name: functools.partial(_calibrated_mean_groups, name) for name in ("cigar", "produc")
    }
    rows = []
    for name, task in tasks.items():
        runs = _replicate(task, replications, n_jobs)
        draws = np.array([run.value["augmented"] for run in runs if run.value is not None])
        covered, warned = draws[:, 1] > 0, draws[:, 3] > 0
        alarms = {"warned": warned.mean(), "missed unwarned": np.mean(~covered & ~warned)}
        for row in _summarise(runs, design=name):
            rows.append(row | alarms if row["estimator"] == "augmented" else row)
    return pd.DataFrame(rows)
