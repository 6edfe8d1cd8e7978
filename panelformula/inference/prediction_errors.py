"""The variance of a prediction, from the slopes and from the estimated effects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from panelformula.errors import EstimationError
from panelformula.estimators.effects import Effects
from panelformula.estimators.estimate import Estimate
from panelformula.estimators.prediction import NewRows
from panelformula.inference.serial_errors import SerialErrors
from panelformula.inference.uncertainty import Covariance
from panelformula.numerics.arrays import Booleans, Floats, Integers, invert_gram

#: The most coefficients of periods and groups, whose matrix is inverted.
_MOST_SHARED = 4_000
_CHUNK = 2_000_000  # numbers in one block of rows


@dataclass(frozen=True, eq=False)
class PredictionVariance:
    """Each row's variance in parts, since they are estimated with different precision."""

    shared: Floats  # from what the whole sample estimates: slopes, and periods' or groups' effects
    own: Floats  # from the unit's own coefficients
    noise: Floats  # of an observation with the sample's mean weight
    shared_df: Floats
    own_df: Floats  # of ``own`` and ``noise``; NaN where the whole sample estimates them too

    def margins(self, alpha: float, noise: Floats | float = 0.0) -> Floats:
        """Return the intervals' half widths, with Satterthwaite's (1946) degrees of freedom."""
        own = self.own + noise
        with np.errstate(all="ignore"):
            df = (self.shared + own) ** 2 / (self.shared**2 / self.shared_df + own**2 / self.own_df)
        df = np.where(np.isnan(df), self.shared_df, df)
        return np.asarray(special.stdtrit(df, 1 - alpha / 2) * np.sqrt(self.shared + own))


def prediction_variance(
    estimate: Estimate, covariance: Covariance, new: NewRows, series: Floats
) -> PredictionVariance:
    """Return x̃'Vx̃ plus the variance of the fitted effects, in rows that the sample determines.

    Here x̃ is what the effects leave of the regressors. For the effects, the errors have what
    the covariance allows: a variance for each unit, and AR(1) correlation within it.
    """
    panel = estimate.panel
    _refuse_unknown_variance(estimate, covariance)
    old, old_series = sample_rows(estimate)
    scales = None if estimate.tau is None else _unit_scales(estimate)
    weights = panel.cell_weights if scales is None else panel.cell_weights / scales[:, None]
    root = np.sqrt(weights[panel.mask], dtype=float)

    # Z holds the units' own columns, made orthonormal; G those of the periods and groups.
    own_columns = _own_columns(estimate, old, old_series) * root[:, None]
    rotation = _orthonormalisers(own_columns, estimate)
    new_own = np.einsum("nk,nkj->nj", _own_columns(estimate, new, series), rotation[new.units])
    old_own = np.einsum("nk,nkj->nj", own_columns, rotation[old.units])
    z, new_z = (
        _blocks(*rows, panel.n_entities) for rows in ((old_own, old.units), (new_own, new.units))
    )
    g, new_g = _shared_columns(estimate, old) * root[:, None], _shared_columns(estimate, new)
    cross = z.T @ g
    gram = (g.T @ g - cross.T @ cross).toarray()
    inverse = _pseudo_inverse(gram, (g * g).sum(axis=0))

    variances, own_df = _error_variances(estimate, covariance, rotation, scales)
    serial = _serial_errors(estimate, covariance, old_own, root)
    own_df = np.maximum(own_df * (1 - serial.root**2) / (1 + serial.root**2), 1)
    full = (variances * serial.inflation)[new.units]
    by_column = np.repeat(variances, rotation.shape[2])[:, None]
    middle = (g.T @ (g * variances[old.units, None]) - cross.T @ (cross * by_column)).toarray()
    shared = _quadratic_forms(new_g, new_z, cross, inverse @ middle @ inverse)

    if not estimate.mean_group:
        x, size = old.regressors(panel) * root[:, None], len(panel.terms)
        on_own = z.T @ x
        on_shared = inverse @ (g.T @ x - cross.T @ on_own)
        net = new.regressors(panel) - new_g @ on_shared - new_z @ (on_own - cross @ on_shared)
        shared += ((net @ covariance.matrix[:size, :size]) * net).sum(axis=1)
    df = covariance.each_df.min(initial=covariance.df or np.inf)
    return PredictionVariance(
        shared=np.maximum(shared, 0),
        own=full * np.einsum("nk,nkj,nj->n", new_own, serial.products[new.units], new_own),
        noise=full,
        shared_df=np.full(len(shared), df),
        own_df=own_df[new.units] if covariance.df else np.full(len(shared), np.nan),
    )


def _refuse_unknown_variance(estimate: Estimate, covariance: Covariance) -> None:
    effects = Effects.of(estimate.components)
    obstacles = {
        'robust factors; use factors(r, method="least-squares")': estimate.robust_factors,
        "a quantile fit with factors; use cce()": estimate.tau and estimate.n_factors,
        "a mean group with factors or effects that units share; use cce() or pooled slopes": (
            estimate.mean_group and (estimate.n_factors or effects.time or effects.groups)
        ),
        "a bound on the bias; use results.uncorrected": covariance.worst_bias is not None,
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise EstimationError(
            f"Predictions have no standard errors with {obstacle}, or call predict()."
        )


def sample_rows(estimate: Estimate) -> tuple[NewRows, Floats]:
    """Return the sample's own cells as rows to predict, and the factors in each."""
    panel, factors = estimate.panel, estimate.components.factors
    units, periods = np.nonzero(panel.mask)
    groups = {
        name: replace(
            own,
            codes=own.codes[panel.mask],
            slope=None if own.slope is None else own.slope[panel.mask],
        )
        for name, own in panel.groups.items()
    }
    columns = dict(zip(panel.names, panel.x[:, panel.mask], strict=True))
    rows = NewRows(units, periods, panel.time.positions[periods], columns, groups)
    return rows, np.empty((panel.nobs, 0)) if factors is None else factors[periods]


def _own_columns(estimate: Estimate, rows: NewRows, series: Floats) -> Floats:
    """Return the variables on which each unit has coefficients of its own, (rows, k)."""
    effects = Effects.of(estimate.components)
    powers = [0] * effects.entity + list(range(1, effects.degree + 1)) * effects.trend
    columns = [rows.positions[:, None] ** np.array(powers, dtype=float), series]
    return np.hstack(
        [*columns, rows.regressors(estimate.panel)] if estimate.mean_group else columns
    )


def _shared_columns(estimate: Estimate, rows: NewRows) -> sparse.csr_array:
    """Return the dummies of periods and groups; an estimated factor's are the loadings."""
    panel, parts = estimate.panel, estimate.components
    effects = Effects.of(parts)
    traits = effects.without_groups().unit_basis(
        panel, parts.loadings if estimate.n_factors else None
    )
    blocks = [_blocks(traits[rows.units], rows.periods, panel.n_periods)]
    for group in (rows.groups[name] for name in effects.groups):
        values = np.ones(len(rows.units)) if group.slope is None else group.slope
        blocks.append(_blocks(values[:, None], group.codes, len(group.labels)))
    if (count := sum(block.shape[1] for block in blocks)) > _MOST_SHARED:
        raise EstimationError(
            f"get_prediction() allows for at most {_MOST_SHARED:,} effects of periods and groups, "
            f"not {count:,}. predict() gives the predictions without their errors."
        )
    return sparse.hstack(blocks, format="csr")


def _blocks(values: Floats, codes: Integers, count: int) -> sparse.csr_array:
    """Put each row of (rows, k) values in its own one of ``count`` blocks of k columns."""
    size, width = values.shape
    columns = np.maximum(codes, 0)[:, None] * width + np.arange(width)
    entries = np.nan_to_num(values).ravel(), columns.ravel(), np.arange(size + 1) * width
    return sparse.csr_array(entries, shape=(size, count * width))


def _orthonormalisers(columns: Floats, estimate: Estimate) -> Floats:
    """Return the (N, k, k) matrices that make each unit's rows of ``columns`` orthonormal."""
    mask = estimate.panel.mask
    grid = np.zeros((*mask.shape, columns.shape[1]))
    grid[mask] = columns
    norms = np.linalg.norm(grid, axis=1, keepdims=True) + 1e-300
    _, values, vectors = np.linalg.svd(grid / norms, full_matrices=False)
    inverses = np.divide(1, values, out=np.zeros_like(values), where=values > 1e-10)
    return np.asarray((vectors * inverses[:, :, None] / norms).swapaxes(1, 2))


def _pseudo_inverse(gram: Floats, sizes: Floats) -> Floats:
    """Invert the cross products of what is left of columns whose sums of squares were ``sizes``."""
    is_left = np.diag(gram) > 1e-10 * sizes
    inverse = np.zeros_like(gram)
    if is_left.any():
        inverse[np.ix_(is_left, is_left)] = invert_gram(gram[np.ix_(is_left, is_left)])
    return inverse


def _quadratic_forms(
    g: sparse.csr_array, z: sparse.csr_array, cross: sparse.csr_array, matrix: Floats
) -> Floats:
    """Return r'Mr for each row r of G − Z·cross, a block of rows at a time."""
    forms, step = np.zeros(g.shape[0]), _CHUNK // max(len(matrix), 1)
    for start in range(0, len(forms) if len(matrix) else 0, step):
        rows = (g[start : start + step] - z[start : start + step] @ cross).toarray()
        forms[start : start + step] = ((rows @ matrix) * rows).sum(axis=1)
    return forms


def _error_variances(
    estimate: Estimate, covariance: Covariance, rotation: Floats, scales: Floats | None
) -> tuple[Floats, Floats]:
    """Return each unit's variance of a weighted error, and its degrees of freedom if its own."""
    panel, weights = estimate.panel, estimate.panel.cell_weights
    df = (panel.unit_counts - rotation.any(axis=1).sum(axis=1)).astype(float)
    df *= 1 if estimate.mean_group else estimate.df_resid / df.sum()
    is_own = (df > 0) & (rotation.size > 0) & (covariance.options.cov_type != "unadjusted")
    if scales is None:
        squares = (weights * estimate.resid**2).sum(axis=1)
        variances = np.where(is_own, squares / np.where(is_own, df, 1), squares.sum() / df.sum())
    else:
        typical_weights = (weights**2).sum(axis=1) / weights.sum(axis=1)
        variances = _quantile_variance(estimate, scales) * scales * typical_weights
    return variances, np.where(is_own, df, np.nan)


def _serial_errors(
    estimate: Estimate, covariance: Covariance, columns: Floats, root_weights: Floats
) -> SerialErrors:
    """Return the errors' serial correlation, given the units' orthonormal (n, k) columns."""
    mask = estimate.panel.mask
    basis, resid = np.zeros((*mask.shape, columns.shape[1])), estimate.resid.copy()
    basis[mask] = columns
    resid[mask] *= root_weights
    if not basis.size or covariance.options.cov_type in ("unadjusted", "robust"):
        return SerialErrors.independent(basis)
    return SerialErrors.fit(resid, basis, estimate.panel)


def _off_the_fit(estimate: Estimate) -> Booleans:
    """Flag the cells left once each parameter has taken up the smallest residual still there.

    A quantile fit interpolates so many cells, or nearly so if it is smoothed or not unique.
    """
    panel, sizes = estimate.panel, np.abs(estimate.resid)
    totals = sizes.sum(axis=1, keepdims=True)
    sizes = np.where(sizes > 1e-7 * sizes.mean(), sizes, 0) / np.where(totals > 0, totals, 1)
    sizes *= panel.unit_counts[:, None]
    return np.asarray(
        sizes > np.sort(sizes[panel.mask])[max(panel.nobs - estimate.df_resid, 1) - 1]
    )


def _unit_scales(estimate: Estimate) -> Floats:
    """Return each unit's mean absolute residual; that of all units, if it has none."""
    totals, counts = np.abs(estimate.resid).sum(axis=1), _off_the_fit(estimate).sum(axis=1)
    return np.where(counts > 0, totals / np.maximum(counts, 1), totals.sum() / max(counts.sum(), 1))


def _quantile_variance(estimate: Estimate, scales: Floats) -> float:
    """Return τ(1 − τ)/f² for residuals over their unit's scale, by Siddiqui's quotient.

    The bandwidth is that of Hall and Sheather (1988).
    """
    from statsmodels.regression.quantile_regression import hall_sheather

    assert estimate.tau is not None
    tau, errors = estimate.tau, (estimate.resid / scales[:, None])[_off_the_fit(estimate)]
    width = min(hall_sheather(len(errors), tau), tau, 1 - tau)
    low, high = np.quantile(errors, [tau - width, tau + width])
    return float(tau * (1 - tau) * ((high - low) / (2 * width)) ** 2)
