"""Date the parts of a long-short term: the signal is known now, the return is earned next."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from panelformula.errors import DataWarning, FormulaError
from panelformula.estimators.estimate import Note
from panelformula.formula.design import Design
from panelformula.formula.terms import Expression
from panelformula.numerics.arrays import Floats
from panelformula.portfolio.market import Role, TimedPosition

_NONLINEAR = 2
#: These keep a return a return: they scale it, shift it, or turn it from simple to logarithmic.
_NEUTRAL_FUNCTIONS = frozenset(
    ("I", "diff", "center", "standardize", "log", "log1p", "exp", "expm1", "fillna", "astype")
)
_CONVERSION = 0.99  # a function of one column that is this correlated with it is a change of units


def timed_positions(
    design: Design, roles: Mapping[str, Role], series: Mapping[str, Floats]
) -> dict[str, TimedPosition]:
    """Split each long-short term such as ``smb:f`` into its signal and its return.

    A long-short term is read in the period in which it is earned. So it must be linear in that
    period's data, or the position would be sized with hindsight. ``series`` holds the common
    series, (T,), that occur inside products.
    """
    timed = {}
    for name in (name for name, role in roles.items() if role == "long-short"):
        parts = _parts(design, name)
        degrees = {part.name: _degree(design, part) for part in parts}
        if sum(degrees.values()) < _NONLINEAR:
            continue
        returns = [own for own in degrees if own != name and roles.get(own) == "long-short"]
        if len(returns) != 1 or not degrees.keys() <= series.keys():
            raise FormulaError(
                f"The long-short term {name} looks ahead: it is read in the period in which it "
                "is earned, so its position would be sized by data of that period. Lag the "
                "signal, as in smb:lag(f), or name both smb and smb:f in long_short=. If it is "
                "itself a portfolio's return, compute the column beforehand."
            )
        signals = [own for own, degree in degrees.items() if degree and own not in returns]
        timed[name] = TimedPosition(
            signal=np.prod([series[own] for own in signals], axis=0),
            spread=np.prod([series[own] for own in degrees if own not in signals], axis=0),
        )
    return timed


def timing_notes(
    design: Design, roles: Mapping[str, Role], timed: Mapping[str, TimedPosition]
) -> tuple[Note, ...]:
    """Say how each product with a long-short return is read."""
    notes = []
    for name, role in roles.items():
        returns = [p.name for p in _parts(design, name) if roles.get(p.name) == "long-short"]
        if name in timed:
            text = (
                f"{name} is a position in {returns[0]}, sized by the signal of the date at which "
                "it is chosen."
            )
            notes.append(Note(text))
        elif role == "common" and returns:
            text = (
                f"{name} is a common term, which times the market by the latest {returns[0]}. To "
                f"time the position in {returns[0]}, name {name!r} in long_short= too."
            )
            notes.append(Note(text, DataWarning))
    return tuple(notes)


def _parts(design: Design, name: str) -> tuple[Expression, ...]:
    """Return the expressions whose product is the named column."""
    for term in design.terms.regressors:
        if re.fullmatch(":".join(re.escape(part.name) + r"(\[.*\])?" for part in term), name):
            return term
    return tuple(part for part in design.terms.expressions if part.name in name)


def _degree(design: Design, expression: Expression) -> int:
    """Return 0 if an expression reads only the past, 1 if it is linear in the present, else 2."""
    read: set[str] = set()

    def degree(node: ast.AST) -> int:
        match node:
            case ast.Call(func=ast.Name(id="lag"), args=[_], keywords=[]):
                return 0
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str() as name)]):
                read.add(name)
                return 1
            case ast.Name(id=name) if name in design.columns:
                read.add(name)
                return 1
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return degree(left) + degree(right)
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return degree(left) + _NONLINEAR * degree(right)
            case ast.BinOp(op=ast.Add() | ast.Sub()) | ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return max(map(degree, ast.iter_child_nodes(node)))
        if not isinstance(node, ast.Call):
            return _NONLINEAR * max(map(degree, ast.iter_child_nodes(node)), default=0)
        function = getattr(node.func, "attr", getattr(node.func, "id", None))
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if function == "lag" and not _may_be_zero(arguments[-1], design):
            return 0
        owner = [node.func.value] if isinstance(node.func, ast.Attribute) else []
        degrees = [degree(argument) for argument in (*arguments, *owner)]
        is_choice_known = function == "where" and degrees[0] == 0
        is_neutral = function in _NEUTRAL_FUNCTIONS or is_choice_known
        return max(degrees, default=0) * (1 if is_neutral else _NONLINEAR)

    found = min(degree(ast.parse(expression.code, mode="eval").body), _NONLINEAR)
    if found == _NONLINEAR and len(read) == 1 and _is_conversion(design, expression, *read):
        return 1
    return found


def _may_be_zero(order: ast.expr, design: Design) -> bool:
    """Whether the order of a lag may be zero; only a plain number is known not to be."""
    value = design.borrowed.get(order.id) if isinstance(order, ast.Name) else None
    return not isinstance(value := getattr(order, "value", value), int) or value == 0


def _is_conversion(design: Design, expression: Expression, column: str) -> bool:
    """Whether an expression is all but a linear function of a column, on the rows of the fit."""
    plain = replace(expression, name=column, code=f"Q({column!r})")
    terms = replace(design.terms, regressors=((expression,), (plain,)))
    values = replace(design, terms=terms).build().x
    known = values[:, np.isfinite(values).all(axis=0)]
    if len(values) != 2 or not np.ptp(known, axis=1).all():
        return False
    return bool(abs(np.corrcoef(known)[0, 1]) > _CONVERSION)
