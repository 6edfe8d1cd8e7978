"""The rows under a table's coefficients: what each fit is, its statistics and its tests."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from panelformula.data.panel import INTERCEPT
from panelformula.errors import PanelError, suggest
from panelformula.formula.term_names import TermNames
from panelformula.numerics.arguments import check_choice
from panelformula.report.columns import Column
from panelformula.report.labels import Labels
from panelformula.report.markup import format_pvalue, format_value
from panelformula.report.maths import literal
from panelformula.report.summary import cluster_columns

Functions: TypeAlias = Mapping[str, Callable[[Any], Any]]
Tests: TypeAlias = Sequence[str] | Functions
Statistics: TypeAlias = Sequence[str | Functions] | Functions
Facts: TypeAlias = dict[str, Any]

_TRENDS = {"trend(2)": "quadratic", "trend(3)": "cubic", "trend(4)": "quartic"}


def _effects(fit: Any) -> Facts:
    groups = [n for n in fit.effects if n not in ("entity", "time", "trend", *_TRENDS)]
    has_own_intercepts = fit._estimate.mean_group and INTERCEPT in fit._estimate.names
    return {
        "Entity effects": "entity" in fit.effects or has_own_intercepts,
        "Time effects": "time" in fit.effects,
        "Unit trends": next(filter(None, map(_TRENDS.get, fit.effects)), "trend" in fit.effects),
        **{f"Effects of {name}": True for name in groups},
    }


def _mean_group(fit: Any) -> Facts:
    kinds = {
        "pooled": pools_long_run(fit),
        "partly pooled": getattr(fit, "_pool", ()) and not pools_long_run(fit),
        "augmented": _is_augmented(fit),
        "robust": getattr(fit, "_has_robust_mean", False),
    }
    return {"Mean group": tuple(filter(kinds.get, kinds)) or fit._estimate.mean_group}


def _is_augmented(fit: Any) -> bool:
    """Whether the fit's common series is an estimated process, and no cross-section average."""
    return bool(getattr(fit.model, "_augmented", False))


def pools_long_run(fit: Any) -> bool:
    """Whether a fit is a pooled mean group."""
    return hasattr(fit, "test_long_run_homogeneity")


def _first_stage(fit: Any) -> Facts:
    """Name the endogenous regressors, and give the strength of the weakest one's instruments."""
    if not hasattr(fit, "first_stage"):
        return {}
    table = fit.first_stage.diagnostics
    shown = {"Effective first-stage F": "effective_f"}
    if len(table) > 1:
        shown["Conditional first-stage F"] = "conditional_f"
    if fit._estimate.mean_group:
        shown = {"Median unit first-stage F": "conditional_f"}
    strengths = {label: _least(table[name]) for label, name in shown.items()}
    return {"Instrumented": tuple(TermNames(table.index).shown.values()), **strengths}


def _first_stage_f(fit: Any) -> Facts:
    has_one = hasattr(fit, "first_stage")
    return {"First-stage F": _least(fit.first_stage.diagnostics["f_statistic"])} if has_one else {}


def _least(statistics: pd.Series) -> str:
    return f"{statistics.min():.1f}".replace("nan", "n/a")


def _overidentification(fit: Any) -> Facts:
    try:
        test = fit.test_overidentification() if hasattr(fit, "test_overidentification") else None
    except PanelError:  # there is no instrument to spare, or it is a mean group
        return {}
    return {} if test is None else {"Hansen's J" if test.method == "hansen" else "Sargan's J": test}


def _attribute(label: str, name: str) -> Callable[[Any], Facts]:
    return lambda fit: {label: getattr(fit, name, None)}


def _selection(label: str, name: str) -> Callable[[Any], Facts]:
    return lambda fit: {label: getattr(fit.model._design.selection, name, None)}


#: The rows that each name gives for one fit.
_USUAL: dict[str, Callable[[Any], Facts]] = {
    "horizon": lambda fit: {"Horizon": str(fit.horizon) if hasattr(fit, "horizon") else None},
    "quantile": lambda fit: {"Quantile": fit._estimate.tau and f"{fit._estimate.tau:g}"},
    "effects": _effects,
    "averages": lambda fit: {
        "Cross-section averages": fit._estimate.shocks == "cce" and not _is_augmented(fit)
    },
    "n_factors": lambda fit: {"Factors": fit._estimate.n_factors},
    "mean_group": _mean_group,
    "correction": lambda fit: {
        "Bias correction": fit.correction and fit.correction.split(",")[0].split()[-1]
    },
    "weights": _selection("Weights", "weights_name"),
    "subset": _selection("Subset", "condition"),
    "cov_type": _attribute("Covariance", "cov_type"),
    "clusters": lambda fit: {"Clustered by": " and ".join(cluster_columns(fit)) or None},
    "n_entities": _attribute("Entities (N)", "n_entities"),
    "n_treated": lambda fit: {
        "Treated entities": len(fit._fit.sample.treated_units)
        if hasattr(fit, "effects_by_unit")
        else None
    },
    "n_periods": _attribute("Periods (T)", "n_periods"),
    "nobs": _attribute("Observations", "nobs"),
    "rsquared": _attribute("R²", "rsquared"),
    "prsquared": _attribute("Pseudo-R²", "prsquared"),
    "first_stage": _first_stage,
    "overidentification": _overidentification,
}
_ALL = _USUAL | {
    "rsquared_within": _attribute("Within R²", "rsquared_within"),
    "rsquared_adj": _attribute("Adjusted R²", "rsquared_adj"),
    "llf": _attribute("Log-likelihood", "llf"),
    "aic": _attribute("AIC", "aic"),
    "bic": _attribute("BIC", "bic"),
    "first_stage_f": _first_stage_f,
}


def statistic_rows(
    columns: Sequence[Column], statistics: Statistics, tests: Tests, labels: Labels, digits: int
) -> list[list[str]]:
    """Return the chosen rows, and whatever a reader must know however they are chosen."""
    is_list = isinstance(statistics, Iterable) and not isinstance(statistics, str | Mapping)
    kinds = [column.is_long_run for column in columns]
    rows: list[tuple[str, list[Any]]] = [(labels("Long-run effects"), kinds)] * any(kinds)
    tested = {str(own).removeprefix("test_") for own in _listed(tests)}
    usual = [name for name in _USUAL if name not in tested]
    for item in statistics if is_list else [statistics]:
        if isinstance(item, Mapping):
            for label, function in item.items():
                if not callable(function):
                    raise PanelError(f"statistics= needs a function of a fit for {label!r}.")
                rows.append((str(label), [function(c.fit or c.estimates) for c in columns]))
            continue
        check_choice("Each of statistics", item, ("default", *_ALL))
        for name in usual if item == "default" else [str(item)]:
            own = _named_rows(columns, name, is_asked=item != "default")
            rows += [(labels(label), values) for label, values in own.items()]
    failed = [column.fit is not None and not column.fit.converged for column in columns]
    rows += [(labels("Not converged"), failed)] * any(failed)
    return [row for label, values in rows for row in _written(label, values, labels, digits)]


def _named_rows(columns: Sequence[Column], name: str, is_asked: bool) -> dict[str, list[Any]]:
    if name == "horizon" and not is_asked and all(c.projections is not None for c in columns):
        return {}  # the columns' names say it
    facts = [{} if column.fit is None else _ALL[name](column.fit) for column in columns]
    absent = [False if name == "effects" and column.fit else None for column in columns]
    rows = {
        label: [own.get(label, blank) for own, blank in zip(facts, absent, strict=True)]
        for label in dict.fromkeys(label for own in facts for label in own)
    }
    if name == "cov_type":  # a long run has a covariance of its own
        rows = {"Covariance": [column.estimates.cov_type for column in columns]}
    known = {label: own for label, own in rows.items() if any(v is not None for v in own)}
    if is_asked and not known:
        raise PanelError(f"None of these fits has {name!r}; take it out of statistics=.")
    return {label: own for label, own in known.items() if any(own)} or (known if is_asked else {})


def _written(label: str, values: Sequence[Any], labels: Labels, digits: int) -> list[list[str]]:
    """Return one row, and under it the p-values if the values are tests."""

    def text(value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return labels("yes" if value else "no")
        if isinstance(value, str | tuple):
            return ", ".join(map(labels, [value] if isinstance(value, str) else value))
        if hasattr(value, "pvalue"):
            return "n/a" if pd.isna(value.statistic) else f"{float(value.statistic):.2f}"
        return "" if value is None else literal(format_value(value, digits))

    pvalues = [
        f"[{format_pvalue(float(own.pvalue), digits)}]" if hasattr(own, "pvalue") else ""
        for own in values
    ]
    return [[label, *map(text, values)], ["", *pvalues]][: 1 + any(pvalues)]


def rows_of_tests(
    columns: Sequence[Column], tests: Tests, labels: Labels, digits: int
) -> list[list[str]]:
    """Return each test's statistic, its p-value and its method."""
    rows, fits = [], [column.fit or column.estimates for column in columns]
    for name in _listed(tests):
        if isinstance(tests, Mapping):
            label, outcomes = str(name), [tests[name](fit) for fit in fits]
        else:
            short = str(name).removeprefix("test_")
            label = labels(short.replace("_", " ").capitalize(), short)
            outcomes = _run_by_name(fits, short)
        methods = [literal(getattr(test, "method", "")) for test in outcomes]
        rows += [*_written(label, outcomes, labels, digits), *[["", *methods]] * any(methods)]
    return rows


def _listed(tests: Tests) -> list[str]:
    return [tests] if isinstance(tests, str) else list(tests)


def _run_by_name(fits: Sequence[Any], name: str) -> list[Any]:
    known = {item.removeprefix("test_") for fit in fits for item in dir(fit) if item[:5] == "test_"}
    refusal = PanelError(f"These fits have no test {name!r}.{suggest(name, known)}")
    return where_it_applies(fits, f"test_{name}", refusal)


def where_it_applies(fits: Sequence[Any], method: str, refusal: PanelError) -> list[Any]:
    """Call each fit's method, with None where it does not apply; refuse if it applies to none."""
    outcomes = []
    for fit in fits:
        outcome = None
        try:
            outcome = getattr(fit, method, lambda: None)()
        except PanelError as error:
            if type(error) is not PanelError:
                raise
            refusal = error
        outcomes.append(outcome)
    if all(outcome is None for outcome in outcomes):
        raise refusal
    return outcomes
