"""Coverage of the default intervals on designs calibrated to the shipped panels."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import panelformula as pfm
from panelformula.inference.steady_state import steady_state
from studies import study
from studies.calibrated import designs

TWO_WAY, FACTORS = "fe(entity, time)", "fe(entity, time) | factors(2)"
MEAN_GROUPS = ("mean_group()", f"{TWO_WAY} | mean_group()", "cce() | mean_group()")
TAILS = "quantile(0.1, 0.5)"


def mean_clauses(dynamic):
    """Every draw of a mean group with factors needs 20 refits, so only its static form is run."""
    common = (TWO_WAY, "cce()", FACTORS, *MEAN_GROUPS)
    return common if dynamic else (*common, f"{FACTORS} | mean_group()")


def quantile_clauses(name, dynamic):
    """Growth rates have no level factor to stand in for entity effects, so pwt adds them."""
    factors = "fe(entity) | factors(2)" if name == "pwt" else "factors(2)"
    return (TWO_WAY, factors) if dynamic else (TWO_WAY, "cce()", factors, "cce() | mean_group()")


def cells(dynamic):
    """Return the panel, the mean clauses and whether quantiles are fitted, for each cell."""
    return [
        (name, clauses, bool(is_quantile))
        for name in designs.PANELS
        for is_quantile, listed in enumerate(
            (mean_clauses(dynamic), quantile_clauses(name, dynamic))
        )
        for clauses in listed
    ]


def measure(name, clauses, is_quantile, dynamic, replications, n_jobs=1):
    """Return one cell's rows, with the mean fit of the same clauses as the truth."""
    truth = designs.process(name, clauses, dynamic, "resampled" if is_quantile else None)
    slopes = pd.Series(truth.true_params()).drop("Intercept", errors="ignore")
    fitted = designs.with_method(name, f"{clauses} | {TAILS}" if is_quantile else clauses)

    def one_draw(panel):
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always", pfm.PanelWarning)
            results = designs.fit(name, fitted, panel)
            if dynamic:
                heard_before, heard[:] = heard[:], []
            plain, results = results, results.bias_corrected() if dynamic else results
            extras = {"warns": any(item.category is pfm.InferenceWarning for item in heard)}
            if dynamic:
                extras["uncorrected warns"] = any("biases" in str(w.message) for w in heard_before)
            elif is_quantile:
                extras["equal slopes rejected"] = results.test_equal_slopes().pvalue < 0.05
            pairs = [(plain[t], results[t]) for t in results] if is_quantile else [(plain, results)]
            return [summarise(*pair, slopes) | extras for pair in pairs]

    draws = designs.replicate(truth, one_draw, replications, n_jobs)
    values = [draw.value for draw in draws if draw.error is None]
    labels = {"panel": name, "fit": clauses}
    return [
        labels | {"τ": tau} | combine([value[place] for value in values], replications)
        for place, tau in enumerate((0.1, 0.5) if is_quantile else (None,))
    ]


def summarise(plain, results, slopes):
    """Return one draw's estimates, whether its intervals cover, and their lengths."""

    def covers(fit, truth):
        low, high = fit.conf_int().loc[truth.index].to_numpy().T
        return (low <= truth.to_numpy()) & (truth.to_numpy() <= high), high - low

    covered, lengths = covers(results, slopes)
    row = {"estimates": results.params[slopes.index].to_numpy()}
    row |= {"covered": covered, "lengths": lengths}
    if results is not plain:
        state = steady_state(results._estimate.panel)
        ratios = state.ratios(slopes.reindex(results.params.index, fill_value=0).to_numpy())
        row["long run"] = covers(results.long_run(), pd.Series(ratios, state.names)[:-1])[0].all()
        row["uncorrected"] = covers(plain, slopes)[0][0]
    return row


def combine(rows, replications):
    """Average the draws; one that failed counts as an interval that missed."""
    coverage = np.sum([row["covered"] for row in rows], axis=0) / replications
    spread = np.std([row["estimates"] for row in rows], axis=0, ddof=1)
    lengths = np.median([row["lengths"] for row in rows], axis=0)
    widths = lengths / (2 * stats.norm.ppf(0.975) * spread)
    table = {"lowest coverage": coverage.min(), "highest coverage": coverage.max()}
    table["largest width"] = widths.max()
    shares = [key for key in rows[0] if key not in ("estimates", "covered", "lengths")]
    return table | {key: np.mean([row[key] for row in rows]) for key in shares}


def table(dynamic, replications, n_jobs):
    rows = [measure(*cell, dynamic, replications, n_jobs) for cell in cells(dynamic)]
    return pd.DataFrame([row for own in rows for row in own])


@study("Default intervals, static models", 300)
def static_intervals(replications, n_jobs):
    """Coverage of the default 95% intervals, lowest and highest over the slopes. The truth is the
    mean regression with the same clauses on the real panel. Width is the median length over
    3.92 standard deviations of the estimate, so 1 is ideal. "warns" is the share of draws with an
    `InferenceWarning`. The last column is the size of `test_equal_slopes()` at 5%.
    """
    return table(False, replications, n_jobs)


@study("Default intervals, dynamic models after bias_corrected()", 300)
def dynamic_intervals(replications, n_jobs):
    """The same after `bias_corrected()`, with a lagged dependent variable among the regressors.
    "long run" is the coverage of `long_run()`. "uncorrected" is the coverage of the lag's
    coefficient before the correction, and the last column is how often that fit warns of its bias.
    """
    return table(True, replications, n_jobs)


@study("Intervals under a weak factor", 300)
def weak_factor_intervals(replications, n_jobs):
    """The truth is the two-way fit to cigar, plus one factor: the first principal component of
    the price. Its strength is its singular value over the residuals' largest. The rows give the
    coverage and median length of the price's 95% interval, after a fit with one factor.
    """
    truth, fit = designs.process("cigar", TWO_WAY), designs.real_fit("cigar", TWO_WAY)
    left, _, right = np.linalg.svd(fit._estimate.scores.regressors[0])
    factor = np.outer(left[:, 0], right[0]) * np.linalg.norm(fit._estimate.resid, 2)
    term, slope = fit.params.index[0], fit.params.iloc[0]
    clauses, rows = f'{TWO_WAY} | factors(1, method="least-squares")', []
    for strength in (0.5, 2):

        def limits(panel, strength=strength):
            results = designs.fit("cigar", clauses, replace(panel, y=panel.y + strength * factor))
            both = results, results.bias_corrected("weak-factors")
            return [own.conf_int().loc[term].to_numpy() for own in both]

        draws = np.array([d.value for d in designs.replicate(truth, limits, replications, n_jobs)])
        for name, (low, high) in zip(
            ("default", "weak-factors"), draws.transpose(1, 2, 0), strict=True
        ):
            covered = np.mean((low <= slope) & (slope <= high))
            row = {"strength": strength, "interval": name, "coverage": covered}
            rows.append(row | {"length": np.median(high - low)})
    return pd.DataFrame(rows)
