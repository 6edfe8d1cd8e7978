"""The simulated panels on which speed and memory are measured."""

import numpy as np
import pandas as pd

import panelformula as pfm

TERMS = "y ~ x1 + x2 + x3"
SLOPES = ["x1", "x2", "x3"]


def make_panel(n, t, *, factors=0, missing=0.0, time_effects=False):
    """Draw three regressors and a response; the true factors are kept as columns."""
    rng = np.random.default_rng(0)
    series, loadings = rng.standard_normal((factors, t)), rng.normal(1, 1, (n, factors))
    common = loadings @ series
    common += rng.standard_normal((n, 1)) * (not factors) + rng.standard_normal(t) * time_effects
    x = 0.5 * common + rng.standard_normal((3, n, t))
    y = x[0] + 0.5 * x[1] - x[2] + common + rng.standard_normal((n, t))
    columns = {"unit": np.repeat(np.arange(n), t), "period": np.tile(np.arange(t), n)}
    columns |= {name: grid.ravel() for name, grid in zip(["y", *SLOPES], [y, *x], strict=True)}
    columns |= {f"f{j + 1}": np.tile(row, n) for j, row in enumerate(series)}
    frame = pd.DataFrame(columns)
    return frame[rng.random(n * t) >= missing].reset_index(drop=True) if missing else frame


def sparse_panel(n, t, *, spells, share=0.02):
    """Draw a two-way panel whose units are seen for one spell each, or at scattered dates."""
    rng, length = np.random.default_rng(0), round(share * t)
    if spells:
        dates = rng.integers(t - length + 1, size=(n, 1)) + np.arange(length)
    else:
        dates = np.sort([rng.choice(t, length, replace=False) for _ in range(n)])
    common = rng.standard_normal((n, 1)) + rng.standard_normal(t)[dates]
    x = 0.5 * common + rng.standard_normal((3, n, length))
    y = x[0] + 0.5 * x[1] - x[2] + common + rng.standard_normal((n, length))
    columns = {"unit": np.repeat(np.arange(n), length), "period": dates.ravel()}
    columns |= {name: grid.ravel() for name, grid in zip(["y", *SLOPES], [y, *x], strict=True)}
    return pd.DataFrame(columns)


def bai_panel(n, t):
    """Draw after Bai (2009): the regressors hold the loadings, the factors and their product."""
    rng = np.random.default_rng(0)
    loadings, series = rng.standard_normal((n, 2)), rng.standard_normal((2, t))
    common = loadings @ series
    x = 1 + common + loadings.sum(axis=1, keepdims=True) + series.sum(axis=0)
    x = x + rng.standard_normal((3, n, t))
    y = x[0] + 0.5 * x[1] - x[2] + common + 2 * rng.standard_normal((n, t))
    return make_panel(n, t).assign(y=y.ravel(), **dict(zip(SLOPES, x.reshape(3, -1), strict=True)))


def integrated(n, t):
    data = make_panel(n, t, factors=1)
    for name in ["y", *SLOPES]:
        data[name] = data[name].to_numpy().reshape(n, t).cumsum(axis=1).ravel()
    return data


def returns(n, t):
    data = make_panel(n, t, factors=1)
    return data.assign(y=0.005 * data.y)


def with_factors(n, t):
    return make_panel(n, t, factors=2)


def long_memory_series(n, t):
    return pfm.fracdiff(pd.DataFrame(np.random.default_rng(0).standard_normal((t, n))), -0.3)
