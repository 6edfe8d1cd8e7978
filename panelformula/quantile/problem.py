"""A quantile regression on given factors or averages: its design, and its estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.data.repeats import find_repeats
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Components, Estimate, Note
from panelformula.estimators.factor_noise import FactorNoise
from panelformula.estimators.group_classes import with_centred_classes
from panelformula.estimators.least_squares import fit_mean_group, net_of_shared, with_shared, within
from panelformula.estimators.screening import centre, require_freedom, whiten
from panelformula.numerics.arrays import (
    Floats,
    Integers,
    combine,
    cross_products,
    inverse_root,
    unit_cross_products,
)
from panelformula.numerics.components import normalise_factors
from panelformula.numerics.projection import orthonormalise
from panelformula.quantile.block_design import BlockDesign
from panelformula.quantile.scores import quantile_scores, unit_covariances
from panelformula.quantile.solver import QuantileSolution


@dataclass(frozen=True, eq=False)
class Shocks:
    """What a first step hands on: the panel, with its factors or averages in ``common``."""

    panel: PanelData
    kind: Literal["none", "cce", "factors"] = "none"
    noise: FactorNoise | None = None
    joint: bool = False  # the factors minimise this quantile's own loss
    robust: bool = False  # they come from the robust likelihood
    converged: bool = True
    notes: tuple[Note, ...] = ()
    #: A quicker form of this first step, for resamples of which only the coefficients are wanted.
    again: Callable[[PanelData, Sequence[float]], list[Shocks]] | None = None


def effects_design(
    panel: PanelData, effects: Effects, x: Floats, factors: Floats | None = None
) -> BlockDesign:
    """Return the design of some regressors, the effects, and the factors or common series."""
    series = orthonormalise(effects.time_basis(panel, factors))[0]
    traits = orthonormalise(effects.without_groups().unit_basis(panel))[0]
    mask = None if panel.is_balanced else panel.mask
    own, groups = np.ascontiguousarray(series.T), effects.group_columns(panel)
    return BlockDesign(x, own, traits, mask, loss_weights(panel), groups)


def loss_weights(panel: PanelData) -> Floats | None:
    """Return the weights as a `BlockDesign` takes them."""
    return None if panel.weights is None else np.where(panel.mask, panel.cell_weights, 1)


class PooledProblem:
    """Common slopes. It is prepared once, and serves any number of quantiles."""

    def __init__(
        self, shocks: Shocks, effects: Effects, refined: bool = False, scored: bool = True
    ) -> None:
        net, self._refined, self._scored = within(shocks.panel, effects), refined, scored
        self.panel, self._shocks, self._effects = net.panel, shocks, effects
        self._notes, self._rank = shocks.notes + net.notes, net.projection.rank
        require_freedom(self.panel, self._rank + len(self.panel.terms))
        x, self._to_params = whiten(self.panel, net.x, overwrite=True)
        self._least_squares = cross_products(x, self.panel.weighted(net.y)[None])[:, 0]
        self.start = net.y  # ours alone, so the residuals can take its place
        self.start -= combine(x, self._least_squares)
        self.design = effects_design(self.panel, effects, x)

    def estimate(
        self, solution: QuantileSolution, tau: float, shrunk: Floats | None = None
    ) -> Estimate:
        """Read the coefficients off the fitted values; ``shrunk`` holds penalised effects."""
        panel, shocks, x = self.panel, self._shocks, self.design.x
        unfitted = (
            solution.resid if shrunk is None else solution.resid + shrunk[:, None] * panel.mask
        )
        missed = cross_products(x, panel.weighted(unfitted)[None])[:, 0]
        params = self._to_params @ (self._least_squares - missed)
        parts = self._components(params, unfitted)
        n_absorbed = self._rank
        if shrunk is not None:
            parts = replace(parts, entity=shrunk)
            n_absorbed += int(np.sum(np.abs(shrunk) > 1e-7 * np.abs(self.start).mean()))
        estimate = Estimate(
            panel=panel,
            names=panel.names,
            params=params,
            resid=solution.resid,
            components=parts,
            n_absorbed=n_absorbed,
            tau=tau,
            converged=solution.converged,
            notes=self._notes,
        )
        estimate = _with_shocks(estimate, shocks)
        if shrunk is not None or not self._scored:
            return estimate
        scores = quantile_scores(
            estimate, x, self._to_params, solution.signs, shocks.noise,
            joint=shocks.joint, refined=self._refined,
        )  # fmt: skip
        return replace(estimate, scores=scores)

    def _components(self, params: Floats, unfitted: Floats) -> Components:
        """Split what the regressors leave of the fitted values into the effects and loadings."""
        rest = combine(self.panel.x, -params)
        rest += self.panel.y
        rest -= unfitted
        return self._effects.fitted(self.panel, self._effects.remove([rest], self.panel))


class UnitProblem:
    """A regression for each unit. The ``given`` time and group effects are taken as known."""

    def __init__(self, shocks: Shocks, effects: Effects, given: Components | None = None) -> None:
        self._shocks, self._effects = shocks, replace(effects, time=False, groups=())
        self._given = given
        least_squares = fit_mean_group(net_of_shared(shocks.panel, given), self._effects)
        self.panel, self.start = least_squares.panel, least_squares.resid
        self._notes = shocks.notes + least_squares.notes

        panel = self.panel
        x = centre(panel, self._effects.remove(panel.x, panel).resid, by_unit=True)[0]
        root, _ = inverse_root(unit_cross_products(x, x))
        own = effects_design(panel, self._effects, x).own
        if len(x):
            series = np.broadcast_to(own, (panel.n_entities, *own.shape))
            own = np.concatenate([root.swapaxes(1, 2) @ x.swapaxes(0, 1), series], axis=1)
        self.design = BlockDesign.by_unit(own, panel.mask, loss_weights(panel))

    def estimate(
        self, solution: QuantileSolution, tau: float, shrunk: Floats | None = None
    ) -> Estimate:
        """Read each unit's coefficients off its fitted values, and average them."""
        panel = self.panel
        exact = fit_mean_group(replace(panel, y=panel.y - solution.resid), self._effects)
        estimate = replace(
            exact,
            panel=panel,
            resid=solution.resid,
            unit_cov=unit_covariances(panel, solution.resid, self._effects, tau),
            tau=tau,
            converged=solution.converged,
            notes=self._notes,
        )
        if self._given is not None:
            estimate = with_shared(estimate, self._shocks.panel, self._given)
            shared = [panel.n_periods] * (self._given.time is not None)
            shared += [panel.groups[n].count(panel.mask) for n in Effects.of(self._given).groups]
            estimate = replace(estimate, n_absorbed=exact.n_absorbed + sum(shared) - len(shared))
        return _with_shocks(estimate, self._shocks)


def without_repeats(
    problem: PooledProblem | UnitProblem,
) -> tuple[Floats, BlockDesign, Integers | slice]:
    """Let one unit stand for all its copies; return the start, the design and each unit's row."""
    if problem.design.groups or (repeats := find_repeats(problem.panel)) is None:
        return problem.start, problem.design, slice(None)
    first, rows = repeats
    start, design = problem.start[first], problem.design.of_units(first)
    weights = design.weighted(np.bincount(rows)[:, None] * np.ones(start.shape))
    return start, replace(design, x=np.ascontiguousarray(design.x), weights=weights), rows


def _with_shocks(estimate: Estimate, shocks: Shocks) -> Estimate:
    """Record the first step; estimated factors are parameters, not data of the panel."""
    converged = estimate.converged and shocks.converged
    estimate = replace(
        estimate, shocks=shocks.kind, robust_factors=shocks.robust, converged=converged
    )
    if shocks.kind != "factors":
        return estimate
    panel, parts = replace(estimate.panel, common=None), estimate.components
    assert parts.factors is not None
    n_own = Effects.of(parts).count_per_unit(panel, parts.factors)
    n_absorbed = estimate.n_absorbed + parts.factors.shape[1] * (panel.n_periods - n_own)
    require_freedom(panel, n_absorbed + len(estimate.params))
    if not estimate.mean_group:
        parts = with_centred_classes(panel, parts)
    parts = parts.with_centred_loadings()
    if shocks.joint and parts.factors is not None and parts.loadings is not None:
        factors, loadings = normalise_factors(parts.factors, parts.loadings)
        parts = replace(parts, factors=factors, loadings=loadings)
    return replace(estimate, panel=panel, components=parts, n_absorbed=n_absorbed)
