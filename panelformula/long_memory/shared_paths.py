"""Find the regressors whose changes follow one path in all units, and average the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import DataWarning
from panelformula.estimators.estimate import Note
from panelformula.numerics.arrays import Booleans, Floats, inverse_root
from panelformula.numerics.projection import project
from panelformula.numerics.unit_regressions import squares

ROUNDING = 1e-14  # the share of a sum of squares below which a remainder is rounding error


@dataclass(frozen=True, eq=False)
class SharedPaths:
    """The regressors that their own cross-section average would absorb.

    A common regressor changes alike in all units. An exposure changes by a_i·Δg_t, as a treatment
    dummy with one starting date does.
    """

    series: pd.DataFrame  # (T, m), in levels: the common regressors, then the exposures' paths g
    is_common: Booleans  # (K,)
    is_exposure: Booleans  # (K,)
    notes: tuple[Note, ...]


def find_shared_paths(panel: PanelData, *, trend: bool) -> SharedPaths:
    """Classify the regressors, and keep those paths that earlier ones do not span."""
    paired = _paired(panel)
    common, paths = {}, {}
    for name, values in zip(panel.names, panel.x, strict=True):
        changes = np.diff(values) * paired
        average = _average_path(changes, paired, np.empty(0))
        if not average.any():
            continue
        if _is_rounding(changes - np.diff(average) * paired, changes):
            common[name] = average
        elif (path := _rank_one_path(changes, paired)) is not None:
            paths[name] = np.append(0, path.cumsum())

    kept: dict[str, Floats] = {}
    notes, fixed = [], [panel.time.positions] * trend
    for name, path in (common | paths).items():
        steps = np.diff([*fixed, *kept.values(), path])
        if inverse_root(steps @ steps.T)[1] == len(steps):
            kept[name if name in common else f"path({name})"] = path
        elif name in common:
            text = (
                f"{name} is dropped: it is collinear with the trend or the common terms before it."
            )
            notes.append(Note(text, DataWarning))
    is_common, is_exposure = (np.isin(panel.names, list(kind)) for kind in (common, paths))
    return SharedPaths(pd.DataFrame(kept, panel.time.labels), is_common, is_exposure, tuple(notes))


def average_path(panel: PanelData, values: Floats, known: Floats) -> Floats:
    """Cumulate the average differences of (N, T) values, net of (T, m) known series.

    Averaging differences keeps the units' intercepts from making jumps as they come and go, and
    netting does the same for their trends and their coefficients on observed series.
    """
    paired = _paired(panel)
    return _average_path(np.diff(values) * paired, paired, known)


def _average_path(changes: Floats, paired: Booleans, known: Floats) -> Floats:
    net = project([changes], paired, np.diff(known, axis=0)).resid[0] if known.size else changes
    means = net.sum(axis=0) / np.maximum(paired.sum(axis=0), 1)
    # The average of a variable that is demeaned by period is rounding error, and no proxy.
    means *= squares(means) > ROUNDING * squares(changes).mean()
    return np.append(0, means.cumsum())


def _paired(panel: PanelData) -> Booleans:
    """Flag the (N, T − 1) changes that are observed."""
    return panel.mask[:, 1:] & panel.mask[:, :-1]


def _is_rounding(left: Floats, changes: Floats) -> bool:
    return bool(squares(left).sum() < ROUNDING * squares(changes).sum())


def _rank_one_path(changes: Floats, paired: Booleans) -> Floats | None:
    """Return g such that the observed changes are a_i·g_t with a largest a_i of one, if any is.

    It starts from the unit that moves most, and spreads to the periods of those that overlap it.
    """
    anchor = squares(changes).argmax()
    path, known = changes[anchor], paired[anchor]
    while True:
        seen = paired & known
        sizes = _ratio((changes * seen) @ path, seen @ path**2)
        if not _is_rounding((changes - np.outer(sizes, path)) * seen, changes):
            return None
        weights = sizes**2 @ paired
        if not ((weights > 0) & ~known).any():
            break
        path, known = _ratio(sizes @ changes, weights), weights > 0
    if not _is_rounding((changes - np.outer(sizes, path)) * paired, changes):
        return None
    return path * sizes[np.abs(sizes).argmax()]


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return numerator / np.where(denominator > 0, denominator, np.inf)
