"""How many clusters carry each coefficient, and which coefficients rest on a single one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelformula.errors import InferenceWarning, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note, Scores
from panelformula.estimators.screening import whiten
from panelformula.inference.clusters import Clusters
from panelformula.numerics.arrays import Booleans, Floats, cross_products, recombine

#: A coefficient rests on one cluster if more of its variance than this lies in directions
#: that no other cluster informs.
_LONE_SHARE = 0.1
#: The other clusters do not inform a direction if they hold less of its information than this.
_LEAST_INFORMATION = 1e-3
_FEW_DF = 4
#: A note names the leading clusters if the effective number is below this share of them all.
_SMALL_PART = 0.1
#: A leading cluster has more of a coefficient's variance than this, and than thrice its due.
_LEADING_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Support:
    """How the clusters share the information on each coefficient."""

    df: Floats  # (K,), the effective number of clusters less one
    lone: Booleans  # (K,), true where the coefficient rests on one cluster
    carriers: list[object]  # the labels of those clusters
    notes: tuple[Note, ...] = ()  # on the coefficients that a few of many clusters dominate

    def vanishes(self, matrix: Floats, estimate: Estimate) -> Booleans:
        """Flag the variances that are rounding error beside those for independent errors."""
        suspect = self.lone | (self.df < _FEW_DF)
        if estimate.scores is None or not suspect.any():
            return self.lone
        return np.diag(matrix) < 1e-12 * (estimate.scores.influence() ** 2).sum(axis=(1, 2))

    def lone_note(self, names: Floats) -> Note:
        """Warn of the coefficients that have no standard error."""
        which = f" ({list_some(self.carriers)})" if self.carriers else ""
        text = (
            f"There is no valid standard error for {list_some(names[self.lone])}: without one "
            f"cluster{which}, the others do not identify it, so their spread cannot measure its "
            "error. Use more clusters, or a covariance that draws on the variation within them, "
            'such as cov_type="robust" for a pooled fit.'
        )
        return Note(text, InferenceWarning)

    def few_notes(self, names: Floats, assumed: int) -> tuple[Note, ...]:
        """Warn where the conventional degrees of freedom overstate the effective ones badly."""
        few = (self.df < min(_FEW_DF, assumed / 2)) & ~self.lone
        if not few.any():
            return ()
        text = (
            f"Few clusters determine the estimate for {list_some(names[few])}: the effective "
            f"degrees of freedom are as low as {self.df[few].min():.1f}, not {assumed}, so these "
            'intervals can cover too rarely. Use cov_type="jackknife".'
        )
        return (Note(text, InferenceWarning),)


def measure_support(estimate: Estimate, clusters: Sequence[str]) -> Support | None:
    """Return the support from one or two ways of clustering; None if nothing is known of it."""
    panel, size = estimate.panel, len(estimate.params)
    if estimate.mean_group and estimate.unit_params is not None:
        # Beside time effects or averages, two units mirror each other and have equal slopes.
        slopes = estimate.unit_params
        if len(slopes) > 2:
            return None
        same = np.isclose(slopes[0], slopes[-1], rtol=1e-7, atol=0)
        return Support(np.ones(size), same, list(panel.entities)) if same.any() else None
    if estimate.scores is None or len((estimate.scores.design or estimate.scores).bread) != size:
        return None
    first, *others = (
        cluster_support(estimate, estimate.scores, Clusters.named(panel, name)) for name in clusters
    )
    for other in others:
        df, carriers = np.minimum(first.df, other.df), first.carriers + other.carriers
        first = replace(first, df=df, lone=first.lone | other.lone, carriers=carriers)
    return first


def cluster_support(estimate: Estimate, scores: Scores, clusters: Clusters) -> Support:
    """Return Satterthwaite's degrees of freedom, and the coefficients that have none.

    With γ_g a cluster's share of a coefficient's variance under equal, independent errors, the
    effective number of clusters is 1/Σγ_g² (Carter, Schnepel and Steigerwald 2017).
    """
    design = scores.design or scores
    weights = recombine(design.bread, design.regressors)
    shares = _normalised(clusters.sums(weights, weights))
    decisive, squares = shares, np.square(weights, out=weights)
    if design.weights is not None:
        # An outlying regressor has no leverage on a quantile unless its cell is near the fit.
        near = _normalised(clusters.sums(squares, design.weights))
        decisive = np.where(_concentration(near) < _concentration(decisive), near, decisive)
    if estimate.panel.weights is not None:
        # Weights such as populations seldom make the errors equal, so heavy units count for more.
        heavy = _normalised(clusters.sums(squares, estimate.panel.cell_weights))
        decisive = np.where(_concentration(heavy) > _concentration(decisive), heavy, decisive)
    df = np.maximum(1 / np.maximum(_concentration(decisive), 1 / len(clusters)) - 1, 1)
    large = np.flatnonzero(shares.max(axis=1, initial=0) > _LONE_SHARE / 2)
    if len(large) == 0 or len(df) != len(estimate.panel.terms):
        return Support(df, np.zeros(len(df), dtype=bool), [])
    lost = _shares_lost(estimate, clusters, large)
    lone = lost.sum(axis=0) > _LONE_SHARE
    carriers = large[lost[:, lone].max(axis=1, initial=0) > _LONE_SHARE / 2]
    notes: tuple[Note, ...] = ()
    if clusters.holds_whole_units:
        few = np.flatnonzero((df < _SMALL_PART * len(clusters)) & ~lone)
        for k in few:
            notes += _leading_note(estimate.panel.names[k], decisive[:, k], clusters)
    return Support(df, lone, list(clusters.labels[carriers]), notes)


def _leading_note(name: str, shares: Floats, clusters: Clusters) -> tuple[Note, ...]:
    """Name the few clusters that hold most of the information on a coefficient, if a few do."""
    leading = np.flatnonzero(shares > max(_LEADING_SHARE, 3 / len(clusters)))
    if (total := shares[leading].sum()) <= 0.5:
        return ()
    leading = leading[np.argsort(-shares[leading].round(8), kind="stable")]
    text = (
        f"Of the {len(clusters):,} {clusters.plural}, {len(leading)} "
        f"({list_some(clusters.labels[leading])}) {'holds' if len(leading) == 1 else 'hold'} "
        f"{total:.0%} of the information on {name}, so it has few effective degrees of freedom. "
        "If that is unexpected, look for extreme values there."
    )
    return (Note(text),)


def _concentration(shares: Floats) -> Floats:
    return (shares**2).sum(axis=0)


def _normalised(totals: Floats) -> Floats:
    return totals / np.maximum(totals.sum(axis=0), 1e-300)


def _shares_lost(estimate: Estimate, clusters: Clusters, codes: Floats) -> Floats:
    """Return the share of each coefficient's variance that only one cluster informs, (G, K).

    Residuals are orthogonal to those directions, so clustered errors take no account of them.
    """
    panel, parts = estimate.panel, estimate.components
    effects = Effects.of(parts)
    x, to_params = whiten(panel, effects.remove(panel.x, panel, parts.factors).resid)
    lost = np.zeros((len(codes), len(x)))
    for row, code in zip(lost, codes, strict=True):
        cells = clusters.cells(code, panel.mask)
        directions, strengths, _ = np.linalg.svd(panel.scaled(x)[:, cells], full_matrices=False)
        # A cluster that alone informs a direction holds half of it or more, as with two units.
        if strengths[0] ** 2 < 0.3:
            continue
        directions = directions[:, strengths > 0.05]
        along = np.tensordot(directions.T, x, axes=1)
        others = panel.cell_weights * ~cells
        rest = panel.scaled(effects.remove(along, panel, parts.factors, weights=others).resid)
        information, vectors = np.linalg.eigh(cross_products(rest, rest))
        unseen = directions @ vectors[:, information < _LEAST_INFORMATION]
        row[:] = ((to_params @ unseen) ** 2).sum(axis=1)
    return lost / np.maximum((to_params**2).sum(axis=1), 1e-300)
