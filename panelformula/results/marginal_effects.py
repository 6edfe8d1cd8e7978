"""Average marginal effects of the variables behind a regression's terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelformula.errors import DataWarning, EstimationError, PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.formula.design import Design
from panelformula.formula.variations import SETTINGS, Variations
from panelformula.inference.covariance import mean_group_covariance
from panelformula.inference.factor_error import with_factor_error
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arguments import check_choice
from panelformula.numerics.arrays import Floats
from panelformula.results.coefficients import DerivedResults

_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects(DerivedResults):
    """A marginal effect for each variable, also under the names that statsmodels gives them."""

    _method: str = "dydx"

    @property
    def margeff(self) -> pd.Series:
        """The effects, as in ``params``."""
        return self.params

    @property
    def margeff_se(self) -> pd.Series:
        """Their standard errors, as in ``bse``."""
        return self.bse

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects and their inference, with the columns of statsmodels."""
        letter = "t" if self.use_t else "z"
        columns = [_METHODS[self._method], "Std. Err.", letter, f"Pr(>|{letter}|)"]
        table = self.tidy(alpha).set_index("term").rename_axis(None)
        return table.set_axis([*columns, "Conf. Int. Low", "Cont. Int. Hi."], axis=1)


def marginal_effects(
    estimate: Estimate, covariance: Covariance, design: Design, at: str, method: str, atexog: Any
) -> MarginalEffects:
    """Average each variable's effect over the sample, with the weights of the fit."""
    check_choice("at", at, ("overall", *SETTINGS))
    check_choice("method", method, _METHODS)
    if not isinstance(atexog, Mapping | None):
        raise PanelError('atexog takes columns with their values, as in atexog={"x": 1}.')
    panel = estimate.panel
    variations = Variations(design, panel, at, atexog or {})
    used = np.isin(variations.names, panel.names)
    order = [variations.names.index(name) for name in panel.names]
    shift = (variations.columns - variations.observed)[order]
    relative = _Relative(estimate, shift, at != "overall") if method.startswith("ey") else None

    averages = {}
    for name, changes, values in variations:
        if (moved := changes.any(axis=1) & ~used).any():
            dropped = variations.names[int(moved.argmax())]
            variations.skipped[name] = f"it moves {dropped}, which has no coefficient in this fit"
            continue
        changes = changes[order] * (values if method.endswith("ex") else 1)
        averages[name] = _average(estimate, changes) if relative is None else relative(changes)
    notes = tuple(
        Note(f"{name} has no marginal effect here: {reason}.", DataWarning)
        for name, reason in variations.skipped.items()
    )
    if not averages:
        reasons = " ".join(note.text for note in notes) or "Add a regressor."
        raise EstimationError(f"There is no marginal effect to report. {reasons}")
    effects, gradients = map(np.array, zip(*averages.values(), strict=True))
    params, covariance = _combine(estimate, covariance, effects, gradients)
    if estimate.mean_group and not _are_alike(gradients):
        notes += (Note("Plain means of the units' own effects."),)
    where = "Average marginal effects" if at == "overall" else f"Marginal effects at the {at}"
    title = ", ".join([where, _METHODS[method], *(f"{k} = {v}" for k, v in (atexog or {}).items())])
    return MarginalEffects(title, tuple(averages), params, covariance, notes, method)


def _average(estimate: Estimate, changes: Floats) -> tuple[Floats, Floats]:
    """Return the mean effect of (K, n) changes and its gradient; in a mean group, each unit's."""
    panel = estimate.panel
    weighted = changes * panel.cell_weights[panel.mask]
    if not estimate.mean_group:
        gradient = weighted.mean(axis=1)
        return gradient @ estimate.slopes, gradient
    starts = np.cumsum(panel.unit_counts) - panel.unit_counts
    gradients = (np.add.reduceat(weighted, starts, axis=1) / panel.cell_weights.sum(axis=1)).T
    return (gradients * estimate.slopes).sum(axis=1), gradients


class _Relative:
    """Averages effects as shares of the fitted value, which itself moves with the slopes."""

    def __init__(self, estimate: Estimate, shift: Floats, at_centre: bool) -> None:
        panel, parts = estimate.panel, estimate.components
        if estimate.mean_group:
            raise PanelError('A mean group takes method="dydx" or "dyex"; put log(y) on the left.')
        weights = panel.cell_weights[panel.mask]
        net = Effects.of(parts).remove(panel.x, panel, parts.factors).resid[:, panel.mask] + shift
        fitted = (panel.y - estimate.resid)[panel.mask] + estimate.slopes @ shift
        if at_centre:
            net, fitted = (
                net @ weights[:, None] / panel.nobs,
                fitted @ weights[:, None] / panel.nobs,
            )
        if fitted.min() <= 0 <= fitted.max():
            raise EstimationError(
                'The fitted values change sign, so they have no elasticity. Use method="dydx" or '
                '"dyex"; with log(y) on the left, "dyex" is the elasticity.'
            )
        self._estimate, self._net, self._fitted = estimate, net, fitted

    def __call__(self, changes: Floats) -> tuple[Floats, Floats]:
        shares = changes / self._fitted
        through_fitted = self._net * (self._estimate.slopes @ shares) / self._fitted
        effect, gradient = _average(self._estimate, shares)
        return effect, gradient - _average(self._estimate, through_fitted)[1]


def _combine(
    estimate: Estimate, covariance: Covariance, effects: Floats, gradients: Floats
) -> tuple[Floats, Covariance]:
    """Return the effects and their covariance. A mean group's come by unit, as (M, N)."""
    if not estimate.mean_group:
        return effects, covariance.combined(gradients)
    if _are_alike(gradients):
        # From the coefficients, which may be robust means, as their covariance then assumes.
        gradient = gradients.mean(axis=1)
        return gradient @ estimate.params, covariance.combined(gradient)
    params = estimate.panel.unit_mean(effects.T)
    options = replace(covariance.options, cov_type="nonparametric", replications=None)
    spread = mean_group_covariance(effects.T, options, estimate.panel)
    return params, with_factor_error(spread, estimate, covariance, gradients.mean(axis=1))


def _are_alike(gradients: Floats) -> bool:
    """Whether the (M, N, K) effects are the same sums of each unit's slopes."""
    return np.allclose(gradients, gradients[:, :1], rtol=1e-6, atol=0)
