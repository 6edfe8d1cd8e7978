"""Check the arguments of a unit-root test, and run it on a fit's residuals or on a variable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from panelformula.data.panel import PanelData
from panelformula.diagnostics.cips import cips
from panelformula.diagnostics.first_generation import fisher, ips, llc
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.panic import panic
from panelformula.diagnostics.unit_tests import UnitRootOptions
from panelformula.errors import EstimationError, PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.estimators.group_classes import GroupClasses
from panelformula.estimators.least_squares import fit_pooled
from panelformula.formula.term_names import TermNames
from panelformula.numerics.arguments import check_choice, check_flag, check_integer

_METHODS: dict[str, Callable[..., HypothesisTest]] = {
    "cips": cips,
    "panic": panic,
    "ips": ips,
    "fisher": fisher,
    "llc": llc,
}


def unit_root(
    estimate: Estimate,
    method: str | None,
    lags: int | str | None,
    constant: bool,
    trend: bool | None,
    small_sample: bool,
    replications: int | None,
    seed: int,
    **factor_options: Any,
) -> HypothesisTest:
    """Run the named test, by default CIPS; ``factor_options`` are PANIC's."""
    method = check_choice("method", "cips" if method is None else method, _METHODS)
    panel, parts = estimate.panel, estimate.components
    if parts.curves is not None or GroupClasses.of(panel, Effects.of(parts)).of_periods:
        raise EstimationError(
            f"{method.upper()} allows each unit a constant and a linear trend, but no other series "
            "of its own. Test the fit without polynomial trends or effects such as entity^month."
        )
    given = {name: value for name, value in factor_options.items() if value is not None}
    if given and method != "panic":
        raise PanelError(f'{min(given)}= goes with method="panic".')
    if not check_flag("small_sample", small_sample) and method == "cips":
        raise PanelError("CIPS always divides by the degrees of freedom; remove small_sample=.")
    if not constant and method in ("panic", "ips"):
        raise PanelError(
            f'"{method}" has no form without a constant; use "cips", "fisher" or "llc".'
        )
    if replications is not None:
        check_integer("replications", replications, minimum=2)
    options = UnitRootOptions(
        lags,
        constant,
        wants_trend(estimate, constant, trend),
        small_sample,
        replications,
        check_integer("seed", seed),
        None if panel.without_intercept().terms else panel.response.name,
    )
    return _METHODS[method](estimate, options, **given)


def method_and_lags(
    first: int | str | None, method: str | None, lags: int | str | None
) -> tuple[str | None, int | str | None]:
    """Read the positional argument: a method, as in the other tests, or else the lags."""
    if first is None:
        return method, lags
    if isinstance(first, str):
        check_choice("The method or lags", first, (*_METHODS, "aic", "bic"))
        if first in _METHODS:
            if method is not None:
                raise PanelError(f"The method is given twice, as {first!r} and {method!r}.")
            return first, lags
    if lags is not None:
        raise PanelError(f"The lags are given twice, as {first!r} and {lags!r}.")
    return method, first


def wants_trend(estimate: Estimate, constant: bool, trend: bool | None) -> bool:
    """Check the deterministic terms. By default a test has a trend if the fit has unit trends."""
    check_flag("constant", constant)
    if trend is None:
        return constant and estimate.components.trend is not None
    if check_flag("trend", trend) and not constant:
        raise PanelError("A trend needs a constant; remove constant=False or trend=True.")
    return trend


def variable_alone(panel: PanelData, variable: str, trend: bool) -> Estimate:
    """Fit the response or a regressor on unit effects only, so that a test sees it as it is."""
    panel = panel.unweighted().without_intercept()
    terms = (panel.response, *panel.terms)
    names = TermNames([term.name for term in terms], terms)
    place = names.names.index(names.find(variable, "variable"))
    values = panel.x[place - 1] if place else panel.y
    alone = replace(panel, y=values, x=panel.x[:0], response=terms[place], terms=(), common=None)
    return fit_pooled(alone, Effects(entity=True, trend=trend))
