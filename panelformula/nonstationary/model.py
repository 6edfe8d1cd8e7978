"""The model of a nonstationary panel."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from panelformula.errors import PanelError, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.least_squares import fit_pooled
from panelformula.inference.covariance import CovarianceOptions, estimate_covariance
from panelformula.nonstationary.assumptions import check_assumptions, check_covariance
from panelformula.nonstationary.estimator import fit_nonstationary
from panelformula.nonstationary.published import fit_trapani
from panelformula.nonstationary.results import NonstationaryResults
from panelformula.numerics.arguments import check_choice
from panelformula.results.model import Endog, Exog, PanelModel

_ESTIMATORS = {"variogram": fit_nonstationary, "trapani": fit_trapani}
_COV_TYPES = ("clustered", "nonparametric", "bootstrap", "driscoll-kraay")
_ENTITY = Effects(entity=True)


class NonstationaryPanel(PanelModel):
    """A panel of integrated variables, in which slopes may differ and some units be spurious.

    The model is y_it = α_i + β_i'x_it + u_it, where β_i has mean β and variance Σ_β, and u has
    a unit root in a share λ of the units (Trapani, Inferential theory for heterogeneity and
    cointegration in large panels). The fixed-effects (LSDV) slope estimates β for any λ and Σ_β.

    Parameters
    ----------
    endog, exog, intercept, freq
        See `PanelModel`. The unit effects absorb the intercept.
    method : {"variogram", "trapani"}
        The estimators of Σ_β and λ. The default uses the units' variograms, and is our own.
        "trapani" gives the moment estimators as published, which are badly biased if some units
        are cointegrated.
    effects : "entity"
        The model always has unit effects, and no others.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.simulate.trapani(slope_variance=0.25, spurious_fraction=0.5)
    >>> results = pfm.NonstationaryPanel(data["y"], data["x"]).fit()
    >>> round(results.slope_variance, 2), results.spurious_fraction
    (0.22, 0.48)
    """

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        method: str = "variogram",
        effects: str | Sequence[str] = "entity",
        **data_options: Any,
    ) -> None:
        self._method = check_choice("method", method, _ESTIMATORS)
        if Effects.named(effects) != _ENTITY:
            raise PanelError(
                "The theory for nonstationary panels covers unit effects and no others. Write "
                "fe(entity), or leave it out; for period effects, subtract period means from the "
                "variables first."
            )
        super().__init__(endog, exog, **data_options)
        if lagged := [term.name for term in self._panel.terms if term.predetermined]:
            raise PanelError(
                f"nonstationary() fits a static relation in levels, so {list_some(lagged)} cannot "
                "be a regressor. Drop it, or use mean_group() and long_run() instead."
            )

    @property
    def title(self) -> str:
        """The estimator's name."""
        return "Nonstationary panel: LSDV with cointegrated and spurious units"

    def fit(
        self,
        cov_type: str | None = None,
        *,
        small_sample: bool = True,
        bandwidth: int | None = None,
        replications: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> NonstationaryResults:
        """Estimate the model, and warn of assumptions that visibly fail.

        Parameters
        ----------
        cov_type : {"clustered", "nonparametric", "bootstrap", "driscoll-kraay"}, optional
            The default is clustered by unit, as in the paper. Driscoll-Kraay is for the one case
            that this does not cover, in which all units are cointegrated with equal slopes.
        small_sample : bool
            Apply the small-sample factor and use the t distribution; the paper does neither.
        bandwidth, replications, seed, n_jobs
            As in `LeastSquares.fit`.
        """
        options = CovarianceOptions(
            cov_type or "clustered",
            small_sample, None, bandwidth, replications, seed, n_jobs, cov_type is None,
        ).checked(_COV_TYPES, "a nonstationary panel", self._panel)  # fmt: skip
        estimate = _ESTIMATORS[self._method](self._panel)
        estimate = replace(estimate, notes=estimate.notes + check_assumptions(estimate))
        slopes = functools.partial(fit_pooled, effects=_ENTITY)
        covariance = estimate_covariance(estimate, options, slopes, estimate.panel)
        notes = covariance.notes + check_covariance(estimate, options.cov_type)
        return self._deliver(
            NonstationaryResults(
                self, estimate, replace(covariance, notes=notes), method=self._method
            )
        )
