"""What the rows of a design tell about the terms, up to its last period and just beyond."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.groups import Grouping
from panelformula.data.index import PanelIndex
from panelformula.data.later_periods import with_periods
from panelformula.data.panel import PanelData, Term
from panelformula.errors import PanelError
from panelformula.formula.coding import unseen_rows
from panelformula.formula.design import Design
from panelformula.formula.new_rows import Rows
from panelformula.formula.rewriting import reads_own_row
from panelformula.formula.structure import fixed_in_units
from panelformula.numerics.arrays import Booleans, Floats

_LEAD = re.compile(r"\blead\s*\(")
_TRANSFORM = re.compile(r"\b(center|standardize|scale)\s*\(")


@dataclass(frozen=True, eq=False)
class Outlook:
    """The terms and groups on a grid that runs on after each unit's rows; NaN where unknown."""

    index: PanelIndex
    columns: Mapping[str, Floats]  # (N, T) each, by the term's name
    groups: Mapping[str, Grouping]


class KnownData:
    """The rows of a design, and what its transforms learn from them."""

    def __init__(self, design: Design) -> None:
        self.design, self._learnt = design, design._learn()
        self.rows: Rows = self._learnt.rows

    def __reduce__(self) -> tuple[Any, ...]:
        return KnownData, (self.design,)  # patsy's transforms do not pickle, so workers relearn

    def design_until(self, position: int) -> Design:
        """Return the design without the rows after a position on the time axis."""
        design, index = self.design, self.rows.index
        kept = np.flatnonzero(index.time.positions[index.cells % index.shape[1]] <= position)

        def take(column: pd.Series) -> pd.Series:
            return column.iloc[kept].reset_index(drop=True)

        if (selection := design.selection) is not None:
            given = {"subset": selection.subset, "weights": selection.weights}
            taken: dict[str, Any] = {k: v[kept] for k, v in given.items() if v is not None}
            selection = replace(selection, **taken)
        return replace(
            design,
            entity=take(design.entity),
            time=take(design.time),
            freq=index.time.freq,
            columns={name: take(column) for name, column in design.columns.items()},
            selection=selection,
        )

    @cached_property
    def foreseen(self) -> frozenset[str]:
        """The columns whose future is known: the time, and those that never change in a unit."""
        return frozenset(self._fixed | ({self.design.time.name} if self._can_count_on else set()))

    @cached_property
    def _fixed(self) -> set[Any]:
        return fixed_in_units(self.rows.columns, self.rows.index)

    @cached_property
    def _can_count_on(self) -> bool:
        """Whether the time is a column of the formula, and later labels are of its own kind."""
        axis, column = self.rows.index.time, self.rows.columns.get(str(self.design.time.name))
        if column is None:
            return False
        labels = with_periods(axis, axis.positions).labels
        own = labels[self.rows.index.cells % len(axis)]
        return column.tolist() == own.tolist() and not isinstance(column.dtype, pd.CategoricalDtype)

    def lag_of(self, term: Term) -> int | None:
        """Return the shortest lag at which a term reads a column that is not `foreseen`."""
        entries = term.polynomial.entries
        lags = [lag for (base, lag), _ in entries if not base.columns <= self.foreseen]
        return min(lags, default=None)

    def outlook(self, terms: tuple[Term, ...], steps: int) -> Outlook:
        """Evaluate the terms on the rows, and on at least ``steps`` empty periods after each.

        That is where ``lag(y)`` takes the last value of y.
        """
        learnt, lags = self._learnt, {term.name: self.lag_of(term) for term in terms}
        rows = self._with_empty_rows(max(steps, *(lag or 0 for lag in lags.values()), 0))
        values = self.design._evaluate(self._evaluator(rows))
        unseen = unseen_rows(learnt.plan, learnt.values, learnt.complete, values)
        n_given, columns = len(self.rows.index.cells), {}
        for column in (own for own in learnt.plan if own.name in lags):
            by_row = np.array(np.broadcast_to(column.read(values), rows.index.cells.shape), float)
            if (lag := lags[column.name]) is not None:
                # A term such as x.fillna(0) would make up a value for an empty row.
                source = rows.index.shifted_rows(lag)
                by_row[(source < 0) | (source >= n_given)] = np.nan
            by_row[:n_given] = column.read(learnt.values)
            by_row[unseen] = np.nan
            columns[column.name] = rows.index.to_grid(np.where(np.isinf(by_row), np.nan, by_row))
        return Outlook(rows.index, columns, self.design._groupings(rows))

    def response_in(self, whole: KnownData) -> Floats:
        """Return the response on a longer design's grid, with transforms learnt from these rows.

        An outcome is then on the scale of the forecast that was made for it.
        """
        response, index, own = self.design.terms.response, whole.rows.index, self.rows.index
        values = np.ravel(self._evaluator(whole.rows).evaluate(response, numeric=True))  # type: ignore[arg-type]
        grid = index.to_grid(np.where(np.isinf(values), np.nan, values))
        then = own.to_grid(np.asarray(self._learnt.values[response]))
        now = grid[index.entities.get_indexer(own.entities), : own.shape[1]]
        both = np.isfinite(then) & np.isfinite(now)
        if not np.allclose(now[both], then[both], rtol=0, atol=1e-9 * np.abs(then[both]).max()):
            raise PanelError(
                f"{response.name} changes in earlier periods when later rows are added, so a "
                "forecast and its outcome are not on one scale. Use the plain variable, or "
                "center() or standardize(), as the response."
            )
        return grid

    @property
    def left_out(self) -> Booleans:
        """The cells that the subset, a zero weight or a missing group excludes, (N, T)."""
        excluded = self._learnt.excluded
        return np.asarray(self.rows.index.to_grid(0 if excluded is None else excluded) == 1)

    def _evaluator(self, rows: Rows) -> Any:
        return self.design._evaluator(rows, self._learnt.transforms, dict(self._learnt.summaries))

    def _with_empty_rows(self, reach: int) -> Rows:
        """Append a row for each empty cell that lies within ``reach`` periods after a row."""
        index = self.rows.index
        units, periods = np.divmod(index.cells, index.shape[1])
        ahead = index.time.positions[:, None] + np.arange(reach + 1)
        axis = with_periods(index.time, ahead.ravel())
        reached = units[:, None] * len(axis) + axis.locate(ahead)[periods]
        added = np.setdiff1d(reached[:, 1:], reached[:, 0])
        added_units, added_periods = np.divmod(added, len(axis))

        columns = {}
        for name, column in self.rows.columns.items():
            column = column.reset_index(drop=True)
            source = np.full(index.shape[0], -1)  # the row from which each unit's value is copied
            if name in self._fixed:
                present = np.flatnonzero(column.notna())
                source[units[present]] = present
            elif name in self.foreseen:
                later = pd.Series(axis.labels[added_periods], name=name)
                columns[name] = pd.concat([column, later], ignore_index=True)
                continue
            order = np.append(np.arange(len(column)), source[added_units])
            columns[name] = column.reindex(order).reset_index(drop=True)
        return Rows(PanelIndex(index.entities, axis, np.append(reached[:, 0], added)), columns)


def refuse_hindsight(design: Design, panel: PanelData) -> None:
    """Refuse later data in what is computed once for a model, and not again at each origin."""
    condition = design.selection and design.selection.condition
    if condition and _LEAD.search(condition):
        raise PanelError(
            f"subset={condition!r} picks rows by later data, which a forecast cannot know. Write "
            "the condition without lead()."
        )
    averaged = [] if panel.averaged is None else [term.name for term in panel.averaged.terms]
    for name in (own for own in averaged if own not in (panel.response.name, *panel.names)):
        with contextlib.suppress(SyntaxError):  # the name of a column, which is not code
            if _LEAD.search(name) or _TRANSFORM.search(name) or not reads_own_row(name):
                raise PanelError(
                    f"The average of {name} may read later rows, which a forecast cannot know. "
                    "Average the plain variable, or make this one a term of the model."
                )
