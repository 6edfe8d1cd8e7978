"""Turn evaluated expressions into columns, with patsy's contrasts and names."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy

from panelformula.data.panel import INTERCEPT
from panelformula.errors import DataError, DataWarning, FormulaError, warn
from panelformula.formula.lags import Timings
from panelformula.formula.terms import Expression, Product, Terms
from panelformula.formula.values import Categories, Values
from panelformula.numerics.arrays import Booleans, Floats, Integers

MAX_COLUMNS = 1_000
#: Numbers that dummies, or lists of lags, may fill: 2 GB.
MAX_EXPANDED_CELLS = 250_000_000

#: Levels that patsy would name by a long repr, such as Timestamp('2001-01-01 00:00:00').
_SPELT_OUT = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex, pd.IntervalIndex)


@dataclass(frozen=True)
class Part:
    """One multiplicand of a column: a numeric column, or a contrast over levels."""

    expression: Expression
    place: int = 0
    levels: pd.Index | None = None
    contrast: Floats | None = None  # one value per level

    def read(self, values: Values) -> Floats:
        """Return the value in each row; NaN for a missing or unseen category."""
        value = values[self.expression]
        if self.levels is not None and self.contrast is not None:
            labels = value.values if isinstance(value, Categories) else value
            return np.append(self.contrast, np.nan)[self.levels.get_indexer(labels)]
        if isinstance(value, Categories):
            raise DataError(f"{self.expression.name} held numbers in the fit, but now holds text.")
        return value if value.ndim == 1 else value[:, self.place]


@dataclass(frozen=True)
class Column:
    """One column of the design."""

    name: str
    parts: tuple[Part, ...]
    role: Literal["exogenous", "endogenous", "instrument"] = "exogenous"

    def read(self, values: Values) -> Floats | float:
        """Multiply the parts."""
        parts = [part.read(values) for part in self.parts]
        return functools.reduce(np.multiply, parts) if parts else 1.0


def plan_columns(terms: Terms, values: Values, complete: Booleans, n_cells: int) -> list[Column]:
    """Decide the columns, in the formula's order. Levels are those of the complete rows.

    Any excluded instruments come last. They are coded beside the exogenous regressors alone, as
    in a first stage.
    """
    columns = []
    for term, own in _code(terms.regressors, values, complete, n_cells).items():
        columns += [replace(c, role="endogenous") for c in own] if term in terms.endogenous else own
    if terms.instruments:
        exogenous = (term for term in terms.regressors if term not in terms.endogenous)
        coded = _code((*exogenous, *terms.instruments), values, complete, n_cells)
        columns += [replace(c, role="instrument") for t in terms.instruments for c in coded[t]]
    return columns


def _code(
    terms: Sequence[Product], values: Values, complete: Booleans, n_cells: int
) -> dict[Product, list[Column]]:
    """Return the columns of each term of one regression."""
    expressions = list(dict.fromkeys(part for term in terms for part in term))
    if all(getattr(values[part], "ndim", None) == 1 for part in expressions):
        return {
            term: [
                Column(":".join(part.name for part in term) or INTERCEPT, tuple(map(Part, term)))
            ]
            for term in terms
        }
    # Levels are counted before they are sorted, so that a refusal is quick.
    seen = {
        part: value.values[complete].unique()
        for part in expressions
        if isinstance(value := values[part], Categories)
    }
    _check_width(terms, values, seen, n_cells)
    stand_ins = {part: _stand_in(part, values[part], seen.get(part)) for part in expressions}
    products = [patsy.Term([stand_ins[part] for part in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [products], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        cause = getattr(error, "message", error)
        raise FormulaError(
            f"Cannot code a categorical term; check its contrast: {cause}."
        ) from None
    columns = {}
    for written, term in zip(terms, products, strict=True):
        names = info.column_names[info.term_slices[term]]
        parts = [parts for subterm in info.term_codings[term] for parts in _expand(subterm)]
        if not names:
            name = ":".join(factor.name() for factor in term.factors)
            warn(f"{name} is dropped: it has a single category in the sample.", DataWarning)
        columns[written] = [Column(*pair) for pair in zip(names, parts, strict=True)]
    return columns


@dataclass(frozen=True, eq=False)
class _StandIn:
    """A patsy factor with an expression's shape but not its data, which keeps patsy quick."""

    expression: Expression
    sample: Any
    width: int
    levels: pd.Index | None = None
    origin: None = None

    def name(self) -> str:
        return self.expression.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self.sample


def _stand_in(expression: Expression, value: Floats | Categories, labels: Any) -> _StandIn:
    if not isinstance(value, Categories):
        return _StandIn(expression, np.zeros((1, *value.shape[1:])), value[:1].size)
    seen = pd.Categorical(labels).remove_unused_categories().categories
    levels = seen if value.levels is None else pd.Index(value.levels)
    if not levels.is_unique:
        raise expression.span.error(f"The levels of {expression.name} repeat; list each once.")
    if len(stray := seen.difference(levels, sort=False)):
        raise DataError(f"{expression.name} holds {stray[0]!r}; add it to the levels.")
    # Whole numbers read as floats keep the names that integers would have.
    names = [int(x) if isinstance(x, float) and x.is_integer() else x for x in levels]
    if value.contrast is None and isinstance(levels, _SPELT_OUT):
        names = list(levels.astype(str))
    return _StandIn(
        expression, patsy.builtins.C(names[:1], value.contrast, names), len(levels), levels
    )


def _check_width(
    terms: Sequence[Product], values: Values, seen: Mapping[Expression, Any], n_cells: int
) -> None:
    def width(part: Expression) -> int:
        value = values[part]
        if not isinstance(value, Categories):
            return value[:1].size
        return len(seen[part] if value.levels is None else value.levels)

    widths = {term: math.prod(map(width, term)) for term in terms}
    _refuse_width(widths, n_cells, "Use fe(entity, time) for effects, or merge categories.")


def check_lag_width(timings: Timings, n_cells: int) -> None:
    """Refuse lists of lags past the limits, before they are built."""
    _refuse_width({(part,): len(own) for part, own in timings.items()}, n_cells, "Use fewer lags.")


def _refuse_width(widths: Mapping[tuple[Expression, ...], int], n_cells: int, remedy: str) -> None:
    expanded = sum(width for width in widths.values() if width > 1)
    if sum(widths.values()) > MAX_COLUMNS or expanded * n_cells > MAX_EXPANDED_CELLS:
        widest = max(widths, key=widths.__getitem__)
        raise DataError(
            f"{':'.join(part.name for part in widest)} expands to {widths[widest]:,} columns of "
            f"{n_cells:,} cells. The limits are {MAX_COLUMNS:,} columns in all, and "
            f"{MAX_EXPANDED_CELLS:,} cells in terms that expand. {remedy}"
        )


def _expand(subterm: Any) -> Iterator[tuple[Part, ...]]:
    """Yield each column's parts in patsy's order, where the first factor varies fastest."""
    choices = []
    for factor in subterm.factors:
        if factor.levels is None:
            choices.append([Part(factor.expression, place) for place in range(factor.width)])
        else:
            contrasts = subterm.contrast_matrices[factor].matrix.T
            choices.append([Part(factor.expression, 0, factor.levels, row) for row in contrasts])
    for parts in itertools.product(*reversed(choices)):
        yield parts[::-1]


def unseen_rows(plan: Sequence[Column], old: Values, complete: Booleans, new: Values) -> Integers:
    """Return the rows with a new category of a term that had only one, and so has no column."""
    coded = {part.expression for column in plan for part in column.parts}
    rows = [np.empty(0, dtype=int)]
    for expression, value in old.items():
        if isinstance(value, Categories) and expression not in coded:
            labels = getattr(new[expression], "values", new[expression])
            rows.append(np.flatnonzero(~pd.Series(labels).isin(value.values[complete].unique())))
    return np.concatenate(rows)
