"""Choose and run a test of cross-section dependence, on one fit or on several quantiles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelformula.diagnostics import pairwise, quantile_lm, validity
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.residuals import MOST_UNITS, Residuals
from panelformula.diagnostics.split_sample import OR_CDW, split_lm
from panelformula.errors import EstimationError, PanelError
from panelformula.estimators.estimate import Estimate, Estimator
from panelformula.numerics.arguments import check_choice

#: Each method, with the options that only it takes.
METHODS: dict[str, tuple[str, ...]] = {
    "split-lm": (),
    "cd": (),
    "lm": (),
    "scaled-lm": (),
    "bias-corrected-lm": (),
    "cdw": ("draws",),
    "cdw+": ("draws",),
    "cd*": ("n_factors",),
    "quantile-lm": ("correction", "replications"),
}
_PLAIN_TESTS = {
    "split-lm": split_lm,
    "cd": pairwise.cd,
    "lm": pairwise.lm,
    "scaled-lm": pairwise.scaled_lm,
    "bias-corrected-lm": pairwise.bias_corrected_lm,
    "cd*": pairwise.cd_star,
}
#: The default refits no more cells than this for each permutation.
_MOST_CELLS_TO_PERMUTE = 10_000
#: With fewer units than this, splitting the sample costs much power.
_FEW_UNITS = 20
#: This opens the note that says why "split-lm" gave way to another test.
FALLBACK = 'Chosen because "split-lm" cannot run. '
_BIAS = (
    "Dependence in a quantile regression may bias the slopes, not only their standard errors, "
    "even if the shocks are unrelated to the regressors (Demetrescu, Hosseinkouchack and "
    "Rodrigues 2022)."
)


def cross_dependence(
    estimates: Sequence[Estimate],
    estimators: Sequence[Estimator],
    method: str | None = None,
    *,
    min_overlap: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    **options: Any,
) -> HypothesisTest:
    """Run the named test, or the default. Several quantiles give the mean of their statistics."""
    options = {name: value for name, value in options.items() if value is not None}
    method = _check_method(method, options, estimates[0])
    fits = [Residuals.of(estimate, min_overlap) for estimate in estimates]
    if method == "cd*":
        fits = [pairwise.defactored(fit, options.get("n_factors")) for fit in fits]
    why: tuple[str, ...] = ()
    if method is None:
        tests, reason = _default(fits, seed)
        why = (reason,)
    else:
        tests = [_run(method, fit, options, seed) for fit in fits]
    test = tests[0] if len(tests) == 1 else _portmanteau(tests, estimates)

    terms = validity.common_terms(estimates[0])
    if terms and test.method not in ("split-lm", "cdw", "cdw+", "cd*"):
        test = validity.invalid_after(test, terms)
    elif test.method == "cd*" and estimates[0].components.time is not None:
        test = validity.invalid_after(test, "time effects")
    elif test.method.startswith("cdw") and validity.removal_inflation(fits[0]) > 1:
        reason = f"With so few units, {terms} correlate the residuals too much for a p-value."
        test = validity.withheld(test, reason)
    elif test.method != "split-lm":
        doubts = _doubts(test, fits[len(fits) // 2], options)
        if test.method == "quantile-lm" and (
            "replications" in options or _needs_permuting(fits[0])
        ):
            count = options.get("replications", quantile_lm.PERMUTATIONS)
            pvalue = quantile_lm.permutation_pvalue(fits, estimators, count, seed, n_jobs)
            test = _with_permutations(test, pvalue, count)
        test = validity.with_doubts(test, doubts, named=method is not None)

    described = [fit.describe(every_pair=test.method != "split-lm") for fit in fits]
    details, notes = described[0]
    for name in ("mean_correlation", "mean_absolute_correlation"):
        details[name] = float(np.mean([figures[name] for figures, _ in described]))
    if estimates[0].tau is not None and test.pvalue <= 0.05:
        why = (_BIAS, *why)
    return replace(test, details={**test.details, **details}, notes=why + test.notes + notes)


def _check_method(method: str | None, options: Mapping[str, Any], estimate: Estimate) -> str | None:
    if method is None and options.keys() & set(METHODS["quantile-lm"]) and estimate.tau is not None:
        method = "quantile-lm"
    allowed = () if method is None else METHODS[check_choice("method", method, METHODS)]
    for name in sorted(options.keys() - set(allowed)):
        owners = " or ".join(f'"{key}"' for key, names in METHODS.items() if name in names)
        raise PanelError(
            f"{name}= goes with method={owners}."
            if owners
            else f"test_cross_dependence() has no option {name!r}."
        )
    if method not in (None, "split-lm") and estimate.components.groups is not None:
        raise PanelError(f'"{method}" does not allow for effects of groups; use "split-lm".')
    if method == "quantile-lm" and estimate.tau is None:
        raise PanelError(
            '"quantile-lm" tests a fit with | quantile(...); its counterpart for the mean is '
            '"bias-corrected-lm".'
        )
    return method


def _run(method: str, fit: Residuals, options: Mapping[str, Any], seed: int) -> HypothesisTest:
    if method == "quantile-lm":
        return quantile_lm.quantile_lm(fit, options.get("correction", "exact-mean"))
    if method in ("cdw", "cdw+"):
        signed = pairwise.cdw if method == "cdw" else pairwise.cdw_plus
        return signed(fit, draws=options.get("draws", 1), seed=seed)
    return _PLAIN_TESTS[method](fit)


def _default(fits: Sequence[Residuals], seed: int) -> tuple[list[HypothesisTest], str]:
    """Run the test that has the right size for these fits, and say why it was chosen."""
    estimate = fits[0].estimate
    terms = validity.common_terms(estimate)
    classical = "bias-corrected-lm" if estimate.tau is None else "quantile-lm"
    if terms:
        reason = f"Chosen because CD and the LM family are not valid after {terms}."
    elif estimate.tau is None and fits[0].n_units >= _FEW_UNITS:
        reason = (
            "Chosen because it allows serial correlation and changing variances, unlike the LM "
            "family, and finds correlations of both signs, unlike CD."
        )
    elif obstacle := _obstacle(classical, fits):
        reason = f'{obstacle}, so this test is chosen over "{classical}".'
    else:
        case = "few units" if estimate.tau is None else "a quantile fit"
        reason = f"Chosen for {case} with no time effects, averages or factors."
        return [_run(classical, fit, {}, seed) for fit in fits], reason
    try:
        return [split_lm(fit) for fit in fits], reason
    except EstimationError as error:
        reason = FALLBACK + str(error).removesuffix(OR_CDW)
        return [_run("cdw" if terms else classical, fit, {}, seed) for fit in fits], reason


def _obstacle(method: str, fits: Sequence[Residuals]) -> str | None:
    """Say why an LM test should not be the default, if there is a reason."""
    panel = fits[0].estimate.panel
    if _needs_permuting(fits[0]) and len(fits) * panel.mask.size > _MOST_CELLS_TO_PERMUTE:
        return "Permuting so many unit regressions is slow"
    if not panel.is_balanced and panel.n_entities > MOST_UNITS:
        return "Visiting every pair of a large unbalanced panel is slow"
    for fit in fits:
        for doubt in validity.lm_doubts(fit, _run(method, fit, {}, 0).statistic):
            if doubt.matters:
                return doubt.cause
    return None


def _needs_permuting(fit: Residuals) -> bool:
    """Whether quantiles are fitted unit by unit with N > T/2, where the normal law fails."""
    by_unit = fit.estimate.mean_group and fit.estimate.tau is not None
    return by_unit and 2 * fit.n_units > fit.pairs.mask.sum() / fit.n_units


def _with_permutations(test: HypothesisTest, pvalue: float, count: int) -> HypothesisTest:
    note = "The p-value comes from refits on least-squares residuals shuffled within each unit."
    return replace(
        validity.without_pvalues(test),
        pvalue=pvalue,
        distribution=f"{count} permutations",
        notes=(*test.notes, note),
    )


def _doubts(
    test: HypothesisTest, fit: Residuals, options: Mapping[str, Any]
) -> list[validity.Doubt]:
    if test.method.startswith("cd"):
        return validity.cd_doubts(fit, test.statistic, signed=test.method.startswith("cdw"))
    if test.method in ("lm", "scaled-lm"):
        return validity.lm_doubts(fit, pairwise.scaled_statistic(fit), pairwise.exact_mean(fit))
    permuted = "replications" in options or _needs_permuting(fit)
    uncorrected = options.get("correction") == "none" and not permuted
    return validity.lm_doubts(fit, test.statistic, uncorrected * pairwise.exact_mean(fit))


def _portmanteau(tests: Sequence[HypothesisTest], estimates: Sequence[Estimate]) -> HypothesisTest:
    """Average over quantiles, as in Demetrescu, Hosseinkouchack and Rodrigues (2022).

    The statistics are nearly equal under the null, so their mean keeps the distribution of one.
    """
    table = pd.DataFrame(
        {
            "statistic": [test.statistic for test in tests],
            "pvalue": [test.pvalue for test in tests],
        },
        index=pd.Index([estimate.tau for estimate in estimates], name="quantile"),
    )
    middle, statistic = tests[len(tests) // 2], float(table["statistic"].mean())
    return replace(
        middle,
        title=f"{middle.title}, mean over {len(tests)} quantiles",
        statistic=statistic,
        pvalue=pairwise.tail(statistic, middle.distribution, middle.details.get("df")),
        table=table,
    )
