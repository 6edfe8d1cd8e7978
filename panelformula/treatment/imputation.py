"""From a sample and a method to counterfactuals, and to the refits that measure their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from panelformula.errors import EstimationError, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.numerics.projection import orthonormalise, unit_grams
from panelformula.treatment.averages import AverageImputer
from panelformula.treatment.completion import NuclearImputer
from panelformula.treatment.least_squares import FactorImputer
from panelformula.treatment.net_panel import CommonParts, Netting, donor_panel, remove_effects
from panelformula.treatment.sample import TreatedSample, require_linked_periods, usable_part

Imputer: TypeAlias = FactorImputer | NuclearImputer | AverageImputer

#: Up to this many donors, each is left out of a refit of its own.
MOST_REFITS = 60
#: More donors are left out in this many groups, for placebos and for a grouped jackknife.
PLACEBO_FOLDS, _JACKKNIFE_FOLDS = 10, 40
#: A unit that sees less of some factor than this, in its untreated periods, has no loading on it.
_LEAST_EXPOSURE = 1e-9


@dataclass(frozen=True)
class ImputationPlan:
    """All that decides the counterfactuals of a sample."""

    imputer: Imputer
    effects: Effects
    donors: str
    average: str  # over treated "cells" or "units"
    max_iter: int

    def own_count(self, sample: TreatedSample) -> int:
        """Return how many unpenalised coefficients each unit has of its own."""
        count = self.effects.count_per_unit(sample.panel)
        if isinstance(self.imputer, AverageImputer):
            return count + 1 + len(sample.panel.without_intercept().terms)
        return count + getattr(self.imputer, "n_factors", 0)

    def least_periods(self, sample: TreatedSample) -> int:
        """Return the untreated periods that a unit needs; with factors, one is to spare."""
        count = self.own_count(sample)
        return max(1, count + (count > self.effects.count_per_unit(sample.panel)))

    def usable(self, sample: TreatedSample) -> tuple[TreatedSample, tuple[Note, ...]]:
        """Return the part of a sample that identifies its counterfactuals."""
        if isinstance(self.imputer, FactorImputer):
            count = self.imputer.n_factors
            per_period = self.effects.time + count + (count > 0)
        else:
            per_period = 1
        sample, notes = usable_part(sample, self.donors, self.least_periods(sample), per_period)
        if per_period and self.own_count(sample):
            require_linked_periods(sample, self.donors)
        return sample, notes


@dataclass(frozen=True, eq=False)
class Refits:
    """Fits that each leave out a fold of the donors."""

    parts: CommonParts  # the last fit leaves out nothing
    folds: Integers  # (N,): the fit that has not seen each unit


@dataclass(frozen=True, eq=False)
class Imputation:
    """A converged fit of the untreated cells."""

    sample: TreatedSample
    plan: ImputationPlan
    netting: Netting
    common: CommonParts
    notes: tuple[Note, ...]
    #: After matrix completion: each treated cell's gap less the one from least squares, (N, T).
    shrinkage_bias: Floats | None = None

    @property
    def is_donor(self) -> Booleans:
        """Flags the units that the common parts were fitted to."""
        return self.sample.is_donor(self.plan.donors)

    @cached_property
    def gaps(self) -> Floats:
        """The response less its counterfactual, (N, T); zero outside the sample."""
        return self.common.gaps(self.netting.net)[0] * self.netting.scale * self.sample.panel.mask

    @property
    def att_weights(self) -> Floats:
        """Each cell's share in the average effect on the treated, (N, T)."""
        weights = self.sample.weights * self.sample.treated
        if self.plan.average == "units":
            weights /= np.maximum(self.sample.treated.sum(axis=1, keepdims=True), 1)
        return weights / weights.sum()

    @property
    def att(self) -> float:
        """The average effect on the treated."""
        return float(np.vdot(self.att_weights, self.gaps))

    @property
    def is_linearised(self) -> bool:
        """Whether the jackknife takes Newton steps in place of refits."""
        is_smooth = not isinstance(self.plan.imputer, NuclearImputer)
        return is_smooth and self.is_donor.sum() > MOST_REFITS

    @cached_property
    def changes(self) -> CommonParts:
        """How the common parts move as each donor is left out, to first order."""
        assert not isinstance(self.plan.imputer, NuclearImputer)
        return self.plan.imputer.changes(self.netting.net.take(self.is_donor), self.common)

    @cached_property
    def refits(self) -> Refits:
        """The fits without each donor, or without each group of them if they are many."""
        if self.is_donor.sum() <= MOST_REFITS:
            return self.refit(MOST_REFITS)
        return self.refit(PLACEBO_FOLDS if self.is_linearised else _JACKKNIFE_FOLDS)

    def refit(self, most_folds: int) -> Refits:
        """Deal the donors into folds, the never-treated first, and leave out each fold."""
        order = self.order[self.is_donor[self.order]]
        order = order[np.argsort(~self.sample.never_treated[order], kind="stable")]
        count = min(most_folds, len(order))
        folds = np.full(len(self.is_donor), count)
        folds[order] = np.arange(len(order)) % count
        kept = 1.0 * (folds[self.is_donor] != np.arange(count + 1)[:, None])
        donors = self.netting.net.take(self.is_donor)
        return Refits(self.plan.imputer.refit(donors, self.common, kept), folds)

    @cached_property
    def order(self) -> Integers:
        """The units in an order that their labels do not affect, nor the treatment's effects."""
        panel, untreated = self.sample.panel, self.sample.untreated
        return donor_panel(panel, untreated).canonical_order()


def impute(sample: TreatedSample, plan: ImputationPlan) -> Imputation:
    """Fit the untreated cells, and refuse a fit that has not converged or is not identified."""
    return impute_usable(*plan.usable(sample), plan)


def impute_usable(
    sample: TreatedSample, notes: tuple[Note, ...], plan: ImputationPlan
) -> Imputation:
    """Do the work of `impute`, on a sample that needs no screening."""
    is_donor = sample.is_donor(plan.donors)
    if is_donor.sum() < 2:
        raise EstimationError(f"The fit needs two {plan.donors} units, but has {is_donor.sum()}.")
    netting = remove_effects(sample, plan.effects, is_donor)
    donors = donor_panel(netting.panel, sample.untreated & is_donor[:, None])
    common = plan.imputer.fit(netting.net.take(is_donor), donors, plan.effects, plan.max_iter)
    if not common.converged[0]:
        raise EstimationError(
            "The fit to the untreated cells did not converge, so no effect is reported. With too "
            "many factors, least squares often has no minimum and the counterfactuals grow "
            'without limit. Use fewer factors beside fe(entity, time), or factors("auto", '
            'method="nuclear"), or raise max_iter.'
        )
    sample = replace(sample, panel=netting.panel)
    if not common.penalty:
        _require_exposure(sample, common.basis[0])
    return Imputation(sample, plan, netting, common, notes + netting.notes)


def _require_exposure(sample: TreatedSample, basis: Floats) -> None:
    """Refuse treated units whose untreated periods do not identify their own coefficients."""
    rows = sample.treated_units
    grams = unit_grams(1.0 * sample.untreated[rows], orthonormalise(basis)[0])
    blind = np.linalg.eigvalsh(grams).min(axis=1, initial=1) < _LEAST_EXPOSURE
    if blind.any():
        raise EstimationError(
            f"A factor or average does not move in the untreated periods of "
            f"{list_some(sample.panel.entities[rows[blind]])}, so their counterfactuals are not "
            "identified. Use fewer factors or terms, or leave these units out."
        )
