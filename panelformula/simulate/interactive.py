"""Designs for mean regressions with common factors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panelformula.errors import PanelError
from panelformula.numerics.arguments import check_integer, check_number
from panelformula.simulate.draws import Seed, autoregress, draw_errors, start, to_frame

# The means of the regressor's loadings, and whether they share the response's deviations.
_EXPERIMENTS = {1: ((0, 1), False), 2: ((1, 0), False), 3: ((1, 2), True), 4: ((1, 0), True)}
_BURN_IN = 50


def kapetanios_serlenga_shin(
    n_entities: int = 50,
    n_periods: int = 50,
    *,
    experiment: int = 1,
    slope_variance: float = 0.04,
    autocorrelation: float = 0.0,
    errors: str = "normal",
    missing: float = 0.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw from the simulation design of Kapetanios, Serlenga and Shin (2023).

    y_it = β_i x_it + γ_i'f_t + ε_it and x_it = Γ_i'f_t + u_it, with two factors and
    β_i ~ N(1, ``slope_variance``).

    Parameters
    ----------
    n_entities, n_periods : int
    experiment : {1, 2, 3, 4}
        The loadings γ_i and Γ_i are independent in 1 and 2, and correlated in 3 and 4. The
        rank condition of CCE fails in 2 and 4. In 3 the mean of Γ_i is (1, 2), which gives
        their Table 3; as published, it is (2, 1).
    slope_variance : float
    autocorrelation : float
        The AR(1) coefficient of ε and u: 0.5 in their Tables 7 and 8.
    errors : {"normal", "heavy-tailed", "skewed", "serial", "heteroskedastic"}
        The distribution of the innovations of ε.
    missing : float
        The share of rows to remove at random.
    seed : int or Generator

    Returns
    -------
    DataFrame
        Columns ``y`` and ``x``, indexed by (entity, time); the truth is in ``attrs``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> pfm.simulate.kapetanios_serlenga_shin(experiment=3).attrs["params"]
    {'x': 1.0}
    """
    rng = start(n_entities, n_periods, seed)
    if experiment not in _EXPERIMENTS:
        raise PanelError(f"experiment must be 1, 2, 3 or 4, not {experiment!r}.")
    check_number("autocorrelation", autocorrelation, -1, 1)
    check_number("slope_variance", slope_variance, -1e-300)
    means, correlated = _EXPERIMENTS[experiment]
    factors = rng.standard_normal((2, n_periods))
    own, other = rng.standard_normal((2, n_entities, 2))
    slopes = rng.normal(1, np.sqrt(slope_variance), n_entities)

    shape = (n_entities, n_periods + _BURN_IN * (autocorrelation != 0))
    noise = np.array([draw_errors(rng, shape, errors), rng.standard_normal(shape)])
    epsilon, u = autoregress(noise, autocorrelation)[..., -n_periods:]
    x = ((own if correlated else other) + means) @ factors + u
    y = slopes[:, None] * x + (own + np.array([1, 0])) @ factors + epsilon
    return to_frame({"y": y, "x": x}, {"x": 1}, rng, missing, slopes=slopes, factors=factors.T)


def factor_panel(
    n_entities: int = 50,
    n_periods: int = 50,
    *,
    n_factors: int = 1,
    persistence: float = 0.0,
    slope_variance: float = 0.0,
    loading_mean: float = 1.0,
    time_effects: bool = False,
    errors: str = "normal",
    missing: float = 0.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw a general-purpose panel, static or dynamic, with any number of factors.

    y_it = φ y_i,t−1 + β_i x_it + α_i + ξ_t + γ_i'f_t + ε_it and
    x_it = α_i/2 + Γ_i'f_t + u_it. The factors are AR(1) with coefficient 0.5 and variance one,
    γ_i is N(``loading_mean``, 1), and Γ_i is γ_i/2 plus an independent N(0, 1/4).

    Parameters
    ----------
    n_entities, n_periods, n_factors : int
    persistence : float
        φ. The process has run for 50 periods before the sample.
    slope_variance : float
        β_i is N(1, ``slope_variance``).
    loading_mean : float
    time_effects : bool
        Whether ξ_t is N(0, 1), or zero.
    errors, missing, seed
        As in `kapetanios_serlenga_shin`.

    Returns
    -------
    DataFrame
        Columns ``y`` and ``x``, indexed by (entity, time); the truth is in ``attrs``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> pfm.simulate.factor_panel(persistence=0.5).attrs["params"]
    {'lag(y)': 0.5, 'x': 1.0}
    """
    rng = start(n_entities, n_periods, seed)
    check_integer("n_factors", n_factors)
    check_number("persistence", persistence, -1, 1)
    check_number("slope_variance", slope_variance, -1e-300)
    shape = (n_entities, n_periods + _BURN_IN)
    factors = autoregress(np.sqrt(0.75) * rng.standard_normal((n_factors, shape[1])), 0.5)
    loadings = rng.normal(loading_mean, 1, (n_entities, n_factors))
    intercepts = rng.standard_normal((n_entities, 1))
    slopes = rng.normal(1, np.sqrt(slope_variance), n_entities)
    x = (intercepts + (loadings + rng.standard_normal(loadings.shape)) @ factors) / 2
    x += rng.standard_normal(shape)
    shocks = intercepts + time_effects * rng.standard_normal(shape[1]) + loadings @ factors
    y = autoregress(slopes[:, None] * x + shocks + draw_errors(rng, shape, errors), persistence)
    columns = {"y": y[:, _BURN_IN:], "x": x[:, _BURN_IN:]}
    truth = {"slopes": slopes, "factors": factors.T[_BURN_IN:]}
    return to_frame(columns, {"lag(y)": persistence, "x": 1}, rng, missing, **truth)
