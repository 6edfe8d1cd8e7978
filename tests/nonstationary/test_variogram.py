import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from panelformula.nonstationary.variogram import pair_counts, variogram, variogram_slope


@given(st.integers(0, 10**6), st.integers(5, 60), st.sampled_from([0, 0.2, 0.8]))
def test_variogram_is_the_mean_over_observed_pairs(seed, length, missing):
    rng = np.random.default_rng(seed)
    mask = rng.random((4, length)) >= missing
    values = rng.standard_normal((4, length)).cumsum(axis=1) * mask
    curves, counts = variogram(values, mask, length - 1), pair_counts(mask, length - 1)
    for lag in range(1, length):
        paired = mask[:, lag:] & mask[:, :-lag]
        total = ((values[:, lag:] - values[:, :-lag]) ** 2 * paired).sum(axis=1)
        assert (counts[:, lag] == paired.sum(axis=1)).all()
        assert curves[:, lag] == pytest.approx(total / np.maximum(counts[:, lag], 1), abs=1e-9)


def test_slope_uses_each_units_own_lags():
    curves = np.random.default_rng(0).random((2, 11))
    expected = [
        np.polyfit(range(h, 2 * h + 1), row[h : 2 * h + 1], 1)[0]
        for row, h in zip(curves, (3, 5), strict=True)
    ]
    assert variogram_slope(curves, np.array([3, 5])) == pytest.approx(expected)
