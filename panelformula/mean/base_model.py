"""The options and the ``fit`` that the mean regressions share."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator
from panelformula.estimators.factor_count import FactorChoice
from panelformula.estimators.factor_search import MAX_ITER
from panelformula.estimators.interactive import pooled_effects
from panelformula.forecasting.direct import Forecaster
from panelformula.inference.covariance import estimate_covariance
from panelformula.inference.iterated import fit_and_correct, with_bias_notes
from panelformula.inference.options import COV_TYPES, CovarianceOptions
from panelformula.mean.mean_groups import (
    pooled_terms,
    refuse_pooled_forecast,
    require_mean_group,
    with_pseudo_values,
)
from panelformula.mean.results import LeastSquaresResults
from panelformula.mean.robust_mean import with_robust_mean
from panelformula.numerics.arguments import check_flag, check_integer
from panelformula.results.model import Endog, Exog, PanelModel

_MEAN_GROUP_COV_TYPES = ("nonparametric", "bootstrap", "jackknife")


class MeanModel(PanelModel):
    """A mean regression; subclasses supply its estimator."""

    _pooled_default = "clustered"
    _mean_group_default = "nonparametric"
    _forecasts = True
    # The options of a mean group, for models that were stored before they existed.
    _robust_mean = False
    _augmented: bool | str = False
    _pool: tuple[str, ...] = ()
    _pooled_cov_types: tuple[str, ...] = COV_TYPES

    def __init__(
        self,
        endog: Endog,
        exog: Exog,
        effects: Effects,
        mean_group: bool,
        robust: bool = False,
        pool: Any = None,
        **data_options: Any,
    ) -> None:
        self._effects, self._mean_group = effects, check_flag("mean_group", mean_group)
        if check_flag("robust", robust):
            require_mean_group("robust", mean_group)
        super().__init__(endog, exog, **data_options)
        self._robust_mean, self._pool = robust, pooled_terms(pool, self._panel, mean_group)
        if mean_group and (effects.time or effects.groups):
            self._effects = pooled_effects(self._panel, effects)

    @abstractmethod
    def _first_fit(self, max_iter: int) -> tuple[Estimate, Estimator, FactorChoice | None]:
        """Return the estimate, the estimator that repeats it, and how its factors were counted."""

    def _forecaster(self, max_iter: int) -> Forecaster:
        refuse_pooled_forecast(self._pool)
        return Forecaster.of_mean(self._panel, self._first_fit(max_iter)[0])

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
            "unadjusted", "robust", "clustered", "driscoll-kraay", "wild-bootstrap",
            "nonparametric", "jackknife" or "bootstrap"; mean groups take the last three only.
            The default is clustered, nonparametric for CCE and mean groups, and the jackknife
            for any fit with factors. Its degrees of freedom are fewer for a coefficient that
            rests on few clusters; a covariance that you name keeps its conventional ones.
        small_sample : bool
            Apply the small-sample factor and use the t distribution.
        cluster : str or list of two, optional
            "entity", the default; "time"; "both"; a column of the data; or a product, such as
            "region^time". The jackknife and both bootstraps leave out or draw these clusters.
            Only the clustered covariance takes two.
        bandwidth : int, optional
            The last lag of Driscoll-Kraay; the default is ⌊4(T/100)^(2/9)⌋.
        replications : int, optional
            Draws of the bootstrap, by default 199, or of the wild bootstrap, by default 999.
        seed : int
            Seeds the bootstrap, and the jackknife's split of the units.
        n_jobs : int, optional
            Workers for the bootstrap. They do not change the numbers.
        max_iter : int
            The limit on Newton steps from each start, with factors.
        """
        if (model := self._with_clusters(cluster)) is not self:
            return model.fit(
                cov_type, small_sample=small_sample, cluster=cluster, bandwidth=bandwidth,
                replications=replications, seed=seed, n_jobs=n_jobs, max_iter=max_iter,
            )  # fmt: skip
        allowed = _MEAN_GROUP_COV_TYPES if self._mean_group else self._pooled_cov_types
        default = self._mean_group_default if self._mean_group else self._pooled_default
        kind = "a mean group" if self._mean_group else "a pooled fit of this model"
        options = CovarianceOptions(
            cov_type or ("clustered" if cluster and not self._mean_group else default),
            small_sample, cluster, bandwidth, replications, seed, n_jobs, cov_type is None,
        ).checked(allowed, kind, self._panel)  # fmt: skip
        estimate, estimator, choice = self._first_fit(check_integer("max_iter", max_iter, 1))
        if choice is not None:
            estimate = replace(estimate, notes=choice.notes + estimate.notes)
        if self._robust_mean:
            estimate = with_robust_mean(estimate)
            estimator = functools.partial(
                fit_and_correct, estimator=estimator, correction=with_robust_mean
            )
        return self._deliver(self._results(estimate, estimator, choice, options))

    def _results(
        self,
        estimate: Estimate,
        estimator: Estimator,
        choice: FactorChoice | None,
        options: CovarianceOptions,
    ) -> LeastSquaresResults:
        """Give an estimate its covariance."""
        two_step = bool(self._augmented) and options.is_default
        spread = with_pseudo_values(estimate, self._robust_mean, two_step)
        covariance = estimate_covariance(spread, options, estimator, self._panel)
        if two_step:
            label = f"{covariance.label}, with the error in the common process"
            covariance = replace(covariance, label=label)
        covariance = with_bias_notes(covariance, estimate)
        return LeastSquaresResults(self, estimate, covariance, _estimator=estimator, _choice=choice)
