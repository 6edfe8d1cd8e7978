"""The effects of a formula, as ``fe()``, fixest and linearmodels write them."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterable
from typing import Any, TypeAlias

from panelformula.data.groups import GroupTerm
from panelformula.formula.source import Span, split_at_bars

#: A column or role, "trend(2)", or a product or slope of groups.
Effect: TypeAlias = str | GroupTerm

_LINEARMODELS = {"EntityEffects": "entity", "FixedEffects": "entity", "TimeEffects": "time"}
_HIGHEST_DEGREE = 4


def move_named_effects(formula: str, columns: Collection[str]) -> str:
    """Turn linearmodels' ``+ EntityEffects`` and ``+ TimeEffects`` into an ``fe()`` clause."""
    if not isinstance(formula, str) or "Effects" not in formula:
        return formula
    terms, *clauses = (span.text for span in split_at_bars(formula))
    found = []
    for name, role in _LINEARMODELS.items():
        if name not in columns:
            terms, first = re.subn(rf"~\s*{name}\b(?=\s*([-+]|$))", "~ 1", terms)
            terms, later = re.subn(rf"\s*\+\s*{name}\b(?=\s*([-+]|$))", "", terms)
            found += [role] * bool(first + later)
    return " | ".join([terms, f"fe({', '.join(found)})", *clauses]) if found else formula


def read_effects(node: ast.expr, span: Span) -> tuple[Effect, ...]:
    """Read one argument of ``fe()``, or a sum such as fixest's ``state + region^year``."""
    if isinstance(node, ast.List | ast.Tuple):
        return tuple(effect for item in node.elts for effect in read_effects(item, span))
    # Python binds + more tightly than ^, so the operands are regrouped.
    products: list[list[ast.expr]] = [[]]
    for operator, operand in _operands(node, ast.Add(), span):
        if isinstance(operator, ast.Add) and products[-1]:
            products.append([])
        products[-1].append(operand)
    return tuple(effect for product in products for effect in _read_product(product, span))


def _operands(node: ast.expr, before: ast.operator, span: Span) -> list[tuple[Any, ast.expr]]:
    """List an expression's operands from left to right, each with the operator before it."""
    if not isinstance(node, ast.BinOp):
        return [(before, node)]
    ends = node.left.col_offset, node.right.end_col_offset
    is_bracketed = ends != (node.col_offset, node.end_col_offset)
    if is_bracketed or not isinstance(node.op, ast.Add | ast.BitXor):
        raise locate(node, span).error(
            "Effects are added with + and crossed with ^, without brackets, as in "
            "state + region^year; separate clauses with '|'."
        )
    return _operands(node.left, before, span) + _operands(node.right, node.op, span)


def _read_product(operands: list[ast.expr], span: Span) -> list[Effect]:
    *others, last = operands
    match last:
        case ast.Call(func=ast.Name(id="trend"), args=arguments, keywords=keywords) if not others:
            degree = getattr(arguments[0], "value", None) if arguments else 1
            is_valid = type(degree) is int and 1 <= degree <= _HIGHEST_DEGREE
            if keywords or len(arguments) > 1 or not is_valid:
                raise locate(last, span).error(
                    f"trend() takes the degree of the units' polynomials, from 1 to "
                    f"{_HIGHEST_DEGREE}, as in fe(entity, trend(2))."
                )
            return ["trend" if degree == 1 else f"trend({degree})"]
        case ast.Subscript(value=group, slice=inside):
            parts = tuple(_name(operand, span) for operand in (*others, group))
            slopes = inside.elts if isinstance(inside, ast.Tuple) else [inside]
            return [GroupTerm(parts), *(GroupTerm(parts, _name(s, span)) for s in slopes)]
    parts = tuple(_name(operand, span) for operand in operands)
    return [GroupTerm(parts) if others else parts[0]]


def _name(node: ast.expr, span: Span) -> str:
    match node:
        case ast.Name(id=name) | ast.Constant(value=str() as name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str() as name)]):
            return name
    raise locate(node, span).error(
        "Only the names of effects can stand here, as in state + region^year or state[year]; "
        "code is not evaluated. Compute other groups as columns first, and "
        "separate clauses with '|'."
    )


def with_roles(effects: Iterable[Effect], entity: object, time: object) -> tuple[Effect, ...]:
    """Call the index columns "entity" and "time", and make a `GroupTerm` of every other group."""
    roles = {str(entity): "entity", str(time): "time"}
    resolved: dict[Any, Effect] = {}
    for effect in effects:
        if isinstance(effect, str) and effect not in roles and _is_trend(effect):
            resolved[effect] = effect
            continue
        term = GroupTerm((effect,)) if isinstance(effect, str) else effect
        parts = tuple(dict.fromkeys(roles.get(part, part) for part in term.parts))
        term = GroupTerm(parts, roles.get(term.slope or "", term.slope))
        plain = {"entity": "entity", "time": "time", "entity[time]": "trend"}
        resolved.setdefault((frozenset(parts), term.slope), plain.get(term.name, term))
    return tuple(resolved.values())


def _is_trend(name: str) -> bool:
    return re.fullmatch(r"trend(\(\d\))?", name) is not None


def locate(node: ast.expr | ast.keyword, span: Span) -> Span:
    """Return the stretch of the formula that a node of ``span``'s syntax tree covers."""
    raw = span.text.encode()  # the parser counts bytes, not characters
    return span.part(len(raw[: node.col_offset].decode()), len(raw[: node.end_col_offset].decode()))
