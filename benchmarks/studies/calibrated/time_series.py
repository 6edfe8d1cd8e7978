"""Size and power of the tests of unit roots, cointegration, causality and serial correlation."""

import functools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.calibration.refit import on_panel, process_of
from panelformula.calibration.timeline import recur
from panelformula.diagnostics.residuals import centred_in_units, lagged
from panelformula.numerics.parallel import parallel_map
from panelformula.simulate.draws import autoregress, to_frame
from studies import study
from studies.calibrated.designs import PANELS

#: The shipped panels, with relations in levels that leave each unit room for its own regression.
TERMS = {
    "cigar": PANELS["cigar"][2],
    "produc": "log(gsp) ~ log(pc) + log(emp)",
    "parity": PANELS["parity"][2],
    "pwt": "log(rgdpna) ~ log(rnna)",
}
SHAPES = {"20 × 50": (20, 50), "100 × 25": (100, 25)}
POWER_SHARE, DYNAMIC_SHARE = 5, 3


class Design:
    """A panel's regressors and missing cells, with draws of errors like its own."""

    def __init__(self, name, has_factor=True):
        self.has_factor = has_factor
        if name in SHAPES:
            rng = np.random.default_rng(0)
            y, x = rng.standard_normal((2, *SHAPES[name])).cumsum(axis=2)
            data, terms, keys = to_frame({"y": y, "x": x}, {}, rng), "y ~ x", ()
        else:
            data, terms, keys = pfm.datasets.load(name), TERMS[name], PANELS[name][:2]
        self.model = pfm.panel(f"{terms} | fe(entity)", data, *keys)
        response, regressors = terms.split(" ~ ")
        self.dynamic = pfm.panel(
            f"{response} ~ lag({response}) + {regressors} | fe(entity)", data, *keys
        )
        self.panel = panel = self.model._panel.without_intercept()
        self.is_normal, self.scale = name in SHAPES, np.ones((panel.n_entities, 1))
        pairs = panel.mask[:, 1:] & panel.mask[:, :-1]
        self.x_scale = np.ma.array(np.diff(panel.x[0]), mask=~pairs).std(axis=1).data[:, None]
        if not self.is_normal:
            with warnings.catch_warnings(action="ignore", category=pfm.PanelWarning):
                fit = pfm.panel(f"{terms} | fe(entity, time)", data, *keys).fit("clustered")
            errors = process_of(fit, "unit-root").errors
            self.coefficients = errors.coefficients
            shocks, live = (v[:, errors.timeline.columns] for v in (errors.shocks, errors.live))
            self.scale = np.ma.array(shocks, mask=~live).std(axis=1).data[:, None]
            self.shocks = np.where(live, shocks, self.scale)

    def white(self, rng):
        """Return serially uncorrelated errors: the real innovations, with random signs."""
        normal = rng.standard_normal(self.panel.mask.shape)
        return normal if self.is_normal else np.sign(normal) * self.shocks

    def persistent(self, rng, root):
        """Return errors with this largest root, and the real panel's short-run dynamics."""
        steps = self.white(rng)
        if not self.is_normal:
            steps = recur(steps, self.coefficients, np.ones(steps.shape, dtype=bool))
        return autoregress(steps, root)

    def factor(self, rng, root):
        """Return one common factor's part in y and in the first regressor."""
        path = autoregress(rng.standard_normal(self.panel.n_periods), root)
        in_y, in_x = rng.normal(1, 0.5, (2, self.panel.n_entities, 1)) * path * self.has_factor
        return in_y * self.scale, in_x * self.x_scale

    def fit(self, y, in_x=0.0, x=None):
        """Fit y to the regressors, with ``in_x`` added to the first."""
        x = (self.panel.x if x is None else x).copy()
        x[0] += in_x
        panel = replace(self.panel, y=y * self.panel.mask, x=x * self.panel.mask)
        return on_panel(self.model, panel).fit("unadjusted")


def unit_roots(design, rng, is_null):
    return design.fit(design.persistent(rng, 1 if is_null else 0.7) + design.factor(rng, 1)[0])


def cointegration(design, rng, is_null):
    root = 1 if is_null else 0.7
    in_y, in_x = design.factor(rng, root)
    return design.fit(design.panel.x[0] + in_x + design.persistent(rng, root) + in_y, in_x)


def causality(design, rng, is_null, in_levels=False):
    errors, (in_y, in_x), x = design.white(rng), design.factor(rng, 0.5), design.panel.x.copy()
    if not in_levels:
        mask = design.panel.mask
        x = np.diff(x, prepend=0) * (mask & np.pad(mask, ((0, 0), (1, 0)))[:, :-1])
    ratio = design.scale / np.maximum(design.x_scale, 1e-12)
    x[0] += in_x + autoregress(errors / np.maximum(ratio, 1e-12), 0.5) / 2
    centred = centred_in_units(x[0] * design.panel.mask, design.panel)[0]
    effect = 0 if is_null else 0.15 * ratio * lagged(centred, design.panel.time)
    roots = rng.uniform(*((0.9, 1) if in_levels else (0.3, 0.7)), len(errors))
    return design.fit(autoregress(errors + in_y + effect, roots), x=x)


def serial(design, rng, is_null, factor_root=0.5):
    in_y, in_x = design.factor(rng, factor_root)
    errors = autoregress(design.white(rng), 0 if is_null else 0.2)
    return design.fit(design.panel.x[0] + in_x + errors + in_y, in_x)


def dynamic(design, rng, is_null):
    errors = autoregress(design.white(rng), 0 if is_null else 0.2) + design.factor(rng, 0)[0]
    static, panel = design.panel, design.dynamic._panel.without_intercept()
    y = autoregress(errors * static.mask, 0.7)
    cells = np.ix_(static.entities.get_indexer(panel.entities), np.arange(panel.n_periods))
    x = np.concatenate([y[:, :-1][cells][None] * panel.mask, panel.x[1:]])
    drawn = replace(panel, y=y[:, 1:][cells] * panel.mask, x=x)
    return on_panel(design.dynamic, drawn).fit("unadjusted")


def of_response(method, **options):
    return lambda fit: fit.test_unit_root(
        method=method, variable=fit.model.endog_names, replications=19, **options
    )


#: Each test's call, and what it is run on.
DEFAULTS = {
    'test_unit_root("cips")': (of_response("cips"), unit_roots),
    "The same, constant=False": (of_response("cips", constant=False), unit_roots),
    'test_unit_root("panic")': (of_response("panic"), unit_roots),
    "The same, trend=True": (of_response("panic", trend=True), unit_roots),
    'test_cointegration("westerlund")': (
        lambda fit: fit.test_cointegration(replications=39),
        cointegration,
    ),
    "test_granger_causality()": (lambda fit: fit.test_granger_causality(), causality),
    "The same, y and x in levels": (
        lambda fit: fit.test_granger_causality(),
        functools.partial(causality, in_levels=True),
    ),
    "test_serial_correlation()": (lambda fit: fit.test_serial_correlation(), serial),
    "The same, dynamic model": (lambda fit: fit.test_serial_correlation(), dynamic),
}
WHITE_FACTOR = functools.partial(serial, factor_root=0)
FOR_INDEPENDENT_UNITS = {
    '"ips"': (of_response("ips"), unit_roots),
    '"fisher"': (of_response("fisher"), unit_roots),
    '"llc"': (of_response("llc"), unit_roots),
    '"dumitrescu-hurlin"': (lambda fit: fit.test_granger_causality("dumitrescu-hurlin"), causality),
    '"jks"': (lambda fit: fit.test_granger_causality("jks"), causality),
    '"born-breitung"': (lambda fit: fit.test_serial_correlation("born-breitung"), WHITE_FACTOR),
    '"wooldridge"': (lambda fit: fit.test_serial_correlation("wooldridge"), WHITE_FACTOR),
}
design_of = functools.cache(Design)


def rejections(run, draw, design, is_null, replications, n_jobs):
    """Return the percentages of draws that reject at 5% and that warn, and the failures."""
    runs = parallel_map(
        lambda rng: run(draw(design, rng, is_null)).pvalue, replications, seed=0, n_jobs=n_jobs
    )
    done = [one for one in runs if one.error is None and not np.isnan(one.value)]
    rejected = np.mean([one.value <= 0.05 for one in done])
    warned = np.mean([any("are dependent" in text for text in one.warnings) for one in done])
    return 100 * rejected, 100 * warned, len(runs) - len(done)


@study("Unit roots, cointegration, causality and serial correlation, with a common factor", 300)
def time_series_tests(replications, n_jobs):
    """Rejections in percent at the 5% level: size, then power in brackets.

    The first two designs have N × T normal errors and a random walk as the regressor. The others
    keep a shipped panel's regressors and missing cells, and give each unit its own innovations,
    at their real dates and with random signs. On produc the regressors are private capital and
    employment, and on pwt log GDP is related to log capital. One factor is added to y and to the
    first regressor, with N(1, 0.25) loadings times each unit's own scale.

    - Unit roots: the factor is a random walk. The errors have the panel's short-run dynamics and
      a root of 1, or 0.7 for power. The bootstrap has 19 draws.
    - Cointegration: the same errors, and a factor with the errors' root. The bootstrap has 39
      draws.
    - Causality: y has roots from 0.3 to 0.7, the regressors are differenced, and the factor is
      AR(0.5). The first regressor also responds to y's errors. For power, its lag has an effect
      of 0.15 in standardised units. In levels, y has roots from 0.9 to 1.
    - Serial correlation: the factor is AR(0.5), and the errors are uncorrelated, or AR(0.2) for
      power. The dynamic model has a lag of 0.7, an uncorrelated factor in y alone, and a third of
      the replications.

    A size of 5% has a simulation error of 1.3 points. Power uses a fifth of the replications.
    """
    rows = []
    for test, (run, draw) in DEFAULTS.items():
        row, failures = {"test": test}, 0
        count = replications // (DYNAMIC_SHARE if draw is dynamic else 1)
        for name in (*SHAPES, *TERMS):
            size, power = (
                rejections(run, draw, design_of(name), is_null, count // share, n_jobs)
                for is_null, share in ((True, 1), (False, POWER_SHARE))
            )
            row[name], failures = f"{size[0]:.1f} ({power[0]:.0f})", failures + size[2] + power[2]
        rows.append({**row, "failed": failures})
    return pd.DataFrame(rows)


@study("Westerlund's four statistics, with a common factor", 200)
def westerlund_statistics(replications, n_jobs):
    """Rejections in percent at the 5% level: size, then power in brackets.

    The designs are those of cointegration in the table above. On the shipped panels the regressors
    drift, and y with them. The bootstrap has 19 draws. A size of 5% has a simulation error of 1.5
    points, and power uses a fifth of the replications.
    """

    def rates(design, is_null, count):
        def pvalues(rng):
            fit = cointegration(design, rng, is_null)
            return fit.test_cointegration(replications=19).table["pvalue"]

        runs = parallel_map(pvalues, count, seed=0, n_jobs=n_jobs)
        return 100 * (pd.DataFrame([one.value for one in runs]) <= 0.05).mean()

    rows = []
    for name in (*SHAPES, *TERMS):
        size = rates(design_of(name), True, replications)
        power = rates(design_of(name), False, replications // POWER_SHARE)
        rows.append({"design": name} | {s: f"{size[s]:.1f} ({power[s]:.0f})" for s in size.index})
    return pd.DataFrame(rows)


@study("The time-series tests that assume independent units", 300)
def first_generation_tests(replications, n_jobs):
    """Rejections in percent at the 5% level, and how often the test warns of dependence.

    The designs are the 20 × 50 ones of the table above, with and without the factor. For serial
    correlation the factor is serially uncorrelated, so that the null holds for the whole error.
    Power is without the factor, from a fifth of the replications.
    """
    rows, alone, shared = [], design_of("20 × 50", False), design_of("20 × 50")
    for method, (run, draw) in FOR_INDEPENDENT_UNITS.items():
        without, with_factor = (
            rejections(run, draw, design, True, replications, n_jobs) for design in (alone, shared)
        )
        power = rejections(run, draw, alone, False, replications // POWER_SHARE, n_jobs)
        rows.append(
            {
                "method": method,
                "size": f"{without[0]:.1f}",
                "warns": f"{without[1]:.0f}",
                "power": f"{power[0]:.0f}",
                "size with the factor": f"{with_factor[0]:.1f}",
                "warns with the factor": f"{with_factor[1]:.0f}",
                "failed": without[2] + with_factor[2] + power[2],
            }
        )
    return pd.DataFrame(rows)
