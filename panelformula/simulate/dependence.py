"""Designs for tests of cross-section dependence."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from panelformula.numerics.arguments import check_flag, check_number
from panelformula.simulate.draws import Seed, draw_errors, start, to_frame


def demetrescu_hosseinkouchack_rodrigues(
    n_entities: int = 50,
    n_periods: int = 50,
    *,
    dependent: bool = False,
    quantile: float = 0.5,
    errors: str = "normal",
    missing: float = 0.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw from the simulation design of Demetrescu, Hosseinkouchack and Rodrigues (2022).

    y_it = α_i + x1_it + x2_it + u_it, where each regressor is a standard normal factor of its
    own plus noise of variance 0.1, and α_i is standard normal.

    Parameters
    ----------
    n_entities, n_periods : int
    dependent : bool
        If false, u_it = ε_it, as in their Table 1. If true, as in their Table 2,
        u_it = (ε_it − z_τ)·√(1 + x1_it²/2 + x2_it²/2), whose scale all units nearly share.
    quantile : float
        τ, the quantile at which the slopes are one in the dependent design with normal errors.
    errors : {"normal", "heavy-tailed", "skewed", "serial", "heteroskedastic"}
        The distribution of ε.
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
    >>> pfm.simulate.demetrescu_hosseinkouchack_rodrigues(20, 30).shape
    (600, 3)
    """
    rng = start(n_entities, n_periods, seed)
    check_number("quantile", quantile, 0, 1)
    shape = (n_entities, n_periods)
    x = rng.standard_normal((2, 1, n_periods)) + np.sqrt(0.1) * rng.standard_normal((2, *shape))
    u = draw_errors(rng, shape, errors)
    if check_flag("dependent", dependent):
        u = (u - special.ndtri(quantile)) * np.sqrt(1 + 0.5 * np.sum(x**2, axis=0))
    y = rng.standard_normal((n_entities, 1)) + x.sum(axis=0) + u
    return to_frame({"y": y, "x1": x[0], "x2": x[1]}, {"x1": 1, "x2": 1}, rng, missing)
