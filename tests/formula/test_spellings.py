"""Spellings whose meaning rests on the data: summaries and splines."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import panelformula as pfm
from panelformula.data.lag_polynomial import Base, LagPolynomial

pytestmark = pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    i, t = np.divmod(np.arange(240), 20)
    x, z = rng.normal(size=(2, 240))
    frame = pd.DataFrame({"i": i, "t": t, "x": x + t / 10, "z": z, "g": rng.integers(3, size=240)})
    return frame.assign(y=x + rng.normal(size=240)).sample(frac=1, random_state=0)


def fit(formula, data):
    return pfm.panel(formula, data, "i", "t").fit()


@pytest.mark.parametrize(
    ("terms", "plain"),
    [
        ("lag(y) + I(x - x.mean()) + lag(x)", "lag(y) + x + lag(x)"),
        ("lag(y) + x + I(lag(x) / np.nanstd(x) - x.min())", "lag(y) + x + lag(x)"),
        ("I(lag(y) - lag(y).mean()) + x", "lag(y) + x"),
        ("lag(y) + x + I(lag(x, [1, 2]).mean(1))", "lag(y) + x + I(lag(x) + lag(x, 2))"),
        ("lag(y) + x + np.sum(lag(x, [1, 2]), -1)", "lag(y) + x + I(lag(x) + lag(x, 2))"),
    ],
)
def test_summaries_do_not_hide_a_variable_from_the_long_run(data, terms, plain):
    ours, expected = (fit(f"y ~ {own} | i", data).long_run() for own in (terms, plain))
    np.testing.assert_allclose(ours.params, expected.params)
    np.testing.assert_allclose(ours.bse, expected.bse)


def test_splines_are_added_up_only_if_they_share_their_knots(data):
    apart = fit("y ~ lag(y) + bs(x, df=4) + bs(lag(x), df=4) | i", data)
    with pytest.warns(pfm.InferenceWarning, match="different knots"):
        effects = apart.long_run().params
    np.testing.assert_allclose(effects.iloc[:-1], apart.params.iloc[1:] / -effects.iloc[-1])

    shared = fit("y ~ lag(y) + bs(x, df=4) + lag(bs(x, df=4)) | i", data)
    own, slopes = shared.params.iloc[0], shared.params.to_numpy()[1:].reshape(2, 4)
    np.testing.assert_allclose(shared.long_run().params.iloc[:-1], slopes.sum(axis=0) / (1 - own))
    assert "knots" not in str(shared.long_run())


@pytest.mark.parametrize(
    "term",
    ["np.convolve(x, [1, 1], 'same')", "np.nancumsum(x)", "np.add.accumulate(x)", "x.agg('diff')"],
)
def test_functions_that_run_across_entities_are_refused(data, term):
    with pytest.raises(pfm.FormulaError, match="follows the order of the rows"):
        fit(f"y ~ {term}", data)


def test_a_category_may_repeat_in_a_product(data):
    repeated, plain = fit("y ~ C(g) * (x + C(g):z)", data), fit("y ~ C(g) * x + C(g):z", data)
    np.testing.assert_allclose(repeated.fittedvalues, plain.fittedvalues)


def test_results_of_the_first_format_add_up_lags_of_categories(data):
    results = fit("y ~ lag(y) + C(g) + lag(C(g)) + x:z + lag(x):lag(z) | i", data)
    # That format knew only the lag of a plain variable, and no base's columns.
    dated = {"lag(y)": ("y", 1)}
    panel = results._estimate.panel

    def as_stored(term):
        base, lag = dated.get(term.name, (term.name, 0))
        polynomial = LagPolynomial.of([((Base(base), lag), 1.0)])
        return replace(term, polynomial=polynomial, variable=base, base=base, lag=lag)

    panel = replace(
        panel, response=as_stored(panel.response), terms=tuple(map(as_stored, panel.terms))
    )
    stored = replace(results, _estimate=replace(results._estimate, panel=panel))
    pd.testing.assert_series_equal(stored.long_run().params, results.long_run().params)


@pytest.mark.parametrize(
    "term",
    ["np.greater(t, '2000m9')", "I(t.values > '2000m9')", "t.apply(lambda v: v >= '2000m10')"],
)
def test_periods_in_text_compare_by_date_outside_their_series(data, term):
    text = data.assign(t=[f"{2000 + t // 12}m{t % 12 + 1}" for t in data["t"]])
    np.testing.assert_allclose(fit(f"y ~ {term}", text).params, fit("y ~ I(t >= 9)", data).params)
