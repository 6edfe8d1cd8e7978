"""The simulation studies behind docs/validation.md; benchmarks/replicate.py runs them."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Study:
    """``run(replications, n_jobs)`` returns the table; its docstring is the text above it."""

    name: str
    family: str
    title: str
    replications: int
    run: Callable[[int, int], pd.DataFrame]


STUDIES: dict[str, Study] = {}


def study(title: str, replications: int):
    """Register a function as a study, in the family that its module or folder names."""

    def register(run):
        family = run.__module__.split(".")[1]
        STUDIES[run.__name__] = Study(run.__name__, family, title, replications, run)
        return run

    return register
