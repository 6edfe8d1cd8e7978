import math

import numpy as np
import pandas as pd
import patsy
import pytest

import panelformula as pfm
from panelformula.formula.clauses import parse_formula
from panelformula.formula.design import Design
from panelformula.formula.terms import parse_terms

pytestmark = pytest.mark.filterwarnings("error::panelformula.DataWarning")


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"i": np.repeat(range(4), 6), "t": np.tile(range(6), 4)})
    frame[["y", "x", "z"]] = rng.uniform(1, 2, (24, 3))
    return frame.assign(g=list("abc") * 8, h=list("uv") * 12, b=frame["x"] > 1.5)


def bind(formula, data, **caller):
    return Design.bind(parse_terms(parse_formula(formula).terms), data, "i", "t", None, caller)


def columns(formula, data, **caller):
    variables = bind(formula, data, **caller).build()
    values = variables.x.reshape(len(variables.x), -1)[:, variables.index.cells]
    return pd.DataFrame(values.T, columns=[term.name for term in variables.terms])


@pytest.mark.parametrize(
    "terms",
    [
        *("x + z - 1", "x * z", "(x + z + g)**2", "0 + g:h", "g / x", "g * h * x", "C(t)"),
        *("C(g, Sum) + C(h, Treatment('v'))", "C(g, levels=['c', 'a', 'b'])", "C(t, Poly)"),
        *("bs(x, df=4):h", "cr(x, df=3)", "center(x) + standardize(z)", "np.log(x) + I(x**2)"),
    ],
)
def test_columns_and_names_are_patsys(data, terms):
    expected = patsy.dmatrix(terms, data, return_type="dataframe")
    pd.testing.assert_frame_equal(columns(f"y ~ {terms}", data), expected, check_like=True)


def test_time_operators_follow_the_axis_and_nest(data):
    data = data.drop([2, 9]).sample(frac=1, random_state=0)
    x = data.set_index(["i", "t"])["x"]

    def at(lag):
        return x.reindex(pd.MultiIndex.from_arrays([data["i"], data["t"] - lag])).to_numpy()

    expected = {
        "lag(x)": [at(1)],
        "lead(x, k=2)": [at(-2)],
        "lag(x, [0, 2])": [at(0), at(2)],
        "diff(x, 2)": [at(0) - at(2)],
        "diff(diff(x))": [at(0) - 2 * at(1) + at(2)],
        "lag(diff(log(x)))": [np.log(at(1) / at(2))],
        "diff(lag(x, range(2)))": [at(0) - at(1), at(1) - at(2)],
        "lead(lag(x))": [at(0) + 0 * at(-1)],
    }
    for term, values in expected.items():
        np.testing.assert_allclose(columns(f"y ~ 0 + {term}", data).T, values, err_msg=term)
    assert columns("y ~ lag(g)", data)["lag(g)[T.b]"].isna().tolist() == np.isnan(at(1)).tolist()


@pytest.mark.parametrize(
    ("formula", "base", "lag", "differences", "predetermined"),
    [
        ("log(y) ~ log(lag(y))", "log(y)", 1, 0, True),
        ("I(y / z) ~ lag(y / z, 2)", "y / z", 2, 0, True),
        ("diff(y) ~ lag(diff(Q('y')))", "y", 1, 1, True),
        ("lead(y) ~ y", "y", 0, 0, True),
        ("I(y / z) ~ lag(z)", "z", 1, 0, False),
        ("y ~ lead(y)", "y", -1, 0, False),
    ],
)
def test_terms_know_their_timing(data, formula, base, lag, differences, predetermined):
    term = bind(formula, data).build().terms[-1]
    order, _ = term.polynomial.lowest_difference()
    assert (term.base, term.polynomial.lags[0], order) == (base, lag, differences)
    assert term.predetermined == predetermined


@pytest.mark.parametrize("dtype", [bool, "boolean", float])
def test_truth_values_serve_in_logic_and_in_sums(data, dtype):
    b, high = data["b"], data["z"] > 1.5
    found = columns(
        "y ~ 0 + I(b & (z > 1.5)) + I(~b) + I(b + b) + I((z > 1.5) + (z > 1))",
        data.astype({"b": dtype}),
    )
    np.testing.assert_array_equal(found.T, [b & high, ~b, 2 * b, high + 1])


@pytest.mark.parametrize(
    "term",
    ["I(x > 1.5)", "np.where(x > 1.5, 1, 0)", "C(x > 1.5)", "center(x > 1.5)", "I(g == 'a')"],
)
def test_a_comparison_with_a_missing_value_is_missing(data, term):
    data.loc[3, ["x", "g"]] = np.nan
    found = columns(f"y ~ {term}", data).iloc[:, 1]
    assert np.flatnonzero(found.isna()).tolist() == [3]


def test_the_callers_functions_and_constants(data):
    def doubled(values):
        values *= 2
        return values

    before, orders = data.copy(), [1]
    found = columns("y ~ doubled(x) + x + log(k * z)", data, doubled=doubled, k=3, log=math.log)
    np.testing.assert_allclose(found.iloc[:, 1:].T, [2 * data.x, data.x, np.log(3 * data.z)])
    pd.testing.assert_frame_equal(data, before)
    design = bind("y ~ lag(x, orders)", data, orders=orders)
    orders.append(2)
    data.loc[:, "y"] = 0.0
    assert len(design.build().terms) == 2
    np.testing.assert_array_equal(design.build().y.ravel(), before["y"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ X", "Did you mean 'x'"),
        ("y ~ outside", "variable of your program"),
        ("y ~ I(x * outside)", "variable of your program"),
        ("y ~ lg(x)", "not a known function"),
        ("y ~ x + fe(i)", "go after a '|'"),
        ("y ~ gdp.pc", r'Q\("gdp.pc"\)'),
        ("y ~ x.shift(1)", "order of the rows"),
        ("y ~ x.sort_values()", "no longer line up"),
        ("y ~ x^2", "not a power"),
        ("y ~ I(x > 1 and z > 1)", "as &"),
        ("y ~ I(x & z)", "truth values"),
        ("y ~ I(t == '3')", "'t' holds numbers.*never equals '3'"),
        ("y ~ lag(x, -1)", "whole number from 0"),
        ("y ~ lag(x, 1.5)", "whole number from 0"),
        ("y ~ lag(x, 6)", "sample is empty.*24 missing lag"),
        ("y ~ log(g)", "column 'g' holds text"),
        ("y ~ I(3)", "one value for each row"),
        ("y ~ C(g, levels=['a', 'b'])", "holds 'c'"),
        ("y ~ C(g, Treatment('q'))", "contrast"),
        ("y ~ Intercept", "names the constant"),
        ("g ~ x", r"I\(g == 'a'\)"),
        ("lag(y, [1, 2]) ~ x", "single column"),
    ],
)
def test_refusals(data, formula, message):
    with pytest.raises(pfm.PanelError, match=message):
        bind(formula, data.assign(**{"gdp.pc": 1.0}), outside=np.ones(24)).build()


def test_losses_are_announced(data):
    with pytest.warns(pfm.DataWarning, match=f"undefined in {(data.x < 1.5).sum()} row"):
        columns("y ~ log(x - 1.5)", data)
    with pytest.warns(pfm.DataWarning, match="g is dropped: it has a single category"):
        columns("y ~ x + g", data.assign(g="a"))


def extended(design, rows, **options):
    variables, cells = design.extend(rows, **options)
    return variables.x.reshape(len(variables.x), -1)[:, cells].T


def test_new_rows_keep_transforms_levels_and_history(data):
    formula = "y ~ standardize(x) + bs(z, df=4) + g + lag(y)"
    rows = [23, 4, 0]
    found = extended(bind(formula, data), data.loc[rows].drop(columns="y"))
    np.testing.assert_allclose(found, columns(formula, data).loc[rows])


def test_new_rows_may_repeat_a_cell_unless_lags_are_read(data):
    rows = data.loc[[5, 5, 7, 5]].assign(x=[1.0, 2, 3, 4])
    assert extended(bind("y ~ 0 + x", data), rows, repeats=True).ravel().tolist() == [1, 2, 3, 4]
    with pytest.raises(pfm.DataError, match=r"2 row.* repeat"):
        bind("y ~ lag(x)", data).extend(rows, repeats=True)


def test_a_term_that_depends_on_the_other_rows_is_named(data):
    with pytest.warns(pfm.DataWarning, match=r"x.mean\(\)\) depends on which rows"):
        bind("y ~ I(x - x.mean())", data).extend(data.head(2).assign(t=[6, 7]))


QUARTERS = pd.period_range("2001Q1", periods=8, freq="Q")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (range(1990, 2020, 5), [2020.0, 1985.0]),
        (QUARTERS[1:7], QUARTERS[[7, 0]].astype(str)),
        (QUARTERS[1:7].astype(str), QUARTERS[[7, 0]].to_timestamp()),
        (QUARTERS[1:7].to_timestamp(), QUARTERS[[7, 0]].to_timestamp(how="end").normalize()),
        (range(200107, 200113), [200201, 200106]),
        (pd.bdate_range("2021-03-05", periods=6), pd.to_datetime(["2021-03-15", "2021-03-04"])),
        (pd.Categorical(list("zyxwvu"), list("azyxwvub"), ordered=True), ["b", "a"]),
    ],
)
def test_new_periods_join_the_old_axis(data, old, new):
    design = bind("y ~ 0 + lag(x)", data.assign(t=pd.Index(old)[data["t"]]))
    variables, cells = design.extend(pd.DataFrame({"i": 0, "t": new, "x": 9.0}))
    assert variables.index.time.positions[cells].tolist() == [6, -1]
    assert variables.x[0, 0, [1, -1]].tolist() == [9, data["x"][5]]


def test_new_periods_off_the_axis_are_refused(data):
    with pytest.raises(pfm.DataError, match=r"holds 7.*steps of 5"):
        bind("y ~ x", data.assign(t=5 * data["t"])).extend(data.head(1).assign(t=7))
