"""Fractional differencing and semiparametric memory estimates, outside any model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from panelformula.data.series import SeriesRows, read_series
from panelformula.errors import (
    ConvergenceWarning,
    DataError,
    InferenceWarning,
    PanelError,
    list_some,
    warn,
)
from panelformula.numerics.arguments import check_flag, check_integer, check_number
from panelformula.numerics.arrays import Floats
from panelformula.numerics.fractional import fractional_difference, shift_rows
from panelformula.numerics.whittle import (
    MIN_LENGTH,
    WHITTLE_BOUNDS,
    default_frequencies,
    whittle_memory,
)

_MAX_ORDER = 5  # beyond it the weights span so many digits that the FFT loses the first values
_NORMAL_BELOW = 0.75  # the plain estimator is asymptotically normal only below this memory


def fracdiff(x: Any, d: Any) -> Any:
    """Apply the truncated fractional difference (1 − L)^d.

    The result is Σ_{j ≤ t} π_j(d) x_{t−j}, with π_0 = 1 and π_j = π_{j−1}(j − 1 − d)/j
    (Ergemen 2015, section 1.2), computed by FFT. Values before a series starts count as zero,
    so subtract its level first. A negative order integrates, and undoes the positive one.

    Parameters
    ----------
    x : array, Series or DataFrame
        One series, a table with a series in each column and time down the rows, or a Series
        indexed by (entity, time). Series may start late or end early, but may have no gap.
    d : float, array or Series
        The order, between −5 and 5, or one for each series. A Series is matched by label.

    Returns
    -------
    array, Series or DataFrame
        Shaped and labelled like ``x``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> pfm.fracdiff([1.0, 1.0, 1.0, 1.0], 0.5).round(4).tolist()
    [1.0, 0.5, 0.375, 0.3125]
    """
    rows = read_series(x)
    missing = np.isnan(rows.values)
    filtered = fractional_difference(np.where(missing, 0, rows.values), _orders(d, rows))
    return rows.like_source(np.where(missing, np.nan, filtered))


def _orders(d: Any, rows: SeriesRows) -> float | Floats:
    if np.ndim(d) == 0:
        return check_number("d", d, -_MAX_ORDER, _MAX_ORDER)
    if isinstance(d, pd.Series):
        absent = rows.names.difference(d.index)
        if len(absent):
            raise PanelError(f"d has no order for {list_some(absent)}; label it like x.")
        d = d[rows.names]
    if np.shape(d) != rows.names.shape:
        raise PanelError(f"d must be one number, or one for each of the {len(rows.names)} series.")
    return np.array([check_number("d", order, -_MAX_ORDER, _MAX_ORDER) for order in d])


def local_whittle(x: Any, m: int | None = None, *, exact: bool = False) -> pd.Series | pd.DataFrame:
    """Estimate the memory of each series from its lowest frequencies.

    The estimate minimises log(Σ_j λ_j^{2d} I_j / m) − 2d Σ_j log λ_j / m over d in [−1, 2.2],
    where I_j is the periodogram at λ_j = 2πj/T (Robinson 1995). The standard error comes from
    the objective's curvature, and tends to 1/(2√m).

    Parameters
    ----------
    x : array, Series or DataFrame
        As for `fracdiff`.
    m : int, optional
        The number of frequencies; by default ⌊T^0.65⌋, for each series' own length T. More
        give a smaller variance, and a larger bias from short-run dynamics.
    exact : bool
        Use the periodogram of (1 − L)^d x in place of λ^{2d} I (Shimotsu and Phillips 2005),
        with the level removed as in Shimotsu (2010). Choose it for nonstationary series: the
        plain estimator's intervals fail from d = 0.75, and it is inconsistent above 1.

    Returns
    -------
    Series or DataFrame
        ``memory``, ``std_error``, ``m`` and ``nobs``; for several series, a row for each.

    Examples
    --------
    >>> import numpy as np
    >>> import panelformula as pfm
    >>> noise = np.random.default_rng(0).standard_normal((2000, 2))
    >>> table = pfm.local_whittle(pfm.fracdiff(noise, [-0.3, -1.2]), exact=True)
    >>> (abs(table["memory"] - [0.3, 1.2]) < 3 * table["std_error"]).tolist()
    [True, True]
    """
    rows, exact = read_series(x), check_flag("exact", exact)
    _check_sample(rows, m)
    values = shift_rows(rows.values, rows.starts)
    memory, errors = np.empty((2, len(values)))
    counts = np.empty(len(values), dtype=int)
    for length in np.unique(rows.lengths).tolist():
        group = rows.lengths == length
        counts[group] = count = m or default_frequencies(length)
        block = values[:, :length] if group.all() else values[group, :length]
        memory[group], errors[group] = whittle_memory(block, count, exact=exact)
    _warn_of_limits(memory, rows.names, exact)
    table = pd.DataFrame(
        {"memory": memory, "std_error": errors, "m": counts, "nobs": rows.lengths}, index=rows.names
    )
    return table.iloc[0].rename(getattr(x, "name", None)) if rows.is_single else table


def _check_sample(rows: SeriesRows, m: int | None) -> None:
    needed = MIN_LENGTH if m is None else 2 * check_integer("m", m, 2)
    if rows.lengths.min() < needed:
        raise DataError(
            f"Local Whittle needs at least {needed} observations{' (twice m)' if m else ''}, but "
            f"{list_some(rows.names[rows.lengths < needed])} of x have fewer. Leave those series "
            f"out{', or lower m' if m else ''}."
        )
    constant = np.fmax.reduce(rows.values, axis=1) == np.fmin.reduce(rows.values, axis=1)
    if constant.any():
        raise DataError(
            f"A constant series has no memory; leave out {list_some(rows.names[constant])}."
        )


def _warn_of_limits(memory: Floats, names: pd.Index, exact: bool) -> None:
    at_bound = np.isin(memory, WHITTLE_BOUNDS)
    if at_bound.any():
        warn(
            f"The memory of {list_some(names[at_bound])} sits at a bound of {WHITTLE_BOUNDS}. "
            "Difference or cumulate the series, and adjust the estimate by one.",
            ConvergenceWarning,
        )
    if not exact and (memory >= _NORMAL_BELOW).any():
        warn(
            f"The memory of {list_some(names[memory >= _NORMAL_BELOW])} is {_NORMAL_BELOW} or "
            "more, where the plain local Whittle estimator is unreliable. Use exact=True.",
            InferenceWarning,
        )
