"""The autoregression that a dynamic model implies, in whichever form it is written."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial as poly

from panelformula.data.lag_polynomial import Base
from panelformula.data.panel import PanelData, Term
from panelformula.numerics.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class OwnLags:
    """How the response and the regressors read the dependent variable u and its P lags.

    The response is Σ_p ``response[p]``·u_{t−p}, and regressor k is Σ_p ``regressors[k, p]``·
    u_{t−p}, each plus other variables. For ``diff(y) ~ lag(y) + x``, u is y, and the rows are
    [1, −1], [0, 1] and [0, 0]. A difference that all of them share belongs to u: for
    ``diff(y) ~ lag(diff(y))``, u is diff(y). Always ``response[0]`` is 1.
    """

    response: Floats  # (P + 1,)
    regressors: Floats  # (K, P + 1); the first column is zero
    #: Regressors that read the response in another way: its lead, or ``lag(y):x``. Their rows
    #: are zero, so with any of them the autoregression tells only part of the story.
    nonlinear: tuple[str, ...]

    @property
    def is_own(self) -> Booleans:
        """Which regressors are linear in the lags of u, (K,)."""
        return np.asarray(self.regressors.any(axis=1))

    def autoregression(self, slopes: Floats) -> Floats:
        """Return φ, (..., P), in u_t = Σ_p φ_p·u_{t−p} + ..., for (..., K) slopes."""
        return (slopes @ self.regressors - self.response)[..., 1:]

    def largest_root(self, slopes: Floats) -> Floats:
        """Return the largest modulus of the companion matrix's eigenvalues; below 1 is stable."""
        phi = self.autoregression(slopes)
        if phi.shape[-1] == 0:
            return np.zeros(phi.shape[:-1])
        companion = np.tile(np.eye(phi.shape[-1], k=-1), (*phi.shape[:-1], 1, 1))
        companion[..., 0, :] = phi
        return np.abs(np.linalg.eigvals(companion)).max(axis=-1)


def own_lags(panel: PanelData) -> OwnLags:
    """Return the polynomials in the dependent variable of a panel's response and regressors."""
    explained = explained_base(panel.response, panel.terms)
    if explained is None:
        return OwnLags(np.ones(1), np.zeros((len(panel.terms), 1)), ())
    weights = [term.polynomial.on(explained) for term in (panel.response, *panel.terms)]
    now = min(weights[0])
    nonlinear = []
    for place, term in enumerate(panel.terms, start=1):
        if (
            is_nonlinear(term, panel.response, explained)
            or min(weights[place], default=now + 1) <= now
        ):
            nonlinear.append(term.name)
            weights[place] = {}
    rows = np.zeros((len(weights), max(lag for own in weights for lag in own) - now + 1))
    for row, own in zip(rows, weights, strict=True):
        row[[lag - now for lag in own]] = list(own.values())
    rows = _without_shared_differences(rows / rows[0, 0])
    return OwnLags(rows[0], rows[1:], tuple(nonlinear))


def explained_base(response: Term, terms: Sequence[Term]) -> Base | None:
    """Return the base variable that the model explains: log(y) in ``log(y / n) ~ log(k / n)``.

    It is the first in the response that no regressor holds at the same date; a positive weight
    comes before a negative one. A response that never changes over time has none.
    """

    def rank(base: Base) -> tuple[int, bool, bool]:
        now, weight = min(response.polynomial.on(base).items())
        return now, any(now in term.polynomial.on(base) for term in terms), weight < 0

    return min(response.polynomial.varying().bases, key=rank, default=None)


def is_nonlinear(term: Term, response: Term, explained: Base) -> bool:
    """Whether a regressor reads lags of the response other than as a weighted sum of them."""
    if not term.predetermined:
        return False
    now, weight = min(response.polynomial.on(explained).items())
    level, rest = response.polynomial.at(now), term.polynomial
    for lag, own in term.polynomial.on(explained).items():
        rest = rest.plus(level.shifted(lag), -own / weight)
    return any(base.columns >= explained.columns for base in rest.varying().bases)


def _without_shared_differences(rows: Floats) -> Floats:
    """Divide polynomials, one in each row, by the first or by 1 − L while that leaves no rest."""
    for divisor in (poly.polytrim(rows[0]), np.array([1.0, -1.0])):
        while 1 < len(divisor) <= rows.shape[1]:
            parts = [poly.polydiv(row, divisor) for row in rows]
            if any(
                np.abs(rest).max() > 1e-9 * np.abs(row).max()
                for row, (_, rest) in zip(rows, parts, strict=True)
            ):
                break
            width = rows.shape[1] - len(divisor) + 1
            rows = np.array([np.pad(own, (0, width - len(own))) for own, _ in parts])
    return rows
