"""Find terms that read later data, by evaluating them again with the later rows withheld."""

from __future__ import annotations

import ast
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from panelformula.data.index import build_index
from panelformula.data.variables import Variables
from panelformula.errors import DataWarning, FormulaError, PanelError, PanelWarning
from panelformula.estimators.estimate import Note
from panelformula.formula.design import Design
from panelformula.numerics.arrays import Floats, Integers

#: These read a row and earlier ones, or apply what they learnt in the fit.
_CAUSAL_FUNCTIONS = frozenset(
    ("I", "Q", "C", "lag", "diff", "log", "exp", "sqrt", "abs", "center", "standardize", "bs", "cr")
)
_ROW_BY_ROW = (
    *(ast.Name, ast.Constant, ast.Load, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
_SHARES_OF_THE_SAMPLE = (0.5, 0.7, 0.9)
_REMEDY = (
    "Use center(), standardize() and lag(), which learn from the data of the fit alone, or "
    "compute the column beforehand from past data."
)


def refuse_hindsight(
    design: Design, frame: pd.DataFrame, variables: Variables, cells: Integers, last: int
) -> None:
    """Refuse a term whose values up to some date change when the rows after it are added.

    ``variables`` and ``cells`` come from ``design.extend(frame)``, and ``last`` is the place of
    the fit's last period. Every date from then on is tried.
    """
    past = _until(design, variables.index.time.positions[last])
    if past is not design:
        for name, _, _ in _changes(_evaluate(past), _evaluate(design)):
            raise FormulaError(
                f"{name} looks ahead: it has learnt from rows dated after the fit's last return. "
                "Leave those rows out of the data of the fit."
            )
    if term := _first_to_look_ahead(past, frame, variables, cells, last):
        raise FormulaError(
            f"{term} looks ahead: its earlier values change when later rows are added. {_REMEDY}"
        )


def prediction_notes(
    design: Design, frame: pd.DataFrame, variables: Variables, cells: Integers, last: int
) -> tuple[Note, ...]:
    """Warn of what `refuse_hindsight` refuses, for weights that are not turned into a record."""
    name = _first_to_look_ahead(design, frame, variables, cells, last)
    text = f"{name} looks ahead, so weights depend on rows dated after them. {_REMEDY}"
    return (Note(text, DataWarning),) if name else ()


def sample_notes(design: Design, variables: Variables) -> tuple[Note, ...]:
    """Warn of the terms that read later rows inside the fit's own sample.

    A term that later rows only shift or rescale, as ``center()`` does, foresees no return.
    """
    if _is_plainly_causal(design):
        return ()
    positions = variables.index.time.positions
    names: dict[str, None] = {}
    # Neighbouring dates, since a mean over each year shows nothing when cut at a year's end.
    places = {int(share * len(positions)) - k for share in _SHARES_OF_THE_SAMPLE for k in (1, 2)}
    for place in sorted(place for place in places if place >= 0):
        try:
            part = _evaluate(_until(design, positions[place]))
        except PanelError:  # too few rows are left for the formula
            continue
        changes = _changes(part, variables)
        names |= {name: None for name, cut, whole in changes if not _is_rescaled(cut, whole)}
    text = (
        "{} looks ahead: its values depend on later rows, so no investor could have earned the "
        "record in the sample. " + _REMEDY
    )
    return tuple(Note(text.format(name), DataWarning) for name in names)


def _first_to_look_ahead(
    design: Design, frame: pd.DataFrame, variables: Variables, cells: Integers, last: int
) -> str | None:
    """Name a term that changes when the frame's rows after some place from ``last`` are cut."""
    if _is_plainly_causal(design):
        return None
    periods = cells % variables.index.shape[1]
    for place in range(last, periods.max()):
        for name, _, _ in _changes(_evaluate(design, frame[periods <= place]), variables):
            return name
    return None


def _is_plainly_causal(design: Design) -> bool:
    """Whether the formula's text alone shows that no row depends on a later one."""

    def is_causal(node: ast.AST) -> bool:
        match node:
            case ast.Call(func=ast.Name(id=name)):
                return name in _CAUSAL_FUNCTIONS and name not in design.borrowed
            case ast.Call(func=ast.Attribute()):
                return True  # decided at the attribute itself
            case ast.Attribute(value=ast.Name(id="np"), attr=name):
                function = getattr(np, name, None)
                return name == "where" or (
                    isinstance(function, np.ufunc) and not function.signature
                )
        return isinstance(node, _ROW_BY_ROW) and not isinstance(node, ast.MatMult)

    expressions = [design.terms.response, *design.terms.expressions]
    trees = [ast.parse(expression.code, mode="eval").body for expression in expressions]
    return all(is_causal(node) for tree in trees for node in ast.walk(tree))


def _until(design: Design, position: int) -> Design:
    """Return the design without its rows after a position on the time axis."""
    index = build_index(design.entity, design.time, design.freq)
    early = index.time.positions[index.cells % index.shape[1]] <= position
    if early.all():
        return design

    def cut(column: pd.Series) -> pd.Series:
        return column[early].reset_index(drop=True)

    columns = {name: cut(column) for name, column in design.columns.items()}
    return replace(design, entity=cut(design.entity), time=cut(design.time), columns=columns)


def _evaluate(design: Design, frame: pd.DataFrame | None = None) -> Variables:
    """Evaluate the design's rows and the frame's, without repeating the warnings of the whole."""
    with warnings.catch_warnings(action="ignore", category=PanelWarning):
        return design.build() if frame is None or frame.empty else design.extend(frame)[0]


def _changes(part: Variables, whole: Variables) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield each variable that differs on the rows of ``part``, with both sets of values."""
    rows, columns = np.divmod(part.index.cells, part.index.shape[1])
    units = whole.index.entities.get_indexer(part.index.entities)[rows]
    periods = whole.index.time.locate(part.index.time.positions)[columns]
    grids = _grids(whole)
    for name, grid in _grids(part).items():
        if name in grids:
            cut, full = grid[rows, columns], grids[name][units, periods]
            rounding = 1e-9 * np.fmax.reduce(np.abs(cut), initial=0)
            if not np.allclose(cut, full, rtol=0, atol=rounding, equal_nan=True):
                yield name, cut, full


def _grids(variables: Variables) -> dict[str, Floats]:
    names = [term.name for term in (variables.response, *variables.terms)]
    return dict(zip(names, [variables.y, *variables.x], strict=True))


def _is_rescaled(first: Floats, second: Floats) -> bool:
    """Whether one set of values is a + b times the other, and is missing in the same rows."""
    known = np.isfinite(first)
    if (known != np.isfinite(second)).any() or not (np.ptp(first[known]) and np.ptp(second[known])):
        return False
    return bool(abs(np.corrcoef(first[known], second[known])[0, 1]) > 1 - 1e-12)
