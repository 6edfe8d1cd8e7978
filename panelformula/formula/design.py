"""Bind terms to data, and build the panel's arrays from them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.columns import as_numbers, column_names, take_column
from panelformula.data.groups import Grouping, GroupTerm
from panelformula.data.index import PanelIndex, build_index, check_unique, find_keys
from panelformula.data.variables import Variables
from panelformula.errors import DataError
from panelformula.formula.coding import Column, check_lag_width, plan_columns, unseen_rows
from panelformula.formula.drift import Evaluated, warn_of_drift
from panelformula.formula.evaluation import Evaluator
from panelformula.formula.lags import Timings
from panelformula.formula.names import resolve_names, unknown_column
from panelformula.formula.new_rows import Rows, join_rows, new_columns, new_keys
from panelformula.formula.sample import (
    complete_rows,
    refuse_empty,
    refuse_infinities,
    replace_undefined,
    warn_of_lost_units,
    warn_of_misreadings,
    warn_of_undefined,
)
from panelformula.formula.selection import Selection
from panelformula.formula.source import Span
from panelformula.formula.structure import describe_columns, fixed_columns
from panelformula.formula.terms import Expression, Terms
from panelformula.formula.values import Categories, Values, exact_column
from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.storage.user_objects import UserObjects


@dataclass(frozen=True, eq=False)
class _Learnt:
    """What the rows of the fit decide, and new rows must follow."""

    rows: Rows
    timings: Timings
    values: Values
    complete: Booleans
    dropped: Mapping[str, int]
    plan: list[Column]
    transforms: list[Any]
    summaries: dict[Hashable, Any]
    undecided: list[Expression]
    excluded: Booleans | None  # the rows that the selection or a missing group leaves out
    groups: Mapping[str, Grouping]


@dataclass(frozen=True, eq=False)
class Design:
    """Terms, with a private copy of the columns and caller's objects that they use.

    Nothing of patsy's is kept, since it does not pickle: transforms and levels are learnt
    again from these columns whenever new rows need them.
    """

    terms: Terms
    entity: pd.Series
    time: pd.Series
    freq: str | float | None
    columns: Mapping[str, pd.Series]
    borrowed: Mapping[str, Any]
    extras: tuple[str, ...] = ()  # columns that clause options name
    time_first: bool = False  # the frame was indexed by (time, entity)
    groups: tuple[GroupTerm, ...] = ()  # those with effects; ``columns`` has what they read
    selection: Selection | None = None
    by_rows: bool = False  # a sparse panel is laid out as its rows, and not on the grid

    @classmethod
    def bind(
        cls,
        terms: Terms,
        frame: pd.DataFrame,
        entity: Any = None,
        time: Any = None,
        freq: str | float | None = None,
        caller: Mapping[str, Any] | None = None,
        extras: Mapping[str, Span] | None = None,
    ) -> Design:
        """Find the index and the columns in a frame, and copy them."""
        keys, extras = find_keys(frame, entity, time), extras or {}
        frame = pd.DataFrame(frame)  # without its attrs, which pandas would copy with each column
        time_first = frame.index.names[0] == keys[1].name
        available = column_names(frame)
        expressions = [terms.response, *terms.expressions]
        used, borrowed = resolve_names(expressions, available, caller or {}, len(frame))
        for name, span in extras.items():
            if name not in available:
                raise unknown_column(name, span, available)
        columns = {name: take_column(frame, name) for name in [*used, *extras]}
        return cls(
            terms, *keys, freq, columns, UserObjects.capture(borrowed), tuple(extras), time_first
        )

    def with_groups(self, groups: tuple[GroupTerm, ...], frame: pd.DataFrame) -> Design:
        """Add groups that have effects, with their columns from the frame."""
        added = {name: take_column(frame, name) for term in groups for name in term.columns}
        return replace(self, columns={**added, **self.columns}, groups=groups)

    def without_instruments(self) -> Design:
        """Return the design of the regressors alone, on the rows that have the instruments too."""
        if not self.terms.instruments:
            return self
        terms = replace(self.terms, instruments=())
        expressions = [terms.response, *terms.expressions]
        used, _ = resolve_names(expressions, self.columns, self.borrowed, len(self.entity))
        used += [*self.extras, *(name for term in self.groups for name in term.columns)]
        selection = replace(self.selection or Selection(), subset=self._learn().complete)
        columns = {name: column for name, column in self.columns.items() if name in used}
        return replace(self, terms=terms, columns=columns, selection=selection)

    def response_by_row(self) -> Floats:
        """Evaluate the response alone, for each row of the data."""
        return np.asarray(replace(self, by_rows=True)._learn().values[self.terms.response])

    def build(self, extra_grids: int = 0) -> Variables:
        """Evaluate the terms on the whole panel, if a fit has room; see `require_grid`."""
        index = self._index()
        # Once before any grid exists, and again when dummies and lists of lags are counted.
        index.require_room(1 + len(self.terms.regressors), extra_grids=extra_grids)
        learnt = self._learn(index)
        index.require_room(1 + len(learnt.plan), extra_grids=extra_grids)
        warn_of_misreadings(self.terms, learnt.values)
        if learnt.dropped:
            values = learnt.values
            if learnt.excluded is not None:
                values = replace_undefined(values, learnt.excluded, 0)
            read = values, learnt.timings, learnt.rows.columns, learnt.rows.index
            warn_of_undefined(*read)
            warn_of_lost_units(learnt.undecided, *read)
        variables = self._lay_out(learnt)
        if learnt.excluded is None:
            return variables
        weights = None if self.selection is None else self.selection.weights
        return replace(
            variables,
            excluded=index.to_grid(learnt.excluded) == 1,
            weights=None if weights is None else index.to_grid(weights),
        )

    def extend(self, frame: pd.DataFrame, *, repeats: bool = False) -> tuple[Variables, Integers]:
        """Evaluate the terms on new rows, with the transforms and levels of the old ones.

        Old rows that the frame does not replace supply lags, and the old periods keep their
        positions. Returns the variables on the joint grid, and each new row's flat place there.

        ``repeats`` is for predictions, in which each row is a question of its own. New rows may
        then share a cell if no term is a lag or lead; the entity has several lines in the grid.
        Summaries such as ``x.mean()`` keep their old values, and an infinite term is missing.
        """
        if self.terms.instruments:  # new rows need none
            return self.without_instruments().extend(frame, repeats=repeats)
        old, response = self._learn(), self.terms.response
        rows, sources = self._join(frame, old, repeats)
        rows = replace(rows, index=self._with_layout(rows.index))
        rows.index.require_room(0, "Evaluating the terms on these rows")

        def evaluator(rows: Rows) -> Evaluator:
            summaries = dict(old.summaries) if repeats else {}
            return self._evaluator(rows, old.transforms, summaries)

        values = self._evaluate(evaluator(rows))
        for part in values if repeats else [response]:
            if isinstance(value := values[part], np.ndarray):
                values[part] = np.where(np.isinf(value), np.nan, value)
        _, dropped = complete_rows(values, rows.index)
        warn_of_drift(
            {part: old.timings[part] for part in self.terms.expressions},
            Evaluated(old.rows, old.values),
            Evaluated(rows, values),
            sources,
            (lambda rows: self._evaluate(evaluator(rows))) if repeats else None,
        )
        new = replace(old, rows=rows, values=values, dropped=dropped, groups=self._groupings(rows))
        variables = self._lay_out(new)
        unseen = rows.index.places[unseen_rows(old.plan, old.values, old.complete, values)]
        variables.x.reshape(len(variables.x), variables.y.size)[:, unseen] = np.nan
        return variables, rows.index.places[: len(frame)]

    def _join(self, frame: pd.DataFrame, old: _Learnt, repeats: bool) -> tuple[Rows, Integers]:
        """Return the frame's rows and the old ones beside them, with each one's old row."""
        uses = {
            use for part in self.terms.expressions for own in old.timings[part] for use in own.uses
        }
        # A forecast need not know the response, unless a regressor reads it in the same period.
        optional = {name for name, _ in old.timings[self.terms.response][0].uses}
        optional -= {name for name, lag in uses if lag <= 0}
        optional -= {name for term in self.groups for name in term.columns}
        keys = new_keys(frame, (self.entity.name, self.time.name))
        columns = new_columns(frame, self.columns, optional)
        rows, sources = join_rows(keys, columns, (self.entity, self.time), old.rows)
        if repeats and not any(lag for _, lag in uses):
            rows = replace(rows, index=rows.index.spread_repeats())
        check_unique(rows.index)
        return rows, sources

    def _evaluator(
        self, rows: Rows, transforms: list[Any], summaries: dict[Hashable, Any]
    ) -> Evaluator:
        return Evaluator(
            rows.columns, rows.index, self.borrowed, transforms, summaries, self.time_first
        )

    def _with_layout(self, index: PanelIndex) -> PanelIndex:
        return index.as_rows() if self.by_rows and index.is_sparse else index

    def _index(self) -> PanelIndex:
        return self._with_layout(build_index(self.entity, self.time, self.freq))

    def _learn(self, index: PanelIndex | None = None) -> _Learnt:
        index = index or self._index()
        columns = {name: exact_column(column) for name, column in self.columns.items()}
        transforms: list[Any] = []
        summaries: dict[Hashable, Any] = {}
        rows = Rows(index, columns)
        evaluator = self._evaluator(rows, transforms, summaries)
        expressions = [self.terms.response, *self.terms.expressions]
        fixed = fixed_columns(expressions, columns, index)
        timings = {expression: evaluator.timings(expression, fixed) for expression in expressions}
        n_cells = index.layout[0] * index.layout[1]
        check_lag_width(timings, n_cells)
        values = self._evaluate(evaluator)
        groups = self._groupings(rows)
        excluded, reasons = self._excluded(groups, index)
        if excluded is not None:
            values = replace_undefined(values, excluded, np.nan)  # type: ignore[assignment]
        complete, dropped = complete_rows(values, index, excluded)
        dropped = reasons | dropped
        refuse_empty(complete, dropped, index)
        if self.selection is not None:
            self.selection.check_weights(complete, index)
        plan = plan_columns(self.terms, values, complete, n_cells)
        return _Learnt(
            rows,
            timings,
            values,
            complete,
            dropped,
            plan,
            transforms,
            summaries,
            evaluator.undecided,
            excluded,
            groups,
        )

    def _groupings(self, rows: Rows) -> dict[str, Grouping]:
        return {term.name: Grouping.read(term, rows.columns, rows.index) for term in self.groups}

    def _excluded(
        self, groups: Mapping[str, Grouping], index: PanelIndex
    ) -> tuple[Booleans | None, dict[str, int]]:
        """Flag the rows that are left out whatever their terms' values, and count each reason."""
        if self.selection is None and not groups:
            return None, {}
        excluded, reasons = (self.selection or Selection()).excluded(len(index.cells))
        for name, group in groups.items():
            if (lost := (group.codes.ravel()[index.places] < 0) & ~excluded).any():
                excluded, reasons[f"missing {name}"] = excluded | lost, int(lost.sum())
        return excluded, reasons

    def _evaluate(self, evaluator: Evaluator) -> dict[Any, Any]:
        response = self.terms.response
        outcome = evaluator.evaluate(response, numeric=True)
        if isinstance(outcome, Categories):
            example = next(iter(outcome.values.dropna()), None)
            raise DataError(
                f"The response {response.name} holds categories, such as {example!r}, not numbers. "
                f"For a yes-or-no response, write I({response.name} == {example!r})."
            )
        if outcome[:1].size != 1:
            raise response.span.error(f"The response {response.name} must be a single column.")
        values = {part: evaluator.evaluate(part) for part in self.terms.expressions}
        return {response: outcome.reshape(-1), **values}

    def _lay_out(self, learnt: _Learnt) -> Variables:
        """Put the response and the planned columns on the grid."""
        index, values, response = learnt.rows.index, learnt.values, self.terms.response
        x = np.empty((len(learnt.plan), *index.layout))
        for grid, column in zip(x, learnt.plan, strict=True):
            index.to_grid(column.read(values), out=grid)
        extras = {name: as_numbers(learnt.rows.columns[name], name) for name in self.extras}
        for name, extra in extras.items():
            refuse_infinities(name, np.isinf(extra), index)
        y = index.to_grid(np.asarray(values[response]))
        outcome, *terms = describe_columns(response, learnt.plan, values, learnt.timings, index)
        grids = {name: index.to_grid(extra) for name, extra in extras.items()}
        return Variables(
            index, y, x, outcome, tuple(terms), learnt.dropped, grids, groups=learnt.groups
        )
