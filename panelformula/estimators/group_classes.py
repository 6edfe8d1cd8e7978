"""Read groups as classes of units crossed with time, or classes of periods crossed with units.

``region^time`` is a set of factors whose loadings are the regions' dummies, and ``entity^month``
a set of loadings on the months' dummies. Estimated factors and the tests need to know that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from panelformula.data.groups import is_nested
from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Components
from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.numerics.group_equations import GroupColumns, project_groups

_MOST_CLASSES = 300
#: Effects that several units share hardly move the residuals if each has this many cells.
_AMPLE_CELLS = 20


@dataclass(frozen=True, eq=False)
class GroupClasses:
    """What a model's groups amount to."""

    of_units: list[Integers]  # (N,) each: classes that have an effect in every period
    of_periods: list[Integers]  # (T,) each: classes that have an effect in every unit
    others: list[str]  # groups that are neither, and that use up much of the variation

    @classmethod
    def of(cls, panel: PanelData, effects: Effects) -> GroupClasses:
        """Sort the groups. Large ones, and those of whole units or periods, are passed over."""
        found, mask = cls([], [], []), panel.mask
        units, periods = np.arange(panel.n_entities)[:, None], np.arange(panel.n_periods)
        for name in effects.groups:
            group = panel.groups[name]
            codes, is_plain = group.codes, group.slope is None
            if is_plain and (classes := _row_classes(codes, mask)) is not None:
                found.of_units.append(classes)
            elif is_plain and (classes := _row_classes(codes.T, mask.T)) is not None:
                found.of_periods.append(classes)
            elif is_plain and any(is_nested(own, codes, mask) for own in (units, periods)):
                continue
            elif is_nested(codes, units, mask) or group.count(mask) * _AMPLE_CELLS > panel.nobs:
                found.others.append(name)
        return found


def own_series(panel: PanelData, effects: Effects, factors: Floats | None = None) -> Floats:
    """Return every series on which a unit has coefficients, beginning with a constant."""
    basis = replace(effects, entity=True).time_basis(panel, factors)
    if not effects.groups:
        return basis
    return np.hstack([basis, _dummies(GroupClasses.of(panel, effects).of_periods, len(basis))])


def period_traits(panel: PanelData, effects: Effects, loadings: Floats | None = None) -> Floats:
    """Return every trait of the units on which a period has coefficients, for the tests."""
    classes = GroupClasses.of(panel, effects).of_units
    if sum(codes.max() for codes in classes) >= _MOST_CLASSES:
        raise EstimationError(
            f"The test allows for the period effects of up to {_MOST_CLASSES} groups of units; "
            "test a fit with coarser groups."
        )
    plain = replace(effects, time=effects.time or bool(classes), groups=())
    return np.hstack([plain.unit_basis(panel, loadings), _dummies(classes, panel.n_entities)])


def net_of_classes(values: Floats, classes: list[Integers]) -> Floats:
    """Take the classes' means out of the columns of factors or loadings."""
    if not classes:
        return values
    groups = [GroupColumns(codes[:, None], codes.max() + 1) for codes in classes]
    ones, no_series, no_traits = np.ones((len(values), 1)), np.empty((1, 0)), values[:, :0]
    return project_groups(values.T[..., None], ones, no_series, no_traits, groups).resid[..., 0].T


def with_centred_classes(panel: PanelData, parts: Components) -> Components:
    """Make the loadings average zero in each class of units, whose effects take up the rest."""
    effects = Effects.of(parts)
    if not effects.groups or parts.factors is None or parts.loadings is None:
        return parts
    loadings = net_of_classes(parts.loadings, GroupClasses.of(panel, effects).of_units)
    additive = (parts.total(panel) - loadings @ parts.factors.T) * panel.mask
    bare = replace(panel, common=None)
    fitted = effects.fitted(bare, effects.remove([additive], bare))
    return replace(fitted, factors=parts.factors, loadings=loadings)


def _row_classes(codes: Integers, mask: Booleans) -> Integers | None:
    """Return classes of rows such that the groups are class × column, if there are any."""
    rows, columns = np.nonzero(mask)
    if not is_nested(codes, np.arange(mask.shape[1]), mask):
        return None
    size = len(mask) + codes.max() + 1
    links = sparse.coo_array((np.ones(len(rows)), (rows, len(mask) + codes[mask])), (size, size))
    classes = np.unique(connected_components(links)[1][: len(mask)], return_inverse=True)[1]
    crossed = np.zeros_like(codes)
    crossed[mask] = classes[rows] * mask.shape[1] + columns
    return classes if is_nested(crossed, codes, mask) else None


def _dummies(classes: list[Integers], length: int) -> Floats:
    """Return dummies that span the classes, beside a constant."""
    columns = [codes[:, None] == np.arange(1, codes.max() + 1) for codes in classes]
    return np.hstack([np.empty((length, 0)), *columns])
