"""Compute the cross-section averages that a plan lists."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from panelformula.data.lag_polynomial import Basis
from panelformula.data.panel import PanelData, Term
from panelformula.data.time_axis import TimeAxis
from panelformula.estimators.averages import Average
from panelformula.estimators.effects import Effects
from panelformula.numerics.arrays import Floats, Integers
from panelformula.numerics.projection import Grids


def sample_averages(
    plan: Sequence[Average], grids: Grids, panel: PanelData, effects: Effects, balance: bool
) -> list[Floats]:
    """Return the planned averages of variables that are known throughout the sample, (T,) each."""
    series = _means(grids, panel, effects, balance)
    return [_at(own.combine(series), panel.time.shifted(own.shift)) for own in plan]


def chosen_averages(
    plan: Sequence[Average],
    terms: Sequence[Term],
    panel: PanelData,
    effects: Effects,
    balance: bool,
) -> list[Floats]:
    """Return the planned averages of some terms, whose values are in ``panel.averaged``.

    Each variable is averaged over the units that have it, in the sample or in the whole data.
    """
    chosen = panel.averaged
    assert chosen is not None
    grids, time = [_grid(term, panel) for term in terms], chosen.time
    weights = _unit_weights(panel)
    series: dict[object, Floats] = {}
    averages = []
    for average in plan:
        is_pieced = chosen.outsiders is not None
        key = average.variable if is_pieced else average.weights
        if key not in series:
            grid = _pieced(average, plan, grids, time) if is_pieced else average.combine(grids)
            series[key] = _ragged_mean(grid, weights, time, panel, effects, balance)
        back = average.shift + average.lag * is_pieced
        averages.append(_at(series[key], time.locate(panel.time.positions - back)))
    return averages


def balanced_means(values: Grids, panel: PanelData, effects: Effects) -> Floats:
    """Return each variable's average over all N units, (K, T), whether they are observed or not.

    A missing cell counts with its fit from unit and period effects, z_it ≈ a_i + ξ_t, and unit
    trends if the model has them. So the average is ā + ξ_t: it does not jump when a unit with a
    high or low level enters, and on a balanced panel it is the plain average.
    """
    two_way, weights = replace(effects, time=True, groups=()), panel.unit_weights
    fixed = None if weights is None else weights[:, None] * panel.mask
    fit = two_way.remove(values, panel, weights=fixed)
    return (
        panel.unit_mean(fit.unit_coefs.swapaxes(0, 1)) @ two_way.time_basis(panel).T
        + fit.period_coefs[..., 0]
    )


def _means(grids: Grids, panel: PanelData, effects: Effects, balance: bool) -> Floats:
    if balance and not panel.is_balanced:
        return balanced_means(grids, panel, effects)
    return np.array([panel.period_means(grid) for grid in grids])


def _grid(term: Term, panel: PanelData) -> Floats:
    """Return a chosen variable in the cells that count; the panel's own units come first."""
    chosen = panel.averaged
    assert chosen is not None
    rows = chosen.rows if chosen.outsiders is None else np.append(chosen.rows, chosen.outsiders)
    grid = np.full((len(rows), len(chosen.time)), np.nan)
    if term in chosen.terms:
        grid = chosen.values[chosen.terms.index(term), rows]
    cells = np.s_[: panel.n_entities, chosen.time.locate(panel.time.positions)]
    inside = _from_terms(term, panel)
    inside = grid[cells] if inside is None else inside
    if chosen.outsiders is None:
        grid = np.full(grid.shape, np.nan)
    grid[cells] = np.where(panel.mask, inside, grid[cells])
    return grid


def _from_terms(term: Term, panel: PanelData) -> Floats | None:
    """Return a variable as a sum of the panel's own terms, if it is one.

    A simulated panel has a new response, and its averages must follow that.
    """
    span = Basis()
    pairs = zip((panel.response, *panel.terms), (panel.y, *panel.x), strict=True)
    grids = [grid for own, grid in pairs if span.add(own.polynomial.weights)]
    if term.polynomial.weights not in span:
        return None
    weights = span.coordinates(term.polynomial.weights)
    return sum((weight * grids[k] for k, weight in weights.items()), np.zeros(panel.y.shape))


def _pieced(average: Average, plan: Sequence[Average], grids: Grids, time: TimeAxis) -> Floats:
    """Return a variable wherever it can be read: next period's lag(y) also holds y."""
    whole = np.full(grids[0].shape, np.nan)
    for other in plan:
        if other.variable == average.variable and not other.shift:
            moved = _at(other.combine(grids), time.shifted(-other.lag))
            whole = np.where(np.isnan(whole), moved, whole)
    return whole


def _unit_weights(panel: PanelData) -> Floats | None:
    """Return the mean weight of each row of `_grid`."""
    assert panel.averaged is not None
    if panel.weights is None:
        return None
    own, others = panel.weights.sum(axis=1) / panel.unit_counts, panel.averaged.outsider_weights
    return own if others is None else np.append(own, others)


def _ragged_mean(
    grid: Floats,
    weights: Floats | None,
    time: TimeAxis,
    panel: PanelData,
    effects: Effects,
    balance: bool,
) -> Floats:
    """Average a grid with missing cells, as the response of a panel of its own."""
    cell_weights = None if weights is None else weights[:, None] * ~np.isnan(grid)
    known = ~np.isnan(grid) if cell_weights is None else cell_weights > 0
    if not known.any():
        return np.full(len(time), np.nan)
    own = PanelData(
        np.where(known, grid, 0), np.empty((0, *grid.shape)), known, panel.response, (),
        pd.RangeIndex(len(grid)), time, weights=cell_weights,
    ).select()  # fmt: skip
    return _at(_means([own.y], own, effects, balance)[0], own.time.locate(time.positions))


def _at(values: Floats, periods: Integers) -> Floats:
    """Take periods along the last axis, with NaN for the place −1."""
    return np.where(periods >= 0, values[..., periods], np.nan)
