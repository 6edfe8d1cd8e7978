"""Results of the pooled mean group."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import PanelError
from panelformula.estimators.estimate import Note
from panelformula.forecasting.direct import Forecaster
from panelformula.inference.dynamic_bias import obstacle
from panelformula.inference.iterated import ITERATED, correct_iteratively
from panelformula.inference.long_run import WEAK_ADJUSTMENT, LongRunEffects, long_run_effects
from panelformula.inference.options import CovarianceOptions
from panelformula.inference.steady_state import steady_state
from panelformula.mean.pmg import covariance
from panelformula.mean.pmg.bootstrap import residual_freedom
from panelformula.mean.pmg.estimator import PooledMeanGroupEstimate
from panelformula.mean.pmg.hausman import long_run_hausman
from panelformula.mean.results import LeastSquaresResults
from panelformula.numerics.arguments import check_choice
from panelformula.report.summary import Summary
from panelformula.results import advice
from panelformula.results.diagnosed import noting_weights
from panelformula.results.long_run import LongRunResults

_NO_FORECASTS = (
    "A direct forecast has no long run to pool, so it is that of the mean group. Write "
    "mean_group() in place of pooled_mean_group()."
)


@dataclass(frozen=True, eq=False, repr=False)
class PooledMeanGroupResults(LeastSquaresResults):
    """A fitted pooled mean group.

    ``params`` holds the means of the units' coefficients on the formula's terms, and
    ``long_run()`` the long-run effects and the mean speed of adjustment.
    """

    _estimate: PooledMeanGroupEstimate

    @property
    def llf(self) -> float:
        """The log-likelihood of normal errors, with a variance for each unit."""
        if self.correction is not None:
            return super().llf  # which says that a corrected fit has none
        panel = self._estimate.panel
        jacobian = np.log(panel.cell_weights[panel.mask], dtype=float).sum() / 2
        return float(self._estimate.long_run.profile().log_likelihood[0] + jacobian)

    @property
    def aic(self) -> float:
        """−2·``llf`` + 2k, where k also counts N − 1 variances; other fits have only one."""
        return super().aic + 2 * (self.n_entities - 1)

    @property
    def bic(self) -> float:
        """−2·``llf`` + k·log(n), with k as in ``aic``."""
        return super().bic + float(np.log(self.nobs)) * (self.n_entities - 1)

    def long_run(self, method: str | None = None) -> LongRunResults:
        """Return the long-run effects θ, and the mean adjustment coefficient.

        A variable that is not pooled gets the ratio of the mean coefficients, which is the only
        ``method``, "plug-in". ``unit_params`` has each unit's own adjustment.
        """
        if method is not None:
            check_choice("For a pooled mean group, method", method, ("plug-in",))
        return super().long_run(method)

    def _mean_group_long_run(self, method: str | None) -> LongRunEffects:
        estimate = self._estimate
        effects = long_run_effects(replace(estimate, mean_group=False), self._covariance)
        state, spread = steady_state(estimate.panel), effects.covariance
        is_common = np.isin(effects.names, estimate.long_run.form.variables)
        if spread.df is not None and self.cov_type in ("wild-bootstrap", "unadjusted"):
            # The error in θ is measured from the periods or the cells, however few the units are.
            df = self.df_resid if self.cov_type == "unadjusted" else self.n_periods - 1
            spread = replace(spread, effective_df=np.where(is_common, float(df), spread.each_df))
        notes = effects.notes
        if WEAK_ADJUSTMENT in notes and self._adjusts_net_of_bias(spread.errors[-1]):
            notes = tuple(note for note in notes if note != WEAK_ADJUSTMENT)
        if others := list(np.array(state.variables)[~is_common[:-1] & ~state.is_imposed]):
            text = f"Not pooled, and so a ratio of mean coefficients: {', '.join(others)}."
            notes += (Note(text),)
        own = state.ratios(estimate.slopes)
        return replace(effects, covariance=spread, unit_params=own, notes=notes)

    def _adjusts_net_of_bias(self, error: float) -> bool:
        """Whether the adjustment is clearly negative once the bias leaves it and its error."""
        given = self._estimate.given_theta
        if self.correction or self.cov_type != "wild-bootstrap" or obstacle(given):
            return False
        corrected = correct_iteratively(given).params[0]
        # As in bias_corrected(), a share m/T of the bias may remain, for m coefficients in a unit.
        share = 1 - residual_freedom(self._estimate).sum() / self.nobs
        variance = error**2 - (1 - share**2) * (given.params[0] - corrected) ** 2
        return bool(-corrected > 2 * np.sqrt(max(variance, 0)))

    def _common_long_run(self, alpha: float) -> pd.DataFrame:
        """Return the rows of ``tidy`` for θ, which ``check_calibration`` measures too."""
        table = self._quiet_long_run().tidy(alpha)
        table = table[table["term"].isin(self._estimate.long_run.form.variables)]
        return table.assign(term="long run: " + table["term"])

    def _quiet_long_run(self) -> LongRunResults:
        effects = self._mean_group_long_run(None)
        return LongRunResults(effects, self._estimate.panel.entities, self.model.formula)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table of the long-run effects, then one of the mean coefficients."""
        summary, long_run = super().summary(alpha), self._quiet_long_run()
        first = long_run._coefficient_table(alpha)
        if isinstance(self.uncorrected, PooledMeanGroupResults):
            first["uncorrected"] = self.uncorrected._quiet_long_run().params
        first = first.rename(lambda name: name if name == "adjustment" else f"long run: {name}")
        summary.tables.insert(1, first)
        summary.settings.insert(1, summary.settings[1])
        summary._add_notes(long_run._effects.notes)
        return summary

    def _facts(self) -> dict[str, Any]:
        facts = super()._facts()
        return facts if self.correction else facts | {"Log-likelihood": f"{self.llf:.3f}"}

    def bias_corrected(self, method: str | None = None, *, bandwidth: int | None = None) -> Self:
        """Return results without the bias that the lagged dependent variable causes.

        The long-run effects lose the bias that the wild bootstrap finds. Given them, the
        adjustment and the short-run coefficients get a mean group's iterated correction, which
        is the only ``method``. The standard errors are the wild bootstrap's.
        """
        self._refuse_second_correction()
        check_choice("For a pooled mean group, method", method or ITERATED, (ITERATED,))
        if bandwidth is not None:
            raise PanelError("bandwidth= goes with the analytical correction of a pooled fit.")
        if reason := obstacle(self._estimate.given_theta):
            raise PanelError(f"The correction does not apply: {reason}. Write them as terms.")
        options = self._covariance.options
        if options.cov_type != "wild-bootstrap":
            options = CovarianceOptions(
                "wild-bootstrap", cluster="time", seed=options.seed, is_default=True
            )
        return self._after_correction(ITERATED, *covariance.bias_corrected(self._estimate, options))

    def test_long_run_homogeneity(self, method: str | None = None) -> HypothesisTest:
        """Test whether the units have the same long-run effects, by Hausman's principle.

        H = q'V⁻¹q, where q is the mean group's long run less the pooled one (Pesaran, Shin and
        Smith 1999). The mean group has the same terms, averages and sample.

        Parameters
        ----------
        method : {"jackknife", "hausman"}, optional
            The default takes V from leaving out each unit, and has an F distribution.
            "hausman" is as published, with V = V(MG) − V(PMG), which need not be positive.

        Examples
        --------
        >>> import panelformula as pfm
        >>> formula = "ls ~ lag(ls) + ld + lag(ld) | pooled_mean_group()"
        >>> results = pfm.panel(formula, pfm.datasets.load("parity")).fit("unadjusted")
        >>> results.test_long_run_homogeneity().distribution
        'F(1, 16)'
        """
        method = check_choice("method", method or "jackknife", ("jackknife", "hausman"))
        estimate = self._unweighted._original
        assert isinstance(estimate, PooledMeanGroupEstimate)
        return noting_weights(self, long_run_hausman(estimate, method))

    def diagnose(self, alpha: float = 0.05) -> advice.Diagnosis:
        """Test for dependence and for a common long run, and recommend what to fit next.

        The notes also say if the adjustment is too weak to be sure of a long run.
        """
        diagnosis = super().diagnose(alpha)
        notes = list(diagnosis.notes)
        is_dependent = diagnosis.findings.get(advice.DEPENDENCE) == advice.FOUND
        if is_dependent and self._estimate.shocks != "none":
            notes.append(
                "Dependence remains beside the averages. The wild bootstrap allows for it, but a "
                "factor that they miss can bias the long run; try more lags= or other averages=."
            )
        if WEAK_ADJUSTMENT in self._mean_group_long_run(None).notes:
            notes.append(WEAK_ADJUSTMENT.text)
        return replace(diagnosis, notes=tuple(notes))

    def _applicable_tests(self) -> dict[str, Callable[[], HypothesisTest]]:
        return super()._applicable_tests() | {advice.SLOPES: self.test_long_run_homogeneity}

    def _suggestions(
        self, tests: Mapping[str, HypothesisTest], alpha: float
    ) -> dict[str, str] | None:
        terms, clauses = advice.read_formula(self.model)
        clauses = clauses or {"pooled_mean_group": "pooled_mean_group()"}

        def is_found(name: str) -> bool:
            return advice.finding(tests, {}, name, alpha) == advice.FOUND

        if is_found(advice.DEPENDENCE) and self._estimate.shocks == "none":
            if "time" in self.effects:  # a special case of the averages
                clauses = {"pooled_mean_group": clauses["pooled_mean_group"]}
            reason = "the errors share shocks that may bias the long run; averages absorb them"
            return {" | ".join([terms, "cce()", *clauses.values()]): reason}
        if is_found(advice.SLOPES):
            clauses |= {"pooled_mean_group": "mean_group()"}
            return {" | ".join([terms, *clauses.values()]): "the long-run effects differ"}
        return {}

    def _forecaster(self) -> Forecaster:
        raise PanelError(_NO_FORECASTS)
