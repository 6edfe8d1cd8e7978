"""The results of ``treatment(d)``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from panelformula.data.columns import as_frame
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import EstimationError, InferenceWarning
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.prediction import predict_cells
from panelformula.formula.term_names import TermNames
from panelformula.inference.options import CovarianceOptions
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arguments import check_choice, check_integer, check_number
from panelformula.numerics.arrays import Floats, combine
from panelformula.results.base import Model, PanelResults, announce
from panelformula.treatment.averages import AverageImputer
from panelformula.treatment.hypotheses import conformal_test, effects_by_event_time, pretrend_test
from panelformula.treatment.imputation import Imputation
from panelformula.treatment.intervals import JACKKNIFE, PLACEBO, CellAverages, average_effects
from panelformula.treatment.sample import UNTREATED

ATT = "ATT"
#: Loadings fitted to fewer untreated periods than this extrapolate poorly.
_FEW_PERIODS = 5
#: A bias of two sampling errors makes up this share of the mean squared error.
_MOSTLY_BIAS = 0.8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TreatmentResults(PanelResults):
    """The effects of a treatment, with the counterfactuals behind them.

    Attributes
    ----------
    params : Series
        ``"ATT"``, the average effect on the treated, and then the slopes.
    counterfactual : Series
        The untreated response that the model gives each cell; the same as ``fittedvalues``.
    resid : Series
        The response less the counterfactual. In a treated cell, this is its estimated effect.

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = "log(homicide) ~ 1 | treatment(castle_law) | fe(entity, time)"
    >>> results = pfm.panel(formula, pfm.datasets.load("castle")).fit()
    >>> results.event_study().loc[0:, "n_units"].tolist()
    [21, 20, 18, 14, 1]
    """

    _fit: Imputation
    _candidates: pd.DataFrame | None = None

    def _coefficients(self) -> tuple[tuple[str, ...], Floats, Covariance]:
        names, slopes, covariance = super()._coefficients()
        return (ATT, *names), np.append(self._fit.att, slopes), covariance

    def _term_names(self) -> TermNames:
        return TermNames((ATT, *self._estimate.names), self._estimate.panel.terms)

    @property
    def _named_cov_type(self) -> str | None:
        return None if self._covariance.options.is_default else self.cov_type

    @property
    def counterfactual(self) -> pd.Series:
        """The response without the treatment, indexed by (entity, time)."""
        return self.fittedvalues.rename("counterfactual")

    @property
    def n_factors(self) -> int:
        """The number of factors; after matrix completion, the rank that the penalty leaves."""
        return self._estimate.n_factors

    @property
    def cross_validation(self) -> pd.DataFrame:
        """After ``factors("auto")``: each candidate's mean squared prediction error and ATT."""
        if self._candidates is None:
            raise AttributeError('Nothing was cross-validated; use factors("auto").')
        return self._candidates.copy()

    @property
    def diagnose(self) -> NoReturn:
        """Not available: use `test_pretrends`, and compare the effect under ``factors("auto")``."""
        # An AttributeError keeps hasattr(results, "diagnose") false.
        raise AttributeError(
            "diagnose() does not apply after treatment(), whose residuals hold the effects. Run "
            "test_pretrends(), look at pfm.plot.event_study(results), and compare the ATT under "
            'fe(entity, time) with that under fe(entity, time) | factors("auto").'
        )

    def event_study(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the average gap from the counterfactual at each event time.

        The first treated period is 0, and the clock restarts at each switch-on. Earlier periods
        were fitted, so their gaps understate a pre-trend; `test_pretrends` holds them out.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, the pointwise limits ``conf_low`` and ``conf_high`` at
            level 1 − ``alpha``, and ``n_units``, the number of units at that event time.
        """
        cells = self._fit.sample.panel.mask
        return effects_by_event_time(self._fit, cells, self._named_cov_type, alpha)

    def effects_by_unit(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each treated unit's average effect, with an interval from placebos.

        The columns are those of `event_study`, with the treated periods in ``n_periods``.
        """
        sample = self._fit.sample
        rows = sample.treated_units
        labels = np.searchsorted(rows, np.arange(self.n_entities))[:, None]
        wanted = CellAverages.of(labels, sample.weights * sample.treated)
        table = average_effects(self._fit, wanted, PLACEBO).table(
            sample.panel.entities[rows], alpha
        )
        return table.drop(columns="n_units").assign(n_periods=sample.treated[rows].sum(axis=1))

    def test_pretrends(self, periods: int | None = None) -> HypothesisTest:
        """Test for an effect before the treatment starts (Liu, Wang and Xu 2024).

        The model is refitted without the treated cells and the last ``periods`` before each
        switch-on, and the mean gap in those periods is tested as the ATT is.

        Parameters
        ----------
        periods : int, optional
            By default 3, or half of the periods that the typical treated unit can spare.

        Returns
        -------
        HypothesisTest
            With the mean ``gap``, its ``std_error``, and a ``table`` by event time.
        """
        periods = None if periods is None else check_integer("periods", periods, 1)
        return pretrend_test(self._fit, periods, self._named_cov_type)

    def test_effect(self, method: str = "conformal", *, value: float = 0) -> HypothesisTest:
        """Test that the effect is ``value`` in every treated cell.

        The conformal test (Chernozhukov, Wüthrich and Zhu 2021) subtracts that effect and refits
        on all periods. Its statistic is the mean over the treated periods of the treated units'
        absolute mean residual, and its p-value the share of cyclic shifts that give as much.
        """
        check_choice("method", method, ("conformal",))
        return conformal_test(self._fit, check_number("value", value))

    def predict(self, data: Any = None) -> pd.Series:
        """Predict the untreated response in new rows, whatever their treatment.

        See `PanelResults.predict`. Without ``data``, this is the counterfactual.
        """
        if data is None or self._estimate.shocks != "cce":
            return super().predict(data)
        # The regressors enter through the controls' averages alone, so no term was dropped.
        frame = as_frame(data)
        variables, cells = self.model._design.extend(frame, repeats=True)
        values, notes = predict_cells(self._estimate, variables, cells, self._estimate.panel)
        announce(notes)
        return pd.Series(values, index=frame.index, name="predicted")

    def _facts(self) -> dict[str, Any]:
        fit, sample = self._fit, self._fit.sample
        treated = f"{len(sample.treated_units):,} unit(s) in {sample.treated.sum():,} cell(s)"
        is_all = fit.plan.donors == UNTREATED
        kind = "units, in their untreated periods" if is_all else "never-treated units"
        selection = self.model._design.selection
        facts: dict[str, Any] = {
            **({} if selection is None else selection.facts()),
            "Treated": f"{treated}; the ATT averages over {fit.plan.average}",
            "Donors": f"{fit.is_donor.sum():,} {kind}",
            "Effects": ", ".join(self.effects) or "none",
        }
        if self._estimate.shocks == "factors" or self._candidates is not None:
            facts["Factors"] = self.n_factors
        if shrinkage := getattr(fit.plan.imputer, "shrinkage", None):
            facts["Shrinkage"] = f"{shrinkage:.3g}"
        return facts

    def _tables(self) -> list[pd.DataFrame]:
        if (table := self._candidates) is None:
            return []
        return [table.rename(index="{:.3g}".format)]


def treatment_results(
    model: Model,
    fit: Imputation,
    cov_type: str | None,
    candidates: pd.DataFrame | None = None,
    notes: tuple[Note, ...] = (),
) -> TreatmentResults:
    """Return the results of an imputation, with the covariance of the ATT and the slopes."""
    estimate = _as_estimate(fit)
    estimate = replace(estimate, notes=fit.notes + notes + _cautions(fit))
    covariance = _covariance(fit, cov_type, len(estimate.names))
    return TreatmentResults(model, estimate, covariance, _fit=fit, _candidates=candidates)


def _as_estimate(fit: Imputation) -> Estimate:
    """Return the fit in the data's own units, with its effects and loadings."""
    panel, effects = fit.sample.panel, fit.plan.effects
    slopes = fit.netting.to_slopes @ fit.common.slopes[0]
    factors = fit.common.basis[0, :, fit.netting.net.series.shape[1] :]
    shocks: Any = "factors" if factors.shape[1] else "none"
    if isinstance(fit.plan.imputer, AverageImputer):
        panel, slopes, shocks = panel.keep_terms(np.zeros(len(slopes), bool)), slopes[:0], "cce"
    parts = effects.remove([panel.y - fit.gaps - combine(panel.x, slopes)], panel, factors)
    return Estimate(
        panel=panel,
        names=panel.names,
        params=slopes,
        resid=fit.gaps,
        components=effects.components(panel, parts.unit_coefs[0], parts.period_coefs[0], factors),
        n_absorbed=parts.rank + int(fit.sample.treated.sum()),
        shocks=shocks,
    )


def _covariance(fit: Imputation, cov_type: str | None, n_slopes: int) -> Covariance:
    effect = average_effects(fit, CellAverages.of(np.array(0), fit.att_weights), cov_type)
    chosen = PLACEBO if effect.by_placebo[0] else JACKKNIFE
    if cov_type is not None and np.isnan(effect.variances[0]):
        needs = "two treated units" if chosen == JACKKNIFE else "two controls seen in its periods"
        raise EstimationError(
            f"cov_type={cov_type!r} needs {needs}; leave cov_type to the default."
        )
    deviations = np.hstack([effect.deviations, effect.slope_deviations[:, :n_slopes]])
    matrix = deviations.T @ deviations
    matrix[0, 0] = effect.variances[0]

    label, notes = "jackknife by entity", []
    if fit.is_linearised:
        label += ", linearised"
    elif (groups := len(fit.refits.parts.time) - 1) < fit.is_donor.sum():
        label += f", in {groups} groups"
    if chosen == PLACEBO:
        label = f"scaled placebos, and the {label}"
        text = (
            "The ATT's interval is for these units' own effect. It comes from placebo laws in "
            "held-out controls, scaled to each treated unit's noise; this method is our own."
        )
        notes.append(Note(text))
    if fit.shrinkage_bias is not None:
        label += ", plus the squared bias"
        if np.vdot(fit.att_weights, fit.shrinkage_bias) ** 2 > _MOSTLY_BIAS * matrix[0, 0]:
            text = (
                "The bias of the shrinkage is more than twice the sampling error, as happens when "
                'treated units load differently from the others. Use factors("auto") instead.'
            )
            notes.append(Note(text, InferenceWarning))
    if np.isnan(matrix[0, 0]):
        text = "The ATT has no standard error: too few controls are seen in the treated periods."
        notes.append(Note(text, InferenceWarning))
    if not fit.is_linearised and (lost := int((~fit.refits.parts.converged).sum())):
        text = (
            f"{lost} of the fits that leave out a unit did not converge, so the standard errors "
            "are rough. The data barely identify this many factors; use fewer."
        )
        notes.append(Note(text, InferenceWarning))
    donors_df = int(fit.is_donor.sum()) - 1
    options = CovarianceOptions(chosen, is_default=cov_type is None)
    each_df = np.append(effect.df, np.full(n_slopes, donors_df))
    return Covariance(matrix, options, label, donors_df, tuple(notes), each_df)


def _cautions(fit: Imputation) -> tuple[Note, ...]:
    sample, notes = fit.sample, []
    has_loadings = fit.common.basis.shape[2] > fit.netting.net.series.shape[1]
    short = sample.untreated[sample.treated_units].sum(axis=1) < _FEW_PERIODS
    if has_loadings and short.any():
        text = (
            f"{short.sum()} treated unit(s) have fewer than {_FEW_PERIODS} untreated periods, from "
            "which their loadings are poorly estimated."
        )
        notes.append(Note(text, InferenceWarning))
    lone = sample.treated[:, sample.untreated[fit.is_donor].sum(axis=0) == 1].sum()
    if lone and (fit.plan.effects.time or has_loadings):
        text = (
            f"{lone} treated cell(s) lie in periods with a single donor, whose own shock cannot be "
            "measured, so their standard errors are too small. Leave out those periods."
        )
        notes.append(Note(text, InferenceWarning))
    if fit.common.penalty and fit.shrinkage_bias is None:
        text = (
            "Matrix completion shrinks the counterfactual towards that of effects alone, and the "
            "interval does not allow for this bias. It is large if the treated units' loadings "
            'differ much from the others\'; compare the effect under factors("auto").'
        )
        notes.append(Note(text))
    if not (fit.plan.effects.entity or has_loadings):
        text = (
            "The counterfactual has no unit effects, so lasting differences between units count "
            "as effects of the treatment. Difference-in-differences is | fe(entity, time)."
        )
        notes.append(Note(text))
    if (sample.untreated & (np.cumsum(sample.treated, axis=1) > 0)).any():
        notes.append(Note("Periods after a reversal count as untreated: no effect carries over."))
    return tuple(notes)
