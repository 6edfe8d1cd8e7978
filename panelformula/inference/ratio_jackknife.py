"""The jackknife of the long-run effects themselves (Chen, Chernozhukov and Fernández-Val 2019)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.estimators.estimate import Estimate, Estimator, Note
from panelformula.inference.clusters import Clusters
from panelformula.inference.jackknife import halves, refit_half, weighted_fits
from panelformula.inference.long_run import LongRunEffects
from panelformula.inference.steady_state import steady_state
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arrays import Floats


def is_plug_in_unstable(effects: LongRunEffects) -> bool:
    """Whether the adjustment is too near zero, for its standard error, to divide by."""
    return not -effects.params[-1] > 2 * effects.covariance.errors[-1]


def jackknifed_long_run(
    plug_in: LongRunEffects, estimate: Estimate, covariance: Covariance, estimator: Estimator
) -> LongRunEffects:
    """Replace the effects in ``plug_in`` by 2θ̂ − (θ̂₁ + θ̂₂)/2, from the uncorrected ``estimate``.

    A corrected 1 − Σφ can be near zero or negative, whereas each half's is biased away from
    zero. The standard errors are the uncorrected ones, widened as the influence terms are.
    """
    state, seed = steady_state(estimate.panel), covariance.options.seed
    fits = weighted_fits(estimate, [refit_half(estimator, h) for h in halves(estimate, seed)])
    ratios = np.sum([weight * state.ratios(fit.params) for weight, fit in fits], axis=0)
    ratios[-1] = plug_in.params[-1]

    spread = covariance.combined(state.jacobian(estimate.params))
    widening = np.ones(len(ratios))
    if estimate.scores is not None:
        rows = [_unit_influence(fit, estimate) @ state.jacobian(fit.params).T for _, fit in fits]
        combined = np.tensordot([weight for weight, _ in fits], rows, axes=1)
        plain = np.linalg.norm(rows[0], axis=0)
        np.divide(np.linalg.norm(combined, axis=0), plain, out=widening, where=plain > 0)
    widening[-1] = plug_in.covariance.errors[-1] / max(spread.errors[-1], 1e-300)
    spread = replace(spread, matrix=spread.matrix * np.outer(widening, widening), wild=None)
    note = Note(
        "The jackknife corrects the ratios themselves; for the ratios of the corrected "
        'coefficients, use long_run("plug-in").'
    )
    return replace(plug_in, params=ratios, covariance=spread, notes=(*plug_in.notes, note))


def _unit_influence(fit: Estimate, whole: Estimate) -> Floats:
    """Return each unit's contribution to a half's error, (N, K); zero for those outside it."""
    assert fit.scores is not None
    own = Clusters.named(fit.panel, "entity").sums(fit.scores.regressors, fit.scores.errors)
    rows = np.zeros((whole.panel.n_entities, len(fit.params)))
    rows[whole.panel.entities.get_indexer(fit.panel.entities)] = own @ fit.scores.bread.T
    return rows
