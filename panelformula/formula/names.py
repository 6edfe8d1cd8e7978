"""Decide what each name in a term stands for: a column, a function or a constant."""

from __future__ import annotations

import ast
import builtins
import copy
import functools
from collections.abc import Collection, Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from panelformula.errors import FormulaError, list_some, suggest
from panelformula.formula.lags import TIME_OPERATORS, column_name
from panelformula.formula.source import Span
from panelformula.formula.terms import Expression

#: Supplied anew for each evaluation, so neither a column nor the caller can hide them.
OPERATORS = (*TIME_OPERATORS, "C", "Q", "I")

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "np": np,
}

_ROW_ORDER_METHODS = frozenset(
    [
        *("shift", "diff", "pct_change", "rolling", "expanding", "ewm", "roll", "gradient"),
        *("cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill", "interpolate"),
        *("nancumsum", "nancumprod", "cumulative_sum", "accumulate", "convolve", "ediff1d"),
    ]
)


class Mention(NamedTuple):
    """A name in an expression."""

    name: str
    is_function: bool  # it stands where a function does
    is_quoted: bool  # as Q("name")


@functools.lru_cache(maxsize=1024)
def mentions(expression: Expression) -> tuple[Mention, ...]:
    """Return the names that an expression takes from outside."""
    tree = expression.span.parse(expression.code)
    _refuse_traps(tree, expression)
    return tuple(
        Mention(node.id, is_function, False)
        if isinstance(node, ast.Name)
        else Mention(str(column_name(node, ())), False, True)
        for node, is_function in free_names(tree)
    )


def resolve_names(
    expressions: Iterable[Expression],
    columns: Collection[str],
    caller: Mapping[str, Any],
    n_rows: int,
) -> tuple[list[str], dict[str, Any]]:
    """Return the columns that the expressions read, and what they take from the caller."""
    used: dict[str, None] = {}
    borrowed: dict[str, Any] = {}
    for expression in expressions:
        for name, is_function, is_quoted in mentions(expression):
            if name in columns and not is_function:
                used[name] = None
            elif is_quoted:
                raise unknown_column(name, expression.span, columns)
            elif not (is_function and name in OPERATORS):
                borrowed |= _borrow(name, is_function, expression, columns, caller, n_rows)
        used |= dict.fromkeys(name for name in _group_names(expression) if name in columns)
    return list(used), borrowed


def _group_names(expression: Expression) -> Iterator[str]:
    """Yield the text in the arguments of ``groupby``, which may name columns."""
    if "groupby" not in expression.code:
        return
    for call in ast.walk(expression.span.parse(expression.code)):
        if isinstance(call, ast.Call) and getattr(call.func, "attr", None) == "groupby":
            for node in (n for part in (*call.args, *call.keywords) for n in ast.walk(part)):
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    yield node.value


def free_names(tree: ast.expr) -> Iterator[tuple[ast.expr, bool]]:
    """Yield each name and ``Q("name")``, and whether it stands where a function does."""
    nodes = list(ast.walk(tree))
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    functions = {node.func for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "np":
            functions.add(node.value)
        if isinstance(node, ast.Name) and node.id not in local:
            yield node, node in functions
        elif isinstance(node, ast.Call) and column_name(node, ()) is not None:
            yield node, False


def _borrow(
    name: str,
    is_function: bool,
    expression: Expression,
    columns: Collection[str],
    caller: Mapping[str, Any],
    n_rows: int,
) -> dict[str, Any]:
    value = caller.get(name)
    is_code = callable(value) or isinstance(value, ModuleType)
    if name in caller and (is_code or not is_function):
        is_per_row = _length(value) == n_rows
        if name == expression.code or is_per_row or isinstance(value, pd.Series | pd.DataFrame):
            raise expression.span.error(
                f"{name!r} is a variable of your program, not a column of the data."
                f"{suggest(name, columns)} Add it to the data, so that its rows line up."
            )
        # The log of the math module, say, must not hide ours, which takes arrays.
        is_scalar_math = name in FUNCTIONS and getattr(value, "__module__", None) == "math"
        if is_scalar_math or value is FUNCTIONS.get(name, ...):
            return {}
        # The caller may change a list of lags or knots later; the fit must not follow.
        is_container = isinstance(value, list | dict | set | np.ndarray)
        return {name: copy.copy(value) if is_container else value}
    if name != expression.code and (name in FUNCTIONS or hasattr(builtins, name)):
        return {}
    if is_function:
        known = [*OPERATORS, *FUNCTIONS]
        raise expression.span.error(
            f"{name!r} is not a known function.{suggest(name, known)} Define it before the call "
            "to panel(); clauses such as fe() or factors() go after a '|'."
        )
    raise unknown_column(name, expression.span, columns)


def _length(value: Any) -> int | None:
    is_sized = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return len(value) if is_sized else None


def unknown_column(name: str, span: Span, columns: Collection[str]) -> FormulaError:
    """Return the error for a column that is not there, pointing at its name within ``span``."""
    start = span.text.find(name)
    place = span if start < 0 else span.part(start, start + len(name))
    hint = suggest(name, columns) or f" The columns are {list_some(columns, 12)}."
    for column in columns:
        if not column.isidentifier() and column.startswith(name) and column in span.formula:
            hint = f' Write Q("{column}"), since the name has spaces or signs.'
    return place.error(f"{name!r} is not a column of the data.{hint}")


def _method_name(node: ast.AST) -> str | None:
    """Return the method in ``x.cumsum`` or ``x.transform("cumsum")``; groups are in time order."""
    match node:
        case ast.Call(
            func=ast.Attribute(value=owner, attr="transform" | "agg" | "apply"),
            args=[ast.Constant(value=str() as name), *_],
        ) if "groupby" not in ast.unparse(owner):
            return name
    return node.attr if isinstance(node, ast.Attribute) else None


def _refuse_traps(tree: ast.expr, expression: Expression) -> None:
    for node in ast.walk(tree):
        if (method := _method_name(node)) in _ROW_ORDER_METHODS:
            raise expression.span.error(
                f".{method}() follows the order of the rows and runs across entities. Use "
                "lag(), lead() or diff(), or compute the column first."
            )
        if isinstance(node, ast.BoolOp):
            raise expression.span.error("Write 'and' as & and 'or' as |: I((x > 0) & (z < 1)).")
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise expression.span.error("'^' is not a power in Python; write I(x**2).")
