"""A market in which a known portfolio policy is the best one."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from panelformula.errors import PanelError
from panelformula.numerics.arguments import check_number
from panelformula.numerics.fractional import fractional_difference
from panelformula.simulate.draws import Seed, autoregress, draw_errors, start, to_frame

_PERSISTENCE = 0.9
_MEAN_VOLATILITY = 0.06
_MARKET_VOLATILITY = 0.04
_STYLE_VOLATILITY = 0.015
_LOADING = 0.7**0.5  # the factor explains 70% of the variance, as in the paper's industries
_LARGEST_SWING = 0.9


def ergemen_taamouti(
    n_entities: int = 30,
    n_periods: int = 500,
    *,
    theta: tuple[float, float] = (-0.5, 1.0),
    gamma: float = -0.3,
    risk_aversion: float = 5,
    memory: float = 0.4,
    errors: str = "normal",
    missing: float = 0.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw monthly returns for which the portfolio policy of Ergemen (2015) is exactly optimal.

    Its chapter 3, written with Taamouti, has no simulation; this design follows its model.
    Volatility is 0.06 + 0.01·Δ^(−d)(λf_t + ε_it), with λ² = 0.7, var ε = 0.3 and a
    floor of 0.005. The characteristics are AR(1) with coefficient 0.9. A shock e_t adds a
    market return, a return for each characteristic, and the errors times the volatility. The
    returns are e_t or −e_t, with odds (W₊/W₋)^ζ, where W_± is the wealth that the policy ends
    with in each case. Then E[W^(−ζ) r] = 0 for every asset, so no other weights do better.

    Parameters
    ----------
    n_entities, n_periods : int
    theta : (float, float)
        The coefficients of ``size`` and ``momentum``, around an equally weighted benchmark.
    gamma : float
        The coefficient of the volatility factor ``f``, which is N(0, 1).
    risk_aversion : float
        ζ.
    memory : float
        d, the memory of each asset's volatility.
    errors : {"normal", "heavy-tailed", "skewed", "serial", "heteroskedastic"}
        The distribution of the market, style and asset shocks. In the rare period when the
        policy would gain or lose over 90%, all are scaled down to that.
    missing : float
        The share of rows to remove at random. A position whose next row is missing earns zero.
    seed : int or Generator

    Returns
    -------
    DataFrame
        Columns ``ret``, ``size``, ``momentum``, ``f`` and ``volatility``, indexed by
        (entity, time); the truth is in ``attrs``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> pfm.simulate.ergemen_taamouti().attrs["params"]
    {'size': -0.5, 'momentum': 1.0, 'f': -0.3}
    """
    rng, shape = start(n_entities, n_periods, seed), (n_entities, n_periods)
    if np.shape(theta) != (2,):
        raise PanelError(f"theta must be two numbers, for size and momentum, not {theta!r}.")
    size, momentum = (check_number("theta", value) for value in theta)
    check_number("gamma", gamma)
    check_number("risk_aversion", risk_aversion, 0)
    check_number("memory", memory, -0.5, 1)
    present = rng.random(shape) >= check_number("missing", missing, -1e-300, 1)

    f = rng.standard_normal(n_periods)
    news = _LOADING * f + np.sqrt(1 - _LOADING**2) * rng.standard_normal(shape)
    volatility = np.maximum(_MEAN_VOLATILITY + 0.01 * fractional_difference(news, -memory), 0.005)
    x = rng.standard_normal((2, *shape))
    x[..., 1:] *= np.sqrt(1 - _PERSISTENCE**2)
    x = autoregress(x, _PERSISTENCE)

    counts = np.maximum(present.sum(axis=0), 1)
    centred = (x - (x * present).sum(axis=1, keepdims=True) / counts) * present
    spread = np.sqrt((centred**2).sum(axis=1, keepdims=True) / counts)
    scores = centred / np.where(spread > 0, spread, 1)
    weights = (present * (1 + gamma * f) + size * scores[0] + momentum * scores[1]) / counts

    market, *styles = draw_errors(rng, (3, n_periods), errors)
    shocks = volatility * draw_errors(rng, shape, errors)
    shocks += _MARKET_VOLATILITY / _MEAN_VOLATILITY * volatility.mean(axis=0) * market
    shocks[:, 1:] += _STYLE_VOLATILITY * np.einsum(
        "knt,kt->nt", x[..., :-1], np.array(styles)[:, 1:]
    )
    gain = np.append(0, (weights[:, :-1] * (shocks * present)[:, 1:]).sum(axis=0))
    scale = _LARGEST_SWING / np.maximum(np.abs(gain), _LARGEST_SWING)
    upward = rng.random(n_periods) < special.expit(2 * risk_aversion * np.arctanh(scale * gain))
    returns = np.maximum(shocks * scale * np.where(upward, 1, -1), -1)

    columns = {"ret": returns, "size": x[0], "momentum": x[1]}
    columns |= {"f": np.broadcast_to(f, shape), "volatility": volatility}
    frame = to_frame(columns, {"size": size, "momentum": momentum, "f": gamma}, rng, memory=memory)
    return frame[present.ravel()] if missing else frame
