"""Keep polynomials in a variable that lies far from zero, such as the year, solvable.

Over a few decades, t, t² and t³ are collinear to eleven digits, and cross-products lose twice as
many. A tighter tolerance for all terms would instead keep sums that differ only by rounding.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from panelformula.data.panel import PanelData, Term
from panelformula.numerics.arrays import Booleans, Floats, Integers

#: What is left of a power counts as rounding error below this share of its sum of squares.
_OF_SIZE = 1e-22
_CELLS_EXAMINED = 64
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread evenly, whatever the grid's shape


def find_powers(panel: PanelData) -> Integers:
    """Return the places of the regressors that hold powers of one variable."""
    if len(panel.terms) < 2:
        return np.empty(0, dtype=int)
    return np.flatnonzero(_written_as_powers(panel.terms) | _computed_beforehand(panel))


def _written_as_powers(terms: Sequence[Term]) -> Booleans:
    """Flag the terms that read a column which the formula raises to a power."""
    bases = [[base for (base, _), _ in term.polynomial.entries] for term in terms]
    raised = {name for own in bases for base in own if " ** " in base.name for name in base.columns}
    return np.array([bool(raised) and any(base.columns & raised for base in own) for own in bases])


def _computed_beforehand(panel: PanelData) -> Booleans:
    """Flag the columns whose logarithms are proportional, but not equal, in a spread of cells."""
    shares = np.arange(_CELLS_EXAMINED) * _GOLDEN_RATIO % 1
    units, periods = np.divmod((shares * panel.mask.size).astype(int), panel.mask.shape[1])
    sizes = np.abs(panel.x[:, units, periods][:, panel.mask[units, periods]])
    if sizes.shape[1] < 4:
        return np.zeros(len(sizes), dtype=bool)
    logs = np.log(np.where(sizes.all(axis=1, keepdims=True), sizes, 1))
    logs -= logs[:, :1]
    gram = logs @ logs.T
    own = np.diag(gram)
    is_power = (gram**2 > (1 - 1e-12) * np.outer(own, own)) & (own > 1.1 * own[:, None])
    return np.asarray(is_power.any(axis=0) | is_power.any(axis=1))


def separate_powers(
    panel: PanelData, x: Floats, places: Integers, floor: Floats
) -> tuple[Floats, Floats]:
    """Make some of the (K, N, T) net regressors orthogonal, each at its old length.

    Returns all the regressors, and A such that β = A·(coefficients on them). One whose sum of
    squares is below its ``floor``, or that the earlier ones span, stays as it is, to be dropped.
    """
    x, mixing = x.copy(), np.eye(len(x))
    done: list[int] = []
    for place in places:
        rest, weights, length = x[place].copy(), mixing[:, place].copy(), np.sum(x[place] ** 2)
        for other in done * 2:  # the second pass removes the rounding error of the first
            share = np.vdot(rest, x[other]) / np.vdot(x[other], x[other])
            rest -= share * x[other]
            weights -= share * mixing[:, other]
        left = np.vdot(rest, rest)
        if length > floor[place] and left > _OF_SIZE * np.sum(panel.x[place] ** 2):
            x[place], mixing[:, place] = (own * np.sqrt(length / left) for own in (rest, weights))
            done.append(place)
    return x, mixing
