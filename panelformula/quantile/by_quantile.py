"""Coefficients at several quantiles, as tables with a column for each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Generic, TypeVar

import pandas as pd

from panelformula.estimators.estimate import Note
from panelformula.numerics.keywords import explain_methods
from panelformula.report.summary import Summary
from panelformula.results.coefficients import Coefficients, DerivedResults
from panelformula.results.long_run import LongRunResults
from panelformula.storage.stored import Stored

Part = TypeVar("Part", bound=Coefficients)


@dataclass(frozen=True, eq=False, repr=False)
class ByQuantile(Stored, ABC, Generic[Part]):
    """Coefficients at several quantiles, as tables with a column for each."""

    _parts: Mapping[float, Part]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        explain_methods(cls)

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table that prints, renders in Jupyter and exports to LaTeX."""

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The quantiles, in increasing order."""
        return tuple(self._parts)

    def __getitem__(self, quantile: Any) -> Part:
        for tau, part in self._parts.items():
            if isinstance(quantile, Real) and abs(tau - float(quantile)) < 1e-12:
                return part
        raise KeyError(f"{quantile!r} was not fitted; the quantiles are {self.quantiles}.")

    def __iter__(self) -> Iterator[float]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def _columns(self, name: str) -> pd.DataFrame:
        columns = {tau: getattr(part, name) for tau, part in self._parts.items()}
        return pd.concat(columns, axis=1, names=["quantile"])

    @property
    def params(self) -> pd.DataFrame:
        """The estimates."""
        return self._columns("params")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors."""
        return self._columns("bse")

    @property
    def tvalues(self) -> pd.DataFrame:
        """The estimates over their standard errors."""
        return self._columns("tvalues")

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values."""
        return self._columns("pvalues")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower (column 0) and upper (column 1) limits, by (quantile, term)."""
        limits = {tau: part.conf_int(alpha) for tau, part in self._parts.items()}
        return pd.concat(limits, names=["quantile", "term"])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each quantile and term: estimate, error, p-value and limits."""
        rows = {tau: part.tidy(alpha) for tau, part in self._parts.items()}
        return pd.concat(rows, names=["quantile"]).reset_index(level=0).reset_index(drop=True)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _at(tau: float, note: Note) -> Note:
    return replace(note, text=f"τ = {tau:g}: {note.text}")


@dataclass(frozen=True, eq=False, repr=False)
class MultiQuantileLongRun(ByQuantile[LongRunResults]):
    """Long-run effects at several quantiles; ``effects[0.5]`` holds one quantile's."""

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table that prints, renders in Jupyter and exports to LaTeX."""
        parts, first = self._parts.items(), self[self.quantiles[0]]
        facts = {"Formula": first._formula, "Covariance": first._effects.covariance.label}
        table = {tau: part._coefficient_table(alpha) for tau, part in parts}
        notes = [_at(tau, note) for tau, part in parts for note in part._effects.notes]
        return Summary("Long-run effects", facts, [table], notes)


@dataclass(frozen=True, eq=False, repr=False)
class MultiQuantileDerived(ByQuantile[DerivedResults]):
    """Functions of the coefficients at several quantiles; ``effects[0.5]`` holds one quantile's."""

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a table that prints, renders in Jupyter and exports to LaTeX."""
        parts, first = self._parts.items(), self[self.quantiles[0]]
        table = {tau: part._coefficient_table(alpha) for tau, part in parts}
        notes = [_at(tau, note) for tau, part in parts for note in part._notes]
        return Summary(first._title, {"Covariance": first._covariance.label}, [table], notes)
