"""Results of mean regressions with instruments."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self

import pandas as pd

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.estimators.least_squares import count_own
from panelformula.formula.term_names import TermNames
from panelformula.mean.instruments.overidentification import overidentification
from panelformula.mean.instruments.strength import FirstStage, weakness_notes
from panelformula.mean.instruments.two_stage import (
    InstrumentedEstimate,
    fit_instrumented_cce,
    two_stage_by_unit,
)
from panelformula.mean.results import LeastSquaresResults
from panelformula.numerics.arrays import Floats
from panelformula.report.summary import state_pvalue
from panelformula.results import advice
from panelformula.results.advice import Diagnosis, Recipe, read_formula

NO_FORECAST = (
    "Instruments estimate an effect, not the best predictor, so they have no part in a forecast. "
    "Fit the same regressors by least squares."
)
#: Each unit needs this many periods beyond its own coefficients, for averages to be advised.
_SPARE_PERIODS = 6
#: What a diagnosis says of a finding, if it has no other formula to recommend.
_CAUTIONS = {
    (advice.OVERIDENTIFICATION, advice.FOUND): (
        "The instruments disagree: some are invalid, or the slopes differ across units."
    ),
    (advice.DEPENDENCE, advice.FOUND): (
        "The errors are dependent across units. That biases the slopes if the instruments share "
        "the same shocks, and can make the standard errors too small."
    ),
    (advice.UNIT_ROOT, advice.NOT_FOUND): (
        "The errors may have unit roots, so this fit may be spurious. Compare it with one in "
        "differences."
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class InstrumentedResults(LeastSquaresResults):
    """A fitted regression with instruments.

    Residuals, fitted values and predictions use the regressors themselves, not their first-stage
    fit. So ``rsquared`` can be negative, and there is no likelihood.
    """

    _first_stage: FirstStage | None = field(default=None, kw_only=True)

    @property
    def _instrumented(self) -> InstrumentedEstimate:
        """The estimate before any bias correction."""
        assert isinstance(self._original, InstrumentedEstimate)
        return self._original

    @property
    def first_stage(self) -> FirstStage:
        """The first stage, with its ``params``, ``bse`` and ``diagnostics`` of strength."""
        if self._first_stage is None:
            raise AttributeError("No regressor is endogenous, so this fit has no first stage.")
        return self._first_stage

    def test_overidentification(self, method: str | None = None) -> HypothesisTest:
        """Test whether the instruments agree with one another, given more than are needed.

        J = ẽ'ZS⁻¹Z'ẽ, where S is the covariance of Z'e for the fit's residuals e, and ẽ holds the
        residuals of GMM with weight S⁻¹ (Hansen 1982). It is χ² with as many degrees of freedom
        as there are instruments to spare. A mean group has no such test.

        Parameters
        ----------
        method : {"hansen", "sargan"}, optional
            Hansen's S is of the fit's kind, with its clusters. Sargan's (1958) assumes independent
            errors with one variance, and is the default after ``cov_type="unadjusted"`` only.

        Examples
        --------
        >>> import panelformula as pfm
        >>> instruments = "log(pimin / cpi) + lag(log(pimin / cpi))"
        >>> formula = f"log(sales) ~ log(ndi / cpi) + [log(price / cpi) ~ {instruments}] | state"
        >>> test = pfm.panel(formula, pfm.datasets.load("cigar")).fit().test_overidentification()
        >>> round(test.statistic, 3), test.distribution
        (1.706, 'chi2(1)')
        """
        options = (self.uncorrected or self)._covariance.options
        return overidentification(self._instrumented, options, method, self._moment_errors())

    def _moment_errors(self) -> Floats:
        """Return the residuals from which the J test takes the moments' covariance."""
        return self._instrumented.resid

    def bias_corrected(self, method: str | None = None, *, bandwidth: int | None = None) -> Self:
        """Return results with the bias of order 1/T removed, by the half-panel jackknife.

        That bias arises if an instrument, such as a lagged dependent variable, responds to past
        errors. The estimate is 2β̂ − (β̂₁ + β̂₂)/2 over halves in time (Dhaene and Jochmans 2015).

        Parameters
        ----------
        method : {"jackknife"}, optional
            The other corrections are derived for least squares.
        bandwidth : None
            It belongs to the analytical correction.
        """
        self._refuse_second_correction()
        if method not in (None, "jackknife") or bandwidth is not None:
            raise PanelError(
                'With instruments the only correction is method="jackknife", which takes no '
                "bandwidth; the others are derived for least squares."
            )
        options = self._covariance.options
        if options.cov_type == "unadjusted":  # it has no form in terms of the combined influence
            options = replace(options, cov_type="robust")
        return self._jackknifed(options)

    @property
    def llf(self) -> float:
        """Not available: instruments maximise no likelihood."""
        raise AttributeError("This fit has no llf, aic or bic, since it uses instruments.")

    def test_slope_homogeneity(
        self,
        method: str | None = None,
        *,
        bandwidth: int | None = None,
        prewhiten: bool | None = None,
        seed: int = 0,
    ) -> NoReturn:
        """Refuse: the test compares the units' least-squares slopes."""
        _refuse("test_slope_homogeneity", "Compare the fits with and without mean_group().")

    def test_loadings_correlation(
        self, cov_type: str | None = None, *, n_factors: int | str | None = None
    ) -> NoReturn:
        """Refuse: the test compares least-squares fits."""
        _refuse("test_loadings_correlation", _COMPARE)

    def test_additive_effects(
        self, method: str | None = None, *, n_factors: int | str | None = None
    ) -> NoReturn:
        """Refuse: the test compares least-squares fits."""
        _refuse("test_additive_effects", _COMPARE)

    def pretest(
        self,
        cov_type: str = "clustered",
        *,
        alpha: float = 0.05,
        n_factors: int | str | None = None,
    ) -> NoReturn:
        """Refuse: the choice is between least-squares fits."""
        _refuse("pretest", _COMPARE)

    def _forecaster(self) -> NoReturn:
        raise PanelError(NO_FORECAST)

    def diagnose(self, alpha: float = 0.05) -> Diagnosis:
        """Test the errors and the instruments, and recommend what to fit next.

        Parameters
        ----------
        alpha : float
            The significance level of each test.
        """
        found = super().diagnose(alpha)
        notes = [note.text for note in self._weakness() if note.category is not None]
        for (name, finding), text in _CAUTIONS.items():
            if found.findings.get(name) == finding and not found.suggestions:
                notes.append(text)
        skipped = {**found.skipped, advice.SLOPES: "The test compares least-squares slopes."}
        return replace(found, notes=(*notes, *found.notes), skipped=skipped)

    def _applicable_tests(self) -> dict[str, Callable[[], HypothesisTest]]:
        of_slopes = (advice.SLOPES, advice.LOADINGS, advice.ADDITIVE)
        tests = {n: run for n, run in super()._applicable_tests().items() if n not in of_slopes}
        estimate = self._instrumented
        if not estimate.mean_group and len(estimate.equation.z) > len(estimate.names):
            tests[advice.OVERIDENTIFICATION] = self.test_overidentification
        return tests

    def _suggestions(self, tests: Mapping[str, HypothesisTest], alpha: float) -> dict[str, str]:
        estimate, panel = self._instrumented, self.model._panel
        is_dependent = advice.finding(tests, {}, advice.DEPENDENCE, alpha) == advice.FOUND
        if estimate.shocks != "none" or not is_dependent:
            return {}
        effects = replace(Effects.of(estimate.components), entity=True, time=False)
        try:
            averaged = fit_instrumented_cce(panel, effects, None, estimate.mean_group)
        except PanelError:  # as when the averages absorb an instrument
            return {}
        if averaged.df_resid < _SPARE_PERIODS * panel.n_entities:
            return {}
        recipe = Recipe(read_formula(self.model)[0], effects, "cce()", estimate.mean_group)
        return {str(recipe): "the errors share shocks, which may move the instruments too"}

    def _unit_estimates(self) -> tuple[Floats, Floats]:
        if self._estimate.mean_group:
            return super()._unit_estimates()
        estimate, parts = self._instrumented, self._instrumented.components
        n_own = count_own(estimate.panel, Effects.of(parts), parts.factors)
        fits = two_stage_by_unit(estimate.equation.by_unit(), n_own)
        return fits.params, fits.cov

    def _facts(self) -> dict[str, Any]:
        equation = self._instrumented.equation
        lists = {"Endogenous": equation.endogenous_names, "Instruments": equation.excluded_names}
        facts = {
            label: ", ".join(TermNames(names).shown.values())
            for label, names in lists.items()
            if names
        }
        facts |= super()._facts()
        with contextlib.suppress(PanelError):  # not every fit has the test
            test = self.test_overidentification()
            facts["Hansen's J" if test.method == "hansen" else "Sargan's test"] = (
                f"{test.statistic:.2f}, {test.distribution}, {state_pvalue(test.pvalue)}"
            )
        return facts

    def _tables(self) -> list[pd.DataFrame]:
        stage = [] if self._first_stage is None else [self._first_stage._table()]
        return [*stage, *super()._tables()]

    def _notes(self) -> tuple[Note, ...]:
        notes = self._estimate.notes + self._weakness() + self._covariance.notes
        return notes + self._common_path_notes

    def _weakness(self) -> tuple[Note, ...]:
        return weakness_notes(self._first_stage, self._instrumented, self._has_robust_mean)


_COMPARE = "Compare the instrumented fits with fe(entity, time) and with cce()."


def _refuse(method: str, remedy: str) -> NoReturn:
    raise PanelError(
        f"{method}() rests on least-squares slopes, which an endogenous regressor biases. {remedy}"
    )
