"""The bootstrap of whole units or clusters of them, for any estimator."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError
from panelformula.estimators.estimate import Estimator
from panelformula.inference.clusters import Clusters
from panelformula.numerics.arrays import Floats, Integers
from panelformula.numerics.parallel import resample

DEFAULT_REPLICATIONS = 199


def bootstrap_units(
    statistic: Callable[[PanelData], Floats],
    panel: PanelData,
    replications: int | None,
    seed: int,
    n_jobs: int | None,
    cluster: str = "entity",
) -> Floats:
    """Return the statistic on panels of clusters drawn with replacement, a row for each."""
    clusters = Clusters.named(panel, cluster)
    codes, order = clusters.of_units("The bootstrap"), clusters.canonical_order(panel)
    task = functools.partial(_draw, statistic, panel, codes, order)
    count = DEFAULT_REPLICATIONS if replications is None else replications
    return np.array(resample(task, count, seed=seed, n_jobs=n_jobs, label="bootstrap"))


def bootstrap_params(
    estimator: Estimator,
    panel: PanelData,
    names: tuple[str, ...],
    replications: int | None,
    seed: int,
    n_jobs: int | None,
    cluster: str = "entity",
) -> Floats:
    """Return an estimator's (B, K) bootstrap draws."""
    statistic = functools.partial(refit_params, estimator, names)
    return bootstrap_units(statistic, panel, replications, seed, n_jobs, cluster)


def refit_params(estimator: Estimator, names: tuple[str, ...], panel: PanelData) -> Floats:
    """Refit, and fail if the resample loses a term or does not converge."""
    estimate = estimator(panel)
    if lost := [name for name in names if name not in estimate.names]:
        raise EstimationError(f"{', '.join(lost)} is not identified in the resample.")
    if not estimate.converged:
        raise EstimationError("The refit did not converge.")
    return estimate.params[[estimate.names.index(name) for name in names]]


def _draw(
    statistic: Callable[[PanelData], Floats],
    panel: PanelData,
    codes: Integers,
    order: Integers,
    rng: np.random.Generator,
) -> Floats:
    chosen, sizes = rng.choice(order, len(order)), np.bincount(codes)
    # With the units sorted by cluster, each drawn cluster is a run of them.
    shifts = np.repeat(np.cumsum(sizes)[chosen] - np.cumsum(sizes[chosen]), sizes[chosen])
    units = np.argsort(codes, kind="stable")[np.arange(len(shifts)) + shifts]
    drawn = panel.select(units=units)
    return statistic(replace(drawn, entities=pd.RangeIndex(len(units), name=panel.entities.name)))
