"""A covariance matrix with its distribution, from which p-values and intervals follow."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from panelformula.estimators.estimate import Note
from panelformula.inference.options import CovarianceOptions
from panelformula.inference.wild import WildBootstrap
from panelformula.numerics.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix, and how it was found."""

    matrix: Floats
    options: CovarianceOptions
    label: str  # for the summary
    df: int | None = None  # of the t distribution; None for the normal
    notes: tuple[Note, ...] = ()
    #: Each coefficient's own degrees of freedom, which then take the place of ``df``.
    effective_df: Floats | None = None
    #: The source of p-values and intervals, if that is not the t distribution.
    wild: WildBootstrap | None = None
    #: A bound on each coefficient's bias, which p-values and intervals allow for.
    worst_bias: Floats | None = None

    def combined(self, rows: Floats) -> Covariance:
        """Return the covariance of (R, K) linear combinations of the first K coefficients.

        A combination has the fewest degrees of freedom of the coefficients in it, and no
        variance if one of them has none.
        """
        rows = np.pad(rows, ((0, 0), (0, len(self.matrix) - rows.shape[1])))
        missing = (rows != 0) @ np.isnan(np.diag(self.matrix))
        matrix = blanked(rows @ np.nan_to_num(self.matrix) @ rows.T, missing)
        df = self.effective_df
        if df is not None:
            df = np.where(rows != 0, df, df.max(initial=1)).min(axis=1, initial=np.inf)
        wild = None if self.wild is None else self.wild.combined(rows)
        bias = self.worst_bias
        if bias is not None:
            bias = (np.abs(rows) * np.where(rows != 0, bias, 0)).sum(axis=1)
        return replace(self, matrix=matrix, effective_df=df, wild=wild, worst_bias=bias)

    @property
    def each_df(self) -> Floats:
        """The degrees of freedom of each coefficient; infinite for the normal distribution."""
        if self.effective_df is not None:
            return self.effective_df
        return np.full(len(self.matrix), self.df or np.inf)

    @property
    def joint_df(self) -> float | None:
        """The denominator's degrees of freedom in a test of all the coefficients at once."""
        return self.df if self.effective_df is None else float(self.effective_df.min())

    @property
    def errors(self) -> Floats:
        """The standard errors."""
        return np.sqrt(np.maximum(np.diag(self.matrix), 0))

    def pvalues(self, gaps: Floats) -> Floats:
        """Return two-sided p-values, given each estimate less its value under the null."""
        if self.wild is not None:
            return np.where(np.isnan(self.errors), np.nan, self.wild.pvalues(gaps))
        if self.worst_bias is not None:
            gaps = np.maximum(np.abs(gaps) - self.worst_bias, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            tail = -np.abs(gaps / self.errors)
        return 2 * (special.stdtr(self.each_df, tail) if self.df else special.ndtr(tail))

    def margins(self, alpha: float) -> Floats:
        """Return how far the intervals at level 1 − ``alpha`` reach below and above, (K, 2)."""
        if self.wild is not None:
            return np.where(np.isnan(self.errors)[:, None], np.nan, self.wild.limits(alpha))
        level = 1 - alpha / 2
        critical = special.stdtrit(self.each_df, level) if self.df else special.ndtri(level)
        bias = 0 if self.worst_bias is None else self.worst_bias
        return np.outer(critical * self.errors + bias, [1, 1])


def blanked(matrix: Floats, missing: Booleans) -> Floats:
    """Return a covariance matrix with NaN in the rows and columns that are flagged."""
    return np.where(missing[:, None] | missing, np.nan, matrix)
