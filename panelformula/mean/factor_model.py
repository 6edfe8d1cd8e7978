"""Mean regressions with estimated factors."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator
from panelformula.estimators.factor_count import FactorChoice, check_factor_options, choose_factors
from panelformula.estimators.factor_method import METHODS, fit_factors
from panelformula.estimators.factor_strength import concentration_notes
from panelformula.estimators.interactive import (
    fit_interactive,
    fit_interactive_mean_group,
    mean_group_given,
    pooled_effects,
)
from panelformula.estimators.robust_start import start_of
from panelformula.mean.base_model import MeanModel
from panelformula.numerics.arguments import check_choice
from panelformula.results.model import Endog, Exog


class InteractiveEffects(MeanModel):
    """Mean regression with estimated factors: y_it = x_it'β + λ_i'f_t + e_it (Bai 2009).

    Least squares minimises Σ e_it² over β, the loadings and the factors, beside any additive
    effects. Missing cells are left out of the sum, not filled in. The robust method finds the
    factors by a likelihood with a scale for each unit (Bai and Li 2014), Student's t errors and
    shrunk loadings; β and the loadings then come from least squares, given those factors.

    Parameters
    ----------
    endog, exog, intercept, freq
        See `PanelModel`.
    n_factors : int or "auto"
        The number of factors.
    method : {"least-squares", "robust"}, optional
        The default is least squares, unless missing cells leave it without a minimum or its
        loadings barely identified. The summary says when the robust method took its place.
    criterion : str, optional
        For "auto": "whitened", the default, which allows for serially correlated, unequal and
        heavy-tailed errors; "ic1", "ic2", "ic3", "pc1", "pc2", "pc3" or "bic3" (Bai and Ng
        2002); "eigenvalue-ratio" or "growth-ratio" (Ahn and Horenstein 2013).
    max_factors : int, optional
        For "auto": the largest candidate, by default 8 or a third of min(N, T).
    effects : sequence of {"entity", "time", "trend"}
        The additive effects.
    mean_group : bool
        Average the units' slopes, given the factors of the pooled fit.
    robust : bool
        In a mean group, give outlying slopes less weight, by Tukey's biweight.

    Examples
    --------
    >>> import numpy as np
    >>> import panelformula as pfm
    >>> data = np.log(pfm.datasets.load("produc").set_index(["state", "year"])[["gsp", "emp"]])
    >>> pfm.InteractiveEffects(data["gsp"], data[["emp"]], n_factors=2).fit().factors.shape
    (17, 2)
    """

    # The spread of the units' slopes cannot show the error that they share through the factors.
    _pooled_default = _mean_group_default = "jackknife"
    _extra_grids = 20
    _method: str | None = "least-squares"  # of models stored before there was a choice

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        n_factors: int | str = "auto",
        method: str | None = None,
        criterion: str | None = None,
        max_factors: int | None = None,
        effects: str | Sequence[str] = (),
        mean_group: bool = False,
        robust: bool = False,
        **data_options: Any,
    ) -> None:
        self._method = None if method is None else check_choice("method", method, METHODS)
        check_factor_options(n_factors, criterion, max_factors)
        self._n_factors, self._criterion, self._max_factors = n_factors, criterion, max_factors
        super().__init__(endog, exog, Effects.named(effects), mean_group, robust, **data_options)

    @property
    def title(self) -> str:
        """The estimator's name."""
        return self._heading(robust_factors=self._method == "robust")

    def _heading(self, robust_factors: bool) -> str:
        name = f"Interactive effects{', mean group' if self._mean_group else ''}"
        return f"{name}, with robust factors" if robust_factors else f"{name} (Bai 2009)"

    def _first_fit(self, max_iter: int) -> tuple[Estimate, Estimator, FactorChoice | None]:
        panel, count, choice = self._panel, self._n_factors, None
        effects = pooled_effects(panel, self._effects) if self._mean_group else self._effects
        if isinstance(count, str):
            choice = choose_factors(panel, effects, self._criterion, self._max_factors, max_iter)
            count = choice.n_factors
        estimate = fit_factors(panel, effects, count, max_iter, self._method).estimate
        estimate = replace(estimate, notes=estimate.notes + concentration_notes(estimate))
        estimator = functools.partial(
            fit_interactive_mean_group if self._mean_group else fit_interactive,
            effects=self._effects,
            n_factors=count,
            max_iter=max_iter,
            robust=estimate.robust_factors,
            start=start_of(estimate),
        )
        if self._mean_group:
            estimate = mean_group_given(estimate, panel, self._effects)
        return estimate, estimator, choice
