"""patsy's operators between terms, refusing those that can only have been meant as arithmetic."""

from __future__ import annotations

import ast
from typing import Any

import patsy
from patsy.desc import Evaluator, IntermediateExpr
from patsy.parse_formula import ParseNode

from panelformula.errors import FormulaError
from panelformula.formula.source import Span

_NUMBERS = ("ZERO", "ONE", "NUMBER")
_PRODUCTS = ("*", ":", "/")


class TermAlgebra(Evaluator):  # type: ignore[misc]
    """Expands the right of the '~' into terms.

    patsy reads ``log(p) - log(cpi)`` as ``log(p)`` and ``x * x`` as ``x``, without a word.
    ``nestings`` collects the factors on the left and the right of each '/', since only the data
    can tell whether that was meant as a ratio.
    """

    def __init__(self, span: Span) -> None:
        super().__init__()
        self._span = span
        self._expanded: dict[ParseNode, Any] = {}
        self.nestings: list[tuple[list[Any], list[Any], Span]] = []

    def eval(self, tree: ParseNode, require_evalexpr: bool = True) -> Any:
        """Expand a node of the parse tree, and check its operator."""
        if len(tree.args) == 2 and tree.type != "**":
            self._refuse_numbers(tree)
        result = self._expanded[tree] = super().eval(tree, require_evalexpr)
        if len(tree.args) != 2 or tree.args[1] not in self._expanded:
            return result
        left, right = (self._expanded[operand] for operand in tree.args)
        if tree.type == "-":
            self._check_removal(tree, left, right)
        elif tree.type in _PRODUCTS:
            self._check_product(tree, left, right)
        elif tree.type == "+" and right.intercept_removed:  # patsy forgets it in x + -1
            if len(right.terms) == 1 and _subtracts_one(tree.args[1]):
                raise self._error(tree.args[1], "would remove the intercept")
            result = self._expanded[tree] = IntermediateExpr(False, None, True, result.terms)
        return result

    def _refuse_numbers(self, tree: ParseNode) -> None:
        is_product = tree.type in _PRODUCTS
        for operand in tree.args:
            if operand.type == "NUMBER" or (is_product and operand.type in _NUMBERS):
                raise self._error(tree, "is not arithmetic")
            if is_product and _subtracts_one(operand):
                raise self._error(operand, "does not subtract 1")
        if tree.args[1].type == "ONE" and self._ends_in_comparison(tree):
            raise self.place(tree).error(
                f"It is unclear whether {tree.type} 1 belongs to the comparison before it. Put the "
                "comparison inside I()."
            )

    def _ends_in_comparison(self, tree: ParseNode) -> bool:
        """Whether the left operand ends in a comparison with a variable, outside any brackets."""
        last = tree.args[0]
        while last.args:
            last = last.args[-1]
        if last.type != "PYTHON_EXPR" or not self._span.text[last.origin.end :].lstrip().startswith(
            tree.type
        ):
            return False
        node = self.place(last).parse(last.token.extra)
        return isinstance(node, ast.Compare) and not isinstance(node.comparators[-1], ast.Constant)

    def _check_removal(self, tree: ParseNode, left: Any, right: Any) -> None:
        removes_any = right.intercept or any(term in left.terms for term in right.terms)
        is_foreign = not set(_factors(right)) <= set(_factors(left))
        # An absent a:b has no arithmetic reading, so generated formulas may remove it anyway.
        if is_foreign or not (removes_any or tree.args[1].type == ":"):
            removed = self.place(tree.args[1])
            raise removed.error(
                f"In a formula, '-' removes a term, and {removed.text} is not among the terms "
                "before it. To subtract, put the difference inside I(), as in I(a - b)."
            )

    def _check_product(self, tree: ParseNode, left: Any, right: Any) -> None:
        shared = [factor.name() for factor in _factors(left) if factor in _factors(right)]
        shared = [name for name in shared if not name.startswith("C(")]  # dummies have no square
        # (a + b) * (a + c) is an idiom for products in pairs, as (a + b + c)**2 is.
        if shared and (tree.type == "/" or min(len(left.terms), len(right.terms)) == 1):
            raise self.place(tree).error(
                f"In a formula, {shared[0]} {tree.type} {shared[0]} is just {shared[0]}. For a "
                f"square write I({shared[0]}**2), and put other arithmetic inside I() too."
            )
        if tree.type == "/":
            self.nestings.append((_factors(left), _factors(right), self.place(tree)))

    def _error(self, tree: ParseNode, problem: str) -> FormulaError:
        place = self.place(tree)
        return place.error(
            f"In a formula, {place.text} {problem}. Put arithmetic inside I(), as in I(2 * x - 1)."
        )

    def place(self, item: Any) -> Span:
        """Return where a node, a factor or an error of patsy's lies in the formula."""
        origin: patsy.Origin | None = item.origin
        return self._span if origin is None else self._span.part(origin.start, origin.end)


def _factors(expanded: Any) -> list[Any]:
    return list(dict.fromkeys(factor for term in expanded.terms for factor in term.factors))


def _subtracts_one(tree: ParseNode) -> bool:
    return tree.type == "-" and len(tree.args) == 2 and tree.args[1].type == "ONE"
