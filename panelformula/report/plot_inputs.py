"""Take what a plot needs from its arguments, or say what is missing."""

from __future__ import annotations

from typing import Any

import pandas as pd

from panelformula.data.panel import INTERCEPT
from panelformula.errors import PanelError
from panelformula.estimators.on_grid import estimate_on_grid
from panelformula.formula.term_names import TermNames


def need(results: Any, attribute: str, what: str) -> Any:
    """Return an attribute of the results, or refuse them by saying ``what`` the plot needs."""
    if hasattr(results, attribute) and not isinstance(results, type | pd.DataFrame):
        return getattr(results, attribute)
    hint = ""
    if isinstance(quantiles := getattr(results, "quantiles", None), tuple | list):
        hint = f" Pick one quantile, as in results[{quantiles[0]}]."
    elif hasattr(results, "fit"):
        hint = " Call .fit() first."
    raise PanelError(f"This plot needs {what}; it got {type(results).__name__}.{hint}")


def regression_estimate(results: Any) -> Any:
    """Return the estimate behind one fit that has residuals, which a portfolio policy has not."""
    what = "the residuals of one regression"
    need(results, "resid", what)
    return estimate_on_grid(need(results, "_estimate", what), "This plot")


def choose_term(term: str | None, names: list[str]) -> str:
    """Return the term that is named, or else the first slope."""
    if not names:
        raise PanelError("This plot needs a coefficient; add a term to the formula.")
    default = next((name for name in names if name != INTERCEPT), names[0])
    return TermNames(names).find(default if term is None else term, "term")
