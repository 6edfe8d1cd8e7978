"""Additive effects: which are in the model, and the bases that span them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from panelformula.data.groups import GroupTerm
from panelformula.data.panel import PanelData
from panelformula.data.sparse_panel import SparsePanel
from panelformula.errors import EstimationError, PanelError
from panelformula.estimators.estimate import Components, GroupEffects
from panelformula.estimators.short_spells import (
    has_short_spells,
    local_series,
    on_shared_powers,
    require_long_spells,
)
from panelformula.numerics.arguments import check_choice
from panelformula.numerics.arrays import Floats
from panelformula.numerics.group_equations import GroupColumns, project_groups
from panelformula.numerics.projection import Grids, Projection, project
from panelformula.numerics.row_projection import project_rows

_TRENDS = {"trend": 1, "trend(2)": 2, "trend(3)": 3, "trend(4)": 4}


@dataclass(frozen=True)
class Effects:
    """The additive effects of a model."""

    entity: bool = False
    time: bool = False
    trend: bool = False
    degree: int = 1  # of the trends
    groups: tuple[str, ...] = ()  # keys of ``panel.groups``

    @classmethod
    def named(cls, names: str | Iterable[str | GroupTerm]) -> Effects:
        """Read "entity", "time", "trend" or "trend(2)" and so on, and a formula's groups."""
        listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
        groups, chosen = [], set()
        for name in listed:
            if isinstance(name, GroupTerm):
                groups.append(name.name)
            else:
                chosen.add(check_choice("An effect", name, ("entity", "time", *_TRENDS)))
        degree = max((_TRENDS.get(name, 0) for name in chosen), default=0)
        if degree and "entity" not in chosen:
            raise PanelError("Unit trends need unit intercepts: use fe(entity, trend).")
        return cls("entity" in chosen, "time" in chosen, degree > 0, degree or 1, tuple(groups))

    @classmethod
    def of(cls, components: Components) -> Effects:
        """Return the effects that a fit has estimated."""
        parts = components
        degree = 1 if parts.curves is None else 1 + parts.curves.shape[1]
        groups = () if parts.groups is None else parts.groups.names
        has_trend = parts.trend is not None
        return cls(parts.entity is not None, parts.time is not None, has_trend, degree, groups)

    @property
    def names(self) -> tuple[str, ...]:
        """The effects' names, as ``fe()`` takes them."""
        trend = "trend" if self.degree == 1 else f"trend({self.degree})"
        flags = {"entity": self.entity, "time": self.time, trend: self.trend}
        return (*(name for name, is_set in flags.items() if is_set), *self.groups)

    def __bool__(self) -> bool:
        return self.entity or self.time or bool(self.groups)

    def without_groups(self) -> Effects:
        """Return the effects that `time_basis` and `unit_basis` span."""
        return replace(self, groups=()) if self.groups else self

    def time_basis(self, panel: PanelData, factors: Floats | None = None) -> Floats:
        """Return the series with unit coefficients: constant, trends, then the factors.

        ``factors`` defaults to the panel's common series, if it has any.
        """
        if factors is None and panel.common is not None:
            factors = panel.common.to_numpy()
        columns = [np.ones((panel.n_periods, int(self.entity)))]
        if self.trend:
            columns.append(panel.time.positions[:, None] ** np.arange(1.0, self.degree + 1))
        return np.hstack(columns if factors is None else [*columns, factors])

    def count_per_unit(self, panel: PanelData, factors: Floats | None = None) -> int:
        """Return how many coefficients each unit has of its own, on `time_basis`."""
        return self.time_basis(panel, factors).shape[1]

    def unit_basis(self, panel: PanelData, loadings: Floats | None = None) -> Floats:
        """Return the unit traits with period coefficients: a constant, then the loadings.

        The two bases do not span the effects of groups, nor resolve the trends of very short
        spells, so a method that relies on them alone is refused here.
        """
        if self.groups:
            raise EstimationError(
                f"This method cannot absorb the effects of {', '.join(self.groups)}. Write them "
                "as terms, such as C(region):C(year), or use fe(entity, time)."
            )
        if self.trend:
            require_long_spells(panel, self.degree)
        constant = np.ones((panel.n_entities, int(self.time)))
        return constant if loadings is None else np.hstack([constant, loadings])

    def needs_rows(self, panel: PanelData) -> bool:
        """Whether the panel is held as its rows, or has trends that only its rows resolve.

        Time effects can mimic one more power of time than the trends have.
        """
        is_short = self.trend and has_short_spells(panel, self.degree + self.time)
        return is_short or isinstance(panel, SparsePanel)

    def own_basis(self, panel: PanelData, factors: Floats | None = None) -> Floats:
        """Return `time_basis` as (m, N, T), scaled and then orthonormal within each unit."""
        rows = SparsePanel.of(panel)
        series = local_series(rows, self.time_basis(panel, factors), self.trend * self.degree)
        basis = rows.unit_rows.orthonormalise(series, rows.cell_weights.ravel())[0]
        basis = rows.scaled(basis[..., None])
        return basis if rows is panel else rows.to_grid(basis)

    def group_columns(self, panel: PanelData) -> tuple[GroupColumns, ...]:
        """Return the groups' part of the design."""
        return tuple(
            GroupColumns(g.codes * panel.mask, len(g.labels), 1.0 if g.slope is None else g.slope)
            for g in (panel.groups[name] for name in self.groups)
        )

    def remove(
        self,
        values: Grids,
        panel: PanelData,
        factors: Floats | None = None,
        loadings: Floats | None = None,
        weights: Floats | None = None,
    ) -> Projection:
        """Project (K, N, T) values off the effects, the factors and any loadings.

        ``weights`` defaults to the panel's. As in fixest, the rank counts each further set of
        groups at one less than their number, which overstates it if the sets overlap.
        """
        weights = panel.cell_weights if weights is None else weights
        series = self.time_basis(panel, factors)
        if loadings is None and self.needs_rows(panel):
            fit = self._remove_from_rows(values, panel, series, weights)
            rank = fit.rank
        else:
            traits = self.without_groups().unit_basis(panel, loadings)
            if not self.groups:
                return project(values, weights, series, traits)
            fit = project_groups(values, weights, series, traits, self.group_columns(panel))
            rank = project([panel.y], panel.mask, series, traits).rank
        for group in (panel.groups[name] for name in self.groups):
            rank += group.count(panel.mask) - (group.slope is None)
        return replace(fit, rank=rank + (bool(self.groups) and not self.without_groups()))

    def _remove_from_rows(
        self, values: Grids, panel: PanelData, series: Floats, weights: Floats
    ) -> Projection:
        rows, degree = SparsePanel.of(panel), self.trend * self.degree
        if rows is not panel:
            values, weights = [grid[panel.mask] for grid in values], weights[panel.mask]
        time = GroupColumns(rows.periods, rows.n_periods) if self.time else None
        own = local_series(rows, series, degree)
        fit = project_rows(values, weights, rows.unit_rows, own, time, self.group_columns(rows))
        return replace(
            fit,
            resid=fit.resid if rows is panel else rows.to_grid(fit.resid),
            unit_coefs=on_shared_powers(rows, fit.unit_coefs, degree),
        )

    def fitted(
        self,
        panel: PanelData,
        fit: Projection,
        factors: Floats | None = None,
        mixture: Floats | None = None,
    ) -> Components:
        """Return the components of a projection's first variable, or of a mixture of them all."""
        mixture = np.eye(1, len(fit.resid))[0] if mixture is None else mixture
        own, by_period = (np.tensordot(mixture, c, 1) for c in (fit.unit_coefs, fit.period_coefs))
        by_group = None if fit.group_coefs is None else mixture @ fit.group_coefs
        return self.components(panel, own, by_period, factors, by_group)

    def components(
        self,
        panel: PanelData,
        unit_coefs: Floats,
        period_coefs: Floats | None = None,
        factors: Floats | None = None,
        group_coefs: Floats | None = None,
    ) -> Components:
        """Name the (N, m) coefficients on `time_basis`, (T, q) on `unit_basis` and L on groups.

        Beside entity effects, time effects are normalised to average zero.
        """
        n_fixed = self.entity + self.trend * self.degree
        basis, own = self.time_basis(panel, factors), unit_coefs[:, :n_fixed]
        time = period_coefs[:, 0] if self.time and period_coefs is not None else None
        if time is not None and self.entity:
            sizes = np.maximum(np.abs(basis[:, :n_fixed]).max(axis=0), 1)
            shift = np.linalg.lstsq(basis[:, :n_fixed] / sizes, time, rcond=None)[0] / sizes
            time, own = time - basis[:, :n_fixed] @ shift, own + shift
        parts = Components(
            entity=own[:, 0] if self.entity else None,
            trend=own[:, 1] if self.trend else None,
            time=time,
            curves=own[:, 2:] if n_fixed > 2 else None,
        )
        if self.groups:
            assert group_coefs is not None, "the groups' effects were not handed on"
            parts = replace(parts, groups=GroupEffects(self.groups, group_coefs[None]))
        if basis.shape[1] == n_fixed:
            return parts
        return replace(parts, factors=basis[:, n_fixed:], loadings=unit_coefs[:, n_fixed:])
