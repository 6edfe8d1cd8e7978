import numpy as np
import pytest

import panelformula as pfm


@pytest.fixture
def ragged():
    """A shuffled panel with holes, an empty period, groups, weights and a common shock."""
    data = pfm.simulate.factor_panel(12, 44, persistence=0.4, missing=0.03).reset_index()
    rng = np.random.default_rng(1)
    data = data.assign(
        region=data["entity"] % 3,
        size=rng.uniform(1, 3, len(data)),
        z=data["x"] + rng.standard_normal(len(data)),
        common=rng.standard_normal(50)[data["time"]],
        exposure=rng.uniform(0, 2, 20)[data["entity"]],
    )
    data = data[data["time"] != 40].sample(frac=1, random_state=0)
    data.attrs = {"entity": "entity", "time": "time"}
    return data
