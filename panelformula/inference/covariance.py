"""Covariance estimators, all from an estimate's scores or its unit estimates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.errors import EstimationError, InferenceWarning, PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Estimator, Note, Scores
from panelformula.estimators.least_squares import unit_fits
from panelformula.estimators.screening import centre
from panelformula.inference.bootstrap import bootstrap_params
from panelformula.numerics.arguments import check_choice, check_flag, check_integer
from panelformula.numerics.arrays import Floats, combine, cross_products, invert_gram
from panelformula.numerics.kernels import bartlett_sum, newey_west_lags

COV_TYPES = ("unadjusted", "robust", "clustered", "driscoll-kraay", "nonparametric", "bootstrap")


@dataclass(frozen=True)
class CovarianceOptions:
    """The arguments of ``fit`` that concern inference."""

    cov_type: str
    small_sample: bool = True
    cluster: str | Sequence[str] | None = None
    bandwidth: int | None = None
    replications: int | None = None
    seed: int = 0
    n_jobs: int | None = None

    def checked(self, allowed: Sequence[str], model: str, panel: PanelData) -> CovarianceOptions:
        """Refuse what does not apply, and spell ``cluster`` as "entity", "time" or "both"."""
        if self.cov_type in COV_TYPES and self.cov_type not in allowed:
            raise PanelError(
                f"cov_type={self.cov_type!r} is not valid for {model}; use "
                f"{' or '.join(map(repr, allowed))}."
            )
        check_choice("cov_type", self.cov_type, allowed)
        check_flag("small_sample", self.small_sample)
        check_integer("seed", self.seed)
        owners = {
            "cluster": "clustered",
            "bandwidth": "driscoll-kraay",
            "replications": "bootstrap",
        }
        for option, owner in owners.items():
            if getattr(self, option) is not None and self.cov_type != owner:
                raise PanelError(f"{option}= goes with cov_type={owner!r}, not {self.cov_type!r}.")
        if self.bandwidth is not None:
            check_integer("bandwidth", self.bandwidth)
        if self.cluster is None:
            return self
        roles = {"entity": "entity", "time": "time", "both": "both"}
        roles |= {str(panel.entities.name): "entity", str(panel.time.labels.name): "time"}
        given = self.cluster if isinstance(self.cluster, list | tuple) else [self.cluster]
        chosen = {roles[check_choice("cluster", name, roles)] for name in given}
        return replace(self, cluster=chosen.pop() if len(chosen) == 1 else "both")


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix, and how it was found."""

    matrix: Floats
    options: CovarianceOptions
    label: str  # for the summary
    df: int | None = None  # of the t distribution; None for the normal
    notes: tuple[Note, ...] = ()


def estimate_covariance(
    estimate: Estimate, options: CovarianceOptions, estimator: Estimator, panel: PanelData
) -> Covariance:
    """Return the covariance that ``options`` names; the bootstrap refits on ``panel``."""
    if options.cov_type == "bootstrap":
        draws = bootstrap_params(
            estimator, panel, estimate.names, options.replications, options.seed, options.n_jobs
        )
        return bootstrap_covariance(draws, options, estimate.panel.n_entities)
    if estimate.mean_group and estimate.unit_params is not None:
        return mean_group_covariance(estimate.unit_params, options)
    return _ANALYTIC[options.cov_type](estimate, options)


def bootstrap_covariance(draws: Floats, options: CovarianceOptions, n_units: int) -> Covariance:
    """Return the covariance of (B, K) bootstrap draws, times N/(N − 1) in small samples."""
    _require_groups(n_units, "entities")
    deviations = draws - draws.mean(axis=0)
    matrix = deviations.T @ deviations / (len(draws) - 1)
    label = f"bootstrap of entities, {len(draws)} draws"
    return _scaled(matrix, options, label, n_units / (n_units - 1), n_units - 1)


def mean_group_covariance(unit_params: Floats, options: CovarianceOptions) -> Covariance:
    """Return Σ (β_i − β̄)(β_i − β̄)' / (N(N − 1)), Pesaran (2006)."""
    n_units = len(unit_params)
    _require_groups(n_units, "entities")
    deviations = (unit_params - unit_params.mean(axis=0)) / n_units
    factor = n_units / (n_units - 1)
    return _scaled(deviations.T @ deviations, options, "nonparametric", factor, n_units - 1)


def unit_influence(scores: Scores) -> Floats:
    """Return each unit's contribution to β̂ − β, (N, K)."""
    return np.einsum("knt,nt->nk", scores.regressors, scores.errors) @ scores.bread.T


def period_influence(scores: Scores) -> Floats:
    """Return each period's contribution to β̂ − β, (T, K)."""
    return np.einsum("knt,nt->tk", scores.regressors, scores.errors) @ scores.bread.T


def scores_at(estimate: Estimate, params: Floats) -> Scores:
    """Return a pooled least-squares fit's scores at other slopes, with its factors as given.

    The regressors are net of the factors but not the loadings, as in Kapetanios, Serlenga and
    Shin (2023, equations 19 and 20).
    """
    panel, parts = estimate.panel, estimate.components
    net = Effects.of(parts).remove([panel.y, *panel.x], panel, parts.factors).resid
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
    return fits.params[fits.identified].mean(axis=0)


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


def _cell_sum(scores: Scores) -> Floats:
    products = scores.regressors * scores.errors
    return scores.bread @ cross_products(products, products) @ scores.bread.T


def _robust(estimate: Estimate, options: CovarianceOptions) -> Covariance:
    factor = estimate.panel.nobs / estimate.df_resid
    label = "robust to heteroskedasticity"
    return _scaled(_cell_sum(_scores(estimate)), options, label, factor, estimate.df_resid)


def _clustered(estimate: Estimate, options: CovarianceOptions) -> Covariance:
    scores, cluster = _scores(estimate), options.cluster or "entity"
    sums = {}
    if cluster != "time":
        informative = estimate.panel.unit_counts > (estimate.components.entity is not None)
        sums["entities"] = unit_influence(scores)[informative]
    if cluster != "entity":
        sums["periods"] = period_influence(scores)
    for name, rows in sums.items():
        _require_groups(len(rows), name)
    matrix = np.sum([rows.T @ rows for rows in sums.values()], axis=0)
    notes: tuple[Note, ...] = ()
    if cluster == "both":
        matrix, notes = _made_semidefinite(matrix - _cell_sum(scores), matrix)
    groups = min(len(rows) for rows in sums.values())
    factor = _cluster_factor(estimate, groups, cluster != "time", cluster != "entity")
    label = f"clustered by {'entity and time' if cluster == 'both' else cluster}"
    return replace(_scaled(matrix, options, label, factor, groups - 1), notes=notes)


def _driscoll_kraay(estimate: Estimate, options: CovarianceOptions) -> Covariance:
    panel = estimate.panel
    _require_groups(panel.n_periods, "periods")
    lags = newey_west_lags(panel.n_periods) if options.bandwidth is None else options.bandwidth
    matrix = bartlett_sum(period_influence(_scores(estimate)), lags, panel.time.positions)
    factor = _cluster_factor(estimate, panel.n_periods, by_entity=True, by_time=True)
    return _scaled(matrix, options, f"Driscoll-Kraay, {lags} lags", factor, panel.n_periods - 1)


def _nonparametric(estimate: Estimate, options: CovarianceOptions) -> Covariance:
    """Use X_i'X_i(β_i − b) = X_i'(y_i − X_i b), which needs no inverse for each unit."""
    n_units = estimate.panel.n_entities
    _require_groups(n_units, "entities")
    rows = unit_influence(scores_at(estimate, nonparametric_centre(estimate)))
    return _scaled(rows.T @ rows, options, "nonparametric", n_units / (n_units - 1), n_units - 1)


_ANALYTIC: dict[str, Callable[[Estimate, CovarianceOptions], Covariance]] = {
    "unadjusted": _unadjusted,
    "robust": _robust,
    "clustered": _clustered,
    "driscoll-kraay": _driscoll_kraay,
    "nonparametric": _nonparametric,
}


def _cluster_factor(estimate: Estimate, groups: int, by_entity: bool, by_time: bool) -> float:
    """Return G/(G − 1) · (n − 1)/(n − K); parameters nested in the clusters count as one."""
    panel, parts = estimate.panel, estimate.components
    effects = Effects.of(parts)
    per_unit = effects.count_per_unit(panel, parts.factors)
    per_period = effects.time + estimate.n_factors
    nested = by_entity * per_unit * panel.n_entities + by_time * per_period * panel.n_periods
    counted = len(estimate.params) + max(estimate.n_absorbed - nested, 0) + (nested > 0)
    return groups / (groups - 1) * (panel.nobs - 1) / (panel.nobs - counted)


def _made_semidefinite(matrix: Floats, reference: Floats) -> tuple[Floats, tuple[Note, ...]]:
    """Zero the negative eigenvalues, after scaling away the units of measurement."""
    scale = np.sqrt(np.outer(np.diag(reference), np.diag(reference))) + 1e-300
    values, vectors = np.linalg.eigh(matrix / scale)
    if (values >= 0).all():
        return matrix, ()
    text = (
        "The two-way clustered covariance had negative eigenvalues, which are set to zero; "
        "cluster one way if there are few entities or periods."
    )
    return (vectors * np.maximum(values, 0)) @ vectors.T * scale, (Note(text, InferenceWarning),)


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
