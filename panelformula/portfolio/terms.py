"""What a portfolio policy asks of its terms: that they never read the future."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from panelformula.data.index import PanelIndex
from panelformula.data.variables import Variables
from panelformula.errors import FormulaError
from panelformula.formula.design import Design
from panelformula.formula.evaluation import Evaluator
from panelformula.numerics.arrays import Integers


def refuse_leads(design: Design, index: PanelIndex) -> None:
    """Refuse a term that reads a later period, and a response that is shifted in time."""
    evaluator = Evaluator(design.columns, index, design.borrowed, [])
    for expression in [design.terms.response, *design.terms.expressions]:
        lags = [lag for timing in evaluator.timings(expression) for _, lag in timing.uses]
        if expression is design.terms.response and min(lags, default=0) != 0:
            raise expression.span.error(
                "Give each row its own period's return, without lead() or lag(): portfolio() "
                "pairs a row's terms with the next period's return by itself."
            )
        if min(lags, default=0) < 0:
            raise expression.span.error(
                f"{expression.name} reads a later period, which an investor cannot do. Remove "
                "the lead()."
            )


def refuse_hindsight(
    design: Design, frame: pd.DataFrame, variables: Variables, cells: Integers, first: int
) -> None:
    """Refuse a term whose values change when the later half of the new periods is withheld.

    ``variables`` and ``cells`` come from ``design.extend(frame)``, and the new periods start at
    place ``first``. This finds what the formula does not show, such as ``I(f - f.mean())``.
    """
    periods = cells % variables.index.shape[1]
    early = periods < (first + periods.max() + 1) // 2
    if not early.any():
        return
    part, part_cells = design.extend(frame[early])
    names = [term.name for term in (variables.response, *variables.terms)]
    for name, whole, cut in zip(names, [variables.y, *variables.x], [part.y, *part.x], strict=True):
        before, after = cut.reshape(-1)[part_cells], whole.reshape(-1)[cells[early]]
        rounding = 1e-9 * np.fmax.reduce(np.abs(before), initial=0)
        if not np.allclose(before, after, rtol=0, atol=rounding, equal_nan=True):
            raise FormulaError(
                f"{name} looks ahead: its earlier values change when later rows are added. Use "
                "center(), standardize() and lag(), which learn from the data of the fit alone, "
                "or compute the column beforehand from past data."
            )


def multiplicands(design: Design) -> Design | None:
    """Return a design with a term for each expression that occurs in a product, if any does."""
    parts = dict.fromkeys(
        part for term in design.terms.regressors if len(term) > 1 for part in term
    )
    terms = replace(design.terms, regressors=tuple((part,) for part in parts))
    return replace(design, terms=terms) if parts else None
