"""Size and power of the tests of dependence, slope homogeneity and unit roots."""

import functools
import warnings

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.diagnostics.cips import null_quantiles
from panelformula.diagnostics.quantile_lm import CORRECTIONS, quantile_lm
from panelformula.diagnostics.residuals import Residuals
from panelformula.simulate.draws import autoregress, draw_errors, to_frame
from studies import study

#: The clauses of each kind of fit, with the design of which it removes every common shock.
FITS = {
    "fe(entity)": {"n_factors": 0},
    "mean_group()": {"n_factors": 0, "slope_variance": 0.1},
    "fe(entity, time)": {"n_factors": 0, "time_effects": True},
    "cce()": {"n_factors": 1},
    "cce() | mean_group()": {"n_factors": 1},
    "fe(entity) | factors(2)": {"n_factors": 2},
    "fe(entity) | quantile(0.25)": {"n_factors": 0},
    "fe(entity, time) | quantile(0.25)": {"n_factors": 0, "time_effects": True},
    "cce() | quantile(0.25)": {"n_factors": 1},
    "fe(entity) | factors(2) | quantile(0.25)": {"n_factors": 2},
}
SHAPES = ((50, 50), (30, 100), (100, 30))
OFF_DESIGN = {
    "t(4)": {"errors": "heavy-tailed"},
    "AR(1)": {"errors": "serial"},
    "unequal variances": {"errors": "heteroskedastic"},
    "15% missing": {"missing": 0.15},
}


class Row(dict):
    """A row of rejection rates in percent, which counts its failed replications."""

    def __init__(self, n_jobs, **labels):
        super().__init__(labels)
        self.n_jobs, self.failed = n_jobs, 0

    def measure(self, design, statistic, replications):
        """Return each test's rejection rate as text."""
        run = pfm.monte_carlo(design, statistic, replications, n_jobs=self.n_jobs)
        self.failed += len(run.failures)
        return (100 * run.table["rejection"]).map("{:.1f}".format)

    def add(self, column, design, statistic, replications):
        self[column] = self.measure(design, statistic, replications).iloc[0]


def frame(rows):
    return pd.DataFrame([{**row, "failed": row.failed} for row in rows])


def factor_design(shape=(50, 50), **options):
    return functools.partial(pfm.simulate.factor_panel, *shape, **options)


def default_dependence(clauses, data):
    return pfm.panel(f"y ~ x | {clauses}", data).fit().test_cross_dependence()


@study("The default test of cross-section dependence, for each kind of fit", 400)
def dependence_defaults(replications, n_jobs):
    """Rejection rates in percent at the 5% level, in `simulate.factor_panel`.

    For size, at (N, T), the fit removes every common shock; the simulation error is 1.1 points.
    For power, at (50, 50) with a quarter of the replications, there is one factor more, and the
    loadings have variance one and the mean shown. The default is `"quantile-lm"` for the
    fixed-effects quantile fit, and `"split-lm"` in all other rows.
    """
    rows = []
    for clauses, null in FITS.items():
        row, test = Row(n_jobs, fit=clauses), functools.partial(default_dependence, clauses)
        for shape in SHAPES:
            row.add(f"size {shape}", factor_design(shape, **null), test, replications)
        for mean in (0, 1):
            more = null | {"n_factors": null["n_factors"] + 1, "loading_mean": mean}
            row.add(f"power, mean {mean}", factor_design(**more), test, replications // 4)
        rows.append(row)
    return frame(rows)


@study("The default test of dependence, off the normal design", 200)
def dependence_off_design(replications, n_jobs):
    """Size in percent at the 5% level and N = T = 50; the simulation error is 1.5 points.

    The AR(1) coefficient is 0.5, and the unit variances are U(0.2, 1.8).
    """
    rows = []
    for clauses in (list(FITS)[place] for place in (0, 2, 3, 5, 6, 9)):
        row, test = Row(n_jobs, fit=clauses), functools.partial(default_dependence, clauses)
        for name, options in OFF_DESIGN.items():
            row.add(name, factor_design(**FITS[clauses], **options), test, replications)
        rows.append(row)
    return frame(rows)


def named_dependence(clauses, data):
    """Refer each statistic to the normal law, even where the package withholds the p-value."""
    fit = pfm.panel(f"y ~ x | {clauses}", data).fit()
    rejects = {"split-lm": fit.test_cross_dependence("split-lm").pvalue <= 0.05}
    for method in ("cd", "cdw", "cdw+", "cd*"):
        rejects[method] = abs(fit.test_cross_dependence(method).statistic) > 1.96
    rejects["bias-corrected-lm"] = fit.test_cross_dependence("bias-corrected-lm").statistic > 1.645
    return {method: float(value) for method, value in rejects.items()}


def volatile_panel(seed):
    """Independent units whose variance quadruples in the last third of the periods."""
    rng = np.random.default_rng(seed)
    x, errors = rng.standard_normal((2, 50, 50))
    return to_frame({"y": x + errors * np.where(np.arange(50) < 33, 1, 2), "x": x}, {}, rng)


@study("Why that default: the other tests of dependence", 200)
def dependence_rivals(replications, n_jobs):
    """Rejection rates in percent at the 5% level, with N = T = 50 unless stated.

    Every statistic but the first is given a normal p-value, also where the package withholds
    it. Under the alternatives the loadings are N(0, 1). After `fe(...)`, `"cd*"` removes
    one principal component, so a single factor is part of its null.
    """
    factors, kss = "fe(entity) | factors(2)", pfm.simulate.kapetanios_serlenga_shin
    cases = [
        ("fe(entity)", "null", factor_design(n_factors=0)),
        ("fe(entity)", "null, AR(1)", factor_design(n_factors=0, errors="serial")),
        ("fe(entity)", "null, variance break", volatile_panel),
        ("fe(entity, time)", "null, (30, 100)", factor_design((30, 100), n_factors=0)),
        ("cce()", "null, one factor", factor_design(n_factors=1)),
        ("cce()", "null, two factors", functools.partial(kss, slope_variance=0)),
        (factors, "null, (30, 100)", factor_design((30, 100), n_factors=2)),
        (factors, "null, only one factor", factor_design(n_factors=1)),
        ("fe(entity)", "one factor", factor_design(n_factors=1, loading_mean=0)),
        (factors, "three factors", factor_design(n_factors=3, loading_mean=0)),
    ]
    rows = []
    for clauses, name, design in cases:
        tests = functools.partial(named_dependence, clauses)
        run = pfm.monte_carlo(design, tests, replications, n_jobs=n_jobs)
        rates = (100 * run.table["mean"]).map("{:.1f}".format)
        rows.append({"fit": clauses, "design": name, **rates, "failed": len(run.failures)})
    return pd.DataFrame(rows)


#: Table, estimator, T, N, τ, and the printed rates of statistics (3) and (6).
PRINTED_QUANTILE_LM = (
    (1, "pooled", 20, 20, 0.5, 12.8, 5.2),
    (1, "pooled", 20, 50, 0.5, 35.1, 3.2),
    (1, "pooled", 50, 50, 0.5, 12.0, 2.8),
    (1, "by unit", 20, 20, 0.5, 19.0, 7.7),
    (1, "by unit", 20, 50, 0.5, 56.5, 10.7),
    (1, "by unit", 50, 20, 0.2, 9.2, 4.9),
    (2, "pooled", 20, 20, 0.2, 58.8, 43.4),
    (2, "pooled", 30, 30, 0.5, 80.8, 66.3),
    (2, "by unit", 20, 20, 0.2, 48.6, 31.8),
)


def corrections(formula, data):
    """Refer each form to the normal law, as the paper does, with no permutations."""
    residuals = Residuals.of(pfm.panel(formula, data).fit()._original)
    return {name: quantile_lm(residuals, name) for name in CORRECTIONS}


def quantile_formula(estimator, levels):
    clause = "fe(entity)" if estimator == "pooled" else "mean_group()"
    return f"y ~ x1 + x2 | {clause} | quantile({levels})"


@study("Demetrescu, Hosseinkouchack and Rodrigues (2022), Tables 1 and 2", 1000)
def quantile_lm_tables(replications, n_jobs):
    """Rejection rates in percent at the 5% level, published / ours, with normal p-values.

    Table 1 is size and Table 2 power. We reproduce the uncorrected statistic, in column (3), which
    is named after its equation; the largest gap, in Table 2's first row, is 2.6 simulation errors.
    We do not reproduce the corrected one, in column (6). Computed as published, with pooled
    residuals it hardly ever rejects a true null. The last rate is for our default correction, the
    exact mean. Unit by unit it needs the permutations of the next study.
    """
    rows = []
    for table, estimator, n_periods, n_entities, tau, plain, corrected in PRINTED_QUANTILE_LM:
        row = Row(n_jobs, table=table, estimator=estimator, T=n_periods, N=n_entities, τ=str(tau))
        design = functools.partial(
            pfm.simulate.demetrescu_hosseinkouchack_rodrigues,
            *(n_entities, n_periods),
            dependent=table == 2,
            quantile=tau,
        )
        tests = functools.partial(corrections, quantile_formula(estimator, tau))
        rates = row.measure(design, tests, replications)
        row["(3)"], row["(6)"] = f"{plain} / {rates['none']}", f"{corrected} / {rates['paper']}"
        row["exact mean"] = rates["exact-mean"]
        rows.append(row)
    return frame(rows)


def default_quantile_lm(formula, options, data):
    return pfm.panel(formula, data).fit().test_cross_dependence(**options)


@study("The default test after plain quantile fits, on the same design", 500)
def quantile_lm_default(replications, n_jobs):
    """Size in percent at the 5% level; the simulation error is one point.

    Three quantiles give the mean of their statistics. Mean groups with N > T/2 are permuted, here
    19 times, which gives the size of the default 99 at a fifth of the cost.
    """
    rows = []
    for estimator, n_periods, n_entities, levels in (
        ("pooled", 20, 20, "0.5"),
        ("pooled", 20, 100, "0.5"),
        ("pooled", 100, 20, "0.2"),
        ("pooled", 30, 30, "0.2, 0.5, 0.8"),
        ("by unit", 20, 20, "0.5"),
        ("by unit", 40, 20, "0.5"),
        ("by unit", 60, 30, "0.5"),
        ("by unit", 20, 50, "0.5"),
    ):
        permuted = estimator == "by unit" and 2 * n_entities > n_periods
        row = Row(n_jobs, estimator=estimator, T=n_periods, N=n_entities, τ=levels)
        row["p-value"] = "permutations" if permuted else "normal"
        design = functools.partial(
            pfm.simulate.demetrescu_hosseinkouchack_rodrigues, n_entities, n_periods
        )
        options = {"replications": 19} if permuted else {}
        test = functools.partial(default_quantile_lm, quantile_formula(estimator, levels), options)
        row.add("size", design, test, replications)
        rows.append(row)
    return frame(rows)


def persistent_panel(rho, seed):
    """The regressor and the errors are both AR(1), with coefficient ``rho``."""
    rng = np.random.default_rng(seed)
    x, errors = autoregress(rng.standard_normal((2, 50, 100)), rho)[..., 50:]
    return to_frame({"y": x + errors, "x": x}, {}, rng)


def homogeneity_tests(clauses, data):
    fit = pfm.panel(f"y ~ x | {clauses}", data).fit()
    methods = ("delta-adjusted", "delta-hac")
    return {method: fit.test_slope_homogeneity(method) for method in methods}


@study("The published tests of slope homogeneity", 300)
def slope_homogeneity(replications, n_jobs):
    """Rejection rates in percent at the 5% level, with N = T = 50 unless stated.

    The simulation error of a size is 1.3 points. The last two rows are power. When the regressor
    and the errors both have autocorrelation 0.9, neither version has the right size, and a
    rejection comes with a warning.
    """
    plain = functools.partial(factor_design, n_factors=0)
    cases = [
        ("fe(entity)", "(100, 30)", plain((100, 30))),
        ("fe(entity)", "t(4)", plain(errors="heavy-tailed")),
        ("fe(entity)", "unequal variances", plain(errors="heteroskedastic")),
        ("fe(entity)", "15% missing", plain(missing=0.15)),
        ("fe(entity)", "x and errors AR(1), 0.5", functools.partial(persistent_panel, 0.5)),
        ("fe(entity)", "x and errors AR(1), 0.9", functools.partial(persistent_panel, 0.9)),
        ("cce()", "one factor", factor_design(n_factors=1)),
        ("fe(entity) | factors(1)", "one factor", factor_design(n_factors=1)),
        ("fe(entity)", "slope variance 0.02", plain(slope_variance=0.02)),
        ("cce()", "slope variance 0.02", factor_design(slope_variance=0.02)),
    ]
    rows = []
    for clauses, name, design in cases:
        row = Row(n_jobs, fit=clauses, design=name)
        row.update(row.measure(design, functools.partial(homogeneity_tests, clauses), replications))
        rows.append(row)
    return frame(rows)


def integrated_panel(seed, shape=(30, 50), root=1.0, errors="normal", missing=0.0, related=False):
    """Pesaran's design with loadings U(0, 2); ``related`` adds an integrated regressor."""
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal(shape[1])
    if errors == "serial":
        factor = draw_errors(rng, (1, shape[1]), errors)[0]
    shocks = rng.uniform(0, 2, (shape[0], 1)) * factor + draw_errors(rng, shape, errors)
    x = np.cumsum(rng.standard_normal(shape), axis=1)
    return to_frame({"y": autoregress(shocks, root) + related * x, "x": x}, {}, rng, missing)


def unit_root(formula, data):
    return pfm.panel(formula, data).fit().test_unit_root("aic")


@study("The CIPS test of unit roots, with tabulated p-values", 300)
def cips_size(replications, n_jobs):
    """Rejection rates in percent at the 5% level, with `lags="aic"`.

    There is one common factor, and (N, T) = (30, 50) unless stated. The last row is power. The
    simulation error of a size is 1.3 points. Gaps inside the series make the test conservative.
    """
    variable = "y ~ 1 | fe(entity)"
    cases = [
        (variable, "normal", {}),
        (variable, "(100, 20)", {"shape": (100, 20)}),
        ("y ~ 1 | fe(entity, trend)", "normal", {}),
        *((variable, name, options) for name, options in OFF_DESIGN.items()),
        ("y ~ x | cce()", "no cointegration", {"related": True}),
        (variable, "root 0.85", {"root": 0.85}),
    ]
    rows = []
    for formula, name, options in cases:
        row = Row(n_jobs, formula=formula, design=name)
        design = functools.partial(integrated_panel, **options)
        row.add("rejection", design, functools.partial(unit_root, formula), replications)
        rows.append(row)
    return frame(rows)


#: Trend, N, T, and Pesaran's (2007) critical values at 1%, 5% and 10%, as R's plm carries them.
PRINTED_CIPS = (
    (False, 10, 10, (-2.97, -2.52, -2.31)),
    (False, 20, 30, (-2.38, -2.20, -2.11)),
    (False, 50, 50, (-2.23, -2.11, -2.05)),
    (False, 100, 100, (-2.18, -2.08, -2.03)),
    (False, 200, 20, (-2.14, -2.04, -1.99)),
    (True, 10, 15, (-3.24, -2.93, -2.76)),
    (True, 30, 30, (-2.81, -2.66, -2.58)),
    (True, 70, 70, (-2.68, -2.58, -2.53)),
    (True, 200, 200, (-2.62, -2.55, -2.51)),
)


@study("CIPS critical values beside Pesaran's (2007)", 2500)
def cips_critical_values(replications, n_jobs):
    """Published / ours, with no lags. T counts the levels, so each regression has T − 1 rows.

    Ours are interpolated in the table that `benchmarks/cips_table.py` simulates, with 2,500
    replications for the largest N and up to 50,000 for the others.
    """
    rows = []
    for trend, n_entities, n_periods, printed in PRINTED_CIPS:
        levels, quantiles = null_quantiles(trend, 0, n_entities, n_periods - 5 - trend)
        row = {"case": "trend" if trend else "constant", "N": n_entities, "T": n_periods}
        for level, value in zip((0.01, 0.05, 0.1), printed, strict=True):
            row[f"{level:.0%}"] = f"{value:.2f} / {np.interp(level, levels, quantiles):.2f}"
        rows.append(row)
    return pd.DataFrame(rows)


def sparse_factor_panel(exponent, seed):
    """Only the first N^α of 200 units load on the factor, with loadings U(0.5, 1.5)."""
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.5, 1.5, (200, 1)) * (np.arange(200)[:, None] < 200**exponent)
    y = loadings * rng.standard_normal(100) + rng.standard_normal((200, 100))
    return to_frame({"y": y}, {}, rng)


def exponents(truth, data):
    fit, figures = pfm.panel("y ~ 1 | fe(entity)", data).fit(), {}
    for method in ("correlations", "average"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            value, _, low, high = fit.dependence_exponent(method)
        figures[method] = {"mean": value, "covers": low <= truth <= high, "warns": bool(caught)}
    return figures


@study("The exponent of cross-section dependence", 100)
def dependence_exponent(replications, n_jobs):
    """The mean estimate, and how often its 95% interval covers and it warns, at N = 200, T = 100.

    Counting correlations misses the smallest, so it falls short for a strong factor, where its
    interval is narrow. The estimate from the average is too high near 1/2.
    """
    rows = []
    for truth in (0.6, 0.75, 0.9, 1.0):
        design = functools.partial(sparse_factor_panel, truth)
        run = pfm.monte_carlo(
            design, functools.partial(exponents, truth), replications, n_jobs=n_jobs
        )
        rows.append({"exponent": truth, **run.table["mean"], "failed": len(run.failures)})
    return pd.DataFrame(rows)
