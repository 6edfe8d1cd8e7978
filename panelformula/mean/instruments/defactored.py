"""Instruments with their factors removed (Norkutė, Sarafidis, Yamagata and Cui 2021)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import ConvergenceWarning, EstimationError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.estimators.factor_identification import check_factor_count
from panelformula.estimators.factor_method import fit_factors
from panelformula.estimators.least_squares import Within, average_units, count_own, keep_identified
from panelformula.estimators.screening import rounding_floor, whiten
from panelformula.mean.instruments.equation import InstrumentedEquation, is_absorbed, net_equation
from panelformula.mean.instruments.lagged import by_date
from panelformula.mean.instruments.two_stage import (
    InstrumentedEstimate,
    pooled_estimate,
    two_stage_by_unit,
)
from panelformula.numerics.arrays import Floats, Integers, cross_products, inverse_root
from panelformula.numerics.components import principal_components
from panelformula.numerics.projection import project
from panelformula.numerics.unit_regressions import squares

_UNSETTLED = Note("The factors did not converge within the iteration limit.", ConvergenceWarning)


@dataclass(frozen=True)
class Defactoring:
    """The settings of the estimator, with both numbers of factors decided."""

    effects: Effects
    n_factors: int  # of the errors
    instrument_factors: int
    standardize: bool | str
    weighting: str
    max_iter: int


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStepEstimate(InstrumentedEstimate):
    """The pooled fit, with what it keeps of its first step."""

    plan: Defactoring
    first_params: Floats
    first_resid: Floats  # (N, T), net of the errors' factors


@dataclass(frozen=True, eq=False, kw_only=True)
class DefactoredMeanGroup(InstrumentedEstimate):
    """The mean group, whose factors are those of the current instruments."""

    plan: Defactoring

    @property
    def n_factors(self) -> int:
        """Their number. Beside time effects, the components hold further series after them."""
        return self.plan.instrument_factors


@dataclass(frozen=True, eq=False)
class Defactored:
    """An equation whose instruments are net of their own factors."""

    equation: InstrumentedEquation
    net: Within
    sample: PanelData
    current: Floats  # (T, r), the factors of the instruments at the latest date
    converged: bool


def dated_equation(
    panel: PanelData, effects: Effects, reserve: int
) -> tuple[InstrumentedEquation, Within, PanelData, list[Integers]]:
    """Return `net_equation`, with the instruments rewritten and grouped by `by_date`."""
    equation, net, sample = net_equation(panel, effects, reserve)
    for own in (equation.regressors, equation.instruments):
        for place in np.flatnonzero(is_absorbed(own, Effects(time=True))):
            raise EstimationError(
                f"{own.names[place]} is the same for all units in each period, so it cannot be "
                "told from a factor. Remove it; the factors, or fe(entity, time), take its place."
            )
    equation, dates = by_date(equation)
    return equation, net, sample, dates


def stacked(
    values: Floats, panel: PanelData, effects: Effects, standardize: bool | str
) -> tuple[PanelData, Effects]:
    """Return (M, N, T) net variables as the response of M·N units, with the effects left in it."""
    shares = panel.unit_shares[:, None] * panel.mask
    effects = replace(effects, time=False, groups=())
    if standardize == "periods":
        values = (values - panel.period_means(values)[:, None]) * panel.mask
        spread, effects = panel.period_means(values**2)[:, None], Effects()
    else:
        spread = (values**2 * shares).sum(axis=(1, 2), keepdims=True) if standardize else np.ones(1)
    values = values / np.sqrt(np.maximum(spread, 1e-24 * spread.max(axis=-1, keepdims=True)))
    sizes = squares(values)
    variables, units = np.nonzero(sizes > 1e-20 * sizes.max(axis=1, keepdims=True))
    mask = panel.mask[units]
    rows = PanelData(
        values[variables, units],
        np.empty((0, *mask.shape)),
        mask,
        panel.response,
        (),
        pd.RangeIndex(len(units)),
        panel.time,
        weights=None if panel.weights is None else shares[units],
    )
    return rows if mask.any(axis=0).all() else rows.select(), effects


def extract_factors(
    values: Floats, panel: PanelData, plan: Defactoring, count: int, standardize: bool | str
) -> tuple[Floats, bool]:
    """Return the (T, r) factors that (M, N, T) net variables share, and whether they converged."""
    factors = np.zeros((panel.n_periods, count))
    if not count:
        return factors, True
    check_factor_count(panel, plan.effects, count)
    rows, effects = stacked(values, panel, plan.effects, standardize)
    if panel.is_balanced:
        return principal_components(rows.scaled(rows.y), count)[0], True
    fit = fit_factors(rows, effects, count, plan.max_iter).estimate
    factors[panel.time.locate(fit.panel.time.positions)] = fit.components.factors
    return factors, fit.converged


def defactor(panel: PanelData, plan: Defactoring) -> Defactored:
    """Project the instruments of each date off that date's own factors."""
    reserve = max(plan.n_factors, plan.instrument_factors)
    equation, net, sample, dates = dated_equation(panel, plan.effects, reserve)
    raw, z, found = equation.instruments, equation.z.copy(), []
    for places in dates:
        found.append(
            extract_factors(z[places], raw, plan, plan.instrument_factors, plan.standardize)
        )
        if plan.standardize == "periods":  # as published: the effects are not removed again
            z[places] = project(z[places], raw.cell_weights, found[-1][0]).resid
        else:
            z[places] = plan.effects.remove(z[places], raw, found[-1][0]).resid
    for place in np.flatnonzero(squares(z).sum(axis=1) <= rounding_floor(raw.x, raw.nobs)):
        raise EstimationError(
            f"The factors absorb the instrument {raw.names[place]}: it is a sum of common series, "
            "each times a unit's constant. Use a variable with movements of each unit's own."
        )
    converged = all(settled for _, settled in found)
    return Defactored(replace(equation, z=z), net, sample, found[0][0], converged)


def first_step(defactored: Defactored, effects: Effects) -> InstrumentedEstimate:
    """Return pooled 2SLS with the defactored instruments; its residuals still hold factors."""
    return pooled_estimate(defactored.equation, defactored.net, defactored.sample, effects)


def fit_defactored(panel: PanelData, plan: Defactoring) -> TwoStepEstimate:
    """Defactor the instruments and fit; then remove the residuals' factors, and fit again."""
    return second_step(defactor(panel, plan), plan)


def second_step(defactored: Defactored, plan: Defactoring) -> TwoStepEstimate:
    """Return the fit net of the factors that the first step leaves in its residuals."""
    effects, first = plan.effects, first_step(defactored, plan.effects)
    panel = first.panel
    factors, converged = extract_factors(first.resid[None], panel, plan, plan.n_factors, False)
    equation, net = _net_of(defactored, effects, factors)
    first_resid = effects.remove([first.resid], panel, factors).resid[0]
    z = _optimal_instruments(equation, first_resid) if plan.weighting == "optimal" else None
    second = pooled_estimate(equation, net, defactored.sample, effects, z, factors)
    loadings = second.components.loadings
    second = replace(second, n_absorbed=effects.remove([panel.y], panel, factors, loadings).rank)
    fields = vars(_with_factors(second, converged and defactored.converged))
    return TwoStepEstimate(**fields, plan=plan, first_params=first.params, first_resid=first_resid)


def fit_defactored_mean_group(panel: PanelData, plan: Defactoring) -> InstrumentedEstimate:
    """Average the units' own 2SLS slopes, net of the factors of the current instruments."""
    effects, notes = plan.effects, tuple[Note, ...]()
    while True:
        defactored = defactor(panel, plan)
        equation, net = _net_of(defactored, effects, defactored.current)
        equation, sample = equation.by_unit(), defactored.sample
        fits = two_stage_by_unit(equation, count_own(sample, effects, defactored.current))
        panel, left_out = keep_identified(sample, fits.identified)
        notes += net.notes + left_out
        if not left_out:
            break
    given = replace(net.panel, common=pd.DataFrame(defactored.current))
    mean = average_units(Within(given, net.projection, tuple(dict.fromkeys(notes))), effects, fits)
    fields = vars(replace(mean, panel=net.panel))
    estimate = DefactoredMeanGroup(**fields, equation=equation, with_instruments=sample, plan=plan)
    return _with_factors(estimate, defactored.converged)


def _net_of(
    defactored: Defactored, effects: Effects, factors: Floats
) -> tuple[InstrumentedEquation, Within]:
    """Project the response, the regressors and the instruments off factors too."""
    equation, panel = defactored.equation, defactored.equation.regressors
    projection = effects.remove([panel.y, *panel.x], panel, factors)
    y, x = projection.resid[0], projection.resid[1:]
    for place in np.flatnonzero(squares(x).sum(axis=1) <= rounding_floor(panel.x, panel.nobs)):
        raise EstimationError(
            f"The factors span {panel.names[place]}, whose coefficient is therefore not "
            "identified. Drop it, or use fewer factors."
        )
    z = effects.remove(equation.z, panel, factors).resid
    return replace(equation, y=y, x=x, z=z), replace(defactored.net, projection=projection)


def _optimal_instruments(equation: InstrumentedEquation, errors: Floats) -> Floats:
    """Return the K combinations ZΩ⁻¹Z'X, orthonormal, with Ω from the units' sums of Z·errors."""
    panel = equation.regressors
    z, x = whiten(equation.instruments, equation.z)[0], whiten(panel, equation.x)[0]
    moments = np.einsum("lnt,nt->nl", z, panel.weighted(errors))
    root, rank = inverse_root(moments.T @ moments)
    if rank < len(z) or panel.n_entities <= len(z):
        raise EstimationError(
            f'weighting="optimal" needs more units than its {len(z)} instruments, and each of '
            'them must vary in many units. Use fewer lags, or weighting="2sls".'
        )
    combinations = np.linalg.qr(root @ root.T @ cross_products(panel.weighted(z), x))[0]
    return np.tensordot(combinations.T, z, axes=1)


def _with_factors(estimate: InstrumentedEstimate, converged: bool) -> InstrumentedEstimate:
    notes = estimate.notes if converged else (*estimate.notes, _UNSETTLED)
    parts = estimate.components.with_centred_loadings()
    return replace(estimate, components=parts, shocks="factors", converged=converged, notes=notes)
