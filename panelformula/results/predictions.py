"""Predictions with their standard errors, under the names of statsmodels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.columns import as_frame
from panelformula.data.panel import PanelData
from panelformula.errors import PanelError
from panelformula.estimators.prediction import place_rows, point_to_forecast, predict_cells
from panelformula.formula.selection import read_weights
from panelformula.inference.prediction_errors import (
    PredictionVariance,
    prediction_variance,
    sample_rows,
)
from panelformula.numerics.arguments import check_flag, check_number
from panelformula.numerics.arrays import Floats, Integers
from panelformula.numerics.keywords import explain_methods
from panelformula.results.coefficients import announce
from panelformula.storage.stored import Stored


@dataclass(frozen=True, eq=False, repr=False)
class PredictionResults(Stored):
    """Predicted means or quantiles, with their standard errors and intervals."""

    _values: pd.Series
    _variance: PredictionVariance
    #: Each row's weight over the sample's mean weight; None for quantiles.
    _weights: Floats | None

    @classmethod
    def stack(cls, parts: Mapping[float, PredictionResults]) -> PredictionResults:
        """Join the predictions of several quantiles, labelled by the quantile and the row."""
        values = pd.concat({tau: part._values for tau, part in parts.items()}, names=["quantile"])
        variances = [part._variance for part in parts.values()]
        joined = {
            field.name: np.concatenate([getattr(own, field.name) for own in variances])
            for field in fields(PredictionVariance)
        }
        return cls(values, replace(variances[0], **joined), None)

    def _labelled(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._values.index, name=name).mask(np.isnan(self._values.array))

    @property
    def predicted_mean(self) -> pd.Series:
        """The predictions, as ``predict`` gives them."""
        return self._values.rename("predicted_mean").copy()

    @property
    def se_mean(self) -> pd.Series:
        """The standard errors of the predictions."""
        return self._labelled(np.sqrt(self._variance.shared + self._variance.own), "se_mean")

    @property
    def se_obs(self) -> pd.Series:
        """The standard errors of new observations about the predictions."""
        variance = self._variance.shared + self._variance.own + self._noise()
        return self._labelled(np.sqrt(variance), "se_obs")

    def _noise(self) -> Floats:
        if self._weights is None:
            raise PanelError(
                "A quantile fit has no interval for an observation. Predict two quantiles, as "
                "with quantile(0.025, 0.975)."
            )
        return self._variance.noise / self._weights

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower (column 0) and upper (column 1) limits; with ``obs``, for new data."""
        noise = self._noise() if check_flag("obs", obs) else 0.0
        margins = self._variance.margins(check_number("alpha", alpha, 0, 1), noise)
        limits = self._values.to_numpy()[:, None] + np.outer(margins, [-1, 1])
        return pd.DataFrame(limits, self._values.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions, their standard errors and the intervals, as statsmodels does."""
        table = {"mean": self._values.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        for kind in ["mean"] if self._weights is None else ["mean", "obs"]:
            limits = self.conf_int(kind == "obs", alpha).to_numpy().T
            table[f"{kind}_ci_lower"], table[f"{kind}_ci_upper"] = limits
        return pd.DataFrame(table, self._values.index)

    def __repr__(self) -> str:
        return repr(self.summary_frame())


explain_methods(PredictionResults)


def predict_with_errors(results: Any, data: Any, weights: Any) -> PredictionResults:
    """Do the work of ``get_prediction``."""
    estimate, model = results._estimate, results.model
    if data is None:
        values, (new, series) = results.fittedvalues, sample_rows(estimate)
        frame = values.to_frame()
    else:
        frame = as_frame(data)
        placed = estimate, *model._design.extend(frame, repeats=True), model._panel
        (predicted, notes), (new, series) = predict_cells(*placed), place_rows(*placed)
        values = pd.Series(predicted, frame.index)
        announce(point_to_forecast(notes, estimate, placed[1], placed[2], predicted))
    variance = prediction_variance(estimate, results._covariance, new, series)
    relative = _observation_weights(estimate.panel, new.units, new.periods, frame, weights)
    return PredictionResults(values, variance, relative if estimate.tau is None else None)


def _observation_weights(
    panel: PanelData, units: Integers, periods: Integers, frame: pd.DataFrame, given: Any
) -> Floats:
    """Return rows' weights over the sample's mean: as given, else the cell's, else the unit's."""
    if given is not None:
        values = read_weights(given, frame)[0]
        if not (values > 0).all():
            raise PanelError("The weights of new observations must be positive.")
        return values / (1 if panel.weights is None else panel.weights.sum() / panel.nobs)
    if panel.unit_weights is None:
        return np.ones(len(units))
    own = np.where((units >= 0) & (periods >= 0), panel.cell_weights[units, periods], 0)
    return np.where(own > 0, own, np.where(units >= 0, panel.unit_weights[units], 1))
