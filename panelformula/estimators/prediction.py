"""Apply an estimate to other cells of the panel, where the sample determines the answer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.groups import Grouping
from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.data.variables import Variables
from panelformula.errors import DataWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Components, Estimate, Note
from panelformula.estimators.factor_shrinkage import unseen_cell_shifts
from panelformula.estimators.screening import whiten
from panelformula.numerics.arrays import Booleans, Floats, Integers, cross_products

#: A relation holds in a new row if it misses by less than this share of the variable's range.
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class NewRows:
    """The rows to predict, placed on the grid of the fit."""

    units: Integers  # −1 for a unit that the fit lacks
    periods: Integers  # likewise
    positions: Integers  # on the time axis
    columns: Mapping[str, Floats]  # every column of the design, used in the fit or not
    groups: Mapping[str, Grouping]  # with a code for each row, among the labels of the fit

    def regressors(self, panel: PanelData) -> Floats:
        """Return the values of a panel's regressors, (rows, K)."""
        values = [self.columns[name] for name in panel.names]
        return np.reshape(values, (len(values), len(self.units))).T

    def total(self, parts: Components, series: Floats) -> Floats:
        """Add up effects, given the (rows, r) values of the factors; NaN if one is absent."""
        values = np.zeros(len(self.units))
        if parts.entity is not None:
            values += _look_up(parts.entity, self.units)
        if parts.trend is not None:
            values += parts.trends(self.positions, self.units)
        if parts.groups is not None:
            values += parts.groups.at(self.groups, self.units)
        if parts.time is not None:
            values += _look_up(parts.time, self.periods)
        if parts.loadings is not None:
            values += (_look_up(parts.loadings, self.units) * series).sum(axis=1)
        return values


def predict_cells(
    estimate: Estimate, variables: Variables, cells: Integers, data: PanelData
) -> tuple[Floats, tuple[Note, ...]]:
    """Return x'β plus the components in some flat cells of a grid on the sample's time axis.

    ``data`` is the panel that the estimator was given, with the terms that it went on to drop
    or to treat as common. A value is missing, with a note, where it would depend on a
    normalisation or on a coefficient that the sample cannot determine.
    """
    # Weights change the estimates, but not which cells the sample determines.
    estimate = replace(estimate, panel=estimate.panel.unweighted())
    panel, index = estimate.panel, variables.index
    new, series = place_rows(estimate, variables, cells, data)
    slopes = _look_up(estimate.slopes, new.units) if estimate.mean_group else estimate.slopes
    values = (new.regressors(panel) * slopes).sum(axis=1) + new.total(estimate.components, series)
    if estimate.robust_factors:
        values += unseen_cell_shifts(estimate)[new.units, new.periods]

    incomplete = np.isnan(variables.x_at(cells)).any(axis=0)
    causes = {
        "a regressor is missing or its category is new, or it lies outside a spline": incomplete,
        "the fit has no effect for the unit or period" + " or group" * bool(new.groups): np.isnan(
            values
        ),
        "the sample does not link the unit's effects to that period or to those values of the "
        "common regressors": _is_unlinked(estimate, new, series),
    }
    for name, broken in _break_dropped_terms(estimate, new, series, data).items():
        cause = f"{name} was dropped from the fit, and has a value whose effect is unknown"
        causes[cause] = broken

    notes, missing = [], np.zeros(len(cells), dtype=bool)
    for cause, flagged in causes.items():
        if (lost := flagged & ~missing).any():
            first = index.describe_row(int(lost.argmax()))
            text = f"{lost.sum()} prediction(s) are missing because {cause}, first for {first}."
            notes.append(Note(text, DataWarning))
            missing |= lost
    return np.where(missing, np.nan, values), tuple(notes)


def point_to_forecast(
    notes: tuple[Note, ...],
    estimate: Estimate,
    variables: Variables,
    cells: Integers,
    values: Floats,
) -> tuple[Note, ...]:
    """Add to the last note of `predict_cells` what to do, if it lost a period after the sample."""
    positions = variables.index.time.positions[variables.index.keys_at(cells)[1]]
    if not (np.isnan(values) & (positions > estimate.panel.time.positions[-1])).any():
        return notes
    advice = " For periods after the sample use forecast(h), which allows for the shocks to come."
    return (*notes[:-1], replace(notes[-1], text=notes[-1].text + advice))


def place_rows(
    estimate: Estimate, variables: Variables, cells: Integers, data: PanelData
) -> tuple[NewRows, Floats]:
    """Return the rows of `predict_cells` on the grid of the fit, and the factors in each."""
    panel, index = estimate.panel, variables.index
    (lines, places), spots = index.keys_at(cells), np.unravel_index(cells, index.layout)
    positions = index.time.positions[places]
    names = [term.name for term in variables.terms]
    new = NewRows(
        units=panel.entities.get_indexer(index.entities)[lines],
        periods=panel.time.locate(positions),
        positions=positions,
        columns=dict(zip(names, variables.x_at(cells), strict=True)),
        groups={
            name: panel.groups[name].find(group, spots)
            for name, group in variables.groups.items()
            if name in panel.groups
        },
    )
    return new, _common_series(estimate, new, data)


def _common_series(estimate: Estimate, new: NewRows, data: PanelData) -> Floats:
    """Return the factors in each new row, (rows, r), with common regressors at their new values."""
    panel, factors = estimate.panel, estimate.components.factors
    if factors is None:
        return np.empty((len(new.units), 0))
    series = _look_up(factors, new.periods)
    for place, name in enumerate([] if panel.common is None else panel.common.columns):
        if name in data.names:
            # As a change, since the fit may measure the series from another origin.
            old = data.period_means(data.x[data.names.index(name)])
            series[:, place] += new.columns[name] - _look_up(old, data.time.locate(new.positions))
    return series


def _is_unlinked(estimate: Estimate, new: NewRows, series: Floats) -> Booleans:
    """Flag the rows in which two sets of effects that fit the sample equally well would differ.

    Effects are drawn at random and fitted again from the sample's cells. They come back in a new
    row only if the sample determines them there.
    """
    panel, effects = estimate.panel, Effects.of(estimate.components)
    trials = []
    if not panel.is_balanced and (series.size or (effects.entity and effects.time)):
        # Units and periods that share no observation, even through others, have no common scale.
        linked = Effects(entity=True, time=True, trend=effects.trend and effects.time)
        linked = replace(linked, degree=effects.degree)
        trials.append((linked, replace(panel, common=None)))
    if panel.common is not None or effects.groups:
        trials.append((effects, panel))

    unlinked, rng = np.zeros(len(new.units), dtype=bool), np.random.default_rng(0)
    for own, sample in trials:
        basis = own.time_basis(sample)
        spread, size = np.ptp(basis, axis=0), np.abs(basis).max(axis=0)
        scale = np.where(spread > _TOLERANCE * size, spread, size + (size == 0))
        unit_coefs = rng.normal(size=(sample.n_entities, len(scale))) / scale
        period_coefs = rng.normal(size=(sample.n_periods, 1))
        group_coefs = [
            rng.normal(size=column.size) / (np.abs(column.values).max() or 1)
            for column in own.group_columns(sample)
        ]
        by_group = np.concatenate(group_coefs) if group_coefs else None
        drawn = own.components(sample, unit_coefs, period_coefs, group_coefs=by_group)
        grid = drawn.total(sample) * sample.mask
        bare = sample.keep_terms(np.zeros(len(sample.terms), dtype=bool))
        misses = _miss_relation(grid[None], new.total(drawn, series)[None], bare, own, new, series)
        unlinked |= misses[0]
    return unlinked


def _break_dropped_terms(
    estimate: Estimate, new: NewRows, series: Floats, data: PanelData
) -> dict[str, Booleans]:
    """Flag the rows in which a dropped term is not what the other terms and the effects imply.

    In the sample it is, which is why it was dropped. Elsewhere its own coefficient would count.
    """
    panel, effects = estimate.panel, Effects.of(estimate.components)
    used = {INTERCEPT, *panel.names, *(() if panel.common is None else panel.common.columns)}
    names = [name for name in data.without_instruments().names if name not in used]
    if not names:
        return {}
    if estimate.mean_group and INTERCEPT in panel.names:
        effects = replace(effects, entity=True)
    terms = np.array([data.names.index(name) for name in names])
    places = terms[:, None, None], *data.subscripts(panel)
    values = np.array([new.columns[name] for name in names])
    sample = panel.without_intercept() if effects else panel
    common = series[:, : 0 if panel.common is None else panel.common.shape[1]]
    misses = _miss_relation(data.x[places] * panel.mask, values, sample, effects, new, common)
    return dict(zip(names, misses, strict=True))


def _miss_relation(
    grids: Floats, values: Floats, panel: PanelData, effects: Effects, new: NewRows, series: Floats
) -> Booleans:
    """Regress (M, N, T) variables on a panel's terms and effects, which fit them exactly.

    Returns whether their (M, rows) values in the new rows miss that fit.
    """
    size = len(grids)
    fit = effects.remove([*grids, *panel.x], panel)
    x, to_slopes = whiten(panel, fit.resid[size:])
    coefficients = cross_products(fit.resid[:size], x)
    noise = np.abs(fit.resid[:size] - np.tensordot(coefficients, x, axes=1)).max(axis=(1, 2))
    misses = []
    for place, slopes in enumerate(coefficients @ to_slopes.T):
        parts = effects.fitted(panel, fit, mixture=np.append(np.arange(size) == place, -slopes))
        implied = new.regressors(panel) @ slopes + new.total(parts, series)
        seen = grids[place][panel.mask]
        slack = 10 * noise[place] + _TOLERANCE * np.ptp(seen) + 1e-12 * np.abs(seen).max()
        misses.append(np.abs(values[place] - implied) > slack)
    return np.array(misses)


def _look_up(table: Floats, places: Integers) -> Floats:
    """Take rows of a table, with NaN for the place −1."""
    values = table[places].astype(float)
    values[places < 0] = np.nan
    return values
