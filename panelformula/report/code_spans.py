"""Find the formulas and calls within a sentence, so that HTML can show them as code."""

from __future__ import annotations

import re

from panelformula.report.markup import escape_html

_BRACKETS = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_OPERAND = rf"""\w+(?:\.[a-z_]+)*(?:{_BRACKETS}|=(?:"[^"]*"|\[[^]]*\]|-?\w+(?:\.\d+)?))?"""
_CANDIDATE = re.compile(
    rf"(?:{_OPERAND} ~|\|) {_OPERAND}(?: [|+] {_OPERAND})*|\.?(?<!\w){_OPERAND}"
)
#: A formula, a clause, a keyword or a call; but not "unit(s)", "chi2(3)" or "F(1, 9)".
_IS_CODE = re.compile(r".* ~ |\| [a-z_]+\(|[a-z_]+=|\.?(?!chi2)[a-z][a-z\d_.]+\((?!e?s\))")


def as_code(text: str) -> str:
    """Return HTML that shows all of a text as code."""
    return f'<code style="white-space: pre-wrap">{escape_html(text)}</code>'


def with_code(text: str) -> str:
    """Return the HTML of a sentence, with its formulas, calls and keywords as code."""
    parts, start = [], 0
    for match in _CANDIDATE.finditer(text):
        if _IS_CODE.match(match[0]):
            parts += [escape_html(text[start : match.start()]), as_code(match[0])]
            start = match.end()
    return "".join([*parts, escape_html(text[start:])])
