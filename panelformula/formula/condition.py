"""The text of ``subset=``: a term that may also use the logic of pandas' ``query``."""

from __future__ import annotations

import ast
import functools
import itertools
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.columns import column_names, take_column
from panelformula.errors import DataError
from panelformula.formula.design import Design
from panelformula.formula.names import resolve_names
from panelformula.formula.source import Span, split_at_bars
from panelformula.formula.terms import parse_terms
from panelformula.numerics.arrays import Booleans

_QUOTED_OR_SIGN = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|&+|\|+""")
_WORDS = {"&": " and ", "|": " or "}


def meet_condition(
    condition: str, frame: pd.DataFrame, design: Design, scope: Mapping[str, Any]
) -> Booleans:
    """Flag the rows of a design's frame in which a condition is true, and not missing."""
    text = " ".join(condition.splitlines()).strip()
    # As words, & and | bind more loosely than comparisons, as they do in Stata and R.
    words = _QUOTED_OR_SIGN.sub(lambda found: _WORDS.get(found[0][0], found[0]), text)
    code = ast.unparse(_ByRow().visit(Span(text, 0, len(text)).parse(words)))
    terms = parse_terms(split_at_bars(f"I({code}) ~ 1")[0])
    used, borrowed = resolve_names([terms.response], column_names(frame), scope, len(frame))
    columns = {name: take_column(frame, name) for name in used}
    own = replace(design, terms=terms, columns=columns, borrowed=borrowed, extras=())
    values = own.response_by_row()
    if not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise DataError(
            f'subset={condition!r} is not true or false; write a condition, such as "year > 1967".'
        )
    return np.asarray(values == 1)


class _ByRow(ast.NodeTransformer):
    """Rewrites ``and``, ``or``, ``not``, ``in`` and chained comparisons to act on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined(list(map(self.visit, node.values)), operator)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        pairs = itertools.pairwise(map(self.visit, [node.left, *node.comparators]))
        parts = [_compared(*pair, operator) for pair, operator in zip(pairs, node.ops, strict=True)]
        return _joined(parts, ast.BitAnd())


def _compared(left: ast.expr, right: ast.expr, operator: ast.cmpop) -> ast.expr:
    if not isinstance(operator, ast.In | ast.NotIn):
        return ast.Compare(left, [operator], [right])
    among = ast.Call(ast.Attribute(left, "isin", ast.Load()), [right], [])
    return among if isinstance(operator, ast.In) else ast.UnaryOp(ast.Invert(), among)


def _joined(parts: list[ast.expr], operator: ast.operator) -> ast.expr:
    return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), parts)
