"""Long-run effects and the speed of adjustment of a dynamic model."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.panel import Term
from panelformula.errors import InferenceWarning
from panelformula.estimators.estimate import Estimate, Note
from panelformula.inference.covariance import mean_group_covariance
from panelformula.inference.steady_state import SteadyState, steady_state
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arrays import Floats

MEANS_OF_RATIOS = "Means of the units' own ratios."
WEAK_ADJUSTMENT = Note(
    "The adjustment coefficient is not clearly below zero, so the long run may not exist and "
    "these intervals are not reliable.",
    InferenceWarning,
)


@dataclass(frozen=True, eq=False)
class LongRunEffects:
    """The effects, then the adjustment coefficient."""

    names: tuple[str, ...]
    params: Floats
    covariance: Covariance
    unit_params: Floats | None
    notes: tuple[Note, ...]


def long_run_effects(estimate: Estimate, covariance: Covariance) -> LongRunEffects:
    """Return θ = Σβ / (1 − Σφ) for each variable, and the adjustment −(1 − Σφ).

    A pooled fit uses the delta method. A mean group averages the units' own ratios.
    """
    state = steady_state(estimate.panel)
    names, ratios = state.names, state.ratios(estimate.slopes)
    notes = _imposed_notes(state) + _spline_notes(estimate.panel.terms)
    if estimate.mean_group:
        options = replace(covariance.options, cov_type="nonparametric", replications=None)
        spread = mean_group_covariance(ratios, options)
        notes += _unit_notes(names, ratios)
        return LongRunEffects(names, ratios.mean(axis=0), spread, ratios, notes)

    covariance = covariance.combined(state.jacobian(estimate.slopes))
    if -ratios[-1] < 2 * covariance.errors[-1]:
        notes += (WEAK_ADJUSTMENT,)
    return LongRunEffects(names, ratios, covariance, None, notes)


def _imposed_notes(state: SteadyState) -> tuple[Note, ...]:
    if not state.is_imposed.any():
        return ()
    names = ", ".join(np.array(state.variables)[state.is_imposed])
    text = (
        f"The error-correction term fixes the long-run effect of {names}, so it has no sampling "
        "error. To estimate it, add the variable's lag to the regressors."
    )
    return (Note(text),)


def _spline_notes(terms: Sequence[Term]) -> tuple[Note, ...]:
    """Warn of columns that are written as lags of one another, but are not."""
    first: dict[str, Term] = {}
    for term in terms:
        other = first.setdefault(term.base, term)
        is_apart = set(term.polynomial.varying().bases).isdisjoint(other.polynomial.bases)
        if other is not term and is_apart and re.search(r"\)\[\d+\]", term.base):
            text = (
                f"{term.name} and {other.name} have different knots, so their long-run effects "
                "are not added up. Put the lag outside, as in lag(bs(x, df=4))."
            )
            return (Note(text, InferenceWarning),)
    return ()


def _unit_notes(names: tuple[str, ...], ratios: Floats) -> tuple[Note, ...]:
    medians = ", ".join(
        f"{n} {m:.4g}" for n, m in zip(names, np.median(ratios, axis=0), strict=True)
    )
    notes = [Note(f"{MEANS_OF_RATIOS} Their medians: {medians}.")]
    if unstable := int((ratios[:, -1] >= 0).sum()):
        text = (
            f"{unstable} unit(s) have an adjustment coefficient of zero or more, and so no long "
            "run. They are included, and can dominate the means; compare the medians."
        )
        notes.append(Note(text, InferenceWarning))
    return tuple(notes)
