"""Unit trends over spells that are short beside the time axis.

Over such a spell the powers of time are collinear to more digits than a float has. So each unit's
trend is fitted to its own rows, in powers of the time from the middle of its spell.
"""

from __future__ import annotations

import numpy as np
from scipy.special import comb

from panelformula.data.panel import PanelData
from panelformula.data.sparse_panel import SparsePanel
from panelformula.errors import EstimationError, list_some
from panelformula.numerics.arrays import Floats, inverse_root
from panelformula.numerics.projection import orthonormalise, unit_grams

#: Over a share s of the axis, the lower powers leave about sᵈ of tᵈ. Cross-products square that.
_LEAST_LEFT = 3e-3


def has_short_spells(panel: PanelData, degree: int) -> bool:
    """Whether some unit may be too short for the powers of time that all units share."""
    if panel.is_balanced:
        return False
    share = panel.unit_counts.min() / (np.ptp(panel.time.positions) + 1)
    return bool(share**degree < _LEAST_LEFT)


def require_long_spells(panel: PanelData, degree: int) -> None:
    """Refuse a method that would lose a power of some unit's trend to rounding."""
    if not has_short_spells(panel, degree):
        return
    powers = orthonormalise(panel.time.positions[:, None] ** np.arange(degree + 1.0))[0]
    ranks = inverse_root(unit_grams(panel.mask.astype(float), powers))[1]
    if (is_short := ranks < np.minimum(panel.unit_counts, degree + 1)).any():
        raise EstimationError(
            f"This method cannot fit trends of degree {degree} to the {is_short.sum():,} unit(s) "
            f"whose spells are very short beside the time axis: "
            f"{list_some(panel.entities[is_short])}. Lower the degree, or leave those units out. "
            "Only a least-squares fit without factors has no such limit."
        )


def local_series(panel: SparsePanel, series: Floats, degree: int) -> Floats:
    """Return (T, m) series that start with 1, t, ..., tᵈ as (m, rows), with t from mid-spell."""
    periods = panel.periods.ravel()
    rows = series.T.take(periods, axis=1)
    if degree:
        elapsed = panel.time.positions[periods] - panel.unit_rows.spread(_middles(panel))
        rows[1 : degree + 1] = elapsed ** np.arange(1, degree + 1)[:, None]
    return rows


def on_shared_powers(panel: SparsePanel, coefs: Floats, degree: int) -> Floats:
    """Turn (K, N, m) coefficients on `local_series` into those on the series themselves."""
    if not degree:
        return coefs
    powers, shared = np.arange(degree + 1), coefs.copy()
    shifts = (-_middles(panel))[:, None, None] ** np.maximum(powers[:, None] - powers, 0)
    expansion = comb(powers[:, None], powers) * shifts
    shared[..., : degree + 1] = np.einsum("kna,nab->knb", coefs[..., : degree + 1], expansion)
    return shared


def _middles(panel: SparsePanel) -> Floats:
    middle_rows = panel.unit_rows.starts + panel.unit_counts // 2
    return panel.time.positions[panel.periods[middle_rows, 0]].astype(float)
