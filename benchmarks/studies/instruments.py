"""Intervals and Hansen's J with instruments, on simulated panels and on ones like real panels."""

import functools

import numpy as np
import pandas as pd
from scipy import signal

import panelformula as pfm
from panelformula.estimators.effects import Effects
from panelformula.numerics.parallel import parallel_map
from studies import study
from studies.calibrated.designs import real_fit

TWO_WAY = "fe(entity, time)"
IV = "y ~ x + [d ~ z1 + z2]"
DYNAMIC = "y ~ lag(y) + x + z1"


def simulated(rng, n=40, t=40, shared=True, strength=1.0, spread=0.0, missing=0.0, invalid=0.0):
    """Draw y = x + d + factor + errors, where d moves with the errors and with z1 and z2.

    With ``shared``, the instruments and x load on the factor as y does.
    """
    burnt = t + 20

    def persistent(*shape):
        shocks = rng.standard_t(5, (*shape, burnt)) * np.sqrt(0.6)
        return signal.lfilter([np.sqrt(0.75)], [1, -0.5], shocks)

    factor, loadings = persistent(), rng.normal(1, 1, (n, 1))
    x, z1, z2 = persistent(3, n) + shared * (loadings + rng.normal(0, 0.5, (3, n, 1))) * factor
    errors, own = persistent(2, n) * np.exp(0.3 * rng.standard_normal((n, 1)))
    d = strength * (z1 + z2) + 0.5 * x + loadings * factor + 0.8 * errors + 0.6 * own
    rest = x + rng.standard_normal((n, 1)) + loadings * factor + errors
    slopes = 1 + spread * rng.standard_normal((n, 1))
    columns = {"x": x, "z1": z1, "z2": z2, "d": d, "y": rest + slopes * d + invalid * z2}
    columns["dynamic"] = signal.lfilter(
        [1], [1, -0.5], rest + slopes * z1 + invalid * np.roll(x, 1, 1)
    )
    index = pd.MultiIndex.from_product([range(n), range(t)], names=["entity", "time"])
    data = pd.DataFrame({name: grid[:, 20:].ravel() for name, grid in columns.items()}, index)
    return data[rng.random(len(data)) >= missing]


def _one_fit(draw, formula, term, truth, rng):
    data = draw(rng)
    if formula.startswith(DYNAMIC):
        data = data.assign(y=data["dynamic"])
    results = pfm.panel(formula, data).fit()
    low, high = results.conf_int().loc[term]
    try:
        rejects = results.test_overidentification().pvalue <= 0.05
    except pfm.PanelError:
        rejects = np.nan
    is_weak = "instruments are weak" in " ".join(note.text for note in results._notes())
    return results.params[term] - truth, low <= truth <= high, (high - low) / 2, rejects, is_weak


def _measure(draw, formula, term, truth, replications, n_jobs):
    task = functools.partial(_one_fit, draw, formula, term, truth)
    runs = parallel_map(task, max(2, round(replications)), seed=0, n_jobs=n_jobs)
    error, covers, margin, rejects, is_weak = np.array([run.value for run in runs], dtype=float).T
    return {
        "fits": len(runs),
        "median bias": np.median(error),
        "median half-width": np.median(margin),
        "coverage": covers.mean(),
        "J rejects": rejects.mean(),
        "warned weak": is_weak.mean(),
    }


ONE = 'factors(1, method="iv")'
#: The design in words, its options, the formula, and the share of the replications.
SIMULATED = [
    ("factor not in z", {"shared": False}, f"{IV} | {TWO_WAY}", 1),
    ("factor not in z", {"shared": False, "spread": 0.25}, f"{IV} | {TWO_WAY} | mean_group()", 1),
    ("factor in z", {}, f"{IV} | {TWO_WAY}", 0.25),
    ("factor in z", {}, f"{IV} | cce()", 1),
    ("10% missing", {"missing": 0.1}, f"{IV} | cce()", 0.5),
    ("N = 15", {"n": 15}, f"{IV} | cce()", 1),
    ("weak", {"strength": 0.05}, f"{IV} | cce()", 0.5),
    ("factor in z", {"spread": 0.25}, f"{IV} | cce() | mean_group()", 1),
    ("weak", {"spread": 0.25, "strength": 0.2}, f"{IV} | cce() | mean_group()", 0.5),
    ("factor in z", {}, f"{IV} | {ONE}", 1),
    ("factor in z", {}, f"{DYNAMIC} | {ONE}", 1),
    ("10% missing", {"missing": 0.1}, f"{DYNAMIC} | {ONE}", 0.25),
    ("factor in z", {}, f'{DYNAMIC} | factors("auto", method="iv")', 0.25),
    ("factor in z", {}, f'{DYNAMIC} | factors(1, method="iv", weighting="optimal")', 0.5),
    ("factor in z", {"spread": 0.25}, f"{DYNAMIC} | {ONE} | mean_group()", 1),
]


@study("Coverage with instruments, and the size of Hansen's J", 400)
def instrument_coverage(replications, n_jobs):
    """N = T = 40, and one factor moves y and d. The errors and the variables' own parts are AR(1)
    at 0.5 with t(5) shocks, the errors' scale is lognormal across units, and they have a
    correlation of 0.8 with the first-stage errors. The 95% interval is for the slope of d, which
    is 1, or for that of lag(y), which is 0.5. For mean groups, a slope has a standard deviation of
    0.25 across units. Two-way effects are consistent only if the factor is not in the instruments.
    """
    rows = []
    for design, options, formula, share in SIMULATED:
        draw = functools.partial(simulated, **options)
        term, truth = ("lag(y)", 0.5) if formula.startswith(DYNAMIC) else ("d", 1)
        measured = _measure(draw, formula, term, truth, share * replications, n_jobs)
        rows.append({"design": design, "formula": formula, **measured})
    return pd.DataFrame(rows)


@study("Power of Hansen's J", 100)
def overidentification_power(replications, n_jobs):
    """The designs are those of `instrument_coverage`, but one instrument enters the equation: z2
    or, in the dynamic model, lag(x), with the coefficient shown. The level is 5%.
    """
    rows = []
    for formula, shared in [
        (f"{IV} | {TWO_WAY}", False),
        (f"{IV} | cce()", True),
        (f"{IV} | {ONE}", True),
        (f"{DYNAMIC} | {ONE}", True),
    ]:
        row, term = {"formula": formula}, "lag(y)" if formula.startswith(DYNAMIC) else "d"
        for invalid in (0.1, 0.2):
            draw = functools.partial(simulated, shared=shared, invalid=invalid)
            row[f"{invalid}"] = _measure(draw, formula, term, 0, replications, n_jobs)["J rejects"]
        rows.append(row)
    return pd.DataFrame(rows)


def _made_endogenous(design, systematic, scale, slope, rng):
    """Add part of a draw's errors to its first regressor, whose real values become z."""
    data = design(seed=rng)
    y, first = data.columns[:2]
    shift = scale * (data[y] - systematic)
    return data.assign(y=data[y] + slope * shift, d=data[first] + shift, z=data[first])


def _calibrated(name, clauses):
    """Return a draw from a real fit, the terms of its instrumented model, and the true slope."""
    fit = real_fit(name, clauses)
    design, estimate = pfm.simulate.like(fit), fit._estimate
    effects = Effects.of(estimate.components)
    net = effects.remove(estimate.panel.x[:1], estimate.panel, estimate.components.factors).resid
    scale, slope = np.linalg.norm(net) / np.linalg.norm(estimate.resid), fit.params.iloc[0]
    draw = functools.partial(_made_endogenous, design, fit.fittedvalues, scale, slope)
    others = [design.names[term] for term in fit.params.index[1:]]
    return draw, " + ".join(["y ~ [d ~ z + lag(z)]", *others]), slope


def _drawn(design, rng):
    return design(seed=rng)


TWO_FACTORS, DEFACTORED = f"{TWO_WAY} | factors(2)", f'{TWO_WAY} | factors(2, method="iv")'
#: The panel, the clauses of the true fit, and those of the estimator.
CALIBRATED = [
    *((name, TWO_WAY, TWO_WAY) for name in ("cigar", "produc", "parity")),
    *((name, "cce()", "cce()") for name in ("cigar", "produc", "parity")),
    *((name, "cce()", "cce() | mean_group()") for name in ("cigar", "produc")),
    *((name, TWO_FACTORS, DEFACTORED) for name in ("cigar", "produc")),
    ("cigar", TWO_FACTORS, f"{DEFACTORED} | mean_group()"),
]


@study("Coverage with instruments, on panels like the real ones", 200)
def instrument_calibrated(replications, n_jobs):
    """The truth is a least-squares fit to the real panel, with two-way effects, averages or two
    factors to match the estimator, and errors are drawn as by `pfm.simulate.like`. The first
    regressor is made endogenous by adding the errors to it, scaled to the variance that the
    effects leave of it. Its real values and their lag are the instruments. In the last two rows
    the truth is the dynamic model as it is, and the regressor's lag instruments that of y.
    """
    rows = []
    for name, truth, clauses in CALIBRATED:
        draw, terms, slope = _calibrated(name, truth)
        measured = _measure(draw, f"{terms} | {clauses}", "d", slope, replications, n_jobs)
        rows.append({"panel": name, "clauses": clauses, "slope of": "d", **measured})
    for name in ("cigar", "produc"):
        design = pfm.simulate.like(real_fit(name, TWO_FACTORS, dynamic=True))
        term, truth = design.params.index[0], design.params.iloc[0]
        formula, draw = f"{design.terms} | {DEFACTORED}", functools.partial(_drawn, design)
        measured = _measure(draw, formula, term, truth, replications, n_jobs)
        rows.append({"panel": name, "clauses": DEFACTORED, "slope of": "lag(y)", **measured})
    return pd.DataFrame(rows)
