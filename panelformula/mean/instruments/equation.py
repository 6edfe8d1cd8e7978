"""An equation and its instruments, net of the effects, with what cannot be used left out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.errors import DataWarning, EstimationError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.estimators.least_squares import Within, usable_sample
from panelformula.estimators.screening import centre, rounding_floor, screen_terms
from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.numerics.unit_regressions import squares


@dataclass(frozen=True, eq=False)
class InstrumentedEquation:
    """The regressors and all the instruments on one sample, as they are and net of the effects.

    The instruments are the exogenous regressors and the excluded instruments.
    """

    regressors: PanelData
    instruments: PanelData
    y: Floats  # (N, T), net
    x: Floats  # (K, N, T), net
    z: Floats  # (L, N, T), net

    @property
    def is_endogenous(self) -> Booleans:
        """Which regressors are endogenous, (K,)."""
        return has_role(self.regressors, "endogenous")

    @property
    def is_excluded(self) -> Booleans:
        """Which instruments are not regressors, (L,)."""
        return has_role(self.instruments, "instrument")

    @property
    def endogenous_names(self) -> list[str]:
        """The names of the endogenous regressors."""
        return [term.name for term in self.regressors.terms if term.role == "endogenous"]

    @property
    def excluded_names(self) -> list[str]:
        """The names of the excluded instruments."""
        return [term.name for term in self.instruments.terms if term.role == "instrument"]

    @property
    def has_feedback(self) -> bool:
        """Whether an instrument is built from a lagged dependent variable."""
        return self.instruments.is_dynamic

    def by_unit(self) -> InstrumentedEquation:
        """Set an instrument to zero in the units where only rounding error is left of it."""
        raw = self.instruments
        floor = rounding_floor(raw.x, raw.unit_counts[:, None], "nk").T
        varies = squares(centre(raw, self.z, by_unit=True)[0]) > floor
        return replace(self, z=self.z * varies[..., None])


def has_role(panel: PanelData, role: str) -> Booleans:
    """Flag the panel's columns that have a role."""
    return np.array([term.role == role for term in panel.terms], dtype=bool)


def net_equation(
    panel: PanelData, effects: Effects, reserve: int = 0, lost: tuple[Note, ...] = ()
) -> tuple[InstrumentedEquation, Within, PanelData]:
    """Remove the effects and any common series, and refuse a model with too few instruments.

    Also returns the regressors' projection, whose notes say what was dropped, and the sample
    with every column. ``lost`` explains any instruments that were dropped beforehand.
    """
    sample, notes = usable_sample(panel, effects, reserve)
    projection = effects.remove([sample.y, *sample.x], sample)
    net = projection.resid[1:]

    def screened(places: Integers) -> tuple[Integers, tuple[Note, ...]]:
        kept, dropped = screen_terms(_columns(sample, places), net[places])
        return places[kept], dropped

    # The exogenous regressors come first in both lists, so that they stay in both or neither.
    exogenous, endogenous, excluded = (
        np.flatnonzero(has_role(sample, role)) for role in ("exogenous", "endogenous", "instrument")
    )
    regressors, dropped = screened(np.append(exogenous, endogenous))
    regressors = np.sort(regressors)
    exogenous = np.intersect1d(exogenous, regressors)
    instruments, _ = screened(np.append(exogenous, excluded))
    lost += tuple(
        explain_loss(sample, place, effects, net) for place in np.setdiff1d(excluded, instruments)
    )
    projection = projection.take(np.append(0, regressors + 1))
    equation = InstrumentedEquation(
        _columns(sample, regressors),
        _columns(sample, instruments),
        projection.resid[0],
        projection.resid[1:],
        net[instruments],
    )
    if not len(regressors) or (len(endogenous) and not equation.endogenous_names):
        causes = " ".join(note.text for note in dropped) or "Add one."
        raise EstimationError(f"The model has no regressor left to instrument. {causes}")
    _require_instruments(equation, lost)
    return equation, Within(equation.regressors, projection, notes + dropped + lost), sample


def _columns(panel: PanelData, places: Integers) -> PanelData:
    return replace(panel, x=panel.x[places], terms=tuple(panel.terms[place] for place in places))


def is_absorbed(panel: PanelData, effects: Effects) -> Booleans:
    """Flag the columns of which these effects alone leave nothing."""
    net = effects.remove(panel.x, replace(panel, common=None)).resid
    return np.asarray(squares(net).sum(axis=1) <= rounding_floor(panel.x, panel.nobs))


def explain_loss(panel: PanelData, place: int, effects: Effects, net: Floats) -> Note:
    """Say why an instrument cannot be used, given all the columns net of the effects."""
    own = _columns(panel, np.array([place]))
    is_fixed, is_common = (
        is_absorbed(own, e)[0] for e in (Effects(entity=True), Effects(time=True))
    )
    if is_fixed and is_common:
        cause = "it is constant"
    elif np.sum(net[place] ** 2) > rounding_floor(own.x, own.nobs)[0]:
        cause = "it is collinear with the exogenous regressors and the instruments before it"
    elif is_fixed:
        cause = "it does not change over time, so the effects absorb it"
    elif panel.common is not None:
        cause = (
            "the cross-section averages absorb it, as they do a series that all units share, "
            "even if each unit has its own multiple"
        )
    elif is_common:
        cause = "it is the same for all units in each period, so the effects absorb it"
    else:
        cause = "the effects absorb it"
    return Note(f"The instrument {own.names[0]} is dropped: {cause}.", DataWarning)


def _require_instruments(equation: InstrumentedEquation, lost: tuple[Note, ...]) -> None:
    endogenous, excluded = equation.endogenous_names, equation.excluded_names
    if len(excluded) >= len(endogenous):
        return
    causes = "".join(f" {note.text}" for note in lost)
    remedy = "Use an instrument that varies both over time and across units, apart from the others."
    raise EstimationError(
        f"There are too few instruments: {len(endogenous)} endogenous regressor(s) "
        f"({', '.join(endogenous)}) need as many excluded instruments, and the model has "
        f"{len(excluded)}{f' ({listed})' if (listed := ', '.join(excluded)) else ''}.{causes} "
        f"{remedy if lost else 'Add instruments that are not regressors themselves.'}"
    )
