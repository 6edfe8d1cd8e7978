"""Demetrescu, Hosseinkouchack and Rodrigues' (2022) test of dependence in quantile regressions."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from panelformula.data.panel import PanelData
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.pairwise import (
    UPPER_NORMAL,
    dependence_test,
    exact_mean,
    scaled_statistic,
)
from panelformula.diagnostics.residuals import Residuals
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimator
from panelformula.estimators.least_squares import fit_mean_group, fit_pooled
from panelformula.numerics.arguments import check_choice
from panelformula.numerics.parallel import resample

CORRECTIONS = {
    "exact-mean": (
        "The scaled LM statistic is centred at √(N(N−1))/(2(T−1)), its exact mean for independent "
        "series. With the correction as published, the test hardly ever rejects in pooled fits."
    ),
    "none": "This is the scaled LM statistic of the quantile residuals, with no correction.",
    "paper": "The correction is as published, and makes the test reject too rarely in pooled fits.",
}
PERMUTATIONS = 99


def quantile_lm(residuals: Residuals, correction: str = "exact-mean") -> HypothesisTest:
    """Return the scaled LM statistic, Σ (T ρ_ij² − 1)/√(N(N − 1)), less a correction."""
    check_choice("correction", correction, CORRECTIONS)
    return dependence_test(
        "Quantile LM test (Demetrescu, Hosseinkouchack and Rodrigues 2022)",
        "quantile-lm",
        scaled_statistic(residuals) - centring(residuals, correction),
        UPPER_NORMAL,
        details={"correction": correction},
        notes=(CORRECTIONS[correction],),
    )


def centring(residuals: Residuals, correction: str) -> float:
    """Return what a correction subtracts from the scaled LM statistic.

    As published, it is √(N(N − 1))/T · (1/2 + τ(1 − τ)/f²(0)), where f is a Gaussian kernel
    density of the standardised residuals, with bandwidth 0.35(NT)^(−1/5).
    """
    if correction != "paper":
        return exact_mean(residuals) if correction == "exact-mean" else 0.0
    estimate, sums, mask = residuals.estimate, residuals.sums, residuals.pairs.mask
    assert estimate.tau is not None
    resid = estimate.resid[residuals.kept]
    standardised = (resid / resid.std(axis=1, where=mask, keepdims=True))[mask]
    bandwidth = 0.35 * len(standardised) ** -0.2
    density = np.mean(np.exp(-0.5 * (standardised / bandwidth) ** 2))
    density /= bandwidth * np.sqrt(2 * np.pi)
    length = 1 + sums.count / sums.excess
    quantile_term = estimate.tau * (1 - estimate.tau) / density**2
    return float(np.sqrt(2 * sums.count) / length * (0.5 + quantile_term))


def permutation_pvalue(
    fits: Sequence[Residuals],
    estimators: Sequence[Estimator],
    replications: int,
    seed: int,
    n_jobs: int | None,
) -> float:
    """Shuffle each unit's least-squares residuals over time, refit, and rank the statistic.

    Quantile residuals would not do, since each unit has several that are exactly zero.
    """
    estimate = fits[0].estimate
    # The least-squares fit only supplies errors: the estimators are equivariant to the rest.
    fit = (fit_mean_group if estimate.mean_group else fit_pooled)(
        estimate.panel, Effects.of(estimate.components)
    )
    ordered = estimate.panel.select(estimate.panel.entities.get_indexer(fit.panel.entities))
    order = ordered.canonical_order()
    errors = replace(ordered, y=fit.resid).select(order)
    task = functools.partial(_permuted, errors, tuple(estimators), fits[0].pairs.min_overlap)
    draws = resample(task, replications, seed=seed, n_jobs=n_jobs, label="permutation")
    observed = np.mean([scaled_statistic(residuals) for residuals in fits])
    return float((1 + np.sum(np.array(draws) >= observed)) / (1 + len(draws)))


def _permuted(
    errors: PanelData, estimators: Sequence[Estimator], min_overlap: int, rng: np.random.Generator
) -> float:
    # Empty cells sort last, so each unit's residuals stay within its own periods.
    order = np.argsort(np.where(errors.mask, rng.random(errors.mask.shape), 2), axis=1)
    y = np.zeros(errors.mask.shape)
    y[errors.mask] = np.take_along_axis(errors.y, order, axis=1)[
        np.arange(errors.n_periods) < errors.unit_counts[:, None]
    ]
    refits = [Residuals.of(fit(replace(errors, y=y)), min_overlap) for fit in estimators]
    return float(np.mean([scaled_statistic(residuals) for residuals in refits]))
