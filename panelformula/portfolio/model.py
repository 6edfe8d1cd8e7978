"""Parametric portfolio policies (Ergemen 2015, chapter 3)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import DataError, PanelError, suggest
from panelformula.estimators.estimate import Note
from panelformula.formula.design import Design
from panelformula.formula.term_names import TermNames
from panelformula.inference.covariance import CovarianceOptions
from panelformula.numerics.arguments import check_flag, check_integer, check_number
from panelformula.portfolio.covariance import POLICY_COV_TYPES, policy_covariance
from panelformula.portfolio.estimator import Investor, fit_policy
from panelformula.portfolio.hindsight import sample_notes
from panelformula.portfolio.limits import Limits
from panelformula.portfolio.long_short import timed_positions, timing_notes
from panelformula.portfolio.market import assign_roles, build_market
from panelformula.portfolio.results import PortfolioResults, common_series
from panelformula.portfolio.terms import multiplicands, refuse_leads
from panelformula.portfolio.utility import MAX_ITER
from panelformula.results.model import Endog, Exog, PanelModel


class PortfolioPolicy(PanelModel):
    """Portfolio weights as a linear function of characteristics and common factors.

    The weights are w_it = w̄_it + (θ'x̃_it + γ'f_t)/N_t, where x̃ is standardised across the
    N_t assets of each period, and f holds the terms that are the same for all assets. θ and γ
    maximise the mean of (1 + Σ_i w_it r_i,t+1)^(1−ζ)/(1 − ζ) (Ergemen 2015, equations 3.8 to
    3.12, after Brandt, Santa-Clara and Valkanov 2009). The weights sum to 1 + γ'f_t; the rest
    is cash, which earns zero.

    Parameters
    ----------
    endog : Series
        Each period's own simple return, as a decimal and best in excess of the risk-free
        rate, indexed by (entity, time).
    exog : DataFrame or Series, optional
        What is known at the end of the period. It chooses the weights that earn the next
        period's return. The policy has no intercept.
    risk_aversion : float
        ζ, above zero; one gives log utility.
    benchmark : str or Series, optional
        The column, or a Series indexed like ``endog``, to which w̄ is proportional in each
        period, such as market values. The default is equal weights.
    short_sales : bool
        Whether weights may be negative.
    leverage : float, optional
        A limit, of at least one, on Σ_i |w_it| in every period.
    long_short : str or sequence of str
        The terms that are returns of given long-short portfolios, such as SMB and HML. Their
        coefficients are positions in them. If both ``smb`` and ``smb:f``
        are named, the second is a position in ``smb`` that varies with the latest f.
    freq
        See `PanelModel`.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.simulate.ergemen_taamouti(30, 2000)
    >>> model = pfm.PortfolioPolicy(data["ret"], data[["size", "momentum", "f"]], risk_aversion=5)
    >>> limits = model.fit().conf_int()
    >>> [bool(low < data.attrs["params"][name] < high) for name, low, high in limits.itertuples()]
    [True, True, True]
    """

    _term_notes: tuple[Note, ...] = ()

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        risk_aversion: float = 5,
        benchmark: str | pd.Series | None = None,
        short_sales: bool = True,
        leverage: float | None = None,
        long_short: str | Sequence[str] = (),
        **data_options: Any,
    ) -> None:
        if leverage is not None and check_number("leverage", leverage) < 1:
            raise PanelError(
                f"leverage limits the sum of absolute weights, which is 1 for the benchmark; it "
                f"must be at least 1, not {leverage!r}."
            )
        limits = Limits(check_flag("short_sales", short_sales), leverage)
        self._investor = Investor(check_number("risk_aversion", risk_aversion, 0), limits)
        names = long_short if isinstance(long_short, list | tuple) else [long_short]
        self._long_short, self._benchmark = tuple(map(str, names)), benchmark
        if self._long_short and not short_sales:
            raise PanelError(
                "long_short portfolios sell short, so they cannot go with short_sales=False. "
                "Limit them with leverage= instead."
            )
        super().__init__(endog, exog, **data_options)

    @property
    def title(self) -> str:
        """The estimator's name."""
        return "Parametric portfolio policy (Ergemen 2015)"

    def _build_panel(self) -> PanelData:
        if self._benchmark is not None and not self._design.extras:
            self._design = _with_benchmark(self._design, self._benchmark)
        variables, series = self._design.build(), {}
        refuse_leads(self._design, variables.index)
        names = TermNames((term.name for term in variables.terms), variables.terms)
        self._long_short = tuple(names.get(name) or name for name in self._long_short)
        roles = assign_roles(variables, self._long_short)
        if (design := multiplicands(self._design)) is not None:
            parts = design.build()
            common = [name for name, role in assign_roles(parts, ()).items() if role == "common"]
            series = common_series(parts, tuple(common))
        self._multiplicands = tuple(series)
        timed = timed_positions(self._design, roles, series)
        self._term_notes = sample_notes(self._design, variables)
        self._term_notes += timing_notes(self._design, roles, timed)
        self._market = build_market(variables, roles, series, timed)
        return self._market.panel

    def fit(
        self,
        cov_type: str | None = None,
        *,
        small_sample: bool = True,
        bandwidth: int | None = None,
        replications: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        max_iter: int = MAX_ITER,
    ) -> PortfolioResults:
        """Estimate the policy.

        Parameters
        ----------
        cov_type : {"robust", "driscoll-kraay", "bootstrap"}, optional
            The GMM sandwich of the first-order conditions, which is the default; the same with
            a Bartlett kernel, for serially correlated scores; or a bootstrap of periods. All
            allow any dependence between assets. There is none if a limit binds.
        small_sample : bool
            Scale each period's score by its hat value, as HC2 does, and use the t
            distribution. False gives the plain GMM covariance, as published.
        bandwidth : int, optional
            The kernel's last lag; the default is ⌊4(T/100)^(2/9)⌋.
        replications, seed, n_jobs : int, optional
            For the bootstrap: the draws (199 by default), their seed, and the workers.
        max_iter : int
            The limit on Newton steps.
        """
        options = CovarianceOptions(
            cov_type or "robust", small_sample, None, bandwidth, replications, seed, n_jobs
        ).checked(POLICY_COV_TYPES, "a portfolio policy", self._panel)
        check_integer("max_iter", max_iter, minimum=1)
        estimate = fit_policy(self._market, self._investor, max_iter)
        estimate = replace(estimate, notes=self._term_notes + estimate.notes)
        covariance = policy_covariance(estimate, options)
        return self._deliver(
            PortfolioResults(
                self, estimate, covariance, _multiplicands=self._multiplicands, _max_iter=max_iter
            )
        )


def _with_benchmark(design: Design, benchmark: Any) -> Design:
    """Add the benchmark to a design that was not made from a formula."""
    if isinstance(benchmark, str):
        if benchmark not in design.columns:
            raise DataError(
                f"benchmark={benchmark!r} is not a column of exog."
                f"{suggest(benchmark, design.columns)} Pass the Series itself."
            )
        return replace(design, extras=(benchmark,))
    is_series = isinstance(benchmark, pd.Series)
    if not (is_series and benchmark.index.nlevels == 2 and benchmark.index.is_unique):
        raise PanelError(
            "benchmark must name a column, or be a Series with one value for each (entity, time)."
        )
    name = "benchmark" if benchmark.name is None else str(benchmark.name)
    rows = pd.MultiIndex.from_arrays([design.entity, design.time])
    column = benchmark.reindex(rows).reset_index(drop=True).rename(name)
    if name in design.columns and not design.columns[name].equals(column):
        raise DataError(f"The benchmark and another column are both named {name!r}; rename one.")
    return replace(design, columns={**design.columns, name: column}, extras=(name,))
