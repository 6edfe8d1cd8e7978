"""What the long-memory estimators return, and the parts of it that they share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelformula.errors import ConvergenceWarning, InferenceWarning, list_some
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate, Note
from panelformula.long_memory.arfima import whitening_weights
from panelformula.long_memory.sample import MemoryOptions, MemorySample
from panelformula.long_memory.search import Dynamics
from panelformula.numerics.arrays import Floats, combine


@dataclass(frozen=True, eq=False, kw_only=True)
class MemoryEstimate(Estimate):
    """A fitted long-memory model. ``resid`` is in levels, and has the estimated memory."""

    options: MemoryOptions
    unit_params: Floats
    unit_cov: Floats
    influence: Floats  # (N, len(params)): each unit's contribution to the estimation error
    model_cov: Floats | None  # from the model's own assumptions, for pooled estimates
    flags: pd.DataFrame  # by unit: what its search and its identification looked like
    #: A system's VAR coefficients by unit, and their standard errors.
    autoregression: tuple[pd.DataFrame, pd.DataFrame] | None = None
    #: By name, the variances below which the default covariance does not go.
    least_variances: dict[str, float] | None = None
    #: The statistic for equal memories, if the fit has computed the scores that it needs.
    dispersion: float | None = None

    @property
    def slopes(self) -> Floats:
        """The coefficients on the panel's terms; a unit that lacks its own takes the mean."""
        slopes = super().slopes
        return np.where(np.isnan(slopes), self.params[: slopes.shape[-1]], slopes)

    @property
    def level_dynamics(self) -> Floats:
        """The θ by which the effects and loadings are whitened: (N, ·), or (1, ·) if pooled."""
        first, order = self.names.index("memory"), 0 if self.options.system else self.options.ar
        rows = self.unit_params if self.mean_group else self.params[None]
        return rows[:, first : first + order + 1]

    @property
    def n_factors(self) -> int:
        """The number of estimated factors, without observed series and averages."""
        return self.options.n_factors if self.shocks == "factors" else 0


def level_fit(
    sample: MemorySample, slopes: Floats, theta: Floats, proxies: pd.DataFrame
) -> dict[str, Any]:
    """Return the estimate's fields in levels: effects and loadings by GLS, and the residuals."""
    panel = replace(sample.panel, common=pd.concat([sample.observed, proxies], axis=1))
    net = panel.y - combine(panel.x, slopes)
    common = sample.common(proxies.to_numpy())
    weights = whitening_weights(theta, sample.mask.shape[1])
    fit = sample.regress_whitened(sample.from_calendar(net)[None], weights, proxies.to_numpy())
    # The series were measured from each unit's first period; the intercept takes that back.
    coefs, first = fit.coefs[..., 0], panel.mask.argmax(axis=1)
    coefs[:, 0] += net[np.arange(len(net)), first] - (coefs[:, 1:] * common[first]).sum(axis=1)
    components = Effects(entity=True, trend=sample.trend).components(panel, coefs)
    return {
        "panel": panel,
        "components": components,
        "resid": (net - components.total(panel)) * panel.mask,
        "n_absorbed": int(fit.rank.sum()),
    }


def average_units(unit_params: Floats) -> tuple[Floats, Floats]:
    """Return the mean of the units that have an estimate, and each unit's influence on it."""
    known = ~np.isnan(unit_params)
    mean = np.nansum(unit_params, axis=0) / known.sum(axis=0)
    return mean, np.where(known, unit_params - mean, 0) / known.sum(axis=0)


def pooled_search_notes(search: Dynamics, options: MemoryOptions) -> tuple[Note, ...]:
    """Report a pooled estimate at a bound, or with a rival."""
    notes = []
    if search.at_bound[0]:
        notes.append(Note(f"The estimate sits at a bound{_remedy(options)}", ConvergenceWarning))
    if not np.isnan(search.rival[0]):
        text = (
            f"A rival minimum, at a memory of {search.rival[0]:.3f}, fits almost as well, and the "
            "interval does not allow for it. A lower memory with a stronger autoregression "
            "imitates a higher one; narrow bounds= or ar_bound= if you can tell them apart."
        )
        notes.append(Note(text, InferenceWarning))
    return tuple(notes)


def unit_search_notes(
    flags: pd.DataFrame, options: MemoryOptions, *, loud: bool
) -> tuple[Note, ...]:
    """Report the units at a bound or with a rival: as warnings if ``params`` averages them."""
    notes = []
    if len(bounded := flags.index[flags["at_bound"]]):
        text = (
            f"The own estimates of {len(bounded)} unit(s) ({list_some(bounded)}) sit at a bound"
            f"{_remedy(options)}"
        )
        notes.append(Note(text, ConvergenceWarning if loud else None))
    if len(rivalled := flags.index[flags["rival_memory"].notna()]):
        text = (
            f"The own estimates of {len(rivalled)} unit(s) ({list_some(rivalled)}) have a rival "
            "minimum, which their intervals do not allow for; see .unit_flags."
        )
        notes.append(Note(text, InferenceWarning if loud else None))
    return tuple(notes)


def convergence_notes(converged: bool, options: MemoryOptions) -> tuple[Note, ...]:
    """Report an iteration that stopped short."""
    text = f"The search did not converge in {options.max_iter} iteration(s); raise max_iter."
    return () if converged else (Note(text, ConvergenceWarning),)


def _remedy(options: MemoryOptions) -> str:
    limits = f"bounds=({options.bounds[0]:g}, {options.bounds[1]:g})"
    limits += f" or ar_bound={options.ar_bound:g}" if options.ar else ""
    return f", where intervals are not valid. Try wider limits than {limits}."
