"""What ``check_calibration()`` returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelformula.errors import list_some
from panelformula.report.summary import Summary
from panelformula.storage.stored import Stored

#: A rate counts as wrong only if it misses its target by this many simulation errors.
_SIMULATION_ERRORS = 2.5


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationResults(Stored):
    """How a fit's intervals and default tests behave on panels like its own.

    Attributes
    ----------
    intervals : DataFrame
        A row for each term, or each (quantile, term): the ``truth``; the estimates' ``bias`` and
        standard deviation, ``std_dev``; the mean ``std_error``; and the intervals' ``coverage``
        and mean ``width``. Columns that end in ``_se`` hold simulation errors.
    tests : DataFrame
        A row for each test: its ``size``, which is the share of draws in which it rejects a true
        null, with ``size_se``; and the share in which it gives no p-value, ``undefined``.
    warned : float
        The share of draws in which the fit raised an `InferenceWarning`, other than one that its
        bias correction resolves.
    failures : tuple of str
        The errors of the draws that could not be fitted. The rates leave those draws out.
    formula, errors : str
        The model, and the scheme by which the errors were drawn.
    replications : int
        The draws that were fitted.
    alpha : float
        The significance level of the tests; the intervals aim to cover with probability 1 − alpha.
    """

    formula: str
    errors: str
    replications: int
    alpha: float
    intervals: pd.DataFrame
    tests: pd.DataFrame
    warned: float
    failures: tuple[str, ...]
    _inference: str  # the covariance and the correction, in words

    def summary(self) -> Summary:
        """Return the rates, with their simulation errors in brackets, and what they show."""
        intervals = self.intervals[["truth", "bias", "std_dev", "std_error", "width"]].assign(
            coverage=_percentages(self.intervals, "coverage")
        )
        tests = pd.DataFrame({"size": _percentages(self.tests, "size")})
        if self.tests["undefined"].any():
            tests["no p-value"] = self.tests["undefined"].map("{:.0%}".format)
        facts = {
            "Formula": self.formula,
            "Inference": self._inference,
            "Draws": f"{self.replications:,}, with {self.errors} errors",
            "Nominal": f"{1 - self.alpha:.4g} coverage, {self.alpha:g} size",
        }
        notes = [*self._findings()]
        if self.warned:
            notes.append(f"The fit raised an InferenceWarning in {self.warned:.0%} of the draws.")
        if self.failures:
            notes.append(
                f"{len(self.failures)} more draws failed, the first with {self.failures[0]}"
            )
        notes.append(
            "Simulation errors are in brackets. The draws take this fit as the truth, with errors "
            "that are independent across units, so they cannot show that the model is wrong."
        )
        tables = [intervals.set_axis(_labels(self.intervals)), tests]
        return Summary("Calibration on panels like this one", facts, tables, notes)

    def _findings(self) -> list[str]:
        """Say which rates miss their target by more than simulation error, and why."""
        margin = _SIMULATION_ERRORS * np.sqrt(self.alpha * (1 - self.alpha) / self.replications)
        table = self.intervals.set_axis(_labels(self.intervals))
        is_missing = table["width"].isna()
        short = table[(table["coverage"] < 1 - self.alpha - margin) & ~is_missing]
        # A bias of half a standard deviation costs a 95% interval three points.
        is_biased = short["bias"].abs() > short["std_dev"] / 2
        findings = {
            "Bias in the estimates makes the intervals cover too rarely for": short[is_biased],
            "The standard errors are too small or too noisy for": short[~is_biased],
            "No draw gave an interval for": table[is_missing],
            "A true null is rejected too often by": self.tests[
                self.tests["size"] > self.alpha + margin
            ],
        }
        texts = [f"{text} {list_some(rows.index)}." for text, rows in findings.items() if len(rows)]
        return texts or [
            f"No coverage is too low, and no size too high, by more than {100 * margin:.1f} "
            "points, which is the least that this many draws can show."
        ]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _labels(table: pd.DataFrame) -> list[str]:
    if table.index.nlevels == 1:
        return list(table.index)
    return [f"{term}[{tau:g}]" for tau, term in table.index]


def _percentages(table: pd.DataFrame, name: str) -> pd.Series:
    pairs = zip(table[name], table[f"{name}_se"], strict=True)
    texts = ["n/a" if np.isnan(rate) else f"{rate:.1%} ({100 * se:.1f})" for rate, se in pairs]
    return pd.Series(texts, index=table.index, dtype=object)
