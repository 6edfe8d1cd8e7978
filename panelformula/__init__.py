"""Econometrics for large panels whose units share unobserved shocks."""

from panelformula import datasets, old_fields, old_paths, simulate  # noqa: F401
from panelformula.api import panel
from panelformula.data.balancing import balance
from panelformula.data.files.reading import read_data
from panelformula.data.reshaping import long_to_panel, wide_to_panel
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimationError,
    FormulaError,
    InferenceWarning,
    PanelError,
    PanelWarning,
)
from panelformula.estimators.series_memory import fracdiff, local_whittle
from panelformula.long_memory.model import LongMemory
from panelformula.mean.factor_model import InteractiveEffects
from panelformula.mean.model import (
    CommonCorrelatedEffects,
    LeastSquares,
)
from panelformula.mean.pmg.model import PooledMeanGroup
from panelformula.nonstationary.model import NonstationaryPanel
from panelformula.portfolio.model import PortfolioPolicy
from panelformula.portfolio.volatility import realized_volatility, volatility_factors
from panelformula.quantile.factor_model import FactorQuantile
from panelformula.quantile.model import PanelQuantile
from panelformula.report import plot
from panelformula.report.comparison import compare
from panelformula.results.base import PanelResults
from panelformula.results.model import PanelModel
from panelformula.simulate.experiment import monte_carlo
from panelformula.storage.loading import load
from panelformula.storage.stored import _restore  # noqa: F401  (pickles name it)

old_paths.install()

__version__ = "0.2.0"

__all__ = [
    "CommonCorrelatedEffects",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "EstimationError",
    "FactorQuantile",
    "FormulaError",
    "HypothesisTest",
    "InferenceWarning",
    "InteractiveEffects",
    "LeastSquares",
    "LongMemory",
    "NonstationaryPanel",
    "PanelError",
    "PanelModel",
    "PanelQuantile",
    "PanelResults",
    "PanelWarning",
    "PooledMeanGroup",
    "PortfolioPolicy",
    "balance",
    "compare",
    "datasets",
    "fracdiff",
    "load",
    "local_whittle",
    "long_to_panel",
    "monte_carlo",
    "panel",
    "plot",
    "read_data",
    "realized_volatility",
    "simulate",
    "volatility_factors",
    "wide_to_panel",
]
