"""Read the variables that ``cce(averages=..., sample=...)`` asks for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.averaged import AveragedVariables
from panelformula.data.columns import column_names, take_column
from panelformula.data.panel import INTERCEPT, PanelData, Term
from panelformula.data.variables import Variables
from panelformula.errors import DataError, FormulaError, PanelError
from panelformula.formula.design import Design
from panelformula.formula.names import resolve_names
from panelformula.formula.source import Span
from panelformula.formula.term_names import TermNames
from panelformula.formula.terms import Terms, parse_terms
from panelformula.numerics.arguments import check_choice
from panelformula.numerics.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class AverageChoice:
    """Which variables are averaged, and over which rows."""

    names: tuple[str, ...] | None = None  # None for the response and the regressors
    sample: str = "estimation"
    #: Those that are no terms of the model, by entity and period. The design lacks their columns.
    outside: Mapping[str, tuple[Term, pd.DataFrame]] | None = None

    @classmethod
    def checked(cls, averages: Any, sample: Any) -> AverageChoice:
        """Return the choice that the options ``averages`` and ``sample`` state."""
        sample = check_choice("sample", sample, ("estimation", "all"))
        return cls(None if averages is None else check_names("averages", averages), sample)

    def __bool__(self) -> bool:
        return self.names is not None or self.sample == "all"

    def build_panel(
        self, design: Design, frame: pd.DataFrame | None
    ) -> tuple[PanelData, AverageChoice]:
        """Return the design's panel with ``averaged``, and a choice that needs no frame again."""
        variables = design.build()
        if not self:
            return variables.into_panel(), self
        index = variables.index
        pairs = zip(
            (variables.response, *variables.terms), (variables.y, *variables.x), strict=True
        )
        own = {term.name: (term, grid) for term, grid in pairs if term.name != INTERCEPT}
        spellings, outside, chosen = TermNames(own, variables.terms), dict(self.outside or {}), []
        for name in self.names or own:
            if (found := spellings.get(name)) is not None:
                chosen.append(own[found])
                continue
            if name not in outside:
                outside[name] = _evaluate(name, design, frame)
            term, table = outside[name]
            chosen.append((term, table.reindex(index.entities, columns=index.time.labels)))
        terms, grids = zip(*chosen, strict=True)
        values = np.array(grids)  # a copy, since the panel zeroes the cells outside its sample
        panel = variables.into_panel()
        rows = index.entities.get_indexer(panel.entities)
        averaged = AveragedVariables(terms, values, index.time, rows, self.names is not None)
        if self.sample == "all":
            others = np.setdiff1d(np.arange(len(index.entities)), rows)
            weights = _mean_weights(variables, others)
            averaged = replace(averaged, outsiders=others, outsider_weights=weights)
        return replace(panel, averaged=averaged), replace(self, outside=outside)


def check_names(option: str, given: Any) -> tuple[str, ...]:
    """Return an option's one name, or its list of distinct names, as a tuple."""
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise PanelError(
            f'{option} must list at least one name, as in {option}=["x", "log(z)"], not {given!r}.'
        )
    for name in (name for name in names if names.count(name) > 1):
        raise PanelError(f"{option} lists {name!r} twice; keep one.")
    return names


def _evaluate(text: str, design: Design, frame: pd.DataFrame | None) -> tuple[Term, pd.DataFrame]:
    """Evaluate a variable that is no term of the model, as the response of a model of its own."""
    frame = pd.DataFrame(design.columns) if frame is None else frame
    available, formula = column_names(frame), f"{text} ~ 1"
    try:
        if text in available and not text.isidentifier():
            terms = Terms.from_columns(text, [], intercept=True)
        else:
            terms = parse_terms(Span(formula, 0, len(formula)))
        used, borrowed = resolve_names([terms.response], available, design.borrowed, len(frame))
        columns = {name: take_column(frame, name) for name in used}
        keys = design.entity, design.time, design.freq
        variables = Design(terms, *keys, columns, borrowed, time_first=design.time_first).build()
    except (DataError, FormulaError) as error:
        reason = str(error).splitlines()[0].replace("The response ", "")
        if "one response" in reason:
            reason = "List the variables one by one, and write a sum or product as I(x * z)."
        raise PanelError(
            f"Each of the averages must be one numeric variable, and {text!r} is not. {reason}"
        ) from None
    index = variables.index
    return variables.response, pd.DataFrame(variables.y, index.entities, index.time.labels)


def _mean_weights(variables: Variables, rows: Integers) -> Floats | None:
    """Return some units' means of their positive weights, or zero if they have none."""
    if variables.weights is None:
        return None
    weights = variables.weights[rows]
    is_usable = np.isfinite(weights) & (weights > 0)
    return weights.sum(axis=1, where=is_usable) / np.maximum(is_usable.sum(axis=1), 1)
