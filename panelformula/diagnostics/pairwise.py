"""The CD and LM families: statistics that add up pairwise correlations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.residuals import Residuals
from panelformula.errors import EstimationError
from panelformula.estimators.effects import Effects
from panelformula.estimators.factor_method import fit_factors
from panelformula.numerics.arguments import check_integer

NORMAL, UPPER_NORMAL = "N(0, 1)", "N(0, 1), upper tail"


def tail(statistic: float, distribution: str, df: float | None = None) -> float:
    """Return the p-value from a normal, a chi-squared or a standardised chi-squared law."""
    if df is None:
        two_sided = distribution == NORMAL
        return float(2 * special.ndtr(-abs(statistic)) if two_sided else special.ndtr(-statistic))
    if not distribution.startswith("chi2"):
        statistic = max(df + statistic * np.sqrt(2 * df), 0)
    return float(special.chdtrc(df, statistic))


def skewed_law(skewness: float) -> tuple[str, float]:
    """Name the standardised chi-squared law with this skewness; give its degrees of freedom."""
    df = float(8 / max(skewness, 1e-3) ** 2)
    return f"standardised chi2({df:.1f})" if df < 1e4 else "nearly N(0, 1), upper tail", df


def dependence_test(
    title: str, method: str, statistic: float, distribution: str, **fields: Any
) -> HypothesisTest:
    """Word a test of dependence, and give it its p-value."""
    fields["pvalue"] = tail(statistic, distribution, fields.get("details", {}).get("df"))
    fields.setdefault("null", "the errors are independent across units")
    fields.setdefault("alternative", "they are correlated across units")
    return HypothesisTest(
        title=title, method=method, statistic=float(statistic), distribution=distribution, **fields
    )


def cd(residuals: Residuals) -> HypothesisTest:
    """Return CD = Σ √T_ij ρ_ij / √n, over the n pairs."""
    sums = residuals.sums
    return dependence_test(
        "CD test (Pesaran 2004)",
        "cd",
        sums.scaled / np.sqrt(sums.count),
        NORMAL,
        alternative="their average correlation is not zero",
    )


def lm(residuals: Residuals) -> HypothesisTest:
    """Return LM = Σ T_ij ρ_ij²."""
    sums = residuals.sums
    return dependence_test(
        "LM test (Breusch and Pagan 1980)",
        "lm",
        sums.squared,
        f"chi2({sums.count})",
        details={"df": sums.count},
    )


def scaled_statistic(residuals: Residuals) -> float:
    """Return Σ (T_ij ρ_ij² − 1) / √(2n)."""
    sums = residuals.sums
    return float((sums.squared - sums.count) / np.sqrt(2 * sums.count))


def exact_mean(residuals: Residuals) -> float:
    """Return the mean of `scaled_statistic` for independent, exchangeable series.

    In a balanced panel it is √(N(N − 1)) / (2(T − 1)).
    """
    return float(residuals.sums.excess / np.sqrt(2 * residuals.sums.count))


def scaled_lm(residuals: Residuals) -> HypothesisTest:
    """Return the LM statistic, centred and scaled for large N."""
    title = "Scaled LM test (Pesaran 2004)"
    return dependence_test(title, "scaled-lm", scaled_statistic(residuals), UPPER_NORMAL)


def bias_corrected_lm(residuals: Residuals) -> HypothesisTest:
    """Return the scaled statistic less N/(2(T − 1)), with T taken pair by pair."""
    size = residuals.n_units
    return dependence_test(
        "Bias-corrected scaled LM test (Baltagi, Feng and Kao 2012)",
        "bias-corrected-lm",
        scaled_statistic(residuals) - exact_mean(residuals) * np.sqrt(size / (size - 1)),
        UPPER_NORMAL,
    )


def cdw(residuals: Residuals, *, draws: int = 1, seed: int = 0) -> HypothesisTest:
    """Return CD with a random sign on each unit; several draws are added, over √draws."""
    shape = check_integer("draws", draws, minimum=1), residuals.n_units
    signs = np.empty(shape)
    rng = np.random.default_rng(check_integer("seed", seed))
    signs[:, residuals.order] = rng.choice([-1.0, 1.0], shape)
    return dependence_test(
        "Randomly signed CD test (Juodis and Reese 2022)",
        "cdw",
        residuals.pairs.signed_sums(signs).sum() / np.sqrt(draws * residuals.sums.count),
        NORMAL,
        notes=("The statistic depends on seed=, and the random signs cost it much power.",),
    )


def cdw_plus(residuals: Residuals, *, draws: int = 1, seed: int = 0) -> HypothesisTest:
    """Return `cdw` plus Σ |ρ_ij|·1(|ρ_ij| > 2√(ln N / T_ij))."""
    signed, screened = cdw(residuals, draws=draws, seed=seed).statistic, 0.0
    for block in residuals.pairs.blocks():
        size = np.abs(block.rho)
        screened += size[size > 2 * np.sqrt(np.log(residuals.n_units) / block.overlap)].sum()
    return dependence_test(
        "Randomly signed CD test with power enhancement (Juodis and Reese 2022)",
        "cdw+",
        signed + screened,
        NORMAL,
        details={"enhancement": float(screened)},
        notes=("The statistic depends on seed=.",),
    )


def defactored(residuals: Residuals, n_factors: int | None = None) -> Residuals:
    """Return the residuals for CD*: y − x'β less its own first principal components."""
    estimate = residuals.estimate
    panel, parts = estimate.panel, estimate.components
    if n_factors is None:
        n_factors = estimate.n_factors or (len(panel.terms) + 1 if estimate.shocks == "cce" else 1)
    check_integer("n_factors", n_factors, minimum=1)
    y = estimate.resid
    if estimate.shocks != "none" and parts.factors is not None and parts.loadings is not None:
        y = y + parts.loadings @ parts.factors.T * panel.mask
    bare = replace(panel, y=y, x=panel.x[:0], terms=(), common=None).select(residuals.kept)
    fit = fit_factors(bare, Effects(entity=True, trend=parts.trend is not None), n_factors).estimate
    return Residuals.of(fit, residuals.pairs.min_overlap)


def cd_star(residuals: Residuals) -> HypothesisTest:
    """Return CD* = (CD + √(T/2)·θ)/(1 − θ), on the residuals from `defactored`.

    With loadings such that Γ'Γ/N = I: φ = mean(γ_i/σ_i) and θ = 1 − mean((1 − σ_i φ'γ_i)²).
    """
    fit, sums = residuals.estimate, residuals.sums
    assert fit.components.loadings is not None
    gamma = np.linalg.qr(fit.components.loadings[residuals.kept])[0] * np.sqrt(residuals.n_units)
    sigma = np.sqrt(np.sum(fit.resid**2, axis=1) / fit.panel.unit_counts)[residuals.kept]
    phi = np.mean(gamma / sigma[:, None], axis=0)
    theta = 1 - np.mean((1 - sigma * (gamma @ phi)) ** 2)
    if 1 - theta < 1e-8:
        raise EstimationError(
            "CD* is undefined here: the factors account for the whole average correlation, as "
            'they do with very few units. Use fewer factors, or method="cdw".'
        )
    root_periods = sums.root_overlap / sums.count
    return dependence_test(
        "Bias-corrected CD test (Pesaran and Xie 2021)",
        "cd*",
        (cd(residuals).statistic + root_periods * theta / np.sqrt(2)) / (1 - theta),
        NORMAL,
        null=f"the errors are independent across units, given {fit.n_factors} factor(s)",
        alternative="their average correlation is not zero",
        details={"n_factors": fit.n_factors, "theta": float(theta)},
        notes=tuple(note.text for note in fit.notes),
    )
