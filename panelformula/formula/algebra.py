"""Sums of products of lagged variables: the normal form in which respelt terms agree."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from panelformula.data.lag_polynomial import (
    CONSTANT,
    Base,
    LagPolynomial,
    add_up,
    write_lag,
    write_sum,
)

#: A product of sums is multiplied out only if that gives at most so many products.
_MOST_PRODUCTS = 200
#: Stands for an argument in the text of a function. No formula can hold it.
ARGUMENT = "\0"


class Factor(NamedTuple):
    """A variable at a lag, raised to a power."""

    base: Base
    lag: int
    power: float


Product: TypeAlias = tuple[Factor, ...]  # sorted; the empty product is the number 1


@dataclass(frozen=True)
class Sum:
    """A weighted sum of products."""

    weights: dict[Product, float]

    @classmethod
    def of(cls, entries: Iterable[tuple[Iterable[Factor], float]]) -> Sum:
        """Return the sum of these products, each brought to its normal form."""
        return cls(add_up((_product(factors), weight) for factors, weight in entries))

    @classmethod
    def number(cls, value: float) -> Sum:
        """Return a constant."""
        return cls({(): float(value)} if value else {})

    @classmethod
    def variable(cls, base: Base, lag: int = 0) -> Sum:
        """Return a variable at a lag."""
        return cls({(Factor(base, 0 if base.is_fixed else lag, 1),): 1.0})

    @property
    def constant(self) -> float | None:
        """The value, if it reads no variable."""
        return None if any(self.weights) else self.weights.get((), 0.0)

    @property
    def varies(self) -> bool:
        """Whether it reads a variable that changes over time."""
        return any(not factor.base.is_fixed for product in self.weights for factor in product)

    def __add__(self, other: Sum) -> Sum:
        return Sum(add_up([*self.weights.items(), *other.weights.items()]))

    def __sub__(self, other: Sum) -> Sum:
        return self + other.scaled(-1)

    def __mul__(self, other: Sum) -> Sum:
        if len(self.weights) * len(other.weights) > _MOST_PRODUCTS:
            return self._bracketed() * other._bracketed()
        pairs = itertools.product(self.weights.items(), other.weights.items())
        return Sum.of((left + right, v * w) for (left, v), (right, w) in pairs)

    def __truediv__(self, other: Sum) -> Sum:
        return self * other.power(-1)

    def scaled(self, times: float) -> Sum:
        """Multiply by a number."""
        return Sum(add_up((product, times * w) for product, w in self.weights.items()))

    def shifted(self, steps: int) -> Sum:
        """Move every variable back in time."""
        if steps == 0:
            return self
        return Sum.of(
            ((factor._replace(lag=factor.lag + steps) for factor in product), weight)
            for product, weight in self.weights.items()
        )

    def power(self, exponent: float) -> Sum:
        """Raise to a power."""
        if len(self.weights) != 1 and exponent in (1, 2, 3, 4):
            return math.prod([self] * int(exponent), start=Sum.number(1))
        product, weight = next(iter(self.weights.items()), ((), 0.0))
        # The root of a square is an absolute value, so the powers must not be multiplied.
        keeps_sign = weight > 0 and all(factor.power % 2 for factor in product)
        is_whole = exponent == round(exponent)
        is_moderate = weight != 0 and abs(exponent * math.log(abs(weight))) < 200
        if len(self.weights) != 1 or not is_moderate or not (is_whole or keeps_sign):
            (product,), weight = self._bracketed().weights, 1.0
        raised = (factor._replace(power=factor.power * exponent) for factor in product)
        return Sum.of([(raised, weight**exponent)])

    def log(self) -> Sum:
        """Take the logarithm, which turns a product into a sum."""
        product, weight = next(iter(self.weights.items()), ((), 0.0))
        if len(self.weights) != 1 or weight <= 0:
            return apply(f"log({ARGUMENT})", [self])
        total = Sum.number(math.log(weight))
        for base, lag, power in sorted(product, key=lambda factor: factor.power < 0):
            total += apply(f"log({ARGUMENT})", [Sum.variable(base, lag)]).scaled(power)
        return total

    def polynomial(self) -> LagPolynomial:
        """Return the sum as lag polynomials, with each product as a base variable."""
        return LagPolynomial.of((_as_base(product), w) for product, w in self.weights.items())

    def _bracketed(self) -> Sum:
        return apply(f"({ARGUMENT})", [self])


def apply(function: str, arguments: Sequence[Sum]) -> Sum:
    """Return a function of some sums as a new variable, dated at the latest period that it reads.

    ``function`` is its text, with `ARGUMENT` in the place of each argument.
    """
    factors = [factor for total in arguments for product in total.weights for factor in product]
    latest = _latest(factors)
    moved = [total.shifted(-latest) for total in arguments]

    def write(steady: bool) -> str:
        pieces, texts = function.split(ARGUMENT), [_write_sum(total, steady) for total in moved]
        return "".join(itertools.chain(*itertools.zip_longest(pieces, texts, fillvalue="")))

    # Without its dates, a function of a change would be a function of zero.
    dates = {(factor.base, factor.lag) for factor in factors}
    has_steady_form = len(dates) == len({base for base, _ in dates})
    name = write(False)
    is_mixed = any(factor.lag != latest or factor.base.steady for factor in factors)
    steady = write(True) if has_steady_form and is_mixed else name
    return Sum.variable(_base(name, steady, factors), latest)


def _product(factors: Iterable[Factor]) -> Product:
    powers = add_up(((base, 0 if base.is_fixed else lag), power) for base, lag, power in factors)
    merged = (Factor(base, lag, power) for (base, lag), power in powers.items())
    return tuple(sorted(merged, key=lambda factor: (factor.base.name, factor.lag)))


def _latest(factors: Iterable[Factor]) -> int:
    return min((factor.lag for factor in factors if not factor.base.is_fixed), default=0)


def _as_base(product: Product) -> tuple[Base, int]:
    """Return a product as one variable and its lag."""
    if not product:
        return CONSTANT, 0
    if len(product) == 1 and product[0].power == 1:
        return product[0].base, product[0].lag
    latest = _latest(product)
    moved = _product(factor._replace(lag=factor.lag - latest) for factor in product)
    signs = {(factor.base, factor.power > 0) for factor in product}
    is_growth = len(signs) > len({base for base, _ in signs})  # such as x / lag(x)
    return _base(_write_product(moved, False), _write_product(moved, not is_growth), moved), latest


def _base(name: str, steady: str, factors: Sequence[Factor]) -> Base:
    return Base(
        name,
        frozenset().union(*(factor.base.columns for factor in factors)),
        all(factor.base.is_fixed for factor in factors),
        None if steady == name else steady,
    )


def _write_product(product: Product, steady: bool) -> str:
    powers = add_up(
        ((base.steady or base.name) if steady else write_lag(base.name, lag), power)
        for base, lag, power in product
    )
    texts = (name if power == 1 else f"{name} ** {power:.12g}" for name, power in powers.items())
    return " * ".join(sorted(texts)) or "1"


def _write_sum(total: Sum, steady: bool) -> str:
    return write_sum(sorted((_write_product(p, steady), w) for p, w in total.weights.items()))
