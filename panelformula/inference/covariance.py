"""Covariance estimators, all from an estimate's scores or its unit estimates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from panelformula.data.groups import ROLES
from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError, InferenceWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note, Scores
from panelformula.estimators.least_squares import unit_fits
from panelformula.estimators.on_grid import estimate_on_grid
from panelformula.estimators.screening import centre
from panelformula.inference.bootstrap import bootstrap_params
from panelformula.inference.clusters import Clusters
from panelformula.inference.leave_out import downdated_changes, leave_out_changes
from panelformula.inference.leverage import measure_support
from panelformula.inference.options import CovarianceOptions
from panelformula.inference.sandwich import (
    cell_sum,
    cluster_factor,
    cluster_sum,
    count_clusters,
    describe_clusters,
    made_semidefinite,
)
from panelformula.inference.uncertainty import Covariance, blanked
from panelformula.inference.wild import WILD_DRAWS, WildBootstrap
from panelformula.numerics.arrays import Floats, combine, cross_products, invert_gram
from panelformula.numerics.kernels import bartlett_sum, newey_west_lags

#: The nonparametric errors count as inflated beyond this multiple of the clustered ones.
_LARGEST_INFLATION = 2
#: By default, the jackknife of a mean group leaves out this many groups of units in turn.
_MEAN_GROUP_REFITS = 20


def estimate_covariance(
    estimate: Estimate, options: CovarianceOptions, estimator: Estimator, panel: PanelData
) -> Covariance:
    """Return the covariance that ``options`` names; resampling refits on ``panel``."""
    if options.cov_type == "bootstrap":
        settings = options.replications, options.seed, options.n_jobs, options.clusters[0]
        draws = bootstrap_params(estimator, panel, estimate.names, *settings)
        count = len(Clusters.named(estimate.panel, options.cluster))
        covariance = bootstrap_covariance(draws, options, count)
    elif options.cov_type == "jackknife":
        covariance = _by_jackknife(estimate, options, estimator, panel)
    elif estimate.mean_group and estimate.unit_params is not None:
        covariance = mean_group_covariance(estimate.unit_params, options, estimate.panel)
    else:
        covariance = _ANALYTIC[options.cov_type](estimate, options)
    return with_support(covariance, estimate)


def _by_jackknife(
    estimate: Estimate, options: CovarianceOptions, estimator: Estimator, panel: PanelData
) -> Covariance:
    """Leave out each cluster. A mean group's default takes groups of units, to save refits."""
    sample = estimate.panel
    clusters = Clusters.named(sample, options.cluster)
    _require_groups(len(clusters), clusters.plural)
    count = max(_MEAN_GROUP_REFITS, 2 * len(estimate.names))
    is_free = estimate.mean_group and options.is_default and options.cluster is None
    if is_grouped := is_free and len(clusters) > count:
        clusters = Clusters.dealt(sample, sample.entities[sample.canonical_order()], count)
    changes = leave_out_changes(estimate, clusters, estimator, panel)
    covariance = jackknife_covariance(changes, options)
    if is_grouped:
        covariance = replace(covariance, label=f"jackknife by entity, in {count} groups")
    if estimate.mean_group and clusters.holds_whole_units:
        covariance = _with_unit_shares(covariance, clusters.add_up(sample.unit_shares))
    return covariance


def corrected_covariance(
    estimate: Estimate,
    options: CovarianceOptions,
    estimator: Estimator,
    panel: PanelData,
    before: tuple[Estimate, Covariance],
) -> Covariance:
    """Return the covariance after a bias correction, given the fit ``before`` it.

    With scores, the jackknife is not repeated: the clustered errors widen as much as it widens
    those of the fit before. The default widens them so too, since a correction adds to leverage.
    """
    plain, earlier = before
    is_widened = options.cov_type == "jackknife" or (options.is_default and not options.cluster)
    if not is_widened or estimate.scores is None or plain.scores is None:
        return estimate_covariance(estimate, options, estimator, panel)
    if options.cov_type != "jackknife":
        changes = downdated_changes(plain, plain.scores, Clusters.named(plain.panel, "entity"))
        earlier = jackknife_covariance(changes, options)
    errors, clustered = _clustered(plain, options).errors, _clustered(estimate, options)
    widening = np.divide(earlier.errors, errors, out=np.ones_like(errors), where=errors > 0)
    matrix = clustered.matrix * np.outer(widening, widening)
    label = f"{clustered.label}, widened as by the jackknife"
    return with_support(replace(clustered, matrix=matrix, label=label), estimate)


def with_support(covariance: Covariance, estimate: Estimate) -> Covariance:
    """Allow for how few clusters carry each coefficient: in its degrees of freedom, or in words."""
    options, names = covariance.options, np.array(estimate.names, dtype=object)
    if options.cov_type in ("unadjusted", "robust") or not len(names):
        return covariance
    by_time = options.cov_type == "driscoll-kraay"
    support = measure_support(estimate, ("time",) if by_time else options.clusters)
    if support is None:
        return covariance
    notes, matrix = covariance.notes, covariance.matrix
    vanishes = support.vanishes(matrix, estimate)
    support = replace(support, lone=support.lone | vanishes)
    if support.lone.any():
        # Without the small-sample treatment, users ask for the formula as other packages have it.
        matrix = blanked(matrix, support.lone if options.small_sample else vanishes)
        notes += (support.lone_note(names),)
    covariance = replace(covariance, matrix=matrix, notes=notes)
    if by_time or covariance.df is None:
        return covariance
    if not options.is_published and not (options.cluster and options.cov_type == "clustered"):
        df = np.minimum(support.df, covariance.df)
        return replace(covariance, effective_df=df, notes=notes + support.notes)
    return replace(covariance, notes=notes + support.few_notes(names, covariance.df))


def jackknife_covariance(changes: Floats, options: CovarianceOptions) -> Covariance:
    """Return (G − 1)/G Σ (β̂ − β̂_g)(β̂ − β̂_g)', from the changes as each cluster is left out."""
    count, label = len(changes), f"jackknife by {describe_clusters(options, [len(changes)])}"
    return _scaled(changes.T @ changes * (count - 1) / count, options, label, 1, count - 1)


def bootstrap_covariance(draws: Floats, options: CovarianceOptions, count: int) -> Covariance:
    """Return the covariance of (B, K) draws of G clusters, times G/(G − 1) in small samples."""
    what = "entities" if options.clusters == ("entity",) else describe_clusters(options, [count])
    _require_groups(count, "entities" if what == "entities" else "clusters")
    deviations = draws - draws.mean(axis=0)
    matrix = deviations.T @ deviations / (len(draws) - 1)
    label = f"bootstrap of {what}, {len(draws)} draws"
    return _scaled(matrix, options, label, count / (count - 1), count - 1)


def mean_group_covariance(
    unit_params: Floats, options: CovarianceOptions, panel: PanelData | None = None
) -> Covariance:
    """Return Σ (β_i − β̄)(β_i − β̄)' / (N(N − 1)), Pesaran (2006).

    With the weights or clusters of a ``panel`` it is Σ_g d_g d_g'/(1 − ω_g), where d_g adds up
    ω_i(β_i − β̄) over a cluster's units, and ω is a share of the weight.
    """
    if panel is None or (panel.weights is None and options.cluster is None):
        n_units = len(unit_params)
        _require_groups(n_units, "entities")
        deviations = (unit_params - unit_params.mean(axis=0)) / n_units
        factor = n_units / (n_units - 1)
        return _scaled(deviations.T @ deviations, options, "nonparametric", factor, n_units - 1)
    clusters, label = _unit_clusters(panel, options)
    count, shares = len(clusters), clusters.add_up(panel.unit_shares)
    rows = clusters.add_up(
        (unit_params - panel.unit_mean(unit_params)) * panel.unit_shares[:, None]
    )
    if options.small_sample:
        rows = rows / np.sqrt(np.maximum(1 - shares, 1e-300))[:, None]
    covariance = _scaled(rows.T @ rows, options, label, 1, count - 1)
    return _with_unit_shares(covariance, shares)


def _with_unit_shares(covariance: Covariance, shares: Floats) -> Covariance:
    """Give a mean group Satterthwaite's degrees of freedom, if its clusters' shares differ."""
    if covariance.df is None or covariance.options.is_published or np.ptp(shares) < 1e-12:
        return covariance
    df = max(np.sum(shares**2) ** 2 / np.sum(shares**4) - 1, 1)
    return replace(covariance, effective_df=np.full(len(covariance.matrix), df))


def _unit_clusters(panel: PanelData, options: CovarianceOptions) -> tuple[Clusters, str]:
    """Return the clusters of the nonparametric covariance, and its label."""
    clusters = Clusters.named(panel, options.clusters[0])
    clusters.of_units("The nonparametric covariance")
    _require_groups(len(clusters), clusters.plural)
    if options.clusters == ("entity",):
        return clusters, "nonparametric"
    return clusters, f"nonparametric, clustered by {describe_clusters(options, [len(clusters)])}"


def unit_influence(scores: Scores) -> Floats:
    """Return each unit's contribution to β̂ − β, (N, K)."""
    return np.einsum("knt,nt->nk", scores.regressors, scores.errors) @ scores.bread.T


def scores_at(estimate: Estimate, params: Floats) -> Scores:
    """Return a pooled least-squares fit's scores at other slopes, with its factors as given.

    The regressors are net of the factors but not the loadings, as in Kapetanios, Serlenga and
    Shin (2023, equations 19 and 20).
    """
    panel, parts = estimate.panel, estimate.components
    net = Effects.of(parts).remove([panel.y, *panel.x], panel, parts.factors).resid
    net = panel.scaled(net)
    x, back = centre(panel, net[1:])
    return Scores(x, net[0] - combine(net[1:], params), back @ invert_gram(cross_products(x, x)))


def nonparametric_centre(estimate: Estimate) -> Floats:
    """Return the slopes from which the unit slopes' spread is measured."""
    if estimate.shocks == "factors":
        return estimate.params
    fits = unit_fits(estimate)
    if fits.identified.sum() < 2:
        raise EstimationError(
            "The nonparametric covariance needs units that can each have their own regression; "
            'these are too short, or a regressor does not vary in them. Use cov_type="clustered".'
        )
    shares = estimate.panel.unit_shares[fits.identified]
    return shares @ fits.params[fits.identified] / shares.sum()


def _scores(estimate: Estimate) -> Scores:
    if estimate.scores is None:
        raise EstimationError(
            'This estimator has no analytic covariance; use cov_type="bootstrap".'
        )
    return estimate.scores


def _unadjusted(estimate: Estimate, options: CovarianceOptions) -> Covariance:
    scores, nobs = _scores(estimate), estimate.panel.nobs
    middle = cross_products(scores.regressors, scores.regressors)
    matrix = np.vdot(scores.errors, scores.errors) / nobs * scores.bread @ middle @ scores.bread.T
    return _scaled(matrix, options, "unadjusted", nobs / estimate.df_resid, estimate.df_resid)


def _robust(estimate: Estimate, options: CovarianceOptions) -> Covariance:
    factor = estimate.panel.nobs / estimate.df_resid
    label = "robust to heteroskedasticity"
    return _scaled(cell_sum(_scores(estimate)), options, label, factor, estimate.df_resid)


def _clustered(estimate: Estimate, options: CovarianceOptions) -> Covariance:
    scores, panel = _scores(estimate), estimate.panel
    ways = [Clusters.named(panel, name) for name in options.clusters]
    counts = [count_clusters(estimate, clusters) for clusters in ways]
    for count, clusters in zip(counts, ways, strict=True):
        _require_groups(count, clusters.plural)
    matrix = np.sum([cluster_sum(scores, clusters) for clusters in ways], axis=0)
    notes: tuple[Note, ...] = ()
    if options.cluster == "both":
        matrix, notes = made_semidefinite(matrix - cell_sum(scores), matrix)
    elif len(ways) == 2:
        shared = cluster_sum(scores, ways[0].crossed(ways[1], panel.mask))
        matrix, notes = made_semidefinite(matrix - shared, matrix)
    factor = cluster_factor(estimate, min(counts), ways)
    label = f"clustered by {describe_clusters(options, counts)}"
    return replace(_scaled(matrix, options, label, factor, min(counts) - 1), notes=notes)


def _driscoll_kraay(estimate: Estimate, options: CovarianceOptions) -> Covariance:
    panel = estimate.panel
    _require_groups(panel.n_periods, "periods")
    lags = newey_west_lags(panel.n_periods) if options.bandwidth is None else options.bandwidth
    scores = _scores(estimate)
    by_period = Clusters.named(panel, "time").sums(scores.regressors, scores.errors)
    matrix = bartlett_sum(by_period @ scores.bread.T, lags, panel.time.positions)
    factor = cluster_factor(estimate, panel.n_periods, [Clusters.named(panel, n) for n in ROLES])
    return _scaled(matrix, options, f"Driscoll-Kraay, {lags} lags", factor, panel.n_periods - 1)


def _nonparametric(estimate: Estimate, options: CovarianceOptions) -> Covariance:
    """Use X_i'X_i(β_i − b) = X_i'(y_i − X_i b), which needs no inverse for each unit."""
    estimate = estimate_on_grid(estimate, "The nonparametric covariance")
    clusters, label = _unit_clusters(estimate.panel, options)
    rows, own = (
        clusters.add_up(unit_influence(scores_at(estimate, params)))
        for params in (nonparametric_centre(estimate), estimate.params)
    )
    count = len(clusters)
    covariance = _scaled(rows.T @ rows, options, label, count / (count - 1), count - 1)
    if ((rows**2).sum(axis=0) <= _LARGEST_INFLATION**2 * (own**2).sum(axis=0)).all():
        return covariance
    text = (
        "The nonparametric covariance centres on the mean of the units' own slopes, which lies "
        "far from the pooled slopes; a unit whose regressor barely moves can cause this. "
    )
    if options.is_default:
        clustered = _clustered(estimate, replace(options, cov_type="clustered"))
        return replace(clustered, notes=(Note(text + "The errors are clustered instead."),))
    note = Note(text + 'These errors are inflated; use cov_type="clustered".', InferenceWarning)
    return replace(covariance, notes=(note,))


def _wild_bootstrap(estimate: Estimate, options: CovarianceOptions) -> Covariance:
    """Return the clustered covariance, with the bootstrap as the source of p-values."""
    covariance, panel = _clustered(estimate, options), estimate.panel
    count, clusters = options.replications or WILD_DRAWS, Clusters.named(panel, options.cluster)
    order = clusters.canonical_order(panel)
    wild = WildBootstrap.of(_scores(estimate), clusters, order, count, options.seed)
    label = f"{covariance.label}; p-values and intervals from {count} wild bootstrap draws"
    return replace(covariance, label=label, wild=wild)


_ANALYTIC: dict[str, Callable[[Estimate, CovarianceOptions], Covariance]] = {
    "unadjusted": _unadjusted,
    "robust": _robust,
    "clustered": _clustered,
    "driscoll-kraay": _driscoll_kraay,
    "nonparametric": _nonparametric,
    "wild-bootstrap": _wild_bootstrap,
}


def _scaled(
    matrix: Floats, options: CovarianceOptions, label: str, factor: float, df: int
) -> Covariance:
    if options.small_sample:
        return Covariance(matrix * factor, options, label, df)
    return Covariance(matrix, options, label)


def _require_groups(count: int, what: str) -> None:
    if count < 2:
        raise EstimationError(
            f"This covariance needs at least two {what}, but the sample has {count}. "
            "Choose another cov_type."
        )
