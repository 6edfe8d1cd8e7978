import numpy as np
import pytest


def _in_logs(data):
    data = data.sort_values(["state", "year"]).set_index(["state", "year"], drop=False)
    real = np.log(data[["price", "ndi", "pimin"]].div(data["cpi"], axis=0))
    state = data.index.get_level_values(0)
    return data.assign(
        y=np.log(data["sales"]),
        p=real["price"],
        inc=real["ndi"],
        pm=real["pimin"],
        adults=np.log(data["pop16"] / data["pop"]),
        region=state % 5,
    ).reset_index(drop=True)


@pytest.fixture
def demand(cigar):
    """Log sales, with the log real price, income, and the lowest price in a neighbouring state."""
    return _in_logs(cigar)


@pytest.fixture
def ragged(cigar_gaps):
    return _in_logs(cigar_gaps).dropna(subset=["y", "p", "inc", "pm", "adults"])
