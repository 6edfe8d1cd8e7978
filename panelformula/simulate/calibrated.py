"""Simulation designs calibrated to the user's own panel."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelformula.calibration.process import Process
from panelformula.calibration.refit import process_of, single_fits
from panelformula.data.panel import INTERCEPT
from panelformula.errors import PanelError
from panelformula.estimators.effects import Effects
from panelformula.report.summary import Summary, sample_facts
from panelformula.results.advice import read_formula
from panelformula.simulate.draws import Seed, start
from panelformula.simulate.frame_layout import FrameLayout


@dataclass(frozen=True, eq=False, repr=False)
class CalibratedDesign:
    """Draws panels like the one that was fitted: ``design(seed=1)`` returns a frame.

    Attributes
    ----------
    formula : str
        The fitted model, written for the drawn frames.
    terms : str
        The part of ``formula`` before the first bar, to which other clauses can be added.
    names : dict
        The name in the drawn frames of each of the fit's terms.
    """

    formula: str
    terms: str
    names: dict[str, str]
    _process: Process
    _layout: FrameLayout
    _labels: pd.Index  # of the timeline's columns

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The true coefficients, with a column for each quantile if several were fitted."""
        table = pd.DataFrame(self._process.truth).rename(index=self.names)
        if table.shape[1] == 1:
            return table.iloc[:, 0].rename("params")
        return table.rename_axis(columns="quantile")

    def __call__(self, seed: Seed = 0) -> pd.DataFrame:
        """Return one panel, indexed by (entity, time), with the truth in ``attrs["params"]``."""
        process = self._process
        panel = process.draw(start(process.panel.n_entities, process.panel.n_periods, seed))
        grids = self._layout.grids(panel)
        rows = ~np.isnan(list(grids.values())).all(axis=0)
        units, periods = np.nonzero(rows)
        index = pd.MultiIndex.from_arrays([panel.entities[units], self._labels[periods]])
        frame = pd.DataFrame({name: grid[rows] for name, grid in grids.items()}, index=index)
        frame.attrs["params"] = self._stated_truth()
        return frame

    def _stated_truth(self) -> dict[str, float]:
        """Return the truth by term, or by "quantile: term" where it varies with the quantile."""
        process, truth = self._process, self._process.truth
        if process.spread is None:
            return {self.names[name]: value for name, value in next(iter(truth.values())).items()}
        return {
            f"{tau}: {self.names[name]}": truth[tau][name] for tau in truth for name in truth[tau]
        }

    def summary(self) -> Summary:
        """Return the design's sample, errors and true coefficients."""
        facts = {"Formula": self.formula, **sample_facts(self._process.panel)}
        facts["Errors"] = self._process.errors.scheme
        truth = pd.DataFrame(self.params).rename(columns={"params": "truth"})
        return Summary("Calibrated design", facts, [truth])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def like(
    results: Any, errors: str | None = None, *, common_slopes: bool = False
) -> CalibratedDesign:
    """Return a design that draws panels like the one fitted, with the estimates as the truth.

    Each draw is y_it = x_it'β̂ + (effects and factors)_it + e_it, with the real regressors and
    missing cells. Lags of the dependent variable are generated from its real starting values.
    The errors are independent across units. In a static model they follow each unit's own
    autoregression, as in the sieve bootstrap (Bühlmann 1997), and keep its residual variance.

    Parameters
    ----------
    results
        A fitted mean or quantile regression, bias-corrected or not.
    errors : str, optional
        The default is "wild" for the mean and "resampled" for quantiles.

        - "wild": each unit's real innovations, at their real dates, with random signs.
        - "resampled": its innovations, drawn with replacement and smoothed. Its errors are then
          stationary, so the slopes are the truth at every quantile.
        - "equal-variance": as "resampled", with one variance for all units.
        - "normal": independent normal errors with one variance.
        - "unit-root": random walks with each unit's innovations and short-run dynamics.
    common_slopes : bool
        Give all units of a mean group, and all of several quantiles, the same slopes.

    Returns
    -------
    CalibratedDesign
        A design for `monte_carlo`. The frames hold the evaluated terms under plain names, for
        which ``formula`` is written; ``params`` is the truth.

    Examples
    --------
    >>> import panelformula as pfm
    >>> formula = "log(sales) ~ lag(log(sales)) + log(price / cpi) | fe(entity)"
    >>> results = pfm.panel(formula, pfm.datasets.load("cigar"), "state", "year").fit()
    >>> design = pfm.simulate.like(results)
    >>> design.formula
    'log_sales ~ lag(log_sales) + log_price_cpi | fe(entity)'
    >>> study = pfm.monte_carlo(design, lambda data: pfm.panel(design.formula, data).fit(), 10)
    >>> bool(study.table.loc["lag(log_sales)", "bias"] < 0)
    True
    """
    process = process_of(results, errors, common_slopes)
    panel, model = process.panel, results.model
    if panel.weights is not None or model._design.groups:
        raise PanelError(
            "The frames of like() have no columns for weights or groups, so they cannot repeat "
            "this fit. Use check_calibration(), which keeps both, or a fit without them."
        )
    if panel.averaged is not None or re.search(r"[(,]\s*pool\s*=", model.formula):
        raise PanelError(
            "The frames of like() hold the model's own terms under new names, so they cannot "
            "repeat averages=, sample= or pool=. Use check_calibration(), which keeps them."
        )
    layout = FrameLayout.of(panel)
    written = layout.expressions
    right = " + ".join(written[place] for place in sorted(written) if place) or "1"
    terms = f"{written[0]} ~ {right}{'' if INTERCEPT in panel.names else ' - 1'}"
    names = {name: written.get(place + 1, name) for place, name in enumerate(panel.names)}
    # Starting values lie in periods that the model's sample lacks, so label them from the data.
    axis = model._design.build().index.time
    labels = axis.labels[axis.locate(layout.timeline.positions)]
    formula = " | ".join([terms, *_clauses(results)])
    return CalibratedDesign(formula, terms, names, process, layout, labels)


def _clauses(results: Any) -> Iterable[str]:
    """Return the model's clauses; a model built from arrays has them only in its estimate."""
    if written := read_formula(results.model)[1]:
        return written.values()
    estimates = [fit._estimate for fit in single_fits(results)]
    first = estimates[0]
    effects = ", ".join(Effects.of(first.components).names)
    levels = ", ".join(str(fit.tau) for fit in estimates if fit.tau is not None)
    shocks = {"none": "", "cce": "cce()", "factors": f"factors({first.n_factors})"}[first.shocks]
    clauses = [effects and f"fe({effects})", shocks, "mean_group()" * first.mean_group]
    return filter(None, [*clauses, levels and f"quantile({levels})"])
