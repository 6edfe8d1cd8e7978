"""The variables behind a model's terms, for the tests that build their own lags."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData, Term
from panelformula.data.time_axis import TimeAxis
from panelformula.diagnostics.residuals import lagged
from panelformula.errors import EstimationError, PanelError
from panelformula.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class ModelSeries:
    """The response and the other variables at their own dates, NaN where they are not seen."""

    y: Floats  # (N, T)
    x: Floats  # (K, N, T)
    response: str
    names: tuple[str, ...]
    entities: pd.Index
    time: TimeAxis
    longest_lag: int  # among the model's terms

    def lag(self, values: Floats, steps: int = 1) -> Floats:
        """Return (..., T) values as they were ``steps`` earlier, or NaN."""
        return lagged(values, self.time, steps, np.nan)

    def centred(self) -> ModelSeries:
        """Subtract each unit's first value, so that large levels cost no precision."""
        return replace(self, y=self.y - _first_values(self.y), x=self.x - _first_values(self.x))


def model_series(panel: PanelData, test: str) -> ModelSeries:
    """Undo the terms' lags, and drop a difference if its level is there too.

    So ``y ~ x``, ``y ~ lag(y) + lag(x)`` and ``diff(y) ~ lag(y) + x + diff(x)`` all give y and x.
    """
    panel = panel.without_intercept().without_instruments()
    columns = list(zip((panel.response, *panel.terms), (panel.y, *panel.x), strict=True))
    columns[0] = _response_in_levels(columns)
    levels = {term.base for term, _ in columns if term.variable == term.base}
    response = columns[0][0].base if columns[0][0].base in levels else columns[0][0].variable
    columns = [c for c in columns if c[0].variable in levels or c[0].base not in levels]
    for term, _ in columns:
        if term.predetermined and term.variable != response:
            raise PanelError(
                f"{test} builds its own lags of {response}, and cannot use {term.name}. Run it on "
                "a fit without that term."
            )

    lags = [term.lag for term, _ in columns]
    positions = np.unique(panel.time.positions[:, None] - lags)
    time = TimeAxis(pd.Index(positions), positions, panel.time.step)
    units, periods = np.nonzero(panel.mask)
    grids: dict[str, Floats] = {}
    for term, values in columns:
        grid = grids.setdefault(term.variable, np.full((panel.n_entities, len(time)), np.nan))
        grid[units, time.locate(panel.time.positions - term.lag)[periods]] = values[panel.mask]
    y = grids.pop(response)
    # Like the intercept, a trait that is fixed over time belongs to the units' constants.
    grids = {name: x for name, x in grids.items() if np.nanmax(np.abs(x - _first_values(x))) > 0}
    if not grids:
        raise EstimationError(
            f"{test} relates {response} to other variables that change over time, but this model "
            "has none. Fit y ~ x."
        )
    x = np.array(list(grids.values()))
    return ModelSeries(y, x, response, tuple(grids), panel.entities, time, max(lags))


def _first_values(values: Floats) -> Floats:
    """Return the first value that each (..., T) series shows, as (..., 1)."""
    return np.take_along_axis(values, np.isfinite(values).argmax(axis=-1)[..., None], axis=-1)


def _response_in_levels(columns: list[tuple[Term, Floats]]) -> tuple[Term, Floats]:
    """In an error-correction form, add the lagged level to the change on the left."""
    response, change = columns[0]
    for term, values in columns[1:]:
        level = term.polynomial.shifted(-1)
        if level.differenced().weights == response.polynomial.weights:
            return replace(term, polynomial=level, lag=term.lag - 1), values + change
    return columns[0]
