"""Formula text: its limits, its top-level bars, and errors that point into it."""

from __future__ import annotations

import ast
import unicodedata
import warnings
from dataclasses import dataclass

from panelformula.errors import FormulaError

MAX_LENGTH = 20_000
MAX_NESTING = 30
MAX_DEPTH = 100  # of operations within one expression

QUOTE_HINT = ' Write a column whose name has spaces or signs, or is a Python keyword, as Q("name").'

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_CONTEXT = 60
_TOO_DEEP = (
    f"This expression chains more than the limit of {MAX_DEPTH} operations; compute it as a "
    "column first."
)


@dataclass(frozen=True)
class Span:
    """A stretch of a formula."""

    formula: str
    start: int
    end: int

    @property
    def text(self) -> str:
        """The characters in the stretch."""
        return self.formula[self.start : self.end]

    def part(self, start: int, end: int) -> Span:
        """Return a stretch inside this one, by offsets from its start."""
        return Span(self.formula, self.start + start, self.start + end)

    def stripped(self) -> Span:
        """Return the stretch without its outer spaces."""
        lead = len(self.text) - len(self.text.lstrip())
        return self.part(lead, lead + len(self.text.strip()))

    def error(self, message: str) -> FormulaError:
        """Return an error whose message is followed by the formula, with this stretch marked."""
        first = max(0, self.start - _CONTEXT)
        last = min(self.end, self.start + 2 * _CONTEXT)
        marks = " " * (self.start - first) + "^" * max(1, last - self.start)
        return FormulaError(f"{message}\n    {self.formula[first : last + _CONTEXT]}\n    {marks}")

    def parse(self, code: str | None = None) -> ast.expr:
        """Parse the stretch, or ``code`` standing for it, as a Python expression."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(self.text if code is None else code, mode="eval").body
        except (SyntaxError, ValueError) as error:
            reason = getattr(error, "msg", str(error))
            hint = QUOTE_HINT if code else ""
            raise self.error(f"Cannot read {self.text[:80]!r}: {reason}.{hint}") from None
        except (RecursionError, MemoryError):
            raise self.error(_TOO_DEEP) from None
        level: list[ast.AST] = [tree]
        for _ in range(MAX_DEPTH):
            level = [child for node in level for child in ast.iter_child_nodes(node)]
            if not level:
                return tree
        raise self.error(_TOO_DEEP)


def split_at_bars(formula: str) -> list[Span]:
    """Cut the formula at each bar that is outside brackets and quotes."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text, such as 'y ~ x', not {type(formula)}.")
    if len(formula) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters; the limit is {MAX_LENGTH:,}. "
            "Compute long expressions as columns first."
        )
    # patsy cannot read an accent that is typed as a character of its own.
    formula = unicodedata.normalize("NFC", formula)
    text = formula.translate(dict.fromkeys(map(ord, "\n\r\t\f\v"), " "))
    bars, opened, characters = [-1], [], list(text)
    quote, escaped, long_calls = None, False, []
    for place, character in enumerate(text):
        if quote is not None:
            if character == text[quote] and not escaped:
                quote = None
            escaped = character == "\\" and not escaped
        elif character in "'\"":
            quote = place
        elif character in _CLOSERS:
            opened.append(place)
            if len(opened) > MAX_NESTING:
                message = f"Brackets nest deeper than the limit of {MAX_NESTING}; simplify them."
                raise Span(text, place, place + 1).error(message)
        elif character in ")]}":
            if not opened or _CLOSERS[text[start := opened.pop()]] != character:
                raise Span(text, place, place + 1).error(f"This {character!r} closes nothing.")
            if not opened and place - start > 2 * MAX_DEPTH and text[start - 1].isalnum():
                long_calls.append((start, place + 1))
        elif character == "|" and not opened:
            bars.append(place)
        elif character.isspace():  # such as the no-break space of a pasted formula
            characters[place] = " "
        elif character == "#" or not character.isprintable():
            message = f"A formula cannot hold {character!r} outside quotes; remove it."
            raise Span(text, place, place + 1).error(message)
    unclosed = quote if quote is not None else opened[-1] if opened else None
    if unclosed is not None:
        raise Span(text, unclosed, unclosed + 1).error(f"This {text[unclosed]!r} is never closed.")
    text, ends = "".join(characters), [*bars[1:], len(text)]
    # Python 3.12 copies the whole line for each of patsy's tokens, so the depth is checked first.
    for start, end in long_calls:
        Span(text, start, end).parse(f"f{text[start:end]}")
    return [Span(text, bar + 1, end).stripped() for bar, end in zip(bars, ends, strict=True)]
