"""Quantile regressions with additive effects or cross-section averages."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from panelformula.errors import EstimationError, PanelError
from panelformula.estimators.cce import cce_effects, composition_notes, fit_cce
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.numerics.arguments import check_flag, check_integer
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
    lags : int, optional
        Lags of the averages: by default 0, or ⌊T^(1/3)⌋ with a lagged dependent variable.
    balance : bool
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

    _balance = False  # for models that were stored before the option existed

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        quantiles: float | Sequence[float] = 0.5,
        effects: str | Sequence[str] = (),
        mean_group: bool = False,
        cce: bool = False,
        lags: int | None = None,
        balance: bool = False,
        smooth: bool | None = None,
        bandwidth: float | None = None,
        penalty: float | None = None,
        noncrossing: bool = False,
        **data_options: Any,
    ) -> None:
        self._cce = check_flag("cce", cce)
        if lags is not None and not cce:
            raise PanelError("lags= counts the lags of the averages, so it goes with cce=True.")
        self._balance = check_flag("balance", balance)
        if balance and not cce:
            raise PanelError("balance= adjusts the averages, so it goes with cce=True.")
        self._lags = None if lags is None else check_integer("lags", lags)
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
        if self._cce:
            step = functools.partial(
                shocks.averages,
                effects=self._family.effects,
                lags=self._lags,
                balance=self._balance,
                notes=self._composition_notes(),
            )
        quantiles = self._family.quantiles
        return step(self._panel, quantiles), step, [None] * len(quantiles)

    def _composition_notes(self) -> tuple[Note, ...]:
        """Judge the averages by the mean regression, which shares them and is quick to refit."""
        if self._balance or self._panel.is_balanced:
            return ()
        effects = self._family.effects
        try:
            plain = fit_cce(self._panel, effects, self._lags, self._family.mean_group)
        except EstimationError:  # the quantile fit will say what is wrong
            return ()
        return composition_notes(plain, self._panel, effects, self._lags)
