"""Results of a quantile regression at several τ."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from panelformula.calibration.check import CalibrationCheck
from panelformula.data.columns import as_frame
from panelformula.data.panel import INTERCEPT
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import PanelError
from panelformula.forecasting.path import forecast_path
from panelformula.formula.term_names import TermNames
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arrays import Floats
from panelformula.quantile.by_quantile import (
    ByQuantile,
    MultiQuantileDerived,
    MultiQuantileLongRun,
)
from panelformula.quantile.cautions import missing_effect_notes
from panelformula.quantile.inference import (
    corrected_quantiles,
    joint_names,
    stacked_covariance,
)
from panelformula.quantile.results import QuantileResults
from panelformula.report.summary import Summary, sample_facts
from panelformula.results.advice import Diagnosis
from panelformula.results.base import Model, announce
from panelformula.results.coefficients import (
    Coefficients,
    DerivedResults,
    hotelling_test,
    name_expressions,
)
from panelformula.results.diagnosed import joint_cross_dependence, joint_diagnose
from panelformula.results.predictions import PredictionResults


@dataclass(frozen=True, eq=False, repr=False)
class _Stacked(Coefficients):
    """Every quantile's coefficients as one vector, for restrictions across quantiles."""

    _results: MultiQuantileResults

    def _coefficients(self) -> tuple[tuple[str, ...], Floats, Covariance]:
        fits = self._results._fits
        estimates = [fit._estimate for fit in fits]
        covariance = stacked_covariance([fit._covariance for fit in fits], self._results._matrix)
        return joint_names(estimates), np.concatenate([e.params for e in estimates]), covariance

    def _term_names(self) -> TermNames:
        own = [(fit, fit._term_names().shown) for fit in self._results._fits]
        return TermNames.showing(
            {
                f"{k}[{fit.quantile:g}]": f"{v}[{fit.quantile:g}]"
                for fit, s in own
                for k, v in s.items()
            }
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        return self._results.summary(alpha)


@dataclass(frozen=True, eq=False, repr=False)
class MultiQuantileResults(ByQuantile[QuantileResults], CalibrationCheck):
    """A regression fitted at several quantiles; ``results[0.5]`` holds one quantile's results.

    Attributes
    ----------
    quantiles : tuple of float
    params, bse, tvalues, pvalues : DataFrame
        A row for each term and a column for each quantile.
    resid, fittedvalues : DataFrame
        Indexed by (entity, time), with a column for each quantile. To have them beside the data,
        use `augment`.

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = "log(sales) ~ log(price / cpi) + log(ndi / cpi) | fe(entity) | quantile(.27, .83)"
    >>> results = pfm.panel(formula, pfm.datasets.load("cigar"), "state", "year").fit()
    >>> results.params.shape, round(results[0.27].check_loss, 4)
    ((2, 2), 35.0541)
    """

    _matrix: Floats
    #: For a bias-corrected fit: the results before the correction.
    uncorrected: MultiQuantileResults | None = None

    @property
    def _fits(self) -> list[QuantileResults]:
        return list(self._parts.values())

    def _row(self, name: str) -> pd.Series:
        values = [getattr(fit, name) for fit in self._fits]
        return pd.Series(values, index=pd.Index(self.quantiles, name="quantile"), name=name)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._fits[0].model

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return self._fits[0].nobs

    @property
    def n_entities(self) -> int:
        """N, the number of entities used."""
        return self._fits[0].n_entities

    @property
    def n_periods(self) -> int:
        """T, the number of periods used."""
        return self._fits[0].n_periods

    @property
    def cov_type(self) -> str:
        """The name of the covariance estimator."""
        return self._fits[0].cov_type

    @property
    def correction(self) -> str | None:
        """The name of the bias correction, if there is one."""
        return self._fits[0].correction

    @property
    def converged(self) -> bool:
        """Whether every quantile's fit met its tolerance."""
        return all(fit.converged for fit in self._fits)

    @property
    def n_factors(self) -> pd.Series:
        """Each quantile's number of estimated factors."""
        return self._row("n_factors")

    @property
    def factor_strength(self) -> pd.DataFrame:
        """How much each factor explains and how many units carry it, by (quantile, factor)."""
        tables = {tau: fit.factor_strength for tau, fit in self._parts.items() if fit.n_factors}
        if not tables:
            raise AttributeError("This fit has no estimated factors; they come with factors(r).")
        return pd.concat(tables, names=["quantile", "factor"])

    @property
    def prsquared(self) -> pd.Series:
        """Each quantile's pseudo-R²."""
        return self._row("prsquared")

    @property
    def llf(self) -> pd.Series:
        """Each quantile's asymmetric Laplace log-likelihood."""
        return self._row("llf")

    @property
    def aic(self) -> pd.Series:
        """Each quantile's Akaike criterion."""
        return self._row("aic")

    @property
    def bic(self) -> pd.Series:
        """Each quantile's Schwarz criterion."""
        return self._row("bic")

    @property
    def resid(self) -> pd.DataFrame:
        """The residuals, net of all effects and factors; `augment` adds them to the data."""
        return self._columns("resid")

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted quantiles."""
        return self._columns("fittedvalues")

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance of all the estimates, labelled by (quantile, term)."""
        index = self.conf_int().index
        return pd.DataFrame(self._matrix, index=index, columns=index, copy=True)

    def predict(self, data: Any = None) -> pd.DataFrame:
        """Predict each quantile, in a column of its own; see `PanelResults.predict`."""
        columns = [fit.predict(data) for fit in self._fits]
        labels = pd.Index(self.quantiles, name="quantile")
        if data is None:
            return pd.concat(columns, axis=1).set_axis(labels, axis=1)
        return pd.DataFrame(np.column_stack(columns), index=columns[0].index, columns=labels)

    def forecast(self, h: int = 1) -> pd.DataFrame:
        """Forecast each quantile, sorted so that they never cross; see `PanelResults.forecast`."""
        return self._forecasts(h)

    def _forecasts(self, h: int, only: pd.Index | None = None) -> pd.DataFrame:
        first, *others = self._fits
        table, notes = forecast_path(first._forecaster(*others), self.model._design, h, only)
        announce(notes)
        return table

    def get_prediction(self, data: Any = None, *, weights: Any = None) -> PredictionResults:
        """Predict with standard errors, by (quantile, row); see `PanelResults.get_prediction`."""
        parts = {tau: fit.get_prediction(data, weights=weights) for tau, fit in self._parts.items()}
        return PredictionResults.stack(parts)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Mapping[str, Any] | None = None
    ) -> MultiQuantileDerived:
        """Return each quantile's marginal effects; see `PanelResults.get_margeff`."""
        parts = {tau: fit.get_margeff(at, method, atexog) for tau, fit in self._parts.items()}
        return MultiQuantileDerived(parts)

    def augment(self, data: Any) -> pd.DataFrame:
        """Return a copy of ``data`` with ``fittedvalues[0.5]``, ``resid[0.5]`` and so on."""
        frame = as_frame(data)
        tables = {tau: fit.augment(frame) for tau, fit in self._parts.items()}
        columns = {
            f"{name}[{tau:g}]": table[name].to_numpy()
            for name in ("fittedvalues", "resid")
            for tau, table in tables.items()
        }
        return frame.assign(**columns)

    def t_test(self, r_matrix: Any) -> Any:
        """Test restrictions one at a time; coefficients are named as in ``"x[0.9] = x[0.1]"``."""
        return _Stacked(self).t_test(r_matrix)

    def wald_test(self, r_matrix: Any, use_f: bool | None = None) -> Any:
        """Test restrictions jointly; coefficients are named as in ``"x[0.9] = x[0.1]"``."""
        return _Stacked(self).wald_test(r_matrix, use_f)

    def f_test(self, r_matrix: Any) -> Any:
        """Test restrictions jointly by the F statistic; see `wald_test`."""
        return self.wald_test(r_matrix, use_f=True)

    def delta_method(
        self, expression: str | Sequence[str] | Mapping[str, str]
    ) -> DerivedResults | MultiQuantileDerived:
        """Estimate a function of the coefficients; see `QuantileResults.delta_method`.

        With plain names it is estimated at each quantile. Names as in ``"x[0.9] / x[0.1]"``
        give one function across the quantiles.
        """
        stacked = _Stacked(self)
        texts, names = name_expressions(expression).values(), stacked._term_names()
        if any(map(names.occur_in, texts)):
            return stacked.delta_method(expression)
        parts = {tau: fit.delta_method(expression) for tau, fit in self._parts.items()}
        return MultiQuantileDerived(parts)

    def test_equal_slopes(self, terms: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test that the slopes are the same at every quantile (Koenker and Bassett 1982).

        W = d'V⁻¹d, where d holds the q differences between neighbouring quantiles. With
        ``small_sample`` and ν degrees of freedom, W(ν − q + 1)/(νq) is referred to
        F(q, ν − q + 1), which allows for the noise in V; otherwise W is referred to χ²(q).

        Parameters
        ----------
        terms : str or sequence of str, optional
            The slopes to compare; by default, all but the intercept.

        Examples
        --------
        >>> import panelformula as pfm
        >>> formula = "log(sales) ~ log(price / cpi) | fe(entity) | quantile(0.25, 0.5, 0.75)"
        >>> results = pfm.panel(formula, pfm.datasets.load("cigar"), "state", "year").fit()
        >>> results.test_equal_slopes().df
        2
        """
        shared = list(self.params.dropna().index)
        chosen = [name for name in shared if name != INTERCEPT]
        if terms is not None:
            listed = terms if isinstance(terms, list | tuple) else [terms]
            known = TermNames(shared, self._fits[0]._estimate.panel.terms)
            chosen = list(dict.fromkeys(known.find(name, "A term") for name in listed))
        if not chosen:
            raise PanelError("test_equal_slopes() needs a slope to compare; add a regressor.")
        names, params, covariance = _Stacked(self)._coefficients()
        places = [[names.index(f"{name}[{tau:g}]") for name in chosen] for tau in self.quantiles]
        rows = np.diff(np.eye(len(names))[places], axis=0).reshape(-1, len(names))
        statistic, distribution, pvalue = hotelling_test(rows @ params, covariance.combined(rows))
        count = len(rows)
        notes = [note for fit in self._fits for note in missing_effect_notes(fit._estimate)]
        announce(notes)
        return HypothesisTest(
            title="Wald test of equal slopes across quantiles",
            method="equal-slopes",
            statistic=statistic,
            pvalue=float(pvalue),
            null=f"the same slope at τ = {self._listed} for {', '.join(chosen)}",
            alternative="a slope varies with the quantile",
            distribution=distribution,
            details={"df": count},
            notes=tuple(dict.fromkeys(note.text for note in notes)),
            _warnings=tuple(note.text for note in notes if note.category is not None),
        )

    def test_cross_dependence(self, method: str | None = None, **options: Any) -> HypothesisTest:
        """Test for cross-sectional dependence at all the quantiles together.

        The portmanteau statistic is the mean of the quantiles' own, which are in ``table``
        (Demetrescu, Hosseinkouchack and Rodrigues 2022, equation 7). The arguments are those
        of one quantile's ``test_cross_dependence``.
        """
        return joint_cross_dependence(self._fits, method, **options)

    def diagnose(self, alpha: float = 0.05) -> Diagnosis:
        """Run the tests that apply, and say what they suggest."""
        return joint_diagnose(self._fits, alpha)

    def bias_corrected(self, method: str | None = None) -> Self:
        """Correct every quantile, on the same halves; see `QuantileResults.bias_corrected`."""
        method = self._fits[0]._check_correction(method)
        before = [(fit._estimate, fit._covariance) for fit in self._fits]
        estimates, matrix, covariances = corrected_quantiles(
            before, method, self._fits[0]._family, self.model._panel
        )
        fits = {
            fit.quantile: fit._with_correction(method, estimate, covariance)
            for fit, estimate, covariance in zip(self._fits, estimates, covariances, strict=True)
        }
        return type(self)(fits, matrix, self)

    def long_run(self, method: str | None = None) -> MultiQuantileLongRun:
        """Return each quantile's long-run effects; see `QuantileResults.long_run`."""
        return MultiQuantileLongRun({tau: fit.long_run(method) for tau, fit in self._parts.items()})

    @property
    def _listed(self) -> str:
        return ", ".join(f"{tau:g}" for tau in self.quantiles)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table that prints, renders in Jupyter and exports to LaTeX."""
        first = self._fits[0]
        facts: dict[str, Any] = {"Formula": self.model.formula}
        facts |= sample_facts(first._estimate.panel) | first._model_facts()
        if self.n_factors.nunique() > 1:
            facts["Factors"] = ", ".join(map(str, self.n_factors))
        facts["Quantiles"] = self._listed
        facts["Pseudo R-squared"] = ", ".join(f"{value:.4f}" for value in self.prsquared)
        facts["Covariance"] = first._covariance.label
        tables = {tau: fit._coefficient_table(alpha) for tau, fit in self._parts.items()}
        if self.uncorrected is not None:
            facts["Bias correction"] = self.correction
            for tau, table in tables.items():
                table["uncorrected"] = self.uncorrected[tau].params
        if not self.converged:
            facts["Converged"] = "NO"
        notes = [note for fit in self._fits for note in fit._notes()]
        shown = {tau: self[tau]._shown(table) for tau, table in tables.items()}
        strengths = {tau: own for tau, fit in self._parts.items() for own in fit._tables()}
        return Summary(first._heading(), facts, [shown, strengths], notes)
