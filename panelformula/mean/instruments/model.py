"""Two-stage least squares, with additive effects or with cross-section averages."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NoReturn

from panelformula.data.panel import PanelData, Term
from panelformula.errors import InferenceWarning, PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note
from panelformula.estimators.factor_count import FactorChoice
from panelformula.formula.lags import TIME_OPERATORS
from panelformula.inference.options import COV_TYPES, CovarianceOptions
from panelformula.mean.base_model import MeanModel
from panelformula.mean.instruments.covariance import instrumented_covariance
from panelformula.mean.instruments.results import NO_FORECAST, InstrumentedResults
from panelformula.mean.instruments.strength import measure_strength
from panelformula.mean.instruments.two_stage import (
    InstrumentedEstimate,
    fit_instrumented_cce,
    fit_two_stage,
)
from panelformula.mean.mean_groups import with_pseudo_values
from panelformula.mean.model import CommonCorrelatedEffects
from panelformula.results.model import Endog


class InstrumentedModel(MeanModel):
    """What the mean regressions with instruments share. They are built from a formula."""

    _pooled_default = "clustered"
    # The nonparametric covariance centres on the units' own slopes, which may have no mean.
    _pooled_cov_types = tuple(name for name in COV_TYPES if name != "nonparametric")
    _results_class = InstrumentedResults

    def _results(
        self,
        estimate: Estimate,
        estimator: Estimator,
        choice: FactorChoice | None,
        options: CovarianceOptions,
    ) -> InstrumentedResults:
        assert isinstance(estimate, InstrumentedEstimate)
        estimate = replace(estimate, notes=(*estimate.notes, *_leaks(estimate.panel)))
        spread = with_pseudo_values(estimate, self._robust_mean)
        assert isinstance(spread, InstrumentedEstimate)
        return self._results_class(
            self,
            estimate,
            instrumented_covariance(spread, options, estimator, self._panel),
            _estimator=estimator,
            _choice=choice,
            _first_stage=measure_strength(estimate, options),
        )

    def _forecaster(self, max_iter: int) -> NoReturn:
        raise PanelError(NO_FORECAST)


class TwoStageLeastSquares(InstrumentedModel):
    """Two-stage least squares with additive effects, or its mean group.

    The model is y_it = x_it'β + d_it'γ + effects + e_it, where d may be correlated with e, and
    the instruments z are not. With X̂ the projection of (x, d) on (x, z), all net of the effects,
    the estimate is (X̂'X̂)⁻¹X̂'y. With ``mean_group`` each unit has both stages of its own.

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = "log(sales) ~ log(ndi / cpi) + [log(price / cpi) ~ log(pimin / cpi)] | state"
    >>> pfm.panel(formula, pfm.datasets.load("cigar")).fit().params.round(2).to_dict()
    {'log(ndi / cpi)': -0.02, 'log(price / cpi)': -0.67}
    """

    def __init__(
        self,
        source: Endog,
        *,
        effects: str | Sequence[str] = (),
        mean_group: bool = False,
        robust: bool = False,
    ) -> None:
        super().__init__(source, None, Effects.named(effects), mean_group, robust)

    @property
    def title(self) -> str:
        """The estimator's name."""
        return f"Two-stage least squares{', mean group' if self._mean_group else ''}"

    def _first_fit(self, max_iter: int) -> tuple[Estimate, Estimator, None]:
        estimator = functools.partial(
            fit_two_stage, effects=self._effects, mean_group=self._mean_group
        )
        return estimator(self._panel), estimator, None


class InstrumentedAverages(InstrumentedModel, CommonCorrelatedEffects):
    """Common correlated effects with instruments, pooled or unit by unit.

    The response, the regressors and the instruments are projected off the cross-section averages
    of all three, unit by unit. The pooled fit then has one first stage for all units. The options
    are those of `CommonCorrelatedEffects`.
    """

    _fit = staticmethod(fit_instrumented_cce)

    @property
    def title(self) -> str:
        """The estimator's name."""
        kind = "mean group" if self._mean_group else "pooled"
        return f"Two-stage least squares with common correlated effects, {kind}"


def _leaks(panel: PanelData) -> Iterator[Note]:
    """Warn of exogenous regressors that are functions of an endogenous one, such as its square."""

    def reads(term: Term) -> set[tuple[str, int]]:
        # A base such as lag(d) * x does not say at which date it reads each column.
        return {
            (name, lag)
            for (base, lag), _ in term.polynomial.entries
            if not any(f"{operator}(" in base.name for operator in TIME_OPERATORS)
            for name in base.columns
        }

    for term in (own for own in panel.terms if own.role == "exogenous"):
        for other in (own for own in panel.terms if own.role == "endogenous"):
            if other.name in term.name.split(":") or set() < reads(other) <= reads(term):
                yield Note(
                    f"{term.name} is taken as exogenous, but is built from the endogenous "
                    f"{other.name}. Put it in the bracket, with an instrument of its own.",
                    InferenceWarning,
                )
                break
