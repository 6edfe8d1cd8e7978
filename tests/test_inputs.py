"""Data as users hold it: each form gives the clean data's fit, or an error that names the cause."""

import decimal
import functools
import os
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

import panelformula as pfm

N, T = 12, 32
FAMILIES = [
    "fe(entity, time)",
    "cce() | mean_group()",
    "factors(1)",
    "fe(entity) | quantile(0.3)",
    "factors(1) | quantile(0.5)",
    "nonstationary()",
    "long_memory()",
    "portfolio(risk_aversion=5)",
]
every_family = pytest.mark.parametrize("clauses", FAMILIES)
# So small a panel draws warnings about inference, which are not the subject here.
pytestmark = pytest.mark.filterwarnings(
    "ignore::panelformula.InferenceWarning", "ignore::panelformula.ConvergenceWarning"
)


def clean():
    """A panel whose numbers are exact in float32, and whose response can pass for a return."""
    rng = np.random.default_rng(0)
    x = np.round(4 * rng.normal(size=(N, T)).cumsum(axis=1)).clip(-100, 100)
    shocks = np.outer(rng.normal(1, 0.5, N), rng.normal(size=T))
    y = np.round(x + 40 * shocks + 40 * rng.normal(size=(N, T))) / 1024
    return pd.DataFrame(
        {"i": np.repeat(range(N), T), "t": np.tile(range(T), N), "y": y.ravel(), "x": x.ravel()}
    )


@pytest.fixture
def data():
    return clean()


def fit(formula, data, **options):
    return pfm.panel(formula, data, "i", "t", **options).fit()


@functools.cache
def reference(clauses):
    return fit(f"y ~ lag(x) | {clauses}", clean())


def assert_same(results, expected):
    assert (results.nobs, results.n_entities) == (expected.nobs, expected.n_entities)
    np.testing.assert_allclose(results.params, expected.params, rtol=1e-5)
    np.testing.assert_allclose(results.bse, expected.bse, rtol=1e-4)


def assert_clean(data, clauses="fe(entity, time)", term="lag(x)"):
    results = fit(f"y ~ {term} | {clauses}", data)
    assert_same(results, reference(clauses))
    return results


def summary_text(results):
    return " ".join(str(results.summary()).split())


@every_family
def test_every_family_takes_an_awkward_frame(data, clauses):
    months = pd.period_range("1999-11", periods=T, freq="M").strftime("%b %Y")
    awkward = pd.DataFrame(
        {
            "i": pd.Categorical.from_codes(data["i"], [f"unit {99 - k}" for k in range(N + 3)]),
            "t": months[data["t"]],
            "y": data["y"].astype("float32[pyarrow]"),
            "x": data["x"].astype("Int8"),
        }
    ).sample(frac=1, random_state=0)
    before = awkward.copy()
    assert "step 1 month" in summary_text(assert_clean(awkward, clauses))
    pd.testing.assert_frame_equal(awkward, before)


@pytest.mark.parametrize("is_absent", [True, False])
def test_lags_stop_at_a_gap(is_absent):
    frame = pd.DataFrame({"i": np.repeat([1, 2], 4), "t": [1, 2, 3, 4] * 2})
    frame["x"] = [1, 2, np.nan, 8, 3, 7, np.nan, 5]
    frame["y"] = [9, 3, np.nan, 9, 9, 11, np.nan, 9]
    frame = frame.dropna() if is_absent else frame
    for term, slope in [("lag(x)", 36 / 10), ("diff(x)", 47 / 17)]:
        results = fit(f"y ~ 0 + {term}", frame)
        assert results.resid.index.tolist() == [(1, 2), (2, 2)]
        assert results.params.iloc[0] == pytest.approx(slope)


def test_hac_weights_use_time_distance(data):
    data = data[data["t"] % 3 != 2]
    model = pfm.panel("y ~ 0 + x", data, "i", "t")
    results = model.fit(cov_type="driscoll-kraay", bandwidth=2, small_sample=False)
    scores = (data["x"] * results.resid.to_numpy()).groupby(data["t"]).sum()
    weights = (1 - np.abs(np.subtract.outer(*[scores.index.to_numpy()] * 2)) / 3).clip(0)
    expected = np.sqrt(scores @ weights @ scores) / (data["x"] ** 2).sum()
    assert results.bse["x"] == pytest.approx(expected)


MONTHS = pd.period_range("1999-11", periods=T, freq="M")
QUARTERS = pd.period_range("1999Q3", periods=T, freq="Q")


@pytest.mark.parametrize(
    ("labels", "step"),
    [
        (range(1860, 2020, 5), "5"),
        (2019.75 + np.arange(T) / 4, "1 quarter"),
        (MONTHS.year * 100 + MONTHS.month, "1 month"),
        (QUARTERS.year * 10 + QUARTERS.quarter, "1 quarter"),
        (QUARTERS, "1 quarter"),
        (MONTHS.to_timestamp() + pd.to_timedelta(np.arange(T) * 7 % 27, unit="D"), "1 month"),
        (QUARTERS.to_timestamp().tz_localize("Pacific/Auckland"), "1 quarter"),
        (pd.bdate_range("2021-03-22", periods=T + 1).drop("2021-04-02"), "1 trading day"),
        (pd.array(MONTHS.to_timestamp().date, dtype="date32[pyarrow]"), "1 month"),
        (QUARTERS.astype(str), "1 quarter"),
        ([f"{month.year}m{month.month}" for month in MONTHS], "1 month"),
        (MONTHS.astype(str), "1 month"),
        (MONTHS.strftime("%b %Y"), "1 month"),
        (MONTHS.strftime("%d/%m/%Y"), "1 month"),
    ],
)
def test_time_labels(data, labels, step):
    data = data.assign(t=pd.Index(labels)[data["t"]]).sample(frac=1, random_state=0)
    results = assert_clean(data)
    assert f"step {step})" in summary_text(results)
    assert data.join(results.resid, on=["i", "t"])["resid"].count() == results.nobs


def test_freq_overrides_and_ambiguous_order_is_refused(data):
    assert_same(fit("y ~ lag(x, 2)", data.assign(t=2 * data["t"]), freq=1), fit("y ~ lag(x)", data))
    labels = np.array([f"{1 + k % 6:02}/{1 + k // 6:02}/2001" for k in range(T)])
    with pytest.raises(pfm.DataError, match="'t' is ambiguous: '02/01/2001'"):
        fit("y ~ x", data.assign(t=labels[data["t"]]))


@pytest.mark.parametrize(
    "relabel",
    [
        lambda i: "firm " + i.astype(str),
        lambda i: pd.Categorical(i, categories=range(N + 5, -1, -1)),
        lambda i: i / 8,
        lambda i: 2**62 + i,
        lambda i: -(10**9) * i,
        lambda i: (20 * i - 120).astype("int8"),
        lambda i: i.astype("Int64"),
        lambda i: i.map(lambda k: k if k % 2 else f"u{k}"),
        lambda i: i.map(lambda k: (k % 2, k)),
    ],
)
def test_entity_labels(data, relabel):
    assert_clean(data.assign(i=relabel(data["i"])))


def test_unused_index_levels_are_not_counted(data):
    results = pfm.panel("y ~ x | fe(entity)", data.set_index(["i", "t"]).iloc[2 * T :]).fit()
    assert results.n_entities == N - 2
    assert_same(results, fit("y ~ x | fe(entity)", data[2 * T :]))


def test_entities_that_look_alike_are_mentioned(data):
    names = np.array(["Peru", "peru ", *"abcdefghij"])
    with pytest.warns(pfm.DataWarning, match="'Peru' and 'peru '"):
        assert_clean(data.assign(i=names[data["i"]]))


def test_missing_and_repeated_keys(data):
    for key in ("i", "t"):
        with pytest.raises(pfm.DataError, match=f"'{key}' is missing in 2 row.*first in row 5"):
            fit("y ~ x", data.assign(**{key: data[key].mask(data.index.isin([5, 40]))}))
    with pytest.raises(pfm.DataError, match=r"2 row.* repeat.*first i = 1, t = 8"):
        fit("y ~ x", pd.concat([data, data.loc[[40, 50]]]))


@pytest.mark.parametrize(
    "dtype", ["Int8", "Float32", "int8[pyarrow]", "double[pyarrow]", "float32", object, "Sparse"]
)
def test_number_types_with_a_missing_value(data, dtype):
    data.loc[7, "x"] = np.nan
    formula = "y ~ I(x**2) + lag(x) + C(x > 0) | fe(entity)"
    assert_same(fit(formula, data.astype({"x": dtype})), fit(formula, data))


def test_small_integers_and_decimals(data):
    for column in (data["x"].astype("int8"), data["x"].map(decimal.Decimal)):
        assert_same(fit("y ~ I(x**3)", data.assign(x=column)), fit("y ~ I(x**3)", data))


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object])
def test_truth_values_are_zero_and_one(data, dtype):
    flags = (data[["y", "x"]] > 0).astype(dtype)
    results = fit("y ~ x", data.assign(**flags))
    shares = (data["y"] > 0).groupby(data["x"] > 0).mean()
    assert results.params.to_dict() == pytest.approx(
        {"Intercept": shares[False], "x": shares[True] - shares[False]}
    )


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category"])
def test_text_types_with_a_missing_value(data, dtype):
    data["g"] = pd.Series(["a", "b", None, "c"] * (N * T // 4), dtype=dtype)
    results = fit("y ~ 0 + g", data)
    np.testing.assert_allclose(results.params, data.groupby("g", observed=True)["y"].mean())
    assert results.nobs == N * T * 3 // 4


def test_polars(data):
    frame = pl.DataFrame(data.to_dict("list")).with_columns(
        pl.col("i").cast(pl.String).cast(pl.Categorical),
        pl.date(2000 + pl.col("t"), 12, 31).alias("t"),
        pl.col("x").cast(pl.Int8),
    )
    assert_clean(frame)
    assert_clean(frame.lazy())


@pytest.mark.parametrize("text", ["1,5", "..", "n/a", "$3", "see note"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ log(x)", "y ~ lag(x)", "y ~ center(x)", "x ~ y"])
def test_numbers_held_as_text_are_refused(data, formula, text):
    data["x"] = data["x"].astype(str).mask(data.index == 9, text)
    with pytest.raises(pfm.DataError, match="numbers as text") as caught:
        fit(formula, data)
    assert repr(text) in str(caught.value)
    assert "x" in str(caught.value).split()[0]


@pytest.mark.parametrize("labels", [MONTHS, MONTHS.to_timestamp(), MONTHS.strftime("%b %Y")])
def test_dates_are_no_regressor_unless_asked(data, labels):
    data["when"] = labels[data["t"]]
    with pytest.raises(pfm.DataError, match=r"'when' holds dates.*1999"):
        fit("y ~ x + when", data)
    expected = fit("y ~ x | fe(time)", data).params["x"]
    assert fit("y ~ x + C(when)", data).params["x"] == pytest.approx(expected)


@pytest.mark.parametrize("term", ["log(abs(x))", "center(log(abs(x)))", "I(1 / x)"])
def test_infinities_are_named_and_counted(data, term):
    zeros = data[data["x"] == 0]
    first = f"first i = {zeros['i'].iloc[0]}, t = {zeros['t'].iloc[0]}"
    with pytest.raises(pfm.DataError) as caught:
        fit(f"y ~ {term}", data)
    assert f"{term} is infinite in {len(zeros)} row(s), {first}" in str(caught.value)


def test_centring_loses_only_the_missing_row(data):
    data.loc[7, "x"] = np.nan
    data["centred"] = data["x"] - data["x"].mean()
    data["scaled"] = data["centred"] / data["x"].std(ddof=0)
    assert fit("y ~ center(x)", data).nobs == N * T - 1
    assert_same(fit("y ~ center(x)", data), fit("y ~ centred", data))
    assert_same(fit("y ~ standardize(x)", data), fit("y ~ scaled", data))


@pytest.mark.parametrize(
    "name", ["C", "Q", "I", "lag", "log", "np", "time", "entity", "trend", "año", "an\u0303o", "µ"]
)
def test_column_names(data, name):
    renamed = data.rename(columns={"x": name})
    assert_clean(renamed, term=f"lag({name})")
    assert_clean(renamed, term=f"I(np.log(exp(lag(Q('{name}')))))")


def test_column_names_with_signs_are_never_evaluated(data):
    for name in ["GDP per head (%)", "a | b ~ c", "1 / 0", "x\xa0y"]:
        assert_clean(data.rename(columns={"x": name}), term=f'lag(Q("{name}"))')


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (1e6, 1e-3), (0, 1e9)])
@pytest.mark.parametrize("clauses", [FAMILIES[0], FAMILIES[3], "fe(entity) | factors(1)", "cce()"])
def test_absorbed_and_collinear_regressors(data, clauses, shift, scale):
    data["x"] = shift + scale * data["x"]
    data["size"] = shift + scale * np.sqrt(data["i"])
    data["twin"] = 3 * data["x"] + 1
    with pytest.warns(pfm.DataWarning) as caught:
        results = fit(f"y ~ x + size + twin | {clauses}", data)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "size is dropped" in messages
    assert "twin is dropped" in messages
    expected = fit(f"y ~ x | {clauses}", clean()).params["x"] / scale
    assert results.params.to_dict() == pytest.approx({"x": expected}, rel=1e-4)


@pytest.mark.filterwarnings("ignore::panelformula.DataWarning")
@pytest.mark.parametrize("clauses", ["mean_group()", "cce()", "factors(1)", "nonstationary()"])
def test_a_thin_unit_is_left_out_and_counted(data, clauses):
    thin = data[(data["i"] > 0) | (data["t"] == 0)]
    results = fit(f"y ~ x | {clauses}", thin)
    assert (results.n_entities, results.nobs) == (N - 1, (N - 1) * T)
    assert "Rows dropped: 1 in " in summary_text(results)


def test_fixed_effects_count_singletons_but_learn_nothing_from_them(data):
    results = fit("y ~ x | fe(entity)", data[T - 1 :])
    assert results.nobs == (N - 1) * T + 1
    assert results.params["x"] == pytest.approx(fit("y ~ x | fe(entity)", data[T:]).params["x"])
    assert "singleton" in summary_text(results).lower()


@pytest.mark.filterwarnings("ignore::panelformula.DataWarning")
def test_a_unit_with_constant_residuals_is_left_out_of_the_dependence_test(data):
    flat = data.assign(y=data["y"].where(data["i"] > 0, 1.0))
    outcome = fit("y ~ 1 | fe(entity)", flat).test_cross_dependence("cd")
    expected = fit("y ~ 1 | fe(entity)", data[T:]).test_cross_dependence("cd")
    assert outcome.statistic == pytest.approx(expected.statistic)
    assert outcome.details["units_left_out"] == 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | factors(12)", "limit is 11"),
        ("y ~ x | factors(12) | quantile(0.5)", "limit is 11"),
        ("y ~ x | quantile(1)", r"\(0, 1\)"),
        ("y ~ x | factors(1) | quantile(0.5, 50)", r"\(0, 1\)"),
        (f"y ~ lag(x, {T})", "sample is empty"),
    ],
)
def test_impossible_requests_name_the_limit(data, formula, message):
    with pytest.raises(pfm.PanelError, match=message):
        fit(formula, data)


def test_gaps_are_shown_and_balance_removes_them(data):
    gapped = data.drop(3 * T + 10)
    with pytest.raises(pfm.DataError, match=r"3 between 9 and 11.*pfm\.balance"):
        fit("y ~ x | long_memory()", gapped)
    with pytest.warns(pfm.DataWarning, match=r"Dropped 31 of 383 rows: 1 entities \(3\)"):
        block = pfm.balance(gapped, "i", "t")
    pd.testing.assert_frame_equal(block, data[data["i"] != 3])
    assert fit("y ~ x | long_memory()", block).n_entities == N - 1


@every_family
def test_predict_returns_the_fit_in_input_order(data, clauses):
    results = reference(clauses)
    rows = data[data["t"].between(3, T - 3)].sample(20, random_state=0)
    expected = results.predict().loc[list(zip(rows["i"], rows["t"], strict=True))]
    predicted = results.predict(rows)
    assert predicted.index.equals(rows.index)
    np.testing.assert_allclose(predicted, expected, rtol=1e-6)


def test_predict_for_what_the_fit_has_not_seen(data):
    data["g"] = np.where(data["x"] % 2 == 0, "even", "odd")
    rows = pd.DataFrame(
        {"i": [99, 0, 0, 1], "t": [0, T, 1, 2], "x": 2.0, "g": ["odd", "odd", "new", "odd"]},
        index=list("wxyz"),
    )
    results = fit("y ~ x + g | fe(entity, time)", data)
    with pytest.warns(pfm.DataWarning, match="2 prediction.*no effect|1 prediction.*is new"):
        predicted = results.predict(rows)
    slopes = results.params @ [2, 1]
    value = slopes + results.entity_effects[1] + results.time_effects[2]
    np.testing.assert_allclose(predicted[list("wxyz")], [np.nan, np.nan, np.nan, value])
    assert len(results.predict(rows[:0])) == 0


def test_a_forecast_reads_its_lag_from_the_fit(data):
    results = fit("y ~ lag(y) | fe(entity, trend)", data)
    expected = results.params.iloc[0] * data["y"][T - 1]
    expected += results.entity_effects[0] + T * results.unit_trends[0]
    assert results.predict(pd.DataFrame({"i": [0], "t": [T]}))[0] == pytest.approx(expected)


RELOAD = """
import pickle, sys
fits, rows = pickle.load(sys.stdin.buffer)
found = [(str(fit.summary()), fit.predict(rows).tolist()) for fit in fits]
pickle.dump((found, fits[0].test_cross_dependence().statistic), sys.stdout.buffer)
"""


def test_results_load_in_a_new_process_without_the_callers_other_variables(data):
    def halved(values):
        return values / 2

    unrelated = "not for the pickle"
    data["notes"] = data.attrs["note"] = unrelated
    fits = [pfm.panel("y ~ center(halved(x)) + C(t % 2) | fe(entity)", data, "i", "t").fit()]
    assert unrelated.encode() not in pickle.dumps(fits)
    fits += map(reference, FAMILIES)
    rows = clean().query("t == 5")
    output = subprocess.run(
        [sys.executable, "-c", RELOAD],
        input=pickle.dumps((fits, rows)),
        stdout=subprocess.PIPE,
        check=True,
        env={**os.environ, "PYTHONPATH": os.path.dirname(pfm.__path__[0])},
    )
    found, statistic = pickle.loads(output.stdout)
    assert statistic == pytest.approx(fits[0].test_cross_dependence().statistic)
    for results, (summary, predicted) in zip(fits, found, strict=True):
        assert summary == str(results.summary())
        np.testing.assert_allclose(predicted, results.predict(rows))


@pytest.mark.parametrize("clauses", [FAMILIES[k] for k in (2, 3, 4, 6, 7)])
def test_an_iteration_limit_is_reported(data, clauses):
    with pytest.warns(pfm.ConvergenceWarning):
        results = pfm.panel(f"y ~ x | {clauses}", data, "i", "t").fit(max_iter=1)
    assert not results.converged
    assert "Converged: NO" in summary_text(results)


@every_family
def test_names_are_plain_text_in_html_and_latex(data, clauses):
    name = "=<script>a&b_c%$"
    data = data.rename(columns={"x": name, "i": "\\input"})
    summary = pfm.panel(f'y ~ Q("{name}") | {clauses}', data, "\\input", "t").fit().summary()
    html, latex = summary.as_html(), summary.as_latex()
    assert "<script>" not in html
    assert "&lt;script&gt;a&amp;b_c" in html
    assert r"a\&b\_c\%\$" in latex
    assert r"\input" not in latex


def test_a_messy_text_file(data, tmp_path):
    data["i"] = np.array(["NA", *"abcdefghijk"])[data["i"]]
    data.loc[data["t"] == T - 1, "x"] = np.nan  # which the lag never reads
    table = data.rename(columns={"x": " x "}).to_csv(sep=";", decimal=",", na_rep="..", index=False)
    (path := tmp_path / "data.csv").write_bytes(f"Returns, by país\n\n{table}\n".encode("utf-16"))
    pd.testing.assert_frame_equal(pfm.read_data(path), data)
    assert_clean(str(path))


@pytest.mark.parametrize(("periods", "code"), [(QUARTERS, "tq"), (MONTHS, "tm")])
def test_stata_excel_and_parquet(data, tmp_path, periods, code):
    data["t"] = periods.to_timestamp()[data["t"]]
    data.to_stata(tmp_path / "d.dta", write_index=False, convert_dates={"t": code})
    data.to_excel(tmp_path / "d.xlsx", index=False)
    data.to_parquet(tmp_path / "d.parquet")
    for path in tmp_path.iterdir():
        pd.testing.assert_frame_equal(pfm.read_data(path), data, check_dtype=False)
        assert_clean(path)


@pytest.mark.parametrize("heading", ["{0}", "{0} [YR{0}]"])
def test_a_world_bank_export(data, tmp_path, heading):
    years = ",".join(heading.format(year) for year in range(1980, 1981 + T))
    lines = [
        '"Data Source","World Development Indicators",',
        "",
        '"Last Updated Date","2020-01-01",',
    ]
    lines += ["", f"Country Name,i,Indicator Name,Indicator Code,{years},"]
    for entity, rows in data.groupby("i"):
        for code in ("y", "x"):
            values = ",".join(map(str, rows[code]))
            lines.append(f'"Land, {entity}",C{entity},"All of {code}",{code},{values},..,')
    (path := tmp_path / "wdi.csv").write_text("\n".join([*lines, "", "Data from database: WDI"]))
    long = pfm.wide_to_panel(path, "i", "Indicator Code", time="t")
    assert set(long.columns) == {"i", "t", "y", "x", "Country Name"}
    assert_clean(long)


@pytest.mark.parametrize(
    ("formula", "time", "message"),
    [
        ("y ~ x" + " + x" * 5000, "t", "limit is 20,000"),
        ("y ~ " + "log(" * 31 + "x" + ")" * 31, "t", "limit of 30"),
        ("y ~ I(x" + " + x" * 2000 + ")", "t", "limit of 100 operations"),
        ("y ~ " + " * ".join(f"lag(x, {k})" for k in range(40)), "t", "limit of 300 terms"),
        ("y ~ lag(x, range(10**9))", "t", "at most 100"),
        ("y ~ lag(lag(x, range(99)), range(99))", "t", "limit of 100 columns"),
        ("y ~ bs(x, df=10**6)", "t", "100 columns"),
        ("y ~ C(row)", "t", "6,000 columns.*1,000 columns"),
        ("y ~ C(row % 50):C(row % 51)", "t", "2,550 columns"),
        ("y ~ x", "text", "21,000 labels of text.*limit of 20,000"),
    ],
    ids=lambda value: value[:20],
)
def test_limits_refuse_before_allocating(formula, time, message):
    rows = np.arange(21_000 if time == "text" else 6000)
    data = pd.DataFrame({"i": rows, "t": rows % 2, "row": rows, "x": rows / 7, "y": rows % 5})
    data["text"] = rows.astype(str)
    tracemalloc.start()
    try:
        with pytest.raises(pfm.PanelError, match=message):
            pfm.panel(formula, data, "i", time)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()
