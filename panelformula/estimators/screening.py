"""Leave out what a model cannot use, and say so."""

from __future__ import annotations

import numpy as np

from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.errors import DataWarning, EstimationError
from panelformula.estimators.estimate import Note
from panelformula.estimators.powers import find_powers, separate_powers
from panelformula.numerics.arrays import (
    RANK_TOLERANCE,
    Booleans,
    Floats,
    cross_products,
    inverse_root,
    recombine,
)

# A regressor is absorbed when what is left of it is rounding error: relative to its
# variation, or to its size if it lies far from zero.
_OF_VARIATION = 1e-14
_OF_SIZE = 1e-25


def drop_thin(panel: PanelData, per_unit: int, per_period: int = 0) -> PanelData:
    """Leave out units and periods with no more observations than parameters of their own.

    They are fitted exactly, and so say nothing of the slopes.
    """
    while True:
        before = panel
        if panel.unit_counts.min() <= per_unit:
            reason = "in singleton units" if per_unit == 1 else _too_few("units", per_unit)
            panel = panel.keep((panel.unit_counts > per_unit)[panel.units], reason)
        if per_period and not (panel.is_balanced and panel.n_entities > per_period):
            reason = "in singleton periods" if per_period == 1 else _too_few("periods", per_period)
            panel = panel.keep((panel.period_counts > per_period)[panel.periods], reason)
        if panel is before:
            return panel


def drop_singletons(
    panel: PanelData, groups: tuple[str, ...], per_unit: int, per_period: int
) -> PanelData:
    """Do as `drop_thin` does, and leave out the cells that are alone in one of their groups."""
    while True:
        before, panel = panel, drop_thin(panel, per_unit, per_period)
        for name in groups:
            group = panel.groups[name]
            panel = panel.keep(group.sizes(panel.mask)[group.codes] > 1, f"alone in their {name}")
        if panel is before:
            return panel


def _too_few(what: str, count: int) -> str:
    return f"in {what} with at most {count} observations"


def rounding_floor(x: Floats, counts: Floats | int, axes: str = "k") -> Floats:
    """Return the sum of squares below which what is left of each regressor counts as zero.

    ``axes`` is "k" for the whole panel, or "nk" for each unit.
    """
    rows = x if axes == "nk" else x.reshape(len(x), x.shape[1] * x.shape[2])
    size, total = np.vecdot(rows, rows).T, np.einsum(f"knt->{axes}", x)
    return np.maximum(_OF_VARIATION * (size - total**2 / counts), _OF_SIZE * size)


def centre(panel: PanelData, x: Floats, *, by_unit: bool = False) -> tuple[Floats, Floats]:
    """Centre the regressors on the intercept, if there is one, to keep the solve accurate.

    Powers of one variable are made orthogonal as well. Returns the new regressors with A, (K, K)
    or (N, K, K), such that β = A·(coefficients on them).
    """
    size = len(x)
    back = np.tile(np.eye(size), (panel.n_entities, 1, 1)) if by_unit else np.eye(size)
    if INTERCEPT in panel.names:
        place = panel.names.index(INTERCEPT)
        constant = x[place]
        products = np.vecdot(x, constant) if by_unit else cross_products(x, constant[None])[:, 0]
        means = np.divide(
            products, products[place], out=np.zeros_like(products), where=products[place] > 0
        )
        means[place] = 0
        back[..., place, :] -= means.T
        if by_unit:
            centred = means[..., None] * constant
            x = np.subtract(x, centred, out=centred)
        else:
            x = recombine(back.T, x)
    if len(powers := find_powers(panel)) > 1:
        x, mixing = separate_powers(panel, x, powers, rounding_floor(panel.x, panel.nobs))
        back = back @ mixing
    return x, back


def whiten(panel: PanelData, net: Floats, *, overwrite: bool = False) -> tuple[Floats, Floats]:
    """Return orthonormal regressors, and the matrix that takes their coefficients to β.

    They are orthonormal under the panel's weights. With ``overwrite``, ``net`` is used up.
    """
    centred, back = centre(panel, net)
    root, _ = inverse_root(cross_products(panel.weighted(centred), centred))
    return recombine(root.T, centred, overwrite=overwrite or centred is not net), back @ root


def screen_terms(panel: PanelData, net: Floats) -> tuple[Booleans, tuple[Note, ...]]:
    """Flag the regressors that are identified, and give a warning for each other one.

    ``net`` holds the regressors with the effects projected out. Of a collinear set, the
    earliest in the formula stay.
    """
    gram = cross_products(*[centre(panel, net)[0]] * 2)
    own, floor = np.diag(gram).copy(), rounding_floor(panel.x, panel.nobs)
    kept, notes = np.ones(len(gram), dtype=bool), []
    for k, name in enumerate(panel.names):
        if gram[k, k] > max(floor[k], 10 * RANK_TOLERANCE * own[k]):
            gram -= np.outer(gram[k], gram[k] / gram[k, k])
            continue
        kept[k] = False
        cause = (
            "it is constant, or absorbed by the effects or common series"
            if own[k] <= floor[k]
            else "it is collinear with the terms before it"
        )
        notes.append(Note(f"{name} is dropped: {cause}.", DataWarning))
    return kept, tuple(notes)


def require_freedom(panel: PanelData, n_parameters: int) -> None:
    """Refuse a model with as many parameters as observations."""
    if panel.nobs <= n_parameters:
        raise EstimationError(
            f"The model has {n_parameters} parameters for {panel.nobs} observations. Use fewer "
            "terms, effects or factors."
        )
