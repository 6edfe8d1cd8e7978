"""The pooled mean group, the mean group and dynamic fixed effects.

consumption.csv is jasa2.dta, the example of Stata's xtpmg on SSC: id, year, log consumption c,
log income y and inflation pi, which is left empty in 1960. feer_beer.csv holds the data of
Lopez-Villavicencio, Mazier and Saadaoui (2012), from JamelSaadaoui/ResearchPapers on GitHub:
country, year, logfeer and logbeer. mean_groups.py describes exchange_rates.csv.
"""

import numpy as np
import pandas as pd
from scipy import stats

import panelformula as pfm
from cases import case, figures
from cases.mean_groups import SAADAOUI

PSS = "Pesaran, Shin and Smith (1999), JASA 94, Table 1 and section 5.1"
XTPMG = "Blackburne and Frank (2007), Stata Journal 7(2), in a public replication script"
FEER = "Replication log of Lopez-Villavicencio, Mazier and Saadaoui (2012)"
CHANGES = ["diff(pi)", "diff(y)"]


def _consumption(read, clause):
    formula = f"diff(c) ~ lag(c) + pi + y + diff(pi) + diff(y) | {clause}"
    return pfm.panel(formula, read("consumption.csv"), "id", "year")


def _both(results, attribute, short_run):
    """Return the long-run effects, the adjustment and then some short-run coefficients."""
    parts = getattr(results.long_run(), attribute), getattr(results, attribute)[short_run]
    return pd.concat(parts)


def _unit_log_likelihood(results, lost=0):
    """Add up the units' log-likelihoods, with the variances RSS_i/(T_i − lost)."""
    squares = (results.resid**2).groupby(level=0).agg(["sum", "size"])
    variances = squares["sum"] / (squares["size"] - lost)
    return -(squares["size"] * (np.log(2 * np.pi * variances) + 1)).sum() / 2


@case("quoted", XTPMG)
def pmg_consumption(read):
    """``xtpmg d.c d.pi d.y if year>=1962, lr(l.c pi y) pmg``."""
    results = _consumption(read, "pooled_mean_group()").fit("xtpmg")
    printed = "-0.4658438 0.9044336 -0.1998761 -0.0182588 0.3269355 0.1544507"
    yield from figures("estimate", printed, _both(results, "params", [*CHANGES, "Intercept"]))
    yield from figures("standard error", "0.0567332 0.0086815", results.long_run().bse[:2])
    yield from figures("log-likelihood", "2327.075", results.llf)


@case("article", PSS)
def pmg_consumption_in_the_article(read):
    """The authors' own program, which divides each unit's sum of squares by T_i − 6."""
    results = _consumption(read, "pooled_mean_group()").fit("unadjusted")
    yield from figures("estimate", "-0.466 0.904 -0.200", results.long_run().params)
    yield from figures("standard error", "0.063 0.010 0.032", results.long_run().bse)
    yield from figures("log-likelihood", "2247", _unit_log_likelihood(results, lost=6))


@case("article", PSS)
def mean_group_consumption(read):
    """``xtpmg d.c d.pi d.y if year>=1962, lr(l.c pi y) mg``."""
    results = _consumption(read, "mean_group()").fit()
    yield from figures("estimate", "-0.353 0.918 -0.306", results.long_run().params)
    yield from figures("standard error", "0.117 0.027 0.030", results.long_run().bse)
    yield from figures("log-likelihood", "2390", _unit_log_likelihood(results))


@case("quoted", XTPMG)
def dynamic_fe_consumption(read):
    """``xtpmg d.c d.pi d.y if year>=1962, lr(l.c pi y) dfe cluster(id)``.

    Its small-sample factor, G/(G − 1)·(n − 1)/(n − K − G), counts all G effects.
    """
    results = _consumption(read, "fe(entity)").fit("clustered", small_sample=False)
    groups = results.n_entities
    factor = groups / (groups - 1) * (results.nobs - 1) / results.df_resid
    printed = "-0.266343 0.9120574 -0.1794146 -0.0280826 0.3811944"
    yield from figures("estimate", printed, _both(results, "params", CHANGES))
    printed = "0.102506 0.0468008 0.0434584 0.0325622 0.070876"
    yield from figures("standard error", printed, _both(results, "bse", CHANGES) * factor**0.5)


def _rescaled_hausman(group, efficient, scale):
    first, second = group.long_run(), efficient.long_run()
    gap = (first.params - second.params).to_numpy()[:2]
    variance = (scale * first.cov_params() - second.cov_params()).to_numpy()[:2, :2]
    return gap @ np.linalg.solve(variance, gap)


@case("quoted", XTPMG)
def hausman_of_stata_for_pmg(read):
    """``hausman mg pmg, sigmamore``.

    xtpmg stores a variance where hausman expects a standard deviation, so the ratio of variances
    is applied twice. This repeats that from our fits; test_long_run_homogeneity() does not.
    """
    group = _consumption(read, "mean_group()").fit()
    pooled = _consumption(read, "pooled_mean_group()").fit("xtpmg")
    statistic = _rescaled_hausman(group, pooled, (pooled.ssr / group.ssr) ** 2)
    yield from figures("statistic", "1.06", statistic)
    yield from figures("p-value", "0.5887", stats.chi2.sf(statistic, 2))


@case("quoted", XTPMG)
def hausman_of_stata_for_dynamic_fe(read):
    """``hausman mg DFE, sigmamore``, whose scale divides a standard deviation by a variance."""
    group = _consumption(read, "mean_group()").fit()
    pooled = _consumption(read, "fe(entity)").fit("unadjusted")
    scale = pooled.ssr / pooled.df_resid / (group.ssr / group.nobs) ** 2
    yield from figures("statistic", "0.00", _rescaled_hausman(group, pooled, scale))


def _feer(read, subset, estimates, errors, log_likelihood):
    formula = "diff(logfeer) ~ lag(logfeer) + logbeer + diff(logbeer) | pooled_mean_group()"
    model = pfm.panel(formula, read("feer_beer.csv"), "country", "year", subset=subset)
    results = model.fit("xtpmg")
    yield from figures("estimate", estimates, _both(results, "params", ["diff(logbeer)"]))
    yield from figures("standard error", errors, _both(results, "bse", ["diff(logbeer)"]))
    yield from figures("log-likelihood", log_likelihood, results.llf)


@case("stata output", FEER)
def pmg_feer(read):
    """``xtpmg d.logfeer d.logbeer, lr(l.logfeer logbeer) pmg``."""
    estimates, errors = "0.9224054 -0.2972067 0.4664592", "0.1810999 0.046129 0.2130584"
    yield from _feer(read, None, estimates, errors, "395.33388")


@case("stata output", FEER)
def pmg_feer_late(read):
    """The same, ``if period>=1994``."""
    estimates, errors = "1.929022 -0.4108255 0.0841451", "0.1591638 0.0707931 0.2270081"
    yield from _feer(read, "year >= 1994", estimates, errors, "296.46796")


@case("stata output", FEER)
def pmg_feer_early(read):
    """The same, ``if period<=1994``. This likelihood has a second maximum."""
    estimates, errors = "0.6189497 -0.4188799 0.509024", "0.2410943 0.0601977 0.2956942"
    yield from _feer(read, "year <= 1994", estimates, errors, "193.55979")


@case("stata output", SAADAOUI)
def pmg_with_averages_in_the_long_run(read):
    """``xtpmg d.logfeer d.logreer d.logfeer_cs d.logreer_cs, pmg``.

    The long run is ``lr(l.logfeer logreer l.logfeer_cs logreer_cs)``.
    """
    changes = ["diff(logreer)", "diff(logfeer_cs)", "diff(logreer_cs)"]
    terms = " + ".join(["lag(logfeer)", "logreer", "lag(logfeer_cs)", "logreer_cs", *changes])
    formula = f"diff(logfeer) ~ {terms} | pooled_mean_group()"
    results = pfm.panel(formula, read("exchange_rates.csv"), "country", "year").fit("xtpmg")
    printed = "0.698 0.426 -0.649 -0.318 0.399 0.835 -0.388 0.772"
    yield from figures("estimate", printed, _both(results, "params", [*changes, "Intercept"]))
    pvalues = _both(results, "pvalues", changes).drop(["logreer", "adjustment"])
    yield from figures("p-value", "0.000655 0.0000694 0.00254 0.000000972 0.0665", pvalues)
