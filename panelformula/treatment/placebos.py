"""Placebos: give a treated unit's dates to a unit that was held out of the fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panelformula.numerics.arrays import Booleans, Floats, Integers
from panelformula.treatment.imputation import Imputation, Refits

_MOST_PLACEBOS = 200
#: With fewer never-treated units than this, the other donors serve as placebos too.
_FEW_CONTROLS = 5
#: A placebo must be seen in this share of the periods that it stands in for.
LEAST_OVERLAP = 0.5
#: Each residual variance is shrunk to the typical placebo's, as by this many observations.
_PRIOR_COUNT = 2


@dataclass(frozen=True, eq=False)
class PlaceboErrors:
    """The errors of J placebos under the dates of I treated units, in the response's units."""

    errors: Floats  # (J, I, T), zero where the placebo has no untreated observation
    seen: Booleans  # (J, T)
    usable: Booleans  # (J, I)
    rescaling: Floats  # (J, I): the treated unit's residual deviation over the placebo's


def placebo_units(fit: Imputation) -> Integers:
    """Return the rows of the units that serve as placebos."""
    controls = fit.sample.never_treated
    pool = controls if controls.sum() >= _FEW_CONTROLS else fit.is_donor
    return spaced(fit.order[pool[fit.order]], _MOST_PLACEBOS)


def spaced(rows: Integers, most: int) -> Integers:
    """Return at most ``most`` of the rows, evenly spaced."""
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def placebo_errors(
    fit: Imputation, refits: Refits, units: Integers, least_periods: int
) -> PlaceboErrors:
    """Impute each placebo from the untreated periods of each of ``units``, which are treated."""
    net, pool = fit.netting.net, placebo_units(fit)
    n_series, seen = net.series.shape[1], fit.sample.untreated[pool]
    parts = refits.parts.take(refits.folds[pool])
    weights = net.weights[units] * seen[:, None]
    errors = parts.regress(parts.own_remainder(net.take(pool))[:, None], weights, n_series)[1]
    errors *= seen[:, None]

    counts, own_counts = np.count_nonzero(weights, axis=2), fit.sample.untreated[units].sum(axis=1)
    usable = counts >= np.maximum(least_periods, LEAST_OVERLAP * own_counts)
    usable &= pool[:, None] != units

    # A treated unit's residuals must come from a fit that has not seen it, as a placebo's do.
    own, treated = refits.parts.take(refits.folds[units]), net.take(units)
    resid = own.regress(own.own_remainder(treated)[:, None], treated.weights[:, None], n_series)[1]
    squares = np.vstack(
        [np.sum(errors**2 * weights, axis=2), np.sum(resid[:, 0] ** 2 * treated.weights, axis=1)]
    )
    freedom = np.maximum(np.vstack([counts, own_counts]) - fit.plan.own_count(fit.sample), 0)
    typical = np.median(squares / np.maximum(freedom, 1), axis=0) + 1e-16
    variances = (squares + _PRIOR_COUNT * typical) / (freedom + _PRIOR_COUNT)
    rescaling = np.sqrt(variances[-1] / variances[:-1])
    return PlaceboErrors(errors * fit.netting.scale, seen, usable, rescaling)
