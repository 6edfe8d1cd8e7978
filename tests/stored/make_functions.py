"""Store a fit whose formula calls the user's functions: ``python make_functions.py FILE``.

The file holds the bytecode of the Python that wrote it.
"""

import gzip
import pickle
import sys

import numpy as np

import panelformula as pfm

cut = 0.25


def kinked(x):
    return np.where(x > cut, x.abs() ** 0.5, sum(x * power for power in (1, 2)))


def fit(scale):
    squared = lambda x: x * x / scale  # noqa: E731, F841
    return pfm.panel(
        "y ~ kinked(x) + squared(x) | fe(entity)", pfm.simulate.factor_panel(6, 9)
    ).fit()


with gzip.open(sys.argv[1], "wb") as file:
    pickle.dump(fit(3.0), file, protocol=4)
