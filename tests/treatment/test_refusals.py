"""What treatment() refuses or leaves out, and how it says so."""

import numpy as np
import pytest

import panelformula as pfm

TWO_WAY = "y ~ x | treatment(d) | fe(entity, time)"


def fit(formula, data, **options):
    return pfm.panel(formula, data, "entity", "time").fit(**options)


@pytest.mark.parametrize(
    ("treatment", "message"),
    [
        ("2 * d", "must be 0 or 1, but is 2 for 0 in 12"),
        ("0 * d", "nothing is treated"),
        ("entity < 4", "No treated unit has an untreated period"),
        ("time > 10", "cannot be told from a common shock"),
    ],
)
def test_treatments_that_identify_nothing(draw, treatment, message):
    with pytest.raises(pfm.PanelError, match=message):
        fit(TWO_WAY, draw().eval(f"d = {treatment}"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lag(y) | treatment(d)", "lagged dependent variable"),
        ("y ~ d | treatment(d)", "cannot be a term too"),
        ("y ~ x | treatment(e)", "'e'"),
        ("y ~ x | treatment(1)", "name of a column"),
        ("y ~ x | treatment(d) | quantile(0.5)", "No estimator combines"),
        ("y ~ x | treatment(d) | fe(entity, effect)", "cannot be combined with fe"),
        ("y ~ x | treatment(d) | cce() | factors(1)", "rival ways"),
        ("y ~ x | treatment(d) | cce(lags=1)", "lags= does not apply"),
        ('y ~ x | treatment(d, donors="untreated") | cce()', "never-treated"),
        ('y ~ x | treatment(d) | factors(1, method="robust")', "must be one of"),
        ('y ~ x | treatment(d) | factors(1, method="nuclear")', "the penalty decides"),
        ('y ~ x | treatment(d) | factors("auto", criterion="ic1")', "must be one of"),
        ("y ~ x | treatment(d) | factors(1, shrinkage=0.1)", "shrinkage= goes with"),
        ("y ~ x | factors(1, shrinkage=0.1)", "shrinkage= does not apply"),
        (f"{TWO_WAY} | factors(14)", "fewer than 16 untreated periods"),
    ],
)
def test_formulas_without_an_estimator(draw, formula, message):
    with pytest.raises(pfm.PanelError, match=message):
        fit(formula, draw())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "clustered"}, "'placebo', 'jackknife'"),
        ({"cov_type": "jackknife"}, "needs two treated units"),
        ({"cluster": "time"}, "takes the units as its clusters"),
        ({"replications": 99}, "does not apply"),
    ],
)
def test_options_of_fit(draw, options, message):
    with pytest.raises(pfm.PanelError, match=message):
        fit(TWO_WAY, draw(treated=1), **options)


def test_no_effect_comes_from_a_fit_that_has_not_converged(draw):
    with pytest.raises(pfm.EstimationError, match="did not converge, so no effect"):
        fit(f"{TWO_WAY} | factors(2)", draw(missing=0.1), max_iter=1)


def test_a_fit_that_diverges_ends_the_search(draw):
    formula = 'y ~ x | treatment(d, donors="untreated") | fe(entity, time) | factors({})'
    data = draw(n=24, treated=12, t=14, missing=0.1)
    results = fit(formula.format('"auto", max_factors=5'), data)
    lost = results.cross_validation["ATT"].isna()
    assert lost.any()
    assert "does not converge" in str(results)
    with pytest.raises(pfm.EstimationError, match="fewer factors"):
        fit(formula.format(lost.idxmax()), data)


def test_what_is_left_out_is_named(draw):
    data = draw().astype({"d": float})
    data.loc[data["entity"] == 0, "d"] = 1
    data.loc[100, "d"] = np.nan
    with pytest.warns(pfm.DataWarning, match="no untreated period are left out: 0"):
        results = fit(TWO_WAY, data)
    assert "1 missing d" in str(results)
    assert results.params.equals(fit(TWO_WAY, data[data["entity"] > 0].dropna()).params)


def test_periods_that_no_donor_links(draw):
    data = draw(treated=1)
    is_seen = (data["entity"] == 0) | ((data["entity"] < 8) == (data["time"] < 12))
    with pytest.raises(pfm.EstimationError, match="link the earlier periods of 0"):
        fit(TWO_WAY, data[is_seen])


def test_an_average_that_moves_only_after_treatment(draw):
    data = draw(treated=1).eval("x = (time > 14) * entity")
    with pytest.raises(pfm.EstimationError, match="does not move in the untreated periods of 0"):
        fit("y ~ x | treatment(d) | cce()", data)


def test_a_lone_donor_is_reported(draw):
    with pytest.warns(pfm.InferenceWarning, match="periods with a single donor"):
        fit(TWO_WAY, draw(n=13, treated=12))


def test_diagnose_says_what_to_run_instead(draw):
    results = fit(TWO_WAY, draw())
    assert not hasattr(results, "diagnose")
    with pytest.raises(AttributeError, match=r'test_pretrends.*factors\("auto"\)'):
        results.diagnose()
