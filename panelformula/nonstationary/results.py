"""Results of a nonstationary panel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import InferenceWarning, PanelError, list_some, warn
from panelformula.estimators.estimate import Estimate, Note
from panelformula.nonstationary import engle_granger, hypotheses, intervals
from panelformula.nonstationary.advice import NonstationaryDiagnosis, weigh_tests
from panelformula.nonstationary.assumptions import persistent_factor
from panelformula.nonstationary.estimator import (
    NonstationaryEstimate,
    unit_covariances,
    with_innovations,
)
from panelformula.nonstationary.low_frequency import low_frequency_test
from panelformula.nonstationary.no_cointegration import kao_test
from panelformula.nonstationary.published import with_published_estimates
from panelformula.numerics.arguments import check_choice, check_integer, check_number
from panelformula.numerics.arrays import Floats
from panelformula.results.advice import COINTEGRATION, DEPENDENCE, SLOPES, Diagnosis
from panelformula.results.base import PanelResults
from panelformula.results.diagnosed import ResidualTests
from panelformula.results.evidence import run_quietly

_MOST_LISTED = 20
#: Each test, and the options that it takes after the estimate.
_COINTEGRATION_TESTS: dict[str, tuple[Callable[..., HypothesisTest], tuple[str, ...]]] = {
    "low-frequency": (low_frequency_test, ("half_life",)),
    "long-lag": (hypotheses.long_lag_test, ("lags",)),
    "trapani": (hypotheses.trapani_cointegration_test, ()),
    "kao": (kao_test, ("lags",)),
    "engle-granger": (engle_granger.bootstrap_test, ("lags", "replications", "seed")),
    "engle-granger-asymptotic": (engle_granger.asymptotic_test, ("lags",)),
}
_METHOD_NOTES = {
    "variogram": (
        "The slope variance and the spurious fraction come from variograms. They depart from "
        'Trapani\'s estimators, which nonstationary(method="trapani") gives.'
    ),
    "trapani": (
        "As published, Trapani's estimators are badly biased if some units are cointegrated: the "
        "slope variance down, and the spurious fraction up. Prefer nonstationary()."
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class NonstationaryResults(ResidualTests, PanelResults):
    """The LSDV fit of a panel in which slopes may differ and some units may be spurious.

    The tests of dependence use each unit's GLS residuals after an AR(1) filter, since random
    walks are correlated by chance. ``test_unit_root`` uses the pooled residuals.

    Attributes
    ----------
    method : {"variogram", "trapani"}
        The source of ``slope_variance``, ``spurious_fraction`` and ``long_run_variances``.
    unit_params, unit_bse : DataFrame
        Each unit's OLS slopes. Their standard errors take the unit's class as known: they
        allow for a random walk in ``spurious_units``, and for serial correlation elsewhere.
    """

    _estimate: NonstationaryEstimate
    method: str = field(kw_only=True)

    @property
    def slope_variance(self) -> float | pd.DataFrame:
        """σ²_β for one regressor, else the matrix Σ_β. It is not forced to be positive."""
        variance, names = self._estimate.slope_variance, list(self._estimate.names)
        if len(names) == 1:
            return float(variance.item())
        return pd.DataFrame(variance, index=names, columns=names, copy=True)

    @property
    def spurious_fraction(self) -> float:
        """λ, the share of units whose errors have a unit root. Trapani's may leave [0, 1]."""
        return self._estimate.spurious_fraction

    @property
    def spurious_units(self) -> pd.Index:
        """The units that their variograms class as spurious, whatever the ``method``."""
        return self._estimate.panel.entities[self._estimate.spurious]

    @property
    def unit_gls_params(self) -> pd.DataFrame:
        """Each unit's feasible GLS slopes (Trapani, footnote 1), consistent if it is spurious."""
        return self._by_unit(self._estimate.params + self._estimate.units.gls_gaps)

    @property
    def long_run_variances(self) -> pd.Series:
        """Each unit's long-run variance of Δu, which is zero if the unit is cointegrated.

        The variogram estimates scatter on both sides of that zero.
        """
        values, entities = self._estimate.long_run_variances, self._estimate.panel.entities
        return pd.Series(values, index=entities, name="long_run_variances", copy=True)

    def conf_int_slope_variance(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower (column 0) and upper (column 1) limits of each slope's variance.

        The default is a χ² interval for the variance of the units' own slopes, with
        Satterthwaite's degrees of freedom, less the noise that spurious errors put in them. With
        ``method="trapani"`` it is the interval as published (Theorem 7), which needs a single
        regressor and warns. Limits below zero are set to zero.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.trapani(slope_variance=0.25)
        >>> results = pfm.panel("y ~ x | nonstationary()", data).fit()
        >>> low, high = results.conf_int_slope_variance().loc["x"]
        >>> low < 0.25 < high
        True
        """
        self._require_slopes("conf_int_slope_variance")
        limits = self._limits(intervals.slope_variance, intervals.trapani_slope_variance, alpha)
        return pd.DataFrame(np.maximum(limits, 0), index=list(self._estimate.names))

    def conf_int_spurious_fraction(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the lower and upper limits of λ, the share of spurious units.

        The default counts the units whose slowest movements look like a random walk's, and
        allows for the known rates of wrong classes; as in `test_cointegration`, cointegrated
        errors have a half-life of at most a tenth of the sample. It does not use the estimate,
        which tends to be too low, and so can lie above it. With ``method="trapani"`` it inverts the
        published limit √n(λ̂ − λ) → N(0, 4λ/5), which assumes equal slopes, and warns.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.trapani(spurious_fraction=0.5)
        >>> results = pfm.panel("y ~ x | nonstationary()", data).fit()
        >>> low, high = results.conf_int_spurious_fraction()
        >>> 0 < low < 0.5 < high < 1
        True
        """
        limits = self._limits(intervals.spurious_fraction, intervals.trapani_fraction, alpha)
        low, high = np.clip(limits, 0, 1)
        return float(low), float(high)

    def _limits(self, default: intervals.Rule, published: intervals.Rule, alpha: float) -> Floats:
        check_number("alpha", alpha, 0, 1)
        if self.method != "trapani":
            return default(self._estimate, alpha)
        limits = published(self._estimate, alpha)
        warn(
            "As published, Trapani's intervals cover too rarely if some units are cointegrated, "
            "since his estimates are then biased. Prefer nonstationary().",
            InferenceWarning,
        )
        return limits

    def _innovations(self) -> Estimate:
        return with_innovations(self._estimate)

    def _unit_estimates(self) -> tuple[Floats, Floats]:
        estimate = self._estimate
        return estimate.params + estimate.units.ols_gaps, unit_covariances(estimate)

    def bias_corrected(self, method: str | None = None) -> Self:
        """Return results with Trapani's bias-corrected slope variance, and λ̂ computed from it.

        The corrected variance is σ̂²_β / (1 − γ̂₂/(nγ̂₃²)), his equation 3.5, and the slopes do not
        change. He gives it for one regressor; the same argument is applied here to several.

        Parameters
        ----------
        method : {"analytical"}, optional

        Examples
        --------
        >>> import panelformula as pfm
        >>> formula = 'y ~ x | nonstationary(method="trapani")'
        >>> results = pfm.panel(formula, pfm.simulate.trapani(slope_variance=1)).fit()
        >>> results.bias_corrected().slope_variance > results.slope_variance
        True
        """
        check_choice("method", "analytical" if method is None else method, ("analytical",))
        if self.method != "trapani":
            raise PanelError(
                'bias_corrected() goes with nonstationary(method="trapani"): the default slope '
                "variance divides by n − 1, and so is free of the bias that it removes."
            )
        self._refuse_second_correction()
        self._require_slopes("bias_corrected")
        return replace(
            self,
            _estimate=with_published_estimates(self._estimate, corrected=True),
            correction="analytical, of the slope variance only",
            uncorrected=self,
        )

    def test_slope_homogeneity(self, method: str | None = None) -> HypothesisTest:  # type: ignore[override]
        """Test Σ_β = 0, whether or not the units are cointegrated.

        Parameters
        ----------
        method : {"variogram", "trapani"}, optional
            The default sets Σδ_i'Q_iδ_i, the spread of the unit slopes, against what the units'
            random-walk errors alone would give. "trapani" is the test as published, which has
            the wrong size and warns.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.trapani(slope_variance=0.5)
        >>> pfm.panel("y ~ x | nonstationary()", data).fit().test_slope_homogeneity().pvalue < 0.01
        True
        """
        method = check_choice("method", method or "variogram", ("variogram", "trapani"))
        self._require_slopes("test_slope_homogeneity")
        if method == "trapani":
            return self._cautioned(hypotheses.trapani_homogeneity_test(self._estimate))
        return self._cautioned(hypotheses.variogram_test(self._estimate))

    def test_cointegration(
        self,
        method: str | None = None,
        *,
        lags: int | str | None = None,
        half_life: float | None = None,
        leads: int | None = None,
        trend: bool | None = None,
        constant: bool = True,
        bandwidth: int | None = None,
        replications: int | None = None,
        seed: int = 0,
    ) -> HypothesisTest:
        """Test for cointegration, whether or not the slopes differ.

        Parameters
        ----------
        method : str, optional
            The default is "low-frequency", or "long-lag" if ``lags`` is given. The null of the
            first three is that every unit is cointegrated, and of the others that none is.

            - "low-frequency": each unit's likelihood ratio for a random walk against an AR(1),
              from its first cosine averages (after Müller and Watson 2008), in ``table``.
            - "long-lag": the residuals' autocovariance at a long lag.
            - "trapani": the test as published, which has the wrong size and warns.
            - "kao": Kao's (1999) pooled ADF test. It needs equal slopes and independent units.
            - "engle-granger": an ADF test for each unit, in ``table``, combined by Fisher's
              method, with p-values from a wild bootstrap.
            - "engle-granger-asymptotic": the same with MacKinnon's p-values, as in statsmodels.
              It rejects too often in short panels, and warns there.
            - "westerlund": Westerlund's (2007) error-correction tests, with a bootstrap that allows
              for common shocks, as after any regression.
        lags : int, optional
            The long lag, by default ⌈√(2T)⌉; or the lagged differences in the ADF regressions,
            by default one for Kao and chosen by AIC for Engle-Granger.
        half_life : float, optional
            For "low-frequency": the slowest reversion, in periods, that counts as cointegration.
            The default is a tenth of the median unit's length.
        leads, trend, constant, bandwidth : optional
            For "westerlund", as in `LeastSquaresResults.test_cointegration`.
        replications, seed : int, optional
            For the bootstraps of "engle-granger" and "westerlund"; the default is 399 draws.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.trapani(spurious_fraction=0.5)
        >>> pfm.panel("y ~ x | nonstationary()", data).fit().test_cointegration().pvalue < 0.01
        True
        """
        default = "low-frequency" if lags is None or half_life is not None else "long-lag"
        method = check_choice("method", method or default, (*_COINTEGRATION_TESTS, "westerlund"))
        options: dict[str, Any] = {"lags": lags, "replications": replications, "leads": leads}
        options |= {"trend": trend, "bandwidth": bandwidth}
        if method == "westerlund":
            if half_life is not None:
                raise PanelError('half_life= does not go with method="westerlund"; remove it.')
            return super().test_cointegration(method, constant=constant, seed=seed, **options)
        test, accepted = _COINTEGRATION_TESTS[method]
        options |= {"half_life": half_life, "constant": None if constant is True else constant}
        for name, value in options.items():
            if value is not None and name not in accepted:
                raise PanelError(f'{name}= does not go with method="{method}"; remove it.')
        if lags is not None:
            check_integer("lags", lags, minimum=int(method == "long-lag"))
        if half_life is not None:
            check_number("half_life", half_life, 0, float(self._estimate.units.lengths.max()))
        if method == "trapani":
            self._require_slopes("Trapani's test_cointegration")
        options["seed"] = check_integer("seed", seed)
        return self._cautioned(test(self._estimate, *(options[name] for name in accepted)))

    def diagnose(self, alpha: float = 0.05) -> Diagnosis:
        """Run the default tests, and suggest the formulas to try next.

        The tests of slopes and of cointegration cannot tell if the residuals share a persistent
        factor, or if they do not reject and lack power.

        Parameters
        ----------
        alpha : float
            The significance level of each test.

        Examples
        --------
        >>> import panelformula as pfm
        >>> results = pfm.panel("y ~ x | nonstationary()", pfm.simulate.trapani()).fit()
        >>> results.diagnose().table["reading"].tolist()
        ['slopes differ', 'some units spurious', 'dependence remains']
        """
        check_number("alpha", alpha, 0, 1)
        runs: dict[str, Callable[[], HypothesisTest]] = {}
        if self.df_model:
            runs[SLOPES] = self.test_slope_homogeneity
        runs |= {COINTEGRATION: self.test_cointegration, DEPENDENCE: self.test_cross_dependence}
        tests, skipped, doubts, warned = run_quietly(runs, alpha)
        suggestions, doubts, notes = weigh_tests(self.model, self._estimate, tests, doubts, alpha)
        return NonstationaryDiagnosis(
            self.model.formula,
            tests,
            suggestions,
            skipped,
            alpha,
            self._cautions,
            bool(persistent_factor(self._estimate)),
            doubts=doubts,
            notes=(*notes, *warned),
        )

    @property
    def _cautions(self) -> tuple[str, ...]:
        """The assumptions that the fit found broken."""
        return tuple(n.text for n in self._estimate.notes if n.category is InferenceWarning)

    def _cautioned(self, test: HypothesisTest) -> HypothesisTest:
        warned = test._warnings + self._cautions
        if test.method == "trapani":
            warn(test.notes[0], InferenceWarning)
            warned += test.notes[:1]
        return replace(test, notes=test.notes + self._cautions, _warnings=warned)

    def _require_slopes(self, what: str) -> None:
        if not self._estimate.names:
            raise PanelError(f"{what}() needs slopes, but this fit has no regressor; add one.")

    def _facts(self) -> dict[str, Any]:
        fraction = f"{self.spurious_fraction:.4f}"
        if isinstance(self.uncorrected, NonstationaryResults):
            fraction += f" (uncorrected {self.uncorrected.spurious_fraction:.4f})"
        facts = {"Effects": "entity", "Spurious fraction": fraction}
        if self.method == "variogram":
            facts["Spurious units"] = list_some(self.spurious_units, _MOST_LISTED) or "none"
        return facts

    def _tables(self) -> list[pd.DataFrame]:
        table = {"slope variance": np.diag(self._estimate.slope_variance)}
        if isinstance(self.uncorrected, NonstationaryResults):
            table["uncorrected"] = np.diag(self.uncorrected._estimate.slope_variance)
        for name, slopes in {
            "OLS": self._estimate.unit_params,
            "GLS": self.unit_gls_params,
        }.items():
            table[f"mean unit {name}"] = np.asarray(slopes).mean(axis=0)
        return [pd.DataFrame(table, index=list(self._estimate.names))]

    def _notes(self) -> tuple[Note, ...]:
        notes = (*super()._notes(), Note(_METHOD_NOTES[self.method]))
        if (np.diag(self._estimate.slope_variance) < 0).any():
            text = "A negative slope variance means less spread than spurious errors would give."
            notes += (Note(text),)
        return notes
