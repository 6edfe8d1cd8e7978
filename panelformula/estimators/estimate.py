"""What an estimator returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from panelformula.data.groups import Grouping
from panelformula.data.panel import PanelData
from panelformula.errors import PanelWarning
from panelformula.numerics.arrays import (
    Floats,
    Integers,
    combine,
    cross_products,
    inverse_root,
    recombine,
)


@dataclass(frozen=True)
class Note:
    """A line for the summary. With a category, ``fit`` also raises it as a warning.

    Estimators return notes and never warn themselves, so refits on resamples stay quiet.
    """

    text: str
    category: type[PanelWarning] | None = None


@dataclass(frozen=True, eq=False)
class GroupEffects:
    """The effects of some of a panel's groups, under an arbitrary normalisation."""

    names: tuple[str, ...]
    coefs: Floats  # (M, L): one grouping after another, for the response and M − 1 regressors
    #: In a mean group, what each unit takes of those M: one, then minus its slopes.
    loadings: Floats | None = None

    def at(self, groups: Mapping[str, Grouping], units: Integers) -> Floats:
        """Add up the effects in the cells that the codes and ``units`` describe; NaN at −1."""
        total, start = np.zeros(1), 0
        for group in (groups[name] for name in self.names):
            values = self.coefs[:, start : (start := start + len(group.labels))].T[group.codes]
            values = (
                values.sum(-1) if self.loadings is None else np.vecdot(values, self.loadings[units])
            )
            slope = 1 if group.slope is None else group.slope
            total = total + np.where(group.codes < 0, np.nan, values * slope)
        return total

    def plus(self, change: GroupEffects) -> GroupEffects:
        """Add the effects of a pooled fit on the same groups."""
        return replace(self, coefs=np.vstack([self.coefs[:1] + change.coefs, self.coefs[1:]]))


@dataclass(frozen=True, eq=False)
class Components:
    """The part of the fit that is not x'β: α_i + δ_i·t + ξ_t + λ_i'f_t."""

    entity: Floats | None = None  # (N,)
    trend: Floats | None = None  # (N,), per step of ``time.positions``
    time: Floats | None = None  # (T,)
    factors: Floats | None = None  # (T, r): estimated factors, or ``panel.common``
    loadings: Floats | None = None  # (N, r)
    curves: Floats | None = None  # (N, d − 1): with trends of degree d, on t², t³, ...
    groups: GroupEffects | None = None

    def trends(self, positions: Integers, units: Integers) -> Floats:
        """Return the polynomial trends of some units, at positions on the time axis."""
        assert self.trend is not None
        total = self.trend[units] * positions
        for power, coefs in enumerate([] if self.curves is None else self.curves.T, start=2):
            total += coefs[units] * positions.astype(float) ** power
        return total

    def with_centred_loadings(self) -> Components:
        """Beside time effects, make the loadings average zero."""
        if self.time is None or self.factors is None or self.loadings is None:
            return self
        mean = self.loadings.mean(axis=0)
        return replace(self, time=self.time + self.factors @ mean, loadings=self.loadings - mean)

    def total(self, panel: PanelData) -> Floats:
        """Add up the components on the (N, T) grid, in empty cells too."""
        total, units = np.zeros(panel.mask.shape), panel.units
        if self.entity is not None:
            total += self.entity[units]
        if self.trend is not None:
            total += self.trends(panel.time.positions[panel.periods], units)
        if self.groups is not None:
            total += np.nan_to_num(self.groups.at(panel.groups, units))
        if self.time is not None:
            total += self.time[panel.periods]
        if self.factors is not None and self.loadings is not None:
            total += self.loadings @ self.factors.T
        return total


@dataclass(frozen=True, eq=False)
class Scores:
    """The estimate's linear expansion: β̂ − β ≈ bread · Σ_it regressors_it · errors_it.

    With the user's weights, the regressors and the errors are both `PanelData.scaled`.
    """

    regressors: Floats  # (K, N, T), net of everything else that was estimated
    errors: Floats  # (N, T): residuals, or τ − 1(u < 0); zero outside the sample
    bread: Floats  # (K, K)
    #: Each cell's weight in the matrix that ``bread`` inverts, such as a quantile's density.
    weights: Floats | None = None
    #: If ``regressors`` holds whole influence terms: the plain scores, which show the leverage.
    design: Scores | None = None

    def influence(self) -> Floats:
        """Return each cell's contribution to β̂ − β, (K, N, T)."""
        return np.tensordot(self.bread, self.regressors, axes=1) * self.errors

    def whitened(self) -> tuple[Floats, Floats, Floats]:
        """Return orthonormal weighted regressors, and R and A such that ``bread`` is AR'."""
        x = self.regressors if self.weights is None else self.regressors * np.sqrt(self.weights)
        gram = cross_products(x, x)
        root, _ = inverse_root(gram)
        x = recombine(root.T, x, overwrite=x is not self.regressors)
        return x, root, self.bread @ gram @ root


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A fitted model. Families with more to keep subclass it."""

    panel: PanelData  # the sample and regressors that were used
    names: tuple[str, ...]  # of ``params``; the panel's terms come first
    params: Floats
    resid: Floats  # (N, T), net of all components, zero outside the sample
    components: Components = field(default_factory=Components)
    n_absorbed: int = 0  # parameters estimated besides ``params``
    scores: Scores | None = None
    unit_params: Floats | None = None  # (N, K), each unit's own estimates
    unit_cov: Floats | None = None  # (N, K, K)
    mean_group: bool = False  # ``params`` averages ``unit_params``, which give ``resid``
    shocks: Literal["none", "cce", "factors"] = "none"
    robust_factors: bool = False  # they come from the robust likelihood, not least squares
    tau: float | None = None  # the quantile, or None for the mean
    converged: bool = True
    notes: tuple[Note, ...] = ()

    @property
    def refit_panel(self) -> PanelData:
        """The sample with all that a refit needs, which may be more than the regressors."""
        return self.panel

    @property
    def df_resid(self) -> int:
        """Observations less estimated parameters."""
        return self.panel.nobs - len(self.params) - self.n_absorbed

    @property
    def n_factors(self) -> int:
        """The number of estimated factors."""
        factors = self.components.factors
        return factors.shape[1] if self.shocks == "factors" and factors is not None else 0

    @property
    def slopes(self) -> Floats:
        """The coefficients on the panel's terms: (N, K) for a mean group, else (K,)."""
        own = self.unit_params if self.mean_group and self.unit_params is not None else self.params
        return own[..., : len(self.panel.terms)]

    def linear_part(self) -> Floats:
        """Return x'β on the (N, T) grid."""
        return combine(self.panel.x, self.slopes)


#: Any estimator with its options bound; the jackknife and the bootstrap call it on resamples.
Estimator: TypeAlias = Callable[[PanelData], Estimate]
