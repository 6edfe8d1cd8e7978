"""Spread fits over the columns of a table, or the series of a plot."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

import pandas as pd

from panelformula.errors import PanelError
from panelformula.report.labels import Labels

_FORMS = {"level": "{}", "change": "change in {}", "sum": "sum of {}"}


@dataclass(frozen=True)
class Column:
    """One vector of estimates, with the groups and the name above it."""

    groups: tuple[str, ...]
    name: str  # the user's, or a number; empty for a lone fit that has several parts
    parts: tuple[str, ...]  # its horizon and its quantile, if the fit has several
    estimates: Any
    projections: Any = None  # the local projections, if it is one of their horizons

    @property
    def path(self) -> tuple[str, ...]:
        """Its headings, from the outermost group down."""
        return (*self.groups, *filter(None, [self.name]), *self.parts)

    @property
    def title(self) -> str:
        """Its headings in one line."""
        return " ".join(filter(None, [*self.groups, self.name, ", ".join(self.parts)]))

    @property
    def is_long_run(self) -> bool:
        """Whether it holds what ``long_run()`` returned."""
        return hasattr(self.estimates, "_source")

    @property
    def fit(self) -> Any:
        """The fit behind the estimates; None for those of the delta method."""
        if self.is_long_run:
            return self.estimates._source
        return self.estimates if hasattr(self.estimates, "model") else None

    def response(self, labels: Labels) -> str:
        """Return the label of the dependent variable."""
        if self.projections is not None:
            return projected_response(self.projections, labels)
        return "" if self.fit is None else labels(self.fit.model.endog_names)


def projected_response(projections: Any, labels: Labels) -> str:
    """Return the label of what local projections trace."""
    return _FORMS[projections.model._form].format(labels(projections.model.endog_names))


def columns_of(results: Any, caller: str) -> list[Column]:
    """Return a column for each fit, horizon and quantile. A dict or list within makes a group."""
    columns = list(_walk(results if _is_group(results) else [results], (), count(1), caller))
    if not columns:
        raise PanelError(f"{caller} needs at least one fit.")
    return columns


def _is_group(value: Any) -> bool:
    is_data = isinstance(value, str | bytes | pd.DataFrame)
    return isinstance(value, Iterable) and not is_data and not hasattr(type(value), "params")


def _walk(
    results: Any, groups: tuple[str, ...], numbers: Iterator[int], caller: str
) -> Iterator[Column]:
    items = list(results.items()) if isinstance(results, Mapping) else [("", r) for r in results]
    for key, value in items:
        if _is_group(value):
            yield from _walk(value, (*groups, *filter(None, [str(key)])), numbers, caller)
            continue
        if isinstance(value, type) or not hasattr(value, "tidy"):
            hint = "; call .fit() first" * hasattr(value, "fit")
            raise PanelError(f"{caller} takes fitted results, not {type(value).__name__}{hint}.")
        number, projections = next(numbers), value if hasattr(value, "horizons") else None
        for parts, estimates in _parts(value):
            name = "" if parts and len(items) == 1 and not groups else str(key) or f"({number})"
            yield Column(groups, name, parts, estimates, projections)


def _parts(fit: Any) -> list[tuple[tuple[str, ...], Any]]:
    """Return a fit's horizons and quantiles with their labels, or the fit itself with none."""
    if hasattr(fit, "horizons"):
        return [((f"h = {h}", *rest), part) for h in fit.horizons for rest, part in _parts(fit[h])]
    if hasattr(fit, "quantiles"):
        return [((f"τ = {tau:g}",), fit[tau]) for tau in fit.quantiles]
    return [((), fit)]
