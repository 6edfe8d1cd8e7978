"""What a portfolio policy asks of its terms: that they never read the future."""

from __future__ import annotations

from dataclasses import replace

from panelformula.data.index import PanelIndex
from panelformula.formula.design import Design
from panelformula.formula.evaluation import Evaluator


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


def multiplicands(design: Design) -> Design | None:
    """Return a design with a term for each expression that occurs in a product, if any does."""
    parts = dict.fromkeys(
        part for term in design.terms.regressors if len(term) > 1 for part in term
    )
    terms = replace(design.terms, regressors=tuple((part,) for part in parts))
    return replace(design, terms=terms) if parts else None
