"""The pooled mean group estimator of Pesaran, Shin and Smith (1999)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.own_lags import own_lags
from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.errors import (
    ConvergenceWarning,
    EstimationError,
    InferenceWarning,
    PanelError,
    list_some,
)
from panelformula.estimators.averages import Lags
from panelformula.estimators.cce import attach_averages
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.estimators.least_squares import fit_mean_group
from panelformula.mean.pmg.form import ErrorCorrectionForm
from panelformula.mean.pmg.likelihood import LongRunProfile, climb
from panelformula.numerics.arrays import Floats, Integers, invert_gram, unit_cross_products
from panelformula.numerics.unit_regressions import regress_units

MAX_STEPS = 200
_MOST_UNIT_STARTS = 25
#: Half the 95% point of χ²(1): the data hardly tell apart two maxima that are this close.
_CLOSE_LIKELIHOOD = 1.92
_EXACT_FIT = 1e-10


@dataclass(frozen=True, eq=False)
class CommonLongRun:
    """The maximum of the likelihood, and what inference needs of it."""

    form: ErrorCorrectionForm
    grams: Floats  # (M + 2, M + 2, N): of Δy, y₋₁ and x, net of each unit's short-run terms
    counts: Integers
    maxima: Floats  # (L, M): the local maxima that were found, the highest first

    @property
    def theta(self) -> Floats:
        """The long-run effects, (M,)."""
        return self.maxima[0]

    def profile(self) -> LongRunProfile:
        """Return the units' fits at the estimate, as a batch of one."""
        return LongRunProfile(self.grams[:, :, None], self.counts, self.maxima[:1])


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledMeanGroupEstimate(Estimate):
    """A mean group of the formula's own terms, whose units all imply the same long run."""

    long_run: CommonLongRun
    #: The same fit, as a mean group of Δy on the gap y₋₁ − θ'x and the short-run terms.
    given_theta: Estimate


def fit_pooled_mean_group(
    panel: PanelData,
    effects: Effects,
    pool: Sequence[str] | None = None,
    max_iter: int = MAX_STEPS,
    averages: tuple[Lags | None, bool] | None = None,
) -> PooledMeanGroupEstimate:
    """Maximise the likelihood over θ from several starts, then fit each unit given θ.

    ``averages`` holds the lags and the flag ``balance`` of ``cce()``, if the model has it.
    """
    notes: tuple[Note, ...] = ()
    if averages is not None:
        panel, notes = attach_averages(panel, effects, *averages)
    try:
        free = fit_mean_group(panel, effects)  # it settles which units and terms can be used
    except EstimationError as error:
        raise EstimationError(str(error).replace("mean_group()", "pooled_mean_group()")) from None
    try:
        panel, form = free.panel, ErrorCorrectionForm.of(free.panel, pool)
    except PanelError as error:  # the formula was checked, so a term has been lost since
        causes = " ".join(note.text for note in notes + free.notes)
        raise EstimationError(f"{error} {causes}".rstrip()) from None
    net = net_variables(panel, effects, form)
    levels = regress_units(net[: form.n_levels], net[form.n_levels :]).resid
    grams = np.ascontiguousarray(unit_cross_products(levels, levels).T)
    maxima, converged, remarks = _search(grams, panel, form.variables, max_iter)

    given = fit_mean_group(form.panel_given(panel, maxima[0]), effects)
    if given.panel.nobs < panel.nobs or len(given.names) < len(net) - form.n_levels + 1:
        raise EstimationError(
            "The long-run relation is collinear with the short-run terms, so the adjustment is "
            "not identified. Use fewer terms, or mean_group()."
        )
    given = replace(given, shocks="none" if averages is None else "cce", converged=converged)
    long_run = CommonLongRun(form, grams, panel.unit_counts, maxima)
    estimate = in_own_terms(given, panel, long_run)
    return replace(estimate, notes=notes + free.notes + remarks + _adjustment_notes(given))


def net_variables(panel: PanelData, effects: Effects, form: ErrorCorrectionForm) -> Floats:
    """Return Δy, y₋₁, x and w net of the effects and averages, and scaled by the weights."""
    net = effects.remove([panel.y, *panel.x], panel).resid
    if INTERCEPT in panel.names:
        # Each unit's intercept takes up this shift, which keeps the cross-products accurate.
        place = 1 + panel.names.index(INTERCEPT)
        constant, net = net[place], Effects(entity=True).remove(net, panel).resid
        net[place] = constant
    return panel.scaled(np.tensordot(form.mixing, net, axes=1))


def in_own_terms(
    given: Estimate, panel: PanelData, long_run: CommonLongRun
) -> PooledMeanGroupEstimate:
    """Turn the units' coefficients on the gap and the short-run terms into the formula's."""
    assert given.unit_params is not None and given.unit_cov is not None
    rows = long_run.form.given(long_run.theta)[:, 1:]
    unit_params = given.unit_params @ rows[1:] - rows[0]
    own = {
        "panel": panel,
        "names": panel.names,
        "params": panel.unit_mean(unit_params),
        "unit_params": unit_params,
        "unit_cov": rows[1:].T @ given.unit_cov @ rows[1:],
    }
    shared = {name: getattr(given, name) for name in Estimate.__dataclass_fields__}
    return PooledMeanGroupEstimate(**(shared | own), long_run=long_run, given_theta=given)


def unit_long_runs(grams: Floats) -> Floats:
    """Return the θ_i of each unit's unrestricted regression, (N, M)."""
    slopes = _unit_slopes(grams.T)
    return -slopes[:, 1:] / slopes[:, :1]


def _unit_slopes(grams: Floats) -> Floats:
    """Regress the first variable of (N, J, J) cross-products on the others."""
    return np.einsum("njk,nk->nj", invert_gram(grams[:, 1:, 1:]), grams[:, 0, 1:])


def _search(
    grams: Floats, panel: PanelData, names: Sequence[str], max_iter: int
) -> tuple[Floats, bool, tuple[Note, ...]]:
    """Return the distinct maxima, the highest first; whether that one converged; and notes."""
    _refuse_exact_fits(grams, panel)
    starts = _starts(grams, panel)
    batch = np.repeat(grams[:, :, None], len(starts), axis=2)
    ends = climb(batch, panel.unit_counts, starts, max_iter)
    # Among searches that end at the same height, one that converged comes first.
    order = np.argsort(-ends.log_likelihood - 1e-6 * ends.converged, kind="stable")
    best = LongRunProfile(batch[:, :, :1], panel.unit_counts, ends.theta[order[:1]])
    metric, distinct = best.information.sum(axis=(2, 3)), [order[0]]
    for place in order[ends.converged[order]]:
        gaps = ends.theta[distinct] - ends.theta[place]
        if (np.vecdot(gaps @ metric, gaps) > 1e-4).all():
            distinct.append(place)

    notes = []
    if not (converged := bool(ends.converged[order[0]])):
        text = (
            f"The search for the long-run effects did not converge in {max_iter} steps. Raise "
            "max_iter=; if they grow without limit, the units do not error-correct."
        )
        notes.append(Note(text, ConvergenceWarning))
    if len(distinct) > 1:
        drop = ends.log_likelihood[distinct[0]] - ends.log_likelihood[distinct[1]]
        values = zip(names, ends.theta[distinct[1]], strict=True)
        text = (
            f"The likelihood has another maximum, lower by {drop:.3g}, with long-run effects of "
            f"{', '.join(f'{value:.4g} for {name}' for name, value in values)}."
        )
        if drop < _CLOSE_LIKELIHOOD:
            text += " The data hardly tell the two apart; see test_long_run_homogeneity()."
        notes.append(Note(text, InferenceWarning if drop < _CLOSE_LIKELIHOOD else None))
    return ends.theta[distinct], converged, tuple(notes)


def _starts(grams: Floats, panel: PanelData) -> Floats:
    """Return the dynamic and static pooled estimates, the units' median, and some units' own."""
    pooled, own = grams.sum(axis=-1, keepdims=True), unit_long_runs(grams)
    spaced = np.linspace(0, len(own) - 1, min(len(own), _MOST_UNIT_STARTS)).astype(int)
    central = [unit_long_runs(pooled), _unit_slopes(pooled[1:, 1:].T), np.median(own, axis=0)]
    return np.vstack([*central, own[panel.canonical_order()[spaced]]])


def _refuse_exact_fits(grams: Floats, panel: PanelData) -> None:
    ssr = grams[0, 0] - np.vecdot(_unit_slopes(grams.T), grams[0, 1:].T)
    changes = np.diff(panel.y, axis=1) * (panel.mask[:, 1:] & panel.mask[:, :-1])
    if (exact := ssr <= _EXACT_FIT * np.maximum(grams[0, 0], (changes**2).sum(axis=1))).any():
        raise EstimationError(
            f"The model fits {list_some(panel.entities[exact])} exactly, as it would a peg or an "
            "identity. The likelihood weighs a unit by the inverse of its error variance, so it "
            "has no maximum. Leave such units out with subset=."
        )


def _adjustment_notes(given: Estimate) -> tuple[Note, ...]:
    """Name the units that do not return to the long-run relation; refuse if the mean does not."""
    lags, panel = own_lags(given.panel), given.panel
    unstable = (given.slopes[:, 0] >= 0) | (lags.largest_root(given.slopes) >= 1)
    if given.params[0] >= 0 and unstable.mean() >= 0.5:
        raise EstimationError(
            f"The units do not error-correct: their mean adjustment coefficient is "
            f"{given.params[0]:.3g}, and {unstable.sum()} of {panel.n_entities} move away from the "
            "long-run relation. There is no long run to estimate; fit the model in differences."
        )
    if not unstable.any():
        return ()
    text = (
        f"{unstable.sum()} of {panel.n_entities} units do not error-correct: their estimated "
        f"dynamics lead away from the long-run relation. They are included: "
        f"{list_some(panel.entities[unstable])}. See long_run().unit_params."
    )
    return (Note(text, InferenceWarning),)
