"""Read from an expression which variables it holds, and at which lags."""

from __future__ import annotations

import ast
import contextlib
import copy
import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import patsy

from panelformula.data.lag_polynomial import Base
from panelformula.errors import FormulaError
from panelformula.formula.algebra import ARGUMENT, Sum, apply
from panelformula.formula.terms import Expression

TIME_OPERATORS = ("lag", "lead", "diff")
MAX_LAGS = 100  # columns that one expression's lists of orders may give


def _power(value: Sum, exponent: Sum) -> Sum:
    if exponent.constant is None:
        return apply(f"({ARGUMENT}) ** ({ARGUMENT})", [value, exponent])
    return value.power(exponent.constant)


#: The functions whose algebra is known, by the object, so that any alias finds them.
_RULES: dict[Any, Callable[..., Sum]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: _power,
    np.positive: lambda value: value,
    np.negative: lambda value: value.scaled(-1),
    np.square: lambda value: value.power(2),
    np.sqrt: lambda value: value.power(0.5),
    np.log: Sum.log,
    np.log1p: lambda value: (value + Sum.number(1)).log(),
    np.log2: lambda value: value.log().scaled(1 / math.log(2)),
    np.log10: lambda value: value.log().scaled(1 / math.log(10)),
}
_SIGNS = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_RESCALINGS = (patsy.center, patsy.standardize)
_SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum")


@dataclass(frozen=True)
class Timing:
    """The time structure of one column of an expression."""

    value: Sum
    uses: frozenset[tuple[str, int]]  # each column of the data that it reads, with the lag
    variable: str  # as written, without the lag
    base: str | None  # the same without differences, if what is left is read at one date
    lag: int = 0  # the lag that ``variable`` leaves out


Timings: TypeAlias = Mapping[Expression, list[Timing]]


def check_orders(k: Any) -> list[int]:
    """Return the order of a time operator, or its several orders, as a list."""
    orders = list(k[: MAX_LAGS + 1]) if hasattr(k, "__len__") and hasattr(k, "__getitem__") else [k]
    if not 0 < len(orders) <= MAX_LAGS or not all(
        isinstance(order, Integral) and 0 <= int(order) < 2**31 for order in orders
    ):
        raise FormulaError(
            f"The order of lag, lead or diff is a whole number from 0, or a list of at most "
            f"{MAX_LAGS}, not {k!r:.60}."
        )
    return [int(order) for order in orders]


def column_name(node: ast.AST, columns: Collection[str]) -> str | None:
    """Return the column that a bare name or ``Q("name")`` stands for."""
    match node:
        case ast.Name(id=name) if name in columns:
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str() as name)]):
            return name
    return None


class TimingReader:
    """Reads expressions on one frame.

    ``names`` holds the functions and constants, ``run`` evaluates a piece of code, and ``fixed``
    lists the columns that do not change over time. ``log(lag(p / m))`` and
    ``lag(np.log(p)) - lag(log(m))`` get the same value.
    """

    def __init__(
        self,
        columns: Collection[str],
        names: Mapping[str, Any],
        run: Callable[[str], Any],
        fixed: Collection[str] = (),
    ) -> None:
        self._columns, self._names, self._run, self._fixed = columns, names, run, fixed

    def read(self, code: str) -> list[Timing]:
        """Return the timing of each column that an expression's lists of orders give."""
        if code.isascii() and code.isidentifier() and code in self._columns:
            return [self._column(code)]
        return self._timings(_parse(code))

    def _column(self, name: str) -> Timing:
        base = Base(name, frozenset([name]), name in self._fixed)
        return Timing(Sum.variable(base), frozenset([(name, 0)]), name, name)

    def _timings(self, node: ast.expr) -> list[Timing]:
        if (column := column_name(node, self._columns)) is not None:
            return [self._column(column)]
        match node:
            case ast.Call(func=ast.Name(id="I" | "C"), args=[first, *_]):
                return self._timings(first)
            case ast.Call(func=ast.Name(id=name), args=[_, *_]) if name in TIME_OPERATORS:
                return self._moved(name, node)
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _SIGNS:
                return self._elementwise(node, _RULES[_SIGNS[type(sign)]], [left, right])
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _SIGNS:
                return self._elementwise(node, _RULES[_SIGNS[type(sign)]], [operand])
            case ast.Call(func=ast.Attribute(attr="mean" | "sum" as name)) if (
                len(inside := self._across_columns(node)) > 1
            ):
                total = functools.reduce(operator.add, (timing.value for timing in inside))
                share = 1 / len(inside) if name == "mean" else 1
                return [self._timing(node, total.scaled(share), inside)]
            case ast.Call(func=name_node, args=[first, *_] as arguments, keywords=keywords):
                function = self._look_up(name_node)
                if isinstance(function, np.ufunc) and (function.nin, []) == (
                    len(arguments),
                    keywords,
                ):
                    return self._elementwise(node, _ufunc_rule(function), arguments)
                if any(function is known for known in _RESCALINGS):
                    return self._rescaled(node, first)
        if isinstance(number := self._look_up(node), Real) and math.isfinite(number):
            return [self._timing(node, Sum.number(float(number)), [])]
        timing = self._other_function(node)
        if (number := self._summary(node)) is not None:
            return [replace(timing, value=Sum.number(number))]
        return [timing]

    def _across_columns(self, node: ast.Call) -> list[Timing]:
        """Return the columns that ``a.mean(axis=1)`` or ``np.sum(a, 1)`` combines; else none."""
        assert isinstance(node.func, ast.Attribute)
        owner, axes = node.func.value, [k.value for k in node.keywords if k.arg == "axis"]
        match [*([] if self._look_up(owner) is np else [owner]), *node.args, *axes]:
            case [columns, axis] if ast.unparse(axis) in ("1", "-1"):
                return self._timings(columns)
        return []

    def _summary(self, node: ast.expr) -> float | None:
        """Return the number that a call such as ``x.mean()`` gives; it is the same at every lag."""
        function = getattr(node, "func", None)
        if getattr(function, "attr", getattr(function, "id", "")).removeprefix("nan") in _SUMMARIES:
            with contextlib.suppress(NameError):  # it reads the variable of a lambda
                number = self._run(ast.unparse(node))
                return float(number) if isinstance(number, Real) and math.isfinite(number) else None
        return None

    def _moved(self, name: str, node: ast.Call) -> list[Timing]:
        """Apply lag, lead or diff at each of its orders."""
        given = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        orders = check_orders(self._run(ast.unparse(given[0]))) if given else [1]
        inside = self._timings(node.args[0])
        if len(orders) * len(inside) > MAX_LAGS:
            raise FormulaError(
                f"Its lists of orders give more than the limit of {MAX_LAGS} columns."
            )
        timings = [_move(name, order, timing) for order in orders for timing in inside]
        if max(len(timing.uses) for timing in timings) > 10 * MAX_LAGS:
            raise FormulaError(f"It reads more than the limit of {10 * MAX_LAGS:,} lagged values.")
        return timings

    def _elementwise(
        self, node: ast.expr, rule: Callable[..., Sum], arguments: Sequence[ast.expr]
    ) -> list[Timing]:
        """Apply a rule to each column of the arguments; a single column serves for all."""
        read = [self._timings(argument) for argument in arguments]
        rows = ([own[place % len(own)] for own in read] for place in range(max(map(len, read))))
        return [self._timing(node, rule(*(part.value for part in row)), row) for row in rows]

    def _rescaled(self, node: ast.Call, argument: ast.expr) -> list[Timing]:
        """Read center() or standardize() as a + b·x, with the numbers that the data give."""
        inside = self._timings(argument)
        before, after = (np.array(self._run(ast.unparse(n)), float) for n in (argument, node))
        before[~np.isfinite(after)] = np.nan
        if before.size != len(before) * len(inside) or np.isnan(before).all():
            return [self._other_function(node)]
        timings = []
        columns = (values.reshape(len(values), -1).T for values in (before, after))
        for timing, old, new in zip(inside, *columns, strict=True):
            low, high = np.nanargmin(old), np.nanargmax(old)
            slope = (new[high] - new[low]) / (old[high] - old[low]) if low != high else 1.0
            value = timing.value.scaled(slope) + Sum.number(new[low] - slope * old[low])
            timings.append(self._timing(node, value, [timing]))
        return timings

    def _other_function(self, node: ast.expr) -> Timing:
        """Take code whose algebra is unknown for a new variable, a function of its arguments."""
        reader, parts, blanked = self, [], copy.deepcopy(node)
        # A column may share its name with the function that is called.
        function: ast.AST | None = getattr(blanked, "func", None)

        class Blank(ast.NodeTransformer):
            def visit(self, child: ast.AST) -> Any:
                if child is function and isinstance(child, ast.Name):
                    return child
                if not reader._is_variable(child):
                    return self.generic_visit(child)
                own = reader._timings(child)  # type: ignore[arg-type]
                parts.extend(own)
                return ast.Name(", ".join(ARGUMENT * len(own)))

        text = ast.unparse(Blank().generic_visit(blanked))
        text = text if isinstance(node, ast.Call) else f"({text})"
        return self._timing(node, apply(text, [part.value for part in parts]), parts)

    def _is_variable(self, node: ast.AST) -> bool:
        """Whether a piece of code is a value, rather than a method or a list, and reads columns."""
        kinds = (ast.Name, ast.Call, ast.BinOp, ast.UnaryOp, ast.Compare)
        return isinstance(node, kinds) and any(
            column_name(part, self._columns) is not None for part in ast.walk(node)
        )

    def _look_up(self, node: ast.expr) -> Any:
        """Return the constant or function that a number or a dotted name stands for, or None."""
        root = node
        while isinstance(root, ast.Attribute):
            root = root.value
        if isinstance(node, ast.Constant):
            return node.value
        is_method = root is not node and column_name(root, self._columns) not in (None, "np")
        if not isinstance(root, ast.Name) or is_method:
            return None
        try:
            return functools.reduce(getattr, ast.unparse(node).split(".")[1:], self._names[root.id])
        except (KeyError, AttributeError):  # the variable of a lambda or a comprehension
            return None

    def _timing(self, node: ast.expr, value: Sum, parts: Sequence[Timing]) -> Timing:
        uses = frozenset().union(*(part.uses for part in parts))
        lags = {lag for _, lag in uses}
        if len(lags) > 1:
            return Timing(value, uses, ast.unparse(node), None)
        text = ast.unparse(_Unshift().visit(copy.deepcopy(node)) if any(lags) else node)
        return Timing(value, uses, text, text, min(lags, default=0))


@functools.lru_cache(maxsize=1024)
def _parse(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def _ufunc_rule(function: np.ufunc) -> Callable[..., Sum]:
    text = f"{function.__name__}({', '.join(ARGUMENT * function.nin)})"
    return _RULES.get(function, lambda *arguments: apply(text, arguments))


def _move(name: str, order: int, timing: Timing) -> Timing:
    steps = -order if name == "lead" else order
    value = timing.value.shifted(steps)
    uses = frozenset((column, lag + steps) for column, lag in timing.uses)
    if name != "diff":
        return replace(timing, value=value, uses=uses, lag=timing.lag + steps)
    variable = f"diff({timing.variable})" if order == 1 else f"diff({timing.variable}, {order})"
    return Timing(timing.value - value, timing.uses | uses, variable, timing.base, timing.lag)


class _Unshift(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> Any:
        is_operator = getattr(node.func, "id", None) in TIME_OPERATORS and node.args
        return self.visit(node.args[0]) if is_operator else self.generic_visit(node)
