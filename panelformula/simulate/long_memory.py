"""Designs with fractionally integrated errors and factors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panelformula.errors import PanelError
from panelformula.numerics.arguments import check_integer, check_number
from panelformula.numerics.arrays import Floats
from panelformula.numerics.fractional import fractional_difference
from panelformula.simulate.draws import Seed, autoregress, draw_errors, start, to_frame


def ergemen_velasco(
    n_entities: int = 20,
    n_periods: int = 100,
    *,
    memory: float = 0.6,
    factor_memory: float = 0.4,
    regressor_memory: float | None = None,
    autocorrelation: float = 0.0,
    n_factors: int = 1,
    factor_autocorrelation: float = 0.5,
    memory_spread: float = 0.0,
    slope_variance: float = 0.0,
    errors: str = "normal",
    missing: float = 0.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw from the simulation design of Ergemen (2015, chapter 1, written with Velasco).

    y_it = α_i + β_i x_it + γ_i'f_t + Δ^(−δ)(1 − ξL)⁻¹ε_it and x_it = μ_i + Γ_i'f_t + Δ^(−ϑ)e_it.
    The loadings are U(−0.5, 1), and every process starts from zero.

    Parameters
    ----------
    n_entities, n_periods : int
        The thesis counts t = 0, ..., T, so its T is ``n_periods`` − 1.
    memory, factor_memory : float
        δ, and the memory ϱ of the factors.
    regressor_memory : float, optional
        ϑ. Without it there is no regressor.
    autocorrelation : float
        ξ. If it is not zero, the true parameters include ``ar1``.
    n_factors : int
    factor_autocorrelation : float
        The AR(1) coefficient of the factors' innovations. The thesis calls them serially
        correlated without giving a value; 0.5 comes closest to its Table 1.1.
    memory_spread : float
        δ_i is uniform on ``memory`` ± this.
    slope_variance : float
        β_i is N(1, ``slope_variance``).
    errors : {"normal", "heavy-tailed", "skewed", "serial", "heteroskedastic"}
        The distribution of ε. "serial" is ``autocorrelation=0.5`` from a stationary start.
    missing : float
        The expected share of rows to remove, below 0.5. They are cut from the two ends of
        each unit, since the models allow no gaps.
    seed : int or Generator

    Returns
    -------
    DataFrame
        Column ``y``, and ``x`` if there is one, indexed by (entity, time); the truth is in
        ``attrs``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> pfm.simulate.ergemen_velasco(memory=0.3, regressor_memory=1).attrs["params"]
    {'x': 1.0, 'memory': 0.3}
    """
    rng, shape = start(n_entities, n_periods, seed), (n_entities, n_periods)
    check_number("autocorrelation", autocorrelation, -1, 1)
    spread = check_number("memory_spread", memory_spread, -1e-300, 1)
    memories = _order("memory", memory) + rng.uniform(-spread, spread, n_entities)
    factors = _factors(rng, n_factors, n_periods, factor_memory, factor_autocorrelation)
    shocks = autoregress(draw_errors(rng, shape, errors), autocorrelation)
    columns = {"y": _variable(rng, factors, shocks, memories)}
    params, truth = {"memory": memory}, {"memories": memories, "factors": factors.T}
    if autocorrelation or errors == "serial":
        params["ar1"] = autocorrelation + 0.5 * (errors == "serial")
    if regressor_memory is not None:
        order = _order("regressor_memory", regressor_memory)
        columns["x"] = _variable(rng, factors, rng.standard_normal(shape), order)
        truth["slopes"] = _slopes(rng, n_entities, slope_variance)
        columns["y"] += truth["slopes"][:, None] * columns["x"]
        params = {"x": 1, **params}
    return _trimmed(to_frame(columns, params, rng, 0.0, **truth), shape, missing, rng)


def ergemen_system(
    n_entities: int = 10,
    n_periods: int = 50,
    *,
    memory: float = 0.5,
    regressor_memory: float = 1.0,
    factor_memory: float = 0.4,
    correlation: float = 0.5,
    autocorrelation: float = 0.0,
    factor_autocorrelation: float = 0.0,
    slope_variance: float = 0.0,
    errors: str = "normal",
    missing: float = 0.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw from the fractionally integrated system of Ergemen (2015, chapter 2).

    y_it = α_i + β_i x_it + λ_i f_t + Δ^(−d)ε_1it and x_it = μ_i + γ_i f_t + Δ^(−ϑ)ε_2it. Each ε
    is AR(1), and their innovations have variance one and correlation ρ.

    Parameters
    ----------
    n_entities, n_periods : int
    memory, regressor_memory, factor_memory : float
        d, ϑ, and the memory of the factor.
    correlation : float
        ρ, which makes x endogenous.
    autocorrelation : float
        The AR(1) coefficient of both ε.
    factor_autocorrelation, slope_variance, errors, missing, seed
        As in `ergemen_velasco`; ``errors`` is the distribution of both innovations.

    Returns
    -------
    DataFrame
        Columns ``y`` and ``x``, indexed by (entity, time); the truth is in ``attrs``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> pfm.simulate.ergemen_system(memory=0.6).attrs["params"]
    {'x': 1.0, 'rho[x]': 0.5, 'memory': 0.6, 'memory[x]': 1.0}
    """
    rng, shape = start(n_entities, n_periods, seed), (n_entities, n_periods)
    rho = check_number("correlation", correlation, -1, 1)
    check_number("autocorrelation", autocorrelation, -1, 1)
    factors = _factors(rng, 1, n_periods, factor_memory, factor_autocorrelation)
    own, shared = draw_errors(rng, shape, errors), draw_errors(rng, shape, errors)
    first, second = autoregress(
        np.array([rho * shared + np.sqrt(1 - rho**2) * own, shared]), autocorrelation
    )
    x = _variable(rng, factors, second, _order("regressor_memory", regressor_memory))
    slopes = _slopes(rng, n_entities, slope_variance)
    y = slopes[:, None] * x + _variable(rng, factors, first, _order("memory", memory))
    params = {"x": 1, "rho[x]": rho, "memory": memory, "memory[x]": regressor_memory}
    frame = to_frame({"y": y, "x": x}, params, rng, slopes=slopes, factors=factors.T)
    return _trimmed(frame, shape, missing, rng)


def _order(name: str, value: float) -> float:
    return check_number(name, value, -1, 3)


def _factors(
    rng: np.random.Generator, count: int, n_periods: int, memory: float, autocorrelation: float
) -> Floats:
    shocks = rng.standard_normal((check_integer("n_factors", count), n_periods))
    shocks = autoregress(shocks, check_number("factor_autocorrelation", autocorrelation, -1, 1))
    return fractional_difference(shocks, -_order("factor_memory", memory))


def _variable(
    rng: np.random.Generator, factors: Floats, shocks: Floats, memory: float | Floats
) -> Floats:
    loadings = rng.uniform(-0.5, 1, (len(shocks), len(factors)))
    intercepts = rng.standard_normal((len(shocks), 1))
    return intercepts + loadings @ factors + fractional_difference(shocks, -memory)


def _slopes(rng: np.random.Generator, n_entities: int, variance: float) -> Floats:
    return rng.normal(1, np.sqrt(check_number("slope_variance", variance, -1e-300)), n_entities)


def _trimmed(
    frame: pd.DataFrame, shape: tuple[int, int], missing: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Cut a share from U(0, ``missing``) off each end of each unit."""
    if not 0 <= check_number("missing", missing) < 0.5:
        raise PanelError(f"missing is the share of cells to remove, in [0, 0.5), not {missing!r}.")
    if missing == 0:
        return frame
    late, early = rng.uniform(0, missing, (2, shape[0], 1))
    place = (np.arange(shape[1]) + 0.5) / shape[1]
    return frame[((place > late) & (place < 1 - early)).ravel()]
