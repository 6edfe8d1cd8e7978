"""How a change in the errors passes through the lags of the dependent variable."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelformula.calibration.timeline import (
    Timeline,
    lag_filters,
    largest_roots,
    recover_series,
    recur,
)
from panelformula.data.panel import PanelData
from panelformula.errors import PanelError, list_some
from panelformula.numerics.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class Feedback:
    """The response and the regressors that are its lags, as filters of one series."""

    panel: PanelData
    places: list[int]  # of those regressors, among the panel's terms
    filters: Floats  # (1 + D, reach + 1): the response's, then theirs
    timeline: Timeline

    @classmethod
    def of(cls, panel: PanelData) -> Feedback:
        """Read the lags from the panel's terms, and refuse feedback that is not linear."""
        places = [place for place, term in enumerate(panel.terms) if term.predetermined]
        terms = [panel.response, *(panel.terms[place] for place in places)]
        filters = lag_filters([replace(term, lag=term.lag - terms[0].lag) for term in terms])
        timeline = Timeline.around(panel.time.positions, filters.shape[1] - 1)
        values = np.array([panel.y, *panel.x[places]])
        others = [term.name for term in terms if term.base != panel.response.base]
        if others or recover_series(filters, values, panel.mask, timeline) is None:
            raise PanelError(
                f"Cannot simulate {list_some(others or [term.name for term in terms[1:]])}. A "
                f"regressor built from the past of {panel.response.name} must be a plain lag of "
                "it, of its level or of its one-period difference, with no interaction or further "
                "transformation."
            )
        return cls(panel, places, filters, timeline)

    def autoregression(self, slopes: Floats) -> Floats:
        """Return the series' (N, p) coefficients on its own lags, given (N, K) slopes."""
        return (slopes[:, self.places] @ self.filters[1:] - self.filters[0])[:, 1:]

    def largest_roots(self, slopes: Floats) -> Floats:
        """Return each unit's largest autoregressive root, given (N, K) slopes."""
        return largest_roots(self.autoregression(slopes))

    def propagate(self, change: Floats, slopes: Floats, cells: Booleans) -> PanelData:
        """Return the panel after the (N, T) ``change`` is added to its equation in ``cells``.

        Values outside those cells, such as each unit's first, stay as they were observed.
        """
        panel, timeline = self.panel, self.timeline
        if not self.places:
            return replace(panel, y=panel.y + change * cells)
        shocks, live = timeline.spread(change * cells), timeline.spread(cells)
        series = recur(shocks, self.autoregression(slopes), live)
        moves = np.array([timeline.apply(weights, series) for weights in self.filters]) * panel.mask
        x = panel.x.copy()
        x[self.places] += moves[1:]
        return replace(panel, y=panel.y + moves[0], x=x)
