"""Warnings of quantile fits whose slopes or standard errors may mislead."""

from __future__ import annotations

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.errors import InferenceWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.least_squares import count_own
from panelformula.numerics.arrays import Integers
from panelformula.quantile.scores import relative_scales

#: Ratios of the ninth decile of the units' scales to the first.
_UNEQUAL_SCALES, _VERY_UNEQUAL_SCALES = 2, 5
_TAIL = 0.25
#: Loadings serve as entity effects if the factors leave less than this share of a constant.
_CONSTANT_LEFT = 0.05


def kernel_notes(estimate: Estimate, is_published: bool) -> tuple[Note, ...]:
    """Warn where kernel standard errors are not reliable; the published ones fail sooner."""
    # The averages contain the response, which adds a bias, so CCE needs more to spare.
    margin = (2 if estimate.shocks == "cce" else 1) if is_published else 0.5
    notes = _thin_tail_notes(estimate, margin)
    if is_published and (ratio := _scale_ratio(estimate)) > _VERY_UNEQUAL_SCALES:
        text = (
            f"The units' scales differ {ratio:.0f}-fold, but this covariance has one kernel "
            "bandwidth for all, which overstates the errors. Leave out cov_type to scale it."
        )
        notes += (Note(text, InferenceWarning),)
    return notes


def missing_effect_notes(estimate: Estimate) -> tuple[Note, ...]:
    """Warn where a tail slope can pick up which units are volatile."""
    assert estimate.tau is not None
    panel, parts = estimate.panel, estimate.components
    is_tail = min(estimate.tau, 1 - estimate.tau) <= _TAIL
    if not is_tail or estimate.mean_group or parts.entity is not None or _has_unit_groups(estimate):
        return ()
    if not panel.without_intercept().terms:
        return ()
    left = Effects().remove([panel.mask * 1.0], panel, parts.factors).resid
    if (
        np.vdot(left, left) < _CONSTANT_LEFT * panel.nobs
        or _scale_ratio(estimate) < _UNEQUAL_SCALES
    ):
        return ()
    text = (
        "The units' scales differ, and without unit effects a slope in the tails also reflects "
        "which units are volatile. Add | fe(entity) for the effect within a unit."
    )
    return (Note(text, InferenceWarning),)


def corrected_tail_notes(estimate: Estimate) -> tuple[Note, ...]:
    """Warn where a dynamic fit's correction leaves part of the bias in a tail."""
    assert estimate.tau is not None
    is_tail = min(estimate.tau, 1 - estimate.tau) <= _TAIL
    has_only_factors = estimate.n_factors > 0 and estimate.components.entity is None
    if not (is_tail and has_only_factors and estimate.panel.is_dynamic):
        return ()
    text = (
        "With estimated factors and no unit effects, the corrected intervals of a dynamic fit "
        "can cover too rarely in the tails. check_calibration() measures them on your panel."
    )
    return (Note(text, InferenceWarning),)


def _has_unit_groups(estimate: Estimate) -> bool:
    """Whether groups such as ``entity^month`` give each unit intercepts of its own."""
    panel, effects = estimate.panel, Effects.of(estimate.components)
    return bool(np.all(count_own(panel, effects, np.empty((panel.n_periods, 0)))))


def _scale_ratio(estimate: Estimate) -> float:
    """Return the ninth decile of the units' residual scales over the first."""
    centred = Effects(entity=True).remove([estimate.resid], estimate.panel).resid[0]
    low, high = np.quantile(relative_scales(centred, estimate.panel.mask), [0.1, 0.9])
    return float(high / low)


def _sizes(panel: PanelData, name: str) -> Integers:
    sizes = panel.groups[name].sizes(panel.mask)
    return sizes[sizes > 0]


def _thin_tail_notes(estimate: Estimate, margin: float) -> tuple[Note, ...]:
    """Warn where fewer than ``margin`` observations for each coefficient lie beyond τ."""
    panel, parts = estimate.panel, estimate.components
    assert estimate.tau is not None
    effects, share = Effects.of(parts), min(estimate.tau, 1 - estimate.tau)
    sides = [
        (
            "a typical unit",
            panel.unit_counts,
            int(np.median(count_own(panel, effects, parts.factors))),
        ),
        ("a typical period", panel.mask.sum(axis=0), int(effects.time)),
        *((f"a typical {name}", _sizes(panel, name), 1) for name in effects.groups),
        ("the sample", panel.nobs, len(estimate.params)),
    ]
    for what, counts, n_own in sides:
        if (beyond := share * np.median(counts)) < margin * n_own - 1e-9:
            text = (
                f"At τ = {estimate.tau:g}, {what} has {n_own} coefficient(s) but only {beyond:.2g} "
                "observation(s) beyond the quantile, so kernel standard errors can be too small. "
                'Use cov_type="bootstrap", or a more central quantile.'
            )
            return (Note(text, InferenceWarning),)
    return ()
