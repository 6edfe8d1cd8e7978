"""The part before the first bar, parsed by patsy into terms and their expressions."""

from __future__ import annotations

import functools
import math
import tokenize
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import patsy
from patsy.parse_formula import ParseNode, parse_formula

from panelformula.data.panel import INTERCEPT
from panelformula.formula.operators import TermAlgebra
from panelformula.formula.source import QUOTE_HINT, Span

MAX_TERMS = 300


@dataclass(frozen=True)
class Expression:
    """A Python expression that gives one variable; a factor, in patsy's words."""

    name: str
    code: str
    span: Span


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
    regressors: tuple[tuple[Expression, ...], ...]  # the intercept is the empty product
    nestings: tuple[Nesting, ...] = ()
    #: From ``[d ~ z]``: those of the regressors that are endogenous, and the excluded instruments.
    endogenous: tuple[tuple[Expression, ...], ...] = ()
    instruments: tuple[tuple[Expression, ...], ...] = ()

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
    """Parse ``response ~ terms``."""
    if "~" not in span.text:
        raise span.error("A formula needs a response, a '~' and terms, as in 'y ~ x1 + x2'.")
    too_many = f"The formula expands to more than the limit of {MAX_TERMS} terms; use fewer."
    algebra = TermAlgebra(span)
    try:
        tree = parse_formula(span.text)
        outcome = _read_response(tree, span)
        right = ParseNode("~", tree.token, tree.args[1:], tree.origin)
        if _count_terms(right, span) > MAX_TERMS:
            raise span.error(too_many)
        description = algebra.eval(right, require_evalexpr=False)
    except patsy.PatsyError as error:
        hint = QUOTE_HINT if "tokenizing" in error.message else ""
        place = _place(error.origin, span)
        raise place.error(f"Cannot read the terms: {error.message}.{hint}") from None
    except (tokenize.TokenError, SyntaxError, AssertionError, UnicodeError) as error:
        raise span.error(f"Cannot read the terms: {error}.") from None
    except RecursionError:
        raise span.error(too_many) from None

    expressions: dict[str, Expression] = {}

    def expression(factor: Any) -> Expression:
        found = Expression(factor.name(), factor.code, _place(factor.origin, span))
        return expressions.setdefault(factor.code, found)

    response = expression(outcome)
    regressors = tuple(tuple(map(expression, term.factors)) for term in description.rhs_termlist)
    if any(response in term for term in regressors):
        raise response.span.error(
            f"{response.name} is on both sides of '~'. For its lag, write lag({response.name})."
        )
    nestings = tuple(
        Nesting(tuple(map(expression, outer)), tuple(map(expression, inner)), place.text)
        for outer, inner, place in algebra.nestings
    )
    return Terms(response, regressors, nestings)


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
