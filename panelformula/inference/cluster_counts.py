"""What the small-sample factor of a clustered covariance counts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.inference.clusters import Clusters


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
    shared = np.count_nonzero(nested)
    for group in (panel.groups[name] for name in effects.groups):
        if any(clusters.contain(group.codes, panel.mask) for clusters in ways):
            nested.append(group.count(panel.mask))
            shared += group.slope is None
    counted = len(estimate.params) + max(estimate.n_absorbed - sum(nested) + shared, shared > 0)
    return float(count / (count - 1) * (panel.nobs - 1) / (panel.nobs - counted))
