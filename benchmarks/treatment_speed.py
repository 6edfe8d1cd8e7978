"""Time treatment(d) with its default inference against pyfector with its bootstrap.

    python benchmarks/treatment_speed.py

Both run on one thread, from a DataFrame to a standard error, and pyfector keeps its defaults of
200 draws and its own tolerances. Each figure is the least processor time of several warm runs.
"""

import functools
import importlib.metadata
import time

import numpy as np
import pandas as pd
import pyfector
from threadpoolctl import threadpool_limits

import panelformula as pfm

ALL_CELLS = 'treatment(d, donors="untreated") | fe(entity, time)'
#: Name: our clauses, and pyfector's options for the same estimator.
TASKS = {
    "effects alone": (ALL_CELLS, {"method": "fe"}),
    "two factors": (f"{ALL_CELLS} | factors(2)", {"method": "ife", "r": 2}),
}
#: Units, treated units and periods.
SIZES = [(50, 5, 30), (200, 150, 35), (1000, 500, 40)]


def make_panel(n, n_treated, t):
    """Draw two factors, two regressors, and adoption in the second half of the periods."""
    rng = np.random.default_rng(0)
    common = rng.standard_normal((n, 2)) @ rng.standard_normal((2, t))
    x = common / 2 + rng.standard_normal((2, n, t))
    d = (np.arange(n)[:, None] < n_treated) & (np.arange(t) >= rng.integers(t // 2, t, (n, 1)))
    y = 2 * d + x[0] + 3 * x[1] + common + rng.standard_normal((n, 1)) + rng.standard_normal(t)
    grids = {"y": y + rng.standard_normal((n, t)), "d": 1 * d, "x1": x[0], "x2": x[1]}
    grids["unit"], grids["period"] = np.indices((n, t))
    return pd.DataFrame({name: grid.ravel() for name, grid in grids.items()})


def ours(data, clauses):
    results = pfm.panel(f"y ~ x1 + x2 | {clauses}", data, "unit", "period").fit()
    return results.params["ATT"], results.bse["ATT"]


def theirs(data, options):
    settings = {"X": ["x1", "x2"], "CV": False, "se": True, "n_jobs": 1, "seed": 0}
    fit = pyfector.fect(data, "y", "d", ("unit", "period"), **settings, **options)
    return fit.att_avg, fit.inference.att_avg_se


def least_time(call, runs):
    times = []
    for _ in range(runs):
        started = time.process_time()
        answer = call()
        times.append(time.process_time() - started)
    return min(times), *answer


def main():
    rows = []
    for n, n_treated, t in SIZES:
        data = make_panel(n, n_treated, t)
        for name, (clauses, options) in TASKS.items():
            own = least_time(functools.partial(ours, data, clauses), 7)
            peer = least_time(functools.partial(theirs, data, options), 3)
            rows.append([f"{n} × {t}", name, peer[0] / own[0], *np.ravel([own, peer], "F")])
    columns = ["panel", "task", "ratio", "seconds", "theirs", "ATT", "theirs", "error", "theirs"]
    print(f"pyfector {importlib.metadata.version('pyfector')}")
    print(pd.DataFrame(rows, columns=columns).to_string(index=False, float_format="{:.4f}".format))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
