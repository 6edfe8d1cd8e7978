"""The model behind ``treatment(d)``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from panelformula.data.panel import PanelData
from panelformula.errors import FormulaError, PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.factor_count import check_factor_options
from panelformula.estimators.factor_search import MAX_ITER
from panelformula.numerics.arguments import check_choice, check_integer, check_number
from panelformula.results.model import FromFormula, PanelModel
from panelformula.treatment.averages import AverageImputer
from panelformula.treatment.choice import (
    CRITERIA,
    CrossValidation,
    choose_factor_count,
    choose_shrinkage,
    with_shrinkage_bias,
)
from panelformula.treatment.completion import NuclearImputer
from panelformula.treatment.imputation import ImputationPlan, Imputer, impute
from panelformula.treatment.intervals import JACKKNIFE, PLACEBO
from panelformula.treatment.least_squares import FactorImputer
from panelformula.treatment.results import ATT, TreatmentResults, treatment_results
from panelformula.treatment.sample import NEVER_TREATED, UNTREATED, read_treatment

#: This many never-treated units, or half of all units, suffice to fit the factors by default.
_ENOUGH_CONTROLS = 10


class TreatmentEffects(PanelModel):
    """The effect of a policy, against counterfactuals imputed from the untreated cells.

    The untreated response is y_it(0) = x_it'β + α_i + ξ_t + λ_i'f_t + e_it, and the effect in a
    treated cell is y_it − ŷ_it(0) (Xu 2017; Liu, Wang and Xu 2024). `panelformula.panel` builds
    this model from a formula with ``treatment(d)``.

    Parameters
    ----------
    treatment : str
        The column that is 1 in treated cells and 0 in the others.
    donors : {"never-treated", "untreated"}, optional
        Whose cells fit the slopes, time effects and factors. With factors, the default is the
        never-treated units if they are ten, or half of all; otherwise every untreated cell.
    average : {"cells", "units"}
        Whether the ATT counts each treated cell alike, or each treated unit.
    effects : sequence of {"entity", "time", "trend"}
        The additive effects.
    n_factors : int or "auto", optional
        The number of factors; "auto" cross-validates it.
    method : {"least-squares", "nuclear"}, optional
        "nuclear" is matrix completion (Athey and others 2021).
    criterion : {"placebo", "leave-one-out"}, optional
        For "auto": predict held-out controls, the default, or one period at a time as Xu does.
    max_factors : int, optional
        For "auto": the largest candidate, by default at most 5.
    shrinkage : float, optional
        For "nuclear": the penalty, as a share of the least one that leaves no factor. By default
        it is cross-validated.
    cce : bool
        Use the never-treated units' averages in place of factors.

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = "log(homicide) ~ 1 | treatment(castle_law) | fe(entity, time)"
    >>> pfm.panel(formula, pfm.datasets.load("castle")).fit().params.round(3).to_dict()
    {'ATT': 0.067}
    """

    _extra_grids = 16

    def __init__(
        self,
        source: FromFormula,
        *,
        treatment: str,
        donors: str | None = None,
        average: str = "cells",
        effects: str | Sequence[str] = (),
        n_factors: int | str | None = None,
        method: str | None = None,
        criterion: str | None = None,
        max_factors: int | None = None,
        shrinkage: float | None = None,
        cce: bool = False,
    ) -> None:
        if not isinstance(treatment, str):
            raise PanelError(f"treatment() takes the name of a column, not {treatment!r}.")
        self._treatment, self._effects = treatment, Effects.named(effects)
        self._average = check_choice("average", average, ("cells", "units"))
        self._imputer = _first_imputer(n_factors, method, criterion, max_factors, shrinkage, cce)
        self._is_automatic = n_factors == "auto" and shrinkage is None
        self._criterion, self._max_factors = criterion or CRITERIA[0], max_factors
        if cce:
            # Each unit has its own intercept, and the averages span the time effects.
            self._effects = Effects(entity=True, trend=self._effects.trend)
        super().__init__(source)
        self._donors = self._choose_donors(donors, n_factors)

    def _build_panel(self) -> PanelData:
        self._sample = read_treatment(self._design.build(self._extra_grids), self._treatment)
        panel = self._sample.panel
        if lags := [term.name for term in panel.terms if term.predetermined]:
            raise FormulaError(
                f"treatment() cannot take a lagged dependent variable ({', '.join(lags)}). After "
                "the policy starts it contains the effect, which would leak into the "
                'counterfactual. Remove it; factors("auto") allows for persistent differences '
                "between units."
            )
        if self._treatment in panel.names or f"{self._treatment}[T.True]" in panel.names:
            raise FormulaError(
                f"{self._treatment} is the treatment, so it cannot be a term too. Remove it; with "
                f"no other term, write {panel.response.name} ~ 1."
            )
        if ATT in panel.names:
            raise FormulaError(f"{ATT} is the name of the effect; rename that column.")
        return panel

    def _has_controls(self, n_factors: int) -> bool:
        """Whether enough units are never treated to fit the factors by themselves."""
        enough = max(min(_ENOUGH_CONTROLS, self._panel.n_entities / 2), n_factors + 3)
        return bool(self._sample.never_treated.sum() >= enough)

    def _choose_donors(self, donors: str | None, n_factors: int | str | None) -> str:
        controls = int(self._sample.never_treated.sum())
        is_cce = isinstance(self._imputer, AverageImputer)
        if donors is None:
            has_factors = n_factors is not None and isinstance(self._imputer, FactorImputer)
            suffice = has_factors and self._has_controls(getattr(self._imputer, "n_factors", 0))
            donors = NEVER_TREATED if is_cce or suffice else UNTREATED
        check_choice("donors", donors, (NEVER_TREATED, UNTREATED))
        if is_cce and donors == UNTREATED:
            raise PanelError('cce() averages the never-treated units; remove donors="untreated".')
        if donors == NEVER_TREATED and controls < 2:
            raise PanelError(
                f"This fit needs two donors that are never treated, and the data have {controls}. "
                "Use factors() or effects alone, with all untreated cells as donors."
            )
        return donors

    @property
    def title(self) -> str:
        """The estimator's name."""
        if isinstance(self._imputer, AverageImputer):
            return "Treatment effect by common correlated effects (Brown, Butts and Westerlund)"
        if isinstance(self._imputer, NuclearImputer):
            return "Treatment effect by matrix completion (Athey and others 2021)"
        if self._donors == NEVER_TREATED:
            return "Treatment effect by generalised synthetic control (Xu 2017)"
        kind = "interactive" if self._is_automatic or self._imputer.n_factors else "additive"
        return f"Treatment effect by imputation with {kind} effects (Liu, Wang and Xu 2024)"

    def fit(
        self, cov_type: str | None = None, *, max_iter: int = MAX_ITER, **others: Any
    ) -> TreatmentResults:
        """Impute the counterfactuals, and estimate the average effect on the treated.

        Parameters
        ----------
        cov_type : {"placebo", "jackknife"}, optional
            The default takes placebos for an average over fewer than ten treated units, and the
            jackknife over units for the others. Neither draws random numbers. After matrix
            completion the default also allows for the bias of the shrinkage.
        max_iter : int
            The limit on cycles of the search for the factors.
        """
        cluster = others.pop("cluster", None)
        if cluster not in (None, "entity", self._panel.entities.name):
            raise PanelError(
                f"treatment() takes the units as its clusters, and cannot use cluster={cluster!r}. "
                "If the policy is set for groups of units, aggregate the data to those groups."
            )
        if others:
            raise PanelError(
                f"{', '.join(others)} does not apply to treatment(), whose fit() takes cov_type "
                "and max_iter. Its intervals draw no random numbers."
            )
        if cov_type is not None:
            check_choice("cov_type, with treatment(),", cov_type, (PLACEBO, JACKKNIFE))
        max_iter = check_integer("max_iter", max_iter, 1)
        plan = ImputationPlan(self._imputer, self._effects, self._donors, self._average, max_iter)
        if not self._is_automatic:
            choice = CrossValidation(impute(self._sample, plan), None, ())
        elif isinstance(self._imputer, NuclearImputer):
            choice = choose_shrinkage(self._sample, plan)
        else:
            choice = choose_factor_count(self._sample, plan, self._criterion, self._max_factors)
        fit = choice.fit
        if isinstance(self._imputer, NuclearImputer) and cov_type is None:
            fit = with_shrinkage_bias(fit, NEVER_TREATED if self._has_controls(0) else UNTREATED)
        results = treatment_results(self, fit, cov_type, choice.table, choice.notes)
        self._deliver(results)
        self.exog_names = list(results.params.index)
        return results


def _first_imputer(
    n_factors: int | str | None,
    method: str | None,
    criterion: str | None,
    max_factors: int | None,
    shrinkage: float | None,
    cce: bool,
) -> Imputer:
    """Check the options, and return their method; under "auto", its simplest candidate."""
    if cce and n_factors is not None:
        raise PanelError("factors() and cce() are rival ways to remove the same shocks; keep one.")
    if n_factors is None:
        return AverageImputer() if cce else FactorImputer()
    check_factor_options(n_factors, None, max_factors)
    if method is not None:
        check_choice("method, with treatment(),", method, ("least-squares", "nuclear"))
    if method == "nuclear":
        if n_factors != "auto" or criterion is not None or max_factors is not None:
            raise PanelError(
                'With method="nuclear" the penalty decides the number of factors: write '
                'factors("auto", method="nuclear"), with shrinkage= to set the penalty.'
            )
        return NuclearImputer(1 if shrinkage is None else check_number("shrinkage", shrinkage, 0))
    if shrinkage is not None:
        raise PanelError('shrinkage= goes with factors("auto", method="nuclear").')
    if criterion is not None:
        check_choice("criterion, with treatment(),", criterion, CRITERIA)
        if n_factors != "auto":
            raise PanelError('criterion goes with factors("auto") only.')
    return FactorImputer(0 if isinstance(n_factors, str) else int(n_factors))
