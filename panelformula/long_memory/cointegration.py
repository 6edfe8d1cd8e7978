"""The test for fractional cointegration, unit by unit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.long_memory.estimate import MemoryEstimate
from panelformula.long_memory.system import gap_statistics

AR_CAVEAT = (
    "With ar=, the units' tests reject far too often, because one series tells the memory from "
    "the autoregression poorly. Rely on the panel's p-value."
)


def memory_gap_test(estimate: MemoryEstimate) -> HypothesisTest:
    """Compare t_i = (ϑ̂_i − d̂_i)/se with the normal's upper tail: Ergemen (2015), chapter 2."""
    panel, n_regressors = estimate.panel, len(estimate.names) - estimate.names.index("memory") - 1
    measures = gap_statistics(estimate.unit_params, estimate.unit_cov, n_regressors)
    # Rejecting for every regressor, as the smallest statistic asks, keeps the size.
    weakest = measures[2].argmin(axis=1)
    gaps, errors, statistics = (part[np.arange(len(part)), weakest] for part in measures)
    table = pd.DataFrame(
        {
            "gap": gaps,
            "std_error": errors,
            "statistic": statistics,
            "pvalue": special.ndtr(-statistics),
        },
        index=panel.entities,
    )
    notes = [
        "The table holds the test of each unit; gap is the regressor's memory less the error's.",
        "The test for the whole panel is our own. It compares the average statistic with N(0, 1), "
        "without the factor √N that would magnify the units' bias. It is conservative, and "
        "detects cointegration in the typical unit, not in a few.",
    ]
    if estimate.options.ar:
        notes.append(AR_CAVEAT)
    if n_regressors > 1:
        notes.append("Each unit's row is for the regressor with the smallest statistic.")
    if bounded := int(estimate.flags["at_bound"].sum()):
        notes.append(f"{bounded} unit(s) have an estimate at a bound, where the test is not valid.")
    return HypothesisTest(
        title="Fractional cointegration by unit (Ergemen 2015)",
        method="memory-gap",
        statistic=float(statistics.mean()),
        pvalue=float(special.ndtr(-statistics.mean())),
        null="no cointegration: in every unit the error is as persistent as a regressor",
        alternative="the error is less persistent than the regressors",
        distribution="N(0, 1), upper tail",
        details={"rejections": int((table["pvalue"] < 0.05).sum())},
        table=table,
        notes=(*notes, "rejections counts the units whose p-value is below 0.05."),
    )
