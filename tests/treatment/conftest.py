import numpy as np
import pandas as pd
import pytest


def _draw(n=16, treated=4, t=18, missing=0.0, noise=1.0, seed=0, reversal=False):
    """Two factors, staggered adoption by the first units, and an effect that keeps growing."""
    rng = np.random.default_rng(seed)
    loadings, factors = 2 * rng.standard_normal((n, 2)), rng.standard_normal((2, t))
    x = loadings[:, ::-1] @ factors / 2 + rng.standard_normal((n, t))
    clock = np.arange(t) - (t - 6 + np.arange(n)[:, None] % 4)
    d = (np.arange(n)[:, None] < treated) & (clock >= 0) & (clock < (2 if reversal else t))
    effect = d * (1 + clock)
    y = effect + 2 * x + loadings @ factors + rng.standard_normal((n, 1)) + rng.standard_normal(t)
    grids = {"y": y + noise * rng.standard_normal((n, t)), "x": x, "d": 1 * d, "effect": effect}
    grids["entity"], grids["time"] = np.indices((n, t))
    data = pd.DataFrame({name: grid.ravel() for name, grid in grids.items()})
    data.attrs.update(entity="entity", time="time")
    return data[rng.random(n * t) >= missing].reset_index(drop=True)


@pytest.fixture(scope="session")
def draw():
    return _draw
