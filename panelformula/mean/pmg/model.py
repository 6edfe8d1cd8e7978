"""The model class of the pooled mean group."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from panelformula.data.index import require_grid
from panelformula.data.panel import PanelData
from panelformula.errors import InferenceWarning, PanelError
from panelformula.estimators.cce import averages_notes, cce_effects, check_cce_options
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.estimators.interactive import pooled_effects
from panelformula.formula.averaged import AverageChoice, check_names
from panelformula.inference.covariance import estimate_covariance, mean_group_covariance
from panelformula.inference.dynamic_bias import obstacle
from panelformula.inference.iterated import with_bias_notes
from panelformula.inference.options import CovarianceOptions, cluster_names
from panelformula.inference.uncertainty import Covariance
from panelformula.mean.pmg.covariance import information_covariance, wild_covariance
from panelformula.mean.pmg.estimator import (
    MAX_STEPS,
    PooledMeanGroupEstimate,
    fit_pooled_mean_group,
)
from panelformula.mean.pmg.form import ErrorCorrectionForm
from panelformula.mean.pmg.results import PooledMeanGroupResults
from panelformula.numerics.arguments import check_integer
from panelformula.results.model import Endog, Exog, FromFormula, PanelModel

_COV_TYPES = ("wild-bootstrap", "unadjusted", "xtpmg", "jackknife", "bootstrap")


class PooledMeanGroup(PanelModel):
    """Common long-run effects, with dynamics that differ by unit (Pesaran, Shin and Smith 1999).

    The model is Δy_it = φ_i(y_i,t−1 − θ'x_it) + δ_i'w_it + e_it, where w holds the intercept,
    the differences and any averages. It is fitted by maximum likelihood, with a variance for
    each unit. The formula may state it in levels or in this form.

    Parameters
    ----------
    endog, exog, intercept, freq
        See `PanelModel`. Plain columns do not show which of them are lags, so this model
        needs a formula.
    pool : list of str, optional
        The variables whose long-run effect is common. By default these are all that enter in
        levels; the others belong to the short run.
    effects : sequence of {"entity", "time", "trend"}
        The additive effects, as in a mean group.
    cce : bool
        Give each unit its own coefficients on the cross-section averages.
    averages, lags, sample, balance
        As for `CommonCorrelatedEffects`.

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = "diff(ls) ~ lag(ls) + ld + diff(ld) | cce() | pooled_mean_group()"
    >>> results = pfm.panel(formula, pfm.datasets.load("parity")).fit()
    >>> list(results.long_run().params.index)
    ['ld', 'adjustment']
    """

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        pool: str | Sequence[str] | None = None,
        effects: str | Sequence[str] = (),
        cce: bool = False,
        averages: str | Sequence[str] | None = None,
        lags: int | Sequence[int] | None = None,
        sample: str = "estimation",
        balance: bool = False,
        **data_options: Any,
    ) -> None:
        self._pooled = None if pool is None else check_names("pool", pool)
        self._averages = AverageChoice.checked(averages, sample)
        self._cce = check_cce_options(cce, bool(self._averages), lags, balance)
        self._effects = cce_effects(effects) if cce else Effects.named(effects)
        super().__init__(endog, exog, **data_options)
        if not isinstance(endog, FromFormula):
            raise PanelError(
                "Plain columns do not show which of them are lags of which. Write a formula: "
                'pfm.panel("y ~ lag(y) + x | pooled_mean_group()", data).'
            )
        if self._effects.time or self._effects.groups:
            self._effects = pooled_effects(self._panel, self._effects)
        ErrorCorrectionForm.of(self._panel, self._pooled)  # refuses a model with no long run

    def _build_panel(self) -> PanelData:
        panel, self._averages = self._averages.build_panel(self._design, self._frame)
        require_grid(panel.mask.shape, panel.nobs, 1 + len(panel.x), "This model", extra_grids=32)
        return panel

    @property
    def title(self) -> str:
        """The estimator's name."""
        averages = ", with cross-section averages" * (self._cce is not None)
        return f"Pooled mean group (Pesaran, Shin and Smith 1999){averages}"

    def fit(
        self,
        cov_type: str | None = None,
        *,
        small_sample: bool = True,
        cluster: str | Sequence[str] | None = None,
        replications: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        max_iter: int = MAX_STEPS,
    ) -> PooledMeanGroupResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : str, optional
            The default, "wild-bootstrap", rebuilds the response with one random sign for all
            residuals of a period; its errors allow for bias and for dependent units.
            "unadjusted" inverts the information matrix, as published, and "xtpmg" is the same
            with ``small_sample=False``; both are too small in panels of ordinary length.
            "jackknife" and "bootstrap" leave out or draw units.
        small_sample : bool
            Correct for degrees of freedom, and use the t distribution.
        cluster : str, optional
            The groups of units that the jackknife, then the default, or the bootstrap takes.
        replications : int, optional
            Draws of the wild bootstrap, by default 499, or of the bootstrap, by default 199.
        seed : int
            Seeds either bootstrap.
        n_jobs : int, optional
            Workers for the bootstrap of units. They do not change the numbers.
        max_iter : int
            The limit on Newton steps from each start.
        """
        if (model := self._with_clusters(cluster)) is not self:
            return model.fit(
                cov_type, small_sample=small_sample, cluster=cluster, replications=replications,
                seed=seed, n_jobs=n_jobs, max_iter=max_iter,
            )  # fmt: skip
        by_period = cluster_names(cluster, self._panel) in ((), ("time",))
        name = cov_type or ("wild-bootstrap" if by_period else "jackknife")
        if name == "xtpmg":
            name, small_sample = "unadjusted", False
        if (name == "unadjusted" and cluster) or (name == "wild-bootstrap" and not by_period):
            raise PanelError(
                'For a pooled mean group, cluster= goes with cov_type="jackknife" or "bootstrap".'
            )
        if name == "wild-bootstrap":
            cluster = "time"  # each period has one sign
        options = CovarianceOptions(
            name, small_sample, cluster, None, replications, seed, n_jobs, cov_type is None
        ).checked(_COV_TYPES, "a pooled mean group", self._panel)
        estimator = functools.partial(
            fit_pooled_mean_group,
            effects=self._effects,
            pool=self._pooled,
            max_iter=check_integer("max_iter", max_iter, 1),
            averages=self._cce,
        )
        estimate = estimator(self._panel)
        if self._cce is not None:
            notes = averages_notes(self._panel, self._effects, *self._cce, mean_group=True)
            estimate = replace(estimate, notes=estimate.notes + notes)
        if options.cov_type == "wild-bootstrap":
            covariance = wild_covariance(estimate, options)
        elif options.cov_type == "unadjusted":
            covariance = information_covariance(estimate, options)
        else:
            covariance = estimate_covariance(estimate, options, estimator, self._panel)
        covariance = replace(covariance, notes=covariance.notes + _bias_notes(estimate, covariance))
        return self._deliver(
            PooledMeanGroupResults(self, estimate, covariance, _estimator=estimator)
        )


def _bias_notes(estimate: PooledMeanGroupEstimate, covariance: Covariance) -> tuple[Note, ...]:
    """Say whether the intervals allow for the bias that the lagged dependent variable causes."""
    given, options = estimate.given_theta, covariance.options
    reason = obstacle(given)
    if options.cov_type == "wild-bootstrap" and not reason:
        text = (
            "The standard errors include the bias that the lagged dependent variable causes. "
            "bias_corrected() removes it, which sharpens the adjustment's interval most."
        )
        return (Note(text),)
    spread = mean_group_covariance(given.slopes, replace(options, cluster=None), given.panel)
    is_notable = len(with_bias_notes(spread, given).notes) > len(spread.notes)
    text = (
        "These intervals ignore the bias that the lagged dependent variable causes"
        + ", which probably exceeds a standard error" * is_notable
        + ". The default cov_type and bias_corrected() allow for it"
        + (f", unless {reason}." if reason else ".")
    )
    return (Note(text, InferenceWarning if is_notable else None),)
