"""Quantile regressions with estimated factors."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from panelformula.errors import PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.factor_count import FactorChoice, check_factor_options, choose_factors
from panelformula.estimators.interactive import pooled_effects
from panelformula.numerics.arguments import check_choice
from panelformula.quantile import shocks
from panelformula.quantile.base_model import QuantileModel
from panelformula.quantile.estimator import FirstStep
from panelformula.quantile.problem import Shocks
from panelformula.results.model import Endog, Exog

_TITLES = {
    "least-squares": "Two-step quantile regression with factors{} (Chen, Shin and Zheng 2023)",
    "robust": "Two-step quantile regression with robust factors{}",
    "regressors": "Quantile regression with the regressors' factors{} (after Chen 2021)",
    "quantile": "Quantile factor model{} (Chen, Dolado and Gonzalo 2021)",
}


class FactorQuantile(QuantileModel):
    """Quantile regression with estimated factors: Q_τ(y_it) = x_it'θ(τ) + λ_i(τ)'f_t.

    By default this is the two-step estimator of Chen, Shin and Zheng (2023, equation 5). The
    factors come from the mean regression; θ and the loadings then minimise
    Σ (τ − K(u_it/h))·u_it, where u is the residual, h is the bandwidth, and K is the integral of
    their eighth-order kernel.

    Parameters
    ----------
    endog, exog, intercept, freq
        See `PanelModel`.
    quantiles : float or sequence of float
        τ, strictly between 0 and 1.
    n_factors : int or "auto"
        The number of factors.
    method : {"least-squares", "robust", "regressors", "quantile"}, optional
        Where the factors come from. The first two take them from the mean regression, and the
        default chooses between those two, as in `InteractiveEffects`. "regressors" takes the
        principal components of the regressors (after Chen 2021), and always adds entity
        effects. "quantile" takes them from the check loss itself, so that they vary with τ
        (Chen, Dolado and Gonzalo 2021).
    criterion, max_factors
        For "auto", as in `InteractiveEffects`. With ``method="quantile"`` the criterion is rank
        minimisation, at each τ.
    effects : sequence of {"entity", "time", "trend"}
        The additive effects, in both steps.
    mean_group : bool
        Average the units' slopes, given the factors of the pooled fit.
    smooth : bool, optional
        Whether to smooth the check loss. The default is to smooth the two pooled two-step
        estimators, and to fit the others exactly.
    bandwidth : float, optional
        h, in the response's units. The default is 1.3·s·(NT)^(−1/13), where s is the robust
        scale of the least-squares residuals; the paper has 1.4(NT)^(−1/13) whatever the scale.
    penalty, noncrossing
        As for `PanelQuantile`, given the factors.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.simulate.chen_shin_zheng(100, 100, spread=0, persistence=0)
    >>> results = pfm.FactorQuantile(data["y"], data[["x1", "x2"]], n_factors=2).fit()
    >>> results.params[["x1", "x2"]].round(1).to_dict()
    {'x1': 1.0, 'x2': 2.0}
    """

    # The spread of the units' slopes cannot show the error that they share through the factors.
    _pooled_default = _mean_group_default = "jackknife"
    _extra_grids = 20

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        quantiles: float | Sequence[float] = 0.5,
        n_factors: int | str = "auto",
        method: str | None = None,
        criterion: str | None = None,
        max_factors: int | None = None,
        effects: str | Sequence[str] = (),
        mean_group: bool = False,
        smooth: bool | None = None,
        bandwidth: float | None = None,
        penalty: float | None = None,
        noncrossing: bool = False,
        **data_options: Any,
    ) -> None:
        self._method = None if method is None else check_choice("method", method, _TITLES)
        if method == "quantile" and criterion is not None:
            raise PanelError(
                'method="quantile" counts its factors by rank minimisation; remove criterion=.'
            )
        if method == "quantile" and (smooth or bandwidth is not None):
            raise PanelError(
                'smooth= and bandwidth= do not apply to method="quantile", whose factors minimise '
                "the exact check loss; remove them."
            )
        check_factor_options(n_factors, criterion, max_factors)
        self._n_factors, self._criterion, self._max_factors = n_factors, criterion, max_factors
        named = Effects.named(effects)
        super().__init__(
            endog,
            exog,
            quantiles=quantiles,
            effects=replace(named, entity=True) if method == "regressors" else named,
            mean_group=mean_group,
            smooth=smooth,
            bandwidth=bandwidth,
            penalty=penalty,
            noncrossing=noncrossing,
            smooth_by_default=method != "quantile",
            **data_options,
        )

    @property
    def title(self) -> str:
        """The estimator's name."""
        return self._heading(robust_factors=False)

    def _heading(self, robust_factors: bool) -> str:
        method = self._method or ("robust" if robust_factors else "least-squares")
        return _TITLES[method].format(", mean group" if self._family.mean_group else "")

    def _take_first_step(
        self, max_iter: int
    ) -> tuple[list[Shocks], FirstStep, Sequence[FactorChoice | None]]:
        family, panel = self._family, self._panel
        effects = pooled_effects(panel, family.effects) if family.mean_group else family.effects
        choices: Sequence[FactorChoice | None] = [None] * len(family.quantiles)
        if self._n_factors == "auto":
            choices = self._choose(effects, max_iter)
        counts = [int(self._n_factors) if c is None else c.n_factors for c in choices]
        options: dict[str, Any] = {"effects": effects, "max_iter": max_iter}
        if self._method == "quantile":
            options["counts"] = dict(zip(family.quantiles, counts, strict=True))
            step: FirstStep = functools.partial(shocks.quantile_factors, **options)
            return step(panel, family.quantiles), step, choices
        source, method = shocks.mean_factors, self._method
        if method == "regressors":
            source, method = shocks.regressor_factors, None
        options["n_factors"] = counts[0]
        found = source(panel, family.quantiles, method=method, **options)
        options["method"] = "robust" if found[0].robust else "least-squares"
        return found, functools.partial(source, **options), choices

    def _choose(self, effects: Effects, max_iter: int) -> list[FactorChoice]:
        panel, quantiles, largest = self._panel, self._family.quantiles, self._max_factors
        if self._method == "quantile":
            return shocks.choose_by_rank(panel, quantiles, effects, largest, max_iter)
        if self._method == "regressors":
            panel = shocks.stack_regressors(panel, effects)
            effects = replace(effects, time=False, groups=())
        return [choose_factors(panel, effects, self._criterion, largest, max_iter)] * len(quantiles)
