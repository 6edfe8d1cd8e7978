"""Mean regressions with interactive effects (Bai 2009), pooled and unit by unit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.errors import ConvergenceWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note, Scores
from panelformula.estimators.factor_identification import (
    DIVERGING,
    check_factor_count,
    extrapolation_notes,
    identification_notes,
    identify_factors,
    least_exposure,
)
from panelformula.estimators.factor_search import MAX_ITER, FactorProblem, FactorSolution
from panelformula.estimators.least_squares import (
    Within,
    fit_mean_group,
    fit_pooled,
    net_of_shared,
    with_shared,
    within,
)
from panelformula.estimators.robust_factors import RobustProblem, fit_robust
from panelformula.estimators.robust_start import RobustStart
from panelformula.estimators.screening import centre, require_freedom
from panelformula.numerics.arrays import combine, cross_products, invert_gram


def fit_interactive(
    panel: PanelData,
    effects: Effects,
    n_factors: int,
    max_iter: int = MAX_ITER,
    robust: bool = False,
    start: RobustStart | None = None,
) -> Estimate:
    """Minimise Σ (y − x'β − effects − λ_i'f_t)² over the observed cells.

    With ``robust``, the factors are not part of that minimum but come from `fit_robust`,
    which takes ``start``.
    """
    if robust and n_factors:
        return fit_robust(panel, effects, n_factors, max_iter, start)[0]
    check_factor_count(panel, effects, n_factors)
    net = within(panel, effects, reserve=n_factors)
    return estimate_at(net, effects, FactorProblem(net, effects).solve(n_factors, max_iter))


def estimate_at(net: Within, effects: Effects, solution: FactorSolution) -> Estimate:
    """Return the estimate at the end of a search.

    The scores use the regressors net of both factors and loadings, as in Bai's variance.
    """
    panel, n_factors = net.panel, solution.factors.shape[1]
    remainder = panel.y - combine(panel.x, solution.params)
    factors, loadings = identify_factors(remainder, panel, effects, solution.factors)
    additive = effects.remove([remainder - loadings @ factors.T * panel.mask], panel)
    unit_coefs = np.hstack([additive.unit_coefs[0], loadings])

    x, back = centre(panel, net.x)
    both = effects.remove(x, panel, factors, loadings)
    regressors = panel.scaled(both.resid)
    require_freedom(panel, both.rank + len(panel.terms))
    gram = cross_products(regressors, regressors)
    notes = net.notes + identification_notes(panel, gram, panel.scaled(x))
    notes += extrapolation_notes(panel, loadings @ factors.T)
    if not solution.converged:
        notes += (_failure_note(least_exposure(panel, effects, factors)),)
    by_group = None if additive.group_coefs is None else additive.group_coefs[0]
    return Estimate(
        panel=panel,
        names=panel.names,
        params=solution.params,
        resid=additive.resid[0],
        components=effects.components(
            panel, unit_coefs, additive.period_coefs[0], factors, by_group
        ),
        n_absorbed=both.rank,
        scores=Scores(regressors, panel.scaled(additive.resid[0]), back @ invert_gram(gram)),
        shocks="factors" if n_factors else "none",
        converged=solution.converged,
        notes=notes,
    )


def _failure_note(exposure: float) -> Note:
    """Tell a search that diverges from one that was cut short."""
    text = "The factors did not converge within the iteration limit; raise max_iter."
    if exposure < DIVERGING:
        text = (
            "The factors did not converge: least squares has no minimum here, since a factor "
            "shrinks to zero in some units' periods while their loadings grow without limit. "
            'Use factors(method="robust"), or fewer factors.'
        )
    return Note(text, ConvergenceWarning)


def fit_untransformed(
    panel: PanelData, n_factors: int, robust: bool = False, start: RobustStart | None = None
) -> Estimate:
    """Fit factors with no intercept or effects, as Kapetanios, Serlenga and Shin (2023) do."""
    return fit_interactive(panel.without_intercept(), Effects(), n_factors, MAX_ITER, robust, start)


def refit_robust_slopes(
    panel: PanelData, effects: Effects, n_factors: int, start: RobustStart
) -> Estimate:
    """Return the slopes of `fit_robust` from a ``start``, for a jackknife that reads no more.

    The factors count as observed series, so the scores ignore their error.
    """
    check_factor_count(panel, effects, n_factors)
    net = within(panel, effects, reserve=n_factors)
    likelihood, converged = RobustProblem(net, effects).resume(start, n_factors, MAX_ITER)
    given = replace(net.panel, common=pd.DataFrame(likelihood.factors))
    return replace(fit_pooled(given, effects), converged=converged)


def fit_interactive_mean_group(
    panel: PanelData,
    effects: Effects,
    n_factors: int,
    max_iter: int = MAX_ITER,
    robust: bool = False,
    start: RobustStart | None = None,
) -> Estimate:
    """Fit the pooled model for its factors, and then the `mean_group_given` them."""
    shared = pooled_effects(panel, effects)
    pooled = fit_interactive(panel, shared, n_factors, max_iter, robust, start)
    return mean_group_given(pooled, panel, effects)


def mean_group_given(pooled: Estimate, panel: PanelData, effects: Effects) -> Estimate:
    """Average the unit slopes (X_i'M_F X_i)⁻¹X_i'M_F y_i, with F from the pooled fit.

    These are the β̃_i of Kapetanios, Serlenga and Shin (2023, equation 19).
    """
    sample = pooled.panel
    if INTERCEPT in panel.names and not effects:
        terms = (panel.terms[panel.names.index(INTERCEPT)], *sample.terms)
        sample = replace(sample, x=np.concatenate([sample.mask[None], sample.x]), terms=terms)
    # The time and group effects, like the factors, are taken as known.
    factors = pd.DataFrame(pooled.components.factors, index=sample.time.labels)
    given = replace(net_of_shared(sample, pooled.components), common=factors)
    own = replace(pooled_effects(panel, effects) if effects else effects, time=False, groups=())
    estimate = with_shared(fit_mean_group(given, own), sample, pooled.components)

    used = replace(estimate.panel, common=None)
    return replace(
        estimate,
        panel=used,
        n_absorbed=pooled.n_absorbed + (used.n_entities - 1) * len(used.terms),
        shocks=pooled.shocks,
        robust_factors=pooled.robust_factors,
        converged=pooled.converged,
        notes=pooled.notes + estimate.notes,
    )


def pooled_effects(panel: PanelData, effects: Effects) -> Effects:
    """Return the effects of a mean group's pooled first step: its intercepts are the units' own."""
    return replace(effects, entity=effects.entity or INTERCEPT in panel.names)
