"""The results of long-memory models."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import InferenceWarning, PanelError, warn
from panelformula.long_memory.cointegration import AR_CAVEAT, memory_gap_test
from panelformula.long_memory.estimate import MemoryEstimate
from panelformula.long_memory.inference import (
    factor_memory,
    fit_without_initial_bias,
    memory_covariance,
    without_initial_bias,
)
from panelformula.numerics.arguments import check_choice
from panelformula.results.regression import RegressionResults


@dataclass(frozen=True, eq=False, repr=False)
class LongMemoryResults(RegressionResults):
    """A fitted `LongMemory` model.

    Attributes
    ----------
    params : Series
        The slopes, then ``memory`` and ``ar1``, ``ar2``, ... A system has the slopes,
        ``rho[x]``, ``memory`` and ``memory[x]``, for each regressor ``x``.
    unit_params, unit_bse : DataFrame
        Each unit's own estimates of the same, for pooled fits too.
    resid : Series
        The errors in levels, net of the effects and the common series. They have the
        estimated memory.
    factors, loadings : DataFrame
        The regressors that are common to all units, then the estimated factors or the
        cross-section averages; and each unit's coefficients on them.

    Examples
    --------
    >>> import panelformula as pfm
    >>> results = pfm.panel("y ~ 1 | long_memory()", pfm.simulate.ergemen_velasco()).fit()
    >>> results.unit_params["memory"].shape
    (20,)
    """

    _estimate: MemoryEstimate

    @property
    def unit_flags(self) -> pd.DataFrame:
        """What to know of each unit's own estimates.

        ``at_bound`` marks a memory or an autoregression at its limit. ``rival_memory`` is the
        memory at a second minimum that fits almost as well, or NaN. In a system, ``weak``
        marks a slope that is weakly identified: |ϑ̂ − d̂| is below two standard errors.
        """
        return self._estimate.flags.copy()

    def unit_cov_params(self) -> pd.DataFrame:
        """Return the covariance of each unit's estimates, with rows indexed by (entity, term)."""
        estimate, names = self._estimate, list(self._estimate.names)
        index = pd.MultiIndex.from_product([estimate.panel.entities, pd.Index(names, name="term")])
        return pd.DataFrame(estimate.unit_cov.reshape(-1, len(names)), index, names, copy=True)

    @property
    def factor_memory(self) -> pd.Series:
        """The common factor's ``memory`` and its ``std_error``.

        It is exact local Whittle on the response's cross-section average, detrended if the
        model has trends. That average shows the most persistent factor; if the loadings
        average near zero, it shows the errors instead.
        """
        values = factor_memory(self._estimate.panel, trend=self._estimate.options.trend)
        return pd.Series(values, index=["memory", "std_error"], name="factor_memory")

    def bias_corrected(self, method: str | None = None) -> Self:
        """Remove the initial-condition bias of the conditional sum of squares.

        The estimate becomes θ̂ − B⁻¹(ξ̂)∇_T(θ̂)/T (Ergemen 2015, chapter 1, Corollary 2). The bias
        that comes from a persistent factor remains.

        Parameters
        ----------
        method : {"analytical"}, optional

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_velasco(memory=0.3)
        >>> results = pfm.panel("y ~ 1 | long_memory(method='css')", data).fit()
        >>> bool(results.bias_corrected().params["memory"] < results.params["memory"])
        True
        """
        self._refuse_second_correction()
        check_choice("method", "analytical" if method is None else method, ("analytical",))
        options = self._estimate.options
        if options.system:
            raise PanelError("The system has no bias correction; compare its medians instead.")
        if options.method != "css":
            raise PanelError(
                "This estimate has no initial-condition bias to remove. The correction goes with "
                'long_memory(method="css").'
            )
        estimate = without_initial_bias(self._estimate)
        refit = functools.partial(fit_without_initial_bias, options=options)
        covariance = memory_covariance(estimate, self._covariance.options, refit, self.model._panel)
        return replace(
            self,
            _estimate=estimate,
            _covariance=covariance,
            correction="analytical, for the initial condition",
            uncorrected=self,
        )

    def test_cointegration(self, method: str | None = None) -> HypothesisTest:
        """Test in each unit of a system whether the error is less persistent than the regressor.

        The statistic is t_i = (ϑ̂_i − d̂_i)/se(ϑ̂_i − d̂_i), one-sided (Ergemen 2015, chapter 2).
        ``table`` has a row for each unit; ``statistic`` is their average, with a conservative
        p-value.

        Parameters
        ----------
        method : {"memory-gap"}, optional

        Examples
        --------
        >>> import warnings
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_system(10, 300)
        >>> with warnings.catch_warnings(action="ignore", category=pfm.InferenceWarning):
        ...     results = pfm.panel("y ~ x | long_memory(system=True)", data).fit()
        >>> results.test_cointegration().rejections
        10
        """
        check_choice("method", "memory-gap" if method is None else method, ("memory-gap",))
        if not self._estimate.options.system:
            raise PanelError(
                "The test compares the memories of the error and the regressor, which only a "
                "system estimates. Fit y ~ x | long_memory(system=True); with endogenous=False "
                "the regressor stays exogenous."
            )
        if self._estimate.options.ar:
            warn(AR_CAVEAT, InferenceWarning)
        return memory_gap_test(self._estimate)

    def _facts(self) -> dict[str, Any]:
        estimate, options = self._estimate, self._estimate.options
        facts: dict[str, Any] = {"Effects": ", ".join(self.effects), "Common shocks": "none"}
        if options.n_factors:
            facts["Common shocks"] = "cross-section averages"
            if estimate.n_factors:
                slopes = "; cross-section averages for the slopes" if estimate.panel.terms else ""
                facts["Common shocks"] = f"{estimate.n_factors} estimated factor(s){slopes}"
            memory, error = self.factor_memory
            facts["Factor memory"] = f"{memory:.3f} (std err {error:.3f}; exact local Whittle)"
        if estimate.panel.terms or options.method == "css":
            facts["Prewhitening"] = f"order {options.prewhiten:g}" + ", then GLS" * options.gls
        facts["Memory bounds"] = f"{options.bounds[0]:g} to {options.bounds[1]:g}"
        if options.newton:
            facts["Memory orders"] = "after one Newton step"
        if options.common_memory:
            facts["Unit slopes"] = "at the average memory orders"
        return facts

    def _tables(self) -> list[pd.DataFrame]:
        units = self.unit_params
        table = {
            "unit mean": units.mean(),
            "unit median": units.median(),
            "lower quartile": units.quantile(0.25),
            "upper quartile": units.quantile(0.75),
        }
        return [pd.DataFrame(table)]
