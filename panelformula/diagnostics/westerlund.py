"""Westerlund's (2007) error-correction tests of no cointegration."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from panelformula.data.panel import PanelData
from panelformula.diagnostics.cadf import LEAST_FREEDOM, TestedSeries
from panelformula.diagnostics.error_correction import Adjustments, ErrorCorrections
from panelformula.diagnostics.model_series import ModelSeries, model_series
from panelformula.diagnostics.outcome import HypothesisTest
from panelformula.diagnostics.tables import read_table
from panelformula.diagnostics.unit_tests import unit_criteria
from panelformula.diagnostics.validity import Doubt, common_terms, with_doubts
from panelformula.errors import EstimationError, list_some
from panelformula.estimators.estimate import Estimate
from panelformula.numerics.arguments import check_choice, check_integer
from panelformula.numerics.arrays import Floats, blocks
from panelformula.numerics.projection import project

_NAME = "Westerlund's test"
_STATISTICS = ("Gt", "Ga", "Pt", "Pa")
_BANDWIDTH = 2
_NOTHING_LEFT = 1e-16
_CELLS_TO_DRAW, _FEWEST_DRAWS, _MOST_DRAWS = 4_000_000, 99, 399


def westerlund(
    estimate: Estimate,
    panel: PanelData,
    n_terms: int,
    lags: int | str | None,
    leads: int | None,
    bandwidth: int | None,
    replications: int | None,
    seed: int,
) -> HypothesisTest:
    """Return G_t, with all four statistics in the table; ``n_terms`` counts constant and trend.

    ``panel`` is the model's, and ``estimate`` says only whether there are time effects.
    """
    series, has_time_effects = model_series(panel, _NAME), estimate.components.time is not None
    series = _less_averages(series) if has_time_effects else series
    series, trends = _without_trends(series.centred()) if n_terms else (series, [])
    n_terms = 2 if trends else n_terms
    bandwidth = _BANDWIDTH if bandwidth is None else check_integer("bandwidth", bandwidth)
    if replications is None:
        hundreds = _CELLS_TO_DRAW // series.y.size // 100
        replications = int(np.clip(100 * hundreds - 1, _FEWEST_DRAWS, _MOST_DRAWS))
    shape = check_integer("replications", replications, minimum=19), len(series.time)
    signs = np.random.default_rng(check_integer("seed", seed)).choice([-1.0, 1.0], shape)
    asked, (lags, leads) = lags, _orders(series, n_terms, lags, leads)
    model = ErrorCorrections(series, n_terms, lags, leads)
    if (size := len(model.y)) < 2:
        needed = _n_coefficients(series, n_terms, lags, leads) + lags + leads + 1 + LEAST_FREEDOM
        raise EstimationError(
            f"{_NAME} with {lags} lag(s) and {leads} lead(s) needs two units with {needed} "
            f"consecutive periods that its regression does not fit exactly, but there are {size}. "
            "Use fewer regressors, lags or leads, or a longer panel."
        )

    # Every draw takes the observed a_i. These depend on the drift of y, which the draws lack, so
    # with the draws' own a_i, Ga and Pa would find trending variables cointegrated far too often.
    fit, persistence = model.fit(model.observed), model.persistence(bandwidth)
    observed = _statistics(fit, persistence, model.freedom)[0]
    drawn = np.concatenate(
        [
            _statistics(model.fit(model.draw(signs[rows])), persistence, model.freedom)
            for rows in blocks(replications, model.y.size, budget=2**16)
        ]
    )
    pvalues = (1 + (drawn <= observed).sum(axis=0)) / (replications + 1)
    z = _standardised(observed, size, n_terms, len(series.x))
    table = {"statistic": observed, "pvalue": pvalues, "z": z, "published_pvalue": special.ndtr(z)}
    units = {"adjustment": fit.speeds, "t_ratio": _t_ratios(fit, model.freedom)}
    notes = [
        "The statistic is Gt. The alternative of Gt and Ga is that some units are cointegrated, "
        "and that of Pt and Pa that all are, with one speed of adjustment.",
        "The bootstrap is the package's own, and allows the units to share shocks. The published "
        "p-values, from z, need independent units and a long panel.",
    ]
    if trends:
        notes.append(f"Each unit's linear trend takes the place of {list_some(trends)}.")
    if has_time_effects:
        notes.append("The fit has time effects, so each variable is net of its period means.")
    if estimate.shocks != "none" or estimate.components.groups is not None:
        notes.append(
            f"The fit's {common_terms(estimate)} stay in the variables, so a common trend that x "
            "lacks counts against cointegration. test_unit_root() on the residuals allows for one."
        )
    if not model.usable.all():
        names = list_some(series.entities[~model.usable])
        notes.append(f"Left out, being too short or fitted exactly: {names}.")
    test = HypothesisTest(
        title="Error-correction tests of no cointegration (Westerlund 2007)",
        method="westerlund",
        statistic=float(observed[0]),
        pvalue=float(pvalues[0]),
        null=f"in no unit is {series.response} cointegrated with {list_some(series.names)}",
        alternative=f"in some units {series.response} adjusts towards a long-run relation",
        distribution=f"wild bootstrap, {replications} draws, lower tail",
        details={
            "lags": lags,
            "leads": leads,
            "bandwidth": bandwidth,
            "constant": n_terms > 0,
            "trend": n_terms > 1,
            "mean_adjustment": float(fit.speeds.mean()),
            "units_left_out": len(model.usable) - size,
            "unit_table": pd.DataFrame(
                np.hstack(list(units.values())), series.entities[model.usable], list(units)
            ),
        },
        table=pd.DataFrame(table, list(_STATISTICS)),
        notes=tuple(notes),
    )
    cause = "With no lags, negatively autocorrelated changes look like error correction"
    return with_doubts(test, [Doubt(cause, True)] * (lags == 0 and asked != 0), named=False)


def _less_averages(series: ModelSeries) -> ModelSeries:
    """Subtract each variable's average, and drop the regressors that are nothing else."""
    y, *x = (
        values - TestedSeries(values, series.time, trend=False, constant=False).average
        for values in (series.y, *series.x)
    )
    moves = [np.nansum((v - series.lag(v)) ** 2, axis=(1, 2)) for v in (np.array(x), series.x)]
    kept = moves[0] > _NOTHING_LEFT * moves[1]
    if not kept.any():
        raise EstimationError("The time effects absorb every regressor; test the fit without them.")
    return replace(series, y=y, x=np.array(x)[kept], names=tuple(np.array(series.names)[kept]))


def _without_trends(series: ModelSeries) -> tuple[ModelSeries, list[str]]:
    """Drop and name the regressors that are linear in time, such as the year."""
    seen, names = np.isfinite(series.x), np.array(series.names)
    line = np.vander(series.time.positions - series.time.positions.mean(), 2)
    left = [project([np.nan_to_num(x)], s, line).resid for x, s in zip(series.x, seen, strict=True)]
    # A unit with two values lies on a line whatever they are, and the count of periods refuses it.
    is_short = seen.sum(axis=2).max(axis=1) <= 2
    sizes = np.nansum(series.x**2, axis=(1, 2))
    kept = is_short | (np.sum(np.square(left), axis=(1, 2, 3)) > _NOTHING_LEFT * sizes)
    if not kept.any():
        raise EstimationError(
            f"{_NAME} needs a regressor besides the trend {list_some(names)}. To test whether "
            f"{series.response} is stationary around a trend, use test_unit_root(trend=True)."
        )
    return replace(series, x=series.x[kept], names=tuple(names[kept])), names[~kept].tolist()


def _t_ratios(fit: Adjustments, freedom: Floats) -> Floats:
    return fit.speeds * np.sqrt(fit.variation * freedom[:, None] / fit.ssr)


def _statistics(fit: Adjustments, persistence: Floats, freedom: Floats) -> Floats:
    """Return G_t, G_a, P_t and P_a for each draw, (B, 4)."""
    scaled, total, typical = fit.speeds / persistence, fit.variation.sum(axis=0), freedom.mean()
    pooled = (scaled * fit.variation).sum(axis=0) / total
    variance = (fit.ssr / persistence**2).mean(axis=0) / typical
    group = _t_ratios(fit, freedom).mean(axis=0), (freedom[:, None] * scaled).mean(axis=0)
    return np.column_stack([*group, pooled * np.sqrt(total / variance), typical * pooled])


def _standardised(statistics: Floats, size: int, n_terms: int, n_regressors: int) -> Floats:
    """Return √N (statistic − mean)/√variance; the moments are known for up to six regressors."""
    table = read_table("westerlund_moments", 2)
    if (n_terms, n_regressors) not in table.index:
        return np.full(len(statistics), np.nan)
    means, variances = table.loc[(n_terms, n_regressors)].to_numpy().reshape(2, -1)
    per_unit = statistics / [1, 1, np.sqrt(size), 1]
    return (per_unit - means) * np.sqrt(size / variances)


def _n_coefficients(series: ModelSeries, n_terms: int, lags: int, leads: int) -> int:
    return n_terms + 1 + lags + len(series.x) * (lags + leads + 2)


def _orders(
    series: ModelSeries, n_terms: int, lags: int | str | None, leads: int | None
) -> tuple[int, int]:
    """Return the lags and leads. Those not given leave the typical unit half of its rows."""
    length = float(np.median(np.isfinite(series.y).sum(axis=1)))

    def spare(lags: int, leads: int, share: float) -> float:
        rows = length - lags - leads - 1
        return share * rows - _n_coefficients(series, n_terms, lags, leads)

    is_given = not (lags is None or isinstance(lags, str))
    fewest = check_integer("lags", lags) if is_given else 1
    leads = int(spare(fewest, 1, 0.5) >= 0) if leads is None else check_integer("leads", leads)
    if is_given:
        return fewest, leads
    most = int(length ** (1 / 3) + 1e-9) - 1 if lags is None else int(4 * (length / 100) ** 0.25)
    fewest = int(spare(1, leads, 1) >= LEAST_FREEDOM)
    most = max([fewest, *(order for order in range(most + 1) if spare(order, leads, 0.5) >= 0)])
    if lags is None:
        return most, leads
    criterion = check_choice("lags", lags, ("aic", "bic"))
    return _best_lags(series, n_terms, most, leads, criterion), leads


def _best_lags(series: ModelSeries, n_terms: int, most: int, leads: int, criterion: str) -> int:
    """Minimise the sum of the units' criteria, on the rows that the longest lag leaves."""
    models = [ErrorCorrections(series, n_terms, lags, leads, most) for lags in range(most + 1)]
    shared = np.logical_and.reduce([model.usable for model in models])
    if not shared.any():
        return most
    scores = []
    for model in models:
        ssr, counts = model.fit(model.observed).ssr[:, 0], model.rows.sum(axis=1)
        values = unit_criteria(criterion, ssr, counts, model.freedom)
        scores.append(values[shared[model.usable]].sum())
    return int(np.argmin(scores))
