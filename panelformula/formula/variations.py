"""How the design's columns move when one variable of the data does."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelformula.data.lag_polynomial import write_lag
from panelformula.data.panel import PanelData
from panelformula.errors import PanelError
from panelformula.formula.design import Design
from panelformula.formula.drift import Evaluated, depends_on_other_rows, evaluate_halves
from panelformula.formula.new_rows import Rows
from panelformula.formula.own_rows import place_in_sample
from panelformula.formula.rewriting import reads_own_row
from panelformula.formula.values import Categories, Values
from panelformula.numerics.arguments import check_choice
from panelformula.numerics.arrays import Floats

#: The ``at`` of statsmodels, and the value that each gives to a continuous variable.
SETTINGS: dict[str, Callable[[Floats, Floats], float]] = {
    "mean": lambda values, weights: float(np.average(values, weights=weights)),
    "median": lambda values, weights: float(np.median(values)),
    "zero": lambda values, weights: 0.0,
}
_MOST_LEVELS = 60
_STEP = 1e-5  # of a numerical derivative, relative to the variable's size


class Variation(NamedTuple):
    """A variable at one lag, and what a unit of it does to each column of the design."""

    name: str
    changes: Floats  # (columns, n), for the sample's cells in the order of its mask
    values: Floats  # (n,): the variable itself, or the dummy of a category


class Variations:
    """Varies the data of a fit, with the transforms and the levels as they were learnt.

    A lag is a variable of its own. ``skipped`` collects those that cannot be varied, and why.
    """

    def __init__(self, design: Design, panel: PanelData, at: str, fixed: Mapping[str, Any]) -> None:
        design = design.without_instruments()
        self._design, self._learnt = design, (learnt := design._learn())
        self.names = [column.name for column in learnt.plan]
        self.skipped: dict[str, str] = {}
        index = learnt.rows.index
        places = place_in_sample(panel, index, index.cells)
        self._sample = np.argsort(places)[-panel.nobs :]
        self._positions = index.time.positions[index.cells % index.shape[1]]
        self._lags: dict[str, set[int]] = {}
        self._coded = set()
        for part in design.terms.expressions:
            for timing in learnt.timings[part]:
                for name, lag in sorted(timing.uses):
                    self._lags.setdefault(name, set()).add(lag)
                if isinstance(learnt.values[part], Categories):
                    self._coded.add(timing.base)

        self._columns = dict(learnt.rows.columns)
        weights = panel.cell_weights[panel.mask]
        for name in self._lags if at in SETTINGS else ():
            if self._levels(name) is None:
                own = self._columns[name].to_numpy()[self._sample]
                known = ~np.isnan(own)
                self._set(name, SETTINGS[at](own[known], weights[known]))
        for name, value in fixed.items():
            self._set(check_choice("A key of atexog", name, self._lags), value)
        #: The design's columns, before and after the variables are set, (columns, n).
        self.observed, self.columns = self._read(learnt.rows.columns), self._read(self._columns)
        if not np.isfinite(self.columns).all():
            lost = self.names[int(np.isfinite(self.columns).all(axis=1).argmin())]
            raise PanelError(f"{lost} is undefined at these values; change at= or atexog=.")

    def __iter__(self) -> Iterator[Variation]:
        entangled = self._entangled()
        keys = (self._design.entity.name, self._design.time.name)
        for name, lags in self._lags.items():
            levels = self._levels(name)
            if levels is not None and name in keys:  # their dummies are effects
                continue
            if name in entangled:
                self.skipped[name] = f"{entangled[name]} reads it in other rows too"
            elif levels is not None and len(levels) > _MOST_LEVELS:
                self.skipped[name] = f"it has more than {_MOST_LEVELS} categories"
            else:
                for lag in sorted(lags):
                    yield from self._vary(name, lag, levels)

    def _vary(self, name: str, lag: int, levels: list[Any] | None) -> Iterator[Variation]:
        column, label = self._columns[name], write_lag(name, lag)
        sources = self._learnt.rows.index.shifted_rows(lag)[self._sample]
        values = column.reset_index(drop=True).reindex(sources)
        if levels is None:
            changes = self._derivatives(name, lag)
            if np.isfinite(changes).all() and changes.any():
                yield Variation(label, changes, values.to_numpy())
            else:
                self.skipped[label] = "its terms are steps, or have no derivative in some rows"
            return
        base = self._read_with(name, lag, column.where(column.isna(), levels[0]))
        for level in levels[1:]:
            changes = self._read_with(name, lag, column.where(column.isna(), level)) - base
            shown = int(level) if isinstance(level, float) and level.is_integer() else level
            is_dummy = levels == [0, 1] and name not in self._coded
            own = label if is_dummy else f"{label}[T.{shown}]"
            if np.isfinite(changes).all():
                yield Variation(own, changes, (values == level).to_numpy(float))
            else:
                self.skipped[own] = "a term is undefined in that category"

    def _derivatives(self, name: str, lag: int) -> Floats:
        """Average the slopes to the right and to the left, where each settles as the step shrinks.

        So the edge of a spline or a jump on one side does no harm.
        """
        column, original = self._columns[name], self._learnt.rows.columns[name]
        spread = float(original.std()) or 1.0
        step = _STEP * column.abs().clip(1e-3 * spread, spread)
        read = step.to_numpy()[self._learnt.rows.index.shifted_rows(lag)[self._sample]]
        rounding = 1e-4 * np.abs(self.observed).max(axis=1, keepdims=True) / spread
        total, count = np.zeros_like(self.columns), np.zeros_like(self.columns)
        for sign in (1, -1):
            slope, closer = (
                (self._read_with(name, lag, column + share * step) - self.columns) / (share * read)
                for share in (sign, sign / 4)
            )
            settles = np.abs(slope - closer) <= 1e-2 * np.abs(slope) + rounding
            total, count = total + np.where(settles, slope, 0), count + settles
        return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)

    def _read_with(self, name: str, lag: int, replacement: pd.Series) -> Floats:
        """Return the design's columns, if each row sees other values of a variable at one lag.

        The periods are changed in turns, so far apart that no row reads two of them.
        """
        turns = max(self._lags[name]) - min(self._lags[name]) + 1
        result = np.empty_like(self.columns)
        for turn in range(turns):
            column = self._columns[name].mask(self._positions % turns == turn, replacement)
            readers = (self._positions[self._sample] - lag) % turns == turn
            result[:, readers] = self._read({**self._columns, name: column})[:, readers]
        return result

    def _levels(self, name: str) -> list[Any] | None:
        """Return the values of a dummy or a categorical variable; None if it is continuous."""
        column = self._learnt.rows.columns[name]
        if column.dtype == np.float64 and name not in self._coded:
            return [0.0, 1.0] if column.dropna().isin((0, 1)).all() else None
        index = self._learnt.rows.index
        rows = np.concatenate([index.shifted_rows(lag)[self._sample] for lag in self._lags[name]])
        seen = pd.Categorical(column.iloc[rows[rows >= 0]]).remove_unused_categories()
        return list(seen.categories)

    def _set(self, name: str, value: Any) -> None:
        column, levels = self._columns[name], self._levels(name)
        is_number = isinstance(value, int | float | np.number)
        if not (is_number and column.dtype == np.float64) and value not in (levels or ()):
            raise PanelError(f"atexog gives {name} the value {value!r}, which it cannot take.")
        self._columns[name] = column.where(column.isna(), float(value) if levels is None else value)

    def _entangled(self) -> dict[str, str]:
        """Return the variables that a term such as ``x.rank()`` reads, each with that term."""
        learnt = self._learnt
        parts = [part for part in self._design.terms.expressions if not reads_own_row(part.code)]
        halves = evaluate_halves(learnt.rows, self._evaluate) if parts else []
        return {
            name: part.name
            for part in parts
            if depends_on_other_rows(part, Evaluated(learnt.rows, learnt.values), halves)
            for timing in learnt.timings[part]
            for name, _ in timing.uses
        }

    def _evaluate(self, rows: Rows) -> Values:
        learnt = self._learnt
        evaluator = self._design._evaluator(rows, learnt.transforms, dict(learnt.summaries))
        return {part: evaluator.evaluate(part) for part in self._design.terms.expressions}

    def _read(self, columns: Mapping[str, pd.Series]) -> Floats:
        values, size = self._evaluate(Rows(self._learnt.rows.index, columns)), len(self._positions)
        read = [np.broadcast_to(column.read(values), size) for column in self._learnt.plan]
        return np.reshape(read, (-1, size))[:, self._sample]
