"""Tests of unit roots, Granger causality and serial correlation.

asean.csv holds the data of Ho and Saadaoui (2022), from JamelSaadaoui/ResearchPapers on GitHub:
code, year, creditgdp and gdpgpc. The other cases use the shipped panels.
"""

import panelformula as pfm
from cases import case, figures

PLM = "R's plm 2.6.2"


def _real_exchange_rates():
    return pfm.panel("I(ls - lp) ~ 1 | fe(entity)", pfm.datasets.load("parity")).fit()


def _first_generation(trend, printed):
    results = _real_exchange_rates()
    llc, ips, corrected, fisher = (
        results.test_unit_root(2, method=method, trend=trend, small_sample=small_sample)
        for method, small_sample in (
            ("llc", False),
            ("ips", False),
            ("ips", True),
            ("fisher", False),
        )
    )
    ours = {
        "LLC": llc.statistic,
        "IPS": ips.statistic,
        "IPS with dfcor": corrected.statistic,
        "Fisher": fisher.statistic,
        "inverse normal": fisher.inverse_normal,
    }
    for (name, value), text in zip(ours.items(), printed.split(), strict=True):
        yield from figures(name, text, value)


@case("run in R or Python", PLM)
def unit_roots_with_intercept(read):
    """``purtest(ls - lp, test = ..., exo = "intercept", lags = 2)``."""
    return _first_generation(False, "-5.74595119 -1.47791445 -1.30455991 36.5507696 -1.38540878")


@case("run in R or Python", PLM)
def unit_roots_with_trend(read):
    """``purtest(ls - lp, test = ..., exo = "trend", lags = 2)``."""
    return _first_generation(True, "3.07014378 2.02424625 2.25837200 13.9421430 2.25007295")


@case("run in R or Python", "The principal-component and ADF routines of R's PANICr")
def panic_unit_roots(read):
    """One factor, an intercept and two lags."""
    test = _real_exchange_rates().test_unit_root(
        2, method="panic", n_factors=1, scale=False, small_sample=False
    )
    printed = (
        "-0.118681696 -1.21495216 0.735549698 1.08026216 -0.748518664 -0.172828628 -0.173479581 "
        "0.500720971 -1.65480338 -1.36249148 0.305501196 0.354187168 -1.02384395 -0.16192239 "
        "-2.01057766 -2.45830464 -1.97563662"
    )
    yield from figures("idiosyncratic ADF", printed, test.table["adf"])
    yield from figures("factor's ADF", "-2.06817732", test.factor_adf)


def _dumitrescu_hurlin(results, lags, printed):
    test = results.test_granger_causality("dumitrescu-hurlin", lags=lags)
    ours = {"W-bar": test.mean_wald, "Z-bar": test.z_bar, "Z-bar tilde": test.statistic}
    for (name, value), text in zip(ours.items(), printed.split(), strict=True):
        yield from figures(f"{name}, {lags} lag(s)", text, value)


@case("stata output", "Replication log of Ho and Saadaoui (2022)")
def granger_credit_and_growth(read):
    """``xtgcause creditgdp gdpgpc, lags(aic)``, which chose seven lags; here they are given."""
    results = pfm.panel("creditgdp ~ gdpgpc", read("asean.csv"), "code", "year").fit()
    return _dumitrescu_hurlin(results, 7, "17.5818 7.4825 0.7936")


@case("run in R or Python", PLM)
def granger_investment(read):
    """``pgrangertest(inv ~ value, order = 1)``, with 2, and without three firms' first years."""
    data = pfm.datasets.load("grunfeld")
    results = pfm.panel("inv ~ value", data, "firm", "year").fit()
    yield from _dumitrescu_hurlin(results, 1, "3.02262864 4.52273514 3.28960013")
    yield from _dumitrescu_hurlin(results, 2, "3.87568594 2.96571988 1.68319700")
    ragged = pfm.panel("inv ~ value", data.query("firm > 3 or year > 1937"), "firm", "year").fit()
    test = ragged.test_granger_causality("dumitrescu-hurlin")
    yield from figures("Z-bar tilde, unbalanced", "3.07386702", test.statistic)


@case("run in R or Python", PLM)
def serial_correlation_in_employment(read):
    """``pwfdtest(log(emp) ~ log(wage) + log(capital), h0 = "fe")``."""
    formula = "log(emp) ~ log(wage) + log(capital) | fe(entity)"
    results = pfm.panel(formula, pfm.datasets.load("empluk"), "firm", "year").fit()
    yield from figures(
        "F", "131.548209", results.test_serial_correlation("wooldridge-plm").statistic
    )
