"""A mean group in which some slopes are the same for all units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError, list_some
from panelformula.estimators.averages import Lags
from panelformula.estimators.cce import attach_averages
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note
from panelformula.estimators.least_squares import fit_mean_group, with_params
from panelformula.estimators.screening import centre, rounding_floor
from panelformula.inference.jackknife import combine_halves, halves, refit_half, weighted_fits
from panelformula.numerics.arrays import (
    Booleans,
    Floats,
    combine,
    inverse_root,
    unit_cross_products,
)
from panelformula.numerics.unit_regressions import regress_units


@dataclass(frozen=True, eq=False, kw_only=True)
class PartlyPooledEstimate(Estimate):
    """A mean group whose ``unit_params`` repeat the pooled slopes for every unit."""

    is_pooled: Booleans  # (K,)
    #: Each unit's part in the error of ``params`` that comes through the pooled slopes, (N, K).
    pooled_influence: Floats


def fit_partly_pooled(
    panel: PanelData,
    effects: Effects,
    pool: Sequence[str],
    averages: tuple[Lags | None, bool] | None = None,
) -> PartlyPooledEstimate:
    """Return b = (Σ P̃_i'P̃_i)⁻¹ Σ P̃_i'ỹ_i for the regressors P in ``pool``, and a mean group.

    The tilde removes each unit's other regressors, whose slopes then come from y − Pb.
    ``averages`` holds the lags and the flag ``balance`` of ``cce()``, if the model has it.
    """
    notes: tuple[Note, ...] = ()
    if averages is not None:
        panel, notes = attach_averages(panel, effects, *averages)
    is_pooled = np.isin(panel.names, pool)
    if lost := [name for name in pool if name not in panel.names]:
        raise EstimationError(
            f"{list_some(lost)} is the same for all units, so beside the averages it has no pooled "
            "slope. Take it out of pool=."
        )
    # The regressors that are not pooled decide which units can be used.
    own = fit_mean_group(panel.keep_terms(~is_pooled), effects)
    panel = _same_sample(panel, own.panel, pool)
    is_pooled = np.isin(panel.names, pool)

    net = effects.remove([panel.y, *panel.x], panel).resid
    others, back = centre(own.panel, net[1:][~is_pooled], by_unit=True)
    fits = regress_units(panel.scaled(net[np.append(True, is_pooled)]), panel.scaled(others))
    y, x = fits.resid[0], fits.resid[1:]
    grams = unit_cross_products(x, x)
    inverse, without_each = _inverses(grams, panel.keep_terms(is_pooled))
    slopes = inverse @ np.einsum("knt,nt->k", x, y)
    scores = np.einsum("knt,nt->nk", x, y - combine(x, slopes))

    rest = panel.y - combine(panel.x[is_pooled], slopes)
    given = fit_mean_group(replace(own.panel, y=rest), effects)
    assert given.unit_cov is not None
    size, n_units = len(is_pooled), panel.n_entities
    unit_params, unit_cov = np.empty((n_units, size)), np.zeros((n_units, size, size))
    unit_params[:, is_pooled], unit_params[:, ~is_pooled] = slopes, given.unit_params
    moves = np.empty((n_units, size, len(slopes)))  # of each unit's slopes, as b moves
    moves[:, is_pooled], moves[:, ~is_pooled] = np.eye(len(slopes)), -back @ fits.coefs[..., 1:]
    # As in the jackknife, this is the change in b when a unit is left out.
    changes = np.einsum("njk,nk->nj", without_each, scores) * (1 - panel.unit_shares[:, None])
    unit_cov[:, np.outer(~is_pooled, ~is_pooled)] = given.unit_cov.reshape(n_units, -1)
    unit_cov += moves @ (changes.T @ changes * n_units / (n_units - 1)) @ moves.swapaxes(1, 2)

    note = Note(
        f"The same for all units: the slope of {', '.join(np.array(panel.names)[is_pooled])}."
    )
    return PartlyPooledEstimate(
        panel=panel,
        names=panel.names,
        params=panel.unit_mean(unit_params),
        resid=given.resid,
        components=given.components,
        n_absorbed=given.n_absorbed,
        unit_params=unit_params,
        unit_cov=unit_cov,
        mean_group=True,
        shocks="none" if averages is None else "cce",
        notes=(*notes, *own.notes, note),
        is_pooled=is_pooled,
        pooled_influence=changes @ panel.unit_mean(moves).T,
    )


def jackknife_partly_pooled(estimate: Estimate, estimator: Estimator) -> Estimate:
    """Apply the half-panel jackknife to the pooled slopes and to each unit's own."""
    assert isinstance(estimate, PartlyPooledEstimate)
    parts = [refit_half(estimator, half) for half in halves(estimate)]
    corrected, panel = combine_halves(estimate, parts), estimate.panel
    unit_params = corrected.slopes.copy()
    pooled, influence = np.zeros(len(estimate.params)), np.zeros(unit_params.shape)
    for weight, fit in weighted_fits(estimate, parts):
        assert isinstance(fit, PartlyPooledEstimate)
        pooled += weight * fit.params
        influence[panel.entities.get_indexer(fit.panel.entities)] += weight * fit.pooled_influence
    unit_params[:, estimate.is_pooled] = pooled[estimate.is_pooled]
    corrected = with_params(corrected, panel.unit_mean(unit_params), unit_params)
    assert isinstance(corrected, PartlyPooledEstimate)
    return replace(corrected, pooled_influence=influence)


def _same_sample(panel: PanelData, used: PanelData, pool: Sequence[str]) -> PanelData:
    """Return the sample of ``used``, with its regressors and the pooled ones."""
    panel = panel.keep_terms(np.isin(panel.names, [*used.names, *pool]))
    if panel.nobs == used.nobs:
        return panel
    rows, columns = (
        panel.entities.get_indexer(used.entities),
        panel.time.locate(used.time.positions),
    )
    cells = np.zeros(panel.mask.shape, dtype=bool)
    cells[rows[:, None], columns] = used.mask
    return replace(panel.keep(cells, "unused"), dropped=used.dropped)


def _inverses(grams: Floats, pooled: PanelData) -> tuple[Floats, Floats]:
    """Invert the sum of (N, P, P) cross-products, and the sums without each unit."""
    total, floor = grams.sum(axis=0), rounding_floor(pooled.x, pooled.nobs)
    root, rank = inverse_root(total)
    if rank < len(total) or (np.diag(total) <= floor).any():
        absorbed = [
            name
            for name, is_lost in zip(pooled.names, np.diag(total) <= floor, strict=True)
            if is_lost
        ]
        raise EstimationError(
            f"The pooled slope of {list_some(absorbed or pooled.names)} is not identified: the "
            "effects and the other regressors account for all its variation. Remove the term."
        )
    rest = np.eye(len(total)) - root.T @ grams @ root
    if (is_alone := np.linalg.eigvalsh(rest)[:, 0] < 1e-8).any():
        raise EstimationError(
            f"A pooled slope rests on {list_some(pooled.entities[is_alone])} alone, so it has no "
            "standard error. Remove the term that varies in no other unit."
        )
    return root @ root.T, root @ np.linalg.inv(rest) @ root.T
