"""Where the closed-form tests have the wrong size, and by how much."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.residuals import Residuals, lagged
from panelformula.errors import InferenceWarning, warn
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.estimators.group_classes import GroupClasses

#: A normal statistic whose mean moves by this much rejects 8% of the time at the 5% level.
HARMLESS_SHIFT = 0.25
#: The same for its variance.
_HARMLESS_INFLATION = 0.25
#: A distortion is only estimated, so a rejection must clear several times its size.
_MARGIN = 3
_REMEDY = "Leave method unset for a test with the right size."


@dataclass(frozen=True)
class Doubt:
    """A reason why a test rejects too often, and whether it could explain this statistic."""

    cause: str
    matters: bool
    effect: str = ""


def common_terms(estimate: Estimate) -> str | None:
    """Name what the fit has estimated for each period, if anything."""
    if estimate.shocks != "none":
        return "cross-section averages" if estimate.shocks == "cce" else "estimated factors"
    if estimate.components.groups is not None:
        return "effects of groups"
    return None if estimate.components.time is None else "time effects"


def serial_inflation(residuals: Residuals) -> float:
    """Estimate E(T ρ_ij²) − 1 = 2 Σ_h r_i(h) r_j(h) for independent, autocorrelated series.

    The sum stops at the first lag at which the units' average autocorrelation is insignificant.
    """
    z, mask, size = residuals.pairs.values, residuals.pairs.mask, residuals.n_units
    time, counts = residuals.estimate.panel.time, np.count_nonzero(mask, axis=1)
    total, lag = 0.0, 1
    while lag <= max(z.shape[1] // 2, 1):
        step = max(1, lag // 4)
        n_both = np.count_nonzero(mask & lagged(mask, time, lag), axis=1)
        # Centring gives independent draws a small negative autocorrelation.
        r = np.einsum("nt,nt->n", z, lagged(z, time, lag)) + n_both / (counts * (counts - 1))
        share = max(n_both.sum(), 1) / counts.sum()
        total += 2 * step * (r.sum() ** 2 - r @ r) / (size * (size - 1)) / share
        if r.mean() ** 2 * counts.sum() < 4 * share:
            break
        lag += step
    return float(total)


def volatility_inflation(residuals: Residuals) -> float:
    """Estimate E(T ρ_ij²) − 1 for variances that change together; zero if it is insignificant."""
    z, mask = residuals.pairs.values, residuals.pairs.mask
    excess = z * z * np.count_nonzero(mask, axis=1)[:, None] - mask
    counts, own = np.count_nonzero(mask, axis=0), np.vdot(excess, excess)
    pairs = max(counts @ (counts - 1), 1)
    inflation = (np.sum(excess.sum(axis=0) ** 2) - own) / pairs
    return float(inflation) if inflation > 3 * own / counts.sum() * np.sqrt(2 / pairs) else 0.0


def lm_doubts(residuals: Residuals, statistic: float, uncorrected: float = 0.0) -> list[Doubt]:
    """List what raises the mean of a scaled LM ``statistic`` under the null."""
    estimate, sums = residuals.estimate, residuals.sums
    root = np.sqrt(sums.count / 2)
    shifts = {
        "N is large beside T": uncorrected,
        "The residuals are serially correlated": root * serial_inflation(residuals),
    }
    if estimate.tau is None:
        # For a quantile, a common scale is dependence: it shifts the quantile.
        shifts["The variances change over time"] = root * volatility_inflation(residuals)
    if estimate.mean_group and estimate.tau is None:
        # The bound is reached if all units have the same regressors.
        n_slopes = len(estimate.panel.without_intercept().terms)
        shifts["Each unit has its own slopes"] = root * n_slopes * sums.excess / sums.count
    shifts = {cause: shift for cause, shift in shifts.items() if shift > HARMLESS_SHIFT}
    matters = statistic < _MARGIN * (1 + sum(shifts.values()))
    return [
        Doubt(cause, matters, f", which can raise the scaled statistic by about {shift:.1f}")
        for cause, shift in shifts.items()
    ]


def removal_inflation(residuals: Residuals) -> float:
    """Estimate E(T ρ_ij²) − 1 = rT/N² after r common terms have been removed."""
    estimate = residuals.estimate
    count = estimate.n_factors + (estimate.shocks == "cce") + (estimate.components.time is not None)
    classes = GroupClasses.of(estimate.panel, Effects.of(estimate.components))
    count += sum(int(codes.max()) + 1 for codes in classes.of_units)
    return float(count * residuals.pairs.mask.sum() / residuals.n_units**3)


def cd_doubts(residuals: Residuals, statistic: float, signed: bool) -> list[Doubt]:
    """List what raises the variance of a CD ``statistic``, which may have random signs."""
    inflations = {
        "The residuals are serially correlated": serial_inflation(residuals),
        "N is small beside T": signed * removal_inflation(residuals),
    }
    inflations = {
        cause: value for cause, value in inflations.items() if value > _HARMLESS_INFLATION
    }
    matters = abs(statistic) < _MARGIN * np.sqrt(1 + _MARGIN * sum(inflations.values()))
    return [
        Doubt(
            cause, matters, f", which multiplies the statistic's variance by about {1 + value:.1f}"
        )
        for cause, value in inflations.items()
    ]


def with_doubts(test: HypothesisTest, doubts: list[Doubt], named: bool) -> HypothesisTest:
    """Note each doubt, and warn of one that could have caused a rejection."""
    notes, warned = [], test._warnings
    for doubt in doubts:
        reason = doubt.cause + doubt.effect
        if not doubt.matters:
            notes.append(f"{reason}: too little to explain this rejection.")
            continue
        notes.append(f"{reason}, so a rejection is not reliable. {_REMEDY * named}".strip())
        if test.pvalue <= 0.1:
            warn(notes[-1], InferenceWarning)
            warned += (notes[-1],)
    return replace(test, notes=(*notes, *test.notes), _warnings=warned)


def withheld(test: HypothesisTest, reason: str) -> HypothesisTest:
    """Keep the statistic, drop the p-value, and warn."""
    warn(reason, InferenceWarning)
    notes, warned = (reason, *test.notes), (reason, *test._warnings)
    return replace(without_pvalues(test), notes=notes, _warnings=warned)


def without_pvalues(test: HypothesisTest) -> HypothesisTest:
    """Remove the p-value, that of the limit law, and those in the table."""
    table = None if test.table is None else test.table.drop(columns="pvalue", errors="ignore")
    details = {k: np.nan if k == "published_pvalue" else v for k, v in test.details.items()}
    return replace(test, pvalue=np.nan, table=table, details=details)


def invalid_after(test: HypothesisTest, terms: str) -> HypothesisTest:
    """Withhold the p-value of a test that the fit's common terms invalidate."""
    return withheld(
        test,
        f'"{test.method}" is not valid after {terms}, which make the residuals correlated even '
        f"when the errors are not; it has no p-value here. {_REMEDY}",
    )
