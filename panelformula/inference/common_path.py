"""Where time effects cannot serve a dynamic model whose slopes differ across units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panelformula.errors import InferenceWarning
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note

#: The bias matters once the period means hold this share of the lags' variation within units.
_NOTABLE_SHARE = 0.15


def has_common_path(estimate: Estimate) -> bool:
    """Whether time effects alone stand for a path that the lagged dependent variables share.

    Removing time effects from every variable leaves (β_i − β̄)'x̄_t in unit i's error. That term is
    persistent, so it is correlated with the unit's own lags, however long the panel is.
    """
    panel = estimate.panel
    if estimate.shocks != "none" or estimate.components.time is None or not panel.is_dynamic:
        return False
    lags = panel.x[[term.predetermined for term in panel.terms]]
    own = replace(Effects.of(estimate.components).without_groups(), entity=True)
    within, left = (
        np.sum(replace(own, time=time).remove(lags, panel).resid ** 2, axis=(1, 2))
        for time in (False, True)
    )
    return bool((left < (1 - _NOTABLE_SHARE) * within).any())


def common_path_notes(estimate: Estimate, is_corrected: bool) -> tuple[Note, ...]:
    """Warn of that bias in a mean group."""
    if not (estimate.mean_group and has_common_path(estimate)):
        return ()
    text = (
        "The units' series move together, and with unequal slopes time effects cannot remove that "
        f"path from a dynamic model. {'The correction leaves' if is_corrected else 'Expect'} an "
        "upward bias in the persistence; use | cce() | mean_group() instead."
    )
    return (Note(text, InferenceWarning),)
