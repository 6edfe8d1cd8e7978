"""Labelled long-run effects."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from panelformula.errors import InferenceWarning, PanelError, PanelWarning, warn
from panelformula.formula.lags import TIME_OPERATORS
from panelformula.inference.long_run import LongRunEffects
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arrays import Floats
from panelformula.report.summary import Summary
from panelformula.results.base import Stored
from panelformula.results.coefficients import Coefficients


@dataclass(frozen=True, eq=False, repr=False)
class LongRunResults(Stored, Coefficients):
    """Each variable's long-run effect, and then ``params["adjustment"]``, −(1 − Σφ)."""

    _effects: LongRunEffects
    _entities: pd.Index
    _formula: str
    #: The fit behind them, which ``compare`` describes.
    _source: Any = None

    def _coefficients(self) -> tuple[tuple[str, ...], Floats, Covariance]:
        return self._effects.names, self._effects.params, self._effects.covariance

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own long-run effects, after a mean-group fit."""
        if self._effects.unit_params is None:
            raise AttributeError("A pooled fit has no unit effects; add | mean_group().")
        names = list(self._effects.names)
        return pd.DataFrame(self._effects.unit_params, self._entities, names, copy=True)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table that prints, renders in Jupyter and exports to LaTeX."""
        facts = {"Formula": self._formula, "Covariance": self._effects.covariance.label}
        notes = self._effects.notes
        return Summary("Long-run effects", facts, [self._coefficient_table(alpha)], notes)


def with_exact_lags(results: Any) -> Any:
    """Return results of format 1 with their terms read again, if it hid a lag in one of them.

    That format took ``lag(g)[T.b]`` and ``lag(x):lag(z)`` for variables of their own.
    """
    panel = results._estimate.panel
    bases = [base for term in panel.terms for base in term.polynomial.bases if not base.columns]
    if not any(f"{name}(" in base.name for base in bases for name in TIME_OPERATORS):
        return results
    try:
        with warnings.catch_warnings(action="ignore", category=PanelWarning):
            variables = results.model._design.build()
    except PanelError as error:
        warn(f"Lags of categories and products are not added up. {error}", InferenceWarning)
        return results
    exact = {term.name: term for term in variables.terms}
    if not exact.keys() >= set(panel.names):
        return results

    def updated(fit: Any) -> Any:
        terms = tuple(exact[name] for name in fit._estimate.panel.names)
        panel = replace(fit._estimate.panel, response=variables.response, terms=terms)
        before = None if fit.uncorrected is None else updated(fit.uncorrected)
        return replace(fit, _estimate=replace(fit._estimate, panel=panel), uncorrected=before)

    return updated(results)
