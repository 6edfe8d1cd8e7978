"""Translate the terms of Stata, R and fixest, for the error that such a formula gets."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from panelformula.errors import FormulaError
from panelformula.formula.source import MAX_LENGTH, Span

_QUOTED = re.compile(r"""("[^"]*"|'[^']*')""")
_OPERATORS = {"l": "lag", "f": "lead", "d": "diff"}
_FUNCTIONS = _OPERATORS | {"L": "lag", "F": "lead", "D": "diff", "shift": "lag", "ln": "log"}
_FUNCTIONS |= {"factor": "C", "as.factor": "C", "ifelse": "np.where", "asinh": "np.arcsinh"}
_START = r"(?<![\w.])"
_ORDERS = r"\d+|\(\s*\d+\s*/\s*\d+\s*\)|\([\d\s]+\)"
_ARGUMENT = r"(?:[^(),]|\((?:[^()]|\([^()]*\))*\))+"


@contextmanager
def translating(formula: Any, columns: Collection[Any], scope: Mapping[str, Any]) -> Iterator[None]:
    """If reading a formula fails and it has another package's notation, say how to write it."""
    try:
        yield
    except FormulaError:
        if not isinstance(formula, str) or len(formula) > MAX_LENGTH:
            raise
        formula = " ".join(formula.split())
        ours = _Translator(columns, scope).translate(formula)
        if ours == formula:
            raise
        start = next(
            n for n, (a, b) in enumerate(zip(formula, f"{ours}\0", strict=False)) if a != b
        )
        raise Span(formula, start, start + 1).error(
            f"This is another package's notation. Here, write: {ours}"
        ) from None


class _Translator:
    """Rewrites only what cannot be meant otherwise, given the columns and the caller's names."""

    def __init__(self, columns: Collection[Any], scope: Mapping[str, Any]) -> None:
        self._columns, self._scope = columns, scope

    def translate(self, formula: str) -> str:
        # Quoted text is set aside, so that no rule sees it.
        quoted = _QUOTED.findall(formula)
        text = _QUOTED.sub("\0", formula)
        rules: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
            (r"(?<=[~+])( ?)\(((?:[\w.]+ )*[\w.]+) ?= ?((?:[\w.]+ )*[\w.]+)\)", _instruments),
            (rf"(?<=[~+])( ?)\(({_ARGUMENT}\b\)? ?~{_ARGUMENT})\)", r"\1[\2]"),
            (r"(?<=[\w)])##(?=[\w(])", " * "),
            (r"(?<=[\w)])#(?=[\w(])", ":"),
            (rf"{_START}((?:(?:[LFDSlfds](?:{_ORDERS})?)+\.)+)(\w+|\([\w\s]+\))", self._time),
            (rf"{_START}(i|c|i?b(\d+))\.(\w+)", self._category),
            (rf"{_START}i\(\s*(\w+)(?:,\s*(\w+))?(?:,\s*ref\s*=\s*([^()]+))?\)", self._interaction),
            (rf"{_START}poly\(({_ARGUMENT}),\s*([1-9])(?:,\s*raw\s*=\s*\w+)?\)", self._powers),
            (rf"{_START}([\w.]+)\(", self._function),
            (rf"{_START}(lag|lead|diff)\(({_ARGUMENT}),\s*(\d+):(\d+)\s*\)", _with_range),
            (rf"{_START}(lag|lead|diff)\(({_ARGUMENT}),\s*c\(([\d,\s]+)\)\s*\)", r"\1(\2, [\3])"),
            (rf"{_START}lag\(({_ARGUMENT}),\s*-(\d+)\s*\)", r"lead(\1, \2)"),
        ]
        for pattern, replacement in rules:
            text = re.sub(pattern, replacement, text)
        if text.count("\0") != len(quoted):
            return formula
        return re.sub("\0", lambda _: quoted.pop(0), text)

    def _is_stata(self, prefix: str, name: str) -> bool:
        """Whether ``prefix.name`` is a column with an operator, rather than Python's attribute."""
        return name in self._columns and not hasattr(self._scope.get(prefix), name)

    def _time(self, match: re.Match[str]) -> str:
        terms = match[2].strip("()").split()
        if not all(self._is_stata(match[1][:-1], name) for name in terms):
            return match[0]
        steps = re.findall(rf"([lfds])({_ORDERS})?", match[1].lower())
        # Stata's operators commute; ours read best with the differences inside.
        for letter, orders in sorted(steps, key=lambda step: step[0] in "lf"):
            numbers = [int(number) for number in re.findall(r"\d{1,2}", orders)] or [1]
            if letter == "d":  # D2.x is the second difference, and S2.x is diff(x, 2)
                terms = ["diff(" * n + term + ")" * n for term in terms for n in numbers]
                continue
            numbers = list(range(numbers[0], numbers[-1] + 1)) if "/" in orders else numbers
            order = f", {numbers if len(numbers) != 1 else numbers[0]}" if orders else ""
            terms = [f"{_OPERATORS.get(letter, 'diff')}({term}{order})" for term in terms]
        return " + ".join(terms)

    def _category(self, match: re.Match[str]) -> str:
        prefix, base, name = match.groups()
        if not self._is_stata(prefix, name):
            return match[0]
        return name if prefix == "c" else _dummies(name, base)

    def _interaction(self, match: re.Match[str]) -> str:
        group, other, base = match.groups()
        if callable(self._scope.get("i")) or (other and base):
            return match[0]  # no contrast of ours leaves out one of the slopes
        return _dummies(group, base) + (f":{other}" if other else "")

    def _powers(self, match: re.Match[str]) -> str:
        if callable(self._scope.get("poly")):
            return match[0]
        variable = match[1] if match[1].isidentifier() else f"I({match[1]})"
        powers = (f"I({variable}**{power})" for power in range(2, int(match[2]) + 1))
        return f"({' + '.join([variable, *powers])})"

    def _function(self, match: re.Match[str]) -> str:
        is_foreign = match[1] in _FUNCTIONS and not callable(self._scope.get(match[1]))
        return f"{_FUNCTIONS[match[1]]}(" if is_foreign else match[0]


def _instruments(match: re.Match[str]) -> str:
    """Write Stata's ``(d = z1 z2)``."""
    endogenous, instruments = (" + ".join(side.split()) for side in (match[2], match[3]))
    return f"{match[1]}[{endogenous} ~ {instruments}]"


def _dummies(name: str, base: str | None) -> str:
    return f"C({name}, Treatment({base}))" if base else f"C({name})"


def _with_range(match: re.Match[str]) -> str:
    first, last = int(match[3]), int(match[4])
    orders = (
        list(range(first, last + 1)) if 0 <= last - first < 5 else f"range({first}, {last + 1})"
    )
    return f"{match[1]}({match[2]}, {orders})"
