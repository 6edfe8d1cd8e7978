"""Least-squares factors beside effects of groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.estimators.effects import Effects
from panelformula.estimators.group_classes import GroupClasses, net_of_classes
from panelformula.numerics.arrays import Floats, combine, cross_products, invert_gram
from panelformula.numerics.projection import Projection, orthonormalise

_TOLERANCE = 1e-12
_HALVINGS = 12


@dataclass(frozen=True, eq=False)
class ProfilePoint:
    """Some factors, with everything else at its best given them."""

    factors: Floats
    loadings: Floats
    coefficients: Floats
    resid: Floats
    ssr: float


def descend_with_groups(
    y: Floats, x: Floats, panel: PanelData, effects: Effects, factors: Floats, max_iter: int
) -> tuple[ProfilePoint, bool]:
    """Take Gauss-Newton steps from some factors; return the end and whether it converged.

    The factors of the data net of the groups are the minimum already if the panel is balanced
    and the groups are like ``region^time``. Otherwise they are near it.
    """
    rank, classes = factors.shape[1], GroupClasses.of(panel, effects)
    series = orthonormalise(effects.time_basis(panel))[0]

    def evaluate(factors: Floats) -> ProfilePoint:
        factors = net_of_classes(factors - series @ (series.T @ factors), classes.of_periods)
        factors = np.linalg.qr(factors)[0]
        fit = effects.remove([y, *x], panel, factors)
        mixture = _best_mixture(fit, panel)
        resid, own = (np.tensordot(mixture, part, 1) for part in (fit.resid, fit.unit_coefs))
        ssr = float(np.vdot(resid, panel.weighted(resid)))
        loadings = net_of_classes(own[:, -rank:], classes.of_units)
        return ProfilePoint(factors, loadings, -mixture[1:], resid, ssr)

    point = evaluate(factors)
    for _ in range(max_iter):
        fit = effects.remove([point.resid, *x], panel, point.factors, point.loadings)
        mixture = _best_mixture(fit, panel)
        gain = point.resid - combine(fit.resid, mixture)
        if np.vdot(gain, panel.weighted(gain)) <= _TOLERANCE * point.ssr:
            return point, True
        step = np.tensordot(mixture, fit.period_coefs, 1)[:, -rank:]
        step -= point.factors @ (point.factors.T @ step)
        trials = (evaluate(point.factors + step / 2**k) for k in range(_HALVINGS))
        if (lower := next((trial for trial in trials if trial.ssr < point.ssr), None)) is None:
            break
        point = lower
    return point, False


def _best_mixture(fit: Projection, panel: PanelData) -> Floats:
    """Return (1, −β), from the regression of the first net variable on the others."""
    moments = cross_products(panel.weighted(fit.resid[1:]), fit.resid)
    return np.append(1, -invert_gram(moments[:, 1:]) @ moments[:, 0])
