"""Choose the number of factors, or the shrinkage, by cross-validation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelformula.errors import EstimationError, InferenceWarning
from panelformula.estimators.estimate import Note
from panelformula.numerics.arrays import blocks
from panelformula.treatment.completion import NuclearImputer
from panelformula.treatment.imputation import PLACEBO_FOLDS, Imputation, ImputationPlan, impute
from panelformula.treatment.least_squares import FactorImputer
from panelformula.treatment.net_panel import solve_damped
from panelformula.treatment.placebos import placebo_errors, placebo_units, spaced
from panelformula.treatment.sample import TreatedSample

CRITERIA = ("placebo", "leave-one-out")
#: The upper part of the grid of R's fect, as shares of the penalty that leaves no factor.
SHRINKAGES = tuple(10 ** (-3 * step / 8) for step in range(6))
_MOST_FACTORS = 5
_MOST_UNITS = 100


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The chosen fit, and each candidate's prediction error and effect."""

    fit: Imputation
    table: pd.DataFrame | None  # None if there was nothing to choose
    notes: tuple[Note, ...]


def choose_factor_count(
    sample: TreatedSample, plan: ImputationPlan, criterion: str, max_factors: int | None
) -> CrossValidation:
    """Choose among 0 to ``max_factors``: by default five, or what the typical unit can bear."""
    if max_factors is None:
        periods = np.median(sample.untreated[sample.treated_units].sum(axis=1))
        spare = periods - plan.effects.count_per_unit(sample.panel)
        donors = np.median(sample.untreated[sample.is_donor(plan.donors)].sum(axis=0))
        max_factors = max(1, int(min(_MOST_FACTORS, spare // 2, donors // 3)))
    index = pd.RangeIndex(max_factors + 1, name="n_factors")
    plans = [replace(plan, imputer=FactorImputer(count)) for count in index]
    return _cross_validate(sample, plans, index, criterion)


def choose_shrinkage(sample: TreatedSample, plan: ImputationPlan) -> CrossValidation:
    """Choose matrix completion's penalty among the `SHRINKAGES`."""
    plans = [replace(plan, imputer=NuclearImputer(share)) for share in SHRINKAGES]
    return _cross_validate(sample, plans, pd.Index(SHRINKAGES, name="shrinkage"), CRITERIA[0])


def with_shrinkage_bias(fit: Imputation, donors: str) -> Imputation:
    """Measure matrix completion's bias against least squares, with cross-validated factors.

    The nuclear norm pulls the counterfactual towards that of effects alone, however small the
    penalty. Least squares is noisier, but has no such pull.
    """
    plan = replace(fit.plan, imputer=FactorImputer(), donors=donors)
    try:
        rival = choose_factor_count(fit.sample, plan, CRITERIA[0], None).fit
    except EstimationError as error:
        text = f"The standard errors cannot allow for the bias of the shrinkage. {error}"
        return replace(fit, notes=(*fit.notes, Note(text, InferenceWarning)))
    grid, bias = fit.sample.grid_of(rival.sample.panel), np.zeros_like(fit.gaps)
    bias[grid] = (fit.gaps[grid] - rival.gaps) * rival.sample.treated
    text = (
        "Matrix completion shrinks the counterfactual towards that of effects alone. Least "
        f'squares, factors("auto"), gives an ATT of {rival.att:.4g}; the standard errors count '
        "the difference as bias."
    )
    return replace(fit, shrinkage_bias=bias, notes=(*fit.notes, Note(text)))


def _cross_validate(
    sample: TreatedSample, plans: list[ImputationPlan], index: pd.Index, criterion: str
) -> CrossValidation:
    """Score every plan on the cells that the last and largest can use."""
    shared, least = plans[-1].usable(sample)[0], plans[-1].least_periods(sample)
    fits: dict[int, Imputation] = {}
    table = pd.DataFrame(np.nan, index=index, columns=["mspe", "ATT"])
    notes: tuple[Note, ...] = ()
    for place, plan in enumerate(plans):
        try:
            scored = impute(shared, plan)
            fits[place] = scored if shared is sample else impute(sample, plan)
        except EstimationError:
            if not fits:
                raise
            text = (
                f"The fit with {index.name} = {index[place]:.3g} does not converge or is not "
                "identified, so the search ended there."
            )
            notes = (Note(text),)
            break
        error = _placebo_error(scored, least) if criterion == "placebo" else _own_error(scored)
        table.iloc[place] = error, fits[place].att
    # Of candidates that tie to within the refits' precision, the simplest wins.
    best = int(np.argmax(table["mspe"] <= table["mspe"].min() * (1 + 1e-3)))
    text = (
        f"{criterion.capitalize()} cross-validation chose {index.name} = {index[best]:.3g}. The "
        "interval takes that choice as given; the table shows how much the effect depends on it."
    )
    if best == len(plans) - 1 and index.name == "n_factors":
        text += " It is the largest candidate; max_factors sets that limit."
    return CrossValidation(fits[best], table, (Note(text), *notes))


def _placebo_error(fit: Imputation, least_periods: int) -> float:
    """Return the mean squared error of held-out donors, over the treated units' treated dates.

    Whole spells are predicted from a fit that has not seen the unit, so serial correlation
    cannot pass for a factor.
    """
    is_costly = isinstance(fit.plan.imputer, NuclearImputer)
    refits = fit.refit(PLACEBO_FOLDS) if is_costly else fit.refits
    units = spaced(fit.order[np.isin(fit.order, fit.sample.treated_units)], _MOST_UNITS)
    sizes, shares = fit.netting.net.sizes[placebo_units(fit)], fit.att_weights
    n_periods, size = refits.parts.basis.shape[1:]
    total = count = 0.0
    for block in blocks(len(units), len(sizes) * (n_periods + size**2)):
        placebos = placebo_errors(fit, refits, units[block], least_periods)
        weights = (placebos.usable * sizes[:, None])[..., None] * shares[units[block]]
        total += np.vdot(weights, placebos.errors**2)
        count += np.einsum("jit,jt->", weights, 1.0 * placebos.seen)
    if count == 0:
        raise EstimationError(
            "No unit is untreated for long enough to stand in for a treated one, so the factors "
            "cannot be cross-validated. Give their number, or the shrinkage."
        )
    return total / count


def _own_error(fit: Imputation) -> float:
    """Return the treated units' mean squared error as each untreated period is left out (Xu)."""
    rows = fit.sample.treated_units
    net, basis = fit.netting.net.take(rows), fit.common.basis[0]
    reach = solve_damped(fit.common.grams(net.weights, net.series.shape[1])[0], basis.T[None])
    leverage = net.weights * np.einsum("tm,nmt->nt", basis, reach)
    errors = fit.gaps[rows] / np.maximum(1 - leverage, 1e-8)
    return float(np.average(errors**2, weights=net.weights * net.sizes[:, None]))
