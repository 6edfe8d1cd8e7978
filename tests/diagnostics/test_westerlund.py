"""Westerlund's tests against a literal transcription, and on known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import panelformula as pfm
from panelformula.diagnostics.error_correction import ErrorCorrections
from panelformula.diagnostics.model_series import model_series
from panelformula.errors import EstimationError, PanelError
from panelformula.simulate.draws import autoregress, to_frame


def levels(seed=0, root=1.0, shape=(8, 40), missing=0.0, serial=0.3):
    rng = np.random.default_rng(seed)
    shocks = rng.standard_normal((3, *shape)) + rng.standard_normal((3, 1, shape[1]))
    x, z = shocks[:2].cumsum(axis=2)
    y = x - z + autoregress(autoregress(shocks[2], serial), root)
    return to_frame({"y": y, "x": x, "z": z}, {}, rng, missing)


def run(data, formula="y ~ x + z", **options):
    results = pfm.panel(formula, data).fit()
    return results.test_cointegration("westerlund", **{"replications": 19} | options)


def long_run_variance(values):
    products = [(values * values.shift(lag)).sum() for lag in range(3)]
    return (products[0] + 4 / 3 * products[1] + 2 / 3 * products[2]) / values.count()


def one_unit(unit, n_terms, lags, leads):
    unit = unit.droplevel("entity").reindex(range(1, 41))
    changes = unit.diff()
    kept = {f"t{power}": unit.index.to_series() ** power for power in range(n_terms)}
    kept |= dict(unit.shift().items())
    kept |= {f"dy{lag}": changes["y"].shift(lag) for lag in range(1, lags + 1)}
    steps = {f"d{v}{j}": changes[v].shift(j) for v in "xz" for j in range(-leads, lags + 1)}
    fit = sm.OLS(changes["y"], pd.DataFrame(kept | steps), "drop").fit()
    u = changes["y"] - sum(fit.params[name] * column for name, column in kept.items())
    dy = changes["y"] - changes["y"].mean() * (n_terms == 2)
    a = np.sqrt(long_run_variance(u) / long_run_variance(dy))
    return (
        fit.params["y"],
        fit.tvalues["y"],
        fit.scale / fit.bse["y"] ** 2,
        fit.ssr,
        fit.df_resid,
        a,
    )


@pytest.mark.parametrize(
    ("n_terms", "lags", "leads", "missing"), [(0, 0, 0, 0), (1, 2, 1, 0), (2, 1, 1, 0.03)]
)
def test_the_four_statistics(n_terms, lags, leads, missing):
    data = levels(missing=missing)
    rows = [one_unit(unit, n_terms, lags, leads) for _, unit in data.groupby("entity")]
    alpha, t, s, ssr, nu, a = np.array(rows).T
    pooled = np.sum(alpha * s / a) / s.sum()
    p_t = pooled * np.sqrt(s.sum() / np.mean(ssr / nu.mean() / a**2))
    test = run(data, lags=lags, leads=leads, constant=n_terms > 0, trend=n_terms > 1)
    expected = [t.mean(), np.mean(nu * alpha / a), p_t, nu.mean() * pooled]
    np.testing.assert_allclose(test.table["statistic"], expected, rtol=1e-7)
    np.testing.assert_allclose(test.unit_table["adjustment"], alpha, rtol=1e-7)


def test_the_published_moments_centre_long_independent_walks():
    rng = np.random.default_rng(0)
    y, x = rng.standard_normal((2, 60, 300)).cumsum(axis=2)
    test = run(to_frame({"y": y, "x": x}, {}, rng), "y ~ x", lags=0, leads=0)
    assert (test.table["z"].abs() < 2.5).all()


def test_the_bootstrap_holds_with_shared_shocks_and_finds_cointegration():
    pvalues = [run(levels(seed, missing=0.01), lags=1).pvalue for seed in range(25)]
    scores = special.ndtri(np.array(pvalues) - 0.025)
    assert abs(scores.mean()) < 0.6
    assert 0.6 < scores.std() < 1.4
    cointegrated = run(levels(root=0.3, shape=(8, 100)), lags=1, replications=99)
    assert (cointegrated.table["pvalue"] == 0.01).all()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ z + x | cce()",
        "y ~ x + z | nonstationary()",
        "y ~ lag(y) + x + lag(x) + z + lag(z) | mean_group()",
        "diff(y) ~ lag(y) + x + lag(x) + z + lag(z) + diff(z) | fe(entity)",
    ],
)
def test_only_the_variables_matter(formula):
    data = levels(root=0.8)
    moved = (1e3 * data + 50).rename(index=lambda unit: -unit, level="entity")
    pd.testing.assert_frame_equal(run(moved, formula).table, run(data).table)


def test_copies_of_the_units_add_no_evidence():
    data = levels(root=0.9)
    twice = pd.concat([data, data.rename(index=lambda unit: -unit, level="entity")])
    one, two = (run(frame, replications=99).table["pvalue"] for frame in (data, twice))
    pd.testing.assert_series_equal(one, two)


def test_the_draws_keep_the_short_run_dynamics():
    panel = pfm.panel("y ~ x + z", levels(serial=0.6, shape=(8, 200)))._panel
    model = ErrorCorrections(model_series(panel, "test"), n_terms=1, lags=1, leads=0)
    steps = np.diff(model.draw(np.random.default_rng(0).choice([-1.0, 1.0], (20, 200))))
    assert np.sum(steps[..., 1:] * steps[..., :-1]) / np.sum(steps**2) == pytest.approx(
        0.6, abs=0.1
    )


def test_all_four_statistics_hold_their_level_when_the_variables_drift():
    def pvalues(seed):
        data = levels(seed, shape=(12, 36))
        drift = 2 * data.index.get_level_values("time").to_numpy()
        return run(data.assign(y=data["y"] + 2 * drift, x=data["x"] + drift), "y ~ x").table

    rejections = sum(pvalues(seed)["pvalue"] <= 0.05 for seed in range(20))
    assert rejections.max() <= 3


def test_a_linear_regressor_is_the_trend():
    data = levels(missing=0.02)
    data["year"] = 1980 + data.index.get_level_values("time")
    test = run(data, "y ~ x + year")
    assert test.trend
    pd.testing.assert_frame_equal(test.table, run(data, "y ~ x", trend=True).table)
    with pytest.raises(EstimationError, match="besides the trend year"):
        run(data, "y ~ year")


def test_time_effects_take_the_period_means_out():
    data = levels()
    demeaned = data - data.groupby("time").transform("mean")
    data["shared"] = data.groupby("time")["z"].transform("first")
    test = run(data, "y ~ x + z + shared | fe(entity, time)")
    pd.testing.assert_frame_equal(test.table, run(demeaned).table)


def test_lags_are_chosen_and_short_units_are_named():
    data = levels(shape=(20, 60), serial=0.6).drop(index=[(3, period) for period in range(8, 61)])
    test = run(data, lags="aic")
    assert (test.lags, test.units_left_out) == (1, 1)
    assert test.notes[-1].endswith(": 3.")


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ 1", {}, EstimationError, "Fit y ~ x"),
        ("y ~ x", {"lags": 12}, EstimationError, "fewer regressors, lags or leads"),
        ("y ~ x", {"leads": -1}, PanelError, "leads must be"),
        ("y ~ x + lag(y):z", {}, PanelError, "builds its own lags of y"),
        ("y ~ x | nonstationary()", {"half_life": 3}, PanelError, "half_life= does not go"),
    ],
)
def test_bad_input_is_explained(formula, options, error, message):
    with pytest.raises(error, match=message):
        run(levels(), formula, **options)
