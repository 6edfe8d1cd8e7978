"""The search for factors that minimise the check loss (Chen, Dolado and Gonzalo 2021)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.estimators.factor_identification import (
    check_factor_count,
    extrapolation_notes,
    wild_units,
)
from panelformula.estimators.factor_search import FactorProblem
from panelformula.estimators.factor_strength import ROBUST_REMEDY, FactorStrength
from panelformula.estimators.least_squares import Within, within
from panelformula.estimators.robust_factors import RobustProblem
from panelformula.estimators.screening import whiten
from panelformula.numerics.arrays import combine, cross_products
from panelformula.numerics.components import normalise_factors, principal_components
from panelformula.numerics.projection import orthonormalise
from panelformula.quantile.alternation import Alternation, FactorState
from panelformula.quantile.problem import loss_weights

_LOSS_TOLERANCE = 1e-4
_TRIAL_ROUNDS = 2
_START_ITERATIONS = 20


class QuantileFactorSearch:
    """One panel's quantile factor problem, for any quantile and number of factors."""

    def __init__(self, panel: PanelData, effects: Effects, reserve: int, max_iter: int) -> None:
        check_factor_count(panel, effects, reserve)
        self.net: Within = within(panel, effects, reserve)
        panel, self._effects, self._max_iter = self.net.panel, effects, max_iter
        self._series, self._traits = effects.time_basis(panel), effects.unit_basis(panel)
        x = whiten(panel, self.net.x)[0]
        self._resid = self.net.y - combine(
            x, cross_products(x, panel.weighted(self.net.y)[None])[:, 0]
        )
        self._mean = FactorProblem(self.net, effects)
        self._guesses: dict[int, list[FactorState]] = {}
        self._large, extreme = np.quantile(np.abs(self._resid[panel.mask]), [0.9, 0.98])
        self._alternation = Alternation(
            x, panel.mask, self._series, self._traits, extreme, loss_weights(panel)
        )

    def solve(self, tau: float, count: int, precise: bool = True) -> FactorState:
        """Try each start for a few rounds, and follow the best to its end."""
        panel, tolerance = self.net.panel, _LOSS_TOLERANCE
        if precise and panel.terms:
            # Moving a slope by its standard error changes the loss by about one part in NT.
            tolerance = min(tolerance, 0.2 / panel.nobs)
        trial = min(_TRIAL_ROUNDS, self._max_iter)
        states = [
            self._alternation.run(start, tau, tolerance, trial) for start in self._starts(count)
        ]
        # A factor spent on one huge outlier can lower the full loss more than a true factor does.
        best = min(states, key=lambda state: (self._is_wild(state), state.trimmed_loss))
        best = self._alternation.run(best, tau, tolerance, self._max_iter - trial)
        series, traits = orthonormalise(self._series)[0], orthonormalise(self._traits)[0]
        factors, loadings = normalise_factors(
            best.factors - series @ (series.T @ best.factors),
            best.loadings - traits @ (traits.T @ best.loadings),
        )
        return replace(best, factors=factors, loadings=loadings)

    def describe(self, state: FactorState, tau: float) -> tuple[Note, ...]:
        """Name the units that carry a factor alone, or whose loadings are barely identified."""
        panel, common = self.net.panel, state.loadings @ state.factors.T
        strength = FactorStrength.measure(
            common + state.resid, panel.mask, self._series, state.factors, scaled=False
        )
        notes = strength.notes(panel.entities, ROBUST_REMEDY) + extrapolation_notes(panel, common)
        return tuple(Note(f"At τ = {tau:g}, {note.text}") for note in notes)

    def _is_wild(self, state: FactorState) -> bool:
        return bool(wild_units(self.net.panel, state.loadings @ state.factors.T).any())

    def _starts(self, count: int) -> list[FactorState]:
        """Return the mean's factors; those with a volatility; and components without outliers."""
        if count not in self._guesses:
            panel, resid = self.net.panel, self._resid
            most, fewer = (self._mean.solve(r, _START_ITERATIONS) for r in (count, count - 1))
            rest = panel.y - combine(panel.x, fewer.params)
            rest = self._effects.remove([rest], panel, fewer.factors).resid[0]
            guesses = [
                most.factors,
                np.column_stack([fewer.factors, panel.period_means(np.abs(rest))]),
                principal_components(resid.clip(-self._large, self._large), count)[0],
            ]
            if not panel.is_balanced:
                robust = RobustProblem(self.net, self._effects).solve(count, rough=True)[0]
                guesses.append(robust.factors)
            loadings = np.zeros((panel.n_entities, count))
            self._guesses[count] = [FactorState(resid, factors, loadings) for factors in guesses]
        return self._guesses[count]
