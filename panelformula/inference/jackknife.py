"""The split-panel jackknife, for any estimator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.errors import (
    ConvergenceWarning,
    DataWarning,
    EstimationError,
    InferenceWarning,
    PanelError,
)
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note, Scores
from panelformula.estimators.least_squares import count_own, with_params
from panelformula.numerics.arrays import Floats, Integers

Fit = TypeVar("Fit")

#: Overlapping halves have this many periods for each of a unit's own coefficients, up to a
#: share of the whole beyond which the correction is mostly noise.
_PERIODS_PER_COEFFICIENT, _LARGEST_SHARE = 3, 5 / 6


def jackknifed(panel: PanelData, estimator: Estimator, seed: int = 0) -> Estimate:
    """Fit and correct in one step, so that the bootstrap can resample the two together."""
    return jackknife(estimator(panel), estimator, seed)


def jackknife(estimate: Estimate, estimator: Estimator, seed: int = 0) -> Estimate:
    """Remove the 1/T bias, and with estimated factors the 1/N bias too.

    Halving the periods gives 2β̂ − (β̂₁ + β̂₂)/2 (Dhaene and Jochmans 2015). Halving the units
    as well gives 3β̂ − (β̂₁ + β̂₂)/2 − (β̂₃ + β̂₄)/2 (Chen, Shin and Zheng 2023, equation 16).
    """
    return combine_halves(
        estimate, [refit_half(estimator, half) for half in halves(estimate, seed)]
    )


def jackknife_name(estimate: Estimate) -> str:
    """Name the jackknife that suits an estimate, for the summary."""
    if _overlapping_lengths(estimate) is not None:
        return "split-panel jackknife, with halves that overlap"
    return f"{'split' if estimate.shocks == 'factors' else 'half'}-panel jackknife"


def halves(estimate: Estimate, seed: int = 0) -> list[PanelData]:
    """Split the sample by time and, with estimated factors, at random by unit.

    Each unit is cut at the middle of its own observations, which doubles its bias exactly.
    Factors need every unit in the same periods, so there the cut is at one date. An odd
    observation goes to the first half.
    """
    panel = estimate.refit_panel
    if (lengths := _overlapping_lengths(estimate)) is not None:
        ranks = np.cumsum(panel.mask, axis=1)
        ends = ranks <= lengths[:, None], ranks > (panel.unit_counts - lengths)[:, None]
        return [panel.keep(cells, "in the other half") for cells in ends]
    if estimate.shocks == "factors":
        counts = panel.mask.sum(axis=0)
        early = np.broadcast_to(np.cumsum(counts) - counts < panel.nobs / 2, panel.mask.shape)
    else:
        early = panel.turns <= (panel.unit_counts[panel.units] + 1) // 2
    parts = [panel.keep(cells, "in the other half") for cells in (early, ~early)]
    if estimate.shocks == "factors":
        order = np.random.default_rng(seed).permutation(panel.canonical_order())
        parts += [panel.select(units=np.sort(units)) for units in np.array_split(order, 2)]
    return parts


def _overlapping_lengths(estimate: Estimate) -> Integers | None:
    """Return how many observations of each unit a half takes, if that is more than half of them.

    A unit's coefficients on many averages use up a short half, whose bias then falls far short of
    twice the whole's. Longer parts that overlap avoid this (Dhaene and Jochmans 2015).
    """
    panel = estimate.panel
    if not panel.halves_may_overlap or estimate.shocks != "cce":
        return None
    own = count_unit_coefficients(estimate)
    share = min(_PERIODS_PER_COEFFICIENT * own / np.median(panel.unit_counts), _LARGEST_SHARE)
    lengths = np.floor(share * panel.unit_counts + 1e-9).astype(int)
    return lengths if 2 * lengths.sum() > panel.nobs else None


def _weight_of_halves(estimate: Estimate) -> float:
    """Return w in β̂ + w·(β̂ − the halves' mean). A part with share s has 1/s times the bias."""
    lengths = _overlapping_lengths(estimate)
    return 1.0 if lengths is None else float(lengths.sum() / (estimate.panel.nobs - lengths.sum()))


def refit_half(estimator: Callable[[PanelData], Fit], half: PanelData) -> Fit:
    """Fit one half, and say that it was a half if that fails."""
    try:
        return estimator(half)
    except PanelError as error:
        raise EstimationError(f"The jackknife cannot fit a half of the panel. {error}") from error


def weighted_fits(estimate: Estimate, parts: Sequence[Estimate]) -> list[tuple[float, Estimate]]:
    """Pair the full fit and then its halves with their weights in the jackknife."""
    for part in parts:
        if lost := [name for name in estimate.names if name not in part.names]:
            raise EstimationError(
                f"The jackknife cannot identify {', '.join(lost)} in a half of the panel. Drop "
                "the term, or do without the jackknife."
            )
    each = _weight_of_halves(estimate) / 2
    return [(1 + len(parts) * each, estimate), *((-each, part) for part in parts)]


def combine_halves(estimate: Estimate, parts: Sequence[Estimate]) -> Estimate:
    """Combine the estimates and, with the same weights, their influence terms cell by cell.

    The halves' noise does not vanish in panels of ordinary size, so the full fit's variance
    would be too small for the corrected estimate.
    """
    fits = weighted_fits(estimate, parts)
    if estimate.mean_group:
        corrected = _combine_units(estimate, fits)
    else:
        params = np.sum([weight * fit.params for weight, fit in fits], axis=0)
        corrected = with_params(estimate, params)
        corrected = replace(corrected, scores=_combine_scores(estimate.panel, fits))
    notes = corrected.notes + _short_half_notes(estimate)
    if all(part.converged for part in parts):
        return replace(corrected, notes=notes)
    note = Note("The fit of a jackknife half did not converge.", ConvergenceWarning)
    return replace(corrected, converged=False, notes=(*notes, note))


def count_unit_coefficients(estimate: Estimate) -> int:
    """Return a typical unit's number of own coefficients, with its slopes in a mean group."""
    panel, parts = estimate.panel, estimate.components
    # Beside time effects, a mean group keeps among its factors series that cost a unit nothing.
    own = count_own(panel, Effects.of(parts), None if estimate.shocks == "none" else parts.factors)
    return int(np.median(own)) + len(panel.terms) * estimate.mean_group


def _short_half_notes(estimate: Estimate) -> tuple[Note, ...]:
    """Warn where a half has so few periods to spare that its bias is more than doubled."""
    panel, own = estimate.panel, count_unit_coefficients(estimate)
    half = float(np.median(panel.unit_counts)) / 2
    if own <= half / 4 or panel.halves_may_overlap:  # projections judge their halves themselves
        return ()
    text = (
        f"Each unit fits {own} coefficient(s) of its own to halves of about {half:.0f} periods. "
        "The jackknife then overcorrects, and its intervals can cover too rarely; compare the "
        "uncorrected estimates."
    )
    return (Note(text, InferenceWarning),)


def _combine_scores(panel: PanelData, fits: Sequence[tuple[float, Estimate]]) -> Scores | None:
    size = len(fits[0][1].params)
    influence = np.zeros((size, *panel.mask.shape))
    for weight, fit in fits:
        if fit.scores is None:
            return None
        influence[:, *panel.subscripts(fit.panel)] += weight * fit.scores.influence()
    full = fits[0][1].scores
    assert full is not None
    return Scores(influence, panel.mask.astype(float), np.eye(size), design=full.design or full)


def _combine_units(estimate: Estimate, fits: Sequence[tuple[float, Estimate]]) -> Estimate:
    """Correct each unit's slopes; a unit that a half in time lacks keeps its own."""
    own = _unit_params(estimate.panel, estimate)
    shifts = [_unit_params(estimate.panel, fit) - own for _, fit in fits[1:]]
    change = fits[1][0] * (shifts[0] + shifts[1])
    if len(shifts) == 4:
        # Each unit is in one half of the cross-section, where its bias is doubled.
        change -= np.where(np.isnan(shifts[2]), shifts[3], shifts[2])
    lacking = np.isnan(change).any(axis=1)
    if lacking.sum() > len(own) - 2:
        raise EstimationError("The jackknife needs units whose halves each have a regression.")
    unit_params = own + np.where(lacking[:, None], 0, change)
    corrected = with_params(estimate, estimate.panel.unit_mean(unit_params), unit_params)
    if not lacking.any():
        return corrected
    text = f"{lacking.sum()} unit(s) have no regression in a half, and stay uncorrected."
    return replace(corrected, notes=(*corrected.notes, Note(text, DataWarning)))


def _unit_params(panel: PanelData, fit: Estimate) -> Floats:
    values = np.full((panel.n_entities, len(fit.params)), np.nan)
    values[panel.entities.get_indexer(fit.panel.entities)] = fit.unit_params
    return values
