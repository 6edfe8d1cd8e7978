"""A column of the design as a sum of lag polynomials, one on each base variable."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

Key = TypeVar("Key", bound=Hashable)

#: Weights that agree to this relative precision cancel.
_CANCELS = 1e-10


@dataclass(frozen=True)
class Base:
    """A variable that is no weighted sum of others, such as ``x``, ``log(x)`` or ``x * z``."""

    name: str  # one spelling for all the ways to write it
    columns: frozenset[str] = frozenset()  # the columns of the data that it reads
    is_fixed: bool = False  # constant over time in every unit, and so its own lag
    steady: str | None = None  # for a mix of dates, such as x * lag(z), its name without them


CONSTANT = Base("1", is_fixed=True)


@dataclass(frozen=True)
class LagPolynomial:
    """Σ w · v_{t − k} over base variables v and lags k, which are negative for leads.

    ``diff(log(p / m), 4)`` is (1 − L⁴) log(p) − (1 − L⁴) log(m).
    """

    entries: tuple[tuple[tuple[Base, int], float], ...]  # in the order of writing

    @classmethod
    def of(cls, entries: Iterable[tuple[tuple[Base, int], float]]) -> LagPolynomial:
        """Return the polynomial with these weights, after adding up repeats."""
        dated = (((base, 0 if base.is_fixed else lag), weight) for (base, lag), weight in entries)
        return cls(tuple(add_up(dated).items()))

    @property
    def weights(self) -> dict[tuple[Base, int], float]:
        """The weight of each base variable and lag."""
        return dict(self.entries)

    @property
    def bases(self) -> list[Base]:
        """The base variables."""
        return list(dict.fromkeys(base for (base, _), _ in self.entries))

    @property
    def lags(self) -> list[int]:
        """The lags at which it reads variables that change over time, latest date first."""
        return sorted({lag for (base, lag), _ in self.entries if not base.is_fixed})

    def at(self, lag: int) -> LagPolynomial:
        """Return the part that is read at one lag, moved to the current period."""
        return LagPolynomial.of(((b, 0), w) for (b, own), w in self.entries if own == lag)

    def on(self, base: Base) -> dict[int, float]:
        """Return the weight of each lag of one base variable."""
        return {lag: weight for (own, lag), weight in self.entries if own == base}

    def varying(self) -> LagPolynomial:
        """Return the polynomial without the part that is fixed over time."""
        return LagPolynomial(tuple(entry for entry in self.entries if not entry[0][0].is_fixed))

    def shifted(self, steps: int) -> LagPolynomial:
        """Multiply by L^steps."""
        return LagPolynomial.of(((base, lag + steps), w) for (base, lag), w in self.entries)

    def plus(self, other: LagPolynomial, times: float = 1.0) -> LagPolynomial:
        """Add a multiple of another polynomial."""
        return LagPolynomial.of([*self.entries, *((key, times * w) for key, w in other.entries)])

    def differenced(self, steps: int = 1) -> LagPolynomial:
        """Multiply by 1 − L^steps."""
        return self.plus(self.shifted(steps), -1.0)

    def lowest_difference(self) -> tuple[int, dict[Base, float]]:
        """Write it as (1 − L)^d · q(L), with d as large as possible; return d and q(1).

        ``diff(x, 4)`` gives 1 and {x: 4}: while x grows steadily, it is four times ``diff(x)``.
        """
        latest = min(self.lags, default=0)
        for order in range(len(self.entries)):
            total = add_up(
                (base, (-1) ** order * weight * math.comb(max(lag - latest, 0), order))
                for (base, lag), weight in self.entries
            )
            if total:
                return order, total
        return 0, {}

    def __str__(self) -> str:
        return write_sum((write_lag(base.name, lag), w) for (base, lag), w in self.entries)


def add_up(entries: Iterable[tuple[Key, float]]) -> dict[Key, float]:
    """Total the weights of each key, and leave out those that cancel."""
    totals: dict[Key, float] = {}
    sizes: dict[Key, float] = {}
    for key, weight in entries:
        totals[key] = totals.get(key, 0.0) + weight
        sizes[key] = sizes.get(key, 0.0) + abs(weight)
    return {key: total for key, total in totals.items() if abs(total) > _CANCELS * sizes[key]}


def write_lag(name: str, lag: int) -> str:
    """Write a variable at a lag as a formula would."""
    return f"{'lag' if lag > 0 else 'lead'}({name}, {abs(lag)})" if lag else name


def write_sum(entries: Iterable[tuple[str, float]]) -> str:
    """Write a weighted sum of named variables as a formula would."""
    text = ""
    for name, weight in entries:
        size = f"{abs(weight):.12g}"
        product = name if size == "1" else size if name == "1" else f"{size} * {name}"
        text += f" {'-' if weight < 0 else '+'} {product}"
    return text.removeprefix(" + ").strip() or "0"


class Basis:
    """A growing set of linearly independent vectors, each a mapping from keys to weights."""

    def __init__(self) -> None:
        # Gaussian elimination: each row's pivot, the row, and the members that add up to it.
        self._rows: list[tuple[Any, dict[Any, float], dict[int, float]]] = []

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, vector: Mapping[Any, float]) -> bool:
        return not self._reduce(vector)[0]

    def add(self, vector: Mapping[Any, float]) -> bool:
        """Take the vector as the next member, unless the members span it; say which happened."""
        rest, spanned = self._reduce(vector)
        if rest:
            members = {len(self): 1.0} | {place: -weight for place, weight in spanned.items()}
            self._rows.append((next(iter(rest)), rest, members))
        return bool(rest)

    def coordinates(self, vector: Mapping[Any, float]) -> dict[int, float]:
        """Return the weights on the members, by their places, that give a vector in the span."""
        return self._reduce(vector)[1]

    def _reduce(self, vector: Mapping[Any, float]) -> tuple[dict[Any, float], dict[int, float]]:
        """Split a vector into a rest outside the span, and weights on the members."""
        rest = dict(vector)
        spanned: list[tuple[int, float]] = []
        for pivot, row, members in self._rows:
            if pivot in rest:
                times = rest[pivot] / row[pivot]
                rest = add_up([*rest.items(), *((key, -times * w) for key, w in row.items())])
                spanned += [(place, times * weight) for place, weight in members.items()]
        return rest, add_up(spanned)
