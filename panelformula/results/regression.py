"""What mean and quantile regressions share: effects, factors, the jackknife, the long run."""

from __future__ import annotations

import copy
import functools
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from panelformula.errors import EstimationError, InferenceWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note
from panelformula.estimators.factor_count import FactorChoice
from panelformula.estimators.factor_strength import FactorStrength
from panelformula.estimators.group_classes import GroupClasses
from panelformula.inference.clusters import Clusters
from panelformula.inference.common_path import common_path_notes
from panelformula.inference.covariance import (
    CovarianceOptions,
    corrected_covariance,
    mean_group_covariance,
)
from panelformula.inference.factor_error import with_factor_error
from panelformula.inference.iterated import (
    ITERATED,
    explosive_notes,
    has_unit_coefficients,
    with_remainder,
)
from panelformula.inference.jackknife import jackknife, jackknife_name, jackknifed
from panelformula.inference.long_run import LongRunEffects, long_run_effects
from panelformula.inference.ratio_jackknife import is_plug_in_unstable, jackknifed_long_run
from panelformula.inference.steady_state import steady_state
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arguments import check_choice
from panelformula.numerics.arrays import Floats
from panelformula.results.base import PanelResults, announce
from panelformula.results.long_run import LongRunResults, with_exact_lags


@dataclass(frozen=True, eq=False, repr=False)
class RegressionResults(PanelResults):
    """A fitted regression with additive effects, averages or factors."""

    #: The fit as a function of the data, with the number of factors held at its choice.
    _estimator: Estimator = field(kw_only=True)
    _choice: FactorChoice | None = field(default=None, kw_only=True)
    #: The arguments of ``bias_corrected`` that gave these results, if its name does not say.
    _correction_options: dict[str, Any] | None = field(default=None, kw_only=True)

    @property
    def _original(self) -> Estimate:
        """The estimate before any bias correction, on which the tests are based."""
        return (self.uncorrected or self)._estimate

    @functools.cached_property
    def _unweighted(self) -> Self:
        """These results or, for the tests, the same model fitted without its weights.

        Only the estimate is new; the covariance is kept for its options.
        """
        if self._estimate.panel.weights is None:
            return self
        model = copy.copy(self.model)
        model._panel = model._panel.unweighted()
        estimate = self._estimator(model._panel)
        return replace(self, model=model, _estimate=estimate, correction=None, uncorrected=None)

    def _testable(self) -> Estimate:
        """Return the estimate for the tests, unless it has effects that they do not allow for."""
        estimate = self._unweighted._original
        classes = GroupClasses.of(estimate.panel, Effects.of(estimate.components))
        if classes.others:
            raise EstimationError(
                f"The tests do not allow for the effects of {', '.join(classes.others)}. They "
                "allow for groups such as region^time and entity^month; test a fit with those only."
            )
        return estimate

    @property
    def entity_effects(self) -> pd.Series:
        """The units' intercepts."""
        parts, panel = self._estimate.components, self._estimate.panel
        return self._effect(parts.entity, panel.entities, "fe(entity)", "entity_effects")

    @property
    def unit_trends(self) -> pd.Series:
        """The units' trends, per time step."""
        parts, panel = self._estimate.components, self._estimate.panel
        if parts.curves is not None:
            raise AttributeError("Polynomial trends have no one slope; fittedvalues includes them.")
        return self._effect(parts.trend, panel.entities, "fe(entity, trend)", "unit_trends")

    @property
    def time_effects(self) -> pd.Series:
        """The period effects; beside entity effects they average zero."""
        parts, panel = self._estimate.components, self._estimate.panel
        return self._effect(parts.time, panel.time.labels, "fe(time)", "time_effects")

    def _effect(self, values: Floats | None, index: pd.Index, clause: str, name: str) -> pd.Series:
        if values is None:
            raise AttributeError(f"This fit has no {name}; they come with {clause}.")
        if (groups := self._estimate.components.groups) is not None:
            raise AttributeError(
                f"The {name} cannot be told apart from the effects of {', '.join(groups.names)}; "
                "fittedvalues and predict() include them all."
            )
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
            return pd.DataFrame(index=self._estimate.panel.entities, columns=names, dtype=float)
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
        if not self.n_factors:
            return []
        table = self.factor_strength
        return [table.assign(effective_units=table["effective_units"].map("{:.1f}".format))]

    def long_run(self, method: str | None = None) -> LongRunResults:
        """Return the long-run effects and the speed of adjustment of a dynamic model.

        With φ the coefficients on the response's lags and β those on a variable and its lags,
        θ = Σβ / (1 − Σφ) and ``params["adjustment"]`` is −(1 − Σφ). Error-correction forms,
        with ``diff(y)`` on the left, give the same. Pooled fits use the delta method; mean
        groups average the units' ratios, which after ``cce()`` is the CS-ARDL estimator of
        Chudik, Mohaddes, Pesaran and Raissi (2016). At a quantile, θ is the effect if the
        response stays at that quantile in every period.

        Parameters
        ----------
        method : {"plug-in", "mean-of-ratios", "jackknife"}, optional
            "plug-in" takes the ratio of the coefficients in ``params``; for a mean group, that
            is the ratio of means. "mean-of-ratios" is a mean group's default, except after the
            iterated correction. "jackknife" corrects a pooled fit's ratios themselves (Chen,
            Chernozhukov and Fernández-Val 2019). It is the default after the jackknife, and
            after another correction that leaves the adjustment within two errors of zero.

        Examples
        --------
        >>> import panelformula as pfm
        >>> formula = "log(sales) ~ lag(log(sales)) + log(price / cpi) | fe(entity, time)"
        >>> results = pfm.panel(formula, pfm.datasets.load("cigar"), "state", "year").fit()
        >>> list(results.long_run().params.index)
        ['log(price / cpi)', 'adjustment']
        """
        is_mean_group = self._estimate.mean_group
        if method is not None:
            other = "mean-of-ratios" if is_mean_group else "jackknife"
            check_choice("For this fit, method", method, ("plug-in", other))
        fit = with_exact_lags(self)
        effects = (fit._mean_group_long_run if is_mean_group else fit._pooled_long_run)(method)
        announce(effects.notes)
        return LongRunResults(effects, self._estimate.panel.entities, self.model.formula, self)

    def _mean_group_long_run(self, method: str | None) -> LongRunEffects:
        if method == "plug-in" or (method is None and self.correction == ITERATED):
            effects = long_run_effects(replace(self._estimate, mean_group=False), self._covariance)
            note = Note("Ratios of the mean coefficients, not means of the units' own ratios.")
            return replace(effects, notes=(*effects.notes, note))
        effects, panel = long_run_effects(self._estimate, self._covariance), self._estimate.panel
        options = replace(effects.covariance.options, cluster=self._covariance.options.cluster)
        if not Clusters.named(panel, options.cluster).holds_whole_units:
            options = replace(options, cluster=None)  # a ratio belongs to a whole unit
        assert effects.unit_params is not None
        params, spread = self._average(effects.unit_params)
        covariance = mean_group_covariance(spread, options, panel)
        gradients = steady_state(panel).jacobian(self._estimate.params)
        covariance = with_factor_error(covariance, self._estimate, self._covariance, gradients)
        effects = replace(effects, params=params, covariance=covariance)
        if self.correction is None:
            return effects
        text = (
            "The correction makes each unit's slopes noisier, which biases the mean of their "
            "ratios, so these intervals can cover too rarely. Compare uncorrected.long_run()."
        )
        return replace(effects, notes=(*effects.notes, Note(text, InferenceWarning)))

    def _average(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the mean of the units' (N, K) values, and those whose spread gives its error."""
        return self._estimate.panel.unit_mean(values), values

    def _pooled_long_run(self, method: str | None) -> LongRunEffects:
        effects = long_run_effects(self._estimate, self._covariance)
        is_wanted = self.correction is not None and (
            "jackknife" in self.correction or is_plug_in_unstable(effects)
        )
        if method == "plug-in" or (method is None and not is_wanted):
            return effects
        before = self.uncorrected or self
        try:
            return jackknifed_long_run(
                effects, before._estimate, before._covariance, self._estimator
            )
        except EstimationError as error:
            if method is not None:
                raise
            note = Note(f"These are the ratios of the corrected coefficients. {error}")
            return replace(effects, notes=(*effects.notes, note))

    def _jackknifed(self, options: CovarianceOptions) -> Self:
        """Return the jackknifed results; ``options`` must suit combined influence terms."""
        estimate = jackknife(self._estimate, self._estimator, options.seed)
        refit = functools.partial(jackknifed, estimator=self._estimator, seed=options.seed)
        return self._corrected(jackknife_name(estimate), estimate, refit, options)

    def _corrected(
        self, name: str, estimate: Estimate, refit: Estimator, options: CovarianceOptions
    ) -> Self:
        before = self._estimate, self._covariance
        spread = self._for_covariance(estimate)
        covariance = corrected_covariance(spread, options, refit, self.model._panel, before)
        if name == ITERATED:
            covariance = with_remainder(covariance, estimate, self._estimate)
        return self._after_correction(name, estimate, covariance)

    def _for_covariance(self, estimate: Estimate) -> Estimate:
        """Return a corrected estimate as the covariance should read it."""
        return estimate

    def _after_correction(self, name: str, estimate: Estimate, covariance: Covariance) -> Self:
        """Return the corrected results, and raise only the warnings that are new."""
        estimate = replace(
            estimate, notes=estimate.notes + explosive_notes(estimate, self._estimate)
        )
        results = replace(
            self, _estimate=estimate, _covariance=covariance, correction=name, uncorrected=self
        )
        if name == ITERATED:
            results = replace(results, _correction_options={"method": ITERATED})
        announce(note for note in results._notes() if note not in self._notes())
        return results

    @functools.cached_property
    def _common_path_notes(self) -> tuple[Note, ...]:
        return common_path_notes(self._estimate, self.correction is not None)

    def _notes(self) -> tuple[Note, ...]:
        estimate = self._estimate
        is_biased = estimate.panel.is_dynamic and has_unit_coefficients(estimate)
        is_said = any("bias_corrected()" in note.text for note in self._covariance.notes)
        notes = super()._notes() + self._common_path_notes
        if self.correction is not None or is_said or not is_biased:
            return notes
        text = (
            "A lagged dependent variable is a regressor, so the estimates have a bias of order "
            "1/T that these intervals ignore; see bias_corrected()."
        )
        return (*notes, Note(text))

    def _facts(self) -> dict[str, Any]:
        selection = self.model._design.selection
        facts: dict[str, Any] = {} if selection is None else dict(selection.facts())
        facts["Effects"] = ", ".join(self.effects) or "none"
        if self._estimate.shocks == "cce":
            facts["Common series"] = len(self._factor_names())
        elif self.n_factors or self._choice is not None:
            facts["Factors"] = f"{self.n_factors}{' (robust)' * self._estimate.robust_factors}"
        return facts
