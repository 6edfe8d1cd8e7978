"""Mean regressions with estimated factors."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimator
from panelformula.estimators.factor_count import FactorChoice, check_factor_options, choose_factors
from panelformula.estimators.interactive import (
    fit_interactive,
    fit_interactive_mean_group,
    pooled_effects,
)
from panelformula.mean.base_model import MeanModel
from panelformula.results.model import Endog, Exog


class InteractiveEffects(MeanModel):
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
