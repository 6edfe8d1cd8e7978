"""Quantile regressions with additive effects or cross-section averages."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from panelformula.data.panel import PanelData
from panelformula.estimators.cce import averages_notes, cce_effects, check_cce_options
from panelformula.estimators.effects import Effects
from panelformula.formula.averaged import AverageChoice
from panelformula.quantile import shocks
from panelformula.quantile.base_model import QuantileModel
from panelformula.quantile.estimator import FirstStep
from panelformula.quantile.problem import Shocks
from panelformula.results.model import Endog, Exog


class PanelQuantile(QuantileModel):
    """Quantile regression: pooled, with additive effects or averages, or unit by unit.

    Minimises Σ ρ_τ(y_it − x_it'β − α_i − δ_i·t − ξ_t) exactly, with the effects that are asked
    for (Koenker 2004). With ``cce``, each unit also has coefficients on the cross-section
    averages and their lags (Harding, Lamarche and Pesaran 2020).

    Parameters
    ----------
    endog, exog, intercept, freq
        See `PanelModel`.
    quantiles : float or sequence of float
        τ, strictly between 0 and 1.
    effects : sequence of {"entity", "time", "trend"}
        The additive effects, which absorb the intercept.
    mean_group : bool
        Fit unit by unit, and average. Time effects come from the pooled fit.
    cce : bool
        Add the averages, with entity effects.
    averages, lags, sample, balance
        As for `CommonCorrelatedEffects`.
    smooth, bandwidth
        As for `FactorQuantile`, but the default is the exact fit.
    penalty : float, optional
        Koenker's λ: adds λ Σ|α_i| to the loss, and keeps the intercept. Several quantiles then
        share one α_i, and their losses are averaged.
    noncrossing : bool
        Keep the fitted quantiles in order at every observation.

    Examples
    --------
    >>> import numpy as np
    >>> import panelformula as pfm
    >>> data = pfm.datasets.load("cigar").set_index(["state", "year"])
    >>> real = np.log(data[["price", "ndi"]].div(data["cpi"], axis=0))
    >>> model = pfm.PanelQuantile(np.log(data["sales"]), real, quantiles=0.27, effects="entity")
    >>> model.fit().params.round(4).to_dict()
    {'price': -0.6689, 'ndi': 0.0182}
    """

    # For models that were stored before these options existed.
    _balance, _averages = False, AverageChoice()

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        quantiles: float | Sequence[float] = 0.5,
        effects: str | Sequence[str] = (),
        mean_group: bool = False,
        cce: bool = False,
        averages: str | Sequence[str] | None = None,
        lags: int | Sequence[int] | None = None,
        sample: str = "estimation",
        balance: bool = False,
        smooth: bool | None = None,
        bandwidth: float | None = None,
        penalty: float | None = None,
        noncrossing: bool = False,
        **data_options: Any,
    ) -> None:
        self._averages = AverageChoice.checked(averages, sample)
        options = check_cce_options(cce, bool(self._averages), lags, balance)
        self._cce, (self._lags, self._balance) = options is not None, options or (None, False)
        super().__init__(
            endog,
            exog,
            quantiles=quantiles,
            effects=cce_effects(effects) if cce else Effects.named(effects),
            mean_group=mean_group,
            smooth=smooth,
            bandwidth=bandwidth,
            penalty=penalty,
            noncrossing=noncrossing,
            **data_options,
        )

    def _build_panel(self) -> PanelData:
        panel, self._averages = self._averages.build_panel(self._design, self._frame)
        return panel

    @property
    def title(self) -> str:
        """The estimator's name."""
        family = self._family
        if self._cce:
            kind = "mean group" if family.mean_group else "pooled"
            return f"Quantile CCE, {kind} (Harding, Lamarche and Pesaran 2020)"
        if family.mean_group:
            return "Quantile regression, mean group"
        if not family.effects:
            return "Pooled quantile regression"
        kind = "fixed" if family.penalty is None else "penalised"
        return f"Quantile regression with {kind} effects (Koenker 2004)"

    def _take_first_step(self, max_iter: int) -> tuple[list[Shocks], FirstStep, Sequence[None]]:
        step: FirstStep = shocks.no_shocks
        family = self._family
        if self._cce:
            step = functools.partial(
                shocks.averages,
                effects=family.effects,
                lags=self._lags,
                balance=self._balance,
                notes=averages_notes(
                    self._panel, family.effects, self._lags, self._balance, family.mean_group
                ),
            )
        quantiles = family.quantiles
        return step(self._panel, quantiles), step, [None] * len(quantiles)
