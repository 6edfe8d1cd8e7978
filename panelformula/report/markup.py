"""Write numbers as text, and escape text for HTML, Markdown and LaTeX."""

from __future__ import annotations

import html
import math
import re
import unicodedata
from numbers import Integral, Real
from typing import Any

import pandas as pd

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "{''}",
    "²": "$^2$",
    "³": "$^3$",
    "−": "$-$",
    "×": r"$\times$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "±": r"$\pm$",
    "√": r"$\surd$",
    "ϑ": r"$\vartheta$",
    "ϱ": r"$\varrho$",
    "∞": r"$\infty$",
}
for _letter in "αβγδεζηθκλμνξπρστφχψωΓΔΘΛΣΦΨΩ":
    _name = unicodedata.name(_letter).split()[-1].replace("LAMDA", "LAMBDA")
    _LATEX[_letter] = f"$\\{_name.lower() if _letter.islower() else _name.title()}$"


def escape_latex(text: str) -> str:
    """Return text that LaTeX prints as it stands."""
    return "".join(_LATEX.get(character, character) for character in text)


def latex_maths(source: str) -> str:
    """Return a user's mathematics, with Greek letters as commands and no stray comment sign."""
    source = re.sub(r"(?<!\\)[%&#]", r"\\\g<0>", source)
    signs = {sign: f"{{{code[1:-1]}}}" for sign, code in _LATEX.items() if not sign.isascii()}
    return "$" + "".join(signs.get(character, character) for character in source) + "$"


def escape_html(text: str) -> str:
    """Return text that a browser shows as it stands, with no dollar sign left for MathJax."""
    return html.escape(text).replace("$", "<span>$</span>")


def escape_markdown(text: str) -> str:
    """Return text that Markdown shows as it stands."""
    return re.sub(r"([\\`*_|$\[\]~])", r"\\\1", html.escape(text, quote=False))


def format_value(value: Any, digits: int = 4) -> str:
    """Write a number to ``digits`` decimals, or in exponent form if that would hide it."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    number = float(value)
    if math.isnan(number):
        return "n/a"
    if number != 0 and not 10**-digits <= abs(number) < 1e7:
        return f"{number:.{max(digits - 2, 1)}e}"
    return f"{number:.{digits}f}"


def format_pvalue(pvalue: float, digits: int = 4) -> str:
    """Write a p-value to ``digits`` decimals, or as a bound if it is smaller than they show."""
    if pd.isna(pvalue):
        return "n/a"
    return "<" * bool(pvalue < 10**-digits) + f"{max(pvalue, 10**-digits):.{digits}f}"


def format_named(name: Any, value: Any) -> str:
    """Write a value, as a p-value if its name says that it is one."""
    is_pvalue = "pvalue" in str(name) and isinstance(value, float) and 0 <= value <= 1
    return format_pvalue(value) if is_pvalue else format_value(value)
