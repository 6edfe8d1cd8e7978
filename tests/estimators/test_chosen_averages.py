"""cce(averages=, lags=, sample=) against regressions on averages that pandas computes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelformula as pfm


def _logs(cigar):
    real = np.log(cigar[["price", "ndi", "pimin"]].div(cigar["cpi"], axis=0))
    columns = dict(zip(["p", "inc", "pm"], real.to_numpy().T, strict=True))
    return cigar.assign(y=np.log(cigar["sales"]), **columns)


def _fit(formula, data, **options):
    return pfm.panel(formula, data, "state", "year", **options).fit()


def _literal_slopes(sample, source, lags):
    """Regress y on p and the lagged means of ``source``, state by state."""
    means = source.groupby("year")[list(lags)].mean()
    shifted = [means[name].shift(k).rename(f"{name}{k}") for name in lags for k in lags[name]]
    rows = sample[["state", "year", "y", "p"]].join(pd.concat(shifted, axis=1), on="year").dropna()
    units = [own.iloc[:, 2:].assign(one=1.0).to_numpy() for _, own in rows.groupby("state")]
    return np.array([np.linalg.lstsq(own[:, 1:], own[:, 0])[0][0] for own in units]), len(rows)


@pytest.mark.parametrize("sample", ["estimation", "all"])
def test_any_variable_with_its_own_lags(cigar_gaps, sample):
    data = _logs(cigar_gaps)
    data.loc[data.index[::17], "inc"] = np.nan
    clause = f'cce(averages=[y, "log(ndi / cpi) + 0 * inc", p], lags=[0, 2, 1], sample={sample})'
    results = _fit(f"y ~ p | {clause} | mean_group()", data, subset="year > 64 and state > 5")
    used = data.dropna(subset=["y", "p"]).query("year > 64 and state > 5")
    lags = {"y": [0], "inc": [0, 1, 2], "p": [0, 1]}
    slopes, nobs = _literal_slopes(used, data if sample == "all" else used, lags)
    assert_allclose(results.unit_params["p"], slopes, rtol=1e-6)
    assert results.nobs == nobs


@pytest.mark.parametrize("clause", ["lags=[0, 3]", "averages=[y, p], lags=[0, 3], sample=all"])
def test_cs_dl_is_a_formula(cigar, clause):
    """The figures are those of state-by-state regressions with lm() in R."""
    results = _fit(f"y ~ p + lag(diff(p), [0, 1, 2]) | cce({clause}) | mean_group()", _logs(cigar))
    assert_allclose([results.params["p"], results.bse["p"]], [-1.22719142, 0.175380107])
    assert results.nobs == 1242


@pytest.mark.parametrize("rest", ["", "| quantile(0.37)"])
@pytest.mark.parametrize("balance", [False, True])
def test_listing_the_usual_averages_changes_nothing(cigar_gaps, rest, balance):
    data = _logs(cigar_gaps).query("state < 20")
    fits = [
        _fit(f"y ~ p | cce({listed}lags=1, balance={balance}) {rest}", data, weights="pop")
        for listed in ("", "averages=[p, y], ")
    ]
    assert_allclose(fits[1].params, fits[0].params, rtol=1e-7)
    assert_allclose(fits[1].bse, fits[0].bse, rtol=1e-5)


def test_refits_and_simulations_take_new_averages(cigar):
    data = _logs(cigar).query("state < 15")
    clauses = ["cce(lags=0)", 'cce(averages=[y, "lag(y)", p], lags=0)']
    models = [pfm.panel(f"y ~ lag(y) + p | {own}", data, "state", "year") for own in clauses]
    for options in ({"cov_type": "bootstrap", "replications": 5}, {"cov_type": "jackknife"}):
        assert_allclose(*(model.fit(**options).bse for model in models), rtol=1e-7)
    checks = [model.fit().check_calibration(3, tests=False).intervals for model in models]
    assert_allclose(checks[0]["bias"], checks[1]["bias"], rtol=1e-6)


def test_the_whole_data_give_both_forms_of_a_model_the_same_averages(cigar):
    data = _logs(cigar).query("year > 66 or state > 10")
    levels, changes = (
        _fit(f"{terms} | cce(lags=1, sample=all)", data)
        for terms in ("y ~ lag(y) + p + lag(p)", "diff(y) ~ lag(y) + p + diff(p)")
    )
    assert_allclose(levels.resid, changes.resid, atol=1e-9)
    assert_allclose(changes.factors["lag(mean(y), 1)"], data.groupby("year")["y"].mean()[:-1])


def test_units_outside_the_sample_count_with_their_weights(cigar):
    data = _logs(cigar)
    options = {"weights": "pop", "subset": "state < 20"}
    results = _fit("y ~ p | cce(averages=[inc], sample=all)", data, **options)
    shares = data.groupby("state")["pop"].mean()
    wide = data.pivot(index="year", columns="state", values="inc")
    assert_allclose(results.factors["mean(inc)"], wide @ shares / shares.sum())


def test_an_average_that_others_span_is_left_out(cigar):
    data = _logs(cigar).assign(twice=lambda own: 2 * own["p"] + 1)
    results = _fit("y ~ p | cce(averages=[y, p, twice])", data)
    assert "mean(twice)" in str(results.summary()) and "mean(twice)" not in results.factors
    assert_allclose(results.bse, _fit("y ~ p | cce()", data).bse)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("averages=[prise]", "'prise' is not.*price"),
        ('averages=["y + p"]', r"one by one.*I\(x \* z\)"),
        ("averages=[]", "at least one name"),
        ("averages=[y, y]", "twice"),
        ('averages=["C(state)"]', "one numeric variable"),
        ("averages=[state]", "None of the averages changes over time"),
        ("lags=[0, 1, 2]", "3 numbers for 2 averaged variable.*y, p"),
        ("lags=[0, -1]", "whole number"),
        ("sample=full", "sample must be one of"),
    ],
)
def test_bad_choices(cigar, options, message):
    with pytest.raises(pfm.PanelError, match=message):
        _fit(f"y ~ p | cce({options})", _logs(cigar))
