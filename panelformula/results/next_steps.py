"""What to fit after a mean or quantile regression, given the evidence of its tests.

Every step relaxes an assumption: from effects to averages to factors, from pooled slopes to a
mean group, from static levels to lags or differences. None is ever undone, so the advice cannot
go in a circle. Where a simpler model would do, a note says so.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from panelformula.errors import PanelError
from panelformula.estimators.cce import default_lags, fit_cce
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.estimators.factor_count import choose_factors
from panelformula.estimators.least_squares import within
from panelformula.inference.common_path import has_common_path
from panelformula.results.advice import (
    ADDITIVE,
    CANNOT_TELL,
    DEPENDENCE,
    FOUND,
    LOADINGS,
    NEEDS_CORRECTION,
    NOT_FOUND,
    SLOPES,
    UNIT_ROOT,
    Recipe,
    _recipe,
    plain_terms,
)
from panelformula.results.base import Model
from panelformula.results.evidence import Evidence

_AUTO = 'factors("auto")'
#: Each unit needs this many periods beyond its own coefficients.
_SPARE_PERIODS = 6
#: Averages and factors need this many units.
_FEWEST_UNITS = 8
#: From this many periods on, the bias of a lagged dependent variable is small.
_LONG_PANEL = 50

Step = tuple[Recipe, str]


class NextSteps:
    """The suggestions and notes of a diagnosis."""

    def __init__(self, model: Model, estimates: Sequence[Estimate], evidence: Evidence) -> None:
        self._model, self._evidence, self._now = model, evidence, _recipe(model, estimates)
        self._estimate = max(estimates, key=lambda fit: fit.n_factors)
        self._n_slopes = len(self._estimate.panel.without_intercept().terms)

    def suggestions(self) -> dict[str, str]:
        """Return complete formulas with their reasons, the recommendation first."""
        return {str(recipe): reason for recipe, reason in self._steps}

    @cached_property
    def _steps(self) -> list[Step]:
        # Each test assumes that the faults before it have been mended. Beside averages or
        # factors, unit roots come first, since they would pass for further factors.
        remedies = [self._against_shocks, self._against_unit_roots]
        if self._estimate.shocks != "none":
            remedies.reverse()
        for remedy in remedies:
            if steps := remedy():
                return steps
        now, reason = self._now, "the slopes differ across units"
        is_next = self._evidence[SLOPES] == FOUND and not now.mean_group and self._fits_by_unit
        if (is_next or now.mean_group) and has_common_path(self._estimate):
            cause = "time effects bias a dynamic model with unequal slopes"
            if averages := self._with_averages(self._n_slopes * is_next):
                return [(replace(averages, mean_group=True), cause)]
        return [(replace(now, mean_group=True), reason)] if is_next else []

    def _with_averages(self, n_others: int = 0) -> Recipe | None:
        """Return this model with ``cce()``, if a unit has room for it and ``n_others`` slopes."""
        now = self._now
        n_averages = (self._n_slopes + 1) * (default_lags(self._estimate.panel) + 1)
        if not (self._has_room(n_averages + n_others) and self._averages_keep_slopes()):
            return None
        keeps_effects = now.effects.trend or now.effects.groups
        effects = replace(now.effects, time=False) if keeps_effects else Effects()
        return replace(now, effects=effects, shocks="cce()")

    def _against_shocks(self) -> list[Step]:
        """Return the ways to remove more common shocks, if they matter and there is room."""
        evidence, now, estimate = self._evidence, self._now, self._estimate
        # An augmented mean group's one process stands in for fewer shocks than averages do.
        is_augmented = getattr(self._model, "_augmented", False)
        if (estimate.shocks != "none" and not is_augmented) or "factors" in now.shocks:
            if evidence[DEPENDENCE] != FOUND or not evidence.leading_component[1]:
                return []
            return self._more_factors()
        if not (reason := self._why_shocks_matter()):
            return []
        steps = []
        if averages := self._with_averages():
            steps.append((averages, f"{reason}; cross-section averages absorb common shocks"))
        if self._has_room(2):
            absorb = "estimated factors absorb common shocks"
            steps.append((self._with_factors(_AUTO), absorb if steps else f"{reason}; {absorb}"))
        if not steps and not now.effects.time and evidence[DEPENDENCE] == FOUND:
            timed = replace(now, effects=replace(now.effects, entity=True, time=True))
            steps.append((timed, f"{reason}, and the panel has room for time effects only"))
        return steps

    def _averages_keep_slopes(self) -> bool:
        """Whether CCE can estimate the slopes; it absorbs a treatment that starts at one date."""
        panel = self._estimate.panel
        try:
            kept = fit_cce(panel, Effects(entity=True), None, mean_group=False).names
            return set(within(panel, Effects(entity=True, time=True)).panel.names) <= set(kept)
        except PanelError:
            return False

    def _why_shocks_matter(self) -> str | None:
        """Give the ground for leaving a model that has neither averages nor factors."""
        evidence, comparisons = self._evidence, set(self._evidence.comparisons.values())
        if FOUND in comparisons:
            return "common shocks bias this fit's slopes"
        if evidence[DEPENDENCE] in (NOT_FOUND, None):
            return None
        if comparisons == {NOT_FOUND}:
            is_suspect = evidence[SLOPES] == FOUND or evidence[UNIT_ROOT] == NOT_FOUND
            reason = "the errors share shocks, which can look like unequal slopes or unit roots"
            return reason if is_suspect and evidence[DEPENDENCE] == FOUND else None
        if evidence[DEPENDENCE] == FOUND:
            return "the errors share shocks that may bias the slopes"
        return None if NOT_FOUND in comparisons else "a common factor cannot be ruled out"

    def _more_factors(self) -> list[Step]:
        estimate, reason = self._estimate, "a strong common factor remains"
        if "auto" in self._now.shocks:
            return []
        effects = (
            self._with_factors(_AUTO).effects if estimate.shocks == "cce" else self._now.effects
        )
        try:
            count = choose_factors(self._model._panel, effects).n_factors
        except PanelError:
            return []
        if count <= estimate.n_factors or not self._has_room(count):
            return []
        if estimate.shocks == "cce":
            return [(self._with_factors(_AUTO), f"{reason}, which the averages do not span")]
        further = replace(self._now, shocks=f"factors({estimate.n_factors + 1})")
        return [(further, f"{reason}, and the criterion finds {count} in all")]

    def _with_factors(self, clause: str) -> Recipe:
        effects = replace(self._now.effects, entity=True, time=True)
        return replace(self._now, effects=effects, shocks=clause)

    def _against_unit_roots(self) -> list[Step]:
        """Return the models that are valid whether or not a mean regression in levels is."""
        estimate, now = self._estimate, self._now
        if self._evidence[UNIT_ROOT] != NOT_FOUND or estimate.tau is not None:
            return []
        is_differenced = estimate.panel.response.polynomial.varying().lowest_difference()[0] > 0
        if not self._n_slopes or is_differenced:
            return []
        steps, reason = [], "the errors may have unit roots, so this fit may be spurious"
        if terms := plain_terms(self._model):
            response, *regressors = terms
            changes = " + ".join(f"diff({term})" for term in regressors)
            effects = replace(now.effects, trend=False)
            differenced = replace(now, terms=f"diff({response}) ~ {changes}", effects=effects)
            steps.append((differenced, "differences give the short-run effects in either case"))
            has_lags = any(term.lag for term in estimate.panel.terms)
            if np.median(estimate.panel.unit_counts) >= _LONG_PANEL and not has_lags:
                right = " + ".join([*regressors, *(f"lag({term})" for term in terms)])
                dynamic = replace(now, terms=f"{response} ~ {right}")
                steps.insert(0, (dynamic, "lags allow for that, and long_run() gives the long run"))
        is_plain = self._model._panel.weights is None and not now.effects.groups
        if is_plain and estimate.shocks == "none" and not now.effects.time:
            mixed = Recipe(now.terms, Effects(), target="nonstationary()")
            steps.append((mixed, "some units may cointegrate"))
        return [(recipe, f"{reason}; {why}") for recipe, why in steps[:1]] + steps[1:]

    def _has_room(self, n_series: int) -> bool:
        """Whether each unit can have coefficients on this many common series."""
        panel = self._estimate.panel
        own = (
            1
            + self._now.effects.trend * self._now.effects.degree
            + self._n_slopes * self._now.mean_group
            + n_series
        )
        is_long = np.median(panel.unit_counts) - own >= _SPARE_PERIODS
        return bool(is_long and panel.n_entities >= _FEWEST_UNITS)

    @property
    def _fits_by_unit(self) -> bool:
        panel, factors = self._estimate.panel, self._estimate.components.factors
        own = replace(self._now.effects, entity=True).count_per_unit(panel, factors)
        return bool(np.median(panel.unit_counts) - own - self._n_slopes >= _SPARE_PERIODS)

    def notes(self, is_corrected: bool) -> list[str]:
        """Say what the findings mean for the model that was fitted."""
        evidence, estimate = self._evidence, self._estimate
        notes = [self._on_comparisons(), self._on_dependence(), self._on_slopes()]
        if evidence[UNIT_ROOT] == NOT_FOUND and self._n_slopes and not self._steps:
            notes.append(
                "The errors may have unit roots, so this fit may be spurious. Compare it with one "
                "in differences."
            )
        has_own = self._now.effects.entity or estimate.mean_group or estimate.shocks != "none"
        if estimate.panel.is_dynamic and has_own and not is_corrected:
            notes.append(NEEDS_CORRECTION)
        return [note for note in notes if note]

    def _on_comparisons(self) -> str | None:
        comparisons, shocks = self._evidence.comparisons, self._estimate.shocks
        findings = set(comparisons.values())
        if shocks != "none":
            what = "averages" if shocks == "cce" else "factors"
            if FOUND in findings:
                return f"Two-way FE gives other slopes than this fit, so the {what} are needed."
            agrees = NOT_FOUND in findings and not self._steps
            return "Two-way FE agrees with this fit, and can be reported beside it." * agrees
        if FOUND in findings and not self._has_room(2):
            return "Common shocks may bias this fit, but the panel is too small to remove them."
        if FOUND in findings and len(findings) > 1:
            rivals = {LOADINGS: "factors", ADDITIVE: "averages"}
            found, other = sorted(rivals, key=lambda name: comparisons[name] != FOUND)
            return (
                f"The slopes change significantly with {rivals[found]} but not with "
                f"{rivals[other]}. Both would agree with this fit if it were unbiased, so one gap "
                "counts against it."
            )
        return None

    def _on_dependence(self) -> str | None:
        evidence, is_plain = self._evidence, self._estimate.shocks == "none"
        if any(step.shocks != self._now.shocks for step, _ in self._steps):
            is_read = is_plain and (SLOPES in evidence.tests or UNIT_ROOT in evidence.tests)
            return "Until common shocks are allowed for, the other tests can mislead." * is_read
        if evidence[DEPENDENCE] != FOUND or self._steps:
            return None
        if is_plain and set(evidence.comparisons.values()) == {NOT_FOUND}:
            return (
                "The errors are dependent, but averages and factors give the same slopes, so this "
                "fit looks consistent. Keep its standard errors clustered."
            )
        share, is_strong = evidence.leading_component
        if is_plain and not self._has_room(2):
            state = "The errors are dependent, but the panel is too small for averages or factors"
        elif is_strong:
            state = "Dependence remains, but no further factor can be told from noise"
        else:
            state = "The dependence that remains is weak, and should not bias the slopes"
        return (
            f"{state}; its first component has {share:.0%} of the variance. It can make standard "
            "errors too small: try test_local_dependence(), and cluster by group."
        )

    def _on_slopes(self) -> str | None:
        slopes, is_group = self._evidence[SLOPES], self._estimate.mean_group
        if is_group and not self._steps:
            return {
                FOUND: "The slopes differ across units, which this mean group allows for.",
                NOT_FOUND: "The slopes look equal, so pooling would be as valid, and more precise.",
                CANNOT_TELL: "This mean group is valid whether or not the slopes differ.",
            }.get(str(slopes))
        if slopes == FOUND and not (is_group or self._fits_by_unit):
            return (
                "The slopes differ, but the units are too short for a mean group. Read this fit's "
                "slopes as weighted averages."
            )
        return None
