"""Three-valued logic: a comparison with a missing value is neither true nor false."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from panelformula.errors import FormulaError
from panelformula.formula.values import Categories
from panelformula.numerics.arrays import Booleans

#: With more open comparisons than this, not every combination of answers is tried.
_MOST_COMBINED = 6


@dataclass
class _Trial:
    """One run of a piece of code, with an answer for each comparison that cannot be decided."""

    answers: dict[Hashable, bool]
    sites: dict[Hashable, None] = field(default_factory=dict)  # the comparisons that were open
    rows: list[Booleans] = field(default_factory=list)  # and where


class Logic:
    """Runs code under every answer to its open comparisons, and keeps the rows that agree.

    So ``I(t >= adopt)`` is missing where ``adopt`` is, but ``adopt.notna() & (t >= adopt)`` and
    ``np.where(adopt.isna(), 0, t >= adopt)`` are 0 there, whatever function combines them.
    A site identifies a comparison within the code.
    """

    def __init__(self, n_rows: int) -> None:
        self._n_rows = n_rows
        self._trials: list[_Trial] = []
        self.n_blanked = 0  # values that were set to missing so far

    def settle(self, run: Callable[[], Any]) -> Any:
        """Return the value of some code, missing in the rows that an open comparison decides."""
        value, trial = self._try(run, {})
        if not trial.sites or np.shape(_plain(value))[:1] != (self._n_rows,):
            return value
        table = pd.DataFrame(np.asarray(_plain(value)))
        differs = np.zeros(table.shape, dtype=bool)
        for answers in _combinations(list(trial.sites)):
            other = pd.DataFrame(np.asarray(_plain(self._try(run, answers)[0])))
            differs |= ((table != other) & (table.notna() | other.notna())).to_numpy()
        differs &= np.any(trial.rows, axis=0)[:, None]
        self.n_blanked += int(differs.sum())
        return _blanked(value, differs) if differs.any() else value

    def answer(self, site: Hashable, result: Any, *operands: Any) -> Any:
        """Return truth values, with this run's answer wherever an operand is missing."""
        missing = np.zeros(np.shape(result), dtype=bool)
        for operand in operands:
            if np.shape(operand) in (missing.shape, ()):
                missing |= np.asarray(pd.isna(operand))
        if not missing.any():
            return result
        trial = self._trials[-1]
        trial.sites[site] = None
        trial.rows.append(self._rows(missing, result))
        answered = np.where(missing, trial.answers.get(site, False), result).astype(bool)
        return _labelled_like(result, answered)

    def truth(self, site: Hashable, value: Any) -> Any:
        """Return a condition, which may be held as 0, 1 and missing, as truth values."""
        numbers = np.asarray(value, dtype=float)
        return self.answer(site, _labelled_like(value, numbers != 0), numbers)

    def combine(self, site: Hashable, name: str, *operands: Any) -> Any:
        """Apply &, | or ~, named as in numpy."""
        for operand in operands:
            numbers = np.asarray(operand, dtype=float)
            if not (np.isin(numbers, (0, 1)) | np.isnan(numbers)).all():
                raise FormulaError("&, | and ~ need truth values; bracket them: (x > 0) & (z < 1).")
        truths = (self.truth((site, place), operand) for place, operand in enumerate(operands))
        result = getattr(np, name)(*truths)
        return pd.Series(result) if np.ndim(result) == 1 else result

    def _try(self, run: Callable[[], Any], answers: dict[Hashable, bool]) -> tuple[Any, _Trial]:
        self._trials.append(trial := _Trial(answers))
        try:
            return run(), trial
        finally:
            self._trials.pop()

    def _rows(self, missing: Booleans, result: Any) -> Booleans:
        """Return the rows of the data to which missing values belong; all, if that is unknown."""
        rows = np.arange(self._n_rows)
        if isinstance(result, pd.Series):  # inside groupby, one group's rows
            return np.isin(rows, result.index[missing])
        if missing.shape[:1] == rows.shape:
            return np.asarray(missing.reshape(len(rows), -1).any(axis=1))
        return rows >= 0


def _combinations(sites: list[Hashable]) -> Iterator[dict[Hashable, bool]]:
    """Yield the answers to try besides all false."""
    if len(sites) <= _MOST_COMBINED:
        for answers in list(itertools.product((False, True), repeat=len(sites)))[1:]:
            yield dict(zip(sites, answers, strict=True))
        return
    yield dict.fromkeys(sites, True)
    for site in sites:
        yield {site: True}
        yield dict.fromkeys(sites, True) | {site: False}


def _plain(value: Any) -> Any:
    return value.values if isinstance(value, Categories) else value


def _labelled_like(model: Any, values: Booleans) -> Any:
    return pd.Series(values, model.index) if isinstance(model, pd.Series) else values[()]


def _blanked(value: Any, cells: Booleans) -> Any:
    if isinstance(value, Categories):
        return replace(value, values=value.values.mask(cells[:, 0]))
    table = pd.DataFrame(value) if np.ndim(value) == 2 else pd.Series(value)
    table = table.astype(float) if np.asarray(table).dtype.kind in "biu" else table
    return table.mask(cells.reshape(table.shape))
