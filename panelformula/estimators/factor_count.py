"""Choose the number of factors (Bai and Ng 2002; Onatski 2010; Ahn and Horenstein 2013)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.errors import ConvergenceWarning, EstimationError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Note
from panelformula.estimators.factor_identification import factor_limit
from panelformula.estimators.factor_search import MAX_ITER, FactorProblem
from panelformula.estimators.factor_whitening import Whitener, edge_count
from panelformula.estimators.least_squares import within
from panelformula.estimators.robust_factors import RobustProblem
from panelformula.numerics.arguments import check_choice, check_integer
from panelformula.numerics.arrays import Floats

MINIMISED = ("ic1", "ic2", "ic3", "pc1", "pc2", "pc3", "bic3")
MAXIMISED = ("eigenvalue-ratio", "growth-ratio")
WHITENED = "whitened"
CRITERIA = (WHITENED, *MINIMISED, *MAXIMISED)


@dataclass(frozen=True, eq=False)
class FactorChoice:
    """The chosen number, with every criterion at each candidate."""

    n_factors: int
    criterion: str
    table: pd.DataFrame
    notes: tuple[Note, ...]
    #: Gives the criteria that did not decide, where they cost fits of their own.
    others: Callable[[], pd.DataFrame] | None = None

    @functools.cached_property
    def full_table(self) -> pd.DataFrame:
        """``table``, beside the other criteria."""
        return self.table if self.others is None else self.others().join(self.table)


def check_factor_options(
    n_factors: int | str, criterion: str | None, max_factors: int | None
) -> None:
    """Check the arguments of ``factors(...)``."""
    if isinstance(n_factors, str):
        check_choice("n_factors, unless a whole number,", n_factors, ["auto"])
    else:
        check_integer("n_factors", n_factors)
        if criterion is not None or max_factors is not None:
            raise EstimationError('criterion and max_factors go with factors("auto") only.')
    if criterion is not None:
        check_choice("criterion", criterion, CRITERIA)
    if max_factors is not None:
        check_integer("max_factors", max_factors, minimum=1)


def largest_candidate(panel: PanelData, effects: Effects, max_factors: int | None) -> int:
    """Return ``max_factors``, by default 8 or a third of the typical unit's or period's size."""
    limit = factor_limit(panel, effects) - 1
    if max_factors is None:
        typical = min(np.median(panel.unit_counts), np.median(panel.mask.sum(axis=0)))
        max_factors = max(1, min(8, int(typical) // 3, limit))
    if max_factors > limit:
        raise EstimationError(
            f"Choosing among up to {max_factors} factors needs a larger panel: here the limit "
            f"is {max(limit, 0)}. Lower max_factors, or give the number of factors."
        )
    return max_factors


def choose_factors(
    panel: PanelData,
    effects: Effects,
    criterion: str | None = None,
    max_factors: int | None = None,
    max_iter: int = MAX_ITER,
) -> FactorChoice:
    """Choose by one of the `CRITERIA`, by default the first."""
    largest = largest_candidate(panel, effects, max_factors)
    if criterion is not None and criterion != WHITENED:
        return _choose_by_least_squares(panel, effects, criterion, largest, max_iter)
    net = within(panel, effects, reserve=largest + 1)
    whitener, costs = Whitener(RobustProblem(net, effects), max_iter), [0.0]
    while len(costs) <= largest + 1 and costs[-1] <= 0:
        costs.append(whitener.cost_of_another(len(costs) - 1, largest))
    if costs[-1] > 0:
        count = len(costs) - 2
        note = Note(f"The whitened criterion chose {count} factor(s), and found no further one.")
    else:
        count, note = _choose_beyond_limit(whitener.eigenvalues(largest), largest, max_factors)
    table = pd.DataFrame({WHITENED: np.cumsum(costs)[: largest + 1]}).rename_axis("n_factors")
    others = functools.partial(least_squares_criteria, panel, effects, largest, max_iter)
    return FactorChoice(count, WHITENED, table, (note,), others)


def _choose_beyond_limit(
    eigenvalues: Floats, largest: int, max_factors: int | None
) -> tuple[int, Note]:
    """Count the factors that stand out, where the criterion finds more than it may."""
    opening = f"The whitened criterion finds more than the upper limit of {largest} factor(s)"
    count = edge_count(eigenvalues, largest + 1)
    if count is not None and 0 < count < largest:
        return count, Note(
            f"{opening}, as it does when many weak factors each reach only a few units. "
            f"Onatski's (2010) rule chose the {count} that stand out from them."
        )
    if max_factors is not None or largest == 1:
        text = f"{opening}, so {largest} is no estimate of their number. Raise max_factors."
        return largest, Note(text, ConvergenceWarning)
    ratios = eigenvalues[: largest - 1] / np.maximum(eigenvalues[1:largest], 1e-300)
    count = int(np.argmax(ratios)) + 1
    text = (
        f"{opening}, so this panel cannot tell their number. The fit has the {count} before the "
        "widest ratio of eigenvalues; check that your conclusions hold with more."
    )
    return count, Note(text, ConvergenceWarning)


def least_squares_criteria(
    panel: PanelData, effects: Effects, largest: int, max_iter: int
) -> pd.DataFrame:
    """Return every published criterion, for 0 to ``largest`` factors."""
    return _choose_by_least_squares(panel, effects, "ic1", largest, max_iter).table


def _choose_by_least_squares(
    panel: PanelData, effects: Effects, criterion: str, largest: int, max_iter: int
) -> FactorChoice:
    """Refit the slopes with each number of factors, on one sample, and compare the fits."""
    net = within(panel, effects, reserve=largest + 1)
    problem = FactorProblem(net, effects)
    solutions = [problem.solve(count, max_iter, rough=True) for count in range(largest + 2)]
    ssr = np.array([solution.ssr for solution in solutions])
    choice = choose_from_fits(ssr, net.panel.mask.shape, net.panel.nobs, criterion)
    unsettled = [str(count) for count, fit in enumerate(solutions) if not fit.converged]
    if not unsettled:
        return choice
    text = f"The candidate fits with {', '.join(unsettled)} factors stopped at the iteration limit."
    return FactorChoice(
        choice.n_factors, choice.criterion, choice.table, (*choice.notes, Note(text))
    )


def choose_from_fits(
    ssr: Floats, shape: tuple[int, ...], nobs: int, criterion: str | None
) -> FactorChoice:
    """Apply the criteria to the sums of squares with 0, 1, ..., max_factors + 1 factors."""
    criterion = criterion or "ic1"
    # An exact fit leaves rounding error, which must not look like further factors.
    variance = np.maximum(ssr, 1e-13 * ssr[0] + 1e-300) / nobs
    fit, counts = variance[:-1], np.arange(len(ssr) - 1)
    short, rate = min(shape), sum(shape) / nobs
    penalties = {
        "1": rate * np.log(1 / rate),
        "2": rate * np.log(short),
        "3": np.log(short) / short,
    }
    table = {"ssr": ssr[:-1]}
    table |= {f"ic{key}": np.log(fit) + counts * value for key, value in penalties.items()}
    table |= {f"pc{key}": fit + counts * fit[-1] * value for key, value in penalties.items()}
    table["bic3"] = fit + counts * fit[-1] * (sum(shape) - counts) * np.log(nobs) / nobs

    # The k-th eigenvalue is the fall in the sum of squares; the zeroth is the mock one.
    eigenvalues = np.maximum(np.append(fit[0] / np.log(short), -np.diff(variance)), 1e-15 * fit[0])
    growth = np.log1p(eigenvalues / variance)
    table["eigenvalue-ratio"] = eigenvalues[:-1] / eigenvalues[1:]
    table["growth-ratio"] = growth[:-1] / growth[1:]

    best = int(
        np.argmin(table[criterion]) if criterion in MINIMISED else np.argmax(table[criterion])
    )
    frame = pd.DataFrame(table, index=pd.Index(counts, name="n_factors"))
    return FactorChoice(best, criterion, frame, describe_choice(best, int(counts[-1]), criterion))


def describe_choice(chosen: int, largest: int, criterion: str) -> tuple[Note, ...]:
    """Return the summary's line on the choice, a warning if it sits at the upper limit."""
    text = f"The {criterion} criterion chose {chosen} factor(s) out of at most {largest}"
    if chosen < largest:
        return (Note(f"{text}."),)
    advice = (
        ", the upper limit, so the choice is not reliable. Raise max_factors, try "
        'criterion="whitened", or give the number yourself.'
    )
    return (Note(text + advice, ConvergenceWarning),)
