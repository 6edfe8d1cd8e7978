"""The results of long-memory models."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import pandas as pd
from scipy import special

from panelformula.diagnostics.homogeneity import slope_homogeneity
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import InferenceWarning, PanelError, warn
from panelformula.estimators.estimate import Note
from panelformula.long_memory import hypotheses
from panelformula.long_memory.cointegration import AR_CAVEAT, memory_gap_test
from panelformula.long_memory.common_regressors import common_errors
from panelformula.long_memory.diagnosed import next_formulas, pooled_fit, reference_fit
from panelformula.long_memory.estimate import MemoryEstimate
from panelformula.long_memory.factors import FactorReview
from panelformula.long_memory.facts import describe
from panelformula.long_memory.inference import (
    factor_memory,
    fit_without_initial_bias,
    memory_covariance,
    overshoots,
    without_initial_bias,
)
from panelformula.long_memory.tested import shocks_given_slopes, whitened_regression
from panelformula.numerics.arguments import check_choice
from panelformula.report.summary import format_pvalue
from panelformula.results import advice
from panelformula.results.diagnosed import ResidualTests
from panelformula.results.regression import RegressionResults

_CORRECTIONS = {
    "analytical": "analytical, for the initial condition",
    "likelihood": "the first shock is integrated out",
    "mixed": "analytical, for the initial condition; the units' first shocks are integrated out",
}


@dataclass(frozen=True, eq=False, repr=False)
class LongMemoryResults(ResidualTests, RegressionResults):
    """A fitted `LongMemory` model.

    Its residual tests use the errors after each unit's own filter, which removes their memory.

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
    def loadings_bse(self) -> pd.DataFrame:
        """The standard errors of the ``loadings`` on regressors that are common to all units.

        They are the published errors (Ergemen 2015, Theorem 5), plus the error that comes from
        the unobserved factors' chance correlation with the regressor.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.datasets.load("parity")
        >>> model = pfm.panel("ls ~ ld + uis | long_memory()", data, "country", "time")
        >>> model.fit().loadings_bse.shape
        (17, 1)
        """
        return self._common_errors[0].copy()

    @property
    def common_params(self) -> pd.DataFrame:
        """The units' mean coefficient on each common regressor, with its inference."""
        table = self._common_errors[1].copy()
        df = self.n_entities - 1
        margin = special.stdtrit(df, 0.975) * table["std_error"]
        table["pvalue"] = 2 * special.stdtr(df, -(table["coef"] / table["std_error"]).abs())
        return table.assign(conf_low=table["coef"] - margin, conf_high=table["coef"] + margin)

    @functools.cached_property
    def _common_errors(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        names = [name for name in self._factor_names() if name in self.model._panel.names]
        estimate, size = self._estimate, len(self._estimate.panel.terms)
        if not names:
            means = pd.DataFrame(columns=["coef", "std_error"], dtype=float)
            return pd.DataFrame(index=estimate.panel.entities), means
        # The analytical correction leaves the loadings, and the θ that whitened them, as they were.
        fit: Any = self if estimate.options.initial_shock else self.uncorrected or self
        return common_errors(fit._estimate, names, fit._covariance.matrix[:size, :size])

    @property
    def unit_var_params(self) -> pd.DataFrame:
        """Each unit's short-memory coefficients in a system with ``ar``.

        They fill the upper-triangular matrices of the errors' vector autoregression.
        ``ar1[y, x]`` is the effect of the regressor's last error on that of the response.

        Examples
        --------
        >>> import warnings
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_system()
        >>> model = pfm.panel("y ~ x | long_memory(system=True, ar=1)", data)
        >>> with warnings.catch_warnings(action="ignore", category=pfm.PanelWarning):
        ...     list(model.fit().unit_var_params)
        ['ar1[y, y]', 'ar1[y, x]', 'ar1[x, x]']
        """
        return self._autoregression[0].copy()

    @property
    def unit_var_bse(self) -> pd.DataFrame:
        """The standard errors of ``unit_var_params``, which allow for the estimated memories."""
        return self._autoregression[1].copy()

    @functools.cached_property
    def _autoregression(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        options = self._estimate.options
        if not (options.system and options.ar):
            raise AttributeError("VAR coefficients come with long_memory(system=True, ar=1).")
        # Results that an earlier release stored do not hold them.
        estimate: Any = self._estimate
        return estimate.autoregression or self._estimator(self.model._panel).autoregression  # type: ignore[attr-defined]

    @property
    def factor_strength(self) -> pd.DataFrame:
        """How much of the whitened errors each factor explains, and how many units carry it.

        ``share_explained`` is for the whole panel, and ``median_unit_share`` for the typical unit.
        ``effective_units`` is (Σc_i)²/Σc_i², where c_i is the share explained in unit i.
        """
        if not self.n_factors:
            raise AttributeError('This fit has no estimated factors; they come with method="reml".')
        return FactorReview.of(self._estimate).strength.table()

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

        The bias that comes from a persistent factor remains.

        Parameters
        ----------
        method : {"analytical", "likelihood"}, optional
            "analytical" gives θ̂ − B⁻¹(ξ̂)∇_T(θ̂)/T (Ergemen 2015, chapter 1, Corollary 2). That
            expansion is for the pooled estimate, and fails at a memory near zero. "likelihood"
            estimates θ again from the same residuals, with each unit's first shock integrated
            out. By default the pooled θ takes the first, unless that leaves the ``bounds``; the
            units' own, and so a mean group, take the second.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_velasco(memory=0.3)
        >>> results = pfm.panel("y ~ 1 | long_memory(method='css')", data).fit()
        >>> bool(results.bias_corrected().params["memory"] < results.params["memory"])
        True
        """
        self._refuse_second_correction()
        if method is not None:
            check_choice("method", method, ("analytical", "likelihood"))
        options = self._estimate.options
        if options.system:
            raise PanelError("The system has no bias correction; compare its medians instead.")
        if options.method != "css":
            raise PanelError(
                "This estimate has no initial-condition bias to remove. The correction goes with "
                'long_memory(method="css").'
            )
        estimate, place = without_initial_bias(self._estimate), self.params.index.get_loc("memory")
        if method is None:
            fails = options.mean_group or overshoots(estimate, estimate.params[place])
            method = "likelihood" if fails else "mixed"
        refit = functools.partial(fit_without_initial_bias, options=options, method=method)
        if method != "analytical":
            estimate = refit(self.model._panel)
        elif count := int(overshoots(estimate, estimate.unit_params[:, place]).sum()):
            text = (
                f"The analytical correction takes the memories of {count} unit(s) out of bounds, "
                "since its expansion fails near zero. Leave method unset."
            )
            estimate = replace(estimate, notes=(*estimate.notes, Note(text, InferenceWarning)))
        covariance = memory_covariance(estimate, self._covariance.options, refit, self.model._panel)
        return self._after_correction(_CORRECTIONS[method], estimate, covariance)

    def long_run(self, method: str | None = None) -> NoReturn:
        """Not defined: a long-memory model has no lagged dependent variable."""
        raise PanelError(
            "A long-memory model has no lagged dependent variable, so each slope is already the "
            "effect on the level, in the short and the long run; add up those of a regressor's "
            'lags with t_test(). How long shocks last is params["memory"].'
        )

    def test_cointegration(self, method: str | None = None) -> HypothesisTest:  # type: ignore[override]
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

    def test_serial_correlation(self) -> HypothesisTest:  # type: ignore[override]
        """Test whether the errors need one more autoregressive lag. Omitting it would bias δ.

        The statistic is the t ratio, across units, of the restricted likelihood's scores for
        that lag, net of those for the fitted dynamics. It is computed at the pooled memory and at
        the units' own, and the one nearer to zero counts. If their signs differ, it is zero.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_velasco(autocorrelation=0.5)
        >>> pfm.panel("y ~ 1 | long_memory()", data).fit().test_serial_correlation().pvalue < 0.01
        True
        """
        return hypotheses.serial_correlation_test(self._exogenous_fit())

    def test_equal_memory(self) -> HypothesisTest:
        """Test whether all units' errors have the same memory.

        The statistic is Σ_i s_i²/v_i, where s_i is a unit's score for δ at the pooled estimate,
        and v_i its variance, which allows for volatility that changes over time.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_velasco(memory_spread=0.3)
        >>> results = pfm.panel("y ~ 1 | long_memory() | mean_group()", data).fit()
        >>> results.test_equal_memory().pvalue < 0.01
        True
        """
        return hypotheses.equal_memory_test(self._exogenous_fit())

    def test_slope_homogeneity(
        self,
        method: str | None = None,
        *,
        bandwidth: int | None = None,
        prewhiten: bool | None = None,
        seed: int = 0,
    ) -> HypothesisTest:
        """Test whether all units have the same slopes, after whitening by the pooled dynamics.

        The factors are estimated under that null, and are partialled out with the regressors'
        averages. The arguments are those of the same test after a mean regression.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_velasco(regressor_memory=1, slope_variance=0.2)
        >>> results = pfm.panel("y ~ x | long_memory() | mean_group()", data).fit()
        >>> results.test_slope_homogeneity().pvalue < 0.01
        True
        """
        whitened = whitened_regression(pooled_fit(self._exogenous_fit(), self.model._panel))
        return slope_homogeneity(whitened, method, bandwidth, prewhiten, seed)

    def test_unit_root(self) -> HypothesisTest:  # type: ignore[override]
        """Test δ = 1 against δ < 1, by the t ratio of the estimated memory.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_velasco(memory=0.6)
        >>> pfm.panel("y ~ 1 | long_memory()", data).fit().test_unit_root().pvalue < 0.01
        True
        """
        ratio = (self.params["memory"] - 1) / self.bse["memory"]
        cautions = tuple(note.text for note in self._notes() if note.category is not None)
        return hypotheses.unit_root_test(float(ratio), self._covariance.df, cautions)

    @functools.cached_property
    def _reference(self) -> MemoryEstimate:
        fit: Any = self.uncorrected or self
        return reference_fit(fit._estimate, self.model._panel)

    def _innovations(self) -> MemoryEstimate:
        return shocks_given_slopes(self._reference)

    def _exogenous_fit(self) -> MemoryEstimate:
        if self._estimate.options.system:
            raise PanelError(
                "This test takes the regressors as exogenous, which a system does not. Compare "
                "unit_params with unit_bse, or fit the model without system=True."
            )
        return self._reference

    def _applicable_tests(self) -> dict[str, Callable[[], HypothesisTest]]:
        if self._estimate.options.system:
            return {}
        tests = {
            advice.SERIAL: self.test_serial_correlation,
            advice.MEMORIES: self.test_equal_memory,
        }
        return tests | (
            {advice.SLOPES: self.test_slope_homogeneity} if self._estimate.panel.terms else {}
        )

    def _suggestions(self, tests: Mapping[str, HypothesisTest], alpha: float) -> dict[str, str]:
        return next_formulas(self.model, self._estimate, tests, alpha)

    def _facts(self) -> dict[str, Any]:
        return {"Effects": ", ".join(self.effects), **describe(self._estimate)}

    def _tables(self) -> list[pd.DataFrame]:
        units, options = self.unit_params, self._estimate.options
        if options.system and options.ar:
            units = units.join(self.unit_var_params)
        common = self.common_params
        units = units.join(self.loadings[common.index].where(self.loadings_bse.notna()))
        table = {
            "unit mean": units.mean(),
            "unit median": units.median(),
            "lower quartile": units.quantile(0.25),
            "upper quartile": units.quantile(0.75),
        }
        tables = [pd.DataFrame(table)]
        if len(common):
            common["pvalue"] = common["pvalue"].map(format_pvalue)
            common.columns = pd.Index(["mean coef", "std err", "P>|t|", "[0.025", "0.975]"])
            tables.insert(0, common.rename_axis("Common regressors"))
        if self.n_factors:
            tables.append(self.factor_strength.round({"effective_units": 1}))
        return tables
