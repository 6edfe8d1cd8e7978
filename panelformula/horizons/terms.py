"""The terms of a local projection: the response at each horizon, the shock, and the added lags."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from panelformula.data.lag_polynomial import Basis, LagPolynomial
from panelformula.data.panel import PanelData
from panelformula.formula.averaged import check_names
from panelformula.formula.term_names import comparable
from panelformula.formula.terms import Expression, Terms

Product: TypeAlias = tuple[Expression, ...]

FORMS = ("level", "change", "sum")


def response_at(response: Expression, form: str, horizon: int | str) -> Expression:
    """Return y(t+h), y(t+h) − y(t−1) or y(t) + ... + y(t+h). Only a name may have h as text."""
    if horizon == 0:
        return _wrapped("diff({0})", response) if form == "change" else response
    ahead = f"lead({{0}}, {horizon})"
    if form != "sum":
        return _wrapped(ahead + " - lag({0})" * (form == "change"), response)
    written = _wrapped("{0} + " + "... + " * (horizon != 1) + ahead, response)
    if isinstance(horizon, str):
        return written
    return replace(written, code=f"lead({response.code}, {list(range(horizon + 1))}).sum(axis=1)")


def shock_terms(terms: Terms) -> list[Product]:
    """Return the first term, which is the shock, and then its interactions with other variables."""
    products = [product for product in terms.regressors if product]
    if not products:
        raise terms.response.span.error(
            "horizons() traces the response to the first term, but the formula has none. Write "
            "the shock first, as in y ~ shock + controls | fe(entity) | horizons(8)."
        )
    return [product for product in products if set(products[0]) <= set(product)]


def columns_of(product: Product, names: Iterable[str]) -> list[str]:
    """Return a term's columns: patsy adds a level or a place in brackets to each part's name."""
    pattern = ":".join(re.escape(part.name) + r"(\[((?!\]:).)*\])?" for part in product)
    return [name for name in names if re.fullmatch(pattern, name)]


def added_lags(terms: Terms, panel: PanelData, form: str, lags: int) -> tuple[Product, ...]:
    """Return lags 1 to ``lags`` of the shock, its instruments and the response.

    Those that the terms span already are left out. ``panel`` holds the terms as they are written.
    """
    written = {_key(product) for product in (*terms.regressors, *terms.instruments)}
    span, added = Basis(), []
    for term in panel.terms:
        span.add(term.polynomial.varying().weights)
    for product, polynomials in _candidates(terms, panel, form, lags):
        is_new = [span.add(polynomial.varying().weights) for polynomial in polynomials]
        if _key(product) not in written and (any(is_new) or not polynomials):
            added.append(product)
    return tuple(added)


def averages_at(
    options: Mapping[str, Any], written: Terms, terms: Terms, form: str
) -> dict[str, Any]:
    """Return the options of ``cce()`` for one horizon, whose ``terms`` extend the ``written`` ones.

    The added lags bring their own averages, so by default there are no others. In a list of
    averages, the response stands for the horizon's, and a variable brings its added lags.
    """
    lags = 0 if options.get("lags") is None else options["lags"]
    if options.get("averages") is None:
        return {**options, "lags": lags}
    names, response = list(check_names("averages", options["averages"])), written.response.name
    listed = {comparable(name) for name in names}
    if comparable(response) in listed and form == "change":
        listed.add(comparable(f"diff({response})"))
    added = [
        part.name
        for part, *others in terms.regressors[len(written.regressors) :]
        if not others and comparable(part.name[len("lag(") :].rpartition(",")[0]) in listed
        if comparable(part.name) not in listed
    ]
    names = [terms.response.name if comparable(n) == comparable(response) else n for n in names]
    counts = list(lags) if isinstance(lags, list | tuple) else [lags]
    counts += counts[-1:] * (len(names) - len(counts)) + [0] * len(added)
    return {**options, "averages": (*names, *added), "lags": tuple(counts)}


def _candidates(
    terms: Terms, panel: PanelData, form: str, lags: int
) -> Iterator[tuple[Product, list[LagPolynomial]]]:
    """Yield each lag, with its columns' polynomials if they are known."""
    shock, *interactions = shock_terms(terms)
    response, own = terms.response, panel.response.polynomial
    if form == "change":
        response, own = _wrapped("diff({0})", response), own.differenced()
    polynomials = {term.name: term.polynomial for term in panel.terms}
    instruments = terms.instruments if shock in terms.endogenous else ()
    # In x:z only x is lagged: the part of x that its past predicts is also multiplied by today's z.
    sources = [
        (shock, shock, [polynomials[name] for name in columns_of(shock, polynomials)]),
        *((product, shock, []) for product in interactions),
        *((z, z, [polynomials[name] for name in columns_of(z, polynomials)]) for z in instruments),
        ((response,), (response,), [own]),
    ]
    for product, moved, columns in sources:
        for lag in range(1, lags + 1):
            parts = (_wrapped(f"lag({{0}}, {lag})", p) if p in moved else p for p in product)
            yield tuple(parts), [column.shifted(lag) for column in columns]


def _wrapped(template: str, inner: Expression) -> Expression:
    """Put an expression into a template; errors still point at what the user wrote."""
    return Expression(template.format(inner.name), template.format(inner.code), inner.span)


def _key(product: Product) -> frozenset[str]:
    return frozenset(comparable(part.name) for part in product)
