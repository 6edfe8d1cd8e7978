"""The options and the ``fit`` that the quantile regressions share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from panelformula.errors import PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.factor_count import FactorChoice
from panelformula.estimators.factor_search import MAX_ITER
from panelformula.estimators.interactive import pooled_effects
from panelformula.forecasting.direct import Forecaster
from panelformula.inference.covariance import CovarianceOptions
from panelformula.inference.iterated import with_bias_notes
from panelformula.numerics.arguments import check_flag, check_integer, check_number
from panelformula.quantile import shocks
from panelformula.quantile.cautions import missing_effect_notes
from panelformula.quantile.estimator import FirstStep, QuantileEstimator
from panelformula.quantile.forecasts import forecaster_from_shocks
from panelformula.quantile.inference import joint_covariance
from panelformula.quantile.problem import Shocks
from panelformula.quantile.results import QuantileResults
from panelformula.quantile.several import MultiQuantileResults
from panelformula.results.base import announce
from panelformula.results.model import Endog, Exog, PanelModel

_MOST_QUANTILES = 199


class QuantileModel(PanelModel):
    """A quantile regression; subclasses supply its first step."""

    _pooled_default = "clustered"
    _mean_group_default = "nonparametric"
    _forecasts = True

    def __init__(
        self,
        endog: Endog,
        exog: Exog,
        *,
        quantiles: float | Sequence[float],
        effects: Effects,
        mean_group: bool,
        smooth: bool | None,
        bandwidth: float | None,
        penalty: float | None,
        noncrossing: bool,
        smooth_by_default: bool = False,
        **data_options: Any,
    ) -> None:
        if bandwidth is not None:
            bandwidth = check_number("bandwidth", bandwidth, 0)
        if penalty is not None and (penalty := check_number("penalty", penalty)) < 0:
            raise PanelError(f"penalty must be zero or more, not {penalty:g}.")
        if smooth is None:
            is_plain = not (mean_group or noncrossing) and penalty is None and not effects.groups
            smooth = bandwidth is not None or (smooth_by_default and is_plain)
        self._family = QuantileEstimator(
            quantiles=_check_quantiles(quantiles),
            first_step=shocks.no_shocks,
            effects=effects,
            mean_group=check_flag("mean_group", mean_group),
            smooth=check_flag("smooth", smooth),
            bandwidth=bandwidth,
            penalty=penalty,
            noncrossing=check_flag("noncrossing", noncrossing),
            max_iter=MAX_ITER,
        )
        _check_combination(self._family)
        super().__init__(endog, exog, **data_options)
        if mean_group and (effects.time or effects.groups):
            self._family = replace(self._family, effects=pooled_effects(self._panel, effects))

    @abstractmethod
    def _take_first_step(
        self, max_iter: int
    ) -> tuple[list[Shocks], FirstStep, Sequence[FactorChoice | None]]:
        """Return each τ's shocks, the step that repeats them, and how its factors were counted."""

    def _forecaster(self, max_iter: int) -> Forecaster:
        family = replace(self._family, max_iter=max_iter)
        return forecaster_from_shocks(self._panel, family, self._take_first_step(max_iter)[0])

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
    ) -> Any:
        """Estimate the model.

        Parameters
        ----------
        cov_type : str, optional
            "robust" (or "kernel") is the kernel sandwich of Chen, Shin and Zheng (2023, equation
            15). "clustered", "driscoll-kraay" and "wild-bootstrap" add up the same terms by
            group or over time, and "jackknife" leaves out one unit at a time. "bootstrap"
            suits every model, and is the only choice with ``penalty`` or, for common slopes,
            ``noncrossing``. The default is clustered, "nonparametric" for a mean group, and the
            jackknife for any fit with factors. Like the wild bootstrap, it scales the kernel to
            each unit.
        small_sample, cluster, bandwidth, replications, seed, n_jobs
            As for `LeastSquares.fit`. This ``bandwidth`` is the last lag of Driscoll-Kraay; the
            smoothing bandwidth belongs to the model.
        max_iter : int
            The limit on the iterations of each stage.

        Returns
        -------
        QuantileResults or MultiQuantileResults
            For one quantile, or for several.
        """
        if (model := self._with_clusters(cluster)) is not self:
            return model.fit(
                cov_type, small_sample=small_sample, cluster=cluster, bandwidth=bandwidth,
                replications=replications, seed=seed, n_jobs=n_jobs, max_iter=max_iter,
            )  # fmt: skip
        allowed, kind = self._covariance_types()
        default = "clustered" if cluster and "clustered" in allowed else allowed[0]
        options = CovarianceOptions(
            "robust" if cov_type == "kernel" else cov_type or default,
            small_sample, cluster, bandwidth, replications, seed, n_jobs, cov_type is None,
        ).checked(allowed, kind, self._panel)  # fmt: skip
        steps, first_step, choices = self._take_first_step(check_integer("max_iter", max_iter, 1))
        refined = not options.is_published
        family = replace(
            self._family, first_step=first_step, max_iter=max_iter, refined_density=refined
        )
        estimates = family.given(steps)
        refit = replace(family, first_step=steps[0].again or first_step, has_scores=False)
        matrix, covariances = joint_covariance(estimates, options, refit, self._panel)

        fits = {}
        for tau, estimate, covariance, choice in zip(
            family.quantiles, estimates, covariances, choices, strict=True
        ):
            if choice is not None:
                estimate = replace(estimate, notes=choice.notes + estimate.notes)
            estimate = replace(estimate, notes=estimate.notes + missing_effect_notes(estimate))
            fits[tau] = QuantileResults(
                self,
                estimate,
                with_bias_notes(covariance, estimate),
                _estimator=family.at(tau),
                _choice=choice,
                _family=family,
            )
        first = fits[family.quantiles[0]]
        self.exog_names = list(first._estimate.names)
        announce(note for fit in fits.values() for note in fit._notes())
        return first if len(fits) == 1 else MultiQuantileResults(fits, matrix)

    def _covariance_types(self) -> tuple[tuple[str, ...], str]:
        """Return the valid covariances, the default first, and the model's name for an error."""
        names: tuple[str, ...]
        if self._family.mean_group:
            names = (self._mean_group_default, "nonparametric", "bootstrap", "jackknife")
            return tuple(dict.fromkeys(names)), "a mean group"
        if self._family.is_joint:
            return ("bootstrap",), "a penalised or constrained fit"
        names = (self._pooled_default, "robust", "clustered", "driscoll-kraay", "bootstrap")
        names += ("jackknife", "wild-bootstrap")
        return tuple(dict.fromkeys(names)), "a quantile regression"


def _check_quantiles(quantiles: Any) -> tuple[float, ...]:
    listed = quantiles if np.iterable(quantiles) and not isinstance(quantiles, str) else [quantiles]
    levels = sorted(check_number("Each of the quantiles", tau, 0, 1) for tau in listed)
    if not 1 <= len(levels) <= _MOST_QUANTILES:
        raise PanelError(f"Give 1 to {_MOST_QUANTILES} quantiles, not {len(levels)}.")
    if len({f"{tau:g}" for tau in levels}) < len(levels):
        raise PanelError(f"The quantiles must differ, but {levels} repeats one.")
    return tuple(levels)


def _check_combination(family: QuantileEstimator) -> None:
    if family.bandwidth is not None and not family.smooth:
        raise PanelError("bandwidth= sets the smoothing, so it cannot go with smooth=False.")
    if family.smooth and family.is_joint:
        raise PanelError(
            "penalty= and noncrossing= apply to the exact check loss; remove smooth= and "
            "bandwidth=."
        )
    if family.smooth and family.effects.groups:
        raise PanelError(
            "Effects of groups are fitted by the exact check loss; remove smooth= and bandwidth=."
        )
    if family.noncrossing and len(family.quantiles) == 1:
        raise PanelError(
            "noncrossing=True needs several quantiles, as in quantile(0.1, 0.5, 0.9, "
            "noncrossing=True)."
        )
    if family.penalty is None:
        return
    if not family.effects.entity:
        raise PanelError("penalty= shrinks the entity effects; add | fe(entity).")
    if family.mean_group or family.effects.trend:
        raise PanelError(
            "penalty= shrinks the entity effects beside common slopes; remove mean_group() and "
            "unit trends, or the penalty."
        )
