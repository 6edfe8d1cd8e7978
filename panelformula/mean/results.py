"""Results of mean regressions."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from panelformula.data.panel import INTERCEPT
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import InferenceWarning, PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note
from panelformula.estimators.least_squares import unit_fits
from panelformula.forecasting.direct import Forecaster
from panelformula.inference.covariance import estimate_covariance
from panelformula.inference.dynamic_bias import group_obstacle
from panelformula.inference.iterated import choose_correction, fit_and_correct
from panelformula.inference.long_run import MEANS_OF_RATIOS, LongRunEffects
from panelformula.inference.options import CovarianceOptions
from panelformula.mean import specification
from panelformula.mean.analytical_bias import (
    analytically_corrected,
    correct_analytically,
    correct_dynamic_mean,
    default_feedback_lags,
)
from panelformula.mean.mean_groups import refuse_pooled_forecast, with_pseudo_values
from panelformula.mean.partly_pooled import jackknife_partly_pooled
from panelformula.mean.robust_mean import robust_mean, with_robust_mean
from panelformula.mean.weak_factors import WEAK_FACTORS, debias
from panelformula.numerics.arguments import check_choice, check_integer
from panelformula.numerics.arrays import Floats
from panelformula.numerics.projection import orthonormalise
from panelformula.results.diagnosed import ResidualTests, noting_weights
from panelformula.results.regression import RegressionResults


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresResults(ResidualTests, RegressionResults):
    """A fitted mean regression: pooled, fixed effects, mean group, CCE or factors."""

    #: The estimator's name, where it is not the model's own: `pretest` may switch it.
    _title: str | None = None
    _is_regression = True

    @property
    def _pool(self) -> tuple[str, ...]:
        return getattr(self.model, "_pool", ())

    @property
    def _has_robust_mean(self) -> bool:
        return getattr(self.model, "_robust_mean", False)

    @property
    def _tested(self) -> Estimate:
        return self._testable()

    def _unit_estimates(self) -> tuple[Floats, Floats]:
        if self._estimate.mean_group:
            return super()._unit_estimates()
        fits = unit_fits(self._original)
        return fits.params, fits.cov

    @property
    def ssr(self) -> float:
        """The sum of squared residuals, each times its weight if there are weights."""
        return self._sum_of_squares(self._estimate.resid)

    def _sum_of_squares(self, values: Floats) -> float:
        weights = self._estimate.panel.weights
        return float(np.vdot(values, values if weights is None else values * weights))

    @property
    def _is_centred(self) -> bool:
        """Whether the model holds a constant, if only as a sum of dummies."""
        if self.effects or INTERCEPT in self._estimate.names:
            return True
        panel = self._estimate.panel
        columns = orthonormalise(panel.x[:, panel.mask].T)[0]
        return bool(np.sum(columns.sum(axis=0) ** 2) > panel.nobs * (1 - 1e-12))

    @property
    def rsquared(self) -> float:
        """The share of the response's variation that the whole fit explains.

        As in statsmodels, the variation is about zero if the model holds no constant.
        """
        panel = self._estimate.panel
        mean = panel.weighted(panel.y).sum() / panel.nobs
        return self._explained(panel.y - mean * self._is_centred * panel.mask)

    @property
    def rsquared_adj(self) -> float:
        """``rsquared``, adjusted for all parameters, effects and factors included."""
        return 1 - (1 - self.rsquared) * (self.nobs - self._is_centred) / self.df_resid

    @property
    def rsquared_within(self) -> float:
        """The share that the regressors explain of what the effects and factors leave."""
        panel, parts = self._estimate.panel, self._estimate.components
        if not self.effects and self._estimate.shocks == "none":
            return self.rsquared
        factors = None if self._estimate.shocks == "none" else parts.factors
        return self._explained(Effects.of(parts).remove([panel.y], panel, factors).resid)

    def _explained(self, variation: Floats) -> float:
        total = self._sum_of_squares(variation)
        return 1 - self.ssr / total if total > 0 else np.nan

    def _facts(self) -> dict[str, Any]:
        fit = f"{self.rsquared:.4f} (adjusted {self.rsquared_adj:.4f}"
        within = self.rsquared_within
        fit += f", within {within:.4f})"
        if within < 0 and self.correction is not None:
            fit += "; within is negative because corrected slopes do not minimise the residuals"
        return super()._facts() | {"R-squared": fit}

    def _heading(self) -> str:
        return self._title or super()._heading()

    def bias_corrected(self, method: str | None = None, *, bandwidth: int | None = None) -> Self:
        """Return results with the incidental-parameter bias removed.

        Parameters
        ----------
        method : {"iterated", "analytical", "jackknife", "weak-factors"}, optional
            The default is iterated in a dynamic model. Otherwise it is analytical for pooled
            fits with least-squares factors, and else the jackknife. The iterated correction
            solves β = β̂ − bias(β), with the bias that the model's own dynamics imply (Dhaene
            and Jochmans 2016; De Vos and Everaert 2021). The analytical correction is
            β̂ − B/N − C/T (Kapetanios, Serlenga and Shin 2023, section 9), with Moon and
            Weidner's (2017) term for predetermined regressors. The jackknife is
            2β̂ − (β̂₁ + β̂₂)/2 over halves in time (Dhaene and Jochmans 2015); with factors it
            halves the units too. "weak-factors" gives the estimate and the wider intervals of
            Armstrong, Weidner and Zeleneev (2024), which hold however weak the factors are.
        bandwidth : int, optional
            The last lag in Moon and Weidner's term. The default is ⌈T^(1/3)⌉ + 1 if a lagged
            dependent variable is a regressor, and else 0; give it for other feedback.

        Examples
        --------
        >>> import panelformula as pfm
        >>> formula = "log(gsp / emp) ~ log(pc / emp) - 1 | factors(2)"
        >>> results = pfm.panel(formula, pfm.datasets.load("produc"), "state", "year").fit()
        >>> results.bias_corrected().params.round(4).to_dict()
        {'log(pc / emp)': 0.1065}
        """
        self._refuse_second_correction()
        estimate, options = self._estimate, self._covariance.options
        has_formula = not estimate.mean_group and estimate.shocks != "cce"
        others = ["jackknife", "analytical"]
        if self._pool:
            method = check_choice("With pool=, method", method or "jackknife", ("jackknife",))
        if has_formula and estimate.shocks == "factors":
            if bandwidth is not None or not (estimate.robust_factors or group_obstacle(estimate)):
                others.reverse()
            method = method or (None if bandwidth is None else "analytical")
        method = choose_correction(estimate, method, [*others, WEAK_FACTORS])
        if method != "analytical":
            if bandwidth is not None:
                raise PanelError(f'bandwidth= goes with method="analytical", not {method!r}.')
            if method == WEAK_FACTORS:
                return self._robust_to_weak_factors()
            # These two have no form in terms of the combined influence terms.
            nearest = {"unadjusted": "robust", "nonparametric": "clustered"}
            if not estimate.mean_group:
                options = replace(options, cov_type=nearest.get(options.cov_type, options.cov_type))
            if method == "jackknife":
                return self._jackknifed(options)
            both = functools.partial(
                fit_and_correct, estimator=self._estimator, correction=correct_dynamic_mean
            )
            return self._corrected(method, correct_dynamic_mean(estimate), both, options)
        if not has_formula:
            raise PanelError(
                'CCE and mean-group fits have no analytical correction; use "jackknife".'
            )
        lags = default_feedback_lags(estimate.panel) if bandwidth is None else bandwidth
        corrected = correct_analytically(estimate, check_integer("bandwidth", lags))
        if (np.abs(corrected.params - estimate.params) > self.bse.to_numpy()).any():
            text = (
                "The correction exceeds a standard error. It removes only the leading bias, so "
                'these intervals can cover too rarely; compare method="jackknife".'
            )
            corrected = replace(corrected, notes=(*corrected.notes, Note(text, InferenceWarning)))
        refit = functools.partial(analytically_corrected, estimator=self._estimator, lags=lags)
        name = f"analytical, with feedback up to lag {lags}" if lags else "analytical"
        return self._corrected(name, corrected, refit, options)

    def _jackknifed(self, options: CovarianceOptions) -> Self:
        if not self._pool:
            return super()._jackknifed(options)
        correction = functools.partial(jackknife_partly_pooled, estimator=self._estimator)
        both = functools.partial(fit_and_correct, estimator=self._estimator, correction=correction)
        return self._corrected("half-panel jackknife", correction(self._estimate), both, options)

    def _corrected(
        self, name: str, estimate: Estimate, refit: Estimator, options: CovarianceOptions
    ) -> Self:
        if self._has_robust_mean:
            estimate = with_robust_mean(estimate)
            refit = functools.partial(fit_and_correct, estimator=refit, correction=with_robust_mean)
        return super()._corrected(name, estimate, refit, options)

    def _for_covariance(self, estimate: Estimate) -> Estimate:
        two_step = getattr(self.model, "_augmented", False) and self._covariance.options.is_default
        return with_pseudo_values(estimate, self._has_robust_mean, bool(two_step))

    def _average(self, values: Floats) -> tuple[Floats, Floats]:
        if self._has_robust_mean:
            return robust_mean(values, self._estimate.panel.unit_shares)
        return super()._average(values)

    def _mean_group_long_run(self, method: str | None) -> LongRunEffects:
        if self._pool:
            method = check_choice("With pool=, method", method or "plug-in", ("plug-in",))
        effects = super()._mean_group_long_run(method)
        if self._has_robust_mean and effects.unit_params is not None:
            robust = f"Outlier-robust {MEANS_OF_RATIOS.lower()}"
            notes = (
                replace(own, text=own.text.replace(MEANS_OF_RATIOS, robust))
                for own in effects.notes
            )
            return replace(effects, notes=tuple(notes))
        return effects

    def _forecaster(self) -> Forecaster:
        refuse_pooled_forecast(self._pool)
        return super()._forecaster()

    def _robust_to_weak_factors(self) -> Self:
        (estimate, bounds), options = debias(self._estimate), self._covariance.options
        if options.cov_type not in ("robust", "clustered", "driscoll-kraay"):
            options = replace(options, cov_type="clustered", replications=None)
        covariance = estimate_covariance(estimate, options, self._estimator, self.model._panel)
        results = self._after_correction(
            "robust to weak factors", estimate, replace(covariance, worst_bias=bounds)
        )
        return replace(results, _correction_options={"method": WEAK_FACTORS})

    def test_loadings_correlation(
        self, cov_type: str | None = None, *, n_factors: int | str | None = None
    ) -> HypothesisTest:
        """Test whether two-way fixed effects are consistent in spite of common factors.

        H = d'V⁻¹d, where d is the difference between the two-way estimate and the
        bias-corrected one with factors (Kapetanios, Serlenga and Shin 2023).

        Parameters
        ----------
        cov_type : {"jackknife", "clustered", "nonparametric"}, optional
            How V is estimated. "clustered" and "nonparametric" are as published. The default has
            the clustered statistic, with a p-value from a jackknife over groups of units, whose
            size is more accurate on real panels.
        n_factors : int or "auto", optional
            After a two-way fit: the factors of the rival, which has no intercept or effects.
            The default is "auto", and with the jackknife the rival then keeps both effects and at
            least one factor. A fit with factors is its own rival.

        Examples
        --------
        >>> import panelformula as pfm
        >>> formula = "log(gsp / emp) ~ log(pc / emp) - 1 | factors(2)"
        >>> results = pfm.panel(formula, pfm.datasets.load("produc"), "state", "year").fit()
        >>> round(results.test_loadings_correlation().statistic, 4)
        1.4766
        """
        return noting_weights(
            self, specification.loadings_correlation(self._unweighted, cov_type, n_factors)
        )

    def pretest(
        self,
        cov_type: str = "clustered",
        *,
        alpha: float = 0.05,
        n_factors: int | str | None = None,
    ) -> Self:
        """Return the two-way fit, or the corrected fit with factors if the test rejects it.

        This is the pretest estimator of Kapetanios, Serlenga and Shin (2023, section 4.5), with
        `test_loadings_correlation` as the test. Its standard errors ignore the choice.

        Parameters
        ----------
        cov_type : {"clustered", "nonparametric", "jackknife"}
            The first two give the published test, which rejects too often on real panels, and
            warns if it rejects. "jackknife" gives the default of `test_loadings_correlation`.
        alpha : float
            The significance level of the test.
        n_factors : int or "auto", optional
            As in `test_loadings_correlation`.
        """
        return specification.pretest(self, cov_type, alpha, n_factors)

    def test_additive_effects(
        self, method: str | None = None, *, n_factors: int | str | None = None
    ) -> HypothesisTest:
        """Test additive against interactive effects, by comparing slopes.

        Parameters
        ----------
        method : {"jackknife", "westerlund", "bai"}, optional
            Westerlund (2019) sets two-way fixed effects against pooled CCE. The default
            has its statistic, and a p-value from a jackknife over groups of units. Bai's
            (2009) test sets them against the fit with factors; it is often undefined, and warns.
        n_factors : int or "auto", optional
            For Bai's test, as in `test_loadings_correlation`.

        Examples
        --------
        >>> import panelformula as pfm
        >>> formula = "log(gsp / emp) ~ log(pc / emp) | fe(entity, time)"
        >>> results = pfm.panel(formula, pfm.datasets.load("produc"), "state", "year").fit()
        >>> results.test_additive_effects("westerlund").distribution
        'chi2(1)'
        """
        return noting_weights(
            self, specification.additive_effects(self._unweighted, method, n_factors)
        )
