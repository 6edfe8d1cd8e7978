"""The short-memory matrices B_j of the fractional system: Ergemen (2015), (2.3) and (2.14)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panelformula.data.panel import PanelData
from panelformula.long_memory.equations import MIN_GAP, Equation, System
from panelformula.numerics.arrays import Floats
from panelformula.numerics.unit_regressions import squares


def var_coefficients(
    system: System, panel: PanelData, equations: list[Equation], orders: Floats, gaps: Floats
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each unit's free elements of the upper-triangular B_j, and their standard errors.

    In (2.14), lag j of y(d) has the coefficient B_11j, and that of x(ϑ) has B_12j − ρB_22j, where
    B_22j comes from the regressor's own equation. ``orders`` is each period's influence on (d, ϑ),
    and ``gaps`` is ϑ − d, (N, K); where it is zero, B_12j is not identified.
    """
    options, size, y = system.options, len(panel.terms), panel.response.name
    coefs = [equation.coefs.T[..., None] for equation in equations]
    influences = [equation.influence(orders) for equation in equations]
    found: dict[str, tuple[Floats, Floats]] = {}
    for lag in range(options.ar):
        start = size * (1 + options.endogenous) + lag * (2 * size + 1)
        found[f"ar{lag + 1}[{y}, {y}]"] = coefs[0][start], influences[0][start]
        own = {}
        for k, x in enumerate(panel.names):
            phi, of_phi = coefs[k + 1][lag], influences[k + 1][lag]
            place = start + 1 + size + k
            cross, of_cross = coefs[0][place], influences[0][place]
            if options.endogenous:
                rho, of_rho = coefs[0][size + k], influences[0][size + k]
                cross, of_cross = cross + rho * phi, of_cross + rho * of_phi + phi * of_rho
            defined = np.where(np.abs(gaps[:, k, None]) < MIN_GAP, np.nan, 1)
            found[f"ar{lag + 1}[{y}, {x}]"] = cross * defined, of_cross * defined
            own[f"ar{lag + 1}[{x}, {x}]"] = phi, of_phi
        found |= own
    inflation = system.inflation(equations[0])
    values = {name: value[:, 0] for name, (value, _) in found.items()}
    errors = {name: np.sqrt(squares(terms) * inflation) for name, (_, terms) in found.items()}
    return pd.DataFrame(values, panel.entities), pd.DataFrame(errors, panel.entities)
