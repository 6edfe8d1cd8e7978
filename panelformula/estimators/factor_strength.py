"""How much each factor explains, and how many units carry it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.numerics.arrays import Booleans, Floats
from panelformula.numerics.projection import orthonormalise, unit_grams

#: A factor is dominated by one or two units if its effective number of units is below this.
_FEW_UNITS = 2.5
#: With fewer units than this, two of them may well carry a common factor.
_SMALL_PANEL = 8
ROBUST_REMEDY = 'factors(method="robust") weighs each unit by its own scale.'


@dataclass(frozen=True, eq=False)
class FactorStrength:
    """Each unit's sum of squares, split among the factors in their order."""

    explained: Floats  # (N, r)
    totals: Floats  # (N,), with the residuals' part
    #: Whether the fit weighed each unit by its own scale; least squares weighs it by its size.
    scaled: bool

    @classmethod
    def measure(
        cls, values: Floats, mask: Booleans, series: Floats, factors: Floats, scaled: bool
    ) -> FactorStrength:
        """Regress each unit's (N, T) ``values`` on the (T, p) ``series``, then each factor."""
        values, series = values * mask, orthonormalise(series)[0]
        basis = np.hstack([series, factors / np.linalg.norm(factors, axis=0)])
        grams = unit_grams(mask.astype(float), basis) + 1e-13 * np.eye(basis.shape[1])
        gains = np.linalg.solve(np.linalg.cholesky(grams), (values @ basis)[..., None])[..., 0] ** 2
        own, explained = np.split(gains, [series.shape[1]], axis=1)
        totals = np.einsum("nt,nt->n", values, values) - own.sum(axis=1)
        return cls(explained, np.maximum(totals, explained.sum(axis=1)) + 1e-300, scaled)

    @classmethod
    def of(cls, estimate: Estimate) -> FactorStrength:
        """Split what a fit's regressors and additive effects leave of the response."""
        panel, parts = estimate.panel, estimate.components
        assert parts.factors is not None and parts.loadings is not None
        values = estimate.resid + parts.loadings @ parts.factors.T
        if panel.unit_weights is not None:
            values *= np.sqrt(panel.unit_weights)[:, None]
        series = Effects.of(parts).time_basis(panel, parts.factors[:, :0])
        return cls.measure(values, panel.mask, series, parts.factors, estimate.robust_factors)

    @property
    def weights(self) -> Floats:
        """Each unit's share c_i in each factor, (N, r)."""
        sizes = self.explained / self.totals[:, None] if self.scaled else self.explained
        return sizes / (sizes.sum(axis=0) + 1e-300)

    @property
    def n_units(self) -> Floats:
        """The effective number of units that carry each factor, (Σc_i)²/Σc_i²."""
        return 1 / np.maximum(np.sum(self.weights**2, axis=0), 1 / len(self.totals))

    def table(self) -> pd.DataFrame:
        """Return a row for each factor."""
        columns = {
            "share_explained": self.explained.sum(axis=0) / self.totals.sum(),
            "median_unit_share": np.median(self.explained / self.totals[:, None], axis=0),
            "effective_units": self.n_units,
        }
        names = [f"factor{number + 1}" for number in range(self.explained.shape[1])]
        return pd.DataFrame(columns, index=names)

    def notes(self, entities: pd.Index, remedy: str = "") -> tuple[Note, ...]:
        """Name the units of each factor that only one or two carry."""
        if len(entities) < _SMALL_PANEL:
            return ()
        notes = []
        for number in np.flatnonzero(self.n_units < _FEW_UNITS):
            weights = self.weights[:, number]
            first, second = np.argsort(-weights)[:2]
            named = [first, second] if weights[second] > weights[first] / 5 else [first]
            notes.append(
                Note(
                    f"factor{number + 1} is dominated by "
                    f"{' and '.join(map(str, entities[named]))} ({weights[named].sum():.0%} of "
                    f"it), so it may be their own noise and not a common shock. {remedy}".strip()
                )
            )
        return tuple(notes)


def concentration_notes(estimate: Estimate) -> tuple[Note, ...]:
    """Name the units that carry a fit's factors alone, and say what to try."""
    if not estimate.n_factors:
        return ()
    return FactorStrength.of(estimate).notes(
        estimate.panel.entities, "Try fewer factors." if estimate.robust_factors else ROBUST_REMEDY
    )
