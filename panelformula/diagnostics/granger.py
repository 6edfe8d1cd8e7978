"""Tests of Granger non-causality in panels whose units have their own dynamics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelformula.data.lag_polynomial import write_lag
from panelformula.data.panel import PanelData
from panelformula.diagnostics.granger_regression import GrangerRegression, PooledLags, is_shared
from panelformula.diagnostics.independence import check_independence
from panelformula.diagnostics.model_series import ModelSeries, model_series
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.unit_tests import unit_criteria
from panelformula.diagnostics.validity import Doubt, with_doubts
from panelformula.errors import DataWarning, EstimationError, PanelError, list_some, warn
from panelformula.formula.term_names import TermNames
from panelformula.numerics.arguments import check_choice, check_integer
from panelformula.numerics.arrays import Booleans, Floats, inverse_root
from panelformula.numerics.projection import project
from panelformula.numerics.unit_regressions import squares

_NAME = "The test of Granger causality"
#: The variance of a unit's Wald statistic exists from this many degrees of freedom on.
_WALD_FREEDOM = 5
#: Each half of a unit's rows must leave this many degrees of freedom.
_HALF_FREEDOM = 2
#: The averages of the regressors enter if they leave a half this many.
_AMPLE_FREEDOM = 5
#: From these autocorrelations on, of y and of x, the jackknife leaves much of the bias.
_NEAR_ONE, _PERSISTENT = 0.85, 0.6


def granger_causality(
    panel: PanelData,
    method: str | None,
    lags: int | str | None,
    causes: str | Sequence[str] | None,
) -> HypothesisTest:
    """Test whether lags of the ``causes``, by default all regressors, help to predict y."""
    methods = {"jks-cce": _with_averages, "jks": _jks, "dumitrescu-hurlin": _dumitrescu_hurlin}
    method = check_choice("method", "jks-cce" if method is None else method, methods)
    series = model_series(panel, _NAME).centred()
    names = TermNames(series.names)
    listed = series.names if causes is None else causes
    wanted = [listed] if isinstance(listed, str) or not np.iterable(listed) else listed
    found = {names.find(name, "Each of causes") for name in wanted}
    if not found:
        raise PanelError("causes is empty; name a regressor, or leave it unset to test them all.")
    tested = np.array([name in found for name in series.names])
    return methods[method](series, tested, _lag_order(series, lags))


def _lag_order(series: ModelSeries, lags: int | str | None) -> int:
    """Return the lags as given, as in the model, or by the sum of the units' criteria."""
    if lags is None:
        return max(series.longest_lag, 1)
    if not isinstance(lags, str):
        return check_integer("lags", lags, minimum=1)
    criterion = check_choice("lags", lags, ("aic", "bic"))
    length = np.median(np.isfinite(series.y).sum(axis=1))
    most = int(max(min(4 * (length / 100) ** 0.25, length / (4 * len(series.x) + 5)), 1))
    rows = GrangerRegression.of(series, most).rows
    fits = [GrangerRegression.of(series, order + 1).by_unit(rows=rows) for order in range(most)]
    usable = np.logical_and.reduce([(free >= _WALD_FREEDOM) & (squares(e) > 0) for e, free in fits])
    counts = rows[usable].sum(axis=1)
    scores = [
        unit_criteria(criterion, squares(e[usable]), counts, free[usable]) for e, free in fits
    ]
    return int(np.argmin(np.sum(scores, axis=1))) + 1


def _dumitrescu_hurlin(series: ModelSeries, tested: Booleans, lags: int) -> HypothesisTest:
    """Standardise the mean of the units' Wald statistics by the moments of K times an F ratio."""
    model = GrangerRegression.of(series, lags)
    places = np.repeat(tested, lags)
    (resid, freedom), (without, wider) = model.by_unit(), model.by_unit(~places)
    k = int(places.sum())
    usable = (freedom >= _WALD_FREEDOM) & (wider - freedom == k) & model.is_noisy(resid)
    needed = (len(series.x) + 2) * lags + 1 + _WALD_FREEDOM
    _require_units(usable, 2, lags, needed)
    nu, size, ssr = freedom[usable], int(usable.sum()), squares(resid[usable])
    walds = np.maximum(squares(without[usable]) / ssr - 1, 0) * nu
    mean = np.mean(k * nu / (nu - 2))
    variance = np.mean(2 * k * (nu / (nu - 2)) ** 2 * (nu + k - 2) / (nu - 4))
    statistic = float((walds.mean() - mean) * np.sqrt(size / variance))
    table = {"wald": walds, "pvalue": special.fdtrc(k, nu, walds / k)}
    test = _outcome(
        series,
        tested,
        usable,
        [],
        {
            "lags": lags,
            "mean_wald": float(walds.mean()),
            "z_bar": float((walds.mean() - k) * np.sqrt(size / (2 * k))),
        },
        title="Test of Granger non-causality (Dumitrescu and Hurlin 2012)",
        method="dumitrescu-hurlin",
        statistic=statistic,
        pvalue=float(special.ndtr(-statistic)),
        alternative="it does in some units",
        distribution="N(0, 1), upper tail",
        table=pd.DataFrame(table, series.entities[usable]),
    )
    return check_independence(test, resid[usable], model.rows[usable], series.time)


def _jks(series: ModelSeries, tested: Booleans, lags: int) -> HypothesisTest:
    """Return the Wald test of the jackknifed pooled coefficients, clustered at the plain ones."""
    model = GrangerRegression.of(series, lags)
    # The halves share no lag, so the rows between them serve only the whole sample.
    places, middle = model.rows.cumsum(axis=1), (model.rows.sum(axis=1, keepdims=True) + lags) // 2
    halves = model.rows & (places <= middle - lags), model.rows & (places > middle)
    zeros = np.repeat(tested, lags)
    usable, whole, parts = _fit_halves(series, model, halves, zeros, weighted=False)
    size = int(usable.sum())
    n_cells = model.rows[usable].sum() + size * lags
    influence = whole.influence * np.sqrt(n_cells / (n_cells - size * (1 + lags) - len(model.x)))
    params = 2 * whole.params - (parts[0].params + parts[1].params) / 2
    statistic, table = _wald(series, zeros, params, influence)
    df = int(zeros.sum())
    test = _outcome(
        series,
        tested,
        usable,
        [],
        {"lags": lags, "df": df},
        title="Test of Granger non-causality (Juodis, Karavias and Sarafidis 2021)",
        method="jks",
        statistic=statistic,
        pvalue=float(special.chdtrc(df, statistic)),
        alternative="it does, on average over the units",
        distribution=f"chi2({df})",
        table=table,
    )
    return check_independence(test, whole.resid, model.rows[usable], series.time)


def _with_averages(series: ModelSeries, tested: Booleans, lags: int) -> HypothesisTest:
    """Add the averages to that test, and count the halves' noise in its variance.

    Each unit is divided by its errors' deviation, and the variance is taken under the null, so
    that a few volatile units cannot decide the outcome.
    """
    length = np.median(np.isfinite(series.y).sum(axis=1))

    def spare(order: int, n_averaged: int) -> float:
        return float((length - order) // 2 - (n_averaged + 1) * (order + 1))

    shared = np.array([is_shared(x) for x in series.x])
    is_persistent = _persistence(series, series.y) >= _NEAR_ONE and any(
        _persistence(series, x) >= _PERSISTENT for x in series.x[tested & ~shared]
    )
    order = lags + int(is_persistent and spare(lags + 1, 1) >= _HALF_FREEDOM)
    is_roomy = spare(order, len(series.x) + 1) >= _AMPLE_FREEDOM
    averaged = np.concatenate([series.y[None], series.x[: len(series.x) * is_roomy]])
    model = GrangerRegression.of(series, order, averaged)
    series, tested, model, notes = _without_absorbed(series, tested, model, shared)
    early = model.rows.cumsum(axis=1) <= (model.rows.sum(axis=1, keepdims=True) + 1) // 2
    places = np.outer(tested, np.arange(order) < lags).ravel()
    halves = model.rows & early, model.rows & ~early
    usable, whole, parts = _fit_halves(series, model, halves, places, weighted=True)
    params = 2 * whole.params - (parts[0].params + parts[1].params) / 2
    size, df = int(usable.sum()), int(places.sum())
    first, second = (part.influence_without(places) for part in parts)
    influence = 2 * whole.influence_without(places) - (first + second) / 2
    influence = (influence - influence.mean(axis=0)) * np.sqrt(size / (size - 1))
    wald, table = _wald(series, places, params, influence)
    statistic = wald * (size - df) / (df * (size - 1))

    notes += [
        "This variant of Juodis, Karavias and Sarafidis's (2021) test is the package's own. "
        'Effects of opposite signs cancel in it; method="dumitrescu-hurlin" finds those.'
    ]
    if order > lags:
        notes.append(
            "The variables are very persistent, so the regression has one more lag, which is not "
            "tested (Toda and Yamamoto 1995)."
        )
    if not is_roomy:
        notes.append(
            f"The panel is short, so only the averages of {series.response} stand in for the "
            "factors, which allows for one."
        )
    test = _outcome(
        series,
        tested,
        usable,
        notes,
        {"lags": lags, "df": df},
        title="Test of Granger non-causality, with cross-section averages",
        method="jks-cce",
        statistic=statistic,
        pvalue=float(special.fdtrc(df, size - df, statistic)),
        alternative="it does, on average over the units and beyond their common shocks",
        distribution=f"F({df}, {size - df})",
        table=table,
    )
    cause = "The variables are very persistent, and the panel is too short for a further lag"
    return with_doubts(test, [Doubt(cause, True)] * (is_persistent and order == lags), named=False)


def _without_absorbed(
    series: ModelSeries, tested: Booleans, model: GrangerRegression, shared: Booleans
) -> tuple[ModelSeries, Booleans, GrangerRegression, list[str]]:
    """Drop the variables that move only with the averages.

    A ``shared`` series goes even if its own average is not in the regression, since the current
    average of y then holds its whole effect.
    """
    absorbed = model.absorbed().reshape(len(tested), -1)
    kept, names = ~shared & ~absorbed.any(axis=1), np.array(series.names)
    if kept.all():
        return series, tested, model, []
    if not tested[kept].any():
        # A panel that is too short absorbs everything, and `_fit_halves` says so.
        if not shared[tested].all():
            return series, tested, model, []
        raise EstimationError(
            f"All units share {list_some(names[tested])}, so the lags are absorbed by the "
            'averages. Use method="dumitrescu-hurlin".'
        )
    note = f"Not tested, being absorbed by the averages: {list_some(names[~kept])}."
    warn(note, DataWarning)
    series = replace(series, x=series.x[kept], names=tuple(names[kept]))
    model = replace(model, x=model.x[np.repeat(kept, absorbed.shape[1])])
    return series, tested[kept], model, [note]


def _persistence(series: ModelSeries, values: Floats) -> float:
    """Return the median unit's autocorrelation, plus its bias of (1 + 3ρ)/T (Kendall 1954)."""
    pair = np.array([values, series.lag(values)])
    seen = np.isfinite(pair).all(axis=0)
    now, past = project(np.where(seen, pair, 0), seen, np.ones((seen.shape[1], 1))).resid
    known = squares(past) > 0
    roots = np.vecdot(now, past)[known] / squares(past)[known]
    return float(np.median(roots + (1 + 3 * roots) / seen[known].sum(axis=1))) if known.any() else 0


def _fit_halves(
    series: ModelSeries,
    model: GrangerRegression,
    halves: tuple[Booleans, Booleans],
    places: Booleans,
    weighted: bool,
) -> tuple[Booleans, PooledLags, list[PooledLags]]:
    """Return the units that can be halved, and the pooled fits to all their rows and each half."""
    lags, least = len(model.x) // len(series.x), len(model.own) + _HALF_FREEDOM
    resid, freedom = model.by_unit(np.zeros(len(model.x), dtype=bool))
    usable = (np.min([half.sum(axis=1) for half in halves], axis=0) >= least) & model.is_noisy(
        resid
    )
    between = lags * bool((model.rows & ~halves[0] & ~halves[1]).any())
    _require_units(usable, int(places.sum()) + 2, lags, 2 * least + lags + between)
    scales = np.sqrt(freedom[usable] / squares(resid[usable])) if weighted else 1.0
    fits = [model.pooled(usable, rows, scales) for rows in (model.rows, *halves)]
    for fit in fits:
        if fit.lost.any():
            lost = np.array(series.names)[fit.lost.reshape(-1, lags).any(axis=1)]
            raise EstimationError(
                f"{_NAME} cannot estimate the lags of {list_some(lost)} in each half of the "
                "periods: they are collinear, constant there, or absorbed by the averages. Drop "
                'them; for a series that all units share, use method="dumitrescu-hurlin".'
            )
    return usable, fits[0], fits[1:]


def _require_units(usable: Booleans, least: int, lags: int, periods: int) -> None:
    if usable.sum() < least:
        raise EstimationError(
            f"{_NAME} with {lags} lag(s) needs {least} units whose variables vary over {periods} "
            f"consecutive periods, but there are {usable.sum()}. Use fewer lags or regressors, or "
            "a larger panel."
        )


def _wald(
    series: ModelSeries, places: Booleans, params: Floats, influence: Floats
) -> tuple[float, pd.DataFrame]:
    """Return the Wald statistic of the flagged lags, and every coefficient with its error."""
    lags, covariance = len(params) // len(series.x), influence.T @ influence
    root, _ = inverse_root(covariance[np.ix_(places, places)])
    names = [write_lag(name, lag + 1) for name in series.names for lag in range(lags)]
    table = pd.DataFrame({"coef": params, "std err": np.sqrt(np.diag(covariance))}, names)
    return float(np.sum((params[places] @ root) ** 2)), table


def _outcome(
    series: ModelSeries,
    tested: Booleans,
    usable: Booleans,
    notes: list[str],
    details: dict[str, Any],
    **outcome: Any,
) -> HypothesisTest:
    names = np.array(series.names)
    given = f", given {list_some(names[~tested])}" * (not tested.all())
    if not usable.all():
        left_out = list_some(series.entities[~usable])
        notes = [*notes, f"Left out, being too short or without variation: {left_out}."]
    return HypothesisTest(
        null=f"in no unit does the history of {list_some(names[tested])} help to predict "
        f"{series.response}{given}",
        details={**details, "units_left_out": int((~usable).sum())},
        notes=tuple(notes),
        **outcome,
    )
