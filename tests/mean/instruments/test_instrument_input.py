"""How instruments are written, and what bad input and weak instruments are told."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm


def fit(formula, data, **options):
    return pfm.panel(formula, data, "state", "year").fit(**options)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ inc | state | p ~ pm + adults",
        "y ~ inc | p~pm+adults | fe(entity)",
        "y ~ inc | state | (p ~ pm + adults)",
        "y~[p~adults+pm]+inc|state",
        "y ~ 1 + inc + [p ~ inc + pm + adults] + EntityEffects",
        "y ~ inc + [p ~ pm + np.where(~(adults > 0), adults, 0)] - 1 | state",
    ],
)
def test_spellings_of_one_model_agree(demand, formula):
    expected = fit("y ~ inc + [p ~ pm + adults] | fe(entity)", demand).params
    assert_allclose(fit(formula, demand).params[expected.index], expected)


def test_categories_are_coded_in_each_stage(demand):
    data = demand.assign(dear=pd.qcut(demand["p"], 2, ["no", "yes"]), near=pd.qcut(demand["pm"], 3))
    results = fit("y ~ 0 + [dear ~ near]", data)
    assert list(results.params.index) == ["dear[no]", "dear[yes]"]
    assert len(results.first_stage.params) == 3
    assert_allclose(np.diff(results.params), fit("y ~ [dear ~ near]", data).params.iloc[1])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ p + [p ~ pm]", "both exogenous, outside the bracket, and endogenous"),
        ("y ~ inc + p | state | p ~ pm", "both exogenous"),
        ("y ~ [p ~ p + pm]", "cannot be its own instrument"),
        ("y ~ [p ~ y]", "y is on both sides"),
        ("y ~ [p ~ pm] + [inc ~ adults]", "one bracket"),
        ("y ~ inc:[p ~ pm]", "Products go inside"),
        ("y ~ inc [p ~ pm]", "added to the other terms"),
        ("y ~ [p ~ ]", "needs endogenous regressors"),
        ("y ~ [1 ~ pm]", "needs endogenous regressors"),
        ("y ~ [p ~ pm - 1]", "intercept is removed outside"),
        ("y ~ [p ~ pmm]", "Did you mean 'pm'"),
        ("y ~ inc + (p = pm L.pm)", r"write: y ~ inc \+ \[p ~ pm \+ lag\(pm\)\]"),
        ("y ~ inc + (p ~ pm)", r"write: y ~ inc \+ \[p ~ pm\]"),
        ("y ~ [p ~ pm] | state | quantile(0.5)", r"works is 'y ~ \[p ~ pm\] \| state'"),
        ("y ~ [p ~ pm] | long_memory()", r"combines long_memory\(\) with instruments:"),
        ("y ~ 1 | p ~ pm | nonstationary()", "with instruments"),
        ("y ~ [p ~ pm] | treatment(region)", "with instruments"),
        ("y ~ p | factors(1, method=iv) | cce()", "either averages or factors"),
        ("y ~ [p ~ pm] | factors(1, method=robust)", "With instruments, method"),
    ],
)
def test_a_formula_without_an_estimator_is_refused(demand, formula, message):
    with pytest.raises(pfm.FormulaError, match=message):
        fit(formula, demand)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [p + inc ~ pm]", r"too few instruments: 2 endogenous .* has 1 \(pm\)"),
        ("y ~ inc + [p ~ inc]", "too few instruments.*not regressors themselves"),
        ("y ~ [p ~ cpi] | state + year", "cpi is dropped: it is the same for all units"),
        ("y ~ [p ~ cpi] | cce()", "same for all units.*averages absorb it"),
        ("y ~ [p ~ region:cpi] | cce()", "averages absorb it.*own multiple"),
        ("y ~ [p ~ region] | state", "region is dropped: it does not change over time"),
        ("y ~ [p ~ region] | mean_group()", "region is dropped: it does not change over time"),
        ("y ~ [p ~ I(region * year)] | fe(entity, trend)", "the effects absorb it"),
        ("y ~ [p ~ I(0 * pm + 3)]", "it is constant"),
        ("y ~ inc + [p ~ I(2 * inc)]", "collinear with the exogenous regressors"),
        ("y ~ inc + [cpi ~ pm] | year", "no regressor left to instrument. cpi is dropped"),
        ("y ~ [cpi ~ pm] | cce()", "endogenous regressor cpi is the same for all units"),
        ("y ~ [p ~ unrelated]", "do not identify p"),
    ],
)
def test_unusable_instruments_get_their_cause(demand, formula, message):
    unrelated = demand["pm"] - np.polyval(np.polyfit(demand["p"], demand["pm"], 1), demand["p"])
    with pytest.raises(pfm.EstimationError, match=message):
        fit(formula, demand.assign(unrelated=unrelated))


def test_a_spare_instrument_is_dropped_with_a_warning(demand):
    with pytest.warns(pfm.DataWarning, match="instrument cpi is dropped"):
        results = fit("y ~ [p ~ cpi + pm] | cce()", demand)
    assert_allclose(results.params, fit("y ~ [p ~ pm] | cce()", demand).params)


def test_a_unit_without_a_first_stage_leaves_the_mean_group(demand):
    data = demand.assign(pm=demand["pm"].where(demand["state"] != 1, 0.1))
    with pytest.warns(pfm.DataWarning, match=r"1 unit\(s\) are left out"):
        results = fit("y ~ [p ~ pm] | mean_group()", data)
    assert_allclose(
        results.params, fit("y ~ [p ~ pm] | mean_group()", data.query("state > 1")).params
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ inc + [p ~ pm] | cce()", "effective F for p is 0.03.*averages leave"),
        ("y ~ inc + [p ~ pm] | cce() | mean_group()", "weak within units"),
        ("y ~ [p + twin ~ pm + inc] | state", "conditional F for p"),
        ("y ~ [p ~ pm] + I(p**2) | state", "built from the endogenous p"),
        ("y ~ [p ~ pm] + p:inc | state", "built from the endogenous p"),
        ("y ~ [p ~ pm] + I(p * inc) | state", "built from the endogenous p"),
        ("diff(y) ~ lag(y) + diff(p) + [p ~ pm] | state", "built from the endogenous p"),
        ("y ~ [p ~ diff(p) + lag(p)] | state", "reproduce p exactly"),
    ],
)
def test_weak_or_leaking_instruments_warn(demand, formula, message):
    twin = demand["p"] + np.random.default_rng(0).normal(0, 0.01, len(demand))
    with pytest.warns(pfm.InferenceWarning, match=message):
        fit(formula, demand.assign(twin=twin))


def test_a_strong_instrument_is_quiet(demand):
    with warnings.catch_warnings(action="error"):
        fit("y ~ log(ndi / cpi) + lag(p) + [log(price / cpi) ~ pm] | state", demand)
        fit("y ~ lag(p):inc + [p ~ pm] | state", demand)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda results: results.test_slope_homogeneity(), "least-squares slopes"),
        (lambda results: results.test_loadings_correlation(), "least-squares slopes"),
        (lambda results: results.test_additive_effects(), "least-squares slopes"),
        (lambda results: results.pretest(), "least-squares slopes"),
        (lambda results: results.bias_corrected("iterated"), "only correction"),
        (lambda results: results.check_calibration(), "no endogenous regressor"),
        (pfm.simulate.like, "no endogenous regressor"),
        (lambda results: results.forecast(), "no part in a forecast"),
        (lambda results: results.model.backtest(start=90), "no part in a forecast"),
        (lambda results: results.model.fit("nonparametric"), "not valid for a pooled fit"),
        (lambda results: results.test_overidentification(), "no instrument to spare"),
    ],
)
def test_methods_for_least_squares_refuse(demand, call, message):
    results = fit("y ~ [p ~ pm] | state + year", demand)
    with pytest.raises(pfm.PanelError, match=message):
        call(results)
    assert not hasattr(results, "aic")


def test_j_needs_pooled_slopes_and_enough_clusters(demand):
    with pytest.raises(pfm.PanelError, match="mean group has no test"):
        fit("y ~ [p ~ pm + inc] | mean_group()", demand).test_overidentification()
    results = fit("y ~ [p ~ lag(pm, range(8))] | state", demand, cluster="region")
    with pytest.raises(pfm.EstimationError, match="too few clusters"):
        results.test_overidentification()
    assert "n/a" in str(results)


def test_a_diagnosis_keeps_the_instruments(demand):
    diagnosis = fit("y ~ inc | state | p ~ pm + adults", demand).diagnose()
    assert diagnosis.recommendation == "y ~ inc + [p ~ pm + adults] | cce()"
    assert "overidentification" in diagnosis.tests
    assert "slope homogeneity" in diagnosis.skipped


def test_a_table_shows_what_is_instrumented_and_how_strongly(demand):
    fits = [fit(f"y ~ {terms} | state", demand) for terms in ("p + inc", "[p + inc ~ pm + adults]")]
    table, stage = pfm.compare(fits).to_frame(), fits[1].first_stage.diagnostics
    assert list(table.loc["Instrumented"]) == ["", "p, inc"]
    assert table.loc["Conditional first-stage F", "(2)"] == f"{stage['conditional_f'].min():.1f}"
