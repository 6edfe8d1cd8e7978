"""The variables that serve as defactored instruments: the regressors, and their lags."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.data.lag_polynomial import Basis, write_lag
from panelformula.data.panel import INTERCEPT, PanelData, Term
from panelformula.data.variables import Variables
from panelformula.errors import PanelError
from panelformula.estimators.averages import plan_averages
from panelformula.mean.instruments.equation import InstrumentedEquation
from panelformula.numerics.arrays import Floats, Integers


def with_lagged_instruments(variables: Variables, lags: int | None) -> PanelData:
    """Return the panel, with lags of the exogenous regressors and instruments as instruments.

    Regressors that are built from lags of y become endogenous. By default there is
    one lag for each of them.
    """
    for term in (own for own in variables.terms if own.predetermined and own.role == "instrument"):
        raise PanelError(
            f"factors() defactors its instruments, which must then be strictly exogenous, and "
            f"{term.name} is built from the response. Remove it, or use cce()."
        )
    terms = [replace(t, role="endogenous") if t.predetermined else t for t in variables.terms]
    lags = sum(term.predetermined for term in terms) if lags is None else lags
    if lags >= len(variables.index.time):
        raise PanelError(f"lags={lags} leaves none of the {len(variables.index.time)} periods.")
    span, places = Basis(), [k for k, term in enumerate(terms) if term.role != "endogenous"]
    for place in places:
        span.add(terms[place].polynomial.varying().weights)
    grids = []
    for lag in range(1, lags + 1):
        source = variables.index.time.shifted(lag)
        for place in places:
            if terms[place].name != INTERCEPT and span.add(
                (term := _lagged(terms[place], lag)).polynomial.varying().weights
            ):
                terms.append(term)
                grids.append(np.where(source >= 0, variables.x[place][:, source], np.nan))
    if not grids:
        return replace(variables, terms=tuple(terms)).into_panel()
    # Zeros hold the places for now, so that the rows which lack a lag are counted as such.
    known = np.asarray(~np.isnan(grids).any(axis=0))
    x = np.concatenate([variables.x, np.nan_to_num(grids)])
    panel, index = replace(variables, x=x, terms=tuple(terms)).into_panel(), variables.index
    cells = np.ix_(
        index.entities.get_indexer(panel.entities), index.time.locate(panel.time.positions)
    )
    return panel.keep(known[cells], "without lagged instruments")


def _lagged(term: Term, steps: int) -> Term:
    lag = term.lag + steps
    name, polynomial = write_lag(term.variable, lag), term.polynomial.shifted(steps)
    return replace(term, name=name, polynomial=polynomial, lag=lag, role="instrument")


def by_date(equation: InstrumentedEquation) -> tuple[InstrumentedEquation, list[Integers]]:
    """Rewrite the instruments at single dates, and return the places of those at each date.

    Variables at one date share their factors. ``diff(x)`` and ``lag(x)`` become x and its lag,
    so that the levels and error-correction forms of a model have the same instruments.
    """
    panel, regressors = equation.instruments, Basis()
    for term in (own for own in panel.terms if own.role == "exogenous"):
        regressors.add(term.polynomial.varying().weights)
    plan, terms = plan_averages(panel.terms, 0), []
    mixing: Floats = np.zeros((len(plan), len(panel.terms)))
    dates: dict[tuple[int, ...], list[int]] = {}
    for place, variable in enumerate(plan):
        own = [(panel.terms[k], weight) for k, weight in variable.weights]
        polynomial = replace(own[0][0].polynomial, entries=())
        for (k, weight), (term, _) in zip(variable.weights, own, strict=True):
            mixing[place, k], polynomial = (
                weight,
                polynomial.plus(term.polynomial.varying(), weight),
            )
        name = own[0][0].name if len(own) == 1 else str(polynomial)
        is_excluded = regressors.add(polynomial.weights)
        terms.append(
            Term(name, polynomial, name, name, role="instrument" if is_excluded else "exogenous")
        )
        dates.setdefault(tuple(polynomial.lags), []).append(place)
    raw, net = (np.tensordot(mixing, values, axes=1) for values in (panel.x, equation.z))
    rewritten = replace(equation, instruments=replace(panel, x=raw, terms=tuple(terms)), z=net)
    return rewritten, [np.array(dates[lags]) for lags in sorted(dates)]
