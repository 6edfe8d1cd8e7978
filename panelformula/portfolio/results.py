"""The results of a portfolio policy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelformula.data.columns import as_frame
from panelformula.data.time_axis import date_text
from panelformula.data.variables import Variables
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import DataError, DataWarning, EstimationError, PanelError, list_some
from panelformula.estimators.estimate import Note
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arguments import check_integer
from panelformula.numerics.arrays import Floats
from panelformula.portfolio.covariance import BINDING
from panelformula.portfolio.estimator import PolicyEstimate, hold, refit_forward, require_solvency
from panelformula.portfolio.hindsight import prediction_notes, refuse_hindsight
from panelformula.portfolio.long_short import timed_positions
from panelformula.portfolio.market import Market, Role, build_market, incomplete_notes
from panelformula.portfolio.record import PortfolioRecord
from panelformula.portfolio.terms import multiplicands
from panelformula.portfolio.utility import MAX_ITER
from panelformula.report.summary import state_pvalue
from panelformula.results.base import PanelResults, announce
from panelformula.results.coefficients import wald_statistic

_ROLE_LABELS: dict[Role, str] = {
    "characteristic": "Characteristics (θ)",
    "common": "Common terms (γ)",
    "long-short": "Long-short returns",
}
_NO_REGRESSION = "A portfolio policy is no regression; see .weights and .returns."


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioResults(PanelResults):
    """A fitted portfolio policy.

    It has the coefficients' usual interface, but no residuals. ``nobs`` counts the positions
    held, and ``df_resid`` is the number of periods less that of the coefficients.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.simulate.ergemen_taamouti(30, 400)
    >>> results = pfm.panel("ret ~ size + f | portfolio()", data).fit()
    >>> budget = results.weights.groupby("time").sum() + results.cash
    >>> budget.round(12).unique().tolist()
    [1.0]
    """

    _estimate: PolicyEstimate
    _multiplicands: tuple[str, ...] = ()  # the common series inside products
    _max_iter: int = MAX_ITER

    @cached_property
    def _record(self) -> PortfolioRecord:
        fit = self._estimate
        return PortfolioRecord(self.model.formula, fit.market, fit.investor, fit.params)

    @property
    def weights(self) -> pd.Series:
        """The weights, indexed by entity and the time at which they are chosen."""
        return self._record.weights

    @property
    def cash(self) -> pd.Series:
        """One less the sum of the weights, which is −γ'f_t; negative when the policy borrows."""
        return self._record.cash

    @property
    def returns(self) -> pd.Series:
        """The policy's returns, indexed by the time at which they are earned."""
        return self._record.returns

    @property
    def benchmark_returns(self) -> pd.Series:
        """The benchmark's returns, indexed like ``returns``."""
        return self._record.benchmark_returns

    @property
    def statistics(self) -> pd.DataFrame:
        """Statistics of the weights and returns, per period, for the policy and the benchmark."""
        return self._record.statistics

    @property
    def resid(self) -> pd.Series:
        """Not defined for a policy."""
        raise AttributeError(_NO_REGRESSION)

    @property
    def fittedvalues(self) -> pd.Series:
        """Not defined for a policy."""
        raise AttributeError(_NO_REGRESSION)

    def _unit_estimates(self) -> tuple[Floats, Floats]:
        raise AttributeError(_NO_REGRESSION)

    def _restrict(self, r_matrix: Any) -> tuple[Floats, Floats, Covariance]:
        if self._estimate.binding:
            raise EstimationError(BINDING)
        return super()._restrict(r_matrix)

    def test_common_terms(self) -> HypothesisTest:
        """Test γ = 0: that the common terms, such as volatility factors, add no utility.

        The statistic is γ̂'V⁻¹γ̂, over its degrees of freedom if ``use_t``. This is the
        restriction between Tables 3.3 and 3.4 of Ergemen (2015).

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_taamouti(30, 1000)
        >>> test = pfm.panel("ret ~ size + f | portfolio()", data).fit().test_common_terms()
        >>> test.null, test.distribution
        ('γ = 0 for f', 'F(1, 997)')
        """
        estimate, covariance = self._estimate, self._covariance
        common = estimate.market.has_role("common")
        count, df = int(common.sum()), covariance.df
        if count == 0:
            raise PanelError(
                "No term is the same for all assets, so there is no γ to test. Add one, such as "
                "a volatility factor, or use wald_test()."
            )
        statistic = np.nan
        if not estimate.binding:
            statistic = wald_statistic(
                estimate.params[common], covariance.matrix[np.ix_(common, common)]
            ) / (count if df else 1)
        pvalue = special.fdtrc(count, df, statistic) if df else special.chdtrc(count, statistic)
        return HypothesisTest(
            title="Wald test of the common terms in a portfolio policy",
            method="wald",
            statistic=statistic,
            pvalue=float(pvalue),
            null=f"γ = 0 for {', '.join(self._names_of('common'))}",
            alternative="moving between the assets and cash with these terms raises utility",
            distribution=f"F({count}, {df})" if df else f"χ²({count})",
            details={"df": count},
            notes=tuple(note.text for note in covariance.notes),
        )

    def predict(self, data: Any = None) -> pd.Series:
        """Return the weights that the policy chooses, at the latest date too.

        Parameters
        ----------
        data : DataFrame or path, optional
            Rows with the formula's columns, the return included. An asset's weight depends on
            the others of its date, whether they come from these rows or from the fit's.

        Returns
        -------
        Series
            One weight for each row of ``data``, in its order and with its index; missing, with
            a warning, for an incomplete row. Without ``data``, the ``weights`` of the fit.
        """
        if data is None:
            return self.weights
        frame = as_frame(data)
        variables, cells = self.model._design.extend(frame)
        market, index = self._market(frame, variables, earning=False), variables.index
        weights = hold(market, self._estimate.params, self._estimate.investor.limits).weights
        panel, grid = market.panel, np.full(index.shape, np.nan)
        rows = index.entities.get_indexer(panel.entities)
        columns = np.searchsorted(index.time.positions, panel.time.positions)
        grid[np.ix_(rows, columns)] = np.where(panel.mask, weights, np.nan)
        values = grid.reshape(-1)[cells]
        last = int(index.time.locate(self._estimate.panel.time.positions[-1:])[0]) + 1
        announce(prediction_notes(self.model._design, frame, variables, cells, last))
        if (lost := np.isnan(values)).any():
            text = (
                f"{lost.sum()} weight(s) are missing because the row lacks a return, a term or "
                f"the benchmark, first for {index.describe_row(int(lost.argmax()))}."
            )
            announce([Note(text, DataWarning)])
        return pd.Series(values, index=frame.index, name="weight")

    def out_of_sample(
        self, data: Any, *, refit: int | None = None, window: int | None = None
    ) -> PortfolioRecord:
        """Follow the policy through the periods after those of the fit.

        No weight depends on data dated after it. Where the coefficients would break a limit,
        that period's tilt is scaled back towards the benchmark until they do not.

        Parameters
        ----------
        data : DataFrame or path
            The later rows, alone or with the earlier ones. Those of the fit supply the lags,
            and the weights that earn the first new return.
        refit : int, optional
            Estimate the coefficients afresh every ``refit`` periods, from the returns known
            by then. By default they stay as fitted.
        window : int, optional
            With ``refit``, use only this many of the latest returns.

        Returns
        -------
        PortfolioRecord
            With ``weights``, ``cash``, ``returns``, ``benchmark_returns``, ``statistics``,
            ``params`` and ``summary()``.

        Examples
        --------
        >>> import panelformula as pfm
        >>> data = pfm.simulate.ergemen_taamouti(30, 400)
        >>> results = pfm.panel("ret ~ size | portfolio()", data.query("time <= 300")).fit()
        >>> results.out_of_sample(data, refit=25).params["size"].nunique()
        4
        """
        if refit is None and window is not None:
            raise PanelError("window= goes with refit=, the number of periods between refits.")
        estimate, design, frame = self._estimate, self.model._design, as_frame(data)
        variables, cells = design.extend(frame)
        time, end = variables.index.time, estimate.market.dates[-1]
        last = int(time.labels.get_indexer([end])[0])
        if last < 0:
            raise DataError("The new periods are not written like those of the fit; match them.")
        later = time.labels[last + 1 :][~np.isnan(variables.y[:, last + 1 :]).all(axis=0)]
        whole = self._market(frame, variables)
        first = int(np.searchsorted(whole.panel.time.positions, time.positions[last]))
        if first == whole.panel.n_periods:
            raise DataError(
                f"The fit used the returns up to {date_text(end)}, and the data hold no later "
                "return with a complete row in the period before it. Fit on the earlier periods "
                "only, and pass the later ones here."
            )
        refuse_hindsight(design, frame, variables, cells, last)

        market = whole.between(first, whole.panel.n_periods)
        params, source = estimate.params, f"fixed, from the returns up to {date_text(end)}"
        notes = incomplete_notes(variables, market) + market.notes()
        notes += _skipped_notes(later.difference(market.dates, sort=False))
        if refit is not None:
            every = check_integer("refit", refit, minimum=1)
            window = None if window is None else check_integer("window", window, minimum=2)
            params, heard = refit_forward(
                whole, estimate.investor, first, every, window, self._max_iter
            )
            span = "all past" if window is None else f"the last {window}"
            source, notes = f"refitted every {every} period(s), on {span} returns", notes + heard
        record = PortfolioRecord(
            self.model.formula, market, estimate.investor, params, source, notes
        )
        require_solvency(market.base, market, "benchmark", "Check the returns of that period.")
        remedy = "The policy is ruined; raise risk_aversion or set leverage=."
        require_solvency(record._holdings.returns, market, "policy", remedy)
        announce(notes)
        return record

    def _market(self, frame: pd.DataFrame, variables: Variables, earning: bool = True) -> Market:
        """Build the market of the old and new rows, with the terms in their fitted roles."""
        roles = dict(zip(self._estimate.names, self._estimate.market.roles, strict=True))
        series, design = {}, multiplicands(self.model._design)
        if self._multiplicands and design is not None:
            series = common_series(design.extend(frame)[0], self._multiplicands)
        timed = timed_positions(self.model._design, roles, series)
        return build_market(variables, roles, series, timed, earning=earning)

    def _names_of(self, role: Role) -> list[str]:
        pairs = zip(self._estimate.names, self._estimate.market.roles, strict=True)
        return [name for name, own in pairs if own == role]

    def _facts(self) -> dict[str, Any]:
        facts = {label: ", ".join(self._names_of(role)) for role, label in _ROLE_LABELS.items()}
        facts = {label: names for label, names in facts.items() if names}
        column = self.model._design.extras
        facts["Benchmark"] = f"in proportion to {column[0]}" if column else "equal weights"
        facts |= self._record._facts()
        if self._names_of("common") and not self._estimate.binding:
            test = self.test_common_terms()
            facts["Test of γ = 0"] = (
                f"{test.distribution} = {test.statistic:.2f}, {state_pvalue(test.pvalue)}"
            )
        return facts

    def _tables(self) -> list[pd.DataFrame]:
        return [self.statistics.rename_axis("In sample")]

    def _notes(self) -> tuple[Note, ...]:
        (reading,) = self._record._reading_notes()
        caution = " In sample the comparison favours the policy; see out_of_sample()."
        return (*super()._notes(), replace(reading, text=reading.text + caution))


def common_series(variables: Variables, names: tuple[str, ...]) -> dict[str, Floats]:
    """Return the value in each period of the named terms, which all assets share."""
    pairs = zip(variables.terms, variables.x, strict=True)
    return {term.name: np.fmax.reduce(grid, axis=0) for term, grid in pairs if term.name in names}


def _skipped_notes(dates: pd.Index) -> tuple[Note, ...]:
    if len(dates) == 0:
        return ()
    text = (
        f"The record skips {len(dates)} period(s) that no complete row precedes: "
        f"{list_some(map(date_text, dates), 3)}."
    )
    return (Note(text, DataWarning),)
