"""A term's name may be spaced and spelt in any way, and output writes listed lags out."""

import numpy as np
import pytest

import panelformula as pfm
from panelformula.formula.term_names import TermNames

FORMULA = "log(sales) ~ lag(log(sales), [1, 2]) + log(price / cpi) | fe(entity)"
pytestmark = pytest.mark.filterwarnings("ignore::panelformula.InferenceWarning")


@pytest.fixture(scope="module")
def results():
    return pfm.panel(FORMULA, pfm.datasets.load("cigar")).fit()


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("lag(x, [1, 4])[1]", "lag(x, 4)"),
        ("lead(x, k=(2, 3))[0]", "lead(x, 2)"),
        ("diff(log(x), range(1, 5))[3]", "diff(log(x), 4)"),
        ("np.log(lag(x, np.arange(3)))[2]:g[T.b]", "np.log(lag(x, 2)):g[T.b]"),
        ("lag(x, [1, 2])[0]:lag(z, [3, 4])[1]", "lag(x, 1):lag(z, 4)"),
        ("lag(bs(x, df=3), [1, 2])[1]", None),
        ("lag(bs(x, df=3), 2)[1]", None),
        ("lag(lag(x, [1, 2]), [1, 3])[1]", None),
        ("lag(C(k))[1]", None),
        ("lag(x)", None),
    ],
)
def test_shown_names(name, shown):
    names = TermNames([name])
    assert names.shown[name] == (shown or name)
    assert names.find((shown or name).replace(" ", "")) == name


@pytest.mark.parametrize(
    "restriction",
    [
        "lag(log(sales), [1, 2])[0] + 2*log(price / cpi) = 1",
        "lag( log(sales),[1,2] ) [0]+2*log(price/cpi)=1",
        ["lag(log(sales),1) + 2 * log( price/cpi ) = 1"],
        "lag(log(sales)) + 2*log(price/cpi) = 1",
    ],
)
def test_restrictions_take_any_spelling(results, restriction):
    expected = results.t_test(([[1, 0, 2]], [1]))
    assert results.t_test(restriction).tvalue == pytest.approx(expected.tvalue)
    assert results.f_test(restriction).fvalue == pytest.approx(expected.tvalue.item() ** 2)


def test_restrictions_as_a_dict(results):
    test = results.t_test({" log(price/cpi) ": -1})
    assert test.tvalue == pytest.approx(results.t_test(([[0, 0, 1]], [-1])).tvalue)


def test_a_name_within_a_name_is_not_confused():
    names = TermNames(["x", "x2", "x:z", "log(x)", "g[T.a b]", "g[T.ab]", "Q('a b')"])
    text = names.numbered('x2 + x : z - log( x ) + x + g[T.a b] + g[T.ab] + Q("a b")')
    assert names.restored(text) == "x2 + x:z - log(x) + x + g[T.a b] + g[T.ab] + Q('a b')"
    with pytest.raises(pfm.PanelError, match="must be one of"):
        names.find("g[T. ab]")


def test_output_writes_the_lags_out_and_the_keys_stay(results, cigar):
    assert results.params.index[1] == results.tidy()["term"][1] == "lag(log(sales), [1, 2])[1]"
    assert results.summary().tables[1].index[1] == "lag(log(sales), 2)"
    assert "lag(log(sales), 2)" in results.for_maketables().__maketables_coef_table__.index

    longest = 2  # noqa: F841  (the formula reads it)
    counted = pfm.panel("sales ~ lag(price, range(1, longest + 1))", cigar).fit()
    assert list(counted.summary().tables[1].index[1:]) == ["lag(price, 1)", "lag(price, 2)"]
    assert counted.t_test("lag(price,2)").effect == pytest.approx(counted.params.iloc[2])


def test_a_term_has_one_row_in_a_comparison(results, cigar):
    other = pfm.panel("log(sales) ~ lag(log(sales)) + log(price/cpi) | state", cigar).fit()
    labels = {"log(price/cpi)": "Price", "lag(log(sales),[1,2])[1]": "Second", "log( sales )": "Q"}
    table = pfm.compare([results, other], labels=labels).to_frame()
    assert list(table.index[1:7:2]) == ["lag(log(sales), 1)", "Second", "Price"]
    assert table.loc["lag(log(sales), 1)"].all()
    assert list(table.loc["Response"]) == ["Q", "Q"]


def test_several_quantiles(cigar):
    fit = pfm.panel("sales ~ lag(price, [1, 2]) | quantile(0.27, 0.63)", cigar).fit()
    assert "lag(price, 2)[0.63]" in fit.summary().tables[1].index
    gap = np.diff(fit.params.iloc[2])
    assert fit.t_test("lag(price,2)[0.63] - lag(price,[1,2])[1][0.27]").effect == pytest.approx(gap)
    equal = fit.test_equal_slopes("lag(price,2)")
    assert equal.statistic == pytest.approx(
        fit.f_test("lag(price, 2)[0.63] = lag(price, 2)[0.27]").fvalue
    )
