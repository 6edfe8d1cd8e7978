"""Published figures that the package reproduces; benchmarks/published.py runs them.

Every module in this folder is loaded. It registers its cases with `case`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

#: Where an expected figure was read.
EVIDENCE = {
    "article": "in the article",
    "stata output": "in a log or table that the authors posted",
    "quoted": "in the work of a third party who quotes the article",
    "run in R or Python": "in the output of the package that is named",
}
#: Several data files hold single precision, and Stata's iterations stop at about 3e-6.
FINEST_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Figure:
    """A number as it was printed, beside ours."""

    name: str
    printed: str
    ours: float
    tolerance: float

    @property
    def agrees(self) -> bool:
        return abs(self.ours - float(self.printed)) <= self.tolerance


@dataclass(frozen=True)
class Case:
    """``run(read)`` yields figures; ``read("file.csv")`` loads a file of the data's folder."""

    name: str
    evidence: str
    source: str
    run: Callable[[Callable[[str], pd.DataFrame]], Iterable[Figure]]


CASES: dict[str, Case] = {}


def case(evidence: str, source: str):
    """Register a function as a case. Its docstring gives the command that made the figures."""
    if evidence not in EVIDENCE:
        raise ValueError(f"evidence must be one of {list(EVIDENCE)}, not {evidence!r}.")

    def register(run):
        CASES[run.__name__] = Case(run.__name__, evidence, source, run)
        return run

    return register


def figures(name: str, printed: str, ours, tolerance: float | None = None) -> Iterator[Figure]:
    """Pair numbers as printed, with spaces between them, with ours: a number, list or Series.

    Each must agree to its last printed digit, or to `FINEST_TOLERANCE` if it has more digits.
    """
    values = np.atleast_1d(np.asarray(ours, dtype=float))
    labels = ours.index if isinstance(ours, pd.Series) else range(1, len(values) + 1)
    for text, label, value in zip(printed.split(), labels, values, strict=True):
        rounding = max(0.5 * 10.0 ** Decimal(text).as_tuple().exponent, FINEST_TOLERANCE)
        full_name = f"{name}, {label}" if len(values) > 1 else name
        yield Figure(full_name, text, float(value), rounding if tolerance is None else tolerance)
