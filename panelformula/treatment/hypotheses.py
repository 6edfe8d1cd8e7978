"""Tests after an imputation: of pre-trends, and the conformal test of the effect."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import EstimationError
from panelformula.numerics.arrays import Booleans
from panelformula.treatment.imputation import Imputation, impute, impute_usable
from panelformula.treatment.intervals import CellAverages, average_effects
from panelformula.treatment.sample import hold_out

_HELD_OUT = 3


def effects_by_event_time(
    fit: Imputation, cells: Booleans, cov_type: str | None, alpha: float
) -> pd.DataFrame:
    """Return the average gap in these cells at each event time, with its interval."""
    sample = fit.sample
    cells = cells & ~np.isnan(sample.event_time)
    if not cells.any():
        raise EstimationError("No unit is seen to switch the treatment on, so there is no event.")
    times = np.unique(sample.event_time[cells])
    wanted = CellAverages.of(np.searchsorted(times, sample.event_time), sample.weights * cells)
    index = pd.Index(times.astype(int), name="event_time")
    return average_effects(fit, wanted, cov_type).table(index, alpha)


def pretrend_test(fit: Imputation, periods: int | None, cov_type: str | None) -> HypothesisTest:
    """Refit without the last periods before treatment, and test their mean gap as an effect."""
    sample, least = fit.sample, fit.plan.least_periods(fit.sample)
    if periods is None:
        spare = np.median(sample.untreated[sample.treated_units].sum(axis=1)) - least
        periods = int(np.clip(spare // 2, 1, _HELD_OUT))
    earlier = hold_out(sample, periods)
    if not (earlier.untreated[earlier.treated_units].sum(axis=1) >= least).any():
        raise EstimationError(
            f"With {periods} period(s) held out before treatment, no treated unit keeps the "
            f"{least} untreated period(s) that this model needs. Hold out fewer, or use fewer "
            "factors."
        )
    refit = impute(earlier, fit.plan)
    effect = average_effects(refit, CellAverages.of(np.array(0), refit.att_weights), cov_type)
    gap, error, df = effect.estimates[0], np.sqrt(effect.variances[0]), effect.df[0]
    caution = (
        "A large p-value does not show that the counterfactual is right: compare the gap and its "
        "standard error with the effect."
    )
    return HypothesisTest(
        title="Placebo test of pre-trends (Liu, Wang and Xu 2024)",
        method="held-out",
        statistic=float(gap / error),
        pvalue=float(2 * special.stdtr(df, -abs(gap / error))),
        null=f"the mean gap is zero in the {periods} held-out period(s) before treatment",
        alternative="treated units leave their counterfactual before the treatment starts",
        distribution=f"t({df:.3g})",
        details={"gap": float(gap), "std_error": float(error), "periods": periods, "df": float(df)},
        table=effects_by_event_time(refit, refit.sample.treated, cov_type, 0.05),
        notes=(*(note.text for note in refit.notes), caution),
    )


def conformal_test(fit: Imputation, value: float) -> HypothesisTest:
    """Test that the effect is ``value`` in every treated cell, by cyclic shifts of residuals."""
    sample, panel = fit.sample, fit.sample.panel
    rows, n_periods = sample.treated_units, panel.n_periods
    # Under the null, every cell is an untreated one once the effect is subtracted.
    null = replace(
        sample,
        panel=replace(panel, y=panel.y - value * sample.treated),
        treated=np.zeros_like(sample.treated),
    )
    resid = impute_usable(null, (), fit.plan).gaps[rows]

    # Entry (t, s) averages the residuals in period s of the units that are treated in period t.
    weights = fit.att_weights[rows]
    sums, totals = weights.T @ resid, weights.T @ panel.mask[rows]
    periods = np.arange(n_periods)
    shifted = periods[:, None], (periods[:, None] + periods) % n_periods
    sums, totals = np.abs(sums[shifted]).sum(axis=0), totals[shifted].sum(axis=0)
    statistics = sums[totals > 0] / totals[totals > 0]
    note = (
        f"The p-value cannot fall below 1/{len(statistics)}. The test needs errors that are "
        "stationary over time, and holds with any number of treated units."
    )
    return HypothesisTest(
        title="Conformal test of the effect (Chernozhukov, Wüthrich and Zhu 2021)",
        method="conformal",
        statistic=float(statistics[0]),
        pvalue=float(np.mean(statistics >= statistics[0] * (1 - 1e-9))),
        null=f"the effect is {value:g} in every treated cell",
        alternative="it is something else in some treated periods",
        distribution=f"{len(statistics)} cyclic shifts of the residuals",
        notes=(note,),
    )
