"""CIPS against statsmodels' regressions, plm and Pesaran's critical values."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import panelformula as pfm
from panelformula.diagnostics.cips import null_quantiles
from panelformula.errors import EstimationError, InferenceWarning, PanelError
from panelformula.simulate.draws import autoregress, to_frame


def walks(shape=(10, 40), root=1.0, serial=0.0, missing=0.0, seed=0):
    rng = np.random.default_rng(seed)
    shocks = autoregress(rng.standard_normal(shape) + rng.standard_normal(shape[1]), serial)
    x = np.cumsum(rng.standard_normal(shape), axis=1)
    return to_frame({"y": autoregress(shocks, root), "x": x}, {}, rng, missing)


def unit_regressions(series, lags, trend):
    wide = series.unstack("entity")
    changes = wide.diff()
    drift = changes.mean(axis=1)
    level = wide.mean(axis=1) if wide.notna().all(axis=None) else drift.fillna(0).cumsum()
    ratios = []
    for unit in wide:
        columns = {"level": wide[unit].shift(), "one": 1, "mean": level.shift(), "drift": drift}
        for lag in range(1, lags + 1):
            columns |= {f"own{lag}": changes[unit].shift(lag), f"drift{lag}": drift.shift(lag)}
        if trend:
            columns["trend"] = wide.index.to_series()
        ratios.append(sm.OLS(changes[unit], pd.DataFrame(columns), "drop").fit().tvalues["level"])
    return ratios


@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize(("lags", "trend"), [(0, False), (2, False), (1, True)])
def test_cips_is_the_mean_of_unit_regressions(lags, trend, missing):
    results = pfm.panel("y ~ x | fe(entity)", walks(missing=missing)).fit()
    test = results.test_unit_root(lags, trend=trend)
    expected = unit_regressions(results.resid, lags, trend)
    np.testing.assert_allclose(test.table["cadf"], expected, rtol=1e-7)
    assert test.statistic == pytest.approx(np.mean(expected))


@pytest.mark.parametrize(
    ("effects", "expected"), [("entity", -0.70768683), ("entity, trend", -0.61599434)]
)
def test_cips_equals_plm(effects, expected):
    data = pfm.datasets.load("produc")
    results = pfm.panel(f"log(gsp) ~ 1 | fe({effects})", data, "state", "year").fit()
    assert results.test_unit_root(2).statistic == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("trend", "size", "length", "printed"),
    [
        (False, 10, 15, (-2.66, -2.37, -2.22)),
        (False, 30, 50, (-2.30, -2.16, -2.08)),
        (False, 100, 100, (-2.18, -2.08, -2.03)),
        (True, 15, 20, (-3.01, -2.78, -2.67)),
        (True, 50, 30, (-2.73, -2.61, -2.54)),
        (True, 200, 200, (-2.62, -2.55, -2.51)),
    ],
)
def test_critical_values_agree_with_pesaran(trend, size, length, printed):
    levels, quantiles = null_quantiles(trend, 0, size, length - 5 - trend)
    np.testing.assert_allclose(np.interp([0.01, 0.05, 0.1], levels, quantiles), printed, atol=0.03)


def test_pvalues_are_uniform_with_lags_between_the_rows_of_the_table():
    pvalues = [
        pfm.panel("y ~ 1 | fe(entity)", walks((14, 30), seed=seed)).fit().test_unit_root(3).pvalue
        for seed in range(150)
    ]
    np.testing.assert_allclose(np.quantile(pvalues, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.1)


def test_stationary_series_are_found_and_lags_are_chosen():
    def test(lags, **options):
        results = pfm.panel("y ~ 1 | fe(entity)", walks((30, 80), **options)).fit()
        return results.test_unit_root(lags)

    assert test(None, root=0.7).pvalue < 1e-4
    with pytest.warns(InferenceWarning, match="leave lags unset"):
        assert test("aic", root=0.7).pvalue < 1e-4
    assert (test("aic").lags, test("aic", serial=0.5).lags, test(None).lags) == (0, 1, 3)


def test_common_terms_stay_in_the_series():
    data = walks()
    results = pfm.panel("y ~ x | cce()", data).fit()
    expected = unit_regressions(data["y"] - results.params["x"] * data["x"], 1, False)
    assert results.test_unit_root(1).statistic == pytest.approx(np.mean(expected))


def test_unit_slopes_get_no_pvalue():
    with pytest.warns(InferenceWarning, match="own slopes"):
        assert np.isnan(pfm.panel("y ~ x | mean_group()", walks()).fit().test_unit_root().pvalue)


def test_limits_are_named():
    results = pfm.panel("y ~ 1 | fe(entity)", walks((10, 12))).fit()
    assert results.test_unit_root(1).units_left_out == 0
    with pytest.raises(EstimationError, match="15 consecutive periods"):
        results.test_unit_root(2)
    with pytest.raises(PanelError, match="at most 8"):
        results.test_unit_root(9)


def null_scores(formula, draw, count=30):
    """Return the default test's p-values on the probit scale, where they should be N(0, 1)."""
    fits = (pfm.panel(formula, draw(seed)).fit() for seed in range(count))
    return special.ndtri([fit.test_unit_root(replications=15).pvalue for fit in fits])


@pytest.mark.parametrize("options", [{"serial": -0.3}, {"serial": 0.5}, {"missing": 0.1}])
def test_the_bootstrap_is_centred_and_scaled(options):
    scores = null_scores(
        "y ~ x | fe(entity, time)", lambda seed: walks((30, 25), seed=seed, **options)
    )
    assert abs(scores.mean()) < 0.5
    assert 0.6 < scores.std() < 1.3


def test_the_bootstrap_ignores_labels_and_units_of_measurement():
    data = walks(missing=0.05)
    renamed = (1e4 * data).rename(index=lambda unit: -unit, level="entity")
    tests = [
        pfm.panel("y ~ x | fe(entity)", frame).fit().test_unit_root() for frame in (data, renamed)
    ]
    assert tests[0].pvalue == pytest.approx(tests[1].pvalue)
    assert tests[0].critical_1 < tests[0].critical_5 < tests[0].critical_10


def test_constant_units_are_left_out_after_time_effects_too():
    data = walks((20, 30))
    data.loc[[1, 2, 3], "y"] = 5.3
    one, two = (
        pfm.panel(f"y ~ 1 | fe({effects})", data).fit().test_unit_root(1)
        for effects in ("entity", "entity, time")
    )
    assert (one.units_left_out, two.units_left_out) == (3, 3)
    assert one.statistic == pytest.approx(two.statistic)


def test_the_bootstrap_allows_for_slopes_fitted_to_random_walks():
    def panel(seed):
        rng = np.random.default_rng(seed)
        series = np.cumsum(rng.standard_normal((9, 6, 30)), axis=2)
        return to_frame(dict(zip("yabcdefgh", series, strict=True)), {}, rng)

    assert abs(null_scores("y ~ a + b + c + d + e + f + g + h | fe(entity)", panel).mean()) < 0.5


def test_the_bootstrap_does_not_count_copies_of_a_unit_as_evidence():
    def spread(copies):
        y = np.tile(walks((10, 60))["y"].unstack().to_numpy(), (copies, 1))
        data = to_frame({"y": y}, {}, np.random.default_rng(0))
        test = pfm.panel("y ~ 1 | fe(entity)", data).fit().test_unit_root(1, replications=50)
        return test.critical_10 - test.critical_1

    assert spread(9) == pytest.approx(spread(1), rel=0.2)
