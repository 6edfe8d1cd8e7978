"""The entry point: from a formula and data to a model."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from panelformula.data.columns import as_frame
from panelformula.dispatch import build_model, choose_route
from panelformula.formula.clauses import parse_formula
from panelformula.formula.condition import meet_condition
from panelformula.formula.design import Design
from panelformula.formula.effect_terms import move_named_effects
from panelformula.formula.other_notations import translating
from panelformula.formula.selection import Selection, read_flags, read_weights
from panelformula.formula.terms import parse_terms
from panelformula.hints import AnyModel
from panelformula.numerics.keywords import explains_keywords


@explains_keywords
def panel(
    formula: str,
    data: Any,
    entity: str | None = None,
    time: str | None = None,
    *,
    freq: str | float | None = None,
    weights: Any = None,
    subset: Any = None,
) -> AnyModel:
    """Build a panel model from a formula.

    Parameters
    ----------
    formula : str
        ``response ~ terms | clause | ...``. The terms are patsy's, with ``lag``, ``lead`` and
        ``diff`` along the time axis. They are Python code and can call your own functions, so
        use only formulas that you trust. The clauses are ``fe()``, ``factors()``, ``cce()``,
        ``mean_group()``, ``pooled_mean_group()``, ``quantile()``, ``nonstationary()``,
        ``long_memory()``, ``portfolio()``, ``treatment()`` and ``horizons()``.
    data : DataFrame or path
        A pandas or polars frame, or a file for `read_data`, with one row for each entity and
        period, in any order. It is never changed.
    entity, time : str, optional
        The index columns; by default, the two levels of a MultiIndex, or the columns that a
        Stata file's ``xtset`` or a shipped data set declares.
    freq : str or number, optional
        The time step, if it is not the one that the labels show: a number, or a calendar step
        such as "Y", "5Y", "Q", "M", "W", "D" or "trading".
    weights : str or array, optional
        Analytic weights, for mean and quantile regressions: a column, or a value for each row.
        Rows with zero weight leave the sample. In a mean group and in the cross-section
        averages, each unit counts with its mean weight.
    subset : str or array of bool, optional
        The rows to fit: a condition such as ``"year > 1967"``, or a boolean for each row. Like
        Stata's ``if``, it applies after the lags are built. Where it is missing, it is false.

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
    caller = sys._getframe(2)  # past the decorator
    scope = ChainMap(dict(caller.f_locals), caller.f_globals)
    return build_panel(formula, data, entity, time, freq, scope, weights, subset)


def build_panel(
    formula: str,
    data: Any,
    entity: str | None,
    time: str | None,
    freq: str | float | None,
    scope: Mapping[str, Any],
    weights: Any = None,
    subset: Any = None,
) -> Any:
    """Do the work of `panel`; the terms may use the functions and constants in ``scope``."""
    frame = as_frame(data)
    names = [*frame.columns, *frame.index.names]
    with translating(formula, names, scope):
        specification = parse_formula(move_named_effects(formula, frame.columns))
        terms, route = parse_terms(specification.terms), choose_route(specification)
        design = Design.bind(terms, frame, entity, time, freq, scope, specification.columns)
    selection = Selection()
    if weights is not None:
        values, name = read_weights(weights, frame)
        selection = replace(selection, weights=values, weights_name=name)
    if isinstance(subset, str):
        flags = meet_condition(subset, frame, design, scope)
        selection = replace(selection, subset=flags, condition=" ".join(subset.split()))
    elif subset is not None:
        selection = replace(selection, subset=read_flags(subset, frame), condition="given by row")
    if weights is not None or subset is not None:
        design = replace(design, selection=selection)
    with translating(formula, names, scope):
        return build_model(route, specification, design, frame)
