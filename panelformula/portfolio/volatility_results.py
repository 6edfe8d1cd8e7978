"""Volatility factors, fitted on one window and applied to later ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.time_axis import date_text
from panelformula.errors import DataError, DataWarning, list_some, warn
from panelformula.estimators.estimate import Note
from panelformula.numerics.arrays import Floats
from panelformula.portfolio.asset_table import read_asset_table
from panelformula.portfolio.volatility_estimator import VolatilityModel, in_time_order
from panelformula.report.summary import Summary
from panelformula.results.base import Stored

_MAX_ROWS = 30


@dataclass(frozen=True, eq=False, repr=False)
class VolatilityFactors(Stored):
    """What `panelformula.volatility_factors` learnt from its training window."""

    _model: VolatilityModel
    _training: pd.DataFrame
    _counted: bool  # whether the mean-eigenvalue rule chose the number of factors

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return self._model.loadings.shape[1]

    @property
    def _names(self) -> list[str]:
        return [f"factor{number + 1}" for number in range(self.n_factors)]

    def _by_asset(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, index=self._training.columns, name=name, copy=True)

    def _factors_of(self, table: pd.DataFrame) -> pd.DataFrame:
        factors = self._model.factors(table.to_numpy().T)
        return pd.DataFrame(factors, index=table.index, columns=self._names)

    @property
    def factors(self) -> pd.DataFrame:
        """The factors in the training window; standardised, if no asset is missing."""
        return self._factors_of(self._training)

    @property
    def memory(self) -> pd.Series:
        """Each asset's local Whittle estimate, by which its volatility is differenced."""
        return self._by_asset(self._model.filter.memory, "memory")

    @property
    def loadings(self) -> pd.DataFrame:
        """The loadings of the standardised news; in a complete table, its correlations."""
        assets = self._training.columns
        return pd.DataFrame(self._model.loadings, index=assets, columns=self._names, copy=True)

    @property
    def uniqueness(self) -> pd.Series:
        """The share of each asset's variance that the factors leave."""
        return self._by_asset(self._model.uniqueness, "uniqueness")

    @property
    def variance_explained(self) -> pd.Series:
        """Each factor's share of the total variance."""
        shares = self._model.variance_explained
        return pd.Series(shares, index=self._names, name="variance_explained", copy=True)

    @property
    def factor_strength(self) -> pd.DataFrame:
        """Each factor's share of all the news and of the median asset's, and its assets' number."""
        return self._model.strength(self._training.to_numpy().T).table()

    @property
    def eigenvalues(self) -> pd.Series:
        """The eigenvalues of the correlation matrix, which add up to the number of assets."""
        values = self._model.eigenvalues
        ranks = pd.RangeIndex(1, len(values) + 1, name="component")
        return pd.Series(values, index=ranks, name="eigenvalue", copy=True)

    def transform(self, volatility: Any) -> pd.DataFrame:
        """Return the factors at other dates, with all parameters held at their fitted values.

        A factor depends on no volatility dated after it. An asset that is missing in a period
        is left out of that period's factors.

        Parameters
        ----------
        volatility : DataFrame or Series
            As for `panelformula.volatility_factors`: the periods that follow the training
            window, alone or with that window.

        Returns
        -------
        DataFrame
            A row for each period of ``volatility``, in time order.
        """
        new, old = read_asset_table(volatility, "volatility"), self._training
        unknown = new.columns.difference(old.columns, sort=False)
        if len(unknown) == len(new.columns):
            raise DataError(f"volatility has none of the fitted assets, {list_some(old.columns)}.")
        if len(unknown):
            warn(f"The fit has no loadings for {list_some(unknown)}; left out.", DataWarning)
        new = new.reindex(columns=old.columns)
        joint, _ = in_time_order(pd.concat([old[~old.index.isin(new.index)], new]))
        if joint.index[0] != old.index[0]:
            raise DataError(
                f"The filter starts at {date_text(old.index[0])}, with the training window; leave "
                "out the earlier periods."
            )
        factors = self._factors_of(joint)[joint.index.isin(new.index)]
        if len(lost := factors.index[factors.isna().any(axis=1)]):
            warn(f"Too few assets for the factors in {list_some(lost, 3)}.", DataWarning)
        return factors.rename_axis(new.index.name)

    def summary(self) -> Summary:
        """Return a table that prints, renders in Jupyter and exports to LaTeX."""
        dates, memory = self._training.index, self.memory
        rule = "eigenvalues above their mean" if self._counted else "given"
        facts = {
            "Entities (N)": len(memory),
            "Periods (T)": f"{len(dates):,} ({date_text(dates[0])} to {date_text(dates[-1])})",
            "Factors": f"{self.n_factors} ({rule})",
            "Eigenvalues": ", ".join(map("{:.2f}".format, self.eigenvalues.head(6))),
            "Variance explained": ", ".join(map("{:.1%}".format, self.variance_explained)),
            "Median memory": float(np.median(memory)),
        }
        table = pd.concat([memory, self.loadings, self.uniqueness], axis=1)
        notes = list(self._model.notes)
        if len(table) > _MAX_ROWS:
            text = f"The first {_MAX_ROWS} of {len(table)} assets are shown; see .loadings."
            notes.append(Note(text))
        title = "Common volatility factors (Ergemen 2015)"
        return Summary(
            title,
            facts,
            [self.factor_strength.drop(columns="share_explained"), table.head(_MAX_ROWS)],
            notes,
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
