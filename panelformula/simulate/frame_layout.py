"""From a panel's evaluated terms back to plain columns, of which the terms are lags."""

from __future__ import annotations

import keyword
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from panelformula.calibration.timeline import Timeline, recur
from panelformula.data.lag_polynomial import write_sum
from panelformula.data.own_lags import own_lags
from panelformula.data.panel import INTERCEPT, PanelData, Term
from panelformula.formula.lags import TIME_OPERATORS
from panelformula.numerics.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class _Variable:
    """A column, and the terms that are weighted sums of its lags."""

    name: str
    places: list[int]  # of those terms: 0 for the response, and k + 1 for regressor k
    filters: Floats  # each term's weights on lags 0, 1, ...
    #: If the terms hold other variables too, as lag(y − x) does: the columns of what is left of
    #: each but the first.
    rests: tuple[str, ...] = ()

    @property
    def expressions(self) -> list[str]:
        """Each term as a formula writes it."""
        texts = [_write_filter(self.name, weights) for weights in self.filters]
        for row, rest in enumerate(self.rests, start=1):
            texts[row] = f"I({texts[row]} + {rest})"
        return texts

    def grids(self, panel: PanelData, timeline: Timeline) -> dict[str, Floats]:
        """Return the columns on the timeline, NaN where no term reads them; {} if none fit."""
        values = np.array([panel.x[place - 1] if place else panel.y for place in self.places])
        if not self.rests:
            series = _recover(self.filters, values, panel.mask, timeline)
            return {} if series is None else {self.name: series}
        # Any series that gives the response will do, since the rests make up the difference.
        seen, past = timeline.spread(panel.mask), -self.filters[:1, 1:]
        series = recur(timeline.spread(values[0]), past, seen)
        lags = np.flatnonzero(self.filters.any(axis=0))
        is_read = np.any([np.roll(seen, -lag, axis=1) for lag in lags], axis=0)
        grids = {self.name: np.where(is_read, series, np.nan)}
        for name, weights, grid in zip(self.rests, self.filters[1:], values[1:], strict=True):
            rest = timeline.spread(grid - timeline.apply(weights, series))
            grids[name] = np.where(seen, rest, np.nan)
        return grids


@dataclass(frozen=True, eq=False)
class FrameLayout:
    """The columns from which a formula rebuilds a panel's terms, with their time structure."""

    variables: list[_Variable]
    timeline: Timeline

    @classmethod
    def of(cls, panel: PanelData) -> FrameLayout:
        """Give the lags of one variable one column, and each other term its own."""
        terms, lags = [panel.response, *panel.terms], own_lags(panel)
        own = [0, *map(int, np.flatnonzero(lags.is_own) + 1)]
        groups: dict[str, list[int]] = {}
        for place, term in enumerate(terms):
            if place not in own and term.name != INTERCEPT:
                groups.setdefault(term.base, []).append(place)
        filters = {base: _filters([terms[k] for k in places]) for base, places in groups.items()}
        reach = max([len(lags.response), *(rows.shape[1] for rows in filters.values())]) - 1
        timeline = Timeline.around(panel.time.positions, reach)
        taken = [*TIME_OPERATORS, INTERCEPT, "I", panel.entities.name, panel.time.labels.name]

        is_differenced = np.count_nonzero(lags.response) > 1
        name = _plain_name(terms[0].base if is_differenced else terms[0].name, taken)
        rows = np.vstack([lags.response, lags.regressors[lags.is_own]])
        variables = [_Variable(name, own, rows)]
        if not variables[0].grids(panel, timeline):
            rests = tuple(_plain_name(f"rest of {terms[place].name}", taken) for place in own[1:])
            variables = [_Variable(name, own, rows, rests)]
        for base, places in groups.items():
            rows = filters[base]
            if len(places) > 1 and _Variable("", places, rows).grids(panel, timeline):
                variables.append(_Variable(_plain_name(base, taken), places, rows))
                continue
            for place in places:
                name = _plain_name(terms[place].name, taken)
                variables.append(_Variable(name, [place], np.ones((1, 1))))
        return cls(variables, timeline)

    @property
    def expressions(self) -> dict[int, str]:
        """The text of the response, under 0, and of regressor k, under k + 1."""
        return {
            place: text
            for variable in self.variables
            for place, text in zip(variable.places, variable.expressions, strict=True)
        }

    def grids(self, panel: PanelData) -> dict[str, Floats]:
        """Return every column of a drawn panel, as (N, timeline) arrays."""
        parts = [variable.grids(panel, self.timeline) for variable in self.variables]
        return {name: grid for part in parts for name, grid in part.items()}


def _filters(terms: Sequence[Term]) -> Floats:
    """Return the terms' weights on the lags of their first variable; leads get no weight."""
    bases = terms[0].polynomial.bases
    weights = [term.polynomial.on(bases[0]) if bases else {} for term in terms]
    reach = max([0, *(lag for own in weights for lag in own)])
    return np.array([[own.get(lag, 0.0) for lag in range(reach + 1)] for own in weights])


def _recover(filters: Floats, values: Floats, mask: Booleans, timeline: Timeline) -> Floats | None:
    """Return the series whose filters give the (K, N, T) values, or None if they fix none."""
    series = np.full((len(mask), len(timeline.positions)), np.nan)
    progress = True
    while progress:
        progress = False
        for weights, grid in zip(filters, values, strict=True):
            for lag in np.flatnonzero(weights):
                others = np.where(np.arange(len(weights)) == lag, 0, weights)
                solved = (grid - timeline.apply(others, series)) / weights[lag]
                known = series[:, timeline.columns - lag]
                new = mask & np.isnan(known) & ~np.isnan(solved)
                series[:, timeline.columns - lag] = np.where(new, solved, known)
                progress |= bool(new.any())
    given = np.array([timeline.apply(weights, series)[mask] for weights in filters])
    agrees = np.abs(given - values[:, mask]) <= 1e-9 * np.abs(values).max()
    return series if agrees.all() and filters.any(axis=1).all() else None


def _write_filter(name: str, weights: Floats) -> str:
    """Write Σ_j weights_j·name_(t−j) as a term."""

    def lagged(text: str, lag: int) -> str:
        return {0: text, 1: f"lag({text})"}.get(lag, f"lag({text}, {lag})")

    lags = np.flatnonzero(weights).tolist()
    if weights[lags].tolist() == [1]:
        return lagged(name, lags[0])
    if weights[lags].tolist() == [1, -1]:
        span = lags[1] - lags[0]
        return lagged(f"diff({name})" if span == 1 else f"diff({name}, {span})", lags[0])
    return f"I({write_sum((lagged(name, lag), weights[lag]) for lag in lags)})"


def _plain_name(text: str, taken: list[Any]) -> str:
    """Return a Python name that resembles ``text`` and is not yet in ``taken``; add it there."""
    name = text if text.isidentifier() else "_".join(re.findall(r"[A-Za-z0-9]+", text))
    if not name.isidentifier():
        name = f"x{name}"
    while name in taken or keyword.iskeyword(name):
        name += "_"
    taken.append(name)
    return name
