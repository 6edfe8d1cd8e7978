"""Functions of the coefficients, with their derivatives."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from panelformula.errors import EstimationError, InferenceWarning, PanelError, list_some
from panelformula.estimators.estimate import Note
from panelformula.formula.term_names import TermNames, placeholder
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arrays import Floats

#: Each function, and its derivative.
_FUNCTIONS: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "log": (np.log, np.reciprocal),
    "exp": (np.exp, np.exp),
    "sqrt": (np.sqrt, lambda value: 0.5 / np.sqrt(value)),
    "abs": (np.abs, np.sign),
    "log1p": (np.log1p, lambda value: 1 / (1 + value)),
    "expm1": (np.expm1, np.exp),
    "tanh": (np.tanh, lambda value: np.cosh(value) ** -2),
    "expit": (special.expit, lambda value: special.expit(value) * special.expit(-value)),
}


class Linearised(NamedTuple):
    """A function's value at the estimates, and its (K,) gradient."""

    value: float
    gradient: Floats


def linearise(
    expression: str, names: TermNames, params: Floats, covariance: Covariance
) -> tuple[Linearised, tuple[Note, ...]]:
    """Evaluate an expression in the coefficients' names. It is parsed, and never run as code."""
    reader = _Reader(expression, names, params)
    try:
        tree = ast.parse(names.numbered(expression).strip(), mode="eval").body
        with np.errstate(all="ignore"):
            result = reader.evaluate(tree)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise reader.refusal("it is not arithmetic on the coefficients") from None
    if not np.isfinite([result.value, *result.gradient]).all():
        raise EstimationError(
            f"{expression} or its derivative is undefined at the estimates. The log or root of a "
            "negative number does this."
        )
    is_fragile = any(
        abs(part.value) < 2 * covariance.combined(part.gradient[None]).errors[0]
        for part in reader.away_from_zero
    )
    text = (
        f"In {expression}, a divisor or the argument of log, sqrt or abs is within two standard "
        "errors of zero, so the delta method's interval is not reliable."
    )
    return result, (Note(text, InferenceWarning),) if is_fragile else ()


class _Reader:
    """Carries values and gradients up a syntax tree, by the chain rule."""

    def __init__(self, expression: str, names: TermNames, params: Floats) -> None:
        self._expression, self._names, self._params = expression, names, params
        self._places = {placeholder(place): place for place in range(len(params))}
        #: The parts at whose zero the function is not smooth.
        self.away_from_zero: list[Linearised] = []

    def evaluate(self, node: ast.expr) -> Linearised:
        gradient = np.zeros(len(self._params))
        match node:
            case ast.Constant(value=int() | float() as number):
                return Linearised(np.float64(number), gradient)
            case ast.Name(id=name) if name in self._places:
                gradient[self._places[name]] = 1
                return Linearised(self._params[self._places[name]], gradient)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                inner = self.evaluate(operand)
                return Linearised(-inner[0], -inner[1]) if isinstance(sign, ast.USub) else inner
            case ast.BinOp(left=left, op=sign, right=right):
                return self._operate(sign, self.evaluate(left), self.evaluate(right))
            case ast.Call(func=function, args=[argument], keywords=[]):
                name = ast.unparse(function).removeprefix("np.")
                if name in _FUNCTIONS:
                    inner, (apply, slope) = self.evaluate(argument), _FUNCTIONS[name]
                    self.away_from_zero += [inner] * (name in ("log", "sqrt", "abs"))
                    return Linearised(apply(inner.value), slope(inner.value) * inner.gradient)
        raise self.refusal(f"{self._names.restored(ast.unparse(node))} is not a coefficient")

    def _operate(self, sign: ast.operator, left: Linearised, right: Linearised) -> Linearised:
        (a, da), (b, db) = left, right
        match sign:
            case ast.Add():
                return Linearised(a + b, da + db)
            case ast.Sub():
                return Linearised(a - b, da - db)
            case ast.Mult():
                return Linearised(a * b, b * da + a * db)
            case ast.Div():
                self.away_from_zero.append(right)
                return Linearised(a / b, (da - a / b * db) / b)
            case ast.Pow():
                self.away_from_zero += [left] * bool(b < 1 or db.any())
                through_exponent = a**b * np.log(a) * db if db.any() else 0
                return Linearised(a**b, b * a ** (b - 1) * da + through_exponent)
        raise self.refusal("the operators are +, -, *, / and **, which is the power")

    def refusal(self, reason: str) -> PanelError:
        return PanelError(
            f"Cannot read {self._expression!r:.200}: {reason}. The coefficients are "
            f"{list_some(self._names.shown.values(), 20)}, and the functions are "
            f"{', '.join(_FUNCTIONS)}."
        )
