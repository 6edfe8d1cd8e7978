"""Designs for quantile regressions with common factors."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from panelformula.numerics.arguments import check_choice, check_number
from panelformula.numerics.arrays import Floats
from panelformula.simulate.draws import ERROR_LAWS, Seed, autoregress, draw_errors, start, to_frame

_BURN_IN = 50


def chen_shin_zheng(
    n_entities: int = 50,
    n_periods: int = 50,
    *,
    quantile: float = 0.5,
    spread: float = 0.2,
    persistence: float = 0.5,
    errors: str = "heavy-tailed",
    missing: float = 0.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw from the simulation design of Chen, Shin and Zheng (2023).

    With u_it uniform and c_it = ``spread``·u_it,
    y_it = (0.5 + c_it) y_i,t−1 + (1 + c_it) x1_it + (2 + c_it) x2_it + Σ_j (γ_ji + c_it) f_jt
    + F⁻¹(u_it). The response loads on factors 1 and 2, and the regressors on 1 and 3.

    Parameters
    ----------
    n_entities, n_periods : int
        The periods run from 0 to ``n_periods``, so that the lag leaves ``n_periods`` of them.
    quantile : float
        The τ at which ``attrs["params"]`` is evaluated.
    spread : float
        With their 0.2, y is not increasing in u for some observations, so away from the median
        the parameters are only near the true quantile slopes. With 0 they are exact.
    persistence : float
        The coefficient of the lag at u = 0.
    errors : {"heavy-tailed", "normal", "skewed", "serial", "heteroskedastic"}
        F is t(4), as in their main tables, N(0, 1) or χ²(3). The last two choices are normal,
        with an AR(1) coefficient of 0.5 or with unit variances from U(0.2, 1.8).
    missing : float
        The share of rows to remove at random.
    seed : int or Generator

    Returns
    -------
    DataFrame
        Columns ``y``, ``x1`` and ``x2``, indexed by (entity, time); the truth is in ``attrs``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> pfm.simulate.chen_shin_zheng(quantile=0.25).attrs["params"]
    {'lag(y)': 0.55, 'x1': 1.05, 'x2': 2.05}
    """
    rng = start(n_entities, n_periods, seed)
    check_number("quantile", quantile, 0, 1)
    check_number("persistence", persistence, -1, 1)
    check_number("spread", spread, -1e-300, 1 - persistence)
    shape = (n_entities, n_periods + _BURN_IN)
    factors = autoregress(np.sqrt(0.75) * rng.standard_normal((3, shape[1])), 0.5)
    loadings = rng.normal(0.5, np.sqrt(0.5), (3, n_entities, 2))
    noise = autoregress(np.sqrt(0.75) * rng.standard_normal((2, *shape)), 0.5)
    x1, x2 = loadings[1:] @ factors[[0, 2]] + noise
    shocks, ranks = _ranked_errors(rng, shape, errors)
    shift = spread * ranks
    y = (1 + shift) * x1 + (2 + shift) * x2 + shocks
    y += loadings[0] @ factors[:2] + shift * factors[:2].sum(axis=0)
    for period in range(1, shape[1]):
        y[:, period] += (persistence + shift[:, period]) * y[:, period - 1]

    kept = slice(_BURN_IN - 1, None)
    slopes = {"lag(y)": persistence, "x1": 1, "x2": 2}
    frame = to_frame(
        {"y": y[:, kept], "x1": x1[:, kept], "x2": x2[:, kept]},
        {name: slope + spread * quantile for name, slope in slopes.items()},
        rng,
        missing,
        factors=factors[:2, _BURN_IN:].T,
    )
    frame.index = frame.index.set_levels(frame.index.levels[1] - 1, level="time")
    return frame


def _ranked_errors(
    rng: np.random.Generator, shape: tuple[int, int], law: str
) -> tuple[Floats, Floats]:
    """Return errors on the paper's scale, F⁻¹(u), with their uniform ranks u."""
    if check_choice("errors", law, ERROR_LAWS) == "heavy-tailed":
        errors = rng.standard_t(4, shape)
        return errors, special.stdtr(4, errors)
    if law == "skewed":
        errors = rng.chisquare(3, shape)
        return errors, special.chdtr(3, errors)
    errors = draw_errors(rng, shape, "serial" if law == "serial" else "normal")
    scale = np.sqrt(rng.uniform(0.2, 1.8, (shape[0], 1))) if law == "heteroskedastic" else 1
    return errors * scale, special.ndtr(errors)


def chen_dolado_gonzalo(
    n_entities: int = 100,
    n_periods: int = 100,
    *,
    slope: float | None = None,
    errors: str = "normal",
    missing: float = 0.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw a location-scale factor model, after Chen, Dolado and Gonzalo (2021).

    y_it = λ_1i f_1t + λ_2i f_2t + λ_3i f_3t e_it. The first two factors are AR(1) with
    coefficients 0.8 and 0.5 and have N(0, 1) loadings. The third, |N(0, 1)| with loadings from
    U(1, 2), moves only the scale: it is a factor of every quantile at which e_it is not zero,
    but not of the mean.

    Parameters
    ----------
    n_entities, n_periods : int
    slope : float, optional
        If given, ``slope``·x_it is added, where x_it = (λ_1i f_1t + λ_3i f_3t)/2 + N(0, 1).
    errors : {"normal", "heavy-tailed", "skewed", "serial", "heteroskedastic"}
        The distribution of e_it, with mean zero and variance one.
    missing, seed
        As in `chen_shin_zheng`.

    Returns
    -------
    DataFrame
        The column ``y``, and ``x`` with a slope, indexed by (entity, time).
        ``attrs["factors"]`` holds the three factors, a row for each period.

    Examples
    --------
    >>> import panelformula as pfm
    >>> len(pfm.simulate.chen_dolado_gonzalo(20, 30).attrs["factors"])
    30
    """
    rng = start(n_entities, n_periods, seed)
    shape = (n_entities, n_periods)
    shocks = rng.standard_normal((2, n_periods + _BURN_IN))
    location = autoregress(shocks, np.array([0.8, 0.5]))[:, _BURN_IN:]
    volatility = np.abs(rng.standard_normal(n_periods))
    loadings = rng.standard_normal((n_entities, 2))
    scale = np.outer(rng.uniform(1, 2, n_entities), volatility)
    columns = {"y": loadings @ location + scale * draw_errors(rng, shape, errors)}
    params = {}
    if slope is not None:
        params["x"] = check_number("slope", slope)
        x = (np.outer(loadings[:, 0], location[0]) + scale) / 2 + rng.standard_normal(shape)
        columns = {"y": columns["y"] + slope * x, "x": x}
    return to_frame(columns, params, rng, missing, factors=np.vstack([location, volatility]).T)
