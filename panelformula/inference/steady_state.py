"""The relation that a dynamic model implies once every variable has settled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.lag_polynomial import CONSTANT, Base, Basis, add_up
from panelformula.data.own_lags import explained_base, is_nonlinear
from panelformula.data.panel import INTERCEPT, PanelData, Term
from panelformula.errors import EstimationError
from panelformula.numerics.arrays import Booleans, Floats

ADJUSTMENT = "adjustment"


@dataclass(frozen=True, eq=False)
class SteadyState:
    """The settled value of the response and of each regressor, in terms of a few variables.

    Row 0 is for the dependent variable, and the other M rows are for the variables that have a
    long-run effect. In ``diff(y) ~ lag(y - x) + diff(x)`` the response settles at zero, and the
    first regressor at 1·y − 1·x.
    """

    variables: tuple[str, ...]  # (M,)
    response: Floats  # (M + 1,)
    regressors: Floats  # (M + 1, K)
    #: Which variables enter only in differences, where the dependent variable has a level.
    is_differenced: tuple[bool, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of `ratios`."""
        return (*self.variables, ADJUSTMENT)

    @property
    def is_imposed(self) -> Booleans:
        """Which long-run effects the formula fixes, whatever the slopes are, (M,)."""
        rows = np.column_stack([self.response, self.regressors])
        shares = rows[1:] @ rows[0] / (rows[0] @ rows[0])
        return np.isclose(rows[1:], np.outer(shares, rows[0]), rtol=1e-9, atol=0).all(axis=1)

    def ratios(self, slopes: Floats) -> Floats:
        """Return θ = Σβ / (1 − Σφ) for each variable and then −(1 − Σφ), for (..., K) slopes."""
        sums = slopes @ self.regressors.T - self.response
        return np.concatenate([sums[..., 1:] / -sums[..., :1], sums[..., :1]], axis=-1)

    def jacobian(self, slopes: Floats) -> Floats:
        """Return the derivatives of `ratios` with respect to (K,) slopes, (M + 1, K)."""
        ratios, own = self.ratios(slopes), self.regressors[0]
        return np.vstack([(self.regressors[1:] + np.outer(ratios[:-1], own)) / -ratios[-1], own])


@dataclass(frozen=True)
class _Settled:
    """A term once it has settled: the ``order``-th difference of a weighted sum of variables."""

    name: str
    order: int
    weights: Mapping[str, float]


def steady_state(panel: PanelData) -> SteadyState:
    """Set every lag equal to its variable, and every difference of it to zero.

    A variable that enters in differences only keeps its lowest difference, whose effect is then
    that of a lasting change in its growth.
    """
    response, terms = panel.response, (panel.response, *panel.terms)
    explained = _require_linear_dynamics(panel)
    span = Basis()
    for term in panel.terms:
        span.add(term.polynomial.weights)
    settled = _settle(terms, explained, span)
    level = _dependent_variable(response, explained, settled)
    basis, variables = _choose_variables(terms, settled, level, explained.name, span)

    rows = np.zeros((len(variables), len(terms)))
    first = np.full(len(variables), len(terms))
    for column, own in enumerate(settled):
        for place, weight in basis.coordinates(own.weights).items():
            rows[place, column] = weight * (own.order == variables[place].order)
            first[place] = min(first[place], column)
    shown = [place for place in np.argsort(first, kind="stable") if place and rows[place].any()]
    rows = rows[[0, *shown]]
    names = tuple(variables[place].name for place in shown)
    is_differenced = tuple(variables[place].order > level.order for place in shown)
    return SteadyState(names, rows[:, 0], rows[:, 1:], is_differenced)


def _require_linear_dynamics(panel: PanelData) -> Base:
    """Return the base variable that the model explains, or refuse a model without a long run."""
    response = panel.response
    explained = explained_base(response, panel.terms)
    for term in panel.terms:
        if explained is not None and is_nonlinear(term, response, explained):
            raise EstimationError(
                f"long_run() needs the lagged dependent variable to enter as plain lags, but "
                f"{term.name} is another function of it, so there is no single long-run effect."
            )
    if explained is None or not any(term.polynomial.on(explained) for term in panel.terms):
        raise EstimationError(
            f"long_run() needs a dynamic model; add lag({response.name}) to the regressors."
        )
    return explained


def _settle(terms: Sequence[Term], explained: Base, span: Basis) -> list[_Settled]:
    """Return the settled form of the response and of each regressor, given their span."""
    # A full set of dummies stands in for the intercept, and each keeps a level of its own.
    names = [term.name for term in terms]
    keeps_constant = INTERCEPT not in names and {(CONSTANT, 0): 1.0} in span

    def steady(base: Base) -> str:
        return base.name if base == explained else base.steady or base.name

    settled = []
    for term in terms:
        polynomial = term.polynomial
        if not keeps_constant or term is terms[0] or term.predetermined:
            entries = tuple(entry for entry in polynomial.entries if entry[0][0] != CONSTANT)
            polynomial = replace(polynomial, entries=entries)
        levels = add_up((steady(base), w) for (base, _), w in polynomial.entries)
        if levels:
            settled.append(_Settled(term.variable, 0, levels))
        else:
            order, weights = polynomial.lowest_difference()
            named = {base.name: weight for base, weight in weights.items()}
            settled.append(_Settled(term.variable, max(order, 1), named))

    # diff(x):z is a difference of no variable, but it vanishes too if x:z is in the model.
    in_levels = {name for own in settled if own.order == 0 for name in own.weights}
    for place, term in enumerate(terms):
        bases = term.polynomial.varying().bases
        is_mixed = settled[place].order and any(base.steady for base in bases)
        if place and is_mixed and set(map(steady, bases)) <= in_levels:
            settled[place] = replace(settled[place], weights={})
    return settled


def _dependent_variable(response: Term, explained: Base, settled: Sequence[_Settled]) -> _Settled:
    """Return the variable on which the effects are: the response, or its level in an ECM."""
    name, outcome = explained.name, settled[0]
    order = min(own.order for own in settled if name in own.weights)
    if name in outcome.weights and outcome.order == order:
        return outcome
    weights = outcome.weights if name in outcome.weights else {name: 1.0}
    scale = min(response.polynomial.on(explained).items())[1] / weights[name]
    return _Settled(response.name, order, {key: scale * w for key, w in weights.items()})


def _choose_variables(
    terms: Sequence[Term], settled: Sequence[_Settled], level: _Settled, explained: str, span: Basis
) -> tuple[Basis, list[_Settled]]:
    """Return independent variables that span the settled terms, the dependent variable first.

    Lower differences come first, and then simpler terms, whatever their order in the formula.
    """

    def simplicity(place: int) -> tuple[object, ...]:
        own, polynomial = settled[place], terms[place].polynomial
        lags, mixes_dates = polynomial.lags or [0], any(base.steady for base in polynomial.bases)
        length = len(own.weights), mixes_dates, lags[-1] - lags[0], abs(lags[0])
        return own.order, explained in own.weights, length, own.name

    basis, variables = Basis(), [level]
    basis.add(level.weights)
    places = sorted(range(1, len(terms)), key=simplicity)
    for place in [*places, 0]:
        own = settled[place]
        is_own = place == 0 or explained in own.weights
        if is_own:
            candidates = _parts(own, level, explained, terms, settled)
        else:
            candidates = [*_free_bases(terms[place], own, span), own]
        for candidate in candidates:
            if own.weights not in basis and basis.add(candidate.weights):
                variables.append(candidate)
    return basis, variables


def _free_bases(term: Term, own: _Settled, span: Basis) -> list[_Settled]:
    """Return the variables in a term that mixes dates whose own slopes the regressors imply.

    Beside ``diff(x)``, the term ``I(x + lag(x))`` is only another way to bring in x.
    """
    if own.order or len(term.polynomial.lags) < 2:
        return []
    free = (base.name for base, lag in term.polynomial.weights if {(base, lag): 1.0} in span)
    return [_Settled(name, 0, {name: 1.0}) for name in free if name in own.weights]


def _parts(
    own: _Settled,
    level: _Settled,
    explained: str,
    terms: Sequence[Term],
    settled: Sequence[_Settled],
) -> list[_Settled]:
    """Return the variables that an error-correction term, such as lag(y - x), may hold besides y.

    Those whose differences are regressors come first, under the names that they have there.
    """
    share = own.weights.get(explained, 0.0) / level.weights.get(explained, 1.0)
    rest = add_up([*own.weights.items(), *((k, -share * w) for k, w in level.weights.items())])
    named = []
    for term, other in zip(terms, settled, strict=True):
        has_name = term.base != term.variable or len(term.polynomial.lags) <= 1
        if has_name and other.weights and other.weights.keys() <= rest.keys():
            latest = term.polynomial.at(min(term.polynomial.lags, default=0))
            named.append(
                (term.base, {base.name: w for (base, _), w in latest.entries if base != CONSTANT})
            )
    named.sort(key=lambda pair: (len(pair[1]), pair[0]))
    named += [(name, {name: 1.0}) for name in rest]
    wrap = "diff(" * own.order + "{}" + ")" * own.order
    return [_Settled(wrap.format(name), own.order, weights) for name, weights in named]
