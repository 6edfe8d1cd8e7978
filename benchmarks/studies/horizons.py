"""Coverage of the intervals and bands of local projections."""

import functools

import numpy as np
import pandas as pd
from scipy import signal

import panelformula as pfm
from panelformula.numerics.parallel import parallel_map
from studies import study

IMPACT, PERSISTENCE, HORIZON, BURN_IN = -0.6, 0.8, 4, 30
#: The effects that each design calls for.
EFFECTS = {"own": "fe(entity)", "macro": "fe(entity)", "mixed": "fe(entity, time)"}


def _persistent(innovations):
    return signal.lfilter([1], [1, -PERSISTENCE], innovations)[..., BURN_IN:]


def simulated(rng, design, n_periods, missing=0.0, n=50):
    """Draw y = α_i − 0.6x + u, in which x is AR(1); the studies describe the designs."""
    own = _persistent(rng.standard_normal((n, n_periods + BURN_IN)))
    first, second = _persistent(rng.standard_normal((2, n_periods + BURN_IN)))
    loadings, noise = 1 + rng.standard_normal((n, 1)), rng.standard_normal((n, n_periods))
    x, common = {
        "own": (own, 0),
        "macro": (np.tile(first, (n, 1)), rng.standard_normal(n_periods)),
        "mixed": (own + loadings * first, rng.standard_normal(n_periods)),
        "confounded": (own + loadings * first, first + second),
    }[design]
    y = rng.standard_normal((n, 1)) + IMPACT * x + loadings * common + noise
    index = pd.MultiIndex.from_product([range(n), range(n_periods)], names=["entity", "time"])
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index)
    if not missing:
        return data
    starts = rng.integers(0, n_periods // 4, (n, 1))
    return data[((np.arange(n_periods) >= starts) & (rng.random(y.shape) >= missing)).ravel()]


@functools.cache
def _output():
    data = pfm.datasets.load("pwt").set_index(["isocode", "year"])
    return 100 * np.log(data["rgdpna"].unstack())


def planted(rng, is_common):
    """Add to log GDP the lasting effects of a random shock, for each country or for all."""
    output = _output()
    shape = (1 if is_common else len(output), output.shape[1] + BURN_IN)
    x = _persistent(rng.standard_normal(shape)) + np.zeros(output.shape)
    columns = {"y": output + IMPACT * x.cumsum(axis=1), "x": 0 * output + x}
    return pd.DataFrame({name: table.stack() for name, table in columns.items()}).dropna()


def _one_horizon(draw, formula, truth, rng):
    results = pfm.panel(formula, draw(rng)).fit()
    fits = (own[results.horizons[0]] for own in (results, results.uncorrected))
    return [
        (fit.params["x"] - truth, fit.bse["x"], low <= truth <= high)
        for fit in fits
        for low, high in [fit.conf_int().loc["x"]]
    ]


def _measured(draw, formula, truth, count, n_jobs):
    task = functools.partial(_one_horizon, draw, formula, truth)
    runs = parallel_map(task, max(round(count), 2), seed=0, n_jobs=n_jobs)
    (error, std_error, covers), (before, _, covered) = np.transpose(
        [run.value for run in runs], (1, 2, 0)
    )
    row = {"fits": len(runs), "bias": error.mean(), "SD": error.std(), "SE": std_error.mean()}
    row |= {"coverage": covers.mean(), "bias, uncorrected": before.mean()}
    return row | {"coverage, uncorrected": covered.mean()}


def _cell(design, n_periods, missing, clauses, count, n_jobs, horizon=HORIZON):
    draw = functools.partial(simulated, design=design, n_periods=n_periods, missing=missing)
    formula, truth = f"y ~ x | {clauses} | horizons([{horizon}])", IMPACT * PERSISTENCE**horizon
    row = {"design": design, "T": n_periods, "missing": "yes" if missing else "no"}
    return row | _measured(draw, formula, truth, count, n_jobs)


@study("Coverage of the default interval at horizon 4", 500)
def projection_coverage(replications, n_jobs):
    """There are 50 units, y = α − 0.6x + u, and x is AR(1) at 0.8, so the response is −0.6 · 0.8^h.
    In *own*, each unit has its own shock. In *macro*, one shock hits all units, and u holds an
    omitted factor. In *mixed*, x and u have the same loadings on independent factors, and time
    effects are fitted too. Where cells are missing, units enter at random in the first quarter of
    the periods and 5% of the later rows are lost; these designs get half the replications.
    Intervals are at 95%. The uncorrected ones lack the jackknife, and nothing else.
    """
    return pd.DataFrame(
        _cell(design, n_periods, missing, clauses, replications / (2 if missing else 1), n_jobs)
        for missing in (0.0, 0.05)
        for design, clauses in EFFECTS.items()
        for n_periods in (30, 100)
    )


@study("Other estimators at horizon 4, and a horizon that is too long", 200)
def projection_estimators(replications, n_jobs):
    """The designs are those of the table above. In *confounded*, a persistent factor moves both x
    and u, and a second one moves u, so that fixed effects are inconsistent. The slower fits get a
    share of the replications. At h = 8 with 30 periods, the fit warns.
    """
    factors, tail = "fe(entity) | factors(1)", "fe(entity) | quantile(0.1)"
    cells = [
        *(("cce()", "confounded", n_periods, 0.0, 1) for n_periods in (30, 50, 100)),
        ("cce()", "confounded", 50, 0.05, 0.5),
        (factors, "confounded", 30, 0.0, 1),
        (factors, "confounded", 100, 0.0, 0.75),
        (factors, "confounded", 50, 0.05, 0.5),
        *(("fe(entity) | mean_group()", design, 30, 0.0, 1) for design in ("own", "macro")),
        ("cce() | mean_group()", "confounded", 50, 0.0, 0.75),
        *((tail, design, n, 0.0, 0.75) for design in ("own", "macro") for n in (30, 100)),
    ]
    rows = [
        {"clauses": clauses, "h": HORIZON} | _cell(*design, clauses, share * replications, n_jobs)
        for clauses, *design, share in cells
    ]
    long = _cell("own", 30, 0.0, "fe(entity)", replications, n_jobs, horizon=8)
    return pd.DataFrame([*rows, {"clauses": "fe(entity)", "h": 8} | long])


@study("Shocks planted in the Penn World Table", 200)
def projection_planted_shocks(replications, n_jobs):
    """An AR(1) shock at 0.8 lowers growth by 0.6 points for each unit of its size. The rest is real
    GDP as it was: unbalanced, with unit roots, heavy tails and common shocks. The projection has
    `fe(entity)` and `form="change"`, at h = 4.
    """
    formula = f'y ~ x | fe(entity) | horizons([{HORIZON}], form="change")'
    truth = IMPACT * np.sum(PERSISTENCE ** np.arange(HORIZON + 1))
    draws = {"each country's own": False, "common to all": True}
    return pd.DataFrame(
        {"shock": name, "truth": truth}
        | _measured(
            functools.partial(planted, is_common=flag), formula, truth, replications, n_jobs
        )
        for name, flag in draws.items()
    )


def instrumented(rng, n_periods, is_common, n=50):
    """Draw a shock that moves with the error, and a noisy measure of its exogenous part."""
    sound, noise = rng.standard_normal((2, 1 if is_common else n, n_periods + BURN_IN))
    factor = rng.standard_normal(n_periods + BURN_IN)
    error = rng.standard_normal((n, len(factor))) + (1 + rng.standard_normal((n, 1))) * factor
    x = _persistent(sound + error / 2)
    y = rng.standard_normal((n, 1)) + IMPACT * x + error[:, BURN_IN:]
    z = (sound + noise / 2)[:, BURN_IN:] + np.zeros(y.shape)
    index = pd.MultiIndex.from_product([range(n), range(n_periods)], names=["entity", "time"])
    return pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "z": z.ravel()}, index)


@study("An instrumented shock at horizon 4", 200)
def projection_instruments(replications, n_jobs):
    """Half of the error, which holds an omitted factor, enters the shock's innovation. The
    instrument measures the rest of that innovation with noise, and is each unit's own or common to
    all 50. The formula is `y ~ [x ~ z] | fe(entity)`.
    """
    formula = f"y ~ [x ~ z] | fe(entity) | horizons([{HORIZON}])"
    rows = []
    for name, is_common in {"own": False, "common": True}.items():
        for n_periods in (30, 100):
            draw = functools.partial(instrumented, n_periods=n_periods, is_common=is_common)
            row = _measured(draw, formula, IMPACT * PERSISTENCE**HORIZON, replications, n_jobs)
            rows.append({"instrument": name, "T": n_periods} | row)
    return pd.DataFrame(rows)


def _one_path(design, n_periods, last, rng):
    formula = f"y ~ x | {EFFECTS[design]} | horizons({last})"
    path = pfm.panel(formula, simulated(rng, design, n_periods)).fit().impulse_response()
    truth = pd.Series(IMPACT * PERSISTENCE**path.index, path.index)
    return [truth.between(path[f"{n}_low"], path[f"{n}_high"]).all() for n in ("conf", "band")]


@study("How often the whole path is covered", 150)
def projection_bands(replications, n_jobs):
    """The share of samples in which the 95% pointwise intervals, and the 95% simultaneous band,
    hold the true response at every horizon from 0 to the last. The designs are balanced.
    """
    rows = []
    for design in EFFECTS:
        for n_periods, last in ((30, 4), (100, 8)):
            task = functools.partial(_one_path, design, n_periods, last)
            runs = parallel_map(task, replications, seed=0, n_jobs=n_jobs)
            pointwise, band = np.mean([run.value for run in runs], axis=0)
            row = {"design": design, "T": n_periods, "last horizon": last}
            rows.append(row | {"pointwise": pointwise, "band": band})
    return pd.DataFrame(rows)
