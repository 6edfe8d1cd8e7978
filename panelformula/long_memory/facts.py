"""The lines that head the summary of a long-memory fit."""

from __future__ import annotations

from panelformula.long_memory.estimate import MemoryEstimate
from panelformula.long_memory.inference import factor_memory


def describe(estimate: MemoryEstimate) -> dict[str, str]:
    """Say how the common shocks were removed, and which options shaped the estimate."""
    options = estimate.options
    facts = {"Common shocks": "none"}
    if options.n_factors:
        facts["Common shocks"] = "cross-section averages"
        if estimate.n_factors:
            kind = "robust" if estimate.robust_factors else "estimated"
            slopes = "; cross-section averages for the slopes" if estimate.panel.terms else ""
            slopes += " too" if slopes and estimate.robust_factors else ""
            facts["Common shocks"] = f"{estimate.n_factors} {kind} factor(s){slopes}"
        memory, error = factor_memory(estimate.panel, trend=options.trend)
        facts["Factor memory"] = f"{memory:.3f} (std err {error:.3f}; exact local Whittle)"
    if estimate.panel.terms or options.method == "css":
        facts["Prewhitening"] = f"order {options.prewhiten:g}" + ", then GLS" * options.gls
    facts["Memory bounds"] = f"{options.bounds[0]:g} to {options.bounds[1]:g}"
    if options.newton:
        facts["Memory orders"] = "after one Newton step"
    if options.common_memory:
        facts["Unit slopes"] = "at the average memory orders"
    return facts
