"""What a panel can identify of factors, their loadings and the slopes beside them."""

from __future__ import annotations

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.errors import ConvergenceWarning, EstimationError, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.estimators.group_classes import GroupClasses, net_of_classes
from panelformula.numerics.arrays import Booleans, Floats
from panelformula.numerics.components import normalise_factors
from panelformula.numerics.projection import orthonormalise, unit_grams

#: A fit that is this many times larger outside the sample than inside it is an artefact.
_WILD = 10
#: A search that has not converged, with `least_exposure` below this, is running off to infinity.
DIVERGING = 1e-5


def factor_limit(panel: PanelData, effects: Effects) -> int:
    """Return the most factors that leave any residual variation."""
    longest, widest = panel.unit_counts.max(), np.count_nonzero(panel.mask, axis=0).max()
    return int(min(longest - effects.count_per_unit(panel), widest - effects.time)) - 1


def check_factor_count(panel: PanelData, effects: Effects, n_factors: int) -> None:
    """Refuse more factors than the panel can identify."""
    limit = factor_limit(panel, effects)
    if n_factors > limit:
        raise EstimationError(
            f"{n_factors} factors are too many: with N = {panel.n_entities}, T = "
            f"{panel.n_periods} and these effects, the limit is {max(limit, 0)}. Use fewer."
        )


def refuse_exact_fit(resid: Floats, panel: PanelData) -> None:
    """Refuse to look for factors in residuals that are rounding error."""
    if np.vdot(resid, resid) <= 1e-26 * np.vdot(panel.y, panel.y):
        raise EstimationError(
            "The terms and effects fit the response exactly, which leaves nothing for "
            "factors to explain. Remove factors(), or check the response."
        )


def identify_factors(
    remainder: Floats, panel: PanelData, effects: Effects, factors: Floats
) -> tuple[Floats, Floats]:
    """Find the loadings, and normalise both sides to be orthogonal to the additive effects."""
    n_factors = factors.shape[1]
    if n_factors == 0:
        return factors, np.empty((panel.n_entities, 0))
    loadings = effects.remove([remainder], panel, factors).unit_coefs[0][:, -n_factors:]
    series, traits = (
        orthonormalise(effects.time_basis(panel))[0],
        orthonormalise(effects.without_groups().unit_basis(panel))[0],
    )
    if effects.groups:
        classes = GroupClasses.of(panel, effects)
        factors = net_of_classes(factors, classes.of_periods)
        loadings = net_of_classes(loadings, classes.of_units)
    return normalise_factors(
        factors - series @ (series.T @ factors), loadings - traits @ (traits.T @ loadings)
    )


def identification_notes(panel: PanelData, gram: Floats, x: Floats) -> tuple[Note, ...]:
    """Flag a regressor that the estimated factors and loadings span."""
    left = np.diag(gram) / np.einsum("knt,knt->k", x, x)
    lost = [name for name, share in zip(panel.names, left, strict=True) if share < 1e-11]
    if not lost:
        return ()
    text = (
        f"The factors and loadings span {', '.join(lost)}, whose coefficient is therefore not "
        "identified. Drop it, or use fewer factors."
    )
    return (Note(text, ConvergenceWarning),)


def wild_units(panel: PanelData, common: Floats) -> Booleans:
    """Flag the units whose (N, T) common component takes wild values where they are not seen."""
    size = np.abs(common)
    return size.max(axis=1) > _WILD * np.max(size, where=panel.mask, initial=0)


def extrapolation_notes(panel: PanelData, common: Floats) -> tuple[Note, ...]:
    """Name the `wild_units`, if there are any."""
    if panel.is_balanced or not (wild := wild_units(panel, common)).any():
        return ()
    text = (
        f"{wild.sum()} unit(s) are seen only in periods that barely identify their loadings: "
        f"{list_some(panel.entities[wild])}. Do not rely on those loadings, or on predictions "
        'outside those periods; factors(method="robust") guards against this.'
    )
    return (Note(text),)


def least_exposure(panel: PanelData, effects: Effects, factors: Floats) -> float:
    """Return the least that any unit sees of any combination of the factors and its effects.

    It is that combination's mean square in the unit's periods, over its mean square in all
    periods: one on a balanced panel, and zero where a loading is not identified.
    """
    basis = orthonormalise(effects.time_basis(panel, factors))[0]
    smallest = np.linalg.eigvalsh(unit_grams(panel.mask.astype(float), basis))[:, 0]
    return float(np.min(smallest / panel.unit_counts) * panel.n_periods)
