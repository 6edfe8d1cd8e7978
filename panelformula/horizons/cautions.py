"""What a projection refuses or warns of, and its horizons' notes in one list."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from panelformula.data.own_lags import own_lags
from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError, InferenceWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.formula.clauses import parse_formula
from panelformula.horizons.covariance import pooled_slopes
from panelformula.inference.jackknife import count_unit_coefficients
from panelformula.numerics.arrays import Floats
from panelformula.results.advice import Diagnosis

#: The jackknife needs series this many times as long as the horizon, and as a unit's coefficients.
_LENGTH_OVER_HORIZON, _LENGTH_OVER_COEFFICIENTS = 6, 3
_FEWEST_IN_TAIL = 5
#: A corrected unit root can exceed one by chance, but hardly by this much.
_EXPLOSIVE_ROOT = 1.1
_ROUNDING = 1e-12
_ROUNDS = 30
_COMMON_SHOCK = (
    "Time effects, averages or factors would absorb a shock that is common to all units. Errors "
    "clustered by period allow for the other common shocks, if those do not move with it."
)


def horizon_notes(estimate: Estimate, horizon: int, is_corrected: bool) -> tuple[Note, ...]:
    """Say where a horizon is too long, or a quantile too extreme, for the length of the series."""
    length, notes = float(np.median(estimate.panel.unit_counts)), []
    own = count_unit_coefficients(estimate) - int(pooled_slopes(estimate).sum())
    if own and horizon and not is_corrected:
        text = (
            "The errors hold later shocks, so the units' own coefficients bias the response by "
            "about the horizon over T. These intervals ignore that; see bias_corrected()."
        )
        notes.append(Note(text))
    if own and is_corrected and length < _LENGTH_OVER_HORIZON * horizon:
        text = (
            f"A typical unit has {length:.0f} periods, less than six times the horizon. The "
            "jackknife then leaves some bias, and intervals can cover too rarely."
        )
        notes.append(Note(text, InferenceWarning))
    if is_corrected and length < _LENGTH_OVER_COEFFICIENTS * own:
        text = (
            f"A typical unit fits {own} coefficient(s) of its own to {length:.0f} periods, too few "
            "for the jackknife to remove the bias. Use fewer lags, common slopes or fewer averages."
        )
        notes.append(Note(text, InferenceWarning))
    if estimate.tau is not None:
        tail = min(estimate.tau, 1 - estimate.tau) * estimate.panel.n_periods
        if tail < _FEWEST_IN_TAIL and estimate.tau != 0.5:
            text = (
                f"Only about {tail:.1f} periods lie beyond τ = {estimate.tau:g}. If the units "
                "share shocks, intervals can cover too rarely; compare a more central quantile."
            )
            notes.append(Note(text, InferenceWarning))
    return tuple(notes)


def overcorrection_notes(corrected: Estimate) -> tuple[Note, ...]:
    """Warn if the jackknife has made the regression at horizon 0 clearly explosive."""
    root = float(own_lags(corrected.panel).largest_root(corrected.params))
    if root < _EXPLOSIVE_ROOT:
        return ()
    text = (
        f"The jackknife overcorrects the lags of the response, to a root of {root:.2f}, as it can "
        "when a short series trends. Do not interpret their coefficients, and check the response "
        'against form="change" with the shock in differences.'
    )
    return (Note(text, InferenceWarning),)


def require_shock(shock: Sequence[str], given: PanelData, estimate: Estimate) -> None:
    """Refuse a fit that has lost every column of the shock, with the cause and the remedy."""
    columns = [given.x[given.names.index(name)] for name in shock]
    # Units that come and go keep the averages from absorbing such a shock exactly.
    is_averaged = estimate.shocks == "cce" and all(_is_one_series(x, given) for x in columns)
    is_common = all(_is_absorbed(x, given, Effects(time=True)) for x in columns)
    is_lost = not any(name in estimate.names for name in shock)
    if not (is_lost or is_averaged or (is_common and estimate.n_factors)):
        return
    name, effects = shock[0] if shock else "The shock", Effects.of(estimate.components)
    rival = {"none": "time effects", "cce": "averages", "factors": "factors"}[estimate.shocks]
    exposed = f"y ~ {name}:exposure | fe(entity, time)"
    if not columns or _is_absorbed(columns[0], given, Effects(entity=True)):
        cause = "does not change over time in the sample. The shock must be the first term"
    elif is_averaged and not is_common:
        cause = (
            "is one series times a number for each unit, so the units' coefficients on the "
            "averages absorb it. Use | fe(entity, time) in place of | cce()"
        )
    elif is_common:
        cause = (
            f"is the same for all units, so the {rival} absorb it. Use | fe(entity) alone; or "
            f"compare units by their exposure to it, as in {exposed}"
        )
    else:
        cause = (
            f"is absorbed by the effects ({', '.join(effects.names)}). Remove the effects within "
            f"which it does not vary; or compare units by their exposure to it, as in {exposed}"
        )
    raise EstimationError(f"There is no response to trace: {name} {cause}.")


def for_projections(diagnosis: Diagnosis, panel: PanelData) -> Diagnosis:
    """Add ``horizons()`` to the formulas that are advised, and drop those that lose the shock."""
    clause = parse_formula(diagnosis.formula).clauses["horizons"].span.text
    is_common = _is_absorbed(panel.without_intercept().x[0], panel, Effects(time=True))
    suggestions, notes = {}, diagnosis.notes
    for formula, reason in diagnosis.suggestions.items():
        clauses = parse_formula(formula).clauses
        has_time = "fe" in clauses and "time" in clauses["fe"].arguments["effects"]
        if is_common and (has_time or clauses.keys() & {"cce", "factors"}):
            notes += (_COMMON_SHOCK,)
        elif clauses.keys() <= {"fe", "cce", "factors", "mean_group", "quantile"}:
            suggestions[f"{formula} | {clause}"] = reason
        else:
            suggestions[formula] = reason
    return replace(diagnosis, suggestions=suggestions, notes=tuple(dict.fromkeys(notes)))


def _is_absorbed(x: Floats, panel: PanelData, effects: Effects) -> bool:
    left = effects.remove([x], panel).resid
    return bool(np.vdot(left, left) <= _ROUNDING**1.5 * np.vdot(x, x))


def _is_one_series(x: Floats, panel: PanelData) -> bool:
    """Whether x_it = s_i·m_t in the sample, by alternating least squares."""
    series, total, before = np.abs(x).sum(axis=0) / panel.mask.sum(axis=0), np.vdot(x, x), np.inf
    series *= np.where(x[np.argmax((x**2).sum(axis=1))] < 0, -1, 1)
    for _ in range(_ROUNDS):
        exposures = x @ series / np.maximum(panel.mask @ series**2, 1e-300)
        series = exposures @ x / np.maximum(exposures**2 @ panel.mask, 1e-300)
        left = np.sum((x - np.outer(exposures, series) * panel.mask) ** 2)
        if left <= _ROUNDING * total or left > 0.9 * before:
            break
        before = left
    return bool(left <= _ROUNDING * total)


def merged(notes: Mapping[int, Sequence[Note]]) -> tuple[Note, ...]:
    """List each note once, with its horizons. Of those that differ in a count, the last stands."""
    alike: dict[tuple[str, int], dict[int, Note]] = {}
    for horizon, own in notes.items():
        keys = [
            re.sub(r"(?<![\w.])(?<!τ = )\d[\d.]*", "", note.text) for note in dict.fromkeys(own)
        ]
        for place, note in enumerate(dict.fromkeys(own)):
            alike.setdefault((keys[place], keys[:place].count(keys[place])), {})[horizon] = note
    listed = []
    for group in alike.values():
        *earlier, last = group
        note, where = group[last], f"At h = {listing(list(group))}: "
        if len(set(group.values())) > 1:
            where = f"At h = {last}, and likewise at {listing(earlier)}: "
        elif len(group) == len(notes):
            where = ""
        listed.append(Note(where + note.text, note.category))
    return tuple(listed)


def listing(horizons: Sequence[int]) -> str:
    """Write a run of horizons as "0 to 8", and others one by one."""
    if len(horizons) > 2 and horizons[-1] - horizons[0] == len(horizons) - 1:
        return f"{horizons[0]} to {horizons[-1]}"
    return ", ".join(map(str, horizons))
