"""The parts of a clustered sandwich: its sums, and what its small-sample factor counts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from panelformula.data.groups import ROLES
from panelformula.errors import InferenceWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note, Scores
from panelformula.inference.clusters import Clusters
from panelformula.inference.options import CovarianceOptions
from panelformula.numerics.arrays import Floats, cross_products


def count_clusters(estimate: Estimate, clusters: Clusters) -> int:
    """Count the clusters, less those whose units all have one cell, which their effects fit."""
    if not clusters.holds_whole_units:
        return len(clusters)
    informative = estimate.panel.unit_counts > (estimate.components.entity is not None)
    return int(np.count_nonzero(np.bincount(clusters.codes[informative, 0])))


def cluster_factor(estimate: Estimate, count: int, ways: Sequence[Clusters]) -> float:
    """Return G/(G − 1) · (n − 1)/(n − K); effects nested in the clusters count as one."""
    panel, parts = estimate.panel, estimate.components
    effects = Effects.of(parts)
    nested = []
    if any(clusters.holds_whole_units for clusters in ways):
        nested.append(effects.count_per_unit(panel, parts.factors) * panel.n_entities)
    if any(len(clusters.codes) == 1 for clusters in ways):
        nested.append((effects.time + estimate.n_factors) * panel.n_periods)
    # Every set of intercepts but the first was counted at one less than its size.
    shared = sum(size > 0 for size in nested)
    for group in (panel.groups[name] for name in effects.groups):
        if any(clusters.contain(group.codes, panel.mask) for clusters in ways):
            nested.append(group.count(panel.mask))
            shared += group.slope is None
    counted = len(estimate.params) + max(estimate.n_absorbed - sum(nested) + shared, min(shared, 1))
    return float(count / (count - 1) * (panel.nobs - 1) / (panel.nobs - counted))


def cell_sum(scores: Scores) -> Floats:
    """Return the sandwich in which each cell is a cluster of its own."""
    products = scores.regressors * scores.errors
    return scores.bread @ cross_products(products, products) @ scores.bread.T


def cluster_sum(scores: Scores, clusters: Clusters) -> Floats:
    """Return the sandwich of the scores, added up by cluster."""
    rows = clusters.sums(scores.regressors, scores.errors) @ scores.bread.T
    return rows.T @ rows


def describe_clusters(options: CovarianceOptions, counts: Sequence[int]) -> str:
    """Name the clusters, and count those that are neither the entities nor the periods."""
    return " and ".join(
        name if name in ROLES else f"{name} ({count:,} clusters)"
        for name, count in zip(options.clusters, counts, strict=True)
    )


def made_semidefinite(matrix: Floats, reference: Floats) -> tuple[Floats, tuple[Note, ...]]:
    """Zero the negative eigenvalues, after scaling away the units of measurement."""
    scale = np.sqrt(np.outer(np.diag(reference), np.diag(reference))) + 1e-300
    values, vectors = np.linalg.eigh(matrix / scale)
    if (values >= -1e-14).all():
        return matrix, ()
    text = (
        "The two-way clustered covariance had negative eigenvalues, which are set to zero; "
        "cluster one way if there are few clusters."
    )
    return (vectors * np.maximum(values, 0)) @ vectors.T * scale, (Note(text, InferenceWarning),)
