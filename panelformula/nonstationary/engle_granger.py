"""Engle and Granger's (1987) test in each unit, combined by Fisher's method."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.errors import EstimationError, InferenceWarning, warn
from panelformula.nonstationary.estimator import NonstationaryEstimate, UnitDepartures
from panelformula.nonstationary.no_cointegration import INDEPENDENCE, NULL, require_length
from panelformula.nonstationary.variogram import lag_differences
from panelformula.numerics.arguments import check_integer
from panelformula.numerics.arrays import Floats, Integers
from panelformula.numerics.unit_regressions import mix_units, regress_units, squares

_DRAWS = 399
_SMALLEST_EIGENVALUE = 0.02
_MACKINNON_MAX_REGRESSORS = 5
#: Each unit's asymptotic p-value errs by O(1/T), and Fisher's sum gathers √N of these errors.
_PERIODS_PER_ROOT_OF_UNITS = 30


def bootstrap_test(
    estimate: NonstationaryEstimate, lags: int | None, replications: int | None, seed: int
) -> HypothesisTest:
    """Rank each unit's t ratio, and then −2Σ log p_i, among those of spurious regressions.

    The draws keep the real regressors. All units share each period's random sign, which keeps
    their dependence on each other and the changes in their variances.
    """
    from scipy.signal import lfilter
    from scipy.stats import rankdata

    estimate.panel.require_no_gaps("The Engle-Granger test")
    require_length(estimate, lags or 0)
    draws = check_integer("replications", _DRAWS if replications is None else replications, 19)
    units, ratios, used = estimate.units, [], []
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (draws, units.mask.shape[1]))
    steps, polynomials = _steps(units)
    for unit, (resid, seen) in enumerate(zip(units.ols_resid(), units.mask, strict=True)):
        most = _short_lags(seen.sum()) if lags is None else lags
        shocks = lfilter(polynomials[unit], 1, steps[unit, seen]) * signs[:, seen]
        walks = lfilter([1], polynomials[unit], shocks).cumsum(axis=1)
        basis = np.linalg.qr(np.vstack([seen, units.x[:, unit]])[:, seen].T)[0]
        walks -= walks @ basis @ basis.T
        statistics, orders = dickey_fuller(np.vstack([resid[seen], walks]), most, lags is None)
        ratios.append(statistics)
        used.append(orders[0])
    pvalues = rankdata(ratios, axis=1) / (draws + 1)
    fisher = -2 * np.log(pvalues).sum(axis=0)
    return _outcome(
        estimate,
        {"statistic": np.array(ratios)[:, 0], "pvalue": pvalues[:, 0], "lags": used},
        method="engle-granger",
        pvalue=float(np.mean(fisher >= fisher[0])),
        distribution=f"wild bootstrap, {draws} draws",
    )


def _short_lags(length: float) -> int:
    """Return Schwert's (1989) short rule, ⌊4(T/100)^¼⌋."""
    return int(4 * (length / 100) ** 0.25)


def _steps(units: UnitDepartures) -> tuple[Floats, Floats]:
    """Return the (N, T) residuals of Δy on Δx, and each unit's autoregressive polynomial.

    The projection P lowers an autocorrelation r_j by about f·(1 − r_j)·tr(P·L^j)/tr(I − P), where
    f is the ratio of the steps' long-run variance to their variance. That is given back.
    """
    changes, paired = lag_differences(np.array([units.pooled_resid, *units.x]), units.mask)
    design = np.array([paired, *changes[1:]])
    fit = regress_units(changes[:1], design)
    steps, basis, counts = fit.resid[0], mix_units(design, fit.root), paired.sum(axis=1)
    lags = np.arange(1, _short_lags(np.median(units.lengths)) + 1)
    freedom = np.maximum(counts - fit.rank, 1)[:, None]
    own = _lagged_products(steps[None], lags) / squares(steps)[:, None]
    density = max(1 + 2 * own.mean(axis=0).sum(), 0)
    own += density * (1 - own) * _lagged_products(basis, lags) / freedom
    own *= counts[:, None] / (counts[:, None] - lags)
    # Noise would make the units differ more than they do, so shrink their spread by its share.
    noise = np.abs(((1 - own**2) / freedom).mean(axis=0))
    signal = 1 - noise / np.maximum(own.var(axis=0, ddof=1), noise)
    own = own.mean(axis=0) + np.sqrt(signal) * (own - own.mean(axis=0))
    polynomials = _yule_walker(np.column_stack([np.ones(len(own)), own]))
    return np.pad(steps, ((0, 0), (1, 0))), polynomials


def _lagged_products(values: Floats, lags: Integers) -> Floats:
    """Return each unit's Σ_k Σ_t v_kt·v_k,t−j at each lag j, from (K, N, T) values."""
    sums = [np.einsum("knt,knt->n", values[..., lag:], values[..., :-lag]) for lag in lags]
    return np.column_stack(sums)


def _yule_walker(correlations: Floats) -> Floats:
    """Return stationary polynomials 1 − φ₁L − ..., from (N, p + 1) autocorrelations."""
    lags = np.arange(correlations.shape[1])
    matrices = correlations[:, np.abs(lags[:, None] - lags)]
    ridge = np.maximum(_SMALLEST_EIGENVALUE - np.linalg.eigvalsh(matrices)[:, 0], 0)
    first = np.linalg.inv(matrices + ridge[:, None, None] * np.eye(len(lags)))[:, 0]
    return first / first[:, :1]


def dickey_fuller(series: Floats, lags: int, choose: bool) -> tuple[Floats, Integers]:
    """Return the ADF t ratios of (B, T) series, with no constant, and the lags that they use.

    With ``choose``, ``lags`` is the largest candidate, and AIC compares them on one sample.
    """
    steps = np.diff(series)
    length, places = steps.shape[1], np.arange(lags + 1)
    lagged = [np.pad(steps, ((0, 0), (lag, 0)))[:, :length] for lag in places[1:]]
    columns = np.stack([series[:, :-1], *lagged, steps], axis=1)
    orders = np.full(len(series), lags)
    if choose:
        # The last column of a QR factor holds what each further regressor explains.
        factor = np.asarray(np.linalg.qr(columns[..., lags:].swapaxes(1, 2), mode="r"))
        explained = factor[..., -1] ** 2
        ssr = np.cumsum(explained[:, ::-1], axis=1)[:, ::-1][:, 1:]
        orders = np.argmin((length - lags) * np.log(ssr) + 2 * places[: ssr.shape[1]], axis=1)
    ratios = np.empty(len(series))
    for order in np.unique(orders):
        chosen = columns[orders == order][..., order:].swapaxes(0, 1)
        fit = regress_units(chosen[-1:], chosen[: order + 1])
        variance = squares(fit.resid[0]) / (length - 2 * order - 1)
        ratios[orders == order] = fit.coefs[:, 0, 0] / np.sqrt(variance * fit.inverse[:, 0, 0])
    return ratios, orders


def asymptotic_test(estimate: NonstationaryEstimate, lags: int | None) -> HypothesisTest:
    """Return statsmodels' test for each unit, with MacKinnon's (1994) p-values."""
    from statsmodels.tsa.adfvalues import mackinnonp

    estimate.panel.require_no_gaps("The Engle-Granger test")
    units, rows = estimate.units, []
    if len(units.x) > _MACKINNON_MAX_REGRESSORS:
        raise EstimationError(
            f"MacKinnon's p-values are tabulated for at most {_MACKINNON_MAX_REGRESSORS} "
            f'regressors, not {len(units.x)}. Use fewer, or method="engle-granger".'
        )
    require_length(estimate, lags or 0)
    for resid, seen, length in zip(units.ols_resid(), units.mask, units.lengths, strict=True):
        most = min(int(np.ceil(12 * (length / 100) ** 0.25)), length // 2 - 1)
        (ratio,), (used,) = dickey_fuller(
            resid[None, seen], most if lags is None else lags, lags is None
        )
        rows.append((ratio, mackinnonp(ratio, "c", len(units.x) + 1), used))
    notes: tuple[str, ...] = (INDEPENDENCE,)
    if np.median(units.lengths) < _PERIODS_PER_ROOT_OF_UNITS * np.sqrt(len(rows)):
        notes += (
            "With so few periods for this many units, asymptotic p-values can reject a true null "
            'far too often. Prefer method="engle-granger".',
        )
        warn(notes[-1], InferenceWarning)
    columns = dict(zip(["statistic", "pvalue", "lags"], np.array(rows).T, strict=True))
    return _outcome(
        estimate,
        columns,
        notes,
        method="engle-granger-asymptotic",
        pvalue=float(special.chdtrc(2 * len(rows), _fisher(columns["pvalue"]))),
        distribution=f"chi2({2 * len(rows)})",
    )


def _fisher(pvalues: Floats) -> float:
    return -2 * float(np.log(np.maximum(pvalues, np.finfo(float).tiny)).sum())


def _outcome(
    estimate: NonstationaryEstimate,
    columns: dict[str, Any],
    notes: tuple[str, ...] = (),
    **description: Any,
) -> HypothesisTest:
    table = pd.DataFrame(columns, estimate.panel.entities).astype({"lags": int})
    return HypothesisTest(
        title="Engle-Granger tests of no cointegration, combined by Fisher's method",
        statistic=_fisher(columns["pvalue"]),
        null=NULL,
        alternative="some units are cointegrated",
        details={"df": 2 * len(table)},
        table=table,
        notes=(f"{(table['pvalue'] <= 0.05).sum()} of {len(table)} units reject at 5%.", *notes),
        **description,
    )
