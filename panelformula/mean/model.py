"""Mean regressions: additive effects, cross-section averages and estimated factors."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from panelformula.estimators.cce import cce_effects, fit_cce
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimator
from panelformula.estimators.factor_count import FactorChoice, check_factor_options, choose_factors
from panelformula.estimators.interactive import (
    MAX_ITER,
    fit_interactive,
    fit_interactive_mean_group,
    pooled_effects,
)
from panelformula.estimators.least_squares import fit_mean_group, fit_pooled
from panelformula.inference.covariance import COV_TYPES, CovarianceOptions, estimate_covariance
from panelformula.mean.results import LeastSquaresResults
from panelformula.numerics.arguments import check_flag, check_integer
from panelformula.results.model import Endog, Exog, PanelModel


class _MeanRegression(PanelModel):
    """The options and the ``fit`` that the three mean regressions share."""

    _pooled_default = "clustered"

    def __init__(
        self, endog: Endog, exog: Exog, effects: Effects, mean_group: bool, **data_options: Any
    ) -> None:
        self._effects, self._mean_group = effects, check_flag("mean_group", mean_group)
        super().__init__(endog, exog, **data_options)
        if mean_group and effects.time:
            self._effects = pooled_effects(self._panel, effects)

    @abstractmethod
    def _bind(self, max_iter: int) -> tuple[Estimator, FactorChoice | None]:
        """Return the estimator with its options bound, and how its factors were counted."""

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
        max_iter: int = MAX_ITER,
    ) -> LeastSquaresResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : str, optional
            "unadjusted", "robust", "clustered", "driscoll-kraay", "nonparametric" or
            "bootstrap". The default is clustered, or nonparametric for CCE and mean groups.
            Mean groups take the last two only.
        small_sample : bool
            Apply the small-sample factor and use the t distribution.
        cluster : {"entity", "time", "both"}, optional
            For the clustered covariance; the default is by entity.
        bandwidth : int, optional
            The last lag of Driscoll-Kraay; the default is ⌊4(T/100)^(2/9)⌋.
        replications : int, optional
            Bootstrap draws of whole units; the default is 199.
        seed : int
            Seeds the bootstrap, and the jackknife's split of the units.
        n_jobs : int, optional
            Workers for the bootstrap. They do not change the numbers.
        max_iter : int
            The limit on Newton steps from each start, with factors.
        """
        allowed = ("nonparametric", "bootstrap") if self._mean_group else COV_TYPES
        default = "nonparametric" if self._mean_group else self._pooled_default
        options = CovarianceOptions(
            cov_type or ("clustered" if cluster else default),
            small_sample, cluster, bandwidth, replications, seed, n_jobs,
        ).checked(allowed, "a mean group", self._panel)  # fmt: skip
        estimator, choice = self._bind(check_integer("max_iter", max_iter, minimum=1))
        estimate = estimator(self._panel)
        if choice is not None:
            estimate = replace(estimate, notes=choice.notes + estimate.notes)
        covariance = estimate_covariance(estimate, options, estimator, self._panel)
        return self._deliver(
            LeastSquaresResults(self, estimate, covariance, _estimator=estimator, _choice=choice)
        )


class LeastSquares(_MeanRegression):
    """Pooled least squares, fixed effects, or their mean group.

    The model is y_it = x_it'β + α_i + δ_i·t + ξ_t + e_it, with the effects that are asked for.
    With ``mean_group`` each unit has its own β_i, and the estimate is their average (Pesaran
    and Smith 1995).

    Parameters
    ----------
    endog, exog, intercept, freq
        See `PanelModel`.
    effects : sequence of {"entity", "time", "trend"}
        The additive effects, which absorb the intercept.
    mean_group : bool
        Fit unit by unit, and average.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.datasets.load("grunfeld").set_index(["firm", "year"])
    >>> model = pfm.LeastSquares(data["inv"], data[["value", "capital"]], effects=["entity"])
    >>> model.fit().params.round(4).to_dict()
    {'value': 0.1101, 'capital': 0.3101}
    """

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        effects: str | Sequence[str] = (),
        mean_group: bool = False,
        **data_options: Any,
    ) -> None:
        super().__init__(endog, exog, Effects.named(effects), mean_group, **data_options)

    @property
    def title(self) -> str:
        """The estimator's name."""
        if self._mean_group:
            return "Mean group (Pesaran and Smith 1995)"
        return "Fixed effects" if self._effects else "Pooled least squares"

    def _bind(self, max_iter: int) -> tuple[Estimator, None]:
        fit = fit_mean_group if self._mean_group else fit_pooled
        return functools.partial(fit, effects=self._effects), None


class CommonCorrelatedEffects(_MeanRegression):
    """Pesaran's (2006) common correlated effects, pooled or mean group.

    The model is y_it = x_it'β + α_i + c_i'z̄_t + e_it, where z̄_t holds the cross-section
    averages of the response and the regressors, and their lags (Chudik and Pesaran 2015). A
    regressor that is the same for all units joins z̄_t.

    Parameters
    ----------
    endog, exog, intercept, freq
        See `PanelModel`.
    lags : int, optional
        Lags of the averages: by default 0, or ⌊T^(1/3)⌋ if the response's lag is a regressor.
    effects : sequence of {"entity", "trend"}
        Entity effects are always included.
    mean_group : bool
        Fit unit by unit, and average.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.datasets.load("grunfeld").set_index(["firm", "year"])
    >>> results = pfm.CommonCorrelatedEffects(data["inv"], data[["value"]]).fit()
    >>> list(results.factors.columns)
    ['mean(inv)', 'mean(value)']
    """

    _pooled_default = "nonparametric"

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        lags: int | None = None,
        effects: str | Sequence[str] = (),
        mean_group: bool = False,
        **data_options: Any,
    ) -> None:
        self._lags = None if lags is None else check_integer("lags", lags)
        super().__init__(endog, exog, cce_effects(effects), mean_group, **data_options)

    @property
    def title(self) -> str:
        """The estimator's name."""
        kind = "mean group" if self._mean_group else "pooled"
        return f"Common correlated effects, {kind} (Pesaran 2006)"

    def _bind(self, max_iter: int) -> tuple[Estimator, None]:
        return functools.partial(
            fit_cce, effects=self._effects, lags=self._lags, mean_group=self._mean_group
        ), None


class InteractiveEffects(_MeanRegression):
    """Least squares with estimated factors (Bai 2009).

    Minimises Σ (y_it − x_it'β − λ_i'f_t)² over β, the loadings and the factors, beside any
    additive effects, by Newton's method from several starts. Missing cells are left out of
    the sum, not filled in.

    Parameters
    ----------
    endog, exog, intercept, freq
        See `PanelModel`.
    n_factors : int or "auto"
        The number of factors.
    criterion : str, optional
        For "auto": "ic1" (the default), "ic2", "ic3", "pc1", "pc2", "pc3" or "bic3" (Bai and
        Ng 2002); "eigenvalue-ratio" or "growth-ratio" (Ahn and Horenstein 2013).
    max_factors : int, optional
        For "auto": the largest candidate, by default 8 or a third of min(N, T).
    effects : sequence of {"entity", "time", "trend"}
        The additive effects.
    mean_group : bool
        Average the units' slopes, given the factors of the pooled fit.

    Examples
    --------
    >>> import numpy as np
    >>> import panelformula as pfm
    >>> data = np.log(pfm.datasets.load("produc").set_index(["state", "year"])[["gsp", "emp"]])
    >>> pfm.InteractiveEffects(data["gsp"], data[["emp"]], n_factors=2).fit().factors.shape
    (17, 2)
    """

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        n_factors: int | str = "auto",
        criterion: str | None = None,
        max_factors: int | None = None,
        effects: str | Sequence[str] = (),
        mean_group: bool = False,
        **data_options: Any,
    ) -> None:
        check_factor_options(n_factors, criterion, max_factors)
        self._n_factors, self._criterion, self._max_factors = n_factors, criterion, max_factors
        super().__init__(endog, exog, Effects.named(effects), mean_group, **data_options)

    @property
    def title(self) -> str:
        """The estimator's name."""
        return f"Interactive effects{', mean group' if self._mean_group else ''} (Bai 2009)"

    def _bind(self, max_iter: int) -> tuple[Estimator, FactorChoice | None]:
        count, choice = self._n_factors, None
        if isinstance(count, str):
            effects = (
                pooled_effects(self._panel, self._effects) if self._mean_group else self._effects
            )
            choice = choose_factors(
                self._panel, effects, self._criterion, self._max_factors, max_iter
            )
            count = choice.n_factors
        fit = fit_interactive_mean_group if self._mean_group else fit_interactive
        return functools.partial(
            fit, effects=self._effects, n_factors=count, max_iter=max_iter
        ), choice
