"""One table from a formula's clauses to a model class."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

import pandas as pd

from panelformula.data.columns import column_names
from panelformula.data.groups import GroupTerm
from panelformula.errors import DataError, FormulaError, PanelError, suggest
from panelformula.formula.clauses import GRAMMAR, Clause, Specification
from panelformula.formula.design import Design
from panelformula.formula.effect_terms import Effect, with_roles
from panelformula.formula.selection import Selection
from panelformula.formula.source import Span
from panelformula.horizons.model import LocalProjections
from panelformula.long_memory.model import LongMemory
from panelformula.mean.factor_model import InteractiveEffects
from panelformula.mean.instruments.factor_model import DefactoredInstruments
from panelformula.mean.instruments.model import InstrumentedAverages, TwoStageLeastSquares
from panelformula.mean.model import (
    CommonCorrelatedEffects,
    LeastSquares,
)
from panelformula.mean.pmg.model import PooledMeanGroup
from panelformula.nonstationary.model import NonstationaryPanel
from panelformula.portfolio.model import PortfolioPolicy
from panelformula.quantile.factor_model import FactorQuantile
from panelformula.quantile.model import PanelQuantile
from panelformula.results.model import FromFormula, PanelModel
from panelformula.treatment.model import TreatmentEffects


@dataclass(frozen=True)
class Route:
    """A class, the clauses that select it, those that may join them, and why no others may."""

    model: type[PanelModel]
    needs: tuple[str, ...]
    allows: tuple[str, ...]
    reason: str = ""
    #: Which of "subset", "weights" and "groups" (with polynomial trends) its estimators honour.
    takes: tuple[str, ...] = ()


_PLAIN_EFFECTS = ("entity", "time", "trend")
_ALL = ("subset", "weights", "groups")
#: The clauses that every mean and quantile regression takes.
_BESIDE = ("fe", "mean_group", "horizons")
_ONE_PROXY = "factors() and cce() are rival ways to remove the same shocks"
_FOR_THE_MEAN = "they serve a mean regression with effects, and either averages or factors"
#: The models that have each option of mean_group().
_MEAN_GROUP_OPTIONS = {
    "pool": "least squares, with effects or cce()",
    "robust": "mean regressions, with effects, cce(), factors() or instruments",
    "augmented": "least squares without cce() or factors(), whose place its common process takes",
}

#: The first route whose clauses are all present is taken. Instruments count as a clause.
ROUTES = (
    Route(
        DefactoredInstruments,
        ("instruments", "factors"),
        ("fe", "mean_group"),
        f"{_FOR_THE_MEAN}. Factors need strictly exogenous instruments, so horizons() takes cce()",
        _ALL,
    ),
    Route(InstrumentedAverages, ("instruments", "cce"), _BESIDE, _FOR_THE_MEAN, _ALL),
    Route(TwoStageLeastSquares, ("instruments",), _BESIDE, _FOR_THE_MEAN, _ALL),
    Route(
        TreatmentEffects,
        ("treatment",),
        ("fe", "factors", "cce"),
        "it imputes the untreated mean with common slopes, and has effects_by_unit() already",
        takes=("subset", "weights"),
    ),
    Route(PortfolioPolicy, ("portfolio",), (), "a policy maximises utility; it is no regression"),
    Route(
        LongMemory,
        ("long_memory",),
        ("fe", "factors", "mean_group"),
        "it models the mean, and removes the common shocks in its own way",
        takes=("subset",),
    ),
    Route(
        NonstationaryPanel,
        ("nonstationary",),
        ("fe",),
        "it is the pooled mean regression with entity effects, and has unit_params already",
        takes=("subset",),
    ),
    Route(
        PooledMeanGroup,
        ("pooled_mean_group",),
        ("fe", "cce"),
        "it is a likelihood for the mean, with unit slopes already, and cce() for common shocks",
        takes=("subset", "weights", "groups"),
    ),
    Route(FactorQuantile, ("factors", "quantile"), _BESIDE, _ONE_PROXY, _ALL),
    Route(PanelQuantile, ("quantile",), (*_BESIDE, "cce"), takes=_ALL),
    Route(InteractiveEffects, ("factors",), _BESIDE, _ONE_PROXY, _ALL),
    Route(CommonCorrelatedEffects, ("cce",), _BESIDE, takes=_ALL),
    Route(LeastSquares, (), _BESIDE, takes=_ALL),
)


def choose_route(specification: Specification) -> Route:
    """Return the route for these clauses, or refuse them with the nearest formula that works."""
    clauses = specification.clauses
    present = {*clauses, "instruments"} if specification.has_instruments else set(clauses)
    route = next(route for route in ROUTES if set(route.needs) <= present)
    selector = route.needs and route.needs[0] + "()" * (route.needs[0] in GRAMMAR)
    kept = [clause for name, clause in clauses.items() if name in route.needs + route.allows]
    for clause in clauses.values():
        if clause not in kept:
            nearest = " | ".join([specification.terms.text, *(other.span.text for other in kept)])
            raise clause.span.error(
                f"No estimator combines {clause.name}() with {selector}: {route.reason}. "
                f"The nearest formula that works is {nearest!r}."
            )
    return route


def build_model(
    route: Route, specification: Specification, design: Design, frame: pd.DataFrame
) -> PanelModel:
    """Pass the clauses' arguments to the route's class as keywords."""
    accepted = inspect.signature(route.model).parameters
    options: dict[str, Any] = {}
    # horizons() repeats the route's model, and has options of its own.
    horizons = specification.clauses.get("horizons")
    for clause in (own for own in specification.clauses.values() if own is not horizons):
        for option in clause.arguments.keys() - accepted.keys():
            if clause.name == "mean_group" and option in _MEAN_GROUP_OPTIONS:
                raise clause.span.error(
                    f"mean_group({option}=) is for {_MEAN_GROUP_OPTIONS[option]}. Remove "
                    f"{option}=, or fit such a model."
                )
            raise clause.span.error(
                f"{option}= does not apply to this model ({route.model.__name__}); remove it, or "
                "add the clause that it goes with."
            )
        for option in clause.arguments.keys() & options.keys():
            if clause.arguments[option] != options[option]:
                raise clause.span.error(f"{option}= is given twice, with two values; keep one.")
        options |= clause.arguments
        # A clause that does not select the class, and takes no unnamed argument, is a switch.
        if clause.name in accepted and GRAMMAR[clause.name].positional is None:
            options[clause.name] = True
    if "fe" in specification.clauses:
        options["effects"] = _read_effects(specification.clauses["fe"], design, frame)
    effects = options.get("effects", ())
    _refuse_unsupported(route, design, effects)
    if groups := tuple(effect for effect in effects if isinstance(effect, GroupTerm)):
        design = design.with_groups(groups, frame)
    source = FromFormula(" ".join(specification.terms.formula.split()), design, frame)
    try:
        if horizons is not None:
            return LocalProjections(source, route.model, options, **horizons.arguments)
        return route.model(source, **options)
    except (DataError, FormulaError):
        raise
    except PanelError as error:
        raise _blame(str(error), specification).error(str(error)) from None


def _read_effects(clause: Clause, design: Design, frame: pd.DataFrame) -> tuple[Effect, ...]:
    """Return the effects of ``fe()``, having checked that their columns exist."""
    effects = with_roles(clause.arguments["effects"], design.entity.name, design.time.name)
    groups = [effect for effect in effects if isinstance(effect, GroupTerm)]
    available = column_names(frame) if groups else []
    for name in (name for group in groups for name in group.columns if name not in available):
        raise clause.span.error(
            f"{name!r} is neither a clause nor an effect."
            f"{suggest(name, [*_PLAIN_EFFECTS, *GRAMMAR, *available])} The effects are entity, "
            "time, trend, any column, and products such as region^time."
        )
    return effects


def _refuse_unsupported(route: Route, design: Design, effects: tuple[Effect, ...]) -> None:
    """Refuse the weights, subset or effects that a route does not say that it takes."""
    selection = design.selection or Selection()
    others = [getattr(e, "name", e) for e in effects if e not in _PLAIN_EFFECTS]
    asked = {
        "weights": (selection.weights is not None, "weights=", "Remove them"),
        "subset": (selection.subset is not None, "subset=", "Select the rows beforehand"),
        "groups": (bool(others), f"fe({', '.join(map(str, others))})", "Use fe(entity)"),
    }
    for feature, (is_asked, text, remedy) in asked.items():
        if is_asked and feature not in route.takes:
            raise PanelError(
                f"{route.needs[0]}() cannot be combined with {text}: its estimator has no such "
                f"form. {remedy}, or fit a mean or quantile regression."
            )


def _blame(message: str, specification: Specification) -> Span:
    """Return the span of the clause whose option an error names."""
    clauses = list(specification.clauses.values())
    for clause in clauses:
        if any(word in message for word in [*clause.arguments, f"{clause.name}("]):
            return clause.span
    return clauses[-1].span if clauses else specification.terms
