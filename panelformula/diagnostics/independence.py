"""The warning of every test that assumes independent units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from panelformula.data.panel import PanelData, Term
from panelformula.data.time_axis import TimeAxis
from panelformula.diagnostics.dependence import cross_dependence
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.pairwise import cd
from panelformula.diagnostics.residuals import Residuals
from panelformula.diagnostics.validity import serial_inflation
from panelformula.errors import EstimationError, InferenceWarning, warn
from panelformula.estimators.effects import Effects
from panelformula.estimators.least_squares import fit_pooled
from panelformula.numerics.arrays import Booleans, Floats
from panelformula.numerics.parallel import listen
from panelformula.report.summary import state_pvalue

#: Dependence that is too weak to show at this level hardly moves a test's size.
_LEVEL = 0.01


def check_independence(
    test: HypothesisTest,
    shocks: Floats,
    mask: Booleans,
    time: TimeAxis,
    time_effects: bool = False,
    remedy: str = "Leave method unset for a test that allows for common factors.",
) -> HypothesisTest:
    """Note whether a test's own (n, T) innovations are correlated across units, and warn if so."""
    panel = PanelData(
        shocks * mask,
        np.empty((0, *mask.shape)),
        mask,
        Term.plain("shocks"),
        (),
        pd.RangeIndex(len(mask)),
        time,
    ).select()
    try:
        pvalue = _pvalue(panel, time_effects)
    except EstimationError:
        pvalue = np.nan
    found = f"a test of cross-section dependence has {state_pvalue(pvalue)}"
    if np.isnan(pvalue):
        found = "the panel is too small to check that"
    if not pvalue <= _LEVEL:
        return replace(test, notes=(*test.notes, f"The test assumes independent units; {found}."))
    text = f"The units are dependent ({found}), so this test can reject far too often. {remedy}"
    warn(text, InferenceWarning)
    return replace(test, notes=(text, *test.notes), _warnings=(text, *test._warnings))


def _pvalue(panel: PanelData, time_effects: bool) -> float:
    """Run the default test of dependence and, where it is valid, CD; Bonferroni combines them.

    In short panels CD is far better at finding a shock that moves all units the same way.
    """
    estimate = fit_pooled(panel, Effects(True, time_effects))
    with listen():
        pvalue = cross_dependence([estimate], []).pvalue
    if time_effects:
        return pvalue
    residuals = Residuals.of(estimate)
    ratio = cd(residuals).statistic / np.sqrt(1 + max(serial_inflation(residuals), 0))
    return float(min(2 * pvalue, 4 * special.ndtr(-abs(ratio)), 1))
