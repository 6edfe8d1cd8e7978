import pytest

import panelformula as pfm


@pytest.fixture
def data():
    """A ragged panel with gaps, common shocks, regions and weights; its periods are 1 to 32."""
    frame = pfm.simulate.factor_panel(12, 32, persistence=0.4).reset_index()
    frame = frame.assign(region=frame["entity"] % 3, size=1.0 + frame["entity"] % 4)
    absent = ["entity == 1 and time < 8", "entity == 2 and time > 27", "entity == 3 and time == 12"]
    return frame.query(f"not ({' or '.join(absent)})").set_index(["entity", "time"])
