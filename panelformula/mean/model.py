"""Mean regressions with additive effects or cross-section averages."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from panelformula.data.panel import PanelData
from panelformula.estimators.cce import (
    cce_effects,
    check_lags,
    composition_notes,
    fit_cce,
)
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator
from panelformula.estimators.least_squares import fit_mean_group, fit_pooled
from panelformula.formula.averaged import AverageChoice
from panelformula.mean.augmented import fit_augmented
from panelformula.mean.base_model import MeanModel
from panelformula.mean.mean_groups import (
    augmented_effects,
    augmented_notes,
    check_augmented,
    with_averages,
)
from panelformula.mean.partly_pooled import fit_partly_pooled
from panelformula.mean.robust_mean import with_plain_mean
from panelformula.mean.sparse_results import for_layout
from panelformula.numerics.arguments import check_flag
from panelformula.results.model import Endog, Exog, Results


class LeastSquares(MeanModel):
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
    pool : list of str, optional
        In a mean group, the terms whose slope is the same for all units.
    robust : bool
        In a mean group, give outlying slopes less weight, by Tukey's biweight.
    augmented : bool or "imposed"
        In a mean group, give each unit a coefficient on the common process of Eberhardt and
        Teal (2010); "imposed" sets it to one.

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
        pool: str | Sequence[str] | None = None,
        robust: bool = False,
        augmented: bool | str = False,
        **data_options: Any,
    ) -> None:
        super().__init__(
            endog, exog, Effects.named(effects), mean_group, robust, pool, **data_options
        )
        self._augmented = check_augmented(augmented, mean_group)
        if augmented:
            self._effects = augmented_effects(self._effects, self._panel)

    @property
    def title(self) -> str:
        """The estimator's name."""
        if self._augmented:
            return "Augmented mean group (Eberhardt and Teal 2010)"
        if self._mean_group:
            return "Mean group (Pesaran and Smith 1995)"
        return "Fixed effects" if self._effects else "Pooled least squares"

    def _first_fit(self, max_iter: int) -> tuple[Estimate, Estimator, None]:
        fit = fit_mean_group if self._mean_group else fit_pooled
        estimator: Estimator = functools.partial(fit, effects=self._effects)
        if self._pool:
            estimator = functools.partial(fit_partly_pooled, effects=self._effects, pool=self._pool)
        if self._augmented:
            estimator = functools.partial(
                fit_augmented,
                effects=self._effects,
                mean_group=estimator,
                is_imposed=self._augmented == "imposed",
            )
            estimate = estimator(self._panel)
            notes = estimate.notes + augmented_notes(estimate, self._pool)
            return replace(estimate, notes=notes), estimator, None
        return estimator(self._panel), estimator, None

    @property
    def _fits_rows(self) -> bool:
        return not self._mean_group

    def _deliver(self, results: Results) -> Results:
        return super()._deliver(for_layout(results))


class CommonCorrelatedEffects(MeanModel):
    """Pesaran's (2006) common correlated effects, pooled or mean group.

    The model is y_it = x_it'β + α_i + c_i'z̄_t + e_it, where z̄_t holds the cross-section
    averages of the response and the regressors, and their lags (Chudik and Pesaran 2015). A
    regressor that is the same for all units joins z̄_t.

    Parameters
    ----------
    endog, exog, intercept, freq
        See `PanelModel`.
    averages : list of str, optional
        The variables to average, in place of the response and the regressors. In a formula
        they can be any columns or expressions, such as ``"log(price)"``.
    lags : int or list of int, optional
        Lags of the averages: by default 0, or ⌊T^(1/3)⌋ with a lagged dependent variable. A
        list has a number for each averaged variable; a short one repeats its last.
    sample : {"estimation", "all"}
        Average over the rows of the fit, or over every row that has the variable.
    balance : bool
        On an unbalanced panel, use averages that do not jump as units enter and leave: the
        period effects of a two-way fit. Without it, ``fit`` warns if that would move a slope.
    effects : sequence of {"entity", "trend"}
        Entity effects are always included.
    mean_group : bool
        Fit unit by unit, and average.
    pool : list of str, optional
        In a mean group, the terms whose slope is the same for all units.
    robust : bool
        In a mean group, give outlying slopes less weight, by Tukey's biweight.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.datasets.load("grunfeld").set_index(["firm", "year"])
    >>> results = pfm.CommonCorrelatedEffects(data["inv"], data[["value"]]).fit()
    >>> list(results.factors.columns)
    ['mean(inv)', 'mean(value)']
    """

    _pooled_default = "nonparametric"
    _fit = staticmethod(fit_cce)
    # For models that were stored before these options existed.
    _balance, _averages = False, AverageChoice()

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        averages: str | Sequence[str] | None = None,
        lags: int | Sequence[int] | None = None,
        sample: str = "estimation",
        balance: bool = False,
        effects: str | Sequence[str] = (),
        mean_group: bool = False,
        pool: str | Sequence[str] | None = None,
        robust: bool = False,
        **data_options: Any,
    ) -> None:
        self._averages, self._lags = AverageChoice.checked(averages, sample), check_lags(lags)
        self._balance = check_flag("balance", balance)
        super().__init__(
            endog, exog, cce_effects(effects), mean_group, robust, pool, **data_options
        )

    def _build_panel(self) -> PanelData:
        panel, self._averages = self._averages.build_panel(self._design, self._frame)
        return panel

    @property
    def title(self) -> str:
        """The estimator's name."""
        kind = "mean group" if self._mean_group else "pooled"
        return f"Common correlated effects, {kind} (Pesaran 2006)"

    def _first_fit(self, max_iter: int) -> tuple[Estimate, Estimator, None]:
        estimator: Estimator = functools.partial(
            self._fit,
            effects=self._effects,
            lags=self._lags,
            mean_group=self._mean_group,
            balance=self._balance,
        )
        if self._pool:
            averages = self._lags, self._balance
            estimator = functools.partial(
                fit_partly_pooled, effects=self._effects, pool=self._pool, averages=averages
            )
        return estimator(self._panel), estimator, None

    def _deliver(self, results: Results) -> Results:
        # Here and not in the estimator, so that a bootstrap does not repeat the comparison.
        estimate = results._estimate
        model, notes = (self._panel, self._effects, self._lags), estimate.notes
        if not self._balance:
            fit = functools.partial(with_averages, pool=self._pool) if self._pool else self._fit
            notes += composition_notes(with_plain_mean(estimate), *model, fit)
        results = replace(results, _estimate=replace(estimate, notes=notes))
        return super()._deliver(results)
