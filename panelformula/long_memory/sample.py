"""The options and the sample of a long-memory model, with each unit on its own clock."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import DataWarning, EstimationError, list_some
from panelformula.estimators.estimate import Note
from panelformula.estimators.screening import drop_thin, screen_terms
from panelformula.long_memory.arfima import filter_units, first_differences, is_first_difference
from panelformula.long_memory.shared_paths import ROUNDING, average_path, find_shared_paths
from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.numerics.interval_search import MAX_ITER, Bounds
from panelformula.numerics.unit_regressions import UnitRegressions, regress_units, squares

WIDEST_BOUNDS = (-1, 3)
_SPARE = 3  # observations that a unit needs beyond its own parameters
_NO_SLOPES = "in units whose own slopes are not identified"


@dataclass(frozen=True, kw_only=True)
class MemoryOptions:
    """The checked arguments of `LongMemory`."""

    method: str
    ar: int
    n_factors: int
    bounds: Bounds
    ar_bound: float
    prewhiten: float
    gls: bool
    system: bool
    newton: bool
    common_memory: bool
    endogenous: bool
    trend: bool
    mean_group: bool
    max_iter: int = MAX_ITER
    initial_shock: bool = False  # "css" integrates out each unit's first shock
    factor_method: str = "least-squares"  # or "robust"
    robust_errors: bool = False  # standard errors allow for changing volatility and for leverage

    @property
    def dynamic_names(self) -> tuple[str, ...]:
        """The names of θ = (δ, ξ')'."""
        return ("memory", *(f"ar{lag + 1}" for lag in range(self.ar)))

    def unit_parameters(self, n_regressors: int) -> int:
        """Count the parameters of the largest regression that a unit has to itself."""
        proxies = max(self.n_factors, n_regressors + 1) if self.n_factors else 0
        lags = self.ar * (2 * n_regressors + 2) + n_regressors if self.system else self.ar
        return 2 + self.trend + proxies + n_regressors + lags


@dataclass(frozen=True, eq=False)
class MemorySample:
    """A panel without gaps. The truncated filter starts where a unit does, so that is t = 0."""

    panel: PanelData
    mask: Booleans  # (N, L), true for the first T_i places
    observed: pd.DataFrame  # (T, m): the paths that the units' regressors share, in levels
    averages: pd.DataFrame  # (T, K + 1): cumulated average differences; no columns without factors
    trend: bool
    source: PanelData  # ``panel`` before any regressor was set aside
    is_exposure: Booleans  # flags the terms of ``source`` whose effects are estimated afterwards
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(
        cls, panel: PanelData, trend: bool, observed: pd.DataFrame | None = None
    ) -> MemorySample:
        """Return a sample with no averages, in which every regressor is an ordinary one."""
        nothing = pd.DataFrame(index=panel.time.labels)
        mask = np.arange(panel.unit_counts.max()) < panel.unit_counts[:, None]
        observed, flags = nothing if observed is None else observed, np.zeros(len(panel.x), bool)
        return cls(panel, mask, observed, nothing, trend, panel, flags)

    @property
    def lengths(self) -> Integers:
        """Each unit's number of observations."""
        return self.panel.unit_counts

    def from_calendar(self, values: Floats) -> Floats:
        """Move (..., N, T) values to the units' clocks, less each unit's first value."""
        if self.panel.is_balanced:
            return values - values[..., :1]
        own = np.zeros((*values.shape[:-2], *self.mask.shape))
        own[..., self.mask] = values[..., self.panel.mask]
        return (own - own[..., :1]) * self.mask

    def to_calendar(self, own: Floats) -> Floats:
        """Move (..., N, L) values back to the panel's grid."""
        if self.panel.is_balanced:
            return own
        grid = np.zeros((*own.shape[:-2], *self.panel.mask.shape))
        grid[..., self.panel.mask] = own[..., self.mask]
        return grid

    @cached_property
    def variables(self) -> Floats:
        """The response and the regressors, (K + 1, N, L)."""
        stacked = np.concatenate([self.panel.y[None], self.panel.x])
        if not self.panel.is_balanced:
            return self.from_calendar(stacked)
        stacked -= stacked[..., :1].copy()
        return stacked

    @cached_property
    def changes(self) -> Floats:
        """The first differences of `variables`."""
        return self.differences(self.variables)

    @cached_property
    def net_changes(self) -> UnitRegressions:
        """The regressions of `changes` on those of the averages and the other common series."""
        return regress_units(self.changes, self.differences(self.basis(self.averages.to_numpy())))

    def common(self, proxies: Floats) -> Floats:
        """Return the (T, m) series with unit coefficients: trend, observed series, proxies."""
        trend = [self.panel.time.positions[:, None]] if self.trend else []
        return np.hstack([*trend, self.observed.to_numpy(dtype=float), proxies])

    def basis(self, proxies: Floats, *, constant: bool = False) -> Floats:
        """Return `common` on the units' clocks as (m, N, L), after a constant if asked.

        The units of a balanced panel share one clock, so its basis is (m, 1, L).
        """
        series, mask = self.common(proxies).T[:, None], self.mask[:1]
        if not self.panel.is_balanced:
            series, mask = np.broadcast_to(series, (len(series), *self.panel.mask.shape)), self.mask
        own = self.from_calendar(series)
        return np.concatenate([mask[None], own]) if constant else own

    def differences(self, levels: Floats) -> Floats:
        """Return the first differences of (..., N, L) series that are zero before they start."""
        changes = first_differences(levels)
        return changes if self.panel.is_balanced else changes * self.mask

    def regress_whitened(self, values: Floats, weights: Floats, proxies: Floats) -> UnitRegressions:
        """Regress (J, N, L) values on a constant and `common`, after filtering both sides."""
        basis = filter_units(self.basis(proxies, constant=True), weights, self.mask)
        return regress_units(filter_units(values, weights, self.mask), basis)

    def defactored(self, weights: Floats, proxies: Floats | None = None) -> tuple[Floats, Integers]:
        """Filter the variables, project off the averages or other proxies, and count the rest."""
        if proxies is None and is_first_difference(weights):
            fit = self.net_changes
        else:
            proxies = self.averages.to_numpy() if proxies is None else proxies
            basis = filter_units(self.basis(proxies), weights, self.mask)
            fit = regress_units(filter_units(self.variables, weights, self.mask), basis)
        return fit.resid, self.lengths - 1 - fit.rank


def default_bounds(method: str, prewhiten: float) -> Bounds:
    """Return the memories that a method searches; the upper end rises with the prewhitening."""
    low, high = (-0.25, 1.75) if method == "reml" else (0.0, 1.5)
    return low, min(high + max(prewhiten - 1, 0), WIDEST_BOUNDS[1])


def prepare_sample(panel: PanelData, options: MemoryOptions) -> MemorySample:
    """Set the common regressors aside, and leave out the units and terms that cannot be used."""
    panel = panel.without_intercept()
    panel.require_no_gaps("A long-memory model")
    left_out: tuple[Note, ...] = ()
    while True:
        panel = drop_thin(panel, options.unit_parameters(len(panel.terms)) + _SPARE)
        if panel.n_entities <= options.n_factors:
            raise EstimationError(
                f"{options.n_factors} factor(s) need more than {options.n_factors} unit(s), but "
                f"the sample has {panel.n_entities}. Lower n_factors; 0 removes no common shock."
            )
        sample, failures = _screen(_with_common_series(panel, options), options)
        if not failures:
            return replace(sample, notes=left_out + sample.notes) if left_out else sample
        reason, failed = failures[0]
        if reason == _NO_SLOPES:
            text = (
                f"{failed.sum()} of {panel.n_entities} units are left out, since their own slopes "
                f"are not identified: {list_some(panel.entities[failed])}. To keep them, fit "
                "without mean_group() or system=True."
            )
            left_out += (Note(text, DataWarning),)
        panel = panel.keep(~failed[:, None], reason)


def _with_common_series(panel: PanelData, options: MemoryOptions) -> MemorySample:
    """Set aside the regressors that follow one path in all units, and average the others."""
    sample = MemorySample.of(panel, options.trend)
    if not options.n_factors:
        return sample
    shared = find_shared_paths(panel, trend=options.trend)
    notes = shared.notes
    if common := [name for name in shared.series if name in panel.names]:
        text = (
            f"{list_some(common)}: common to all units, so each unit has its own coefficient; see "
            ".loadings and .loadings_bse. The unobserved factors are taken to be unrelated to it."
        )
        notes += (Note(text),)
    panel = panel.keep_terms(~(shared.is_common | shared.is_exposure))
    sample = replace(
        sample, panel=panel, observed=shared.series, is_exposure=shared.is_exposure, notes=notes
    )
    known = sample.common(np.empty((panel.n_periods, 0)))
    pairs = zip((panel.response.name, *panel.names), (panel.y, *panel.x), strict=True)
    averages = {f"mean({name})": average_path(panel, grid, known) for name, grid in pairs}
    return replace(sample, averages=pd.DataFrame(averages, panel.time.labels))


def _screen(
    sample: MemorySample, options: MemoryOptions
) -> tuple[MemorySample, list[tuple[str, Booleans]]]:
    """Drop the terms that are not identified, and flag the units that are not, by reason."""
    net, floor = sample.net_changes.resid, ROUNDING * squares(sample.changes)
    if not (is_left := squares(net) > floor).all():
        net = net * is_left[..., None]
    kept, notes = screen_terms(sample.panel, net[1:])
    fit = regress_units(net[:1], net[1:] if kept.all() else net[1:][kept])
    exact = squares(fit.resid[0]) <= floor[0]
    if exact.all():
        raise EstimationError(
            "The effects, regressors and cross-section averages fit the response exactly, so "
            "it has no residual whose memory could be estimated. Use a smaller model."
        )
    failures = {"in units with constant residuals": exact}
    if options.mean_group or options.system:
        failures[_NO_SLOPES] = fit.rank < kept.sum()
    if notes or not kept.all():  # a new sample would compute its variables again
        sample = replace(sample, panel=sample.panel.keep_terms(kept), notes=sample.notes + notes)
    return sample, [(reason, units) for reason, units in failures.items() if units.any()]
