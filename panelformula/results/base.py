"""What the results of every model share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from panelformula.calibration.check import CalibrationCheck
from panelformula.data.columns import as_frame
from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.errors import PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.likelihood import log_likelihood
from panelformula.estimators.prediction import point_to_forecast, predict_cells
from panelformula.forecasting.direct import Forecaster
from panelformula.forecasting.path import forecast_path
from panelformula.formula.design import Design
from panelformula.formula.own_rows import match_rows
from panelformula.formula.term_names import TermNames
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arrays import Floats
from panelformula.report.maketables_view import MaketablesView
from panelformula.report.summary import Summary, sample_facts
from panelformula.results.coefficients import Coefficients, announce
from panelformula.results.marginal_effects import MarginalEffects, marginal_effects
from panelformula.results.predictions import PredictionResults, predict_with_errors
from panelformula.storage.stored import Stored


class Model(Protocol):
    """What results need of the model that made them."""

    formula: str
    exog_names: list[str]
    _design: Design
    _panel: PanelData

    @property
    def title(self) -> str:
        """The estimator's name."""

    def _heading(self, robust_factors: bool) -> str: ...


@dataclass(frozen=True, eq=False, repr=False)
class PanelResults(Stored, Coefficients, CalibrationCheck):
    """A fitted panel model, with statsmodels' names. Results never change once made.

    Attributes
    ----------
    model
        The model that was fitted.
    params, bse, tvalues, pvalues : Series
        The estimates and their inference, labelled by term.
    resid, fittedvalues : Series
        Indexed by (entity, time). Residuals are net of all effects and factors. To have them
        beside the data, use `augment`: ``data["e"] = results.resid`` matches by the index, and
        so fills a frame that has another index with NaN.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.datasets.load("grunfeld")
    >>> results = pfm.panel("inv ~ value | fe(entity)", data, entity="firm", time="year").fit()
    >>> results.nobs, results.params.round(3).to_dict()
    (200, {'value': 0.19})
    """

    model: Model
    _estimate: Estimate
    _covariance: Covariance
    #: For a bias-corrected fit: the correction's name, and the results before it.
    correction: str | None = None
    uncorrected: PanelResults | None = None
    #: Whether this is a mean or quantile regression, for which all of statsmodels' methods exist.
    _is_regression = False

    def _coefficients(self) -> tuple[tuple[str, ...], Floats, Covariance]:
        return self._estimate.names, self._estimate.params, self._covariance

    def _term_names(self) -> TermNames:
        return TermNames(self._estimate.names, self._estimate.panel.terms)

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return self._estimate.panel.nobs

    @property
    def n_entities(self) -> int:
        """N, the number of entities used."""
        return self._estimate.panel.n_entities

    @property
    def n_periods(self) -> int:
        """T, the number of periods used."""
        return self._estimate.panel.n_periods

    @property
    def df_resid(self) -> int:
        """Observations less all estimated parameters, effects and factors included."""
        return self._estimate.df_resid

    @property
    def df_model(self) -> int:
        """The number of coefficients besides the intercept."""
        return sum(name != INTERCEPT for name in self._estimate.names)

    @property
    def llf(self) -> float:
        """The log-likelihood of independent errors with one scale, as for OLS with dummies.

        They are normal for the mean, and asymmetric Laplace for a quantile (Koenker and Machado
        1999). Weights divide the variance, or the Laplace scale.
        """
        obstacles = {
            "it is not a mean or quantile regression": not self._is_regression,
            "it is corrected for bias; use results.uncorrected": self.correction,
            'its factors are robust; use method="least-squares"': self._estimate.robust_factors,
            "its effects are penalised": self._is_penalised,
        }
        for obstacle in filter(obstacles.get, obstacles):
            raise AttributeError(f"This fit has no llf, aic or bic, since {obstacle}.")
        return log_likelihood(self._estimate)

    @property
    def aic(self) -> float:
        """−2·``llf`` + 2k, where k counts the coefficients, effects and factors."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """−2·``llf`` + k·log(n), with k as in ``aic``."""
        return -2 * self.llf + math.log(self.nobs) * (self.nobs - self.df_resid)

    @property
    def _is_penalised(self) -> bool:
        return False

    @property
    def converged(self) -> bool:
        """Whether every iteration met its tolerance."""
        return self._estimate.converged

    @property
    def effects(self) -> tuple[str, ...]:
        """The additive effects in the model, out of "entity", "time" and "trend"."""
        return Effects.of(self._estimate.components).names

    @property
    def resid(self) -> pd.Series:
        """The residuals, net of all effects and factors; `augment` adds them to the data."""
        return self._estimate.panel.to_series(self._estimate.resid, "resid")

    @property
    def fittedvalues(self) -> pd.Series:
        """The response less the residuals."""
        panel = self._estimate.panel
        return panel.to_series(panel.y - self._estimate.resid, "fittedvalues")

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own estimates; NaN for a unit that has no regression of its own."""
        return self._by_unit(self._unit_estimates()[0])

    @property
    def unit_bse(self) -> pd.DataFrame:
        """The standard errors of ``unit_params``."""
        return self._by_unit(np.sqrt(np.einsum("nkk->nk", self._unit_estimates()[1])))

    def _unit_estimates(self) -> tuple[Floats, Floats]:
        estimate = self._estimate
        if estimate.unit_params is None or estimate.unit_cov is None:
            raise AttributeError(
                "This fit has no unit estimates; add | mean_group() to the formula."
            )
        return estimate.unit_params, estimate.unit_cov

    def _by_unit(self, values: Floats, columns: Iterable[str] | None = None) -> pd.DataFrame:
        names = list(self._estimate.names if columns is None else columns)
        return pd.DataFrame(values, index=self._estimate.panel.entities, columns=names, copy=True)

    def predict(self, data: Any = None) -> pd.Series:
        """Predict the response, with the estimated effects and factors.

        Parameters
        ----------
        data : DataFrame or path, optional
            New rows, with the unit, the period and the regressors' columns. Lags are read
            from these rows first, and then from the data of the fit.

        Returns
        -------
        Series
            One value for each row of ``data``, in its order and with its index; without
            ``data``, the fitted values. A value is missing, with a warning, where a regressor
            is missing or the sample does not determine it: for a new unit, period or category,
            outside a spline, or at a new value of a term that was dropped. For periods after
            the sample, see `forecast`.
        """
        if data is None:
            return self.fittedvalues
        frame = as_frame(data)
        variables, cells = self.model._design.extend(frame, repeats=True)
        values, notes = predict_cells(self._estimate, variables, cells, self.model._panel)
        if self._is_regression:
            notes = point_to_forecast(notes, self._estimate, variables, cells, values)
        announce(notes)
        return pd.Series(values, index=frame.index, name="predicted")

    def forecast(self, h: int = 1) -> pd.Series:
        """Forecast each unit's mean or quantile in the h periods after its last observation.

        Each horizon j has a direct regression, of y_i,t+j on the latest values of the terms that
        are known at t, the units' effects, and the fit's common component ξ_t + λ_i'f_t. The
        shocks after t stay in its error, so a quantile includes their risk. A bias correction
        does not change the forecasts.

        Returns
        -------
        Series
            The response as it is written, indexed by the unit and the period that is forecast.
            A value is missing, with a warning, where a unit lacks a predictor or is too short.

        Examples
        --------
        >>> import panelformula as pfm
        >>> formula = "log(sales) ~ lag(log(sales)) + log(price / cpi) | fe(entity, time)"
        >>> results = pfm.panel(formula, pfm.datasets.load("cigar")).fit()  # ends in 92
        >>> results.forecast(2).loc[1].index.tolist()
        [93, 94]
        """
        return self._forecasts(h)

    def _forecasts(self, h: int, only: pd.Index | None = None) -> pd.Series:
        table, notes = forecast_path(self._forecaster(), self.model._design, h, only)
        announce(notes)
        return table[self._estimate.tau or 0].rename("forecast")

    def _forecaster(self) -> Forecaster:
        if not self._is_regression:
            raise PanelError(
                "forecast() is for mean and quantile regressions. Keep only fe(), factors(), "
                "cce(), mean_group() and quantile() in the formula."
            )
        return Forecaster.of_mean(self.model._panel, (self.uncorrected or self)._estimate)

    def get_prediction(self, data: Any = None, *, weights: Any = None) -> PredictionResults:
        """Predict as `predict` does, with standard errors and intervals.

        The variance is x̃'Vx̃, where x̃ is what the effects leave of the regressors, plus that of
        the estimated effects and factors. That part allows for each unit's own variance and for
        AR(1) errors, as far as the fit's covariance does.

        Parameters
        ----------
        data : DataFrame or path, optional
            New rows; by default, the sample.
        weights : str or array, optional
            The rows' weights, for the interval of an observation. By default each row has its
            weight in the fit, or else its unit's mean weight.

        Returns
        -------
        PredictionResults
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> import panelformula as pfm
        >>> results = pfm.panel("inv ~ value | firm", pfm.datasets.load("grunfeld")).fit()
        >>> results.get_prediction().summary_frame().shape
        (200, 6)
        """
        self._require_regression("get_prediction")
        if self._is_penalised:
            raise PanelError("Penalised effects have no standard errors; call predict().")
        return predict_with_errors(self, data, weights)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Mapping[str, Any] | None = None
    ) -> MarginalEffects:
        """Return the marginal effect of each variable, through all the terms that hold it.

        After ``y ~ x + I(x**2) + x:z``, that of x is the mean of β₁ + 2β₂x + β₃z. A lag is a
        variable of its own, and a dummy or a category gets its change from the first level.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average over the sample, with any weights; or first set the continuous variables so.
        method : {"dydx", "dyex", "eydx", "eyex"}
            The derivative, a semi-elasticity or the elasticity, of the response as it is written.
        atexog : dict, optional
            Columns to hold at given values.

        Returns
        -------
        MarginalEffects
            With ``margeff``, ``margeff_se``, ``conf_int()``, ``summary()`` and ``summary_frame()``.

        Examples
        --------
        >>> import panelformula as pfm
        >>> model = pfm.panel("inv ~ value * capital | firm", pfm.datasets.load("grunfeld"))
        >>> list(model.fit().get_margeff().margeff.index)
        ['value', 'capital']
        """
        self._require_regression("get_margeff")
        design = self.model._design
        effects = marginal_effects(self._estimate, self._covariance, design, at, method, atexog)
        announce(effects._notes)
        return effects

    def _require_regression(self, method: str) -> None:
        if not self._is_regression:
            raise PanelError(
                f"{method}() is for mean and quantile regressions; see delta_method()."
            )

    def augment(self, data: Any) -> pd.DataFrame:
        """Return a copy of ``data``, in its order and index, with ``fittedvalues`` and ``resid``.

        Rows are matched to the fit by unit and period, and those outside its sample get NaN. For
        other values of the regressors, see `predict`.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.datasets.load("grunfeld")
        >>> results = pfm.panel("inv ~ lag(value) | fe(entity)", data, "firm", "year").fit()
        >>> int(results.augment(data)["resid"].isna().sum())
        10
        """
        columns, frame = (self.fittedvalues, self.resid), as_frame(data)
        places = match_rows(frame, self.model._design, self._estimate.panel)
        return frame.assign(**{own.name: np.append(own, np.nan)[places] for own in columns})

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table that prints, renders in Jupyter and exports to LaTeX.

        It names the estimator, the sample, the covariance and any correction, and gives
        intervals with coverage 1 − ``alpha``.
        """
        facts: dict[str, Any] = {"Formula": self.model.formula}
        facts |= sample_facts(self._estimate.panel) | self._facts()
        facts["Covariance"] = self._covariance.label
        table = self._coefficient_table(alpha)
        if self.uncorrected is not None:
            facts["Bias correction"] = self.correction
            table["uncorrected"] = self.uncorrected.params
        if not self.converged:
            facts["Converged"] = "NO"
        return Summary(self._heading(), facts, [self._shown(table), *self._tables()], self._notes())

    def for_maketables(self) -> MaketablesView:
        """Return a view with which ``maketables.ETable`` also shows the rows of effects."""
        return MaketablesView(self)

    def _refuse_second_correction(self) -> None:
        if self.correction is not None:
            raise PanelError(
                f"These results are corrected already ({self.correction}); start from "
                "results.uncorrected."
            )

    def _heading(self) -> str:
        return self.model._heading(self._estimate.robust_factors)

    def _facts(self) -> dict[str, Any]:
        """Return the family's own lines for the top of the summary."""
        return {}

    def _tables(self) -> list[pd.DataFrame]:
        """Return the family's own tables, which follow the coefficients."""
        return []

    def _notes(self) -> tuple[Note, ...]:
        return self._estimate.notes + self._covariance.notes
