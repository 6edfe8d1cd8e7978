"""Additive effects: which are in the model, and the bases that span them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.errors import PanelError
from panelformula.estimators.estimate import Components
from panelformula.numerics.arguments import check_choice
from panelformula.numerics.arrays import Floats
from panelformula.numerics.projection import Grids, Projection, project


@dataclass(frozen=True)
class Effects:
    """The additive effects of a model."""

    entity: bool = False
    time: bool = False
    trend: bool = False

    @classmethod
    def named(cls, names: str | Iterable[str]) -> Effects:
        """Read names out of "entity", "time" and "trend"."""
        listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
        chosen = {check_choice("An effect", name, ("entity", "time", "trend")) for name in listed}
        if "trend" in chosen and "entity" not in chosen:
            raise PanelError("Unit trends need unit intercepts: use fe(entity, trend).")
        return cls("entity" in chosen, "time" in chosen, "trend" in chosen)

    @classmethod
    def of(cls, components: Components) -> Effects:
        """Return the effects that a fit has estimated."""
        parts = (components.entity, components.time, components.trend)
        return cls(*(part is not None for part in parts))

    @property
    def names(self) -> tuple[str, ...]:
        """The effects' names."""
        return tuple(name for name in ("entity", "time", "trend") if getattr(self, name))

    def __bool__(self) -> bool:
        return self.entity or self.time

    def time_basis(self, panel: PanelData, factors: Floats | None = None) -> Floats:
        """Return the series with unit coefficients: constant, trend, then the factors.

        ``factors`` defaults to the panel's common series, if it has any.
        """
        if factors is None and panel.common is not None:
            factors = panel.common.to_numpy()
        columns = [np.ones((panel.n_periods, int(self.entity)))]
        if self.trend:
            columns.append(panel.time.positions[:, None])
        return np.hstack(columns if factors is None else [*columns, factors])

    def count_per_unit(self, panel: PanelData, factors: Floats | None = None) -> int:
        """Return how many coefficients each unit has of its own, on `time_basis`."""
        return self.time_basis(panel, factors).shape[1]

    def unit_basis(self, panel: PanelData, loadings: Floats | None = None) -> Floats:
        """Return the unit traits with period coefficients: a constant, then the loadings."""
        constant = np.ones((panel.n_entities, int(self.time)))
        return constant if loadings is None else np.hstack([constant, loadings])

    def remove(self, values: Grids, panel: PanelData, factors: Floats | None = None) -> Projection:
        """Project (K, N, T) values off the effects and the factors (see `time_basis`)."""
        return project(values, panel.mask, self.time_basis(panel, factors), self.unit_basis(panel))

    def components(
        self,
        panel: PanelData,
        unit_coefs: Floats,
        period_coefs: Floats | None = None,
        factors: Floats | None = None,
    ) -> Components:
        """Name the (N, m) coefficients on `time_basis` and the (T, q) ones on `unit_basis`.

        Beside entity effects, time effects are normalised to average zero.
        """
        n_fixed = self.entity + self.trend
        series = self.time_basis(panel, factors)[:, n_fixed:]
        entity = unit_coefs[:, 0] if self.entity else None
        trend = unit_coefs[:, 1] if self.trend else None
        time = period_coefs[:, 0] if self.time and period_coefs is not None else None
        if time is not None and entity is not None:
            fixed = self.time_basis(panel)[:, :n_fixed]
            shift = np.linalg.lstsq(fixed, time, rcond=None)[0]
            time, entity = time - fixed @ shift, entity + shift[0]
            trend = None if trend is None else trend + shift[1]
        if series.shape[1] == 0:
            return Components(entity, trend, time)
        return Components(entity, trend, time, series, unit_coefs[:, n_fixed:])
