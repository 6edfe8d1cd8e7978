"""The types that editors and type checkers see after `panelformula.panel`.

The class of a model depends on the text of its formula, which no checker reads. So these types
offer the members of every family at once, and their base ``Any`` lets them pass for any class.
They exist only for checkers.
"""

# mypy: disable-error-code="misc, override, assignment"
from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.horizons.results import ProjectionResults
from panelformula.long_memory.results import LongMemoryResults
from panelformula.mean.instruments.strength import FirstStage
from panelformula.mean.pmg.results import PooledMeanGroupResults
from panelformula.nonstationary.results import NonstationaryResults
from panelformula.portfolio.results import PortfolioResults
from panelformula.quantile.results import QuantileResults
from panelformula.quantile.several import MultiQuantileResults
from panelformula.results.advice import Diagnosis
from panelformula.results.model import PanelModel
from panelformula.treatment.results import TreatmentResults

if TYPE_CHECKING:

    class AnyResults(
        PooledMeanGroupResults,
        QuantileResults,
        LongMemoryResults,
        NonstationaryResults,
        PortfolioResults,
        MultiQuantileResults,
        TreatmentResults,
        ProjectionResults,
        Any,
    ):
        """The results of any family. Members whose type depends on the family are left open."""

        model: AnyModel
        uncorrected: AnyResults
        correction: Any
        first_stage: FirstStage
        # At several quantiles, each of these gains a dimension.
        params: Any
        bse: Any
        tvalues: Any
        pvalues: Any
        resid: Any
        fittedvalues: Any
        nobs: Any
        n_factors: Any
        prsquared: Any
        llf: Any
        aic: Any
        bic: Any

        def __getitem__(self, key: Any) -> AnyResults: ...

        def __iter__(self) -> Iterator[Any]: ...

        def predict(self, data: Any = None) -> Any:
            """Predict the response for new rows, with the estimated effects and factors."""

        def diagnose(self, alpha: float = 0.05) -> Diagnosis:
            """Run the tests that apply to this fit, and recommend what to fit next."""

        def forecast(self, h: int = 1) -> Any:
            """Forecast each unit's mean or quantiles in the h periods after its sample."""

        def delta_method(self, expression: Any) -> Any:
            """Estimate a function of the coefficients, such as ``"x / (1 - lag(y))"``."""

        def get_margeff(self, at: str = "overall", method: str = "dydx", atexog: Any = None) -> Any:
            """Return the marginal effects of the variables behind the terms."""

        def long_run(self, *arguments: Any, **options: Any) -> AnyResults:
            """Return the long-run coefficients of a dynamic model, with their inference."""

        def test_overidentification(self, method: str | None = None) -> HypothesisTest:
            """Test the instruments that a model has to spare, by Hansen's J."""

        def test_cointegration(self, method: str | None = None, **options: Any) -> HypothesisTest:
            """Test whether the response and the regressors are cointegrated."""

        def test_serial_correlation(
            self, method: str | None = None, **options: Any
        ) -> HypothesisTest:
            """Test whether the errors are serially correlated."""

        def test_unit_root(
            self, method_or_lags: int | str | None = None, /, **options: Any
        ) -> HypothesisTest:
            """Test the residuals, or one of the variables, for unit roots."""

    class AnyModel(PanelModel, Any):
        """A model of any family."""

        @property
        def title(self) -> str:
            """The estimator's name."""

        def fit(
            self,
            cov_type: str | None = None,
            *,
            small_sample: bool = True,
            cluster: str | Sequence[str] | None = None,
            bandwidth: int | None = None,
            replications: int | None = None,
            seed: int = 0,
            n_jobs: int | None = None,
            max_iter: int = ...,
            **options: Any,
        ) -> AnyResults:
            """Estimate the model. `LeastSquares.fit` describes the options."""

else:
    AnyModel = PanelModel
