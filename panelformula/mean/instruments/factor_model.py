"""The model of ``factors(method="iv")``, and its results."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import InferenceWarning, PanelError, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note
from panelformula.estimators.factor_count import FactorChoice, check_factor_options, choose_factors
from panelformula.estimators.factor_strength import FactorStrength
from panelformula.inference.covariance import estimate_covariance
from panelformula.inference.options import CovarianceOptions
from panelformula.mean.instruments import defactored
from panelformula.mean.instruments.defactored import Defactoring, TwoStepEstimate
from panelformula.mean.instruments.lagged import with_lagged_instruments
from panelformula.mean.instruments.model import InstrumentedModel
from panelformula.mean.instruments.results import InstrumentedResults
from panelformula.numerics.arguments import check_choice, check_flag, check_integer
from panelformula.numerics.arrays import Floats
from panelformula.results.model import Endog

#: The published errors count as too small if the final residuals give this multiple of them.
_LARGEST_GAP = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class DefactoredResults(InstrumentedResults):
    """A fit with defactored instruments. Its ``factors`` are those of the errors.

    A mean group has no step for the errors, and holds the factors of the instruments.
    """

    def bias_corrected(
        self, method: str | None = None, *, bandwidth: int | None = None
    ) -> NoReturn:
        """Refuse: the estimator has no bias of order 1/N or 1/T to remove."""
        raise PanelError(
            "Defactored instruments are strictly exogenous, so the estimate has no "
            "incidental-parameter bias to correct. Use these results as they are."
        )

    @property
    def factor_strength(self) -> pd.DataFrame:
        """How much each factor explains of what the regressors and the effects leave."""
        if not self.n_factors:
            return super().factor_strength
        parts = replace(
            self._estimate.components,
            factors=self.factors.to_numpy(),
            loadings=self.loadings.to_numpy(),
        )
        return FactorStrength.of(replace(self._estimate, components=parts)).table()

    def _moment_errors(self) -> Floats:
        estimate = self._instrumented
        if isinstance(estimate, TwoStepEstimate) and estimate.plan.weighting == "optimal":
            return estimate.first_resid
        return estimate.resid

    def _facts(self) -> dict[str, Any]:
        estimate, count = self._estimate, f"{self.n_factors} in the instruments"
        if isinstance(estimate, TwoStepEstimate):
            count = f"{estimate.plan.instrument_factors} in the instruments"
            count += f", {self.n_factors} in the errors"
        return super()._facts() | {"Factors": count}

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table, estimate = super()._coefficient_table(alpha), self._estimate
        if isinstance(estimate, TwoStepEstimate):
            table["first step"] = estimate.first_params
        return table


class DefactoredInstruments(InstrumentedModel):
    """Instruments net of their factors (Norkutė, Sarafidis, Yamagata and Cui 2021).

    The model is y_it = x_it'β + α_i + λ_i'f_t + e_it, where x may hold lags of y. The instruments
    are the exogenous regressors, any excluded instruments, and their lags, less their principal
    components. A first fit gives residuals, whose factors a second fit removes. A mean group
    averages the units' own 2SLS slopes instead.

    Parameters
    ----------
    n_factors : int or "auto"
        The number of factors in the errors.
    method : {"iv"}
    instrument_factors : int or "auto", optional
        Their number in the instruments at each date; by default, as ``n_factors``.
    lags : int, optional
        Lags of the instruments; by default, one for each lag of y among the regressors.
    criterion, max_factors
        For "auto", as in `InteractiveEffects`.
    standardize : bool or "periods"
        Before their factors are found, give each variable unit variance, so that units of
        measurement do not matter. "periods" does so within each period, like xtivdfreg's ``std``.
    weighting : {"2sls", "optimal"}
        The second fit's weights. "optimal" is the published GMM, whose weights and clustered
        covariance come from the first fit's residuals.
    effects, mean_group, robust
        As in `LeastSquares`. Entity effects are always included.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.simulate.factor_panel(40, 40)
    >>> results = pfm.panel('y ~ lag(y) + x | factors(2, method="iv")', data).fit()
    >>> list(results.first_stage.params.index)
    ['lag(x, 1)']
    """

    _results_class = DefactoredResults
    _extra_grids = 20

    def __init__(
        self,
        source: Endog,
        *,
        n_factors: int | str,
        method: str = "iv",
        instrument_factors: int | str | None = None,
        lags: int | None = None,
        criterion: str | None = None,
        max_factors: int | None = None,
        standardize: bool | str = True,
        weighting: str = "2sls",
        effects: str | Sequence[str] = (),
        mean_group: bool = False,
        robust: bool = False,
    ) -> None:
        check_choice("With instruments, method", method, ("iv",))
        self._counts = n_factors, n_factors if instrument_factors is None else instrument_factors
        check_factor_options(
            "auto" if "auto" in self._counts else n_factors, criterion, max_factors
        )
        for name, count in zip(("n_factors", "instrument_factors"), self._counts, strict=True):
            if count != "auto":
                check_integer(f'{name}, unless "auto",', count)
        self._criterion, self._max_factors = criterion, max_factors
        self._lags = None if lags is None else check_integer("lags", lags)
        if standardize != "periods":
            check_flag('standardize, unless "periods",', standardize)
        self._standardize = standardize
        self._weighting = check_choice("weighting", weighting, ("2sls", "optimal"))
        if mean_group and (weighting != "2sls" or instrument_factors is not None):
            raise PanelError(
                "A mean group has no second step, so weighting= and instrument_factors= do not "
                "apply; factors(r) counts the factors of its instruments."
            )
        super().__init__(
            source, None, replace(Effects.named(effects), entity=True), mean_group, robust
        )

    def _build_panel(self) -> PanelData:
        return with_lagged_instruments(self._design.build(self._extra_grids), self._lags)

    @property
    def title(self) -> str:
        """The estimator's name."""
        kind = ", mean group" if self._mean_group else ", GMM" * (self._weighting == "optimal")
        return f"Defactored instruments{kind} (Norkutė, Sarafidis, Yamagata and Cui 2021)"

    def _first_fit(self, max_iter: int) -> tuple[Estimate, Estimator, FactorChoice | None]:
        panel, effects, (count, in_instruments) = self._panel, self._effects, self._counts
        choice, notes = None, tuple[Note, ...]()
        if isinstance(in_instruments, str):
            equation, _, _, dates = defactored.dated_equation(panel, effects, 0)
            found = [self._choose(equation.z[own], equation.instruments, max_iter) for own in dates]
            choice = max(found, key=lambda own: own.n_factors)
            in_instruments, notes = choice.n_factors, _placed(choice, "instruments")
        given = in_instruments if isinstance(count, str) else count
        plan = Defactoring(
            effects, given, in_instruments, self._standardize, self._weighting, max_iter
        )
        fit = (
            defactored.fit_defactored_mean_group if self._mean_group else defactored.fit_defactored
        )
        if isinstance(count, str) and not self._mean_group:
            first = defactored.first_step(defactored.defactor(panel, plan), effects)
            choice = self._choose(first.resid[None], first.panel, max_iter, is_error=True)
            plan, notes = (
                replace(plan, n_factors=choice.n_factors),
                notes + _placed(choice, "errors"),
            )
        estimator = functools.partial(fit, plan=plan)
        return estimator(panel), estimator, choice and replace(choice, notes=notes)

    def _choose(
        self, values: Floats, panel: PanelData, max_iter: int, is_error: bool = False
    ) -> FactorChoice:
        standardize = False if is_error else self._standardize
        rows, effects = defactored.stacked(values, panel, self._effects, standardize)
        return choose_factors(rows, effects, self._criterion, self._max_factors, max_iter)

    def _results(
        self,
        estimate: Estimate,
        estimator: Estimator,
        choice: FactorChoice | None,
        options: CovarianceOptions,
    ) -> InstrumentedResults:
        results = super()._results(estimate, estimator, choice, options)
        if self._weighting != "optimal" or options.cov_type != "clustered":
            return results
        assert isinstance(estimate, TwoStepEstimate) and estimate.scores is not None
        scores = replace(estimate.scores, errors=estimate.panel.scaled(estimate.first_resid))
        published = estimate_covariance(
            replace(estimate, scores=scores), options, estimator, self._panel
        )
        ratios = results._covariance.errors / published.errors
        if (is_small := ratios > _LARGEST_GAP).any():
            text = (
                "These standard errors come from the first step's residuals. The final residuals "
                f"make those of {list_some(np.array(estimate.names)[is_small])} up to "
                f"{np.nanmax(ratios):.1f} times as large, so the intervals can cover too rarely. "
                'Use weighting="2sls", or cov_type="jackknife".'
            )
            published = replace(published, notes=(*published.notes, Note(text, InferenceWarning)))
        return replace(results, _covariance=published)


def _placed(choice: FactorChoice, where: str) -> tuple[Note, ...]:
    return tuple(
        replace(note, text=f"In the {where}, {note.text[0].lower()}{note.text[1:]}")
        for note in choice.notes
    )
