"""Mean groups with a choice of averages, and outlier-robust ones.

exchange_rates.csv holds the data of Saadaoui (2015), from JamelSaadaoui/ResearchPapers on GitHub:
country, year, logreer and logfeer, and the logs of their mean levels, logreer_cs and logfeer_cs.
"""

import panelformula as pfm
from cases import case, figures

SAADAOUI = "Replication files of Saadaoui (2015), Economic Modelling 47"


def _fit(read, formula):
    return pfm.panel(formula, read("exchange_rates.csv"), "country", "year").fit()


@case("stata output", SAADAOUI)
def averages_of_both(read):
    """``xtdcce2 logfeer logreer, cr(logreer logfeer)``."""
    results = _fit(read, "logfeer ~ logreer | cce() | mean_group()")
    yield from figures("estimate", "0.5827229", results.params)
    yield from figures("standard error", "0.0951959", results.bse)
