"""What every model class shares: its data, from a formula or from labelled pandas objects."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias, TypeVar

import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.data.sparse_panel import SparsePanel
from panelformula.errors import DataError
from panelformula.forecasting.rolling import Backtesting
from panelformula.formula.design import Design
from panelformula.formula.terms import Terms
from panelformula.inference.cluster_columns import read_clusters, snapshot
from panelformula.numerics.arguments import check_flag
from panelformula.numerics.keywords import explain_methods
from panelformula.report.summary import Summary, sample_facts
from panelformula.results.base import PanelResults, announce
from panelformula.storage.stored import Stored

Results = TypeVar("Results", bound=PanelResults)


@dataclass(frozen=True)
class FromFormula:
    """What the dispatcher passes in place of ``endog``."""

    formula: str
    design: Design
    frame: pd.DataFrame | None = None  # the whole table, from which ``fit`` may take clusters


Endog: TypeAlias = pd.Series | FromFormula
Exog: TypeAlias = pd.DataFrame | pd.Series | None


class PanelModel(Stored, Backtesting, ABC):
    """A model and its data. `panelformula.panel` picks the class from a formula.

    Parameters
    ----------
    endog : Series
        The response, indexed by (entity, time).
    exog : DataFrame or Series, optional
        The regressors, with the same index in any order.
    intercept : bool
        Whether to add an intercept, as a formula does.
    freq : str or number, optional
        The time step, if it is not the one that the labels show.

    Attributes
    ----------
    formula : str
    endog_names : str
    exog_names : list of str
        The design's columns; once fitted, the names of the coefficients.
    """

    #: The N × T arrays that a fit holds beyond the usual ones, for the estimate of its memory.
    _extra_grids = 0

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        explain_methods(cls)

    def __init__(
        self,
        endog: Endog,
        exog: Exog = None,
        *,
        intercept: bool = True,
        freq: str | float | None = None,
    ) -> None:
        if not isinstance(endog, FromFormula):
            endog = _from_pandas(endog, exog, check_flag("intercept", intercept), freq)
        self.formula, self._design = endog.formula, replace(endog.design, by_rows=self._fits_rows)
        if endog.frame is not None:
            self._frame = snapshot(endog.frame)
        self._panel = self._build_panel()
        self._design = replace(self._design, by_rows=isinstance(self._panel, SparsePanel))
        self.endog_names = self._panel.response.name
        self.exog_names = list(self._panel.names)

    @cached_property
    def _frame(self) -> pd.DataFrame | None:
        """The data as they were when the model was built. As a cache, they are never stored."""
        return None

    def _with_clusters(self, cluster: Any) -> Self:
        """Return this model, or a copy whose panel has the groups that ``cluster`` names."""
        groups = read_clusters(cluster, self._panel, self._design, self._frame)
        if not groups:
            return self
        model = copy.copy(self)
        model._frame = self._frame
        model._panel = replace(self._panel, groups={**self._panel.groups, **groups})
        return model

    @property
    def _fits_rows(self) -> bool:
        """Whether the estimator can work on the rows of a sparse panel, without the N × T grid."""
        return False

    def _build_panel(self) -> PanelData:
        return self._design.build(self._extra_grids).into_panel()

    def _on_grid(self, purpose: str, extra_grids: int = 0) -> Self:
        """Return this model, or a copy on the grid if it is sparse; see `SparsePanel.on_grid`."""
        if not isinstance(self._panel, SparsePanel):
            return self
        model = copy.copy(self)
        model._frame, model._panel = self._frame, self._panel.on_grid(purpose, extra_grids)
        model._design = replace(self._design, by_rows=False)
        return model

    @property
    @abstractmethod
    def title(self) -> str:
        """The estimator's name."""

    def _heading(self, robust_factors: bool) -> str:
        """Return the name of a fit, which may have chosen robust factors of its own accord."""
        return self.title

    @abstractmethod
    def fit(self, *arguments: Any, **options: Any) -> Any:
        """Estimate the model."""

    def _deliver(self, results: Results) -> Results:
        """Raise the fit's warnings; table packages read the coefficients' names from the model."""
        self.exog_names = list(results._estimate.names)
        announce(results._notes())
        return results

    def _summary(self) -> Summary:
        facts = {"Formula": self.formula, **sample_facts(self._panel)}
        if self._design.selection is not None:
            facts |= self._design.selection.facts()
        return Summary(
            f"{type(self).__name__}: {self.title}", facts, notes=["Call .fit() to estimate."]
        )

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().as_html()


def _from_pandas(endog: Any, exog: Any, intercept: bool, freq: str | float | None) -> FromFormula:
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    if not isinstance(endog, pd.Series) or endog.index.nlevels != 2:
        raise DataError("endog must be a Series indexed by (entity, time); or use pfm.panel().")
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x" if exog.name is None else exog.name)
    exog = pd.DataFrame(index=endog.index) if exog is None else exog
    if not isinstance(exog, pd.DataFrame) or exog.index.nlevels != 2:
        raise DataError("exog must be a DataFrame indexed by (entity, time), like endog.")
    if not exog.index.equals(endog.index):
        if not (exog.index.is_unique and endog.index.is_unique):
            raise DataError("endog or exog repeats an (entity, time) pair; drop the duplicates.")
        exog, endog = exog.align(endog, join="outer", axis=0)
    response, names = "y" if endog.name is None else str(endog.name), list(map(str, exog.columns))
    if len({response, *names}) <= len(names):
        raise DataError("endog and the columns of exog need distinct names; rename them.")
    frame = exog.set_axis(names, axis=1)
    frame.insert(0, response, endog.array)
    formula = f"{response} ~ {' + '.join(names) or '1'}{'' if intercept else ' - 1'}"
    terms = Terms.from_columns(response, names, intercept)
    return FromFormula(formula, Design.bind(terms, frame, freq=freq))
