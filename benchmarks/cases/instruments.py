"""Two-stage least squares, and defactored instruments.

bank_loans.csv holds the data of Kripfganz and Sarafidis (2025), from v113i06.dta in the article's
supplement: ID, TIME, NPL, INEFF, CAR, SIZE, BUFFER, PROFIT, QUALITY, LIQUIDITY and INTEREST.
"""

import panelformula as pfm
from cases import case, figures


@case("run in R or Python", "plm 2.6.2, and linearmodels for J and the first stage")
def two_stage_least_squares(read):
    """``plm(y ~ p + inc | inc + pm + lag(pm), model="within")``, with ``vcovHC(type="HC0")``."""
    instruments = "log(pimin / cpi) + lag(log(pimin / cpi))"
    formula = f"log(sales) ~ [log(price / cpi) ~ {instruments}] + log(ndi / cpi) | fe(entity)"
    model = pfm.panel(formula, pfm.datasets.load("cigar"))
    results = model.fit("clustered", small_sample=False)
    yield from figures("estimate", "-0.666628197 -0.0224290859", results.params)
    yield from figures("unadjusted error", "0.0203857486 0.0180497635", model.fit("unadjusted").bse)
    yield from figures("clustered error", "0.030772163 0.0733720534", results.bse)
    yield from figures("Hansen's J", "1.70617689", results.test_overidentification().statistic)
    wald = 2 * results.first_stage.diagnostics["f_statistic"]
    yield from figures("first-stage Wald", "1189.29619", wald)


@case("article", "Kripfganz and Sarafidis (2025), Journal of Statistical Software 113(6), Table 2")
def defactored_instruments(read):
    """``xtivdfreg NPL L.NPL INEFF CAR SIZE BUFFER PROFIT QUALITY LIQUIDITY, absorb(ID)
    iv(INTEREST CAR SIZE BUFFER PROFIT QUALITY LIQUIDITY, lag(1)) std``, in column 3.
    """
    terms = (
        "NPL ~ lag(NPL) + [INEFF ~ INTEREST] + CAR + SIZE + BUFFER + PROFIT + QUALITY + LIQUIDITY"
    )
    clause = (
        'factors("auto", method="iv", lags=1, criterion="eigenvalue-ratio", max_factors=4, '
        'standardize="periods", weighting="optimal")'
    )
    model = pfm.panel(f"{terms} | {clause}", read("bank_loans.csv"), "ID", "TIME")
    results = model.fit("clustered", small_sample=False)
    yield from figures(
        "estimate", "0.323 0.638 0.030 0.346 -0.045 -0.004 0.183 2.534", results.params
    )
    yield from figures(
        "standard error", "0.055 0.116 0.006 0.096 0.016 0.002 0.036 0.311", results.bse
    )
    yield from figures("Hansen's J", "8.174", results.test_overidentification().statistic)
    yield from figures("factors in the instruments", "2", results._estimate.plan.instrument_factors)
    yield from figures("factors in the errors", "1", results.n_factors)
