"""The direct forecast: regress the response on what was known h periods before it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelformula.data.groups import Grouping
from panelformula.data.index import PanelIndex
from panelformula.data.lag_polynomial import CONSTANT, Basis
from panelformula.data.panel import INTERCEPT, PanelData, Term
from panelformula.data.variables import Variables
from panelformula.errors import ConvergenceWarning, EstimationError, InferenceWarning, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.least_squares import fit_mean_group, fit_pooled
from panelformula.estimators.prediction import predict_cells
from panelformula.forecasting.common_shocks import Split, split_effects
from panelformula.forecasting.known import KnownData
from panelformula.numerics.arrays import Floats, Integers

COMMON = "common component"


@dataclass(frozen=True, eq=False)
class Forecaster:
    """What a family hands over: its fits, and how to run a regression of its kind."""

    sample: PanelData  # the model's panel
    #: The fit that gives the effects and the common component; or one for each quantile.
    fits: Sequence[Estimate]
    #: Takes a panel for each of ``fits``, and returns an estimate for each quantile or the mean.
    regress: Callable[[Sequence[PanelData], Effects], list[Estimate]]
    quantiles: tuple[float, ...] = ()  # none for the mean

    @classmethod
    def of_mean(cls, sample: PanelData, fit: Estimate) -> Forecaster:
        """Return the forecaster of a mean regression."""
        estimator = fit_mean_group if fit.mean_group else fit_pooled
        return cls(sample, [fit], lambda panels, effects: [estimator(panels[0], effects)])


@dataclass(frozen=True, eq=False)
class Step:
    """The forecasts at one horizon."""

    values: Floats  # (units, Q), with one column for the mean; NaN where there is none
    notes: tuple[Note, ...]


def response_lead(response: Term) -> int:
    """Return how many periods after its row a response such as ``lead(y)`` becomes known."""
    return max(0, -min(response.polynomial.lags, default=0))


class DirectForecast:
    """Forecasts up to ``longest`` periods after each unit's origin.

    Attributes
    ----------
    index : PanelIndex
        The grid of the data, with the periods to come.
    units : (n,) integers
        The places in ``index`` of the units of the fit, or of ``only`` those.
    origins : (n,) integers
        The position in time of each one's last observation.
    """

    def __init__(
        self, forecaster: Forecaster, known: KnownData, longest: int, only: pd.Index | None = None
    ) -> None:
        self._forecaster, self._known, sample = forecaster, known, forecaster.sample
        self._lead = response_lead(sample.response)
        lags = [lag for term in sample.terms if (lag := known.lag_of(term)) is not None]
        # A regressor such as lead(x) ends the sample before the last observed response.
        self._delay = max(0, -self._lead - min(lags, default=0))
        self._outlook = known.outlook(sample.terms, longest)
        self._splits = [split_effects(fit) for fit in forecaster.fits]

        self.index: PanelIndex = self._outlook.index
        entities = forecaster.fits[0].panel.entities if only is None else only
        self.units: Integers = self.index.entities.get_indexer(entities)
        last = np.where(sample.mask, sample.time.positions, 0).max(axis=1)
        self.origins: Integers = last[sample.entities.get_indexer(entities)] + self._delay

    def targets(self, h: int) -> Integers:
        """Return the place on the time axis of the period that each unit's forecast is for."""
        return self.index.time.locate(self.origins + h)

    def at(self, h: int) -> Step:
        """Fit the regression of one horizon, and apply it to each unit's latest values."""
        forecaster = self._forecaster
        pairs = zip(forecaster.fits, self._splits, strict=True)
        variables = [self._variables(h, fit, split) for fit, split in pairs]
        if any((np.isnan(own.y) | np.isnan(own.x).any(axis=0)).all() for own in variables):
            raise EstimationError(
                f"No unit has observations {h} period(s) apart, from which to learn a forecast "
                "that far ahead. Use a smaller h."
            )
        # A panel takes over the arrays, whose later cells the forecasts still need.
        panels = [replace(own, y=own.y.copy(), x=own.x.copy()).into_panel() for own in variables]
        estimates = forecaster.regress(panels, self._splits[0].lasting)

        cells = self.units * self.index.shape[1] + self.targets(h)
        index = replace(self.index, cells=cells)
        columns, notes = [], []
        for place, estimate in enumerate(estimates):
            own, panel = variables[place % len(panels)], panels[place % len(panels)]
            values, missing = predict_cells(estimate, replace(own, index=index), cells, panel)
            columns.append(values)
            notes += [note for note in estimate.notes if note.category is ConvergenceWarning]
            notes += missing
        # Sorting never raises the total loss (Chernozhukov, Fernández-Val and Galichon 2010).
        table = np.column_stack(columns)
        table[np.isnan(table).any(axis=1)] = np.nan
        units = self.index.entities[self.units]
        notes += _short_history_notes(estimates[0], forecaster.quantiles, h, units)
        return Step(np.sort(table, axis=1), tuple(dict.fromkeys(notes)))

    def shifts(self, h: int) -> dict[Term, int]:
        """Return how many periods each term must be moved back, to be known at the origin.

        A term that would then repeat the more recent ones goes back further: x and ``lag(x)``
        both keep a date of their own.
        """
        terms, lag_of = self._forecaster.sample.terms, self._known.lag_of
        shifts = {term: 0 for term in terms if lag_of(term) is None}
        written, moved = Basis(), Basis()
        moved.add({(CONSTANT, 0): 1.0})  # so that center(x) counts as x
        for term in sorted(set(terms) - set(shifts), key=lambda own: (lag_of(own), own.name)):
            if written.add(term.polynomial.weights):
                shift = max(0, h - self._lead - (lag_of(term) or 0))
                while not moved.add(term.polynomial.shifted(shift).weights):
                    shift += 1
                shifts[term] = shift
        return {term: shifts[term] for term in terms if term in shifts}

    def _variables(self, h: int, fit: Estimate, split: Split) -> Variables:
        """Return the forecasting regression's variables, dated by the period that they foretell."""
        sample, shifts = self._forecaster.sample, self.shifts(h)
        x = {t.name: self._earlier(self._outlook.columns[t.name], k) for t, k in shifts.items()}
        if Effects.of(fit.components) and not split.lasting:
            x = {INTERCEPT: np.ones(self.index.shape)} | x
        if split.common is not None:
            x[COMMON] = self._earlier(self._spread(split.common, fit.panel), h + self._delay)
        terms = {term.name: term for term in sample.terms}
        return Variables(
            self.index,
            self._spread(sample.y, sample),
            np.reshape(list(x.values()), (len(x), *self.index.shape)),
            sample.response,
            tuple(terms.get(name) or Term.plain(name) for name in x),
            dropped={},
            extras={},
            weights=None if sample.weights is None else self._spread(sample.weights, sample),
            groups={name: self._group(name, h) for name in split.lasting.groups},
        )

    def _group(self, name: str, h: int) -> Grouping:
        """Return a unit's group at the origin, unless its later group is known already."""
        group, term = self._outlook.groups[name], {g.name: g for g in self._known.design.groups}
        steps = 0 if self._known.foreseen >= {*term[name].columns} else max(0, h - self._lead)
        slope = None if group.slope is None else self._earlier(group.slope, steps, 0)
        return replace(group, codes=self._earlier(group.codes, steps, -1), slope=slope)

    def _earlier(self, grid: Floats, steps: int, absent: float = np.nan) -> Floats:
        source = self.index.time.shifted(steps)
        return np.where(source >= 0, grid[:, source], absent)

    def _spread(self, values: Floats, panel: PanelData) -> Floats:
        """Move a panel's cells to the grid of the forecasts, with NaN in the others."""
        units = self.index.entities.get_indexer(panel.entities)
        grid = np.full(self.index.shape, np.nan)
        periods = self.index.time.locate(panel.time.positions)
        grid[np.ix_(units, periods)] = np.where(panel.mask, values, np.nan)
        return grid


def _short_history_notes(
    estimate: Estimate, quantiles: Sequence[float], h: int, units: pd.Index
) -> list[Note]:
    """Warn where the sample is expected to hold less than one outcome beyond a quantile."""
    if not quantiles:
        return []
    panel, tau = estimate.panel, max(quantiles, key=lambda own: abs(own - 0.5))
    tail = min(tau, 1 - tau)
    own = Effects.of(estimate.components).count_per_unit(panel)
    own += len(panel.terms) * estimate.mean_group
    short = panel.entities[(tail * panel.unit_counts < own - 1e-9) & panel.entities.isin(units)]
    if tail * panel.n_periods < h - 1e-9:
        cause = f"the sample holds only {panel.n_periods // h} separate stretch(es) of that length"
    elif len(short):
        cause = f"{len(short)} unit(s) have too few periods of their own: {list_some(short)}"
    else:
        return []
    text = (
        f"The {tau:g} quantile, {h} period(s) ahead, is likely to be breached too often, since "
        f"{cause}. backtest() measures how often."
    )
    return [Note(text, InferenceWarning)]
