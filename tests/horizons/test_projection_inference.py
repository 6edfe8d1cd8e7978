"""The covariances and bands of local projections, against literal formulas."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import panelformula as pfm
from panelformula.horizons.bands import correlation_across, pointwise_alpha
from panelformula.horizons.covariance import _slope_weights

PLAIN = "lags=0, jackknife=False"


def centred(table):
    return table - table.mean()


def test_the_default_clusters_by_period_and_counts_the_periods_that_carry_the_shock(ragged):
    model = pfm.panel(f"y ~ common | entity | horizons([2], {PLAIN})", ragged)
    default, named = model.fit()[2], model.fit(cluster="time")[2]
    typed = pfm.panel("lead(y, 2) ~ common | entity", ragged).fit(cluster="time")
    assert_allclose(named.conf_int(), typed.conf_int())
    assert_allclose(default.bse, typed.bse)
    shock = ragged.set_index(["entity", "time"])["common"][default.resid.index].unstack(0)
    shares = (centred(shock) ** 2).sum(axis=1)
    df = shares.sum() ** 2 / (shares**2).sum() - 1
    assert_allclose(default.pvalues, 2 * stats.t.sf(abs(default.tvalues), df))


def test_the_correlation_across_horizons_matches_scores_by_the_date_of_the_shock(ragged):
    results = pfm.panel(f"y ~ x | entity | horizons(2, {PLAIN})", ragged).fit()
    x, sums = ragged.set_index(["entity", "time"])["x"], {}
    for h in results:
        resid = results[h].resid
        sums[h] = (centred(x[resid.index].unstack(0)) * resid.unstack(0)).sum(axis=1)
    table = pd.DataFrame(sums).fillna(0).to_numpy()
    table = table / np.linalg.norm(table, axis=0)
    correlation = correlation_across([results[h] for h in results], "x")
    assert_allclose(correlation, table.T @ table)

    path = results.impulse_response(alpha=0.1)
    limits = results.conf_int(pointwise_alpha(correlation, 0.1))
    assert_allclose(path[["band_low", "band_high"]], limits)
    assert (path["band_high"] > path["conf_high"]).all()


@pytest.mark.parametrize("rho", [0.0, 0.6, 0.95])
def test_the_band_holds_equicorrelated_normals_at_its_level(rho):
    critical = stats.norm.isf(pointwise_alpha(rho + (1 - rho) * np.eye(6), 0.05) / 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    given = stats.norm(np.sqrt(rho) * nodes, np.sqrt(1 - rho))
    held = weights @ (given.cdf(critical) - given.cdf(-critical)) ** 6 / weights.sum()
    assert held == pytest.approx(0.95, abs=0.003)  # three simulation errors


def test_a_mean_group_adds_the_error_that_its_units_share():
    rng = np.random.default_rng(0)
    shock, factor = rng.standard_normal((2, 40, 1))
    y = pd.DataFrame(shock + factor + rng.standard_normal((40, 15)))
    data = pd.DataFrame({"y": y.unstack(), "x": np.tile(shock[:, 0], 15)})
    model = pfm.panel(f"y ~ x | entity | mean_group() | horizons(0, {PLAIN})", data)
    results, x = model.fit()[0], shock - shock.mean()
    influence = x * results.resid.unstack(0).to_numpy() / (x**2).sum() / 15 * np.sqrt(40 / 38)
    shared = ((influence.sum(axis=1) ** 2).sum() - (influence**2).sum()) * 40 / 39
    spread = model.fit("nonparametric")[0].bse["x"] ** 2
    assert shared > 5 * spread
    assert_allclose(results.bse["x"] ** 2, spread + shared)


@pytest.mark.parametrize(
    "formula",
    [
        "x + z | entity | mean_group()",
        'x + z | entity | mean_group(pool="z")',
        "[x ~ z] + common | entity | mean_group()",
    ],
)
def test_the_weights_of_a_mean_group_reproduce_its_slopes(ragged, formula):
    model = pfm.panel(f"y ~ {formula} | horizons([1], {PLAIN})", ragged, weights="size")
    estimate = model.fit()[1]._estimate
    assert_allclose(np.tensordot(_slope_weights(estimate), estimate.panel.y), estimate.params)


def test_averages_widen_the_default_errors(ragged):
    model = pfm.panel("y ~ x | cce() | horizons([2], lags=1)", ragged)
    default, named = model.fit()[2], model.fit(cluster="time")[2]
    assert_allclose(default.params, named.params)
    assert (default.bse >= named.bse * np.sqrt(default.nobs / default.df_resid) * 0.999).all()


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "driscoll-kraay"},
        {"cov_type": "robust"},
        {"cov_type": "jackknife"},
        {"cov_type": "wild-bootstrap", "replications": 199},
        {"cov_type": "bootstrap", "replications": 4},
        {"cluster": ["region", "time"]},
    ],
)
def test_every_covariance_is_that_of_the_regression_and_has_a_band(ragged, options):
    results = pfm.panel("y ~ x | entity | horizons(1, lags=0)", ragged).fit(**options)
    if options.get("cov_type") in ("jackknife", "wild-bootstrap"):
        options = options | {"cluster": "time"}
    typed = pfm.panel("lead(y) ~ x | entity", ragged).fit(**options).bias_corrected("jackknife")
    path = results.impulse_response()
    assert_allclose(path.loc[1, ["conf_low", "conf_high"]], typed.conf_int().loc["x"])
    assert (path["band_low"] < path["conf_low"]).all()


def test_each_warning_comes_once_and_names_its_horizons():
    model = pfm.panel("y ~ x | entity | horizons(5)", pfm.simulate.factor_panel(10, 28))
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        model.fit()
    (message,) = (str(warning.message) for warning in heard)
    assert message.startswith("At h = 5, and likewise at 4: A typical unit has 21 periods")


def test_a_lead_typed_by_hand_does_not_get_the_iterated_correction(ragged):
    def default(formula):
        return pfm.panel(f"{formula} | entity", ragged).fit().bias_corrected().correction

    assert default("lead(y, 3) ~ x + lag(y)") == "half-panel jackknife"
    assert default("lead(y) ~ x + lag(y, 0)") == "iterated"
