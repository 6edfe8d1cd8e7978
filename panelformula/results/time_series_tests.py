"""The tests of behaviour over time: unit roots, cointegration, causality, serial correlation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from panelformula.diagnostics.granger import granger_causality
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.serial import serial_correlation
from panelformula.diagnostics.unit_root import (
    method_and_lags,
    unit_root,
    variable_alone,
    wants_trend,
)
from panelformula.diagnostics.westerlund import westerlund
from panelformula.numerics.arguments import check_choice

UNWEIGHTED = (
    "The tests use the same model fitted without weights: their hypotheses concern the errors "
    "and the slopes of all units alike."
)


class TimeSeriesTests:
    """The part of `ResidualTests` that looks along each unit's series."""

    def test_unit_root(
        self: Any,
        method_or_lags: int | str | None = None,
        /,
        *,
        lags: int | str | None = None,
        method: str | None = None,
        variable: str | None = None,
        trend: bool | None = None,
        constant: bool = True,
        n_factors: int | None = None,
        scale: bool | None = None,
        small_sample: bool = True,
        replications: int | None = None,
        seed: int = 0,
    ) -> HypothesisTest:
        """Test the residuals, or one of the variables, for unit roots.

        Every method starts from each unit's t ratio t_i on e_i,t−1, in a regression of Δe_it on a
        constant, e_i,t−1 and lags of Δe_it. Unless the table of CIPS is asked for, the p-value
        comes from a bootstrap of random walks with each unit's own short-run dynamics.

        Parameters
        ----------
        method_or_lags : str or int, optional
            Either of the next two, as in ``test_unit_root("panic", lags=2)`` or
            ``test_unit_root(2)``.
        lags : int or {"aic", "bic"}, optional
            The number of lagged changes, at most 8, or the criterion that chooses it. The default
            is max(1, ⌊T^(1/3)⌋ − 1). If it is given, CIPS takes its p-value from a table.
        method : str, optional
            The first two allow for common factors. The others warn if the units are dependent.

            - "cips", the default: the mean of the t_i, with the averages ē_t−1 and Δē_t and lags
              of Δē_t in each regression (Pesaran 2007).
            - "panic": (−2 Σ ln p_i − 2N)/√(4N) for the series net of principal components, which
              are tested apart, in ``factor_pvalue`` (Bai and Ng 2004).
            - "ips": √N (t̄ − E t)/√(var t) (Im, Pesaran and Shin 2003).
            - "fisher": −2 Σ ln p_i (Maddala and Wu 1999).
            - "llc": the adjusted t ratio of one root for all units (Levin, Lin and Chu 2002).
        variable : str, optional
            The response or a regressor, as written in the formula, to test in place of the
            residuals. A fit with no regressors, ``y ~ 1``, tests y without it.
        trend : bool, optional
            Whether each regression has a trend; by default, if the fit has unit trends.
        constant : bool
            False tests against stationarity around zero, with "cips", "fisher" or "llc". The
            fit's intercepts then stay in the series.
        n_factors : int, optional
            For "panic". The default is Onatski's (2010) count, and at least one.
        scale : bool, optional
            For "panic": whether each unit's changes are standardised before the principal
            components, as they are by default.
        small_sample : bool
            False divides each sum of squares by the rows, not the degrees of freedom, as plm
            does by default. CIPS does not take it.
        replications : int, optional
            The bootstrap's draws, by default 19 to 199, fewer in larger panels. Give it to
            bootstrap CIPS with your own ``lags``.
        seed : int
            For the bootstrap.

        Returns
        -------
        HypothesisTest
            With ``critical_1``, ``critical_5`` and ``critical_10``, and each unit's t ratio in
            ``table``. All methods but CIPS have the asymptotic ``published_pvalue`` too.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.datasets.load("produc")
        >>> fit = pfm.panel("log(gsp) ~ unemp | fe(entity)", data, "state", "year").fit()
        >>> fit.test_unit_root(lags=1, variable="log(gsp)").pvalue > 0.05
        True
        """
        method, lags = method_and_lags(method_or_lags, method, lags)
        if variable is None:
            estimate = self._tested
        else:
            has_trend = self._estimate.components.trend is not None
            estimate = variable_alone(self.model._panel, variable, has_trend and trend is not False)
        options = method, lags, constant, trend, small_sample, replications, seed
        return noting_weights(self, unit_root(estimate, *options, n_factors=n_factors, scale=scale))

    def test_cointegration(
        self: Any,
        method: str | None = None,
        *,
        lags: int | str | None = None,
        leads: int | None = None,
        trend: bool | None = None,
        constant: bool = True,
        bandwidth: int | None = None,
        replications: int | None = None,
        seed: int = 0,
    ) -> HypothesisTest:
        """Test whether the response and the regressors are cointegrated (Westerlund 2007).

        Each unit has the regression Δy_t = δ'd_t + α y_t−1 + λ'x_t−1 + Σ_j a_j Δy_t−j +
        Σ_j γ_j'Δx_t−j + e_t, and the null is α = 0 in all of them. The test takes only the
        variables and the sample from the fit, which may be static, dynamic or in error-correction
        form. After time effects, the variables are net of their period means. The bootstrap
        allows the units to share shocks.

        Parameters
        ----------
        method : {"westerlund"}, optional
            A fit with ``nonstationary()`` has further methods, and another default.
        lags : int or {"aic", "bic"}, optional
            The lags of Δy and Δx in every unit, or the criterion that chooses them. The default
            is max(1, ⌊T^(1/3)⌋ − 1), or fewer if the regressions would be crowded.
        leads : int, optional
            The leads of Δx, which allow x to respond to past errors; by default one, if there is
            room.
        trend, constant : bool, optional
            The terms d_t. By default there is a trend if the fit has unit trends. A regressor
            that is itself a linear trend becomes that term.
        bandwidth : int, optional
            The last lag of the Bartlett kernel in Ga, Pt and Pa; by default 2.
        replications : int, optional
            The bootstrap's draws, by default 399, or down to 99 in large panels.
        seed : int
            For the bootstrap.

        Returns
        -------
        HypothesisTest
            The statistic is Gt, the mean t ratio of α. ``table`` has Gt, Ga, Pt and Pa, and
            ``unit_table`` each unit's α and t ratio.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.trapani(20, 40, spurious_fraction=0)
        >>> fit = pfm.panel("y ~ x | fe(entity)", data).fit()
        >>> fit.test_cointegration("westerlund", replications=99).pvalue
        0.01
        """
        check_choice("method", "westerlund" if method is None else method, ("westerlund",))
        n_terms = wants_trend(self._estimate, constant, trend) + int(constant)
        options = n_terms, lags, leads, bandwidth, replications, seed
        return noting_weights(self, westerlund(self._estimate, self.model._panel, *options))

    def test_granger_causality(
        self: Any,
        method: str | None = None,
        *,
        lags: int | str | None = None,
        causes: str | Sequence[str] | None = None,
    ) -> HypothesisTest:
        """Test whether lagged regressors help to predict the dependent variable, given its lags.

        Each unit has the regression y_t = c + Σ_j φ_j y_t−j + Σ_j β_j'x_t−j + e_t, and the null
        is β = 0 in all of them. The test takes only the variables and the sample from the fit, so
        ``y ~ x`` and ``y ~ lag(y) + lag(x)`` both serve. The variables should be stationary.

        Parameters
        ----------
        method : str, optional
            - "jks-cce", the default: "jks" with current and lagged cross-section averages, which
              allow for common factors. It is the package's own.
            - "jks": the Wald test of pooled β, after a half-panel jackknife (Juodis, Karavias and
              Sarafidis 2021), with the variance clustered by unit.
            - "dumitrescu-hurlin": their (2012) Z̃, the standardised mean of the units' Wald
              statistics.

            The last two warn if the units are dependent.
        lags : int or {"aic", "bic"}, optional
            The lags of y and x, or the criterion that chooses them. The default is the longest
            lag in the formula, and at least one.
        causes : str or list of str, optional
            The variables to test, by default all. The lags of the others stay as controls.

        Returns
        -------
        HypothesisTest
            ``table`` has the pooled coefficients or, for "dumitrescu-hurlin", each unit's test.

        Examples
        --------
        >>> import panelformula as pfm
        >>> fit = pfm.panel("inv ~ value", pfm.datasets.load("grunfeld"), "firm", "year").fit()
        >>> fit.test_granger_causality().distribution
        'F(1, 9)'
        """
        return noting_weights(self, granger_causality(self.model._panel, method, lags, causes))

    def test_serial_correlation(
        self: Any, method: str | None = None, *, lag: int = 1, seed: int = 0
    ) -> HypothesisTest:
        """Test whether the errors are correlated over time.

        Parameters
        ----------
        method : str, optional
            - "cce-lm", the default: the t ratio of Σ e_it e_i,t−k, net of common shocks and
              centred for each unit's own coefficients. It is the package's own, and allows a
              lagged dependent variable.
            - "born-breitung": their (2016) LM(k), on the fit's residuals as they are.
            - "wooldridge": whether the residuals of the differenced model have a coefficient of
              −1/2 on their lag (Wooldridge 2002), as in Stata's xtserial.
            - "wooldridge-plm": the same with intercepts, as in plm's ``pwfdtest(h0="fe")``.

            The last three warn if the units are dependent.
        lag : int
            The distance k in time at which the correlation is tested.
        seed : int
            For the default's bootstrap in a dynamic model.

        Returns
        -------
        HypothesisTest
            The default has the centred ``autocorrelation`` of the residuals.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.factor_panel(errors="serial")
        >>> pfm.panel("y ~ x | fe(entity)", data).fit().test_serial_correlation().pvalue < 0.01
        True
        """
        return noting_weights(self, serial_correlation(self._tested, method, lag, seed))


def noting_weights(fit: Any, test: HypothesisTest) -> HypothesisTest:
    """Say, in a test of a weighted fit, that it was run without the weights."""
    if fit._estimate.panel.weights is None:
        return test
    return replace(test, notes=(*test.notes, UNWEIGHTED))
