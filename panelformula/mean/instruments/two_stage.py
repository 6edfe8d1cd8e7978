"""Two-stage least squares with effects or averages: pooled, and unit by unit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.errors import DataWarning, EstimationError
from panelformula.estimators.averages import Lags
from panelformula.estimators.cce import attach_averages
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note, Scores
from panelformula.estimators.least_squares import (
    UnitFits,
    Within,
    average_units,
    count_own,
    keep_identified,
    regress_by_unit,
)
from panelformula.estimators.screening import centre, require_freedom, whiten
from panelformula.mean.instruments.equation import (
    InstrumentedEquation,
    explain_loss,
    has_role,
    is_absorbed,
    net_equation,
)
from panelformula.numerics.arrays import Floats, Integers, combine, cross_products
from panelformula.numerics.unit_regressions import regress_units, squares

#: The instruments say nothing of a regressor if their canonical correlation is below this.
_LEAST_CORRELATION = 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentedEstimate(Estimate):
    """A fit with instruments. Its ``panel`` holds the regressors alone.

    The scores' regressors are the first stage's fitted values, and their errors are y − x'β̂.
    """

    equation: InstrumentedEquation
    with_instruments: PanelData  # the sample, with every column of the model

    @property
    def refit_panel(self) -> PanelData:
        """The sample with its instruments."""
        return self.with_instruments


def fit_two_stage(
    panel: PanelData, effects: Effects, mean_group: bool, lost: tuple[Note, ...] = ()
) -> InstrumentedEstimate:
    """Return β̂ = (X̂'X̂)⁻¹X̂'y, or the mean of the units' own, net of the effects.

    X̂ is the projection of the regressors on the instruments. ``lost`` explains any instruments
    that were dropped beforehand.
    """
    if not mean_group:
        equation, net, sample = net_equation(panel, effects, lost=lost)
        return pooled_estimate(equation, net, sample, effects)
    notes: tuple[Note, ...] = ()
    if INTERCEPT in panel.names and not effects:
        panel, notes, lost = _drop_unit_constants(panel, lost)
    while True:
        equation, net, sample = net_equation(panel, effects, lost=lost)
        equation = equation.by_unit()
        fits = two_stage_by_unit(equation, count_own(sample, effects))
        panel, left_out = keep_identified(sample, fits.identified)
        notes += net.notes + left_out
        if not left_out:
            mean = average_units(replace(net, notes=tuple(dict.fromkeys(notes))), effects, fits)
            return InstrumentedEstimate(**vars(mean), equation=equation, with_instruments=sample)


def fit_instrumented_cce(
    panel: PanelData, effects: Effects, lags: Lags | None, mean_group: bool, balance: bool = False
) -> InstrumentedEstimate:
    """Return 2SLS net of the cross-section averages, those of the instruments among them."""
    lost: tuple[Note, ...] = ()
    if panel.common is None:
        is_common = is_absorbed(panel, Effects(time=True))
        for place in np.flatnonzero(is_common & has_role(panel, "endogenous")):
            raise EstimationError(
                f"The endogenous regressor {panel.names[place]} is the same for all units in each "
                "period, so the cross-section averages absorb it. Use fe(entity), with "
                'cov_type="driscoll-kraay".'
            )
        # The averages would take such an instrument for an observed common regressor.
        is_lost = is_common & has_role(panel, "instrument")
        lost = tuple(
            Note(
                f"The instrument {panel.names[place]} is dropped: it is the same for all units in "
                "each period, so the cross-section averages absorb it.",
                DataWarning,
            )
            for place in np.flatnonzero(is_lost)
        )
        panel = panel.keep_terms(~is_lost)
    panel, notes = attach_averages(panel, effects, lags, balance)
    estimate = fit_two_stage(panel, effects, mean_group, lost)
    return replace(estimate, shocks="cce", notes=notes + estimate.notes)


def pooled_estimate(
    equation: InstrumentedEquation,
    net: Within,
    sample: PanelData,
    effects: Effects,
    z: Floats | None = None,
    factors: Floats | None = None,
) -> InstrumentedEstimate:
    """Solve the pooled equation, whose projection ``net`` is off the effects and any ``factors``.

    ``z`` holds orthonormal net instruments to use in place of the equation's own.
    """
    panel = equation.regressors
    require_freedom(panel, net.projection.rank + len(equation.z))
    x, to_params = whiten(panel, equation.x)
    basis = whiten(equation.instruments, equation.z)[0] if z is None else z
    basis = panel.scaled(basis)
    # Both sides are orthonormal, so the singular values are canonical correlations.
    first = cross_products(basis, panel.scaled(x))
    _, correlations, directions = np.linalg.svd(first, full_matrices=False)
    if correlations.min(initial=1) < _LEAST_CORRELATION:
        raise EstimationError(
            f"The instruments do not identify {', '.join(equation.endogenous_names)}: given the "
            "exogenous regressors and the effects, they are uncorrelated with it, or with a "
            "combination of them. Use other instruments."
        )
    inverse = directions.T / correlations**2 @ directions
    fitted = np.tensordot(first.T, basis, axes=1)
    coefficients = inverse @ cross_products(fitted, panel.scaled(equation.y)[None])[:, 0]
    params, resid = to_params @ coefficients, equation.y - combine(x, coefficients)
    return InstrumentedEstimate(
        panel=panel,
        names=panel.names,
        params=params,
        resid=resid,
        components=effects.fitted(panel, net.projection, factors, np.append(1, -params)),
        n_absorbed=net.projection.rank,
        scores=Scores(fitted, panel.scaled(resid), to_params @ inverse),
        notes=net.notes,
        equation=equation,
        with_instruments=sample,
    )


def two_stage_by_unit(equation: InstrumentedEquation, n_own: int | Integers) -> UnitFits:
    """Run both stages in each unit, which has used ``n_own`` parameters already."""
    panel = equation.regressors
    z = panel.scaled(centre(equation.instruments, equation.z, by_unit=True)[0])
    first = regress_units(panel.scaled(equation.x), z)
    fitted = equation.x - panel.scaled(first.resid, -1)
    fits = regress_by_unit(panel, equation.y, fitted, n_own)
    # A unit with as many instruments as periods fits its first stage exactly: least squares.
    identified = fits.identified & (panel.unit_counts - n_own > first.rank)
    # The errors are those of the regressors themselves, not of their fitted values.
    own, second = (
        squares(panel.scaled(equation.y - combine(x, fits.params))) for x in (equation.x, fitted)
    )
    ratio = np.where(identified, own / np.maximum(second, 1e-300), np.nan)
    params = np.where(identified[:, None], fits.params, np.nan)
    return UnitFits(params, fits.cov * ratio[:, None, None], identified)


def _drop_unit_constants(
    panel: PanelData, lost: tuple[Note, ...]
) -> tuple[PanelData, tuple[Note, ...], tuple[Note, ...]]:
    """Drop the columns that the units' own intercepts would absorb; add instruments to ``lost``."""
    effects, notes = Effects(entity=True), []
    is_fixed = is_absorbed(panel, effects) & (np.array(panel.names) != INTERCEPT)
    for place in np.flatnonzero(is_fixed):
        if panel.terms[place].role == "instrument":
            lost += (explain_loss(panel, int(place), effects, np.zeros(len(panel.terms))),)
        else:
            text = f"{panel.names[place]} is dropped: the units' own intercepts absorb it."
            notes.append(Note(text, DataWarning))
    return panel.keep_terms(~is_fixed), tuple(notes), lost
