"""The fields that stored objects had in earlier versions, and how they become today's.

Each function changes the fields of one class, and of its subclasses, in place. It sees every
such object that is opened, in any format, so it must leave current fields as they are. The
objects within the fields are up to date already.
"""

from __future__ import annotations

import ast

from panelformula.data.lag_polynomial import CONSTANT, Base, LagPolynomial
from panelformula.data.panel import INTERCEPT, Term
from panelformula.formula.design import Design
from panelformula.storage.fields import Fields, upgrades
from panelformula.storage.user_objects import UserObjects


@upgrades(Design)
def _wrap_borrowed(fields: Fields) -> None:
    """Format 1 held the user's functions and constants as one cloudpickled dictionary."""
    if isinstance(fields["borrowed"], bytes):
        fields["borrowed"] = UserObjects(format_1=fields["borrowed"])


@upgrades(Term)
def _add_lag_polynomial(fields: Fields) -> None:
    """Format 1 described a term by its base, its lag and a count of differences."""
    if "polynomial" in fields:
        return
    name, base, lag = fields["name"], fields["base"], fields["lag"]
    differences = fields.pop("differences")
    polynomial = LagPolynomial.of([((CONSTANT if name == INTERCEPT else Base(base), lag), 1.0)])
    variable = base
    for steps in (_difference_orders(name) + [1] * differences)[:differences]:
        polynomial = polynomial.differenced(steps)
        variable = f"diff({variable})" if steps == 1 else f"diff({variable}, {steps})"
    is_current = lag == 0 and not name.endswith("]")
    fields.update(polynomial=polynomial, variable=name if is_current else variable)


def _difference_orders(name: str) -> list[int]:
    """Return the k of each ``diff(x, k)`` in a term's name, which format 1 kept nowhere else."""
    try:
        node = ast.parse(name, mode="eval").body
        node, place = (node.value, ast.literal_eval(node.slice)) if name[-1] == "]" else (node, 0)  # type: ignore[attr-defined]
        calls = [call for call in ast.walk(node) if isinstance(call, ast.Call)]
        given = [
            [*call.args[1:], *(keyword.value for keyword in call.keywords), ast.Constant(1)][0]
            for call in calls
            if getattr(call.func, "id", None) == "diff"
        ]
        orders = [ast.literal_eval(order) for order in given]
        return [order if isinstance(order, int) else order[place] for order in orders]
    except (SyntaxError, ValueError, AttributeError, IndexError, TypeError):
        return []
