"""From results to the process that they describe, and back to results on a drawn panel.

Results belong to a higher layer, so they are read here by their attributes.
"""

from __future__ import annotations

import copy
import inspect
from typing import Any

from panelformula.calibration.process import Process, calibrate
from panelformula.data.panel import PanelData
from panelformula.errors import PanelError
from panelformula.estimators.on_grid import estimate_on_grid


def single_fits(results: Any) -> list[Any]:
    """Return a mean or quantile regression as a list, with one fit for each quantile."""
    if hasattr(results, "impulse_response") or hasattr(results, "horizon"):
        raise PanelError(
            "Local projections do not describe a process from which panels could be drawn. Fit "
            "the dynamic model without horizons(), draw from it with pfm.simulate.like(), and "
            "fit the projections to those panels."
        )
    fits = getattr(results, "_fits", [results])
    if not hasattr(results, "model") or not hasattr(results, "params"):
        raise PanelError(
            f"Calibration needs the results of a fit, not {type(results).__name__}; pass "
            "pfm.panel(...).fit()."
        )
    if not any(hasattr(type(fits[0]), name) for name in ("rsquared_within", "check_loss")):
        raise PanelError(
            "Calibration takes a mean or quantile regression with stationary errors as the truth, "
            f"and cannot draw panels from {type(results).__name__}. For this family, give "
            "pfm.monte_carlo one of the other designs in pfm.simulate."
        )
    if hasattr(fits[0], "test_overidentification"):
        raise PanelError(
            "Calibration keeps the regressors fixed and draws new errors, so its panels would have "
            "no endogenous regressor. To check a fit with instruments, give pfm.monte_carlo a "
            "design of your own."
        )
    return fits


def process_of(results: Any, errors: str | None = None, common_slopes: bool = False) -> Process:
    """Return the process that takes these results as the truth."""
    estimates = [estimate_on_grid(fit._estimate, "Calibration") for fit in single_fits(results)]
    panel = results.model._panel.on_grid("Calibration")
    return calibrate(panel, estimates, errors, common_slopes)


def on_panel(model: Any, panel: PanelData) -> Any:
    """Return a copy of the model that fits ``panel``, which has the same terms as its own."""
    moved = copy.copy(model)
    moved._panel = panel
    return moved


def refit(results: Any, panel: PanelData) -> Any:
    """Repeat a fit on a drawn panel, with its covariance options and its bias correction."""
    first, model = single_fits(results)[0], on_panel(results.model, panel)
    options = vars((first.uncorrected or first)._covariance.options)
    if options.get("is_default"):
        options = options | {"cov_type": None}
    accepted = inspect.signature(model.fit).parameters
    fresh = model.fit(**{name: value for name, value in options.items() if name in accepted})
    if first.correction is None:
        return fresh
    return fresh.bias_corrected(**_correction_options(first))


def _correction_options(fit: Any) -> dict[str, Any]:
    """Return the arguments of ``bias_corrected`` that gave these results."""
    if options := getattr(fit, "_correction_options", None):
        return dict(options)
    # Older results record only the correction's name, which ends with any feedback lag.
    if "jackknife" in fit.correction:
        return {"method": "jackknife"}
    last = fit.correction.split()[-1]
    return {"method": "analytical", "bandwidth": int(last) if last.isdigit() else 0}
