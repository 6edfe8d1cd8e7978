"""Compile an expression so that columns, comparisons and logic behave as in a panel.

The calls that are put in, all with two leading underscores, are supplied by the evaluator.
"""

from __future__ import annotations

import ast
import copy
import functools
import itertools
from types import CodeType
from typing import Any, NamedTuple

from panelformula.formula.lags import TIME_OPERATORS, column_name
from panelformula.formula.names import OPERATORS, free_names

_COMPARISONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.In: "in",
}
_LOGIC = {ast.BitAnd: "logical_and", ast.BitOr: "logical_or", ast.Invert: "logical_not"}
_SIGNS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.MatMult: "matmul",
    ast.UAdd: "pos",
    ast.USub: "neg",
}
#: These must see an open comparison as missing: they move it, test for it, or pass over it.
_SEE_MISSING = frozenset(
    [
        *TIME_OPERATORS,
        *("center", "standardize", "scale", "bs", "cr", "cc"),
        *("isna", "isnull", "notna", "notnull", "isnan", "fillna", "nan_to_num"),
        *("groupby", "mean", "nanmean", "sum", "nansum", "std", "var", "median", "rank"),
    ]
)
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop, ast.Constant, ast.Load)
_ELEMENTWISE = frozenset(["log", "exp", "sqrt", "abs", "I", "Q"])
_ROW_BY_ROW = _ELEMENTWISE | {*OPERATORS}
_READERS = (ast.Call, ast.Attribute, ast.Subscript, ast.MatMult)


class Compiled(NamedTuple):
    """An expression, ready to run."""

    code: CodeType
    names: frozenset[str]  # those that are not columns
    is_arithmetic: bool  # plain arrays will do for its columns, which spares pandas' overhead


@functools.lru_cache(maxsize=1024)
def compile_expression(code: str, columns: frozenset[str]) -> Compiled:
    """Compile an expression in which these names are columns."""
    tree = _Unchain().visit(ast.parse(code, mode="eval"))
    found = {
        node: None if is_function else column_name(node, columns)
        for node, is_function in free_names(tree.body)
    }
    names = frozenset(
        node.id for node, column in found.items() if isinstance(node, ast.Name) and column is None
    )
    is_arithmetic = names <= _ELEMENTWISE and all(
        isinstance(node, (*_ARITHMETIC, ast.Name, ast.Call)) for node in ast.walk(tree.body)
    )
    tree.body = _settled(_Rewriter(tree.body, found).visit(tree.body))
    compiled = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    return Compiled(compiled, names, is_arithmetic)


def reads_own_row(code: str) -> bool:
    """Whether the text alone shows that a row's value depends only on that row and its lags."""
    calls = (node for node in ast.walk(ast.parse(code, mode="eval")) if isinstance(node, _READERS))
    return all(getattr(getattr(node, "func", None), "id", None) in _ROW_BY_ROW for node in calls)


class _Unchain(ast.NodeTransformer):
    """Turns ``0 < x < 1`` into ``(0 < x) & (x < 1)``."""

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        links: list[ast.expr] = [
            ast.Compare(copy.deepcopy(left), [sign], [right])
            for sign, (left, right) in zip(node.ops, itertools.pairwise(sides), strict=True)
        ]
        return functools.reduce(lambda left, right: ast.BinOp(left, ast.BitAnd(), right), links)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, tree: ast.expr, columns: dict[ast.expr, str | None]) -> None:
        self._columns, self._sites = columns, itertools.count()
        self._codes = {code for node in ast.walk(tree) for code in _read_as_codes(node)}
        scopes = [node for node in ast.walk(tree) if isinstance(node, _SCOPES)]
        self._repeated = {node for scope in scopes for node in ast.walk(scope)}

    def visit(self, node: Any) -> Any:
        # As look-ups, columns may share a name with a function.
        if (name := self._columns.get(node)) is not None:
            return _call("__codes" if node in self._codes else "__column", ast.Constant(name))
        self.generic_visit(node)
        site = ast.Constant(next(self._sites))
        match node:
            case ast.Compare(left=left, ops=[sign], comparators=[right]):
                if name := _COMPARISONS.get(type(sign)):
                    return _call("__compare", site, ast.Constant(name), left, right)
            case ast.BinOp(left=left, op=sign, right=right):
                return _operation(sign, site, left, right) or node
            case ast.UnaryOp(op=sign, operand=operand):
                return _operation(sign, site, operand) or node
            case ast.Attribute(value=ast.Attribute(value=column, attr="dt" | "cat" as accessor)):
                return _call("__attribute", column, ast.Constant(accessor), ast.Constant(node.attr))
            case ast.Call():
                return self._function(node, site)
        return node

    def _function(self, node: ast.Call, site: ast.Constant) -> ast.Call:
        function, is_repeated = node.func, node in self._repeated
        if _function_name(node) in _SEE_MISSING and not is_repeated:
            node.args[:1] = map(_settled, node.args[:1])
            if isinstance(function, ast.Attribute):
                function.value = _settled(function.value)
        if isinstance(function, ast.Name) and function.id in OPERATORS:
            return node
        # A call inside a lambda runs once for each group, and so has no one result to remember.
        name = "__call" if is_repeated or _function_name(node) in ("len", "size") else "__call_once"
        return ast.Call(ast.Name(name, ast.Load()), [site, function, *node.args], node.keywords)


def _read_as_codes(node: ast.AST) -> list[ast.AST]:
    """Return the parts of a node whose numbers are labels, and must keep all their digits."""
    match node:
        case ast.Compare(left=left, comparators=others):
            sides = [left, *others]
            moved = [side for side in sides if _function_name(side) in ("lag", "lead")]
            return [*sides, *(part for side in moved for part in ast.iter_child_nodes(side))]
        case ast.Call(args=arguments) if _function_name(node) in ("C", "groupby"):
            return [part for argument in arguments for part in ast.walk(argument)]
        case ast.Call(func=function) if _function_name(node) in (
            "isin",
            "eq",
            "ne",
            "map",
            "astype",
        ):
            return [getattr(function, "value", function), *node.args[:1]]
    return []


def _function_name(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call) or not (node.args or isinstance(node.func, ast.Attribute)):
        return None
    return getattr(node.func, "attr", None) or getattr(node.func, "id", None)


def _operation(sign: ast.AST, site: ast.Constant, *operands: ast.expr) -> ast.Call | None:
    if name := _LOGIC.get(type(sign)):  # type: ignore[arg-type]
        return _call("__logic", site, ast.Constant(name), *operands)
    if name := _SIGNS.get(type(sign)):  # type: ignore[arg-type]
        return _call("__arithmetic", ast.Constant(name), *operands)
    return None


def _settled(node: ast.expr) -> ast.expr:
    if isinstance(node, ast.Starred):
        return node
    return _call("__settle", ast.Lambda(ast.arguments([], [], None, [], [], None, []), node))


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])
