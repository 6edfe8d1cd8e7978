"""Simultaneous bands: the sup-t method of Montiel Olea and Plagborg-Møller (2019)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelformula.inference.clusters import Clusters
from panelformula.numerics.arrays import Floats
from panelformula.numerics.kernels import bartlett_sum, newey_west_lags

_DRAWS = 50_000
#: These covariances have no clusters, so sums by period serve.
_BY_PERIOD = ("unadjusted", "robust", "driscoll-kraay")


def pointwise_alpha(correlation: Floats, alpha: float) -> float:
    """Return the level at which intervals hold all of these normal estimates with chance 1 − α.

    It is 2Φ(−c), where c is the 1 − α quantile of max|z|. The draws are always the same. The
    level cannot lie below Šidák's, which is that of independent estimates, nor above α.
    """
    sidak = 1 - (1 - alpha) ** (1 / len(correlation))
    if len(correlation) == 1 or alpha * _DRAWS < 50:
        return sidak
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    draws = root @ np.random.default_rng(0).standard_normal((len(root), _DRAWS))
    critical = np.quantile(np.abs(draws).max(axis=0), 1 - alpha)
    return float(np.clip(2 * special.ndtr(-critical), sidak, alpha))


def correlation_across(fits: Sequence[Any], name: str) -> Floats:
    """Return the correlation of one coefficient across horizons, from its influence terms.

    The terms are added up within the clusters of the covariance, and a period is the date of the
    shock. Without such terms the estimates count as independent, which errs on the wide side.
    """
    ways = [_sums(fit, fit._estimate.names.index(name)) for fit in fits]
    if not all(ways):
        return np.eye(len(fits))
    options, total = fits[0]._covariance.options, np.zeros((len(fits), len(fits)))
    for columns in zip(*ways, strict=True):
        table = pd.concat(columns, axis=1).fillna(0)
        if options.cov_type == "driscoll-kraay":
            table, lags = table.sort_index(), options.bandwidth
            lags = newey_west_lags(len(table)) if lags is None else lags
            total += bartlett_sum(table.to_numpy(), lags, table.index.to_numpy())
        else:
            total += table.to_numpy().T @ table.to_numpy()
    scale = np.sqrt(np.maximum(np.diag(total), 1e-300))
    return total / scale / scale[:, None]


def _sums(fit: Any, place: int) -> list[pd.Series]:
    """Return the clusters' contributions to a coefficient's error, for each way of clustering."""
    estimate, options = fit._estimate, fit._covariance.options
    panel, scores = estimate.panel, estimate.scores
    if estimate.mean_group:
        deviations = (estimate.unit_params[:, place] - estimate.params[place]) * panel.unit_shares
        sums = [pd.Series(deviations, panel.entities)]
        if fit._period_terms is not None:
            sums.append(pd.Series(fit._period_terms[:, place], panel.time.positions))
        return sums
    if scores is None:
        return []
    weights, sums = np.tensordot(scores.bread[place], scores.regressors, axes=1), []
    for name in ("time",) if options.cov_type in _BY_PERIOD else options.clusters:
        clusters = Clusters.named(panel, name)
        labels = panel.time.positions if name == "time" else clusters.labels
        sums.append(pd.Series(clusters.sums(weights[None], scores.errors)[:, 0], labels))
    return sums
