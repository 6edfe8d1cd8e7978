import numpy as np
import pytest

from panelformula.numerics.order_statistics import median_of, order_statistic

RNG = np.random.default_rng(0)
ARRAYS = {
    "short": RNG.standard_normal(101),
    "heavy": RNG.standard_cauchy(30_000),
    "tied": RNG.poisson(1, 30_001) * 1.0,
    "sorted": np.arange(25_000.0),
    "periodic": np.tile(np.arange(200.0), 150),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_order_statistics_are_those_of_a_sort(name):
    values = ARRAYS[name]
    before, ordered = values.copy(), np.sort(values)
    for place in (0, 1, len(values) // 4, len(values) // 2, len(values) - 1):
        assert order_statistic(values, place) == ordered[place]
    assert median_of(values) == np.median(values)
    assert np.array_equal(values, before)
