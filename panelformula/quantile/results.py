"""Results of a quantile regression at one τ."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from panelformula.errors import PanelError
from panelformula.estimators.estimate import Estimate, Note
from panelformula.forecasting.direct import Forecaster
from panelformula.inference.iterated import ITERATED, choose_correction
from panelformula.inference.jackknife import jackknife_name
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arrays import Floats
from panelformula.quantile.cautions import corrected_tail_notes
from panelformula.quantile.estimator import QuantileEstimator
from panelformula.quantile.forecasts import forecaster_from_fits
from panelformula.quantile.inference import corrected_quantiles
from panelformula.quantile.solver import check_loss
from panelformula.results.diagnosed import ResidualTests
from panelformula.results.regression import RegressionResults


@dataclass(frozen=True, eq=False, repr=False)
class QuantileResults(ResidualTests, RegressionResults):
    """A fitted quantile regression; ``fittedvalues`` and ``predict`` give the τ-quantile.

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = "log(sales) ~ log(price / cpi) + log(ndi / cpi) | fe(entity) | quantile(0.27)"
    >>> results = pfm.panel(formula, pfm.datasets.load("cigar"), "state", "year").fit()
    >>> results.quantile, round(results.check_loss, 4), round(results.prsquared, 2)
    (0.27, 35.0541, 0.62)
    """

    _family: QuantileEstimator = field(kw_only=True)
    _is_regression = True

    @property
    def _is_penalised(self) -> bool:
        return bool(self._family.penalty)

    @property
    def _tested(self) -> Estimate:
        return self._testable()

    @property
    def quantile(self) -> float:
        """τ."""
        assert self._estimate.tau is not None
        return self._estimate.tau

    @property
    def check_loss(self) -> float:
        """Σ ρ_τ(u) = Σ u·(τ − 1(u < 0)) with any weights, but without smoothing or penalty."""
        return self._loss(self._estimate.resid)

    def _loss(self, resid: Floats) -> float:
        weights = self._estimate.panel.weights
        return check_loss(resid if weights is None else resid * weights, self.quantile)

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's (1999) pseudo-R²: 1 − ``check_loss`` over that of a constant."""
        panel = self._estimate.panel
        y, weights = (
            panel.y[panel.mask],
            None if panel.weights is None else panel.weights[panel.mask],
        )
        constant = np.quantile(y, self.quantile, method="inverted_cdf", weights=weights)
        total = self._loss((panel.y - constant) * panel.mask)
        return 1 - self.check_loss / total if total > 0 else np.nan

    def bias_corrected(self, method: str | None = None) -> Self:
        """Return results with the incidental-parameter bias removed.

        Parameters
        ----------
        method : {"iterated", "jackknife"}, optional
            The default is iterated in a dynamic model, and else the jackknife. The iterated
            correction solves θ = θ̂ − bias(θ), with the bias that the model's own dynamics imply.
            The jackknife is 2θ̂ − (θ̂₁ + θ̂₂)/2 over halves in time. With estimated factors it
            halves the units too: 3θ̂ − (θ̂₁ + θ̂₂)/2 − (θ̂₃ + θ̂₄)/2 (Chen, Shin and Zheng 2023,
            equation 16). Its covariance combines the fits' influence terms with the same weights;
            the paper keeps ``results.uncorrected.cov_params()``, which is too small.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.chen_shin_zheng()
        >>> results = pfm.panel("y ~ lag(y) + x1 + x2 | factors(2) | quantile(0.5)", data).fit()
        >>> results.bias_corrected("jackknife").correction
        'split-panel jackknife'
        """
        method, before = self._check_correction(method), [(self._estimate, self._covariance)]
        estimates, _, covariances = corrected_quantiles(
            before, method, self._family, self.model._panel
        )
        return self._with_correction(method, estimates[0], covariances[0])

    def _check_correction(self, method: str | None) -> str:
        self._refuse_second_correction()
        if method == "analytical":
            raise PanelError(
                'Quantile fits have no analytical correction; use "iterated" or "jackknife".'
            )
        return choose_correction(self._estimate, method, ["jackknife"])

    def _with_correction(self, method: str, estimate: Estimate, covariance: Covariance) -> Self:
        name = method if method == ITERATED else jackknife_name(estimate)
        estimate = replace(estimate, notes=estimate.notes + corrected_tail_notes(estimate))
        return self._after_correction(name, estimate, covariance)

    def _forecaster(self, *others: QuantileResults) -> Forecaster:
        """Return the forecaster of this quantile, and of any higher ones of the same fit."""
        fits = [fit._original for fit in (self, *others)]
        has_own_factors = getattr(self.model, "_method", None) == "quantile"
        return forecaster_from_fits(self.model._panel, self._family, fits, has_own_factors)

    def _model_facts(self) -> dict[str, Any]:
        """Return the lines that every quantile of the fit shares."""
        facts, family = super()._facts(), self._family
        if family.penalty is not None:
            facts["Penalty on effects"] = f"{family.penalty:g}"
        if family.noncrossing:
            facts["Constraint"] = "fitted quantiles do not cross in the sample"
        return facts

    def _facts(self) -> dict[str, Any]:
        fit = {"Quantile": f"{self.quantile:g}", "Pseudo R-squared": f"{self.prsquared:.4f}"}
        return self._model_facts() | fit

    def _notes(self) -> tuple[Note, ...]:
        estimate, notes = self._estimate, super()._notes()
        is_jackknifed = self.correction not in (None, ITERATED)
        if is_jackknifed and self.cov_type != "bootstrap" and not estimate.mean_group:
            text = (
                "The standard errors combine the influence terms of the full fit and its halves; "
                "those of the full fit alone are too small for the corrected estimate."
            )
            return (*notes, Note(text))
        return notes
