"""The default test of serial correlation: Born and Breitung's, after the common shocks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelformula.calibration.feedback import Feedback
from panelformula.data.panel import PanelData
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.residuals import centred_in_units, lagged
from panelformula.diagnostics.validity import common_terms, withheld
from panelformula.errors import EstimationError
from panelformula.estimators.cce import attach_averages
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.estimators.group_classes import own_series
from panelformula.estimators.least_squares import fit_mean_group, fit_pooled
from panelformula.inference.dynamic_bias import obstacle
from panelformula.inference.iterated import correct_iteratively
from panelformula.numerics.arrays import (
    Booleans,
    Floats,
    combine,
    cross_products,
    inverse_root,
    invert_gram,
    unit_cross_products,
)
from panelformula.numerics.unit_regressions import mix_units, regress_units, squares

#: A unit needs this many degrees of freedom, and the typical unit more if it is to get averages.
_LEAST_FREEDOM, _AMPLE_FREEDOM = 2, 6
_FEWEST_PERIODS = 5
_DRAWS = 19
_OWN_INSTRUMENTED_SLOPES = (
    "The error in each unit's own instrumented slopes makes its residuals correlated, so the test "
    "has no p-value here. Test the fit without mean_group()."
)


@dataclass(frozen=True, eq=False)
class _Products:
    """Each cell's part in the statistic, for residuals that are scaled to a unit variance."""

    cells: Floats  # (N, T), with a sum of zero in expectation
    pairs: Booleans  # (N, T): where the residual and its lag are both seen
    usable: Booleans  # (N,)


def serial_lm(estimate: Estimate, lag: int, seed: int) -> HypothesisTest:
    """Return the t ratio of Σ e_it e_i,t−k, centred for each unit's own coefficients.

    The variance is clustered by unit and by period, and the larger p-value counts.
    """
    fit, note = _without_common_shocks(estimate)
    products = _products(fit, lag)
    cells, usable, notes = products.cells, products.usable, [note]
    total, noise, reason = cells.sum(), 0.0, None
    if estimate.panel.is_dynamic and is_instrumented(estimate):
        reason = "it has instruments"
    elif fit.panel.is_dynamic and not (reason := obstacle(fit)):
        total, noise = total - _dynamic_mean(fit, lag, seed), 1 / _DRAWS
        notes.append(
            f"The lagged dependent variable's bias is removed by {_DRAWS} bootstrap draws."
        )

    clusters = [cells[usable].sum(axis=1)]
    periods = products.pairs.any(axis=0)
    if periods.sum() >= _FEWEST_PERIODS:
        clusters.append(cells.sum(axis=0)[periods])
    ratios = [(total / np.sqrt((1 + noise) * len(g) * g.var(ddof=1)), len(g) - 1) for g in clusters]
    statistic, df = max(ratios, key=lambda pair: special.stdtr(pair[1], -abs(pair[0])))
    if estimate.tau is not None:
        notes.append("The residuals are those of least squares, not of the quantile.")
    test = HypothesisTest(
        title="LM test of serial correlation, after common shocks",
        method="cce-lm",
        statistic=float(statistic),
        pvalue=float(2 * special.stdtr(df, -abs(statistic))),
        distribution=f"t({df}), two-sided",
        details={
            "lag": lag,
            "autocorrelation": float(total / products.pairs.sum()),
            "units_left_out": estimate.panel.n_entities - int(usable.sum()),
        },
        notes=(*notes, "This variant of Born and Breitung's (2016) test is the package's own."),
        **serial_wording("units' own errors", lag),
    )
    if reason:
        return withheld(test, f"The bias of this dynamic fit is unknown, since {reason}.")
    if estimate.mean_group and is_instrumented(estimate):
        return withheld(test, _OWN_INSTRUMENTED_SLOPES)
    return test


def is_instrumented(estimate: Estimate) -> bool:
    """Whether a regressor is endogenous, so that a least-squares refit would be biased."""
    return any(term.role != "exogenous" for term in estimate.panel.terms)


def serial_wording(errors: str, lag: int) -> dict[str, Any]:
    """Return the hypotheses of a test of serial correlation."""
    return {
        "null": f"the {errors} are serially uncorrelated",
        "alternative": f"they are correlated at lag {lag}",
    }


def require_units(usable: Booleans, lag: int, periods: int) -> None:
    """Refuse a panel in which too few units show their errors at this lag."""
    if usable.sum() < 3:
        raise EstimationError(
            f"The test of serial correlation needs three units whose residuals vary over {periods} "
            f"periods, some of them {lag} apart, but this fit has {usable.sum()}. Use "
            f"{'a shorter lag or ' * (lag > 1)}a larger panel."
        )


def _without_common_shocks(estimate: Estimate) -> tuple[Estimate, str]:
    """Refit by least squares, given the fit's own averages or factors, or else new averages."""
    panel, parts = estimate.panel.unweighted().without_intercept(), estimate.components
    effects = replace(Effects.of(parts), entity=True)
    if is_instrumented(estimate):
        panel = replace(panel, y=panel.y - estimate.linear_part(), x=panel.x[:0], terms=())
    by_unit = estimate.mean_group and bool(panel.terms)
    if estimate.shocks != "none" and parts.factors is not None:
        panel = replace(panel, common=pd.DataFrame(parts.factors))
        note = f"The errors are net of the {common_terms(estimate)}."
    elif _has_room(panel, effects, by_unit):
        effects = replace(effects, time=False)
        panel = attach_averages(panel, effects, int(panel.is_dynamic), balance=True)[0]
        note = (
            "The test adds cross-section averages, as cce() does, so persistence in shocks that "
            'the units share does not count; method="born-breitung" takes the residuals as they '
            "are."
        )
    else:
        note = "The panel is too small for cross-section averages, so any common shocks count too."
    by_unit = by_unit and bool(panel.terms)
    return (fit_mean_group if by_unit else fit_pooled)(panel, effects), note


def _has_room(panel: PanelData, effects: Effects, by_unit: bool) -> bool:
    n_averages = (len(panel.terms) + 1) * (1 + panel.is_dynamic)
    n_own = own_series(panel, effects).shape[1] + n_averages + len(panel.terms) * by_unit
    is_long = np.median(panel.unit_counts) - n_own >= _AMPLE_FREEDOM
    return bool(is_long and panel.n_entities > n_averages + 2)


def _products(fit: Estimate, lag: int) -> _Products:
    """Return e_t e_t−k − w_t e_t², where w makes a unit's sum zero on average.

    With M the projection off a unit's own series and e'Ae the sum of products, w_t is
    (MAM)_tt/M_tt. For an intercept alone that is about −1/T, as in Born and Breitung (2016).
    """
    panel, time = fit.panel, fit.panel.time
    effects = Effects.of(fit.components)
    own = own_series(panel, effects).T
    own[1:] -= own[1:].mean(axis=1, keepdims=True)
    own = own[:, None] * panel.mask
    if effects.needs_rows(panel):  # over short spells, the shared powers of time are collinear
        own[: effects.count_per_unit(panel)] = effects.own_basis(panel.unweighted())
    if fit.mean_group:
        own = np.concatenate([own, Effects(entity=True).remove(panel.x, panel).resid])
    root, rank = inverse_root(unit_cross_products(own, own))
    basis, freedom = mix_units(own, root), panel.unit_counts - rank
    pairs = panel.mask & lagged(panel.mask, time, lag)
    usable = centred_in_units(fit.resid, panel)[1] & pairs.any(axis=1) & (freedom >= _LEAST_FREEDOM)
    require_units(usable, lag, len(own) + _LEAST_FREEDOM)

    earlier = lagged(basis, time, lag)
    neighbours = (earlier + lagged(basis, time, -lag)) / 2
    inner = mix_units(basis, unit_cross_products(basis, neighbours))
    expected = np.sum(basis * (inner - 2 * neighbours), axis=0)
    weights = expected / np.maximum(1 - np.sum(basis**2, axis=0), 1e-8)
    scales = np.divide(freedom, squares(fit.resid), out=np.zeros(len(usable)), where=usable)
    resid, scaled = fit.resid, fit.resid * scales[:, None]
    past = lagged(scaled, time, lag)
    cells = resid * (past - weights * scaled)
    # Neither term below changes a unit's or the whole sum; both put the variance right. The first
    # centres each period, and the second allows for the error in the slopes (Durbin 1970).
    cells += (expected + np.sum(basis * earlier, axis=0)) * usable[:, None]
    if panel.is_dynamic:
        gradient = (past + lagged(scaled, time, -lag) - 2 * weights * scaled) * panel.mask
        cells -= resid * _fitted_on_regressors(gradient, fit, own[-len(panel.terms) :])
    return _Products(cells, pairs & usable[:, None], usable)


def _fitted_on_regressors(values: Floats, fit: Estimate, own: Floats) -> Floats:
    if fit.scores is None:
        return values - regress_units(values[None], own).resid[0]
    x = fit.scores.regressors
    return combine(x, invert_gram(cross_products(x, x)) @ cross_products(x, values[None])[:, 0])


def _dynamic_mean(fit: Estimate, lag: int, seed: int) -> float:
    """Return the statistic's null mean, in draws from the bias-corrected fit with random signs."""
    panel, effects = fit.panel, Effects.of(fit.components)
    truth, feedback = correct_iteratively(fit), Feedback.of(panel)
    slopes = np.broadcast_to(truth.slopes, (panel.n_entities, len(panel.terms)))
    # Residuals are smaller than the errors, and the bias grows with the errors' variance.
    errors = truth.resid * np.sqrt(panel.nobs / fit.df_resid)
    estimator = fit_mean_group if fit.mean_group else fit_pooled
    rng, places, total = np.random.default_rng(seed), np.argsort(panel.canonical_order()), 0.0
    for _ in range(_DRAWS):
        signs = rng.choice([-1.0, 1.0], panel.mask.shape)[places]
        # The fitted effects and loadings hold their part of the real errors, so it is not drawn.
        fresh = effects.remove([signs * errors], panel).resid[0]
        drawn = feedback.propagate(fresh - truth.resid, slopes, panel.mask)
        total += _products(estimator(drawn, effects), lag).cells.sum()
    return total / _DRAWS
