"""Portfolio policies and volatility factors."""

import functools

import pandas as pd

import panelformula as pfm
from studies import study

POLICY = "ret ~ size + momentum + f | portfolio()"
TERMS = ["size", "momentum", "f"]
OFF_DESIGN = {
    "t(4) shocks": {"errors": "heavy-tailed"},
    "serial correlation": {"errors": "serial"},
    "unequal variances": {"errors": "heteroskedastic"},
    "15% missing": {"missing": 0.15},
}


def simulate(statistic, replications, n_jobs, **options):
    design = functools.partial(pfm.simulate.ergemen_taamouti, **options)
    return pfm.monte_carlo(design, statistic, replications, n_jobs=n_jobs)


def percent(share):
    return f"{100 * share:.1f}"


def both_covariances(data):
    model, truth = pfm.panel(POLICY, data), list(data.attrs["params"].values())
    default, plain = model.fit(), model.fit(small_sample=False)
    draw = {"test": default.test_common_terms(), "momentum": default.params["momentum"]}
    for name, results in {"default": default, "plain": plain}.items():
        low, high = results.conf_int().to_numpy().T
        draw[name] = dict(zip(TERMS, (low <= truth) & (truth <= high), strict=True))
    return draw


@study("Intervals for a portfolio policy", 1000)
def policy_intervals(replications, n_jobs):
    """Coverage of 95% intervals, in percent, on `simulate.ergemen_taamouti` with 30 assets.

    Risk aversion is 5, θ = (−0.5, 1) and γ = −0.3. "Plain GMM" is the lowest coverage of the
    three with `small_sample=False`, and "power" is that of the 5% test of γ = 0. The simulation
    error of a coverage is 0.7 points.

    The sample size that counts is T, since a period gives one portfolio return. At T = 40 the
    estimates overstate the tilts (see the bias), the plain intervals are too narrow and the
    default ones a little wide. The policy is correctly specified here, so its scores are
    uncorrelated over time even when the shocks are not; if a persistent predictor is left out,
    use `cov_type="driscoll-kraay"`.
    """
    cells = [("normal", periods, {}) for periods in (500, 120, 40)]
    cells += [(name, 240, options) for name, options in OFF_DESIGN.items()]
    rows = []
    for name, periods, options in cells:
        run = simulate(both_covariances, replications, n_jobs, n_periods=periods, **options)
        table = run.table
        rows.append(
            {
                "design": name,
                "T": periods,
                **{term: percent(table.loc[f"default: {term}", "mean"]) for term in TERMS},
                "plain GMM": percent(table["mean"].filter(like="plain").min()),
                "bias, momentum": table.loc["momentum", "bias"],
                "power": percent(table.loc["test", "rejection"]),
                "failed": len(run.failures),
            }
        )
    return pd.DataFrame(rows)


def with_true_factor(data):
    return pfm.panel(POLICY, data).fit().test_common_terms()


def with_estimated_factor(data):
    factors = pfm.volatility_factors(data["volatility"], 1).factors
    return pfm.panel(POLICY, data.assign(f=data.join(factors)["factor1"])).fit().test_common_terms()


@study("The test that the volatility factor does not matter", 1000)
def policy_wald_test(replications, n_jobs):
    """Rejections, in percent, of γ = 0 at the 5% level, with 30 assets.

    The last two rows run the whole chain: memory by local Whittle, differencing and principal
    components, and then the policy. The covariance treats the estimated factor as known, which
    is right under the null. The power is low because returns are noisy: γ = −0.3 moves 30% of
    wealth for each standard deviation of the factor.
    """
    cells = [("normal", 500, 0, with_true_factor, {})]
    cells += [(name, 240, 0, with_true_factor, options) for name, options in OFF_DESIGN.items()]
    cells += [("estimated factor", 240, gamma, with_estimated_factor, {}) for gamma in (0, -0.3)]
    rows = []
    for name, periods, gamma, statistic, options in cells:
        run = simulate(statistic, replications, n_jobs, n_periods=periods, gamma=gamma, **options)
        rejected = percent(run.table.loc["wald", "rejection"])
        rows.append((name, periods, f"{gamma:g}", rejected, len(run.failures)))
    return pd.DataFrame(rows, columns=["design", "T", "γ", "rejected", "failed"])


def factor_recovery(data):
    fitted = pfm.volatility_factors(data["volatility"])
    return {
        "count": fitted.n_factors,
        "memory": fitted.memory.mean(),
        "share": fitted.variance_explained.iloc[0],
        "correlation": fitted.factors["factor1"].corr(data.loc[1, "f"]),
    }


@study("Volatility factors", 100)
def volatility_factor_recovery(replications, n_jobs):
    """Means over draws with one factor, which explains 0.7 of the variance, and memory 0.4.

    The first row has the size of the panel in Ergemen (2015, chapter 3). The mean-eigenvalue
    rule keeps noise once N nears T, although the first factor stays right. "Warned" is the
    percentage of draws in which the fit says so; the warning often misses a few spare factors,
    and seldom misses many.
    """
    rows = []
    for assets, periods in [(30, 588), (30, 120), (100, 120), (200, 120)]:
        run = simulate(factor_recovery, replications, n_jobs, n_entities=assets, n_periods=periods)
        means = run.table["mean"]
        warned = run.warnings["message"].str.contains("mean-eigenvalue").sum() / replications
        rows.append(
            {
                "N": assets,
                "T": periods,
                "memory": means["memory"],
                "variance explained": means["share"],
                "correlation with f": means["correlation"],
                "factors kept": means["count"],
                "warned": percent(warned),
                "failed": len(run.failures),
            }
        )
    return pd.DataFrame(rows)


@study("Ergemen (2015), Table 3.4", 1)
def policy_printed_table(replications, n_jobs):
    """The policy in SMB and HML, fitted on 1966-01 to 2008-08 and followed to 2014-12.

    The published figures are not reproduced. The chapter's 30 daily industry series are not
    shipped by any package that we use, so ours are the excess returns of the 12 monthly
    industries in linearmodels, equally weighted, with the coefficients held fixed out of
    sample. That is not the main cause of the gap: 30 weights with a mean absolute value of 0.19%
    cannot add up to one, and positions in SMB and HML below 0.001 cannot take a stock
    portfolio's monthly standard deviation down to 0.018. The published table is on some other
    scale, which the text does not give. Tables 3.1 to 3.3 need the daily series.
    """
    from linearmodels.datasets import french

    table = french.load().set_index("dates").to_period("M").loc["1965-12":"2014-12"]
    returns = table.loc[:, "NoDur":"Other"].sub(table["RF"], axis=0)
    data = returns.unstack().to_frame("ret").join(table[["SMB", "HML"]])
    early = data[data.index.get_level_values("dates") <= "2008-08"]
    results = pfm.panel("ret ~ SMB + HML | portfolio(long_short=[SMB, HML])", early).fit()
    inside = pd.concat([results.params, results.statistics["policy"]])
    outside = pd.concat([results.params, results.out_of_sample(data).statistics["policy"]])
    printed = {
        "SMB": (0.00018, 0.00011),
        "HML": (0.00058, 0.00061),
        "mean absolute weight": (0.001949, 0.013333),
        "sum of negative weights": (0, 0),
        "mean return": (0.0019, 0.0163),
        "standard deviation": (0.0182, 0.0762),
        "skewness": (-0.4519, -0.5559),
        "Sharpe ratio": (0.1044, 0.2138),
    }
    rows = [
        [name, *map("{:.5f}".format, (first, inside[name], second, outside[name]))]
        for name, (first, second) in printed.items()
    ]
    columns = ["", "in sample, published", "in sample, ours", "out, published", "out, ours"]
    return pd.DataFrame(rows, columns=columns)
