r"""Labels with mathematics between dollar signs, and that mathematics for formats without TeX.

In such marked text, ``\$`` is a dollar sign.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

# Money is not mathematics: "$5 to $10", "US$/C$" and "Price ($m) and cost ($m)" do not match.
_MATHS = re.compile(r"(?<!\\)\$(?![\s/,.])(?![^$(\[]*\))((?:\\.|[^$\\])+)(?<!\s)\$(?!\d)")
_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|.", re.S)
_ACCENTS = {"hat": "\u0302", "widehat": "\u0302", "bar": "\u0304", "overline": "\u0304"}
_ACCENTS |= {"tilde": "\u0303", "widetilde": "\u0303", "dot": "\u0307"}
_UPRIGHT = ("text", "textrm", "mathrm", "mbox", "operatorname")
_SILENT = ("left", "right", "!", "mathit", "mathbf", "mathcal", "mathbb", "boldsymbol", "bm")
_SPACES = (",", ";", ":", " ", "quad", "qquad")
_SIGNS = {"-": "−", "'": "′", "~": " ", "=": " = ", "<": " < ", ">": " > "}
_RAISED = {"2": "²", "3": "³", "*": "*"}


@dataclass(frozen=True)
class Run:
    """A stretch of text in one style. ``script`` is "_" below the line and "^" above it."""

    text: str
    is_italic: bool = False
    script: str = ""


def literal(name: object) -> str:
    """Return marked text that shows a name as it stands."""
    return str(name).replace("$", r"\$")


def split_maths(marked: str) -> list[tuple[str, bool]]:
    """Return the pieces of marked text, each with whether it is mathematics."""
    pieces = enumerate(_MATHS.split(marked))
    return [(own, True) if n % 2 else (own.replace(r"\$", "$"), False) for n, own in pieces if own]


def styled(marked: str) -> list[Run]:
    """Return marked text in Unicode, with italics, subscripts and superscripts."""
    runs: list[Run] = []
    for text, is_maths in split_maths(marked):
        runs += _group(iter(_TOKEN.findall(text)), False) if is_maths else [Run(text)]
    styles = groupby(runs, lambda run: (run.is_italic, run.script))
    return [Run("".join(run.text for run in same), *style) for style, same in styles]


def unstyled(marked: str) -> str:
    """Return marked text in plain Unicode, as in ``Δy_(t−1)``."""
    parts = []
    for script, same in groupby(styled(marked), lambda run: run.script):
        text = "".join(run.text for run in same)
        if script == "^" and text in _RAISED:
            parts.append(_RAISED[text])
        else:
            parts.append(script + (f"({text})" if script and not text.isalnum() else text))
    return "".join(parts)


def _group(tokens: Iterator[str], is_text: bool) -> list[Run]:
    """Read up to a closing brace, or to the end."""
    runs = []
    while (token := next(tokens, "}")) != "}":
        runs += _atom(token, tokens, is_text)
    return runs


def _argument(tokens: Iterator[str], is_text: bool = False) -> list[Run]:
    return _atom(next((token for token in tokens if token != " "), ""), tokens, is_text)


def _atom(token: str, tokens: Iterator[str], is_text: bool) -> list[Run]:
    if token == "{":
        return _group(tokens, is_text)
    if token.startswith("\\"):
        return _command(token[1:], tokens)
    if is_text:
        return [Run(token)]
    if token in ("_", "^"):
        return [replace(run, script=token) for run in _argument(tokens)]
    return [Run(_SIGNS.get(token, token), token.isalpha())] if token.strip() else []


def _command(name: str, tokens: Iterator[str]) -> list[Run]:
    if name in _UPRIGHT:
        return _argument(tokens, is_text=True)
    if name in _ACCENTS:
        return [replace(run, text=run.text + _ACCENTS[name]) for run in _argument(tokens)]
    if name == "frac":
        return [*_enclosed(_argument(tokens)), Run("/"), *_enclosed(_argument(tokens))]
    if name == "sqrt":
        return [Run("√"), *_enclosed(_argument(tokens))]
    if name in _SILENT + _SPACES:
        return [Run(" ")] * (name in _SPACES)
    if not name.isalpha():
        return [Run(name)]
    from matplotlib.mathtext import get_unicode_index

    try:
        sign = chr(get_unicode_index("\\" + {"le": "leq", "ge": "geq"}.get(name, name)))
    except ValueError:  # a function such as \log
        return [Run(name + " ")]
    return [Run(sign, sign.islower())]


def _enclosed(runs: list[Run]) -> list[Run]:
    is_simple = "".join(run.text for run in runs).isalnum()
    return runs if is_simple else [Run("("), *runs, Run(")")]
