"""The one type that every test returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from panelformula.report.summary import Summary, summarise_test
from panelformula.storage.stored import Stored


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HypothesisTest(Stored):
    """The outcome of a hypothesis test.

    Attributes
    ----------
    title : str
        The test's name in words, with its source.
    method : str
        The name by which it is asked for, such as ``"cd"``.
    statistic : float
        The test statistic.
    pvalue : float
        NaN where the test's size cannot be trusted for this fit; ``notes`` then says why.
    null, alternative : str
        The hypotheses.
    distribution : str
        The distribution from which the p-value comes.
    details : mapping
        Further figures, also readable as attributes: ``test.details["df"]`` is ``test.df``.
    table : DataFrame or None
        The statistic by unit or by quantile, for tests that have one.
    notes : tuple of str
        Why this test was chosen, how to read it, and where it departs from its paper.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.datasets.load("grunfeld")
    >>> fit = pfm.panel("diff(inv) ~ diff(value)", data, entity="firm", time="year").fit()
    >>> fit.test_cross_dependence("cd").distribution
    'N(0, 1)'
    """

    __test__: ClassVar[bool] = False

    title: str
    method: str
    statistic: float
    pvalue: float
    null: str
    alternative: str
    distribution: str
    details: Mapping[str, Any] = field(default_factory=dict)
    # None for many tests; Any spares the caller a check where the test is known to have one.
    table: pd.DataFrame | Any = None
    notes: tuple[str, ...] = ()
    #: Those of the notes that were raised as warnings.
    _warnings: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> Any:
        details = self.__dict__.get("details", {})
        if name not in details:
            raise AttributeError(f"The test has no {name!r}; its details are {list(details)}.")
        return details[name]

    def summary(self) -> Summary:
        """Return the test as a table that prints, renders in Jupyter and exports to LaTeX."""
        return summarise_test(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
