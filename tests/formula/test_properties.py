"""Random formulas against columns computed beforehand, and equivalent dynamic forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.PanelWarning")
N, T = 14, 48


def ragged_panel(rng):
    """A dynamic panel with a factor, late entries, holes and missing values, in random order."""
    factor = rng.normal(size=T)
    x, z, w, y = rng.normal(size=(4, N, T)) + rng.normal(1, 0.5, (4, N, 1)) * factor
    for t in range(1, T):
        y[:, t] += 0.5 * y[:, t - 1] + x[:, t] - 0.4 * z[:, t - 1]
    i, t = np.divmod(np.arange(N * T), T)
    data = pd.DataFrame({"i": i, "t": t, "y": y.ravel(), "x": x.ravel(), "z": z.ravel()})
    data["w"] = np.where(rng.random(N * T) < 0.01, np.nan, w.ravel())
    data["g"] = rng.choice(list("abc"), N * T)
    data["h"] = i % 2
    data[["Y", "X", "Z"]] = np.exp(data[["y", "x", "z"]])
    return data[(t >= i % 3) & (rng.random(N * T) > 0.01)].sample(frac=1, random_state=0)


def moved(data, values, steps):
    """Look up each row's value ``steps`` periods earlier, by its labels."""
    table = pd.Series(np.asarray(values), pd.MultiIndex.from_frame(data[["i", "t"]]))
    return table.reindex(pd.MultiIndex.from_arrays([data["i"], data["t"] - steps])).to_numpy()


def random_expression(rng, data, depth):
    """Return the text of an expression, and its values as numpy computes them."""
    if depth == 0:
        name = rng.choice(["x", "z", "w"])
        return name, data[name].to_numpy()
    (a, u), (b, v) = (random_expression(rng, data, depth - 1) for _ in range(2))
    k, cut = int(rng.integers(1, 4)), round(rng.normal(0, 0.3), 2)
    above = np.where(np.isnan(u), np.nan, u > cut)
    options = [
        (f"lag({a}, {k})", moved(data, u, k)),
        (f"lead({a})", moved(data, u, -1)),
        (f"diff({a}, {k})", u - moved(data, u, k)),
        (f"diff({a})", u - moved(data, u, 1)),
        (f"I({a} - 0.3 * {b})", u - 0.3 * v),
        (f"I({a} * {b})", u * v),
        (f"log((1 + {a}**2) / (2 + {b}**2))", np.log((1 + u**2) / (2 + v**2))),
        (f"np.arcsinh({a})", np.arcsinh(u)),
        (f"center({a})", u - np.nanmean(u)),
        (f"I({a} > {cut})", above),
        (f"np.where({a} > {cut}, {b}, 1)", np.where(np.isnan(u), np.nan, np.where(u > cut, v, 1))),
        (f"I({a} * g.isin(['a', 'c']))", u * (data["g"] != "b").to_numpy()),
    ]
    return options[rng.integers(len(options))]


@pytest.mark.parametrize("seed", range(40))
def test_a_formula_gives_the_fit_of_its_columns_in_any_order(seed):
    rng = np.random.default_rng(seed)
    data = ragged_panel(rng)
    terms = dict(random_expression(rng, data, rng.integers(3)) for _ in range(3))
    if rng.random() < 0.4:
        a, u = random_expression(rng, data, 1)
        terms[f"{a}:lag(y, 2)"] = u * moved(data, data["y"], 2)
    change = data["y"] - moved(data, data["y"], 1)
    responses = {
        "y": data["y"],
        "diff(y)": change,
        "y - lag(y)": change,
        "log(Y / 2)": data["y"] - np.log(2),
    }
    response = rng.choice(list(responses))
    clauses = ["", "| i", "| i + t", "| cce(lags=0)", "| cce(lags=0, balance=True) | mean_group()"]
    clause = clauses[seed % len(clauses)]

    columns = {f"c{place}": values for place, values in enumerate(terms.values())}
    beforehand = data.assign(r=responses[response], **columns)
    expected = pfm.panel(f"r ~ {' + '.join(columns)} {clause}", beforehand, "i", "t").fit()
    found = pfm.panel(f"{response} ~ {' + '.join(terms)} {clause}", data, "i", "t").fit()
    assert_allclose(found.params, expected.params, rtol=1e-6, atol=1e-9, err_msg=str(list(terms)))
    assert_allclose(found.bse, expected.bse, rtol=1e-6)
    assert_allclose(found.predict(data), expected.predict(beforehand), atol=1e-6)

    shuffled = " + ".join(rng.permutation(list(terms)))
    other = pfm.panel(f"{response} ~ {shuffled} {clause}", data, "i", "t").fit()
    assert_allclose(other.resid, found.resid, atol=1e-6)
    if len(found.params) >= len(terms):  # of a collinear set, the order decides which stay
        assert_allclose(other.params[found.params.index], found.params, rtol=1e-6, atol=1e-9)


def at(rng, name, lag):
    """Spell the logarithm of a column at a lag, in one of several ways."""
    return rng.choice(
        [
            f"lag(log({name}), {lag})",
            f"np.log(lag({name}, k={lag}))",
            f"lag(log(Q('{name}')), {lag})",
            f"I(2 * lag(log(sqrt({name})), {lag}))",
        ]
    )


def reparameterised(rng, name, lags):
    """Return terms with the span of a variable's logarithm at some lags: a level and changes."""
    level = rng.choice(lags)
    terms = [at(rng, name, level)]
    for lag in (lag for lag in lags if lag != level):
        near, far = sorted((lag, level))
        choices = [
            at(rng, name, lag),
            f"lag(diff({at(rng, name, 0)}, {far - near}), {near})",
            f"log(lag({name}, {near}) / lag({name}, {far}))",
            f"I({at(rng, name, near)} + 3 * {at(rng, name, far)})",
        ]
        terms.append(rng.choice(choices))
    return terms


@pytest.mark.parametrize("seed", range(36))
def test_equivalent_dynamic_forms_give_the_same_long_run(seed):
    rng = np.random.default_rng(seed)
    data = ragged_panel(rng)
    lags = {"Y": [1, 2][: rng.integers(1, 3)], "X": [0, 1, 3][: rng.integers(2, 4)], "Z": [0, 1]}
    clauses = [
        *("| i", "| i + t", "| mean_group()", "| cce()", "| cce(lags=1) | mean_group()"),
        "| cce(lags=2, balance=True)",
    ]
    clause = clauses[seed % len(clauses)]
    levels = [f"lag(log({name}), {lag})" for name, own in lags.items() for lag in own]
    expected = pfm.panel(f"log(Y) ~ {' + '.join(levels)} {clause}", data, "i", "t").fit()

    terms = [term for name, own in lags.items() for term in reparameterised(rng, name, own)]
    if rng.random() < 0.5:  # an error-correction term in place of the response's own level
        gap = rng.choice(["log(Y / X)", "log(Y) - 0.8 * log(X) + log(Z)", "log(Y / (X * Z))"])
        terms[: len(lags["Y"])] = [f"lag({gap})", "lag(diff(log(Y)))"][: len(lags["Y"])]
    response = rng.choice(["log(Y)", "diff(log(Y))", "log(Y / lag(Y))", "log(Y) - lag(log(Y))"])
    formula = f"{response} ~ {' + '.join(rng.permutation(terms))} {clause}"
    found = pfm.panel(formula, data, "i", "t").fit()

    assert_allclose(found.resid, expected.resid, atol=1e-7, err_msg=formula)
    long_run, names = found.long_run(), found.long_run().params.index
    order = [next(name for name in names if part in name) for part in ("X", "Z", "adjustment")]
    assert len(names) == 3
    assert_allclose(long_run.params[order], expected.long_run().params, rtol=1e-6, err_msg=formula)
    assert_allclose(long_run.bse[order], expected.long_run().bse, rtol=1e-5, err_msg=formula)
