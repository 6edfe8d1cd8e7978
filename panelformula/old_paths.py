"""The module paths that pickles of stored format 1 name, and where their contents are now."""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PREFIX = "panelformula."

MOVED = {
    "models": "results",
    "data.asset_table": "portfolio.asset_table",
    "data.cells": "data.files.cells",
    "data.delimited": "data.files.delimited",
    "data.layout": "data.files.layout",
    "data.reading": "data.files.reading",
    "diagnostics.fractional_cointegration": "long_memory.cointegration",
    "diagnostics.hausman": "mean.hausman",
    "diagnostics.mixed_panel": "nonstationary.hypotheses",
    "diagnostics.mixed_panel_checks": "nonstationary.assumptions",
    "diagnostics.no_cointegration": "nonstationary.no_cointegration",
    "estimators.memory_dynamics": "long_memory.dynamics",
    "estimators.memory_equations": "long_memory.equations",
    "estimators.memory_estimate": "long_memory.estimate",
    "estimators.memory_regression": "long_memory.regression",
    "estimators.memory_sample": "long_memory.sample",
    "estimators.memory_search": "long_memory.search",
    "estimators.memory_system": "long_memory.system",
    "estimators.nonstationary": "nonstationary.estimator",
    "estimators.portfolio": "portfolio.estimator",
    "estimators.portfolio_limits": "portfolio.limits",
    "estimators.portfolio_market": "portfolio.market",
    "estimators.portfolio_performance": "portfolio.performance",
    "estimators.quantile": "quantile.estimator",
    "estimators.quantile_problem": "quantile.problem",
    "estimators.quantile_scores": "quantile.scores",
    "estimators.quantile_shocks": "quantile.shocks",
    "estimators.trapani": "nonstationary.published",
    "estimators.volatility": "portfolio.volatility_estimator",
    "formula.portfolio_terms": "portfolio.terms",
    "inference.analytical_bias": "mean.analytical_bias",
    "inference.memory_inference": "long_memory.inference",
    "inference.portfolio_covariance": "portfolio.covariance",
    "inference.quantiles": "quantile.inference",
    "models.base": "results.model",
    "models.dispatch": "dispatch",
    "models.least_squares": "mean.model",
    "models.long_memory": "long_memory.model",
    "models.memory_tools": "estimators.series_memory",
    "models.nonstationary": "nonstationary.model",
    "models.portfolio": "portfolio.model",
    "models.quantile": "quantile.model",
    "models.quantile_base": "quantile.base_model",
    "models.volatility": "portfolio.volatility",
    "numerics.arfima": "long_memory.arfima",
    "numerics.block_design": "quantile.block_design",
    "numerics.chebyshev": "long_memory.chebyshev",
    "numerics.quantile_alternation": "quantile.alternation",
    "numerics.quantile_program": "quantile.program",
    "numerics.quantile_solver": "quantile.solver",
    "numerics.smoothed_quantile": "quantile.smoothed",
    "numerics.utility": "portfolio.utility",
    "numerics.variogram": "nonstationary.variogram",
    "results.least_squares": "mean.results",
    "results.long_memory": "long_memory.results",
    "results.nonstationary": "nonstationary.results",
    "results.nonstationary_advice": "nonstationary.advice",
    "results.portfolio": "portfolio.results",
    "results.portfolio_record": "portfolio.record",
    "results.quantile": "quantile.results",
    "results.several_quantiles": "quantile.several",
    "results.volatility": "portfolio.volatility_results",
}

#: Names that did not go with the rest of their module.
MOVED_NAMES = {
    "models.least_squares.InteractiveEffects": "mean.factor_model.InteractiveEffects",
    "models.quantile.FactorQuantile": "quantile.factor_model.FactorQuantile",
}


def _find(module: str, name: str) -> object:
    path = MOVED_NAMES.get(f"{module}.{name}", f"{MOVED[module]}.{name}")
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(_PREFIX + module), name)


class _OldPaths(MetaPathFinder, Loader):
    """Answers an import of an old path with a module that forwards to the new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)
        vars(module)["__getattr__"] = lambda name: _find(old, name)


def install() -> None:
    """Let ``pickle.load`` import the old paths."""
    sys.meta_path.append(_OldPaths())
