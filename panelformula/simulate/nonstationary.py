"""A design for panels that mix cointegrating and spurious regressions."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panelformula.errors import PanelError
from panelformula.numerics.arguments import check_flag, check_integer, check_number
from panelformula.simulate.draws import Seed, autoregress, draw_errors, start, to_frame

# Enough for the stationary errors; the intercepts absorb a random walk's starting point.
_BURN_IN = 100


def trapani(
    n_entities: int = 50,
    n_periods: int = 200,
    *,
    slope_variance: float = 0.25,
    spurious_fraction: float = 0.5,
    n_regressors: int = 1,
    autocorrelation: float = 0.0,
    moving_average: float = 0.0,
    error_variance: float = 1.0,
    common_factors: bool = True,
    errors: str = "normal",
    missing: float = 0.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw from section 4 of Trapani, Inferential theory for heterogeneity and cointegration.

    y_it = α_i + β_i'x_it + e_it + g_i h_t and x_it = l_i f_t + w_it, where f and w are standard
    random walks, h is N(0, 1), and α_i, l_i and g_i are N(1, 1). In the first ⌊nλ⌋ units e is a
    random walk with steps ε; in the others e_it = ρ e_i,t−1 + ε_it + θ ε_i,t−1.

    Parameters
    ----------
    n_entities, n_periods : int
    slope_variance : float
        σ²_β: each slope is N(1, σ²_β), independently.
    spurious_fraction : float
        λ, in [0, 1].
    n_regressors : int
        Each has its own f, l and w.
    autocorrelation, moving_average : float
        ρ and θ.
    error_variance : float
        The variance of ε.
    common_factors : bool
        False sets l_i and g_i to zero.
    errors : {"normal", "heavy-tailed", "skewed", "serial", "heteroskedastic"}
        The distribution of ε.
    missing : float
        The share of rows to remove at random.
    seed : int or Generator

    Returns
    -------
    DataFrame
        Columns ``y`` and ``x`` (or ``x1``, ``x2``, ...), indexed by (entity, time). ``attrs``
        holds ``params``, each unit's ``slopes``, and the labels of the ``spurious_units``.

    Examples
    --------
    >>> import panelformula as pfm
    >>> data = pfm.simulate.trapani(10, 50, spurious_fraction=0.25)
    >>> data.attrs["params"]
    {'x': 1.0, 'slope_variance': 0.25, 'spurious_fraction': 0.2}
    >>> data.attrs["spurious_units"]
    (1, 2)
    """
    rng = start(n_entities, n_periods, seed)
    check_number("slope_variance", slope_variance, -1e-300)
    check_integer("n_regressors", n_regressors, minimum=1)
    check_number("autocorrelation", autocorrelation, -1, 1)
    check_number("moving_average", moving_average)
    check_number("error_variance", error_variance, 0)
    check_flag("common_factors", common_factors)
    if not 0 <= check_number("spurious_fraction", spurious_fraction) <= 1:
        raise PanelError(f"spurious_fraction must lie in [0, 1], not {spurious_fraction!r}.")
    n_spurious = int(n_entities * spurious_fraction + 1e-9)

    slopes = rng.normal(1, np.sqrt(slope_variance), (n_entities, n_regressors))
    loadings = rng.normal(1, 1, (n_regressors + 1, n_entities, 1)) * common_factors
    common = loadings * rng.standard_normal((n_regressors + 1, 1, n_periods))
    x = np.cumsum(common[1:] + rng.standard_normal(common[1:].shape), axis=-1)

    burn_in = _BURN_IN if autocorrelation else 0
    shocks = draw_errors(rng, (n_entities, n_periods + burn_in + 1), errors) * error_variance**0.5
    own = shocks[:, 1:] + moving_average * shocks[:, :-1]
    if autocorrelation:
        own = autoregress(own, autocorrelation)[:, burn_in:]
    own[:n_spurious] = np.cumsum(shocks[:n_spurious, -n_periods:], axis=1)
    y = rng.normal(1, 1, (n_entities, 1)) + np.einsum("nk,knt->nt", slopes, x) + own + common[0]

    names = ["x"] if n_regressors == 1 else [f"x{k + 1}" for k in range(n_regressors)]
    shares = {"slope_variance": slope_variance, "spurious_fraction": n_spurious / n_entities}
    return to_frame(
        {"y": y, **dict(zip(names, x, strict=True))},
        dict.fromkeys(names, 1.0) | shares,
        rng,
        missing,
        slopes=slopes[:, 0] if n_regressors == 1 else slopes,
        spurious_units=np.arange(1, n_spurious + 1),
    )
