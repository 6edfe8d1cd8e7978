"""What a long-memory fit's residual tests rest on, and what they suggest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from panelformula.data.panel import PanelData
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.long_memory.estimate import MemoryEstimate
from panelformula.long_memory.regression import fit_choosing_factors, fit_memory_regression
from panelformula.long_memory.sample import MemoryOptions, default_bounds
from panelformula.results import advice

#: The advice stops here: beyond these the model is the wrong one, not a size too small.
_MOST_FACTORS, _MOST_LAGS = 8, 4


def reference_fit(estimate: MemoryEstimate, panel: PanelData) -> MemoryEstimate:
    """Return the restricted-likelihood fit of the same model, whose errors the tests use.

    Projection on averages leaves part of a factor in the residuals even when the model is right,
    so the residuals of "css" fits and systems would fail the tests.
    """
    options = estimate.options
    if options.method == "reml":
        return estimate
    bounds = default_bounds("reml", options.prewhiten)
    bounds = min(bounds[0], options.bounds[0]), max(bounds[1], options.bounds[1])
    options = replace(options, method="reml", system=False, bounds=bounds)
    return fit_choosing_factors(panel, options, None)


def pooled_fit(estimate: MemoryEstimate, panel: PanelData) -> MemoryEstimate:
    """Return the fit of the same model with equal slopes and dynamics."""
    if not estimate.mean_group:
        return estimate
    return fit_memory_regression(panel, replace(estimate.options, mean_group=False))


def next_formulas(
    model: Any, estimate: MemoryEstimate, tests: Mapping[str, HypothesisTest], alpha: float
) -> dict[str, str]:
    """Return the formulas to try, best first. Each adds to the model, so none leads back."""
    options, found = estimate.options, {name for name in tests if tests[name].pvalue <= alpha}
    room = min(_MOST_FACTORS, min(estimate.panel.mask.shape) // 3)
    changes: list[tuple[dict[str, Any], str]] = []
    if advice.DEPENDENCE in found and options.n_factors < room:
        more: dict[str, Any] = {"n_factors": options.n_factors + 1}
        if options.method == "css" and options.n_factors > len(estimate.panel.terms):
            order = options.prewhiten if estimate.panel.terms else 1
            more |= {"method": "reml", "prewhiten": order}
            more["bounds"] = default_bounds("reml", order)
        why = "a factor that remains pulls the memory towards its own"
        if options.method == "css" and options.n_factors and "method" not in more:
            why = "a further factor shows; the averages can span it, so only the tests will change"
        if not (options.system and "method" in more):
            changes.append((more, why))
    if advice.SERIAL in found and options.ar < _MOST_LAGS:
        changes.append(({"ar": options.ar + 1}, "short-run dynamics are being taken for memory"))
    differ = [name for name in (advice.SLOPES, advice.MEMORIES) if name in found]
    # With an autoregression the mean of the units' memories is biased, so it is no remedy.
    if not options.mean_group and (advice.SLOPES in differ or (differ and not options.ar)):
        what = "slopes" if advice.SLOPES in differ else "memories"
        changes.append(({"mean_group": True}, f"the units' {what} differ"))
    terms, named = advice.read_formula(model)[0], model._factor_method
    return {_formula(terms, replace(options, **change), named): why for change, why in changes}


def _formula(terms: str, options: MemoryOptions, factor_method: str | None) -> str:
    """Write the formula with these options and the user's choice of factors, less the defaults."""
    defaults = {
        "method": "css" if options.system else "reml",
        "n_factors": 1,
        "ar": 0,
        "bounds": default_bounds(options.method, options.prewhiten),
        "ar_bound": 0.9,
        "prewhiten": 1,
        **dict.fromkeys(("gls", "system", "newton", "common_memory"), False),
        "endogenous": True,
    }
    given = {name: getattr(options, name) for name in defaults}
    given["method"] = factor_method or options.method
    listed = ", ".join(f"{name}={own!r}" for name, own in given.items() if own != defaults[name])
    clauses = [terms, f"long_memory({listed})", "fe(entity, trend)" * options.trend]
    return " | ".join(
        filter(None, [*clauses, "mean_group()" * (options.mean_group > options.system)])
    )
