"""Match the terms of several fits, and choose those to show."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import pandas as pd

from panelformula.errors import PanelError, list_some, suggest
from panelformula.formula.term_names import TermNames, comparable
from panelformula.report.labels import Labels

Terms: TypeAlias = str | re.Pattern[str] | Iterable[str | re.Pattern[str]] | None


@dataclass(eq=False)
class TermRow:
    """One term, with its row of ``tidy()`` in each column that has it."""

    names: list[str]  # as output shows it, and then as the formulas spell it
    values: dict[int, pd.Series] = field(default_factory=dict)


def term_rows(estimates: Sequence[Any], alpha: float) -> list[TermRow]:
    """Give each term one row, however each formula spells it. None is an empty column."""
    rows: dict[str, TermRow] = {}
    for column, own in enumerate(estimates):
        if own is None:
            continue
        earlier, shown = TermNames(rows), own._term_names().shown
        renamed = {name: earlier.get(text) or text for name, text in shown.items()}
        renamed = renamed if len(set(renamed.values())) == len(renamed) else shown
        for name, values in own.tidy(alpha).set_index("term").iterrows():
            row = rows.setdefault(renamed[name], TermRow([renamed[name]]))
            row.names.append(name)
            row.values[column] = values
    return list(rows.values())


def chosen_rows(
    rows: Sequence[TermRow], labels: Labels, keep: Terms, drop: Terms, order: Terms
) -> list[TermRow]:
    """Return the rows in ``keep`` and not in ``drop``, with those in ``order`` first."""
    kept = rows if keep is None else _matching(rows, labels, keep, "keep")
    dropped, first = _matching(rows, labels, drop, "drop"), _matching(rows, labels, order, "order")
    return [row for row in dict.fromkeys([*first, *kept]) if row in kept and row not in dropped]


def _matching(rows: Sequence[TermRow], labels: Labels, given: Terms, role: str) -> list[TermRow]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    items: list[Any] = [] if given is None else list(given) if is_list else [given]  # type: ignore[arg-type]
    found = []
    for item in items:
        if not isinstance(item, str | re.Pattern):
            raise PanelError(f"{role}= takes the names of terms, not {item!r}.")
        if not (matches := _matches(rows, labels, item)):
            names = list(dict.fromkeys(row.names[0] for row in rows))
            raise PanelError(
                f"{role}= has {item!r}, which matches no term.{suggest(item, names)} The terms "
                f"are {list_some(names, 20) or 'none'}; a * stands for any text."
            )
        found += matches
    return found


def _matches(rows: Sequence[TermRow], labels: Labels, item: str | re.Pattern[str]) -> list[TermRow]:
    if isinstance(item, re.Pattern):
        return [row for row in rows if any(map(item.search, row.names))]
    key = comparable(item)
    # A name comes before a label, all the columns of one term, and a pattern such as lag(*).
    tests = (
        lambda row: item in row.names or key in map(comparable, row.names),
        lambda row: labels.get(*row.names) == item,
        lambda row: any(re.fullmatch(_squeezed(item) + r"\[[^]]*\]", _bare(n)) for n in row.names),
        lambda row: any(re.fullmatch(_squeezed(item, ".*"), _bare(n)) for n in row.names),
    )
    return next(filter(None, (list(filter(test, rows)) for test in tests)), [])


def _bare(name: str) -> str:
    return "".join(name.split())


def _squeezed(text: str, star: str = r"\*") -> str:
    return star.join(map(re.escape, _bare(text).split("*")))
