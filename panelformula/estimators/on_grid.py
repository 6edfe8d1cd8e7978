"""Move the estimate of a sparse panel to the N × T grid, for the methods that need it there."""

from __future__ import annotations

from dataclasses import replace

from panelformula.data.sparse_panel import SparsePanel
from panelformula.estimators.estimate import Estimate, Scores


def estimate_on_grid(estimate: Estimate, purpose: str) -> Estimate:
    """Return the same estimate with (N, T) arrays; a refusal names the ``purpose``."""
    panel = estimate.panel
    if not isinstance(panel, SparsePanel):
        return estimate

    def moved(scores: Scores | None) -> Scores | None:
        if scores is None:
            return None
        regressors, errors = panel.to_grid(scores.regressors), panel.to_grid(scores.errors)
        return replace(scores, regressors=regressors, errors=errors, design=moved(scores.design))

    return replace(
        estimate,
        panel=panel.on_grid(purpose),
        resid=panel.to_grid(estimate.resid),
        scores=moved(estimate.scores),
    )
