"""Mean groups with a choice of averages, and outlier-robust ones.

exchange_rates.csv holds the data of Saadaoui (2015), from JamelSaadaoui/ResearchPapers on GitHub:
country, year, logreer and logfeer, and the logs of their mean levels, logreer_cs and logfeer_cs.
"""

import numpy as np
import pandas as pd
from scipy import stats

import panelformula as pfm
from cases import case, figures
from panelformula.mean.robust_mean import robust_mean

SAADAOUI = "Replication files of Saadaoui (2015), Economic Modelling 47"


def _fit(read, formula):
    return pfm.panel(formula, read("exchange_rates.csv"), "country", "year").fit()


@case("stata output", SAADAOUI)
def averages_of_both(read):
    """``xtdcce2 logfeer logreer, cr(logreer logfeer)``."""
    results = _fit(read, "logfeer ~ logreer | cce() | mean_group()")
    yield from figures("estimate", "0.5827229", results.params)
    yield from figures("standard error", "0.0951959", results.bse)


@case("stata output", SAADAOUI)
def averages_of_the_regressor(read):
    """``xtdcce2 logfeer logreer, cr(logreer)``."""
    results = _fit(read, "logfeer ~ logreer | cce(averages=[logreer]) | mean_group()")
    yield from figures("estimate", "0.4418458", results.params)
    yield from figures("standard error", "0.1240034", results.bse)


@case("stata output", SAADAOUI)
def averages_of_the_response(read):
    """``xtdcce2 logfeer logreer, cr(logfeer)``."""
    results = _fit(read, "logfeer ~ logreer | cce(averages=[logfeer]) | mean_group()")
    yield from figures("estimate", "0.472225", results.params)
    yield from figures("standard error", "0.1035908", results.bse)


def _robust_fit(read, formula):
    """Return xtmg's table: the slope, any averages' coefficients and the constant."""
    results = _fit(read, f"{formula} | mean_group(robust=True)")
    if "cce" not in formula:
        return results.params[::-1], results.tvalues[::-1]
    own = results.loadings.assign(Intercept=results.entity_effects)
    means, spread = robust_mean(own.to_numpy(), np.full(len(own), 1 / len(own)))
    params, errors = pd.Series(means, own.columns), stats.sem(spread)
    return pd.concat([results.params, params]), pd.concat([results.tvalues, params / errors])


def _robust_figures(read, formula, estimates, pvalues):
    """The p-values agree to about two digits, so they are compared as the z that they imply."""
    params, tvalues = _robust_fit(read, formula)
    yield from figures("estimate", estimates, params)
    for name, pvalue in pvalues.items():
        implied = f"{stats.norm.isf(pvalue / 2):.3f}"
        yield from figures(f"|z| at p = {pvalue}, {name}", implied, abs(tvalues[name]), 0.005)


@case("stata output", SAADAOUI)
def robust_mean_of_logreer(read):
    """``xtmg logreer logfeer, robust``."""
    pvalues = {"logfeer": 1.3e-06, "Intercept": 5.38e-08}
    yield from _robust_figures(read, "logreer ~ logfeer", "0.469 2.426", pvalues)


@case("stata output", SAADAOUI)
def robust_mean_of_logreer_with_averages(read):
    """``xtmg logreer logfeer, cce robust``."""
    pvalues = {"logfeer": 1.35e-07, "mean(logreer)": 0.211, "mean(logfeer)": 0.485}
    estimates = "0.425 0.310 -0.202 0.0334"
    yield from _robust_figures(read, "logreer ~ logfeer | cce()", estimates, pvalues)


@case("stata output", SAADAOUI)
def robust_mean_of_logfeer(read):
    """``xtmg logfeer logreer, robust``."""
    yield from _robust_figures(read, "logfeer ~ logreer", "0.644 1.758", {"Intercept": 3.31e-05})


@case("stata output", SAADAOUI)
def robust_mean_of_logfeer_with_averages(read):
    """``xtmg logfeer logreer, cce robust``."""
    pvalues = {"mean(logfeer)": 0.137, "mean(logreer)": 0.251, "Intercept": 0.31}
    estimates = "0.664 0.304 -0.351 0.831"
    yield from _robust_figures(read, "logfeer ~ logreer | cce()", estimates, pvalues)
