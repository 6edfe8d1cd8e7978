"""A fitted regression, taken as the truth from which to draw panels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from panelformula.calibration.error_process import SCHEMES, ErrorProcess
from panelformula.calibration.feedback import Feedback
from panelformula.calibration.quantile_spread import QuantileSpread
from panelformula.data.own_lags import OwnLags
from panelformula.data.panel import INTERCEPT, PanelData
from panelformula.errors import PanelError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.numerics.arguments import check_choice, check_flag
from panelformula.numerics.arrays import Booleans, Floats, combine

_PERIODS_FOR_TWO_LAGS = 25


@dataclass(frozen=True, eq=False)
class Process:
    """y_it = x_it'β + d_i'(x_it − x̄_i) + (effects and factors)_it + e_it, on a real panel.

    The regressors, missing cells, effects and factors are the same in every draw. The errors
    and the signs of the units' own slopes d_i are random, and lags of y follow from them.
    """

    feedback: Feedback  # holds the real panel
    cells: Booleans  # (N, T), the fit's sample; other cells keep their real values
    slopes: Floats  # (K,), β for the panel's terms; zero for those that the fit absorbed
    deviations: Floats  # (N, K), d_i up to its sign
    resid: Floats  # (N, T), the real y less x'β, the effects and the factors
    levels: Floats  # (N,), unit means of the errors that no effect absorbs, up to their sign
    errors: ErrorProcess
    #: The true coefficients by name, at each quantile that was fitted, or under None.
    truth: dict[float | None, dict[str, float]]
    spread: QuantileSpread | None = None

    @property
    def panel(self) -> PanelData:
        """The real panel."""
        return self.feedback.panel

    def draw(self, rng: np.random.Generator, extra: Floats | float = 0.0) -> PanelData:
        """Return one panel; ``extra`` is an (N, T) term to add, such as a weak factor."""
        errors = self.errors.draw(rng)
        if self.spread is not None:
            errors = self.spread.reshape(errors)
        change = errors + self.levels[:, None] * self.errors.signs(rng) - self.resid + extra
        own = self.deviations * self.errors.signs(rng)
        if own.any():
            change += combine(_about_unit_means(self.panel.x, self.cells), own)
        return self.feedback.propagate(change, self.slopes + own, self.cells)

    def true_params(self, tau: float | None = None) -> dict[str, float]:
        """Return the truth for a fit of the mean or of a quantile; it omits what is not known."""
        if tau in self.truth:
            return self.truth[tau]
        if self.spread is not None or (tau is not None and self.errors.scheme == "wild"):
            return {}
        shared = next(iter(self.truth.values()))
        return {name: value for name, value in shared.items() if name != INTERCEPT}


def calibrate(
    panel: PanelData,
    estimates: Sequence[Estimate],
    errors: str | None = None,
    common_slopes: bool = False,
) -> Process:
    """Return the process that a fit describes.

    ``panel`` is the model's, before the estimator left anything out. ``estimates`` holds one
    fit, or one for each quantile. With ``common_slopes``, neither units nor quantiles differ
    in their slopes.
    """
    check_flag("common_slopes", common_slopes)
    centre = int(np.argmin([abs((fit.tau or 0.5) - 0.5) for fit in estimates]))
    fit, feedback = estimates[centre], Feedback.of(panel)
    scheme = _choose_scheme(errors, fit)
    cells, slopes = _on_grid(fit.panel.mask, fit, panel), _on_terms(fit.params, fit, panel)

    # A quantile's residuals are not centred, so the effects take up their location first.
    resid = fit.resid if fit.tau is None else _net_of_effects(fit.resid[None], fit)[0]
    resid = _on_grid(resid, fit, panel)
    centred = _about_unit_means(resid, cells)
    levels = (resid - centred).sum(axis=1) / np.maximum(cells.sum(axis=1), 1)
    lags = 1 + int(np.median(fit.panel.unit_counts) >= _PERIODS_FOR_TWO_LAGS)
    process = ErrorProcess.fitted(
        centred * np.sqrt(fit.panel.nobs / max(fit.df_resid, 1)),
        cells,
        panel.time.positions,
        panel.canonical_order(),
        scheme,
        # Serially correlated errors would make a lagged dependent variable endogenous.
        0 if panel.is_dynamic else lags,
    )

    deviations = np.zeros((panel.n_entities, len(slopes)))
    if fit.mean_group:
        own = np.zeros(deviations.shape)
        own[_rows(fit, panel)] = _on_terms(fit.slopes - fit.params, fit, panel)
        resid = resid + combine(_about_unit_means(panel.x, cells), own)
        if not common_slopes:
            deviations = _stable(own * _signal_shares(fit, panel), slopes, feedback.lags)

    truth, tilts = {}, []
    varies = ~feedback.lags.is_own & (np.array(panel.names) != INTERCEPT)
    for other in estimates:
        gap = (_on_terms(other.params, other, panel) - slopes) * varies * (not common_slopes)
        tilts.append(gap)
        known = [name for name in fit.names if name != INTERCEPT or _has_true_intercept(fit)]
        truth[other.tau] = {name: float((slopes + gap)[panel.names.index(name)]) for name in known}
    spread = None
    if np.any(tilts):
        x = np.zeros(panel.x.shape)
        places = [panel.names.index(name) for name in fit.panel.names]
        x[places] = _on_grid(_net_of_effects(fit.panel.x, fit), fit, panel)
        knots = process.quantiles(np.array([other.tau for other in estimates]))
        spread = QuantileSpread.between(knots, np.tensordot(tilts, x, axes=1), centre)
    if scheme in ("normal", "equal-variance"):
        levels = np.zeros_like(levels)
    return Process(feedback, cells, slopes, deviations, resid, levels, process, truth, spread)


def _choose_scheme(errors: str | None, fit: Estimate) -> str:
    if errors is None:
        return "wild" if fit.tau is None else "resampled"
    if check_choice("errors", errors, SCHEMES) == "wild" and fit.tau is not None:
        raise PanelError(
            'errors="wild" gives each cell its own scale, so the true slopes at a quantile are not '
            'known. Use errors="resampled".'
        )
    if errors == "unit-root" and fit.panel.is_dynamic:
        raise PanelError(
            'errors="unit-root" needs a static model, since a lagged dependent variable would '
            "take up the unit root. Remove the lags, or choose other errors."
        )
    return errors


def _has_true_intercept(fit: Estimate) -> bool:
    """Return whether the draws keep the intercept: a quantile's and a mean group's move."""
    return fit.tau is None and not fit.mean_group


def _signal_shares(fit: Estimate, panel: PanelData) -> Floats:
    """Return the share of each slope's standard deviation across units that is not noise."""
    own = getattr(fit, "given_theta", fit)
    assert own.unit_cov is not None
    total, noise = own.slopes.var(axis=0, ddof=1), np.einsum("nkk->nk", own.unit_cov)
    shares = np.sqrt(
        np.maximum(total - np.nanmean(noise, axis=0), 0) / np.where(total > 0, total, 1)
    )
    # A pooled mean group keeps its common long run only if all slopes shrink as its adjustment.
    return _on_terms(shares if own is fit else shares[0], fit, panel)


def _stable(deviations: Floats, slopes: Floats, lags: OwnLags) -> Floats:
    """Shrink the (N, K) deviations of the units that they would make explosive, at either sign."""
    limit = max(1.0, float(lags.largest_root(slopes)))
    for _ in range(50):
        roots = np.maximum(*(lags.largest_root(slopes + s * deviations) for s in (1, -1)))
        if (roots <= limit).all():
            break
        deviations = deviations * np.where(roots > limit, 0.8, 1)[:, None]
    return deviations


def _net_of_effects(values: Floats, fit: Estimate) -> Floats:
    """Project (K, N, T) values off the fit's effects, factors and intercept."""
    effects, panel = Effects.of(fit.components), fit.panel
    if fit.mean_group and INTERCEPT in fit.names:
        effects = replace(effects, entity=True)
    elif INTERCEPT in fit.names:
        values = values - values.sum(axis=(1, 2), keepdims=True) / panel.nobs * panel.mask
    return effects.remove(values, panel, fit.components.factors).resid


def _about_unit_means(values: Floats, cells: Booleans) -> Floats:
    counts = np.maximum(cells.sum(axis=1, keepdims=True), 1)
    return (values - (values * cells).sum(axis=-1, keepdims=True) / counts) * cells


def _rows(fit: Estimate, panel: PanelData) -> Floats:
    return panel.entities.get_indexer(fit.panel.entities)


def _on_grid(values: Floats, fit: Estimate, panel: PanelData) -> Floats:
    """Move (..., N, T) values from the fit's sample to the model's, which may be larger."""
    grid = np.zeros((*values.shape[:-2], *panel.mask.shape), dtype=values.dtype)
    grid[..., _rows(fit, panel)[:, None], panel.time.locate(fit.panel.time.positions)] = values
    return grid


def _on_terms(values: Floats, fit: Estimate, panel: PanelData) -> Floats:
    """Move (..., K) values from the fit's terms to the model's, with zero for those dropped."""
    moved = np.zeros((*values.shape[:-1], len(panel.terms)))
    moved[..., [panel.names.index(name) for name in fit.names]] = values
    return moved
