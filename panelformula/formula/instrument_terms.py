"""Find ``[d ~ z]`` among a formula's terms, and bring fixest's ``| d ~ z`` into that form."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from panelformula.formula.source import Span, split_at_bars

EXAMPLE = "y ~ x + [d ~ z1 + z2]"

_SIGN_OR_TEXT = re.compile(r"""[][(){}~]|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")


@dataclass(frozen=True)
class Bracket:
    """The stretch ``[d ~ z]``, and its two sides."""

    whole: Span
    endogenous: Span
    instruments: Span

    def as_regressors(self, terms: Span) -> str:
        """Return the terms with ``(d)`` in place of the bracket, and every character in place."""
        start, end = self.whole.start - terms.start, self.whole.end - terms.start
        inside = terms.text[start + 1 : self.endogenous.end - terms.start]
        return terms.text[:start] + f"({inside})".ljust(end - start) + terms.text[end:]


def find_bracket(terms: Span) -> Bracket | None:
    """Return the terms' bracket of endogenous regressors and instruments, if they have one."""
    text = terms.text
    found: list[Bracket] = []
    for start, tildes, end in _groups(text):
        if text[start] != "[" or not tildes:
            continue
        whole = terms.part(start, end)
        before, after = text[:start].rstrip(), text[end:].lstrip()
        if "~" not in before or before[-1] not in "+~" or after[:1] not in "+-":
            raise whole.error(
                f"The bracket of instruments is added to the other terms with '+', as in "
                f"{EXAMPLE}. Products go inside it: [d + d:x ~ z + z:x]."
            )
        if len(tildes) > 1 or found:
            raise whole.error(
                "Every instrument serves every endogenous regressor, so they go in one bracket "
                "with one '~', as in [d1 + d2 ~ z1 + z2]."
            )
        sides = terms.part(start + 1, tildes[0]), terms.part(tildes[0] + 1, end - 1)
        found.append(Bracket(whole, *(side.stripped() for side in sides)))
    return found[0] if found else None


def move_instruments(formula: str) -> str:
    """Turn fixest's ``y ~ x | d ~ z`` into ``y ~ x + [d ~ z]``."""
    if not isinstance(formula, str) or formula.count("~") < 2:
        return formula
    terms, *parts = (span.text for span in split_at_bars(formula))
    clauses = []
    for part in parts:
        # lfe puts the same part in round brackets.
        for text in (f"[{part}]", part):
            start, tildes, end = next(_groups(text), (0, [], 0))
            if tildes and (start, end) == (0, len(text)):
                terms += f" + [{text[1:-1].strip()}]"
                break
        else:
            clauses.append(part)
    return formula if len(clauses) == len(parts) else " | ".join([terms, *clauses])


def _groups(text: str) -> Iterator[tuple[int, list[int], int]]:
    """Yield where each outermost pair of brackets starts, has a '~' of its own, and ends."""
    depth, start = 0, 0
    tildes: list[int] = []
    for token in _SIGN_OR_TEXT.finditer(text):
        place = token.start()
        if token[0] in ("(", "[", "{"):
            if (depth := depth + 1) == 1:
                start, tildes = place, []
        elif token[0] in (")", "]", "}"):
            if (depth := depth - 1) == 0:
                yield start, tildes, place + 1
        # Python's own ~, as in x[~flag], follows an operator or an opening bracket.
        elif (
            token[0] == "~" and depth == 1 and re.match(r"""[\w)\]'"]""", text[:place].rstrip()[-1])
        ):
            tildes.append(place)
