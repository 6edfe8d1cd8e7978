"""The module paths that pickles of stored format 1 name.

Importing one gives a module that finds these names wherever they are now. The table is closed:
later formats hold no paths.
"""

from __future__ import annotations

import functools
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from panelformula.storage.names import PACKAGE, find

OLD_PATHS = {
    "data.panel": "PanelData Term",
    "data.reading": "read_data",
    "data.reshaping": "balance wide_to_panel",
    "data.time_axis": "TimeAxis",
    "diagnostics.outcome": "HypothesisTest",
    "estimators.cce": "fit_cce",
    "estimators.effects": "Effects",
    "estimators.estimate": "Components Estimate Note Scores",
    "estimators.factor_count": "FactorChoice",
    "estimators.interactive": "fit_interactive fit_interactive_mean_group fit_untransformed",
    "estimators.least_squares": "fit_mean_group fit_pooled",
    "estimators.memory_estimate": "MemoryEstimate",
    "estimators.memory_regression": "fit_memory_regression",
    "estimators.memory_sample": "MemoryOptions",
    "estimators.memory_system": "fit_memory_system",
    "estimators.nonstationary": "NonstationaryEstimate UnitRegressions",
    "estimators.portfolio": "Investor PolicyEstimate",
    "estimators.portfolio_limits": "Limits",
    "estimators.portfolio_market": "Market",
    "estimators.quantile": "QuantileEstimator _pick",
    "estimators.quantile_shocks": (
        "averages mean_factors no_shocks quantile_factors regressor_factors"
    ),
    "estimators.volatility": "VolatilityFilter VolatilityModel",
    "formula.design": "Design",
    "formula.source": "Span",
    "formula.terms": "Expression Terms",
    "inference.covariance": "Covariance CovarianceOptions",
    "inference.long_run": "LongRunEffects",
    "models": "",
    "models.base": "PanelModel",
    "models.least_squares": "CommonCorrelatedEffects InteractiveEffects LeastSquares",
    "models.long_memory": "LongMemory",
    "models.memory_tools": "fracdiff local_whittle",
    "models.nonstationary": "NonstationaryPanel",
    "models.portfolio": "PortfolioPolicy",
    "models.quantile": "FactorQuantile PanelQuantile",
    "models.volatility": "realized_volatility volatility_factors",
    "report.comparison": "Comparison",
    "report.maketables_view": "MaketablesView",
    "report.markup": "Table",
    "report.summary": "Summary",
    "results.advice": "Diagnosis",
    "results.base": "PanelResults",
    "results.least_squares": "LeastSquaresResults",
    "results.long_memory": "LongMemoryResults",
    "results.long_run": "LongRunResults",
    "results.nonstationary": "NonstationaryResults",
    "results.nonstationary_advice": "NonstationaryDiagnosis",
    "results.portfolio": "PortfolioResults",
    "results.portfolio_record": "PortfolioRecord",
    "results.quantile": "QuantileResults",
    "results.several_quantiles": "MultiQuantileLongRun MultiQuantileResults",
    "results.volatility": "VolatilityFactors",
    "simulate.draws": "_SharedTuple",
    "simulate.experiment": "MonteCarloResults",
}
_NAMES = {f"{PACKAGE}.{path}": names.split() for path, names in OLD_PATHS.items()}


def _forward(path: str, name: str) -> Any:
    if name not in _NAMES[path]:
        raise AttributeError(f"module {path!r} has no attribute {name!r}")
    return find(name)


class _OldPaths(MetaPathFinder, Loader):
    """Answers an import of a module that no longer exists."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=not _NAMES[name]) if name in _NAMES else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_forward, module.__name__)


def install() -> None:
    """Let ``pickle.load`` find the old paths; call this once the package is imported."""
    finder = _OldPaths()
    sys.meta_path.append(finder)  # last, so that a real module always comes first
    for path, names in _NAMES.items():
        module = sys.modules.get(path)
        if module is not None and not all(hasattr(module, name) for name in names):
            finder.exec_module(module)
