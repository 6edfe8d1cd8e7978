"""The part before the first bar, parsed by patsy into terms and their expressions."""

from __future__ import annotations

import functools
import math
import tokenize
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import patsy
from patsy.parse_formula import ParseNode, parse_formula

from panelformula.data.panel import INTERCEPT
from panelformula.formula.instrument_terms import EXAMPLE, Bracket, find_bracket
from panelformula.formula.operators import TermAlgebra
from panelformula.formula.source import QUOTE_HINT, Span

MAX_TERMS = 300
_TOO_MANY = f"The formula expands to more than the limit of {MAX_TERMS} terms; use fewer."


@dataclass(frozen=True)
class Expression:
    """A Python expression that gives one variable; a factor, in patsy's words."""

    name: str
    code: str
    span: Span


#: A term, as the expressions that it multiplies.
Product: TypeAlias = tuple[Expression, ...]


@dataclass(frozen=True)
class Nesting:
    """The expressions on each side of a '/' between terms."""

    outer: tuple[Expression, ...]
    inner: tuple[Expression, ...]
    text: str


@dataclass(frozen=True)
class Terms:
    """The response, and each term as the expressions that it multiplies."""

    response: Expression
    regressors: tuple[Product, ...]  # the intercept is the empty product
    nestings: tuple[Nesting, ...] = ()
    #: From ``[d ~ z]``: those of the regressors that are endogenous, and the excluded instruments.
    endogenous: tuple[Product, ...] = ()
    instruments: tuple[Product, ...] = ()

    def __post_init__(self) -> None:
        for part in self.expressions:
            if part.name == INTERCEPT:
                raise part.span.error(
                    f"{INTERCEPT} names the constant, which a model has already. Leave it out, or "
                    "rename the column."
                )

    @property
    def expressions(self) -> list[Expression]:
        """The distinct expressions of the regressors, and then of the instruments."""
        products = (*self.regressors, *self.instruments)
        return list(dict.fromkeys(part for term in products for part in term))

    @classmethod
    def from_columns(cls, response: str, regressors: Sequence[str], intercept: bool) -> Terms:
        """Return the terms that take these columns as they are."""

        def column(name: str) -> Expression:
            return Expression(name, f"Q({name!r})", Span(name, 0, len(name)))

        products = tuple((column(name),) for name in regressors)
        return cls(column(response), ((), *products) if intercept else products)


@functools.lru_cache(maxsize=256)
def parse_terms(span: Span) -> Terms:
    """Parse ``response ~ terms``, among which may be ``[endogenous ~ instruments]``."""
    if "~" not in span.text:
        raise span.error("A formula needs a response, a '~' and terms, as in 'y ~ x1 + x2'.")
    bracket, reader = find_bracket(span), _Reader()
    with _reading(span):
        tree = parse_formula(span.text if bracket is None else bracket.as_regressors(span))
        response = reader.expression(_read_response(tree, span), span)
        regressors = reader.expand(tree, span)
    terms = Terms(response, regressors, tuple(reader.nestings))
    if bracket is not None:
        terms = _with_instruments(terms, bracket, reader, span)
    if any(response in term for term in (*regressors, *terms.instruments)):
        raise response.span.error(
            f"{response.name} is on both sides of '~'. For its lag, write lag({response.name})."
        )
    return terms


class _Reader:
    """Expands stretches of one formula into terms, with one `Expression` for each variable."""

    def __init__(self) -> None:
        self._expressions: dict[str, Expression] = {}
        self.nestings: list[Nesting] = []

    def expression(self, factor: Any, span: Span) -> Expression:
        found = Expression(factor.name(), factor.code, _place(factor.origin, span))
        return self._expressions.setdefault(factor.code, found)

    def expand(self, tree: Any, span: Span) -> tuple[Product, ...]:
        """Return the terms on the right of a tree that patsy has parsed from ``span``."""
        right, algebra = ParseNode("~", tree.token, tree.args[-1:], tree.origin), TermAlgebra(span)
        if _count_terms(right, span) > MAX_TERMS:
            raise span.error(_TOO_MANY)
        description = algebra.eval(right, require_evalexpr=False)

        def product(factors: Any) -> Product:
            return tuple(self.expression(factor, span) for factor in factors)

        terms = tuple(product(term.factors) for term in description.rhs_termlist)
        self.nestings += [Nesting(product(a), product(b), at.text) for a, b, at in algebra.nestings]
        return terms

    def read(self, span: Span, text: str | None = None) -> tuple[Product, ...]:
        """Return the terms of a stretch, or of a text that stands in its place."""
        with _reading(span):
            return self.expand(parse_formula(text or span.text), span)


@contextmanager
def _reading(span: Span) -> Iterator[None]:
    """Turn patsy's failures into errors that point into the formula."""
    try:
        yield
    except patsy.PatsyError as error:
        hint = QUOTE_HINT if "tokenizing" in error.message else ""
        place = _place(error.origin, span)
        raise place.error(f"Cannot read the terms: {error.message}.{hint}") from None
    except (tokenize.TokenError, SyntaxError, AssertionError, UnicodeError) as error:
        raise span.error(f"Cannot read the terms: {error}.") from None
    except RecursionError:
        raise span.error(_TOO_MANY) from None


def _with_instruments(terms: Terms, bracket: Bracket, reader: _Reader, span: Span) -> Terms:
    """Mark the endogenous regressors, and add the instruments that are not regressors."""
    left, right = reader.read(bracket.endogenous), reader.read(bracket.instruments)
    if () not in left or () not in right:
        raise bracket.whole.error(
            "The intercept is removed outside the bracket, as in y ~ 0 + [d ~ z]."
        )
    endogenous = {frozenset(term) for term in left if term}
    marked = tuple(term for term in terms.regressors if frozenset(term) in endogenous)
    if not marked or not bracket.instruments.text:
        raise bracket.whole.error(
            f"The bracket needs endogenous regressors, a '~' and instruments, as in {EXAMPLE}."
        )
    for term in (term for term in right if frozenset(term) in endogenous):
        raise bracket.instruments.error(
            f"{_written(term)} is endogenous, so it cannot be its own instrument. If it is "
            "exogenous, put it outside the bracket."
        )
    for term in _repeated(endogenous, bracket, reader, span):
        raise bracket.endogenous.error(
            f"{_written(term)} is both exogenous, outside the bracket, and endogenous, inside it. "
            f"Write it once, as in {EXAMPLE}."
        )
    # An exogenous regressor is an instrument already, whether or not it is listed as one.
    regressors = {frozenset(term) for term in terms.regressors}
    instruments = tuple(term for term in right if term and frozenset(term) not in regressors)
    nestings = tuple(dict.fromkeys(reader.nestings))
    return replace(terms, nestings=nestings, endogenous=marked, instruments=instruments)


def _repeated(
    endogenous: set[frozenset[Expression]], bracket: Bracket, reader: _Reader, span: Span
) -> list[Product]:
    """Return the endogenous terms that stand outside the bracket too."""
    start, end = bracket.whole.start - span.start, bracket.whole.end - span.start
    text = span.text[:start] + "1".ljust(end - start) + span.text[end:]
    return [term for term in reader.read(span, text) if frozenset(term) in endogenous]


def _written(term: Product) -> str:
    return ":".join(part.name for part in term)


def _read_response(tree: Any, span: Span) -> Any:
    """Return the left of the '~' as one factor. Operators there are arithmetic, as in R."""
    end = span.text.index("~") if tree.token is None else tree.token.origin.start
    if tree.type == "~" and len(tree.args) == 2:
        left = tree.args[0]
        if left.type == "PYTHON_EXPR":
            return patsy.EvalFactor(left.token.extra, origin=left.origin)
        kinds = _node_kinds(left)
        # A plain sum is how other packages ask for several responses.
        if "PYTHON_EXPR" in kinds and not kinds & {":", "~"} and kinds != {"+", "PYTHON_EXPR"}:
            text = span.text[:end].rstrip()
            return patsy.EvalFactor(text, origin=patsy.Origin(span.text, 0, len(text)))
    raise (
        span.part(0, end)
        .stripped()
        .error("There must be one response before '~'. For a sum, write I(y1 + y2).")
    )


def _node_kinds(node: Any) -> set[str]:
    return {node.type}.union(*map(_node_kinds, node.args))


def _count_terms(node: Any, span: Span) -> int:
    """Bound the number of terms before patsy expands them, which can take for ever."""
    if not node.args:
        return int(node.type == "PYTHON_EXPR")
    counts = [_count_terms(child, span) for child in node.args]
    left, right = counts[0], counts[-1]
    if node.type == "**" and node.args[1].type in ("NUMBER", "ONE"):
        place = _place(node.origin, span)
        if left == 1:
            raise place.error(
                f"In a formula, {place.text} is not a power; write I({place.text}) for that."
            )
        power = node.args[1].token.extra
        order = min(int(power), left) if power.isdigit() and len(power) < 9 else left
        count = sum(math.comb(left, size) for size in range(1, order + 1))
    elif node.type in (":", "*"):
        count = left * right + (left + right if node.type == "*" else 0)
    else:
        count = sum(counts)
    return min(count, MAX_TERMS + 1)


def _place(origin: Any, span: Span) -> Span:
    return span if origin is None else span.part(origin.start, origin.end)
