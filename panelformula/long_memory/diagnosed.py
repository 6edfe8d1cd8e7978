"""The residual tests of a long-memory fit, and what they suggest."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from scipy import special

from panelformula.diagnostics.homogeneity import slope_homogeneity
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import PanelError
from panelformula.long_memory.estimate import MemoryEstimate
from panelformula.long_memory.hypotheses import (
    equal_memory_test,
    serial_correlation_test,
    whitened_regression,
)
from panelformula.long_memory.regression import fit_choosing_factors
from panelformula.long_memory.residuals import innovations
from panelformula.long_memory.sample import MemoryOptions, default_bounds
from panelformula.results import advice
from panelformula.results.diagnosed import ResidualTests

#: The advice stops here: beyond these the model is the wrong one, not a size too small.
_MOST_FACTORS, _MOST_LAGS = 8, 4


class MemoryTests(ResidualTests):
    """Tests of the errors after each unit's own filter, which leaves them without long memory.

    They test the model, not the estimator. Projection on averages leaves part of a factor in
    the residuals even when the model is right, so "css" fits and systems are tested through the
    restricted likelihood of the same model.
    """

    @cached_property
    def _reference(self: Any) -> MemoryEstimate:
        options = self._tested.options
        if options.method == "reml":
            return self._tested
        bounds = default_bounds("reml", options.prewhiten)
        bounds = min(bounds[0], options.bounds[0]), max(bounds[1], options.bounds[1])
        options = replace(options, method="reml", system=False, bounds=bounds)
        return fit_choosing_factors(self.model._panel, options, None)

    def _innovations(self) -> MemoryEstimate:
        return innovations(self._reference)

    def _exogenous_fit(self: Any) -> MemoryEstimate:
        if self._tested.options.system:
            raise PanelError(
                "This test takes the regressors as exogenous, which a system does not. Compare "
                "unit_params with unit_bse, or fit the model without system=True."
            )
        return self._reference

    def test_serial_correlation(self) -> HypothesisTest:
        """Test whether the errors need one more autoregressive lag, for want of which δ is biased.

        The statistic is the t ratio, across units, of the restricted likelihood's scores for
        that lag, net of those for the fitted dynamics.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_velasco(autocorrelation=0.5)
        >>> pfm.panel("y ~ 1 | long_memory()", data).fit().test_serial_correlation().pvalue < 0.01
        True
        """
        return serial_correlation_test(self._exogenous_fit())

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
        return equal_memory_test(self._exogenous_fit())

    def test_slope_homogeneity(
        self,
        method: str | None = None,
        *,
        bandwidth: int | None = None,
        prewhiten: bool | None = None,
        seed: int = 0,
    ) -> HypothesisTest:
        """Test whether all units have the same slopes, after whitening by their own dynamics.

        The arguments are those of the same test after a mean regression.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_velasco(regressor_memory=1, slope_variance=0.2)
        >>> results = pfm.panel("y ~ x | long_memory() | mean_group()", data).fit()
        >>> results.test_slope_homogeneity().pvalue < 0.01
        True
        """
        whitened = whitened_regression(self._exogenous_fit())
        return slope_homogeneity(whitened, method, bandwidth, prewhiten, seed)

    def test_unit_root(self: Any) -> HypothesisTest:  # type: ignore[override]
        """Test δ = 1 against δ < 1, by the t ratio of the estimated memory.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_velasco(memory=0.6)
        >>> pfm.panel("y ~ 1 | long_memory()", data).fit().test_unit_root().pvalue < 0.01
        True
        """
        statistic, df = float((self.params["memory"] - 1) / self.bse["memory"]), self._covariance.df
        return HypothesisTest(
            title="Unit root in the errors, from their memory",
            method="memory",
            statistic=statistic,
            pvalue=float(special.stdtr(df, statistic) if df else special.ndtr(statistic)),
            null="the errors' memory is at least one, so their shocks are permanent",
            alternative="shocks die out; the errors are stationary only if the memory is below 0.5",
            distribution=f"t({df}), lower tail" if df else "N(0, 1), lower tail",
            notes=tuple(note.text for note in self._notes() if note.category is not None),
        )

    def _applicable_tests(self: Any) -> dict[str, Callable[[], HypothesisTest]]:
        if self._tested.options.system:
            return {}
        tests = {
            advice.SERIAL: self.test_serial_correlation,
            advice.MEMORIES: self.test_equal_memory,
        }
        return tests | (
            {advice.SLOPES: self.test_slope_homogeneity} if self._tested.panel.terms else {}
        )

    def _suggestions(
        self: Any, tests: Mapping[str, HypothesisTest], alpha: float
    ) -> dict[str, str]:
        """Return the formulas to try, best first. Each adds to the model, so none leads back."""
        estimate = self._tested
        options, found = estimate.options, {name for name in tests if tests[name].pvalue <= alpha}
        room = min(_MOST_FACTORS, min(estimate.panel.mask.shape) // 3)
        changes: list[tuple[dict[str, Any], str]] = []
        if advice.DEPENDENCE in found and options.n_factors < room:
            more: dict[str, Any] = {"n_factors": options.n_factors + 1}
            if options.method == "css" and options.n_factors > len(estimate.panel.terms):
                order = options.prewhiten if estimate.panel.terms else 1
                more |= {"method": "reml", "prewhiten": order}
                more["bounds"] = default_bounds("reml", order)
            if not (options.system and "method" in more):
                changes.append((more, "a factor that remains pulls the memory towards its own"))
        if advice.SERIAL in found and options.ar < _MOST_LAGS:
            changes.append(
                ({"ar": options.ar + 1}, "short-run dynamics are being taken for memory")
            )
        differ = [name for name in (advice.SLOPES, advice.MEMORIES) if name in found]
        # With an autoregression the mean of the units' memories is biased, so it is no remedy.
        if not options.mean_group and (advice.SLOPES in differ or (differ and not options.ar)):
            what = "slopes" if advice.SLOPES in differ else "memories"
            changes.append(({"mean_group": True}, f"the units' {what} differ"))
        terms = advice.read_formula(self.model)[0]
        return {_formula(terms, replace(options, **change)): why for change, why in changes}


def _formula(terms: str, options: MemoryOptions) -> str:
    """Write the formula that has these options, leaving out those at their defaults."""
    defaults = {
        "method": "css" if options.system else "reml",
        "n_factors": 1,
        "ar": 0,
        "bounds": default_bounds(options.method, options.prewhiten),
        "ar_bound": 0.9,
        "prewhiten": 1,
        **dict.fromkeys(("gls", "system", "newton", "common_memory"), False),
        "endogenous": True,
    }
    given = {name: getattr(options, name) for name in defaults}
    listed = ", ".join(f"{name}={own!r}" for name, own in given.items() if own != defaults[name])
    clauses = [terms, f"long_memory({listed})", "fe(entity, trend)" * options.trend]
    return " | ".join(
        filter(None, [*clauses, "mean_group()" * (options.mean_group > options.system)])
    )
