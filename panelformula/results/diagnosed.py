"""The residual tests that the results of any family can offer."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
from scipy import special

from panelformula.data.index import SPARSE_SHARE
from panelformula.diagnostics import exponent
from panelformula.diagnostics.dependence import cross_dependence
from panelformula.diagnostics.homogeneity import slope_homogeneity
from panelformula.diagnostics.local import local_cd
from panelformula.diagnostics.neighbours import read_neighbours
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.residuals import Residuals, correlation_matrix
from panelformula.diagnostics.unit_tests import has_own_slopes
from panelformula.errors import EstimationError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.numerics.arguments import check_choice, check_number
from panelformula.results import advice
from panelformula.results.advice import Diagnosis
from panelformula.results.evidence import run_quietly, weigh
from panelformula.results.next_steps import NextSteps
from panelformula.results.time_series_tests import UNWEIGHTED, TimeSeriesTests, noting_weights

#: On a mostly empty grid with more cells than this, ``diagnose`` fits no factors of its own.
_FEW_CELLS = 30_000


class ResidualTests(TimeSeriesTests):
    """Tests of a fit's residuals, mixed into a subclass of `PanelResults`.

    The tests use the fit before any bias correction, and without weights. A family whose errors
    are persistent by design overrides `_innovations`, and one with tests of its own overrides
    `_applicable_tests`.
    """

    @property
    def _tested(self: Any) -> Estimate:
        """The estimate before any bias correction."""
        return (self.uncorrected or self)._estimate

    def _innovations(self) -> Estimate:
        """Return the estimate whose residuals are correlated across units by the tests."""
        return self._tested

    def test_cross_dependence(
        self,
        method: str | None = None,
        *,
        min_overlap: int | None = None,
        correction: str | None = None,
        replications: int | None = None,
        draws: int | None = None,
        n_factors: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> HypothesisTest:
        """Test whether the errors are independent across units.

        Below, ρ_ij is the correlation of two units' residuals over their T_ij shared periods,
        and sums run over the n pairs. A test that the fit invalidates, such as CD after
        ``cce()``, gives its statistic, no p-value and an `InferenceWarning`.

        Parameters
        ----------
        method : str, optional
            By default "quantile-lm" for a quantile fit with neither common terms nor serial
            correlation, "bias-corrected-lm" for such a mean fit with fewer than 20 units, and
            else "split-lm". The result says why.

            - "split-lm": Σ ρ_ij(first half)·ρ_ij(second half), standardised. It allows time
              effects, averages, factors, serial correlation and changing variances.
            - "cd": Σ √T_ij ρ_ij / √n (Pesaran 2004).
            - "lm": Σ T_ij ρ_ij² (Breusch and Pagan 1980).
            - "scaled-lm": Σ (T_ij ρ_ij² − 1) / √(2n).
            - "bias-corrected-lm": that, less N/(2(T − 1)) (Baltagi, Feng and Kao 2012).
            - "cdw", "cdw+": CD with random signs, and with the large |ρ_ij| added (Juodis and
              Reese 2022).
            - "cd*": CD after principal components, less its bias (Pesaran and Xie 2021).
            - "quantile-lm": Demetrescu, Hosseinkouchack and Rodrigues (2022).
        min_overlap : int, optional
            Pairs that share fewer periods are left out, and counted. The default is 4.
        correction : {"exact-mean", "none", "paper"}, optional
            For "quantile-lm": what to subtract from the scaled LM statistic. The default is its
            exact mean, √(N(N − 1))/(2(T − 1)), and "paper" is the correction as published.
        replications : int, optional
            For "quantile-lm": take the p-value from this many permutations. Unit-by-unit fits
            with N > T/2 use 99 without being asked.
        draws : int, optional
            For "cdw" and "cdw+": the sets of signs, by default one.
        n_factors : int, optional
            For "cd*": the components to remove. The default is the fit's number of factors, one
            more than its regressors after ``cce()``, and else one.
        seed, n_jobs : int
            For the signs and the permutations.

        Returns
        -------
        HypothesisTest
            With ``mean_correlation``, ``mean_absolute_correlation``, ``n_pairs``,
            ``pairs_left_out`` and ``units_left_out``.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.factor_panel(n_factors=2)
        >>> test = pfm.panel("y ~ x | fe(entity) | factors(1)", data).fit().test_cross_dependence()
        >>> test.method, test.pvalue < 0.01
        ('split-lm', True)
        """
        return joint_cross_dependence(
            [self],
            method,
            min_overlap=min_overlap,
            correction=correction,
            replications=replications,
            draws=draws,
            n_factors=n_factors,
            seed=seed,
            n_jobs=n_jobs,
        )

    def test_local_dependence(
        self, neighbours: Any = None, *, groups: Any = None
    ) -> HypothesisTest:
        """Test whether neighbours' errors are more correlated than those of other units.

        This is Pesaran's (2004) local CD, Σ w_ij ρ_ij over the pairs of neighbours. Here each
        ρ_ij is net of the mean that estimated effects, averages or factors give it, and the sum
        is divided by √(Σ w_ij² ρ_ij²), which allows serial correlation and changing variances.

        Parameters
        ----------
        neighbours : DataFrame, mapping or array, optional
            Non-negative weights w_ij, with the entities as row and column labels; or each
            entity's list of neighbours. An array follows the fit's entities, in sorted order.
        groups : Series or mapping, optional
            Each entity's group, such as its region. The members of a group are neighbours.

        Returns
        -------
        HypothesisTest
            With ``n_pairs``, their ``mean_correlation``, and ``published_cd``, which is
            Σ √T_ij ρ_ij / √n on the residuals as they are.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.datasets.load("produc")
        >>> fit = pfm.panel("log(gsp) ~ log(emp) | cce()", data, "state", "year").fit()
        >>> fit.test_local_dependence(groups=data.set_index("state")["region"]).pvalue < 0.01
        True
        """
        estimate = self._innovations()
        weights = read_neighbours(neighbours, groups, estimate.panel.entities)
        return noting_weights(self, local_cd(Residuals.of(estimate), weights))

    def residual_correlations(self, entities: Iterable[Any] | None = None) -> pd.DataFrame:
        """Return the pairwise correlations of the residuals, of all units or of those named.

        They are NaN for the pairs and units that `test_cross_dependence` leaves out.

        Examples
        --------
        >>> import panelformula as pfm
        >>> fit = pfm.panel("y ~ x | fe(entity)", pfm.simulate.factor_panel()).fit()
        >>> fit.residual_correlations([1, 2, 3]).shape
        (3, 3)
        """
        return correlation_matrix(self._innovations(), entities)

    def dependence_exponent(self, method: str = "correlations", alpha: float = 0.05) -> pd.Series:
        """Estimate the exponent α such that about N^α units share the residuals' common shocks.

        It is one for a strong factor. Values up to 1/2 mean weak dependence, and cannot be told
        apart.

        Parameters
        ----------
        method : {"correlations", "average"}
            From the number of significant pairwise correlations (Bailey, Kapetanios and Pesaran
            2019), or from the variance of the cross-section average (the same authors, 2016).
            The second suits a variable, as in ``y ~ 1 | fe(entity)``.
        alpha : float
            The interval has coverage 1 − ``alpha``.

        Returns
        -------
        Series
            ``exponent``, ``std_error``, ``conf_low`` and ``conf_high``.

        Examples
        --------
        >>> import panelformula as pfm
        >>> fit = pfm.panel("y ~ 1 | fe(entity)", pfm.simulate.factor_panel(100, 200)).fit()
        >>> bool(fit.dependence_exponent()["exponent"] > 0.9)
        True
        """
        methods = {"correlations": exponent.from_correlations, "average": exponent.from_average}
        estimator = methods[check_choice("method", method, methods)]
        critical = -special.ndtri(check_number("alpha", alpha, 0, 1) / 2)
        residuals = Residuals.of(self._innovations())
        if residuals.n_units < 3:
            raise EstimationError("The exponent needs at least three units with varying residuals.")
        value, error = estimator(residuals)
        figures = [value, error, value - critical * error, value + critical * error]
        return pd.Series(figures, ["exponent", "std_error", "conf_low", "conf_high"], name=method)

    def test_slope_homogeneity(
        self,
        method: str | None = None,
        *,
        bandwidth: int | None = None,
        prewhiten: bool | None = None,
        seed: int = 0,
    ) -> HypothesisTest:
        """Test whether all units have the same slopes.

        Unit intercepts and the fit's effects, averages or factors are partialled out first.

        Parameters
        ----------
        method : str, optional
            - "gls-lm", the default: Σ_i Σ_{|t−s|>g} u_it'W_i u_is, standardised, for the scores
              u = x·e after each unit is filtered by its own AR(1). It is the package's own, and
              allows persistent errors and changing variances.
            - "delta": Σ_i (d_i − k)/√(2kN), where d_i = (b_i − b)'X_i'X_i(b_i − b)/σ_i² sets a
              unit's k slopes against the weighted pooled ones (Pesaran and Yamagata 2008).
            - "delta-adjusted": that, with 2k(T − k − 1)/(T + 1) for 2k.
            - "delta-hac": Δ with a HAC covariance (Blomquist and Westerlund 2013).
        bandwidth : int, optional
            The last lag of the HAC form's Bartlett kernel.
        prewhiten : bool, optional
            Whether the HAC form filters its scores by a common AR(1) first, as it does unless
            ``bandwidth`` is given.
        seed : int
            For the default's detectable spread, and its bootstrap in a dynamic model.

        Returns
        -------
        HypothesisTest
            The default's ``table`` has the ``detectable spread`` of each slope: the standard
            deviation across units that the test finds about 80% of the time at the 5% level.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.factor_panel(slope_variance=0.1)
        >>> pfm.panel("y ~ x | cce()", data).fit().test_slope_homogeneity().pvalue < 0.01
        True
        """
        return noting_weights(
            self, slope_homogeneity(self._tested, method, bandwidth, prewhiten, seed)
        )

    def diagnose(self, alpha: float = 0.05) -> Diagnosis:
        """Run the default tests that apply to this fit, and recommend what to fit next.

        Each test reads "found", "not found" or "cannot tell". A recommendation always relaxes
        an assumption, so following them never returns to an earlier formula.

        Parameters
        ----------
        alpha : float
            The significance level of each test.

        Returns
        -------
        Diagnosis
            It prints as one table, and has ``recommendation``, ``findings`` and ``tests``.

        Examples
        --------
        >>> import panelformula as pfm
        >>> fit = pfm.panel("y ~ x | fe(entity)", pfm.simulate.factor_panel()).fit()
        >>> fit.diagnose().recommendation
        'y ~ x | cce()'
        """
        return joint_diagnose([self], alpha)

    def _applicable_tests(self) -> dict[str, Callable[[], HypothesisTest]]:
        """Return the tests besides that of dependence which suit this kind of fit."""
        estimate = self._tested
        effects = Effects.of(estimate.components).names
        has_slopes = bool(estimate.panel.without_intercept().terms)
        tests: dict[str, Callable[[], HypothesisTest]] = {}
        if has_slopes:
            tests[advice.SLOPES] = self.test_slope_homogeneity
        if not (estimate.panel.is_dynamic or has_own_slopes(estimate)):
            tests[advice.UNIT_ROOT] = self.test_unit_root
        if not has_slopes or estimate.mean_group or set(effects) - {"entity", "time"}:
            return tests
        # Two-way effects face both rivals, and a rival faces two-way effects. Only mean
        # regressions have these tests.
        is_two_way = estimate.shocks == "none" and effects == ("entity", "time")
        for name, method, shocks in (
            (advice.LOADINGS, "test_loadings_correlation", "factors"),
            (advice.ADDITIVE, "test_additive_effects", "cce"),
        ):
            if hasattr(self, method) and (is_two_way or estimate.shocks == shocks):
                tests[name] = getattr(self, method)
        panel = estimate.panel
        is_thin = panel.mask.size > max(_FEW_CELLS, panel.nobs / SPARSE_SHARE)
        if is_thin and is_two_way and advice.LOADINGS in tests:
            tests[advice.LOADINGS] = _refuse_slow_factors
        return tests

    def _suggestions(
        self, tests: Mapping[str, HypothesisTest], alpha: float
    ) -> dict[str, str] | None:
        """Return a family's own formulas to try, with reasons; None asks for a regression's."""
        return None


def _refuse_slow_factors() -> HypothesisTest:
    raise EstimationError(
        "Factors converge slowly on a grid that is mostly empty, so call "
        "test_loadings_correlation() if you can wait for it."
    )


def joint_cross_dependence(
    fits: Sequence[Any], method: str | None = None, **options: Any
) -> HypothesisTest:
    """Test one fit, or several quantiles by the mean of their statistics."""
    estimates = [fit._innovations() for fit in fits]
    # Only the permutations of a quantile fit need its estimator.
    estimators = [fit._estimator for fit in fits if fit._tested.tau is not None]
    return noting_weights(fits[0], cross_dependence(estimates, estimators, method, **options))


def joint_diagnose(fits: Sequence[Any], alpha: float = 0.05) -> Diagnosis:
    """Diagnose one fit, or several quantiles; all but the dependence test use the most central."""
    check_number("alpha", alpha, 0, 1)
    central = min(fits, key=lambda fit: abs((fit._tested.tau or 0.5) - 0.5))
    runs = {advice.DEPENDENCE: lambda: joint_cross_dependence(fits), **central._applicable_tests()}
    tests, skipped, doubts, notes = run_quietly(runs, alpha)
    suggestions = central._suggestions(tests, alpha)
    if suggestions is None:
        evidence = weigh(central._tested, tests, doubts, alpha)
        steps = NextSteps(central.model, [fit._tested for fit in fits], evidence)
        suggestions, doubts = steps.suggestions(), evidence.doubts
        notes = [*steps.notes(is_corrected=central.correction is not None), *notes]
    formula = central.model.formula
    if central._estimate.panel.weights is not None:
        notes = [UNWEIGHTED, *notes]
    return Diagnosis(formula, tests, suggestions, skipped, alpha, doubts=doubts, notes=tuple(notes))
