"""The forecasts that ``results.forecast`` returns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panelformula.errors import DataWarning, EstimationError
from panelformula.estimators.estimate import Note
from panelformula.forecasting.direct import DirectForecast, Forecaster
from panelformula.forecasting.known import KnownData
from panelformula.formula.design import Design
from panelformula.numerics.arguments import check_integer
from panelformula.numerics.arrays import Integers


def forecast_path(
    forecaster: Forecaster, design: Design, h: int, only: pd.Index | None = None
) -> tuple[pd.DataFrame, list[Note]]:
    """Return the next h periods by (entity, time), in a column for each quantile or the mean.

    With ``only``, the forecasts and the notes are for those units alone.
    """
    horizons = range(1, check_horizon(h, forecaster.sample.time.positions) + 1)
    direct = DirectForecast(forecaster, KnownData(design), h, only)
    steps = [direct.at(horizon) for horizon in horizons]
    for step in steps:
        if only is None and np.isnan(step.values).all():
            causes = " ".join(note.text for note in step.notes if note.category is DataWarning)
            raise EstimationError(
                f"No unit can be forecast. {causes} Write dummies for the periods as fe(time), and "
                "use cr() for a spline that must reach beyond the sample."
            )
    entities, labels = direct.index.entities, direct.index.time.labels
    periods = np.column_stack([direct.targets(horizon) for horizon in horizons]).ravel()
    index = pd.MultiIndex.from_arrays([entities[direct.units].repeat(h), labels[periods]])
    values = np.stack([step.values for step in steps], axis=1).reshape(len(index), -1)
    columns = pd.Index(forecaster.quantiles, name="quantile") if forecaster.quantiles else None
    # The longest horizon has the least data, so one of its warnings of each kind speaks for all.
    latest = {note.category: step for step in steps for note in step.notes}
    notes = [note for kind, step in latest.items() for note in step.notes if note.category is kind]
    return pd.DataFrame(values, index, columns), notes


def check_horizon(h: int, positions: Integers) -> int:
    """Return h if it is a whole number of periods, and shorter than the sample."""
    span = int(np.ptp(positions)) + 1
    if check_integer("h", h, minimum=1) >= span:
        raise EstimationError(
            f"A forecast {h} period(s) ahead is learnt from observations that far apart, but the "
            f"sample spans only {span} period(s). Use a smaller h."
        )
    return int(h)
