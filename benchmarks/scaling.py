"""Measure how time and memory grow with the rows, and how work spreads over two workers.

    python benchmarks/scaling.py [WORD] [--rows 1000000]

Each family is fitted with T = 200 on ``--rows`` rows and on ten times as many, and on a long
panel (N = 30, T = 10,000) beside a wide one of the same size. Memory is the peak that numpy
and Python allocate, as a multiple of the model's four float columns.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
from panels import TERMS, integrated, make_panel, returns, with_factors

import panelformula as pfm

FAMILIES = [
    ("fe(entity, time)", make_panel),
    ("fe(entity, time), 15% missing", lambda n, t: make_panel(n, t, missing=0.15)),
    ("cce()", with_factors),
    ("cce() | mean_group()", with_factors),
    ("factors(2)", with_factors),
    ("fe(entity) | quantile(0.5)", make_panel),
    ("factors(2) | quantile(0.5)", with_factors),
    ("nonstationary()", integrated),
    ("long_memory()", integrated),
    ("portfolio(risk_aversion=5)", returns),
]


def measure(clauses, data):
    """Return the best time in seconds, and the peak memory over the model's columns."""

    def fit():
        formula = f"{TERMS} | {clauses.removesuffix(', 15% missing')}"
        return pfm.panel(formula, data, "unit", "period").fit().bse

    def timed():
        started = time.perf_counter()
        fit()
        return time.perf_counter() - started

    tracemalloc.start()
    times = [timed()]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    while sum(times) < 6 and len(times) < 6:
        times.append(timed())
    return min(times), peak / (4 * np.dtype(float).itemsize * len(data))


def headline(data):
    return pfm.panel("y ~ lag(y) + x1 + x2 | factors(2) | quantile(0.5)", data).fit()


def workers(replications=400):
    seconds = {}
    for n_jobs in (1, 2):
        pfm.monte_carlo(pfm.simulate.chen_shin_zheng, headline, 8, n_jobs=n_jobs)
        started = time.perf_counter()
        pfm.monte_carlo(pfm.simulate.chen_shin_zheng, headline, replications, n_jobs=n_jobs)
        seconds[n_jobs] = time.perf_counter() - started
    print(
        f"\n{replications} replications of the headline model: {seconds[1]:.1f} s on one worker, "
        f"{seconds[2]:.1f} s on two, {seconds[1] / seconds[2]:.2f} times as fast."
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("word", nargs="?", default="")
    parser.add_argument("--rows", type=int, default=1_000_000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", pfm.PanelWarning)
    print(
        f"| Model | {args.rows:,} rows (s) | {10 * args.rows:,} rows (s) | Time grows | "
        "Memory grows | Peak over columns | Long (s) | Wide (s) |\n|---|" + "--:|" * 7
    )
    for clauses, draw in FAMILIES:
        if args.word in clauses:
            sizes = [(args.rows // 200, 200), (args.rows // 20, 200), (30, 10_000), (1500, 200)]
            small, large, long, wide = (measure(clauses, draw(*size)) for size in sizes)
            cells = ["`" + clauses.replace("|", r"\|") + "`", f"{small[0]:.3f}", f"{large[0]:.2f}"]
            ratios = large[0] / small[0], 10 * large[1] / small[1], large[1]
            cells += [*(f"{ratio:.1f}×" for ratio in ratios), f"{long[0]:.3f}", f"{wide[0]:.3f}"]
            print("| " + " | ".join(cells) + " |", flush=True)
    if args.word in "workers":
        workers()


if __name__ == "__main__":
    main()
