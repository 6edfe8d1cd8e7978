"""What mean and quantile regressions share: effects, factors, the jackknife, the long run."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from panelformula.errors import InferenceWarning
from panelformula.estimators.estimate import Estimate, Estimator, Note
from panelformula.estimators.factor_count import FactorChoice
from panelformula.estimators.factor_strength import FactorStrength
from panelformula.inference.covariance import Covariance, CovarianceOptions, corrected_covariance
from panelformula.inference.jackknife import jackknife, jackknife_name, jackknifed
from panelformula.inference.long_run import long_run_effects
from panelformula.numerics.arrays import Floats
from panelformula.results.base import PanelResults, announce
from panelformula.results.long_run import LongRunResults


@dataclass(frozen=True, eq=False, repr=False)
class RegressionResults(PanelResults):
    """A fitted regression with additive effects, averages or factors."""

    #: The fit as a function of the data, with the number of factors held at its choice.
    _estimator: Estimator = field(kw_only=True)
    _choice: FactorChoice | None = field(default=None, kw_only=True)

    @property
    def _original(self) -> Estimate:
        """The estimate before any bias correction, on which the tests are based."""
        return (self.uncorrected or self)._estimate

    @property
    def entity_effects(self) -> pd.Series:
        """The units' intercepts."""
        parts, panel = self._estimate.components, self._estimate.panel
        return self._effect(parts.entity, panel.entities, "fe(entity)", "entity_effects")

    @property
    def unit_trends(self) -> pd.Series:
        """The units' trends, per time step."""
        parts, panel = self._estimate.components, self._estimate.panel
        return self._effect(parts.trend, panel.entities, "fe(entity, trend)", "unit_trends")

    @property
    def time_effects(self) -> pd.Series:
        """The period effects; beside entity effects they average zero."""
        parts, panel = self._estimate.components, self._estimate.panel
        return self._effect(parts.time, panel.time.labels, "fe(time)", "time_effects")

    @staticmethod
    def _effect(values: Floats | None, index: pd.Index, clause: str, name: str) -> pd.Series:
        if values is None:
            raise AttributeError(f"This fit has no {name}; they come with {clause}.")
        return pd.Series(values, index=index, name=name, copy=True)

    @property
    def n_factors(self) -> int:
        """The number of estimated factors."""
        return self._estimate.n_factors

    @property
    def factors(self) -> pd.DataFrame:
        """The estimated factors, with F'F/T = I; after ``cce()``, the averages."""
        names, factors = self._factor_names(), self._estimate.components.factors
        index = self._estimate.panel.time.labels
        values = None if factors is None else factors[:, : len(names)]
        return pd.DataFrame(values, index=index, columns=names, dtype=float, copy=True)

    @property
    def loadings(self) -> pd.DataFrame:
        """Each unit's coefficients on ``factors``."""
        names, loadings = self._factor_names(), self._estimate.components.loadings
        if loadings is None:
            return self._by_unit(self._estimate.resid[:, :0], names)
        return self._by_unit(loadings[:, : len(names)], names)

    def _factor_names(self) -> list[str]:
        common = self._estimate.panel.common
        if common is not None:
            return list(common.columns)
        return [f"factor{number + 1}" for number in range(self.n_factors)]

    @property
    def factor_criteria(self) -> pd.DataFrame:
        """The criteria for each candidate number of factors, after ``factors("auto")``."""
        if self._choice is None:
            raise AttributeError('The criteria come with factors("auto").')
        return self._choice.full_table.copy()

    @property
    def factor_strength(self) -> pd.DataFrame:
        """How much each estimated factor explains, and how many units carry it.

        The shares are of the variation that the regressors and additive effects leave, with the
        factors taken in order: ``share_explained`` in the whole panel, ``median_unit_share`` in
        the typical unit. ``effective_units`` is (Σc_i)²/Σc_i², where c_i is the sum of squares
        that the factor explains in unit i; for robust factors, as a share of that unit's total.
        """
        if not self.n_factors:
            raise AttributeError("This fit has no estimated factors; they come with factors(r).")
        return FactorStrength.of(self._estimate).table()

    def _tables(self) -> list[pd.DataFrame]:
        return [self.factor_strength.round({"effective_units": 1})] if self.n_factors else []

    def long_run(self) -> LongRunResults:
        """Return the long-run effects and the speed of adjustment of a dynamic model.

        With φ the coefficients on the response's lags and β those on a variable and its lags,
        θ = Σβ / (1 − Σφ) and ``params["adjustment"]`` is −(1 − Σφ). Error-correction forms,
        with ``diff(y)`` on the left, give the same. Pooled fits use the delta method; mean
        groups average the units' ratios, which after ``cce()`` is the CS-ARDL estimator of
        Chudik, Mohaddes, Pesaran and Raissi (2016). At a quantile, θ is the effect if the
        response stays at that quantile in every period.

        Examples
        --------
        >>> import panelformula as pfm
        >>> formula = "log(sales) ~ lag(log(sales)) + log(price / cpi) | fe(entity, time)"
        >>> results = pfm.panel(formula, pfm.datasets.load("cigar"), "state", "year").fit()
        >>> list(results.long_run().params.index)
        ['log(price / cpi)', 'adjustment']
        """
        effects = long_run_effects(self._estimate, self._covariance)
        if self.correction is not None and self._estimate.mean_group:
            text = (
                "The jackknife makes each unit's slopes noisier, which biases the mean of their "
                "ratios, so these intervals can cover too rarely. Compare uncorrected.long_run()."
            )
            effects = replace(effects, notes=(*effects.notes, Note(text, InferenceWarning)))
        announce(effects.notes)
        return LongRunResults(effects, self._estimate.panel.entities, self.model.formula)

    def _jackknifed(self, options: CovarianceOptions) -> Self:
        """Return the jackknifed results; ``options`` must suit combined influence terms."""
        estimate = jackknife(self._estimate, self._estimator, options.seed)
        refit = functools.partial(jackknifed, estimator=self._estimator, seed=options.seed)
        return self._corrected(jackknife_name(estimate), estimate, refit, options)

    def _corrected(
        self, name: str, estimate: Estimate, refit: Estimator, options: CovarianceOptions
    ) -> Self:
        before = self._estimate, self._covariance
        covariance = corrected_covariance(estimate, options, refit, self.model._panel, before)
        return self._after_correction(name, estimate, covariance)

    def _after_correction(self, name: str, estimate: Estimate, covariance: Covariance) -> Self:
        """Return the corrected results, and raise only the warnings that are new."""
        results = replace(
            self, _estimate=estimate, _covariance=covariance, correction=name, uncorrected=self
        )
        announce(note for note in results._notes() if note not in self._notes())
        return results

    def _notes(self) -> tuple[Note, ...]:
        estimate = self._estimate
        has_unit_parameters = "entity" in self.effects or estimate.mean_group or self.n_factors
        if self.correction is not None or not (estimate.panel.is_dynamic and has_unit_parameters):
            return super()._notes()
        text = (
            "The response's past is a regressor, so the estimates have a bias of order 1/T that "
            "these intervals ignore; see bias_corrected()."
        )
        return (*super()._notes(), Note(text))

    def _facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"Effects": ", ".join(self.effects) or "none"}
        if self._estimate.shocks == "cce":
            facts["Common series"] = len(self._factor_names())
        elif self.n_factors or self._choice is not None:
            facts["Factors"] = f"{self.n_factors}{' (robust)' * self._estimate.robust_factors}"
        return facts
