"""A formula means what it says, or is refused."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm
from panelformula.data.value_labels import attach_labels
from panelformula.formula.clauses import parse_formula
from panelformula.formula.design import Design
from panelformula.formula.terms import parse_terms

pytestmark = pytest.mark.filterwarnings("error::panelformula.DataWarning")
MONTHS = pd.period_range("2001-10", periods=12, freq="M")


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"i": np.repeat(range(4), 12), "t": np.tile(range(1, 13), 4)})
    frame[["y", "x", "z"]] = rng.uniform(1, 2, (48, 3))
    frame["g"] = rng.choice(list("abc"), 48)
    frame["adopt"] = frame["i"].map({0: 4, 1: 11})
    return frame.sample(frac=1, random_state=0)


def build(formula, data, **caller):
    terms = parse_terms(parse_formula(formula).terms)
    return Design.bind(terms, data, "i", "t", None, caller).build()


def column(term, data, **caller):
    variables = build(f"y ~ {term}", data, **caller)
    return variables.x[-1].reshape(-1)[variables.index.cells]


@pytest.mark.parametrize(
    "left", ["y - lag(y)", "y / z", "100 * y", "-y", "y ** 2", "y - 1", "(y - z) / z", "y + 1"]
)
def test_operators_in_the_response_are_arithmetic(data, left):
    found = build(f"{left} ~ x", data)
    assert_allclose(found.y, build(f"I({left}) ~ x", data).y)
    assert found.response.name == left


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("log(x) - log(z)", "removes a term"),
        ("x - nosuch", "removes a term"),
        ("x - lag(x)", "removes a term"),
        ("x + z - x:g", "removes a term"),
        ("x:z - x", "removes a term"),
        ("(1 - x) * z", "removes a term"),
        ("x * x", r"I\(x\*\*2\)"),
        ("x:z:x", r"I\(x\*\*2\)"),
        ("x * (x + z)", r"I\(x\*\*2\)"),
        ("x / (x + z)", "inside I"),
        ("(x - 1):z", "does not subtract"),
        ("z + (x - 1)", "would remove the intercept"),
        ("2 * x", "not arithmetic"),
        ("x:0", "not arithmetic"),
        ("t >= adopt - 1", "belongs to the comparison"),
        ("I(x - x.groupby(i).mean())", "one for each group"),
        ("x.groupby('nosuch').transform('mean')", "does not know 'nosuch'"),
        ("I(x == np.nan)", "isna"),
        ("t.isin(['3', '4'])", "never equals '3'"),
        ("g.isin('ab')", "takes a list"),
        ("bs(x, df=np.int64(150))", "limit for a spline"),
        ("bs(x, knots=np.linspace(1.2, 1.8, 150))", "limit for a spline"),
    ],
)
def test_lost_arithmetic_is_refused(data, terms, message):
    with pytest.raises(pfm.PanelError, match=message):
        build(f"y ~ {terms}", data)


@pytest.mark.parametrize(
    "terms",
    [
        *("x*z - x:z", "x*z - z:x", "x*z - x", "x + z - z", "x + z - x:z", "(x + z + g)**2 - g:x"),
        *("x - 1", "-1 + x", "x + 0", "(x + z) * (x + g)", "g / x - 1", "x * z * g - (x + z):g"),
    ],
)
def test_patsys_idioms_keep_their_meaning(data, terms):
    names = {term.name for term in build(f"y ~ {terms}", data).terms}
    assert names == set(patsy.dmatrix(terms, data).design_info.column_names)


@pytest.mark.parametrize("terms", ["x + -1", "x + (-1)", "x + (0 + z)", "x + -1 + z"])
def test_an_added_minus_one_removes_the_intercept(data, terms):
    assert "Intercept" not in [term.name for term in build(f"y ~ {terms}", data).terms]


def test_a_slash_between_measurements_warns(data):
    with pytest.warns(pfm.DataWarning, match="x / z is not a ratio"):
        assert [term.name for term in build("y ~ 0 + x / z", data).terms] == ["x", "x:z"]
    build("y ~ I(x > 1.5) / z", data)


@pytest.mark.parametrize(
    "term",
    [
        "np.where(adopt.isna(), 0, t >= adopt)",
        "np.where(np.isnan(adopt), False, t - adopt >= 0)",
        "np.where(adopt.notna(), np.where(t < adopt, 0, 1), 0)",
        "I(adopt.notna() & (t >= adopt))",
        "I(~(pd.isna(adopt) | (t < adopt)))",
        "I(adopt.notna() * (t >= adopt))",
        "I((t >= adopt).fillna(False))",
        "np.nan_to_num(t >= adopt)",
        "I((t >= adopt).where(adopt.notna(), False))",
        "np.select([adopt.isna(), t >= adopt], [0, 1], 0)",
        "I(t >= adopt.fillna(np.inf))",
        "I(adopt.notna() & t.between(adopt, 99))",
    ],
)
def test_missing_values_that_a_term_handles_are_kept(data, term):
    assert_allclose(column(term, data, pd=pd), data["t"] >= data["adopt"])


def test_a_comparison_that_drops_whole_units_warns(data):
    with pytest.warns(pfm.DataWarning, match=r"2 unit\(s\) that have no adopt"):
        assert np.isnan(column("I(t >= adopt)", data)).tolist() == data["adopt"].isna().tolist()


@pytest.mark.parametrize(
    "term",
    [
        *("g.isin(['a', 'b'])", "np.isin(g, ['a'])", "g.eq('a')", "g.str.startswith('a')"),
        *("x.between(1.2, 1.7)", "x.gt(1.5)", "np.greater(x, 1.5)", "I(1.2 < x < 1.7)"),
        *("I(~x.isin([1]))", "np.isclose(x, 1)", "np.digitize(x, [1.5])", "x.astype(bool)"),
        *("np.where(b, 1, 2)", "z.where(b, 0)", "np.logical_not(b)", "(10 * x).astype(int)"),
        *("C(b.astype(str))", "x.apply(lambda v: 1 if v > 1.5 else 0)"),
        "x.groupby(i).transform(lambda v: v > v.median())",
        *("g in ['a', 'b']", "g.astype('category').cat.codes", "pd.get_dummies(g)"),
    ],
)
def test_methods_keep_missing_values_missing(data, term):
    data["b"] = 1.0 * (data["x"] > 1.5)
    data.loc[3, ["x", "g", "b"]] = np.nan
    assert data.index[np.isnan(column(f"I({term})", data, pd=pd))].tolist() == [3]


def test_a_share_passes_over_missing_values(data):
    data.loc[3, "x"] = np.nan
    expected = (data["x"] > 1.5).astype(float).mask(data["x"].isna()).groupby(data["i"])
    found = column("I((x > 1.5).groupby(i).transform('mean'))", data)
    assert_allclose(found, expected.transform("mean"))


@pytest.mark.parametrize(
    "labels",
    [
        [f"wave {number}" for number in range(1, 13)],
        [str(number) for number in range(1, 13)],
        list(MONTHS.strftime("%b %Y")),
        [f"{month.year}m{month.month}" for month in MONTHS],
        list(MONTHS.strftime("%m/15/%Y")),
        pd.Categorical(MONTHS.strftime("%b %Y")),
        pd.Categorical(list("zyxwvutsrqpo"), list("zyxwvutsrqpo"), ordered=True),
    ],
)
def test_periods_held_as_text_compare_by_date(data, labels):
    t, text = data["t"], data.assign(t=pd.Index(labels)[data["t"] - 1])
    text["start"] = np.array(labels, dtype=object)[data["i"] + 7]
    cases = {
        f"t >= {labels[3]!r}": t >= 4,
        f"{labels[9]!r} > t": t < 10,
        f"t.between({labels[1]!r}, {labels[10]!r})": t.between(2, 11),
        "t == t.max()": t == 12,
        "t >= start": t >= data["i"] + 8,
        "t.rank(method='dense')": t,
    }
    for term, expected in cases.items():
        assert_allclose(column(f"I({term})", text), expected, err_msg=term)
    assert_allclose(column("C(t, Poly)", text), column("C(t, Poly)", data))


def test_a_period_may_be_spelt_in_another_way(data):
    text = data.assign(t=MONTHS.strftime("%b %Y")[data["t"] - 1])
    assert_allclose(column("I(t >= '2002-01')", text), data["t"] >= 4)
    assert_allclose(column("t.isin(['2002-01', '2030-01'])", text), data["t"] == 4)
    assert_allclose(column("I(g >= 'b')", text), data["g"] != "a")
    with pytest.raises(pfm.FormulaError, match="not one of its periods"):
        column("I(t >= 'crisis')", text)


@pytest.mark.parametrize(
    "key", ["i", "'i'", "level=0", "level='i'", "['i']", "x.index.get_level_values(0)"]
)
def test_groupby_sees_the_entities(data, key):
    expected = data.groupby("i")["x"].transform("mean")
    assert_allclose(column(f"x.groupby({key}).transform('mean')", data), expected)


def test_groupby_sees_periods_columns_and_the_order_of_time(data):
    def demeaned(values):
        return values - values.groupby(level=0).transform("mean")

    def mean(*keys):
        return data.groupby(list(keys))["x"].transform("mean")

    assert_allclose(column("x.groupby(level=1).transform('mean')", data), mean("t"))
    assert_allclose(column("x.groupby(['g', 'i']).transform('mean')", data), mean("g", "i"))
    assert_allclose(column("i.map(x.groupby(i).mean())", data), mean("i"))
    assert_allclose(column("demeaned(x)", data, demeaned=demeaned), data["x"] - mean("i"))
    by_time = data.set_index(["t", "i"])
    assert_allclose(column("demeaned(x)", by_time, demeaned=demeaned), data["x"] - mean("t"))
    first = data["i"].map(data[data["t"] == 1].set_index("i")["x"])
    assert_allclose(column("x.groupby(i).transform('first')", data), first)


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64", object])
def test_long_codes_keep_their_digits(data, dtype):
    small = data["g"].map({"a": 1, "b": 2, "c": 3})
    data["code"] = (10**17 + small).astype(dtype)
    assert build("y ~ C(code)", data).terms[-1].name == "C(code)[T.100000000000000003]"
    for term in (
        "C(code)",
        "C(code % 10)",
        f"I(code == {10**17 + 3})",
        f"code.isin([{10**17 + 3}])",
    ):
        assert_allclose(column(term, data), small == 3, err_msg=term)
    assert_allclose(column("lag(C(code))", data), column("lag(g)", data))
    assert_allclose(column("log(code / x)", data), np.log(1e17 / data["x"]))
    with pytest.warns(pfm.DataWarning, match="may have merged"):
        build("y ~ C(code)", data.assign(code=1e17 + 100.0 * small))


def test_value_labels_count_as_their_codes_in_arithmetic(data):
    codes = data["g"].map({"a": 0, "b": 1, "c": 5})
    labelled = data.assign(k=attach_labels(codes, {0: "none", 1: "some", 5: "all"}))
    terms = ["I(k == 1)", "I(lag(k) >= 1)", "I(x * k)", "np.sqrt(k)", "diff(k)", "k.isin([0, 5])"]
    for term in [*terms, "k.between(1, 4)", "center(k)", "k.groupby(i).transform('mean')"]:
        assert_allclose(column(term, labelled), column(term, data.assign(k=codes)), err_msg=term)
    assert_allclose(column("I(k == 'some')", labelled), codes == 1)
    assert build("y ~ lag(k)", labelled).terms[-1].name == "lag(k)[T.all]"
    assert_allclose(build("k ~ x", labelled).y, build("k ~ x", data.assign(k=codes)).y)


@pytest.mark.parametrize(
    "clause",
    ["", "| i", "| mean_group()", "| i | factors(1)", "| i | quantile(0.37)", "| cce()"],
)
@pytest.mark.parametrize("terms", ["t + I(t**2) + I(t**3)", "t4 + t3 + t2 + t"])
def test_a_polynomial_in_the_year_is_the_polynomial_in_the_centred_year(clause, terms):
    data = pfm.simulate.factor_panel(12, 24, missing=0.05).rename_axis(["i", "t"]).reset_index()
    fits = []
    for origin in (1980, -12):
        t = data["t"] + float(origin)
        frame = data.assign(t=t, t2=t**2, t3=t**3, t4=t**4)
        balanced = clause.replace("cce()", "cce(balance=True)")
        fits.append(pfm.panel(f"y ~ x + {terms} {balanced}", frame, "i", "t").fit())
    far, near = fits
    assert list(far.params.index) == list(near.params.index)
    assert_allclose([far.params["x"], far.bse["x"]], [near.params["x"], near.bse["x"]], rtol=1e-4)
    assert_allclose(far.fittedvalues, near.fittedvalues, atol=1e-3)


def test_true_collinearity_among_powers_is_still_found(data):
    years = data.assign(t=data["t"] + 1980)
    for formula, frame, kept in [
        ("y ~ x + t + I(t**2) + I(t**3) | i", years[years["t"] < 1984], ["x", "t", "I(t ** 2)"]),
        ("y ~ x + t + I(t**2) + I(t**3) | i + t", years, ["x"]),
        ("y ~ x + z + total | i", years.assign(total=(data.x + data.z).astype("f4")), ["x", "z"]),
    ]:
        with pytest.warns(pfm.DataWarning, match="is dropped"):
            assert list(pfm.panel(formula, frame, "i", "t").fit().params.index) == kept
