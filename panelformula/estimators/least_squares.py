"""Least squares with additive effects: pooled, and unit by unit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.groups import is_nested
from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.errors import DataWarning, EstimationError, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Components, Estimate, GroupEffects, Note, Scores
from panelformula.estimators.screening import (
    centre,
    drop_singletons,
    drop_thin,
    require_freedom,
    rounding_floor,
    screen_terms,
)
from panelformula.numerics.arrays import (
    Booleans,
    Floats,
    Integers,
    combine,
    cross_products,
    invert_gram,
)
from panelformula.numerics.projection import Projection
from panelformula.numerics.unit_regressions import regress_units, squares


@dataclass(frozen=True, eq=False)
class Within:
    """A panel's usable part, with the response and regressors net of the effects."""

    panel: PanelData
    projection: Projection  # of the response, then the regressors
    notes: tuple[Note, ...]

    @property
    def y(self) -> Floats:
        """The net response, (N, T)."""
        return self.projection.resid[0]

    @property
    def x(self) -> Floats:
        """The net regressors, (K, N, T)."""
        return self.projection.resid[1:]


def within(panel: PanelData, effects: Effects, reserve: int = 0) -> Within:
    """Project out the effects and the panel's common series, and drop what they absorb.

    Each unit and period must have ``reserve`` observations to spare, for factors.
    """
    panel, counted = usable_sample(panel, effects, reserve)
    projection = effects.remove([panel.y, *panel.x], panel)
    kept, notes = screen_terms(panel, projection.resid[1:])
    if not kept.all():
        projection = projection.take(np.append(True, kept))
    return Within(panel.keep_terms(kept), projection, counted + notes)


def usable_sample(
    panel: PanelData, effects: Effects, reserve: int = 0
) -> tuple[PanelData, tuple[Note, ...]]:
    """Leave out the cells that the effects and ``reserve`` factors would fit exactly."""
    if effects:
        panel = panel.without_intercept()
    per_unit = effects.count_per_unit(panel) + reserve
    counted: tuple[Note, ...] = ()
    if effects.groups:
        panel = drop_singletons(panel, effects.groups, per_unit, effects.time + reserve)
    elif per_unit > 1 or reserve:
        panel = drop_thin(panel, per_unit, effects.time + reserve)
    elif effects.entity and (singletons := int((panel.unit_counts == 1).sum())):
        text = (
            f"{singletons} singleton unit(s) say nothing of the slopes and are left out of the "
            "count of clusters; as in plm, they count as observations."
        )
        counted = (Note(text),)
    return panel, counted


def fit_pooled(panel: PanelData, effects: Effects) -> Estimate:
    """Return β̂ = (Σ X̃_i'W_iX̃_i)⁻¹ Σ X̃_i'W_iỹ_i, for variables X̃ and ỹ net of the effects."""
    net = within(panel, effects)
    panel = net.panel
    require_freedom(panel, net.projection.rank + len(panel.terms))
    x, back = centre(panel, net.x)
    scaled = panel.scaled(x)
    inverse = invert_gram(cross_products(scaled, scaled))
    coefficients = inverse @ cross_products(scaled, panel.scaled(net.y)[None])[:, 0]
    resid = net.y  # ours alone, so the residuals can take its place
    resid -= combine(x, coefficients)
    params = back @ coefficients
    return Estimate(
        panel=panel,
        names=panel.names,
        params=params,
        resid=resid,
        components=effects.fitted(panel, net.projection, mixture=np.append(1, -params)),
        n_absorbed=net.projection.rank,
        scores=Scores(scaled, panel.scaled(resid), back @ inverse),
        notes=net.notes,
    )


@dataclass(frozen=True, eq=False)
class UnitFits:
    """One least-squares regression for each unit; NaN where it is not identified."""

    params: Floats  # (N, K)
    cov: Floats  # (N, K, K), under homoskedastic and uncorrelated errors
    identified: Booleans  # (N,)


def regress_by_unit(panel: PanelData, y: Floats, x: Floats, n_own: int | Integers) -> UnitFits:
    """Regress net ``y`` on net ``x`` in each unit, which has used ``n_own`` parameters already."""
    size = len(x)
    x, back = centre(panel, x, by_unit=True)
    fits = regress_units(panel.scaled(y)[None], panel.scaled(x))
    varies = rounding_floor(panel.x, panel.unit_counts[:, None], "nk") < squares(x).T
    freedom = panel.unit_counts - size - n_own
    identified = (fits.rank == size) & varies.all(axis=1) & (freedom > 0)
    variance = squares(fits.resid[0]) / np.maximum(freedom, 1)
    back = np.where(identified[:, None, None], back, np.nan)
    cov = variance[:, None, None] * (back @ fits.inverse @ back.swapaxes(1, 2))
    return UnitFits((back @ fits.coefs)[..., 0], cov, identified)


def count_own(panel: PanelData, effects: Effects, factors: Floats | None = None) -> int | Integers:
    """Return each unit's number of own coefficients, with groups such as ``entity^month``."""
    count, units = effects.count_per_unit(panel, factors), panel.units
    for group in (panel.groups[name] for name in effects.groups):
        if is_nested(group.codes, units, panel.mask):
            first = np.unique(group.codes[panel.mask], return_index=True)[1]
            levels = np.bincount(panel.sample_cells()[0][first], minlength=panel.n_entities)
            count = count + levels - (effects.entity and group.slope is None)  # type: ignore[assignment]
    return count


def keep_identified(panel: PanelData, identified: Booleans) -> tuple[PanelData, tuple[Note, ...]]:
    """Leave out the units whose own regression is not identified; at least two must stay."""
    has_instruments = any(term.role == "instrument" for term in panel.terms)
    if identified.sum() < 2:
        raise EstimationError(
            f"A mean group needs two units with their own regression, but {identified.sum()} of "
            f"{panel.n_entities} have one: the others are too short, or a regressor"
            f"{' or instrument' * has_instruments} does not vary in them. Drop mean_group(), "
            "or use fewer terms."
        )
    if identified.all():
        return panel, ()
    note = Note(
        f"{(~identified).sum()} unit(s) are left out, being too short for their own regression "
        f"or having collinear regressors{' or instruments' * has_instruments}: "
        f"{list_some(panel.entities[~identified])}.",
        DataWarning,
    )
    return panel.keep(identified[:, None], "in units without their own regression"), (note,)


def fit_mean_group(panel: PanelData, effects: Effects) -> Estimate:
    """Average the units' own slopes (Pesaran and Smith 1995).

    Time and group effects are removed from every variable first, as in Kapetanios, Serlenga and
    Shin (2023, below equation 10). With weights, a unit counts with its mean weight.
    """
    panel, notes = drop_unit_constants(panel.without_intercept() if effects else panel)
    while True:
        net = within(panel, effects)
        fits = regress_by_unit(net.panel, net.y, net.x, count_own(net.panel, effects))
        panel, left_out = keep_identified(net.panel, fits.identified)
        notes += net.notes + left_out
        if not left_out:
            return average_units(replace(net, notes=notes), effects, fits)


def average_units(net: Within, effects: Effects, fits: UnitFits) -> Estimate:
    """Return the mean group of the units' own fits to the net variables, all of them identified."""
    panel = net.panel
    weights = np.column_stack([np.ones(panel.n_entities), -fits.params])
    unit_coefs = np.einsum("nk,knm->nm", weights, net.projection.unit_coefs)
    plain = effects.without_groups()
    components = plain.components(panel, unit_coefs, net.projection.period_coefs[0])
    if (by_group := net.projection.group_coefs) is not None:
        components = replace(components, groups=GroupEffects(effects.groups, by_group, weights))
    if effects.time:
        # The regressors' time effects reach each unit through that unit's slopes.
        series, loadings = net.projection.period_coefs[1:, :, 0].T, -fits.params
        if components.factors is not None and components.loadings is not None:
            series = np.hstack([components.factors, series])
            loadings = np.hstack([components.loadings, loadings])
        components = replace(components, factors=series, loadings=loadings)
    return Estimate(
        panel=panel,
        names=panel.names,
        params=panel.unit_mean(fits.params),
        resid=net.y - combine(net.x, fits.params),
        components=components,
        n_absorbed=net.projection.rank + (panel.n_entities - 1) * len(panel.terms),
        unit_params=fits.params,
        unit_cov=fits.cov,
        mean_group=True,
        notes=net.notes,
    )


def net_of_shared(panel: PanelData, pooled: Components | None) -> PanelData:
    """Take a pooled fit's time and group effects out of the response, for a mean group."""
    if pooled is None or (pooled.time is None and pooled.groups is None):
        return panel
    shared = Components(time=pooled.time, groups=pooled.groups).total(panel)
    return replace(panel, y=panel.y - shared * panel.mask)


def with_shared(estimate: Estimate, panel: PanelData, pooled: Components) -> Estimate:
    """Give a mean group back the effects that `net_of_shared` took out of ``panel``."""
    used, time = estimate.panel, pooled.time
    if time is not None:
        time = time[np.searchsorted(panel.time.positions, used.time.positions)]
    shared = Components(time=time, groups=pooled.groups).total(used)
    return replace(
        estimate,
        panel=replace(used, y=used.y + shared * used.mask),
        components=replace(estimate.components, time=time, groups=pooled.groups),
    )


def drop_unit_constants(panel: PanelData) -> tuple[PanelData, tuple[Note, ...]]:
    """Drop the regressors that the units' own intercepts would absorb."""
    if INTERCEPT not in panel.names:
        return panel, ()
    kept, notes = screen_terms(panel, centre(panel, panel.x, by_unit=True)[0])
    return panel.keep_terms(kept), notes


def unit_fits(estimate: Estimate) -> UnitFits:
    """Return the units' own regressions beside a pooled fit, with its factors as given."""
    panel, parts = estimate.panel, estimate.components
    effects = Effects.of(parts)
    net = effects.remove([panel.y, *panel.x], panel, parts.factors).resid
    return regress_by_unit(panel, net[0], net[1:], count_own(panel, effects, parts.factors))


def with_params(estimate: Estimate, params: Floats, unit_params: Floats | None = None) -> Estimate:
    """Move an estimate to other slopes; the effects and loadings take up what they can."""
    moved = replace(estimate, params=params, unit_params=unit_params)
    panel, old = estimate.panel, estimate.components
    effects = Effects.of(old)
    fit = effects.remove([estimate.linear_part() - moved.linear_part()], panel, old.factors)
    change = effects.fitted(panel, fit, old.factors)
    sums = {
        name: getattr(old, name) + getattr(change, name)
        for name in ("entity", "trend", "curves", "time", "loadings")
        if getattr(change, name) is not None
    }
    if old.groups is not None and change.groups is not None:
        sums["groups"] = old.groups.plus(change.groups)
    return replace(moved, resid=estimate.resid + fit.resid[0], components=replace(old, **sums))
