"""Rewrite a dynamic model, in whichever form it was given, as an error correction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from panelformula.data.lag_polynomial import Basis, LagPolynomial
from panelformula.data.panel import PanelData, Term
from panelformula.errors import EstimationError
from panelformula.formula.term_names import TermNames
from panelformula.inference.steady_state import SteadyState, steady_state
from panelformula.mean.mean_groups import pooled_columns
from panelformula.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class ErrorCorrectionForm:
    """The model as Δy = φ(y₋₁ − θ'x) + δ'w, with M variables x and K − M − 1 short-run terms w."""

    variables: tuple[str, ...]  # the names of x
    #: Rows for Δy, y₋₁, x and w, as weighted sums of the response and the K regressors.
    mixing: Floats  # (K + 1, K + 1)

    @classmethod
    def of(cls, panel: PanelData, pool: Sequence[str] | None) -> ErrorCorrectionForm:
        """Return the form in which the variables of ``pool`` have common long-run effects."""
        state = settled_model(panel)
        rows = [0, *(1 + place for place in _pooled_places(state, pool))]
        sums, size = state.regressors[rows], len(panel.terms)
        # One regressor carries each level: its latest plain lag. Differences make up the rest.
        carriers, taken = [], Basis()
        for place in sorted(range(size), key=lambda place: _plainness(panel.terms[place])):
            if taken.add({row: weight for row, weight in enumerate(sums[:, place]) if weight}):
                carriers.append(place)
        if len(carriers) < len(rows):
            raise EstimationError(
                "The terms tie the long-run effects to one another, so pooled_mean_group() cannot "
                "estimate each. Give every variable a term of its own, or list fewer in pool=."
            )
        terms = np.eye(size + 1)
        levels = np.linalg.solve(sums[:, carriers].T, terms[1:][carriers])
        others = np.setdiff1d(np.arange(size), carriers)
        short_run = terms[1:][others] - sums[:, others].T @ levels
        mixing = np.vstack([terms[0] - state.response[rows] @ levels, levels, short_run])
        return cls(tuple(state.variables[row - 1] for row in rows[1:]), mixing)

    @property
    def n_levels(self) -> int:
        """The number of rows before the short-run terms: Δy, y₋₁ and x."""
        return len(self.variables) + 2

    def given(self, theta: Floats) -> Floats:
        """Return the rows for Δy, the gap y₋₁ − θ'x and w, (K − M + 1, K + 1)."""
        rest = np.eye(len(self.mixing) - self.n_levels)
        return block_diag(1, np.append(1, -theta), rest) @ self.mixing

    def panel_given(self, panel: PanelData, theta: Floats) -> PanelData:
        """Return the panel that regresses Δy on the gap and the short-run terms."""
        rows, terms = self.given(theta), (panel.response, *panel.terms)
        values = np.tensordot(rows[:, 1:], panel.x, axes=1)
        response, *others = (_summed(row, terms) for row in rows)
        response = replace(response, predetermined=False)
        return replace(
            panel, y=panel.y + values[0], x=values[1:], response=response, terms=tuple(others)
        )


def settled_model(panel: PanelData) -> SteadyState:
    """Return the model's steady state, or say why the pooled mean group cannot fit it."""
    try:
        return steady_state(panel)
    except EstimationError as error:
        raise EstimationError(str(error).replace("long_run()", "pooled_mean_group()")) from None


def _pooled_places(state: SteadyState, pool: Sequence[str] | None) -> list[int]:
    """Return the variables to pool: by default, all but those that enter in differences only."""
    if pool is None:
        wanted = ~np.array(state.is_differenced, dtype=bool)
    else:
        names = TermNames(state.variables)
        listed = [column for name in pool for column in pooled_columns(name, names)]
        wanted = np.isin(state.variables, listed)
    places = np.flatnonzero(wanted & ~state.is_imposed)
    if len(places) == 0:
        raise EstimationError(
            "pooled_mean_group() needs a long-run effect to estimate, but no regressor enters in "
            "levels with a coefficient of its own. Write the model as y ~ lag(y) + x + lag(x), or "
            "use mean_group()."
        )
    return list(places)


def _plainness(term: Term) -> tuple[int, int, str]:
    return len(term.polynomial.lags), min(map(abs, term.polynomial.lags), default=0), term.name


def _summed(weights: Floats, terms: Sequence[Term]) -> Term:
    """Return the term that is a weighted sum of others."""
    places = np.flatnonzero(weights).tolist()
    if len(places) == 1 and weights[places[0]] == 1:
        return terms[places[0]]
    polynomial = LagPolynomial(())
    for place in places:
        polynomial = polynomial.plus(terms[place].polynomial, float(weights[place]))
    name, is_lag = str(polynomial), any(terms[place].predetermined for place in places)
    return Term(name, polynomial, name, name, predetermined=is_lag)
