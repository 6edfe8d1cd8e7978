"""Decide which cross-section averages a model gets, so that equivalent formulas get the same."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from panelformula.data.lag_polynomial import Basis, LagPolynomial
from panelformula.data.own_lags import explained_base
from panelformula.data.panel import Term
from panelformula.errors import PanelError
from panelformula.numerics.arrays import Floats
from panelformula.numerics.projection import Grids

_HIGHEST_DIFFERENCE = 2

#: One number of lags for all the averages, or one for each; a short list repeats its last.
Lags: TypeAlias = int | tuple[int, ...]


@dataclass(frozen=True)
class Average:
    """A weighted sum of the terms' averages, ``shift`` periods earlier."""

    name: str
    weights: tuple[tuple[int, float], ...]  # by the term's place
    shift: int
    #: Before the shift, the sum is this variable at this lag.
    variable: LagPolynomial
    lag: int

    def combine(self, values: Grids) -> Floats:
        """Return the weighted sum of arrays, one for each term."""
        return np.sum([weight * values[place] for place, weight in self.weights], axis=0)


@dataclass(frozen=True)
class _Dated:
    """A named variable at a lag."""

    name: str
    current: LagPolynomial  # the variable in the current period
    lag: int

    @property
    def polynomial(self) -> LagPolynomial:
        return self.current.shifted(self.lag)


@functools.lru_cache(maxsize=64)
def plan_averages(terms: tuple[Term, ...], lags: Lags) -> tuple[Average, ...]:
    """Return the averages of the response and the regressors, and ``lags`` lags of them.

    The terms are first rewritten in their simplest form: ``diff(y)`` and ``lag(y)`` become y and
    its lag. Lags then reach back from each variable's latest date among the terms, and those
    that the other averages span already are left out.
    """
    span = Basis()
    places = [place for place, term in enumerate(terms) if span.add(_own(term).polynomial.weights)]
    independent = [terms[place] for place in places]
    variables = [
        (variable, sorted(span.coordinates(variable.polynomial.weights).items()))
        for variable in _simplest_form(independent, span)
    ]
    variables.sort(key=lambda pair: (pair[1][0][0], pair[0].lag))
    latest = [own for own, _ in variables if _is_latest(own, [other for other, _ in variables])]
    counts = dict(zip(latest, _each_lags(lags, latest), strict=True))
    return _with_lags(
        [
            (own, tuple((places[k], w) for k, w in weights), counts.get(own, 0))
            for own, weights in variables
        ]
    )


@functools.lru_cache(maxsize=64)
def plan_listed(terms: tuple[Term, ...], lags: Lags) -> tuple[Average, ...]:
    """Return the averages of these terms as they are written, each with its lags."""
    variables = [_own(term) for term in terms]
    pairs = enumerate(zip(variables, _each_lags(lags, variables), strict=True))
    return _with_lags([(own, ((place, 1.0),), count) for place, (own, count) in pairs])


def _each_lags(lags: Lags, variables: Sequence[_Dated]) -> list[int]:
    if isinstance(lags, int):
        return [lags] * len(variables)
    if len(lags) > len(variables):
        names = ", ".join(variable.name for variable in variables)
        raise PanelError(
            f"cce(lags={list(lags)}) has {len(lags)} numbers for {len(variables)} averaged "
            f"variable(s): {names}. Give one number for each, in that order."
        )
    return [*lags, *[lags[-1]] * (len(variables) - len(lags))]


def _with_lags(
    variables: Sequence[tuple[_Dated, tuple[tuple[int, float], ...], int]],
) -> tuple[Average, ...]:
    """Return the averages of variables, given each one's weights on the terms and its lags."""
    taken, averages = Basis(), []
    for shift in range(max((count for *_, count in variables), default=0) + 1):
        for own, weights, count in variables:
            if shift <= count and taken.add(own.polynomial.shifted(shift).weights):
                name, lag = f"mean({own.name})", own.lag + shift
                name = f"lag({name}, {lag})" if lag else name
                averages.append(Average(name, weights, shift, own.current, own.lag))
    return tuple(averages)


def _own(term: Term) -> _Dated:
    """Return a term as it is written, without the part that the unit effects absorb."""
    return _Dated(term.variable, term.polynomial.varying().shifted(-term.lag), term.lag)


def _is_latest(variable: _Dated, variables: Sequence[_Dated]) -> bool:
    """Whether none of the variables is the same one at a later date."""
    lag = variable.polynomial.lags[0]
    later = [other.polynomial for other in variables if other.polynomial.lags[0] < lag]
    line = Basis()
    line.add(variable.polynomial.weights)
    return not any(other.shifted(lag - other.lags[0]).weights in line for other in later)


def _simplest_form(terms: Sequence[Term], span: Basis) -> list[_Dated]:
    """Return variables with the span of the terms, in levels and at single dates if possible."""
    written = [_own(term) for term in terms]
    dates = sorted({lag for variable in written for lag in variable.polynomial.lags})
    if len(dates) <= 1:
        return written
    explained = explained_base(terms[0], terms[1:])
    groups = []  # each variable at the dates at which the terms span it
    bases = dict.fromkeys(base for own in written for base in own.current.bases)
    plain = [(base.name, LagPolynomial.of([((base, 0), 1.0)])) for base in bases]
    slices = list(_single_date_variables(terms))
    for place, (name, current) in enumerate([*slices, *plain]):
        for order in range(_HIGHEST_DIFFERENCE + 1):
            group = [_Dated(name, current, lag) for lag in dates]
            group = [variable for variable in group if variable.polynomial.weights in span]
            # Levels, variables with many dates, regressors and the user's own sums come first.
            rank = (
                order,
                -len(group),
                explained in current.bases,
                place >= len(slices),
                len(current.bases),
            )
            groups.append((rank, group))
            name, current = f"diff({name})", current.differenced()
    groups.sort(key=lambda pair: pair[0])
    written.sort(key=lambda own: own.current.lags[-1] - own.current.lags[0])
    chosen = Basis()
    candidates = [*(variable for _, group in groups for variable in group), *written]
    spelling = {own.polynomial: own for own in written}
    return [
        spelling.get(own.polynomial, own)
        for own in candidates
        if chosen.add(own.polynomial.weights)
    ]


def _single_date_variables(terms: Sequence[Term]) -> Iterator[tuple[str, LagPolynomial]]:
    """Yield what each term reads at each date, with its name."""
    for term in sorted(terms, key=lambda term: len(term.polynomial.lags)):
        polynomial = term.polynomial.varying()
        if len(polynomial.lags) == 1:
            own = _own(term)
            yield own.name, own.current
        elif term.base != term.variable:
            yield term.base, polynomial.at(polynomial.lags[0])
        else:
            yield from ((str(part), part) for part in map(polynomial.at, polynomial.lags))
