"""Each horizon is the regression that a user would type, or would build with dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import panelformula as pfm

LAGS = "lag(x, 1) + lag(x, 2) + lag(y, 1) + lag(y, 2)"


def fit(formula, data, **options):
    return pfm.panel(formula, data, "entity", "time", **options).fit()


def by_hand(data, form, h):
    """Build one horizon's rows with pandas, on the complete grid."""
    wide = data.pivot(index="time", columns="entity").reindex(range(1, 45))
    y, x = wide["y"], wide["x"]
    own = y.diff() if form == "change" else y
    response = {
        "level": y.shift(-h),
        "change": y.shift(-h) - y.shift(1),
        "sum": sum(y.shift(-j) for j in range(h + 1)),
    }[form]
    columns = {"Y": response, "x": x, "size": wide["size"]}
    columns |= {f"{name}{k}": v.shift(k) for name, v in {"x": x, "y": own}.items() for k in (1, 2)}
    return pd.DataFrame({name: v.unstack() for name, v in columns.items()}).dropna().reset_index()


@pytest.mark.parametrize("form", ["level", "change", "sum"])
def test_estimates_match_dummy_regressions_on_the_whole_and_its_halves(ragged, form):
    formula = f'y ~ x | fe(entity, time) | horizons([0, 3], form="{form}")'
    results = fit(formula, ragged, weights="size", subset="time > 4")

    def slope(rows):
        terms = "Y ~ x + x1 + x2 + y1 + y2 + C(entity) + C(time)"
        return smf.wls(terms, rows, weights=rows["size"]).fit().params["x"]

    for h in results:
        rows = by_hand(ragged, form, h).query("time > 4")
        early = rows["time"] <= rows.groupby("entity")["time"].transform("median")
        whole, halves = slope(rows), slope(rows[early]) + slope(rows[~early])
        assert results.nobs[h] == len(rows)
        assert_allclose(results.uncorrected.params.loc["x", h], whole)
        assert_allclose(results.impulse_response().loc[h, "estimate"], 2 * whole - halves / 2)


@pytest.mark.parametrize(
    "clauses",
    [
        "fe(entity, region^time)",
        "fe(entity, trend)",
        "cce(lags=0)",
        "fe(entity) | factors(1)",
        "fe(entity, time) | mean_group()",
        "fe(entity) | quantile(0.27, 0.63)",
        "cce(lags=0) | quantile(0.37)",
    ],
)
def test_each_clause_gives_the_regression_typed_by_hand(ragged, clauses):
    formula = f"y ~ x | {clauses.replace('lags=0', '')} | horizons([2])"
    results, typed = fit(formula, ragged), fit(f"lead(y, 2) ~ x + {LAGS} | {clauses}", ragged)
    assert_allclose(results.uncorrected[2].params, typed.params)
    if "cce" not in clauses:
        assert_allclose(results[2].params, typed.bias_corrected("jackknife").params)
    assert results.impulse_response().notna().all(axis=None)


@pytest.mark.parametrize("clauses", ["fe(entity, time)", "cce(lags=0)"])
def test_an_instrumented_shock_gets_the_lags_of_its_instrument(ragged, clauses):
    results = fit(f"y ~ [x ~ z] | {clauses} | horizons([2], lags=1)", ragged)
    typed = fit(f"lead(y, 2) ~ [x ~ z] + lag(x) + lag(z) + lag(y) | {clauses}", ragged)
    assert_allclose(results.uncorrected[2].params, typed.params)
    assert_allclose(results[2].first_stage.params, typed.first_stage.params)
    with pytest.warns(pfm.DataWarning, match="write it first"):
        fit("y ~ size | entity | x ~ z | horizons(0)", ragged)


def test_with_many_averages_the_halves_overlap():
    data = pfm.simulate.factor_panel(12, 28).reset_index()
    results = fit("y ~ x | cce() | horizons([2])", data)
    terms = f"lead(y, 2) ~ x + {LAGS} | cce(lags=0)"
    # Of the 24 dates from 3 to 26, each part takes 20, and so has 6/5 of the bias.
    parts = [fit(terms, data, subset=rule).params["x"] for rule in ("time <= 22", "time >= 7")]
    whole = fit(terms, data).params["x"]
    assert "overlap" in results.correction
    assert_allclose(results[2].params["x"], whole + 5 * (whole - np.mean(parts)))


def test_listed_averages_follow_the_horizon_and_the_added_lags(ragged):
    results = fit('y ~ x | cce(averages=["y", "x", "z"]) | horizons([2], lags=1)', ragged)
    listed = '["lead(y, 2)", "x", "z", "lag(x)", "lag(y)"]'
    typed = fit(f"lead(y, 2) ~ x + lag(x) + lag(y) | cce(averages={listed}, lags=0)", ragged)
    assert_allclose(results.uncorrected[2].params, typed.params)


@settings(max_examples=3)
@given(seed=st.integers(0, 99), lags=st.integers(0, 2))
def test_the_sum_of_growth_is_the_change_in_the_level(seed, lags):
    data = pfm.simulate.factor_panel(8, 24, seed=seed).reset_index()
    summed, changed = (
        fit(f'{y} ~ x | entity | horizons(2, form="{form}", lags={lags})', data, subset="time > 1")
        for y, form in [("diff(y)", "sum"), ("y", "change")]
    )
    assert_allclose(summed.impulse_response(), changed.impulse_response())


@pytest.mark.parametrize(
    ("terms", "form", "added"),
    [
        ("x + lag(y, [1, 2, 3]) + lag(x)", "level", ["lag(x, 2)"]),
        ("x + lag(y) + lag(y, 2)", "change", ["lag(x, 1)", "lag(x, 2)", "lag(diff(y), 2)"]),
        (
            "x * z + lag(y, [1, 2])",
            "level",
            ["lag(x, 1)", "lag(x, 2)", "lag(x, 1):z", "lag(x, 2):z"],
        ),
    ],
)
def test_only_the_missing_lags_are_added(ragged, terms, form, added):
    written = pfm.panel(f"y ~ {terms}", ragged).exog_names
    model = pfm.panel(f'y ~ {terms} | horizons(0, form="{form}")', ragged)
    assert model.exog_names == written + added


def test_everything_can_be_turned_off(ragged):
    model = pfm.panel("y ~ x | entity | horizons(1, lags=0, jackknife=False)", ragged)
    results, typed = model.fit(cluster="entity"), pfm.panel("lead(y) ~ x | entity", ragged)
    assert results.uncorrected is None
    assert_allclose(results[1].conf_int(), typed.fit(cluster="entity").conf_int())
    default = fit("y ~ x | entity | horizons(1, lags=0)", ragged)
    assert_allclose(model.fit().bias_corrected().impulse_response(), default.impulse_response())


def test_a_common_sample_has_the_rows_of_every_horizon(ragged):
    own, common = (
        fit(f"y ~ x | entity | horizons(2, common_sample={flag})", ragged) for flag in (False, True)
    )
    shared = own.predict().dropna().index
    assert own.nobs.min() > len(shared)
    assert all(common[h].resid.index.equals(shared) for h in common)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("common | fe(entity, time)", r"time effects absorb it.*common:exposure"),
        ("common | fe(entity, time) | quantile(0.5)", "time effects absorb it"),
        ("common | cce()", "averages absorb it"),
        ("common | fe(entity) | factors(1)", "factors absorb it"),
        ("common:exposure | cce()", r"Use \| fe\(entity, time\)"),
        ("common:region | fe(entity, region^time)", "absorbed by the effects"),
        ("exposure + x | fe(entity)", "does not change over time"),
        ("1 | fe(entity)", "Write the shock first"),
        ("[x ~ z] | factors(1)", "No estimator combines horizons"),
        ("x | mean_group(augmented=True)", "overlapping errors"),
        ("x | nonstationary()", "No estimator combines horizons"),
        ("x + I(1 * (time > 30)) | fe(entity)", "At horizon 0.*jackknife=False"),
    ],
)
def test_what_has_no_response_is_refused_with_a_remedy(ragged, formula, message):
    with pytest.raises(pfm.PanelError, match=message):
        fit(f"y ~ {formula} | horizons(1)", ragged)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-1", "whole number"),
        ("[1, 2.5]", "whole number"),
        ("1000000000", "leave none of the 43 periods"),
        ('2, form="cumulative"', "'level', 'change', 'sum'"),
        ("2, lags=True", "lags must be"),
        ("2, jackknife=1", "True or False"),
    ],
)
def test_bad_options_are_named(ragged, arguments, message):
    with pytest.raises(pfm.PanelError, match=message):
        pfm.panel(f"y ~ x | horizons({arguments})", ragged)
