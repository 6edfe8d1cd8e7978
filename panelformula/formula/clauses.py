"""The clauses after the bars. Their arguments are parsed, never evaluated."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from panelformula.errors import suggest
from panelformula.formula.effect_terms import locate, read_effects
from panelformula.formula.instrument_terms import find_bracket, move_instruments
from panelformula.formula.source import Span, split_at_bars


@dataclass(frozen=True)
class Signature:
    """What a clause takes. The names are keyword arguments of the model classes."""

    example: str
    positional: str | None = None  # receives the unnamed arguments, of which it needs one
    many: bool = False  # as a tuple of all of them
    options: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()  # the options whose value names a column


GRAMMAR = {
    "fe": Signature("fe(entity, time)", "effects", many=True),
    "factors": Signature(
        "factors(2)",
        "n_factors",
        options=(
            *("method", "criterion", "max_factors", "shrinkage"),
            *("lags", "instrument_factors", "standardize", "weighting"),
        ),
    ),
    "cce": Signature("cce()", options=("averages", "lags", "sample", "balance")),
    "mean_group": Signature("mean_group()", options=("pool", "robust", "augmented")),
    "pooled_mean_group": Signature("pooled_mean_group()", options=("pool",)),
    "quantile": Signature(
        "quantile(0.5)",
        "quantiles",
        many=True,
        options=("smooth", "bandwidth", "penalty", "noncrossing"),
    ),
    "nonstationary": Signature("nonstationary()", options=("method",)),
    "long_memory": Signature(
        "long_memory()",
        options=(
            *("method", "ar", "n_factors", "bounds", "ar_bound", "prewhiten", "gls"),
            *("system", "newton", "common_memory", "endogenous"),
        ),
    ),
    "treatment": Signature(
        "treatment(d)", "treatment", options=("donors", "average"), columns=("treatment",)
    ),
    "horizons": Signature(
        "horizons(8)", "horizons", options=("form", "lags", "jackknife", "common_sample")
    ),
    "portfolio": Signature(
        "portfolio(risk_aversion=5)",
        options=("risk_aversion", "benchmark", "short_sales", "leverage", "long_short"),
        columns=("benchmark",),
    ),
}


@dataclass(frozen=True)
class Clause:
    """One clause, with its arguments by name."""

    name: str
    arguments: Mapping[str, Any]
    span: Span


@dataclass(frozen=True)
class Specification:
    """A parsed formula."""

    terms: Span  # "response ~ terms"
    clauses: Mapping[str, Clause]

    @property
    def has_instruments(self) -> bool:
        """Whether the terms hold ``[d ~ z]``, or the clauses ``factors(method="iv")``."""
        factors = self.clauses.get("factors")
        is_defactored = factors is not None and factors.arguments.get("method") == "iv"
        return is_defactored or find_bracket(self.terms) is not None

    @property
    def columns(self) -> dict[str, Span]:
        """The columns that clause options name, and where."""
        return {
            value: clause.span
            for clause in self.clauses.values()
            for option, value in clause.arguments.items()
            if option in GRAMMAR[clause.name].columns and isinstance(value, str)
        }


def parse_formula(formula: str) -> Specification:
    """Split a formula into its terms and its clauses."""
    terms, *rest = split_at_bars(move_instruments(formula))
    clauses: dict[str, Clause] = {}
    for span in rest:
        clause = _parse_clause(span)
        if clause.name in clauses:
            raise span.error(f"{clause.name}() appears twice; put its arguments in one clause.")
        clauses[clause.name] = clause
    return Specification(terms, clauses)


def _parse_clause(span: Span) -> Clause:
    if not span.text:
        raise span.error("A bar must be followed by a clause, such as fe(entity).")
    node = span.parse()
    if isinstance(node, ast.Name) and node.id in GRAMMAR:
        raise span.error(f"{node.id} needs brackets, as in {GRAMMAR[node.id].example}.")
    if isinstance(node, ast.Name | ast.BinOp | ast.Subscript):
        return Clause("fe", {"effects": read_effects(node, span)}, span)
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        raise span.error(f"{span.text[:80]!r} is not a clause, such as fe(entity) or factors(2).")
    name = node.func.id
    if name not in GRAMMAR:
        raise locate(node.func, span).error(
            f"{name!r} is not a clause.{suggest(name, GRAMMAR)} The clauses are "
            f"{', '.join(GRAMMAR)}."
        )
    return Clause(name, _read_arguments(name, node, span), span)


def _read_arguments(name: str, call: ast.Call, span: Span) -> dict[str, Any]:
    signature = GRAMMAR[name]
    arguments: dict[str, Any] = {}
    values: list[Any]
    if name == "fe":
        values = [effect for argument in call.args for effect in read_effects(argument, span)]
    else:
        values = [_literal(argument, span) for argument in call.args]
    if signature.positional is None or not signature.many:
        allowed = int(signature.positional is not None)
        if len(values) > allowed:
            raise locate(call.args[allowed], span).error(
                f"Too many unnamed arguments for {name}(); write it like {signature.example}."
            )
    if values and signature.positional:
        spread = values[0] if len(values) == 1 and isinstance(values[0], tuple) else tuple(values)
        arguments[signature.positional] = spread if signature.many else values[0]

    known = [*signature.options, *filter(None, [signature.positional])]
    for keyword in call.keywords:
        place = locate(keyword, span)
        if keyword.arg not in known:
            listed = f"Its options are {', '.join(known)}." if known else "It takes none."
            raise place.error(
                f"{name}() has no option {keyword.arg!r}.{suggest(keyword.arg, known)} {listed}"
            )
        if keyword.arg in arguments:
            raise place.error(f"{keyword.arg} is given twice in {name}(); keep one.")
        arguments[keyword.arg] = (read_effects if name == "fe" else _literal)(keyword.value, span)
    if signature.positional and arguments.get(signature.positional, ()) == ():
        raise span.error(f"{name}() needs an argument, as in {signature.example}.")
    return arguments


def _literal(node: ast.expr, span: Span) -> Any:
    """Read a number, text, True, False, None, a bare name (as text), or a list of these."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Constant(value=str() | int() | float() | None):
            return node.value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return -number
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return tuple(_literal(item, span) for item in items)
    place = locate(node, span)
    raise place.error(
        f"A clause's arguments are plain numbers, text or names; {place.text[:80]!r} is not "
        "evaluated. Write its value instead."
    )
