"""Time panelformula and each peer side by side, on the same data, and check that they agree.

    python benchmarks/speed.py [WORD]

Our time is the whole call, from formula and DataFrame to standard errors. Each figure is the
best of several warm runs. A peer that is not installed is skipped by name. WORD picks the jobs
whose names contain it; "waits" picks the second table.
"""

import importlib.metadata
import importlib.util
import os
import platform
import sys
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from panels import (
    SLOPES,
    TERMS,
    bai_panel,
    integrated,
    long_memory_series,
    make_panel,
    sparse_panel,
    with_factors,
)
from peers import (
    best_time,
    in_r,
    is_installed,
    with_alternation,
    with_linearmodels,
    with_pyelw,
    with_pyfixest,
    with_sparse_solver,
    with_statsmodels,
)

import panelformula as pfm


def fit(clauses, data, terms=TERMS, **options):
    results = pfm.panel(f"{terms} | {clauses}", data, "unit", "period").fit(**options)
    return results, np.concatenate([results.params[SLOPES], results.bse[SLOPES]])


@dataclass(frozen=True)
class Job:
    name: str
    size: tuple[int, int]
    peer: str
    target: int | None
    data: Callable
    ours: Callable
    theirs: Callable
    tolerance: float = 1e-5
    shows_memory: bool = False


def two_way(data):
    return fit("fe(entity, time)", data, small_sample=False)[1]


def median(data):
    return fit("fe(entity) | quantile(0.5)", data)[1][:3]


def two_factors(data):
    return fit("factors(2)", data, f"{TERMS} - 1")[1][:3]


def panel_with(**options):
    return lambda n, t: make_panel(n, t, **options)


PANEL_DATA = 'p <- pdata.frame(d, c("unit", "period"))'
TWO_WAY, GAPS = panel_with(time_effects=True), panel_with(time_effects=True, missing=0.15)
JOBS = [
    Job("Two-way FE, clustered", (5000, 200), "pyfixest", 4, TWO_WAY, two_way, with_pyfixest),
    Job(
        "Two-way FE, clustered",
        (5000, 200),
        "linearmodels",
        None,
        TWO_WAY,
        two_way,
        with_linearmodels,
    ),
    Job("Two-way FE, 15% missing", (5000, 200), "pyfixest", 2, GAPS, two_way, with_pyfixest),
    Job(
        "Sparse two-way FE, scattered dates",
        (20_000, 5000),
        "pyfixest",
        1,
        lambda n, t: sparse_panel(n, t, spells=False),
        two_way,
        with_pyfixest,
        shows_memory=True,
    ),
    # On spells, pyfixest's LSMR solver is far faster than its default of alternating projections.
    Job(
        "Sparse two-way FE, spells",
        (20_000, 5000),
        "pyfixest",
        1,
        lambda n, t: sparse_panel(n, t, spells=True),
        two_way,
        lambda data: with_pyfixest(data, lsmr=True),
        shows_memory=True,
    ),
    Job(
        "CCE mean group",
        (1000, 100),
        "plm",
        50,
        panel_with(factors=2),
        lambda data: fit("cce() | mean_group()", data)[1],
        lambda data: in_r(
            data,
            PANEL_DATA,
            f'm <- pcce({TERMS}, p, model = "mg"); c(coef(m), sqrt(diag(vcov(m))))',
        ),
    ),
    Job(
        "FE fit and scaled LM test",
        (2000, 100),
        "plm",
        100,
        make_panel,
        lambda data: [fit("fe(entity)", data)[0].test_cross_dependence("scaled-lm").statistic],
        lambda data: in_r(
            data, PANEL_DATA, f'pcdtest(plm({TERMS}, p), test = "sclm")$statistic', 2
        ),
    ),
    Job(
        "FE quantile regression",
        (1000, 200),
        "quantreg",
        3,
        make_panel,
        median,
        lambda data: with_sparse_solver(data, "1"),
    ),
    # statsmodels stops its reweighted least squares short of the exact solution.
    Job(
        "FE quantile regression",
        (100, 100),
        "statsmodels",
        40,
        make_panel,
        median,
        with_statsmodels,
        2e-3,
    ),
    Job(
        "factors(2), Bai's design",
        (5000, 200),
        "numpy",
        4,
        bai_panel,
        two_factors,
        with_alternation,
    ),
    Job(
        "factors(2), regressors with the errors' loadings",
        (5000, 200),
        "numpy",
        4,
        panel_with(factors=2),
        two_factors,
        with_alternation,
    ),
    # The peer is handed the true factors, so the two agree only up to sampling error.
    Job(
        "factors(2) and quantile(0.5), against the true factors",
        (1000, 200),
        "quantreg",
        1,
        panel_with(factors=2),
        lambda data: fit("factors(2) | quantile(0.5)", data)[1][:3],
        lambda data: with_sparse_solver(data, "d$f1, d$f2"),
        1e-2,
    ),
    Job(
        "Local Whittle",
        (500, 500),
        "pyelw",
        50,
        long_memory_series,
        lambda frame: pfm.local_whittle(frame, m=56)["memory"],
        with_pyelw,
    ),
]


GROWTH = "diff(log(rgdpna)) ~ lag(diff(log(rgdpna)))"
STATIC_GROWTH = "diff(log(rgdpna)) ~ lag(csh_i) + diff(log(pop))"
HEADLINE = f"{GROWTH} | fe(entity) | factors(2) | quantile(0.1, 0.3, 0.5, 0.7, 0.9)"


def simulated(clauses, draw):
    data = draw(1000, 200)
    return lambda: fit(clauses, data)[1]


def on_pwt(formula, **options):
    data = pfm.datasets.load("pwt")
    return lambda: pfm.panel(formula, data).fit(**options).bse


def diagnosis():
    model = pfm.panel(f"{STATIC_GROWTH} | fe(entity, time)", pfm.datasets.load("pwt"))
    return lambda: len(str(model.fit().diagnose()))


#: Jobs that users wait for: the name, the most time in yardsticks, and what makes the call.
WAITS = [
    (
        "FE quantile, 1,000 × 200",
        1 / 15,
        lambda: simulated("fe(entity) | quantile(0.5)", make_panel),
    ),
    (
        "`factors(2)` and `quantile(0.5)`, 1,000 × 200",
        1 / 3,
        lambda: simulated("factors(2) | quantile(0.5)", with_factors),
    ),
    ("`long_memory()`, 1,000 × 200", 1 / 2, lambda: simulated("long_memory()", integrated)),
    (
        '`factors("auto")` on pwt, dynamic',
        1.2,
        lambda: on_pwt(f'{GROWTH} | fe(entity) | factors("auto")'),
    ),
    ('`factors("auto")` on pwt, static', 1.2, lambda: on_pwt(f'{STATIC_GROWTH} | factors("auto")')),
    ("`diagnose()` after two-way FE on pwt", 1.2, diagnosis),
    (
        "Five quantiles with two factors on pwt, bootstrapped",
        20,
        lambda: on_pwt(HEADLINE, cov_type="bootstrap"),
    ),
    (
        "`penalty=1` on pwt, with its bootstrap",
        10,
        lambda: on_pwt(f"{GROWTH} | fe(entity) | quantile(0.5, penalty=1)"),
    ),
]


def in_yardsticks(ratio):
    return f"Q / {1 / ratio:.3g}" if ratio < 1 else f"{ratio:.3g} Q"


def time_waits(word):
    """Print the times of the `WAITS` as ratios to Q, the time of quantreg's sparse solver."""
    waits = [wait for wait in WAITS if word in wait[0] or word == "waits"]
    if not waits or not is_installed("quantreg"):
        return
    yardstick, _ = with_sparse_solver(make_panel(1000, 200), "1")
    print(f"\nQ = {yardstick:.2f} s\n\n| Job | Seconds | Time | Target |\n|---|--:|--:|--:|")
    for name, target, make_call in waits:
        seconds, _ = best_time(make_call())
        ratios = f"{in_yardsticks(seconds / yardstick)} | {in_yardsticks(target)}"
        print(f"| {name} | {seconds:.3f} | {ratios} |", flush=True)


def describe_memory(job, data):
    """Return a line on the peak memory that our call allocates, beside that of its columns."""
    tracemalloc.start()
    job.ours(data)
    peak, columns = tracemalloc.get_traced_memory()[1], data.memory_usage().sum()
    tracemalloc.stop()
    share = f"{peak / columns:.1f} times its columns' (target 10)"
    return f"{job.name}: peak memory {peak / 1e6:,.0f} MB, {share}"


def describe_machine():
    packages = ["numpy", "scipy", "pandas", "statsmodels", "pyfixest", "linearmodels", "pyelw"]
    versions = [f"{p} {importlib.metadata.version(p)}" for p in packages if is_installed(p)]
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(versions), end="\n\n")


def main():
    warnings.simplefilter("ignore")
    word, disagreements, peaks = " ".join(sys.argv[1:]), 0, []
    describe_machine()
    print(
        "| Job | N × T | Peer | Peer (ms) | Ours (ms) | Faster by | Target | Largest difference |"
    )
    print("|---|---|---|--:|--:|--:|--:|--:|")
    for job in JOBS:
        if word not in job.name:
            continue
        start = f"| {job.name} | {job.size[0]:,} × {job.size[1]:,} | {job.peer} |"
        if not is_installed(job.peer):
            print(f"{start} skipped: {job.peer} is not installed | | | | |")
            continue
        data = job.data(*job.size)
        ours, answer = best_time(lambda job=job, data=data: job.ours(data))
        theirs, reference = job.theirs(data)
        gap = np.max(np.abs(answer - reference) / np.maximum(np.abs(reference), 1))
        disagreements += not gap <= job.tolerance
        target = f"{job.target}×" if job.target else ""
        print(
            f"{start} {1000 * theirs:,.0f} | {1000 * ours:,.1f} | {theirs / ours:.1f}× | {target} "
            f"| {gap:.0e}{'' if gap <= job.tolerance else ' DISAGREES'} |",
            flush=True,
        )
        if job.shows_memory:
            peaks.append(describe_memory(job, data))
    print("", *peaks, sep="\n")
    time_waits(word)
    produc = pfm.datasets.load("produc")
    formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp | fe(entity, time)"
    seconds, _ = best_time(lambda: pfm.panel(formula, produc, "state", "year").fit().bse, 1)
    print(f"\nTwo-way FE on produc: {1000 * seconds:.1f} ms")
    return int(disagreements > 0)


if __name__ == "__main__":
    sys.exit(main())
