"""Give each column of the design its lag polynomial, and find the lagged dependent variables."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.index import PanelIndex
from panelformula.data.lag_polynomial import Base, LagPolynomial
from panelformula.data.own_lags import explained_base
from panelformula.data.panel import Term
from panelformula.formula.algebra import ARGUMENT, Sum, apply
from panelformula.formula.coding import Column, Part
from panelformula.formula.lags import TIME_OPERATORS, Timing, Timings
from panelformula.formula.terms import Expression
from panelformula.formula.values import Categories, Values
from panelformula.numerics.arrays import Floats

_FIRST_ROWS = 1_000
_MOST_RIVALS = 10  # functions of the same columns with which one is compared
_ONE = Sum.number(1)


def fixed_columns(
    expressions: Iterable[Expression], columns: Mapping[str, pd.Series], index: PanelIndex
) -> set[str]:
    """Return the columns that never change within a unit, if the expressions have lags at all."""
    if not any(name in part.code for part in expressions for name in TIME_OPERATORS):
        return set()
    return fixed_in_units(columns, index)


def fixed_in_units(columns: Mapping[str, pd.Series], index: PanelIndex) -> set[str]:
    """Return the columns that never change within a unit."""

    def is_fixed(column: pd.Series, rows: slice) -> bool:
        if column.dtype == np.float64:
            codes = column.to_numpy()[rows]
        else:
            try:
                codes = pd.factorize(column.iloc[rows])[0]
            except (TypeError, NotImplementedError):  # lists and the like, which are refused later
                return False
            codes = np.where(codes < 0, np.nan, codes)
        known, seen = ~np.isnan(codes), np.empty(index.shape[0])
        units = index.cells[rows][known] // index.shape[1]
        seen[units] = codes[known]
        return bool((seen[units] == codes[known]).all())

    # The first rows settle it for most columns.
    tries = (slice(_FIRST_ROWS), slice(None))
    return {name for name, own in columns.items() if all(is_fixed(own, rows) for rows in tries)}


def describe_columns(
    response: Expression,
    plan: Sequence[Column],
    values: Values,
    timings: Timings,
    index: PanelIndex,
) -> list[Term]:
    """Return the terms of the response and then of the planned columns."""
    columns = [Column(response.name, (Part(response),)), *plan]
    references: dict[Hashable, Any] = {}
    described = [_describe(column, values, timings, references) for column in columns]
    terms, uses = [term for term, _ in described], [own for _, own in described]
    for place, column in enumerate(columns):
        if column.role != "exogenous":
            terms[place] = replace(terms[place], role=column.role)
    if any(any(term.polynomial.lags) for term in terms):
        grids = _Grids(columns, values, index)
        terms = _merge_respellings(_part_unequal_splines(terms, grids), grids)
    holders = Counter(base for term in terms for base in term.polynomial.bases)
    for place, (term, column) in enumerate(zip(terms, columns, strict=True)):
        # A product, dummy or spline column that enters at one lag only keeps its full name.
        is_alone = all(holders[base] == 1 for base in term.polynomial.varying().bases)
        if term.lag and is_alone and (len(column.parts) > 1 or term.variable.endswith("]")):
            terms[place] = replace(term, variable=term.name, lag=0)
    return _flag_own_lags(terms, uses)


def _describe(
    column: Column, values: Values, timings: Timings, references: dict[Hashable, Any]
) -> tuple[Term, set[tuple[str, int]]]:
    """Return a column's term, and the columns of the data that it reads, with their lags."""
    parts = []
    for part, suffix in zip(column.parts, _suffixes(column), strict=True):
        own, value = timings[part.expression], values[part.expression]
        if part.levels is not None:
            timing = replace(own[0], value=_contrast(own[0].value, part, references))
        elif isinstance(value, Categories) or value[:1].size == len(own):
            timing, suffix = own[part.place], ""
        else:
            timing, place = _one_of_many(own, part.place, value[:1].size)
            suffix = f"[{place}]"
        base = timing.base and timing.base + suffix
        parts.append(replace(timing, variable=timing.variable + suffix, base=base))

    total = parts[0].value if len(parts) == 1 else math.prod((p.value for p in parts), start=_ONE)
    polynomial, uses = total.polynomial(), {use for part in parts for use in part.uses}
    varying = [part for part in parts if part.value.varies]
    lags = {part.lag for part in varying} or {0}
    if len(lags) > 1:
        return Term(column.name, polynomial, column.name, column.name), uses
    (lag,), is_listed = lags, any(len(timings[part.expression]) > 1 for part in column.parts)
    variable = ":".join(part.variable for part in parts) if lag or is_listed else column.name
    # A product of two differences is not a difference of the product.
    has_base = len(varying) <= 1 or all(part.base == part.variable for part in varying)
    bases = [part.base for part in parts if part.base is not None and has_base]
    base = ":".join(bases) if len(bases) == len(parts) else variable
    return Term(column.name, polynomial, variable, base, lag), uses


def _suffixes(column: Column) -> list[str]:
    """Return what patsy has added to the name of each part, such as "[T.b]"."""
    suffixes, rest = [], column.name
    for part, following in zip(column.parts, [*column.parts[1:], None], strict=False):
        rest = rest.removeprefix(part.expression.name)
        end = len(rest) if following is None else rest.index(f":{following.expression.name}")
        suffixes.append(rest[:end])
        rest = rest[end + 1 :]
    return suffixes


def _contrast(labels: Sum, part: Part, references: dict[Hashable, Any]) -> Sum:
    """Write a contrast as a constant plus dummies, so that any two codings can be compared.

    ``references`` remembers for each categorical variable the level that has no dummy.
    """
    assert part.levels is not None
    assert part.contrast is not None
    reference = references.setdefault(frozenset(labels.polynomial().bases), part.levels[0])
    constant = part.contrast[part.levels.get_loc(reference)] if reference in part.levels else 0.0
    total = dict(Sum.number(constant).weights)
    for place in np.flatnonzero(part.contrast != constant):
        level = part.levels[place]
        level = int(level) if isinstance(level, float) and level.is_integer() else level
        dummy = apply(f"({ARGUMENT} == {str(level)!r})", [labels])
        total |= dict.fromkeys(dummy.weights, float(part.contrast[place] - constant))
    return Sum(total)


def _one_of_many(own: Sequence[Timing], place: int, width: int) -> tuple[Timing, int]:
    """Return the timing and the number of one column of a spline or another wide function."""
    if width % len(own):
        uses = frozenset().union(*(timing.uses for timing in own))
        whole = apply(f"[{', '.join(ARGUMENT * len(own))}]", [timing.value for timing in own])
        own = [replace(own[0], value=whole, uses=uses)]
    turn, place = divmod(place, width // len(own))
    polynomial = LagPolynomial.of(
        ((_numbered(base, place), lag), weight)
        for (base, lag), weight in own[turn].value.polynomial().entries
    )
    entries = (Sum.variable(base, lag).scaled(w) for (base, lag), w in polynomial.entries)
    return replace(own[turn], value=sum(entries, Sum.number(0))), place


def _numbered(base: Base, place: int) -> Base:
    if not base.columns:
        return base
    steady = base.steady and f"{base.steady}[{place}]"
    return replace(base, name=f"{base.name}[{place}]", steady=steady)


@dataclass(frozen=True)
class _Grids:
    """The columns' values, on which their lag polynomials can be checked."""

    columns: Sequence[Column]
    values: Values
    index: PanelIndex

    def line(self, terms: Sequence[Term], *pairs: tuple[int, Base]) -> float | None:
        """Return b if v = a + b·u exactly, given a term's place and its one base for u and v."""
        (first, u), (second, v) = pairs
        # If the terms are p(L)u and q(L)v, then q(L)·p(L)u and p(L)·q(L)v differ in the same way.
        p, q = terms[first].polynomial.on(u), terms[second].polynomial.on(v)
        return _exact_line(self._filtered(first, q), self._filtered(second, p))

    def _filtered(self, place: int, weights: Mapping[int, float]) -> Floats:
        grid = np.append(self.columns[place].read(self.values), np.nan)
        return np.sum([w * grid[self.index.shifted_rows(k)] for k, w in weights.items()], axis=0)


def _part_unequal_splines(terms: list[Term], grids: _Grids) -> list[Term]:
    """Give ``bs(lag(x))`` bases of its own if its knots are not those of ``bs(x)``."""
    first: dict[Base, int] = {}
    parted = list(terms)
    for place, term in enumerate(terms):
        bases = term.polynomial.varying().bases
        if len(bases) != 1 or not re.search(r"\)\[\d+\]", bases[0].name):
            continue
        earlier = first.setdefault(base := bases[0], place)
        if earlier != place:
            line = grids.line(terms, (earlier, base), (place, base))
            if line is None or not math.isclose(line, 1):
                parted[place] = _substitute(term, base, Base(term.name, base.columns), 1.0)
    return parted


def _merge_respellings(terms: list[Term], grids: _Grids) -> list[Term]:
    """Give one base to functions that only their values show to be the same.

    ``np.maximum(x, 0)`` and ``lag(x.clip(0))`` are such a pair. Only functions of the same
    columns of the data are compared.
    """
    first: dict[Base, int] = {}  # the first term that holds each base alone
    for place in range(len(terms)):
        bases = terms[place].polynomial.varying().bases
        if len(bases) != 1 or bases[0] in first:
            continue
        own = terms[place].polynomial.on(bases[0])
        rivals = [base for base in first if base.columns == bases[0].columns]
        for rival in rivals[:_MOST_RIVALS]:
            other = terms[first[rival]].polynomial.on(rival)
            if own.keys() == other.keys():  # if they were the same, they would be collinear
                continue
            line = grids.line(terms, (first[rival], rival), (place, bases[0]))
            if line is not None:
                terms = [_substitute(term, bases[0], rival, line) for term in terms]
                break
        else:
            first[bases[0]] = place
    return terms


def _exact_line(x: Floats, y: Floats) -> float | None:
    """Return b if y = a + b·x holds exactly wherever both are known, and neither is constant."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    if len(x) < 10 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return None
    x, y = x - x.mean(), y - y.mean()
    slope = float(x @ y / (x @ x))
    return slope if np.abs(y - slope * x).max() <= 1e-9 * np.abs(y).max() else None


def _substitute(term: Term, old: Base, new: Base, times: float) -> Term:
    entries = (
        ((new, lag), times * weight) if base == old else ((base, lag), weight)
        for (base, lag), weight in term.polynomial.entries
    )
    return replace(term, polynomial=LagPolynomial.of(entries))


def _flag_own_lags(terms: list[Term], uses: Sequence[set[tuple[str, int]]]) -> list[Term]:
    """Flag the regressors that read earlier values of the response, which is the first term.

    One that reads all the response's columns does. So does ``lag(log(y))`` for ``log(y / n)``,
    if another regressor supplies the lag of n.
    """
    latest = dict(sorted(uses[0], reverse=True))
    earlier = [{name for name, lag in own if lag > latest.get(name, lag)} for own in uses[1:]]
    if not latest or set().union(*earlier) != latest.keys():
        return terms
    explained = explained_base(terms[0], terms[1:])
    needed = latest.keys() if explained is None else explained.columns
    flags = [False, *(needed <= own for own in earlier)]
    return [replace(term, predetermined=flag) for term, flag in zip(terms, flags, strict=True)]
