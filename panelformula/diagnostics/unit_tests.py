"""What the unit-root tests share: the tested series, the units' regressions and the report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.panel import INTERCEPT
from panelformula.diagnostics.cadf import LEAST_FREEDOM, MOST_LAGS, Regressions, TestedSeries
from panelformula.diagnostics.null_walks import NullWalks, default_replications
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.residuals import centred_in_units
from panelformula.diagnostics.validity import Doubt, with_doubts, withheld
from panelformula.errors import EstimationError, PanelError
from panelformula.estimators.estimate import Components, Estimate
from panelformula.numerics.arguments import check_choice, check_integer
from panelformula.numerics.arrays import Floats
from panelformula.numerics.projection import project

SHOWN_LEVELS = np.array([0.01, 0.05, 0.1])


@dataclass(frozen=True)
class UnitRootOptions:
    """The checked arguments of ``test_unit_root``."""

    lags: int | str | None
    constant: bool
    trend: bool
    small_sample: bool
    replications: int | None
    seed: int
    variable: str | None  # the name of what is tested, unless it is the residuals


@dataclass(frozen=True, eq=False)
class UnitTests:
    """One Dickey-Fuller regression for each unit, all with the same lags."""

    name: str
    estimate: Estimate
    series: TestedSeries
    options: UnitRootOptions
    order: int
    fits: Regressions
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, name: str, estimate: Estimate, series: TestedSeries, options: UnitRootOptions
    ) -> UnitTests:
        """Choose the lags and run the regressions, for the test of this name."""
        order, notes = _lag_order(series, options.lags)
        fits = series.regress(order)
        if (size := int(fits.usable.sum())) < 2:
            needed = series.periods_needed(order) + (name == "PANIC")
            raise EstimationError(
                f"{name} with {order} lag(s) needs two units with {needed} "
                f"consecutive periods and varying residuals, but this fit has {size}. Use "
                f"{'fewer lags or ' * (order > 0)}a longer panel."
            )
        return cls(name, estimate, series, options, order, fits, tuple(notes))

    @property
    def size(self) -> int:
        """The number of units that have a regression."""
        return len(self.fits.counts)

    @property
    def draws(self) -> int:
        """The number of bootstrap draws."""
        return self.options.replications or default_replications(self.estimate.panel.mask.size)

    @cached_property
    def walks(self) -> NullWalks:
        """The bootstrap's process."""
        return NullWalks(self.estimate, self.series, self.fits, self.order)

    @property
    def observed(self) -> Floats:
        """The tested series in the form of one draw, (1, n, T)."""
        return np.nan_to_num(self.series.levels[None, self.fits.usable])

    @property
    def divisors(self) -> Floats:
        """What each unit's sum of squared residuals is divided by."""
        return self.fits.freedom if self.options.small_sample else self.fits.counts

    def t_ratios(self, levels: Floats) -> Floats:
        """Return the (B, n) t ratios of (B, n, T) series."""
        ratios = self.series.t_ratios_of(levels, self.fits, self.order)
        return ratios * np.sqrt(self.divisors / self.fits.freedom)

    def report(
        self,
        *,
        source: str,
        critical: Floats,
        columns: Mapping[str, Floats],
        notes: Sequence[str],
        details: Mapping[str, Any] | None = None,
        **outcome: Any,
    ) -> HypothesisTest:
        """Return the test, with the figures, notes and doubts that every method has."""
        options, entities = self.options, self.estimate.panel.entities
        left_out = len(entities) - self.size
        if left_out:
            notes = [*notes, f"{left_out} unit(s) are too short or constant, and left out."]
        shown = {
            f"critical_{100 * level:.0f}": float(value)
            for level, value in zip(SHOWN_LEVELS, critical, strict=True)
        }
        terms = "a constant" + " and a trend" * options.trend if options.constant else "no constant"
        wording: dict[str, Any] = {
            "null": "every unit's residuals have a unit root",
            "alternative": "they are stationary for a share of the units",
        }
        if options.variable is not None:
            wording["null"] = f"{options.variable} has a unit root in every unit"
            wording["alternative"] = "it is stationary in a share of the units"
        test = HypothesisTest(
            distribution=f"{source}, with {terms}",
            details={
                "lags": self.order,
                "trend": options.trend,
                **shown,
                **(details or {}),
                "units_left_out": left_out,
            },
            table=pd.DataFrame({**columns, "nobs": self.fits.counts}, entities[self.fits.usable]),
            notes=(*self.notes, *notes),
            **wording | outcome,
        )
        if has_own_slopes(self.estimate):
            return withheld(
                test,
                f"Each unit's own slopes make integrated residuals look stationary, so {self.name} "
                "has no p-value here. Test a fit with pooled slopes, name a series with variable=, "
                "or use test_cointegration().",
            )
        if self.order == 0 and options.lags != 0:
            cause = "With no lags, negatively autocorrelated changes look like mean reversion"
            effect = " (leave lags unset to allow for them)" * (options.lags is not None)
            return with_doubts(test, [Doubt(cause, True, effect)], named=False)
        return test


def has_own_slopes(estimate: Estimate) -> bool:
    """Whether the residuals come from unit-by-unit regressions on some variable."""
    return estimate.mean_group and bool(estimate.panel.without_intercept().terms)


def tested_series(estimate: Estimate, whole: bool = True) -> Floats:
    """Return the residuals with any common terms put back, NaN where missing or constant.

    Without those terms the cross-section averages, which CIPS regresses on, would be zero. With
    ``whole``, each unit gets its intercept and trend back too, for the test to remove or not.
    """
    panel, parts = estimate.panel, estimate.components
    levels = estimate.resid if parts.time is None else estimate.resid + parts.time
    if parts.groups is not None:
        # The groups' effects stay out, but for the part that is common to all units.
        shared = Components(time=parts.time, groups=parts.groups).total(panel) * panel.mask
        fit = project(
            [shared], panel.mask, np.ones((panel.n_periods, 1)), np.ones((len(shared), 1))
        )
        levels = estimate.resid + fit.period_coefs[0, :, 0]
    if estimate.shocks != "none" and parts.factors is not None and parts.loadings is not None:
        levels = levels + parts.loadings @ parts.factors.T
    varies = centred_in_units(levels * panel.mask, panel)[1]
    if whole:
        levels = levels + Components(entity=parts.entity, trend=parts.trend).total(panel)
        if INTERCEPT in panel.names:
            levels = levels + estimate.slopes[..., panel.names.index(INTERCEPT), None]
    return np.where(panel.mask & varies[:, None], levels, np.nan)


def _lag_order(series: TestedSeries, lags: int | str | None) -> tuple[int, list[str]]:
    """Return the number of lagged changes, and a note on how it was chosen."""
    length = float(np.median((~np.isnan(series.levels)).sum(axis=1)))
    if lags is None:
        return _feasible(series, min(max(int(length ** (1 / 3) + 1e-9) - 1, 1), MOST_LAGS)), []
    if isinstance(lags, str):
        criterion = check_choice("lags", lags, ("aic", "bic"))
        note = f"The lag order minimises the sum of the units' {criterion.upper()}."
        return _choose_lags(series, length, criterion), [note]
    if check_integer("lags", lags) > MOST_LAGS:
        raise PanelError(f"lags must be at most {MOST_LAGS}, where the table ends, not {lags}.")
    return lags, []


def _feasible(series: TestedSeries, most: int) -> int:
    """Return the largest order up to ``most`` at which half of the units have a regression."""
    while most and series.regress(most).usable.mean() < 0.5:
        most -= 1
    return most


def _choose_lags(series: TestedSeries, length: float, criterion: str) -> int:
    """Compare lag orders on one sample."""
    room = (length - series.periods_needed(0) - LEAST_FREEDOM) // 3
    most = _feasible(series, int(max(min(4 * (length / 100) ** 0.25, MOST_LAGS, room), 0)))
    if most == 0:
        return 0
    candidates = [series.regress(lags, most) for lags in range(most + 1)]
    shared = np.logical_and.reduce([fits.usable for fits in candidates])
    scores = []
    for fits in candidates:
        values = unit_criteria(criterion, fits.ssr, fits.counts, fits.freedom)
        scores.append(values[shared[fits.usable]].sum())
    return int(np.argmin(scores))


def unit_criteria(criterion: str, ssr: Floats, counts: Floats, freedom: Floats) -> Floats:
    """Return each unit's BIC, or its AIC in Hurvich and Tsai's small-sample form."""
    size = counts - freedom + 1
    cost = size * (np.log(counts) if criterion == "bic" else 2 * counts / (counts - size - 1))
    return counts * np.log(ssr) + cost
