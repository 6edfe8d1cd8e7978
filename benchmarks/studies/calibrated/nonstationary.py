"""Nonstationary panels on designs calibrated to the shipped data."""

import functools
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.calibration.process import Process
from panelformula.calibration.refit import on_panel, process_of
from panelformula.data.own_lags import OwnLags
from panelformula.nonstationary.engle_granger import asymptotic_test, bootstrap_test
from panelformula.nonstationary.estimator import fit_nonstationary
from panelformula.nonstationary.hypotheses import long_lag_test, variogram_test
from panelformula.nonstationary.low_frequency import low_frequency_test
from studies import study
from studies.calibrated import designs


def models(name):
    """Return the unit regressions that serve as the truth, and the model to study."""
    entity, time, terms, _ = designs.PANELS[name]
    if name == "pwt":
        terms = "log(rgdpna) ~ log(pop) + csh_i"
    data = pfm.datasets.load(name)
    with warnings.catch_warnings(action="ignore", category=pfm.PanelWarning):
        truth = pfm.panel(f"{terms} | fe(entity) | mean_group()", data, entity, time).fit()
    return truth, pfm.panel(f"{terms} | nonstationary()", data, entity, time)


def within_null(process):
    """Shrink each unit's roots until its half-life is at most a tenth of the median length."""
    coefficients = process.errors.coefficients
    identity = np.eye(coefficients.shape[1] + 1)
    roots = OwnLags(identity[0], identity[1:], ()).largest_root(coefficients)
    limit = 0.5 ** (10 / np.median(process.panel.unit_counts))
    damping = (limit / np.maximum(roots, limit))[:, None] ** np.arange(1, len(identity))
    errors = replace(process.errors, coefficients=coefficients * damping)
    return replace(process, errors=errors), np.mean(roots > limit)


def means(process, statistic, replications, n_jobs):
    runs = designs.replicate(process, statistic, replications, n_jobs)
    if failures := [run.error for run in runs if run.error]:
        raise RuntimeError(failures[0])
    return pd.DataFrame([run.value for run in runs]).mean()


# The studies call the tests directly, which spares each draw the checks and covariance of fit().
TESTS = {
    "Default": lambda fit: low_frequency_test(fit, None),
    "Long lag": lambda fit: long_lag_test(fit, None),
    "Engle-Granger": lambda fit: bootstrap_test(fit, None, 39, 0),
    "Engle-Granger, asymptotic": lambda fit: asymptotic_test(fit, None),
    "Homogeneity size": variogram_test,
}


def rejections(process, names, replications, n_jobs):
    def rejects(panel):
        fit = fit_nonstationary(panel)
        return {name: TESTS[name](fit).pvalue <= 0.05 for name in names}

    return means(process, rejects, replications, n_jobs).to_dict()


@study("Tests of cointegration on calibrated designs", 300)
def calibrated_cointegration(replications, n_jobs):
    """Rejection rates at 5%, with each unit's own regression on the real panel as the truth.

    The terms are those of the other calibrated designs, but for pwt, where they are in levels:
    `log(rgdpna) ~ log(pop) + csh_i`. "Fitted" errors follow each unit's own autoregression, with
    its real innovations and random signs. Some units then have a half-life above T/10 ("Slow
    units"), which the default test counts against cointegration. "Reverting" errors shorten
    those half-lives to T/10, so that its null holds. "Unit root" errors are random walks with
    each unit's innovations and short-run dynamics, which is the null of Engle and Granger's
    test. Its bootstrap has 39 draws here; its power, and the size of its asymptotic form, rest
    on a fifth of the replications.

    The default has power where the long-lag test has none, and the right size on three panels.
    On pwt it does not: over half of the units sit at the edge of its null, and their variances
    change over time. Every fit of that panel warns of this, since its median unit has under 50
    periods. The bootstrap holds the level of Engle and Granger's test on all four panels, and is
    conservative on the two shortest.
    """
    rows = []
    for name in designs.PANELS:
        truth, _ = models(name)
        fitted = process_of(truth)
        reverting, slow = within_null(fitted)
        ours, (bootstrap, asymptotic) = list(TESTS)[:2], list(TESTS)[2:4]
        for errors, process, share, full, brief in [
            ("fitted", fitted, slow, ours, []),
            ("reverting", reverting, 0.0, ours, [bootstrap]),
            ("unit root", process_of(truth, "unit-root"), 1.0, [*ours, bootstrap], [asymptotic]),
        ]:
            row = {"Panel": name, "Errors": errors, "Slow units": share}
            row |= rejections(process, full, replications, n_jobs)
            rows.append(
                row | rejections(process, brief, replications // 5 * len(brief) or 1, n_jobs)
            )
    return pd.DataFrame(rows)


@dataclass
class Mixture:
    """Draws in which every second unit, or none, or all, has a unit root."""

    reverting: Process
    walks: Process
    spurious: np.ndarray

    @classmethod
    def of(cls, truth, share, common_slopes):
        reverting = within_null(process_of(truth, "wild", common_slopes))[0]
        spurious = np.arange(reverting.panel.n_entities) % 2 < 2 * share
        return cls(reverting, process_of(truth, "unit-root", common_slopes), spurious)

    def draw(self, rng):
        panel = self.reverting.draw(rng)
        return replace(panel, y=np.where(self.spurious[:, None], self.walks.draw(rng).y, panel.y))


def intervals(model, process, fraction, panel):
    results = on_panel(model, panel).fit()
    name = results.params.index[0]
    place = panel.names.index(name)
    cases = {
        "Slope": (process.slopes[place], results.conf_int().loc[name]),
        "σ²_β": (
            np.mean(process.deviations[:, place] ** 2),
            results.conf_int_slope_variance().loc[name],
        ),
        "λ": (fraction, results.conf_int_spurious_fraction()),
    }
    row = {}
    for label, (value, (low, high)) in cases.items():
        row |= {f"{label}: coverage": low <= value <= high, f"{label}: width": high - low}
    return row | {"Homogeneity power": results.test_slope_homogeneity().pvalue <= 0.05}


@study("Intervals of nonstationary fits on calibrated designs", 300)
def calibrated_nonstationary(replications, n_jobs):
    """The default 95% intervals and the test of homogeneity at 5%, on the designs above.

    A share λ of the units has the unit-root errors, and the others the reverting ones.
    The slope and its variance are the first regressor's. The size of the test is measured with
    equal slopes, and its power with the spread of the real panel's.
    """
    rows = []
    for name in designs.PANELS:
        truth, model = models(name)
        for share in (0, 0.5, 1):
            own, equal = (Mixture.of(truth, share, common) for common in (False, True))
            statistic = functools.partial(intervals, model, own.reverting, own.spurious.mean())
            row = {"Panel": name, "λ": f"{share:g}", **means(own, statistic, replications, n_jobs)}
            rows.append(row | rejections(equal, ["Homogeneity size"], replications, n_jobs))
    return pd.DataFrame(rows)
