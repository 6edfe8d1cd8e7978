"""Repeat a model's forecast from each origin, on the rows dated up to that origin alone."""

from __future__ import annotations

import copy
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.later_periods import first_period_from
from panelformula.data.panel import PanelData
from panelformula.data.time_axis import date_text
from panelformula.errors import (
    ConvergenceWarning,
    DataError,
    EstimationError,
    FormulaError,
    PanelError,
    warn,
)
from panelformula.estimators.estimate import Note
from panelformula.estimators.factor_search import MAX_ITER
from panelformula.forecasting import benchmarks
from panelformula.forecasting.direct import DirectForecast, Forecaster, response_lead
from panelformula.forecasting.known import KnownData, refuse_hindsight
from panelformula.forecasting.path import check_horizon
from panelformula.forecasting.record import Backtest
from panelformula.formula.design import Design
from panelformula.numerics.arguments import check_choice, check_integer
from panelformula.numerics.arrays import Floats
from panelformula.numerics.parallel import indexed_map


class Backtesting:
    """Gives models ``backtest``. Those that forecast set ``_forecasts``, and a `_forecaster`."""

    formula: str
    _design: Design
    _panel: PanelData
    _forecasts = False

    def _build_panel(self) -> PanelData:
        raise NotImplementedError

    def _on_grid(self, purpose: str) -> Backtesting:
        raise NotImplementedError

    def _forecaster(self, max_iter: int) -> Forecaster:
        """Choose and estimate the factors, and whatever else a forecast needs of the model."""
        raise NotImplementedError

    def backtest(
        self,
        start: Any = None,
        h: int = 1,
        *,
        benchmark: str | Backtesting | Backtest | None = None,
        n_jobs: int | None = None,
        max_iter: int = MAX_ITER,
    ) -> Backtest:
        """Forecast each period from the data of h periods before, and score the forecasts.

        At each origin the later rows are removed, and everything is done again: the terms and
        their transforms, the number of factors, their method, and ``forecast(h)``. Quantiles are
        scored by the pinball loss (y − q)(τ − 1{y < q}), and the mean by the squared error.

        Parameters
        ----------
        start : period, optional
            The first period to forecast; by default, the middle of the sample.
        h : int
            The horizon.
        benchmark : {"historical", "random-walk"}, model or Backtest, optional
            Each unit's past mean or quantile; its last value, plus for a quantile that of its
            past changes; or a rival model of the same response. The default is whichever of
            the first two fits the data up to the first origin better.
        n_jobs : int, optional
            Workers, which share the origins. They do not change the numbers.
        max_iter : int
            As for ``fit``.

        Returns
        -------
        Backtest
            With ``summary()``, ``forecasts``, ``scores``, ``test_loss()``, and
            ``test_breaches()`` or ``test_bias()``.

        Examples
        --------
        >>> import panelformula as pfm
        >>> formula = "log(sales) ~ lag(log(sales)) + log(price / cpi) | fe(entity, time)"
        >>> backtest = pfm.panel(formula, pfm.datasets.load("cigar")).backtest(start=88)
        >>> backtest.forecasts.loc[(1, 88), "origin"].item()
        87
        """
        if not self._forecasts:
            raise PanelError(
                f"backtest() is for mean and quantile regressions, not for {type(self).__name__}. "
                "Keep only fe(), factors(), cce(), mean_group() and quantile() in the formula; for "
                "a portfolio, see out_of_sample()."
            )
        h = check_horizon(h, self._panel.time.positions)
        check_integer("max_iter", max_iter, minimum=1)
        refuse_hindsight(self._design, self._panel)
        rival = benchmark if isinstance(benchmark, Backtesting | Backtest) else None
        if rival is None and benchmark is not None:
            name = "Unless it is a model or a backtest, benchmark"
            shown = benchmark if isinstance(benchmark, str) else type(benchmark).__name__
            check_choice(name, shown, benchmarks.BENCHMARKS)
        origins = _Origins(self._on_grid("backtest()"), start, h, max_iter)
        if isinstance(rival, Backtesting):
            rival = rival.backtest(origins.first_label, h, n_jobs=n_jobs, max_iter=max_iter)
        record = origins.run(benchmark if isinstance(benchmark, str) else None, n_jobs, rival)
        return record if rival is None else record._against(rival)


@dataclass(frozen=True, eq=False)
class _Origin:
    """The forecasts for one period, with a row for each entity of the data."""

    predicted: Floats  # (N, Q)
    actual: Floats  # (N,)
    simple: dict[str, Floats]  # each simple benchmark's forecasts
    better: str  # the one that has done better so far
    quantiles: tuple[float, ...]
    notes: tuple[Note, ...]


class _Origins:
    """A model's periods from ``start`` on, each with the origin from which it is forecast."""

    def __init__(self, model: Backtesting, start: Any, h: int, max_iter: int) -> None:
        self._model, self._h, self._max_iter = model, h, max_iter
        self._lead, axis = response_lead(model._panel.response), model._panel.time
        first = len(axis) // 2 if start is None else first_period_from(axis, start, "start")
        if first == len(axis) or axis.positions[first] - h < axis.positions[0]:
            raise PanelError(
                f"start={start!r} must leave periods to forecast, and periods to fit {h} or more "
                f"before them, but the sample runs from {date_text(axis.labels[0])} to "
                f"{date_text(axis.labels[-1])}."
            )
        self._first, self.first_label = first, axis.labels[first]

    def run(self, simple: str | None, n_jobs: int | None, rival: Backtest | None) -> Backtest:
        """Forecast from every origin, and collect the forecasts that have an outcome."""
        model, sample = self._model, self._model._panel
        whole, labels = KnownData(model._design), sample.time.labels[self._first :]
        task = functools.partial(self._forecast, whole)
        catch = (DataError, EstimationError, FormulaError)
        runs = indexed_map(task, len(labels), n_jobs=n_jobs, label="origins", catch=catch)
        if len(runs) < len(labels):
            raise KeyboardInterrupt
        if failed := [run for run in runs if run.error is not None]:
            raise EstimationError(
                f"{len(failed)} period(s) cannot be forecast, the last of them "
                f"{date_text(labels[failed[-1].index])}; choose a later start, or a smaller model. "
                f"{str(failed[-1].error).split(': ', 1)[1]}"
            )
        origins = [run.value for run in runs if run.value is not None]
        quantiles, simple = origins[0].quantiles, simple or origins[0].better
        if rival is not None and (rival.h, rival.quantiles) != (self._h, quantiles):
            raise PanelError("The benchmark must have the model's horizon, and its quantiles.")

        index = whole.rows.index
        units = index.entities.get_indexer(sample.entities)
        actual = np.stack([own.actual for own in origins], axis=1)[units]
        predicted = np.stack([own.predicted for own in origins], axis=1)[units]
        naive = np.stack([own.simple[simple] for own in origins], axis=1)[units]
        wanted = sample.mask[:, self._first :]
        scored = wanted & ~np.isnan(actual + (predicted + naive).sum(axis=2))
        if not scored.any():
            causes = " ".join(note.text for note in origins[-1].notes)
            raise EstimationError(
                f"No outcome has a forecast: that needs a unit to be in the sample {self._h} "
                f"period(s) earlier, with regressors that were known by then. {causes}".strip()
            )
        rows, columns = np.nonzero(scored)
        positions = sample.time.positions[self._first :][columns]
        outcomes = {
            "origin": index.time.labels[index.time.locate(positions - self._h + self._lead)],
            "actual": actual[scored],
            "weight": 1.0 * sample.cell_weights[:, self._first :][scored],
        }
        cells = pd.MultiIndex.from_arrays([sample.entities[rows], labels[columns]])
        dates, selection = sample.response.polynomial.lags or [0], model._design.selection
        return Backtest(
            h=self._h,
            quantiles=quantiles,
            _formula=model.formula,
            _outcomes=pd.DataFrame(outcomes).set_axis(cells),
            _positions=positions,
            _predicted=predicted[scored],
            _benchmark=naive[scored],
            _benchmark_name=benchmarks.describe_benchmark(simple, bool(quantiles)),
            # Responses such as diff(y, 4) and lead(y, 4) overlap at any horizon.
            _overlap=max(self._h, self._lead, dates[-1] - dates[0]),
            _n_unforecast=int(wanted.sum() - scored.sum()),
            _weights_name=None if selection is None else selection.weights_name,
            _notes=_convergence_notes(origins, labels),
        )

    def _forecast(self, whole: KnownData, number: int) -> _Origin:
        """Forecast one period, counted from the start."""
        h, index = self._h, whole.rows.index
        target = self._model._panel.time.positions[self._first + number]
        model = copy.copy(self._model)
        model._design = whole.design_until(target - h + self._lead)
        model._panel = model._build_panel()
        check_horizon(h, model._panel.time.positions)
        forecaster, known = model._forecaster(self._max_iter), KnownData(model._design)
        direct = DirectForecast(forecaster, known, h)
        step, is_due = direct.at(h), direct.origins + h == target

        predicted = np.full((index.shape[0], step.values.shape[1]), np.nan)
        units = index.entities.get_indexer(direct.index.entities)[direct.units]
        predicted[units[is_due]] = step.values[is_due]
        response = known.response_in(whole)
        past = np.where(whole.left_out, np.nan, response)[:, index.time.positions <= target - h]
        quantiles = forecaster.quantiles
        warnings = [note for fit in forecaster.fits for note in fit.notes if note.category]
        return _Origin(
            predicted,
            response[:, index.time.locate(target)],
            {
                name: benchmarks.simple_forecast(name, past, index.time, h, quantiles)
                for name in benchmarks.BENCHMARKS
            },
            benchmarks.better_benchmark(past, index.time, h),
            quantiles,
            (*warnings, *step.notes),
        )


def _convergence_notes(origins: list[_Origin], labels: pd.Index) -> tuple[str, ...]:
    """Warn once of the fits that did not converge, and return the summary's line on them."""
    heard = {
        label: note.text
        for label, origin in zip(labels, origins, strict=True)
        for note in origin.notes
        if note.category is ConvergenceWarning
    }
    if not heard:
        return ()
    label, cause = heard.popitem()
    text = f"For {len(heard) + 1} of {len(labels)} period(s), last {date_text(label)}: {cause}"
    warn(text, ConvergenceWarning)
    return (text,)
