"""Split a fit's effects into those that last into the future, and the shocks of its periods."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.groups import is_nested
from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Components, Estimate
from panelformula.numerics.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Split:
    """What a forecasting regression takes from a fit."""

    lasting: Effects
    #: s_it = ξ_t + λ_i'f_t + the effects of groups such as region^time, (N, T); None without any.
    common: Floats | None


def split_effects(fit: Estimate) -> Split:
    """Return the effects that a forecast can use, and the fit's common component.

    Beside factors or averages the lasting effects include the entities', since units with other
    loadings run other risks. The effect of a spell, such as a year in monthly data, is in neither
    part: it is estimated from outcomes later in the spell, which no forecast has seen.
    """
    panel, parts, effects = fit.panel, fit.components, Effects.of(fit.components)
    units, periods = np.arange(panel.n_entities)[:, None], np.arange(panel.n_periods)
    codes = {name: panel.groups[name].codes for name in effects.groups}
    passing = [name for name in codes if _is_passing(codes[name], panel)]
    shocks = [name for name in passing if is_nested(codes[name], periods, panel.mask)]
    has_own_level = parts.factors is not None or any(
        is_nested(codes[name], units, panel.mask) for name in passing
    )
    lasting = replace(
        effects,
        entity=effects.entity or has_own_level,
        time=False,
        groups=tuple(name for name in codes if name not in passing),
    )

    common = Components(factors=parts.factors, loadings=parts.loadings)
    if shocks == passing:  # the periods' effects cannot be told apart from those of spells
        common = replace(common, time=parts.time)
        if shocks and parts.groups is not None:
            sizes = [len(panel.groups[name].labels) for name in codes]
            coefs = parts.groups.coefs * np.repeat([name in shocks for name in codes], sizes)
            common = replace(common, groups=replace(parts.groups, coefs=coefs))
    if common.factors is None and common.time is None and common.groups is None:
        return Split(lasting, None)
    return Split(lasting, common.total(panel))


def _is_passing(codes: Integers, panel: PanelData) -> bool:
    """Whether the typical cell's group lasts for less than half of the time of its unit."""
    units, periods = np.nonzero(panel.mask)

    def span(labels: Integers) -> Integers:
        first, last = np.full(labels.max() + 1, panel.n_periods), np.zeros(labels.max() + 1, int)
        np.minimum.at(first, labels, periods)
        np.maximum.at(last, labels, periods)
        return (last - first + 1)[labels]

    return bool(np.median(span(codes[panel.mask]) / span(units)) <= 0.5)
