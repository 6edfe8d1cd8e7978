"""The entry point: from a formula and data to a model."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from panelformula.data.columns import as_frame
from panelformula.dispatch import build_model, choose_route
from panelformula.formula.clauses import parse_formula
from panelformula.formula.design import Design
from panelformula.formula.terms import parse_terms
from panelformula.hints import AnyModel


def panel(
    formula: str,
    data: Any,
    entity: str | None = None,
    time: str | None = None,
    *,
    freq: str | float | None = None,
) -> AnyModel:
    """Build a panel model from a formula.

    Parameters
    ----------
    formula : str
        ``response ~ terms | clause | ...``. The terms are patsy's, with ``lag``, ``lead`` and
        ``diff`` along the time axis. They are Python code and can call your own functions, so
        use only formulas that you trust. The clauses are ``fe()``, ``factors()``, ``cce()``,
        ``mean_group()``, ``quantile()``, ``nonstationary()``, ``long_memory()`` and
        ``portfolio()``.
    data : DataFrame or path
        A pandas or polars frame, or a file for `read_data`, with one row for each entity and
        period, in any order. It is never changed.
    entity, time : str, optional
        The index columns; by default, the two levels of a MultiIndex, or the columns that a
        Stata file's ``xtset`` or a shipped data set declares.
    freq : str or number, optional
        The time step, if it is not the one that the labels show: a number, or a calendar step
        such as "Y", "5Y", "Q", "M", "W", "D" or "trading".

    Returns
    -------
    PanelModel
        An instance of the class that the clauses select; call its ``fit()``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.datasets.load("grunfeld")
    >>> model = pfm.panel("inv ~ value + capital | fe(entity)", data, entity="firm", time="year")
    >>> model.fit().params.round(4).to_dict()
    {'value': 0.1101, 'capital': 0.3101}
    """
    caller = sys._getframe(1)
    scope = ChainMap(dict(caller.f_locals), caller.f_globals)
    return build_panel(formula, data, entity, time, freq, scope)


def build_panel(
    formula: str,
    data: Any,
    entity: str | None,
    time: str | None,
    freq: str | float | None,
    scope: Mapping[str, Any],
) -> Any:
    """Do the work of `panel`; the terms may use the functions and constants in ``scope``."""
    specification = parse_formula(formula)
    terms, route = parse_terms(specification.terms), choose_route(specification)
    design = Design.bind(terms, as_frame(data), entity, time, freq, scope, specification.columns)
    return build_model(route, specification, design)
