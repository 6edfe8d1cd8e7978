"""How a change in the errors passes through the lags of the dependent variable."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelformula.calibration.timeline import Timeline, recur
from panelformula.data.own_lags import OwnLags, own_lags
from panelformula.data.panel import PanelData
from panelformula.errors import PanelError, list_some
from panelformula.numerics.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class Feedback:
    """A panel, and how its response and regressors read the dependent variable's lags."""

    panel: PanelData
    lags: OwnLags
    timeline: Timeline

    @classmethod
    def of(cls, panel: PanelData) -> Feedback:
        """Read the lags from the panel's terms, and refuse feedback that is not linear."""
        lags = own_lags(panel)
        if lags.nonlinear:
            raise PanelError(
                f"Cannot simulate {list_some(lags.nonlinear)}. A regressor built from "
                f"{panel.response.name} must be a weighted sum of its lags, with no interaction, "
                "lead or further transformation."
            )
        return cls(panel, lags, Timeline.around(panel.time.positions, len(lags.response) - 1))

    def propagate(self, change: Floats, slopes: Floats, cells: Booleans) -> PanelData:
        """Return the panel after the (N, T) ``change`` is added to its equation in ``cells``.

        ``slopes`` is (N, K). Values outside those cells, such as each unit's first, stay as they
        were observed.
        """
        panel, lags, timeline = self.panel, self.lags, self.timeline
        if not lags.is_own.any():
            return replace(panel, y=panel.y + change * cells)
        shocks, live = timeline.spread(change * cells), timeline.spread(cells)
        series, x = recur(shocks, lags.autoregression(slopes), live), panel.x.copy()
        for place in np.flatnonzero(lags.is_own):
            x[place] += timeline.apply(lags.regressors[place], series) * panel.mask
        return replace(panel, y=panel.y + timeline.apply(lags.response, series) * panel.mask, x=x)
