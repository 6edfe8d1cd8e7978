"""Coefficients' names as output shows them, and as users may type them."""

from __future__ import annotations

import ast
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

import numpy as np

from panelformula.data.lag_polynomial import write_lag
from panelformula.data.panel import Term
from panelformula.errors import PanelError, list_some, suggest
from panelformula.formula.lags import MAX_LAGS, TIME_OPERATORS

_CALL = re.compile(r"(?<![\w.])[^\W\d][\w.]*\s*\(")
_BRACKET_OR_TEXT = re.compile(r"""[()]|"[^"]*"|'[^']*'""")
_PLACE = re.compile(r"\s*\[\s*\d+\s*\]")
#: These give as many columns as they take, so a place in their result is a place in a list of lags.
_KEEP_COLUMNS = (*TIME_OPERATORS, "I", "Q", "log", "exp", "sqrt", "abs", "center", "standardize")


class TermNames:
    """Finds coefficients by name, however the name is spaced or its lag is written.

    ``terms`` supplies the lags where the names do not, as in ``lag(x, range(p))[0]``.
    """

    def __init__(self, names: Iterable[str], terms: Iterable[Term] = ()) -> None:
        self.names = list(names)
        known = {term.name: _written_from_structure(term) for term in terms}
        shown = {name: _rewrite_calls(name, _PickOrder().visit) for name in self.names}
        shown = {name: known.get(own, own) for name, own in shown.items()}
        counts = Counter(shown.values())
        #: Each name as output shows it: ``lag(x, 1)`` for ``lag(x, [1, 2])[0]``.
        self.shown = {name: own if counts[own] == 1 else name for name, own in shown.items()}

    @classmethod
    def showing(cls, shown: Mapping[str, str]) -> TermNames:
        """Return names whose shown forms are known already."""
        names = cls(shown)
        names.shown = dict(shown)
        return names

    @cached_property
    def _spellings(self) -> list[tuple[str, str]]:
        """Each way to write a name, in standard form, with that name; the longest come first."""
        pairs = [(_standard(own), name) for name in self.names for own in (name, self.shown[name])]
        return sorted(dict.fromkeys(pairs), key=lambda pair: -len(_squeezed(pair[0])))

    @cached_property
    def _by_key(self) -> dict[str, set[str]]:
        names = defaultdict(set)
        for own, name in self._spellings:
            names[_squeezed(own)].add(name)
        return dict(names)

    @cached_property
    def _any_name(self) -> re.Pattern[str]:
        return re.compile("|".join(_pattern(own) for own, _ in self._spellings) or "(?!)")

    def get(self, given: object) -> str | None:
        """Return the one name that ``given`` spells, or None."""
        if not isinstance(given, str):
            return None
        if given in self.shown:
            return given
        matches = self._by_key.get(comparable(given), set())
        return min(matches) if len(matches) == 1 else None

    def find(self, given: object, role: str = "The term") -> str:
        """Return the name that ``given`` spells, or refuse it with the choices."""
        if (name := self.get(given)) is None:
            choices = self.shown.values()
            raise PanelError(
                f"{role} must be one of {list_some(map(repr, choices), 20)}, not {given!r}."
                f"{suggest(given, choices)}"
            )
        return name

    def numbered(self, text: str) -> str:
        """Replace each name in an expression by its `placeholder`; longer names come first."""
        exact = dict(self._spellings)

        def replace(match: re.Match[str]) -> str:
            name = match[0] if match[0] in self.names else exact.get(match[0])
            return placeholder(self.names.index(name or self.find(match[0])))

        return self._any_name.sub(replace, _standard(text))

    def occur_in(self, text: str) -> bool:
        """Whether an expression holds any of the names."""
        return self._any_name.search(_standard(text)) is not None

    def restored(self, text: str) -> str:
        """Undo `numbered`, for a message."""
        return re.sub(r"__b(\d+)__", lambda match: self.shown[self.names[int(match[1])]], text)


def placeholder(place: int) -> str:
    """Return the Python name that stands for a coefficient in an expression."""
    return f"__b{place}__"


def comparable(name: str) -> str:
    """Return a text that is the same for all the spellings of one name."""
    return _squeezed(_standard(name))


def _standard(text: str) -> str:
    return _rewrite_calls(text, lambda node: _StateOrder().visit(_PickOrder().visit(node)))


def _squeezed(text: str) -> str:
    return "".join(text.split()).replace('"', "'")


def _pattern(name: str) -> str:
    """Match a whole name, with any spaces between its words and signs."""
    tokens = re.findall(r"\w+|\S", name)
    body = r"\s*".join("['\"]" if token in "'\"" else re.escape(token) for token in tokens)
    return (
        r"(?<![\w.])" * bool(re.match(r"\w", name)) + body + r"\b" * bool(re.search(r"\w$", name))
    )


def _written_from_structure(term: Term) -> str:
    is_listed = re.fullmatch(r"(lag|lead|diff)\(.*\)\[\d+\]", term.name) is not None
    is_plain = not re.search(r"[]:]", term.variable)
    return write_lag(term.variable, term.lag) if is_listed and is_plain else term.name


def _rewrite_calls(text: str, change: Callable[[ast.expr], ast.expr]) -> str:
    """Change each call that holds a time operator, with its ``[place]``, within any text."""
    start = 0
    while any(name in text for name in TIME_OPERATORS) and (call := _CALL.search(text, start)):
        start, end = call.end(), _closing(text, call.end())
        if place := _PLACE.match(text, end):
            end = place.end()
        try:
            node = ast.parse(text[call.start() : end], mode="eval").body
            before, after = ast.unparse(node), ast.unparse(change(node))
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            continue  # such as exp(x:lag(z)); the calls inside it come next
        if after != before:
            text = text[: call.start()] + after + text[end:]
    return text


def _closing(text: str, start: int) -> int:
    """Return the place after the bracket that closes the one before ``start``."""
    depth = 1
    for token in _BRACKET_OR_TEXT.finditer(text, start):
        depth += (token[0] == "(") - (token[0] == ")")
        if depth == 0:
            return token.end()
    return len(text)


def _order(node: ast.AST) -> ast.expr | None:
    """Return the order of a call of lag, lead or diff; None for any other node."""
    match node:
        case ast.Call(func=ast.Name(id=name), args=[_, *rest]) if name in TIME_OPERATORS:
            return [*rest, *(keyword.value for keyword in node.keywords), ast.Constant(1)][0]
    return None


def _listed_orders(node: ast.expr | None) -> list[int] | None:
    """Read a list of orders that is written out, without running any code."""
    match node:
        case ast.Call(func=ast.Name(id="list"), args=[inner]):
            return _listed_orders(inner)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return _integers(items)
        case ast.Call(func=ast.Name(id="range") | ast.Attribute(attr="arange"), args=items):
            limits = _integers(items)
            return list(range(*limits)[:MAX_LAGS]) if limits and len(limits) <= 3 else None
    return None


def _integers(nodes: list[ast.expr]) -> list[int] | None:
    numbers = [node.value for node in nodes if isinstance(node, ast.Constant)]
    whole = [number for number in numbers if isinstance(number, int)]
    return whole if len(whole) == len(nodes) else None


def _keeps_columns(call: ast.Call) -> bool:
    module, _, name = ast.unparse(call.func).rpartition(".")
    if module == "np":
        return isinstance(getattr(np, name, None), np.ufunc) or name == "arange"
    return not module and name in (*_KEEP_COLUMNS, "range", "list")


class _PickOrder(ast.NodeTransformer):
    """Turns ``log(lag(x, [1, 4]))[1]`` into ``log(lag(x, 4))``."""

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        calls = [part for part in ast.walk(node.value) if isinstance(part, ast.Call)]
        listed = [call for call in calls if not isinstance(_order(call), ast.Constant | None)]
        place = _integers([node.slice])
        if len(listed) == 1 and place and all(map(_keeps_columns, calls)):
            orders = _listed_orders(_order(listed[0])) or []
            if place[0] < len(orders):
                listed[0].args[1:], listed[0].keywords = [ast.Constant(orders[place[0]])], []
                return node.value
        return self.generic_visit(node)


class _StateOrder(ast.NodeTransformer):
    """Turns ``lag(x)`` and ``lag(x, k=1)`` into ``lag(x, 1)``, and ``lag(x, 0)`` into ``x``."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if (order := _order(node)) is None:
            return node
        is_plain = isinstance(node.args[0], ast.Name | ast.Call)
        if _integers([order]) == [0] and ast.unparse(node.func) != "diff" and is_plain:
            return node.args[0]
        return ast.Call(node.func, [node.args[0], order], [])
