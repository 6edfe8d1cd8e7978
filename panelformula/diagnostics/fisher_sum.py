"""Asymptotic p-values of Dickey-Fuller t ratios, and the bootstrap law of −2 Σ ln p_i."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from panelformula.diagnostics.unit_tests import SHOWN_LEVELS
from panelformula.numerics.arrays import Floats

_SERIES_TERMS = 12


def log_pvalues(t_ratios: Floats, n_deterministic: int) -> Floats:
    """Return the logs of MacKinnon's (1994) p-values, with no terms, a constant, or a trend too.

    statsmodels has the coefficients, but its function takes one number at a time.
    """
    from statsmodels.tsa import adfvalues

    case = ("nc", "c", "ct")[n_deterministic]
    names = f"min_{case}", f"star_{case}", f"max_{case}", f"{case}_smallp", f"{case}_largep"
    least, middle, most, left, right = (getattr(adfvalues, f"tau_{name}")[0] for name in names)
    t = np.clip(t_ratios, least, most)
    return special.log_ndtr(np.where(t <= middle, polyval(t, left), polyval(t, right)))


def bridge_log_pvalues(t_ratios: Floats) -> Floats:
    """Return log p-values for a series that is cumulated from demeaned changes.

    Its t ratio tends to −1/(2√W), where W is the integral of a squared Brownian bridge (Bai and
    Ng 2004), and so has the Cramér-von Mises law.
    """
    return np.interp(t_ratios, *_bridge_law())


@functools.cache
def _bridge_law() -> tuple[Floats, Floats]:
    """Tabulate the law of W by its series in Bessel functions (Anderson and Darling 1952)."""
    t = -np.geomspace(30, 0.25, 2000)
    w, k = 1 / (4 * t**2), np.arange(_SERIES_TERMS)[:, None]
    z = (4 * k + 1) ** 2 / (16 * w)
    weights = special.binom(k - 0.5, k) * np.sqrt(4 * k + 1) / (np.pi * np.sqrt(w))
    return t, np.minimum(special.logsumexp(-2 * z, b=weights * special.kve(0.25, z), axis=0), 0)


@dataclass(frozen=True)
class ScaledChiSquare:
    """The multiple of a chi-squared variable that has a given mean and deviation."""

    mean: float
    spread: float

    @property
    def _freedom(self) -> float:
        return 2 * (self.mean / self.spread) ** 2

    def pvalue(self, statistic: float) -> float:
        """Return the upper tail."""
        return float(special.chdtrc(self._freedom, statistic * self._freedom / self.mean))

    @property
    def critical(self) -> Floats:
        """The critical values at the levels that are shown."""
        return special.chdtri(self._freedom, SHOWN_LEVELS) * self.mean / self._freedom
